"""Suspect stations: those that are far from what their neighbours predict.

Each station's amplitude on bedrock is compared with the median of its nearest others. It is
suspect if the difference is large in itself, large for this network, and large for the spread
among those others. Low stations side by side would hide each other from a median, so they are
looked for first, as dead sensors are. The same differences keep outliers out of the fitted
covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints, Texts, groups_by_presence
from shakemesh.core.measures.completion import MEASURED, Readings
from shakemesh.core.measures.table import Column, describe_ratio
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA
from shakemesh.interpolation.dead_sensors import LEAST_STATIONS, LN_DEAD, low_spots
from shakemesh.interpolation.tiling.packing import others_of
from shakemesh.site.vs30 import published_relation

if TYPE_CHECKING:
    from shakemesh.geostatistics.covariance import Covariance


_NEIGHBOURS = 8  # whose median a station is compared with
_SUSPECT_SIGMAS = 3.5  # robust standard deviations
_FADE_SIGMAS = 3.0  # farther below its neighbours, a station's weight in kriging fades
_LEAST_FACTOR = 3.0  # however well the rest agree, a smaller difference is no fault
_LN_CLUSTER = math.log(10)  # so far below, even neighbours that agree are suspect
_LEAST_LN_SCATTER = 0.05  # so that readings that all agree do not divide by zero
_QUARTILE_RANGE_SIGMAS = 1.35  # of a normal distribution
_MEAN_SIZE_TO_SIGMA = 1.25  # the same: its sigma over its mean absolute value
_CLASS_STEP = 0.25  # the middles of all intensity classes are multiples of this


@dataclass(frozen=True)
class Departures:
    """Stations x columns, in ln; zero where there is no value or too few stations to judge."""

    residual: Floats  # from the median of the nearest others
    scatter: Floats  # of those residuals over the network, for each column
    disagreement: Floats  # the scatter among those others themselves
    may_be_in_cluster: Flags  # it and a neighbour are alike, and one is far below some others

    @property
    def added_variance(self) -> Floats:
        """Only low stations get any: a dead sensor reads low, and a high reading may be true."""
        lowness = np.maximum(-(self.residual / self.scatter).mean(axis=1) / _FADE_SIGMAS, 1)
        return np.asarray((lowness**4 - 1) * np.mean(self.scatter**2))


def departures(xyz_m: Floats, ln_values: Floats) -> Departures:
    residual = np.zeros(ln_values.shape)
    scatter = np.ones(ln_values.shape[1])
    disagreement = np.zeros(ln_values.shape)
    may_be_in_cluster = np.zeros(ln_values.shape, bool)
    for rows, columns in groups_by_presence(ln_values):
        if len(rows) < LEAST_STATIONS:
            continue
        count = min(_NEIGHBOURS, len(rows) - 1)
        others = rows[others_of(xyz_m[rows], count)]
        for column in columns:
            own = ln_values[rows, column]
            around = np.sort(ln_values[:, column][others], axis=1)
            median = (around[:, (count - 1) // 2] + around[:, count // 2]) / 2
            residual[rows, column] = own - median
            scatter[column] = _robust_scatter(residual[rows, column])
            # The third lowest and the third highest stand for the quartiles.
            disagreement[rows, column] = (around[:, -3] - around[:, 2]) / _QUARTILE_RANGE_SIGMAS

            low = np.flatnonzero(around[:, -2] - own >= _LN_CLUSTER)  # far below two others
            is_as_low = ln_values[others[low], column] < own[low, None] + _LN_CLUSTER / 2
            may_be_in_cluster[rows[low[is_as_low.any(axis=1)]], column] = True
            may_be_in_cluster[others[low][is_as_low], column] = True
    return Departures(residual, scatter, disagreement, may_be_in_cluster)


def _robust_scatter(residuals: Floats) -> float:
    sizes = np.abs(residuals)
    scatter = MAD_TO_SIGMA * float(np.median(sizes))
    if scatter == 0:  # among whole numbers most residuals are nil, and their median says nothing
        scatter = _MEAN_SIZE_TO_SIGMA * float(sizes.mean())
    return max(scatter, _LEAST_LN_SCATTER)


def robust_covariance(
    xyz_m: Floats, values: Floats, detrended: bool = False
) -> tuple["Covariance", Floats]:
    """The covariance of columns without gaps; and the variance to add for each station."""
    from shakemesh.geostatistics import covariance  # loads SciPy

    found = departures(xyz_m, values)
    # Outliers have no say in the covariance, unless every station is one.
    is_used = np.abs(found.residual / found.scatter).mean(axis=1) < _SUSPECT_SIGMAS
    if not is_used.any():
        is_used[:] = True
    prior = covariance.prior_for(detrended)
    fitted = covariance.fit_covariance(
        xyz_m[is_used], values[is_used], one_nugget=True, prior=prior
    )
    return fitted, found.added_variance


@dataclass(frozen=True)
class Suspects:
    """For each station."""

    reasons: Texts  # "" if it is not suspect
    reads_high: Flags  # it is suspect for that, and not for reading low


def find_suspects(
    xyz_m: Floats, ln_bedrock: Floats, columns: Sequence[Column], readings: Readings
) -> Suspects:
    """A station is judged by what it measured, against its neighbours' readings and estimates."""
    reasons = np.full(len(xyz_m), "", dtype=object)
    reads_high = np.zeros(len(xyz_m), bool)
    by_variable: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        if published_relation(column):  # only amplitudes: durations and power scatter far more
            by_variable.setdefault(column.variable, []).append(index)
    groups = list(by_variable.values())
    if len(xyz_m) < LEAST_STATIONS or not groups:
        return Suspects(reasons, reads_high)

    levels = np.column_stack([_level(ln_bedrock[:, group]) for group in groups])
    judged = [columns[group[0]] for group in groups]
    found = departures(xyz_m, levels)
    clustered = _in_low_clusters(xyz_m, levels, found, judged)
    if clustered:  # they would make their sound neighbours look high
        levels[list(clustered)] = np.nan
        found = departures(xyz_m, levels)

    # Where the neighbours disagree, as on a steep slope near the source, more is allowed.
    least = [_least_departure(column, readings) for column in judged]
    limit = np.maximum(_SUSPECT_SIGMAS * np.maximum(found.scatter, found.disagreement), least)
    excess = np.where(_is_judged(readings, columns, groups), np.abs(found.residual) / limit, 0)
    for row in np.flatnonzero((excess > 1).any(axis=1)):
        worst = int(np.argmax(excess[row]))
        reasons[row] = _reason(judged[worst], found.residual[row, worst])
        reads_high[row] = found.residual[row, worst] > 0
    reasons[list(clustered)] = list(clustered.values())
    return Suspects(reasons, reads_high)


def may_be_suspect(xyz_m: Floats, ln_bedrock: Floats, rows: Ints) -> bool:
    """A quick look at these rows alone: whether any is far from its neighbours' median."""
    from scipy.spatial.distance import cdist

    squared_m = cdist(xyz_m[rows], xyz_m, "sqeuclidean")
    squared_m[np.arange(len(rows)), rows] = np.inf
    count = min(_NEIGHBOURS, len(xyz_m) - 1)
    others = np.argpartition(squared_m, count, axis=1)[:, :count]
    own = ln_bedrock[rows]
    departure = np.abs(own - np.median(ln_bedrock[others], axis=1))
    is_near = departure < math.log(_LEAST_FACTOR)  # false too where a neighbour has a gap
    return not (is_near | np.isnan(own)).all()


def _is_judged(readings: Readings, columns: Sequence[Column], groups: list[list[int]]) -> Flags:
    """Stations x groups of columns: those it measured; or all, if it measured none of them."""
    is_measured = readings.bases(columns) == MEASURED
    is_judged = np.column_stack([is_measured[:, group].any(axis=1) for group in groups])
    return np.asarray(is_judged | ~is_judged.any(axis=1, keepdims=True))


def _in_low_clusters(
    xyz_m: Floats, levels: Floats, found: Departures, columns: list[Column]
) -> dict[int, str]:
    """The reason for each station in one, by row."""
    reasons = {}
    for index in np.flatnonzero(found.may_be_in_cluster.any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(levels[:, index]))
        candidates = np.flatnonzero(found.may_be_in_cluster[rows, index])
        # Stations that agree with each other must be half as low again as a single suspect.
        ln_least_depth = max(_LN_CLUSTER, 1.5 * _SUSPECT_SIGMAS * found.scatter[index])
        ln_higher = 0.7 * ln_least_depth  # only the witnesses' median need be the whole way up
        for spot in low_spots(xyz_m[rows], levels[rows, index], candidates, ln_higher):
            looks_dead_at_edge = spot.is_closed and spot.ln_depth >= LN_DEAD
            if (spot.is_surrounded or looks_dead_at_edge) and spot.ln_depth >= ln_least_depth:
                reasons[int(rows[spot.row])] = _reason(columns[index], -spot.ln_depth)
    return reasons


def _least_departure(column: Column, readings: Readings) -> float:
    """In ln. It is larger for intensities that are given as classes, which are coarse."""
    per_ln_amplitude = column.measure.per_ln_amplitude
    if per_ln_amplitude and column in readings.columns:
        intensities = readings.values[:, readings.columns.index(column)]
        are_classes = not np.nan_to_num(intensities % _CLASS_STEP).any()
        if are_classes:
            return column.measure.least_suspect_classes / per_ln_amplitude
    return math.log(_LEAST_FACTOR)


def _reason(column: Column, residual: float) -> str:
    size = describe_ratio(column, abs(residual))
    side = "higher" if residual > 0 else "lower"
    return f"{column.variable} is {size} {side} than its neighbours predict"


def _level(ln_values: Floats) -> Floats:
    """A spectrum as one number: its mean above the network's, so that gaps do not shift it."""
    if ln_values.shape[1] == 1:
        return ln_values[:, 0]
    is_present = ~np.isnan(ln_values)
    if is_present.all():
        return np.asarray(ln_values.mean(axis=1))
    total = np.nansum(ln_values - np.nanmean(ln_values, axis=0), axis=1)
    count = is_present.sum(axis=1)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)

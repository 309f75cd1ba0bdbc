"""Stations that are far from what their neighbours predict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints, Texts, groups_by_presence
from shakemesh.core.measures.columns import Column, describe_ratio
from shakemesh.core.measures.completion import MEASURED, Readings
from shakemesh.core.observations import Observations
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA
from shakemesh.interpolation.dead_sensors import LEAST_STATIONS, LN_DEAD, hollows
from shakemesh.interpolation.tiling.packing import others_of
from shakemesh.site.vs30 import published_relation

if TYPE_CHECKING:
    from shakemesh.geostatistics.covariance import Covariance

_NEIGHBOURS = 8
_SIGMAS = 3.5
_FADE_SIGMAS = 3.0  # farther below, a station's weight in kriging fades
_LEAST_FACTOR = 3.0  # however well the rest agree, a smaller difference is no fault
_LN_CLUSTER = math.log(10)  # so far below, even neighbours that agree are suspect


@dataclass(frozen=True)
class Departures:
    """Stations x columns, in ln; zero where there is no value or too few stations to judge."""

    residual: Floats  # from the median of the nearest others
    scatter: Floats  # of those residuals over the network, for each column
    disagreement: Floats  # among those others themselves
    in_hollow: Flags  # it is far below some of them, or is as low as a neighbour that is

    @property
    def added_variance(self) -> Floats:
        """Only low stations get any: a dead sensor reads low, and a high reading may be true."""
        lowness = np.maximum(-(self.residual / self.scatter).mean(axis=1) / _FADE_SIGMAS, 1)
        return np.asarray((lowness**4 - 1) * np.mean(self.scatter**2))


def departures(xyz_m: Floats, ln_values: Floats) -> Departures:
    residual, disagreement = np.zeros(ln_values.shape), np.zeros(ln_values.shape)
    scatter, in_hollow = np.ones(ln_values.shape[1]), np.zeros(ln_values.shape, bool)
    for rows, columns in groups_by_presence(ln_values):
        if len(rows) < LEAST_STATIONS:
            continue
        others = rows[others_of(xyz_m[rows], min(_NEIGHBOURS, len(rows) - 1))]
        for column in columns:
            around = np.sort(ln_values[:, column][others], axis=1)
            middle = (around[:, (others.shape[1] - 1) // 2] + around[:, others.shape[1] // 2]) / 2
            residual[rows, column] = ln_values[rows, column] - middle
            disagreement[rows, column] = (around[:, -3] - around[:, 2]) / 1.35
            sizes = np.abs(residual[rows, column])
            # Among whole numbers most residuals are nil, and their median says nothing.
            typical = MAD_TO_SIGMA * float(np.median(sizes)) or 1.25 * float(sizes.mean())
            scatter[column] = max(typical, 0.05)
            own = ln_values[rows, column]
            low = np.flatnonzero(around[:, -2] - own >= _LN_CLUSTER)
            as_low = ln_values[others[low], column] < own[low, None] + _LN_CLUSTER / 2
            in_hollow[np.append(rows[low[as_low.any(axis=1)]], others[low][as_low]), column] = True
    return Departures(residual, scatter, disagreement, in_hollow)


def robust_covariance(
    xyz_m: Floats, values: Floats, detrended: bool = False
) -> tuple["Covariance", Floats]:
    """The covariance of columns without gaps; and the variance to add for each station."""
    from shakemesh.geostatistics import covariance  # loads SciPy

    found = departures(xyz_m, values)
    sound = np.abs(found.residual / found.scatter).mean(axis=1) < _SIGMAS
    sound |= not sound.any()  # the others have no say in the covariance
    prior = covariance.prior_for(detrended)
    fitted = covariance.fit_covariance(xyz_m[sound], values[sound], one_nugget=True, prior=prior)
    return fitted, found.added_variance


@dataclass(frozen=True)
class Suspects:
    """For each station."""

    reasons: Texts  # "" if it is not suspect
    reads_high: Flags  # that is why it is suspect


def find_suspects(
    xyz_m: Floats, ln_bedrock: Floats, columns: Sequence[Column], stations: Observations
) -> Suspects:
    """A station is judged by what it measured, against its neighbours' readings and estimates."""
    reasons = np.full(len(xyz_m), "", dtype=object)
    reads_high = np.zeros(len(xyz_m), bool)
    members: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        if published_relation(column):  # amplitudes: durations and power scatter far more
            members.setdefault(column.variable, []).append(index)
    if len(xyz_m) < LEAST_STATIONS or not members:
        return Suspects(reasons, reads_high)
    levels = np.column_stack([_level(ln_bedrock[:, indices]) for indices in members.values()])
    judged = [columns[indices[0]] for indices in members.values()]
    least = [_least_departure(column, stations) for column in judged]
    is_judged = _is_judged(stations, columns, list(members.values()))
    found = departures(xyz_m, levels)
    clustered = _in_low_clusters(xyz_m, levels, found, judged)
    if clustered:  # they would make their sound neighbours look high
        levels[list(clustered)] = np.nan
        found = departures(xyz_m, levels)
    # Where the neighbours disagree, as on a steep slope near the source, more is allowed.
    limit = np.maximum(_SIGMAS * np.maximum(found.scatter, found.disagreement), least)
    excess = np.where(is_judged, np.abs(found.residual) / limit, 0)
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


def _is_judged(stations: Observations, columns: Sequence[Column], groups: list[list[int]]) -> Flags:
    """Stations x groups of columns: those it measured; or all, if it measured none of them."""
    is_measured = Readings(stations.columns, stations.values).bases(columns) == MEASURED
    is_judged = np.column_stack([is_measured[:, group].any(axis=1) for group in groups])
    return np.asarray(is_judged | ~is_judged.any(axis=1, keepdims=True))


def _in_low_clusters(
    xyz_m: Floats, levels: Floats, found: Departures, columns: list[Column]
) -> dict[int, str]:
    reasons = {}
    for index in np.flatnonzero(found.in_hollow.any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(levels[:, index]))
        low = np.flatnonzero(found.in_hollow[rows, index])
        least = max(_LN_CLUSTER, 1.5 * _SIGMAS * found.scatter[index])
        for hollow in hollows(xyz_m[rows], levels[rows, index], low, 0.7 * least):
            at_the_edge = hollow.is_closed and hollow.ln_depth >= LN_DEAD
            if (hollow.is_surrounded or at_the_edge) and hollow.ln_depth >= least:
                reasons[int(rows[hollow.row])] = _reason(columns[index], -hollow.ln_depth)
    return reasons


def _least_departure(column: Column, stations: Observations) -> float:
    if (scale := column.measure.per_ln_amplitude) and column in stations.columns:
        readings = stations.values[:, stations.columns.index(column)]
        if not np.nan_to_num(readings % 0.25).any():  # classes
            return column.measure.least_suspect_classes / scale
    return math.log(_LEAST_FACTOR)


def _reason(column: Column, residual: float) -> str:
    size, side = describe_ratio(column, abs(residual)), "higher" if residual > 0 else "lower"
    return f"{column.variable} is {size} {side} than its neighbours predict"


def _level(ln_values: Floats) -> Floats:
    """A spectrum as one number: its mean above the network's, so that gaps do not shift it."""
    if ln_values.shape[1] == 1:
        return ln_values[:, 0]
    present = ~np.isnan(ln_values)
    if present.all():
        return np.asarray(ln_values.mean(axis=1))
    total, count = np.nansum(ln_values - np.nanmean(ln_values, axis=0), axis=1), present.sum(axis=1)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)

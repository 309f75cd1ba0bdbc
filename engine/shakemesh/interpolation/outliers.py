"""Stations that their neighbours contradict: dead sensors, and suspect readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints, Texts, groups_by_presence
from shakemesh.core.geometry.geodesy import earth_centred_m, east_north_up
from shakemesh.core.measures.completion import MEASURED, Readings, complete
from shakemesh.core.measures.table import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA
from shakemesh.interpolation.tiling.packing import canonical_order, others_of
from shakemesh.site.vs30 import published_relation

if TYPE_CHECKING:
    from shakemesh.geostatistics.covariance import Covariance


# --------------------------------------------------------------------------------------------------
# Sensors that read far below the live stations around them, alone or in a cluster.
#
# A dead sensor pulls the map down and can give a false all-clear, so it is left out. But a low
# reading may be true, so the test has two steps:
#
# 1. Find the low spots: stations of whose nearest neighbours two thirds read far higher. Counting
# higher neighbours, instead of taking a median, also finds a cluster that died together. 2. Keep a
# low spot in the map if distance, or waves that are yet to come, could explain it. That is    so
# only at the network's edge, or when its report is older than those around it.


LEAST_STATIONS = 6  # with fewer, no station is judged
LN_DEAD = math.log(100)  # so far below its witnesses, a sensor is taken for dead
_LN_LIVE = math.log(30)  # so far above a low station, a neighbour is plainly live
_NEIGHBOURHOOD = 36  # stations
_LIVE_SHARE = 2 / 3  # of the nearest stations, up to any rank, that must be higher
_LARGEST_CLUSTER = _NEIGHBOURHOOD // 3 + 1  # stations; a larger one leaves no such share
_WITNESSES = 8  # the live stations whose median it is compared with
_WIDEST_GAP = math.radians(170)  # between their bearings; with a wider one, it is at an edge
_SLOWEST_WAVE_KM_S = 2.5  # slower than S waves in the crust
_CLOCK_SLACK_S = 2.0  # reports closer in time than this count as simultaneous
_LN_BEYOND_DISTANCE = math.log(5)  # a margin over the steepest fall with distance
# The waves have surely passed a low station that is within this share of the live stations' reach
# from the strongest readings. Where many are low, more may still be waiting, so it is smaller.
_PASSED_SHARE = 0.85
_PASSED_SHARE_IF_MANY = 0.5


class LowSpot(NamedTuple):
    """A station of whose neighbourhood two thirds are much higher."""

    row: int
    ln_depth: float  # below the median of the witnesses
    witnesses: Ints  # the nearest stations that are not as low as itself
    is_surrounded: bool  # by higher stations, on all sides
    is_closed: bool  # the low stations end well within its neighbourhood


def low_spots(xyz_m: Floats, ln_values: Floats, rows: Ints, ln_higher: float) -> list[LowSpot]:
    """Those among `rows`. A neighbour counts as higher if it is so by `ln_higher`."""
    around = others_of(xyz_m, min(_NEIGHBOURHOOD, len(xyz_m) - 1), rows)
    is_higher = ln_values[around] >= ln_values[rows, None] + ln_higher
    # Of the station and its nearest 1, 2, 3 ... others, the share that is higher.
    shares = is_higher.cumsum(axis=1) / np.arange(2, around.shape[1] + 2)
    is_low = (shares[:, LEAST_STATIONS - 2 :] >= _LIVE_SHARE).any(axis=1)
    found = []
    for index in np.flatnonzero(is_low):
        row = int(rows[index])
        neighbours = around[index]
        is_above = ln_values[neighbours] >= ln_values[row] + ln_higher / 2
        witnesses = neighbours[is_above][:_WITNESSES]
        low_in_outer_half = np.count_nonzero(~is_above[len(neighbours) // 2 :])
        gap = _widest_gap(xyz_m[row], xyz_m[neighbours[is_higher[index]]])
        ln_depth = float(np.median(ln_values[witnesses]) - ln_values[row])
        is_closed = bool(low_in_outer_half <= 1)
        found.append(LowSpot(row, ln_depth, witnesses, gap < _WIDEST_GAP, is_closed))
    return found


def _widest_gap(station_m: Floats, others_m: Floats) -> float:
    """The azimuthal gap of the others as seen from the station, in radians."""
    east, north, _ = east_north_up(station_m) @ (others_m - station_m).T
    bearings = np.sort(np.arctan2(east, north))
    return float(np.diff(bearings, append=bearings[0] + 2 * np.pi).max())


def find_dead(stations: Observations) -> Texts:
    """A reason for each dead sensor, and "" for the others.

    Each is judged by the first amplitude that it has, as read: SI, else PGA, and so on. The
    stations around it that lack this measure take part with their estimates of it.
    """
    reasons = np.full(len(stations), "", dtype=object)
    if len(stations) < LEAST_STATIONS:
        return reasons
    is_unjudged = np.ones(len(stations), bool)
    for index in _columns_to_judge_by(stations.columns):
        column = stations.columns[index]
        values = stations.values[:, index]
        is_missing = np.isnan(values)
        is_judged = is_unjudged & ~is_missing
        if not is_judged.any():
            continue
        is_unjudged &= is_missing
        if is_missing.any():
            values = complete(stations.columns, stations.values, column)[0]
        ln_values = to_ln_amplitude(values[:, None], (column,))[:, 0]
        if np.fmax.reduce(ln_values) - ln_values[is_judged].min() < LN_DEAD:
            continue
        for row, ln_depth in _depths_of_dead(stations, ln_values).items():
            if is_judged[row]:
                said = f"{column.name} is {describe_ratio(column, ln_depth)} lower"
                reasons[row] = f"dead sensor: {said} than the live ones around"
    return reasons


@lru_cache(maxsize=16)
def _columns_to_judge_by(columns: tuple[Column, ...]) -> list[int]:
    """The index of each amplitude, and of a spectrum's period nearest 1 s."""

    def seconds_from_1_s(index: int) -> float:
        return abs((columns[index].period_s or 1) - 1)

    best_of_variable = {}
    for index in sorted(range(len(columns)), key=seconds_from_1_s, reverse=True):
        if published_relation(columns[index]):
            best_of_variable[columns[index].variable] = index  # a nearer one comes later
    return sorted(best_of_variable.values())


def _depths_of_dead(stations: Observations, ln_values: Floats) -> dict[int, float]:
    """For each dead sensor's row, how far it is below its witnesses, in ln."""
    rows = np.flatnonzero(~np.isnan(ln_values))
    rows = rows[canonical_order(stations.lon[rows], stations.lat[rows], stations.station[rows])]
    xyz_m = earth_centred_m(stations.lon[rows], stations.lat[rows])
    times_s = (stations.time[rows] - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    depths = {}
    # Some of a cluster can hide others, so the search is repeated without those that were found.
    while dead := _dead_among(xyz_m, ln_values[rows], times_s):
        for spot in dead:
            depths[int(rows[spot.row])] = spot.ln_depth
        left = np.delete(np.arange(len(rows)), [spot.row for spot in dead])
        rows = rows[left]
        xyz_m = xyz_m[left]
        times_s = times_s[left]
    return depths


def _dead_among(xyz_m: Floats, ln_values: Floats, times_s: Floats) -> list[LowSpot]:
    if len(xyz_m) < LEAST_STATIONS:
        return []
    ln_third_highest = np.partition(ln_values, -3)[-3]
    rows = np.flatnonzero(ln_values + LN_DEAD <= ln_third_highest)
    if len(rows) > _NEIGHBOURHOOD:
        # So many are low while the waves cross the network. Drop those with no live one near.
        nearest = others_of(xyz_m, _LARGEST_CLUSTER, rows)
        rows = rows[ln_values[nearest].max(axis=1) >= ln_values[rows] + _LN_LIVE]
    return [
        spot
        for spot in low_spots(xyz_m, ln_values, rows, _LN_LIVE)
        if spot.ln_depth >= LN_DEAD and not _may_be_sound(spot, xyz_m, ln_values, times_s)
    ]


def _may_be_sound(spot: LowSpot, xyz_m: Floats, ln_values: Floats, times_s: Floats) -> bool:
    """Whether distance, or waves that are yet to come, could explain it."""
    row = spot.row
    away_km = float(np.median(np.linalg.norm(xyz_m[spot.witnesses] - xyz_m[row], axis=1))) / 1e3
    later_s = times_s[row] - times_s[spot.witnesses]
    if (later_s < -_CLOCK_SLACK_S).all():  # its report is from before the shaking
        return True
    if spot.is_surrounded:
        return False
    if not spot.is_closed or spot.ln_depth < _steepest_ln_fall(away_km) + _LN_BEYOND_DISTANCE:
        return True
    if (later_s > away_km / _SLOWEST_WAVE_KM_S + _CLOCK_SLACK_S).all():  # the waves had come
        return False
    is_live = ln_values >= ln_values[row] + _LN_LIVE
    if np.isnan(times_s[row]) and np.count_nonzero(~is_live) == 1:  # no other is still waiting
        return False

    # The times do not tell, so see whether the live stations reach well beyond it.
    strongest = np.argsort(-ln_values, kind="stable")[: max(3, len(xyz_m) // 20)]
    from_strongest_m = np.linalg.norm(xyz_m - xyz_m[strongest].mean(axis=0), axis=1)
    reach_m = np.percentile(from_strongest_m[is_live], 95)
    as_low = np.count_nonzero(ln_values < ln_values[row] + _LN_LIVE / 2)
    share = _PASSED_SHARE_IF_MANY if as_low > _LARGEST_CLUSTER else _PASSED_SHARE
    return bool(from_strongest_m[row] >= share * reach_m)


def _steepest_ln_fall(km: float) -> float:
    """Over this distance from 10 km off a source: spreading as r^-1.5, and anelastic loss."""
    return 1.5 * math.log(1 + km / 10) + 0.004 * km


# --------------------------------------------------------------------------------------------------
# Suspect stations: those that are far from what their neighbours predict.
#
# Each station's amplitude on bedrock is compared with the median of its nearest others. It is
# suspect if the difference is large in itself, large for this network, and large for the spread
# among those others. Low stations side by side would hide each other from a median, so they are
# looked for first, as dead sensors are. The same differences keep outliers out of the fitted
# covariance.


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

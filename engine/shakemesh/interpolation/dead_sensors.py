"""Sensors that read far below the live stations around them, alone or in a cluster.

A dead sensor pulls the map down and can give a false all-clear, so it is left out. But a low
reading may be true, so the test has two steps:

1. Find the low spots: stations of whose nearest neighbours two thirds read far higher. Counting
   higher neighbours, instead of taking a median, also finds a cluster that died together.
2. Keep a low spot in the map if distance, or waves that are yet to come, could explain it. That is
   so only at the network's edge, or when its report is older than those around it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.geometry.geodesy import earth_centred_m, east_north_up
from shakemesh.core.measures.completion import complete
from shakemesh.core.measures.table import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.interpolation.tiling.packing import canonical_order, others_of
from shakemesh.site.vs30 import published_relation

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

"""Sensors that read far below the live stations around them, alone or in a cluster."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.geometry.geodesy import earth_centred_m, east_north_up
from shakemesh.core.measures.columns import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.measures.completion import complete
from shakemesh.core.observations import Observations
from shakemesh.interpolation.tiling.packing import canonical_order, others_of
from shakemesh.site.vs30 import published_relation

LEAST_STATIONS = 6
LN_DEAD, _LN_LIVE = math.log(100), math.log(30)
_AROUND, _LIVE_SHARE, _WITNESSES = 36, 2 / 3, 8
_LARGEST_CLUSTER = _AROUND // 3 + 1
_WIDEST_OPENING = math.radians(170)
_SLOWEST_WAVE_KM_S, _CLOCK_SLACK_S = 2.5, 2.0
_RIM_SHARE, _INNER_SHARE = 0.85, 0.5


class Hollow(NamedTuple):
    """A station of whose neighbourhood two thirds are much higher."""

    row: int
    ln_depth: float  # below the median of the witnesses
    witnesses: Ints  # the nearest that are not as low as itself
    is_surrounded: bool
    is_closed: bool  # the low stations end well within its neighbourhood


def hollows(xyz_m: Floats, ln_values: Floats, rows: Ints, ln_higher: float) -> list[Hollow]:
    """Those among `rows`. Neighbours as low as itself cannot hide one, as they do from a median."""
    around = others_of(xyz_m, min(_AROUND, len(xyz_m) - 1), rows)
    higher = ln_values[around] >= ln_values[rows, None] + ln_higher
    shares = higher.cumsum(axis=1) / np.arange(2, around.shape[1] + 2)
    found = []
    for index in np.flatnonzero((shares[:, LEAST_STATIONS - 2 :] >= _LIVE_SHARE).any(axis=1)):
        row, live = int(rows[index]), around[index, higher[index]]
        east, north, _ = east_north_up(xyz_m[row]) @ (xyz_m[live] - xyz_m[row]).T
        bearings = np.sort(np.arctan2(east, north))
        opening = np.diff(bearings, append=bearings[0] + 2 * np.pi).max()
        above = ln_values[around[index]] >= ln_values[row] + ln_higher / 2
        witnesses = around[index, above][:_WITNESSES]
        depth = float(np.median(ln_values[witnesses]) - ln_values[row])
        is_closed = bool(np.count_nonzero(~above[around.shape[1] // 2 :]) <= 1)
        found.append(Hollow(row, depth, witnesses, opening < _WIDEST_OPENING, is_closed))
    return found


def find_dead(stations: Observations) -> Texts:
    """A reason for each dead sensor, and "" for the others.

    Each is judged by the first amplitude that it has, as read: SI, else PGA, and so on. The
    stations around bear witness with their estimates of it too.
    """
    reasons, waiting = np.full(len(stations), "", dtype=object), np.ones(len(stations), bool)
    for index in _telling(stations.columns) if len(stations) >= LEAST_STATIONS else ():
        column, is_missing = stations.columns[index], np.isnan(stations.values[:, index])
        if not (is_judged := waiting & ~is_missing).any():
            continue
        waiting &= is_missing
        values = stations.values[:, index]
        if is_missing.any():
            values = complete(stations.columns, stations.values, column)[0]
        ln_values = to_ln_amplitude(values[:, None], (column,))[:, 0]
        if np.fmax.reduce(ln_values) - ln_values[is_judged].min() < LN_DEAD:
            continue
        rows = np.flatnonzero(~np.isnan(ln_values))
        lon, lat = stations.lon[rows], stations.lat[rows]
        rows = rows[canonical_order(lon, lat, stations.station[rows])]
        xyz_m = earth_centred_m(stations.lon[rows], stations.lat[rows])
        times_s = (stations.time[rows] - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        # The least dead of a cluster can hide the deadest, until they are out.
        while dead := _dead_among(xyz_m, ln_values[rows], times_s):
            for hollow in (each for each in dead if is_judged[rows[each.row]]):
                said = f"{column.name} is {describe_ratio(column, hollow.ln_depth)} lower"
                reasons[rows[hollow.row]] = f"dead sensor: {said} than the live ones around"
            left = np.delete(np.arange(len(rows)), [hollow.row for hollow in dead])
            rows, xyz_m, times_s = rows[left], xyz_m[left], times_s[left]
    return reasons


@lru_cache(maxsize=16)
def _telling(columns: tuple[Column, ...]) -> list[int]:
    """Each amplitude, and of a spectrum the period nearest 1 s."""
    by_nearness = sorted(enumerate(columns), key=lambda pair: -abs((pair[1].period_s or 1) - 1))
    return sorted({c.variable: i for i, c in by_nearness if published_relation(c)}.values())


def _dead_among(xyz_m: Floats, ln_values: Floats, times_s: Floats) -> list[Hollow]:
    if len(xyz_m) < LEAST_STATIONS:
        return []
    rows = np.flatnonzero(ln_values + LN_DEAD <= np.partition(ln_values, -3)[-3])
    if len(rows) > _AROUND:  # as while the waves cross the network: a quicker look comes first
        nearest = others_of(xyz_m, _LARGEST_CLUSTER, rows)
        rows = rows[ln_values[nearest].max(axis=1) >= ln_values[rows] + _LN_LIVE]
    deep = [x for x in hollows(xyz_m, ln_values, rows, _LN_LIVE) if x.ln_depth >= LN_DEAD]
    return [hollow for hollow in deep if not _may_be_sound(hollow, xyz_m, ln_values, times_s)]


def _may_be_sound(hollow: Hollow, xyz_m: Floats, ln_values: Floats, times_s: Floats) -> bool:
    """Whether distance, or waves that are yet to come, could explain it."""
    row, witnesses = hollow.row, hollow.witnesses
    away_km = float(np.median(np.linalg.norm(xyz_m[witnesses] - xyz_m[row], axis=1))) / 1e3
    later_s = times_s[row] - times_s[witnesses]
    if (later_s < -_CLOCK_SLACK_S).all():
        return True
    if hollow.is_surrounded:
        return False
    steepest_fall = 1.5 * math.log(1 + away_km / 10) + 0.004 * away_km
    if not hollow.is_closed or hollow.ln_depth < steepest_fall + math.log(5):
        return True
    if (later_s > away_km / _SLOWEST_WAVE_KM_S + _CLOCK_SLACK_S).all():
        return False
    live = ln_values >= ln_values[row] + _LN_LIVE
    if np.isnan(times_s[row]) and np.count_nonzero(~live) == 1:
        return False
    are_many = np.count_nonzero(ln_values < ln_values[row] + _LN_LIVE / 2) > _LARGEST_CLUSTER
    strongest = np.argsort(-ln_values, kind="stable")[: max(3, len(xyz_m) // 20)]
    out_m = np.linalg.norm(xyz_m - xyz_m[strongest].mean(axis=0), axis=1)
    passed_m = (_INNER_SHARE if are_many else _RIM_SHARE) * np.percentile(out_m[live], 95)
    return bool(out_m[row] >= passed_m)

"""Stations as the kernels take them: in a fixed order, packed, and with their nearest others.

Columns that the same stations have form a group, and each group needs its own search for the
nearest stations. Where several groups lack only a few stations, they share one search, which ranks
a few more than it needs.
"""

import math

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts, aligned, groups_by_presence
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM
from shakemesh.core.runtime.threads import run_all
from shakemesh.interpolation.kernels.arguments import MOST_SHARED, SPARE_RANKS, TILE, Stations
from shakemesh.interpolation.kernels.neighbours import nearest_others

_LEAST_SHARE = 0.75  # of the stations; with more gaps, the spare ranks would often run out
_LEAST_GROUPS_TO_SHARE = 3  # with fewer, a search for each is as quick
_MOST_NEIGHBOURS_TO_SHARE = 24  # the shared search holds its stations as the bits of one integer
_STATIONS_PER_JOB = 2000


def canonical_order(lon: Floats, lat: Floats, names: Texts | Floats) -> Ints:
    """By longitude, latitude and name, so that sums round alike however the stations came."""
    position = lon % 360 + 1j * lat  # complex numbers sort by their real part first
    order = np.argsort(position, kind="stable")  # quick on stations that are mostly in order
    is_as_next = position[order[1:]] == position[order[:-1]]
    if is_as_next.any():
        tied = np.flatnonzero(np.append(is_as_next, False) | np.append(False, is_as_next))
        by_name = order[tied][np.argsort(names[order[tied]])]
        order[tied] = by_name[np.argsort(position[by_name], kind="stable")]
    return order


def pack_stations(
    xyz_m: Floats,
    values: Floats | Floats32,
    slots: Ints,
    neighbours: int | None,
    max_distance_km: float | None = None,
) -> tuple[Stations, Ints]:
    """For stations in canonical order. Also returns the order that their columns were put in."""
    count = len(xyz_m)
    fullest_first = sorted(groups_by_presence(values), key=lambda group: -len(group[0]))
    members = [rows for rows, _ in fullest_first]
    groups = [columns for _, columns in fullest_first]
    shared = 0
    if max_distance_km is None:  # a shared search does not track each column's nearest station
        shared = _groups_that_share_a_search(members, count, neighbours)
    in_shared_search = np.empty(0, np.int64)
    if shared:
        in_shared_search = np.flatnonzero(np.bincount(np.concatenate(members[:shared])))
    members.append(in_shared_search)
    order = np.concatenate(groups)
    stations = Stations(
        xyz_m=xyz_m,
        values=np.ascontiguousarray(values[:, order] if len(groups) > 1 else values, np.float32),
        slots=slots[order],
        first_column=np.cumsum([0, *map(len, groups)]),
        members=np.concatenate(members),
        first_member=np.cumsum([0, *map(len, members)]),
        shared_groups=shared,
        neighbours=int(min(neighbours or count, count)),
        max_distance_m=math.inf if max_distance_km is None else _chord_m(max_distance_km),
    )
    return stations, order


def _groups_that_share_a_search(members: list[Ints], count: int, neighbours: int | None) -> int:
    if neighbours is None or not 2 <= neighbours <= _MOST_NEIGHBOURS_TO_SHARE:
        return 0
    if neighbours + SPARE_RANKS >= count // 2:
        return 0
    nearly_full = sum(len(rows) >= _LEAST_SHARE * count for rows in members)
    return min(nearly_full, MOST_SHARED) if nearly_full >= _LEAST_GROUPS_TO_SHARE else 0


def _chord_m(arc_km: float) -> float:
    return 2e3 * MEAN_RADIUS_KM * math.sin(min(arc_km / 2 / MEAN_RADIUS_KM, math.pi / 2))


def others_of(xyz_m: Floats, count: int, rows: Ints | None = None) -> Ints:
    """Each station's nearest others, nearest first: for all stations, or for these rows."""
    # The kernel searches outwards along the network's longest axis, 16 stations at a time.
    axis = int(np.argmax([np.ptp(along) for along in xyz_m.T]))
    order = np.argsort(xyz_m[:, axis], kind="stable")
    sorted_m = xyz_m[order]
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    wanted = ranks if rows is None else ranks[rows]
    are_few = len(wanted) * TILE <= len(order)
    run_length = TILE if are_few else _STATIONS_PER_JOB
    found = np.empty((len(order), count), np.int64)

    def work(firsts: Ints) -> None:
        squared = aligned((count + 3, TILE))
        which = aligned((count + 3, TILE))
        for first in firsts.tolist():
            nearest_others(sorted_m, axis, first, found[first : first + run_length], squared, which)

    firsts = np.flatnonzero(np.bincount(wanted // run_length)) * run_length
    run_all(work, [firsts] if are_few else list(firsts[:, None]))
    return np.asarray(order[found[wanted]])

"""Stations as the kernels take them."""

import math

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts, aligned, groups_by_presence
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM
from shakemesh.core.runtime.threads import run_all
from shakemesh.interpolation.kernels.arguments import MOST_SHARED, SPARE_RANKS, TILE, Stations
from shakemesh.interpolation.kernels.neighbours import nearest_others

_LEAST_SHARE = 0.75  # of the stations; with more gaps, the spare ranks would often run out


def canonical_order(lon: Floats, lat: Floats, names: Texts | Floats) -> Ints:
    """An order that depends only on the stations, so that sums round alike however they came."""
    position = lon % 360 + 1j * lat
    order = np.argsort(position, kind="stable")  # quick on stations that are mostly in order
    same = position[order[1:]] == position[order[:-1]]
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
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
    """Stations for stations in canonical order, and the order that their columns were put in."""
    fullest_first = sorted(groups_by_presence(values), key=lambda group: -len(group[0]))
    members, groups = zip(*fullest_first, strict=True)
    shared = min(sum(len(rows) >= _LEAST_SHARE * len(xyz_m) for rows in members), MOST_SHARED)
    # Sharing pays from three groups up. It does not track each column's nearest station.
    shareable = shared >= 3 and max_distance_km is None
    shareable = shareable and 2 <= (neighbours or 0) < min(len(xyz_m) // 2 - SPARE_RANKS, 25)
    members += (
        np.flatnonzero(np.bincount(np.concatenate(members[:shared])))
        if shareable
        else members[0][:0],
    )
    order = np.concatenate(groups)
    stations = Stations(
        xyz_m=xyz_m,
        values=np.ascontiguousarray(values[:, order] if len(groups) > 1 else values, np.float32),
        slots=slots[order],
        first_column=np.cumsum([0, *map(len, groups)]),
        members=np.concatenate(members),
        first_member=np.cumsum([0, *map(len, members)]),
        shared_groups=shared * shareable,
        neighbours=int(min(neighbours or len(xyz_m), len(xyz_m))),
        max_distance_m=math.inf if max_distance_km is None else _chord_m(max_distance_km),
    )
    return stations, order


def _chord_m(arc_km: float) -> float:
    return 2e3 * MEAN_RADIUS_KM * math.sin(min(arc_km / 2 / MEAN_RADIUS_KM, math.pi / 2))


_STATIONS_PER_JOB = 2000


def others_of(xyz_m: Floats, count: int, rows: Ints | None = None) -> Ints:
    """Nearest first, for all stations or for these rows."""
    axis = int(np.argmax([np.ptp(along) for along in xyz_m.T]))
    order = np.argsort(xyz_m[:, axis], kind="stable")
    along_m, found = xyz_m[order], np.empty((len(order), count), np.int64)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    wanted = places if rows is None else places[rows]
    step = _STATIONS_PER_JOB if len(wanted) * TILE > len(order) else TILE

    def work(firsts: Ints) -> None:
        squared, which = (aligned((count + 3, TILE)) for _ in range(2))
        for first in firsts.tolist():
            nearest_others(along_m, axis, first, found[first : first + step], squared, which)

    firsts = np.flatnonzero(np.bincount(wanted // step)) * step
    run_all(work, [firsts] if step == TILE else list(firsts[:, None]))
    return np.asarray(order[found[wanted]])

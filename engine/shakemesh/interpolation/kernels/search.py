"""Narrowing the stations to those that can be a neighbour of some cell in a sphere.

Done for a sector and then for each of its tiles, this replaces a search tree: nothing has to be
built, or rebuilt when a station joins.
"""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.runtime.compiling import helper, unsigned
from shakemesh.core.runtime.lanes import LANES, bits, get
from shakemesh.interpolation.kernels.arguments import Scratch, Stations
from shakemesh.interpolation.kernels.geometry import (
    Position,
    Sphere,
    position_in,
    squared_distance,
    squared_length,
)

_SLACK = 1e-4  # far above rounding, so that stations tied for the last place all stay


@helper
def kth_smallest(values: Floats, count: int, k: int, smallest: Floats) -> float:
    for rank in range(k):
        smallest[rank] = math.inf
    for index in range(count):
        value = values[index]
        if value < smallest[k - 1]:
            for rank in range(k):  # without branches: their outcome here is random
                smallest[rank], value = min(smallest[rank], value), max(smallest[rank], value)
    return smallest[k - 1]  # type: ignore[no-any-return]


@helper
def narrow(
    stations: Stations,
    k: int,
    pool: Ints,
    centre: Position,
    radius_m: float,
    kept: Ints,
    scratch: Scratch,
) -> tuple[int, float]:
    """Copy to `kept`, in order, the stations of `pool` that matter within the sphere.

    Returns their number, and the distance from the centre to the k-th nearest.
    """
    keys = scratch.keys
    spans = scratch.spans
    if len(pool) <= k:
        for index in range(len(pool)):
            kept[index] = pool[index]
        return len(pool), math.inf

    for index in range(len(pool)):
        keys[index] = squared_distance(position_in(stations.xyz_m, unsigned(pool[index])), centre)
    kth_m = math.sqrt(kth_smallest(keys, len(pool), k, scratch.smallest))
    limit = ((kth_m + 2 * radius_m) * (1 + _SLACK) + _SLACK) ** 2
    count = 0
    for index in range(len(pool)):
        key = keys[index]
        kept[unsigned(count)] = pool[index]
        keys[unsigned(count)] = key
        count += key <= limit
    if count <= 4 * k:
        return count, kth_m

    # Seen from afar, a cluster keeps its order of distance across the sphere. A move of r changes
    # the difference of two squared distances by at most 2 r times the stations' separation.
    nearest = 0
    for index in range(count):
        if keys[index] < keys[nearest]:
            nearest = index
    anchor = position_in(stations.xyz_m, kept[nearest])
    for index in range(count):
        apart_m = math.sqrt(squared_distance(position_in(stations.xyz_m, kept[index]), anchor))
        spans[index] = 2 * radius_m * apart_m
        keys[index] += spans[index]
    limit = kth_smallest(keys, count, k, scratch.smallest) + _SLACK * limit
    narrowed = 0
    for index in range(count):
        kept[narrowed] = kept[index]
        narrowed += keys[index] - 2 * spans[index] <= limit
    return narrowed, kth_m


@helper
def shortlist(
    stations: Stations, group: int, k: int, sector: Sphere, tile: Sphere, scratch: Scratch
) -> int:
    """Narrow a group's stations for the sector, if no tile has yet, and then for the tile."""
    first = stations.first_member[group]
    end = stations.first_member[group + 1]
    listed = scratch.sector_lists[first:end]
    rows = 3 * (first // LANES + group)
    last = scratch.last_search
    origin = sector[0]
    (centre, radius_m) = tile
    if scratch.sector_counts[group] < 0:
        count, last[group, 3] = narrow(
            stations, k, stations.members[first:end], origin, sector[1], listed, scratch
        )
        scratch.sector_counts[group] = count
        last[group, 0], last[group, 1], last[group, 2] = origin
        for index in range(-(-count // LANES) * LANES):
            for axis in range(3):
                at_m = (
                    stations.xyz_m[listed[index], axis] - origin[axis]
                    if index < count
                    else math.nan
                )
                scratch.sector_m[rows + index // LANES * 3 + axis, index % LANES] = at_m

    # The k-th distance grows by no more than the move from the last search: a first cut, on lanes.
    moved_m = math.sqrt(squared_distance(position_in(last, group), centre))
    bound = (
        (last[group, 3] + moved_m + 2 * radius_m + _SLACK * sector[1]) * (1 + 3 * _SLACK)
        + 3 * _SLACK
    ) ** 2
    pool = scratch.shortlist
    count = 0
    for start in range(0, scratch.sector_counts[group], LANES):
        x = get(scratch.sector_m, rows) - (centre[0] - origin[0])
        y = get(scratch.sector_m, rows + 1) - (centre[1] - origin[1])
        z = get(scratch.sector_m, rows + 2) - (centre[2] - origin[2])
        within = bits(squared_length(x, y, z) <= bound)
        rows = rows + 3
        while within:
            pool[unsigned(count)] = listed[unsigned(start + trailing_zeros(within))]
            within = within & (within - 1)
            count = count + 1
    count, last[group, 3] = narrow(stations, k, pool[:count], centre, radius_m, pool, scratch)
    last[group, 0], last[group, 1], last[group, 2] = centre
    return count

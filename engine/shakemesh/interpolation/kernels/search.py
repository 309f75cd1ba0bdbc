"""Narrowing the stations to those that can be a neighbour of some cell in a sphere.

A cell's neighbours are its k nearest stations. A tile is a square of cells, and a sector is a
square of tiles. Each is represented here by a sphere that holds all its cells.

Done for a sector and then for each of its tiles, this replaces a search tree: nothing has to be
built, or rebuilt when a station joins. If the k-th station is at d from the centre of a sphere of
radius r, every cell in it has k stations within d + r. So no station beyond d + 2r from the centre
can be a neighbour of any.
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

# Limits are widened by this share and by as many metres. That is far above the rounding error, so
# stations that tie as the k-th nearest all stay.
_SLACK = 1e-4
_SHORT_ENOUGH = 4  # times k: a longer list is worth a second, finer test


@helper
def kth_smallest(values: Floats, count: int, k: int, smallest: Floats) -> float:
    """The k-th smallest of the first `count` values. `smallest` receives the k least, in order."""
    for rank in range(k):
        smallest[rank] = math.inf
    for index in range(count):
        value = values[index]
        if value < smallest[k - 1]:
            # Insert it in order. A branch here would be unpredictable, so min and max are used.
            for rank in range(k):
                held = smallest[rank]
                smallest[rank] = min(held, value)
                value = max(held, value)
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
    """Copy to `kept`, in order, the stations of `pool` that can be neighbours in the sphere.

    Returns their number, and the distance from the centre to the k-th nearest. That distance is
    infinite if the pool has no more than k. `kept` may be the pool's own array.
    """
    keys = scratch.keys  # squared distances from the centre, in m²
    spans = scratch.spans
    if len(pool) <= k:
        for index in range(len(pool)):
            kept[index] = pool[index]
        return len(pool), math.inf

    for index in range(len(pool)):
        keys[index] = squared_distance(position_in(stations.xyz_m, unsigned(pool[index])), centre)
    kth_m = math.sqrt(kth_smallest(keys, len(pool), k, scratch.smallest))
    limit = ((kth_m + 2 * radius_m) * (1 + _SLACK) + _SLACK) ** 2
    # Every station is written, but the count moves on only for one that stays. It saves a branch.
    count = 0
    for index in range(len(pool)):
        key = keys[index]
        kept[unsigned(count)] = pool[index]
        keys[unsigned(count)] = key
        count += key <= limit
    if count <= _SHORT_ENOUGH * k:
        return count, kth_m

    # Seen from afar, a cluster keeps its order of distance across the sphere. A move of r changes
    # the difference of two squared distances by at most 2 r times the stations' separation.
    # The anchor is the station nearest the centre, and a span is that largest change against it.
    # A station is dropped if its key less its span exceeds the k-th smallest of key plus span.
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
        lowest = keys[index] - 2 * spans[index]  # one span was added to the key above
        narrowed += lowest <= limit
    return narrowed, kth_m


@helper
def shortlist(
    stations: Stations, group: int, k: int, sector: Sphere, tile: Sphere, scratch: Scratch
) -> int:
    """Narrow a group's stations for the sector, if no tile has yet, and then for the tile.

    A group is the columns that the same stations have. The result is in `scratch.shortlist`, and
    its length is returned.
    """
    first = stations.first_member[group]
    end = stations.first_member[group + 1]
    listed = scratch.sector_lists[first:end]
    # `sector_m` has a row each of x, y and z for every LANES stations, which one vector instruction
    # takes at once. Each earlier group may have three more rows that are only partly filled.
    row = 3 * (first // LANES + group)
    last = scratch.last_search  # each group's latest centre (x, y, z), and its k-th distance
    origin, sector_radius_m = sector
    centre, radius_m = tile
    if scratch.sector_counts[group] < 0:
        members = stations.members[first:end]
        count, kth_m = narrow(stations, k, members, origin, sector_radius_m, listed, scratch)
        scratch.sector_counts[group] = count
        last[group, 0], last[group, 1], last[group, 2] = origin
        last[group, 3] = kth_m
        padded = (count + LANES - 1) // LANES * LANES
        for index in range(padded):
            for axis in range(3):
                at_m = math.nan  # the padding fails every comparison of distance
                if index < count:
                    at_m = stations.xyz_m[listed[index], axis] - origin[axis]
                scratch.sector_m[row + index // LANES * 3 + axis, index % LANES] = at_m

    # The k-th distance grows by no more than the move from the last search. That gives a bound by
    # which the sector's list is cut down, LANES stations at a time, before `narrow` ranks the rest.
    moved_m = math.sqrt(squared_distance(position_in(last, group), centre))
    bound_m = last[group, 3] + moved_m + 2 * radius_m + _SLACK * sector_radius_m
    bound = (bound_m * (1 + 3 * _SLACK) + 3 * _SLACK) ** 2
    pool = scratch.shortlist
    count = 0
    for start in range(0, scratch.sector_counts[group], LANES):
        x = get(scratch.sector_m, row) - (centre[0] - origin[0])
        y = get(scratch.sector_m, row + 1) - (centre[1] - origin[1])
        z = get(scratch.sector_m, row + 2) - (centre[2] - origin[2])
        row += 3
        within = bits(squared_length(x, y, z) <= bound)  # a bit for each station
        while within:
            pool[unsigned(count)] = listed[unsigned(start + trailing_zeros(within))]
            count += 1
            within &= within - 1  # clears its lowest bit
    count, kth_m = narrow(stations, k, pool[:count], centre, radius_m, pool, scratch)
    last[group, 0], last[group, 1], last[group, 2] = centre
    last[group, 3] = kth_m
    return count

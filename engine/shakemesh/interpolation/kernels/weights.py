"""1/r² weights of the nearest stations, for one row of a tile at a time.

The work is float32. Where that cannot tell which station is the last neighbour, or a cell is
almost on a station, the cell is done again in float64.
"""

import math

from shakemesh.core.runtime.compiling import helper, unsigned
from shakemesh.core.runtime.lanes import (
    Lanes,
    bits,
    get,
    least,
    most,
    put,
    spread,
    square_root,
    where,
)
from shakemesh.interpolation.kernels.arguments import TILE, Scratch, Stations
from shakemesh.interpolation.kernels.geometry import (
    Position,
    position_in,
    squared_distance,
    squared_length,
)
from shakemesh.interpolation.kernels.search import kth_smallest

TIE_M = 1e-6  # distances that differ by less are equal
ROUNDING = 1e-6  # float32's error in a distance, as a share of it plus the tile's radius
CLOSE_SHARE = 0.004  # nearer than this share of the radius, rounding would show in the weight


@helper
def place_stations(stations: Stations, count: int, centre: Position, scratch: Scratch) -> None:
    """Measure the shortlist from the tile's centre, and mark repeats of a position."""
    previous = (math.inf, math.inf, math.inf)
    for index in range(count):
        x, y, z = position = position_in(stations.xyz_m, scratch.shortlist[index])
        scratch.station_m[index, 0] = x - centre[0]
        scratch.station_m[index, 1] = y - centre[1]
        scratch.station_m[index, 2] = z - centre[2]
        scratch.station_m[index, 3] = squared_distance(position, previous) > 0
        previous = position


@helper
def row_position_m(scratch: Scratch, row: int) -> tuple[Lanes, Lanes, Lanes]:
    cell_m = scratch.cell_m
    return get(cell_m, row), get(cell_m, TILE + row), get(cell_m, 2 * TILE + row)


@helper
def weigh_all(count: int, row: int, scratch: Scratch) -> tuple[Lanes, Lanes]:
    """Weigh the whole shortlist. Returns the total weight and the nearest squared distance."""
    x, y, z = row_position_m(scratch, row)
    station_m = scratch.station_m
    total = spread(0.0)
    nearest = spread(math.inf)
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        weight = 1.0 / squared
        put(scratch.weights, i, weight)
        total = total + weight
        nearest = least(nearest, squared)
    return total, nearest


@helper
def gather_within(
    count: int, row: int, low_m: Lanes, high_m: Lanes, scratch: Scratch
) -> tuple[int, int, Lanes]:
    """Make active the stations that may be neighbours, given bounds on the k-th distance.

    Returns how many they are, how many of them are contested, and the nearest squared distance.
    """
    x, y, z = row_position_m(scratch, row)
    station_m = scratch.station_m
    low = low_m * low_m
    high = high_m * high_m
    active = 0
    contested = 0
    nearest = spread(math.inf)
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        put(scratch.weights, active, squared)
        put(scratch.contested, contested, squared)
        scratch.active[unsigned(active)] = scratch.shortlist[i]
        scratch.distinct[unsigned(active)] = station_m[i, 3]
        within = bits(squared <= high) != 0
        nearest = least(nearest, squared)
        active = active + within
        contested = contested + (within & (bits(low <= squared) != 0))
    return active, contested, nearest


@helper
def kth_contested(contested: int, k: int, scratch: Scratch) -> Lanes:
    """Each cell's k-th smallest among them. Up to eight ranks stay in registers."""
    ranked = scratch.ranked
    r7 = spread(math.inf)
    if k <= 8:
        # Ranks that are not needed start out taken, so the answer is always in the last.
        r0 = _start(k, 8)
        r1 = _start(k, 7)
        r2 = _start(k, 6)
        r3 = _start(k, 5)
        r4 = _start(k, 4)
        r5 = _start(k, 3)
        r6 = _start(k, 2)
        if k <= 5:
            for index in range(contested):
                new = get(scratch.contested, index)
                r7 = least(r7, most(r6, new))
                r6 = least(r6, most(r5, new))
                r5 = least(r5, most(r4, new))
                r4 = least(r4, most(r3, new))
                r3 = least(r3, new)
            return r7
        for index in range(contested):
            new = get(scratch.contested, index)
            r7 = least(r7, most(r6, new))
            r6 = least(r6, most(r5, new))
            r5 = least(r5, most(r4, new))
            r4 = least(r4, most(r3, new))
            r3 = least(r3, most(r2, new))
            r2 = least(r2, most(r1, new))
            r1 = least(r1, most(r0, new))
            r0 = least(r0, new)
        return r7
    for rank in range(k):
        put(ranked, rank, math.inf)
    for index in range(contested):
        new = get(scratch.contested, index)
        for rank in range(min(k, index + 1)):
            held = get(ranked, rank)
            put(ranked, rank, least(held, new))
            new = most(held, new)
    return get(ranked, k - 1)


@helper
def _start(k: int, needed_from: int) -> Lanes:
    return spread(math.inf if k >= needed_from else 0.0)


@helper
def weigh_nearest(
    active: int, kth_m: Lanes, rounding_m: Lanes, scratch: Scratch
) -> tuple[Lanes, int]:
    """Turn squared distances into weights. Returns their total, and the lanes with a near tie."""
    outer_m = kth_m + rounding_m
    inner_m = most(kth_m - rounding_m, 0.0)
    outer = outer_m * outer_m
    inner = inner_m * inner_m
    total = spread(0.0)
    contenders = spread(0.0)
    for index in range(active):
        squared = get(scratch.weights, index)
        counts = squared <= outer
        weight = where(counts, 1.0 / squared, 0.0)
        put(scratch.weights, index, weight)
        total = total + weight
        on_the_edge = where(squared > inner, scratch.distinct[index], 0.0)
        contenders = contenders + where(counts, on_the_edge, 0.0)
    return total, bits(contenders > 1.0)


@helper
def weigh_exactly(
    stations: Stations, active: int, lane: int, cell: Position, scratch: Scratch
) -> float:
    """Redo one cell's weights in float64, summing to 1. Returns its nearest squared distance."""
    squared = scratch.keys
    nearest = math.inf
    limit = math.inf
    for index in range(active):
        squared[index] = squared_distance(position_in(stations.xyz_m, scratch.active[index]), cell)
        nearest = min(nearest, squared[index])
    if active > stations.neighbours:
        kth = kth_smallest(squared, active, stations.neighbours, scratch.smallest)
        limit = (math.sqrt(kth) + TIE_M) ** 2
    total = 0.0
    for index in range(active):
        scratch.spans[index] = 1 / max(squared[index], TIE_M**2) if squared[index] <= limit else 0
        total += scratch.spans[index]
    for index in range(active):
        scratch.weights[index, lane] = scratch.spans[index] / total
    return nearest


@helper
def row_step_m(scratch: Scratch, row: int) -> Lanes:
    """How far each cell is from the one in the row before."""
    x, y, z = row_position_m(scratch, row)
    last_x, last_y, last_z = row_position_m(scratch, max(row - 1, 0))
    return square_root(squared_length(x - last_x, y - last_y, z - last_z))

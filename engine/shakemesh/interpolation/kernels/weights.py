"""The 1/r² mean of the nearest stations over a tile, for one row of cells at a time.

The row before bounds each cell's k-th distance. A station that may be within it for some cell is
*active*, and one that may also be beyond it for another is *contested*. Only those are ranked.

The work is float32. Where that cannot tell which station is the last neighbour, or a cell is
almost on a station, the cell is done again in float64.
"""

import math

from shakemesh.core.arrays import Floats32
from shakemesh.core.runtime.compiling import helper, unsigned
from shakemesh.core.runtime.lanes import (
    LANES,
    Lanes,
    bits,
    get,
    least,
    most,
    multiply_add,
    put,
    spread,
    square_root,
    where,
)
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Scratch, Stations
from shakemesh.interpolation.kernels.geometry import (
    Position,
    cell_position_m,
    position_in,
    squared_distance,
    squared_length,
)
from shakemesh.interpolation.kernels.search import kth_smallest

TIE_M = 1e-6  # distances that differ by less are equal
ROUNDING = 1e-6  # float32's error in a distance, as a share of it plus the tile's radius
CLOSE_SHARE = 0.004  # nearer than this share of the radius, rounding would show in the weight
BOUND_SLACK = 1e-4  # the share by which a bound on a distance is widened: far above rounding


@helper
def place_stations(stations: Stations, count: int, centre: Position, scratch: Scratch) -> None:
    """Measure the shortlist from the tile's centre, and mark repeats of a position."""
    previous = (math.inf, math.inf, math.inf)
    for index in range(count):
        position = position_in(stations.xyz_m, scratch.shortlist[index])
        x, y, z = position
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
def kth_bounds_m(kth_m: Lanes, moved_m: Lanes, radius_m: float, row: int) -> tuple[Lanes, Lanes]:
    """The k-th distance changes by no more than a cell's move. In row 0 it must be infinite."""
    moved_m = multiply_add(moved_m, 1 + BOUND_SLACK, BOUND_SLACK * (radius_m + 1))
    low_m = most(kth_m * (1 - BOUND_SLACK) - moved_m, 0.0) if row else spread(0.0)
    return low_m, kth_m * (1 + BOUND_SLACK) + moved_m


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
        nearest = least(nearest, squared)
        may_count = bits(squared <= high) != 0
        may_not_count = bits(low <= squared) != 0
        active += may_count
        contested += may_count & may_not_count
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
def between_rows_m(scratch: Scratch, row: int, other: int) -> Lanes:
    """How far each cell is from the one in the other row."""
    x, y, z = row_position_m(scratch, row)
    last_x, last_y, last_z = row_position_m(scratch, other)
    return square_root(squared_length(x - last_x, y - last_y, z - last_z))


@helper
def mean_over_tile(
    cells: Cells,
    corner: tuple[int, int],
    radius_m: float,
    stations: Stations,
    group: int,
    count: int,
    nearest_slot: int,
    scratch: Scratch,
) -> float:
    """Fill the group's slots from the shortlist. Returns the farthest neighbour's distance."""
    members = stations.first_member[group + 1] - stations.first_member[group]
    selecting = members > stations.neighbours
    active = count
    kth_m = spread(math.inf)
    farthest_m = spread(0.0)
    for index in range(count):
        scratch.active[index] = scratch.shortlist[index]

    for row in range(TILE):
        unsure = 0  # the cells to redo in float64, as bits
        if selecting:
            step_m = between_rows_m(scratch, row, max(row - 1, 0))
            low_m, high_m = kth_bounds_m(kth_m, step_m, radius_m, row)
            active, contested, nearest = gather_within(count, row, low_m, high_m, scratch)
            kth = kth_contested(contested, stations.neighbours - (active - contested), scratch)
            kth_m = square_root(kth)
            rounding_m = multiply_add(kth_m, ROUNDING, ROUNDING * radius_m + 2 * TIE_M)
            total, unsure = weigh_nearest(active, kth_m, rounding_m, scratch)
        else:
            total, nearest = weigh_all(count, row, scratch)
        farthest_m = most(farthest_m, kth_m)

        close = nearest <= (CLOSE_SHARE * radius_m + TIE_M) ** 2
        unsure |= bits(close)
        if unsure:
            # A single lane can be changed only in memory.
            put(scratch.ranked, 0, total)
            put(scratch.ranked, 1, nearest)
            for lane in range(LANES):
                if unsure >> lane & 1:
                    cell: Position = cell_position_m(cells, corner[0] + row, corner[1] + lane)
                    scratch.ranked[1, lane] = weigh_exactly(stations, active, lane, cell, scratch)
                    scratch.ranked[0, lane] = 1
            total = get(scratch.ranked, 0)
            nearest = where(close, get(scratch.ranked, 1), nearest)

        nearest_row = nearest_slot * TILE + row
        put(scratch.slots, nearest_row, least(get(scratch.slots, nearest_row), nearest))
        in_range = nearest <= stations.max_distance_m * stations.max_distance_m
        scale = where(in_range, 1.0 / total, math.nan)
        sum_row(stations, group, active, scale, row, scratch.slots, scratch)

    return largest_lane(farthest_m, scratch)


@helper
def zeros_over_tile(
    stations: Stations, group: int, count: int, nearest_slot: int, scratch: Scratch
) -> float:
    """The same where all values are zero, so that only the nearest station's distance matters."""
    station_m = scratch.station_m
    farthest = spread(0.0)
    for row in range(TILE):
        x, y, z = row_position_m(scratch, row)
        nearest = spread(math.inf)
        for i in range(count):
            squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
            nearest = least(squared, nearest)
        farthest = most(farthest, nearest)
        nearest_row = nearest_slot * TILE + row
        put(scratch.slots, nearest_row, least(get(scratch.slots, nearest_row), nearest))
        mean = where(nearest <= stations.max_distance_m * stations.max_distance_m, 0.0, math.nan)
        for column in range(stations.first_column[group], stations.first_column[group + 1]):
            put(scratch.slots, stations.slots[column] * TILE + row, mean)
    return largest_lane(square_root(farthest), scratch)


@helper
def largest_lane(values: Lanes, scratch: Scratch) -> float:
    put(scratch.ranked, 0, values)
    largest = 0.0
    for lane in range(LANES):
        largest = max(largest, scratch.ranked[0, lane])
    return largest


@helper
def sum_row(
    stations: Stations,
    group: int,
    active: int,
    scale: Lanes,
    row: int,
    sums: Floats32,
    scratch: Scratch,
) -> None:
    """For each of the group's columns: the weighted sum of the active stations, times `scale`."""
    values = stations.values
    slots = stations.slots
    column = stations.first_column[group]
    end = stations.first_column[group + 1]
    while column + 4 <= end:  # four sums at once share each load and hide each other's latency
        a = spread(0.0)
        b = spread(0.0)
        c = spread(0.0)
        d = spread(0.0)
        for index in range(active):
            weight = get(scratch.weights, index)
            station = unsigned(scratch.active[index])
            a = multiply_add(weight, values[station, unsigned(column)], a)
            b = multiply_add(weight, values[station, unsigned(column + 1)], b)
            c = multiply_add(weight, values[station, unsigned(column + 2)], c)
            d = multiply_add(weight, values[station, unsigned(column + 3)], d)
        put(sums, slots[column] * TILE + row, a * scale)
        put(sums, slots[column + 1] * TILE + row, b * scale)
        put(sums, slots[column + 2] * TILE + row, c * scale)
        put(sums, slots[column + 3] * TILE + row, d * scale)
        column += 4
    for last in range(column, end):
        a = spread(0.0)
        for index in range(active):
            value = values[unsigned(scratch.active[index]), unsigned(last)]
            a = multiply_add(get(scratch.weights, index), value, a)
        put(sums, slots[last] * TILE + row, a * scale)

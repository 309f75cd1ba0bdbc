"""The weighted mean of one group of columns over one tile."""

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
from shakemesh.interpolation.kernels.geometry import Position, cell_position_m, squared_length
from shakemesh.interpolation.kernels.weights import (
    CLOSE_SHARE,
    ROUNDING,
    TIE_M,
    gather_within,
    kth_contested,
    row_position_m,
    row_step_m,
    weigh_all,
    weigh_exactly,
    weigh_nearest,
)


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
    selecting = (
        stations.first_member[group + 1] - stations.first_member[group] > stations.neighbours
    )
    active = count
    kth_m = spread(math.inf)
    farthest_m = spread(0.0)
    for index in range(count):
        scratch.active[index] = scratch.shortlist[index]

    for row in range(TILE):
        unsure = 0
        if selecting:
            # The k-th distance changes by no more than the step from the row before.
            step_m = multiply_add(row_step_m(scratch, row), 1.0001, 1e-4 * (radius_m + 1))
            low_m = most(kth_m * 0.9999 - step_m, 0.0) if row else spread(0.0)
            active, contested, nearest = gather_within(
                count, row, low_m, kth_m * 1.0001 + step_m, scratch
            )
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
        sum_row(
            stations,
            group,
            active,
            where(in_range, 1.0 / total, math.nan),
            row,
            scratch.slots,
            scratch,
        )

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
    values = stations.values
    slots = stations.slots
    column = stations.first_column[group]
    end = stations.first_column[group + 1]
    while column + 4 <= end:  # four sums at once share each load and hide each other's latency
        a = b = c = d = spread(0.0)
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

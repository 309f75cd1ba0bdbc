"""Columns with scattered gaps, averaged from one shared ranking of all stations.

Each such column has its own nearest stations, and a search for each would cost as much as a map.
Instead the stations are ranked once, a few places deeper, and each column strikes out those that
it lacks. Where that runs out, or comes near a tie, the column's group is left to its own search.
Both ways add the same numbers in the same order, so which one served a tile never shows.
"""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from shakemesh.core.runtime.compiling import helper, unsigned
from shakemesh.core.runtime.lanes import (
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
from shakemesh.interpolation.kernels.arguments import (
    MOST_SHARED,
    SPARE_RANKS,
    TILE,
    Scratch,
    Stations,
)
from shakemesh.interpolation.kernels.geometry import squared_length
from shakemesh.interpolation.kernels.weights import (
    BOUND_SLACK,
    CLOSE_SHARE,
    TIE_M,
    between_rows_m,
    largest_lane,
    row_position_m,
    sum_row,
)

_ALL_LANES = 0xFFFF  # as bits
_TIE_SHARE = 1e-5  # of a weight: two that differ by less may be a tie


@helper
def mean_of_shared(
    stations: Stations, count: int, radius_m: float, nearest_slot: int, scratch: Scratch
) -> tuple[int, float]:
    """Average the first `shared_groups` from a shortlist of all stations.

    Returns the groups that are done, as bits, and the farthest neighbour's distance.
    """
    if count > MOST_SHARED:
        return 0, 0.0
    _tabulate(stations, count, scratch)
    done = (1 << stations.shared_groups) - 1
    kth_m = spread(math.inf)
    farthest_m = spread(0.0)
    looseness = 2e-6 * radius_m * radius_m + 4e-6  # covers what `weigh_nearest` calls a tie
    for row in range(TILE):
        step_m = between_rows_m(scratch, row, max(row - 1, 0))
        bound_m = (kth_m + step_m) * (1 + BOUND_SLACK) + BOUND_SLACK * (radius_m + 1)
        active, in_row, nearest = _gather(count, row, bound_m, scratch)
        if bits(nearest <= (CLOSE_SHARE * radius_m + TIE_M) ** 2):
            return 0, 0.0
        put(scratch.slots, nearest_slot * TILE + row, nearest)
        _rank(active, stations.neighbours, scratch)
        lightest = spread(math.inf)
        for group in range(stations.shared_groups):
            least_weight, sure = _strike(
                scratch.lacking[group] & in_row, stations.neighbours, looseness, scratch
            )
            put(scratch.least_weights, group, least_weight)
            if not sure:
                done &= ~(1 << group)
            if done >> group & 1:
                lightest = least(lightest, least_weight)
        kth_m = square_root(1.0 / lightest)
        farthest_m = most(farthest_m, kth_m)
        active = _keep_heavier(active, lightest, scratch)
        for group in range(stations.shared_groups):
            if not done >> group & 1:
                continue
            if stations.first_column[group + 1] - stations.first_column[group] == 1:
                _store_mean(stations, group, active, row, scratch)
            else:
                _store_means(stations, group, active, row, scratch)
    return done, largest_lane(farthest_m, scratch)


@helper
def _tabulate(stations: Stations, count: int, scratch: Scratch) -> None:
    """For each group: which of the shortlist lack it, and its first column with zero for a gap."""
    for group in range(stations.shared_groups):
        lacking = 0
        column = stations.first_column[group]
        for index in range(count):
            value = stations.values[unsigned(scratch.shortlist[index]), unsigned(column)]
            missing = value != value
            scratch.table[unsigned(group), unsigned(2 * index)] = 0 if missing else value
            scratch.table[unsigned(group), unsigned(2 * index + 1)] = not missing
            lacking |= missing << index
        scratch.lacking[group] = lacking


@helper
def _gather(count: int, row: int, bound_m: Lanes, scratch: Scratch) -> tuple[int, int, Lanes]:
    """The stations within the bound of any cell, listed and as bits; each one's weights."""
    x, y, z = row_position_m(scratch, row)
    station_m = scratch.station_m
    bound = bound_m * bound_m
    nearest = spread(math.inf)
    active = 0
    in_row = 0
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        put(scratch.all_weights, i, squared)
        scratch.places[unsigned(active)] = i
        within = bits(squared <= bound) != 0
        active += within
        in_row |= within << i
    for index in range(active):
        squared = get(scratch.all_weights, scratch.places[index])
        put(scratch.all_weights, scratch.places[index], 1.0 / squared)
        nearest = least(nearest, squared)
    return active, in_row, nearest


@helper
def _rank(active: int, k: int, scratch: Scratch) -> None:
    """The heaviest weights in falling order, two stations at a time to halve the memory traffic."""
    ranked = scratch.ranked
    depth = k + SPARE_RANKS
    for rank in range(depth):
        put(ranked, rank, 0.0)
    for index in range(0, active, 2):
        first = get(scratch.all_weights, scratch.places[index])
        second = spread(0.0)
        if index + 1 < active:
            second = get(scratch.all_weights, scratch.places[index + 1])
        for rank in range(min(depth, index + 2)):
            held = get(ranked, rank)
            heavier = most(held, first)
            first = least(held, first)
            put(ranked, rank, most(heavier, second))
            second = least(heavier, second)


@helper
def _strike(lacking: int, k: int, looseness: float, scratch: Scratch) -> tuple[Lanes, bool]:
    """The k-th weight once these stations are struck out, and whether it is clear of a tie.

    `before` is the weight ranked just above it, and `r1` to `r6` are those below.
    """
    ranked = scratch.ranked
    beyond = spread(math.inf)
    before = get(ranked, k - 2)
    kth = get(ranked, k - 1)
    r1 = get(ranked, k)
    r2 = get(ranked, k + 1)
    r3 = get(ranked, k + 2)
    r4 = get(ranked, k + 3)
    r5 = get(ranked, k + 4)
    r6 = get(ranked, k + 5)
    while lacking:
        struck = get(scratch.all_weights, trailing_zeros(lacking))
        lacking &= lacking - 1  # clears its lowest bit
        before = where(before <= struck, kth, before)
        kth = where(kth <= struck, r1, kth)
        r1 = where(r1 <= struck, r2, r1)
        r2 = where(r2 <= struck, r3, r2)
        r3 = where(r3 <= struck, r4, r3)
        r4 = where(r4 <= struck, r5, r4)
        r5 = where(r5 <= struck, r6, r5)
        r6 = where(r6 <= struck, beyond, r6)  # once it moves up to r1, the ranking has run out
    margin = before * multiply_add(before, looseness, _TIE_SHARE)
    own_margin = kth * multiply_add(kth, looseness, _TIE_SHARE)
    clear_below = bits(kth - r1 > least(margin, own_margin))
    clear_above = bits(before - kth > margin)
    return kth, (clear_below & clear_above) == _ALL_LANES


@helper
def _keep_heavier(active: int, lightest: Lanes, scratch: Scratch) -> int:
    """Cut the active stations down to those that some group uses. Returns their number."""
    kept = 0
    for index in range(active):
        place = scratch.places[index]
        scratch.places[unsigned(kept)] = place
        kept += bits(lightest <= get(scratch.all_weights, place)) != 0
    return kept


@helper
def _store_mean(stations: Stations, group: int, active: int, row: int, scratch: Scratch) -> None:
    """Average a group of one column, in a single pass over its table."""
    least_weight = get(scratch.least_weights, group)
    table = scratch.table[group]
    value = spread(0.0)
    total = spread(0.0)
    for index in range(active):
        place = scratch.places[index]
        weight = get(scratch.all_weights, place)
        weight = where(least_weight <= weight, weight, 0.0)
        value = multiply_add(weight, table[unsigned(2 * place)], value)
        total = multiply_add(weight, table[unsigned(2 * place + 1)], total)
    slot = stations.slots[stations.first_column[group]]
    put(scratch.slots, slot * TILE + row, value * (1.0 / total))


@helper
def _store_means(stations: Stations, group: int, active: int, row: int, scratch: Scratch) -> None:
    """Average a group of several columns: list its own neighbours once, and sum each over those."""
    least_weight = get(scratch.least_weights, group)
    lacking = scratch.lacking[group]
    kept = 0
    for index in range(active):
        place = scratch.places[index]
        weight = get(scratch.all_weights, place)
        counts = least_weight <= weight
        put(scratch.weights, kept, where(counts, weight, 0.0))
        scratch.active[unsigned(kept)] = scratch.shortlist[unsigned(place)]
        has_group = (lacking >> place) & 1 == 0
        kept += has_group & (bits(counts) != 0)
    total = spread(0.0)
    for index in range(kept):
        total = total + get(scratch.weights, index)
    sum_row(stations, group, kept, 1.0 / total, row, scratch.slots, scratch)

"""Each station's nearest others, and the error of an estimate made from a few stations."""

import math

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import LANES, bits, get, least, most, put, spread, where
from shakemesh.interpolation.kernels.geometry import position_in, squared_distance, squared_length


@kernel
def nearest_others(
    xyz_m: Floats, axis: int, first: int, found: Ints, squared: Floats32, which: Floats32
) -> None:
    """Fill `found` for the stations from `first` on, 16 at a time. They must be sorted along
    `axis`. `squared` and `which` are working memory: a row for each rank, and three more.

    The search runs both ways along that order, until the gap along the axis alone is more than
    every lane's k-th distance.
    """
    k = found.shape[1]
    count = len(xyz_m)
    for start in range(first, first + len(found), LANES):
        end = min(start + LANES, count)
        origin = position_in(xyz_m, start)
        for lane in range(LANES):
            station = min(start + lane, end - 1)
            which[k, lane] = station
            for part in range(3):
                squared[k + part, lane] = xyz_m[station, part] - origin[part]
        x = get(squared, k)
        y = get(squared, k + 1)
        z = get(squared, k + 2)
        itself = get(which, k)
        for rank in range(k):
            put(squared, rank, math.inf)
        for other, step in ((start, 1), (start - 1, -1)):
            while 0 <= other < count:
                gap = get(squared, k + axis) - (xyz_m[other, axis] - origin[axis])
                if not (start <= other < end or bits(gap * gap <= get(squared, k - 1))):
                    break
                a, b, c = position_in(xyz_m, other)
                new = squared_length(x - (a - origin[0]), y - (b - origin[1]), z - (c - origin[2]))
                index = spread(float(other))
                new = where((index - itself) * (index - itself) > 0.5, new, math.inf)
                for rank in range(k if bits(get(squared, k - 1) > new) else 0):
                    held = get(squared, rank)
                    held_index = get(which, rank)
                    nearer = held > new
                    put(squared, rank, least(new, held))
                    put(which, rank, where(nearer, index, held_index))
                    new = most(new, held)
                    index = where(nearer, held_index, index)
                other += step
        for lane in range(min(LANES, first + len(found) - start)):
            for rank in range(k):
                found[start - first + lane, rank] = which[rank, lane]


@kernel
def local_errors(
    xyz_m: Floats,
    index: Ints,
    distance_m: Floats,
    range_m: float,
    nugget_share: float,
    kriging: bool,
    about_zero: bool,
    weights: Floats,
    errors: Floats,
    work: Floats,
) -> None:
    """The variance that the correlated part of the field leaves in each place's weighted mean, as
    a share of the sill. `weights` are given, or with `kriging` are filled in: to sum to 1,
    unless the field is known to be `about_zero`.

    `index` is sorted within each row; `work` is (2k + 2, k).
    """
    k = index.shape[1]
    among = work[:k]
    factor = work[k : 2 * k]
    to_place = work[2 * k]
    solved_ones = work[2 * k + 1]
    for place in range(len(index)):
        same = place > 0  # as the place before, whose factor then serves
        for i in range(k):
            same = same and index[place, i] == index[place - 1, i]
            to_place[i] = math.exp(-distance_m[place, i] / range_m)
        if not same:
            _correlate(xyz_m, index[place], range_m, among)
            if kriging:
                _cholesky(among, nugget_share, factor)
            if kriging and not about_zero:
                for i in range(k):
                    solved_ones[i] = 1.0
                _solve(factor, solved_ones)
        weight = weights[place]
        if kriging:
            for i in range(k):
                weight[i] = to_place[i]
            _solve(factor, weight)
        if kriging and not about_zero:
            total = 0.0
            ones_total = 0.0
            for i in range(k):
                total += weight[i]
                ones_total += solved_ones[i]
            for i in range(k):
                weight[i] += (1 - total) * (solved_ones[i] / ones_total)
        variance = 1.0
        for i in range(k):
            inner = weight[i] - 2 * to_place[i]
            for j in range(i):
                inner += 2 * weight[j] * among[i, j]
            variance += weight[i] * inner
        errors[place] = max(variance, 0.0)


@helper
def _correlate(xyz_m: Floats, stations: Ints, range_m: float, among: Floats) -> None:
    rate = -1 / range_m
    for i in range(len(stations)):
        own = position_in(xyz_m, stations[i])
        for j in range(i):  # a loop of its own, so that these do not wait for the calls of exp
            among[i, j] = rate * math.sqrt(squared_distance(own, position_in(xyz_m, stations[j])))
        for j in range(i):
            among[i, j] = math.exp(among[i, j])


@helper
def _cholesky(among: Floats, nugget_share: float, factor: Floats) -> None:
    """Its diagonal is stored inverted. Column by column, no sum waits for another."""
    for j in range(len(among)):
        pivot = 1 + nugget_share
        for m in range(j):
            pivot -= factor[j, m] * factor[j, m]
        inverse = 1 / math.sqrt(pivot)
        factor[j, j] = inverse
        for i in range(unsigned(j + 1), unsigned(len(among))):
            rest = among[i, j]
            for m in range(j):
                rest -= factor[i, m] * factor[j, m]
            factor[i, j] = rest * inverse


@helper
def _solve(factor: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        rest = vector[i]
        for j in range(i):
            rest -= factor[i, j] * vector[j]
        vector[i] = rest * factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        solution = vector[i] * factor[i, i]
        vector[i] = solution
        for j in range(i):
            vector[j] -= factor[i, j] * solution

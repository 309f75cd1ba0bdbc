"""Each station's nearest others, and the error of an estimate made from a few stations."""

import math

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.lanes import LANES, bits, get, least, most, put, spread, where
from shakemesh.interpolation.kernels.geometry import position_in, squared_distance, squared_length


@kernel
def nearest_others(
    xyz_m: Floats, axis: int, first: int, found: Ints, squared: Floats32, which: Floats32
) -> None:
    """Fill `found` for the stations from `first` on, 16 at a time. They must be sorted along
    `axis`. `squared` and `which` are working memory: a row for each rank, and three more.
    """
    k = found.shape[1]
    count = len(xyz_m)
    for start in range(first, first + len(found), LANES):
        end = min(start + LANES, count)
        origin = position_in(xyz_m, start)
        for lane in range(LANES):
            station = which[k, lane] = min(start + lane, end - 1)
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
        same = place > 0
        for i in range(k):
            same = same and index[place, i] == index[place - 1, i]
            to_place[i] = math.exp(-distance_m[place, i] / range_m)
        if not same:
            _correlate(xyz_m, index[place], range_m, among)
            if kriging:
                _cholesky(among, nugget_share, factor)
                for i in range(k):
                    solved_ones[i] = 1.0
                _solve(factor, solved_ones)
        weight = weights[place]
        total = 0.0
        ones_total = 0.0
        if kriging:
            for i in range(k):
                weight[i] = to_place[i]
            _solve(factor, weight)
            for i in range(k):
                total = total + weight[i]
                ones_total = ones_total + solved_ones[i]
            for i in range(0 if about_zero else k):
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
    for i in range(len(stations)):
        for j in range(i):
            a = position_in(xyz_m, stations[i])
            b = position_in(xyz_m, stations[j])
            among[i, j] = math.exp(-math.sqrt(squared_distance(a, b)) / range_m)


@helper
def _cholesky(among: Floats, nugget_share: float, factor: Floats) -> None:
    for i in range(len(among)):
        for j in range(i + 1):
            rest = among[i, j] if j < i else 1 + nugget_share
            for m in range(j):
                rest -= factor[i, m] * factor[j, m]
            factor[i, j] = rest / factor[j, j] if j < i else math.sqrt(rest)


@helper
def _solve(factor: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= factor[j, i] * vector[j]
        vector[i] /= factor[i, i]

"""Each station's nearest others, and the error of an estimate made from a few stations."""

import math

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.compiling import helper, kernel
from shakemesh.interpolation.kernels.geometry import position_in, squared_distance


@kernel
def nearest_others(xyz_m: Floats, axis: int, first: int, found: Ints, squared: Floats) -> None:
    """Fill `found` for the stations from `first` on. They must be sorted along `axis`."""
    k = found.shape[1]
    for row in range(len(found)):
        station = first + row
        here, reach = position_in(xyz_m, station), math.inf
        for rank in range(k):
            squared[rank] = math.inf
        for step in range(1, len(xyz_m)):
            in_reach = False
            for other in (station - step, station + step):
                if not 0 <= other < len(xyz_m) or (xyz_m[other, axis] - here[axis]) ** 2 >= reach:
                    continue
                in_reach, distance = True, squared_distance(position_in(xyz_m, other), here)
                if distance < reach:
                    rank = k - 1
                    while rank and squared[rank - 1] > distance:
                        squared[rank], found[row, rank] = squared[rank - 1], found[row, rank - 1]
                        rank -= 1
                    squared[rank], found[row, rank] = distance, other
                    reach = squared[k - 1]
            if not in_reach:
                break


@kernel
def local_errors(
    xyz_m: Floats,
    index: Ints,
    distance_m: Floats,
    range_m: float,
    nugget_share: float,
    kriging: bool,
    weights: Floats,
    errors: Floats,
    work: Floats,
) -> None:
    """Weights of each place's stations, by 1/r² or ordinary kriging, and the variance that the
    correlated part of the field leaves in their mean, as a share of the sill.

    `index` is sorted within each row; `work` is (2k + 2, k).
    """
    k = index.shape[1]
    among, factor, to_place, solved_ones = work[:k], work[k : 2 * k], work[2 * k], work[2 * k + 1]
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
        weight, total, ones_total = weights[place], 0.0, 0.0
        for i in range(k):
            weight[i] = to_place[i] if kriging else 1 / max(distance_m[place, i], 1e-6) ** 2
        if kriging:
            _solve(factor, weight)
        for i in range(k):
            total, ones_total = total + weight[i], ones_total + solved_ones[i]
        for i in range(k):
            share = solved_ones[i] / ones_total
            weight[i] = weight[i] + (1 - total) * share if kriging else weight[i] / total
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
            a, b = position_in(xyz_m, stations[i]), position_in(xyz_m, stations[j])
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

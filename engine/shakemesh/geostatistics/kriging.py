"""The kriging system: its solution, and the mean and the slopes by generalised least squares.

(exp(-d / range) + noise) x = b is solved for all stations at once, or for every patch.
This is kriging in its dual form: x is one weight for each station, which then serves every cell.
The kernels take each array twice, as it is and as rows of 16 lanes, since they can make no views.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shakemesh.core.arrays import Floats, Floats32, Ints, aligned
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import LANES, decay, get, multiply_add, put, spread, square_root
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.clusters import Clusters, choose_clusters

SLOPE_SPREAD = 0.3  # how far a region's Vs30 exponent is thought to stray from a published one
_PATCHES_PER_JOB = 8  # a few milliseconds of work


def factorised(matrix: Floats) -> tuple[Floats, bool]:
    """Cholesky factor in place. The matrix is symmetric, so its transpose spares LAPACK a copy."""
    return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def krige_with_slope(
    factor: tuple[Floats, bool], covariate: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Mean and slope by generalised least squares, and the dual weights of what they leave."""
    design = np.column_stack([np.ones(len(values)), covariate])
    solved = cho_solve(factor, np.column_stack([design, values]), check_finite=False)
    normal = design.T @ solved
    trend = np.linalg.solve(normal[:, :2] + np.diag([0, SLOPE_SPREAD**-2]), normal[:, 2])
    return trend, solved[:, 2] - solved[:, :2] @ trend


def refitted(
    weighted: Floats, design: Floats, prior_root: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Coefficients with a normal prior about zero: their means, by column, and covariance.

    `weighted` is the design divided by the values' covariance. `prior_root` times its transpose
    is the prior's covariance.
    """
    scaled = design @ prior_root
    solved = weighted @ prior_root
    covariance = np.linalg.inv(scaled.T @ solved + np.eye(scaled.shape[1]))
    means = prior_root @ covariance @ (solved.T @ values)
    return means.T, prior_root @ covariance @ prior_root.T


def root_of(covariance: Floats) -> Floats:
    """Times its transpose it is the covariance, which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))


def _in_whole_lanes(count: int) -> int:
    return math.ceil(count / LANES) * LANES


def solve_whole(in_ranges: Floats, right: Floats, noise: Floats) -> Floats:
    """`in_ranges` are positions over the range, and `noise` is a share of the sill."""
    count = len(right)
    padded = _in_whole_lanes(count)
    places = aligned((3, padded))
    matrix = aligned((count, padded))
    places[:, :count] = (in_ranges - in_ranges[-1]).T
    places[:, count:] = 0
    _correlate_all(places.reshape(-1, LANES), places, matrix.reshape(-1, LANES), count)
    full = matrix[:, :count].astype(np.float64)
    full.flat[:: count + 1] += noise
    return np.asarray(cho_solve(factorised(full), right, check_finite=False))


def solve_patches(
    tree: Clusters, boxes_m: Floats, range_m: float, size: int
) -> tuple[Ints, Floats]:
    """The nodes of each patch's system, and its solutions for the tree's columns.

    These are float32 and on lanes: LAPACK would be slower at this size, and holds Python's lock.
    """
    count = len(boxes_m)
    columns = tree.means.shape[1] - 3
    nodes = np.empty((count, size), np.int64)
    solved = np.empty((count, size, columns))

    def work(first: int) -> None:
        places = aligned((3, size))
        matrix = aligned((size, size + _in_whole_lanes(columns)))
        matrix[:] = 0
        _solve_patches(
            tree, boxes_m, range_m, first, nodes, solved, np.empty(size),
            places, places.reshape(-1, LANES), matrix, matrix.reshape(-1, LANES),
        )  # fmt: skip

    run_all(work, range(0, count, _PATCHES_PER_JOB))
    return nodes, solved


@kernel
def _solve_patches(
    tree: Clusters,
    boxes_m: Floats,
    range_m: float,
    first: int,
    nodes: Ints,
    solved: Floats,
    noise: Floats,
    places: Floats32,
    place_lanes: Floats32,
    matrix: Floats32,
    matrix_lanes: Floats32,
) -> None:
    count, size, columns = solved.shape
    for patch in range(first, min(first + _PATCHES_PER_JOB, count)):
        own = count + patch
        choose_clusters(tree, own, boxes_m[patch], nodes[patch], noise)  # as working memory
        for row, node in enumerate(nodes[patch]):
            noise[row] = 1 / tree.precision[node]
            for axis in range(3):
                places[axis, row] = (tree.means[node, axis] - tree.means[own, axis]) / range_m
            for column in range(columns):
                matrix[row, size + column] = tree.means[node, 3 + column]
        _correlate(place_lanes, places, matrix_lanes, size)
        _solve_in_place(matrix, matrix_lanes, noise)
        for row in range(size):
            for column in range(columns):
                solved[patch, row, column] = matrix[row, size + column]


@kernel
def _correlate_all(by_lanes: Floats32, places: Floats32, matrix: Floats32, count: int) -> None:
    _correlate(by_lanes, places, matrix, count)


@helper
def _correlate(by_lanes: Floats32, places: Floats32, matrix: Floats32, count: int) -> None:
    """Fill the upper triangle, with zeros below it. `by_lanes` is `places` in rows of lanes."""
    parts = len(by_lanes) // 3
    width = len(matrix) // count
    for row in range(count):
        for part in range(row // LANES):
            put(matrix, row * width + part, 0.0)
        for part in range(row // LANES, parts):
            x = get(by_lanes, part) - places[0, row]
            y = get(by_lanes, parts + part) - places[1, row]
            z = get(by_lanes, 2 * parts + part) - places[2, row]
            apart = square_root(multiply_add(x, x, multiply_add(y, y, z * z)))
            put(matrix, row * width + part, decay(apart, 1.0))


@helper
def _solve_in_place(matrix: Floats32, by_lanes: Floats32, noise: Floats) -> None:
    """Cholesky's method. The right-hand sides stand beside the matrix, and become the solutions."""
    count = len(matrix)
    width = matrix.shape[1] // LANES
    for top in range(0, count, 4):
        for part in range(top // LANES, width):
            _take_off_earlier_rows(matrix, by_lanes, top, part)
        for row in range(top, top + 4):
            for earlier in range(top, row):
                _add_row(by_lanes, width, row, earlier, -matrix[earlier, row], top // LANES)
            pivot = math.sqrt(max(matrix[row, row], 0.0) + noise[row])
            for at in range(row * width + top // LANES, (row + 1) * width):
                put(by_lanes, at, get(by_lanes, at) * (1 / pivot))
            matrix[row, row] = pivot
    for row in range(count - 1, -1, -1):
        for at in range(row * width + count // LANES, (row + 1) * width):
            solution = get(by_lanes, at) * (1 / matrix[row, row])
            put(by_lanes, at, solution)
            for above in range(row):
                there = at - (row - above) * width
                put(by_lanes, there, get(by_lanes, there) - solution * matrix[above, row])


@helper
def _take_off_earlier_rows(matrix: Floats32, by_lanes: Floats32, top: int, part: int) -> None:
    """From four rows at once, which share each load."""
    width = matrix.shape[1] // LANES
    first = unsigned(top)
    a = spread(0.0)
    b = spread(0.0)
    c = spread(0.0)
    d = spread(0.0)
    for earlier in range(top):
        entry = get(by_lanes, earlier * width + part)
        factors = matrix[earlier, first:]
        a = multiply_add(entry, factors[0], a)
        b = multiply_add(entry, factors[1], b)
        c = multiply_add(entry, factors[2], c)
        d = multiply_add(entry, factors[3], d)
    for row, total in enumerate((a, b, c, d)):
        at = (top + row) * width + part
        put(by_lanes, at, get(by_lanes, at) - total)


@helper
def _add_row(
    by_lanes: Floats32, width: int, row: int, other: int, scale: float, first: int
) -> None:
    for part in range(first, width):
        at = row * width + part
        entry = get(by_lanes, other * width + part)
        put(by_lanes, at, multiply_add(entry, scale, get(by_lanes, at)))

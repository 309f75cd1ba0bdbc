"""An exponential covariance with a nugget, fitted to values at scattered places.

Every pair from a grid of ranges and nuggets is tried, and the sill follows in closed form. The
exact likelihood of thousands of places would be slow, so that of a few subsets is summed instead.

A subset's restricted likelihood is found by a kernel, for 16 ranges at once. Each lane holds the
correlation matrix of one range. Householder reflections turn it, and the values with it, until it
is tridiagonal. The first reflection takes the vector of ones onto the first axis, so leaving out
that row takes out the unknown mean. A nugget only adds to the diagonal, and reflections do not
change that, so each nugget then costs one pass down the matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from shakemesh.core.arrays import Floats, Floats32, Ints, aligned, groups_by_presence
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.lanes import (
    LANES,
    exp,
    get,
    log,
    most,
    multiply_add,
    put,
    spread,
    square_root,
    where,
)
from shakemesh.core.runtime.threads import run_all

_SUBSET = 96  # places in one term of the composite likelihood
_MOST_SUBSETS = 12  # so that the time does not grow beyond about a thousand places
_NUGGET_SHARES = np.geomspace(1e-3, 30, 28)  # of the sill, about a factor of 1.5 apart
USUAL_VARIANCE = 0.25  # of ln values within an event, whose scatter is commonly near 0.5
_PRIOR_COUNT = 1.0  # that variance counts as so many places
_LEAST_EXTENT_M = 1000.0  # so that places at one position still have ranges to try
_LEAST_SQUARES = 1e-24  # of a vector: a shorter one counts as zero, and needs no reflection


@dataclass(frozen=True)
class Prior:
    """What a covariance is expected to be like. It matters most below some twenty places."""

    range_m: float
    nugget_share: float
    ln_spread: float  # the standard deviation of ln of either
    most_extents: int | None  # the longest range, over the places' extent; None for any extent

    @property
    def usual(self) -> tuple[float, float, float]:
        """The range, the nugget's share and the sill, with no values to go by."""
        return self.range_m, self.nugget_share, USUAL_VARIANCE / (1 + self.nugget_share)

    def ranges_m(self, xyz_m: Floats) -> Floats:
        if len(xyz_m) <= 2:
            return np.array([self.range_m])
        if self.most_extents is None:
            return self.range_m * 2.0 ** np.arange(-4, 4)
        extent_m = max(float(np.linalg.norm(np.ptp(xyz_m, axis=0))), _LEAST_EXTENT_M)
        return extent_m * 2.0 ** np.arange(-7, self.most_extents.bit_length())


# Within-event residuals commonly correlate over some 20 km. This field fades beyond its places.
FADING = Prior(range_m=20_000.0, nugget_share=0.4, ln_spread=1.5, most_extents=1)
# An earthquake's values keep falling with distance, so their range may pass the network's extent.
TRENDING = Prior(range_m=20_000.0, nugget_share=0.4, ln_spread=1.5, most_extents=4)
# What a trend leaves is more alike from one event to the next, so this prior is narrower.
ABOUT_A_TREND = Prior(range_m=50_000.0, nugget_share=0.7, ln_spread=0.7, most_extents=None)


def prior_for(detrended: bool) -> Prior:
    """Of an event's values."""
    return ABOUT_A_TREND if detrended else TRENDING


@dataclass(frozen=True)
class Covariance:
    """sill x (exp(-d / range) + nugget_share where d is zero), with one range for all columns."""

    range_m: float
    nugget_share: Floats
    sill: Floats


def correlation(a_m: Floats, b_m: Floats, range_m: float) -> Floats:
    matrix = cdist(a_m, b_m)
    matrix *= -1 / range_m
    return np.asarray(np.exp(matrix, out=matrix))


def fit_covariance(
    xyz_m: Floats, values: Floats, one_nugget: bool = False, prior: Prior = FADING
) -> Covariance:
    """Maximise the restricted likelihood of places x columns, which may hold NaN."""
    ranges_m = prior.ranges_m(xyz_m)
    shape = (len(ranges_m), len(_NUGGET_SHARES), values.shape[1])
    misfit = np.zeros(shape)
    ln_determinant = np.zeros(shape)
    freedom = np.zeros(shape[2])
    jobs = [
        (rows[subset], columns)
        for rows, columns in groups_by_presence(values)
        if len(rows) > 1
        for subset in _subsets(xyz_m[rows])
    ]
    found: dict[int, Floats32] = {}

    def work(job: int) -> None:
        places, columns = jobs[job]
        found[job] = _subset_terms(xyz_m[places], values[np.ix_(places, columns)], ranges_m)

    run_all(work, range(len(jobs)))
    for job, (places, columns) in enumerate(jobs):
        ln_determinant[:, :, columns] += found[job][:, :, :1]
        misfit[:, :, columns] += found[job][:, :, 1:]
        freedom[columns] += len(places) - 1

    prior_misfit = _PRIOR_COUNT * USUAL_VARIANCE / (1 + _NUGGET_SHARES[:, None])
    sill = (misfit + prior_misfit) / (freedom + _PRIOR_COUNT)
    cost = freedom * np.log(sill) + ln_determinant  # -2 ln of the likelihood
    cost += (np.log(_NUGGET_SHARES[:, None] / prior.nugget_share) / prior.ln_spread) ** 2
    if one_nugget:
        cost[:] = cost.mean(axis=2, keepdims=True)
    range_cost = (np.log(ranges_m / prior.range_m) / prior.ln_spread) ** 2
    best = int(np.argmin(cost.min(axis=1).mean(axis=1) + range_cost))
    nugget = np.argmin(cost[best], axis=0)
    return Covariance(
        float(ranges_m[best]), _NUGGET_SHARES[nugget], sill[best, nugget, np.arange(shape[2])]
    )


def _subset_terms(xyz_m: Floats, values: Floats, ranges_m: Floats) -> Floats32:
    """Ranges x nuggets x: the ln determinant, then each column's misfit about its own mean."""
    rates = np.resize(-1 / ranges_m, LANES)
    usual_m = np.sqrt(xyz_m.var(axis=0).sum())
    decays = np.array([rates, np.exp(rates * usual_m)], np.float32)
    work = aligned((work_rows(*values.shape), LANES))
    terms = aligned((len(_NUGGET_SHARES), 1 + values.shape[1], LANES))
    centred = np.ascontiguousarray(values - values.mean(axis=0))
    likelihood_terms(xyz_m, centred, decays, _NUGGET_SHARES, work, terms.reshape(-1, LANES))
    return terms.transpose(2, 0, 1)[: len(ranges_m)]


def _subsets(xyz_m: Floats) -> Iterator[Ints]:
    """Compact groups, which see the short range; and a thin sample of all, which sees the long."""
    subsets = [np.arange(len(xyz_m))]
    by_axis_m = np.ascontiguousarray(xyz_m.T)
    while len(subsets[0]) > _SUBSET:
        halves: list[Ints] = []
        for subset in subsets:
            along_m = by_axis_m.take(subset, axis=1)
            widest = (along_m.max(axis=1) - along_m.min(axis=1)).argmax()
            ordered = subset[along_m[widest].argsort(kind="stable")]
            half = (len(subset) + 1) // 2
            halves += [ordered[:half], ordered[half:]]
        subsets = halves
    yield from subsets[:: math.ceil(len(subsets) / _MOST_SUBSETS)]
    if len(subsets) > 1:
        yield np.concatenate(subsets)[:: math.ceil(len(xyz_m) / _SUBSET)]


def work_rows(count: int, columns: int) -> int:
    return count * (count + 3 + columns)


@kernel
def likelihood_terms(
    xyz_m: Floats,
    values: Floats,
    decays: Floats32,
    nuggets: Floats,
    work: Floats32,
    terms: Floats32,
) -> None:
    """`terms` gets, for each nugget, the ln determinant and then each column's misfit.

    `decays` is a row of -1 / range, and one of a usual correlation: the mean absorbs any constant,
    and without it float32 keeps the differences. `work` has `work_rows` rows.
    """
    count, columns = values.shape
    matrix = work[: count * count]  # its lower triangle, row by row
    rest = work[count * count :]
    reflector = rest[:count]
    product = rest[count : 2 * count]
    subdiagonal = rest[2 * count : 3 * count]
    reflected = rest[3 * count :]  # the values, column by column
    for i in range(count):
        for j in range(i + 1):
            x = xyz_m[i, 0] - xyz_m[j, 0]
            y = xyz_m[i, 1] - xyz_m[j, 1]
            z = xyz_m[i, 2] - xyz_m[j, 2]
            entry = exp(get(decays, 0) * math.sqrt(x * x + y * y + z * z)) - get(decays, 1)
            put(matrix, _row_start(i) + j, entry)
        for column in range(columns):
            put(reflected, column * count + i, values[i, column])

    for first in range(count - 1):
        for i in range(first, count):
            put(reflector, i, get(matrix, _row_start(i) + first - 1) if first else spread(1.0))
        _make_reflector(reflector, first, count, subdiagonal)
        _reflect_matrix(matrix, reflector, product, first, count)
        for column in range(columns):
            _reflect_vector(reflected[column * count :], reflector, first, count)
    put(subdiagonal, count - 1, get(matrix, _row_start(count) - 2))

    for index in range(len(nuggets)):
        of_nugget = terms[index * (columns + 1) : (index + 1) * (columns + 1)]
        # The reflections are done, so their two vectors serve as working memory.
        _solve(matrix, subdiagonal, reflected, nuggets[index], product, reflector, of_nugget)


@helper
def _row_start(row: int) -> int:
    return row * (row + 1) // 2


@helper
def _make_reflector(vector: Floats32, first: int, count: int, subdiagonal: Floats32) -> None:
    """Turn a vector into v, where I - v v' takes it onto its first axis. Its length there is the
    next entry of `subdiagonal`.
    """
    squares = spread(0.0)
    for i in range(first, count):
        squares = multiply_add(get(vector, i), get(vector, i), squares)
    head = get(vector, first)
    length = square_root(squares)
    length = where(head > 0.0, length, 0.0 - length)
    put(subdiagonal, first, 0.0 - length)
    put(vector, first, head + length)
    scale = where(squares > _LEAST_SQUARES, 1.0 / square_root(length * (head + length)), 0.0)
    for i in range(first, count):
        put(vector, i, get(vector, i) * scale)


@helper
def _reflect_matrix(
    matrix: Floats32, reflector: Floats32, product: Floats32, first: int, count: int
) -> None:
    """From both sides: A becomes A + v w' + w v', where w = (v' A v / 2) v - A v."""
    for i in range(first, count):
        row = _row_start(i)
        own = get(reflector, i)
        even = get(matrix, row + i) * own
        odd = spread(0.0)
        for j in range(first, i):  # two sums in turn, so that neither waits for the other
            entry = get(matrix, row + j)
            even, odd = odd, multiply_add(entry, get(reflector, j), even)
            put(product, j, multiply_add(entry, own, get(product, j)))
        put(product, i, even + odd)
    along = spread(0.0)
    for i in range(first, count):
        along = multiply_add(get(product, i), get(reflector, i), along)
    for i in range(first, count):
        row = _row_start(i)
        own = get(reflector, i)
        own_w = multiply_add(along * 0.5, own, 0.0 - get(product, i))
        put(product, i, own_w)
        for j in range(first, i + 1):
            entry = multiply_add(own, get(product, j), get(matrix, row + j))
            put(matrix, row + j, multiply_add(own_w, get(reflector, j), entry))


@helper
def _reflect_vector(vector: Floats32, reflector: Floats32, first: int, count: int) -> None:
    even = spread(0.0)
    odd = spread(0.0)
    for i in range(first, count):  # two sums in turn, as above
        even, odd = odd, multiply_add(get(vector, i), get(reflector, i), even)
    along = 0.0 - even - odd
    for i in range(first, count):
        put(vector, i, multiply_add(along, get(reflector, i), get(vector, i)))


@helper
def _solve(
    matrix: Floats32,
    subdiagonal: Floats32,
    reflected: Floats32,
    nugget: float,
    inverses: Floats32,
    ratios: Floats32,
    terms: Floats32,
) -> None:
    """Eliminate down the tridiagonal matrix. Row 0 is the mean's, and is left out."""
    count = len(subdiagonal)
    inverse = spread(0.0)
    ln_determinant = spread(0.0)
    for i in range(1, count):
        ratio = get(subdiagonal, i) * inverse
        pivot = get(matrix, _row_start(i) + i) + nugget - ratio * get(subdiagonal, i)
        pivot = most(pivot, nugget)  # it can be less only by rounding
        inverse = 1.0 / pivot
        ln_determinant = ln_determinant + log(pivot)
        put(inverses, i, inverse)
        put(ratios, i, 0.0 - ratio)
    put(terms, 0, ln_determinant)
    for column in range(len(terms) - 1):
        left = spread(0.0)
        misfit = spread(0.0)
        for i in range(1, count):
            left = multiply_add(get(ratios, i), left, get(reflected, column * count + i))
            misfit = multiply_add(left * left, get(inverses, i), misfit)
        put(terms, 1 + column, misfit)

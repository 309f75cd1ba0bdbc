"""The restricted likelihood of a few places, for 16 ranges at once and any number of nuggets.

Each lane holds the correlation matrix of one range. Householder reflections turn it, and the values
with it, until it is tridiagonal. The first reflection takes the vector of ones onto the first axis,
so leaving out that row takes out the unknown mean. A nugget only adds to the diagonal, and
reflections do not change that, so each nugget then costs one pass down the matrix.
"""

import math

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.elementary import exp, log
from shakemesh.core.runtime.lanes import (
    get,
    most,
    multiply_add,
    put,
    spread,
    square_root,
    where,
)

_LEAST_SQUARES = 1e-24  # a shorter vector counts as zero, and needs no reflection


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

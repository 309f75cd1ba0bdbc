"""Laying out rows of digits and texts as bytes.

Each cell comes as two integers, its digits and its decimal places: 12.5 is 125 and 1. The rounding
has been done (`spellings.py`), so the kernel only places the sign, the point and any exponent. A
cell of text comes as the number of that text, in a list of all of them.
"""

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned

Bytes = NDArray[np.uint8]

TEXT = -30_000  # as a cell's places: its digits are then the number of a text
MOST_NUMBER_BYTES = 32  # room for the 19 digits of an int64, a sign, a point and an exponent
_ZERO = ord("0")
_POINT = ord(".")
_MINUS = ord("-")
_PLUS = ord("+")
_E = ord("e")
_TEN = unsigned(10)
# The order of the fields of `spellings.NumberLayout`.
_LEAST_WHOLE_DIGITS = 0
_LEAST_DECIMALS = 1
_LOWEST_POWER = 2
_HIGHEST_POWER = 3
_EXPONENT_DIGITS = 4


@kernel
def lay_out(
    digits: Ints,
    places: NDArray[np.int16],
    layouts: Ints,
    texts: Bytes,
    text_starts: Ints,
    separator: int,
    out: Bytes,
) -> int:
    """Write the rows into `out`, and return the bytes used.

    `digits` and `places` are columns x rows, and `layouts` has a row for each column. Text n runs
    from text_starts[n] to text_starts[n + 1] in `texts`. Text 0 ends a row.
    """
    at = 0
    for row in range(digits.shape[1]):
        for column in range(digits.shape[0]):
            cell = unsigned(column), unsigned(row)
            if places[cell] == TEXT:
                at = _put_text(out, at, texts, text_starts, digits[cell])
            else:
                at = _put_number(out, at, digits[cell], places[cell], layouts[unsigned(column)])
            out[unsigned(at)] = separator
            at += 1
        at = _put_text(out, at - 1, texts, text_starts, 0)  # over the last separator
    return at


@helper
def _put_text(out: Bytes, at: int, texts: Bytes, starts: Ints, number: int) -> int:
    start = starts[unsigned(number)]
    length = starts[unsigned(number + 1)] - start
    for index in range(length):
        out[unsigned(at + index)] = texts[unsigned(start + index)]
    return int(at + length)


@helper
def _put_number(out: Bytes, at: int, signed: int, places: int, layout: Ints) -> int:
    """Write signed / 10^places from `at` on. Returns where it ends."""
    least_decimals = layout[_LEAST_DECIMALS]
    digits = unsigned(signed)
    if signed < 0:
        out[unsigned(at)] = _MINUS
        at += 1
        digits = unsigned(-signed)
    count = _digit_count(digits)
    power = count - 1 - places  # of ten, of the first digit
    has_exponent = signed != 0 and (power < layout[_LOWEST_POWER] or power > layout[_HIGHEST_POWER])
    if signed == 0:
        places = least_decimals
    elif has_exponent:
        places = count - 1
        least_decimals = 0
    while places > least_decimals and digits % _TEN == 0:  # drop the zeros at the end
        digits //= _TEN
        places -= 1
        count -= 1
    whole_digits = max(count - places, layout[_LEAST_WHOLE_DIGITS])
    end = at + whole_digits
    if places > 0:
        out[unsigned(end)] = _POINT
        digits = _put_digits(out, end + 1, digits, places)
        end += 1 + places
    _put_digits(out, at, digits, whole_digits)
    if has_exponent:
        out[unsigned(end)] = _E
        out[unsigned(end + 1)] = _MINUS if power < 0 else _PLUS
        digits = unsigned(abs(power))
        count = max(_digit_count(digits), layout[_EXPONENT_DIGITS])
        _put_digits(out, end + 2, digits, count)
        end += 2 + count
    return int(end)


@helper
def _put_digits(out: Bytes, at: int, digits: np.uint64, count: int) -> np.uint64:
    """The last `count` digits. Returns those that are left."""
    while count > 0:
        count -= 1
        out[unsigned(at + count)] = unsigned(_ZERO) + digits % _TEN
        digits //= _TEN
    return digits


@helper
def _digit_count(digits: np.uint64) -> int:
    count = 1
    bound = _TEN
    while digits >= bound:
        count += 1
        bound *= _TEN
    return count

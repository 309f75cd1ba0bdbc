"""Scanning UTF-8 text for cells, numbers and lines of WKT.

There are four kernels, which `plain.py` calls:

- `find_cells` goes through rows, and notes each cell's span: where its bytes start and end.
- `read_numbers` turns a column's spans into floats, rounded exactly as Python's `float` would.
- `gather_distinct` copies out a column's texts, each once, so that Python makes few strings.
- `read_shapes` turns WKT into vertices.

Each takes only what is plainly written, and gives up on the rest, which the general reader then
gets. So none of them has a message of its own. Throughout, `at` is a position in the text, and a
helper returns the position up to which it has read.
"""

import math

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned

Bytes = NDArray[np.uint8]
Slots = NDArray[np.int32]

NOT_PLAIN = -1  # in place of a count or a position: the general reader must do this

# The kinds of shape.
POINT = 0
LINE = 1
LINES = 2  # a MULTILINESTRING

_LF = ord("\n")
_CR = ord("\r")
_SPACE = ord(" ")
_QUOTE = ord('"')
_HASH = ord("#")
_TILDE = ord("~")  # the last character of ASCII that prints
_ZERO = ord("0")
_NINE = ord("9")
_PLUS = ord("+")
_MINUS = ord("-")
_DOT = ord(".")
_COMMA = ord(",")
_OPEN = ord("(")
_CLOSE = ord(")")
_SMALL_E = ord("e")
_CAPITAL_E = ord("E")
_TO_SMALL = ord("a") - ord("A")

_POWERS_OF_TEN = np.array([float(10**n) for n in range(23)])  # all that a float64 holds exactly
_FULL_DIGITS = 10**17  # an int64 has room for one more digit only below this
_EXACT_DIGITS = 2**53  # a float64 holds every whole number below this
_MOST_EXPONENT_DIGITS = 3
_MARGIN = 1e-6  # of the last digit: far more than the error in a quotient's remainder
_HASH_BASE = 257  # a prime above the largest byte
_HASH_FACTOR = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, which spreads near keys apart
_LONGEST_SHARED_BYTES = 48  # longer cells are outlines or prose, and seldom recur
_ROWS_TRIED = 5000  # if so many cells all differ, they are ids, and the search for repeats stops


@kernel
def find_cells(
    text: Bytes, at: int, delimiter: int, longest: int, spans: Ints, lines: Ints
) -> tuple[int, int, int]:
    """Fills `spans` (columns x rows x start and end) as csv.reader would split the rows.

    `lines` gets how many lines come before each row. Returns the rows found or NOT_PLAIN, the lines
    passed, and where the next begins. A plain row is on one line, has a cell for each column, and
    is neither blank nor a comment.
    """
    row = 0
    line = 0
    while row < spans.shape[1] and at < len(text):
        is_empty_line = _is_line_end(_byte(text, at))
        if not is_empty_line:
            at = _find_row(text, at, delimiter, longest, spans, row)
            if at == NOT_PLAIN:
                return NOT_PLAIN, 0, 0
            lines[unsigned(row)] = line
            row += 1
        at += 2 if _byte(text, at) == _CR else 1  # a carriage return always has its line feed
        line += 1
    return row, line, at


@helper
def _find_row(text: Bytes, at: int, delimiter: int, longest: int, spans: Ints, row: int) -> int:
    """Fills one row of `spans`. Returns where its line ends, or NOT_PLAIN."""
    width = spans.shape[0]
    column = 0
    has_content = False
    while True:
        start, end, at = _cell(text, at, delimiter)
        if end == NOT_PLAIN or end - start > longest:
            return NOT_PLAIN
        is_filled = end > start
        if column < width:
            spans[unsigned(column), unsigned(row), 0] = start
            spans[unsigned(column), unsigned(row), 1] = end
        elif is_filled:  # only empty cells may follow the last column
            return NOT_PLAIN
        # A cell that begins with one of these bytes is surely no space, and starts no comment.
        if is_filled and _HASH < _byte(text, start) <= _TILDE:
            has_content = True
        column += 1
        if _byte(text, at) != delimiter:
            break
        at += 1
    return at if column >= width and has_content else NOT_PLAIN


@helper
def _cell(text: Bytes, at: int, delimiter: int) -> tuple[int, int, int]:
    """Its start and its end, within any quotes, and where the delimiter or the line's end is.

    The end is NOT_PLAIN if the quotes are not closed on this line, or text follows them.
    """
    at = _after_spaces(text, at)
    start = at
    byte = _byte(text, at)
    if byte != _QUOTE:
        while byte != delimiter and not _is_line_end(byte):
            at += 1
            byte = _byte(text, at)
        return start, at, at
    while True:
        at += 1
        byte = _byte(text, at)
        if byte == _LF:
            return start, NOT_PLAIN, at
        if byte == _QUOTE:
            at += 1
            byte = _byte(text, at)
            if byte == delimiter or _is_line_end(byte):
                return start + 1, at - 1, at
            if byte != _QUOTE:  # two quotes stand for one, and the cell goes on
                return start, NOT_PLAIN, at


@kernel
def gather_distinct(
    text: Bytes, spans: Ints, slots: Slots, codes: Ints, out: Bytes
) -> tuple[int, bool]:
    """Numbers the distinct cells in `codes`, and copies each once to `out`, with a line feed.

    `slots` is a hash table of rows: a power of two long, and all -1. Returns the bytes used, and
    whether all cells are bare: in ASCII, with no quote in them and no space at either end.
    """
    used = 0
    count = 0
    are_bare = True
    for row in range(len(spans)):
        start = spans[row, 0]
        length = spans[row, 1] - start
        is_quoted = _is_quoted(text, start)
        are_ids = row >= _ROWS_TRIED and count == row
        if length <= _LONGEST_SHARED_BYTES and not are_ids:
            slot = _slot(text, start, length, spans, slots)
            earlier = slots[slot]
            # The same bytes may be another text in quotes, since there "" stands for ".
            if earlier >= 0 and is_quoted == _is_quoted(text, spans[earlier, 0]):
                codes[row] = codes[earlier]
                continue
            slots[slot] = row
        codes[row] = count
        count += 1
        quotes, is_ascii = _copy(text, start, length, out, used)
        if quotes or not is_ascii or _is_padded(text, start, length):
            are_bare = False
        if is_quoted and quotes:
            length -= quotes // 2
            _copy_with_single_quotes(text, start, length, out, used)
        out[unsigned(used + length)] = _LF
        used += length + 1
    return used, are_bare


@helper
def _is_quoted(text: Bytes, start: int) -> bool:
    return _byte(text, start - 1) == _QUOTE


@helper
def _is_padded(text: Bytes, start: int, length: int) -> bool:
    """Whether a cell begins or ends with a space or a control character."""
    if length == 0:
        return False
    return _byte(text, start) <= _SPACE or _byte(text, start + length - 1) <= _SPACE


@helper
def _copy(text: Bytes, start: int, length: int, out: Bytes, to: int) -> tuple[int, bool]:
    """Returns how many of the bytes are quotes, and whether all are ASCII."""
    quotes = 0
    is_ascii = True
    for index in range(length):
        byte = text[unsigned(start + index)]
        out[unsigned(to + index)] = byte
        if byte == _QUOTE:
            quotes += 1
        is_ascii &= byte < 128
    return quotes, is_ascii


@helper
def _copy_with_single_quotes(text: Bytes, at: int, length: int, out: Bytes, to: int) -> None:
    """Write `length` bytes, with one quote for each two in the text."""
    for index in range(length):
        byte = text[unsigned(at)]
        out[unsigned(to + index)] = byte
        at += 2 if byte == _QUOTE else 1


@helper
def _slot(text: Bytes, start: int, length: int, spans: Ints, slots: Slots) -> np.uint64:
    """The slot of a row with the same bytes, or else a free one.

    The search begins at a hash of the bytes, and goes on to the next slot while one is taken.
    """
    mixed = unsigned(length)
    for index in range(length):
        mixed = mixed * unsigned(_HASH_BASE) + unsigned(text[unsigned(start + index)])
    slot = (mixed * unsigned(_HASH_FACTOR)) >> unsigned(32)
    last_slot = unsigned(len(slots) - 1)
    while True:
        slot = (slot + unsigned(1)) & last_slot  # after the last comes the first
        row = slots[slot]
        if row < 0 or _is_same(text, start, length, spans[row, 0], spans[row, 1]):
            return slot


@helper
def _is_same(text: Bytes, start: int, length: int, other_start: int, other_end: int) -> bool:
    if other_end - other_start != length:
        return False
    index = 0
    while index < length and text[unsigned(start + index)] == text[unsigned(other_start + index)]:
        index += 1
    return index == length


@kernel
def read_numbers(text: Bytes, spans: Ints, point: int, values: Floats, is_odd: Flags) -> None:
    """`point` is the decimal mark. An empty cell is NaN; any other that is no number is odd."""
    for row in range(len(spans)):
        start = spans[row, 0]
        end = spans[row, 1]
        value, at = _number(text, start, end, point)
        values[row] = value
        is_odd[row] = end > start and (at != end or math.isnan(value))


@kernel
def read_shapes(text: Bytes, words: Bytes, lonlat: Floats, part_of: Ints, kinds: Ints) -> int:
    """Flat WKT, a shape to a line. Returns the vertices found, or NOT_PLAIN.

    `words` has a row for each kind: its name in capitals, and then a zero. `kinds` is shapes x
    (kind, number of parts).
    """
    at = 0
    vertex = 0
    part = 0
    for row in range(len(kinds)):
        kind, at = _kind(text, at, words)
        if kind == NOT_PLAIN:
            return NOT_PLAIN
        if kind == LINES:  # one more pair of brackets holds all its parts
            mark, at = _mark(text, at)
            if mark != _OPEN:
                return NOT_PLAIN
        first_part = part
        has_more_parts = True
        while has_more_parts:
            count, at = _read_part(text, at, lonlat, vertex)
            is_one_vertex = count == 1
            if count == NOT_PLAIN or is_one_vertex != (kind == POINT):
                return NOT_PLAIN
            for _ in range(count):
                part_of[unsigned(vertex)] = part
                vertex += 1
            part += 1
            has_more_parts = False
            if kind == LINES:
                mark, at = _mark(text, at)
                if mark != _COMMA and mark != _CLOSE:
                    return NOT_PLAIN
                has_more_parts = mark == _COMMA
        if _byte(text, at) != _LF:
            return NOT_PLAIN
        at += 1
        kinds[row, 0] = kind
        kinds[row, 1] = part - first_part
    # If any text is left, a cell had a line feed of its own.
    return vertex if at > len(text) else NOT_PLAIN


@helper
def _read_part(text: Bytes, at: int, lonlat: Floats, first_vertex: int) -> tuple[int, int]:
    """Read "(x y, x y)" into `lonlat`, from that row on. Returns how many, or NOT_PLAIN."""
    mark, at = _mark(text, at)
    if mark != _OPEN:
        return NOT_PLAIN, at
    vertex = first_vertex
    while mark != _CLOSE:
        if vertex == len(lonlat):
            return NOT_PLAIN, at
        for axis in range(2):
            value, at = _number(text, _after_spaces(text, at), len(text), _DOT)
            if math.isnan(value) or (axis == 0 and _byte(text, at) != _SPACE):
                return NOT_PLAIN, at
            lonlat[unsigned(vertex), axis] = value
        vertex += 1
        mark, at = _mark(text, at)
        if mark != _COMMA and mark != _CLOSE:
            return NOT_PLAIN, at
    return vertex - first_vertex, at


@helper
def _kind(text: Bytes, at: int, words: Bytes) -> tuple[int, int]:
    """Which of the words the text has here, in either case; or NOT_PLAIN."""
    for kind in range(len(words)):
        length = 0
        while words[kind, length]:
            byte = _byte(text, at + length)
            capital = words[kind, length]
            if byte != capital and byte != capital + _TO_SMALL:
                break
            length += 1
        if not words[kind, length]:
            return kind, at + length
    return NOT_PLAIN, at


@helper
def _mark(text: Bytes, at: int) -> tuple[int, int]:
    """The next byte that is no space, such as a bracket or a comma."""
    at = _after_spaces(text, at)
    return _byte(text, at), at + 1


@helper
def _number(text: Bytes, at: int, end: int, point: int) -> tuple[float, int]:
    """What Python's `float` would give, or NaN; and where the number ends.

    It is read as digits / 10^places: 12.5 as 125 and 1.
    """
    sign = _byte(text, at)
    if sign == _MINUS or sign == _PLUS:
        at += 1
    start = at
    digits, whole_digits, at = _more_digits(text, at, end, 0)
    dropped = at - start - whole_digits
    places = -dropped
    has_digit = at > start
    if at < end and _byte(text, at) == point:
        start = at + 1
        digits, decimals, at = _more_digits(text, start, end, digits)
        dropped += at - start - decimals
        places += decimals
        has_digit = has_digit or at > start
    if not has_digit:
        return np.nan, at
    if at + 1 < end and (_byte(text, at) == _SMALL_E or _byte(text, at) == _CAPITAL_E):
        power, has_power, at = _exponent(text, at + 1, end)
        if not has_power:
            return np.nan, at
        places -= power
    value = _nearest(digits, places, 1.0 if dropped else 0.0)
    if sign == _MINUS and not math.isnan(value):
        value = -value
    return value, at


@helper
def _more_digits(text: Bytes, at: int, end: int, digits: int) -> tuple[int, int, int]:
    """Append a run of digits, while there is room. Returns the number, and how many were added."""
    appended = 0
    while at < end:
        byte = text[unsigned(at)]
        if byte < _ZERO or byte > _NINE:
            break
        if digits < _FULL_DIGITS:
            digits = digits * 10 + byte - _ZERO
            appended += 1
        at += 1
    return digits, appended, at


@helper
def _exponent(text: Bytes, at: int, end: int) -> tuple[int, bool, int]:
    """The power of ten that follows an e, and whether there is one."""
    sign = _byte(text, at)
    if sign == _MINUS or sign == _PLUS:
        at += 1
    power, count, at = _more_digits(text, at, min(end, at + _MOST_EXPONENT_DIGITS), 0)
    if sign == _MINUS:
        power = -power
    return power, count > 0, at


@helper
def _nearest(digits: int, places: int, lost: float) -> float:
    """The float nearest to digits / 10^places; NaN where that is in doubt.

    `lost` is the most that dropped digits could add to `digits`.
    """
    if places >= len(_POWERS_OF_TEN) or -places >= len(_POWERS_OF_TEN):
        return np.nan
    if places < 0:
        return digits * _POWERS_OF_TEN[unsigned(-places)] if digits < _EXACT_DIGITS else np.nan
    scale = _POWERS_OF_TEN[unsigned(places)]
    rounded = np.float64(digits)
    quotient = rounded / scale
    if digits < _EXACT_DIGITS:  # both were exact, so there was only one rounding
        return float(quotient)
    # The digits were rounded too. So the quotient is corrected by its remainder, once at the least
    # and once at the most that this can be. If both give the same float, there is no doubt.
    product = quotient * scale
    lost_in_rounding = digits - np.int64(rounded)
    remainder = (rounded - product) - _product_error(quotient, scale) + lost_in_rounding
    low = quotient + (remainder - _MARGIN) / scale
    high = quotient + (remainder + lost + _MARGIN) / scale
    return float(low) if low == high else np.nan


@helper
def _product_error(a: float, b: float) -> float:
    """Exactly what rounding takes from a * b (Dekker, 1971)."""
    a_high = _upper_half(a)
    b_high = _upper_half(b)
    a_low = a - a_high
    b_low = b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


@helper
def _upper_half(number: float) -> float:
    """Its first 26 bits. The product of two such halves is exact."""
    spread = number * (2.0**27 + 1)
    return spread - (spread - number)


@helper
def _is_line_end(byte: int) -> bool:
    return byte == _LF or byte == _CR


@helper
def _after_spaces(text: Bytes, at: int) -> int:
    while _byte(text, at) == _SPACE:
        at += 1
    return at


@helper
def _byte(text: Bytes, at: int) -> int:
    """Beyond either end there are only line feeds."""
    if unsigned(at) >= unsigned(len(text)):  # as unsigned, a negative position is huge
        return _LF
    return np.int64(text[unsigned(at)])  # type: ignore[return-value]

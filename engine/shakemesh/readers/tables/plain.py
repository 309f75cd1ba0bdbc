"""The quick path through a long table: its cells stay bytes until it is known what they hold.

Most of the time in reading a table goes into making a Python string of every cell. So here a kernel
only notes where each cell starts and ends, and a column of such spans is a `PlainCells`. If it
turns out to hold numbers, they are read straight from the bytes. If it holds texts, a string is
made of each distinct one. To all other code it is a list of texts, so the rows and the messages are
those of the general path.

The kernels are imported only where they are used, since a short table should not wait for numba.
"""

import csv
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints, Texts

# Shorter tables are read in less time than the kernels take to load, or to compile.
LEAST_ROWS = 50_000
_SHAPES_AT_ONCE = 20_000  # this bounds the working memory
_SHORTEST_VERTEX_BYTES = len("1 2,")
_FEW_TEXTS = 2000  # to give all of so few is quicker than to search the cells
_SHAPE_WORDS = b"POINT", b"LINESTRING", b"MULTILINESTRING"  # in the order of the kernel's kinds


class DistinctTexts(NamedTuple):
    """A column's cells, as their texts and an index into those."""

    codes: Ints  # for each cell
    texts: list[str]  # a few may be here more than once
    are_bare: bool  # all are in ASCII, with no quote in them and no space at either end

    def of_each_cell(self) -> Iterator[str]:
        return map(self.texts.__getitem__, self.codes.tolist())


class PlainCells(Sequence[str]):
    """Some of a column. It serves as the list of texts that csv.reader would have given."""

    def __init__(self, text: bytes, spans: Ints) -> None:
        """`spans` has each cell's start and end in `text`, which is the whole file."""
        self._text = np.frombuffer(text, np.uint8)
        self._spans = spans
        self._distinct: DistinctTexts | None = None

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice | np.ndarray):
            spans = np.ascontiguousarray(self._spans[rows])
            return list(self._gather(spans).of_each_cell())
        distinct = self.distinct()
        return distinct.texts[distinct.codes[rows]]

    def __iter__(self) -> Iterator[str]:
        return self.distinct().of_each_cell()

    def distinct(self) -> DistinctTexts:
        if self._distinct is None:
            self._distinct = self._gather(self._spans)
        return self._distinct

    def texts_starting_with(self, first_bytes: bytes) -> list[str]:
        """At least one of each such text. There may be others among them."""
        if self._distinct is not None and len(self._distinct.texts) <= _FEW_TEXTS:
            return self._distinct.texts
        is_wanted = np.zeros(256, bool)
        is_wanted[list(first_bytes)] = True
        own_first_bytes = self._text.take(self._spans[:, 0], mode="clip")
        rows = np.flatnonzero(is_wanted.take(own_first_bytes))
        return self._gather(self._spans.take(rows, axis=0)).texts

    def numbers(self, decimal: str) -> tuple[Floats, Ints]:
        """Those that are plainly written, and the rows of the others."""
        from shakemesh.readers.tables.kernels import read_numbers

        values = np.empty(len(self))
        is_odd = np.empty(len(self), bool)
        read_numbers(self._text, self._spans, ord(decimal), values, is_odd)
        return values, np.flatnonzero(is_odd)

    def _gather(self, spans: Ints) -> DistinctTexts:
        from shakemesh.readers.tables.kernels import gather_distinct

        if not len(spans):
            return DistinctTexts(np.empty(0, np.int64), [], True)
        slot_count = 2 ** (len(spans).bit_length() + 1)  # so that over half of them stay free
        slots = np.full(slot_count, -1, np.int32)
        codes = np.empty(len(spans), np.int64)
        cell_bytes = int(np.sum(spans[:, 1] - spans[:, 0]))
        out = np.empty(cell_bytes + len(spans), np.uint8)
        used, are_bare = gather_distinct(self._text, spans, slots, codes, out)
        lines = str(out[: used - 1].data, "utf-8")  # without the last line feed
        return DistinctTexts(codes, lines.split("\n"), are_bare)


class PlainRows(NamedTuple):
    columns: list[PlainCells]
    lines_before: Ints  # how many lie before each row, from where the search began
    lines: int  # how many were passed, with the empty ones
    end: int  # where the next begins in the text


def plain_rows(text: bytes, start: int, delimiter: str, width: int, most: int) -> PlainRows | None:
    """The next rows, if all of them are plain. A carriage return must have its line feed."""
    from shakemesh.readers.tables.kernels import NOT_PLAIN, find_cells

    spans = np.empty((width, most, 2), np.int64)
    lines_before = np.empty(most, np.int64)
    count, lines, end = find_cells(
        np.frombuffer(text, np.uint8),
        start,
        ord(delimiter),
        csv.field_size_limit(),
        spans,
        lines_before,
    )
    if count == NOT_PLAIN:
        return None
    columns = [PlainCells(text, own[:count]) for own in spans]
    return PlainRows(columns, lines_before[:count], lines, end)


def line_count(text: bytes) -> int:
    """Ten times as fast as `bytes.count`."""
    blocks = np.array_split(np.frombuffer(text, np.uint8), len(text) // 2**20 + 1)
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


class Drawing(NamedTuple):
    """A table's points and lines."""

    lonlat: Floats  # vertices x 2
    part_of: Ints  # for each vertex: a part is a point, or an unbroken line
    row_of: Ints  # for each part
    is_line: Flags  # for each row


def plain_drawing(wkt: Texts) -> Drawing | None:
    """If every text is a flat POINT, LINESTRING or MULTILINESTRING."""
    from shakemesh.readers.tables.kernels import NOT_PLAIN, POINT, read_shapes

    # Each word is a row of bytes, filled up with zeros.
    words = np.array(_SHAPE_WORDS, "S16").view(np.uint8).reshape(len(_SHAPE_WORDS), -1)
    kinds = np.empty((len(wkt), 2), np.int64)
    kind = kinds[:, 0]
    part_count = kinds[:, 1]
    all_lonlat = []
    all_part_of = []
    parts = 0
    for start in range(0, len(wkt), _SHAPES_AT_ONCE):
        rows = slice(start, start + _SHAPES_AT_ONCE)
        text = np.frombuffer("\n".join(wkt[rows].tolist()).encode(), np.uint8)
        lonlat = np.empty((len(text) // _SHORTEST_VERTEX_BYTES, 2))
        part_of = np.empty(len(lonlat), np.int64)
        count = read_shapes(text, words, lonlat, part_of, kinds[rows])
        if count == NOT_PLAIN:
            return None
        all_lonlat.append(lonlat[:count].copy())
        all_part_of.append(part_of[:count] + parts)
        parts += int(part_count[rows].sum())
    row_of = np.repeat(np.arange(len(wkt)), part_count)
    is_line = kind != POINT
    return Drawing(np.concatenate(all_lonlat), np.concatenate(all_part_of), row_of, is_line)

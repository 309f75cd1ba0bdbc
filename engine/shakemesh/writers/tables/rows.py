"""Writing a table of any length, in level memory and on all cores.

A table comes in parts of some rows each. Python formats a small part. A large one is cut into jobs
for several threads: NumPy rounds each column to integer digits, and a compiled kernel lays those
out as text. Both ways give the same bytes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Ints
from shakemesh.core.runtime.threads import in_parallel
from shakemesh.writers.tables.spellings import NumberLayout, Spelling

# Python spells this many cells in less time than it takes to load the kernel.
FEW_CELLS = 100_000
_CELLS_PER_JOB = 1 << 19  # a few megabytes of text
_MOST_ROWS_PER_JOB = 1 << 15  # a column then stays in the cache
_BYTES_PER_PART = 32 << 20  # this bounds the memory, however long the table is
_BYTES_PER_PLACE = 80  # a row's position, mesh code and temporaries


@dataclass(frozen=True)
class Numbers:
    """A column of numbers."""

    values: NDArray[Any]
    spelling: Spelling
    missing: str = ""  # for NaN

    def spelt(self, values: NDArray[Any]) -> list[str]:
        spell = self.spelling.spell
        # Only NaN differs from itself.
        return [spell(number) if number == number else self.missing for number in values.tolist()]


@dataclass(frozen=True)
class Labels:
    """A column of texts. Each value is the index of its text, which is written as it is."""

    values: NDArray[Any]
    texts: Sequence[str]

    def spelt(self, values: NDArray[Any]) -> list[str]:
        return [self.texts[index] for index in values.tolist()]


Field = Numbers | Labels
Part = Sequence[Field]  # some rows of a table, by column


def rows_per_part(columns: int) -> int:
    """Many, since a saved map is unpacked anew for each part that is read from it."""
    return _BYTES_PER_PART // (4 * columns + _BYTES_PER_PLACE)


def least_row_bytes(values: int) -> int:
    """Of a place and its values, of which most may be as short as `nan`."""
    return 22 + 4 * values


def write_rows(file: BinaryIO, parts: Iterable[Part], separator: str, ending: str) -> None:
    for text in in_parallel(lambda job: job(separator, ending), _jobs(parts)):
        file.write(text)


def write_features(path: Path, features: Iterable[tuple[str, str]]) -> None:
    """A GeoJSON file, a feature to a line. Each comes as the JSON of its properties and shape."""
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"
        for properties, shape in features:
            file.write(
                f'{separator}{{"type": "Feature", "properties": {properties}, "geometry": {shape}}}'
            )
            separator = ",\n"
        file.write("\n]}\n")


def _jobs(parts: Iterable[Part]) -> Iterator[Callable[[str, str], bytes | memoryview]]:
    for part in parts:
        count = len(part[0].values)
        if count * len(part) <= FEW_CELLS:
            yield partial(_in_python, part)
            continue
        step = min(max(_CELLS_PER_JOB // len(part), 1), _MOST_ROWS_PER_JOB)
        for start in range(0, count, step):
            some = [replace(field, values=field.values[start : start + step]) for field in part]
            yield partial(_by_kernel, some)


def _in_python(part: Part, separator: str, ending: str) -> bytes:
    rows = zip(*(field.spelt(field.values) for field in part), strict=True)
    return "".join(separator.join(cells) + ending for cells in rows).encode()


def _by_kernel(part: Part, separator: str, ending: str) -> memoryview:
    from shakemesh.writers.tables.kernel import MOST_NUMBER_BYTES, TEXT, lay_out

    row_count = len(part[0].values)
    shape = (len(part), row_count)
    digits = np.empty(shape, np.int64)
    places = np.full(shape, TEXT, np.int16)
    layouts = np.zeros((len(part), len(NumberLayout._fields)), np.int64)
    texts = _Texts(ending, row_count)
    for column, field in enumerate(part):
        if isinstance(field, Labels):
            digits[column] = texts.add_labels(field)
            continue
        layouts[column] = field.spelling.layout
        with np.errstate(all="ignore"):
            split = field.spelling.split(field.values)
            digits[column] = split.digits
        places[column] = split.places
        is_minus_zero = (split.digits == 0) & np.signbit(field.values)
        odd = np.flatnonzero(~split.is_sure | is_minus_zero)  # Python formats these
        if len(odd):
            digits[column, odd] = texts.add_labels(_as_labels(field, odd))
            places[column, odd] = TEXT
    out = np.empty(digits.size * (MOST_NUMBER_BYTES + 1) + texts.bytes_used, np.uint8)
    used = lay_out(digits, places, layouts, *texts.packed(), ord(separator), out)
    return out[:used].data


def _as_labels(field: Numbers, rows: Ints) -> Labels:
    """Each distinct number is spelt once: a whole column may be NaN, or one constant."""
    values = field.values[rows]
    is_known = ~np.isnan(values)
    distinct, index = np.unique(values[is_known], return_inverse=True)
    labels = np.full(len(rows), len(distinct))
    labels[is_known] = index
    return Labels(labels, [*field.spelt(distinct), field.missing])


class _Texts:
    """The texts of some rows, numbered for the kernel. The first ends a row."""

    def __init__(self, ending: str, rows: int) -> None:
        self._encoded = [ending.encode()]
        self._lengths = [np.array([0, len(ending)])]  # the 0 makes their running sum the starts
        self.bytes_used = rows * len(ending)

    def add_labels(self, labels: Labels) -> Ints:
        """Returns each label's number."""
        first = sum(map(len, self._lengths)) - 1
        joined = "".join(labels.texts)
        measured = labels.texts if joined.isascii() else map(str.encode, labels.texts)
        lengths = np.fromiter(map(len, measured), np.int64, len(labels.texts))
        self._encoded.append(joined.encode())
        self._lengths.append(lengths)
        index = np.arange(len(lengths))[labels.values]  # checks it, which the kernel does not
        self.bytes_used += int(lengths[index].sum())
        return np.asarray(first + index)

    def packed(self) -> tuple[NDArray[np.uint8], Ints]:
        joined = np.frombuffer(b"".join(self._encoded), np.uint8)
        return joined, np.concatenate(self._lengths).cumsum()

"""A table read into typed columns, with each bad row's problem.

A reader lists the columns that it wants, as `ColumnSpec`s. `read_table` then finds the header and
the raw cells (`grid.py`), decides which header is which spec (`headers.py`), converts the cells to
our units, finds the rows that only sum up the others, and checks ranges. A bad row is kept, with
its first problem in words: each reader decides whether to set it aside or to stop.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Ints, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.observations import Intended
from shakemesh.core.provenance import Digest
from shakemesh.core.screening import OVERFLOW_MARKS
from shakemesh.readers.files.opening import InputFile, PathLike
from shakemesh.readers.files.signatures import reads, refuse_other_format
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.cells import (
    MISSING_MARKS,
    clean,
    decimal_marks,
    number_within,
    to_numbers,
    to_times,
)
from shakemesh.readers.tables.decoding import Unreadable
from shakemesh.readers.tables.grid import MOST_COLUMNS, Chunk, RawTable, grid_of_file, grid_of_frame
from shakemesh.readers.tables.headers import (
    ZONE_UNITS,
    Binding,
    HeaderClaim,
    Vocabulary,
    bind,
    fold,
    refuse_stray_units,
    vocabulary_for,
)
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.plain import PlainCells
from shakemesh.readers.tables.specs import ColumnSpec, MeasureSpecs
from shakemesh.readers.tables.usage import note_usage

TableInput = PathLike | pd.DataFrame | InputFile

_MOST_ROWS_EXAMINED = 200  # of a chunk's bad rows, for a second header
_A_TOTAL = Intended("it is a total or an average of other rows")
_LONGEST_CLOCK = 15  # characters; a longer cell is a whole date and time
_TOTAL_WORDS = (
    "層厚合計", "掘進長", "総掘進長", "total depth", "total thickness",
    "合計", "合 計", "合\u3000計", "総計", "小計", "総合計", "計", "平均",
    "total", "totals", "subtotal", "grand total", "average",
)  # fmt: skip
# Spelt out in advance, since to fold every cell of a long table would be slow.
_TOTALS_AS_TYPED = frozenset(
    pattern.format(cased)
    for word in _TOTAL_WORDS
    for cased in (word, word.upper(), word.title(), word.capitalize())
    for pattern in ("{}", " {}", "{} ", " {} ", "{}:", "{}：", "({})", "（{}）", "【{}】")
)
_FIRST_BYTES_OF_TOTALS = bytes({word.encode()[0] for word in _TOTALS_AS_TYPED})


@dataclass
class Table:
    """Every row of a file. A column goes by its spec's name, whatever its header was."""

    digest: Digest
    options: TableOptions
    headers: list[str]
    bindings: dict[str, Binding]
    row_numbers: Ints
    problems: Texts  # "" for a sound row
    cells: dict[str, NDArray[Any]]  # by spec, in the product's units
    as_typed: list[Texts] = field(default_factory=list)  # every column, if asked for

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    @property
    def name(self) -> str:
        return self.digest.name

    @property
    def unused_headers(self) -> list[str]:
        used = {index for b in self.bindings.values() for index in (b.index, *b.twins)}
        return [text for index, text in enumerate(self.headers) if text and index not in used]

    @property
    def headers_used(self) -> dict[str, str]:
        """By our names. A column of units is used only by a table of curves."""
        used = {name: binding.header for name, binding in self.bindings.items()}
        if "form" not in used:
            used.pop("unit", None)
        return used

    def numbers(self, name: str) -> Floats:
        return self.cells[name] if name in self else np.full(len(self), np.nan)

    def texts(self, name: str) -> Texts:
        return self.cells[name] if name in self else _blanks(len(self))

    def origins(self) -> Texts:
        return np.array([f"{self.name}, row {n}" for n in self.row_numbers.tolist()], dtype=object)

    def require(self, *names: str, hint: str = "") -> None:
        if absent := [name for name in names if name not in self]:
            raise InputError(
                f"{self.name} has no column {' or '.join(absent)}{hint}; "
                f"its headers are {some_of(map(repr, self.headers), 12)}"
            )

    def reject(self, rows: Flags, problem: str, values: Floats | None = None) -> None:
        """Give these rows a problem unless they have one. `{}` in it stands for the value."""
        for row in np.flatnonzero(rows):
            if not self.problems[row]:
                shown = "" if values is None else f"{values[row]:g}"
                self.problems[row] = problem.replace("{}", shown)

    def take(self, rows: Flags) -> "Table":
        return replace(
            self,
            row_numbers=self.row_numbers[rows],
            problems=self.problems[rows],
            cells={name: column[rows] for name, column in self.cells.items()},
            as_typed=[column[rows] for column in self.as_typed],
        )

    def describe_problems(self, most: int = 3) -> str:
        bad = np.flatnonzero(self.problems != "")
        return some_of((f"row {self.row_numbers[i]}: {self.problems[i]}" for i in bad), most, "; ")


@reads("table")
def read_table(
    source: TableInput,
    wanted: Sequence[ColumnSpec],
    options: TableOptions,
    measures: MeasureSpecs = None,
    keep_typed: bool = False,
    claims_of: Callable[[RawTable], Mapping[int, HeaderClaim]] | None = None,
    totals: Literal["skip", "set aside", "read"] = "skip",
) -> Table:
    """Read the `wanted` columns, and with `measures` also any column that names a measure.

    `keep_typed` keeps every cell's text as well. `claims_of` gives the meaning of the headers of a
    published layout. `totals` says what becomes of rows that sum up the others.
    """
    vocabulary = vocabulary_for([*wanted, specs.UNIT], options, measures)
    if isinstance(source, pd.DataFrame):
        grid = grid_of_frame(source)
    else:
        file = source if isinstance(source, InputFile) else InputFile.read(source)
        grid = grid_of_file(file, vocabulary, options)
    claims = claims_of(grid) if claims_of else None
    bindings = bind(grid.digest.name, grid.headers, vocabulary, options, claims)
    if len(bindings) < 2:  # before its reader blames a missing column
        refuse_other_format(source, "table")
    table, total_at = _convert(grid, bindings, vocabulary, options, keep_typed)
    if total_at and totals == "set aside":
        table.problems[total_at] = np.array([_A_TOTAL], dtype=object)
    elif total_at and totals == "skip" and len(total_at) < len(table):
        warn(f"{table.name}: total rows are skipped: {some_of(table.row_numbers[total_at], 10)}")
        table = table.take(~np.isin(np.arange(len(table)), total_at))
    for remark in map(fold, grid.remarks):
        if re.search(r"unit|単位| in |[(\[]", remark):
            words = re.findall(r"[a-z%][a-z0-9/^%]*", remark)
            refuse_stray_units(f"{table.name}: a title or comment", words, table.bindings)
    if "unit" in table:
        refuse_stray_units(
            f"{table.name}: the unit column", set(table.cells["unit"]), table.bindings
        )
    for binding in table.bindings.values():
        check_range(table, binding)
    if not isinstance(source, pd.DataFrame):
        note_usage(table.name, table.headers_used)
    return table


def bind_headers(
    headers: Sequence[str],
    wanted: Sequence[ColumnSpec],
    options: TableOptions,
    measures: MeasureSpecs,
) -> dict[str, Binding]:
    """What `read_table` would take these headers for."""
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"over the limit of {MOST_COLUMNS} columns")
    vocabulary = vocabulary_for([*wanted, specs.UNIT], options, measures)
    return bind("", [header.strip() for header in headers], vocabulary, options)


def _convert(
    grid: RawTable,
    bindings: dict[str, Binding],
    vocabulary: Vocabulary,
    options: TableOptions,
    keep_typed: bool,
) -> tuple[Table, list[int]]:
    """The table, and which of its rows are totals."""
    numeric = {b.header: b.index for b in bindings.values() if b.spec.kind == "number"}
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in bindings}
    typed: list[list[str]] = [[] for _ in grid.headers] if keep_typed else []
    row_numbers: list[Ints] = []
    count = 0
    total_at: list[int] = []
    problems: dict[int, str] = {}
    marks: Mapping[str, str] = dict.fromkeys(numeric, options.decimal) if options.decimal else {}
    for chunk in grid.chunks:
        if not marks:  # the first chunk settles each column's decimal mark
            columns = {header: chunk.columns[index] for header, index in numeric.items()}
            marks = decimal_marks(columns, grid.digest.name)
        found = _shape_problems(chunk, bindings, len(grid.headers))
        for name, binding in bindings.items():
            cells = chunk.columns[binding.index]
            if any(list(chunk.columns[twin]) != list(cells) for twin in binding.twins):
                raise InputError(
                    f"{grid.digest.name}: two columns are called {binding.header!r}, and they "
                    "differ; remove one"
                )
            if binding.spec.kind == "number":
                parts[name].append(_numbers(cells, binding, marks[binding.header], found))
            else:
                parts[name].append(_identifiers(cells))
        for row in sorted(found)[:_MOST_ROWS_EXAMINED]:
            _refuse_second_header(grid, chunk, row, vocabulary)
        for texts, cells in zip(typed, chunk.columns, strict=False):
            texts.extend(map(_as_text, cells))
        problems |= {count + row: problem for row, problem in found.items()}
        total_at += [count + row for row in _total_rows(chunk, bindings, found)]
        row_numbers.append(np.asarray(chunk.row_numbers, np.int64))
        count += len(chunk.row_numbers)
    if not count:
        raise InputError(f"{grid.digest.name} has a header but no rows")
    table = Table(
        grid.digest, options, grid.headers, bindings, np.concatenate(row_numbers),
        problems=_blanks(count),
        cells={name: np.concatenate(parts.pop(name)) for name in bindings},
        as_typed=[np.array(texts, dtype=object) for texts in typed],
    )  # fmt: skip
    table.problems[list(problems)] = list(problems.values())
    _convert_times(table)
    return table, total_at


def _numbers(cells: Any, binding: Binding, decimal: str, problems: dict[int, str]) -> Floats:
    """A column's numbers, in our unit. A row with an unreadable one is added to `problems`."""
    column = binding.spec.column
    is_angle = binding.spec in (specs.LON, specs.LAT)
    read_word = column.measure.words.get if column else binding.spec.read_word
    values, unreadable = to_numbers(cells, decimal, is_angle, read_word)
    for row, text in unreadable.items():
        problems.setdefault(row, f"column {binding.header}: {text!r} is not a number")
        # For a measure, the number within it says how much is lost with the row.
        values[row] = number_within(text) if column else np.nan
    values *= binding.factor
    return values


def _refuse_second_header(grid: RawTable, chunk: Chunk, row: int, vocabulary: Vocabulary) -> None:
    """The rows under another header would be read as the first one's columns."""
    cells = [_as_text(column[row]).strip() for column in chunk.columns]
    named = [cell for cell in cells if cell[:1].isalpha() and vocabulary.match(cell)]
    if len(set(named)) >= 3 and cells != grid.headers:
        raise InputError(
            f"{grid.digest.name}, row {chunk.row_numbers[row]}: a second, different header; "
            "put each table in its own file"
        )


def _shape_problems(chunk: Chunk, bindings: dict[str, Binding], width: int) -> dict[int, str]:
    """A row with cells missing or to spare may have its values under the wrong headers."""
    last_read = max((binding.index for binding in bindings.values()), default=0)
    found = {}
    for row, count in chunk.widths.items():
        if isinstance(chunk.columns[0][row], Unreadable):
            found[row] = str(chunk.columns[0][row])
        elif count > width or count <= last_read:
            found[row] = f"it has {count} cells where the header has {width}"
    return found


def _total_rows(chunk: Chunk, bindings: Mapping[str, Binding], faulty: Iterable[int]) -> list[int]:
    """The rows that only sum up others.

    Such a row has a word like "total" as its name or soil, or as its first cell if it has no
    position.
    """
    numeric = {binding.index for binding in bindings.values() if binding.spec.kind == "number"}
    rows = set(faulty)  # a word among numbers has made its row one of these
    for index, cells in enumerate(chunk.columns):
        if index not in numeric and _has_total_word(cells):
            rows.update(row for row, cell in enumerate(cells) if _is_total_word(cell))
    naming = [bindings[name].index for name in ("station", "id", "soil") if name in bindings]
    placing = [bindings[name].index for name in ("lon", "x", "easting") if name in bindings]

    def is_total(row: int) -> bool:
        cells = [column[row] for column in chunk.columns]
        filled = [index for index, cell in enumerate(cells) if clean(cell) not in MISSING_MARKS]
        is_placed = any(index in filled and not _is_total_word(cells[index]) for index in placing)
        telling = naming if is_placed else naming + filled[:1]
        return any(_is_total_word(cells[index]) for index in telling)

    return sorted(filter(is_total, rows))


def _has_total_word(cells: Any) -> bool:
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "OU":
        return False
    if isinstance(cells, PlainCells):
        cells = cells.texts_starting_with(_FIRST_BYTES_OF_TOTALS)
    with suppress(TypeError):  # a cell of JSON may be a list
        return not _TOTALS_AS_TYPED.isdisjoint(cells)
    return True


def _is_total_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell in _TOTALS_AS_TYPED


def _convert_times(table: Table) -> None:
    """Make one column of UTC times from the texts of the time, of the date, or of both."""
    binding = table.bindings.get("time") or table.bindings.get("date")
    if not binding:
        return
    texts = []
    for date, clock in zip(table.texts("date"), table.texts("time"), strict=True):
        if len(clock) > _LONGEST_CLOCK:
            texts.append(clock)
        else:  # a spreadsheet gives a date as its midnight
            texts.append(f"{date.removesuffix(' 00:00:00')} {clock}".strip())
    zone = binding.unit if binding.unit in ZONE_UNITS else table.options.timezone
    where = f"{table.name}, column {binding.header}"
    table.cells["time"], unreadable = to_times(texts, zone, table.options.day_first, where)
    for row, text in unreadable.items():
        table.problems[row] = (
            table.problems[row] or f"column {binding.header}: {text!r} is not a time"
        )


def check_range(table: Table, binding: Binding) -> None:
    if not binding.spec.valid:
        return
    low, high = binding.spec.valid
    values = table.cells[binding.spec.name]
    said = f"column {binding.header}: {{}} {binding.spec.unit}".rstrip()
    if binding.spec.column:
        marks = np.equal.outer(np.array(OVERFLOW_MARKS) * binding.factor, values).any(axis=0)
        table.reject(marks, f"{said} looks like a mark for a missing value", values)
    if ((values < low) | (values > high)).any():
        if low > 0:
            table.reject(values < 0, f"{said} is negative", values)
            table.reject(
                values == 0, f"{said} is zero; leave the cell empty if it is unknown", values
            )
        table.reject(values < low, f"{said} is below the possible {low:g}", values)
        table.reject(
            values > high, f"{said} is above the possible {high:g}: check the unit", values
        )


def _blanks(count: int) -> Texts:
    return np.array([""], object).repeat(count)  # five times as fast as np.full


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return "" if isinstance(cell, Unreadable) else str(cell)
    return "" if pd.isna(cell) is True else str(cell)


def _identifiers(cells: Any) -> Texts:
    """`identifier` of each cell, worked out once for each distinct text."""
    if isinstance(cells, PlainCells):
        codes, distinct, are_bare = cells.distinct()
        cleaned = distinct if are_bare else map(identifier, distinct)
        identifiers = np.fromiter(cleaned, object, len(distinct))
        are_all_different = len(distinct) == len(codes)  # then they are in the cells' order
        return identifiers if are_all_different else identifiers.take(codes)
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "M":  # times would become integers
        cells = cells.tolist()
    seen: dict[str, str] = {}  # one object for each distinct id keeps a long table small
    if set(map(type, cells)) == {str} and _is_bare(cells):
        cells = list(map(str.strip, cells))
        return np.array(list(map(seen.setdefault, cells, cells)), dtype=object)
    texts = []
    for cell in cells:
        if type(cell) is str:
            text = cell
        elif isinstance(cell, float) and cell.is_integer():  # a code that was read as a number
            text = str(int(cell))
        else:
            text = _as_text(cell)
        if text not in seen:
            seen[text] = identifier(text)
        texts.append(seen[text])
    return np.array(texts, dtype=object)


def _is_bare(texts: Sequence[str]) -> bool:
    """Whether `identifier` would only strip them."""
    joined = "".join(texts)
    return joined.isascii() and '"' not in joined


def identifier(text: str) -> str:
    """A code or a name, without what spreadsheets and keyboards add to it."""
    text = text.strip().strip("\ufeff\u200b")
    if text.startswith('="') and text.endswith('"'):  # how people keep zeros in a spreadsheet
        text = text[2:-1]
    narrow = unicodedata.normalize("NFKC", text)
    # Only a code is narrowed; a name stays as typed. A lone surrogate could never be saved.
    return narrow if narrow.isascii() else text.encode(errors="replace").decode()

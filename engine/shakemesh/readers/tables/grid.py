"""A table's cells before they are interpreted, from any container.

The first rows are searched for the header, which is the row that names the most known columns. For
text, that is tried with each delimiter, and the best one is taken. A header in two rows, or a row
of units under it, is joined into one. The rows below are handed on in chunks. In a long file, plain
chunks are cut by compiled code (`plain.py`), and any other chunk by Python's `csv`.
"""

import csv
import hashlib
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

import pandas as pd

from shakemesh.core.arrays import Ints
from shakemesh.core.errors import InputError
from shakemesh.core.provenance import Digest
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.signatures import no_table
from shakemesh.readers.tables import plain
from shakemesh.readers.tables.decoding import decode, rows_of_json
from shakemesh.readers.tables.headers import Vocabulary, fold_unit
from shakemesh.readers.tables.options import TableOptions

MOST_ROWS = 10_000_000
MOST_COLUMNS = 2000
_ROWS_PER_CHUNK = 20_000  # cells are Python strings until converted, at 60 bytes each
_ROWS_SEARCHED = 60  # for the header
_LEAST_ROWS_OF_PROSE = 12  # a shorter text cannot be told from a table by its shape
_CHARACTERS_SEARCHED = 200_000  # for the delimiter
_CHARACTERS_AT_ONCE = 1_000_000
_LEAST_KNOWN = 3  # a row that names this many columns is surely a header
_DELIMITERS = (",", "\t", ";", "|", " ", "，", "、")
_SOME_LINES = re.compile(rf"(?s).{{1,{_CHARACTERS_AT_ONCE}}}[^\n]*\n?")  # up to a line's end
_NO_UNIT = re.compile(r"text|string|no\.?|number|count|ratio|unitless|dimensionless|なし|無次元")
_PLAIN_UNIT = re.compile(rf"{_NO_UNIT.pattern}|units?|wkt|wgs84|[kcm]?m|deg(rees?)?|°|%|years?")

Row = tuple[int, Sequence[Any]]  # its number as the user sees it, and its cells


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows, by column."""

    row_numbers: Sequence[int] | Ints
    columns: Sequence[Any]
    widths: dict[int, int]  # by position, the rows with fewer or more cells than the header


Batch = list[Row] | Chunk  # rows that are yet to be looked at, or plain ones


@dataclass(frozen=True)
class RawTable:
    """Headers, and the cells as the file has them."""

    digest: Digest
    headers: list[str]
    chunks: Iterable[Chunk]
    remarks: Sequence[str] = ()  # titles, and the comments met so far


class _HeaderRow(NamedTuple):
    """The likeliest header among a table's first rows."""

    known: int  # how many columns it names
    at: int  # which of those rows it is


def grid_of_frame(frame: pd.DataFrame) -> RawTable:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = [series.to_numpy() for _, series in frame.items()]
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    for cells in columns:
        digest.update(cells.tobytes() if cells.dtype != object else repr(cells.tolist()).encode())
    chunk = Chunk(range(1, len(frame) + 1), columns, {})
    return RawTable(
        Digest("the DataFrame", digest.hexdigest()), list(map(str, frame.columns)), [chunk]
    )


def grid_of_file(file: InputFile, vocabulary: Vocabulary, options: TableOptions) -> RawTable:
    if file.data.startswith(b"PK\x03\x04"):  # a ZIP archive, as a workbook is
        from shakemesh.readers.tables.xlsx import sheets_of

        return _best_sheet(file, sheets_of(file, options.sheet), vocabulary)
    if file.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name} is an old or encrypted Excel file: save it as .xlsx or CSV")
    text = decode(file, options.encoding)
    if not text or text.isspace():
        raise InputError(f"{file.name} is empty")
    if re.match(r"\s*<[?!a-zA-Z][^>]*>\s*<", text):
        raise InputError(f"{file.name} is XML or HTML, but not of a kind that shakemesh reads")
    if re.match(r"\s*(\{|\[\s*[{\]])", text):
        rows = rows_of_json(text, file.name)
        return _raw_table(file.digest, [next(rows)], 0, rows, vocabulary)
    return _delimited(file, text, vocabulary)


def _delimited(file: InputFile, text: str, vocabulary: Vocabulary) -> RawTable:
    beginning = text[:_CHARACTERS_SEARCHED]
    fits = {}
    for mark in _DELIMITERS:
        if mark == "," or mark in beginning:
            first_rows = islice(_split(beginning, mark, file.name, check=False), _ROWS_SEARCHED)
            fits[mark] = _header_row(list(first_rows), vocabulary)

    def merit(mark: str) -> float:
        # Spaces also split a header such as "lon, lat". So they lose to any mark that finds two.
        return min(fits[mark].known, 1.5) if mark == " " else fits[mark].known

    delimiter = max(fits, key=merit)
    rows = _split(text, delimiter, file.name, check=True)
    known, header_at = fits[delimiter]
    if known < _LEAST_KNOWN and not any(_is_tabular(beginning, mark, fits[mark]) for mark in fits):
        raise no_table(file)
    top = list(islice(rows, header_at + 1))
    data = _long_text(file, text, delimiter)
    batches_from = partial(_long_batches, data, delimiter, file.name) if data else None
    return _raw_table(file.digest, top, header_at, rows, vocabulary, batches_from)


def _long_text(file: InputFile, text: str, delimiter: str) -> bytes | None:
    """As UTF-8, if the table is long and the quick path can find its lines and cells."""
    if delimiter == " " or not delimiter.isascii():
        return None
    if not _has_more_lines_than(text, plain.LEAST_ROWS):
        return None
    if "\r" in text and re.search("\r(?!\n)", text):
        return None
    if text.isascii() and len(text) == len(file.data) and file.data.isascii():
        return file.data
    try:
        return text.encode()
    except UnicodeEncodeError:  # a few encodings let half a surrogate pair through
        return None


def _has_more_lines_than(text: str, most: int) -> bool:
    """It counts no farther than it must."""
    count = 0
    for start in range(0, len(text), _CHARACTERS_AT_ONCE):
        count += text.count("\n", start, start + _CHARACTERS_AT_ONCE)
        if count > most:
            return True
    return False


def _long_batches(
    data: bytes, delimiter: str, name: str, first_row: int, width: int
) -> Iterator[Batch]:
    """From that row on. They end where the general path's would, so its messages are the same."""

    def batches() -> Iterator[Batch]:
        stream = io.BytesIO(data)
        line = sum(1 for _ in islice(stream, first_row - 1))  # passes over the lines before it
        while stream.tell() < len(data):
            start = stream.tell()
            found = plain.plain_rows(data, start, delimiter, width, _ROWS_PER_CHUNK)
            if found:
                yield Chunk(line + 1 + found.lines_before, found.columns, {})
                stream.seek(found.end)
                line += found.lines
            else:
                rows = _rows(
                    map(bytes.decode, stream), delimiter, name, check=True, lines_before=line
                )
                yield list(islice(rows, _ROWS_PER_CHUNK))
                line += data.count(b"\n", start, stream.tell())

    if plain.line_count(data) > MOST_ROWS:
        for _ in _within_limit(batches(), name):  # before any cell is converted
            pass
    return batches()


def _is_tabular(text: str, delimiter: str, fit: _HeaderRow) -> bool:
    """Whether the rows under the likeliest header are about as wide as it, and it is of words."""
    known, header_at = fit
    rows = [cells for _, cells in islice(_split(text, delimiter, "", check=False), 200)]
    if len(rows) < header_at + _LEAST_ROWS_OF_PROSE:
        return True
    header, *below = rows[header_at:] if known else rows[:20]
    if delimiter != " " and known and len(header) > 1:
        return sum(len(cells) > 1 for cells in below) > len(below) / 2
    is_worded = any(map(str.isalpha, "".join(header))) and (known or len(header) > 1)
    return bool(is_worded) and all(len(cells) == len(header) for cells in below[:3])


def _split(text: str, delimiter: str, name: str, check: bool) -> Iterator[Row]:
    # In parts, since StringIO takes four bytes for each character.
    parts = (match[0] for match in _SOME_LINES.finditer(text))
    lines: Iterable[str] = chain.from_iterable(io.StringIO(part, newline="") for part in parts)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return _rows(lines, delimiter, name, check)


def _rows(
    lines: Iterable[str], delimiter: str, name: str, check: bool, lines_before: int = 0
) -> Iterator[Row]:
    """The rows that are not empty. Without `check`, a fault in the quotes only ends them."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = lines_before
    unclosed = "a quotation mark is never closed"
    try:
        for cells in reader:
            # A quoted cell may hold a line break, but not whole rows.
            if lines_before + reader.line_num > line + 1 and check:
                spanning = (cell for cell in cells if re.search("[\r\n]", cell))
                if any(_holds_a_row(cell, delimiter) for cell in spanning):
                    raise InputError(f"{name}, row {line + 1}: {unclosed}")
            if any(cells):
                yield line + 1, cells
            line = lines_before + reader.line_num
    except csv.Error as error:
        if check:
            raise InputError(f"{name}, row {line + 1}: {unclosed}, or {error}") from None


def _holds_a_row(cell: str, delimiter: str) -> bool:
    """A comma before a space and a word is a sentence's, as in a soil's description."""
    in_prose = len(re.findall(r", [^\W\d]", cell)) if delimiter == "," else 0
    return cell.count(delimiter) - in_prose >= 3


def _header_row(rows: list[Row], vocabulary: Vocabulary) -> _HeaderRow:
    most_known = 0
    header_at = 0
    for index, (_, cells) in enumerate(rows):
        texts = (c for c in cells[:MOST_COLUMNS] if isinstance(c, str) and not c[:1].isdigit())
        known = {header.spec.name for text in texts if (header := vocabulary.match(text))}
        if len(known) > most_known:
            most_known = len(known)
            header_at = index
        if most_known >= _LEAST_KNOWN and index > header_at + 3:
            break
    return _HeaderRow(most_known, header_at)


def _best_sheet(
    file: InputFile, sheets: dict[str, Iterator[Row]], vocabulary: Vocabulary
) -> RawTable:
    tops = {name: list(islice(rows, _ROWS_SEARCHED)) for name, rows in sheets.items()}
    fits = {name: _header_row(top, vocabulary) for name, top in tops.items() if top}
    if not fits:
        raise InputError(f"{file.name} is empty")
    tables = [name for name, (known, _) in fits.items() if known >= 2]
    if len(tables) > 1:
        raise InputError(f"{file.name} has tables on sheets {', '.join(tables)}: state the sheet")
    name = max(fits, key=lambda name: fits[name].known)
    return _raw_table(file.digest, tops[name], fits[name].at, sheets[name], vocabulary)


def _raw_table(
    digest: Digest,
    top: list[Row],
    header_at: int,
    rest: Iterator[Row],
    vocabulary: Vocabulary,
    batches_from: Callable[[int, int], Iterator[Batch]] | None = None,
) -> RawTable:
    """From the first rows, among which is the header, and the rest.

    `batches_from` takes the first row's number and the width, and is quicker than `rest`.
    """
    if not top:
        raise InputError(f"{digest.name} is empty")
    if len(top) == header_at + 1:  # the row below may be the header's second
        top = [*top, *islice(rest, 1)]
    texts = [_texts(cells) for _, cells in top]
    headers = texts[header_at]
    first_at = header_at
    # The header may be this row and the one above it, or this row and the one below.
    for upper in range(max(header_at - 1, 0), min(header_at + 1, len(top) - 1)):
        joined = _two_rows(texts[upper], texts[upper + 1], vocabulary)
        if joined:
            headers = joined
            first_at = upper
            header_at = upper + 1
            break
    while headers and not headers[-1]:
        headers.pop()
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"{digest.name} is over the limit of {MOST_COLUMNS} columns")
    titles = [" ".join(str(c) for c in cells if c) for _, cells in top[:first_at]]
    rows = chain(top[header_at + 1 :], rest)
    first = next(rows, None)
    if first:
        _, first_cells = first
        with_units = _with_unit_row(headers, first_cells, vocabulary)
        if with_units:
            headers = with_units
        else:
            rows = chain([first], rows)
    batches: Iterator[Batch]
    if batches_from and headers:
        first_rows = (number for number, _ in islice(rows, 1))  # not read until a chunk is
        batches = (batch for row in first_rows for batch in batches_from(row, len(headers)))
    else:
        batches = iter(lambda: list(islice(rows, _ROWS_PER_CHUNK)), [])
    chunks = _chunks(_within_limit(batches, digest.name), len(headers), titles)
    return RawTable(digest, headers, chunks, titles)


def _texts(cells: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in cells]


def _two_rows(upper: list[str], lower: list[str], vocabulary: Vocabulary) -> list[str]:
    """One header from two rows, where a group such as H1 stands over PGA, PGV ...; else none."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    alone = [above for above, below in pairs if not below and vocabulary.match(above)]
    is_data = any(below[:1].isdigit() for below in lower)
    if len(alone) < 2 or is_data or not any(map(vocabulary.match, lower)):
        return []
    headers = []
    group = ""
    names = list(filter(None, lower))
    is_grouped = len(names) > len(set(names))
    for above, below in pairs:
        group = above or group  # a group's name stands over its first column alone
        if below and is_grouped:
            headers.append(f"{group} {below}")
        else:
            headers.append(below or above)
    return headers


def _with_unit_row(headers: list[str], cells: Sequence[Any], vocabulary: Vocabulary) -> list[str]:
    """The headers joined to the row under them, if that row holds units and no number."""
    units = ["" if cell is None else fold_unit(str(cell)).strip("-–—") for cell in cells]
    # Where no column has a unit that matters, the row may be all dashes, or words such as "text".
    has_unit = all(not unit or _PLAIN_UNIT.fullmatch(unit) for unit in units)
    joined = list(headers)
    for index, (header, unit) in enumerate(zip(headers, units, strict=False)):
        match = vocabulary.match(header)
        if match and match.spec.kind == "number" and unit:
            if re.match(r"[+.]?\d", unit) and unit not in match.spec.units:
                return []
            has_unit |= unit in match.spec.units or bool(re.fullmatch(r"[a-z]+/s2?", unit))
            if unit != match.unit and not _NO_UNIT.fullmatch(unit):
                joined[index] = f"{header} [{unit}]"
    return joined if has_unit else []


def _within_limit(batches: Iterator[Batch], name: str) -> Iterator[Batch]:
    count = 0
    for batch in batches:
        rows = len(batch.row_numbers if isinstance(batch, Chunk) else batch)
        count += rows
        if count > MOST_ROWS:
            raise InputError(f"{name} is over the limit of {MOST_ROWS:,} rows")
        if rows:
            yield batch


def _chunks(batches: Iterator[Batch], width: int, remarks: list[str]) -> Iterator[Chunk]:
    """Turn rows into columns. Blank rows are left out, and comments are added to `remarks`."""
    for batch in batches:
        if isinstance(batch, Chunk):
            yield batch
            continue
        numbers = []
        widths = {}
        table: list[Sequence[Any]] = []
        for number, cells in batch:
            is_whole = len(cells) == width and _is_filled(cells[-1])
            if not is_whole:
                filled = [index for index, cell in enumerate(cells) if _is_filled(cell)]
                if not filled:
                    continue
                if filled == [0] and str(cells[0]).lstrip().startswith("#"):
                    remarks.append(str(cells[0]))
                    continue
                if len(cells) < width or filled[-1] >= width:
                    widths[len(table)] = len(cells)
                padding = [""] * (width - len(cells))
                cells = [*cells[:width], *padding]
            numbers.append(number)
            table.append(cells)
        if table:
            yield Chunk(numbers, list(zip(*table, strict=True)), widths)


def _is_filled(cell: Any) -> bool:
    return cell is not None and not (isinstance(cell, str) and not cell.strip())

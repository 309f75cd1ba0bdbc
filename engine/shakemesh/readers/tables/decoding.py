"""Bytes to text, and JSON to rows: an array of objects, one object a line, or GeoJSON points."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from shakemesh.core.errors import InputError, warn
from shakemesh.readers.files.opening import InputFile

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = "is not text, or any other format that shakemesh reads"
_JAPANESE_RUN = re.compile("[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]{2}")
_LONE_KANJI = re.compile("(?<![A-Za-z])[\u4e00-\u9fff](?![A-Za-z])")
_HALF_WIDTH_KANA_RUN = re.compile("[\uff66-\uff9f]{3}")


def decode(file: InputFile, encoding: str | None = None) -> str:
    encoding = encoding or _detect(file)
    try:
        text = file.data.decode(encoding)
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown") from None
    except UnicodeError as error:
        if encoding == "utf-8" and b"\x00" in file.data:
            raise InputError(f"{file.name} {_NOT_TEXT}") from None
        line = file.data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{file.name}, row {line}: not valid {encoding}; state the file's encoding"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{file.name} {_NOT_TEXT}")
    return text


def as_ascii_lines(file: InputFile) -> bytes:
    """A numeric file's bytes, with plain line feeds, however an editor has re-saved it."""
    data = decode(file).encode("ascii", "replace") if marked_encoding(file.data) else file.data
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.lstrip()


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, make certain."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero, and the others hardly ever are.
    even = data[0:4096:2].count(0)
    odd = data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 8 and min(even, odd) * 4 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _detect(file: InputFile) -> str:
    data = file.data
    if marked := marked_encoding(data):
        return marked
    if data.isascii() or b"\x00" in data or _attempt(data, "utf-8") is not None:
        return "utf-8"
    # Western text can be valid cp932 too, but then its "kanji" stand alone among Latin letters.
    as_cp932 = _attempt(data, "cp932") or ""
    as_euc = _attempt(data, "euc_jp") or ""
    if _JAPANESE_RUN.search(as_euc):
        guess = "euc_jp"
    elif any(p.search(as_cp932) for p in (_JAPANESE_RUN, _LONE_KANJI, _HALF_WIDTH_KANA_RUN)):
        return "cp932"
    elif re.search(rb"[\x80-\xff]{4}", data):
        return "utf-8"  # not Western either: let the error show where
    else:
        guess = "cp1252"
    warn(f"{file.name} is read as {guess}; if names look wrong, state its encoding")
    return guess


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


# Numbers stay as typed: an id such as 1.10 is text, and a huge integer cannot stall the parser.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class Unreadable(str):
    """Stands for the cells of a row that is not an object, and says why."""


_NOT_A_POINT = Unreadable("not a point")


def parse_json(text: str, name: str, decoder: json.JSONDecoder | None = None) -> Any:
    try:
        return (decoder or json.JSONDecoder()).decode(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply or holds a huge number") from None


def rows_of_json(text: str, name: str) -> Iterator[tuple[int, Sequence[Any]]]:
    """The keys as a header row, then each object's values."""
    entries = [(number, _flattened(entry)) for number, entry in json_objects(text, name)]
    keys = list(dict.fromkeys(chain.from_iterable(r for _, r in entries if isinstance(r, dict))))
    if not keys:
        has_shapes = any(entry == _NOT_A_POINT for _, entry in entries)
        cause = ": a table takes GeoJSON points, and it has none" if has_shapes else ""
        raise InputError(f"{name} holds no rows{cause}")
    yield 0, keys
    for number, entry in entries:
        if isinstance(entry, dict):
            yield number, list(map(entry.get, keys))
        elif isinstance(entry, Unreadable):
            yield number, [entry]
        else:
            yield number, [Unreadable("not an object")]


def json_objects(text: str, name: str) -> list[tuple[int, Any]]:
    """Each row with its number: from an array, an object's one array of objects, or lines."""
    try:
        whole = parse_json(text, name, DECODER)
    except InputError:
        lines = [(n, _line(line)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        if text.lstrip()[0] == "[" or not any(isinstance(line, dict) for _, line in lines[:2]):
            raise
        return lines
    if isinstance(whole, dict):
        lists = [v for v in whole.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        whole = lists[0] if len(lists) == 1 else [whole]
    return list(enumerate(whole, start=1))


def _line(line: str) -> Any:
    try:
        return DECODER.decode(line.strip())
    except (ValueError, RecursionError):
        return Unreadable("not valid JSON")


def _flattened(entry: Any) -> Any:
    """A GeoJSON point, as its position and properties in one object. Anything else stays."""
    if not (isinstance(entry, dict) and entry.get("type") == "Feature"):
        return entry
    geometry = entry.get("geometry")
    properties = entry.get("properties")
    position = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if not (isinstance(position, list) and len(position) >= 2 and isinstance(position[0], str)):
        return _NOT_A_POINT
    row = {"lon": position[0], "lat": position[1]}
    if isinstance(properties, dict):
        row |= properties
    return row

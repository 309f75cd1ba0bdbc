"""Cells to numbers and to UTC times: missing marks, decimal commas, degrees, zones and eras.

A column of numbers is first tried in one quick pass. If any cell is no plain number, each is looked
at alone. The decimal mark is settled beforehand, from the cells that can be read in only one way.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.readers.tables.plain import PlainCells

MISSING_MARKS = frozenset({
    "", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", "none", "nil", "-", "--", "---",
    "–", "—", "―", "ー", "/", "//", "///", "欠測", "不明", "なし",
})  # fmt: skip
# Numbers that stand for no value; the highest first.
_MISSING_NUMBERS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
# Numbers in thousands, by their separator.
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# With spaces or apostrophes between the thousands.
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_UNDECIDED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # as in 1,234, which may be either
_OTHER = {",": ".", ".": ","}
# A hemisphere or a sign; degrees; perhaps minutes and seconds; or the hemisphere at the end.
_ANGLE = re.compile(
    r"([nsew+-]?) ?([\d.]+) ?"
    r"(?:[°度:] ?(?:([\d.]+) ?['′分:]? ?(?:([\d.]+) ?(?:\"|′′|''|秒)?)?)?)? ?([nsew]?)"
)
_SAMPLED_CELLS = 2000  # of each column, to find its decimal mark


def clean(cell: Any) -> str:
    """A cell's text, stripped, in small letters, and with full-width characters made plain."""
    if cell is None:
        return ""
    text = str(cell).strip().lower()
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip("\u200b\ufeff ")


def decimal_marks(columns: Mapping[str, Sequence[Any]], table: str) -> dict[str, str]:
    """Each column's decimal mark. `1,234` alone could be either, so other cells decide."""
    texts = {name: _texts_among(cells[:_SAMPLED_CELLS]) for name, cells in columns.items()}
    joined = "".join(map("".join, texts.values()))
    if "," not in joined and "，" not in joined:
        return dict.fromkeys(columns, ".")
    texts = {
        name: [t for t in map(clean, cells) if t not in MISSING_MARKS]
        for name, cells in texts.items()
    }
    shown = {name: _mark_shown(cells) for name, cells in texts.items()}
    elsewhere = set(shown.values()) - {None}
    marks = {}
    for name, cells in texts.items():
        undecided = [text for text in cells if _UNDECIDED.fullmatch(text)]
        if shown[name] or not undecided:
            marks[name] = shown[name] or "."
            continue
        own = undecided[0][-4]  # the mark before its last three digits
        if len(undecided) == len(cells) and (own == "." or elsewhere != {"."}):
            marks[name] = own  # a whole column of thousands is not credible
        elif len(elsewhere) == 1 and len(undecided) < len(cells):
            marks[name] = str(next(iter(elsewhere)))
        else:
            raise InputError(
                f"{table}, column {name}: {undecided[0]!r} could hold a decimal mark or a "
                "thousands separator; state decimal = ',' or '.'"
            )
    return marks


def _texts_among(cells: Sequence[Any]) -> Sequence[str]:
    return cells if set(map(type, cells)) == {str} else [c for c in cells if isinstance(c, str)]


def to_numbers(
    cells: Any, decimal: str, is_angle: bool, read_word: Callable[[str], float | None] | None = None
) -> tuple[Floats, dict[int, str]]:
    """Numbers, NaN where missing or unreadable; and the unreadable cells by position."""
    unreadable: dict[int, str] = {}
    values: Floats | None
    if isinstance(cells, PlainCells):
        values, odd = cells.numbers(decimal)
        if len(odd):
            values[odd], among_odd = to_numbers(cells[odd], decimal, is_angle, read_word)
            unreadable = {int(odd[index]): text for index, text in among_odd.items()}
    else:
        values = _quickly(cells, decimal)
        if values is None:
            values, unreadable = _one_by_one(cells, decimal, is_angle, read_word)
    if (values <= _MISSING_NUMBERS[0]).any():
        values[np.isin(values, _MISSING_NUMBERS)] = np.nan
    return values, unreadable


def number_within(text: str) -> float:
    """What a cell such as `>500` or `812 (clipped)` hints at; NaN if nothing."""
    match = re.search(r"\d+(\.\d+)?", clean(text))
    return float(match[0]) if match and "<" not in text else np.nan


def _quickly(cells: Any, decimal: str) -> Floats | None:
    """None unless every cell is empty, or is a number as Python writes it."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        return cells.astype(np.float64)
    try:
        if decimal == "." and "_" not in "".join(cells):  # Python would read 1_0 as 10
            filled = cells if all(cells) else [cell or "nan" for cell in cells]
            return np.fromiter(map(float, filled), np.float64, len(cells))
    except (TypeError, ValueError):
        pass
    return None


def _one_by_one(
    cells: Any, decimal: str, is_angle: bool, read_word: Callable[[str], float | None] | None
) -> tuple[Floats, dict[int, str]]:
    values = np.full(len(cells), np.nan)
    unreadable = {}
    for index, cell in enumerate(cells):
        text = clean(cell)
        if text in MISSING_MARKS:
            continue
        number = _number(text, decimal if isinstance(cell, str) else ".")
        if number is None and is_angle:
            number = _angle(text)
        if number is None and read_word:
            number = read_word(text.replace(" ", "").replace("ー", "-"))
        if number is None:
            unreadable[index] = str(cell).strip()[:40]
        else:
            values[index] = number
    return values, unreadable


def _mark_shown(texts: Sequence[str]) -> str | None:
    """The decimal mark of most of the cells that leave no doubt."""
    votes = {".": 0, ",": 0}
    for text in texts:
        marks = [mark for mark in votes if mark in text and _number(text, mark) is not None]
        if len(marks) == 1 and not _UNDECIDED.fullmatch(text):
            votes[marks[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def _number(text: str, decimal: str) -> float | None:
    other = _OTHER[decimal]
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    if other in text:
        if not _GROUPED[other].fullmatch(text):
            return None
        text = text.replace(other, "")
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def _angle(text: str) -> float | None:
    """35°39'30.9"N, 35度39分30.9秒 or 118.25W."""
    match = _ANGLE.fullmatch(text.replace(",", ".")) if len(text) < 40 else None
    if not match or (match[1] and match[5]):
        return None
    parts = [_number(part or "0", ".") for part in match.group(2, 3, 4)]
    degrees, minutes, seconds = parts
    if degrees is None or minutes is None or seconds is None or max(minutes, seconds) >= 60:
        return None
    sign = -1 if match[1] + match[5] in ("s", "w", "-") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


JST = timezone(timedelta(hours=9))
_ZONES: dict[str, tzinfo] = {"JST": JST, "UTC": UTC, "GMT": UTC, "Z": UTC}
_YEAR_LAST = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)\b")
_PLAIN_TIME = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:[\d:.]+(Z|[+-][\d:]+)?|\d{10}[\d.]*", re.ASCII
)
# ISO 8601, in years that no time zone can take out of `datetime`'s range.
_USUAL_TIME = re.compile(r"[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?", re.ASCII)
_ERA = re.compile(r"(令和|平成|昭和|r|h) ?(\d{1,2}|元)(?=[年./])")
# The year before each Japanese era's first.
_ERA_STARTS = {"令和": 2018, "r": 2018, "平成": 1988, "h": 1988, "昭和": 1925}
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_EXCEL_EPOCH = datetime(1899, 12, 30)


def to_times(
    cells: Sequence[Any], zone_name: str | None, day_first: bool | None, where: str
) -> tuple[NDArray[np.datetime64], dict[int, str]]:
    """Times, NaT where missing or unreadable; and the unreadable cells by position."""
    zone = _zone(zone_name)
    texts = [clean(cell) for cell in cells]
    distinct = set(texts) - MISSING_MARKS
    day_first = _day_first(distinct, where) if day_first is None else day_first
    parsed = {text: _parse(text, zone, day_first) for text in distinct}
    unreadable = {
        index: str(cells[index]).strip()[:40]
        for index, text in enumerate(texts)
        if text in parsed and parsed[text] is None
    }
    return np.array([parsed.get(text) for text in texts], "datetime64[us]"), unreadable


@lru_cache(maxsize=1024)
def plain_time_us(cell: str, zone_name: str | None) -> int:
    """One ISO 8601 or Unix time, as `to_times` reads it. Anything else raises ValueError."""
    zone = _zone(zone_name)
    if _USUAL_TIME.fullmatch(cell):  # every report of a burst has one, and this is far quicker
        stated = datetime.fromisoformat(cell)
        if stated.tzinfo is None:
            stated = datetime.combine(stated.date(), stated.time(), zone)
        return (stated - _EPOCH_UTC) // _MICROSECOND
    moment = _parse(cell.lower(), zone, False) if _PLAIN_TIME.fullmatch(cell) else None
    if moment is None:
        raise ValueError(cell)
    return (moment - _EPOCH) // _MICROSECOND


def _zone(name: str | None) -> tzinfo:
    try:
        return _ZONES.get((name or "UTC").upper()) or ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(f"timezone {name!r} is unknown; use UTC, JST or Asia/Tokyo") from None


def _day_first(texts: set[str], where: str) -> bool:
    """Of dates with the year last: a number over 12 is a day, and dots put the day first."""
    dates = [match for text in sorted(texts) if (match := _YEAR_LAST.match(text))]
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return True
    doubtful = [date[0] for date in dates if int(date[1]) != int(date[3])]
    if doubtful and all(int(date[3]) <= 12 for date in dates):
        raise InputError(
            f"{where}: {doubtful[0]!r} could have the day or the month first; "
            "state day_first = true or false"
        )
    return False


def _parse(text: str, zone: tzinfo, day_first: bool) -> datetime | None:
    try:
        moment = _moment(text, day_first)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=zone)
        return moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, ArithmeticError, KeyError):
        return None


def _moment(text: str, day_first: bool) -> datetime:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's day number
        return _EXCEL_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * 86400, 3))
    if match := re.fullmatch(r"(\d{10})(\.\d+|\d{3})?", text):  # Unix seconds or milliseconds
        return datetime.fromtimestamp(float(f"{match[1]}.{(match[2] or '0').lstrip('.')}"), UTC)
    if text.isdigit() and len(text) not in (8, 12, 14):
        raise ValueError(text)
    if re.match(r"\d{4}-\d\d-\d\d[t ]\d\d:\d\d[\d:.]*(z|[+-][\d:]+)?$", text):
        return datetime.fromisoformat(text.upper())
    # Japanese dates and times are put into forms that dateutil knows.
    text = _ERA.sub(lambda era: str(_ERA_STARTS[era[1]] + int(era[2].replace("元", "1"))), text, 1)
    text = re.sub("[時分]", ":", text)
    text = re.sub("[年月]", "/", text)
    text = re.sub(r"\(.\)|[日秒]", " ", text)  # in the brackets is the day of the week
    text = re.sub(
        r"(午前|午後) ?([\d:.]+)",
        lambda match: match[2].rstrip(":") + ("PM" if match[1] == "午後" else "AM"),
        text,
    )
    # dateutil reads UTC+9 the POSIX way, as nine hours behind.
    text = re.sub(r"(utc|gmt)(?=[+-])", "", text.strip().rstrip(":")).upper()
    return parser.parse(
        text,
        default=_EPOCH,
        dayfirst=day_first and bool(_YEAR_LAST.match(text)),
        tzinfos=_named_zone,
    )


def _named_zone(name: str | None, offset_s: int | None) -> tzinfo | None:
    if offset_s is not None:
        return timezone(timedelta(seconds=offset_s))
    return _ZONES[name] if name else None

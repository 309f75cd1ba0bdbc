"""From a message, in any table format, to rows that may be journalled and rows that may not.

`parse` is the general reader. `QuickReader` learns a message's keys once, by the same rules, and
takes only messages in which every row is sound. Any other gives None, and goes whole to `parse`, so
a row has one reason whichever way it came. In the quick reader, a ValueError or a TypeError means
just that. Every report of a burst comes through it, so it uses `map` and plain floats, and no
NumPy.
"""

import json
import math
import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, compress
from math import isnan
from operator import gt, itemgetter, lt, mul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shakemesh.core.errors import InputError
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE, distance_from_box_km
from shakemesh.core.observations import NO_OBSERVATIONS, Observations, SetAside, concatenate
from shakemesh.core.screening import OVERFLOW_MARKS
from shakemesh.live.config import LiveConfig
from shakemesh.live.reports import CORRECTION, DRILL, Report, to_reports
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.observation_table import (
    observations_of,
    read_report_table,
    report_bindings,
)
from shakemesh.readers.tables.cells import plain_time_us
from shakemesh.readers.tables.decoding import DECODER, decode, json_objects
from shakemesh.readers.tables.headers import ZONE_UNITS
from shakemesh.readers.tables.table import identifier

FARTHEST_KM = 1000.0  # from the map; a station beyond it most likely has a wrong position
_MOST_RETRIED_ROWS = 500  # of JSON that is read row by row, at some milliseconds each
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")

MARKS = {"correction": CORRECTION, "drill": DRILL}  # the columns that set a bit of `Report.marks`
_YES = ("true", "1", "1.0", "yes", "y")
_NO = ("", "false", "0", "0.0", "no", "n")


class Parsed(NamedTuple):
    reports: list[Report]
    rejected: list[dict[str, Any]]  # {"row", "reason"}


def parse(
    message: bytes | pd.DataFrame | Observations, config: LiveConfig, name: str = "message"
) -> Parsed:
    """Raises InputError only if the message as a whole is unreadable."""
    marks: dict[str, int] = {}  # by each row's origin; reading the rows fills it
    if isinstance(message, Observations):
        rows = message
    elif isinstance(message, pd.DataFrame):
        rows = _rows(message, config, marks)
    else:
        rows = _rows_of_file(InputFile(name, message), config, marks)
    if config.stations and len(rows):
        rows = config.stations.complete(rows, quiet=True)
    rows = rows.setting_aside(_problems(rows, config))
    rejected = [{"row": _row_number(row), "reason": _reason(row)} for row in rows.set_aside]
    reports = to_reports(rows, [marks.get(origin, 0) for origin in rows.origin])
    return Parsed(reports, sorted(rejected, key=lambda entry: entry["row"]))


def unreadable(reason: str) -> Parsed:
    """A message that is rejected as a whole."""
    return Parsed([], [{"row": 0, "reason": reason[:500]}])


def is_mark_set(cell: str) -> bool:
    if cell.lower() not in (*_YES, *_NO):
        raise ValueError(f"{cell[:40]!r} is not true or false")
    return cell.lower() in _YES


def is_sound_name(name: str, config: LiveConfig) -> bool:
    return not (
        len(name) > config.limits.name_length or _CONTROL.search(name) or name in (".", "..")
    )


def _rows(
    source: InputFile | pd.DataFrame, config: LiveConfig, marks: dict[str, int]
) -> Observations:
    table = read_report_table(source, config.table)
    for name, bit in MARKS.items():
        if name not in table:
            continue
        for row, (origin, cell) in enumerate(zip(table.origins(), table.texts(name), strict=True)):
            try:
                if is_mark_set(cell):
                    marks[origin] = marks.get(origin, 0) | bit
            except ValueError as error:
                table.problems[row] = table.problems[row] or f"column {name}: {error}"
    try:
        return observations_of(table, has_station_list=True)
    except InputError as error:  # a column is missing, so every row is bad
        return _all_rejected(
            zip(table.row_numbers.tolist(), table.problems, strict=True), str(error)
        )


def _rows_of_file(file: InputFile, config: LiveConfig, marks: dict[str, int]) -> Observations:
    if re.fullmatch(r"\[\s*\]\s*", file.opening):
        return NO_OBSERVATIONS
    try:
        return _rows(file, config, marks)
    except InputError:
        # In JSON each row has its own keys, so one odd key must cost only its row.
        if not file.opening.startswith(("[", "{")):
            raise
        entries = json_objects(decode(file), file.name)
        if not 0 < len(entries) <= _MOST_RETRIED_ROWS:
            raise
    parts = []
    for number, entry in entries:
        own_marks: dict[str, int] = {}
        try:
            row = _rows(InputFile(file.name, json.dumps([entry]).encode()), config, own_marks)
        except InputError as error:
            cause = str(error) if isinstance(entry, dict) else "not an object"
            parts.append(_all_rejected([(number, "")], cause))
            continue
        row.origin[:] = f"row {number}"
        marks[f"row {number}"] = sum(own_marks.values())
        if row.set_aside:
            row = _all_rejected([(number, row.set_aside[0].reason)], "")
        parts.append(row)
    return concatenate(parts)


def _all_rejected(rows: Any, reason: str) -> Observations:
    """Each of `rows` is a number and its own reason. Where that is empty, it gets `reason`."""
    set_aside = tuple(SetAside("", own or reason, f"row {number}") for number, own in rows)
    return replace(NO_OBSERVATIONS, set_aside=set_aside)


def _problems(rows: Observations, config: LiveConfig) -> np.ndarray:
    """Why each row cannot be taken; "" where it can."""
    reasons = np.full(len(rows), "", dtype=object)
    longest = config.limits.name_length
    away_km = distance_from_box_km(rows.lon, rows.lat, config.mesh.bbox)
    for row in np.flatnonzero(away_km > FARTHEST_KM):
        reasons[row] = (
            f"lon {rows.lon[row]:g}, lat {rows.lat[row]:g} is {away_km[row]:,.0f} km from the map"
        )
    reasons[np.isnan(rows.lon)] = "no position: send lon and lat, or list the station in --stations"
    for kind in ("station", "event", "horizontal"):
        names = getattr(rows, kind)
        for name in {name for name in names.tolist() if not is_sound_name(name, config)}:
            reasons[names == name] = (
                f"{kind} is over {longest} characters, or holds a control character or only dots"
            )
    return reasons


def _row_number(row: SetAside) -> int:
    match = re.search(r"(?:row|entry) (\d+)$", row.origin)
    return int(match[1]) if match else 0


def _reason(row: SetAside) -> str:
    station = f"station {row.station[:40]}: " if row.station else ""
    return station + row.reason[:300]


_TEXTS = ("station", "event", "horizontal", "time", "correction", "drill")
_PLACE = ("lon", "lat", "vs30", "vs20")
_UNPLAIN_CSV = re.compile(r"[^ -~\n]|[\"#;|<{]")  # not ASCII, or a sign of quotes or other formats
_NOWHERE = (math.nan, math.nan, math.nan)  # the lon, lat and Vs30 of a station that is not listed
# Each row gets two more cells, which stand for any text and any number that a message lacks.
_ABSENT_CELLS = (None, "nan")
_ABSENT_TEXT = -2
_ABSENT_NUMBER = -1

_Picker = Callable[[Sequence[Any]], Sequence[Any]]  # takes some of a row's cells


@dataclass(frozen=True)
class _RowLayout:
    """Where a row's cells are, for one list of keys."""

    texts: _Picker  # each of _TEXTS
    numbers: _Picker  # each of _PLACE, and then the measures in their order
    factors: tuple[float, ...] | None  # from each number's unit to ours; None if all are 1
    lows: tuple[float, ...]  # the valid range of each number
    highs: tuple[float, ...]
    overflows: frozenset[float]  # the values that stand for an overflow
    names: tuple[str, ...]  # of the measures
    timezone: str | None
    # The general reader takes the line of a CSV that names most columns for its header. This says
    # that no sound row can name more than these keys do.
    is_surely_header: bool
    all_names: str  # `Report.columns` and the packer of `Report.numbers`, for a row with no gap
    pack: Callable[..., bytes]


class QuickReader:
    def __init__(self, config: LiveConfig) -> None:
        table = config.table
        listed = config.stations.facts if config.stations else {}
        self._config = config
        self._usable = not (table.crs or table.encoding or table.decimal == ",")
        self._listed = {name: tuple(facts[:3].tolist()) for name, facts in listed.items()}
        self._layout = lru_cache(256)(self._learn)
        self._name = lru_cache(65_536)(self._sound_name)
        west, south, east, north = config.mesh.bbox
        margin = FARTHEST_KM / KM_PER_DEGREE / 1.5  # each way, so that a corner is near enough too
        self._lon_range = (west - margin, east + margin)
        self._lat_range = (max(south - margin, -90), min(north + margin, 90))

    def read(self, message: bytes) -> list[Report] | None:
        if not self._usable:
            return None
        try:
            keys, rows = _cells(message.decode())
            layout = self._layout(keys) if rows else None
            if layout is None:
                return None
            if not (layout.is_surely_header or message.startswith((b"{", b"["))):
                return None
            return [self._report(layout, [*cells, *_ABSENT_CELLS]) for cells in rows]
        except (ValueError, TypeError, RecursionError):
            return None

    def _learn(self, keys: tuple[str, ...]) -> _RowLayout | None:
        try:
            bound = report_bindings(keys, self._config.table)
        except InputError:
            return None
        columns = [binding.spec.column for binding in bound.values() if binding.spec.column]
        measures = sorted(columns, key=lambda column: column.order)
        names = tuple(column.name for column in measures)
        if not (names and "station" in bound) or ("lon" in bound) != ("lat" in bound):
            return None
        if bound.keys() - {*_TEXTS, *_PLACE, *names}:  # such as x and y, a date, or a unit column
            return None
        if any(binding.twins for binding in bound.values()):
            return None
        numbers = [bound.get(name) for name in (*_PLACE, *names)]
        limits: list[tuple[float, float]] = [(-180, 360), (-90, 90)]
        for binding in numbers[2:]:
            valid = binding.spec.valid if binding else None
            limits.append(valid or (0, 0))
        factors = tuple(binding.factor if binding else 1.0 for binding in numbers)
        number_count = sum(1 for binding in numbers if binding)
        time_unit = bound["time"].unit if "time" in bound else ""
        states_timezone = time_unit in ZONE_UNITS
        text_indices = [bound[name].index if name in bound else _ABSENT_TEXT for name in _TEXTS]
        number_indices = [binding.index if binding else _ABSENT_NUMBER for binding in numbers]
        return _RowLayout(
            texts=itemgetter(*text_indices),
            numbers=itemgetter(*number_indices),
            factors=factors if set(factors) != {1.0} else None,
            lows=tuple(low for low, _ in limits),
            highs=tuple(high for _, high in limits),
            overflows=frozenset(mark * factor for mark in OVERFLOW_MARKS for factor in factors),
            names=names,
            timezone=time_unit if states_timezone else self._config.table.timezone,
            is_surely_header=len(keys) - number_count <= len(bound),
            all_names=" ".join(names),
            pack=struct.Struct(f"<{3 + len(names)}d").pack,
        )

    def _report(self, layout: _RowLayout, cells: Sequence[Any]) -> Report:
        """Raises ValueError or TypeError for a row that the general reader must judge."""
        numbers = _numbers(layout, cells)
        lon, lat, vs30, _ = numbers[: len(_PLACE)]
        values = numbers[len(_PLACE) :]
        station, event, horizontal, time, correction, drill = layout.texts(cells)
        station = self._name(station)
        if not station or isnan(lon) != isnan(lat) or not layout.overflows.isdisjoint(values):
            raise ValueError
        lon, lat, vs30 = self._place(station, lon, lat, vs30)
        if isnan(sum(values)):
            is_present = [not isnan(value) for value in values]
            names = " ".join(compress(layout.names, is_present))
            values = list(compress(values, is_present))
            packed = struct.pack(f"<{3 + len(values)}d", lon, lat, vs30, *values)
        else:
            names = layout.all_names
            packed = layout.pack(lon, lat, vs30, *values)
        if not names:
            raise ValueError
        time_us = None if time is None or time == "" else plain_time_us(time, layout.timezone)
        marks = 0
        if correction is not None and is_mark_set(str(correction)):
            marks |= CORRECTION
        if drill is not None and is_mark_set(str(drill)):
            marks |= DRILL
        return Report(
            event=self._name(event),
            station=station,
            time_us=time_us or 0,
            timed=time_us is not None,
            triggered=False,  # the gate sets these two
            received_us=0,
            horizontal=self._name(horizontal).lower(),
            columns=names,
            numbers=packed,
            marks=marks,
        )

    def _place(self, station: str, lon: float, lat: float, vs30: float) -> tuple[float, ...]:
        """The same three, with the station list's in place of any that are missing."""
        listed_lon, listed_lat, listed_vs30 = self._listed.get(station, _NOWHERE)
        if isnan(lon):
            lon = listed_lon
            lat = listed_lat
        if isnan(vs30):  # always the same NaN, since reports are compared as bytes
            vs30 = math.nan if isnan(listed_vs30) else listed_vs30
        west, east = self._lon_range
        south, north = self._lat_range
        if not (west <= lon <= east and south <= lat <= north):
            raise ValueError
        return lon, lat, vs30

    def _sound_name(self, cell: str | None) -> str:
        if cell is None:
            return ""
        if not isinstance(cell, str):
            raise ValueError
        name = identifier(cell)
        if not is_sound_name(name, self._config):
            raise ValueError
        return name


def _numbers(layout: _RowLayout, cells: Sequence[Any]) -> list[float]:
    """A row's numbers, in our units. The decoder leaves JSON's numbers as text."""
    texts = layout.numbers(cells)
    if not all(texts):
        texts = ["nan" if cell is None or cell == "" else cell for cell in texts]
    # `join` raises TypeError for what is not text, such as false. Python would read 1_0 as 10.
    if "_" in "".join(texts):
        raise ValueError
    numbers = list(map(float, texts))
    if layout.factors:
        numbers = list(map(mul, numbers, layout.factors))
    if any(map(lt, numbers, layout.lows)) or any(map(gt, numbers, layout.highs)):
        raise ValueError
    return numbers


def _cells(text: str) -> tuple[tuple[str, ...], Sequence[Any]]:
    """The keys, and each row's cells, of flat JSON objects or of plain CSV."""
    if not text.startswith(("{", "[")):
        text = text.replace("\r\n", "\n").removesuffix("\n")
        header, *lines = (line.split(",") for line in text.split("\n"))
        if _UNPLAIN_CSV.search(text) or any(len(line) != len(header) for line in lines):
            raise ValueError
        return tuple(header), lines
    try:
        whole = DECODER.decode(text)
        objects = whole if isinstance(whole, list) else [whole]
    except ValueError:
        objects = [DECODER.decode(line) for line in text.split("\n") if line.strip()]
    rows: list[Any]
    if len(objects) == 1 and type(objects[0]) is dict:
        keys = tuple(objects[0])
        rows = [objects[0].values()]
    else:
        keys = tuple(dict.fromkeys(chain.from_iterable(map(dict.keys, objects))))
        rows = [list(map(each.get, keys)) for each in objects]
    outer_arrays = 1 if text.startswith("[") else 0
    if '"Feature"' in text or text.count("[") > outer_arrays:  # GeoJSON, or rows within
        raise ValueError
    return keys, rows

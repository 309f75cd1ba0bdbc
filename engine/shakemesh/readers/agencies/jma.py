"""Intensities as the Japan Meteorological Agency publishes them, and its list of stations.

In its bulletin, each earthquake is one or more hypocentre records, which start with A, B or D, and
then a record for each station. Fields are at fixed places, counted from 1. Its telegram VXSE53 is
XML, with the intensity class at each station.
"""

import math
import re
from dataclasses import replace
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, warn
from shakemesh.core.measures.intensity import CLASS_MIDDLES, CLASS_NAMES
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.earthquakes.hypocentres import origin_time
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.rows import RowBuilder, number
from shakemesh.readers.tables.decoding import decode

STATION_LIST_NAME = "code_p.dat"
_INTENSITY = Column("intensity")
_PGA = Column("pga")
_RECORD_BYTES = 96
_LISTED = re.compile(r"^(\d{7})\t[^\t\n]*\t(\d\d)(\d\d)\t(\d{3})(\d\d)\b", re.MULTILINE)
_MIDDLES = dict(zip(CLASS_NAMES, CLASS_MIDDLES, strict=True))


def is_bulletin(file: InputFile) -> bool:
    return bool(re.match(r"[ABD]\d{8}[\d /]{8}[\d .]{24}", file.opening))


def read_bulletin(file: InputFile) -> Observations:
    """Positions are NaN: they come from the station list."""
    rows = RowBuilder("three-component vector")
    event = ""
    time = None
    follows_hypocentre = False
    # Places are counted in bytes of cp932, whatever the file has been re-saved as.
    lines = decode(file).encode("cp932", "replace").splitlines()
    for count, line in enumerate(lines, start=1):
        if line[:1] in (b"A", b"B", b"D"):
            if not follows_hypocentre:
                event, time = _bulletin_event(line, rows.hypocentres)
            follows_hypocentre = True
        elif line.strip():
            follows_hypocentre = False
            station = line[:7].decode("ascii", "replace").strip()
            values = {
                _INTENSITY: _field(line, 21, 22) / 10,
                _PGA: _field(line, 30, 34) / 10 or math.nan,
            }
            problem = "" if event else "its hypocentre record is unreadable"
            if (
                not station.isdecimal()
                or len(line) < 34
                or line[28:29].strip()
                or line[34:35].strip()
            ):
                problem = f"the line is not a station record of {_RECORD_BYTES} bytes"
            rows.add(
                station, f"{file.name}, row {count}", values, event, time=time, problem=problem
            )
    return rows.build()


def is_telegram(file: InputFile) -> bool:
    return file.opening.startswith("<") and "xml.kishou.go.jp/jmaxml" in file.opening


def read_telegram(file: InputFile) -> Observations:
    """Positions are NaN: they come from the station list."""
    root = parse_xml(file)
    rows = RowBuilder("three-component vector")
    event = _text(root, "Head/EventID")
    status = _text(root, "Control/Status")
    if _text(root, "Head/InfoType") == "取消":
        raise InputError(f"{file.name} cancels the telegram of event {event}")
    stations = list(root.iter("IntensityStation"))
    if not stations:
        title = _text(root, "Control/Title")
        raise InputError(f"{file.name} is JMA's telegram {title}, which lists no station")
    if status not in ("", "通常"):
        warn(f"{file.name} is a drill or a test ({status}), and no real earthquake")
    # Later telegrams of an event replace earlier ones.
    issued = origin_time({"time": _text(root, "Control/DateTime")})
    for count, station in enumerate(stations, start=1):
        named = _text(station, "Int")
        values = {_INTENSITY: _MIDDLES[named]} if named in _MIDDLES else {}
        problem = "" if values else f"its class is {named!r}"
        if "弱以上" in named:  # presumed 5- or more, but not received: so much is lost with it
            values = {_INTENSITY: _MIDDLES["5-"]}
        time = issued.replace(tzinfo=None) if issued else None
        origin = f"{file.name}, entry {count}"
        rows.add(_text(station, "Code"), origin, values, event, time=time, problem=problem)
    quake = root.find("Body/Earthquake")
    if quake is not None:
        rows.hypocentres[event] = _telegram_earthquake(quake)
    return replace(rows.build(), has_classes=True)


def detect_station_list(file: InputFile) -> bool:
    return bool(_LISTED.match(file.opening))


def read_station_list(file: InputFile) -> dict[str, Floats]:
    """Each code's lon, lat, and no Vs30 or Vs20."""
    return {
        code: np.array([int(lon) + int(lon_min) / 60, int(lat) + int(lat_min) / 60, np.nan, np.nan])
        for code, lat, lat_min, lon, lon_min in _LISTED.findall(decode(file).replace("\r", "\n"))
        if int(lat)
    }


def _bulletin_event(line: bytes, hypocentres: dict[str, Earthquake]) -> tuple[str, datetime | None]:
    stamp = line[1:15].decode("ascii", "replace").replace(" ", "0").replace("/", "0")
    try:
        time = datetime.strptime(stamp[:12], "%Y%m%d%H%M") + timedelta(
            seconds=int(stamp[12:]), hours=-9
        )
    except (ValueError, OverflowError):
        return "", None
    whole_km = line[47:49] == b"  "
    hypocentres[f"jma{stamp}"] = Earthquake.at(
        lon=_field(line, 33, 36) + _hundredths(line, 37, 40) / 60,
        lat=_field(line, 22, 24) + _hundredths(line, 25, 28) / 60,
        depth_km=_field(line, 45, 49) / (1 if whole_km else 100),
        magnitude=_field(line, 53, 54) / 10,
        time=time,
    )
    return f"jma{stamp}", time


def _field(line: bytes, first: int, last: int) -> float:
    """The number in these places, both included."""
    return number(line[first - 1 : last])


def _hundredths(line: bytes, first: int, last: int) -> float:
    """A field with two implied decimals, which may be blank."""
    return number(line[first - 1 : last].replace(b" ", b"0")) / 100


def _telegram_earthquake(quake: Element) -> Earthquake:
    # As in +37.5+137.2-10000/, where any part may be missing.
    signed = re.findall(r"[+-][\d.]+", _text(quake, ".//Coordinate"))
    lat, lon, height_m = map(number, [*signed, "", "", ""][:3])
    magnitude = number(_text(quake, "Magnitude"))
    time = _text(quake, "OriginTime")
    return Earthquake.at(lon, lat, abs(height_m) / 1000, magnitude, origin_time({"time": time}))


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()

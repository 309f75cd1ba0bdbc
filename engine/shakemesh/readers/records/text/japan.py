"""Japan's accelerograms in text: K-NET and KiK-net, and JMA's CSV."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.errors import InputError
from shakemesh.core.measures.table import ACCELERATION_UNITS
from shakemesh.core.runtime.compiling import kernel
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.channels import OFF_THE_GROUND, is_vertical
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.records.components import Component
from shakemesh.readers.rows import number
from shakemesh.readers.tables.decoding import as_ascii_lines, decode
from shakemesh.readers.tables.headers import fold_unit
from shakemesh.waveforms.record import Label

_JST = timedelta(hours=9)  # both give Japan's time, which is so far ahead of UTC

# --------------------------------------------------------------------------------------------------
# NIED's K-NET and KiK-net ASCII: one component a file.


_KNET_HEADER_LINES = 17
_VALUE_COLUMN = 18  # where a header line's value starts
# The first sample is this long before the header's Record Time.
_BEFORE_TRIGGER = timedelta(seconds=15)
# KiK-net numbers its borehole sensor 1-3 and its surface sensor 4-6.
_DIRECTIONS = {"N-S": 0, "E-W": 1, "U-D": 2} | {str(n + 1): n % 3 for n in range(6)}
_NAMES = ("N-S", "E-W", "U-D")
# Bytes, for the kernel.
_SPACE = ord(" ")
_MINUS = ord("-")
_ZERO = ord("0")
_NINE = ord("9")


def is_knet(file: InputFile) -> bool:
    return file.opening.startswith("Origin Time")


def read_knet(file: InputFile) -> Iterator[Component]:
    *lines, body = as_ascii_lines(file).split(b"\n", _KNET_HEADER_LINES)
    texts = (line.decode("latin-1") for line in lines)
    header = {text[:_VALUE_COLUMN].strip(): text[_VALUE_COLUMN:].strip() for text in texts}
    try:
        label = _knet_label(header, file.name)
        direction = header["Dir."]
        index = _DIRECTIONS[direction]
        rate_hz = float(header["Sampling Freq(Hz)"].removesuffix("Hz"))
        gal, counts_at_full_scale = map(float, header["Scale Factor"].split("(gal)/"))
        scale = gal / counts_at_full_scale
        expected = round(float(header["Duration Time(s)"]) * rate_hz)
        stated_gal = float(header["Max. Acc. (gal)"])
        step_s = 1 / rate_hz
    except (KeyError, ValueError, ArithmeticError) as error:
        cause = "is cut short" if len(lines) < _KNET_HEADER_LINES else f"cannot be read at {error}"
        raise InputError(f"{file.name}: its K-NET header {cause}") from None
    counts = np.empty(len(body) // 2 + 1, np.int32)
    found = parse_counts(np.frombuffer(body, np.uint8), counts)
    counts = counts[: max(found, 0)]
    if found < 0:
        row = _KNET_HEADER_LINES + 1 + body.count(b"\n", 0, -found - 1)
        problem = f"damaged: row {row} is not whole numbers"
    else:
        problem = _disagreement(counts, expected, scale, stated_gal, body)
    borehole = direction in ("1", "2", "3") or bool(re.search(r"\.(NS|EW|UD)1$", file.name))
    name = _NAMES[index]
    misplaced = OFF_THE_GROUND if borehole else ""
    yield Component(label, name, is_vertical(name), step_s, scale, counts, problem, misplaced)


def _knet_label(header: dict[str, str], name: str) -> Label:
    origin = _knet_time(header["Origin Time"])
    trigger = _knet_time(header["Record Time"])
    quake = Earthquake.at(
        lon=number(header["Long."]),
        lat=number(header["Lat."]),
        depth_km=number(header["Depth. (km)"]),
        magnitude=number(header["Mag."]),
        time=origin - _JST,
    )
    lon = float(header["Station Long."])
    lat = float(header["Station Lat."])
    start = trigger - _BEFORE_TRIGGER - _JST
    return Label(header["Station Code"], name, f"{origin:%Y%m%d%H%M%S}", lon, lat, start, quake)


def _knet_time(text: str) -> datetime:
    return datetime.fromisoformat(text.replace("/", "-")).replace(tzinfo=None)


def _disagreement(
    counts: NDArray[Any], expected: int, scale: float, stated_gal: float, body: bytes
) -> str:
    if len(counts) != expected or not expected:
        fault = "truncated" if len(counts) <= expected else "damaged"
        return f"{fault}: {len(counts):,} samples where its duration calls for {expected:,}"
    mean = counts.mean()
    peak_gal = max(counts.max() - mean, mean - counts.min()) * scale
    if not abs(peak_gal - stated_gal) <= 0.01 * stated_gal + 0.002:
        return f"damaged: its peak is {peak_gal:.3f} gal where its header says {stated_gal:g}"
    # Numbers are in fields of 9 characters, of which the last is a space.
    last_line = body[-80:].rpartition(b"\n")[2]
    if last_line[-1:].isdigit() and len(last_line) % 9 != 8 and body[8:9] == b" ":
        return "truncated: its last number is cut"
    return ""


@kernel
def parse_counts(text: NDArray[np.uint8], counts: NDArray[np.int32]) -> int:
    """How many integers the text holds; or minus one minus the place of a stray character."""
    found = 0
    value = 0
    digits = 0
    sign = 1
    for place in range(len(text) + 1):
        byte = text[place] if place < len(text) else _SPACE
        if _ZERO <= byte <= _NINE and digits < 9:  # nine digits always fit 32 bits
            value = value * 10 + byte - _ZERO
            digits += 1
        elif byte <= _SPACE and (digits or sign > 0):
            counts[found] = sign * value
            found += digits > 0  # without a branch; after no digits the slot is written again
            value = 0
            digits = 0
            sign = 1
        elif byte == _MINUS and not digits and sign > 0:
            sign = -1
        else:
            return -1 - place
    return found


# --------------------------------------------------------------------------------------------------
# The Japan Meteorological Agency's strong-motion CSV.


_JMA_HEADER_LINES = 7
_EXCEL_EPOCH = datetime(1899, 12, 30)


def is_jma_csv(file: InputFile) -> bool:
    return file.opening.lstrip('"').startswith("SITE CODE")


def read_jma_csv(file: InputFile) -> Iterator[Component]:
    text = decode(file).replace('"', "").replace("\t", ",").replace(";", ",")
    lines = [line.strip(" ,") for line in text.splitlines()]
    lines = [line for line in lines if line]
    try:
        site, lat, lon, rate, unit, start = (line.split("=", 1)[1].strip() for line in lines[:6])
        names = [name.strip().upper() for name in lines[6].split(",")]
        step_s = 1 / float(rate.lower().removesuffix("hz"))
        scale = ACCELERATION_UNITS[fold_unit(unit.partition("(")[0])]
        label = _jma_label(site.split(","), float(lon), float(lat), start, file.name)
        if sorted(names) != ["EW", "NS", "UD"]:
            raise ValueError(lines[6][:40])
    except (LookupError, ValueError, ArithmeticError, TypeError):
        found = " | ".join(lines[1:_JMA_HEADER_LINES])[:200]
        raise InputError(
            f"{file.name}: its JMA header must give SITE CODE, LAT., LON., SAMPLING RATE, UNIT "
            f"and INITIAL TIME, then NS, EW, UD; after the first line it has {found!r}"
        ) from None
    body = lines[_JMA_HEADER_LINES:]
    problem = ""
    try:
        samples = (
            np.loadtxt(body, delimiter=",", comments=None, ndmin=2).T if body else np.empty((3, 0))
        )
        if len(samples) != 3:
            raise ValueError("it has not three columns")
    except ValueError as error:
        cut = body[-1].count(",") < 2
        samples = np.empty((3, 0))
        problem = (
            "truncated: its last row is cut" if cut else f"damaged: {str(error).partition(';')[0]}"
        )
    for name, counts in zip(names, samples, strict=True):
        yield Component(label, name, is_vertical(name), step_s, scale, counts, problem)


def _jma_label(site: list[str], lon: float, lat: float, start: str, name: str) -> Label:
    """The first line holds the code and name, then the epicentre, not the station's position."""
    code = re.match("[0-9A-Za-z]*", site[0])
    began = datetime(*map(int, re.findall(r"\d+", start)[:6]))  # type: ignore[arg-type]
    stated = [number(text) for text in site[1:]] + [math.nan] * 5  # any may be missing
    source_lat, source_lon, depth_km, magnitude, day = stated[:5]
    origin = None
    quake = None
    if 1e4 < day < 1e5:  # a spreadsheet's day number, which may be rounded to just under a minute
        origin = _EXCEL_EPOCH + timedelta(days=day + 1e-7)
        quake = Earthquake.at(source_lon, source_lat, depth_km, magnitude, origin - _JST)
    return Label(
        station=(code and code[0]) or site[0].strip(),
        origin=name,
        event=f"{origin:%Y%m%d%H%M}00" if origin else "",  # to the minute, like K-NET's
        lon=lon or math.nan,
        lat=lat or math.nan,
        start=began - _JST,
        hypocentre=quake,
    )

"""Accelerograms in numbered volumes, raw (V0, V1) or corrected (V2): COSMOS, CSMIP and GeoNet."""

import math
import re
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import NoAcceleration
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.channels import (
    OFF_THE_GROUND,
    ON_A_STRUCTURE,
    is_at_surface,
    is_on_structure,
    is_vertical,
)
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.records.components import Component
from shakemesh.readers.records.text.fixed_width import (
    Fields,
    found,
    gal_per,
    lines_of,
    number_after,
    numbers_of,
    peak_problem,
    position_in,
    reading,
    time_in,
    time_of,
)
from shakemesh.waveforms.record import Label

# --------------------------------------------------------------------------------------------------
# COSMOS V0, V1 and V2: text, a header of integers, one of reals, comments and samples.


_COSMOS_START = re.compile(r"\(Format v\d\d\.\d\d with +(\d+) text lines\)")
_UNKNOWN = -999  # what the headers hold for a value that is not known
# Places in the header of integers, counted from 0.
_STAGE = 0  # of processing: 2 is corrected
_STATION_TYPE = 18
_AZIMUTH = 53
_START_TIME = [39, 41, 42, 43, 44]  # year, month, day, hour, minute
# Places in the header of reals.
_MICROVOLTS_PER_COUNT = 21
_START_SECOND = 29
_RAW_STEP_S = 33
_VOLTS_PER_G = 41
_GAIN = 46
_STEP_MS = 61
_PEAK = 63

_VERTICAL_AZIMUTHS = (400, 401, 402)  # codes that stand in place of an angle


def is_cosmos(file: InputFile) -> bool:
    return bool(_COSMOS_START.search(file.opening[:100]))


def read_cosmos(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    starts = [
        at for at, line in enumerate(lines) if "(Format v" in line and _COSMOS_START.search(line)
    ]
    blocks = [lines[a:b] for a, b in zip(starts, [*starts[1:], len(lines)], strict=True)]
    blocks = [block for block in blocks if "accel" in block[0].lower()]
    if not blocks:
        raise NoAcceleration(f"{file.name} holds no acceleration: {lines[0][:25].strip()}")
    with reading(file, "COSMOS"):
        for block in blocks:
            yield _cosmos_component(block, file.name, len(blocks) > 3)


def _cosmos_component(lines: list[str], origin: str, is_array: bool) -> Component:
    at = int(found(_COSMOS_START.pattern, lines[0])[1])
    text = "\n".join(lines[:at])
    integers, at = _cosmos_header(lines, at)
    reals, at = _cosmos_header(lines, at)
    comment_count = int(lines[at].split()[0])
    comments = lines[at + 1 : at + 1 + comment_count]
    at += 1 + comment_count
    about = lines[at]  # the samples' number, unit and Fortran format
    fields = Fields.stated_in(about.rpartition("ormat")[2])  # "Format" or "format"
    samples, problem = fields.read(lines[at + 1 :], int(about.split()[0]))
    unit = found(r"units *= *([^(,]+)", about)[1].strip()
    if unit == "counts":
        volts_per_count = 1e-6 * reals[_MICROVOLTS_PER_COUNT] / np.nan_to_num(reals[_GAIN], nan=1)
        scale = float(volts_per_count / reals[_VOLTS_PER_G] * STANDARD_GRAVITY_GAL)
        if not 0 < abs(scale) < math.inf:
            scale = 1.0
            problem = "uncalibrated: it is in counts, with no sensitivity"
    else:
        scale = gal_per(unit)
        problem = problem or peak_problem(samples, reals[_PEAK], 1e-3)
    code = re.search(r"<SCNL> *\w*\.(\w+)", " ".join(comments))
    is_up = integers[_AZIMUTH] in _VERTICAL_AZIMUTHS
    if code:
        name = code[1]
    elif is_up:
        name = "Up"
    else:
        name = f"{integers[_AZIMUTH]:g}"
    location = found("Location:(.*)|$", text)[1] or ""
    on_structure = is_on_structure(location) or (
        is_on_structure("", integers[_STATION_TYPE]) and not re.search("(?i)free.?field", location)
    )
    depth_m = np.nan_to_num(number_after("depth:?", location))
    misplaced = "" if is_at_surface(depth_m) else OFF_THE_GROUND
    step_s = np.nan_to_num(reals[_STEP_MS] / 1000, nan=reals[_RAW_STEP_S])
    return Component(
        label=_cosmos_label(text, integers, reals, origin),
        name=name,
        vertical=is_vertical(name) or is_up,
        step_s=float(step_s),
        gal_per_count=scale,
        counts=samples,
        problem=problem,
        misplaced=ON_A_STRUCTURE if on_structure else misplaced,
        sensor=f"{location.strip() if is_array else ''} {integers[_STAGE]}",
        off_surface_m=abs(depth_m),
        is_raw=integers[_STAGE] < 2,
    )


def _cosmos_header(lines: list[str], at: int) -> tuple[Floats, int]:
    """Its values, NaN where unknown; and the line after it."""
    count = int(lines[at].split()[0])
    fields = Fields.stated_in(lines[at])
    own = lines[at + 1 : at + 1 + fields.lines_for(count)]
    values, problem = numbers_of(" ".join(own).split(), count)
    if problem:
        values, problem = fields.read(own, count)
    if problem:
        raise ValueError(problem)
    return np.where(values == _UNKNOWN, np.nan, values), at + 1 + len(own)


def _cosmos_label(text: str, integers: Floats, reals: Floats, origin: str) -> Label:
    code = re.search(r"Code: *([\w-]+)", text) or found(r"Statn No: *([\w-]+)", text)
    start = time_of(*integers[_START_TIME], np.nan_to_num(reals[_START_SECOND]))
    lat, lon = reals[0:2].tolist()
    event_lat, event_lon, depth_km = reals[9:12].tolist()
    magnitude = next((x for x in reals[12:16].tolist() if not math.isnan(x)), math.nan)
    quake = Earthquake.at(
        event_lon, event_lat, depth_km, magnitude, time_in(found("Origin:.*UTC|$", text)[0])
    )
    return Label(code[1].strip("-").replace("-", "."), origin, "", lon, lat, start, quake)


# --------------------------------------------------------------------------------------------------
# The California Strong Motion Instrumentation Program's V1 and V2: channels joined.


_CSMIP_DATA = re.compile(r"(?i) *(\d+) +(?:points of accel data|accelerogram points)")
_CSMIP_STATION = r"Station +(?:No|Id)\.? *(\w+)"
_CHANNELS_OF_ONE_SENSOR = 3


def is_csmip(file: InputFile) -> bool:
    start = file.opening[:600].lower()
    return bool(
        re.match("(un)?corrected accelerogram", start) and re.search(_CSMIP_STATION, start, re.I)
    )


def read_csmip(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    ends = [at + 1 for at, line in enumerate(lines) if line.startswith("/&")]
    blocks = [lines[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]
    blocks = [block for block in blocks if "".join(block).strip()]
    with reading(file, "CSMIP"):
        for block in blocks:
            yield _csmip_component(block, file.name, len(blocks) > _CHANNELS_OF_ONE_SENSOR)


def _csmip_component(lines: list[str], origin: str, is_array: bool) -> Component:
    for at, line in enumerate(lines[:60]):  # noqa: B007
        if data := _CSMIP_DATA.match(line):
            break
    else:
        raise ValueError("it announces no equally spaced samples")
    text = "\n".join(lines[:at])
    about = lines[at]
    is_raw = text.lower().lstrip().startswith("uncorrected")
    is_stated = re.search(r"(?i)\( *\d*[fe]\d", about)
    fields = Fields.stated_in(about) if is_stated else Fields(8, len(lines[at + 1].rstrip()) // 8)
    samples, problem = fields.read(lines[at + 1 :], int(data[1]))
    is_step = "spaced at" in about.lower()
    step_s = number_after("spaced at", about) if is_step else 1 / number_after(" at", about)
    scale = gal_per(
        found(r"units?(?: of|:) +([a-z/]+\d?)|, +in +([a-z/]+\d?)", about).expand(r"\1\2")
    )
    if not is_raw:
        stated = number_after("Peak acceleration *=", text)
        problem = problem or peak_problem(samples * scale, stated, 1e-3)
    channel = found(r"\nChan +\d+: *(\w+)(?: Deg)?(.*)", text)
    station = found(f"{_CSMIP_STATION}(.*)", text)
    # Other networks' records carry their codes in the record's id: 38457511.CI.CCC.--.HN
    network = re.search(rf"\b([A-Z\d]{{2}})\.{station[1]}\.", text)
    name = f"{network[1] if network else 'CE'}.{station[1]}"
    location = " ".join(channel[2].partition("ocation:")[2].split())
    depth_m = np.nan_to_num(number_after("depth:?", location))
    misplaced = "" if is_at_surface(depth_m) else OFF_THE_GROUND
    start = _csmip_time("(Start|Trigger) time:", text)
    return Component(
        label=Label(name, origin, "", *position_in(station[2]), start, _csmip_quake(text)),
        name=channel[1],
        vertical=is_vertical(channel[1]),
        step_s=step_s,
        gal_per_count=scale,
        counts=samples,
        problem=problem,
        misplaced=ON_A_STRUCTURE if is_on_structure(location) else misplaced,
        sensor=f"{location if is_array else ''} {is_raw}",
        off_surface_m=depth_m,
        is_raw=is_raw,
    )


def _csmip_quake(text: str) -> Earthquake | None:
    line = found("Hypocenter.*|$", text)[0]
    magnitude = number_after(r"\bM[LW]?[:=]", line)
    depth_km = number_after("H=", line)
    quake = Earthquake.at(
        *position_in(line), depth_km, magnitude, _csmip_time(r"Origin[^:]*:", text)
    )
    return quake if quake.is_located else None


def _csmip_time(after: str, text: str) -> datetime | None:
    return time_in(found(f"{after}.*(UTC|GMT)|$", text)[0])


# --------------------------------------------------------------------------------------------------
# GeoNet's V1A and V2A: three components a file, in mm/s².


_GEONET_FIELDS = Fields(10, 8)
_GAL_PER_MM_S2 = 0.1
_GEONET_TEXT_LINES = 16
_GEONET_HEADER_LINES = 26  # the text, and then lines of integers and of reals
_GEONET_START = re.compile(r"(Unc|C)orrected accelerogram .*\n *Site ")


def is_geonet(file: InputFile) -> bool:
    return bool(_GEONET_START.match(file.opening.replace("\r\n", "\n").replace("\r", "\n")))


def read_geonet(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    starts = [at for at, line in enumerate(lines) if "orrected accelerogram" in line[:30]]
    with reading(file, "GeoNet"):
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            yield _geonet_component(lines[start:end], file.name)


def _geonet_component(lines: list[str], origin: str) -> Component:
    text = "\n".join(lines[:_GEONET_TEXT_LINES])
    is_raw = lines[0].startswith("Unc")
    integers, problem = _GEONET_FIELDS.read(lines[_GEONET_TEXT_LINES:], 40)
    if problem:
        raise ValueError(problem)
    count = int(found(r"Number of points +(\d+)", text)[1])
    name = found(r"Component +(\w+)", text)[1]
    step_s = float(found(r"(?:data at|intervals of) +([\d.]+) s", text)[1])
    samples, problem = _GEONET_FIELDS.read(lines[_GEONET_HEADER_LINES:], count)
    problem = problem or peak_problem(samples, number_after(r"Acceleration: +peak", text), 0.1)
    origin_time = time_of(*integers[[0, 1, 2, 3, 4]], integers[5] / 10)
    start = time_of(*integers[[8, 9, 18, 19, 38]], integers[39] / 1000) or origin_time
    magnitude = number_after(r"km +M\w*", lines[8])
    quake = Earthquake.at(
        *position_in(lines[8]), number_after("Depth", lines[8]), magnitude, origin_time
    )
    label = Label(lines[1].split()[1], origin, "", *position_in(lines[1][9:]), start, quake)
    is_on_top = re.search(r"(?i)\broof\b|\bcrest$|\bdam\b.*\bcrest\b", lines[2].strip())
    misplaced = ON_A_STRUCTURE if is_on_top else ""
    return Component(
        label=label,
        name=name,
        vertical=is_vertical(name),
        step_s=step_s,
        gal_per_count=_GAL_PER_MM_S2,
        counts=samples,
        problem=problem,
        misplaced=misplaced,
        sensor=f"{lines[0].split()[2].rpartition('_')[2]} {is_raw}",
        is_raw=is_raw,
    )

"""Accelerograms as a header in words and then plain numbers: ESM, PEER, AFAD and Taiwan's CWA."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from shakemesh.core.errors import InputError, NoAcceleration
from shakemesh.core.measures.table import ACCELERATION_UNITS
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.channels import OFF_THE_GROUND, is_at_surface, is_vertical
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.records.components import Component
from shakemesh.readers.records.text.fixed_width import (
    columns_of,
    gal_per,
    keyed,
    lines_of,
    number_after,
    numbers_of,
    peak_problem,
    position_in,
    reading,
    time_in,
)
from shakemesh.readers.rows import number
from shakemesh.readers.tables.decoding import as_ascii_lines
from shakemesh.readers.tables.headers import fold_unit
from shakemesh.waveforms.record import Label

# --------------------------------------------------------------------------------------------------
# The Engineering Strong-Motion database's ASCII, and ITACA's: one component a file.


def is_esm(file: InputFile) -> bool:
    return file.opening.startswith("EVENT_NAME:") and "SAMPLING_INTERVAL_S" in file.opening


def read_esm(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    end = max(at for at, line in enumerate(lines[:100]) if ":" in line) + 1
    facts = keyed(lines[:end])
    kind = facts.get("DATA_TYPE", "ACCELERATION").upper()
    if kind != "ACCELERATION":
        raise NoAcceleration(f"{file.name} holds no acceleration, but {kind.lower()}")
    with reading(file, "ESM"):
        name = facts["STREAM"]
        scale = gal_per(facts["UNITS"])
        samples, problem = numbers_of(" ".join(lines[end:]).split(), int(facts["NDATA"]))
        problem = problem or peak_problem(samples * scale, number(facts.get("PGA_CM/S^2")), 1e-3)
        depth_m = np.nan_to_num(number(facts.get("SENSOR_DEPTH_M")))
        yield Component(
            label=_esm_label(facts, file.name),
            name=name,
            vertical=is_vertical(name),
            step_s=float(facts["SAMPLING_INTERVAL_S"]),
            gal_per_count=scale,
            counts=samples,
            problem=problem,
            misplaced="" if is_at_surface(depth_m) else OFF_THE_GROUND,
            sensor=f"{facts.get('LOCATION')}.{name[:2]} {facts.get('PROCESSING')}",
            off_surface_m=abs(depth_m),
            is_raw=facts.get("PROCESSING", "").lower() in ("", "none"),
        )


def _esm_label(facts: dict[str, str], origin: str) -> Label:
    lon = number(facts.get("STATION_LONGITUDE_DEGREE"))
    lat = number(facts.get("STATION_LATITUDE_DEGREE"))
    quake = Earthquake.at(
        lon=number(facts.get("EVENT_LONGITUDE_DEGREE")),
        lat=number(facts.get("EVENT_LATITUDE_DEGREE")),
        depth_km=number(facts.get("EVENT_DEPTH_KM")),
        magnitude=number(facts.get("MAGNITUDE_W") or facts.get("MAGNITUDE_L")),
        time=_esm_time(f"{facts.get('EVENT_DATE_YYYYMMDD')}_{facts.get('EVENT_TIME_HHMMSS')}"),
    )
    station = ".".join(filter(None, [facts.get("NETWORK"), facts["STATION_CODE"]]))
    start = _esm_time(facts.get("DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS", ""))
    return Label(station, origin, facts.get("EVENT_ID", ""), lon, lat, start, quake)


def _esm_time(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text.replace("_", "T"))
    except ValueError:
        return None


# --------------------------------------------------------------------------------------------------
# PEER's AT2: one component a file, with no position.


def is_peer(file: InputFile) -> bool:
    lines = file.opening.upper().splitlines()[:4]
    return len(lines) == 4 and "NPTS" in lines[3] and "UNITS OF" in lines[2]


def read_peer(file: InputFile) -> Iterator[Component]:
    try:
        _, title, quantity, sampling, body = (
            as_ascii_lines(file).decode("latin-1").strip().split("\n", 4)
        )
        count, step_s = map(float, re.findall(r"\d*\.?\d+(?:[eE][+-]?\d+)?", sampling)[:2])
        event, *middle, direction = (part.strip() for part in title.split(","))
    except ValueError:
        raise InputError(f"{file.name}: its PEER header cannot be read") from None
    unit = fold_unit(quantity.upper().partition("UNITS OF")[2].split(".")[0])
    if unit not in ACCELERATION_UNITS:
        raise NoAcceleration(f"{file.name} holds no acceleration: {quantity.strip()[:60]}")
    # The record number is short and unique; without it, the station's name has to do.
    record = re.search(r"(?:^|/)(RSN\d+)[^/]*$", file.name, re.IGNORECASE)
    if middle and re.fullmatch(r"[\d/ -]+", middle[0]):  # the earthquake's date
        middle = middle[1:]
    label = Label(record[1].upper() if record else ", ".join(middle), file.name, event)
    try:  # wide negative numbers can touch
        samples = np.array(re.sub(r"(?<=\d)-", " -", body).split(), float)
        problem = ""
    except ValueError as error:
        samples = np.empty(0)
        problem = f"damaged: {error}"
    if not problem and len(samples) != count:
        fault = "truncated" if len(samples) < count else "damaged"
        problem = f"{fault}: {len(samples):,} samples where NPTS says {count:,.0f}"
    vertical = is_vertical(direction)
    yield Component(label, direction, vertical, step_s, ACCELERATION_UNITS[unit], samples, problem)


# --------------------------------------------------------------------------------------------------
# The text of Türkiye's AFAD: three columns in gal.


def is_afad(file: InputFile) -> bool:
    return file.opening.startswith("STRONG GROUND MOTION RECORDS OF TURK")


def read_afad(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    with reading(file, "AFAD"):
        at = [line.split()[:1] for line in lines[:40]].index(["N-S"])
        facts = keyed(lines[:at])
        names = lines[at].split()
        columns, problem = columns_of(lines[at + 1 :], len(names), int(facts["NUMBER OF DATA"]))
        quake = Earthquake.at(
            *position_in(facts.get("EPICENTER COORDINATES", "")),
            number(facts.get("EARTHQUAKE DEPTH (KM)")),
            number_after("^", facts.get("EARTHQUAKE MAGNITUDE", "")),
            time_in(facts.get("EARTHQUAKE DATE", ""), day_first=True),
        )
        place = position_in(facts["STATION COORDINATES"])
        start = time_in(facts["RECORD TIME"], day_first=True)
        label = Label(facts["STATION ID"], file.name, "", *place, start, quake)
        step_s = float(facts["SAMPLING INTERVAL (SEC)"])
        for name, samples in zip(names, columns, strict=True):
            stated = number_after(rf"\({re.escape(name)}\)", facts.get("RAW PGA VALUES (GAL)", ""))
            fault = problem or peak_problem(samples, stated, 1e-3)
            yield Component(label, name, is_vertical(name), step_s, 1.0, samples, fault)


# --------------------------------------------------------------------------------------------------
# The text of Taiwan's Central Weather Administration: time, and then three columns in gal.


_TAIWAN_ZONE = timedelta(hours=8)  # Taiwan's time, ahead of UTC


def is_cwb(file: InputFile) -> bool:
    return file.opening.startswith("#") and "#StationCode:" in file.opening


def read_cwb(file: InputFile) -> Iterator[Component]:
    lines = lines_of(file)
    facts = keyed([line for line in lines if line.startswith("#")])
    body = [line for line in lines if line.strip() and not line.startswith("#")]
    with reading(file, "CWB"):
        names = re.findall(r"\b([UNE])\(", facts["DATASEQUENCE"])
        rate_hz = float(facts["SAMPLERATE(HZ)"])
        scale = gal_per(facts["AMPLITUDEUNIT"].split(".")[0])
        count = max(len(body), int((number_after("^", facts["RECORDLENGTH(SEC)"]) - 1) * rate_hz))
        columns, problem = columns_of(body, len(names) + 1, count)
        quake = Earthquake.at(
            lon=number(facts.get("EPICENTERLONGITUDE(E)")),
            lat=number(facts.get("EPICENTERLATITUDE(N)")),
            depth_km=number(facts.get("DEPTH(KM)")),
            magnitude=number(facts.get("MAGNITUDE(ML)")),
            time=_cwb_time(facts.get("ORIGIN TIME(GMT+08)", "")),
        )
        lon = number(facts.get("STATIONLONGITUDE(E)"))
        lat = number(facts.get("STATIONLATITUDE(N)"))
        start = _cwb_time(facts.get("STARTTIME(GMT+08)", ""))
        label = Label(facts["STATIONCODE"], file.name, "", lon, lat, start, quake)
        for name, samples in zip(names, columns[1:], strict=True):
            yield Component(label, name, name == "U", 1 / rate_hz, scale, samples, problem)


def _cwb_time(text: str) -> datetime | None:
    local = time_in(text)
    return local - _TAIWAN_ZONE if local else None

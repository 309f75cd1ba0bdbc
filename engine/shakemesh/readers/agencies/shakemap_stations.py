"""Station amplitudes as ShakeMap takes them: its station lists, and ground-motion packets.

Each reader gives a station's amplitudes, channel by channel, to a `StationCollector`. That narrows
them to instruments, then to the sensor nearest the ground's surface, then to its horizontals. Of
those that are not flagged, the largest in each measure is the station's value.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Intended, Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.channels import (
    OFF_THE_GROUND,
    ON_A_STRUCTURE,
    is_at_surface,
    is_on_structure,
    is_vertical,
)
from shakemesh.readers.earthquakes.hypocentres import origin_time, rake_of
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.rows import RowBuilder, number
from shakemesh.readers.tables.decoding import decode, parse_json
from shakemesh.readers.tables.headers import fold_unit

# In a network's, source's or type's name, it marks a felt report.
_FELT = re.compile(r"(?i)dyfi|ciim|did you feel|^(mmi|intensity|macroseismic)$")
_FELT_CHANNELS = {"derived", "mmi"}
_SCALARS = {"acc": "pga", "pga": "pga", "vel": "pgv", "pgv": "pgv"}

# How the names of channels start that are computed from others, and not recorded.
_COMPUTED = ("ROTD", "GEO", "GM", "ARITH", "QUAD", "GREATER", "RADIAL", "TRANS")


@dataclass(frozen=True)
class Amplitude:
    channel: str
    column: Column
    value: object
    unit: str | None
    flag: object = ""
    depth_m: float = math.nan
    is_on_structure: bool = False


# --------------------------------------------------------------------------------------------------
# ShakeMap's station lists, in XML and in the GeoJSON of its version 4.


def is_station_list(file: InputFile) -> bool:
    return _is_xml(file) or _is_geojson(file)


def read_station_list(file: InputFile) -> Observations:
    return read_xml(file) if _is_xml(file) else read_geojson(file)


def _is_xml(file: InputFile) -> bool:
    return file.opening.startswith("<") and any(
        tag in file.opening for tag in ("<stationlist", "shakemap-data", "DOCTYPE stationlist")
    )


def read_xml(file: InputFile) -> Observations:
    root = parse_xml(file)
    stated = next((element.attrib for element in root.iter("earthquake")), {})
    quake = Earthquake.at(
        lon=number(stated.get("lon")),
        lat=number(stated.get("lat")),
        depth_km=number(stated.get("depth")),
        magnitude=number(stated.get("mag")),
        time=origin_time(stated),
    )
    rake = rake_of(stated)
    if rake is not None and abs(rake) <= 360:
        quake = replace(quake, rake=rake)
    stations = StationCollector(file.name, stated.get("id", ""), quake if stated else None)
    for station in root.iter("station"):
        with stations.entry():
            amplitudes = (
                Amplitude(
                    channel.get("name", ""),
                    column,
                    peak.get("value"),
                    peak.get("units"),
                    peak.get("flag"),
                )
                for channel in station.iter("comp")
                if not is_vertical(channel.get("orientation", ""))
                for peak in channel
                if (column := stations.column_for(peak.tag))
            )
            position = station.get("lon"), station.get("lat")
            network = station.get("netid", "")
            code = station.get("code", "")
            kinds = [station.get("source")]
            mmi = station.get("intensity")
            stations.add(network, code, position, amplitudes, None, kinds, mmi)
    return stations.finish()


def _is_geojson(file: InputFile) -> bool:
    is_empty = re.search(r'"features"\s*:\s*\[\s*\]', file.opening)
    is_listing = file.mentions('"channels"') or (is_empty and not file.mentions('"streams"'))
    return file.opening.startswith("{") and file.mentions('"features"') and bool(is_listing)


def read_geojson(file: InputFile) -> Observations:
    document = feature_collection(file)
    metadata = document.get("metadata")
    event = metadata.get("eventid") if isinstance(metadata, dict) else None
    stations = StationCollector(file.name, str(event or ""), None)
    for feature in document["features"]:
        with stations.entry():
            facts = feature["properties"]
            amplitudes = (
                Amplitude(
                    channel["name"], column, peak["value"], peak.get("units"), peak.get("flag")
                )
                for channel in facts["channels"]
                for peak in channel["amplitudes"]
                if (column := stations.column_for(peak["name"]))
            )
            lon, lat, *_ = feature["geometry"]["coordinates"]
            kinds = (facts.get(key) for key in ("station_type", "source", "commType"))
            code = str(facts.get("code") or feature["id"])
            network = facts.get("network") or ""
            mmi = facts.get("intensity") if facts.get("intensity_flag") in (None, "", "0") else None
            stations.add(network, code, (lon, lat), amplitudes, facts.get("vs30"), kinds, mmi)
    return stations.finish()


def feature_collection(file: InputFile) -> dict[str, Any]:
    document = parse_json(decode(file), file.name)
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{file.name} has no list of features")
    return document


# --------------------------------------------------------------------------------------------------
# USGS ground-motion packets.


def is_packet(file: InputFile) -> bool:
    return (
        file.opening.startswith("{") and file.mentions('"streams"') and file.mentions('"features"')
    )


def read_packet(file: InputFile) -> Observations:
    document = feature_collection(file)
    stations = StationCollector(file.name, *_event(document.get("event"), file.name))
    for feature in document["features"]:
        with stations.entry():
            facts = feature["properties"]
            lon, lat, *_ = feature["geometry"]["coordinates"]
            amplitudes = (a for stream in facts["streams"] for a in _amplitudes(stream))
            stations.add(
                str(facts["network_code"]), str(facts["station_code"]), (lon, lat), amplitudes
            )
    return stations.finish()


def _event(event: Any, name: str) -> tuple[str, Earthquake | None]:
    if not event:
        return "", None
    try:
        lon, lat, depth_m = [*map(number, event["geometry"]["coordinates"]), float("nan")][:3]
        facts = event["properties"]
        return str(facts["id"]), Earthquake.at(
            lon, lat, abs(depth_m) / 1000, number(facts.get("magnitude")), origin_time(facts)
        )
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{name}: its event has no id or position") from None


def _amplitudes(stream: Any) -> Iterator[Amplitude]:
    housing = (stream.get("properties") or {}).get("stream_housing") or {}
    location = str(housing.get("stream_location") or "")
    on_structure = is_on_structure(location, number(housing.get("cosmos_code")))
    depth_m = number(housing.get("stream_depth"))
    for trace in stream["traces"]:
        facts = trace["properties"]
        channel = str(facts["channel_code"])
        if channel.upper().startswith(_COMPUTED) or is_vertical(channel, number(facts.get("dip"))):
            continue
        for metric in trace["metrics"]:
            name = metric["properties"]["name"]
            unit = metric["properties"]["units"]
            if column := column_named(name):
                yield Amplitude(channel, column, metric["values"], unit, "", depth_m, on_structure)
            elif name.upper() == "SA":
                for spectral, value in _spectrum(metric):
                    yield Amplitude(channel, spectral, value, unit, "", depth_m, on_structure)


def _spectrum(metric: Any) -> Iterator[tuple[Column, object]]:
    names = metric["dimensions"]["names"]
    axes = metric["dimensions"]["axis_values"]
    rows = metric["values"]
    if len(axes) > 1:
        second = axes[1]
    else:  # periods alone, at 5 % damping
        second = [5]
        rows = [[value] for value in rows]
    for a, row in zip(axes[0], rows, strict=True):
        for b, value in zip(second, row, strict=True):
            period_s, damping = map(number, (a, b) if "period" in names[0].lower() else (b, a))
            if not (1e-4 <= period_s < 1e4 and 0 <= damping < 100):
                raise InputError(f"a spectrum has period {period_s:g} and damping {damping:g}")
            yield Column("sa", period_s, damping), value


# --------------------------------------------------------------------------------------------------
# From the amplitudes of channels to a station's row.


def column_named(name: str) -> Column | None:
    """`pga`, `vel`, `psa03`, `psa0p3` or `sa(0.3)`; None for the measures that are not mapped."""
    name = name.strip().lower()
    if match := re.fullmatch(r"p?sa(?:(\d\d|[1-9]\d\d)|_?(\d+[p.]\d+)|\((\d+\.?\d*)\))", name):
        tenths, with_mark, in_brackets = match.groups()
        if tenths:
            period_s = int(tenths) / 10
        else:
            period_s = float((with_mark or in_brackets).replace("p", "."))
        return Column("sa", period_s, 5) if period_s else None
    return Column(_SCALARS[name]) if name in _SCALARS else None


class StationCollector:
    """Takes the larger horizontal, and leaves out felt reports, verticals and flagged values."""

    def __init__(self, name: str, event: str, quake: Earthquake | None) -> None:
        self._name = name
        self._event = event
        self._rows = RowBuilder("larger")
        if quake:
            self._rows.hypocentres[event] = quake
        self._felt = 0
        self._count = 0
        self._flags: Counter[str] = Counter()
        self._unread: Counter[str] = Counter()

    def column_for(self, name: str) -> Column | None:
        """`column_named`, with a note of the names that give none."""
        column = column_named(name)
        if not column:
            self._unread[name[:40]] += 1
        return column

    @contextmanager
    def entry(self) -> Iterator[None]:
        """An entry of an unexpected shape is set aside alone."""
        self._count += 1
        try:
            yield
        except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
            cause = str(error) if isinstance(error, InputError) else f"it is malformed ({error!r})"
            self._rows.add("", self._origin, {}, self._event, problem=cause)

    def add(
        self,
        network: str,
        code: str,
        position: tuple[object, object],
        amplitudes: Iterable[Amplitude],
        vs30: object = None,
        kinds: Iterable[object] = (),
        mmi: object = None,
    ) -> None:
        """`kinds` are the texts that may show it to be a felt report."""
        amplitudes = list(amplitudes)
        instrumental = [a for a in amplitudes if a.channel.lower() not in _FELT_CHANNELS]
        is_felt = any(_FELT.search(str(text)) for text in (network, *kinds))
        if is_felt or (amplitudes and not instrumental):
            self._felt += 1
            return
        station = code if not network or code.startswith(f"{network}.") else f"{network}.{code}"
        on_ground, problem = _on_the_ground(instrumental)
        names = {amplitude.channel for amplitude in on_ground}
        horizontals = [a for a in on_ground if not is_vertical(a.channel, beside=names)]
        values, trouble, remark = self._larger(horizontals)
        if not remark and len({a.channel for a in horizontals}) == len(names) == 3:
            remark = f"which of {', '.join(sorted(names))} is vertical cannot be told, so all count"
        if values and 1 <= number(mmi) <= 12:
            values[Column("mmi")] = number(mmi)
        lon, lat = map(number, position)
        self._rows.add(
            station.strip(),
            self._origin,
            values,
            self._event,
            position=(lon, lat),
            vs30=number(vs30),
            problem=problem or trouble,
            remark=remark,
        )

    def finish(self) -> Observations:
        if self._count == self._felt:
            cause = "it holds only felt reports" if self._felt else "the station list is empty"
            raise InputError(f"{self._name}: {cause}")
        if self._felt:
            warn(f"{self._name}: {self._felt} entries made from felt reports are not used")
        if self._flags:
            counts = some_of(f"{count} {flag}" for flag, count in self._flags.most_common())
            warn(f"{self._name}: flagged values are not used: {counts}")
        if self._unread:
            warn(f"{self._name}: measures not used: {some_of(self._unread)}")
        return self._rows.build()

    def _larger(self, horizontals: list[Amplitude]) -> tuple[dict[Column, float], str, str]:
        """The values, a reason why they cannot be used, and a remark."""
        values: dict[Column, float] = {}
        flags = set()
        problem = ""
        flagged = []
        for amplitude in horizontals:
            flag = {part.strip() for part in str(amplitude.flag or "").split(",")} - {"", "0"}
            if flag:
                flags |= flag
                flagged.append(amplitude)
                self._flags.update(flag)
            elif (value := _converted(amplitude)) is None:
                problem = f"{amplitude.column.name} is in the unknown unit {amplitude.unit!r}"
            elif value and not math.isnan(value):  # zero is a value below the last printed digit
                values[amplitude.column] = max(value, values.get(amplitude.column, -math.inf))
        if not (values or problem):
            if flags:
                problem = Intended(f"its values are flagged {', '.join(sorted(flags))}")
            else:
                problem = "it has no horizontal value"
        larger = {
            a.channel for a in flagged if (_converted(a) or 0) > values.get(a.column, math.inf)
        }
        remark = f"{', '.join(sorted(larger))} is flagged and larger, so this is a lower bound"
        return values, problem, remark if larger else ""

    @property
    def _origin(self) -> str:
        return f"{self._name}, entry {self._count}"


def _on_the_ground(amplitudes: list[Amplitude]) -> tuple[list[Amplitude], str]:
    """Those of the sensor nearest the surface; or why there is none."""
    free = [a for a in amplitudes if not a.is_on_structure]
    usable = [a for a in free if is_at_surface(a.depth_m)]
    if amplitudes and not usable:
        return [], OFF_THE_GROUND if free else ON_A_STRUCTURE
    offsets_m = [0 if math.isnan(a.depth_m) else abs(a.depth_m) for a in usable]
    nearest_m = min(offsets_m, default=0) + 1
    return [a for a, offset_m in zip(usable, offsets_m, strict=True) if offset_m <= nearest_m], ""


def _converted(amplitude: Amplitude) -> float | None:
    """The value in our unit; None if its own is unknown. ShakeMap's defaults are %g and cm/s."""
    value = number(amplitude.value)
    measure = amplitude.column.measure
    unit = (amplitude.unit or ("cm/s" if measure.name == "pgv" else "%g")).strip().lower()
    if logarithm := re.fullmatch(r"ln\((.*)\)", unit):
        value = math.exp(min(value, 100))
        unit = logarithm[1]
    factor = measure.input_units.get(fold_unit(unit))
    return None if factor is None else value * factor

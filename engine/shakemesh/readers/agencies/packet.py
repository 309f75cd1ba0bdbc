"""USGS ground-motion packets."""

from collections.abc import Iterator
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.core.measures.columns import Column
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.agencies.amplitudes import Amplitude, StationCollector, column_named
from shakemesh.readers.agencies.shakemap import feature_collection
from shakemesh.readers.channels import is_on_structure, is_vertical
from shakemesh.readers.earthquakes.hypocentres import origin_time
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.rows import number

# How the names of channels start that are computed from others, and not recorded.
_COMPUTED = ("ROTD", "GEO", "GM", "ARITH", "QUAD", "GREATER", "RADIAL", "TRANS")


def detect(file: InputFile) -> bool:
    return (
        file.opening.startswith("{") and file.mentions('"streams"') and file.mentions('"features"')
    )


def read(file: InputFile) -> Observations:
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

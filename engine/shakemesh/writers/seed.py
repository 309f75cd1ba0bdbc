"""Samples as miniSEED records, and the least StationXML that turns them into acceleration."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.errors import import_extra
from shakemesh.waveforms.sensors import ChannelEpoch, ChannelId
from shakemesh.writers.atomic import replacing

_RECORD_BYTES = 512  # the only length that older SeedLink clients take
_STEIM2_COUNTS = 1 << 28  # smaller counts have differences that fit Steim-2's 30 bits
_STEIM2 = 11  # as are the next two, SEED's code for an encoding
_TEXT = 0
_ENCODINGS = {"i": 3, "f": 4, "d": 5}  # int32, float32 and float64, by NumPy's letter


def records_of_a_second(
    channel: ChannelId, start_ns: int, step_s: float, counts: NDArray[Any]
) -> Iterator[tuple[int, bytes]]:
    """Each record's end, and its bytes: miniSEED 2, unless the codes are too long for that."""
    network, _, station = channel.station.partition(".")
    kind = counts.dtype.char
    is_compressible = kind == "i" and np.abs(counts.astype(float)).max() < _STEIM2_COUNTS
    record = _record(_STEIM2 if is_compressible else _ENCODINGS[kind])
    record.formatversion = 2 if len(network) <= 2 and len(station) <= 5 else 3
    record.sourceid = "FDSN:" + "_".join([network, station, channel.location, *channel.code])
    record.samprate = 1 / step_s
    size = max(round(1 / step_s), 1)
    for first in range(0, len(counts), size):
        piece = np.ascontiguousarray(counts[first : first + size])
        record.starttime = start_ns + round(first * step_s * 1e6) * 1000
        end_ns = start_ns + round((first + len(piece)) * step_s * 1e9)
        # A nanosecond apart, so that two records of one second keep their order.
        yield from enumerate(record.generate(piece, kind), start=end_ns)


def text_record(text: str) -> bytes:
    record = _record(_TEXT)
    record.formatversion = 2
    record.sourceid = "FDSN:XX_INFO__I_N_F"
    record.starttime = 0
    return bytes(next(record.generate(text.encode(), "t")))


def _record(encoding: int) -> Any:
    library = import_extra("pymseed", "seedlink", "Serving SeedLink")
    return library.MS3Record(_RECORD_BYTES, encoding)


def write_inventory(channels: Iterable[ChannelEpoch], path: Path) -> None:
    with replacing(path) as draft:
        draft.write_bytes(inventory_xml(channels))


def inventory_xml(channels: Iterable[ChannelEpoch]) -> bytes:
    networks: dict[str, dict[str, list[ChannelEpoch]]] = defaultdict(lambda: defaultdict(list))
    for channel in channels:
        network, _, station = channel.station.partition(".")
        networks[network][station].append(channel)
    root = Element("FDSNStationXML", xmlns="http://www.fdsn.org/xml/station/1", schemaVersion="1.2")
    _add(root, Source="shakemesh", Created=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}")
    for network, stations in networks.items():
        parent = SubElement(root, "Network", code=network)
        for code, own in stations.items():
            element = SubElement(parent, "Station", code=code)
            _add(element, Latitude=own[0].lat, Longitude=own[0].lon, Elevation=0)
            _add(SubElement(element, "Site"), Name=code)
            for channel in own:
                _add_channel(element, channel)
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _add_channel(station: Element, channel: ChannelEpoch) -> None:
    element = SubElement(station, "Channel", code=channel.code, locationCode=channel.location)
    for name, moment in (("startDate", channel.start), ("endDate", channel.end)):
        if moment not in (datetime.min, datetime.max):
            element.set(name, f"{moment.isoformat()}Z")
    # An inventory's depth of over 10 m would rule the sensor out; this only ranks it.
    depth_m = min(channel.off_surface_m, 10)
    dip = -90 if channel.is_vertical else 0
    _add(element, Latitude=channel.lat, Longitude=channel.lon, Elevation=0, Depth=depth_m, Dip=dip)
    if math.isfinite(channel.rate_hz):
        _add(element, SampleRate=channel.rate_hz)
    sensitivity = SubElement(SubElement(element, "Response"), "InstrumentSensitivity")
    _add(sensitivity, Value=100 / channel.gal_per_count, Frequency=1)
    _add(SubElement(sensitivity, "InputUnits"), Name="m/s**2")
    _add(SubElement(sensitivity, "OutputUnits"), Name="count")


def _add(parent: Element, **texts: object) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)

"""ShakeMap's station lists, in XML and in the GeoJSON of its version 4."""

import re
from dataclasses import replace
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.readers.agencies.amplitudes import Amplitude, StationCollector
from shakemesh.readers.channels import is_vertical
from shakemesh.readers.earthquakes.hypocentres import origin_time, rake_of
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.rows import number
from shakemesh.readers.tables.decoding import decode, parse_json


def detect(file: InputFile) -> bool:
    return _is_xml(file) or _is_geojson(file)


def read(file: InputFile) -> Observations:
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

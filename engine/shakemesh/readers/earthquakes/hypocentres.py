"""The events in a document: ShakeMap's event.xml and rupture.json, USGS's GeoJSON, and QuakeML.

SeisComP's XML has the same parts as QuakeML, in another nesting and with its depths in km.
"""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from shakemesh.core.errors import InputError
from shakemesh.earthquake.earthquake import utc_time
from shakemesh.readers.earthquakes import faults
from shakemesh.readers.earthquakes.listing import Facts, Listed, Say, known
from shakemesh.readers.rows import number

# In degrees, of ShakeMap's reverse, strike-slip and normal.
_RAKES = {"RS": 90.0, "SS": 0.0, "NM": -90.0}
_TIME_PARTS = ("year", "month", "day", "hour", "minute")


def in_xml(root: Element) -> list[Listed]:
    if stated := [element.attrib for element in root.iter("earthquake")]:
        return [Listed(each.get("id", ""), partial(_shakemap, each)) for each in stated]
    if root.tag == "nrml":
        return faults.in_nrml(root)
    if root.find("EventParameters") is not None:
        return in_seiscomp(root)
    if next(root.iter("eventParameters"), None) is None:
        raise InputError(
            "it is neither ShakeMap's event.xml nor QuakeML, SeisComP's events or "
            "OpenQuake's rupture"
        )
    return in_quakeml(root)


def in_json(document: Any) -> list[Listed]:
    if not isinstance(document, Mapping):
        raise InputError("it holds no JSON object")
    if faults.is_slip_model(document):
        return [Listed("", partial(faults.slip_model_facts, document))]
    if _is_rupture(document):
        name = str((document.get("metadata") or {}).get("id", ""))
        return [Listed(name, partial(_shakemap_rupture, document))]
    if document.get("type") not in ("Feature", "FeatureCollection"):
        return [Listed("", lambda say: dict(document))]
    events: list[Listed] = []
    for feature in document.get("features", [document]):
        about = feature["properties"]
        other_ids = str(about.get("ids") or "").split(",")
        name = str(feature.get("id", len(events) + 1))
        events.append(Listed(name, partial(_usgs, feature), about.get("type") or "", other_ids))
    return events


def origin_time(stated: Mapping[str, Any]) -> datetime | None:
    """From ShakeMap's attributes; None if they give none that can be read."""
    try:
        return utc_time(_time(stated))
    except (ValueError, TypeError, OverflowError):
        return None


def rake_of(stated: Mapping[str, Any]) -> float | None:
    """From ShakeMap's attributes. Published files write a rake of 0 where they do not know it."""
    rake = number(stated.get("rake"))
    if rake != 0 and not math.isnan(rake):
        return rake
    # Version 4 calls the mechanism `mech`, and version 3 `type`.
    mechanisms = (str(stated.get(key)).strip().upper() for key in ("mech", "type"))
    return next((_RAKES[name] for name in mechanisms if name in _RAKES), None)


def _is_rupture(document: Mapping[str, Any]) -> bool:
    shapes = [f.get("geometry") or f for f in document.get("features", [document])]
    has_reference = "reference" in (document.get("metadata") or {})
    return has_reference or any(
        shape.get("type") in ("Polygon", "MultiPolygon") for shape in shapes
    )


def _time(stated: Mapping[str, Any]) -> Any:
    is_utc = stated.get("timezone", "UTC") in ("GMT", "UTC")
    if not (is_utc and all(part in stated for part in _TIME_PARTS)):
        return known(stated.get("time")) or None
    start = datetime(*(int(stated[part]) for part in _TIME_PARTS)).replace(tzinfo=UTC)  # type: ignore[arg-type]
    return start + timedelta(seconds=float(stated.get("second", 0)))


def _shakemap(stated: Mapping[str, Any], say: Say) -> Facts:
    if known(stated.get("rake")) is not None:
        float(stated["rake"])  # raises if it is no number, which `rake_of` would pass over
    for key in ("mech", "type"):
        name = known(stated.get(key))
        if name and str(name).strip().upper() not in (*_RAKES, "ALL"):
            say(f"{key} {name!r} is not used: a mechanism is RS, SS, NM or ALL")
    magnitude = stated.get("mag")
    return {
        "lon": stated.get("lon"),
        "lat": stated.get("lat"),
        "depth_km": stated.get("depth"),
        "magnitude": None if number(magnitude) == 0 else magnitude,  # nobody maps an M0
        "time": _time(stated),
        "rake": rake_of(stated),
    }


def _shakemap_rupture(document: Mapping[str, Any], say: Say) -> Facts:
    about = document.get("metadata") or {}
    is_placed = "lon" in about and (about["lon"], about.get("lat")) != (0, 0)
    return (_shakemap(about, say) if is_placed else {}) | {"rupture": document}


def _usgs(feature: Mapping[str, Any], say: Say) -> Facts:
    about = feature["properties"]
    lon, lat, *depth_km = feature["geometry"]["coordinates"]
    if "mag" not in about:
        raise InputError("its features have no mag, so it is no USGS event")
    products = about.get("products") or {}
    solutions = [*products.get("moment-tensor", ()), *products.get("focal-mechanism", ())]
    rakes = [known(each["properties"].get("nodal-plane-1-rake")) for each in solutions]
    time = known(about.get("time"))
    if time is not None and "T" not in str(time):
        time = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=float(time))
    return {
        "lon": lon,
        "lat": lat,
        "depth_km": next(iter(depth_km), None),
        "magnitude": about["mag"],
        "time": time,
        "rake": next((rake for rake in rakes if rake is not None), None),
    }


# The namespace in which USGS gives an event's short id.
_ANSS = "{http://anss.org/xmlns/catalog/0.1}"
_EMPTY_ELEMENT = Element("none")


def in_quakeml(root: Element) -> list[Listed]:
    events = []
    for position, event in enumerate(root.iter("event"), start=1):
        parts = [event.findall(tag) for tag in ("origin", "magnitude", "focalMechanism")]
        code = event.get(f"{_ANSS}eventid", "")
        other_ids = code, event.get(f"{_ANSS}eventsource", "") + code
        facts = partial(_quakeml, event, parts, 1000)  # its depths are in metres
        name = event.get("publicID", str(position))
        events.append(Listed(name, facts, _text(event, "type"), other_ids))
    return events


def in_seiscomp(root: Element) -> list[Listed]:
    """Origins stand beside the events that refer to them, and hold the magnitudes."""
    origins = root.findall("EventParameters/origin")
    by_id = {element.get("publicID"): element for element in root.iterfind(".//*[@publicID]")}

    def referred(event: Element, *tags: str) -> list[Element]:
        ids = dict.fromkeys((x.text or "").strip() for tag in tags for x in event.findall(tag))
        return [by_id[key] for key in ids if key in by_id]

    def facts(event: Element, own: list[Element], say: Say) -> Facts:
        magnitudes = [magnitude for origin in own for magnitude in origin.findall("magnitude")]
        magnitudes += referred(event, "preferredMagnitudeID")  # perhaps a moment tensor's
        mechanisms = referred(event, "preferredFocalMechanismID", "focalMechanismReference")
        return _quakeml(event, [own, magnitudes, mechanisms], 1, say)

    events = []
    stated = root.findall("EventParameters/event")
    for event in stated:
        own = referred(event, "preferredOriginID", "originReference")
        if not own and len(stated) == 1:
            own = origins
        name = event.get("publicID", "")
        events.append(Listed(name, partial(facts, event, own), _text(event, "type")))
    # A locator writes origins before any event is made of them.
    return events or [
        Listed(x.get("publicID", ""), partial(facts, _EMPTY_ELEMENT, [x])) for x in origins
    ]


def _quakeml(event: Element, parts: Sequence[list[Element]], depth_per_km: int, say: Say) -> Facts:
    origins, magnitudes, mechanisms = parts
    # The rupture starts at the hypocentre, and the relations go by moment magnitude.
    hypocentres = [origin for origin in origins if "centroid" not in _text(origin, "type")]
    origin = _preferred(event, "Origin", hypocentres or origins, say)
    magnitudes = sorted(magnitudes, key=lambda x: not _text(x, "type").lower().startswith("mw"))
    magnitude = _preferred(event, "Magnitude", magnitudes, say)
    planes = _preferred(event, "FocalMechanism", mechanisms, say).find("nodalPlanes")
    depth = known(_text(origin, "depth/value"))
    depth_km = float(depth) / depth_per_km if depth else None
    return {
        "lon": _text(origin, "longitude/value"),
        "lat": _text(origin, "latitude/value"),
        "depth_km": depth_km,
        "time": _text(origin, "time/value"),
        "magnitude": _magnitude_value(magnitude),
        "rake": None if planes is None else _rake(planes),
    }


def _preferred(event: Element, tag: str, choices: list[Element], say: Say) -> Element:
    """The one that the event names; else the first that is not rejected."""
    wanted = _text(event, f"preferred{tag}ID")
    for choice in choices:
        if wanted and choice.get("publicID") == wanted:
            return choice
    choices = [x for x in choices if _text(x, "evaluationStatus") != "rejected"] or choices
    if not choices:
        return _EMPTY_ELEMENT
    if wanted or len(choices) > 1:
        first = choices[0]
        what = "mechanism" if tag == "FocalMechanism" else tag.lower()
        lack = "missing, or a centroid" if tag == "Origin" else "missing"
        cause = f"its preferred {what} is {lack}" if wanted else f"it prefers no {what}"
        shown = (
            f"{_text(first, 'type')} {_magnitude_value(first)}".strip()
            if tag == "Magnitude"
            else ""
        )
        say(f"{cause}, so {shown or first.get('publicID') or 'the first'} is used")
    return choices[0]


def _magnitude_value(magnitude: Element) -> str:
    return _text(magnitude, "mag/value") or _text(magnitude, "magnitude/value")


def _rake(planes: Element) -> str:
    preferred = planes.get("preferredPlane") or _text(planes, "preferredPlane")
    order = "21" if preferred == "2" else "12"
    return next(filter(None, (_text(planes, f"nodalPlane{n}/rake/value") for n in order)), "")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()

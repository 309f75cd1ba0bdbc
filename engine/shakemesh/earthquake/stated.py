"""An earthquake as a plain mapping, which is how programs, settings and journals state one."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from difflib import get_close_matches
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS, Earthquake, require_kind
from shakemesh.earthquake.rupture import Rupture

_RANGES = {
    "lon": (-180, 360),
    "lat": (-90, 90),
    "depth_km": (-10, 800),
    "magnitude": (0, 10),
    "rake": (-360, 360),
}
KEYS = (*_RANGES, "kind", "time", "rupture")


def from_mapping(facts: Mapping[str, Any]) -> Earthquake:
    """`rupture` is GeoJSON. None stands for a fact that is not known."""
    for key in facts.keys() - set(KEYS):
        likely = [known for known in KEYS if str(key).startswith(known)]
        likely = likely or get_close_matches(str(key), KEYS, 1, 0.45)
        advice = f"did you mean {likely[0]}?" if likely else f"it takes {', '.join(KEYS)}"
        raise InputError(f"an earthquake has no {key!r}: {advice}")
    numbers = {key: _number(key, facts.get(key)) for key in _RANGES}
    if math.isnan(numbers["lon"]) != math.isnan(numbers["lat"]):
        raise InputError("an earthquake's lon and lat go together")
    kind = facts.get("kind") or ""
    if kind:
        require_kind(kind)
    rupture = facts.get("rupture")
    if not isinstance(rupture, Rupture | None):
        rupture = Rupture.from_geojson(rupture)
    if math.isnan(numbers["lon"]) and rupture is None:
        raise InputError("an earthquake needs lon and lat, or a rupture; else use 'auto'")
    quake = Earthquake(**numbers, kind=kind, time=utc_time(facts.get("time")), rupture=rupture)
    quake.require_own_rupture()
    return quake


def to_mapping(quake: Earthquake) -> dict[str, Any]:
    """For JSON. What is not known is left out."""
    numbers = {key: float(getattr(quake, key)) for key in _RANGES}
    facts: dict[str, Any] = {key: x for key, x in numbers.items() if not math.isnan(x)}
    if quake.kind:
        facts["kind"] = quake.kind
    if quake.time:
        facts["time"] = quake.time.isoformat()
    if quake.rupture:
        facts["rupture"] = quake.rupture.to_geojson()
    return facts


def earthquake_of(attributes: Mapping[Any, Any]) -> Earthquake:
    """The hypocentre and fault that a result's attributes state."""
    facts = {name: attributes.get(f"event_{name}", math.nan) for name in HYPOCENTRE_FACTS}
    quake = Earthquake.at(**facts)
    if fault := attributes.get("event_rupture"):
        quake = replace(quake, rupture=Rupture.from_geojson(json.loads(fault)))
    asked = json.loads(attributes["settings"]).get("earthquake")
    return quake.revised_by(from_mapping(asked)) if isinstance(asked, dict) else quake


def utc_time(value: Any) -> datetime | None:
    """From a datetime or ISO 8601 text. With no zone it is UTC."""
    if value is None:
        return None
    try:
        time = value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(f"time must be like 2024-04-01T19:24:00Z, not {value!r}") from None


def _number(key: str, value: Any) -> float:
    low, high = _RANGES[key]
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.inf
    if isinstance(value, bool) or number < low or number > high:
        raise InputError(f"{key} must be a number from {low} to {high}, not {value!r}")
    return number

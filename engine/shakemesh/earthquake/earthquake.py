"""An earthquake: its facts, its source spectrum, and the plain mapping that states it.

The spectrum is the omega-squared source of Nishikawa, Ikemoto & Miyajima (2019), whose equations
are cited by number. The mapping is how programs, settings and journals state an earthquake.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from datetime import UTC, datetime
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shakemesh.core.arrays import Floats, Ints, as_frequencies, require_positive, warn_outside
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.earthquake.rupture import DEPTHS_KM, Rupture

# The short-period level over the cube root of the moment, in dyne cm (eqs. 19-23).
_SHORT_PERIOD_LEVELS = {"interplate": 2.05e17, "intraslab": 2.29e17, "crustal": 4.87e16}
KINDS = tuple(_SHORT_PERIOD_LEVELS)
DEFAULT_FMAX_HZ = 6.0  # the lower end of the range that they studied
S_WAVE_KM_S = 3.5  # usual in the crust
HYPOCENTRE_FACTS = ("lon", "lat", "depth_km", "magnitude")
_STUDIED = "the range that Nishikawa et al. 2019 studied"
_USUAL_DEPTH_KM = 10.0  # where none is stated
_STRAY_KM = 30.0  # an epicentre may lie this far from its fault, and the fault's own length more

# The numbers of a mapping, each with its least and its greatest value.
_RANGES = {
    "lon": (-180, 360),
    "lat": (-90, 90),
    "depth_km": DEPTHS_KM,
    "magnitude": (0, 10),
    "rake": (-360, 360),
}
KEYS = (*_RANGES, "kind", "time", "rupture")


@dataclass(frozen=True)
class Earthquake:
    """What is known of an earthquake: its time, place, size and kind. Any may be left out.

    Parameters
    ----------
    magnitude
        Moment magnitude. A source spectrum needs it, and `kind`.
    kind
        "interplate", "intraslab" or "crustal".
    fmax_hz
        Where the source spectrum falls off.
    lon, lat, depth_km, time
        The hypocentre, and the origin time in UTC.
    rake, rupture
        In degrees; and the finite fault, from `read_earthquake`.

    Examples
    --------
    >>> round(site.Earthquake(6, "crustal").corner_hz, 2)
    0.15
    """

    magnitude: float = math.nan
    kind: str = ""
    fmax_hz: float = DEFAULT_FMAX_HZ
    _: KW_ONLY
    lon: float = math.nan
    lat: float = math.nan
    depth_km: float = math.nan
    time: datetime | None = None
    rake: float = math.nan
    rupture: Rupture | None = None

    def __post_init__(self) -> None:
        require_positive(fmax_hz=self.fmax_hz)
        if self.kind != "":  # a catalogue states none, and its magnitudes are taken as they come
            require_kind(self.kind)
            require_magnitude(self.magnitude)

    @classmethod
    def at(
        cls, lon: float, lat: float, depth_km: float, magnitude: float, time: datetime | None = None
    ) -> "Earthquake":
        """In the order that catalogues list them. A time with no zone is UTC."""
        if time:
            time = time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
        return cls(magnitude, lon=lon, lat=lat, depth_km=depth_km, time=time)

    def revised_by(self, later: "Earthquake") -> "Earthquake":
        """What a later report does not state stays as it was."""
        stated = {}
        for field in fields(self):
            value = getattr(later, field.name)
            is_nan = value != value
            if not is_nan and value != field.default:
                stated[field.name] = value
        return replace(self, **stated)

    @property
    def is_located(self) -> bool:
        """Whether it has an epicentre."""
        return not (math.isnan(self.lon) or math.isnan(self.lat))

    @property
    def mechanism(self) -> str:
        """From the rake: "strike-slip", "reverse" or "normal", or "" without one."""
        if math.isnan(self.rake):
            return ""
        rake = (self.rake + 180) % 360 - 180
        if not 30 < abs(rake) < 150:
            return "strike-slip"
        return "reverse" if rake > 0 else "normal"

    def require_own_rupture(self) -> None:
        """A fault far from the epicentre is another earthquake's, or has its columns swapped."""
        if self.rupture and self.is_located:
            lon, lat, _ = self.rupture.corners.reshape(-1, 3).T
            away_km = self.epicentral_km(lon, lat)
            if away_km.min() > _STRAY_KM + distance_km(lon[0], lat[0], lon, lat).max():
                raise InputError(
                    f"the rupture is {away_km.min():,.0f} km from the epicentre: "
                    "are they of one earthquake, and both in lon, lat order?"
                )

    def epicentral_km(self, lon: Floats, lat: Floats) -> Floats:
        """Distances along the surface to these places."""
        return distance_km(lon, lat, self.lon, self.lat)

    def hypocentral_km(self, lon: Floats, lat: Floats) -> Floats:
        """Straight distances to these places. An unknown depth counts as 10 km."""
        depth_km = _USUAL_DEPTH_KM if math.isnan(self.depth_km) else max(self.depth_km, 1.0)
        return np.asarray(np.hypot(self.epicentral_km(lon, lat), depth_km))

    @property
    def corner_hz(self) -> float:
        """The corner frequency of the source."""
        require_kind(self.kind)
        warn_outside("magnitude", self.magnitude, (4.5, 7.0), "", _STUDIED)
        warn_outside("fmax", self.fmax_hz, (6, 10), "Hz", _STUDIED)
        moment_dyne_cm = 10 ** (1.5 * self.magnitude + 16.1)
        level = _SHORT_PERIOD_LEVELS[self.kind] * moment_dyne_cm ** (1 / 3)
        return math.sqrt(level / moment_dyne_cm) / (2 * math.pi)

    def spectrum(self, frequency_hz: ArrayLike, high_cut: bool = True) -> Floats:
        """The shape of the Fourier amplitude of acceleration on bedrock (eq. 9)."""
        f = as_frequencies(frequency_hz)
        corner_hz = self.corner_hz
        shape = (2 * math.pi * corner_hz * f) ** 2 / (corner_hz**2 + f**2)
        return np.asarray(shape * self.fmax_hz / np.hypot(self.fmax_hz, f) if high_cut else shape)

    def __str__(self) -> str:
        return f"{self.kind} Mw {self.magnitude:g}".lstrip()


def likely_kind(depth_km: float, magnitude: float) -> str:
    return KINDS[int(likely_kinds(np.array([depth_km]), np.array([magnitude]))[0])]


def likely_kinds(depth_km: Floats, magnitude: Floats) -> Ints:
    """In KINDS. No file states the kind.

    Crust seldom breaks below 25 km, nor a plate boundary below 60.
    """
    kinds = np.full(len(depth_km), KINDS.index("crustal"))
    kinds[(depth_km > 25) | (magnitude >= 8.2)] = KINDS.index("interplate")
    kinds[depth_km > 60] = KINDS.index("intraslab")
    return kinds


def source_facts(quake: Earthquake) -> dict[str, Any]:
    """All that its source spectrum depends on."""
    return {"magnitude": quake.magnitude, "kind": quake.kind, "fmax_hz": quake.fmax_hz}


def require_kind(kind: object) -> None:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")


def require_magnitude(magnitude: object) -> None:
    if not (isinstance(magnitude, Real) and 0 <= float(magnitude) <= 10):
        raise InputError(f"magnitude must be from 0 to 10, not {magnitude!r}")


# The median of the 20 events behind the empirical PSI formulas. Observed ratios come from events
# of about this size too, so it is where ground data and records are comparable.
USUAL_EARTHQUAKE = Earthquake(5.2, "crustal")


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

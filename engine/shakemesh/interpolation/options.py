"""The choices that shape a map: their checks and their provenance. See declarations.py."""

import hashlib
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypedDict

from shakemesh.core.errors import InputError, some_of
from shakemesh.core.geometry.points import Mask
from shakemesh.core.provenance import Digest, content_digest
from shakemesh.earthquake.earthquake import Earthquake, from_mapping, to_mapping
from shakemesh.interpolation.declarations import (
    DECLARATIONS,
    Declaration,
    DeclaredOptions,
    ValueKind,
)
from shakemesh.interpolation.methods import InverseDistance, Kriging, Method
from shakemesh.site.model.data import SiteData
from shakemesh.site.vs30 import DEFAULT_VREF_M_S, require_vref
from shakemesh.site.vs30_maps import Vs30Map

METHODS: dict[str, type[Method]] = {"idw": InverseDistance, "kriging": Kriging}


class MapKeywords(TypedDict, total=False):
    """For editors, which can read only types that are written out. A test holds it complete."""

    site: SiteData | None
    neighbours: int | None
    space: Literal["log", "linear"]
    method: Literal["idw", "kriging"]
    vs30: Vs30Map | Literal["stations", "none"] | None
    vref_m_s: float | None
    mask: Mask | None
    max_distance_km: float | None
    measures: Sequence[str] | None
    uncertainty: bool
    layers: bool
    suspects: Literal["flag", "drop"]
    include: Collection[str]
    exclude: Collection[str]
    earthquake: Earthquake | Mapping[str, Any] | Literal["auto"] | None
    nonlinear: bool


@dataclass(frozen=True, kw_only=True)
class Options(DeclaredOptions):
    """Those keywords with their defaults, checked. `interpolate` describes them."""

    @cached_property
    def stated(self) -> Earthquake | None:
        """The earthquake, unless that is left to the input."""
        given = self.earthquake
        if isinstance(given, Earthquake):
            given = to_mapping(given)  # so that it is checked
        return from_mapping(given) if isinstance(given, Mapping) else None

    @cached_property
    def interpolator(self) -> Method:
        count = None if self.neighbours is None else int(self.neighbours)
        return METHODS[self.method](count, self.space)

    @property
    def vref(self) -> float:
        """The Vs30 of bedrock, in m/s. A site model brings its own."""
        if self.site:
            return float(self.site.vref_m_s)
        return float(self.vref_m_s or DEFAULT_VREF_M_S)

    @cached_property
    def digests(self) -> list[Digest]:
        """Of the Vs30 map and the mask, where given."""
        given = (self.vs30, self.mask)
        return [each.digest for each in given if each and not isinstance(each, str)]

    def __post_init__(self) -> None:
        self._check_objects()
        for declared in DECLARATIONS:
            is_valid, expected = _check(declared, getattr(self, declared.name))
            self._require(declared.name, is_valid, expected)
        if both := set(self.include) & set(self.exclude):
            raise InputError(f"station {some_of(sorted(both))} is both included and excluded")
        _ = self.interpolator  # a method may refuse the other options

    def provenance(self) -> dict[str, Any]:
        """What a result records as its `settings`."""
        worked_out = {  # these are not recorded as they were given
            "neighbours": self.interpolator.neighbours or "all",
            "vs30": self.vs30 if isinstance(self.vs30, str | None) else self.vs30.digest.name,
            "vref_m_s": self.vref,
            "site": self._site_provenance(),
            "mask": self.mask.digest.name if self.mask else None,
            "earthquake": to_mapping(self.stated) if self.stated else self.earthquake,
        }
        found = {}
        for declared in DECLARATIONS:
            if declared.name in worked_out:
                value = worked_out[declared.name]
            else:
                value = _recorded(declared.kind, getattr(self, declared.name))
            if declared.is_always_recorded or value != declared.default:
                found[declared.name] = value
        return found

    def identity(self) -> dict[str, Any]:
        """Equal for two runs only if they would make the same map of the same readings."""
        # Journals hold `files` and `site`, which see only part of their inputs; `content` sees all.
        files = [digest.sha256 for digest in self.digests]
        site = None
        if self.site:
            ratios = self.site.ln_ratio.tobytes() + self.site.sites.lon.tobytes()
            site = hashlib.sha256(ratios).hexdigest()
        content = content_digest(self.site, self.vs30, self.mask)
        unasked = {each.name: each.default for each in DECLARATIONS if not each.is_always_recorded}
        return unasked | self.provenance() | {"site": site, "files": files, "content": content}

    def _site_provenance(self) -> dict[str, Any] | None:
        if self.site is None:
            return None
        return {key: self.site.provenance.get(key) for key in ("method", "created", "inputs")}

    def _check_objects(self) -> None:
        """And `vref_m_s`, which must agree with a site model."""
        self._require("site", isinstance(self.site, SiteData | None), "a SiteModel")
        self._require(
            "earthquake",
            self.stated is not None or self.earthquake in (None, "auto"),
            "the result of read_earthquake, a mapping of lon, lat, depth_km, magnitude, or 'auto'",
        )
        if isinstance(self.vs30, str):
            is_vs30 = self.vs30 in ("stations", "none")
        else:
            is_vs30 = isinstance(self.vs30, Vs30Map | None)
        self._require("vs30", is_vs30, "the result of read_vs30, 'stations' or 'none'")
        self._require("mask", isinstance(self.mask, Mask | None), "the result of read_mask")
        if self.vref_m_s is None:
            return
        if self.site:
            own = f"{self.site.vref_m_s:g}, the site model's, or left out"
            self._require("vref_m_s", self.vref_m_s == self.site.vref_m_s, own)
        else:
            require_vref(self.vref_m_s)

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def method_of(settings: Mapping[str, Any]) -> Method:
    """The method that a map's settings name."""
    count = None if settings["neighbours"] == "all" else settings["neighbours"]
    return METHODS[settings["method"]](count, settings["space"])


def _check(declared: Declaration, value: Any) -> tuple[bool, str]:
    """Whether the option may have this value, and what it must be."""
    match declared.kind:
        case ValueKind.CHOICE:
            return value in declared.choices, " or ".join(map(repr, declared.choices))
        case ValueKind.POSITIVE:
            is_left_out = value is None and declared.default is None
            is_positive = _is_a(value, numbers.Real) and 0 < value < math.inf
            return is_left_out or is_positive, "a positive number"
        case ValueKind.COUNT_OR_ALL:
            is_count = _is_a(value, numbers.Integral) and value >= 1
            return value is None or is_count, "a whole number from 1 up, or None for all stations"
        case ValueKind.STATION_IDS:
            is_list = isinstance(value, Collection) and not isinstance(value, str)
            return is_list and all(isinstance(name, str) for name in value), "a list of station ids"
        case ValueKind.MEASURE_NAMES:
            is_list = not isinstance(value, str) and bool(value)
            return value is None or is_list, "a list of names, such as ['si']"
        case ValueKind.SWITCH | ValueKind.OBJECT:
            return True, ""


def _recorded(kind: ValueKind, value: Any) -> Any:
    """The value as JSON holds it, the same however it was given."""
    match kind:
        case ValueKind.SWITCH:
            return bool(value)
        case ValueKind.POSITIVE:
            return None if value is None else float(value)
        case ValueKind.COUNT_OR_ALL:
            return "all" if value is None else int(value)
        case ValueKind.STATION_IDS:
            return sorted(value)
        case ValueKind.MEASURE_NAMES:
            return None if value is None else list(value)
    return value


def _is_a(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)

"""The choices that shape a map."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from shakemesh.core.errors import InputError
from shakemesh.core.fields import Mask, Vs30Source
from shakemesh.site.vs30 import CLAMP_M_S, DEFAULT_VREF_M_S


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `interpolate` and `Engine`; docs/python.md describes them."""

    site: None = None
    neighbours: int | None = 8
    space: Literal["log", "linear"] = "log"
    method: Literal["idw"] = "idw"
    vs30: Vs30Source | Literal["stations", "none"] | None = None
    vref_m_s: float = DEFAULT_VREF_M_S
    mask: Mask | None = None
    max_distance_km: float | None = None
    measures: Sequence[str] | None = None

    def __post_init__(self) -> None:
        count, limit_km = self.neighbours, self.max_distance_km
        low, high = CLAMP_M_S
        self._require(
            "neighbours",
            count is None or (_is_a(count, numbers.Integral) and count >= 1),
            "a whole number from 1 up, or None for all stations",
        )
        self._require("space", self.space in ("log", "linear"), "'log' or 'linear'")
        self._require("method", self.method == "idw", "'idw'")
        self._require("site", self.site is None, "None")
        self._require(
            "vs30",
            isinstance(self.vs30, Vs30Source | None)
            or (isinstance(self.vs30, str) and self.vs30 in ("stations", "none")),
            "the result of read_vs30, 'stations' or 'none'",
        )
        self._require(
            "vref_m_s",
            _is_a(self.vref_m_s, numbers.Real) and low <= self.vref_m_s <= high,
            f"from {low:g} to {high:g}",
        )
        self._require("mask", isinstance(self.mask, Mask | None), "the result of read_mask")
        self._require(
            "max_distance_km",
            limit_km is None or (_is_a(limit_km, numbers.Real) and 0 < limit_km < math.inf),
            "a positive number",
        )
        self._require(
            "measures",
            self.measures is None or (not isinstance(self.measures, str) and bool(self.measures)),
            "a list of names, such as ['si']",
        )

    def provenance(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "neighbours": "all" if self.neighbours is None else int(self.neighbours),
            "space": self.space,
            "vs30": self.vs30.source.name if isinstance(self.vs30, Vs30Source) else self.vs30,
            "vref_m_s": float(self.vref_m_s),
            "mask": self.mask.source.name if self.mask else None,
            "max_distance_km": self.max_distance_km and float(self.max_distance_km),
            "measures": self.measures and list(self.measures),
        }

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def _is_a(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)

"""What a live service maps, and how it tells events apart."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shakemesh.core.errors import InputError, ShakemeshError, some_of, warn
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.completion import rough_strength
from shakemesh.impact.evidence import USUAL_SHAKEN_SI
from shakemesh.impact.places import Places
from shakemesh.impact.thresholds import Threshold, Zones
from shakemesh.impact.zones import warn_of_idle
from shakemesh.interpolation.options import Options
from shakemesh.live.limits import (
    DEFAULT_HOLD,
    DEFAULT_QUIET_S,
    DEFAULT_SAVE_EVERY_S,
    DEFAULT_TRIGGER_STATIONS,
    DEFAULT_TRIGGERS,
    Hold,
    Limits,
)
from shakemesh.readers.places import StationList
from shakemesh.readers.tables.options import TableOptions

if TYPE_CHECKING:
    from shakemesh.impact.assessment import Portfolio

_SHAKEN_TRIGGERS = 4  # `shaken_si` is this many times the highest trigger level


class Refusal(ShakemeshError):
    """Reports were not taken, and nothing of them was stored."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status  # as HTTP: 413 will never pass; 429 and 507 may, later


class Backlog(Refusal):
    """The service is behind. Any message would be refused now, and this one will pass soon."""


@dataclass(frozen=True, kw_only=True)
class LiveConfig:
    mesh: Mesh
    options: Mapping[str, Any] = field(default_factory=dict)  # the Engine's keywords
    stations: StationList | None = None
    table: TableOptions = field(default_factory=TableOptions)
    zones: Zones | None = None
    facilities: Points | None = None
    portfolio: "Portfolio | None" = None  # it shapes no map, so it is not in the description
    thresholds: Sequence[str | float] = ()
    triggers: Sequence[str | float] = DEFAULT_TRIGGERS
    trigger_stations: int = DEFAULT_TRIGGER_STATIONS
    quiet_s: float = DEFAULT_QUIET_S
    save_every_s: float = DEFAULT_SAVE_EVERY_S
    hold: Hold = DEFAULT_HOLD
    keep_routine_days: float | None = None
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise InputError("a live map needs a Mesh; give points as facilities")
        if not (self.quiet_s > 0 and self.trigger_stations >= 1):
            raise InputError("the quiet period and the number of trigger stations must be positive")
        if self.hold not in ("latest", "peak"):
            raise InputError(f"hold must be 'latest' or 'peak', not {self.hold!r}")
        # Parse them now, so that a bad one is refused at once.
        _ = self.default_thresholds
        _ = self.trigger_levels

    @cached_property
    def default_thresholds(self) -> list[Threshold]:
        return [Threshold.parse(text) for text in self.thresholds]

    @cached_property
    def excluded(self) -> tuple[str, ...]:
        return tuple(sorted(self.options.get("exclude", ())))

    @cached_property
    def trigger_levels(self) -> list[Threshold]:
        return [Threshold.parse(text) for text in self.triggers]

    @cached_property
    def shaken_si(self) -> float:
        """Beside shaking of this strength, a sound station would have passed its trigger."""
        strengths = [
            rough_strength((level.column,), np.array([[level.value]]))
            for level in self.trigger_levels
        ]
        highest = np.fmax.reduce(strengths, axis=None, initial=np.nan)
        return USUAL_SHAKEN_SI if np.isnan(highest) else _SHAKEN_TRIGGERS * float(highest)

    @cached_property
    def places(self) -> Places:
        """It refuses, or warns of, places that could not alert."""
        zones = self.zones.zones if self.zones else ()
        places = Places(self.mesh, zones, self.facilities, self.default_thresholds)
        if len(places.index) < len(places):
            raise InputError("each facility needs a name of its own, since its alert goes by it")
        unjudged = [places.keys[index][1] for index in np.flatnonzero(np.isnan(places.least))]
        if unjudged:
            warn(f"no threshold, so no alert, for {some_of(unjudged)}: give one with --threshold")
        warn_of_idle(self.default_thresholds, places.limits)
        if outside := [each.zone.name for each in places.footprints if not each.within_mesh]:
            warn(f"zones that reach outside the mesh: {some_of(outside)}")
        return places

    @cached_property
    def listed_places(self) -> dict[str, tuple[float, float]]:
        """The lon and lat of each station in the station list that has them."""
        listed = self.stations.facts.items() if self.stations else ()
        return {
            name: (float(facts[0]), float(facts[1]))
            for name, facts in listed
            if math.isfinite(facts[0])
        }

    @cached_property
    def description(self) -> str:
        """All that shapes the map. A revision can be rebuilt only under the same."""
        options = Options(**self.options)
        mesh = {
            "cell": self.mesh.cell,
            "crs": self.mesh.crs,
            "bbox": [round(edge, 8) for edge in self.mesh.bbox],
        }
        return json.dumps(
            {"mesh": mesh, "hold": self.hold} | options.identity(), ensure_ascii=False
        )

    def matches(self, description: str, apart_from: Collection[str] = ()) -> bool:
        """Whether a stored description makes the same maps. An option that it lacks is younger
        than it, and so had its default.
        """
        own = json.loads(self.description)
        defaults = Options().identity() | {"content": own["content"], "hold": "latest"}
        stored = defaults | json.loads(description) | {key: own[key] for key in apart_from}
        return bool(own == stored)

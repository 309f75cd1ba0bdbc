"""Zones and thresholds: what a control room decides by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.core.measures.intensity import CLASS_NAMES, CLASS_STARTS
from shakemesh.core.measures.table import Column
from shakemesh.core.provenance import Digest

EXCEEDED = "exceeded"
PROVISIONAL = "provisional"
SILENT = "silent"
WAITING = "waiting"
NO_DATA = "no data"
PARTLY_BELOW = "below where mapped"
BELOW = "below"
NO_THRESHOLD = "no threshold"
# The most severe first. Lack of data ranks above "below": it is not an all-clear.
VERDICTS = (EXCEEDED, PROVISIONAL, SILENT, WAITING, NO_DATA, PARTLY_BELOW, BELOW, NO_THRESHOLD)
UNDECIDED = (PROVISIONAL, SILENT, WAITING)  # for want of stations
# The last row of a table of sums by zone: with zones, and without.
NO_ZONE = "(no zone)"
EVERYWHERE = "(all)"
FLOAT32_SHARE = 2e-6  # a map's 60 may be 59.99999, and has reached a level of 60


@dataclass(frozen=True)
class Threshold:
    column: Column
    value: float  # NaN for none

    @classmethod
    def parse(cls, text: str | float) -> "Threshold":
        """`pga=250`; a bare number is of SI, and `intensity=5+` is where that class starts."""
        name, _, number = str(text).rpartition("=")
        starts = dict(zip(CLASS_NAMES[1:], CLASS_STARTS, strict=True))
        try:
            is_class = name.strip().lower() == "intensity" and number.endswith(("-", "+"))
            value = float(starts.get(number.strip(), number) if is_class else number)
        except ValueError:
            raise InputError(f"threshold {text!r} is not a number, or MEASURE=NUMBER") from None
        return cls(Column.parse(name.strip().lower() or "si"), value).checked()

    @property
    def least(self) -> float:
        """The lowest value that reaches it.

        A reading of exactly 60 comes back from float32 logarithms as 59.99999, and counts. So
        does an intensity of 5.495, which the JMA reports as 5.5.
        """
        rounding = 0.005 if self.column.name == "intensity" else 0.0
        return self.value - rounding - FLOAT32_SHARE * abs(self.value)

    def is_reached_by(self, values: Any) -> Any:
        return values >= self.least

    def checked(self) -> "Threshold":
        measure = self.column.measure
        if not measure.lowest <= self.value <= measure.highest:
            raise InputError(f"a {self.column.name} threshold of {self.value:g} is impossible")
        return self


def threshold_for(measure: str, value: float, defaults: Sequence[Threshold]) -> Threshold | None:
    """A place's own threshold, completed from the first default that fits it."""
    if not measure and math.isnan(value):
        return defaults[0] if defaults else None
    usual = defaults[0].column if defaults else Column("si")
    column = Column.parse(measure.lower()) if measure else usual
    if math.isnan(value):
        return next((d for d in defaults if d.column == column), Threshold(column, math.nan))
    return Threshold(column, value).checked()


@dataclass(frozen=True)
class Zone:
    name: str
    area: Any  # a shapely geometry, in degrees
    measure: str = ""
    threshold: float = math.nan
    code: str = ""


@dataclass(frozen=True)
class Zones:
    """Use `read_zones`."""

    zones: tuple[Zone, ...]
    digest: Digest

"""The published relations between SI, PGV, JMA intensity and MMI, and their scatter.

They form a chain, intensity - SI - PGV - MMI, and a conversion is a walk along it. Each step acts
on a level: the logarithm of an amplitude, or an intensity as it is.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.measures import intensity, si
from shakemesh.core.measures.table import MEASURES

CHAIN = ("intensity", "si", "pgv", "mmi")


@dataclass(frozen=True)
class ConversionStep:
    """One link of the chain: a straight line, or a line with corners.

    It gives slope x level + intercept, plus bend x min(level - corner, 0) for each of `bends`.
    """

    slope: float
    intercept: float
    gain: float  # the slope in damaging shaking
    scatter: float  # of the level that it gives
    bends: tuple[tuple[float, float], ...] = ()  # each corner, and the slope that is added below it

    def __call__(self, level: Floats) -> Floats:
        result = self.slope * level + self.intercept
        for corner, bend in self.bends:
            result += bend * np.minimum(level - corner, 0)
        return result


@dataclass(frozen=True)
class Conversion:
    """From one measure to another. With no steps, it leaves a measure as it is."""

    source: str
    wanted: str
    steps: tuple[ConversionStep, ...]

    @property
    def ratio(self) -> float | None:
        """The factor, if the conversion is only a multiplication."""
        ratios = {("pgv", "si"): si.SI_PER_PGV, ("si", "pgv"): 1 / si.SI_PER_PGV}
        return ratios.get((self.source, self.wanted))

    @property
    def gain(self) -> float:
        """How much the wanted level rises with the source's, in damaging shaking."""
        return math.prod(step.gain for step in self.steps)

    def variance(self, of_source: float = 0.0) -> float:
        """The variance of the wanted level, given that of the source's level."""
        variance = of_source
        for step in self.steps:
            variance = variance * step.gain**2 + step.scatter**2
        return variance

    def __call__(self, values: Floats) -> Floats:
        if not self.steps:
            return values
        if self.ratio:
            return values * self.ratio
        level = values if MEASURES[self.source].per_ln_amplitude else np.log(values)
        for step in self.steps:
            level = step(level)
        return level if MEASURES[self.wanted].per_ln_amplitude else np.exp(level)


@cache
def conversion(source: str, wanted: str) -> Conversion:
    """Between two measures of the chain, or from PGA to MMI."""
    if source == wanted:
        path = [source]
    elif source == "pga":
        path = [source, wanted]
    else:
        start = CHAIN.index(source)
        end = CHAIN.index(wanted)
        direction = 1 if end > start else -1
        path = [CHAIN[index] for index in range(start, end + direction, direction)]
    return Conversion(source, wanted, tuple(_STEPS[pair] for pair in pairwise(path)))


def _line(slope: float, intercept: float, scatter: float) -> ConversionStep:
    return ConversionStep(slope, intercept, slope, scatter)


def _inverse(line: ConversionStep) -> ConversionStep:
    return _line(1 / line.slope, -line.intercept / line.slope, line.scatter / line.slope)


def _broken_line(
    x: Floats, y: Floats, last_slope: float, gain: float, scatter: float
) -> ConversionStep:
    """Through these points; level before the first, and at `last_slope` after the last."""
    bends = -np.diff(np.diff(y) / np.diff(x), prepend=0, append=last_slope)
    intercept = float(y[-1] - last_slope * x[-1])
    pairs = tuple(zip(x.tolist(), bends.tolist(), strict=True))
    return ConversionStep(last_slope, intercept, gain, scatter, pairs)


def _to_mmi(relation: intensity.MmiRelation) -> ConversionStep:
    ln_motion, levels = relation.corners
    return _broken_line(ln_motion, levels, 0.0, relation.per_ln_amplitude, relation.scatter)


def _from_mmi(relation: intensity.MmiRelation) -> ConversionStep:
    """The relation stops at X, but XI and XII are reported: they continue its last line."""
    ln_motion, levels = relation.corners
    gain = 1 / relation.per_ln_amplitude
    return _broken_line(levels, ln_motion, gain, gain, relation.scatter * gain)


_SI_FROM_PGV = _line(1.0, math.log(si.SI_PER_PGV), si.SI_PER_PGV_LN_SCATTER)
_INTENSITY_FROM_SI = _line(
    si.INTENSITY_PER_LOG10_SI / math.log(10), si.INTENSITY_AT_UNIT_SI, si.INTENSITY_SCATTER
)
_STEPS = {
    ("pgv", "si"): _SI_FROM_PGV,
    ("si", "pgv"): _inverse(_SI_FROM_PGV),
    ("si", "intensity"): _INTENSITY_FROM_SI,
    ("intensity", "si"): _inverse(_INTENSITY_FROM_SI),
    ("pgv", "mmi"): _to_mmi(intensity.MMI_FROM_PGV),
    ("mmi", "pgv"): _from_mmi(intensity.MMI_FROM_PGV),
    ("pga", "mmi"): _to_mmi(intensity.MMI_FROM_PGA),
}

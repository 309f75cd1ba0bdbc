"""Damage curves: repairs per km, or the probability of each damage state or worse.

A form is one function of shaking, such as a lognormal, and knows its own expectation over a map's
error. A curve has a form for each of its states. Factors multiply a pipe's repair rate by its
material and diameter.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from shakemesh.core.arrays import Flags, Floats, Ints, Texts
from shakemesh.core.errors import InputError, some_of
from shakemesh.core.measures.table import Column
from shakemesh.core.provenance import Digest
from shakemesh.impact.curves.names import type_key
from shakemesh.impact.thresholds import FLOAT32_SHARE

# An expectation with no closed form is a Gauss-Legendre integral over z, the map's error in
# standard deviations.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LOWEST_Z = -5.5
_HIGHEST_Z = 7.0  # further out, since a power law draws most of its mean from the upper tail


@dataclass(frozen=True)
class UncertainShaking:
    """Shaking at many places. The error is normal for an intensity, and lognormal otherwise."""

    median: Floats
    sigma: Floats
    is_intensity: bool

    def at(self, z: float | Floats) -> Floats:
        """The shaking that lies `z` standard deviations above the median."""
        shift = z * self.sigma
        return self.median + shift if self.is_intensity else self.median * np.exp(shift)

    def z_of(self, level: float | Floats) -> Floats:
        """The inverse of `at`. Without an error it is far on one side or the other."""
        level = level - FLOAT32_SHARE * np.abs(level)
        gap = level - self.median if self.is_intensity else _ln(level) - _ln(self.median)
        return np.asarray(gap / np.maximum(self.sigma, 1e-12))


class Form(ABC):
    """A probability or a repair rate, as a function of shaking in the curve's own unit."""

    start: float  # below this it is zero

    @abstractmethod
    def _formula(self, x: Floats) -> Floats: ...

    def __call__(self, x: Floats) -> Floats:
        return np.where(x >= self.start - FLOAT32_SHARE * abs(self.start), self._formula(x), 0.0)

    def expected(self, motion: UncertainShaking) -> Floats:
        """The integral begins at `start`, since quadrature across a jump would be poor."""
        low = np.full(len(motion.median), _LOWEST_Z)
        if math.isfinite(self.start):
            low = np.clip(motion.z_of(self.start), _LOWEST_Z, _HIGHEST_Z)
        half = (_HIGHEST_Z - low) / 2
        total = np.zeros(len(low))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = low + half * (node + 1)
            total += weight * np.exp(-z * z / 2) * self._formula(motion.at(z))
        return np.asarray(total * half / math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class Lognormal(Form):
    median: float
    beta: float
    scale: float = 1.0
    start: float = -math.inf
    clipped_to: tuple[float, float] | None = None

    def _formula(self, x: Floats) -> Floats:
        x = np.clip(x, *self.clipped_to) if self.clipped_to else x
        return np.asarray(self.scale * ndtr(_ln(x / self.median) / self.beta))

    def expected(self, motion: UncertainShaking) -> Floats:
        if motion.is_intensity or self.clipped_to or math.isfinite(self.start):
            return super().expected(motion)
        spread = np.hypot(self.beta, motion.sigma)
        return np.asarray(self.scale * ndtr(_ln(motion.median / self.median) / spread))


@dataclass(frozen=True)
class Normal(Form):
    mean: float
    sd: float
    scale: float = 1.0
    start: float = -math.inf

    def _formula(self, x: Floats) -> Floats:
        return np.asarray(self.scale * ndtr((x - self.mean) / self.sd))

    def expected(self, motion: UncertainShaking) -> Floats:
        if not motion.is_intensity:
            return super().expected(motion)
        spread = np.hypot(self.sd, motion.sigma)
        return np.asarray(self.scale * ndtr((motion.median - self.mean) / spread))


@dataclass(frozen=True)
class PowerLaw(Form):
    scale: float
    exponent: float
    start: float = 0.0
    ceiling: float = math.inf  # 1 for a probability

    def _formula(self, x: Floats) -> Floats:
        return np.minimum(self.scale * np.maximum(x - self.start, 0) ** self.exponent, self.ceiling)

    def expected(self, motion: UncertainShaking) -> Floats:
        if motion.is_intensity or self.start or math.isfinite(self.ceiling):
            return super().expected(motion)
        return self._formula(motion.median) * np.exp((self.exponent * motion.sigma) ** 2 / 2)


@dataclass(frozen=True)
class Tabulated(Form):
    """Linear between its levels, and flat above the last."""

    levels: tuple[float, ...]
    values: tuple[float, ...]
    start: float

    def _formula(self, x: Floats) -> Floats:
        return np.asarray(np.interp(x, self.levels, self.values))


def _ln(x: float | Floats) -> Floats:
    return np.asarray(np.log(np.maximum(x, 1e-300)))


class FactorRow(NamedTuple):
    material: str  # "" in a row that is about diameters alone
    from_mm: float  # both ends count
    to_mm: float
    factor: float

    def holds(self, diameter_mm: Floats) -> Flags:
        if (self.from_mm, self.to_mm) == (0, math.inf):
            return np.ones(len(diameter_mm), bool)
        rounded_mm = diameter_mm.round(3)  # 12 inches come to 304.79999
        return (rounded_mm >= round(self.from_mm, 3)) & (rounded_mm <= round(self.to_mm, 3))


@dataclass(frozen=True)
class Factors:
    name: str
    rows: tuple[FactorRow, ...]

    @property
    def materials(self) -> list[str]:
        return list(dict.fromkeys(row.material for row in self.rows if row.material))

    def of(self, material: Texts, diameter_mm: Floats, where: str) -> Floats:
        """The factor of each pipe's material, times that of its diameter."""
        codes, names = pd.factorize(material)
        keys = np.array([type_key(name) for name in names])
        has_diameters = any(not row.material for row in self.rows)
        by_material = np.full(len(codes), np.nan if self.materials else 1.0)
        by_diameter = np.full(len(codes), np.nan if has_diameters else 1.0)
        for row in self.rows:
            if row.material:
                is_of_it = (keys == type_key(row.material))[codes]
                by_material[is_of_it & row.holds(diameter_mm)] = row.factor
            else:
                by_diameter[row.holds(diameter_mm)] = row.factor
        factors: Floats = by_material * by_diameter
        lacking = np.isnan(factors)
        if lacking.any():
            raise self._refusal(material[lacking], diameter_mm[lacking], where)
        return factors

    def _refusal(self, material: Texts, diameter_mm: Floats, where: str) -> InputError:
        known = set(map(type_key, self.materials))
        odd = [name for name in dict.fromkeys(material) if type_key(name) not in known]
        if known and odd:
            return InputError(
                f"{where}: {self.name} has no factor for the material "
                f"{some_of(repr(x) if x else '(none given)' for x in odd)}; it has "
                f"{some_of(self.materials, 12)}. List each material in a table for --factors"
            )
        sizes = (
            f"{name} of {'no diameter' if math.isnan(mm) else f'{mm:g} mm'}"
            for name, mm in zip(material.tolist(), diameter_mm.tolist(), strict=True)
        )
        return InputError(
            f"{where}: {self.name} has no factor for {len(material):,} pipes, such as "
            + some_of(size.removeprefix(" of ") for size in dict.fromkeys(sizes))
        )


REPAIRS = "repairs"  # the only "state" of a repair rate
NO_DAMAGE = "none"
ANY_TYPE = ""  # the key of a curve that serves every asset without one of its own


@dataclass(frozen=True, eq=False)
class DamageCurve(ABC):
    name: str
    source: str
    column: Column
    states: tuple[str, ...]  # the mildest first

    @property
    def is_rate(self) -> bool:
        return self.states == (REPAIRS,)

    @abstractmethod
    def at(self, shaking: Floats, assets: Ints) -> Floats:
        """States x places, for shaking in the map's unit. `assets` says whose each place is."""

    @abstractmethod
    def expected(self, motion: UncertainShaking, assets: Ints) -> Floats:
        """The same, as an expectation over the map's error."""


@dataclass(frozen=True, eq=False)
class SharedCurve(DamageCurve):
    """For all assets of one type."""

    forms: tuple[Form, ...]
    unit: float = 1.0  # the curve's unit, in the map's

    def at(self, shaking: Floats, assets: Ints) -> Floats:
        return _in_order([form(shaking / self.unit) for form in self.forms])

    def expected(self, motion: UncertainShaking, assets: Ints) -> Floats:
        motion = replace(motion, median=motion.median / self.unit)
        return _in_order([form.expected(motion) for form in self.forms])


@dataclass(frozen=True, eq=False)
class OwnLimits(DamageCurve):
    """Each asset's own limit for each state, as in ShakeCast: sharp, or a curve's median."""

    limits: Floats  # states x assets, in the map's unit; NaN where a state is not used
    spreads: Floats  # the same shape: in ln, or in units of an intensity; 0 for a sharp limit

    def at(self, shaking: Floats, assets: Ints) -> Floats:
        exact = UncertainShaking(
            shaking, np.zeros(len(shaking)), bool(self.column.measure.per_ln_amplitude)
        )
        return self.expected(exact, assets)

    def expected(self, motion: UncertainShaking, assets: Ints) -> Floats:
        widened = replace(motion, sigma=np.hypot(motion.sigma, self.spreads[:, assets]))
        reached = np.nan_to_num(ndtr(-widened.z_of(self.limits[:, assets])))
        # Whatever reaches a worse state has reached the milder ones, also the unused ones.
        return np.asarray(np.maximum.accumulate(reached[::-1])[::-1])


@dataclass(frozen=True)
class DamageCurves:
    """Use `read_damage_curves`."""

    name: str
    rates: Mapping[str, DamageCurve]  # by `type_key`
    fragilities: Mapping[str, DamageCurve]
    factors: Factors | None
    digests: tuple[Digest, ...]
    other_names: Mapping[str, str] = field(default_factory=dict)  # for keys of `fragilities`


def _in_order(exceedance: list[Floats]) -> Floats:
    """Curves of unequal spread cross in their tails, where a state would get a negative share."""
    return np.asarray(np.minimum.accumulate(exceedance))

"""Amplification from Vs30."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from shakemesh.core.arrays import Floats, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.measures.columns import Column
from shakemesh.earthquake import attenuation
from shakemesh.earthquake.attenuation import NONLINEAR_FROM_GAL, ROCK_M_S, stand_in
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.site import vs30
from shakemesh.site.vs30 import published_exponents


@dataclass(frozen=True)
class Vs30Term(Term):
    """For the columns that no site model has."""

    conditions: SiteConditions
    stations_have_vs30: bool

    def basis(self, column: Column) -> str:
        relation = vs30.published_relation(column) if self.stations_have_vs30 else None
        return relation.citation if relation and not self._is_modelled(column) else ""

    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        if any(map(self.basis, columns)):
            ln_values -= vs30.published_exponents(columns) * self.covariate(columns, at)

    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        exponent = vs30.published_exponents([column])[0]
        limits = vs30.ln_cap_and_reference(column, self.conditions.vref_m_s)
        builder.add_covariate(slot, ln_vs30_slot(builder, self.conditions), exponent, *limits)

    def covariate(self, columns: tuple[Column, ...], at: StationConditions) -> Floats:
        applies = np.array([bool(self.basis(column)) for column in columns])
        return np.where(applies, vs30.ln_vs30_ratio(at.vs30, columns, self.conditions.vref_m_s), 0)

    def describe(self, refitted: bool) -> str:
        how = " refitted to this event" if refitted else ""
        return f"published Vs30 relations{how}, {self.conditions.description}"

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        served, (low_s, high_s) = list(filter(self.basis, columns)), vs30.fitted_periods_s()
        if served and len(borrowers := names[at.borrows_vs30]):
            yield f"no Vs30 at {some_of(sorted(borrowers))}: it is taken from the nearest stations"
        if beyond := [c.name for c in served if c.period_s and not low_s <= c.period_s <= high_s]:
            yield (
                f"the Vs30 relation for spectra was fitted from {low_s:g} to {high_s:g} s; "
                f"its nearer end is used for {some_of(beyond)}"
            )
        amplified = self.stations_have_vs30 or any(map(self._is_modelled, columns))
        if self.conditions.vs30_asked_for and not amplified:
            where = self.conditions.description
            yield f"no station has Vs30, so no amplification is applied ({where})"

    def _is_modelled(self, column: Column) -> bool:
        return bool(self.conditions.site and self.conditions.site.basis(column))


def ln_vs30_slot(builder: PlanBuilder, conditions: SiteConditions) -> int:
    """Each cell's own, else the stations' mean."""
    if "ln_vs30" in builder.shared:
        return builder.shared["ln_vs30"]
    if not conditions.from_stations:
        slot = builder.load(conditions.planes, "ln_vs30")
    else:
        slot = builder.mean_of(lambda _, at: vs30.clamped_ln(at.vs30))
    if conditions.from_stations and conditions.vs30_given:
        lacks = builder.load(conditions.planes, "lacks_vs30")
        builder.apply(operations.MULTIPLY, lacks, slot)
        slot = builder.apply(operations.ADD, builder.load(conditions.planes, "ln_vs30"), lacks)
    return builder.shared.setdefault("ln_vs30", slot)


CITATION = "Seyhan & Stewart 2014"
_SOFTEST_M_S = (
    150.0  # of their data. Softer still, the surface would shake less as bedrock shook more
)
# The spectrum that turns a column's level into a PGA is that of shaking strong enough to matter.
_STRONG, _NEAR_KM = Earthquake(7.0, "crustal", depth_km=10.0), np.array([10.0])
_INTENSITY_PERIOD_S = 0.5
_NEWTON_STEPS = 40


@dataclass(frozen=True)
class _Softening:
    """Adds (scale x e^(decay x Vs30) + offset) x ln(1 + e^(gain x ln bedrock + shift))."""

    scale: float
    decay: float
    offset: float
    gain: float
    shift: float


@cache
def _softening(column: Column, vref_m_s: float) -> _Softening:
    like = stand_in(column)
    assert like
    if like.measure == "intensity":
        measure: str | float = _INTENSITY_PERIOD_S
        level, pga = (
            attenuation.morikawa_fujiwara(x, _STRONG, _NEAR_KM, vref_m_s)
            for x in ("intensity", "pga")
        )
        level += attenuation.boore("pga", _STRONG, _NEAR_KM, vref_m_s) - pga
    else:
        measure, level = like.measure, attenuation.boore(like.measure, _STRONG, _NEAR_KM, vref_m_s)
    rock_pga = attenuation.boore("pga", _STRONG, _NEAR_KM, ROCK_M_S)
    shift = (rock_pga - level).item() - math.log(like.ratio) / like.exponent
    c = attenuation.coefficients(attenuation.BOORE, measure)
    scale = like.exponent * c["f_4"] * math.exp(-360 * c["f_5"])
    on_bedrock = scale * math.exp(c["f_5"] * min(max(vref_m_s, _SOFTEST_M_S), ROCK_M_S))
    shift -= math.log(NONLINEAR_FROM_GAL)
    return _Softening(scale, c["f_5"], -on_bedrock, 1 / like.exponent, shift)


@dataclass(frozen=True)
class NonlinearTerm(Term):
    """It is taken out after the linear amplification, and put back before it."""

    conditions: SiteConditions
    stations_have_vs30: bool

    def basis(self, column: Column) -> str:
        return CITATION if stand_in(column) and (self.stations_have_vs30 or self._proxy) else ""

    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        if not (served := [index for index, column in enumerate(columns) if self.basis(column)]):
            return
        each = [vars(_softening(columns[i], self.conditions.vref_m_s)).values() for i in served]
        scale, decay, offset, gain, shift = np.array(list(map(list, each))).T
        vs30 = np.clip(self._vs30_under(at), _SOFTEST_M_S, ROCK_M_S)[:, None]
        slope, softened = scale * np.exp(decay * vs30) + offset, ln_values[:, served]
        bedrock, moving = softened.copy(), ~np.isnan(softened)
        # The function rises and bends one way, so Newton's steps cannot fail. Each value stops by
        # itself, and so does not depend on the other stations.
        for _ in range(_NEWTON_STEPS):
            drive = np.exp(gain * bedrock + shift)
            miss = bedrock + slope * np.log1p(drive) - softened
            bedrock -= np.where(moving, miss / (1 + slope * gain * drive / (1 + drive)), 0)
            if not (moving := moving & (np.abs(miss) > 1e-4)).any():  # a step squares the miss
                break
        ln_values[:, served] = bedrock

    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        if "soft_vs30" not in builder.shared:
            builder.shared["soft_vs30"] = self._clamped_vs30_slot(builder)
        constants = list(vars(_softening(column, self.conditions.vref_m_s)).values())
        builder.apply_with(operations.SOFTEN, slot, builder.shared["soft_vs30"], constants)

    def describe(self, refitted: bool) -> str:
        proxy = self._proxy
        return f"nonlinear by {CITATION}" + (
            f", with Vs30 from {proxy.name}'s ratio" if proxy else ""
        )

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        if not (self.stations_have_vs30 or self._proxy):
            yield "nonlinear amplification needs Vs30 or a site model, so it changes nothing here"
        yield from attenuation.period_warnings(attenuation.BOORE, filter(self.basis, columns))

    @property
    def _proxy(self) -> Column | None:
        """Without Vs30, the site model's column whose ratio says most about it."""
        site = None if self.stations_have_vs30 else self.conditions.site
        columns = site.model.columns if site else ()
        exponents = published_exponents(columns)
        return columns[int(np.argmin(exponents))] if (exponents < 0).any() else None

    def _vs30_under(self, at: StationConditions) -> Floats:
        if not ((proxy := self._proxy) and (site := self.conditions.site)):
            return at.vs30
        ln_ratio = at.ln_site_ratio[:, site.model.columns.index(proxy)]
        return np.asarray(
            self.conditions.vref_m_s * np.exp(ln_ratio / published_exponents([proxy]))
        )

    def _clamped_vs30_slot(self, builder: PlanBuilder) -> int:
        vs30, ln_vref = builder.new_slot(), math.log(self.conditions.vref_m_s)
        if (proxy := self._proxy) and (site := self.conditions.site):
            ln_ratio, exponent = site.load(builder, proxy), published_exponents([proxy])[0]
            builder.apply(operations.SCALE, vs30, ln_ratio, 1 / exponent, ln_vref)
            builder.apply(operations.EXP, vs30)
        else:
            builder.apply(operations.EXP, vs30, ln_vs30_slot(builder, self.conditions))
        for limit in (ROCK_M_S, -_SOFTEST_M_S):  # each step caps and negates
            zero = builder.apply(operations.SCALE, builder.new_slot(), vs30, 0)
            vs30 = builder.apply_with(operations.ADD, zero, vs30, (-1, limit, 0))
        return vs30

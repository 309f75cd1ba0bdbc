"""Amplification from Vs30: the published linear relations, and the nonlinear one.

The linear relations are powers of Vs30, and are in site/vs30.py. In strong shaking soft soil
amplifies less than that (Seyhan & Stewart 2014). They give that loss as a function of PGA on rock.
Here each column is driven by its own level on bedrock instead, turned into a PGA by a typical
spectrum, so a station needs no other measure.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.applied import NONLINEAR, VS30_RELATIONS, vs30_origin_words
from shakemesh.core.arrays import Floats, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.measures.table import Column
from shakemesh.earthquake import attenuation
from shakemesh.earthquake.attenuation import NONLINEAR_FROM_GAL, ROCK_M_S, stand_in
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.site import vs30

_NONLINEAR_CITATION = "Seyhan & Stewart 2014"
# The softest of their data. Softer still, the surface would shake less as bedrock shook more.
_SOFTEST_M_S = 150.0
_PIVOT_M_S = 360  # the Vs30 about which their coefficient f5 acts
# The typical spectrum is that of shaking strong enough to matter: this earthquake, this near.
_STRONG_EARTHQUAKE = Earthquake(7.0, "crustal", depth_km=10.0)
_STRONG_DISTANCE_KM = np.array([10.0])
_INTENSITY_PERIOD_S = 0.5  # they give no coefficients for intensity, so it takes this period's
_MOST_NEWTON_STEPS = 40
_NEWTON_TOLERANCE = 1e-4  # in ln. One more step follows, which squares it


@dataclass(frozen=True)
class Vs30Term(Term):
    """The linear relations, for the columns that no site model has."""

    kind = VS30_RELATIONS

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
        ln_cap, ln_reference = vs30.ln_cap_and_reference(column, self.conditions.vref_m_s)
        ln_vs30 = _ln_vs30_slot(builder, self.conditions)
        builder.add_covariate(slot, ln_vs30, exponent, ln_cap, ln_reference)

    def covariate(self, columns: tuple[Column, ...], at: StationConditions) -> Floats:
        applies = np.array([bool(self.basis(column)) for column in columns])
        return np.where(applies, vs30.ln_vs30_ratio(at.vs30, columns, self.conditions.vref_m_s), 0)

    def details(self, is_refitted: bool) -> dict[str, Any]:
        return {"is_refitted": is_refitted}

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        served = list(filter(self.basis, columns))
        borrowers = names[at.borrows_vs30]
        if served and len(borrowers):
            yield f"no Vs30 at {some_of(sorted(borrowers))}: it is taken from the nearest stations"
        low_s, high_s = vs30.fitted_periods_s()
        if beyond := [c.name for c in served if c.period_s and not low_s <= c.period_s <= high_s]:
            yield (
                f"the Vs30 relation for spectra was fitted from {low_s:g} to {high_s:g} s; "
                f"its nearer end is used for {some_of(beyond)}"
            )
        is_amplified = self.stations_have_vs30 or any(map(self._is_modelled, columns))
        if self.conditions.vs30_asked_for and not is_amplified:
            origin = vs30_origin_words(self.conditions.vs30_origin, self.conditions.vs30_map_name)
            yield f"no station has Vs30, so no amplification is applied ({origin})"

    def _is_modelled(self, column: Column) -> bool:
        model_term = self.conditions.model_term
        return bool(model_term and model_term.basis(column))


def _ln_vs30_slot(builder: PlanBuilder, conditions: SiteConditions) -> int:
    """A slot with each cell's own ln Vs30, else the stations' mean."""
    if "ln_vs30" in builder.shared:
        return builder.shared["ln_vs30"]
    if not conditions.from_stations:
        slot = builder.load(conditions.planes, "ln_vs30")
    else:
        slot = builder.mean_of(lambda _readings, at: vs30.clamped_ln(at.vs30))
        if conditions.vs30_given:
            # "lacks_vs30" is 1 in the gaps and 0 elsewhere; "ln_vs30" is 0 in the gaps.
            in_gaps = builder.load(conditions.planes, "lacks_vs30")
            builder.apply(operations.MULTIPLY, in_gaps, slot)
            slot = builder.load(conditions.planes, "ln_vs30")
            builder.apply(operations.ADD, slot, in_gaps)
    builder.shared["ln_vs30"] = slot
    return slot


class _Softening(NamedTuple):
    """Adds (scale x e^(decay x Vs30) + offset) x ln(1 + e^(gain x ln bedrock + shift)).

    The first factor is their f2, less that of bedrock. The exponential in the second is PGA on rock
    over their f3. The fields are in the order of the kernel's operation SOFTEN.
    """

    scale: float
    decay: float
    offset: float
    gain: float
    shift: float


@cache
def _softening(column: Column, vref_m_s: float) -> _Softening:
    like = stand_in(column)  # the measure in the published relations that it is a power of
    assert like
    strong = _STRONG_EARTHQUAKE, _STRONG_DISTANCE_KM
    measure: str | float
    if like.measure == "intensity":
        # Its level beside PGA is taken from a relation that has both.
        measure = _INTENSITY_PERIOD_S
        ln_level = attenuation.morikawa_fujiwara("intensity", *strong, vref_m_s)
        ln_pga = attenuation.morikawa_fujiwara("pga", *strong, vref_m_s)
        ln_level += attenuation.boore("pga", *strong, vref_m_s) - ln_pga
    else:
        measure = like.measure
        ln_level = attenuation.boore(measure, *strong, vref_m_s)
    ln_rock_pga = attenuation.boore("pga", *strong, ROCK_M_S)
    shift = (ln_rock_pga - ln_level).item() - math.log(like.ratio) / like.exponent
    shift -= math.log(NONLINEAR_FROM_GAL)

    coefficients = attenuation.coefficients(attenuation.BOORE, measure)
    decay = coefficients["f_5"]
    scale = like.exponent * coefficients["f_4"] * math.exp(-_PIVOT_M_S * decay)
    on_bedrock = scale * math.exp(decay * min(max(vref_m_s, _SOFTEST_M_S), ROCK_M_S))
    return _Softening(scale, decay, offset=-on_bedrock, gain=1 / like.exponent, shift=shift)


@dataclass(frozen=True)
class NonlinearTerm(Term):
    """It is taken out after the linear amplification, and put back before it."""

    kind = NONLINEAR

    conditions: SiteConditions
    stations_have_vs30: bool

    def basis(self, column: Column) -> str:
        applies = stand_in(column) and (self.stations_have_vs30 or self._vs30_proxy)
        return _NONLINEAR_CITATION if applies else ""

    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        """The loss depends on the level on bedrock, which is sought: Newton's method finds it."""
        served = [index for index, column in enumerate(columns) if self.basis(column)]
        if not served:
            return
        softenings = [_softening(columns[index], self.conditions.vref_m_s) for index in served]
        scale, decay, offset, gain, shift = np.array(softenings).T
        vs30_m_s = np.clip(self._vs30_under(at), _SOFTEST_M_S, ROCK_M_S)[:, None]
        slope = scale * np.exp(decay * vs30_m_s) + offset
        ln_softened = ln_values[:, served]
        ln_bedrock = ln_softened.copy()
        is_unsolved = ~np.isnan(ln_softened)
        # The function rises and bends one way, so Newton's steps cannot fail. Each value stops by
        # itself, and so does not depend on the other stations.
        for _ in range(_MOST_NEWTON_STEPS):
            drive = np.exp(gain * ln_bedrock + shift)
            miss = ln_bedrock + slope * np.log1p(drive) - ln_softened
            derivative = 1 + slope * gain * drive / (1 + drive)
            ln_bedrock -= np.where(is_unsolved, miss / derivative, 0)
            is_unsolved &= np.abs(miss) > _NEWTON_TOLERANCE
            if not is_unsolved.any():
                break
        ln_values[:, served] = ln_bedrock

    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        if "soft_vs30" not in builder.shared:
            builder.shared["soft_vs30"] = self._clamped_vs30_slot(builder)
        softening = _softening(column, self.conditions.vref_m_s)
        builder.apply_with(operations.SOFTEN, slot, builder.shared["soft_vs30"], softening)

    def details(self, is_refitted: bool) -> dict[str, Any]:
        proxy = self._vs30_proxy
        return {"citation": _NONLINEAR_CITATION, "vs30_proxy": proxy.name if proxy else ""}

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        if not (self.stations_have_vs30 or self._vs30_proxy):
            yield "nonlinear amplification needs Vs30 or a site model, so it changes nothing here"
        yield from attenuation.period_warnings(attenuation.BOORE, filter(self.basis, columns))

    @property
    def _vs30_proxy(self) -> Column | None:
        """Without Vs30, the site model's column whose ratio says most about it."""
        model_term = None if self.stations_have_vs30 else self.conditions.model_term
        columns = model_term.model.columns if model_term else ()
        exponents = vs30.published_exponents(columns)
        return columns[int(np.argmin(exponents))] if (exponents < 0).any() else None

    def _vs30_under(self, at: StationConditions) -> Floats:
        """The stations' own, or that at which the published relation gives the proxy's ratio."""
        proxy = self._vs30_proxy
        model_term = self.conditions.model_term
        if not (proxy and model_term):
            return at.vs30
        ln_ratio = at.ln_site_ratio[:, model_term.model.columns.index(proxy)]
        exponent = vs30.published_exponents([proxy])
        return np.asarray(self.conditions.vref_m_s * np.exp(ln_ratio / exponent))

    def _clamped_vs30_slot(self, builder: PlanBuilder) -> int:
        """The same for the cells, in m/s, held between the softest soil and rock."""
        slot = builder.new_slot()
        proxy = self._vs30_proxy
        model_term = self.conditions.model_term
        if proxy and model_term:
            ln_ratio = model_term.load(builder, proxy)
            exponent = vs30.published_exponents([proxy])[0]
            ln_vref = math.log(self.conditions.vref_m_s)
            builder.apply(operations.SCALE, slot, ln_ratio, 1 / exponent, ln_vref)
            builder.apply(operations.EXP, slot)
        else:
            builder.apply(operations.EXP, slot, _ln_vs30_slot(builder, self.conditions))
        # The kernel can only cap from above. So twice, the value is capped and negated.
        for cap in (ROCK_M_S, -_SOFTEST_M_S):
            zero = builder.apply(operations.SCALE, builder.new_slot(), slot, 0)
            slot = builder.apply_with(operations.ADD, zero, slot, (-1, cap, 0))
        return slot

"""The method, spelt out for the kernel: what stations put in, and what happens after blending."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shakemesh.core import si
from shakemesh.core.arrays import Floats
from shakemesh.core.columns import Column, to_ln_amplitude
from shakemesh.interpolation.ground import Ground
from shakemesh.interpolation.kernels import steps
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.products import INTENSITY_PER_LN_SI, PGV, SI, Products, Route
from shakemesh.interpolation.program import ProgramBuilder
from shakemesh.site.vs30 import Vs30Relation, clamped_ln, published_relation


@dataclass(frozen=True)
class _Extra:
    """A blended column that no station reports as such. It is read from values and Vs30."""

    slot: int
    read: Callable[[Floats, Floats], Floats]


class Recipe:
    def __init__(
        self, products: Products, amplified: bool, ground: Ground, options: Options
    ) -> None:
        self.products, self.amplified, self._options = products, amplified, options
        self._builder = ProgramBuilder(len(products.outputs))
        self._output_slot = {column: slot for slot, column in enumerate(products.outputs)}
        self._finished: dict[Column, int] = {}
        self._blended: dict[Column, int] = {}
        self._extras: list[_Extra] = []
        if amplified:
            between = self._extra(lambda _, ln_vs30: ln_vs30) if ground.from_stations else None
            self._ln_vs30_slot = ground.ln_vs30_slot(self._builder, between)
        for column in products.outputs:
            self._slot_of(column)
        self.program = self._builder.build(ground.blank_plane)
        self.slots = np.array([*self._blended.values(), *(e.slot for e in self._extras)], np.int64)
        self._picked = [products.reported.index(column) for column in self._blended]

    def relation(self, column: Column) -> Vs30Relation | None:
        return published_relation(column) if self.amplified else None

    def bedrock(self, values: Floats, vs30: Floats) -> Floats:
        """What the stations put into each blended slot."""
        ln_vs30 = clamped_ln(vs30)
        reported = self._to_bedrock(values[:, self._picked], tuple(self._blended), ln_vs30)
        return np.column_stack([reported, *(extra.read(values, ln_vs30) for extra in self._extras)])

    def _to_bedrock(self, values: Floats, columns: tuple[Column, ...], ln_vs30: Floats) -> Floats:
        ln_values = to_ln_amplitude(values, columns)
        for index, column in enumerate(columns):
            if relation := self.relation(column):
                ln_values[:, index] -= relation.ln_amplification(ln_vs30, self._options.vref_m_s)
        return np.exp(ln_values) if self._options.space == "linear" else ln_values

    def _slot_of(self, column: Column) -> int:
        """The slot with the column's surface values, adding the steps that make them."""
        if column not in self._finished:
            slot = self._output_slot.get(column)
            slot = self._builder.new_slot() if slot is None else slot
            self._finished[column] = slot
            {
                Route.REPORTED: self._map_reported,
                Route.SPECTRUM: self._integrate,
                Route.MIXED: self._integrate_mixed,
                Route.FROM_PGV: self._estimate_from_pgv,
                Route.FROM_SI: self._estimate_from_si,
            }[self.products.route(column)](column, slot)
        return self._finished[column]

    def _map_reported(self, column: Column, slot: int) -> None:
        self._blended[column] = slot
        self._amplify(column, slot)
        if scale := column.measure.per_ln_amplitude:
            self._builder.step(steps.SCALE, slot, scale=scale)
        else:
            self._builder.step(steps.EXP, slot)

    def _amplify(self, column: Column, slot: int) -> None:
        """From a blend on bedrock to the logarithm of the surface value."""
        if self._options.space == "linear":
            self._builder.step(steps.LOG, slot)
        if relation := self.relation(column):
            at_one_m_s = float(relation.ln_amplification(np.zeros(()), self._options.vref_m_s))
            cap = math.log(relation.stiffest_m_s)
            self._builder.step(
                steps.ADD, slot, self._ln_vs30_slot, relation.exponent, cap, at_one_m_s
            )

    def _integrate(self, _: Column, slot: int) -> None:
        terms = [(self._slot_of(sv), weight) for sv, weight in self.products.si_terms.items()]
        for index, (source, weight) in enumerate(terms):
            self._builder.step(steps.ADD if index else steps.SCALE, slot, source, weight)

    def _integrate_mixed(self, column: Column, slot: int) -> None:
        """SI of all stations, times (integral / SI of those with spectra) ^ (their weight).

        Among stations with spectra this is the integral; on one without, it is that one's SI.
        """
        step, products = self._builder.step, self.products

        def any_si(values: Floats, ln_vs30: Floats) -> Floats:
            return self._to_bedrock(products.station_si(values)[:, None], (SI,), ln_vs30)[:, 0]

        def spectral_si(values: Floats, ln_vs30: Floats) -> Floats:
            return np.where(products.has_spectrum(values), any_si(values, ln_vs30), np.nan)

        def spectral_share(values: Floats, _: Floats) -> Floats:
            return np.where(
                np.isnan(products.station_si(values)), np.nan, products.has_spectrum(values)
            )

        direct, spectral, share = map(self._extra, (any_si, spectral_si, spectral_share))
        self._amplify(SI, direct)
        self._amplify(SI, spectral)
        self._integrate(column, slot)
        step(steps.LOG, slot)
        step(steps.ADD, slot, spectral, scale=-1)
        step(steps.MULTIPLY, slot, share)
        step(steps.ZERO_IF_NAN, slot)  # every spectrum is beyond the maximum distance
        step(steps.ADD, slot, direct)
        step(steps.EXP, slot)

    def _estimate_from_pgv(self, _: Column, slot: int) -> None:
        self._builder.step(steps.SCALE, slot, self._slot_of(PGV), si.SI_PER_PGV)

    def _estimate_from_si(self, _: Column, slot: int) -> None:
        step = self._builder.step
        step(steps.LOG, slot, self._slot_of(SI))
        step(steps.SCALE, slot, scale=INTENSITY_PER_LN_SI, offset=si.INTENSITY_AT_UNIT_SI)

    def _extra(self, read: Callable[[Floats, Floats], Floats]) -> int:
        self._extras.append(_Extra(self._builder.new_slot(), read))
        return self._extras[-1].slot

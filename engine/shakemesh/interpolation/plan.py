"""The method for one set of columns: de-amplify at the stations, and re-amplify at the cells."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts, groups_by_presence
from shakemesh.core.measures.columns import Column, from_ln_amplitude, to_ln_amplitude
from shakemesh.core.measures.products import Products
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.kernels.arguments import Operations
from shakemesh.interpolation.methods import FittedField, Method
from shakemesh.interpolation.outputs import Motion, OutputWriter
from shakemesh.interpolation.plan_builder import PlanBuilder

if TYPE_CHECKING:
    from shakemesh.interpolation.trend.term import TrendTerm


class Plan:
    def __init__(
        self,
        products: Products,
        method: Method,
        terms: Sequence[Term],
        trend: "TrendTerm | None" = None,
    ) -> None:
        """`terms` amplify. The trend lies under them all, on bedrock."""
        self.trend = trend
        self.products = products
        self.method = method
        self._all_terms = terms
        self._builder = PlanBuilder(len(products.outputs))
        self._motions: list[Motion] = []
        self._motion_slots: list[int] = []
        self._of_terms: list[int] = []  # which operations they added
        OutputWriter(products, self._builder, self._interpolate).write_all()
        self.motions = tuple(motion.column for motion in self._motions)
        self.is_spectra_only = np.array([motion.spectra_only for motion in self._motions], bool)
        self.slots = np.array([*self._motion_slots, *self._builder.means], np.int64)
        self.terms = [term for term in terms if any(map(term.basis, self.motions))]

    def de_amplify(
        self, columns: tuple[Column, ...], values: Floats, at: StationConditions
    ) -> Floats:
        """From readings to logarithms on bedrock, as stations x these columns."""
        ln_values = to_ln_amplitude(self.products.readings(values).table(columns), columns)
        for term in self._all_terms:
            term.take_out(ln_values, columns, at)
        return ln_values

    def residuals(
        self, columns: tuple[Column, ...], values: Floats, at: StationConditions
    ) -> Floats:
        """What is interpolated: those logarithms, less the earthquake's trend if there is one."""
        ln_values = self.de_amplify(columns, values, at)
        if self.trend:
            self.trend.take_out(ln_values, columns, at)
        return ln_values

    def is_detrended(self, column: Column) -> bool:
        return bool(self.trend and self.trend.basis(column))

    def groups(
        self, columns: Sequence[Column], values: Floats
    ) -> Iterator[tuple[Ints, Ints, bool]]:
        """Rows and columns that can share a covariance, and whether they are detrended."""
        detrended = np.array([self.is_detrended(column) for column in columns])
        for rows, group in groups_by_presence(values):
            for kind in np.unique(detrended[group]).tolist():
                yield rows, group[detrended[group] == kind], kind

    def kernel_inputs(self, values: Floats, at: StationConditions) -> tuple[Floats, Floats32]:
        """The residuals as stations x motions, and what the stations put into each of `slots`."""
        ln_bedrock = self.residuals(self.motions, values, at)
        if self.is_spectra_only.any():
            has_spectrum = self.products.readings(values).has_whole_spectrum
            ln_bedrock[np.ix_(~has_spectrum, self.is_spectra_only)] = np.nan
        others = [read(values, at)[:, None] for read in self._builder.means.values()]
        inputs = [self.method.station_inputs(ln_bedrock), *others]
        return ln_bedrock, np.concatenate(inputs, axis=1, dtype=np.float32)

    def operations(
        self, blank: Floats32 | None, fit: FittedField | None, on_bedrock: bool = False
    ) -> tuple[Operations, object]:
        """See `PlanBuilder.build`."""
        slopes = dict(zip(self.slots.tolist(), fit.slopes if fit else (), strict=False))
        left_out = self._of_terms if on_bedrock else ()
        return self._builder.build(blank, fit.planes if fit else None, slopes, left_out)

    def covariate_and_noisiness(
        self, columns: tuple[Column, ...], at: StationConditions
    ) -> tuple[Floats, Floats]:
        covariate, noisiness = np.zeros((len(at.vs30), len(columns))), np.ones(len(at.vs30))
        for term in self.terms:
            covariate += term.covariate(columns, at)
            noisiness *= term.noisiness(at)
        return covariate, noisiness

    def warnings(self, names: Texts, at: StationConditions) -> list[str]:
        columns, terms = (
            list(dict.fromkeys(self.motions)),
            filter(None, [*self._all_terms, self.trend]),
        )
        return [text for term in terms for text in term.warnings(columns, names, at)]

    def station_bedrock(self, values: Floats, at: StationConditions) -> Floats:
        """Outputs x stations; NaN for the outputs that are estimates."""
        products = self.products
        measured = [not products.is_estimate(column) for column in products.outputs]
        columns = tuple(compress(products.outputs, measured))
        table = np.full((len(measured), len(values)), np.nan)
        if self.terms:
            table[measured] = from_ln_amplitude(self.de_amplify(columns, values, at), columns).T
        else:
            table[measured] = products.readings(values).table(columns).T
        return table

    def _interpolate(self, motion: Motion, slot: int) -> None:
        """Add the operations that leave its surface value in the slot."""
        self.method.finish(self._builder, slot, len(self._motions))
        self._motions.append(motion)
        self._motion_slots.append(slot)
        self._re_amplify(motion.column, slot)
        if scale := motion.column.measure.per_ln_amplitude:
            self._builder.apply(operations.SCALE, slot, scale=scale)
        else:
            self._builder.apply(operations.EXP, slot)

    def _re_amplify(self, column: Column, slot: int) -> None:
        if self.trend and self.trend.basis(column):
            self.trend.put_back(self._builder, column, slot)
        first = len(self._builder.operations)
        for term in reversed(self._all_terms):
            if term.basis(column):
                term.put_back(self._builder, column, slot)
        self._of_terms += range(first, len(self._builder.operations))

"""A map's plan: the operations that lead from the stations' columns to its outputs.

A plan has two halves that mirror each other. At the stations, NumPy takes each term out of the
readings' logarithms. For the cells, each term adds operations to a list, which the kernel runs on
every tile after it has taken the stations' weighted mean. A plan depends on which columns the
stations send, and not on their values, so it serves many updates.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts, groups_by_presence
from shakemesh.core.measures.completion import Readings
from shakemesh.core.measures.products import Products
from shakemesh.core.measures.table import Column, from_ln_amplitude, to_ln_amplitude
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.methods import FittedField, Method
from shakemesh.interpolation.outputs import InterpolatedMotion, OutputWriter
from shakemesh.interpolation.plan_builder import KernelProgram, PlanBuilder

if TYPE_CHECKING:
    from shakemesh.interpolation.trend.term import TrendTerm


class MapPlan:
    """Its `motions` are the columns that are interpolated. The outputs are worked out from them."""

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
        # `_interpolate` fills these three, as the outputs ask for motions.
        self._motions: list[InterpolatedMotion] = []
        self._motion_slots: list[int] = []
        self._amplifying_operations: list[int] = []
        OutputWriter(products, self._builder, self._interpolate).write_all()

        self.motions = tuple(motion.column for motion in self._motions)
        self.is_spectra_only = np.array([motion.spectra_only for motion in self._motions], bool)
        # The slots that get a weighted mean: the motions', then others such as Vs30.
        self.slots = np.array([*self._motion_slots, *self._builder.means], np.int64)
        self.terms = [term for term in terms if any(map(term.basis, self.motions))]

    def de_amplify(
        self, columns: tuple[Column, ...], readings: Readings, at: StationConditions
    ) -> Floats:
        """From readings to logarithms on bedrock, as stations x these columns."""
        ln_values = to_ln_amplitude(readings.table(columns), columns)
        for term in self._all_terms:
            term.take_out(ln_values, columns, at)
        return ln_values

    def residuals(
        self, columns: tuple[Column, ...], readings: Readings, at: StationConditions
    ) -> Floats:
        """What is interpolated: those logarithms, less the earthquake's trend if there is one."""
        ln_values = self.de_amplify(columns, readings, at)
        if self.trend:
            self.trend.take_out(ln_values, columns, at)
        return ln_values

    def is_detrended(self, column: Column) -> bool:
        return bool(self.trend and self.trend.basis(column))

    def groups(
        self, columns: Sequence[Column], values: Floats
    ) -> Iterator[tuple[Ints, Ints, bool]]:
        """Rows and columns that can share a covariance, and whether they are detrended."""
        is_detrended = np.array([self.is_detrended(column) for column in columns])
        for rows, group in groups_by_presence(values):
            for detrended in np.unique(is_detrended[group]).tolist():
                yield rows, group[is_detrended[group] == detrended], detrended

    def kernel_inputs(self, readings: Readings, at: StationConditions) -> tuple[Floats, Floats32]:
        """The residuals as stations x motions, and what the stations put into each of `slots`."""
        ln_bedrock = self.residuals(self.motions, readings, at)
        if self.is_spectra_only.any():
            ln_bedrock[np.ix_(~readings.has_whole_spectrum, self.is_spectra_only)] = np.nan
        others = [read(readings, at)[:, None] for read in self._builder.means.values()]
        inputs = [self.method.station_inputs(ln_bedrock), *others]
        return ln_bedrock, np.concatenate(inputs, axis=1, dtype=np.float32)

    def program(
        self, blank: Floats32 | None, field: FittedField | None, on_bedrock: bool = False
    ) -> KernelProgram:
        """For the kernel. `blank` is NaN at masked cells. `on_bedrock` leaves out amplification."""
        left_out = self._amplifying_operations if on_bedrock else ()
        if field is None:
            return self._builder.build(blank, without=left_out)
        slopes = dict(zip(self._motion_slots, field.slopes, strict=True))
        return self._builder.build(blank, field.planes, slopes, left_out)

    def covariate_and_noisiness(
        self, columns: tuple[Column, ...], at: StationConditions
    ) -> tuple[Floats, Floats]:
        """Of all terms together: see those methods of `Term`."""
        covariate = np.zeros((len(at.vs30), len(columns)))
        noisiness = np.ones(len(at.vs30))
        for term in self.terms:
            covariate += term.covariate(columns, at)
            noisiness *= term.noisiness(at)
        return covariate, noisiness

    def warnings(self, names: Texts, at: StationConditions) -> list[str]:
        columns = list(dict.fromkeys(self.motions))
        terms = list(self._all_terms)
        if self.trend:
            terms.append(self.trend)
        return [text for term in terms for text in term.warnings(columns, names, at)]

    def station_bedrock(self, readings: Readings, at: StationConditions) -> Floats:
        """The readings on bedrock, as outputs x stations; NaN for outputs that are estimates."""
        products = self.products
        is_measured = [not products.is_estimate(column) for column in products.outputs]
        columns = tuple(compress(products.outputs, is_measured))
        table = np.full((len(is_measured), len(readings.values)), np.nan)
        if self.terms:
            table[is_measured] = from_ln_amplitude(
                self.de_amplify(columns, readings, at), columns
            ).T
        else:
            table[is_measured] = readings.table(columns).T
        return table

    def _interpolate(self, motion: InterpolatedMotion, slot: int) -> None:
        """Add the operations that turn the slot's weighted mean into the value at the surface."""
        self.method.finish(self._builder, slot, len(self._motions))
        self._motions.append(motion)
        self._motion_slots.append(slot)
        self._re_amplify(motion.column, slot)
        per_ln_amplitude = motion.column.measure.per_ln_amplitude
        if per_ln_amplitude:  # an intensity, which is a logarithm itself
            self._builder.apply(operations.SCALE, slot, scale=per_ln_amplitude)
        else:
            self._builder.apply(operations.EXP, slot)

    def _re_amplify(self, column: Column, slot: int) -> None:
        if self.trend and self.trend.basis(column):
            self.trend.put_back(self._builder, column, slot)
        first = len(self._builder.operations)
        for term in reversed(self._all_terms):
            if term.basis(column):
                term.put_back(self._builder, column, slot)
        self._amplifying_operations.extend(range(first, len(self._builder.operations)))

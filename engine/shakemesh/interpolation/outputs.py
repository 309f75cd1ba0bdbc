"""From interpolated motions to a map's outputs, whatever mix of measures the stations sent.

Each measure that stations sent is interpolated from all of them, with its own amplification and
trend. An output is then the mean of those maps, converted, each weighted by the share of the
stations around whose value comes from it. So where all send PGV, SI is 1.18 x the map of PGV,
whatever is sent elsewhere; and on a station it is that station's own value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.completion import SPECTRUM, Readings, ValueSource, sources_of
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.measures.products import PGA, SI, Products, si_terms
from shakemesh.core.measures.table import Column
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.plan_builder import PlanBuilder


@dataclass(frozen=True)
class InterpolatedMotion:
    """Ground motion that is taken to bedrock, interpolated and amplified."""

    column: Column
    spectra_only: bool = False  # from just the stations that have a whole spectrum


def map_behind(source: ValueSource) -> ValueSource:
    """The map that stands for it: the integral of the mapped spectrum, or a column's own."""
    return source if source == SPECTRUM else ValueSource(source.column)


class OutputWriter:
    """Adds the operations that compute the outputs, and asks `interpolate` for each motion once.

    A "level" is the logarithm of an amplitude, or an intensity as it is. Conversions between
    measures are straight or bent lines between levels.
    """

    def __init__(
        self,
        products: Products,
        builder: PlanBuilder,
        interpolate: Callable[[InterpolatedMotion, int], None],
    ) -> None:
        self._products = products
        self._builder = builder
        self._interpolate = interpolate
        self._maps = {column: self._maps_behind(column) for column in products.outputs}
        # An output that is one map as it stands is computed in its own slot, to save a copy.
        self._output_slots: dict[ValueSource, int] = {}
        for slot, (column, maps) in enumerate(self._maps.items()):
            if len(maps) == 1 and maps[0].column == column:
                self._output_slots[maps[0]] = slot
        # What has been computed already, so that outputs share it.
        self._slots: dict[InterpolatedMotion | ValueSource, int] = {}
        self._logarithms: dict[int, int] = {}
        self._spectrum_slots: tuple[int, int] | None = None

    def write_all(self) -> None:
        for slot, (column, maps) in enumerate(self._maps.items()):
            first, *others = maps
            if others:
                self._write_mean(column, first, others, slot)
            elif first.column == column:
                self._map(first)
            elif ratio := conversion(first.column.measure_name, column.measure_name).ratio:
                self._builder.apply(operations.SCALE, slot, self._map(first), ratio)
            else:
                self._finish(column, self._level(first, column, slot))

    def _maps_behind(self, column: Column) -> list[ValueSource]:
        """The first of them has a value wherever the output has."""
        sources = self._products.sources[column]
        if column.period_s is not None:
            takes_level = any(source.column != column for source in sources)
            if takes_level and column in self._products.spectrum:
                return [ValueSource(column), SPECTRUM]
            return [ValueSource(column)]
        maps = list(dict.fromkeys(map(map_behind, sources)))
        if len(maps) > 1 and ValueSource(PGA) in maps:  # its stations are in no other measure's map
            return list(dict.fromkeys([ValueSource(column), *maps]))
        return maps

    def _write_mean(
        self, column: Column, first: ValueSource, others: list[ValueSource], slot: int
    ) -> None:
        """The first level, plus each other's share of its difference from that."""
        apply = self._builder.apply
        base = self._level(first, column)
        apply(operations.SCALE, slot, base)
        difference = self._builder.new_slot()
        for other in others:
            if column.period_s is None:
                apply(operations.SCALE, difference, self._level(other, column))
                share = self._share(other, column)
            else:
                share, ln_gain = self._share_and_ln_gain()
                apply(
                    operations.LOG,
                    difference,
                    self._motion(InterpolatedMotion(column, spectra_only=True)),
                )
                apply(operations.ADD, difference, ln_gain)
            apply(operations.ADD, difference, base, scale=-1)
            apply(operations.MULTIPLY, difference, share)
            apply(operations.ZERO_IF_NAN, difference)  # its stations are beyond max_distance_km
            apply(operations.ADD, slot, difference)
        self._finish(column, slot)

    def _finish(self, column: Column, slot: int) -> None:
        """Turn a level into the column's own unit."""
        if not column.measure.per_ln_amplitude:
            self._builder.apply(operations.EXP, slot)

    def _level(self, source: ValueSource, column: Column, slot: int | None = None) -> int:
        """A slot with that map as a level of the column. If converted, it goes in any `slot`."""
        level = self._map(source)
        if not source.column.measure.per_ln_amplitude:
            level = self._logarithm(level)
        steps = conversion(source.column.measure_name, column.measure_name).steps
        for index, step in enumerate(steps, start=1):
            is_last = index == len(steps)
            target = slot if slot is not None and is_last else self._builder.new_slot()
            self._builder.apply(operations.SCALE, target, level, step.slope, step.intercept)
            for corner, bend in step.bends:  # below its corner, the slope is greater by the bend
                constants = bend, corner, -bend * corner
                self._builder.apply_with(operations.ADD, target, level, constants)
            level = target
        return level

    def _logarithm(self, slot: int) -> int:
        if slot not in self._logarithms:
            target = self._builder.new_slot()
            self._logarithms[slot] = self._builder.apply(operations.LOG, target, slot)
        return self._logarithms[slot]

    def _share(self, source: ValueSource, column: Column) -> int:
        """Of the stations around, those whose value of the column comes from that map."""
        is_behind = [float(map_behind(each) == source) for each in sources_of(column)]

        def of_stations(readings: Readings, _: object) -> Floats:
            return readings.completed(column).by_source(is_behind)

        return self._builder.mean_of(of_stations)

    def _share_and_ln_gain(self) -> tuple[int, int]:
        """A spectrum has the shape of the whole spectra around, at the level of every station's SI.

        That holds but for the share of stations that sent part of one. The gain is of that level.
        """

        def of_stations(readings: Readings, _: object) -> Floats:
            has_si = ~np.isnan(readings.completed(SI).values)
            sent_part = readings.has_any_period & ~readings.has_whole_spectrum
            return np.where(sent_part, 0.0, np.where(has_si, 1.0, np.nan))

        if self._spectrum_slots is None:
            apply = self._builder.apply
            gain = apply(
                operations.LOG, self._builder.new_slot(), self._motion(InterpolatedMotion(SI))
            )
            of_spectra = self._logarithm(self._motion(InterpolatedMotion(SI, spectra_only=True)))
            apply(operations.ADD, gain, of_spectra, scale=-1)
            self._spectrum_slots = self._builder.mean_of(of_stations), gain
        return self._spectrum_slots

    def _map(self, source: ValueSource) -> int:
        """The slot with its surface values."""
        if source != SPECTRUM:
            return self._motion(InterpolatedMotion(source.column))
        if source not in self._slots:
            self._slots[source] = self._slot_for(source)
            self._integrate(self._slots[source])
        return self._slots[source]

    def _motion(self, motion: InterpolatedMotion) -> int:
        if motion not in self._slots:
            source = None if motion.spectra_only else ValueSource(motion.column)
            self._slots[motion] = self._slot_for(source)
            self._interpolate(motion, self._slots[motion])
        return self._slots[motion]

    def _slot_for(self, source: ValueSource | None) -> int:
        if source in self._output_slots:
            return self._output_slots[source]
        return self._builder.new_slot()

    def _integrate(self, slot: int) -> None:
        """SI as the integral of the mapped spectrum.

        If some stations have none, it is the SI of all, times the integral over the SI of the rest.
        """
        apply = self._builder.apply
        is_mixed = self._products.sources[SI] != (SPECTRUM,)
        terms = [
            (self._motion(InterpolatedMotion(column, spectra_only=is_mixed)), weight)
            for column, weight in si_terms(self._products.spectrum).items()
        ]
        apply(operations.SCALE, slot, *terms[0])
        for operand, weight in terms[1:]:
            apply(operations.ADD, slot, operand, weight)
        if is_mixed:
            of_spectra = self._logarithm(self._motion(InterpolatedMotion(SI, spectra_only=True)))
            apply(operations.LOG, slot)
            apply(operations.ADD, slot, of_spectra, scale=-1)
            apply(operations.ZERO_IF_NAN, slot)  # every spectrum is beyond max_distance_km
            apply(operations.ADD, slot, self._logarithm(self._motion(InterpolatedMotion(SI))))
            apply(operations.EXP, slot)

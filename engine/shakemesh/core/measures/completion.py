"""Each station's row, completed from what that station sent and from nothing else.

Stations send different measures. For each column, `sources_of` lists what can give it, the best
first: a reading of it, the station's spectrum, or a conversion from another measure. A station
takes the first of these that it has. Its value then counts as measured, estimated or lacking.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.measures import si
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.measures.table import Column

# What a station's value is. Results store the number, and name it by these words.
BASES = ("lacking", "measured", "estimated")
LACKING, MEASURED, ESTIMATED = range(len(BASES))
STRONG_SI = 4.0  # in cm/s, of `rough_strength`: about where JMA class 4 and MMI V begin

_SI = Column("si")
# A spectrum that spans less than half of SI's periods gives no SI. Exactly half must pass, however
# its sum rounds.
_LEAST_BAND_SHARE = 0.5 - 1e-9
_TRAPEZOID = si.si_weights(si.SI_PERIODS_S.tolist())  # each of SI's periods' share in it
_PART_SCATTER = 0.15  # in ln, of SI estimated from half of its periods
# A spectrum is whole if it has this share of the weight in the integral of the mapped spectrum.
_LEAST_MAPPED_SHARE = 0.85


@dataclass(frozen=True)
class ValueSource:
    """What a station's value comes from: a reading of `column`, or that taken from its spectrum."""

    column: Column
    by: Literal["reading", "whole spectrum", "coarse spectrum", "part of a spectrum"] = "reading"

    @property
    def name(self) -> str:
        return "sv" if self.by == "part of a spectrum" else self.column.name

    def measures(self, wanted: Column) -> bool:
        """Whether it gives the wanted column itself, and no estimate."""
        return self.column == wanted and self.by != "part of a spectrum"

    def variance(self, wanted: Column) -> float:
        """The variance that the estimate adds: in ln, or in units of intensity."""
        own = _PART_SCATTER**2 if self.by == "part of a spectrum" else 0.0
        if self.column == wanted:
            return own
        if wanted.period_s is None:
            return conversion(self.column.measure_name, wanted.measure_name).variance(own)
        of_si = conversion(self.column.measure_name, "si").variance(own)
        return of_si + si.usual_shape_scatter(wanted.period_s) ** 2


# These two give a station the same SI. A coarse one lacks too many of the periods that others
# sent for the integral of the mapped spectrum to stand for it.
SPECTRUM = ValueSource(_SI, "whole spectrum")
_COARSE = ValueSource(_SI, "coarse spectrum")
_PART = ValueSource(_SI, "part of a spectrum")
_OF_SI = ValueSource(_SI)
_OF_PGV = ValueSource(Column("pgv"))
_OF_PGA = ValueSource(Column("pga"))
_OF_INTENSITY = ValueSource(Column("intensity"))
_OF_MMI = ValueSource(Column("mmi"))
_ANY_SI = (SPECTRUM, _COARSE, _OF_SI)
# The best comes first. PGA gives MMI, for which Worden et al. fitted it, and nothing else.
_SOURCES = {
    "si": (*_ANY_SI, _OF_PGV, _PART, _OF_INTENSITY, _OF_MMI),
    "pgv": (_OF_PGV, *_ANY_SI, _PART, _OF_INTENSITY, _OF_MMI),
    "intensity": (_OF_INTENSITY, *_ANY_SI, _OF_PGV, _PART, _OF_MMI),
    "mmi": (_OF_MMI, _OF_PGV, _OF_PGA, *_ANY_SI, _PART, _OF_INTENSITY),
}


@cache
def sources_of(wanted: Column) -> tuple[ValueSource, ...]:
    """All that can give the wanted column. A station takes the first that it has."""
    is_in_band = si.SI_PERIODS_S[0] <= (wanted.period_s or 0) <= si.SI_PERIODS_S[-1]
    if is_si_spectrum(wanted) and is_in_band:
        return ValueSource(wanted), _OF_SI, _OF_PGV, _OF_INTENSITY, _OF_MMI
    return _SOURCES.get(wanted.measure_name, (ValueSource(wanted),))


def is_si_spectrum(column: Column) -> bool:
    return column.measure_name == "sv" and column.damping_percent == si.SI_DAMPING_PERCENT


@dataclass(frozen=True)
class Completed:
    """One column at every station."""

    column: Column
    values: Floats  # NaN where it is lacking
    choice: NDArray[np.int8]  # among `sources_of(column)`; -1 where it is lacking

    def by_source(self, facts: Sequence[float], lacking: float = np.nan) -> Floats:
        """For each station, the one of these that belongs to its source."""
        return np.array([*facts, lacking], float)[self.choice]

    @property
    def basis(self) -> NDArray[np.int8]:
        sources = sources_of(self.column)
        bases = [MEASURED if source.measures(self.column) else ESTIMATED for source in sources]
        return np.array([*bases, LACKING], np.int8)[self.choice]

    @property
    def sources(self) -> tuple[ValueSource, ...]:
        """The sources that at least one station takes."""
        sources = sources_of(self.column)
        return tuple(sources[index] for index in np.unique(self.choice[self.choice >= 0]))


class Readings:
    """Stations x columns as they were sent, with NaN for what was not.

    It remembers what it has worked out of the spectra, so the values must not change under it.
    """

    def __init__(self, columns: Sequence[Column], values: Floats) -> None:
        self._place = {column: index for index, column in enumerate(columns)}
        self.columns = columns
        self.values = values

    def completed(self, wanted: Column) -> Completed:
        values = np.full(len(self.values), np.nan)
        choice = np.full(len(values), -1, np.int8)
        for index, source in enumerate(sources_of(wanted)):
            given = self._given_by(source)
            if given is None:
                continue
            rows = (choice < 0) & ~np.isnan(given)
            if wanted.period_s is not None and source.column != wanted:
                rows &= self._lacks_spectrum  # in one that was sent, a gap stays a gap
            values[rows] = _converted(given[rows], source.column, wanted)
            choice[rows] = index
            if choice.min(initial=0) >= 0:  # every station has its value
                break
        return Completed(wanted, values, choice)

    def table(self, columns: Sequence[Column]) -> Floats:
        """Stations x these columns, completed."""
        table = self.values[:, [self._place.get(column, 0) for column in columns]]
        for index in self._incomplete(columns):
            table[:, index] = self.completed(columns[index]).values
        return table

    def bases(self, columns: Sequence[Column]) -> NDArray[np.int8]:
        """Stations x these columns: MEASURED, ESTIMATED or LACKING."""
        bases = np.full((len(self.values), len(columns)), MEASURED, np.int8)
        for index in self._incomplete(columns):
            bases[:, index] = self.completed(columns[index]).basis
        return bases

    def rough_strength(self) -> Floats:
        """A rough SI in cm/s from whatever each station sent; NaN from durations and power alone.

        It is only for comparing stations, and for telling strong ones. It is never mapped.
        """
        strength = self.completed(_SI).values
        for column in sorted(self.columns, key=_rough_si_order):
            rows = np.isnan(strength)
            if not rows.any():
                break
            strength[rows] = self.values[rows, self._place[column]] * _rough_si_per_unit(column)
        return strength

    @cached_property
    def has_whole_spectrum(self) -> Flags:
        """Which stations' spectra span SI's periods, and have nearly all that others sent."""
        periods_s, spectra = self._spectrum
        if not si.spans_si_periods(periods_s):
            return np.zeros(len(spectra), bool)
        share: Floats = np.einsum("sc,c->s", ~np.isnan(spectra), si.si_weights(periods_s))
        return np.asarray(~np.isnan(self.spectrum_si[0]) & (share >= _LEAST_MAPPED_SHARE))

    @cached_property
    def has_any_period(self) -> Flags:
        return np.asarray(~np.isnan(self._spectrum[1]).all(axis=1))

    @cached_property
    def _lacks_spectrum(self) -> Flags:
        """Which stations have too few periods for any SI, even an estimate."""
        return np.asarray(np.isnan(self.spectrum_si).all(axis=0))

    @cached_property
    def spectrum_si(self) -> tuple[Floats, Floats]:
        """SI from spectra that span its periods; and estimated from those that span half."""
        periods_s, spectra = self._spectrum
        whole = np.full(len(spectra), np.nan)
        part = whole.copy()
        if si.spans_si_periods(periods_s):
            # einsum, because BLAS would wake its own threads to spin beside the kernel's.
            whole = np.einsum("sc,c->s", spectra, si.si_weights(periods_s))
        rows = np.flatnonzero(np.isnan(whole) & self.has_any_period)
        if len(rows):
            band = _at_si_periods(periods_s, spectra[rows])
            whole[rows] = (band * _TRAPEZOID).sum(axis=1)
            is_short = np.isnan(whole[rows])
            if is_short.any():
                part[rows[is_short]] = _si_from_part(band[is_short])
        return whole, part

    def _incomplete(self, columns: Sequence[Column]) -> list[int]:
        """The indices of those of these columns that some station did not send."""
        has_gaps = np.asarray(np.isnan(self.values).any(axis=0)).tolist()
        places = [self._place.get(column) for column in columns]
        return [index for index, place in enumerate(places) if place is None or has_gaps[place]]

    def _given_by(self, source: ValueSource) -> Floats | None:
        """Each station's value by this source, before any conversion. None if none can have it."""
        place = self._place.get(source.column)
        sent = None if place is None else self.values[:, place]
        if source.by == "reading":
            return sent
        if not self._spectrum[0]:
            return None
        integral, part = self.spectrum_si
        if source == _PART:
            return part
        if sent is not None:  # a station's own SI is better than our integral of its spectrum
            integral = np.where(np.isnan(sent + integral), integral, sent)
        applies = self.has_whole_spectrum if source == SPECTRUM else ~self.has_whole_spectrum
        return np.where(applies, integral, np.nan)

    @cached_property
    def _spectrum(self) -> tuple[list[float], Floats]:
        """The rising periods of the 20 % velocity spectrum, and stations x those."""
        columns = sorted(filter(is_si_spectrum, self._place), key=lambda column: column.order)
        spectra = self.values[:, [self._place[column] for column in columns]]
        return [column.period_s or 0.0 for column in columns], np.ascontiguousarray(spectra)


def complete(columns: Sequence[Column], values: Floats, wanted: Column) -> tuple[Floats, Flags]:
    """Each station's value of one column, NaN where it is lacking; and which are estimates."""
    completed = Readings(columns, values).completed(wanted)
    return completed.values, completed.basis == ESTIMATED


def rough_strength(columns: Sequence[Column], values: Floats) -> Floats:
    """See `Readings.rough_strength`."""
    return Readings(columns, values).rough_strength()


def _rough_si_per_unit(column: Column) -> float:
    if column.period_s is None:
        return column.measure.rough_si_per_unit
    to_velocity = column.period_s / (2 * math.pi) if column.measure_name == "sa" else 1.0
    # Eurocode 8's correction for damping.
    by_damping = math.sqrt((5 + (column.damping_percent or 0)) / (5 + si.SI_DAMPING_PERCENT))
    return to_velocity * by_damping / float(si.usual_shape(column.period_s))


def _rough_si_order(column: Column) -> float:
    """The less a column says of SI, the later it is tried. The period of 1 s says most."""
    if column.period_s is None:
        return column.measure.rough_si_order
    return abs(math.log(column.period_s))


def _converted(values: Floats, source: Column, wanted: Column) -> Floats:
    if source == wanted:
        return values
    if wanted.period_s is None:
        return conversion(source.measure_name, wanted.measure_name)(values)
    return conversion(source.measure_name, "si")(values) * si.usual_shape(wanted.period_s)


def _si_from_part(band: Floats) -> Floats:
    """The SI of a usual spectrum that has the same integral over the periods that each row has."""
    weights: Floats = np.where(np.isnan(band), 0, _TRAPEZOID)
    integral = (weights * np.nan_to_num(band)).sum(axis=1)
    usual = (weights * si.usual_shape(si.SI_PERIODS_S)).sum(axis=1)
    is_enough = weights.sum(axis=1) >= _LEAST_BAND_SHARE
    return np.asarray(integral / np.where(is_enough, usual, np.nan))


def _at_si_periods(periods_s: list[float], spectra: Floats) -> Floats:
    """Each spectrum at the periods of SI, between those that it has; NaN beyond its ends."""
    wanted_s = si.SI_PERIODS_S
    # A blank period at each end stands for "it has none on this side".
    knots_s = np.array([-1.0, *periods_s, 1e9])
    padded = np.full((len(spectra), len(knots_s)), np.nan)
    padded[:, 1:-1] = spectra
    at_or_below = np.searchsorted(knots_s, wanted_s, side="right") - 1
    at_or_above = np.searchsorted(knots_s, wanted_s, side="left")
    band = np.where(at_or_below == at_or_above, padded.take(at_or_below, axis=1), np.nan)

    # The rest lie between two of a station's values, which are found with the rows end to end.
    rows, places = np.nonzero(np.isnan(band))
    is_knot = ~np.isnan(padded)
    is_knot[:, [0, -1]] = True  # so that no search leaves its own row
    knots = np.flatnonzero(is_knot)
    starts = rows * len(knots_s)
    below = knots[np.searchsorted(knots, starts + at_or_below[places], side="right") - 1] - starts
    above = knots[np.searchsorted(knots, starts + at_or_above[places], side="left")] - starts
    low = padded[rows, below]
    high = padded[rows, above]
    width_s = knots_s[above] - knots_s[below]
    band[rows, places] = low + (high - low) * (wanted_s[places] - knots_s[below]) / width_s
    return band

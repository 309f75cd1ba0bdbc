"""Which measures a set of stations yields, and what their values come from."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import compress

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of
from shakemesh.core.measures import intensity, si
from shakemesh.core.measures.completion import Readings, ValueSource, is_si_spectrum
from shakemesh.core.measures.table import Column

SI = Column("si")
PGV = Column("pgv")
INTENSITY = Column("intensity")
PGA = Column("pga")
MMI = Column("mmi")
MMI_FROM = {PGV: intensity.MMI_FROM_PGV, PGA: intensity.MMI_FROM_PGA}  # in order of preference


@dataclass(frozen=True)
class Products:
    """The columns that these stations can give, and those that are to be mapped.

    It depends only on which sets of columns the stations sent, never on their values.
    """

    reported: tuple[Column, ...]  # the columns that were sent
    outputs: tuple[Column, ...]  # the columns of the map
    # For each column that can be mapped, the sources that some station takes, the best first.
    sources: Mapping[Column, tuple[ValueSource, ...]]
    spectrum: tuple[Column, ...]  # the periods of the stations that have a whole one

    @classmethod
    def of(cls, reported: tuple[Column, ...], values: Floats) -> "Products":
        """The outputs are what was reported; and with any velocity, SI and intensity too."""
        sources, spectrum = _sources_in_use(reported, _sets_sent(values))
        outputs = set(reported)
        if SI in sources and (SI in outputs or PGV in outputs or si_terms(reported)):
            outputs |= {SI, INTENSITY}
        return cls(reported, _in_order(outputs), sources, spectrum)

    def only(self, names: Sequence[str] | None, also: Collection[Column] = ()) -> "Products":
        """Keep the outputs named by column (`sv_1.0`) or by variable (`sv`), or estimate them.

        Those of `also` that the stations can give are added.
        """
        if names is None and not also:
            return self
        kept = list(self.outputs)
        if names is not None:
            kept = [c for c in self.offered if any(is_named(c, name) for name in names)]
        kept += [column for column in self.offered if column in also]
        return replace(self, outputs=_in_order(set(kept)))

    def require(self, names: Sequence[str] | None) -> None:
        for name in names or ():
            if not any(is_named(column, name) for column in self.offered):
                there = some_of(dict.fromkeys(c.variable for c in self.outputs), 12)
                raise InputError(f"the stations do not give {name}; they give {there}")

    @property
    def offered(self) -> tuple[Column, ...]:
        return _in_order({*self.reported, *self.sources})

    @property
    def has_spectra(self) -> bool:
        """Whether SI is the integral of the mapped spectrum, anywhere."""
        return bool(self.spectrum)

    def is_mapped_like(self, other: "Products") -> bool:
        return self.sources == other.sources and self.spectrum == other.spectrum

    def is_estimate(self, column: Column) -> bool:
        """Whether every station's value of this column is an estimate."""
        return not any(source.measures(column) for source in self.sources[column])

    def estimated_from(self, column: Column) -> str:
        """The measures behind those of its values that are estimates, such as "si, pgv"."""
        names = (x.name for x in self.sources[column] if not x.measures(column))
        return ", ".join(dict.fromkeys(names))

    def measured_as(self, column: Column) -> Column:
        """The best column that an estimated one rests on. A measured column gives itself."""
        return self.sources[column][0].column if self.is_estimate(column) else column

    def readings(self, values: Floats) -> Readings:
        return Readings(self.reported, values)

    def at_stations(self, values: Floats) -> Floats:
        """Every output at the stations themselves, as outputs x stations."""
        return self.readings(values).table(self.outputs).T


def _in_order(columns: Iterable[Column]) -> tuple[Column, ...]:
    return tuple(sorted(columns, key=lambda column: column.order))


def _sets_sent(values: Floats) -> tuple[bytes, ...]:
    """Each distinct set of columns that a station sent, as a flag for every column."""
    is_sent = ~np.isnan(values)
    if is_sent.all():  # as in a scenario too, which has no rows
        return (np.ones(values.shape[1], bool).tobytes(),)
    # Viewing each row as one run of bytes lets a set find the distinct ones quickly.
    rows = np.ascontiguousarray(is_sent).view(f"V{values.shape[1]}").ravel()
    return tuple(sorted(set(rows.tolist())))


@lru_cache(maxsize=64)
def _sources_in_use(
    reported: tuple[Column, ...], sets_sent: tuple[bytes, ...]
) -> tuple[dict[Column, tuple[ValueSource, ...]], tuple[Column, ...]]:
    """`sources` and `spectrum` of `Products`, by completing one made-up row for each set sent."""
    is_sent = np.array([np.frombuffer(flags, bool) for flags in sets_sent])
    readings = Readings(reported, np.where(is_sent, 1.0, np.nan))
    in_use = {}
    for column in (*reported, SI, PGV, INTENSITY, MMI):
        if sources := readings.completed(column).sources:
            in_use[column] = sources
        elif column in reported:
            in_use[column] = (ValueSource(column),)
    counts = is_sent[readings.has_whole_spectrum].sum(axis=0)
    of_whole_spectra = compress(reported, counts)
    return in_use, tuple(filter(is_si_spectrum, of_whole_spectra))


@cache
def si_terms(columns: tuple[Column, ...]) -> dict[Column, float]:
    """The weights of the SI integral, if these columns span its periods."""
    spectrum = list(filter(is_si_spectrum, columns))
    periods_s = [column.period_s or 0.0 for column in spectrum]
    if not si.spans_si_periods(periods_s):
        return {}
    weights = si.si_weights(periods_s).tolist()
    return {column: w for column, w in zip(spectrum, weights, strict=True) if w > 1e-12}


def is_named(column: Column, name: str) -> bool:
    if name == column.variable:
        return True
    return name.startswith(f"{column.measure_name}_") and column_or_none(name) == column


def column_or_none(name: str) -> Column | None:
    try:
        return Column.parse(name)
    except InputError:
        return None


def first_choice(columns: Iterable[Column], is_estimate: Callable[[Column], bool]) -> Column:
    """What to show unasked: SI, intensity or PGV, and a measured one before an estimate."""
    rank = {SI: 0, INTENSITY: 1, PGV: 2}
    return min(columns, key=lambda column: (is_estimate(column), rank.get(column, 3)))

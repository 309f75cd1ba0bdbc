"""A report as it is journalled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.measures.completion import complete, rough_strength
from shakemesh.core.measures.products import SI, si_terms
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations, bare_observations
from shakemesh.impact.thresholds import Threshold

POSITION_BYTES = 16  # at the start of a report's numbers: lon and lat
PLACE_BYTES = 24  # those, and Vs30
_SI_ENDS = Column.parse("sv_0.1"), Column.parse("sv_2.5")
# The bits of `marks`, as the journal stores them.
CORRECTION = 1  # it replaces what its station sent before
DRILL = 2
WAVEFORM = 4  # measured from a stream of samples, so its peaks are held under either `hold`
LOWER_BOUND = 8  # of a waveform with a gap; the station stays so until a WHOLE report differs
WHOLE = 16  # it sums up a waveform's whole event


class Report(NamedTuple):
    event: str  # as reported; "" for none
    station: str
    time_us: int  # as reported, or else when it was received
    timed: bool
    triggered: bool
    received_us: int
    horizontal: str
    columns: str  # names, separated by spaces
    numbers: bytes  # little-endian float64: lon, lat, vs30, then each column
    marks: int = 0
    stated_us: int | None = None  # what a wrong clock said, where `time_us` has been put right

    def received(self, now_us: int, triggered: bool) -> "Report":
        event, station, time_us, timed, _, _, *rest = self
        if self.marks & DRILL and not event:  # a drill must never be grouped with real reports
            event = f"drill-{datetime.fromtimestamp(now_us / 1e6, UTC):%Y%m%d}"
        return Report(event, station, time_us if timed else now_us, timed, triggered, now_us, *rest)  # type: ignore[arg-type]

    def with_numbers(self, horizontal: str, columns: str, numbers: bytes) -> "Report":
        """`_replace` takes four times as long, and every report of a known station comes here."""
        return Report(*self[:6], horizontal, columns, numbers, *self[9:])

    @property
    def clock_us(self) -> int | None:
        """What the station's own clock said."""
        if not self.timed:
            return None
        return self.time_us if self.stated_us is None else self.stated_us

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.numbers, "<f8", offset=PLACE_BYTES)

    @property
    def position(self) -> tuple[float, float]:
        lon, lat = np.frombuffer(self.numbers, "<f8", 2).tolist()
        return lon, lat


Numbered = list[tuple[int, Report]]  # each with its sequence number in the journal


def to_reports(rows: Observations, marks: Iterable[int]) -> list[Report]:
    """Each keeps only the columns it has, so that it is the same whatever it came with."""
    timed = ~np.isnat(rows.time)
    times_us = np.where(timed, rows.time.astype(np.int64), 0)
    table = np.column_stack([rows.lon, rows.lat, rows.vs30, rows.values]).astype("<f8")
    kept = ~np.isnan(table)
    names = np.array([column.name for column in rows.columns], dtype=object)
    table[~kept] = np.nan  # always the same NaN, since reports are compared as bytes
    kept[:, :3] = True
    facts = zip(
        rows.event,
        rows.station,
        times_us.tolist(),
        timed.tolist(),
        rows.horizontal,
        marks,
        strict=True,
    )
    return [
        Report(
            event,
            station,
            time_us,
            has_time,
            False,
            0,
            rule,
            " ".join(names[has[3:]]),
            row[has].tobytes(),
            mark,
        )
        for (event, station, time_us, has_time, rule, mark), row, has in zip(
            facts, table, kept, strict=True
        )
    ]


def to_observations(reports: Sequence[Report], event: str) -> Observations:
    layouts = _by_layout(reports)
    columns, positions = _table_layout(tuple(sorted(layouts)))
    table = np.full((len(reports), 3 + len(columns)), np.nan)
    for names, (rows, numbers) in layouts.items():
        table[np.ix_(np.array(rows), positions[names])] = numbers
    stations = np.array([report.station for report in reports], dtype=object)
    lon, lat, vs30 = table[:, :3].T.copy()
    return replace(
        bare_observations(stations, lon, lat, columns, table[:, 3:].copy()),
        event=np.full(len(reports), event, dtype=object),
        time=np.array([report.time_us for report in reports], "datetime64[us]"),
        vs30=vs30,
        horizontal=np.array([report.horizontal for report in reports], dtype=object),
    )


def shares_of(reports: Sequence[Report], levels: Sequence[Threshold]) -> Floats:
    """Reports x levels: the amplitude as a multiple of each; NaN for a measure it lacks."""
    shares = np.full((len(reports), len(levels)), np.nan)
    for names, (rows, numbers) in _by_layout(reports).items():
        for index, level in enumerate(levels):
            if (weights := _weights_giving(level.column, names)) is not None:
                values = np.einsum("sc,c->s", numbers[:, 3:], weights)
                scale = level.column.measure.per_ln_amplitude
                shares[rows, index] = (
                    np.exp((values - level.value) / scale) if scale else values / level.value
                )
    return shares


def strengths_of(reports: Sequence[Report]) -> list[float]:
    """Each one's rough SI in cm/s; 0 if its measures give none."""
    strengths = np.zeros(len(reports))
    for names, (rows, numbers) in _by_layout(reports).items():
        if (weights := _weights_giving(SI, names)) is not None:
            strengths[rows] = np.einsum("sc,c->s", numbers[:, 3:], weights)
        else:
            strengths[rows] = rough_strength(columns_named(names), numbers[:, 3:])
    return list(np.fmax(strengths, 0).tolist())


def values_of(reports: Sequence[Report], column: Column) -> tuple[Floats, Flags]:
    """Each one's value, as a map would take it: NaN if it is lacking. And which are estimates."""
    values = np.full(len(reports), np.nan)
    is_estimate = np.zeros(len(reports), bool)
    for names, (rows, numbers) in _by_layout(reports).items():
        columns = columns_named(names)
        if column in columns:
            values[rows] = numbers[:, 3 + columns.index(column)]
        else:
            values[rows], is_estimate[rows] = complete(columns, numbers[:, 3:], column)
    return values, is_estimate


@lru_cache(maxsize=4096)
def columns_named(names: str) -> tuple[Column, ...]:
    return tuple(map(Column.parse, names.split()))


@lru_cache(maxsize=64)
def _table_layout(layouts: tuple[str, ...]) -> tuple[tuple[Column, ...], dict[str, Ints]]:
    """All their columns; and where each layout's numbers go, after lon, lat and Vs30."""
    sent = {column for names in layouts for column in columns_named(names)}
    columns = tuple(sorted(sent, key=lambda column: column.order))
    position_of = {column: index for index, column in enumerate(columns, start=3)}
    positions = {
        names: np.array([0, 1, 2, *(position_of[column] for column in columns_named(names))])
        for names in layouts
    }
    return columns, positions


@lru_cache(maxsize=4096)
def _weights_giving(column: Column, names: str) -> Floats | None:
    """Of these columns: the column itself, or for SI the integral of a spectrum."""
    columns = columns_named(names)
    if column in columns:
        return np.array([each == column for each in columns], float)
    if column != SI:
        return None
    # A spectrum that lacks an end still gives SI, if it holds half of the integral.
    terms = si_terms(tuple(sorted({*columns, *_SI_ENDS}, key=lambda c: c.order)))
    weights = np.array([terms.get(each, 0.0) for each in columns])
    return weights / weights.sum() if weights.sum() >= 0.5 else None


def _by_layout(reports: Sequence[Report]) -> dict[str, tuple[list[int], Floats]]:
    """The rows, and their numbers, for each set of columns."""
    layouts: dict[str, list[int]] = {}
    for row, report in enumerate(reports):
        layouts.setdefault(report.columns, []).append(row)
    tables = {}
    for names, rows in layouts.items():
        packed = b"".join([reports[row].numbers for row in rows])
        tables[names] = rows, np.frombuffer(packed, "<f8").reshape(len(rows), -1)
    return tables

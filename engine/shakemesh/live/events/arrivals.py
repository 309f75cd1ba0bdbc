"""An event's stations as arrays: those that have reported, and those that should."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.measures.table import Column
from shakemesh.impact.evidence import Layout, Nearest, StationPeaks
from shakemesh.impact.verdicts import FEWEST_STATIONS
from shakemesh.live.events.clocks import clocks_ahead_s, is_prompt
from shakemesh.live.events.shocks import History, Shock
from shakemesh.live.events.standing import Held
from shakemesh.live.reports import POSITION_BYTES, WAVEFORM, values_of

_WRONG_CLOCK_S = 45.0  # an error this large is more than the S wave takes to cross a network
_MOST_CHANGED = 64  # with more new stations, it is quicker to find all neighbours again
_NO_SHOCK = (np.nan, np.nan, np.nan, 0.0, 0.0, 0.0, 0.0)
_SHOCK_FIELDS = (
    "begin_s",
    "surge_s",
    "rise_s",
    "strength",
    "was_calmer",
    "is_later",
    "peak_before",
)
# The rows of one table, in which a flag is 0 or 1. `Arrivals` says what each is.
_FIELDS = (
    "last_s",
    "stated_s",
    "received_s",
    "onset_s",
    "strength",
    "has_several_reports",
    "is_grouped",  # into this event by the time that it stated
    "is_waveform",
    "is_lower_bound",
    *(f"latest_{name}" for name in _SHOCK_FIELDS),
    *(f"strongest_{name}" for name in _SHOCK_FIELDS),
)
_INDEX = {name: index for index, name in enumerate(_FIELDS)}
# The times that move when a station's clock is put right.
_OWN_TIMES = [
    index
    for name, index in _INDEX.items()
    if name.endswith("_s") and name not in ("stated_s", "received_s")
]


class ShockOfEach(NamedTuple):
    """One shock of each station. The fields are those of `Shock`, with times in seconds."""

    begin_s: Floats
    surge_s: Floats
    rise_s: Floats
    strength: Floats
    was_calmer: Flags
    is_later: Flags
    peak_before: Floats


class Arrivals:
    """Each array has an entry for each station. Stations are only ever added.

    Times are in seconds of the epoch, with wrong clocks put right. Numbers are NaN for a station
    that has not reported.
    """

    has_reported: Flags
    has_several_reports: Flags
    last_s: Floats  # the time of its latest report
    stated_s: Floats  # as its own clock had that; NaN if it gave no time
    received_s: Floats
    onset_s: Floats  # the time of its first report above the trigger
    strength: Floats  # of its peak, as a rough SI in cm/s
    is_waveform: Flags
    is_lower_bound: Flags  # by its own word
    latest: ShockOfEach
    strongest: ShockOfEach

    def __init__(self, columns: Collection[Column]) -> None:
        self.stations = Layout(np.empty(0, object), np.empty(0), np.empty(0))
        self.row_of: dict[str, int] = {}
        self.histories: list[History] = []
        # On the service's clock: when each was first heard, or its reading last doubled.
        self.news_at_s: Floats = np.empty(0)
        self.readings = {
            x: StationPeaks(np.empty(0), np.empty(0, bool), np.empty(0)) for x in columns
        }
        self.clocks_ahead_s: Floats = np.empty(0)
        self._stated: Floats = np.empty((len(_FIELDS), 0))  # fields x stations, as reported
        self._neighbours: dict[str, _Neighbours] = {}
        self._name_the_rows(self._stated)

    def named(self, stations: Collection[str]) -> Flags:
        is_named = np.zeros(len(self.stations), bool)
        is_named[[self.row_of[name] for name in stations if name in self.row_of]] = True
        return is_named

    def expect(self, positions: Mapping[str, Sequence[float]]) -> None:
        """Add a row for each of these that has none."""
        new = [name for name in positions if name not in self.row_of]
        if new:
            lon, lat = np.array([positions[name] for name in new]).T
            self._add(new, lon, lat)
            self._correct_clocks()  # the named arrays are views of the corrected table

    def note(self, stations: Sequence[Held], now_s: float) -> None:
        """Take what now stands for these stations."""
        if not stations:
            return
        rows = self._placed(stations)
        facts = np.array([_facts_of(held) for held in stations], float).T
        self.news_at_s[rows[self._is_news(rows, facts)]] = now_s
        self._stated[:, rows] = facts
        for row, held in zip(rows.tolist(), stations, strict=True):
            self.histories[row] = held.history
        has_later_shock = facts[_INDEX["latest_is_later"]].any()
        for column, readings in self.readings.items():
            values, is_estimate = values_of([held.peak for held in stations], column)
            readings.peak[rows] = values
            readings.is_estimate[rows] = is_estimate
            if has_later_shock:
                values = values_of([held.shock_peak for held in stations], column)[0]
            readings.latest_shock[rows] = values
        self._correct_clocks()

    def neighbours(self, rows: Ints, count: int, among: Flags, purpose: str) -> Nearest:
        """Of these stations, the nearest that are `among` those, which may include themselves.

        Answers are kept for each `purpose`, whose `among` changes little between calls.
        """
        if purpose not in self._neighbours:
            self._neighbours[purpose] = _Neighbours(count)
        return self._neighbours[purpose].of(self.stations, rows, among)

    def wrong_clocks_s(self) -> dict[str, float]:
        """How far ahead each is."""
        rows = np.flatnonzero(self.clocks_ahead_s)
        return {self.stations.names[row]: round(float(self.clocks_ahead_s[row])) for row in rows}

    def _add(self, names: list[str], lon: Floats, lat: Floats) -> None:
        for name in names:
            self.row_of[name] = len(self.row_of)
        self.stations = self.stations.with_more(np.array(names, dtype=object), lon, lat)
        blank = np.full(len(names), np.nan)
        self.histories += [History()] * len(names)
        self.news_at_s = np.append(self.news_at_s, blank)
        self._stated = np.hstack([self._stated, np.full((len(_FIELDS), len(names)), np.nan)])
        for column, readings in self.readings.items():
            self.readings[column] = StationPeaks(
                np.append(readings.peak, blank),
                np.append(readings.is_estimate, np.zeros(len(names), bool)),
                np.append(readings.latest_shock, blank),
            )

    def _placed(self, stations: Sequence[Held]) -> Ints:
        """The rows of these stations, which are added or moved to where they say they are."""
        names = [held.latest.station for held in stations]
        packed = b"".join([held.latest.numbers[:POSITION_BYTES] for held in stations])
        lon, lat = np.frombuffer(packed, "<f8").reshape(-1, 2).T
        new = [index for index, name in enumerate(names) if name not in self.row_of]
        if new:
            self._add([names[index] for index in new], lon[new], lat[new])
        rows = np.array([self.row_of[name] for name in names])
        known = self.stations
        if (known.lon[rows] != lon).any() or (known.lat[rows] != lat).any():
            self.stations = Layout(known.names, known.lon.copy(), known.lat.copy())
            self.stations.lon[rows] = lon
            self.stations.lat[rows] = lat
            self._neighbours.clear()
        return rows

    def _is_news(self, rows: Ints, facts: Floats) -> Flags:
        """Whether each station is heard for the first time, or its reading has doubled."""
        first_s = np.fmin.reduce(np.append(self.onset_s, facts[_INDEX["onset_s"]]))
        before_s = self._stated[_INDEX["last_s"], rows]
        # To have sent routine readings before the first trigger is not to have been heard.
        is_first_since = (before_s < first_s) & (facts[_INDEX["last_s"]] >= first_s)
        earlier_surge_s = np.fmax(self._stated[_INDEX["latest_surge_s"], rows], -np.inf)
        has_surged = facts[_INDEX["latest_surge_s"]] > earlier_surge_s
        return np.asarray(np.isnan(before_s) | is_first_since | has_surged)

    def _correct_clocks(self) -> None:
        stated_s = self._stated[_INDEX["stated_s"]]
        received_s = self._stated[_INDEX["received_s"]]
        is_timed = ~np.isnan(stated_s)
        prompt = np.count_nonzero(is_prompt(received_s - stated_s))
        late = np.count_nonzero(is_timed) - prompt
        self.clocks_ahead_s = np.zeros(len(stated_s))
        corrected = self._stated
        if 0 < late <= prompt:  # if most are late, it is a backlog
            self.clocks_ahead_s = clocks_ahead_s(stated_s, received_s, is_timed, _WRONG_CLOCK_S)
            for row in np.flatnonzero(self.clocks_ahead_s < 0).tolist():
                if self._is_explained(row):
                    self.clocks_ahead_s[row] = 0
            # Grouping has put right the times of the reports that named no event.
            is_as_stated = stated_s == self._stated[_INDEX["last_s"]]
            corrected = self._stated.copy()
            corrected[_OWN_TIMES] -= np.where(is_as_stated, self.clocks_ahead_s, 0)
        self._name_the_rows(corrected)

    def _name_the_rows(self, table: Floats) -> None:
        rows = dict(zip(_FIELDS, table, strict=True))
        self.has_reported = ~np.isnan(rows["last_s"])
        self.has_several_reports = rows["has_several_reports"] == 1
        self.last_s = rows["last_s"]
        self.stated_s = rows["stated_s"]
        self.received_s = rows["received_s"]
        self.onset_s = rows["onset_s"]
        self.strength = rows["strength"]
        self.is_waveform = rows["is_waveform"] == 1
        self.is_lower_bound = rows["is_lower_bound"] == 1
        self.latest = _shock_of_each(rows, "latest")
        self.strongest = _shock_of_each(rows, "strongest")

    def _is_explained(self, row: int) -> bool:
        """Whether an old time may be true: of this event, of routine, or of an earlier shock."""
        has_triggered = ~np.isnan(self._stated[_INDEX["onset_s"]])
        if self._stated[_INDEX["is_grouped"], row] or not has_triggered[row]:
            return True
        apart_s = abs(self._stated[_OWN_TIMES] - self._stated[_INDEX["stated_s"], row])
        shook_then = has_triggered & (apart_s <= _WRONG_CLOCK_S).any(axis=0)
        return bool(np.count_nonzero(shook_then) >= FEWEST_STATIONS)


class _Neighbours:
    """Kept between revisions, since a new station changes only those of the few around it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._among: Flags = np.zeros(0, bool)
        # Neighbours x stations, since NumPy is slow to reduce a short last axis.
        self._rows = np.zeros((count, 0), np.int64)
        self._km = np.zeros((count, 0))  # NaN where they are to be found again

    def of(self, stations: Layout, rows: Ints, among: Flags) -> Nearest:
        if added := len(among) - len(self._among):
            self._among = np.append(self._among, np.zeros(added, bool))
            self._rows = np.hstack([self._rows, np.zeros((self._count, added), np.int64)])
            self._km = np.hstack([self._km, np.full((self._count, added), np.nan)])
        changed = np.flatnonzero(among != self._among)
        self._among = among
        if len(changed) > _MOST_CHANGED:
            self._km[:] = np.nan
        elif len(changed):
            away_km = cdist(stations.km[changed], stations.km).min(axis=0)
            self._km[:, np.flatnonzero(away_km <= self._km[-1] + 1e-6)] = np.nan
        lacking = rows[np.isnan(self._km[0])[rows]]
        if len(lacking):
            found = stations.nearest(stations.km[lacking], self._count, among)
            self._rows[:, lacking] = found.rows.T
            self._km[:, lacking] = found.km.T
        return Nearest(self._rows.take(rows, axis=1).T, self._km.take(rows, axis=1).T)


def _shock_of_each(rows: Mapping[str, Floats], which: str) -> ShockOfEach:
    return ShockOfEach(
        begin_s=rows[f"{which}_begin_s"],
        surge_s=rows[f"{which}_surge_s"],
        rise_s=rows[f"{which}_rise_s"],
        strength=rows[f"{which}_strength"],
        was_calmer=rows[f"{which}_was_calmer"] == 1,
        is_later=rows[f"{which}_is_later"] == 1,
        peak_before=rows[f"{which}_peak_before"],
    )


def _facts_of(held: Held) -> tuple[float, ...]:
    """In the order of `_FIELDS`."""
    report = held.latest
    course = held.history.now
    assert course.last
    stated_us = report.clock_us
    return (
        report.time_us / 1e6,
        np.nan if stated_us is None else stated_us / 1e6,
        report.received_us / 1e6,
        np.nan if held.onset_us is None else held.onset_us / 1e6,
        (course.strongest or course.last).strength or np.nan,
        len(held.history.readings) > 1,
        not report.event and report.stated_us is None,
        bool(held.peak.marks & WAVEFORM),
        held.is_lower_bound,
        *_facts_of_shock(course.latest),
        *_facts_of_shock(course.strongest),
    )


def _facts_of_shock(shock: Shock | None) -> tuple[float, ...]:
    if shock is None:
        return _NO_SHOCK
    begin_us, surge_us, rise_us, strength, was_calmer, is_later, peak_before = shock
    return (
        begin_us / 1e6,
        surge_us / 1e6,
        rise_us / 1e6,
        strength,
        was_calmer,
        is_later,
        peak_before,
    )

"""An event's shocks, for the dashboard's timeline. No verdict depends on it.

An event's map holds only three shocks of each station: its first, its strongest and its latest. At
every revision those are copied here. When a station's latest shock is followed by another, the old
one is kept here too, until a restart. The stations' shocks are gathered into the network's only
when a page asks.
"""

import logging
import threading
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.measures.products import SI
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.impact.evidence import Layout, Status
from shakemesh.impact.verdicts import FEWEST_STATIONS, SHOCKS_APART_S
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.missed import SLACK_S
from shakemesh.live.events.state import iso_time
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.telemetry import log

_MOST_EVENTS = 20  # about 0.3 MB each, with 4,000 stations
_MOST_STATION_SHOCKS = 100_000  # kept of one event; the oldest go first


class _StationShocks(NamedTuple):
    """Shocks as single stations felt them. A station may have several."""

    rows: Ints  # the station of each, in the event's `Layout`
    begin_s: Floats
    values: Floats  # the highest reading of each; NaN where that is no longer known

    def take(self, wanted: Any) -> "_StationShocks":
        return _StationShocks(*(column[wanted] for column in self))


def _joined(*parts: _StationShocks) -> _StationShocks:
    return _StationShocks(*map(np.concatenate, zip(*parts, strict=True)))


_NO_SHOCKS = _StationShocks(np.empty(0, np.int64), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class _Snapshot:
    """What one revision knows of the stations' shocks."""

    revision: int
    measure: str
    is_estimate: bool
    stations: Layout
    row_of: dict[str, int]
    is_counted: Flags  # of each station: it is neither excluded nor dead
    suspects: frozenset[str]
    first: _StationShocks
    strongest: _StationShocks
    latest: _StationShocks
    followed: _StationShocks  # those that were once the latest

    @cached_property
    def shocks(self) -> list[dict[str, Any]]:
        known = _joined(self.first, self.strongest, self.latest, self.followed)
        known = known.take(self.is_counted[known.rows] & ~np.isnan(known.begin_s))
        # A correction may have lowered a peak since a shock was kept.
        values = np.minimum(known.values, self.strongest.values[known.rows])
        suspect_rows = [self.row_of[name] for name in self.suspects if name in self.row_of]
        values[np.isin(known.rows, suspect_rows)] = np.nan
        return [
            {
                "time": iso_time(round(known.begin_s[members].min() * 1e6)),
                "measure": self.measure,
                "is_estimate": self.is_estimate,
                "value": float(np.fmax.reduce(values[members])),
            }
            for members in _gathered(known, self.stations)
        ]


class Timeline:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._snapshots: dict[str, _Snapshot] = {}  # the most recently changed last
        pipeline.listeners.append(self._hear)

    def shocks(self, event: str) -> list[dict[str, Any]]:
        """The earliest first. There are none for an event that has not been in memory."""
        snapshot = self._snapshots.get(event)
        return snapshot.shocks if snapshot else []

    def note(self, held: EventMap, suspects: Collection[str] | None = None) -> None:
        """Copy a revision's shocks, unless a later one is known. The caller holds `held.lock`.

        The readings of `suspects` are left out of the shocks' sizes. Suspects take a while to find,
        so only a page's request gives them, and they stand until the next one does.
        """
        with self._lock:
            snapshot = self._snapshots.get(held.state.id)
            if not held.findings or (snapshot and snapshot.revision > held.state.revision):
                return
            if not snapshot or snapshot.revision < held.state.revision:
                snapshot = _snapshot_of(held, snapshot)
            if suspects is not None and set(suspects) != snapshot.suspects:
                snapshot = replace(snapshot, suspects=frozenset(suspects))
            self._snapshots.pop(held.state.id, None)
            self._snapshots[held.state.id] = snapshot
            if len(self._snapshots) > _MOST_EVENTS:
                del self._snapshots[next(iter(self._snapshots))]

    def _hear(self, notice: Notice) -> None:
        if notice.kind != "revision":
            return
        if held := self._pipeline.maps.of.get(notice.body["id"]):
            try:
                with held.lock:
                    self.note(held)
            except Exception:  # this revision's alerts are told next, and matter more
                log("the timeline failed", logging.ERROR, trace=True)


def _snapshot_of(held: EventMap, earlier: _Snapshot | None) -> _Snapshot:
    assert held.findings
    arrivals = held.arrivals
    rows = np.arange(len(arrivals.stations))
    view = held.engine.view()
    judged = [column for column in held.places.by_column if column in view.outputs]
    if judged:
        measure = judged[0].name
        is_estimate = view.is_estimate(judged[0])
        peaks, _, of_latest = arrivals.readings[judged[0]]
    else:
        measure = SI.name
        is_estimate = SI not in view.stations.columns
        peaks = arrivals.strongest.strength
        of_latest = arrivals.latest.strength
    latest = _StationShocks(rows, arrivals.latest.begin_s.copy(), of_latest.copy())

    followed = _NO_SHOCKS
    if earlier and earlier.measure == measure:
        followed = earlier.followed
        before = earlier.latest
        if earlier.row_of is not arrivals.row_of:  # the map has been restored, in another order
            followed = _renumbered(followed, earlier.stations, arrivals.row_of)
            before = _renumbered(before, earlier.stations, arrivals.row_of)
        has_ended = latest.begin_s[before.rows] >= before.begin_s + SHOCKS_APART_S
        if has_ended.any():
            has_ended &= arrivals.latest.is_later[before.rows]
            followed = _joined(followed, before.take(has_ended))
            followed = followed.take(slice(-_MOST_STATION_SHOCKS, None))

    status = held.findings.status
    is_counted = np.zeros(len(rows), bool)
    is_counted[: len(status)] = (status != Status.EXCLUDED) & (status != Status.DEAD)
    return _Snapshot(
        revision=held.state.revision,
        measure=measure,
        is_estimate=is_estimate,
        stations=arrivals.stations,
        row_of=arrivals.row_of,
        is_counted=is_counted,
        suspects=earlier.suspects if earlier else frozenset(),
        first=_StationShocks(rows, arrivals.onset_s.copy(), np.full(len(rows), np.nan)),
        strongest=_StationShocks(rows, arrivals.strongest.begin_s.copy(), peaks.copy()),
        latest=latest,
        followed=followed,
    )


def _renumbered(shocks: _StationShocks, old: Layout, row_of: dict[str, int]) -> _StationShocks:
    rows = np.array([row_of.get(name, -1) for name in old.names[shocks.rows]], np.int64)
    return shocks._replace(rows=rows).take(rows >= 0)


def _gathered(shocks: _StationShocks, stations: Layout) -> list[Ints]:
    """For each shock of the network, the indices of the stations' shocks that make it up.

    The earliest that is left starts an S wave from its station. The wave takes every shock that
    begins before, or soon after, it would reach that shock's station.
    A wave is a new shock only if it shakes stations that the shock before had shaken too. Otherwise
    it is that shock's stragglers.
    """
    left = np.argsort(shocks.begin_s, kind="stable")
    gathered: list[Ints] = []
    while len(left):
        if gathered:
            count = _stragglers_ahead(shocks.take(left), shocks.rows[gathered[-1]])
            if count:
                gathered[-1] = np.append(gathered[-1], left[:count])
                left = left[count:]
                continue
        km = stations.km[shocks.rows[left]]
        travel_s = np.linalg.norm(km - km[0], axis=1) / S_WAVE_KM_S
        is_in_wave = shocks.begin_s[left] < shocks.begin_s[left[0]] + travel_s + SHOCKS_APART_S
        wave = left[is_in_wave]
        left = left[~is_in_wave]
        if gathered:
            shaken_again = np.intersect1d(shocks.rows[wave], shocks.rows[gathered[-1]])
            if len(shaken_again) < FEWEST_STATIONS:
                wave = np.append(gathered.pop(), wave)
        gathered.append(wave)
    return gathered


def _stragglers_ahead(left: _StationShocks, shaken_before: Ints) -> int:
    """How many of the earliest of these belong to the shock before.

    They do if a pause follows them, and they are of only a station or two, which that shock still
    lacks. A wave that started from them would swallow the next shock.
    """
    pauses = np.flatnonzero(np.diff(left.begin_s) > SLACK_S)
    if not len(pauses):
        return 0
    count = int(pauses[0]) + 1
    rows = np.unique(left.rows[:count])
    are_stragglers = len(rows) < FEWEST_STATIONS and not np.isin(rows, shaken_before).any()
    return count if are_stragglers else 0

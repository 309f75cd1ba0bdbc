"""Telling earthquakes apart by time, for reports that name no event.

An event's *core* is the span of its sustained triggering. It goes on for as long as several
stations trigger within each quiet period (`--quiet`), so one noisy station can neither prolong it
nor join it to the next. The event owns the reports above the trigger within a quiet period of its
core, and the others from a quarter of one before to three quarters after. The outcome depends on
the reports' times, and not on their order.

So that no swarm keeps an event open for ever, the pause that ends a core halves each time that the
core has lasted another ten quiet periods.

Throughout, `newest` is the sequence number of the last report in the journal that may be looked at.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count

import numpy as np

from shakemesh.live.config import LiveConfig
from shakemesh.live.events.clocks import FASTEST_LAG_S, SLOWEST_LAG_S, clocks_ahead_s
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.reports import Numbered, Report
from shakemesh.live.store.journal import Journal

Span = tuple[int, int]  # the first and last microsecond
_MOST_STRAYS = 200  # triggers in no event that are kept, in case their clocks prove wrong
_LONG_QUIETS = 10  # quiet periods, after each such span of which a core's pause halves
_MINUTE_US = 60_000_000
_BACKLOG_WAIT_US = 3_000_000  # for other reports of the same past time, which would explain one


@dataclass(frozen=True)
class Claim:
    """Reports to add to an event, with its new core."""

    event: str
    core_us: Span
    reports: Numbered
    absorbed: list[EventState]  # if late reports have closed the gap to other events


class Grouping:
    def __init__(self, journal: Journal, config: LiveConfig, now_us: int) -> None:
        self._journal = journal
        self._config = config
        self._quiet_us = round(config.quiet_s * 1e6)
        # So many stations must trigger in each quiet period for a core to go on: one fewer than
        # open an event, but two at least, unless a single one opens it.
        self._several = min(max(config.trigger_stations - 1, 2), config.trigger_stations)
        # Above the trigger, in no event, and lately received: an event may be about to open.
        self._strays = self.unclaimed(journal.triggers_received_since(now_us - self._quiet_us))

    def claims(self, arrived: Numbered, newest: int) -> Iterator[Claim]:
        """Each must be stored before the next is asked for.

        A report between two events that both reach it belongs to both.
        """
        taken: defaultdict[str, set[int]] = defaultdict(set)  # by event
        for claim in self._all_claims(arrived, newest):
            reports = [pair for pair in claim.reports if pair[0] not in taken[claim.event]]
            if reports or claim.absorbed:
                taken[claim.event].update(sequence for sequence, _ in reports)
                yield replace(claim, reports=reports)

    def _all_claims(self, arrived: Numbered, newest: int) -> Iterator[Claim]:
        done_us = None  # triggers up to this time are dealt with
        for time_us in sorted({report.time_us for _, report in arrived if report.triggered}):
            # A long earlier core may come first, and then the same trigger is tried again.
            while done_us is None or time_us > done_us:
                core_us = self._core_near(time_us, newest, done_us)
                is_reached = time_us <= core_us[1] + self._pause_us(core_us)
                done_us = max(time_us, core_us[1]) if is_reached else core_us[1]
                if claim := self._claim(core_us, arrived, newest):
                    yield claim
        for state in self._events_near(arrived):
            yield Claim(state.id, state.core_us, self._owned(arrived, state.core_us), [])

    def unclaimed(self, reports: Numbered) -> Numbered:
        cores = [state.core_us for state in self._events_near(reports)]
        return [pair for pair in reports if not any(self._owns(core, pair[1]) for core in cores)]

    def corrected_clocks(
        self, strays: Numbered, newest: int, now_us: int, is_final: bool
    ) -> Numbered:
        """Of these and earlier strays, those that belong to the earthquake that they arrived in."""
        recent = {n: x for n, x in self._strays if x.received_us >= now_us - self._quiet_us}
        triggers = {n: x for n, x in strays if x.triggered and x.timed and x.stated_us is None}
        self._strays = self.unclaimed(list((recent | triggers).items()))[-_MOST_STRAYS:]
        ripe = [pair for pair in self._strays if is_final or self._has_waited(pair[1], now_us)]
        if not ripe:
            return []
        lags_us = round(FASTEST_LAG_S * 1e6), round(SLOWEST_LAG_S * 1e6)
        prompt = self._journal.prompt_triggers(newest, now_us, self._quiet_us, lags_us)
        found = [(n, report) for n, stray in ripe if (report := self._retimed(stray, prompt))]
        self._strays = [pair for pair in self._strays if pair[0] not in dict(found)]
        return found

    def _has_waited(self, stray: Report, now_us: int) -> bool:
        """A time in the past may be a backlog's, the more so if another station shares it."""
        lag_us = stray.received_us - stray.time_us
        if abs(lag_us) <= self._quiet_us // 2:
            return False
        near = (x for _, x in self._strays if abs(x.time_us - stray.time_us) <= self._quiet_us)
        is_shared = any(other.station != stray.station for other in near)
        wait_us = self._quiet_us // 2 if is_shared else min(_BACKLOG_WAIT_US, self._quiet_us // 2)
        return lag_us < 0 or now_us - stray.received_us >= wait_us

    def _retimed(self, stray: Report, prompt: list[tuple[str, int, int]]) -> Report | None:
        """`prompt` are the station, time and receipt of the reports that came with it."""
        others = [row for row in prompt if row[0] != stray.station]
        own_us = [came - at for name, at, came in prompt if name == stray.station]
        lag_us = stray.received_us - stray.time_us
        if any(abs(lag_us - other_us) > self._quiet_us // 2 for other_us in own_us):
            return None  # its clock has shown itself to be sound
        if len({name for name, _, _ in others}) < max(self._config.trigger_stations - 1, 1):
            return None
        times_us = np.array([(stray.time_us, stray.received_us), *(row[1:] for row in others)])
        is_other = np.arange(len(times_us)) > 0
        stated_s, received_s = times_us.T / 1e6
        ahead_s = clocks_ahead_s(stated_s, received_s, is_other, self._config.quiet_s / 2)[0]
        if not ahead_s:
            return None
        first_us = times_us[1:, 0].min()
        last_us = times_us[1:, 0].max() + self._quiet_us // 2
        time_us = int(np.clip(stray.time_us - round(ahead_s * 1e6), first_us, last_us))
        return stray._replace(time_us=time_us, stated_us=stray.time_us)

    def _core_near(self, time_us: int, newest: int, done_us: int | None) -> Span:
        """The core that holds this trigger; or a long one before it, which must be taken first."""
        floor_us = done_us  # the core must not grow back into one that has ended
        for state in self._journal.events_within(time_us - _LONG_QUIETS * self._quiet_us, time_us):
            if self._pause_us(state.core_us) < self._quiet_us:
                core_us = self._grown(state.core_us, newest)
                if time_us <= core_us[1] + self._pause_us(core_us):
                    return core_us
                floor_us = max(core_us[1], floor_us or core_us[1])
        first_us = self._further(time_us, self._quiet_us, newest) or time_us
        while True:
            stride_us = self._quiet_us
            if floor_us is not None:
                stride_us = min(stride_us, first_us - floor_us - 1)
            further_us = self._further(first_us, -stride_us, newest) if stride_us > 0 else None
            if further_us is None:
                return self._grown((first_us, first_us), newest)
            first_us = further_us

    def _grown(self, core_us: Span, newest: int) -> Span:
        while last_us := self._further(core_us[1], self._pause_us(core_us), newest):
            core_us = core_us[0], last_us
        return core_us

    def _further(self, time_us: int, stride_us: int, newest: int) -> int | None:
        """How far within the stride several stations went on triggering. It may be backwards."""
        further_us = self._journal.farthest_trigger(newest, time_us, stride_us, self._several)
        return None if further_us == time_us else further_us

    def _pause_us(self, core_us: Span) -> int:
        """That ends this core."""
        halvings = (core_us[1] - core_us[0]) // (_LONG_QUIETS * self._quiet_us)
        return self._quiet_us >> halvings

    def _claim(self, core_us: Span, arrived: Numbered, newest: int) -> Claim | None:
        journal = self._journal
        reach_us = self._reach_us(core_us, triggered=True)
        if events := journal.events_within(*core_us):
            state, *absorbed = events
            firsts, lasts = zip(core_us, *(event.core_us for event in events), strict=True)
            core_us = min(firsts), max(lasts)
            earlier = self._newly_reached(state.id, state.core_us, core_us, newest)
            reports = sorted({**dict(earlier), **dict(self._owned(arrived, core_us))}.items())
            return Claim(state.id, core_us, reports, absorbed)
        for state in journal.events_within(*reach_us):
            low_us, high_us = self._reach_us(state.core_us, triggered=True)
            if low_us <= core_us[1] and core_us[0] <= high_us:  # too few to prolong it, but its own
                return None
        first_us = journal.opening_time(newest, *reach_us, self._config.trigger_stations)
        if first_us is None:
            return None
        stem = datetime.fromisoformat(iso_time(first_us)).strftime("%Y%m%dT%H%M%SZ")
        names = (f"{stem}-{n}" if n > 1 else stem for n in count(1))
        name = next(name for name in names if not journal.event(name))
        return Claim(name, core_us, self._newly_reached(name, None, core_us, newest), [])

    def _newly_reached(self, event: str, before: Span | None, core: Span, newest: int) -> Numbered:
        """The stored reports that an event owns now that its core has grown from `before`."""
        if core == before:
            return []
        found: Numbered = []
        for triggered in (True, False):
            low_us, high_us = self._reach_us(core, triggered)
            nothing = high_us + 1, high_us  # an empty span, so that a new event takes all
            had = self._reach_us(before, triggered) if before else nothing
            for span in ((low_us, had[0] - 1), (had[1] + 1, high_us)):
                found += self._journal.unclaimed(event, newest, triggered, *span)
        return sorted(found)

    def _events_near(self, reports: Numbered) -> list[EventState]:
        """Asked for minute by minute, since one wrong clock would make a span of years."""
        quiet_us = self._quiet_us
        near: dict[str, EventState] = {}
        for start_us in {report.time_us - report.time_us % _MINUTE_US for _, report in reports}:
            span_us = start_us - quiet_us, start_us + _MINUTE_US + quiet_us
            near |= {state.id: state for state in self._journal.events_within(*span_us)}
        return sorted(near.values(), key=lambda state: state.core_us)

    def _reach_us(self, core_us: Span, triggered: bool) -> Span:
        """The times of the reports that an event owns, of those above the trigger or below it."""
        before_us = self._quiet_us
        after_us = self._pause_us(core_us)
        if not triggered:
            before_us //= 4
            after_us = after_us * 3 // 4
        return core_us[0] - before_us, core_us[1] + after_us

    def _owns(self, core_us: Span, report: Report) -> bool:
        low_us, high_us = self._reach_us(core_us, report.triggered)
        return low_us <= report.time_us <= high_us

    def _owned(self, reports: Numbered, core_us: Span) -> Numbered:
        return [pair for pair in reports if self._owns(core_us, pair[1])]

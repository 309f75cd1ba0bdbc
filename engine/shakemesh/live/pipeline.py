"""The compute loop. It reads what has arrived, has it revised, commits the outcome, and tells."""

import logging
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from shakemesh.impact.places import Places
from shakemesh.interpolation.live_engine import Beside
from shakemesh.live.alerts.messages import Message, Told
from shakemesh.live.alerts.unconfirmed import SHOWN_FOR_US, Unconfirmed
from shakemesh.live.clock import Clock
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.grouping import Claim, Grouping
from shakemesh.live.events.memory import MapsInMemory
from shakemesh.live.events.state import EventState
from shakemesh.live.inputs.gate import Gate
from shakemesh.live.reports import DRILL, Numbered
from shakemesh.live.revising import Moment, Pending, Revised, revise
from shakemesh.live.stations import KnownStations
from shakemesh.live.store import statements
from shakemesh.live.store.findings import store_findings
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import Statement
from shakemesh.live.telemetry import Metrics, log
from shakemesh.live.warm_up import warm_up_trend, warm_up_updates

_MARK_EVERY_S = 0.5  # between notes of how far the reports are done with, if nothing else commits
_FIRST_RETRY_S = 0.25  # of a revision that failed; it doubles
_LONGEST_RETRY_S = 30.0
_UNNAMED_DRILL = re.compile(r"drill-\d{8}")


@dataclass(frozen=True)
class Notice:
    """What goes out on the stream, such as a "revision" or an "alert"."""

    kind: str
    body: dict[str, Any]


def provisional_notice(state: EventState, places: list[Message]) -> Notice:
    body = {"event": state.id, "revision": state.revision, "drill": state.drill}
    return Notice("provisional", body | {"places": places})


@dataclass(frozen=True)
class _Step:
    newest: int  # the sequence number of the last report that it sees
    started_us: int
    is_final: bool = False


class Pipeline:
    """Nothing is told before it is in the journal, so a restart can only repeat work."""

    def __init__(
        self,
        config: LiveConfig,
        store: Path,
        clock: Clock | None = None,
        beside: Beside | None = None,
    ) -> None:
        """`beside` runs refits of kriging or a trend on another thread; else they run in a step."""
        self.clock = clock or Clock()
        self.metrics = Metrics()
        # Before the journal, so that bad settings leave no store.
        self.maps = MapsInMemory(config, beside)
        self.journal = journal = Journal(store)
        self.maps.place_list = journal.place_list_number(self.maps.description)
        # A setup is one set of settings, by its number in the journal.
        self.setup = journal.setup_number(config.description)
        setups = journal.setups().items()
        self.same_setups = {n for n, text in setups if config.matches(text)}
        # These differ at most in the excluded stations, of which a revision keeps its own list.
        self.usable_setups = {n for n, text in setups if config.matches(text, ["exclude"])}
        self.processed = int(journal.fact("processed") or 0)
        self.stations = KnownStations(journal, config, self.clock)
        self.gate = Gate(config, journal, self.metrics, lambda: self.processed, self.clock)
        self.gate.muted = self.stations.muted
        self.listeners: list[Callable[[Notice], None]] = []

        now_us = self.clock.wall_us()
        self._grouping = Grouping(journal, config, now_us)
        self.unconfirmed = Unconfirmed(config, self.clock)
        lately = journal.triggers_received_since(now_us - SHOWN_FOR_US)
        self.unconfirmed.note(self._grouping.unclaimed(lately))
        self.lock = threading.RLock()  # held through a step, or an operator's command
        self._open = {state.id: state for state in journal.open_events()}
        self._pending: dict[str, Pending] = {}
        self._retimed: Numbered = []  # whose times are stored, but that have not joined an event
        self._last_message = journal.last_alert()
        self._marked = self.processed
        self._marked_s = self.clock.steady_s()

        self.metrics.queue.set_function(lambda: journal.sequence - self.processed)
        self.metrics.map_lag.set_function(self.lag_s)
        self.metrics.open_events.set_function(lambda: len(self._open))
        contacts_us = (at_us for at_us, _ in self.stations.contacts.values())
        self.metrics.last_report.set(max(contacts_us, default=0) / 1e6)

    @property
    def config(self) -> LiveConfig:
        return self.maps.config

    @property
    def places(self) -> Places:
        return self.maps.places

    def state_of(self, event: str) -> EventState | None:
        return self._open.get(event) or self.journal.event(event)

    def open_states(self) -> list[EventState]:
        return list(self._open.values())

    def states(self, most: int) -> list[EventState]:
        """The latest first."""
        stored = self.journal.latest_events(most)
        merged = {state.id: state for state in stored} | dict(self._open)
        return sorted(merged.values(), key=lambda state: -state.updated_us)[:most]

    def provisional(self, event: str) -> list[Message]:
        pending = self._pending.get(event)
        return pending.provisional if pending else []

    def lag_s(self) -> float:
        """How long the oldest report that is in no map has waited."""
        received_us = self.journal.received_us(self.processed + 1)
        return max((self.clock.wall_us() - received_us) / 1e6, 0.0) if received_us else 0.0

    def warm(self) -> None:
        """Compile the kernels, prepare the engines, and take up the events that were open."""
        with self.lock:
            self.maps.warm()
            warm_up_trend(self.config)
            warm_up_updates(self.config)
            # An unsaved event that was mapped under other settings is mapped again too.
            unsaved = self.journal.unsaved_events()
            states = {
                state.id: state
                for state in unsaved
                if state.setup not in self.usable_setups and not state.merged_into
            }
            with suppress(Refusal):  # the steps that follow try again
                for state in sorted((states | self._open).values(), key=lambda s: s.updated_us):
                    self._revise(state, [], self._idle_step())
            self.step()

    def step(self, is_final: bool = False) -> None:
        """`is_final` says that no more reports will come, so that nothing waits for them."""
        with self.lock:
            try:
                arrived = self.journal.reports_after(self.processed)
                newest = arrived[-1][0] if arrived else self.processed
                step = _Step(newest, self.clock.wall_us(), is_final)
                if arrived:
                    waited_us = step.started_us - arrived[0][1].received_us
                    self.metrics.stage.labels("wait").observe(waited_us / 1e6)
                    self.stations.note(arrived)
                self._group([pair for pair in arrived if not pair[1].event], step)
                self._take_named([pair for pair in arrived if pair[1].event], step)
                self.processed = newest
                for state in self.open_states():
                    self._look_again(state, step)
                if self.clock.steady_s() - self._marked_s > _MARK_EVERY_S:
                    self._mark()
            except Refusal:  # the journal is full or broken; the next step takes the reports again
                self.metrics.failures.labels("journal").inc()

    def tell(self, *notices: Notice) -> None:
        for notice in notices:
            for listener in self.listeners:
                listener(notice)

    def close(self) -> None:
        with self.lock:
            with suppress(Refusal):
                self._mark()
            self.journal.close()

    def mark_saved(self, event: str, revision: int, setup: int) -> None:
        with self.lock:
            if state := self.state_of(event):
                setups = tuple(dict.fromkeys([*state.saved_setups, setup]))
                self._commit(replace(state, saved_revision=revision, saved_setups=setups))

    def amend(self, state: EventState, amended: EventState, entry: Statement) -> EventState:
        """Hold `lock`. The entry is journalled with the revision that it makes, or is refused."""
        if (amended.excluded, amended.earthquake) == (state.excluded, state.earthquake):
            self._commit(amended, [entry])
        else:
            self._revise(amended, [], self._idle_step(), [entry], is_commanded=True)
        return self.state_of(state.id) or amended

    def reload(self, config: LiveConfig) -> None:
        """Take other stations, places and thresholds. Reports are mapped in the meantime."""
        maps = MapsInMemory(config, self.maps.beside)
        maps.warm()
        with self.lock:
            maps.place_list = self.journal.place_list_number(maps.description)
            facts = {"places": maps.place_list}
            entry = statements.store_command(self.clock.wall_us(), "settings reloaded", facts)
            self.journal.write([entry])
            self.maps = maps
            for part in (self.stations, self.gate, self.unconfirmed):
                part.reconfigure(config)
            log("settings reloaded", stations=len(config.listed_places), places=len(maps.places))
            for state in self.open_states():
                pending = self._pending_of(state)
                self._pending[state.id] = replace(pending, look_at_s=self.clock.steady_s())
            self.step()
        self.tell(Notice("reloaded", {}))

    def _idle_step(self) -> _Step:
        return _Step(self.processed, self.clock.wall_us())

    def _take_named(self, arrived: Numbered, step: _Step) -> None:
        named = defaultdict(list)
        for sequence, report in arrived:
            named[report.event, bool(report.marks & DRILL)].append((sequence, report))
        for (event, drill), reports in named.items():
            if drill and _UNNAMED_DRILL.fullmatch(event):  # each of a day's is an event
                names = (f"{event}-{n}" if n > 1 else event for n in count(1))
                event = next(x for x in names if x in self._open or not self.journal.event(x))
            while (state := self.state_of(event)) and state.drill != drill:  # they never mix
                event += "-drill" if drill else "-real"
            self._revise(state or self._new_state(event, drill), reports, step)

    def _group(self, arrived: Numbered, step: _Step) -> None:
        for claim in self._grouping.claims(arrived, step.newest):
            self._take_claim(claim, step)
        strays = self._take_wrong_clocks(self._grouping.unclaimed(arrived), step)
        if stations := sorted({report.station for _, report in strays if report.triggered})[:20]:
            log("above the trigger, but too few for an event", logging.WARNING, stations=stations)
        news = self.unconfirmed.note([x for x in strays if x[1].station not in self.gate.muted])
        self.tell(*(Notice("unconfirmed", body) for body in news))

    def _take_wrong_clocks(self, strays: Numbered, step: _Step) -> Numbered:
        """Put right the times of reports in no event, and group them. Returns the rest."""
        now_us = self.clock.wall_us()
        retimed = self._grouping.corrected_clocks(strays, step.newest, now_us, step.is_final)
        self._retimed += retimed
        for _, report in retimed:
            ahead_s = round(((report.clock_us or 0) - report.time_us) / 1e6)
            self.stations.wrong_clocks_s[report.station] = ahead_s
            log("wrong clock", logging.WARNING, station=report.station, ahead_s=ahead_s)
        if not self._retimed:
            return strays
        self._write([statements.set_times(self._retimed)])
        for claim in self._grouping.claims(self._retimed, step.newest):
            self._take_claim(claim, step)
        by_sequence = dict(strays) | dict(self._retimed)
        strays = self._grouping.unclaimed(list(by_sequence.items()))
        self._retimed = []
        return strays

    def _take_claim(self, claim: Claim, step: _Step) -> None:
        state = self.state_of(claim.event) or self._new_state(claim.event)
        state = replace(state, first_us=claim.core_us[0], last_us=claim.core_us[1])
        absorbed = [self.state_of(other.id) or other for other in claim.absorbed]
        if absorbed:
            state = state.joined_with(absorbed)
            events = [each.id for each in (state, *absorbed)]
            history = (x for event in events for x in self.journal.alerts_of(event, with_kin=True))
            told = Told().after(sorted(history, key=lambda body: body["number"]))
            self._pending[state.id] = replace(self._pending_of(state), told=told)
        closed = [replace(other, open=False, merged_into=state.id) for other in absorbed]
        also = [statements.store_event(other) for other in closed]
        self._revise(state, claim.reports, step, also, is_forced=bool(absorbed))
        self.unconfirmed.confirm(claim.reports)
        for other in closed:
            self._leave(other)

    def _new_state(self, event: str, drill: bool = False) -> EventState:
        log("drill opened" if drill else "event opened", event=event)
        excluded = tuple(sorted(self.gate.muted))
        return EventState(event, excluded=excluded, drill=drill, setup=self.setup)

    def _pending_of(self, state: EventState) -> Pending:
        if state.id not in self._pending:
            now_s = self.clock.steady_s()
            told = Told().after(self.journal.alerts_of(state.id, with_kin=True))
            self._pending[state.id] = Pending(
                told, heard_s=now_s, risen_s=now_s, published_s=now_s, news_s=now_s, look_at_s=now_s
            )
        return self._pending[state.id]

    def _look_again(self, state: EventState, step: _Step) -> None:
        pending = self._pending_of(state)
        now_s = self.clock.steady_s()
        is_quiet = now_s - pending.heard_s > self.config.quiet_s
        is_final = step.is_final or (is_quiet and not state.error)
        if pending.look_at_s is not None and (is_final or now_s >= pending.look_at_s):
            self._revise(state, [], replace(self._idle_step(), is_final=is_final))
            state = self._open[state.id]
        if is_quiet and not state.error:
            self._leave(self._commit(replace(state, open=False)), was_open=True)

    def _revise(
        self,
        state: EventState,
        reports: Numbered,
        step: _Step,
        also: Sequence[Statement] = (),
        is_commanded: bool = False,
        is_forced: bool = False,
    ) -> None:
        """Take the reports, commit with `also`, and tell. A full disk raises `Refusal`.

        Either flag makes a revision though nothing has changed. A command also begins the event's
        quiet period anew, and may withdraw alerts at once.
        """
        pending = self._pending_of(state)
        now = Moment(self.clock.steady_s(), self.clock.wall_us(), step.is_final)
        if reports or is_commanded:
            pending = replace(pending, heard_s=now.steady_s)
        is_other_setup = state.setup not in self.same_setups
        try:
            stored = self.state_of(state.id) or state
            with self.maps.taken_up(stored, self.journal, self.stations, pending.news_s) as held:
                # Stations that are out of service are excluded as they first report.
                new = {x.station for _, x in reports if x.station not in held.standing.of}
                excluded = set(state.excluded) | new.intersection(self.gate.muted)
                if is_other_setup:
                    excluded.update(self.config.excluded)
                state = replace(state, excluded=tuple(sorted(excluded)))
                held.expect(self.stations, state.updated_us or now.wall_us)
                revised = revise(
                    held,
                    state,
                    pending,
                    [report for _, report in reports],
                    now,
                    self._last_message + 1,
                    is_commanded,
                    is_forced or is_other_setup,
                )
                notices = self._publish(held, revised, reports, step, also)
        except Refusal:
            raise
        except Exception as error:  # one event's failure must not stop the others
            notices = self._note_failure(state, pending, reports, also, error)
        self.tell(*notices)

    def _publish(
        self,
        held: EventMap,
        revised: Revised,
        reports: Numbered,
        step: _Step,
        also: Sequence[Statement],
    ) -> list[Notice]:
        state = revised.state
        computed_us = self.clock.wall_us()
        received = (report.received_us for number, report in reports if number > self.processed)
        since_us = min(received, default=step.started_us)
        # A report that changes nothing joins the revision that stands.
        members = [n for index, (n, _) in enumerate(reports) if index not in revised.repeats]
        changes = [*also, statements.join(state.id, members, state.revision)]
        notices = []
        if revised.is_new:
            latency_ms = round((computed_us - since_us) / 1e3, 1)
            state = replace(state, setup=self.setup, updated_us=computed_us, latency_ms=latency_ms)
            changes += self._revision_rows(state, revised.findings, held.stored_findings)
            changes.append(statements.store_alerts(revised.messages))
        if revised.is_new or reports or also:
            self._commit(state, changes)
        if revised.is_new:
            if len(state.warnings) > len(held.state.warnings):
                log("event warning", logging.WARNING, event=state.id, warnings=state.warnings)
            held.stored_findings = revised.findings
            held.state = state
            self._last_message += len(revised.messages)
            self.stations.wrong_clocks_s |= held.arrivals.wrong_clocks_s()
            times_us = step.started_us, computed_us, self.clock.wall_us()
            self.metrics.published(since_us, *times_us, revised.messages)
            body = state.summary() | {"event": state.id, "sequence": step.newest}
            body |= dict(zip(("started_us", "computed_us", "published_us"), times_us, strict=True))
            notices.append(Notice("revision", body | {"map_changed": revised.map_changed}))
            notices += [Notice(message["type"], message) for message in revised.messages]
        provisional = revised.pending.provisional
        if [x["name"] for x in provisional] != [x["name"] for x in self.provisional(state.id)]:
            notices.append(provisional_notice(state, provisional))
        self._pending[state.id] = revised.pending
        if not state.open:
            self._leave(state)
        return notices

    def _revision_rows(
        self, state: EventState, findings: Findings, earlier: Findings | None
    ) -> list[Statement]:
        return [
            statements.store_revision(state),
            statements.store_earthquake(state),
            store_findings(state.id, state.revision, self.maps.place_list, findings, earlier),
        ]

    def _note_failure(
        self,
        state: EventState,
        pending: Pending,
        reports: Numbered,
        also: Sequence[Statement],
        error: Exception,
    ) -> list[Notice]:
        """The reports join the next revision, which is tried until it succeeds."""
        log("revision failed", logging.ERROR, trace=True, event=state.id)
        self.metrics.failures.labels("compute").inc()
        state = replace(state, error=f"the latest reports could not be mapped: {error}", open=True)
        members = statements.join(state.id, [n for n, _ in reports], state.revision + 1)
        self._commit(state, [*also, members])
        now_s = self.clock.steady_s()
        wait_s = min(_FIRST_RETRY_S * 2 ** min(pending.failures, 10), _LONGEST_RETRY_S)
        self._pending[state.id] = replace(
            pending,
            look_at_s=now_s + wait_s,
            failures=pending.failures + 1,
            news_s=now_s if reports else pending.news_s,
        )
        return [Notice("revision", state.summary())]

    def _leave(self, state: EventState, was_open: bool = False) -> None:
        """Of an event whose closing has been committed."""
        was_open = bool(self._open.pop(state.id, None)) or was_open
        self._pending.pop(state.id, None)
        self.maps.release(state.id)
        if was_open:
            log("event closed", event=state.id, revision=state.revision, stations=state.stations)
            self.tell(Notice("closed", state.summary()))

    def _commit(self, state: EventState, changes: Sequence[Statement] = ()) -> EventState:
        self._write([*changes, statements.store_event(state)])
        if state.open:
            self._open[state.id] = state
        else:
            self._open.pop(state.id, None)
        return state

    def _write(self, changes: list[Statement]) -> None:
        """With the number of the last report that is done with. A restart goes on from that."""
        done = min([self.processed, *(sequence - 1 for sequence, _ in self._retimed)])
        self.journal.write([*changes, statements.set_fact("processed", done)], is_urgent=True)
        self._marked = done

    def _mark(self) -> None:
        self._marked_s = self.clock.steady_s()
        if self._marked != self.processed:
            self._write([])
        if self.journal.failure:
            with suppress(Refusal):
                self.journal.try_room()

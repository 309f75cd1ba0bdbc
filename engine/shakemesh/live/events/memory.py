"""The few events whose maps are in memory. Engines are costly to make, so they are reused."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

from shakemesh.impact.evidence import Status
from shakemesh.impact.places import Places
from shakemesh.impact.thresholds import PROVISIONAL
from shakemesh.interpolation.live_engine import Beside
from shakemesh.live.alerts.messages import Told
from shakemesh.live.config import LiveConfig
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.standing import Standing
from shakemesh.live.events.state import EventState
from shakemesh.live.revising import Moment, Pending, revise
from shakemesh.live.stations import KnownStations
from shakemesh.live.store.findings import StoredFindings, describe_places, read_findings
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.restoring import restore
from shakemesh.live.store.statements import store_checkpoint
from shakemesh.live.warm_up import warm_up_reports

_REPORTS_PER_STATION = 10  # between checkpoints


class MapsInMemory:
    """For one list of places. A reload prepares another beside it."""

    def __init__(self, config: LiveConfig, beside: Beside | None = None) -> None:
        self.config = config
        self.beside = beside
        self.places: Places = config.places
        self.description = describe_places(self.places)
        self.place_list = 0  # its number in the journal
        self.of: OrderedDict[str, EventMap] = OrderedDict()
        self._spare = [EventMap(config, self.places, self.beside)]

    def warm(self) -> None:
        """Prepare every engine, and all that the first alert will need."""
        config = self.config
        reports = warm_up_reports(config)
        while len(self._spare) + len(self.of) < config.limits.maps_in_memory:
            self._spare.append(EventMap(config, self.places, self.beside))
        for spare in self._spare:
            state = EventState("warm-up")
            spare.restore(state, Standing())
            taken = reports if spare is self._spare[-1] else reports[:1]
            pending = Pending(Told(), 0.0, 0.0, 0.0, 0.0, None)
            revise(spare, state, pending, taken, Moment(0.0, 0, is_final=True), 1)
            if spare is self._spare[-1]:
                spare.rehearse()

    @contextmanager
    def taken_up(
        self, state: EventState, journal: Journal, stations: KnownStations, news_s: float
    ) -> Iterator[EventMap]:
        """At its last revision, to be revised. `news_s` is when a station was last new in it.

        It is locked throughout, and released on any failure, so readers see only committed maps.
        """
        is_in_memory = state.id in self.of
        held = self.of[state.id] if is_in_memory else self._vacant()
        with held.lock:
            self.of[state.id] = held
            self.of.move_to_end(state.id)
            try:
                if not is_in_memory:
                    self._restore(held, state, journal, stations, news_s)
                yield held
            except BaseException:
                self.release(state.id)
                raise

    def _vacant(self) -> EventMap:
        if not self._spare and len(self.of) >= self.config.limits.maps_in_memory:
            self.release(next(iter(self.of)))
        return self._spare.pop() if self._spare else EventMap(self.config, self.places, self.beside)

    def _restore(
        self,
        held: EventMap,
        state: EventState,
        journal: Journal,
        stations: KnownStations,
        news_s: float,
    ) -> None:
        # Reports whose revision failed have joined the next one.
        standing, count = journal.standing_of(state.id, state.revision + 1) or (Standing(), 0)
        stored = read_findings(journal, state.id, state.revision)
        if not (state.error or (stored and _is_undecided(stored))):
            news_s -= self.config.quiet_s  # all that was to be waited for has been
        listed = self.config.listed_places
        has_other_places = stored is not None and stored.place_list != self.place_list
        restore(held, state, standing, stored, journal, stations, news_s, listed, has_other_places)
        held.stored_findings = held.findings if stored else None
        held.since_checkpoint = count

    def release(self, event: str) -> None:
        if held := self.of.pop(event, None):
            with held.lock:
                held.forget()
            self._spare.append(held)

    def checkpoint(self, journal: Journal) -> None:
        """Store what stands in each event that has had many reports for each station."""
        for held in list(self.of.values()):
            with held.lock:
                state = held.state
                stations = held.standing.of
                is_due = held.since_checkpoint >= _REPORTS_PER_STATION * (len(stations) + 100)
                if not (is_due and journal.revision(state.id, state.revision)):
                    continue
                stations = dict(stations)
                held.since_checkpoint = 0
            journal.write([store_checkpoint(state.id, state.revision, stations)])


def _is_undecided(stored: StoredFindings) -> bool:
    statuses = (finding.status for finding in stored.unused.values())
    return PROVISIONAL in stored.verdicts.values() or Status.AWAITED in statuses

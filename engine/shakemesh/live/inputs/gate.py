"""The way in for every input: parse, check the limits, journal, and only then acknowledge.

Each input calls `Gate.admit` from its own thread. The gate does not know the events, which the
compute loop makes later. So it holds the limits with its own tally of the stations and columns that
each event has been sent lately.
"""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from shakemesh.live.clock import Clock
from shakemesh.live.config import Backlog, LiveConfig, Refusal
from shakemesh.live.inputs.parsing import Parsed, QuickReader, parse
from shakemesh.live.reports import Report, shares_of
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import Statement, note_rejections
from shakemesh.live.telemetry import Metrics, log

_BURST_MESSAGES = 20  # this many in one commit are a burst, to which the compute loop gives way
_BURST_GAP_S = 0.02  # a burst is over this long after its last such commit
_MOST_KEPT_REASONS = 1000  # of one message's rejected rows


class Receipt(NamedTuple):
    accepted: int
    rejected: list[dict[str, Any]]
    sequence: int  # a revision with this sequence number or a later one has seen these reports


@dataclass
class _Tally:
    stations: set[str] = field(default_factory=set)
    columns: set[str] = field(default_factory=set)
    layouts: set[str] = field(default_factory=set)  # each `Report.columns` that has been counted
    since_s: float = 0.0  # it is dropped a quiet period after this


# A named event; or, of reports that name none, those above the trigger or those below it.
_TallyKey = str | bool


def _tally_key(report: Report) -> _TallyKey:
    return report.event or report.triggered


class Gate:
    def __init__(
        self,
        config: LiveConfig,
        journal: Journal,
        metrics: Metrics,
        processed: Callable[[], int],
        clock: Clock,
    ) -> None:
        self._journal = journal
        self._metrics = metrics
        self._processed = processed
        self._clock = clock
        self._lock = threading.Lock()
        self._tallies: dict[_TallyKey, _Tally] = {}
        self._received_us = 0
        self._logged_s = 0.0
        self._busy_until_s = 0.0
        self.muted: Collection[str] = config.excluded  # stations that trigger nothing
        self.arrived = threading.Event()
        self.reconfigure(config)

    def reconfigure(self, config: LiveConfig) -> None:
        self.quick = QuickReader(config)
        self._config = config

    @property
    def is_busy(self) -> bool:
        """Whether messages are coming faster than one commit each."""
        return time.monotonic() < self._busy_until_s

    def parse(self, message: Any, name: str = "message") -> Parsed:
        if isinstance(message, bytes):
            reports = self.quick.read(message)
            if reports:
                return Parsed(reports, [])
        with self._metrics.stage.labels("parse").time():
            return parse(message, self._config, name)

    def submit(self, message: Any, way_in: str) -> Receipt:
        """Parse and admit one message. A refusal is raised."""
        received_us = self._clock.wall_us()
        (outcome,) = self.admit([(self.parse(message), received_us)], way_in)
        if isinstance(outcome, Refusal):
            raise outcome
        return outcome

    def admit(
        self, messages: Sequence[tuple[Parsed, int]], way_in: str, also: Iterable[Statement] = ()
    ) -> list[Receipt | Refusal]:
        """Journal messages, each with when it came, in one commit. Each is taken whole, or refused.

        `also` is written only if none is refused.
        """
        arrivals = [report for parsed, _ in messages for report in parsed.reports]
        shares = shares_of(arrivals, self._config.trigger_levels)
        # One flag for each report. Each message below takes its own from the front.
        reaches_trigger = iter((np.fmax.reduce(shares, axis=1, initial=0) >= 1).tolist())
        outcomes: list[Receipt | Refusal] = []
        reports: list[Report] = []
        notes: list[Statement] = []
        with self._lock:
            start_s = time.monotonic()
            last_sequence = self._journal.sequence
            waiting = last_sequence - self._processed()
            now_s = self._clock.steady_s()
            self._drop_old_tallies(now_s)
            for parsed, received_us in messages:
                # Receipt times always rise: they order reports without a time.
                now_us = max(received_us, self._received_us + 1)
                self._received_us = now_us
                own = [
                    report.received(now_us, report.station not in self.muted and reaches)
                    for report, reaches in zip(parsed.reports, reaches_trigger, strict=False)
                ]
                try:
                    self._count(own, waiting + len(reports), now_s)
                except Refusal as refusal:
                    outcomes.append(refusal)
                    continue
                reports += own
                notes += note_rejections(now_us, way_in, parsed.rejected[:_MOST_KEPT_REASONS])
                outcomes.append(Receipt(len(own), parsed.rejected, last_sequence + len(reports)))
            if all(isinstance(outcome, Receipt) for outcome in outcomes):
                notes += also
            try:
                if reports or notes:
                    self._journal.append(reports, notes)
            except Refusal as refusal:
                outcomes = [refusal if isinstance(each, Receipt) else each for each in outcomes]
        if len(messages) >= _BURST_MESSAGES:
            self._busy_until_s = time.monotonic() + _BURST_GAP_S
        self.arrived.set()
        self._metrics.stage.labels("journal").observe(time.monotonic() - start_s)
        self.account(outcomes, way_in)
        return outcomes

    def account(self, outcomes: Sequence[Receipt | Refusal], way_in: str) -> None:
        """Count these in the metrics, and log what was not taken."""
        receipts = [outcome for outcome in outcomes if isinstance(outcome, Receipt)]
        if accepted := sum(receipt.accepted for receipt in receipts):
            self._metrics.reports.labels(way_in, "accepted").inc(accepted)
            self._metrics.heard(way_in)
        if rejected := [entry for receipt in receipts for entry in receipt.rejected]:
            self._metrics.reports.labels(way_in, "rejected").inc(len(rejected))
            log(
                "rows rejected",
                logging.WARNING,
                input=way_in,
                count=len(rejected),
                first=rejected[:3],
            )
        for refusal in (outcome for outcome in outcomes if isinstance(outcome, Refusal)):
            self._metrics.refusals.labels(refusal.status).inc()
            if time.monotonic() - self._logged_s > 1:  # the metric counts them all
                self._logged_s = time.monotonic()
                log("refused", logging.ERROR, input=way_in, reason=str(refusal))

    def _drop_old_tallies(self, now_s: float) -> None:
        quiet_s = self._config.quiet_s
        tallies = self._tallies.items()
        self._tallies = {key: tally for key, tally in tallies if now_s - tally.since_s < quiet_s}

    def _count(self, reports: list[Report], waiting: int, now_s: float) -> None:
        """Add a message to the tallies of its events, unless it would pass a limit."""
        limits = self._config.limits
        _require_room(len(reports), waiting, limits.queue, "reports waiting", Backlog)
        if len(reports) == 1 and self._count_quickly(reports[0], now_s):
            return
        additions = _tallies_of(reports, now_s)
        # Reports that name no event are never kept out by those that do.
        named = additions.keys() - {False, True}
        others = self._tallies.keys() - additions.keys() - {False, True}
        _require_room(len(named), len(others), limits.open_events, "open events")
        for key, new in additions.items():
            held = self._tallies.get(key, _Tally())
            _require_union_fits(new.stations, held.stations, limits.stations, "stations")
            _require_union_fits(new.columns, held.columns, limits.columns, "columns")
        for key, new in additions.items():
            held = self._tallies.setdefault(key, new)
            held.stations |= new.stations
            held.columns |= new.columns
            if len(held.layouts) < limits.stations:  # they only save time, so need not be complete
                held.layouts |= new.layouts
            if key in named:
                held.since_s = now_s

    def _count_quickly(self, report: Report, now_s: float) -> bool:
        """Count a sensor's usual message, if it plainly fits. Returns whether it did."""
        held = self._tallies.get(_tally_key(report))
        if held is None or report.columns not in held.layouts:
            return False
        if len(held.stations) >= self._config.limits.stations:
            return False
        held.stations.add(report.station)
        if report.event:
            held.since_s = now_s
        return True


def _tallies_of(reports: list[Report], now_s: float) -> dict[_TallyKey, _Tally]:
    tallies: dict[_TallyKey, _Tally] = {}
    for report in reports:
        key = _tally_key(report)
        if key not in tallies:
            tallies[key] = _Tally(since_s=now_s)
        tally = tallies[key]
        tally.stations.add(report.station)
        tally.layouts.add(report.columns)
    for tally in tallies.values():
        tally.columns = set(" ".join(tally.layouts).split())
    return tallies


def _require_union_fits(added: set[str], held: set[str], most: int, what: str) -> None:
    others = len(held) - len(added & held)
    _require_room(len(added), others, most, f"{what} in one event")


def _require_room(
    added: int, others: int, most: int, what: str, refusal: type[Refusal] = Refusal
) -> None:
    """413 for a message that is over the limit by itself; 429 for one that could fit later."""
    if added > most:
        raise Refusal(f"over the limit of {most:,} {what}", 413)
    if added + others > most:
        raise refusal(f"over the limit of {most:,} {what}", 429)

"""One way's messages: which goes next, when a failed one is tried again, and which are parked.

Each place has its own queue, so that a withdrawal never goes before its alert. The places wait in a
heap, by the rank of their most urgent message. A failure holds back one place, and an unavailable
receiver all of them. A refused message is parked: it leaves its queue until an operator acts.

The time is always an argument, in seconds on any clock that only goes forward.
"""

import heapq
import logging
import math
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from shakemesh.core.errors import InputError
from shakemesh.core.measures.table import Column
from shakemesh.live.alerts.messages import SILENCE_TYPES, ended_number
from shakemesh.live.config import Refusal
from shakemesh.live.store import outbox as stored
from shakemesh.live.store.database import Database
from shakemesh.live.store.statements import Statement
from shakemesh.live.telemetry import Metrics, log

_URGENCY = {"alert": 0, "silent": 1, "withdrawal": 2, "silence_ended": 3}  # the lowest goes first
_FIRST_RETRY_S = 0.5  # it doubles with each failure
_LONGEST_RETRY_S = 10.0  # so a receiver that is back has its alerts within this
_LONGEST_RETRY_AFTER_S = 3600.0  # a receiver's wrong clock must not stop alerts for a year
# A receiver that fails everything at once must not be called in a loop, on the maps' CPU.
_MOST_UNPACED_FAILURES = 5  # in a row
_PACE_S = 0.05  # between tries, after those

Place = tuple[str, str, bool]  # its kind and name, and whether in a drill
Rank = tuple[bool, bool, int, float, int]  # see `OutboxEntry`; the lowest goes first


@dataclass(frozen=True)
class Outcome:
    """What came of one try.

    failed: this message may pass later, and other places' may pass now.
    unavailable: no message would pass now.
    refused: this message will never pass as things stand.
    """

    result: Literal["delivered", "failed", "unavailable", "refused"]
    reason: str = ""  # it is logged and stored, so it holds no secret
    retry_after_s: float = 0.0


DELIVERED = Outcome("delivered")


@dataclass(eq=False)
class OutboxEntry:
    """One message in one way's outbox."""

    number: int  # its row in the outbox, and not the message's own number
    body: dict[str, Any]
    since_s: float  # when it was queued
    refusal: str = ""  # why it is parked
    is_superseded: bool = False  # parked, and a message that supersedes it has been delivered
    tries: int = 0
    was_hastened: bool = False  # tried again early, because another message got through

    def __post_init__(self) -> None:
        body = self.body
        self.type: str = body.get("type", "alert")  # format 1 had only alerts
        is_drill = bool(body.get("drill"))
        self.place: Place = (body["kind"], body["name"], is_drill)
        urgency = -body["level"] if self.type == stored.BULLETIN else _URGENCY[self.type]
        is_facility = body["kind"] == "facility"
        self.rank: Rank = (is_drill, is_facility, urgency, -severity(body), self.number)

    def supersedes(self, earlier: "OutboxEntry") -> bool:
        """Whether `earlier`, sent after this, would undo it."""
        if self.place != earlier.place or self.number <= earlier.number:
            return False
        ended = ended_number(self.body)
        if ended and ended == earlier.body.get("number"):
            return True  # their events may differ, after a join
        is_alike = (self.type in SILENCE_TYPES) == (earlier.type in SILENCE_TYPES)
        return is_alike and self.body["event"] == earlier.body["event"]


def severity(row: dict[str, Any]) -> float:
    """How far a place is over its threshold, as ln of amplitude, so that measures compare."""
    value = row.get("value")
    threshold = row.get("threshold")
    if value is None or threshold is None:
        return -math.inf
    with suppress(InputError):
        scale = Column.parse(row["measure"]).measure.per_ln_amplitude
        if scale:  # an intensity, which is a logarithm already
            return float((value - threshold) / scale)
    if value > 0 and threshold > 0:
        return math.log(value / threshold)
    return -math.inf


class Way:
    """A sender calls `take`, sends, and then calls `settle`. Any thread may call the rest."""

    def __init__(self, name: str, journal: Database, metrics: Metrics) -> None:
        self.name = name
        self.wake: Callable[[], None] = lambda: None  # set by its sender
        self._journal = journal
        self._metrics = metrics
        self._lock = threading.RLock()
        self._last_read = 0  # the number of the last entry that `read` took up
        self._waiting: dict[Place, list[OutboxEntry]] = {}  # each place's, in order
        self._parked: dict[int, OutboxEntry] = {}
        self._ready: list[tuple[Rank, Place]] = []  # a heap, in which `take` skips stale items
        self._sending: dict[Place, OutboxEntry] = {}
        self._retry_at_s: dict[Place, float] = {}
        self._paused_until_s = -math.inf
        self._pauses = 0  # since the last delivery
        self._failures = 0  # likewise
        self._failure = ""  # the reason for the latest
        self._unwritten: list[Statement] = []  # what `record` has yet to journal

    def take(self, now_s: float) -> OutboxEntry | None:
        """The most urgent that may go now. A place has one message on its way at a time."""
        with self._lock:
            if now_s < self._paused_until_s:
                return None
            for place in [place for place, at_s in self._retry_at_s.items() if at_s <= now_s]:
                del self._retry_at_s[place]
                self._offer(place)
            while self._ready:
                rank, place = heapq.heappop(self._ready)
                is_held = place in self._sending or place in self._retry_at_s
                if not is_held and rank == self._rank_of(place):
                    self._sending[place] = self._waiting[place][0]
                    return self._sending[place]
            return None

    def settle(self, entry: OutboxEntry, outcome: Outcome, now_s: float) -> None:
        """Take what came of trying an entry that `take` gave."""
        counter = self._metrics.delivered if outcome == DELIVERED else self._metrics.failures
        counter.labels(self.name).inc()
        with self._lock:
            entry.tries += 1
            if outcome.result == "delivered":
                self._delivered(entry)
            elif outcome.result == "refused":
                self._park(entry, outcome.reason)
            else:
                self._postpone(entry, outcome, now_s)
            self.give_back(entry)

    def give_back(self, entry: OutboxEntry) -> None:
        """Free its place, as for a sender whose link dropped before any answer came."""
        with self._lock:
            del self._sending[entry.place]
            self._offer(entry.place)

    def read(self, now_s: float) -> None:
        """Take up what has been journalled since the last call."""
        with self._lock:
            for row in stored.rows_after(self._journal, self.name, self._last_read):
                self._last_read = row.entry
                since_s = now_s - row.age_s
                entry = OutboxEntry(row.entry, row.body, since_s, row.refusal, row.is_superseded)
                if entry.refusal:
                    self._parked[entry.number] = entry
                else:
                    self._enqueue(entry)

    def record(self) -> None:
        """Journal what has been settled. Until that succeeds, a restart would send it again."""
        with self._lock, suppress(Refusal):
            self._write([])

    def next_try_s(self) -> float:
        """When `take`, having given nothing, may give something though nothing new has come."""
        with self._lock:
            if self._ready:
                return self._paused_until_s
            soonest_s = min(self._retry_at_s.values(), default=math.inf)
            return max(soonest_s, self._paused_until_s)

    def waiting(self) -> list[OutboxEntry]:
        with self._lock:
            return [entry for entries in self._waiting.values() for entry in entries]

    def parked(self) -> list[OutboxEntry]:
        with self._lock:
            return list(self._parked.values())

    def failure(self) -> str:
        """Why messages are waiting to be tried again; "" if none is."""
        with self._lock:
            is_retrying = any(entries[0].tries for entries in self._waiting.values())
            return self._failure if is_retrying else ""

    def send_again(self, numbers: Collection[int], now_s: float) -> int:
        """Of parked messages, those that would not undo a later one. Returns how many."""
        with self._lock:
            entries = [self._parked[number] for number in numbers if number in self._parked]
            entries = [entry for entry in entries if not self._is_overtaken(entry)]
            self._write([stored.set_refusal([entry.number for entry in entries], "")])
            for entry in entries:
                del self._parked[entry.number]
                self._enqueue(OutboxEntry(entry.number, entry.body, now_s))
        self.wake()
        return len(entries)

    def drop(self, numbers: Collection[int]) -> int:
        """Parked or waiting ones. Returns how many."""
        with self._lock:
            entries = [entry for entry in self.parked() + self.waiting() if entry.number in numbers]
            self._write([stored.remove_entries(entry.number for entry in entries)])
            for entry in entries:
                self._parked.pop(entry.number, None)
                self._dequeue(entry)
                self._retry_at_s.pop(entry.place, None)
                self._offer(entry.place)
        self.wake()
        return len(entries)

    def _delivered(self, entry: OutboxEntry) -> None:
        self._dequeue(entry)
        self._unwritten.append(stored.remove_entries([entry.number]))
        self._pauses = 0
        self._failures = 0
        for earlier in self._parked.values():
            if entry.supersedes(earlier):
                earlier.is_superseded = True
                self._unwritten.append(stored.set_superseded(earlier.number))
        # The receiver works, so urgent messages that failed must not wait behind the rest.
        for place in self._retry_at_s:
            first = self._waiting[place][0]
            if not first.was_hastened:
                first.was_hastened = True
                self._retry_at_s[place] = -math.inf

    def _park(self, entry: OutboxEntry, reason: str) -> None:
        """It then holds up nothing: a refused withdrawal must not keep back the next alert."""
        if not self._dequeue(entry):
            return
        entry.refusal = reason
        self._parked[entry.number] = entry
        self._unwritten.append(stored.set_refusal([entry.number], reason))
        log("message parked", logging.ERROR, way=self.name, entry=entry.number, reason=reason)

    def _postpone(self, entry: OutboxEntry, outcome: Outcome, now_s: float) -> None:
        self._failure = outcome.reason
        if outcome.result == "unavailable":
            self._pauses += 1
            asked_s = min(outcome.retry_after_s, _LONGEST_RETRY_AFTER_S)
            self._paused_until_s = now_s + max(asked_s, _backoff_s(self._pauses))
            return
        if entry.place in self._waiting:
            self._retry_at_s[entry.place] = now_s + _backoff_s(entry.tries)
        self._failures += 1
        if self._failures >= _MOST_UNPACED_FAILURES:
            self._paused_until_s = now_s + _PACE_S

    def _is_overtaken(self, entry: OutboxEntry) -> bool:
        on_its_way = self._sending.get(entry.place)
        if on_its_way and on_its_way.supersedes(entry):
            return True
        return entry.is_superseded

    def _enqueue(self, entry: OutboxEntry) -> None:
        entries = self._waiting.setdefault(entry.place, [])
        entries.append(entry)
        entries.sort(key=lambda each: each.number)
        self._offer(entry.place)

    def _dequeue(self, entry: OutboxEntry) -> bool:
        """False if it was not waiting: an operator may drop a message while it is being sent."""
        entries = self._waiting.get(entry.place, [])
        if entry not in entries:
            return False
        entries.remove(entry)
        if not entries:
            del self._waiting[entry.place]
        return True

    def _offer(self, place: Place) -> None:
        """Put the place into the heap, if it has a message."""
        rank = self._rank_of(place)
        if rank is not None:
            heapq.heappush(self._ready, (rank, place))

    def _rank_of(self, place: Place) -> Rank | None:
        """That of its most urgent message, which cannot go before the earlier ones."""
        return min((entry.rank for entry in self._waiting.get(place, ())), default=None)

    def _write(self, statements: list[Statement]) -> None:
        if self._unwritten or statements:
            self._journal.write([*self._unwritten, *statements])
            self._unwritten.clear()


def _backoff_s(failures: int) -> float:
    doublings = min(failures - 1, 16)  # so that a long outage cannot overflow a float
    return min(_FIRST_RETRY_S * 2.0**doublings, _LONGEST_RETRY_S)

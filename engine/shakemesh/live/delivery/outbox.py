"""The outbox: every way of delivery, its sender's thread, and what an operator sees of them.

A way is the webhook, MQTT or one recipient. The journal holds what each way owes (store/outbox.py),
and a `Way` puts that in order (way.py).
"""

import logging
import threading
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.live.config import Refusal
from shakemesh.live.delivery.way import OutboxEntry, Outcome, Way
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store import outbox as stored
from shakemesh.live.telemetry import log

_LONGEST_WAIT_S = 10.0  # an outbox whose oldest message has waited longer is behind
_MOST_WAITING = 1000  # and so is one with more than this, which 50 ms each makes a minute
_LOOK_EVERY_S = 1.0  # in case a message was journalled with no notice
_LAST_TRIES_S = 5.0  # at a stop, for the messages that can go at once

Send = Callable[[dict[str, Any]], Outcome]


class Outbox:
    """Add the ways, and `open` it before the compute loop runs."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._journal = pipeline.journal
        self._metrics = pipeline.metrics
        self._ways: dict[str, Way] = {}
        self._subscriptions: list[stored.Subscription] = []
        self._threads: list[threading.Thread] = []
        self._stop_at_s: float | None = None
        self._logged: set[tuple[str, str]] = set()
        pipeline.listeners.append(self._hear)

    def add(self, name: str, types: Collection[str], drills: bool, send: Send | None = None) -> Way:
        """With `send`, the way gets a thread. Without, its owner takes and settles messages."""
        way = self._new_way(name)
        for kind in types:
            self._subscriptions.append(stored.Subscription(name, kind, drill=False))
            if drills:
                self._subscriptions.append(stored.Subscription(name, kind, drill=True))
        if send:
            woken = threading.Event()
            way.wake = woken.set
            work = partial(self._send_all, way, send, woken)
            self._threads.append(threading.Thread(target=work, name=f"send-{name}", daemon=True))
        return way

    def open(self) -> None:
        """From now on, new messages are owed to the ways that were added, and to no other."""
        stored.set_subscriptions(self._journal, self._subscriptions, self._journal.last_alert())
        for name in stored.ways_with_rows(self._journal):
            if name not in self._ways:
                self._new_way(name)  # with no sender, so that its messages are seen

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stop_at_s = time.monotonic() + _LAST_TRIES_S
        for way in self._ways.values():
            way.wake()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(max(self._stop_at_s - time.monotonic(), 0))

    def status(self, now_s: float) -> dict[str, dict[str, Any]]:
        found = {}
        for name, way in self._ways.items():
            facts = self._measure(way, now_s)
            problems = self._problems(way, facts)
            found[name] = {"ok": not problems, "problems": list(problems.values())} | facts
            found[name]["late"] = list(problems) == ["behind"]  # and nothing worse
        return found

    def problems(self, now_s: float) -> list[str]:
        status = self.status(now_s)
        return [f"{name}: {text}" for name, way in status.items() for text in way["problems"]]

    def log_changes(self, now_s: float) -> None:
        """One line when a problem begins, and one when it ends."""
        present = set()
        for name, way in self._ways.items():
            for kind, text in self._problems(way, self._measure(way, now_s)).items():
                present.add((name, kind))
                if (name, kind) not in self._logged:
                    log(f"outbox {kind}", logging.ERROR, way=name, reason=text)
        for name, kind in self._logged - present:
            log(f"outbox no longer {kind}", way=name)
        self._logged = present

    def entries(self, most: int, now_s: float) -> dict[str, list[dict[str, Any]]]:
        """Each way's most urgent parked and waiting messages, up to `most` of each."""
        found: dict[str, list[dict[str, Any]]] = {"parked": [], "waiting": []}
        for way in self._ways.values():
            way.read(now_s)
            for key, entries in (("parked", way.parked()), ("waiting", way.waiting())):
                entries.sort(key=lambda entry: entry.rank)
                found[key] += [_shown(way, entry, now_s) for entry in entries[:most]]
        return found

    def send_again(self, name: str, entry: int | None, now_s: float) -> int:
        """One parked message, or all of the way's that have not been superseded."""
        way = self._way(name, now_s)
        parked = {each.number for each in way.parked()}
        if entry is not None and entry not in parked:
            raise Refusal(f"{name} has no parked entry {entry}", 404)
        count = way.send_again(parked if entry is None else {entry}, now_s)
        if entry is not None and not count:
            raise Refusal("a later message about that place has gone, and this would undo it", 409)
        log("parked messages queued again", way=name, entry=entry, count=count)
        return count

    def drop(self, name: str, entry: int | None, now_s: float) -> int:
        """One message, or all that are parked. Of a way that is not set up, all that it has."""
        way = self._way(name, now_s)
        stuck = way.parked()
        if not self._is_set_up(way):
            stuck += way.waiting()
        count = way.drop({each.number for each in stuck} if entry is None else {entry})
        if entry is not None and not count:
            raise Refusal(f"{name} has no entry {entry}", 404)
        log("messages dropped", logging.WARNING, way=name, entry=entry, count=count)
        return count

    def _new_way(self, name: str) -> Way:
        if name in self._ways:
            raise InputError(f"two ways of delivery are called {name!r}: give each its own name")
        way = Way(name, self._journal, self._metrics)
        self._ways[name] = way
        metrics = self._metrics
        metrics.delivered.labels(name)  # a series that appears late shows no increase
        metrics.failures.labels(name)
        gauges = {
            "waiting": metrics.outbox_waiting,
            "parked": metrics.outbox_parked,
            "oldest_s": metrics.outbox_oldest,
        }
        for key, gauge in gauges.items():
            gauge.labels(name).set_function(partial(self._figure, way, key))
        return way

    def _way(self, name: str, now_s: float) -> Way:
        if name not in self._ways:
            raise Refusal(f"there is no way {name[:200]!r}; there is {list(self._ways)}", 404)
        self._ways[name].read(now_s)
        return self._ways[name]

    def _is_set_up(self, way: Way) -> bool:
        return any(each.way == way.name for each in self._subscriptions)

    def _figure(self, way: Way, key: str) -> float:
        return float(self._measure(way, time.monotonic())[key])

    def _measure(self, way: Way, now_s: float) -> dict[str, Any]:
        way.read(now_s)
        waiting = way.waiting()
        oldest_s = now_s - min((entry.since_s for entry in waiting), default=now_s)
        return {
            "set_up": self._is_set_up(way),
            "takes_tests": (way.name, stored.BULLETIN, False) in self._subscriptions,
            "waiting": len(waiting),
            "oldest_s": round(oldest_s, 1),
            "parked": len(way.parked()),
        }

    def _problems(self, way: Way, facts: dict[str, Any]) -> dict[str, str]:
        """The text of each problem, by the words that the log has for its kind."""
        found = {}
        waiting = f"messages waiting: {facts['waiting']:,}"
        if facts["waiting"] and not facts["set_up"]:
            found["holding old messages"] = f"it is no longer set up; {waiting}"
        elif facts["oldest_s"] > _LONGEST_WAIT_S or facts["waiting"] > _MOST_WAITING:
            found["behind"] = f"delivery is {facts['oldest_s']:.0f} s behind; {waiting}"
        if failure := way.failure():
            found["failing"] = f"{failure}; {waiting}"
        if parked := way.parked():
            count = f"messages parked: {len(parked):,}"
            found["holding parked messages"] = f"{parked[-1].refusal}; {count}"
        return found

    def _hear(self, notice: Notice) -> None:
        if "number" in notice.body:  # only messages are numbered
            for way in self._ways.values():
                way.wake()

    def _send_all(self, way: Way, send: Send, woken: threading.Event) -> None:
        while self._stop_at_s is None or time.monotonic() < self._stop_at_s:
            woken.clear()
            is_stopping = self._stop_at_s is not None
            try:
                if self._send_one(way, send):
                    continue
                wait_s = min(way.next_try_s() - time.monotonic(), _LOOK_EVERY_S)
            except Exception:  # the journal still has every message
                log("the outbox failed", logging.ERROR, trace=True, way=way.name)
                wait_s = _LOOK_EVERY_S
            if is_stopping:
                return
            woken.wait(wait_s)

    def _send_one(self, way: Way, send: Send) -> bool:
        """Returns whether there was a message to try."""
        way.read(time.monotonic())
        entry = way.take(time.monotonic())
        if entry is not None:
            try:
                outcome = send(entry.body)
            except Exception as error:  # its text may hold the address, and so a secret
                outcome = Outcome("failed", f"it could not be sent ({type(error).__name__})")
            way.settle(entry, outcome, time.monotonic())
        way.record()
        return entry is not None


def _shown(way: Way, entry: OutboxEntry, now_s: float) -> dict[str, Any]:
    return {
        "way": way.name,
        "entry": entry.number,
        "age_s": round(now_s - entry.since_s, 1),
        "reason": entry.refusal,
        "superseded": entry.is_superseded,
        "message": entry.body,
    }

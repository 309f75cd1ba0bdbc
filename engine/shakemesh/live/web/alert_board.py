"""The alerts as the dashboard lists them, each with its acknowledgement and its withdrawal.

An earthquake at a utility fires thousands, so a page is sent only those that have changed since it
last asked. The board numbers its changes. Each answer has a cursor, which holds the latest number,
and the page sends that back with its next request.

The journal is read only at the start. After that the board follows the pipeline's notices, since
reading the journal would compete with the compute loop just when that is busiest.
"""

import secrets
import threading
from collections import defaultdict
from typing import Any, NamedTuple

from shakemesh.live.alerts.messages import ALERT, WITHDRAWAL, Message
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store.outbox import joined_events

MOST_ALERTS = 50_000  # some ten shocks at 5,000 places, and about 30 MB
_MOST_CURSOR_DIGITS = 18  # no real count of changes is longer
_ACKNOWLEDGED = "acknowledged"  # a kind of notice
_LISTED_FIELDS = (
    "number", "event", "revision", "time", "drill", "kind", "name", "measure", "threshold",
    "basis", "distance_km", "follows", "suspect", "estimated", "probability",
)  # fmt: skip


class _Entry(NamedTuple):
    change: int  # the number of the last change to it
    alert: Message


class AlertBoard:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._run_id = secrets.token_hex(4)  # a cursor from before a restart means nothing
        self._last_change = 0
        self._entries: dict[int, _Entry] = {}  # by the alert's number; the last changed comes last
        self._pending: defaultdict[str, set[int]] = defaultdict(set)  # alerts' numbers, by event
        with self._lock:  # so that a notice which comes meanwhile is taken after the journal's
            pipeline.listeners.append(self._hear)
            messages = pipeline.journal.latched_alerts(MOST_ALERTS)
            for body in messages:
                self._take(body.get("type", ALERT), body)
            numbers = [body["number"] for body in messages]
            for number, acknowledgement in pipeline.journal.acknowledgements_of(numbers).items():
                self._take(_ACKNOWLEDGED, {"number": number} | acknowledgement)

    def pending(self) -> dict[str, dict[str, int]]:
        """Of each event, the alerts that are neither acknowledged nor withdrawn."""
        with self._lock:
            return {
                event: {"count": len(numbers), "latest": max(numbers)}
                for event, numbers in self._pending.items()
                if numbers
            }

    @property
    def version(self) -> str:
        """It differs whenever any event's alerts have changed."""
        return f"{self._run_id}-{self._last_change}"

    def changed(self, event: str, cursor: str) -> dict[str, Any]:
        """The event's alerts that have changed since the answer that gave `cursor`.

        If the cursor is not valid, the answer `is_whole`: it has all of them. A cursor is valid
        until a restart, or until another event is joined to this one and brings older alerts.
        """
        events = set(joined_events(self._pipeline.journal, event))
        scope = f"{self._run_id}-{len(events)}"
        cursor_scope, _, digits = cursor.rpartition("-")
        is_valid = (
            cursor_scope == scope and digits.isdecimal() and len(digits) <= _MOST_CURSOR_DIGITS
        )
        known_change = int(digits) if is_valid else 0
        alerts = []
        with self._lock:
            for entry in reversed(self._entries.values()):
                if entry.change <= known_change:
                    break
                if entry.alert["event"] in events:
                    alerts.append(entry.alert)
            next_cursor = f"{scope}-{self._last_change}"
        return {"alerts": alerts, "is_whole": not is_valid, "cursor": next_cursor}

    def _hear(self, notice: Notice) -> None:
        if notice.kind in (ALERT, WITHDRAWAL, _ACKNOWLEDGED):
            with self._lock:
                self._take(notice.kind, notice.body)

    def _take(self, kind: str, body: Message) -> None:
        if kind == ALERT:
            self._add(body)
        elif kind == WITHDRAWAL:
            withdrawal = {"time": body["time"], "value": body["value"]}
            self._settle(body["withdraws"], {"withdrawn": withdrawal})
        else:
            acknowledgement = {"time": body["time"], "by": body["by"]}
            self._settle(body["number"], {"acknowledged": acknowledgement})

    def _add(self, body: Message) -> None:
        if body["number"] not in self._entries:
            self._pending[body["event"]].add(body["number"])
            self._put_last(_listed(body))
        if len(self._entries) > 2 * MOST_ALERTS:  # forgetting sorts them all, so it is done seldom
            self._forget_the_oldest()

    def _settle(self, number: int, outcome: dict[str, Any]) -> None:
        """Add a withdrawal or an acknowledgement to an alert, which is then no longer pending."""
        if number in self._entries:
            self._put_last(self._remove(number) | outcome)

    def _put_last(self, alert: Message) -> None:
        self._last_change += 1
        self._entries[alert["number"]] = _Entry(self._last_change, alert)

    def _remove(self, number: int) -> Message:
        alert = self._entries.pop(number).alert
        self._pending[alert["event"]].discard(number)
        return alert

    def _forget_the_oldest(self) -> None:
        """Down to `MOST_ALERTS`. Those that wait for an acknowledgement go last."""
        pending = set().union(*self._pending.values())
        numbers = sorted(self._entries, key=lambda number: (number in pending, number))
        for number in numbers[:-MOST_ALERTS]:
            self._remove(number)


def _listed(body: Message) -> Message:
    """The part of an alert that the page shows."""
    alert = {name: body[name] for name in _LISTED_FIELDS if body.get(name) is not None}
    alert["value"] = body.get("value", body.get("max"))  # the first release's had only `max`
    if stations := body.get("stations"):
        alert["station"] = stations[0]["station"]
    return alert

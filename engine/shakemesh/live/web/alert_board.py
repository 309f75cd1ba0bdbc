"""The alerts as the dashboard lists them.

An earthquake at a utility fires thousands, so a page is sent only those that have changed since it
last asked. They are taken from the pipeline's notices: to read them back from the journal would
compete with the compute loop just when that is busiest.
"""

import secrets
import threading
from collections import defaultdict
from typing import Any

from shakemesh.live.alerts.messages import ALERT, WITHDRAWAL, Message
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store.outbox import joined_events

MOST_ALERTS = 50_000  # some ten shocks at 5,000 places, and about 30 MB
_LISTED_FIELDS = (
    "number", "event", "revision", "time", "drill", "kind", "name", "measure", "threshold",
    "basis", "distance_km", "follows", "suspect", "estimated", "probability",
)  # fmt: skip


class AlertBoard:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)  # a cursor from before a restart means nothing
        self._changes = 0
        # By number, in the order of their last changes, each with the count of changes by then.
        self._rows: dict[int, tuple[int, Message]] = {}
        self._pending: defaultdict[str, set[int]] = defaultdict(set)  # by event
        with self._lock:
            pipeline.listeners.append(self._hear)
            messages = pipeline.journal.latched_alerts(MOST_ALERTS)
            first = messages[0]["number"] if messages else 0
            for body in messages:
                self._take(body.get("type", ALERT), body)
            for number, who in pipeline.journal.acknowledgements_from(first).items():
                self._take("acknowledged", {"number": number} | who)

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
        return f"{self._run}-{self._changes}"

    def changed(self, event: str, cursor: str) -> dict[str, Any]:
        """The event's alerts that have changed since the answer that gave `cursor`."""
        events = set(joined_events(self._pipeline.journal, event))
        scope = f"{self._run}-{len(events)}"  # an event that is joined brings older alerts
        known_scope, _, count = cursor.rpartition("-")
        is_whole = known_scope != scope or not count.isdecimal() or len(count) > 18
        since = 0 if is_whole else int(count)
        rows = []
        with self._lock:
            for change, row in reversed(self._rows.values()):
                if change <= since:
                    break
                if row["event"] in events:
                    rows.append(row)
            return {"alerts": rows, "is_whole": is_whole, "cursor": f"{scope}-{self._changes}"}

    def _hear(self, notice: Notice) -> None:
        if notice.kind in (ALERT, WITHDRAWAL, "acknowledged"):
            with self._lock:
                self._take(notice.kind, notice.body)

    def _take(self, kind: str, body: Message) -> None:
        if kind == ALERT:
            if body["number"] not in self._rows:
                self._pending[body["event"]].add(body["number"])
                self._put(_listed(body))
            if len(self._rows) > 2 * MOST_ALERTS:
                self._forget_the_oldest()
        elif kind == WITHDRAWAL:
            self._settle(body["withdraws"], "withdrawn", {x: body[x] for x in ("time", "value")})
        else:
            self._settle(body["number"], "acknowledged", {x: body[x] for x in ("time", "by")})

    def _settle(self, number: int, outcome: str, facts: dict[str, Any]) -> None:
        if number in self._rows:
            _, row = self._rows.pop(number)
            self._pending[row["event"]].discard(number)
            self._put(row | {outcome: facts})

    def _put(self, row: Message) -> None:
        self._changes += 1
        self._rows[row["number"]] = self._changes, row

    def _forget_the_oldest(self) -> None:
        """Down to `MOST_ALERTS`. Those that wait for an acknowledgement go last."""
        pending = set().union(*self._pending.values())
        numbers = sorted(self._rows, key=lambda number: (number in pending, number))
        for number in numbers[:-MOST_ALERTS]:
            _, row = self._rows.pop(number)
            self._pending[row["event"]].discard(number)


def _listed(body: Message) -> Message:
    row = {name: body[name] for name in _LISTED_FIELDS if body.get(name) is not None}
    row["value"] = body.get("value", body.get("max"))  # the first release's had only `max`
    if stations := body.get("stations"):
        row["station"] = stations[0]["station"]
    return row

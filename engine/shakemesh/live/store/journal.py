"""The journal: every accepted report, and which revision of which event each one entered.

This module has the queries, statements.py the changes, and schema.py the tables. A unary + before
a column keeps SQLite from using that column's index, where another index is far better.
"""

import hashlib
import json
import secrets
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from shakemesh.live.config import Refusal
from shakemesh.live.events.standing import Standing
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.reports import Numbered, Report
from shakemesh.live.store.database import Database
from shakemesh.live.store.outbox import joined_events
from shakemesh.live.store.statements import EARTHQUAKE_AT, Statement, read_checkpoint, set_fact

_FIELDS = ", ".join(f"reports.{name}" for name in Report._fields)
_INSERT = (
    f"INSERT INTO reports (sequence, {', '.join(Report._fields)}) "
    f"VALUES (?{', ?' * len(Report._fields)})"
)
# Reports that name no event: up to a sequence number, triggered or not, in a span of time.
_UNNAMED = """event = '' AND +sequence <= ? AND triggered = ? AND time_us BETWEEN ? AND ?"""
_ROWS_AT_ONCE = 5000  # in replaying an event, to bound the memory
_SEARCHED_REPORTS = 200_000  # the latest, for one station's history


def _in_sql_range(number: int) -> int:
    """A number from a request may be too large for SQLite's 64 bits."""
    return max(min(number, 2**62), 0)


class RevisionRow(NamedTuple):
    excluded: tuple[str, ...]
    setup: int
    skips_stale: bool
    earthquake: str


class Journal(Database):
    def __init__(self, store: Path) -> None:
        super().__init__(store)
        if self.fact("id") is None:
            self.write([set_fact("id", secrets.token_hex(6))])
        # Numbers go on even where the last reports were archived or deleted.
        last = self.value("SELECT max(sequence) FROM reports")
        self.sequence: int = max(last or 0, self.fact("processed") or 0)  # of the latest report
        self._recent: Numbered = []  # so that the compute loop need not read them back
        self._recent_lock = threading.Lock()

    def fact(self, name: str) -> Any:
        return self.value("SELECT value FROM facts WHERE name = ?", name)

    def append(self, reports: Sequence[Report], also: Iterable[Statement] = ()) -> None:
        with self._lock:
            if self.failure:  # what room there is belongs to the reports that were accepted
                raise Refusal(self.failure, 507)
            numbered = list(enumerate(reports, start=self.sequence + 1))
            self.write([(_INSERT, [(number, *report) for number, report in numbered]), *also])
            with self._recent_lock:
                self._recent += numbered
                self.sequence += len(reports)

    def received_us(self, sequence: int) -> int | None:
        """When the first report from that number on was received."""
        if sequence > self.sequence:
            return None
        sql = "SELECT received_us FROM reports WHERE sequence >= ? ORDER BY sequence LIMIT 1"
        found: int | None = self.value(sql, sequence)
        return found

    def reports_after(self, sequence: int) -> Numbered:
        """For the one reader that follows the journal: what it has passed leaves memory."""
        with self._recent_lock:
            recent = [pair for pair in self._recent if pair[0] > sequence]
            self._recent = recent
            if sequence == self.sequence or (recent and recent[0][0] == sequence + 1):
                return list(recent)
            newest = self.sequence
        return self._reports("sequence > ? AND sequence <= ?", sequence, newest)

    def standing_of(self, event: str, revision: int) -> tuple[Standing, int] | None:
        """What stood at a revision, and how many reports were replayed to find that.

        It starts from the event's checkpoint, if that is no later.
        None if retention has deleted reports that it needs.
        """
        sql = "SELECT revision, standing, pruned FROM checkpoints WHERE event = ?"
        checkpoints = self.rows(sql, event)
        since = -1
        standing = Standing()
        if checkpoints:
            checkpoint_revision, packed, is_pruned = checkpoints[0]
            if checkpoint_revision <= revision:
                since = checkpoint_revision
                standing = read_checkpoint(packed)
            elif is_pruned:
                return None
        sql = f"""SELECT {_FIELDS} FROM members INDEXED BY members_by_revision
            JOIN reports USING (sequence) WHERE members.event = ? AND revision > ? AND revision <= ?
            ORDER BY revision, members.sequence"""
        count = 0
        with self._cursor(sql, event, since, revision) as cursor:
            while rows := cursor.fetchmany(_ROWS_AT_ONCE):
                standing.take(list(map(Report._make, rows)), replaying=True)
                count += len(rows)
        return standing, count

    def setups(self) -> dict[int, str]:
        """Each `LiveConfig.description` that this store has been served under, by its number."""
        return dict(self.rows("SELECT number, description FROM setups"))

    def setup_number(self, description: str) -> int:
        if description not in self.setups().values():
            self.write([("INSERT INTO setups (description) VALUES (?)", [(description,)])])
        return int(self.value("SELECT number FROM setups WHERE description = ?", description))

    def place_list_number(self, description: str) -> int:
        digest = hashlib.sha256(description.encode()).digest()
        sql = "SELECT number FROM place_lists WHERE digest = ?"
        if self.value(sql, digest) is None:
            insert = "INSERT INTO place_lists (digest, description) VALUES (?, ?)"
            self.write([(insert, [(digest, description)])], is_urgent=True)
        return int(self.value(sql, digest))

    def place_list(self, number: int) -> str:
        return str(self.value("SELECT description FROM place_lists WHERE number = ?", number))

    def revision(self, event: str, number: int) -> RevisionRow | None:
        sql = f"""SELECT excluded, setup, skips_stale, ({EARTHQUAKE_AT}) FROM revisions
            WHERE event = ?1 AND number = ?2"""
        rows = self.rows(sql, event, _in_sql_range(number))
        if not rows:
            return None
        excluded, setup, skips_stale, earthquake = rows[0]
        return RevisionRow(tuple(json.loads(excluded)), setup, skips_stale, earthquake)

    def event(self, name: str) -> EventState | None:
        found = self._events("id = ?", name)
        return found[0] if found else None

    def open_events(self) -> list[EventState]:
        return self._events("json_extract(state, '$.open')")

    def latest_events(self, most: int) -> list[EventState]:
        """The latest first; all of them if `most` is -1."""
        return self._events("1 ORDER BY json_extract(state, '$.updated_us') DESC LIMIT ?", most)

    def unsaved_events(self) -> list[EventState]:
        return self._events(
            "json_extract(state, '$.revision') > json_extract(state, '$.saved_revision')"
        )

    def events_within(self, first_us: int, last_us: int) -> list[EventState]:
        return self._events("last_us >= ? AND first_us <= ? ORDER BY first_us", first_us, last_us)

    def farthest_trigger(self, newest: int, from_us: int, stride_us: int, nth: int) -> int | None:
        """The farthest time within the stride at or beyond which `nth` stations have triggered."""
        span_us = sorted((from_us, from_us + stride_us))
        order = "DESC" if stride_us > 0 else "ASC"
        sql = f"SELECT station, time_us FROM reports WHERE {_UNNAMED}"
        stations = set()
        with self._cursor(f"{sql} ORDER BY time_us {order}", newest, True, *span_us) as cursor:
            for station, time_us in cursor:
                stations.add(station)
                if len(stations) == nth:
                    return int(time_us)
        return None

    def opening_time(self, newest: int, low_us: int, high_us: int, stations: int) -> int | None:
        """The earliest trigger known once a message had made them that many stations.

        It does not depend on how messages were batched, so a standby names the event alike.
        """
        sql = f"""SELECT min(received_us) AS first FROM reports WHERE {_UNNAMED}
            GROUP BY station ORDER BY first LIMIT 1 OFFSET ?"""
        enough_us = self.value(sql, newest, True, low_us, high_us, stations - 1)
        sql = f"SELECT min(time_us) FROM reports WHERE {_UNNAMED} AND +received_us <= ?"
        found: int | None = self.value(sql, newest, True, low_us, high_us, enough_us)
        return found

    def unclaimed(
        self, event: str, newest: int, triggered: bool, low_us: int, high_us: int
    ) -> Numbered:
        """The reports in that span that name no event, and are not yet members of this one."""
        claimed = "SELECT 1 FROM members WHERE event = ? AND members.sequence = reports.sequence"
        where = f"{_UNNAMED} AND NOT EXISTS ({claimed})"
        return self._reports(where, newest, triggered, low_us, high_us, event)

    def triggers_received_since(self, time_us: int) -> Numbered:
        return self._reports("triggered AND event = '' AND received_us >= ?", time_us)

    def prompt_triggers(
        self, newest: int, around_us: int, within_us: int, lags_us: tuple[int, int]
    ) -> list[tuple[str, int, int]]:
        """Triggers that were received near `around_us`, and within `lags_us` of their own times.

        Each is given as its station, its time and its time of receipt.
        """
        sql = """SELECT station, time_us, received_us FROM reports
            WHERE triggered AND event = '' AND received_us BETWEEN ? AND ? AND +sequence <= ?
            AND stated_us IS NULL AND received_us - time_us BETWEEN ? AND ? LIMIT 20000"""
        return self.rows(sql, around_us - within_us, around_us + within_us, newest, *lags_us)

    def stations(self) -> list[tuple[str, int | None, bytes | None, bool]]:
        """Each one's name, last contact, place, and whether it is out of service."""
        return self.rows("SELECT * FROM stations")

    def files(self) -> dict[str, str]:
        return dict(self.rows("SELECT name, signature FROM files"))

    def rows_taken_from(self, file: str) -> bytes:
        """The digests that `note_files` stored."""
        return self.value("SELECT rows FROM files WHERE name = ?", file) or b""

    def parked_count(self) -> int:
        return int(self.value("SELECT count(*) FROM parked"))

    def parked_after(self, number: int, most: int) -> list[tuple[int, int, bytes]]:
        """Messages that wait for room under a limit: each one's number, receipt time and bytes."""
        return self.rows("SELECT * FROM parked WHERE number > ? LIMIT ?", number, most)

    def last_alert(self) -> int:
        """The number of the latest message. Numbers go on after archiving."""
        return max(self.value("SELECT max(number) FROM alerts") or 0, self.fact("last_alert") or 0)

    def alert(self, number: int) -> dict[str, Any] | None:
        found = self._alerts("number = ?", _in_sql_range(number))
        return found[0] if found else None

    def alerts_of(self, event: str, with_kin: bool = False) -> list[dict[str, Any]]:
        """Here and below, messages of every type. `with_kin` adds those of joined events."""
        events = joined_events(self, event) if with_kin else [event]
        return self._alerts("event IN (SELECT value FROM json_each(?))", json.dumps(events))

    def alerts_after(self, number: int) -> list[dict[str, Any]]:
        return self._alerts("number > ?", number)

    def latched_alerts(self, most: int) -> list[dict[str, Any]]:
        """The latest messages, and as many older alerts that wait for an acknowledgement."""
        waiting = """SELECT number FROM alerts WHERE type = 'alert'
            AND number NOT IN (SELECT alert FROM acknowledgements) ORDER BY number DESC LIMIT ?1"""
        latest = """SELECT number FROM alerts WHERE type IN ('alert', 'withdrawal')
            ORDER BY number DESC LIMIT ?1"""
        withdrawing = f"type = 'withdrawal' AND json_extract(body, '$.withdraws') IN ({waiting})"
        return self._alerts(f"number IN ({waiting}) OR number IN ({latest}) OR {withdrawing}", most)

    def events_of_alerts(self, numbers: list[int]) -> dict[int, str]:
        """Numbers that are of no message, or of another type of message, are left out."""
        sql = """SELECT number, event FROM alerts WHERE number IN (SELECT value FROM json_each(?))
            AND type = 'alert'"""
        return dict(self.rows(sql, json.dumps(numbers)))

    def acknowledgements(self, event: str) -> dict[int, dict[str, str]]:
        return self._acknowledgements("event = ?", event)

    def acknowledgements_of(self, numbers: list[int]) -> dict[int, dict[str, str]]:
        where = "alert IN (SELECT value FROM json_each(?))"
        return self._acknowledgements(where, json.dumps(numbers))

    def has_trigger(self, event: str) -> bool:
        return bool(
            self.value("SELECT 1 FROM reports WHERE triggered AND event = ? LIMIT 1", event)
        )

    def published_us(self, event: str, revision: int) -> int | None:
        sql = "SELECT published_us FROM revisions WHERE event = ? AND number = ?"
        found: int | None = self.value(sql, event, revision)
        return found

    def history_of(self, station: str, until: tuple[str, int] | None, most: int) -> list[Report]:
        """Its latest reports, of an event up to a revision or of any.

        Only recent ones are searched, since an index by station would slow every report.
        """
        among = "sequence > ?"
        given = [self.sequence - _SEARCHED_REPORTS, station]
        if until:
            event, revision = until
            among = f"""sequence IN (SELECT sequence FROM members WHERE event = ? AND revision <= ?
                ORDER BY sequence DESC LIMIT {_SEARCHED_REPORTS})"""
            given = [event, _in_sql_range(revision), station]
        found = self._reports(
            f"{among} AND station = ? ORDER BY sequence DESC LIMIT ?", *given, most
        )
        return [report for _, report in found]

    def _acknowledgements(self, where: str, *parameters: Any) -> dict[int, dict[str, str]]:
        sql = "SELECT alert, person, time_us FROM acknowledgements JOIN alerts ON number = alert"
        rows = self.rows(f"{sql} WHERE {where}", *parameters)
        return {number: {"by": person, "time": iso_time(at_us)} for number, person, at_us in rows}

    def _events(self, where: str, *parameters: Any) -> list[EventState]:
        rows = self.rows(f"SELECT state FROM events WHERE {where}", *parameters)
        return [EventState.load(text) for (text,) in rows]

    def _alerts(self, where: str, *parameters: Any) -> list[dict[str, Any]]:
        rows = self.rows(f"SELECT body FROM alerts WHERE {where} ORDER BY number", *parameters)
        return [json.loads(body) for (body,) in rows]

    def _reports(self, where: str, *parameters: Any) -> Numbered:
        rows = self.rows(f"SELECT sequence, {_FIELDS} FROM reports WHERE {where}", *parameters)
        return sorted((row[0], Report._make(row[1:])) for row in rows)

"""What each way of delivery still owes, and what each recipient has been told.

A trigger (see schema.py) gives every new message a row in `outbox` for each way that takes it,
in the message's own transaction. So a way gets exactly what was journalled while it was set up. A
row is deleted once its message has been delivered or dropped.
"""

import json
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from shakemesh.live.store.database import Database
from shakemesh.live.store.schema import NOW_S
from shakemesh.live.store.statements import Statement
from shakemesh.live.telemetry import to_json

BULLETIN = "bulletin"  # the type of a message for people


class Subscription(NamedTuple):
    way: str
    type: str
    drill: bool


class OutboxRow(NamedTuple):
    entry: int
    body: dict[str, Any]
    age_s: float
    refusal: str  # why it is parked; "" if it is not
    is_superseded: bool


def set_subscriptions(journal: Database, wanted: Collection[Subscription], last_alert: int) -> None:
    """Nothing is written unless they have changed, so a service can start on a full disk."""
    stored = {Subscription(*row) for row in journal.rows("SELECT way, type, drill FROM ways")}
    if stored == set(wanted):
        return
    recipients = {each.way for each in wanted if each.type == BULLETIN}
    new = recipients - {each.way for each in stored}
    # To a new recipient, the events that have closed count as told.
    past = """INSERT OR REPLACE INTO told SELECT ?, id, json_extract(state, '$.revision'), ?
        FROM events WHERE NOT json_extract(state, '$.open')"""
    facts = to_json({"last_message": last_alert, "is_closed": True})
    journal.write(
        [
            ("DELETE FROM ways", [()]),
            ("INSERT INTO ways VALUES (?, ?, ?)", list(wanted)),
            ("DELETE FROM told WHERE way NOT IN (SELECT way FROM ways)", [()]),
            (past, [(name, facts) for name in new]),
        ]
    )


def ways_with_rows(journal: Database) -> list[str]:
    return [way for (way,) in journal.rows("SELECT DISTINCT way FROM outbox")]


def rows_after(journal: Database, way: str, entry: int) -> list[OutboxRow]:
    sql = f"""SELECT entry, coalesce(outbox.body, alerts.body), {NOW_S} - queued_s, refusal,
        superseded FROM outbox LEFT JOIN alerts ON alerts.number = outbox.message
        WHERE way = ? AND entry > ? ORDER BY entry"""
    return [
        OutboxRow(number, json.loads(body), max(age_s, 0.0), refusal, bool(superseded))
        for number, body, age_s, refusal, superseded in journal.rows(sql, way, entry)
    ]


def add_bulletin(way: str, body: dict[str, Any]) -> Statement:
    return "INSERT INTO outbox (way, body) VALUES (?, ?)", [(way, to_json(body))]


def remove_entries(entries: Iterable[int]) -> Statement:
    return "DELETE FROM outbox WHERE entry = ?", [(entry,) for entry in entries]


def set_refusal(entries: Iterable[int], refusal: str) -> Statement:
    return "UPDATE outbox SET refusal = ? WHERE entry = ?", [(refusal, entry) for entry in entries]


def set_superseded(entry: int) -> Statement:
    return "UPDATE outbox SET superseded = 1 WHERE entry = ?", [(entry,)]


def joined_events(journal: Database, event: str) -> list[str]:
    """The event, and all that were joined to it, directly or through others."""
    sql = """WITH RECURSIVE joined (event) AS (
        SELECT ? UNION
        SELECT id FROM events JOIN joined ON json_extract(state, '$.merged_into') = +event
    ) SELECT event FROM joined ORDER BY event"""  # the + lets SQLite use its index
    return [name for (name,) in journal.rows(sql, event)]


def messages_of(journal: Database, events: list[str], after: int) -> list[dict[str, Any]]:
    sql = """SELECT type, body FROM alerts
        WHERE number > ? AND event IN (SELECT value FROM json_each(?)) ORDER BY number"""
    rows = journal.rows(sql, after, json.dumps(events))
    return [json.loads(body) | {"type": kind} for kind, body in rows]


def told_of(journal: Database, way: str, events: list[str]) -> dict[str, dict[str, Any]]:
    """What this recipient knows of each of the events, as `store_told` stored it."""
    sql = """SELECT event, facts FROM told
        WHERE way = ? AND event IN (SELECT value FROM json_each(?))"""
    return {event: json.loads(facts) for event, facts in journal.rows(sql, way, json.dumps(events))}


def store_told(way: str, event: str, final_revision: int | None, facts: object) -> Statement:
    """`final_revision` is the one at which the event had closed, if it had."""
    row = (way, event, final_revision, to_json(facts))
    return "INSERT OR REPLACE INTO told VALUES (?, ?, ?, ?)", [row]


def unfinished_events(journal: Database, way: str) -> list[str]:
    """Those that this recipient may still have to hear of."""
    sql = """SELECT id FROM events LEFT JOIN told ON told.event = id AND way = ?
        WHERE json_extract(state, '$.open')
        OR final_revision IS NOT json_extract(state, '$.revision')"""
    return [event for (event,) in journal.rows(sql, way)]

"""Bulletins for people: when one is due, and which facts it gives.

These are pure functions of the event's messages, its places, what has been told, and the time.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any
from uuid import uuid4

from shakemesh.impact.thresholds import BELOW, EXCEEDED, NO_THRESHOLD, PARTLY_BELOW, SILENT
from shakemesh.live.alerts.messages import Told
from shakemesh.live.delivery.way import severity
from shakemesh.live.store.outbox import BULLETIN

WITHDRAWN = "withdrawn"
MOST_LISTED = 10  # zones under one heading, and as many facilities

# The wait after the first bulletin, the second, and so on. An hour's swarm makes about 15.
_GAPS_S = (30.0, 60.0, 120.0, 300.0)
_CLEARED = (BELOW, PARTLY_BELOW, NO_THRESHOLD)  # any other verdict, known or not, is no all-clear

Place = tuple[str, str]
Row = dict[str, Any]


class Level(IntEnum):
    """How grave a bulletin is, and the least that a recipient wants."""

    EARTHQUAKE = 0
    SILENT = 1  # some place has no all-clear
    EXCEEDED = 2


@dataclass(frozen=True)
class Known:
    """What one recipient knows of one event."""

    count: int = 0  # of bulletins
    unix_s: float = 0.0  # of the latest
    level: int = Level.EARTHQUAKE
    last_message: int = 0
    alerts: int = 0  # that had fired by then
    is_closed: bool = False
    verdicts: dict[str, int] | None = None  # how many places had each; None if nothing was judged


def due_s(known: Known, messages: list[Row], is_closed: bool, now_s: float) -> float | None:
    """When to consider a bulletin; None if nothing has happened. `messages` are the recipient's."""
    has_news = bool(messages) and messages[-1]["number"] > known.last_message
    if not (has_news or is_closed):
        return None
    is_graver = has_news and level_of(standing(messages).values()) > known.level
    has_just_closed = is_closed and not known.is_closed
    was_clock_put_back = now_s < known.unix_s
    if not known.count or is_graver or has_just_closed or was_clock_put_back:
        return now_s
    alerts_have_doubled = known.alerts > 0 and count_alerts(messages) >= 2 * known.alerts
    if alerts_have_doubled:  # such as in a mainshock after a foreshock
        return known.unix_s + _GAPS_S[0]
    return known.unix_s + _GAPS_S[min(known.count, len(_GAPS_S)) - 1]


def is_worth_sending(known: Known, bulletin: Row, least: Level) -> bool:
    """Whoever has heard of an event also hears how it goes on, and how it ends."""
    has_news = bulletin["last_message"] > known.last_message
    if known.is_closed and not has_news and known.verdicts in (None, bulletin["verdicts"]):
        return False  # a late report opened it again, and changed nothing
    if known.count:
        return True
    if bulletin["level"] == Level.EARTHQUAKE and not bulletin["is_closed"]:
        return False
    return bool(bulletin["level"] >= least)


def count_alerts(messages: list[Row]) -> int:
    return sum(1 for body in messages if body["type"] == "alert")


def standing(messages: list[Row]) -> dict[Place, Row]:
    """The places that these messages leave exceeded or silent. An alert outranks a silence."""
    told = Told().after(messages)
    rows = {place: _row(bodies[-1], SILENT) for place, bodies in told.silences.items()}
    return rows | {place: _row(bodies[-1], EXCEEDED) for place, bodies in told.alerts.items()}


def level_of(rows: Iterable[Row]) -> Level:
    verdicts = {row["verdict"] for row in rows}
    if EXCEEDED in verdicts:
        return Level.EXCEEDED
    return Level.SILENT if verdicts.difference(_CLEARED) else Level.EARTHQUAKE


def compose(event: Row, messages: list[Row], places: list[Row] | None, known: Known) -> Row:
    """A bulletin's facts.

    `event` is its summary. `places` are the present verdicts, or None if they are not known.
    """
    rows = _worst_first(_joined(standing(messages), places or []))
    exceeded = [row for row in rows if row["verdict"] == EXCEEDED]
    uncleared = [row for row in rows if row["verdict"] not in (EXCEEDED, *_CLEARED)]
    uncleared.sort(key=lambda row: row["verdict"] != SILENT)  # the silent ones first
    below = [row for row in rows if row["verdict"] in (BELOW, PARTLY_BELOW)]
    withdrawn = _withdrawn(messages, exceeded)
    is_closed = not event["open"]
    is_unjudged = bool(event["error"]) or (is_closed and places is None)
    level = level_of(rows)
    if is_unjudged:
        level = max(level, Level.SILENT)
    return about(event["id"], event["drill"]) | {
        "nth": known.count + 1,
        "time": event["updated"],
        "is_closed": is_closed,
        "is_unjudged": is_unjudged,
        "level": int(level),
        "last_message": messages[-1]["number"] if messages else 0,
        "stations": event["stations"],
        "magnitude": (event["earthquake"] or {}).get("magnitude"),
        "verdicts": dict(Counter(row["verdict"] for row in rows)),
        "exceeded": _listed(exceeded),
        "uncleared": _listed(uncleared),
        "withdrawn": _listed(withdrawn),
        "highest": max(below, key=severity, default=None),
    }


def about(event: str, is_drill: bool) -> Row:
    """What the outbox needs of any message. An event's bulletins keep their order."""
    return {"type": BULLETIN, "kind": "event", "name": event, "event": event, "drill": is_drill}


def trial() -> Row:
    """The test message. Its id tells it from an earlier one that reached only some addresses."""
    facts = {"is_test": True, "id": uuid4().hex, "level": int(Level.EARTHQUAKE)}
    return about("", False) | facts


def _joined(known: dict[Place, Row], places: list[Row]) -> list[Row]:
    """An alert has the value at which it fired, and the map has the present one. But the map
    never clears a place whose alert or silence stands.
    """
    rows = dict(known)
    for found in places:
        place = (found["kind"], found["name"])
        row = _row(found, found["verdict"])
        if place not in known:
            rows[place] = row
        elif row["verdict"] == EXCEEDED:
            marks = {key: row[key] or known[place][key] for key in ("suspect", "follows")}
            rows[place] = row | marks
        elif row["verdict"] == known[place]["verdict"] and row["silent"]:
            rows[place] = known[place] | {"silent": row["silent"]}
    return list(rows.values())


def _withdrawn(messages: list[Row], exceeded: list[Row]) -> list[Row]:
    """The places whose alert was withdrawn, and that are not exceeded again."""
    latest = {
        (body["kind"], body["name"]): _row(body, WITHDRAWN)
        for body in messages
        if body["type"] == "withdrawal"
    }
    for row in exceeded:
        latest.pop((row["kind"], row["name"]), None)
    return _worst_first(latest.values())


def _worst_first(rows: Iterable[Row]) -> list[Row]:
    """Zones, and then facilities."""
    return sorted(rows, key=lambda row: (row["kind"] != "zone", -severity(row)))


def _listed(rows: list[Row]) -> Row:
    """The worst of each kind, so that many zones do not hide every facility."""
    zones = [row for row in rows if row["kind"] == "zone"]
    facilities = [row for row in rows if row["kind"] != "zone"]
    return {
        "zones": len(zones),
        "facilities": len(facilities),
        "worst": zones[:MOST_LISTED] + facilities[:MOST_LISTED],
    }


def _row(found: Row, verdict: str) -> Row:
    """What a bulletin keeps of a message, or of a place's row in the verdicts."""
    values = [found.get(key) for key in ("value", "max", "station_max")]
    known = [value for value in values if value is not None and math.isfinite(value)]
    return {
        "kind": found["kind"],
        "name": found["name"],
        "verdict": verdict,
        "measure": found.get("measure"),  # a silent message need not have one
        "threshold": found.get("threshold"),
        "value": max(known, default=None),
        "estimated": bool(found.get("estimated")),
        "suspect": bool(found.get("suspect")),
        "follows": bool(found.get("follows")),
        "reason": found.get("reason") or "",
        "silent": list(found.get("silent") or ()),
    }

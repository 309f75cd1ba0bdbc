"""Bulletins for people: when one is due, its facts, and its words.

These are pure functions of the event's messages, its places, what has been told, and the time.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from functools import partial
from typing import Any
from urllib.parse import quote
from uuid import uuid4

from shakemesh.core.measures.table import Column
from shakemesh.impact.thresholds import BELOW, EXCEEDED, NO_THRESHOLD, PARTLY_BELOW, SILENT
from shakemesh.live.alerts.messages import Told
from shakemesh.live.delivery.way import severity
from shakemesh.live.store.outbox import BULLETIN

# --------------------------------------------------------------------------------------------------
# Bulletins: when a person is told of an event, and which facts they are given.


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


# --------------------------------------------------------------------------------------------------
# A bulletin in English or Japanese, as plain text that fits its service.


_MOST_STATIONS = 3  # named for a silent place

# The English text is the key to its translation. The verdicts are the dashboard's words.
_JAPANESE = {
    "Test message from shakemesh": "shakemesh テスト通知",
    "This is only a test. Earthquake bulletins will reach you this way.": (
        "これはテストです。地震の通知はこの経路で届きます。"
    ),
    "DRILL: ": "【訓練】",
    "This is a drill.": "これは訓練です。",
    "Earthquake": "地震",
    "Earthquake, update {update}": "地震 第{nth}報",
    "Earthquake, final": "地震 最終報",
    "{stage}: {news}": "{stage}：{news}",
    "{places} over threshold": "しきい値超過 {places}",
    "no all-clear for {places}": "安全未確認 {places}",
    "the places could not be judged": "判定できませんでした",
    "alerts withdrawn": "警報取消",
    "no alert stands so far": "現時点で警報なし",
    "no place is watched": "監視対象なし",
    "nothing exceeded": "しきい値超過なし",
    "nothing exceeded where mapped": "地図の範囲内では超過なし",
    "1 zone": "1ブロック",
    "{count:,} zones": "{count:,}ブロック",
    "1 facility": "1施設",
    "{count:,} facilities": "{count:,}施設",
    " and ": "・",
    "; ": "、",
    ", ": "、",
    "Event {event}{size}, as of {time}. Stations: {stations:,}.": (
        "地震 {event}{size}、{time} 現在。観測点 {stations:,} 点。"
    ),
    "Over threshold: {places}": "■ しきい値超過：{places}",
    "No all-clear: {places}": "■ 安全未確認：{places}",
    "Alert withdrawn: {places}": "■ 警報取消：{places}",
    "and {count:,} more": "ほか {count:,} 件",
    "{name}: {facts}": "{name}：{facts}",
    "{reading} (threshold {threshold:g})": "{reading}（しきい値 {threshold:g}）",
    "no report from {stations}": "{stations} から応答なし",
    " and {count:,} more": " ほか {count:,} 点",
    "an estimate": "推定値",
    "rests on a suspect station": "要確認の観測点に基づく",
    "exceeded again": "再度の超過",
    "silent": "応答なし",
    "provisional": "暫定（地図上は超過、未確定）",
    "waiting": "観測値を待機中",
    "no data": "データなし",
    "Silent stations may have been damaged.": "応答のない観測点は被災している可能性があります。",
    "Below threshold: {count:,}.": "しきい値未満：{count:,} 件。",
    "Below threshold, but only partly mapped: {count:,}.": (
        "しきい値未満（一部は地図の範囲外）：{count:,} 件。"
    ),
    "The highest is {place}.": "最大は {place}。",
    "Reports are still coming in. A place that is not listed has no all-clear yet.": (
        "観測値を受信中です。記載のない場所も、安全が確認されたわけではありません。"
    ),
    "The latest reports could not be judged, so this is no all-clear.": (
        "最新の観測値を判定できなかったため、安全は確認されていません。"
    ),
    "SI": "SI値",
    "PGA": "最大加速度",
    "PGV": "最大速度",
    "JMA intensity": "計測震度",
}
# These verdicts say too little by themselves.
_ENGLISH = {
    "provisional": "over threshold on the map, but not confirmed",
    "waiting": "its stations have not reported yet",
}

Say = Callable[..., str]


def worded(bulletin: Row, language: str, link: str, most_characters: int) -> tuple[str, str]:
    """A title and a body. Fewer places are listed until the two fit; the title says the most."""
    say = partial(_say, language)
    if bulletin.get("is_test"):
        body = say("This is only a test. Earthquake bulletins will reach you this way.")
        return say("Test message from shakemesh"), f"{body}\n{link}".strip()
    title = _title(bulletin, say)
    if link:
        link = f"{link.rstrip('/')}/?event={quote(bulletin['event'], safe='')}"
    room = most_characters - len(title) - len("\r\n")
    for most in range(MOST_LISTED, -1, -1):
        body = "\n\n".join(filter(None, [*_paragraphs(bulletin, most, say), link]))
        if len(body) <= room:
            return title, body
    if link and len(link) <= room:
        return title, link
    return title, _printable(bulletin["event"])


def _say(language: str, english: str, /, **fields: Any) -> str:
    words = _JAPANESE if language == "ja" else _ENGLISH
    text = words.get(english, english)
    return text.format(**fields) if fields else text


def _title(bulletin: Row, say: Say) -> str:
    nth = bulletin["nth"]
    if nth == 1:
        stage = say("Earthquake")
    elif bulletin["is_closed"]:
        stage = say("Earthquake, final")
    else:
        stage = say("Earthquake, update {update}", update=nth - 1, nth=nth)
    title = say("{stage}: {news}", stage=stage, news=say("; ").join(_news(bulletin, say)))
    return say("DRILL: ") + title if bulletin["drill"] else title


def _news(bulletin: Row, say: Say) -> list[str]:
    """The title's findings. No other function can say "nothing exceeded"."""
    news = []
    if places := _counted(bulletin["exceeded"], say):
        news.append(say("{places} over threshold", places=places))
    if places := _counted(bulletin["uncleared"], say):
        news.append(say("no all-clear for {places}", places=places))
    if bulletin["is_unjudged"]:
        news.append(say("the places could not be judged"))
    if news:
        return news
    if bulletin["withdrawn"]["worst"]:
        news.append(say("alerts withdrawn"))
    if not bulletin["is_closed"]:
        return news or [say("no alert stands so far")]
    if PARTLY_BELOW in bulletin["verdicts"]:
        return [*news, say("nothing exceeded where mapped")]
    if BELOW in bulletin["verdicts"]:
        return [*news, say("nothing exceeded")]
    return [*news, say("no place is watched")]


def _paragraphs(bulletin: Row, most: int, say: Say) -> list[str]:
    magnitude = bulletin["magnitude"]
    moment = datetime.fromisoformat(bulletin["time"]).astimezone()
    opening = say(
        "Event {event}{size}, as of {time}. Stations: {stations:,}.",
        event=_printable(bulletin["event"]),
        size="" if magnitude is None else f" (M{magnitude:.1f})",
        time=moment.strftime("%Y-%m-%d %H:%M:%S %Z"),
        stations=bulletin["stations"],
    )
    uncleared = _section("No all-clear: {places}", bulletin["uncleared"], most, say)
    if SILENT in bulletin["verdicts"]:
        uncleared += "\n" + say("Silent stations may have been damaged.")
    return [
        say("This is a drill.") if bulletin["drill"] else "",
        opening,
        _section("Over threshold: {places}", bulletin["exceeded"], most, say),
        uncleared,
        _section("Alert withdrawn: {places}", bulletin["withdrawn"], most, say),
        _the_rest(bulletin, say),
    ]


def _the_rest(bulletin: Row, say: Say) -> str:
    if bulletin["is_unjudged"]:
        return say("The latest reports could not be judged, so this is no all-clear.")
    if not bulletin["is_closed"]:
        return say("Reports are still coming in. A place that is not listed has no all-clear yet.")
    sentences = []
    if count := bulletin["verdicts"].get(BELOW):
        sentences.append(say("Below threshold: {count:,}.", count=count))
    if count := bulletin["verdicts"].get(PARTLY_BELOW):
        sentences.append(say("Below threshold, but only partly mapped: {count:,}.", count=count))
    if bulletin["highest"] and not bulletin["exceeded"]["worst"]:
        place = _place(bulletin["highest"], say)
        sentences.append(say("The highest is {place}.", place=place))
    return " ".join(sentences)


def _section(heading: str, listed: Row, most: int, say: Say) -> str:
    if not listed["worst"]:
        return ""
    lines = [say(heading, places=_counted(listed, say))]
    for kind, count in (("zone", listed["zones"]), ("facility", listed["facilities"])):
        shown = [row for row in listed["worst"] if row["kind"] == kind][:most]
        lines += [f"• {_place(row, say)}" for row in shown]
        if shown and count > len(shown):
            lines.append("• " + say("and {count:,} more", count=count - len(shown)))
    return "\n".join(lines)


def _counted(listed: Row, say: Say) -> str:
    parts = []
    if count := listed["zones"]:
        parts.append(say("1 zone" if count == 1 else "{count:,} zones", count=count))
    if count := listed["facilities"]:
        parts.append(say("1 facility" if count == 1 else "{count:,} facilities", count=count))
    return say(" and ").join(parts)


def _place(row: Row, say: Say) -> str:
    if row["verdict"] == SILENT:  # the map's value there is only its neighbours', and would calm
        facts = [_silence(row, say)]
    elif row["verdict"] in ("waiting", "no data") or row["value"] is None:
        facts = [say(row["verdict"])]
    else:
        facts = [_reading(row, say)]
        doubts = {
            "provisional": row["verdict"] == "provisional",
            "exceeded again": row["follows"],
            "an estimate": row["estimated"],
            "rests on a suspect station": row["suspect"],
        }
        facts += [say(text) for text, holds in doubts.items() if holds]
    return say("{name}: {facts}", name=_printable(row["name"]), facts=say(", ").join(facts))


def _silence(row: Row, say: Say) -> str:
    if not (stations := row["silent"]):
        facts = [say("silent"), _printable(row["reason"])]  # the service's reasons are in English
        return say(", ").join(filter(None, facts))
    named = say(", ").join(map(_printable, stations[:_MOST_STATIONS]))
    if len(stations) > _MOST_STATIONS:
        named += say(" and {count:,} more", count=len(stations) - _MOST_STATIONS)
    return say("no report from {stations}", stations=named)


def _reading(row: Row, say: Say) -> str:
    column = Column.parse(row["measure"])
    label = "JMA intensity" if column.name == "intensity" else column.name.upper()
    value = float(f"{row['value']:.3g}")
    reading = f"{say(label)} {value:g} {column.measure.unit}".strip()
    return say("{reading} (threshold {threshold:g})", reading=reading, threshold=row["threshold"])


def _printable(name: str) -> str:
    """A line break in a name could pass for a line of the bulletin."""
    return "".join(letter if letter.isprintable() else " " for letter in name)

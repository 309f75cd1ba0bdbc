"""A bulletin in English or Japanese, as plain text that fits its service."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import quote

from shakemesh.core.measures.table import Column
from shakemesh.impact.thresholds import BELOW, PARTLY_BELOW, SILENT
from shakemesh.live.delivery.bulletins import MOST_LISTED, Row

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

"""Changes to the journal. Those of one `Journal.write` are made together or not at all.

A checkpoint is what stands in a long event, stored so that taking it up does not mean reading its
history. It has a line of JSON for each station: its `Held` as nested arrays, with bytes in base64.
"""

import base64
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from shakemesh.live.events.shocks import Course, History, Reading, Shock
from shakemesh.live.events.standing import Held, Standing
from shakemesh.live.events.state import EventState
from shakemesh.live.reports import DRILL, Numbered, Report, strengths_of
from shakemesh.live.telemetry import to_json

Statement = tuple[str, Sequence[Sequence[Any]]]  # SQL, and the rows to run it with

# The earthquake that was stated for event ?1 at revision ?2; '' for none.
EARTHQUAKE_AT = """SELECT coalesce((SELECT body FROM earthquakes
    WHERE event = ?1 AND revision <= ?2 ORDER BY revision DESC LIMIT 1), '')"""
_KEPT_REJECTIONS = 100_000  # the latest, so that a faulty sender cannot fill the disk


def store_event(state: EventState) -> Statement:
    span = (None, None) if state.merged_into else (state.first_us, state.last_us)
    row = state.id, *span, json.dumps(vars(state))
    return "INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)", [row]


def join(event: str, sequences: Iterable[int], revision: int) -> Statement:
    """Make these reports members of the event, from this revision on."""
    rows = [(event, sequence, revision) for sequence in sequences]
    return "INSERT OR IGNORE INTO members VALUES (?, ?, ?)", rows


def store_revision(state: EventState) -> Statement:
    row = state.id, state.revision, state.updated_us, json.dumps(state.excluded), state.setup
    return "INSERT OR REPLACE INTO revisions VALUES (?, ?, ?, ?, ?, 1)", [row]


def store_earthquake(state: EventState) -> Statement:
    """A row only for the revisions at which it changed."""
    sql = f"INSERT OR REPLACE INTO earthquakes SELECT ?1, ?2, ?3 WHERE ?3 != ({EARTHQUAKE_AT})"
    return sql, [(state.id, state.revision, state.earthquake)]


def store_alerts(bodies: Iterable[dict[str, Any]]) -> Statement:
    """Messages of every type. The journal's trigger puts them into the outbox."""
    rows = [
        (body["number"], body["event"], body["kind"], body["name"], to_json(body), body["type"])
        for body in bodies
    ]
    return "INSERT INTO alerts VALUES (?, ?, ?, ?, ?, ?)", rows


def store_command(time_us: int, what: str, facts: dict[str, Any]) -> Statement:
    sql = "INSERT INTO commands (time_us, what, facts) VALUES (?, ?, ?)"
    return sql, [(time_us, what, to_json(facts))]


def store_acknowledgements(alerts: list[int], person: str, time_us: int) -> Statement:
    rows = [(alert, person, time_us) for alert in alerts]
    return "INSERT OR IGNORE INTO acknowledgements VALUES (?, ?, ?)", rows


def set_times(reports: Numbered) -> Statement:
    rows = [(report.time_us, report.stated_us, sequence) for sequence, report in reports]
    return "UPDATE reports SET time_us = ?, stated_us = ? WHERE sequence = ?", rows


def set_out_of_service(station: str, out: bool) -> Statement:
    sql = """INSERT INTO stations (name, out_of_service) VALUES (?, ?)
        ON CONFLICT (name) DO UPDATE SET out_of_service = excluded.out_of_service"""
    return sql, [(station, out)]


def note_contacts(after: int, newest: int) -> list[Statement]:
    """Each station's last contact among those reports. Its lon and lat are the first 16 bytes."""
    sql = f"""INSERT INTO stations (name, contact_us, place)
        SELECT station, max(received_us), substr(numbers, 1, 16) FROM reports
        WHERE sequence > ? AND sequence <= ? AND NOT marks & {DRILL} GROUP BY station
        ON CONFLICT (name) DO UPDATE SET contact_us = excluded.contact_us, place = excluded.place"""
    return [(sql, [(after, newest)]), set_fact("contacts", newest)]


def park(received_us: int, message: bytes) -> Statement:
    return "INSERT INTO parked (received_us, message) VALUES (?, ?)", [(received_us, message)]


def unpark(numbers: Iterable[int]) -> Statement:
    return "DELETE FROM parked WHERE number = ?", [(number,) for number in numbers]


def note_files(signatures: dict[str, str], rows: bytes | None = None) -> Statement:
    """`rows` are digests of what has been taken from a table that may grow."""
    sql = "INSERT OR REPLACE INTO files VALUES (?, ?, ?)"
    return sql, [(name, signature, rows) for name, signature in signatures.items()]


def set_fact(name: str, value: object) -> Statement:
    return "INSERT OR REPLACE INTO facts VALUES (?, ?)", [(name, value)]


def note_rejections(
    received_us: int, way_in: str, rejected: Sequence[dict[str, Any]]
) -> list[Statement]:
    """MQTT and folders have no one to answer, so reasons are kept here."""
    if not rejected:
        return []
    rows = [(received_us, way_in, entry["row"], entry["reason"]) for entry in rejected]
    prune = "DELETE FROM rejections WHERE rowid <= (SELECT max(rowid) FROM rejections) - ?"
    return [("INSERT INTO rejections VALUES (?, ?, ?, ?)", rows), (prune, [(_KEPT_REJECTIONS,)])]


def store_checkpoint(event: str, revision: int, stations: Mapping[str, Held]) -> Statement:
    # One station to a line: a single call would hold the GIL, and so the intake, throughout.
    lines = (json.dumps(held, default=_as_base64) for held in stations.values())
    sql = """INSERT INTO checkpoints (event, revision, standing) VALUES (?, ?, ?)
        ON CONFLICT (event) DO UPDATE SET revision = excluded.revision, standing = excluded.standing
        WHERE excluded.revision > revision"""
    return sql, [(event, revision, "\n".join(lines))]


def _as_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def read_checkpoint(text: str) -> Standing:
    stations = {}
    for line in text.splitlines():
        latest, peak, onset_us, corrected_us, recent, *since_format_3 = json.loads(line)
        latest = _report(latest)
        peak = _report(peak)
        if since_format_3:
            history = _history(*since_format_3[0])
            shock_peak = _report(since_format_3[1])
        else:
            history = _history_in_format_2(peak, latest, onset_us)
            shock_peak = peak
        recent = base64.b64decode(recent)
        held = Held(latest, peak, onset_us, corrected_us, recent, history, shock_peak)
        stations[latest.station] = held
    return Standing(stations)


def _history(before: list[Any], readings: list[Any], now: list[Any]) -> History:
    # Nearly all name the same columns, and a copy of that text for each would outweigh the rest.
    kept = tuple(
        Reading(time_us, strength, triggered, sys.intern(columns))
        for time_us, strength, triggered, columns in readings
    )
    return History(_course(*before), kept, _course(*now))


def _course(last: Any, latest: Any, strongest: Any, *rest: Any) -> Course:
    return Course(
        Reading(*last) if last else None,
        Shock(*latest) if latest else None,
        Shock(*strongest) if strongest else None,
        *rest,
    )


def _history_in_format_2(peak: Report, latest: Report, onset_us: int | None) -> History:
    """Format 2 kept no history, so the station's peak stands for one shock."""
    (strength,) = strengths_of([peak])
    history = History()
    for time_us in (onset_us or latest.time_us, latest.time_us):
        history = history.with_reading(Reading(time_us, strength, bool(onset_us), peak.columns))
    return history


def _report(parts: list[Any]) -> Report:
    report = Report(*parts)
    return report._replace(numbers=base64.b64decode(report.numbers))

"""Keeping a store: backing it up, emptying it into an archive, and deleting old routine readings.

Routine readings are those below the triggers that belong to no earthquake.
"""

import os
import secrets
import shutil
import sqlite3
import time
from contextlib import closing
from functools import cache
from pathlib import Path

from shakemesh.core.errors import InputError
from shakemesh.core.names import safe_file_name
from shakemesh.live.config import LiveConfig
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import Statement, note_contacts, set_fact, store_checkpoint
from shakemesh.readers.files.opening import JOURNAL_NAME, is_live_store

_COUNTED = ("reports", "events", "alerts")  # the tables whose rows are counted for the user
_KEPT = "SELECT id FROM events WHERE json_extract(state, '$.open')"  # which archiving leaves
_MOST_COPY_TRIES = 10  # of a map that the service keeps saving
RECORDS_FOLDER = "records"  # of live waveforms


def back_up(store: Path, copy: Path) -> dict[str, int]:
    """Safe while a service runs. The copy appears whole or not at all. Returns what it holds."""
    _require(store, copy)
    draft = copy.resolve().with_name(f".{secrets.token_hex(6)}.part")
    try:
        draft.mkdir(parents=True)
        counts = copy_journal(store, draft)
        maps = _maps_in(store)
        for path in maps:
            _copy_map(path, draft / path.relative_to(store))
        if (store / RECORDS_FOLDER).is_dir():  # a record that is being written may be cut
            shutil.copytree(store / RECORDS_FOLDER, draft / RECORDS_FOLDER)
        if hasattr(os, "sync"):
            os.sync()
        if copy.exists():
            copy.rmdir()
        draft.rename(copy)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot copy {store} to {copy}: {error}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return counts | {"maps": len(maps)}


def copy_journal(store: Path, folder: Path) -> dict[str, int]:
    source = sqlite3.connect(f"{(store / JOURNAL_NAME).resolve().as_uri()}?mode=ro", uri=True)
    with closing(source), closing(sqlite3.connect(folder / JOURNAL_NAME)) as target:
        source.backup(target)  # in one step, so it is of one moment
        if (finding := target.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(finding)
        return {
            table: target.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
            for table in _COUNTED
        }


def archive(store: Path, copy: Path) -> dict[str, int]:
    """Copy a store that no service is using, and then take its closed events out of it.

    It keeps its identity, its numbering, its stations, and whatever is still to be done.
    """
    _require(store, copy)
    with closing(Journal(store)) as journal:
        counts = back_up(store, copy)
        journal.write(_emptying(journal))
        journal.shrink()
        kept = {safe_file_name(state.id) for state in journal.open_events()}
        for path in (*_maps_in(store), *store.glob(f"{RECORDS_FOLDER}/*/")):
            if path.name.removesuffix(".zarr") not in kept:
                shutil.rmtree(path)
    return counts


def _emptying(journal: Journal) -> list[Statement]:
    """The statements that take out the closed events."""
    processed = journal.fact("processed") or 0
    owed = "SELECT message FROM outbox WHERE message IS NOT NULL"
    newest_us = journal.value("SELECT max(received_us) FROM reports") or 0
    members = f"SELECT sequence FROM members WHERE event IN ({_KEPT})"
    return [
        *note_contacts(journal.fact("contacts") or 0, journal.sequence),
        set_fact("last_alert", journal.last_alert()),
        set_fact("archived_us", max(newest_us, journal.fact("archived_us") or 0)),
        (
            f"DELETE FROM reports WHERE sequence <= ? AND sequence NOT IN ({members})",
            [(processed,)],
        ),
        (f"DELETE FROM alerts WHERE event NOT IN ({_KEPT}) AND number NOT IN ({owed})", [()]),
        *(
            (f"DELETE FROM {table} WHERE event NOT IN ({_KEPT})", [()])
            for table in ("members", "revisions", "findings", "checkpoints", "earthquakes", "told")
        ),
        (f"DELETE FROM events WHERE id NOT IN ({_KEPT})", [()]),
        ("DELETE FROM acknowledgements WHERE alert NOT IN (SELECT number FROM alerts)", [()]),
        ("DELETE FROM rejections", [()]),
        ("DELETE FROM commands", [()]),
    ]


def _require(store: Path, copy: Path) -> None:
    if not is_live_store(store):
        raise InputError(f"{store} is not a store: it has no {JOURNAL_NAME}")
    is_empty_folder = copy.is_dir() and not any(copy.iterdir())
    if copy.exists() and not is_empty_folder:
        raise InputError(f"will not replace {copy}: name a new folder")
    for folder in ("maps", RECORDS_FOLDER):
        if copy.resolve().is_relative_to((store / folder).resolve()):
            raise InputError(f"the copy must not be among the store's {folder}")


def _maps_in(store: Path) -> list[Path]:
    paths = [*store.glob("maps/*.zarr"), *store.glob("maps/setup-*/*.zarr")]
    return [path for path in paths if not path.name.startswith(".")]


def _copy_map(path: Path, copy: Path) -> None:
    """Copy it again if the service put a newer one in its place meanwhile."""
    for _ in range(_MOST_COPY_TRIES):
        before = path.stat()
        try:
            shutil.copytree(path, copy)
        except OSError:
            if os.path.samestat(before, path.stat()):
                raise
        if os.path.samestat(before, path.stat()):
            return
        shutil.rmtree(copy, ignore_errors=True)
    raise OSError(f"{path.name} kept changing")


_ROWS_AT_ONCE = 2000  # the intake waits for this transaction
_MINUTE_US = 60_000_000
_DAY_US = 86_400e6


def delete_old_routine_readings(journal: Journal, config: LiveConfig, processed: int) -> int:
    """Look at the next few old reports, and return how many that was."""
    if config.keep_routine_days is None:
        return 0
    # Readings this near to an earthquake are kept with it: two quiet periods, or ten minutes.
    margin_us = max(10 * _MINUTE_US, round(2e6 * config.quiet_s))
    kept_us = max(round(config.keep_routine_days * _DAY_US), margin_us)
    before_us = time.time_ns() // 1000 - kept_us
    sql = """SELECT sequence, event, time_us, received_us, triggered FROM reports
        WHERE sequence > ? AND sequence <= ? ORDER BY sequence LIMIT ?"""
    last_looked_at = journal.fact("retained") or 0
    rows = journal.rows(sql, last_looked_at, processed, _ROWS_AT_ONCE)
    rows = [row for row in rows if row[3] < before_us]  # by `received_us`

    @cache
    def in_earthquake(event: str, minute: int) -> bool:
        low_us = minute * _MINUTE_US - margin_us
        high_us = (minute + 1) * _MINUTE_US + margin_us
        if not event:
            return bool(journal.events_within(low_us, high_us))
        strong = """SELECT 1 FROM reports
            WHERE triggered AND event = ? AND received_us BETWEEN ? AND ? LIMIT 1"""
        alerted = "SELECT 1 FROM alerts WHERE event = ? LIMIT 1"
        return bool(journal.value(strong, event, low_us, high_us) or journal.value(alerted, event))

    routine = []
    for sequence, event, time_us, received_us, triggered in rows:
        minute = (received_us if event else time_us) // _MINUTE_US
        if not (triggered or in_earthquake(event, minute)):
            routine.append((event, sequence))
    if rows:
        journal.write([*_deleting(journal, routine), set_fact("retained", rows[-1][0])])
    return len(rows)


def _deleting(journal: Journal, routine: list[tuple[str, int]]) -> list[Statement]:
    """A named event keeps its present map, in a checkpoint, and loses its earlier revisions."""
    statements: list[Statement] = []
    last_deleted = dict(routine)  # each event's last, since they are in order
    for event, last in last_deleted.items():
        state = journal.event(event)
        if state is None:
            continue
        sql = """SELECT revision FROM members WHERE event = ? AND sequence <= ?
            ORDER BY sequence DESC LIMIT 1"""
        needed = journal.value(sql, event, last) or 0
        stored = journal.value("SELECT revision FROM checkpoints WHERE event = ?", event) or 0
        if stored < needed:
            revision = max(state.revision, needed)
            found = journal.standing_of(event, revision)
            assert found
            standing, _ = found
            statements.append(store_checkpoint(event, revision, standing.of))
        statements += [
            ("UPDATE checkpoints SET pruned = 1 WHERE event = ?", [(event,)]),
            ("DELETE FROM revisions WHERE event = ? AND number < ?", [(event, needed)]),
        ]
    members = [(event, sequence) for event, sequence in routine if event]
    return [
        *statements,
        ("DELETE FROM members WHERE event = ? AND sequence = ?", members),
        ("DELETE FROM reports WHERE sequence = ?", [(sequence,) for _, sequence in routine]),
    ]

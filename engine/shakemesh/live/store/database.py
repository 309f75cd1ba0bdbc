"""The journal's SQLite file: its tables, their migrations, and the connections to it."""

import os
import queue
import shutil
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import blake2b
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.live.config import Refusal
from shakemesh.live.store.statements import Statement
from shakemesh.readers.files.opening import JOURNAL_NAME

# --------------------------------------------------------------------------------------------------
# The journal's tables. A new journal is made as format 1, and goes through every migration.
#
# facts             single values, such as the number of the last report that was processed
# reports           every accepted report, by sequence number
# members           which event each report entered, and at which revision
# events            each event's present state, as JSON
# revisions         each revision's time, excluded stations and setup
# setups            the settings under which maps were made
# findings          each revision's verdicts and station statuses
# place_lists       the zones and facilities that findings refer to
# earthquakes       an event's stated earthquake, at each revision that changed it
# checkpoints       what stood in a long event at one revision
# alerts            messages of every type, by number
# acknowledgements  who acknowledged an alert, and when
# ways, outbox      which messages each way of delivery takes, and which it still owes
# told              what each recipient knows of each event
# stations          each station's last contact, and whether it is out of service
# commands          what operators did
# rejections        why rows were rejected
# files             which files of the watched folder have been read
# parked            MQTT messages that wait for room under a limit


FORMAT_VERSION = 3
_APPLICATION_ID = 0x53484B4D  # "SHKM"
NOW_S = "(julianday('now') - 2440587.5) * 86400"  # Unix time, in SQL: that Julian day began 1970

_FORMAT_1 = f"""
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE facts (name TEXT PRIMARY KEY, value);
CREATE TABLE reports (
    sequence INTEGER PRIMARY KEY, event TEXT, station TEXT, time_us INTEGER, timed INTEGER,
    triggered INTEGER, received_us INTEGER, horizontal TEXT, columns TEXT, numbers BLOB
);
CREATE INDEX unnamed_reports ON reports (triggered, time_us) WHERE event = '';
CREATE TABLE members (
    event TEXT, sequence INTEGER, revision INTEGER, PRIMARY KEY (event, sequence)
) WITHOUT ROWID;
CREATE TABLE events (id TEXT PRIMARY KEY, first_us INTEGER, last_us INTEGER, state TEXT);
CREATE INDEX events_by_time ON events (last_us);
CREATE TABLE revisions (
    event TEXT, number INTEGER, published_us INTEGER, excluded TEXT, setup INTEGER,
    PRIMARY KEY (event, number)
) WITHOUT ROWID;
CREATE TABLE setups (number INTEGER PRIMARY KEY, description TEXT UNIQUE);
CREATE TABLE alerts (
    number INTEGER PRIMARY KEY, event TEXT, kind TEXT, name TEXT, body TEXT, sent INTEGER DEFAULT 0,
    UNIQUE (event, kind, name)
);
CREATE TABLE rejections (received_us INTEGER, source TEXT, row INTEGER, reason TEXT);
CREATE TABLE files (name TEXT PRIMARY KEY, signature TEXT);
"""

_TO_FORMAT_2 = """
ALTER TABLE reports ADD COLUMN marks INTEGER DEFAULT 0;
ALTER TABLE reports ADD COLUMN stated_us INTEGER;
CREATE INDEX triggered_reports ON reports (event, received_us) WHERE triggered;
CREATE INDEX members_by_revision ON members (event, revision);
CREATE INDEX open_events ON events (id) WHERE json_extract(state, '$.open');
CREATE INDEX unsaved_events ON events (id)
    WHERE json_extract(state, '$.revision') > json_extract(state, '$.saved_revision');
CREATE INDEX events_by_update ON events (json_extract(state, '$.updated_us'));
ALTER TABLE revisions ADD COLUMN skips_stale INTEGER DEFAULT 0;
CREATE TABLE checkpoints (
    event TEXT PRIMARY KEY, revision INTEGER, standing BLOB, pruned INTEGER DEFAULT 0
);
ALTER TABLE alerts RENAME TO alerts_1;
CREATE TABLE alerts (
    number INTEGER PRIMARY KEY, event TEXT, kind TEXT, name TEXT, body TEXT, sent INTEGER DEFAULT 0,
    type TEXT DEFAULT 'alert', posted INTEGER DEFAULT 1
);
INSERT INTO alerts SELECT *, 'alert', 1 FROM alerts_1;
DROP TABLE alerts_1;
CREATE INDEX alerts_by_event ON alerts (event);
CREATE TABLE acknowledgements (alert INTEGER PRIMARY KEY, person TEXT, time_us INTEGER);
CREATE INDEX merged_events ON events (json_extract(state, '$.merged_into'));
CREATE TABLE stations (
    name TEXT PRIMARY KEY, contact_us INTEGER, place BLOB, out_of_service INTEGER DEFAULT 0
);
ALTER TABLE files ADD COLUMN rows BLOB;
CREATE TABLE earthquakes (
    event TEXT, revision INTEGER, body TEXT, PRIMARY KEY (event, revision)
) WITHOUT ROWID;
CREATE TABLE parked (number INTEGER PRIMARY KEY, received_us INTEGER, message BLOB);
"""

# Format 2 had a column of `alerts` for each way. Its `sent` was 0 for ever in a store that had no
# broker, and those messages are not owed to one.
_TO_FORMAT_3_OUTBOX = f"""
CREATE TABLE ways (way TEXT, type TEXT, drill INTEGER, PRIMARY KEY (type, drill, way));
CREATE TABLE outbox (
    entry INTEGER PRIMARY KEY AUTOINCREMENT, way TEXT, message INTEGER, body TEXT,
    queued_s REAL DEFAULT ({NOW_S}), refusal TEXT DEFAULT '', superseded INTEGER DEFAULT 0
);
CREATE INDEX outbox_by_way ON outbox (way);
CREATE TABLE told (
    way TEXT, event TEXT, final_revision INTEGER, facts TEXT, PRIMARY KEY (event, way)
) WITHOUT ROWID;
INSERT INTO outbox (way, message)
    SELECT 'webhook', number FROM alerts WHERE NOT posted ORDER BY number;
INSERT INTO outbox (way, message) SELECT 'mqtt', number FROM alerts WHERE NOT sent AND (
    EXISTS (SELECT 1 FROM facts WHERE name IN ('mqtt_client', 'mqtt_session'))
    OR EXISTS (SELECT 1 FROM alerts WHERE sent)
) ORDER BY number;
ALTER TABLE alerts RENAME TO alerts_2;
CREATE TABLE alerts (
    number INTEGER PRIMARY KEY, event TEXT, kind TEXT, name TEXT, body TEXT, type TEXT
);
INSERT INTO alerts SELECT number, event, kind, name, body, type FROM alerts_2;
DROP TABLE alerts_2;
CREATE INDEX alerts_by_event ON alerts (event);
CREATE TRIGGER fill_outbox AFTER INSERT ON alerts BEGIN
    INSERT INTO outbox (way, message) SELECT way, NEW.number FROM ways
    WHERE type = NEW.type AND drill = coalesce(json_extract(NEW.body, '$.drill'), 0);
END;
"""

# A row of `findings` holds what a revision changed; or all that it found, if it names a place list.
_TO_FORMAT_3_FINDINGS = """
CREATE TABLE place_lists (number INTEGER PRIMARY KEY, digest BLOB UNIQUE, description TEXT);
CREATE TABLE findings (
    event TEXT, revision INTEGER, place_list INTEGER, changes TEXT, PRIMARY KEY (event, revision)
);
CREATE TABLE commands (number INTEGER PRIMARY KEY, time_us INTEGER, what TEXT, facts TEXT);
"""


def prepare(database: sqlite3.Connection) -> None:
    """Make or migrate the tables, all in one transaction."""
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    is_new = not database.execute("SELECT 1 FROM sqlite_master").fetchone()
    if not is_new and application != _APPLICATION_ID:
        raise InputError("it is another program's database")
    if version > FORMAT_VERSION:
        raise InputError(f"its format version is {version}, newer than this shakemesh: upgrade it")
    if version < FORMAT_VERSION:
        steps = [_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3_OUTBOX + _TO_FORMAT_3_FINDINGS]
        done = 0 if is_new else max(version, 1)
        database.executescript(f"BEGIN; {''.join(steps[done:])}")
        if done < 2:
            _unlist_repeats(database)
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        database.execute("COMMIT")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")  # an acknowledged report survives a power cut


def _unlist_repeats(database: sqlite3.Connection) -> None:
    """Format 1 made a repeat without a time a member of its event, and passed over it in maps."""
    database.create_function("digest", 1, lambda data: blake2b(data, digest_size=12).digest())
    database.execute("""
        DELETE FROM members WHERE (event, sequence) IN (
            SELECT event, sequence FROM (
                SELECT members.event, sequence, row_number() OVER (
                    PARTITION BY members.event, station, columns, digest(numbers) ORDER BY sequence
                ) AS nth
                FROM members JOIN reports USING (sequence) WHERE NOT timed
            ) WHERE nth > 1
        )
    """)


# --------------------------------------------------------------------------------------------------
# The journal's SQLite file: one writer at a time, and readers that never hold it up.
#
# When a write fails, as on a full disk, `failure` is set and new reports are refused until
# `try_room` clears it. Meanwhile a reserve file is given up, so that those already accepted can
# still alert.


_ROWS_PER_INSERT = 256  # a power of two
_ROOM_BYTES = 1 << 20  # the trial write that shows a full disk to have room again
_RESERVE_BYTES = 32 << 20  # enough for the revisions and messages of a large earthquake


class Database:
    def __init__(self, store: Path) -> None:
        try:
            store.mkdir(parents=True, exist_ok=True)
            # The system releases this lock when the process dies, however it dies.
            self._owner = FileLock(store / "lock", thread_local=False)
            self._owner.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another server is using the store {store}") from None
        except OSError as error:
            raise InputError(f"cannot use {store} as a store: {error.strerror}") from None
        self.path = store / JOURNAL_NAME
        self.failure = ""  # why reports cannot be written
        self._reserve = store / "reserve"
        self._lock = threading.RLock()  # of the writer
        self._readers: queue.SimpleQueue[sqlite3.Connection] = queue.SimpleQueue()
        try:
            self._writer = self._connect()
            prepare(self._writer)
            for _ in range(3):  # now, since a burst of connections may use up the file limit
                self._readers.put(self._connect())
        except (sqlite3.Error, ShakemeshError) as error:
            self._owner.release()
            raise InputError(f"cannot open the journal in {store}: {error}") from None

    def close(self) -> None:
        while not self._readers.empty():
            self._readers.get().close()
        with self._lock:
            self._writer.close()
        self._owner.release()

    def write(self, statements: Iterable[Statement], is_urgent: bool = False) -> None:
        """All or nothing, and on disk on return. On a full disk, urgent work gets the reserve."""
        statements = list(statements)
        with self._lock:
            try:
                self._transact(statements)
            except Refusal:
                if not is_urgent:
                    raise
                with suppress(OSError):
                    self._reserve.unlink()
                with suppress(sqlite3.OperationalError):
                    self._writer.execute("PRAGMA wal_checkpoint(RESTART)")
                self._transact(statements)

    def keep_reserve(self) -> None:
        """Set space aside, so that reports accepted before the disk filled can still alert."""
        if self.failure or self._reserve.exists():
            return
        if shutil.disk_usage(self.path).free > 4 * _RESERVE_BYTES:
            with suppress(OSError):  # random, since a file system may compress
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))

    def _transact(self, statements: list[Statement]) -> None:
        try:
            self._writer.execute("BEGIN IMMEDIATE")
            for sql, rows in statements:
                self._run(sql, rows)
            self._writer.execute("COMMIT")
        except sqlite3.OperationalError as error:
            self.failure = f"the journal cannot be written: {error}"
            raise Refusal(self.failure, 507) from None
        finally:
            if self._writer.in_transaction:
                self._writer.execute("ROLLBACK")

    def try_room(self) -> None:
        """Clear `failure` if a fair batch fits. A small write may pass on a disk that is full."""
        filler = "INSERT OR REPLACE INTO facts VALUES ('room', randomblob(?))"
        self.write([(filler, [(_ROOM_BYTES,)])])
        self.write([("DELETE FROM facts WHERE name = 'room'", [()])])
        self.failure = ""

    def shrink(self) -> None:
        """Give freed space back to the disk, if there is room to."""
        with self._lock, suppress(sqlite3.OperationalError):
            self._writer.execute("VACUUM")

    def rows(self, sql: str, *parameters: Any) -> list[Any]:
        """The SQL is always the store's own; values go in `parameters`."""
        with self._cursor(sql, *parameters) as cursor:
            return cursor.fetchall()

    def value(self, sql: str, *parameters: Any) -> Any:
        rows = self.rows(sql, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def _cursor(self, sql: str, *parameters: Any) -> Iterator[sqlite3.Cursor]:
        try:
            reader = self._readers.get_nowait()
        except queue.Empty:
            reader = self._connect()
        cursor = reader.cursor()
        try:
            yield cursor.execute(sql, parameters)
        finally:
            cursor.close()
            self._readers.put(reader)

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)

    def _run(self, sql: str, rows: Sequence[Sequence[Any]]) -> None:
        """Run `sql` for each row. An INSERT's one group of VALUES is repeated for many rows."""
        head, _, rest = sql.partition(" VALUES ")
        if not rest or len(rows) < 2:
            self._writer.executemany(sql, rows)
            return
        # Many rows to a statement: each statement gives up the GIL, and must win it back.
        placeholders, bracket, tail = rest.partition(")")
        start = 0
        while start < len(rows):  # in powers of two, so that few statements are ever compiled
            largest_power = 2 ** ((len(rows) - start).bit_length() - 1)
            count = min(largest_power, _ROWS_PER_INSERT)
            groups = ", ".join([placeholders + bracket] * count)
            values = [value for row in rows[start : start + count] for value in row]
            self._writer.execute(f"{head} VALUES {groups}{tail}", values)
            start += count

"""The journal's tables. A new journal is made as format 1, and goes through every migration.

facts             single values, such as the number of the last report that was processed
reports           every accepted report, by sequence number
members           which event each report entered, and at which revision
events            each event's present state, as JSON
revisions         each revision's time, excluded stations and setup
setups            the settings under which maps were made
findings          each revision's verdicts and station statuses
place_lists       the zones and facilities that findings refer to
earthquakes       an event's stated earthquake, at each revision that changed it
checkpoints       what stood in a long event at one revision
alerts            messages of every type, by number
acknowledgements  who acknowledged an alert, and when
ways, outbox      which messages each way of delivery takes, and which it still owes
told              what each recipient knows of each event
stations          each station's last contact, and whether it is out of service
commands          what operators did
rejections        why rows were rejected
files             which files of the watched folder have been read
parked            MQTT messages that wait for room under a limit
"""

import sqlite3
from hashlib import blake2b

from shakemesh.core.errors import InputError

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

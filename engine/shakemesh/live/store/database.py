"""The journal's SQLite file: one writer at a time, and readers that never hold it up.

When a write fails, as on a full disk, `failure` is set and new reports are refused until
`try_room` clears it. Meanwhile a reserve file is given up, so that those already accepted can
still alert.
"""

import os
import queue
import shutil
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.live.config import Refusal
from shakemesh.live.store.schema import prepare
from shakemesh.live.store.statements import Statement
from shakemesh.readers.files.opening import JOURNAL_NAME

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

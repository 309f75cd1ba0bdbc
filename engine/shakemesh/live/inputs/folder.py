"""A watched folder. Files are left where they are, and read again if they change.

A file's signature is its size and time of change. The file is read once that has settled and no
program is writing it, since half of `75.0` reads as 7. The signature is journalled with its
reports. Files that must be read together, such as the components of one record, are a family.
"""

import logging
import os
import signal
import sys
import time
from collections import Counter, defaultdict
from hashlib import blake2b
from pathlib import Path
from typing import Any

from shakemesh.core.errors import InputError, ShakemeshError, some_of
from shakemesh.live.config import Refusal
from shakemesh.live.inputs.parsing import Parsed, unreadable
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reports import Report
from shakemesh.live.store.statements import note_files
from shakemesh.live.telemetry import InputHealth, log
from shakemesh.readers.detect import Intake, no_progress
from shakemesh.readers.files.archives import files_under
from shakemesh.readers.files.opening import InputFile, first_bytes
from shakemesh.readers.records.formats import family_of
from shakemesh.readers.records.measured import measure_records
from shakemesh.readers.records.stationxml import Inventory
from shakemesh.waveforms.measures import Measurer


class Writers:
    """Linux tells, by a lease or else by inotify. A lease needs the file's owner, or CAP_LEASE."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._observer = None
        self._writing: dict[str, bool] = {}  # by path, as last seen

    def start(self) -> None:
        if sys.platform != "linux":
            return
        from watchdog import events
        from watchdog.observers import Observer

        observer: Any = Observer()
        wanted = [
            events.FileModifiedEvent,
            events.FileClosedEvent,
            events.FileMovedEvent,
            events.FileCreatedEvent,
            events.FileDeletedEvent,
        ]
        try:
            observer.schedule(self, str(self._folder), recursive=True, event_filter=wanted)
            observer.start()
            self._observer = observer
        except OSError as error:
            log("writers in the folder cannot be followed", logging.WARNING, reason=str(error))

    def stop(self) -> None:
        if self._observer:
            self._observer.stop()

    def dispatch(self, event: Any) -> None:
        """Called by watchdog."""
        if event.event_type == "moved":
            self._writing[event.dest_path] = self._writing.pop(event.src_path, False)
        elif event.event_type == "deleted":
            self._writing.pop(event.src_path, None)
        else:  # one that is renamed in from elsewhere is only "created"
            self._writing[event.src_path] = event.event_type == "modified"

    def is_open(self, path: Path, descriptor: int) -> bool | None:
        """Whether a program has it open for writing; None if there is no telling."""
        if sys.platform != "linux":
            return None
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the default signal kills
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except BlockingIOError:
            return True
        except OSError:
            # A change of owner or mode is "modified" too, and no close follows it.
            was_seen_closed = self._writing.get(os.fspath(path)) is False
            return False if was_seen_closed else None
        return False


_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")
# How many times longer than usual to wait for text whose last line has no end.
_LONGER_IF_CLOSED = 4
_LONGER_IF_PERHAPS_OPEN = 60  # where there is no telling whether its writer has finished
_TEXT_BYTES = bytes([9, 10, 13, *range(32, 256)])
_ROW_DIGEST_BYTES = 8


class FolderWatch:
    def __init__(
        self, folder: Path, pipeline: Pipeline, horizontal: str, settle_s: float = 1.0
    ) -> None:
        if not folder.is_dir():
            raise InputError(f"the folder to watch, {folder}, does not exist")
        self._folder = folder
        self._pipeline = pipeline
        self._settle_s = settle_s
        self._measurer = Measurer(horizontal)
        self._health = InputHealth()
        pipeline.metrics.inputs["folder"] = self._health
        self._writers = Writers(folder)
        # Each of these is by the file's name within the folder.
        self._done = pipeline.journal.files()  # its signature when it was read
        self._since: dict[str, tuple[str, float]] = {}  # its signature, and since when
        self._families: dict[str, str] = {}

    def start(self) -> None:
        self._writers.start()

    def stop(self) -> None:
        self._writers.stop()

    def look(self) -> None:
        self._health.problem = "" if self._folder.is_dir() else "the watched folder has gone"
        try:
            self._look()
        except InputError as error:
            self._health.problem = str(error)

    def _look(self) -> None:
        settled = self._settled()
        fresh = {name for name, signature in settled.items() if self._done.get(name) != signature}
        if not fresh:
            return
        # Components and their StationXML come as separate files, in any order.
        families = self._sort_into_families(settled, fresh)
        inventories = families.pop("inventory", [])
        has_new_inventory = not fresh.isdisjoint(inventories)
        for family, names in families.items():
            needs_inventory = family.startswith("seed:")
            if not fresh.isdisjoint(names) or (needs_inventory and has_new_inventory):
                to_read = names + inventories if needs_inventory else names
                self._take(to_read, {name: settled[name] for name in names})
        self._take([], {name: settled[name] for name in inventories if name in fresh})

    def _sort_into_families(self, settled: dict[str, str], fresh: set[str]) -> dict[str, list[str]]:
        """The names in each family. A file is opened only if it is new or has changed."""
        unchanged = {name: family for name, family in self._families.items() if name not in fresh}
        self._families = {name: unchanged.get(name) or self._family(name) for name in settled}
        families = defaultdict(list)
        for name, family in self._families.items():
            families[family].append(name)
        return families

    def _settled(self) -> dict[str, str]:
        """The signatures of the files that have been read, or are ready to be."""
        now_s = time.monotonic()
        seen = {}
        settled = {}
        failures = []
        for path in files_under(self._folder):
            name = os.fsencode(path.relative_to(self._folder)).decode(errors="replace")
            try:
                facts = path.stat()
                signature = f"{facts.st_size}:{facts.st_mtime_ns}"
                before, since_s = self._since.get(name, (signature, now_s))
                if before != signature:
                    since_s = now_s
                seen[name] = (signature, since_s)
                is_done = self._done.get(name) == signature
                is_unfinished = facts.st_size == 0 or name.lower().endswith(_UNFINISHED)
                if is_done or (not is_unfinished and self._is_whole(path, now_s - since_s)):
                    settled[name] = signature
            except FileNotFoundError:  # it has just gone
                continue
            except OSError as error:  # such as another user's file; it is tried at every look
                failures.append(f"{name} ({error.strerror})")
        self._since = seen
        self._warn_of(failures)
        return settled

    def _warn_of(self, failures: list[str]) -> None:
        warning = f"files cannot be read: {some_of(failures)}" if failures else ""
        if warning and warning != self._health.warning:
            log(warning, logging.ERROR)
        self._health.warning = warning

    def _is_whole(self, path: Path, unchanged_s: float) -> bool:
        if unchanged_s < self._settle_s:
            return False
        with path.open("rb") as stream:
            is_open = self._writers.is_open(path, stream.fileno())
            if is_open:
                return False
            is_text = not stream.read(4096).translate(None, delete=_TEXT_BYTES)
            stream.seek(-1, os.SEEK_END)
            if not is_text or stream.read(1) in b"\r\n]}>":
                return True
        times_longer = _LONGER_IF_PERHAPS_OPEN if is_open is None else _LONGER_IF_CLOSED
        return unchanged_s >= times_longer * self._settle_s

    def _family(self, name: str) -> str:
        try:
            file = InputFile(name, first_bytes(self._folder / name, 8192))
        except InputError:
            return f"file:{name}"
        if Inventory.detect(file):
            return "inventory"
        return family_of(file) or f"file:{name}"

    def _take(self, names: list[str], signatures: dict[str, str]) -> None:
        """Read the files `names`, and journal their reports together with `signatures`."""
        if not signatures:
            return
        gate = self._pipeline.gate
        received_us = time.time_ns() // 1000
        parts = self._parsed(names) if names else []
        digests_before = None
        digests = None
        reports = [report for part in parts for report in part.reports]
        if len(names) == 1:  # a table that grows must not bring its old rows again
            digests_before = self._pipeline.journal.rows_taken_from(names[0])
            digests = digests_before
            if reports:
                reports, digests = _unseen(reports, digests_before)
        whole = Parsed(reports, [entry for part in parts for entry in part.rejected])
        (receipt,) = gate.admit([(whole, received_us)], "folder", [note_files(signatures, digests)])
        if isinstance(receipt, Refusal) and receipt.status == 413:  # it will never pass
            rejection = unreadable(f"{names[0]}: {receipt}")
            note = note_files(signatures, digests_before)
            (receipt,) = gate.admit([(rejection, received_us)], "folder", [note])
        if isinstance(receipt, Refusal):
            return  # tried again on the next look
        self._done |= signatures
        log(
            "files read",
            files=list(signatures)[:5],
            accepted=receipt.accepted,
            rejected=len(receipt.rejected),
        )

    def _parsed(self, names: list[str]) -> list[Parsed]:
        gate = self._pipeline.gate
        try:
            with Intake(self._pipeline.config.table, False, no_progress) as intake:
                intake.take([self._folder / name for name in names])
                parts = list(intake.parts)
                if intake.has_records:
                    parts.append(measure_records(intake, self._measurer))
            if intake.station_lists:
                listed = intake.station_lists[0]
                parts = [listed.complete(part, require_positions=False) for part in parts]
            return [
                *map(gate.parse, parts),
                *(unreadable(str(entry)) for entry in intake.unreadable),
            ]
        except ShakemeshError as error:
            return [unreadable(str(error))]
        except Exception:  # one file must not stop the others
            log("a file could not be read", logging.ERROR, trace=True, files=names[:5])
            return [unreadable(f"{names[0]} could not be read")]


def _unseen(reports: list[Report], taken: bytes) -> tuple[list[Report], bytes]:
    """The rows that a file did not have before, and digests of all that it has."""
    size = _ROW_DIGEST_BYTES
    digests = [blake2b(repr(report).encode(), digest_size=size).digest() for report in reports]
    before = Counter(taken[start : start + size] for start in range(0, len(taken), size))
    fresh = []
    for report, digest in zip(reports, digests, strict=True):
        before[digest] -= 1
        if before[digest] < 0:
            fresh.append(report)
    return fresh, b"".join(digests)

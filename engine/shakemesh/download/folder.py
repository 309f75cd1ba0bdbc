"""The folder that a download fills, and its note of where and when each file came from."""

import hashlib
import json
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.readers.earthquakes.event_files import (
    NOTE_FORMAT,
    NOTE_NAME,
    NOTE_VERSION,
    read_note,
)
from shakemesh.readers.files.opening import InputFile
from shakemesh.writers.atomic import check_replaceable, replacing


class EventFolder:
    """Nothing is written until `begin`, so a wrong id leaves no trace."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fetched = 0
        self._event = ""
        self._earlier: dict[str, Any] = {}  # the entries of earlier runs
        self._files: dict[str, Any] = {}  # those that this run has fetched or found whole
        check_replaceable(path / NOTE_NAME)
        if (path / NOTE_NAME).is_file():
            note = read_note(InputFile.read(path / NOTE_NAME))
            self._event = note["event"]
            self._earlier = note["files"]
        elif path.is_dir() and any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise InputError(f"{path} holds files that were not downloaded: name a new folder")

    @property
    def names(self) -> list[str]:
        return list(self._files)

    def begin(self, event: str, other_ids: Collection[str] = ()) -> None:
        if self._event and self._event not in (event, *other_ids):
            raise InputError(f"{self.path} holds event {self._event}: name another folder")
        self._event = event
        self._write_note(is_complete=False)

    def keep(self, name: str, source: str, request: str = "") -> bytes | None:
        """The file, if an earlier run got it by the same request and it has not changed since."""
        entry = self._earlier.get(name, {})
        is_same_request = entry.get("source") == source and entry.get("request", "") == request
        if not (is_same_request and self._is_as_noted(name)):
            return None
        self._files[name] = entry
        return (self.path / name).read_bytes()

    def save(self, name: str, data: bytes, source: str, request: str = "") -> None:
        if not _is_plain(name):
            raise InputError(f"{name!r} cannot be the name of a file")
        with replacing(self.path / name) as draft:
            draft.write_bytes(data)
        self._files[name] = {
            "source": source,
            **({"request": request} if request else {}),
            "retrieved": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "bytes": len(data),
            "sha256": hashlib.sha256(data).hexdigest(),
        }
        self.fetched += 1
        self._write_note(is_complete=False)

    def finish(self) -> list[str]:
        """Removes an earlier hypocentre, fault or station list that this run did not get again.

        A map would mix it in. Records stay, and so does any file that the user has changed.
        """
        outdated = [
            name
            for name, entry in self._earlier.items()
            if name not in self._files and "request" not in entry and self._is_as_noted(name)
        ]
        for name in outdated:
            (self.path / name).unlink()
            del self._earlier[name]
        self._write_note(is_complete=True)
        return outdated

    def _is_as_noted(self, name: str) -> bool:
        path = self.path / name
        if not (_is_plain(name) and path.is_file()):
            return False
        return bool(InputFile.read(path).digest.sha256 == self._earlier[name].get("sha256"))

    def _write_note(self, is_complete: bool) -> None:
        note = {
            "format": NOTE_FORMAT,
            "format_version": NOTE_VERSION,
            "event": self._event,
            "complete": is_complete,
            "files": self._earlier | self._files,
        }
        with replacing(self.path / NOTE_NAME) as draft:
            draft.write_text(json.dumps(note, indent=1) + "\n", encoding="utf-8")


def _is_plain(name: str) -> bool:
    return bool(name) and not name.startswith(".") and not set(name) & set("/\\:\0")

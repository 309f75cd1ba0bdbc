"""Raw records on disk: a folder for each event, which `map` reads as it is."""

import os
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from shakemesh.core.names import safe_file_name
from shakemesh.waveforms.sensors import ChannelEpoch
from shakemesh.writers.seed import inventory_xml

_UNCONFIRMED = "unconfirmed"  # each station's latest shaking outside any event
_SHOWN_S = 3600.0  # how long the status shows a failure to write


class Recorder:
    """Nothing touches the disk until `flush`, which another thread may call."""

    def __init__(self, folder: Path, channels: list[ChannelEpoch]) -> None:
        self._folder = folder
        self._inventory = inventory_xml(channels)
        self._waiting = deque[tuple[str, str, list[bytes]]]()  # event, station and records
        self._described: set[str] = set()  # the events whose folders have the inventory
        self._failure = ""
        self._failed_s = -_SHOWN_S

    @property
    def problem(self) -> str:
        return self._failure if time.monotonic() - self._failed_s < _SHOWN_S else ""

    def append(self, event: str, station: str, records: list[bytes]) -> None:
        self._waiting.append((event, station, records))

    def keep_unconfirmed(self, station: str, records: Iterable[bytes]) -> None:
        """They replace the station's earlier ones. With none, those are deleted."""
        self._waiting.append(("", station, list(records)))

    def read(self, event: str, station: str) -> bytes:
        """Without an event, the unconfirmed records."""
        path = self._folder_of(event) / _file_name(station)
        return path.read_bytes() if path.is_file() else b""

    def flush(self) -> None:
        by_event: dict[str, dict[str, list[bytes]]] = {}
        for _ in range(len(self._waiting)):  # more may be added meanwhile
            event, station, records = self._waiting.popleft()
            by_station = by_event.setdefault(event, {})
            if event:
                by_station.setdefault(station, []).extend(records)
            else:
                by_station[station] = records
        for event, by_station in by_event.items():
            folder = self._folder_of(event)
            if not os.path.isdir(folder):  # noqa: PTH112  # Path.is_dir can raise an error
                self._described.discard(event)
            for station, records in by_station.items():
                try:
                    self._write(event, folder, station, b"".join(records))
                except OSError as error:  # a full disk must not cost the map too
                    self._described.discard(event)
                    self._failure = f"raw records were lost: {error}"
                    self._failed_s = time.monotonic()

    def _write(self, event: str, folder: Path, station: str, data: bytes) -> None:
        if not data:
            (folder / _file_name(station)).unlink(missing_ok=True)
            return
        if event not in self._described:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "stations.xml").write_bytes(self._inventory)
            self._described.add(event)
        # Every station comes here every two seconds, so it has no `Path` and no buffer.
        path = os.path.join(folder, _file_name(station))  # noqa: PTH118
        with open(path, "ab" if event else "wb", buffering=0) as file:  # noqa: PTH123
            while data:
                written = file.write(data)
                data = data[written:]

    def _folder_of(self, event: str) -> Path:
        return self._folder / (safe_file_name(event) if event else _UNCONFIRMED)


def _file_name(station: str) -> str:
    return f"{station}.mseed"  # its code is only letters, digits, dashes and one dot

"""Raw records on disk: a folder for each event, which `map` reads as it is."""

import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from shakemesh.core.names import safe_file_name
from shakemesh.waveforms.sensors import ChannelEpoch
from shakemesh.writers.seed import inventory_xml

_UNCONFIRMED = "unconfirmed"  # each station's latest shaking outside any event
_SHOWN_S = 3600.0


class Recorder:
    """Nothing touches the disk until `flush`, which another thread may call."""

    def __init__(self, folder: Path, channels: list[ChannelEpoch]) -> None:
        self._folder, self._inventory = folder, inventory_xml(channels)
        self._waiting = deque[tuple[str, str, list[bytes]]]()
        self._described: set[str] = set()
        self._failure, self._failed_s = "", -_SHOWN_S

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
        path = self._path(event, station)
        return path.read_bytes() if path.is_file() else b""

    def flush(self) -> None:
        files: dict[tuple[str, str], list[bytes]] = {}
        for _ in range(len(self._waiting)):
            event, station, records = self._waiting.popleft()
            files[event, station] = files.get((event, station), []) + records if event else records
        for (event, station), records in files.items():
            try:
                self._write(event, station, b"".join(records))
            except OSError as error:  # a full disk must not cost the map too
                self._described.discard(event)
                self._failure, self._failed_s = f"raw records were lost: {error}", time.monotonic()

    def _write(self, event: str, station: str, data: bytes) -> None:
        path = self._path(event, station)
        if not data:
            path.unlink(missing_ok=True)
            return
        if event not in self._described or not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
            (path.parent / "stations.xml").write_bytes(self._inventory)
            self._described.add(event)
        with path.open("ab" if event else "wb") as file:
            file.write(data)

    def _path(self, event: str, station: str) -> Path:
        name = safe_file_name(event) if event else _UNCONFIRMED
        return self._folder / name / f"{station}.mseed"  # its code is only letters and digits

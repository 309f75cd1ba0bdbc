"""A small SeedLink server, of versions 3 and 4, that plays records on loopback.

The packets are sorted by the time of their last sample, and released as the replay's clock passes
it. Each client has a thread, which answers its handshake and then sends the released packets of the
channels that it selected.

Accelerograms of any format are made into its packets and its inventory at the end of this file.
"""

import json
import math
import re
import secrets
import select
import socket
import socketserver
import struct
import threading
import time
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.observations import SetAside
from shakemesh.core.version import __version__
from shakemesh.readers.detect import Intake, no_progress
from shakemesh.readers.files.archives import each_file
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.places import StationList
from shakemesh.readers.records import miniseed
from shakemesh.readers.records.stationxml import Inventory
from shakemesh.readers.tables.options import TableOptions
from shakemesh.waveforms.record import Accelerogram
from shakemesh.waveforms.sensors import ChannelEpoch, ChannelId, to_ns
from shakemesh.writers.seed import records_of_a_second, text_record

DRILL_GREETING = "shakemesh drill"  # and its name: a service keeps such alerts from the real ones
DRILL_NAME = r"[\w.-]{1,64}"
_SOFTWARE = f"SeedLink v4.0 (shakemesh/{__version__}) :: SLPROTO:4.0 SLPROTO:3.1 BATCH"
_TICK_S = 0.005  # between looks for newly released packets
_MOST_AT_ONCE = 2000  # packets in one write
_LONGEST_COMMAND = 255  # bytes
# What may follow DATA, by version: a sequence number is hexadecimal in 3, and decimal in 4.
_NUMBERS = {3: r"(0X)?[0-9A-F]{1,6}|", 4: r"[0-9]{1,20}|ALL|"}


class Packet(NamedTuple):
    end_ns: int  # it is sent when its last sample has been recorded
    channel: ChannelId
    data: bytes


class Player(socketserver.ThreadingTCPServer):
    """Playing begins when the first client has said what it wants, so that it misses nothing."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, packets: list[Packet], port: int, speed: float, drill: str = "") -> None:
        self.packets = sorted(packets)
        self._speed = speed
        self.greeting = f"{DRILL_GREETING} {drill}" if drill else "shakemesh replay"
        # Not from 0, or a client would take the numbers of an earlier replay for these.
        self.first_number = secrets.randbelow(1 << 23)
        self.started_s: float | None = None
        self.streaming = set[object]()
        self.delivered = threading.Event()
        try:
            super().__init__(("127.0.0.1", port), _ClientHandler)
        except OSError as error:
            raise InputError(f"cannot listen on port {port}: {error.strerror}") from None

    def play(self) -> None:
        """Until a client has had the end, and no other is still on its way there."""
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        try:
            while not self.delivered.is_set() or self.streaming:
                time.sleep(0.05)
        finally:
            self.shutdown()

    def released(self) -> int:
        if self.started_s is None:
            return 0
        played_ns = max(time.time() - self.started_s, 1e-9) * self._speed * 1e9
        first_ns = self.packets[0].end_ns
        return bisect_right(self.packets, played_ns, key=lambda packet: packet.end_ns - first_ns)


@dataclass
class _StationAsked:
    first: int  # among the packets
    selectors: list[str] = field(default_factory=list)  # patterns of LOCATION_CODE


class _ClientHandler(socketserver.BaseRequestHandler):
    server: Player
    request: socket.socket

    def handle(self) -> None:
        self._version = 3
        self._unread = b""
        self._requests: dict[str, _StationAsked] = {}  # by pattern of NET_STA
        self._asking: _StationAsked | None = None
        self._is_batch = False
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            while True:
                for command, *arguments in self._commands(None):
                    if command in ("END", "ENDFETCH"):
                        self._stream(fetches=command == "ENDFETCH")
                        return
                    self.request.sendall(self._answer(command, arguments))
        except (OSError, EOFError):
            pass
        finally:
            self.server.streaming.discard(self)

    def _commands(self, wait_s: float | None) -> Iterator[list[str]]:
        if select.select([self.request], [], [], wait_s)[0]:
            data = self.request.recv(65536)
            if not data or len(self._unread) > _LONGEST_COMMAND:
                raise EOFError
            *lines, self._unread = re.split(rb"[\r\n]", self._unread + data)
            for words in filter(None, (line.decode("latin-1").upper().split() for line in lines)):
                if words[0] == "BYE":
                    raise EOFError
                yield words

    def _answer(self, command: str, arguments: list[str]) -> bytes:
        if command == "HELLO":
            return f"{_SOFTWARE}\r\n{self.server.greeting}\r\n".encode()
        if command == "INFO":
            return self._info()
        if command == "BATCH" and self._version == 3:
            self._is_batch = True
            return b"OK\r\n"
        answer = self._obey(command, arguments)
        return b"" if self._is_batch else answer

    def _obey(self, command: str, arguments: list[str]) -> bytes:
        """A time after DATA is ignored: it may be of an earlier replay of the same records."""
        server = self.server
        asking = self._asking
        first = "".join(arguments[:1])
        if command == "SLPROTO" and first == "4.0":
            self._version = 4
        elif command == "STATION" and first:
            pattern = first
            if self._version == 3:  # it names the station first, and then perhaps the network
                network = arguments[1] if len(arguments) > 1 else "*"
                pattern = f"{network}_{first}"
            self._asking = _StationAsked(server.released())
            self._requests[pattern] = self._asking
        elif command == "SELECT" and first and asking:
            asking.selectors.append(self._selector(first.split(".")[0]))
        elif command == "DATA" and asking and re.fullmatch(_NUMBERS[self._version], first):
            if first == "ALL":
                asking.first = 0
            elif first:
                index = int(first, 16 if self._version == 3 else 10) - server.first_number
                asking.first = index if 0 <= index <= server.released() else server.released()
        elif command != "USERAGENT":
            return b"ERROR\r\n" if self._version == 3 else b"ERROR UNSUPPORTED in a replay\r\n"
        return b"OK\r\n"

    def _selector(self, text: str) -> str:
        if self._version == 3:
            location = "*" if text[:-3] in ("", "??") else text[:-3].strip("-")
            return f"{location}_{text[-3:]}"
        location, _, code = text.partition("_")
        return f"{location}_{code.replace('_', '') or '*'}"

    def _info(self) -> bytes:
        if self._version == 4:
            body = json.dumps({"software": _SOFTWARE, "organization": self.server.greeting})
            return b"SEJI" + struct.pack("<IQB", len(body), 0, 0) + body.encode()
        facts = f'software="{_SOFTWARE}" organization="{self.server.greeting}"'
        return b"SLINFO  " + text_record(f'<?xml version="1.0"?><seedlink {facts}/>')

    def _stream(self, fetches: bool) -> None:
        server = self.server
        packets = self.server.packets
        first_of = cache(self._first_of)
        server.streaming.add(self)
        server.started_s = server.started_s or time.time()
        sent = min((request.first for request in self._requests.values()), default=len(packets))
        while sent < len(packets):
            released = server.released()
            due = min(released, sent + _MOST_AT_ONCE)
            wanted = (n for n in range(sent, due) if n >= first_of(packets[n].channel))
            self.request.sendall(b"".join(map(self._framed, wanted)))
            sent = due
            if sent == released and fetches:
                self.request.sendall(b"END")
                return
            for command, *_ in self._commands(_TICK_S if sent == released else 0):
                self.request.sendall(self._info() if command == "INFO" else b"")
        # Closing first could throw away what the client has not yet read.
        self.request.shutdown(socket.SHUT_WR)
        while self.request.recv(4096):
            pass
        server.delivered.set()

    def _first_of(self, channel: ChannelId) -> float:
        """Infinity for a channel that was not asked for."""
        station = channel.station.replace(".", "_", 1)
        own = f"{channel.location}_{channel.code}"
        matching = (x for pattern, x in self._requests.items() if fnmatchcase(station, pattern))
        request = self._requests.get(station) or next(matching, None)
        if request and any(fnmatchcase(own, pattern) for pattern in request.selectors or ["*"]):
            return request.first
        return math.inf

    def _framed(self, index: int) -> bytes:
        _, channel, data = self.server.packets[index]
        number = self.server.first_number + index
        if self._version == 3:
            return b"SL%06X%b" % (number & 0xFFFFFF, data)
        station = channel.station.replace(".", "_", 1).encode()
        kind = b"SE3D" if data.startswith(b"MS") else b"SE2D"
        return kind + struct.pack("<IQB", len(data), number, len(station)) + station + data


_GAL_PER_COUNT = 0.001  # a 24-bit digitiser then holds 8 g
_LONGEST_S = 6 * 3600  # records that span more are taken to be of several earthquakes


@dataclass
class Playlist:
    packets: list[Packet] = field(default_factory=list)
    channels: list[ChannelEpoch] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return (max(self.packets).end_ns - min(self.packets).end_ns) / 1e9

    def add(self, channel: ChannelId, start_ns: int, step_s: float, counts: np.ndarray) -> None:
        records = records_of_a_second(channel, start_ns, step_s, counts)
        self.packets += [Packet(end_ns, channel, data) for end_ns, data in records]

    def add_record(self, record: Accelerogram, start_ns: int, lon: float, lat: float) -> None:
        """As an accelerometer, HN, under codes that SeedLink can carry."""
        network, _, name = record.label.station.upper().rpartition(".")
        network, name = (re.sub(r"[^A-Z0-9]", "", part) for part in (network, name))
        taken = {c.station for c in self.channels}
        stem = f"{network[:8] or 'XX'}.{name[:12] or 'S'}"
        names = (f"{stem}-{n}" if n > 1 else stem for n in range(1, len(taken) + 2))
        station = next(name for name in names if name not in taken)
        components = [*record.horizontals, *([] if record.vertical is None else [record.vertical])]
        for code, gal in zip(("HN1", "HN2", "HNZ"), components, strict=False):
            counts = np.round(gal / _GAL_PER_COUNT).astype(np.int32)
            self.add(ChannelId(station, "", code), start_ns, record.step_s, counts)
            facts = lon, lat, _GAL_PER_COUNT, code == "HNZ", 0.0, 1 / record.step_s
            self.channels.append(
                ChannelEpoch(station, "", code, datetime.min, datetime.max, *facts)
            )


def read_playlist(paths: list[Path], options: TableOptions, listed: StationList | None) -> Playlist:
    """miniSEED keeps its codes, counts and faults. Records without a time start with the others."""
    playlist = Playlist()
    inventory = Inventory()
    others = []
    for file in (file for path in paths for file in each_file(path)):
        if Inventory.detect(file):
            inventory.add(file)
        elif miniseed.detect(file):
            traces, problem = miniseed.read_traces(file)
            for trace in traces:
                playlist.add(*trace[:4])
            if problem:
                warn(f"{file.name} is {problem}")
        else:
            others.append(file)
    playlist.channels = inventory.accelerometers()[0]
    records = _accelerograms(others, options)
    starts_ns = [to_ns(record.label.start) for record in records if record.label.start]
    starts_ns += [packet.end_ns for packet in playlist.packets]
    first_ns = min(starts_ns, default=to_ns(datetime.now(UTC).replace(tzinfo=None, microsecond=0)))
    for record in records:
        label = record.label
        lon = record.label.lon
        lat = record.label.lat
        if math.isnan(lon) and listed and label.station in listed.facts:
            lon, lat = listed.facts[label.station][:2].tolist()
        if math.isnan(lon):
            warn(f"{label.station} has no position, and is not played: list it in --stations")
        else:
            playlist.add_record(record, to_ns(label.start) if label.start else first_ns, lon, lat)
    if not playlist.packets:
        raise InputError(f"no accelerograms to play in {some_of(paths)}")
    if playlist.duration_s > _LONGEST_S:
        hours = playlist.duration_s / 3600
        raise InputError(f"the records span {hours:,.0f} hours: give those of one earthquake")
    return playlist


def _accelerograms(files: list[InputFile], options: TableOptions) -> list[Accelerogram]:
    found = []
    with Intake(options, False, no_progress) as intake:
        for file in files:
            try:
                if not intake.take_record(file):
                    warn(f"{file.name} is no accelerogram, and is not played")
            except InputError as error:
                warn(str(error))
        for record in intake.records(lambda record: record):
            if isinstance(record, SetAside):
                warn(str(record))
            else:
                found.append(record)
    return found

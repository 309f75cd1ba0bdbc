"""The connection to one SeedLink server: the bytes of the protocol, and the handshake."""

import re
import ssl
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from seedlink_client import Protocol, SeedLink, SeedLinkError, mseed, protocol

from shakemesh.core.version import __version__
from shakemesh.live.clients.seedlink_server import DRILL_GREETING, DRILL_NAME
from shakemesh.live.inputs.seedlink.messages import REFUSED_ALL

# --------------------------------------------------------------------------------------------------
# seedlink-client, made to go on past whatever cannot be read, and to ask without waiting.
#
# The library waits for the socket, and deals with all that is rare. Each time that it gives a
# packet, many more are usually in its buffer. Those that are whole and plain are cut out here,
# which is several times as quick.


_TLS_PREFIX = "tls://"
_TIMEOUT_S = 30.0  # for an answer, or for the rest of a packet
_IDLE_S = 120.0  # with no data for so long, the link is made again
_V3_START = re.compile(rb"SL([0-9A-Fa-f]{6}|INFO)")
_V3_DATA_START = re.compile(rb"SL([0-9A-Fa-f]{6})")  # with the packet's number
# Version 4's header: the kind of packet, the length of its record, its number, and the length of
# the station's name, which comes before the record.
_V4_HEADER = struct.Struct("<4sIQB")
_V4_DATA_KINDS = (b"SE2D", b"SE3D")  # miniSEED 2 and 3


def client_for(address: str, ca_file: Path | None = None) -> "SeedLinkClient":
    """ValueError if it is no address, and OSError if the file holds no certificate."""
    host_and_port = address.removeprefix(_TLS_PREFIX)
    if "/" in host_and_port or not host_and_port.strip():
        raise ValueError(address)
    client: SeedLinkClient = SeedLinkClient.from_server_string(
        host_and_port,
        _TIMEOUT_S,
        tls=False,  # the library's own cannot be given an authority
        idle_timeout=_IDLE_S,
        clientname="shakemesh",
        clientversion=__version__,
    )
    if address.startswith(_TLS_PREFIX) or client.port == SeedLinkClient.TLS_PORT:
        client.tls = ssl.create_default_context()
        if ca_file:
            client.tls.load_verify_locations(ca_file)
    return client


class SeedLinkClient(SeedLink):
    """All use of the library's private parts is here."""

    tls: ssl.SSLContext | None = None
    caught_up_s = 0.0  # when there was last nothing left to read

    def send(self, commands: list[str]) -> None:
        if self._sock is None:
            raise SeedLinkError("Connection closed")
        self._sock.sendall("".join(f"{command}\r\n" for command in commands).encode("ascii"))

    def is_accepted(self) -> bool:
        """Reads the answer to the oldest command that has had none."""
        return bool(protocol.parse_reply(self._read_line()))

    def ask(self, command: str) -> bool:
        self.send([command])
        return self.is_accepted()

    def records(self) -> Iterator[tuple[bytes, int]]:
        """End the handshake. Then give each miniSEED record, with its packet's number."""
        self.send(["END"])
        self._streaming = True
        self.caught_up_s = time.monotonic()
        return self._records()

    def _records(self) -> Iterator[tuple[bytes, int]]:
        buffered = self._buffered_v3 if self.protocol is Protocol.V3 else self._buffered_v4
        for packet in self.collect(reconnect=False):
            if packet.payload_format in "23" and packet.payload_subformat == "D":
                yield packet.payload, packet.seqnum or 0
            yield from buffered()

    def _buffered_v4(self) -> Iterator[tuple[bytes, int]]:
        """Take packets out of the buffer, up to the first that is cut or is no record."""
        while self._recv_start + _V4_HEADER.size <= self._recv_end:
            header = _V4_HEADER.unpack_from(self._recv_buf, self._recv_start)
            kind, record_bytes, number, name_bytes = header
            start = self._recv_start + _V4_HEADER.size + name_bytes
            end = start + record_bytes
            is_plain = kind in _V4_DATA_KINDS and name_bytes <= protocol.MAX_STATIONID
            if not is_plain or end > self._recv_end:
                return
            self._recv_start = end
            yield bytes(self._recv_view[start:end]), number

    def _buffered_v3(self) -> Iterator[tuple[bytes, int]]:
        """The same for version 3, in which only the record itself says how long it is."""
        while header := _V3_DATA_START.match(self._recv_buf, self._recv_start, self._recv_end):
            start = header.end()
            opening_end = start + protocol.MIN_PAYLOAD_DETECT
            if opening_end > self._recv_end:
                return
            try:
                found = mseed.detect_record_length(bytes(self._recv_view[start:opening_end]))
            except SeedLinkError:
                return
            if found is None:
                return
            record_bytes, _ = found
            end = start + record_bytes
            if end > self._recv_end:
                return
            self._recv_start = end
            yield bytes(self._recv_view[start:end]), int(header[1], 16)

    def _connect_socket(self) -> None:
        super()._connect_socket()
        if self.tls is None or self._sock is None:
            return
        try:
            self._sock = self.tls.wrap_socket(self._sock, server_hostname=self.host)
        except ssl.SSLCertVerificationError as error:
            cause = f"{error.verify_message.rstrip('.')}; see --seedlink-ca"
            raise SeedLinkError(f"its certificate is not trusted: {cause}") from None
        self._is_ssl = True

    def _read_line(self) -> str:
        """The library refuses a line that is not ASCII, such as the name of an institute."""
        line = bytearray()
        while not line.endswith(b"\r\n"):
            if len(line) > protocol.MAX_LINE_LEN:
                raise SeedLinkError("its answer is not SeedLink")
            line += self._take(1)
        return line[:-2].decode(errors="replace")

    def _poll_readable(self, timeout: float) -> bool:
        if super()._poll_readable(0):
            return True
        self.caught_up_s = time.monotonic() + timeout  # it stays so for as long as it waits
        is_readable = super()._poll_readable(timeout)
        self.caught_up_s = time.monotonic()
        return is_readable

    def _classify_next(self) -> Any:
        if self.protocol is not Protocol.V3:
            return super()._classify_next()
        # Version 3 has no lengths, so after a damaged record only the next header shows the way.
        while not (self._peek(3) in (b"END", b"ERR") or _V3_START.match(self._peek(8))):
            self._take(1)
        return super()._classify_next()

    def _recv_frame_v3(self) -> Any:
        header = protocol.parse_header_v3(self._take(protocol.HEADSIZE_V3))
        try:
            record = self._read_mseed_payload()
        except SeedLinkError:
            if not self.is_connected:
                raise
            record = b""
        kind = protocol.FORMAT_XML if header.is_info else protocol.FORMAT_MSEED2
        return protocol._RawFrame("", header.seqnum, kind, "D", record, header.info_continues)

    def _update_stream_state(self, pkt: Any) -> None:
        """Numbers are kept by `Connection`. The library would search all stations for each one."""


# --------------------------------------------------------------------------------------------------
# One server: connecting, asking for the stations, and going on from where each one stopped.
#
# A client names each station, selects its channels, and gives the number of the packet with which
# to begin. After END the server only sends. If the link is lost, all of that is done again.


_FIRST_RETRY_S = 0.25  # the wait after a lost link, which doubles while attempts fail
_LONGEST_RETRY_S = 5.0
_V3_NUMBERS = 1 << 24  # six hexadecimal digits
# For this long, a version 3 handshake asks for stations one by one, to learn which are refused.
_IN_TURN_S = 1.0
_MOST_UNANSWERED = 1000  # stations; more could fill both sides' buffers, and stall the link

Take = Callable[["Connection", bytes, int], None]  # a record and its number


class Connection:
    def __init__(
        self,
        address: str,
        selectors: dict[str, set[str]],
        take: Take,
        ca_file: Path | None = None,
    ) -> None:
        self.address = address
        self._selectors = selectors
        self._take = take
        self._ca_file = ca_file
        self._client: SeedLinkClient | None = None
        # The number and the start of each station's last packet. `Progress` keeps them up to date.
        self.numbers: dict[str, int] = {}
        self.starts_s: dict[str, int] = {}
        self.drill = ""
        self.problem = "not connected yet"
        self.refused: set[str] = set()
        self.heard_s = time.monotonic()
        self.connected_at_s = 0.0  # since 1970

    @property
    def behind_s(self) -> float:
        """For how long records have waited to be read, without a break. No clock can spoil it."""
        client = self._client
        if self.problem or client is None:
            return 0.0
        return max(time.monotonic() - client.caught_up_s, 0.0)

    def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            start_s = time.monotonic()
            self.stream_until_lost()
            has_worked = self.heard_s > start_s + 1
            if has_worked:
                retry_s = _FIRST_RETRY_S
            time.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def stream_until_lost(self) -> None:
        try:
            self._stream()
            self.problem = "the server ended the stream"
        except Exception as error:  # a server can say anything, and must be tried again
            cause = getattr(error.__cause__, "strerror", None)
            if cause:
                self.problem = f"cannot connect: {cause}"
            else:
                self.problem = str(error)[:200] or "failed"
        if self._client:
            self._client.close()

    def _stream(self) -> None:
        client = client_for(self.address, self._ca_file)
        self._client = client
        requests = [
            _StationRequest(
                station, selectors, self.numbers.get(station), self.starts_s.get(station)
            )
            for station, selectors in self._selectors.items()
        ]
        handshake = _Handshake(client)
        self.refused = handshake.ask_for(requests)
        if not handshake.has_a_station:
            raise ConnectionError(REFUSED_ALL)
        greeting = re.fullmatch(f"{DRILL_GREETING} ({DRILL_NAME})", client.organization or "")
        self.drill = greeting[1] if greeting else ""
        records = client.records()
        self.connected_at_s = time.time()
        self.heard_s = time.monotonic()
        self.problem = ""
        for data, number in records:
            self.heard_s = time.monotonic()
            self._take(self, data, number)


class _StationRequest(NamedTuple):
    station: str
    selectors: set[str]  # each a location of any length, and then a channel
    last_number: int | None
    last_start_s: int | None

    def commands(self, is_v4: bool, with_time: bool) -> list[str]:
        """STATION, each SELECT, and DATA."""
        network, _, name = self.station.partition(".")
        station = f"STATION {network}_{name}" if is_v4 else f"STATION {name} {network}"
        patterns = sorted({_pattern(selector, is_v4) for selector in self.selectors})
        return [station, *(f"SELECT {text}" for text in patterns), self._data(is_v4, with_time)]

    def _data(self, is_v4: bool, with_time: bool) -> str:
        """With the time, a server finds its place though the number has left its ring or wrapped.

        ringserver takes the number only if the time is that packet's start, to the second.
        """
        if self.last_number is None:
            return "DATA"
        number = self.last_number + 1
        command = f"DATA {number}" if is_v4 else f"DATA {number % _V3_NUMBERS:X}"
        if self.last_start_s is None or not with_time:
            return command
        layout = "%Y-%m-%dT%H:%M:%SZ" if is_v4 else "%Y,%m,%d,%H,%M,%S"
        return f"{command} {datetime.fromtimestamp(self.last_start_s, UTC):{layout}}"


def _pattern(selector: str, is_v4: bool) -> str:
    location = selector[:-3]
    channel = selector[-3:]
    if is_v4:
        return "_".join([location or "*", *channel])
    # Servers agree on no other way to write a location, so all are asked for, and sorted here.
    return selector if re.fullmatch("[A-Z0-9]{2}", location) else channel


class _Handshake:
    """Asks for any number of stations in a few round trips."""

    def __init__(self, client: SeedLinkClient) -> None:
        self.has_a_station = False
        self._client = client
        self._refused: set[str] = set()
        self._takes_times: bool | None = None  # until the server has been sent one

    @property
    def _may_take_times(self) -> bool:
        return self._takes_times is not False

    def ask_for(self, requests: list[_StationRequest]) -> set[str]:
        """Connects, and returns the stations that were refused."""
        self._client.connect()
        if self._client.protocol is Protocol.V4:
            self._ask_v4(requests)
        else:
            self._ask_v3(requests)
        return self._refused

    def _ask_v3(self, requests: list[_StationRequest]) -> None:
        """Commands cannot overlap, since SeisComP keeps only its last answer. After BATCH there are
        no answers, so it comes only once the server is known to take or to refuse a time.
        """
        waiting = deque(sorted(requests, key=lambda request: request.last_start_s is None))
        until_s = time.monotonic() + _IN_TURN_S
        while waiting:
            tests_times = self._takes_times is None and waiting[0].last_start_s is not None
            if time.monotonic() > until_s and not tests_times:
                break
            self._ask_in_turn(waiting.popleft())
        if waiting and self._client.ask("BATCH"):
            self.has_a_station = True
            for request in waiting:
                self._client.send(request.commands(is_v4=False, with_time=bool(self._takes_times)))
            return
        for request in waiting:
            self._ask_in_turn(request)

    def _ask_in_turn(self, request: _StationRequest) -> None:
        client = self._client
        station, *selections, data = request.commands(is_v4=False, with_time=self._may_take_times)
        if not client.ask(station):
            self._refused.add(request.station)
            return
        self.has_a_station = True
        for selection in selections:
            if not client.ask(selection):
                self._refused.add(request.station)
        is_accepted = client.ask(data)
        untimed_data = request.commands(is_v4=False, with_time=False)[-1]
        if data != untimed_data:
            self._takes_times = self._takes_times or is_accepted
            if not is_accepted:
                is_accepted = client.ask(untimed_data)
        if not is_accepted:
            self._refused.add(request.station)

    def _ask_v4(self, requests: list[_StationRequest]) -> None:
        """Commands overlap. Those sent behind a refused one may have been misread: ringserver takes
        a DATA without its STATION as the order to start. So a refusal needs a new connection.
        """
        while refusal := self._ask_at_once(requests):
            request, command = refusal
            if command.startswith("STATION"):
                self._refused.add(request.station)
                self._reconnect()
                self._find_refused_stations(requests)
            else:
                self._takes_times = False
            requests = [each for each in requests if each.station not in self._refused]
            self._reconnect()
        self.has_a_station = bool(requests)

    def _ask_at_once(self, requests: list[_StationRequest]) -> tuple[_StationRequest, str] | None:
        """Stops at a refused STATION or a refused time, and returns that."""
        for group in _groups_of(requests):
            asked = [
                (request, command)
                for request in group
                for command in request.commands(is_v4=True, with_time=self._may_take_times)
            ]
            self._client.send([command for _, command in asked])
            for request, command in asked:
                if self._client.is_accepted():
                    continue
                is_timed = command not in request.commands(is_v4=True, with_time=False)
                if is_timed or command.startswith("STATION"):
                    return request, command
                self._refused.add(request.station)
        return None

    def _find_refused_stations(self, requests: list[_StationRequest]) -> None:
        for group in _groups_of(requests):
            self._client.send(
                [request.commands(is_v4=True, with_time=False)[0] for request in group]
            )
            for request in group:
                if not self._client.is_accepted():
                    self._refused.add(request.station)

    def _reconnect(self) -> None:
        self._client.close()
        self._client.connect()


def _groups_of(requests: list[_StationRequest]) -> list[list[_StationRequest]]:
    firsts = range(0, len(requests), _MOST_UNANSWERED)
    return [requests[first : first + _MOST_UNANSWERED] for first in firsts]

"""seedlink-client, made to go on past whatever cannot be read, and to ask without waiting.

The library waits for the socket, and deals with all that is rare. Each time that it gives a
packet, many more are usually in its buffer. Those that are whole and plain are cut out here,
which is several times as quick.
"""

import re
import ssl
import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from seedlink_client import Protocol, SeedLink, SeedLinkError, mseed, protocol

from shakemesh.core.version import __version__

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

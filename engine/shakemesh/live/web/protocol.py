"""uvicorn's HTTP/1.1, for clients that offer another protocol, and for bursts of reports."""

import asyncio
from typing import cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from shakemesh.live.inputs import http

_REPORTS_URL = http.PATH.encode()


class _ReceiptWriter:
    """Stands in for one request's transport, and sends a receipt's head and body together.

    uvicorn writes each on its own, and every write costs a system call and a packet.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""

    def write(self, data: bytes) -> None:
        if data.startswith(b"HTTP/1.1 202 "):  # its body always follows at once
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def __getattr__(self, name: str) -> object:
        return getattr(self._transport, name)


class Http11Protocol(HttpToolsProtocol):
    """Declines every `Upgrade`, and reads the request as if the offer were not there.

    Java's HttpClient and `curl --http2` offer h2c. httptools stops at the end of such a request's
    headers, and uvicorn then drops the body. Its other parser, h11, takes six times as long.
    """

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as offer:
                head_length = offer.args[0]
                data = self._head_without_offer() + data[head_length:]
                self._renew_parser()
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
                return

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            if self.url == _REPORTS_URL:
                self.cycle.transport = cast(asyncio.Transport, _ReceiptWriter(self.transport))
        elif self.parser.get_method() == b"CONNECT":  # an upgrade with no header to take out
            raise httptools.HttpParserError("this is no proxy")

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _head_without_offer(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def _renew_parser(self) -> None:
        """After `Connection: close`, the old one would read no more."""
        self.parser = httptools.HttpRequestParser(self)

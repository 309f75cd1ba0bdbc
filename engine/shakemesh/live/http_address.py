"""Where a URL leads, for the webhook and for the clients of a service."""

from http.client import HTTPConnection, HTTPSConnection
from typing import NamedTuple
from urllib.parse import SplitResult

_CONNECTION_TYPES: dict[str, type[HTTPConnection]] = {
    "http": HTTPConnection,
    "https": HTTPSConnection,
}


class HttpAddress(NamedTuple):
    connection_type: type[HTTPConnection]
    host: str
    port: int

    @classmethod
    def of(cls, url: SplitResult) -> "HttpAddress":
        """Raises KeyError for another scheme, and ValueError for a bad port."""
        connection_type = _CONNECTION_TYPES[url.scheme]
        # Given no port, http.client would take the end of an IPv6 address for one.
        port = connection_type.default_port if url.port is None else url.port
        return cls(connection_type, url.hostname or "", port)

    def connection(self, timeout_s: float) -> HTTPConnection:
        """A new one, which is not yet open."""
        return self.connection_type(self.host, self.port, timeout=timeout_s)

"""Who may talk to the service.

Every request passes through `Guard`. With a token, all but the page's own files and the health
checks need it. Without one, the request must name this machine as its host. A page of another
origin may never change anything.
"""

import hmac
import ipaddress
import re
from collections.abc import Awaitable
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shakemesh.core.errors import InputError

IS_HEAD = "shakemesh.is_head"  # a key of the scope, for a route whose answer never ends
_DEFAULT_PORTS = {"http": 80, "https": 443}
_OPEN_PATHS = ("/", "/healthz", "/readyz")  # they hold no data
_POLICY = "default-src 'self'; img-src 'self' data:{}; frame-ancestors 'none'"
_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")]


def tile_origin(template: str) -> str:
    """The scheme, host and port of a tile server, from which the page may then load images."""
    match = re.fullmatch(r"(https?://[a-zA-Z0-9.\-]+(:\d+)?)/\S*", template)
    # Leaflet also knows {-y}, for rows counted from the south, and {r}, for sharper tiles.
    named = set(re.findall(r"{-?(.*?)}", template)) - {"r"}
    if not match or named != set("xyz"):
        raise InputError("--tiles must be like https://tiles.example/{z}/{x}/{y}.png")
    return match[1]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None, tiles: str | None = None) -> None:
        policy = _POLICY.format(f" {tile_origin(tiles)}" if tiles else "")
        self._headers = [(b"content-security-policy", policy.encode()), *_HEADERS]
        self._app = app
        self._token = token.encode() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        def send_with_headers(message: Message) -> Awaitable[None]:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *self._headers]
            return send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        if scope.get("method") == "HEAD":
            # Every route answers as to a GET. The server keeps its own scope, and drops the body.
            scope = {**scope, "method": "GET", IS_HEAD: True}
        responder = refusal or self._app
        await responder(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = dict(reversed(scope["headers"]))  # of a repeated header, the first counts
        try:
            is_local = _names_loopback(headers.get(b"host", b""))
            is_foreign = _is_from_another_origin(headers)
        except ValueError:
            return JSONResponse({"error": "the Host or Origin header is malformed"}, 400)
        if is_foreign and scope["method"] not in ("GET", "HEAD"):
            return JSONResponse({"error": "pages of other origins may not send here"}, 403)
        if not self._token:
            # Another site can point its own name at this machine, and would then be same-origin.
            if not is_local:
                return JSONResponse({"error": "without a token, only localhost may be named"}, 403)
            return None
        is_open = scope["path"] in _OPEN_PATHS or scope["path"].startswith("/static/")
        if not (is_open or hmac.compare_digest(_bearer_token(headers), self._token)):
            return JSONResponse({"error": "a token is needed"}, 401, {"www-authenticate": "Bearer"})
        return None


def _bearer_token(headers: dict[bytes, bytes]) -> bytes:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else b""  # any case: RFC 9110, 11.1


def _is_from_another_origin(headers: dict[bytes, bytes]) -> bool:
    """Whether a browser sent the request for a page that is not the service's own."""
    if site := headers.get(b"sec-fetch-site"):
        # The browser's own verdict, which no page can set and no proxy's Host can confuse.
        return site not in (b"same-origin", b"none")
    if b"origin" not in headers:
        return False
    origin = urlsplit(headers[b"origin"].decode("latin-1"))
    host = urlsplit("//" + headers.get(b"host", b"").decode("latin-1"))
    if not origin.hostname or origin.hostname != host.hostname:
        return True
    if host.port is None:  # a proxy may have left it out, as nginx's $host does
        return False
    return host.port != (origin.port or _DEFAULT_PORTS.get(origin.scheme))


@lru_cache(maxsize=64)
def _names_loopback(host: bytes) -> bool:
    return is_loopback(urlsplit(f"//{host.decode('latin-1')}").hostname or "")

"""The senders, which make one try at one message: to a webhook, or to a person by Apprise.

Each says what came of it as an `Outcome`, and `http_outcome` reads an HTTP answer for both.

A recipient's URL holds its secrets. Apprise's log may quote them, so none of that log is passed
on. Apprise says only whether a message went, so `_observe_failures` finds out why one did not.
"""

import hashlib
import http.client
import logging
import re
import smtplib
import sys
import threading
import time
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from fnmatch import fnmatchcase
from functools import cache, wraps
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit, urlunsplit

from shakemesh.core.errors import InputError, import_extra
from shakemesh.live.config import LiveConfig
from shakemesh.live.delivery.bulletin_words import worded
from shakemesh.live.delivery.bulletins import Level, Row
from shakemesh.live.delivery.way import DELIVERED, Outcome
from shakemesh.live.http_address import HttpAddress
from shakemesh.live.telemetry import to_json

_WEBHOOK_TIMEOUT_S = 5.0  # to connect, and again for the answer; other messages wait for it
# Timeout, conflict (the same Idempotency-Key is still being worked on), locked, and too early.
_PASSING_CLIENT_ERRORS = (408, 409, 423, 425)
_TOO_MANY_REQUESTS = 429

_NOTIFY_TYPES = {Level.EARTHQUAKE: "info", Level.SILENT: "warning", Level.EXCEEDED: "failure"}
_PASSWORD = re.compile(r"(?<=:)[^:/@]*(?=@)|(?<=[?&]pass=)[^&]*")
_FIRST_PERMANENT_SMTP_CODE = 500  # RFC 5321, 4.2.1

_sending = threading.local()  # `causes`: what has gone wrong in this thread's present send


class Webhook:
    """Its address may hold a secret, so that is never shown."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._address = HttpAddress.of(parts)
            self._path = urlunsplit(("", "", parts.path or "/", parts.query, ""))
            if not (parts.hostname and self._path.isascii()) or " " in url:
                raise ValueError
        except (KeyError, ValueError):
            raise InputError("the webhook must be an address such as https://HOST/PATH") from None
        self._headers = {"content-type": "application/json"}
        if parts.username:
            login = unquote(f"{parts.username}:{parts.password or ''}").encode()
            self._headers["authorization"] = f"Basic {b64encode(login).decode()}"

    def send(self, body: dict[str, Any]) -> Outcome:
        headers = self._headers | {"idempotency-key": body["id"]}
        is_connected = False
        try:
            with closing(self._address.connection(_WEBHOOK_TIMEOUT_S)) as connection:
                connection.connect()
                is_connected = True
                connection.request("POST", self._path, to_json(body).encode(), headers)
                response = connection.getresponse()
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            if is_connected:  # this message may be the cause, so the others must get their turn
                return Outcome("failed", f"it did not answer ({type(error).__name__})")
            return Outcome("unavailable", f"it was not reached ({type(error).__name__})")
        return http_outcome(response.status, response.headers.get, time.time())


@dataclass(frozen=True)
class Recipient:
    url: str = field(repr=False)
    name: str = ""
    places: tuple[str, ...] = ()  # names, in which * and ? match anything; none means all
    level: Level = Level.EARTHQUAKE
    language: str = "en"
    drills: bool = False

    @property
    def way(self) -> str:
        """Its name in the status, the log and the store. A new password does not change it."""
        if self.name:
            return self.name
        scheme = re.match(r"[a-zA-Z0-9]{1,20}(?=://)", self.url)
        digest = hashlib.sha256(_PASSWORD.sub("", self.url).encode()).hexdigest()
        return f"{scheme[0].lower() if scheme else 'notify'}-{digest[:6]}"

    def own(self, rows: list[Row]) -> list[Row]:
        """Those of its places."""
        if not self.places:
            return rows
        return [row for row in rows if any(_matches(row["name"], each) for each in self.places)]

    def check_places(self, config: LiveConfig) -> None:
        """A mistyped name would never be heard of again."""
        names = [zone.name for zone in config.zones.zones] if config.zones else []
        if config.facilities:
            names += list(config.facilities.station)
        for pattern in self.places:
            if not any(_matches(name, pattern) for name in names):
                raise InputError(f"recipient {self.way}: no zone or facility is called {pattern!r}")


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern.replace("[", "[[]"))  # a bracket is part of the name


class AppriseSender:
    """For one thread at a time."""

    def __init__(self, recipient: Recipient) -> None:
        apprise = import_extra("apprise", "notify", "--notify")
        _observe_failures()
        self.recipient = recipient
        asset = apprise.AppriseAsset(
            app_id="shakemesh",
            app_desc="shakemesh",
            app_url="",
            image_url_mask="",  # else a message loads Apprise's icons from the internet
            image_url_logo="",
        )
        self._service = apprise.Apprise.instantiate(recipient.url, asset=asset)
        if self._service is None or not self._service.enabled:
            raise InputError(
                f"recipient {recipient.way}: Apprise cannot use its URL, which is not shown since "
                "it may hold a secret. It should be like mailtos://USER:PASSWORD@HOST?to=ADDRESS"
            )
        # Only PagerDuty has a `dedup` key, which is None unless its URL sets it.
        self._groups_incidents = hasattr(self._service, "dedup") and self._service.dedup is None
        # For each bulletin that has not gone to all the URL's addresses, those that have it.
        self._reached: dict[str, set[Any]] = {}

    @property
    def takes_pictures(self) -> bool:
        service = self._service
        if service.service_name == "Slack":  # Apprise claims them for its webhooks too
            return bool(service.mode == "bot")
        return bool(service.attachment_support)

    def send(self, bulletin: Row, link: str, picture: Path | None = None) -> Outcome:
        service = self._service
        title, body = worded(bulletin, self.recipient.language, link, service.body_maxlen)
        if self._groups_incidents:  # one page for an event, and another only if it gets graver
            event = bulletin["event"]  # "" for a test
            service.dedup = f"{event} {bulletin['level']}" if event else ""
        _sending.causes = []
        key = to_json(bulletin)
        with _skipping(self._reached.setdefault(key, set())):
            is_delivered = service.notify(
                body=body,
                title=title,
                notify_type=_NOTIFY_TYPES[Level(bulletin["level"])],
                body_format="text",
                attach=str(picture) if picture else None,
            )
        if is_delivered:
            del self._reached[key]
            return DELIVERED
        causes: list[Outcome] = _sending.causes
        if not causes:  # such as Slack's "ok": false
            return Outcome("refused", "its service did not take it, and Apprise gives no cause")
        for cause in causes:
            if cause.result != "refused":  # some address may yet take it
                return cause
        return causes[0]


def http_outcome(status: int, header: Callable[[str], str | None], unix_s: float) -> Outcome:
    if 200 <= status < 300:
        return DELIVERED
    reason = f"it answered {status}"
    retry_after_s = _retry_after_s(header, unix_s)
    if retry_after_s is not None or status == _TOO_MANY_REQUESTS:
        return Outcome("unavailable", reason, retry_after_s or 0.0)
    if status >= 500 or status in _PASSING_CLIENT_ERRORS:
        return Outcome("failed", reason)
    return Outcome("refused", reason)


def _retry_after_s(header: Callable[[str], str | None], unix_s: float) -> float | None:
    """Seconds or a date (RFC 9110, 10.2.3). A date is on the receiver's clock, if it gives that."""
    text = (header("retry-after") or "").strip()
    if text.isascii() and text.replace(".", "", 1).isdecimal():
        return float(text)
    until = _http_date(text)
    if until is None:
        return None
    sent = _http_date(header("date") or "")
    now_s = sent.timestamp() if sent else unix_s
    return max(until.timestamp() - now_s, 0.0)


def _http_date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@contextmanager
def _skipping(reached: set[Any]) -> Iterator[None]:
    """Have Apprise skip the addresses in `reached`, and add those that it reaches.

    Else, while one address of a URL fails, each try would send the others another copy.
    Apprise keeps such a set only during its own retries, and has no public way to be given one.
    """
    from apprise.plugins.base import _delivery_tracker

    token = _delivery_tracker.set(reached)
    try:
        yield
    finally:
        _delivery_tracker.reset(token)


@cache
def _observe_failures() -> None:
    """Apprise says only whether a message went. Whether and when to try again needs the cause, so
    note the HTTP answers that it gets, and the errors that it is handling when it logs.
    """
    logger = logging.getLogger("apprise")
    logger.propagate = False
    logger.setLevel(logging.DEBUG)
    logger.addHandler(_ErrorObserver())
    logging.getLogger("urllib3").propagate = False  # its warnings quote URLs
    session = import_extra("requests", "notify", "--notify").Session
    send = session.send

    @wraps(send)
    def observed(*arguments: Any, **keywords: Any) -> Any:
        response = send(*arguments, **keywords)
        if response.status_code >= 300:
            _note(http_outcome(response.status_code, response.headers.get, time.time()))
        return response

    session.send = observed


class _ErrorObserver(logging.Handler):
    """Notes the exception that Apprise is handling when it logs, and ignores the log's text."""

    def emit(self, record: logging.LogRecord) -> None:
        error: BaseException | None = sys.exception()
        # The errors of smtplib and of requests are all OSErrors.
        while error and not isinstance(error, OSError):
            error = error.__cause__ or error.__context__
        if isinstance(error, smtplib.SMTPRecipientsRefused):
            _note(_smtp_outcome(min(code for code, _ in error.recipients.values())))
        elif isinstance(error, smtplib.SMTPResponseException):
            _note(_smtp_outcome(error.smtp_code))
        elif error:
            _note(Outcome("unavailable", f"it was not reached ({type(error).__name__})"))


def _smtp_outcome(code: int) -> Outcome:
    reason = f"the mail server answered {code}"
    return Outcome("refused" if code >= _FIRST_PERMANENT_SMTP_CODE else "unavailable", reason)


def _note(cause: Outcome) -> None:
    getattr(_sending, "causes", []).append(cause)

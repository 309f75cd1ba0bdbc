"""The connection to an MQTT broker, in a session that outlasts it.

One thread calls `BrokerConnection.turn` in a loop. paho's callbacks only append to two queues,
`inbox` for messages and `news` for everything else, which that thread then empties. The loop is our
own: paho's calls select(), which fails once a process has 1,024 files open.
"""

import logging
import math
import random
import re
import selectors
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from shakemesh.core.errors import InputError
from shakemesh.live.telemetry import log

# MQTT 5's largest Receive Maximum. Else a broker sends 20 messages at a time, and drops what
# overflows its queue.
_MOST_IN_FLIGHT = 65_535
_MOST_UNCONFIRMED = 20  # of our own messages; paho's default
_NEVER_EXPIRES = 0xFFFFFFFF  # as a Session Expiry Interval
_READ_BYTES = 1 << 18  # at once, so that one call brings many messages
_MOST_HELD = 2 * _MOST_IN_FLIGHT  # in the inbox; nothing else bounds messages at QoS 0
_RETRY_S = 1.0  # at most, between attempts to connect
_KEEPALIVE_S = 15  # a dead link is noticed within twice this
_MOST_HANG_UPS = 2  # in a row with no answer; then a broker may be too old for MQTT 5
_USUAL_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PUBACK = struct.Struct("!BBH")  # its type, the length of the rest, and a message id (MQTT 5, 3.4)
_SUBTOPICS = {
    "alert": "",
    "withdrawal": "/withdrawals",
    "silent": "/silent",
    "silence_ended": "/silent",
}


@dataclass(frozen=True)
class Broker:
    url: str  # mqtt://host:port, or mqtts:// for TLS; a user name goes before an @
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    topic: str = "shakemesh/reports/#"
    alert_topic: str = "shakemesh/alerts"
    client_id: str | None = None

    @property
    def marker_topic(self) -> str:
        """A topic for `Session` to subscribe to as a marker. Nothing is published there."""
        return f"{self.alert_topic}/session"

    def topic_for(self, message_type: str, is_drill: bool) -> str:
        root = f"{self.alert_topic}-drill" if is_drill else self.alert_topic
        return root + _SUBTOPICS[message_type]

    def is_report_topic(self, topic: str) -> bool:
        """A shared subscription gets the topics of the filter that follows its prefix."""
        pattern = re.sub(r"^\$(share/[^/]+|queue)/", "", self.topic)
        return bool(paho.topic_matches_sub(pattern, topic))

    def check_topics(self) -> None:
        if not self.alert_topic or re.search(r"[+#]", self.alert_topic):
            raise ValueError("the alert topic must be a topic's name, with no + or #")
        for message_type, is_drill in product(_SUBTOPICS, (False, True)):
            topic = self.topic_for(message_type, is_drill)
            if self.is_report_topic(topic):
                raise ValueError(f"the report topic would also receive the alerts on {topic}")


class Delivery(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: bytes
    qos: int
    mid: int  # its id, by which it is acknowledged; 0 at QoS 0
    is_retained: bool
    received_us: int


class _Client(paho.Client):
    """A client for bursts. All use of paho's private parts is here.

    For each message, paho asks the socket four times, builds a table of MQTT 5's properties, and
    sends an acknowledgement on its own. Together that takes longer than to read and journal it.
    """

    unread = memoryview(b"")  # what has been read ahead
    on_delivery: Callable[[Delivery], None] | None = None  # takes usual messages for `on_message`

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        """In order, and in one write. None is above QoS 1, since no subscription is."""
        packets = [_PUBACK.pack(paho.PUBACK, 2, each.mid) for each in deliveries if each.qos == 1]
        if packets:
            self._packet_queue(paho.PUBACK, b"".join(packets), mid=0, qos=1)

    def _handle_publish(self) -> MQTTErrorCode:
        if self.on_delivery:
            flags = self._in_packet["command"]
            delivery = _delivery(flags, self._in_packet["packet"], self.protocol == paho.MQTTv5)
            if delivery:
                self.on_delivery(delivery)
                return paho.MQTT_ERR_SUCCESS
        return super()._handle_publish()

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self.unread:
            self.unread = memoryview(super()._sock_recv(_READ_BYTES))
        piece = self.unread[:bufsize]
        self.unread = self.unread[bufsize:]
        return bytes(piece)


def _delivery(flags: int, packet: bytearray, has_properties: bool) -> Delivery | None:
    """A PUBLISH packet (MQTT 5, 3.3): its topic, any id, any properties, and then the payload.

    None if it is unusual or malformed, so that paho deals with it.
    """
    qos = (flags >> 1) & 0b11
    is_retained = bool(flags & 1)
    topic_end = 2 + int.from_bytes(packet[:2])
    at = topic_end
    mid = 0
    if qos == 1:
        mid = int.from_bytes(packet[at : at + 2])
        at += 2
    if has_properties:
        if at >= len(packet) or packet[at] >= 128:  # then their length takes more than one byte
            return None
        at += 1 + packet[at]
    topic = packet[2:topic_end].decode(errors="replace")
    if qos > 1 or not topic or at > len(packet):
        return None
    return Delivery(topic, bytes(packet[at:]), qos, mid, is_retained, time.time_ns() // 1000)


def new_client(
    broker: Broker, name: str, version: MQTTProtocolVersion, keep_session: bool = True
) -> _Client:
    """A client that is set up, but not connected."""
    is_version_5 = version == paho.MQTTv5
    clean_session = None if is_version_5 else not keep_session  # version 5 has `clean_start`
    client = _Client(
        CallbackAPIVersion.VERSION2,
        name,
        clean_session,
        protocol=version,
        reconnect_on_failure=False,
    )
    client.max_inflight_messages_set(0)  # the caller keeps count
    try:
        url = urlsplit(broker.url if "//" in broker.url else f"mqtt://{broker.url}")
        if url.scheme not in ("mqtt", "mqtts") or not url.hostname or url.password:
            raise ValueError(
                "write mqtt://HOST:PORT or mqtts://USER@HOST:PORT, with no password in it"
            )
        if url.scheme == "mqtts":
            client.tls_set(str(broker.ca_file) if broker.ca_file else None)
        elif broker.ca_file:
            raise ValueError("a CA file needs mqtts://")
        if url.username:
            client.username_pw_set(unquote(url.username), broker.password)
        broker.check_topics()
        session: dict[str, Any] = {}
        if is_version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _MOST_IN_FLIGHT
            properties.SessionExpiryInterval = _NEVER_EXPIRES if keep_session else 0
            session = {"clean_start": not keep_session, "properties": properties}
        port = url.port or _USUAL_PORTS[url.scheme]
        client.connect_async(url.hostname, port, keepalive=_KEEPALIVE_S, **session)
    except (ValueError, OSError) as error:
        raise InputError(f"MQTT settings: {error}") from None
    return client


class BrokerConnection:
    """For one thread, which calls `turn` again and again. Any thread may `wake` it."""

    def __init__(self, broker: Broker, name: str) -> None:
        self._broker = broker
        self.name = name
        self.is_version_5 = True
        self._knows_version_5 = False  # the broker has answered in it, in this run
        self._is_version_refused = False
        self._is_awaiting_answer = False
        self._hang_ups = 0
        self._retry_at_s = 0.0
        self.most_unconfirmed = 0  # of our own messages, as the broker allows
        self.most_packet_bytes = math.inf
        # A byte sent through this pair ends the wait in `turn`.
        self._wake_receiver, self._wake_sender = socket.socketpair()
        self._wake_sender.setblocking(False)
        self._selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
        self.inbox: deque[Delivery] = deque()
        self.news: deque[tuple[str, Any]] = deque()  # what happened, and its particulars
        self.client = self._new_client()

    def wake(self) -> None:
        with suppress(OSError):
            self._wake_sender.send(b"!")

    def turn(self, longest_wait_s: float) -> None:
        """Connect if it is time to, send what is waiting, and read what has come."""
        if self.client.socket() is None and time.monotonic() >= self._retry_at_s:
            self._connect()
        client = self.client
        if client.want_write():
            client.loop_write()
        link: Any = client.socket()
        with self._selector() as selector:
            selector.register(self._wake_receiver, selectors.EVENT_READ)
            has_room = len(self.inbox) < _MOST_HELD
            wanted = 0
            if has_room:
                wanted |= selectors.EVENT_READ
            if client.want_write():
                wanted |= selectors.EVENT_WRITE
            if link and wanted:
                selector.register(link, wanted)
            ready = {key.fileobj for key, _ in selector.select(longest_wait_s)}
        if self._wake_receiver in ready:
            self._wake_receiver.recv(4096)
        if link in ready and has_room:
            self._read()
        client.loop_misc()

    def drop(self) -> None:
        """Leave the session on the broker, with all that is not acknowledged."""
        self.client.disconnect()
        self.client.loop_write()

    def close(self) -> None:
        self.drop()
        self._wake_receiver.close()
        self._wake_sender.close()

    def _read(self) -> None:
        client = self.client
        try:
            while client.loop_read() == paho.MQTT_ERR_SUCCESS and client.unread:
                pass
        except (ValueError, LookupError) as error:  # such as an answer in another version
            log("the MQTT broker was not understood", logging.WARNING, reason=str(error))
            self.drop()

    def _connect(self) -> None:
        # Nothing of the last connection carries over: its message ids mean nothing now.
        self._choose_version()
        self.client = self._new_client()
        # Two clients with one id would otherwise fall into step, and one never stay to be noticed.
        self._retry_at_s = time.monotonic() + _RETRY_S * random.uniform(0.5, 1.0)
        try:
            self.client.reconnect()
        except OSError as error:
            self.news.append(("unreached", str(error)))
        else:
            link: Any = self.client.socket()
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._is_awaiting_answer = True

    def _new_client(self) -> _Client:
        version = paho.MQTTv5 if self.is_version_5 else paho.MQTTv311
        client = new_client(self._broker, self.name, version)
        client.manual_ack_set(True)
        client.on_socket_register_write = lambda *_: None  # so it writes only in `turn`
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = partial(self._on_answer, "subscribed")
        client.on_unsubscribe = partial(self._on_answer, "unsubscribed")
        client.on_publish = partial(self._on_answer, "published")
        client.on_delivery = self._on_delivery
        client.on_message = self._on_message
        return client

    def _on_delivery(self, delivery: Delivery) -> None:
        self.inbox.append(delivery)

    def _on_message(self, _: Any, __: Any, message: Any) -> None:
        payload = bytes(message.payload)
        now_us = time.time_ns() // 1000
        delivery = Delivery(
            message.topic, payload, message.qos, message.mid, message.retain, now_us
        )
        self.inbox.append(delivery)

    def _on_answer(self, what: str, _: Any, __: Any, mid: int, reason: Any, ___: Any) -> None:
        if isinstance(reason, list):  # one for each topic; none for an unsubscription in 3.1.1
            reason = reason[0] if reason else None
        self.news.append((what, (mid, reason)))

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        allowed = getattr(properties, "ReceiveMaximum", _MOST_UNCONFIRMED)
        self.most_unconfirmed = min(allowed, _MOST_UNCONFIRMED)
        self.most_packet_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        self._is_awaiting_answer = False
        self._is_version_refused = reason == "Unsupported protocol version"
        if self.is_version_5 and not self._is_version_refused:
            self._knows_version_5 = True
        if reason.is_failure:
            self.news.append(("refused", str(reason)))
        else:
            self.news.append(("connected", flags.session_present))

    def _on_disconnect(self, _: Any, __: Any, ___: Any, reason: Any, ____: Any) -> None:
        # The broker sends those of QoS 1 again, under new ids.
        self.inbox = deque(delivery for delivery in self.inbox if delivery.qos == 0)
        self.news.append(("disconnected", reason))

    def _choose_version(self) -> None:
        """An older broker refuses MQTT 5, or just hangs up. But so does a bad link, and 3.1.1
        loses bursts. So 5 is always tried again, and a broker that has spoken it is believed.
        """
        if self._is_awaiting_answer and self.is_version_5:
            self._hang_ups += 1
        else:
            self._hang_ups = 0
        seems_old = self._hang_ups >= _MOST_HANG_UPS and not self._knows_version_5
        is_refused = self._is_version_refused and self.is_version_5
        self.is_version_5 = not (seems_old or is_refused)
        self._is_awaiting_answer = False
        self._is_version_refused = False

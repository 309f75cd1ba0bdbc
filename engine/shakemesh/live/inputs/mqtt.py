"""The service's link to an MQTT broker: its session, the reports in and the alerts out.

One thread does both. A report is acknowledged only once it is in the journal, so until then the
broker keeps it. Acknowledgements must go in order. So a message that is refused for now, while
others could pass, is parked: it is journalled as bytes, acknowledged, and offered again later.
"""

import logging
import math
import secrets
import socket
import threading
import time
from contextlib import suppress
from functools import lru_cache
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.live.config import Backlog, Refusal
from shakemesh.live.delivery.way import DELIVERED, OutboxEntry, Outcome, Way
from shakemesh.live.events.state import iso_time
from shakemesh.live.inputs.broker import Broker, BrokerConnection, Delivery
from shakemesh.live.inputs.parsing import Parsed, unreadable
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.statements import park, set_fact, unpark
from shakemesh.live.telemetry import InputHealth, log, to_json

# --------------------------------------------------------------------------------------------------
# Whose session on the broker this is, what it subscribes to, and whether it is well.
#
# The session holds the reports that came while the link was down. So the client id is given up only
# on evidence that another client is using it, and never because connections are short.


_BRIEF_S = 3.0  # two clients with one id throw each other out every second
_MOST_BRIEF_CONNECTIONS = 3  # in a row; then the link is said to keep dropping
_MOST_TAKEOVERS = 2  # in a row; one may be our own last attempt, delayed on a bad link
_SESSION_TAKEN_OVER = 0x8E  # MQTT 5, 3.14.2.1
_NO_SUBSCRIPTION_EXISTED = 0x11  # MQTT 5, 3.11.3


class Session:
    def __init__(self, broker: Broker, pipeline: Pipeline) -> None:
        self._broker = broker
        self._journal = pipeline.journal
        self._metrics = pipeline.metrics
        self._health = InputHealth("not yet connected")
        self._metrics.inputs["mqtt"] = self._health
        self._connected_s: float | None = None
        self._brief_connections = 0
        self._takeovers = 0
        self._loss = ""  # of reports, in this run
        self._marker = _Marker(broker.marker_topic)
        self.name = broker.client_id or self._own_name()
        self._health.facts["client_id"] = self.name

    def hear(self, what: str, particulars: Any, connection: BrokerConnection, now_s: float) -> None:
        """Take one item of the connection's news."""
        if what == "connected":
            self._connected_s = now_s
            self._connected(particulars, connection)
        elif what == "disconnected":
            self._disconnected(particulars, connection, now_s)
        elif what == "refused":
            self._report(f"the broker refused the connection: {particulars}")
        elif what == "unreached":
            self._report(f"the broker was not reached: {particulars}")
        else:
            self._answered(what, particulars, connection)

    def look(self, now_s: float) -> None:
        """Keep the warning up to date: a link that holds again is well."""
        if self._connected_s is not None and now_s - self._connected_s >= _BRIEF_S:
            self._brief_connections = 0
        dropping = ""
        if self._brief_connections >= _MOST_BRIEF_CONNECTIONS:
            dropping = "the connection keeps dropping: a bad link, or another client has its id"
        warning = "; ".join(filter(None, [self._loss, dropping]))
        if warning and warning != self._health.warning:
            log(f"MQTT: {warning}", logging.ERROR)
        self._health.warning = warning

    def _own_name(self) -> str:
        """It belongs to the store. A copy of the store, such as a standby's, takes another."""
        path = self._journal.path.resolve()
        here = {"home_file": str(path.stat().st_ino), "home": f"{socket.gethostname()}:{path}"}
        name: str = self._journal.fact("mqtt_client") or f"shakemesh-{self._journal.fact('id')}"
        # A store that was only moved keeps its inode, and one that was restored keeps its path.
        if all(self._journal.fact(fact) not in (None, value) for fact, value in here.items()):
            was = name
            name = _new_name()
            log("this store is a copy, so it has its own MQTT session", was=was, client_id=name)
        self._remember(mqtt_client=name, **here)
        return name

    def _connected(self, session_present: bool, connection: BrokerConnection) -> None:
        topic = self._broker.topic
        self._health.facts["protocol"] = "5" if connection.is_version_5 else "3.1.1"
        if not session_present and self._journal.fact("mqtt_session") == self.name:
            self._metrics.mqtt_sessions_lost.inc()
            self._loss = (
                f"the broker had lost the session at {iso_time(time.time_ns() // 1000)}: "
                "reports sent while it was disconnected are missing"
            )
        connection.client.subscribe(topic, qos=1)
        former = self._journal.fact("mqtt_topic") or Broker.topic
        if session_present and former != topic:
            connection.client.unsubscribe(former)
        else:
            self._remember(mqtt_topic=topic)
        if session_present and self._brief_connections and connection.is_version_5:
            self._marker.flip(connection)
        else:
            self._marker = _Marker(self._broker.marker_topic)

    def _answered(self, what: str, particulars: Any, connection: BrokerConnection) -> None:
        mid, reason = particulars
        if self._marker.hear(what, mid, reason, connection):
            return
        if what == "unsubscribed":
            self._remember(mqtt_topic=self._broker.topic)
        elif reason.is_failure:
            self._report(f"the broker refused the subscription: {reason}")
        else:
            self._remember(mqtt_session=self.name)
            self._report("")

    def _disconnected(self, reason: Any, connection: BrokerConnection, now_s: float) -> None:
        if self._connected_s is None:
            self._report(self._health.problem or "the broker hung up")
            return
        was_brief = now_s - self._connected_s < _BRIEF_S
        self._connected_s = None
        self._brief_connections = self._brief_connections + 1 if was_brief else 0
        self._report("disconnected from the broker")
        if reason.value == _SESSION_TAKEN_OVER or (was_brief and self._marker.was_flipped):
            self._takeovers += 1
        else:
            self._takeovers = 0
        if self._takeovers >= _MOST_TAKEOVERS:
            self._give_way(connection)

    def _give_way(self, connection: BrokerConnection) -> None:
        self._loss = f"another client used the id {self.name}, and took some reports"
        self._takeovers = 0
        if not self._broker.client_id:
            self.name = _new_name()
            connection.name = self.name
            self._health.facts["client_id"] = self.name
            self._remember(mqtt_client=self.name)

    def _report(self, problem: str) -> None:
        """Put a problem into the status, or "" for none, and log any change."""
        if problem and problem != self._health.problem:
            log(f"MQTT: {problem}", logging.WARNING)
        elif self._health.problem and not problem:
            log("MQTT subscribed")
        self._health.problem = problem
        self._metrics.mqtt_connected.set(not problem)

    def _remember(self, **facts: str) -> None:
        with suppress(Refusal):
            self._journal.write([set_fact(*fact) for fact in facts.items()])


class _Marker:
    """Evidence of a second service in this session, from a broker that hangs up with no reason,
    as mosquitto 2.0.11 does.

    While connections are brief, each one flips a subscription to an unused topic on or off, and
    the broker says how it stood. If that is not how we left it, another service has flipped it.
    A bad link cannot.
    """

    def __init__(self, topic: str) -> None:
        self.was_flipped = False  # by another, just before this connection
        self._topic = topic
        self._left_on: bool | None = None  # None unless the broker has confirmed it
        self._expected_on: bool | None = None
        self._mid: int | None = None  # of the request that awaits its answer
        self._is_reading = False

    def flip(self, connection: BrokerConnection) -> None:
        self.was_flipped = False
        self._expected_on = self._left_on
        self._left_on = None
        self._is_reading = True
        _, self._mid = connection.client.unsubscribe(self._topic)

    def hear(self, what: str, mid: int, reason: Any, connection: BrokerConnection) -> bool:
        """Whether this answer was to one of the marker's requests."""
        if mid != self._mid:
            return False
        self._mid = None
        if reason.is_failure:
            return True
        is_on = bool(reason.value != _NO_SUBSCRIPTION_EXISTED)
        if self._is_reading:
            self._is_reading = False
            self.was_flipped = self._expected_on not in (None, is_on)
            if is_on:  # asked again, since some brokers answer "success" whatever they had
                _, self._mid = connection.client.unsubscribe(self._topic)
            else:
                _, self._mid = connection.client.subscribe(self._topic, qos=0)
        elif what == "subscribed":
            self._left_on = True
        elif not is_on:
            self._left_on = False
        return True


def _new_name() -> str:
    return f"shakemesh-{secrets.token_hex(6)}"


# --------------------------------------------------------------------------------------------------
# MQTT: reports in and alerts out, both at QoS 1 in a persistent session.


_LONGEST_BATCH_S = 0.03  # of parsing; alerts wait for it
_RETRY_S = 0.5  # after the gate has refused a message
_IDLE_WAIT_S = 0.2  # for the socket, when there is nothing to do
_PARKED_AT_ONCE = 200  # so that new reports and alerts do not wait long for them
_READ_OUTBOX_EVERY_S = 1.0  # in case a message was journalled with no notice
_PUBLISH_OVERHEAD_BYTES = 10  # at most: fixed header, topic length, id and property length
# Unspecified, implementation specific, identifier in use, and quota exceeded (MQTT 5, 3.4.2.1).
_PASSING_REFUSALS = (0x80, 0x83, 0x91, 0x97)


class MqttLink:
    def __init__(self, broker: Broker, pipeline: Pipeline, way: Way) -> None:
        self._broker = broker
        self._pipeline = pipeline
        self._journal = pipeline.journal
        self._session = Session(broker, pipeline)
        self._connection = BrokerConnection(broker, self._session.name)
        self._way = way
        self._in_flight: dict[int, OutboxEntry] = {}  # by message id
        self._read_outbox_at_s = 0.0
        self._paused_until_s = 0.0  # no report is taken before this
        self._unpark_at_s = 0.0
        self._last_tried_parked = 0  # its number
        self._archived_us = self._journal.fact("archived_us") or -math.inf
        self._is_wanted = lru_cache(65_536)(broker.is_report_topic)
        self._stopping = threading.Event()
        self._worker = threading.Thread(target=self._work, name="shakemesh-mqtt", daemon=True)
        way.wake = self._wake

    def start(self) -> None:
        self._worker.start()

    def stop(self) -> None:
        self._stopping.set()
        self._connection.wake()
        if self._worker.is_alive():
            self._worker.join()
        self._connection.close()

    def _wake(self) -> None:
        if self._read_outbox_at_s:  # else it is awake already
            self._read_outbox_at_s = 0.0
            self._connection.wake()

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._turn()
            except Exception:  # the broker still has whatever was not acknowledged
                log("the MQTT link failed", logging.ERROR, trace=True)
                self._connection.drop()
                self._stopping.wait(1)
        self._connection.inbox.clear()
        self._send_alerts()
        self._connection.turn(0)

    def _turn(self) -> None:
        connection = self._connection
        can_take = time.monotonic() > self._paused_until_s
        has_work = can_take and bool(connection.inbox)
        connection.turn(0 if has_work else _IDLE_WAIT_S)
        while connection.news:
            what, particulars = connection.news.popleft()
            if what == "published":
                self._published(*particulars)
                continue
            if what == "disconnected":
                for entry in self._in_flight.values():
                    self._way.give_back(entry)
                self._in_flight.clear()
            self._session.hear(what, particulars, connection, time.monotonic())
        self._session.look(time.monotonic())
        self._send_alerts()
        if can_take:
            self._take()
            self._take_parked()

    def _take(self) -> None:
        """Acknowledge only what is on disk. While nothing can be, the broker holds the rest."""
        inbox = self._connection.inbox
        until_s = time.monotonic() + _LONGEST_BATCH_S
        batch: list[tuple[Parsed, int]] = []
        for message in inbox:
            batch.append((self._read(message), message.received_us))
            if time.monotonic() > until_s:
                break
        if not batch:
            return
        taken = []
        for outcome in self._pipeline.gate.admit(batch, "mqtt"):
            if isinstance(outcome, Refusal) and not self._set_aside(inbox[0], outcome):
                # Acknowledgements go in order. Those after it are taken again, which is harmless.
                self._paused_until_s = time.monotonic() + _RETRY_S
                break
            taken.append(inbox.popleft())
        self._connection.client.acknowledge(taken)

    def _set_aside(self, message: Delivery, refusal: Refusal) -> bool:
        """Park or reject a refused message, so that it does not block the rest.

        Returns whether that is journalled, so that the message may be acknowledged.
        """
        if isinstance(refusal, Backlog) or refusal.status == 507:  # the rest would be refused too
            return False
        if refusal.status == 429:  # it may pass later
            parsed = Parsed([], [])
            also = [park(message.received_us, message.payload)]
        else:
            parsed = unreadable(str(refusal))
            also = []
        (outcome,) = self._pipeline.gate.admit([(parsed, message.received_us)], "mqtt", also)
        return not isinstance(outcome, Refusal)

    def _take_parked(self) -> None:
        """Offer the next few parked messages to the gate. After the last, start from the first."""
        if time.monotonic() < self._unpark_at_s:
            return
        parked = self._journal.parked_after(self._last_tried_parked, _PARKED_AT_ONCE)
        numbers = [number for number, _, _ in parked]
        self._last_tried_parked = numbers[-1] if len(numbers) == _PARKED_AT_ONCE else 0
        self._unpark_at_s = time.monotonic() + _RETRY_S
        if not parked:
            return
        batch = [(self._parsed(payload), received_us) for _, received_us, payload in parked]
        pairs = zip(numbers, self._pipeline.gate.admit(batch, "mqtt"), strict=True)
        taken = [number for number, outcome in pairs if not isinstance(outcome, Refusal)]
        if taken:
            self._unpark_at_s = 0.0
            with suppress(Refusal):
                self._journal.write([unpark(taken)])

    def _read(self, message: Delivery) -> Parsed:
        if not self._is_wanted(message.topic):
            return unreadable(f"the topic {message.topic} is not under {self._broker.topic}")
        parsed = self._parsed(message.payload)
        if message.is_retained:
            if not all(report.timed for report in parsed.reports):
                return unreadable("a retained message without a time may be of any age")
            if any(report.time_us <= self._archived_us for report in parsed.reports):
                return unreadable("a retained message is from before the store was archived")
        return parsed

    def _parsed(self, payload: bytes) -> Parsed:
        if len(payload) > self._pipeline.config.limits.body_bytes:
            return unreadable("the message is over the size limit")
        try:
            return self._pipeline.gate.parse(bytes(payload))
        except InputError as error:
            return unreadable(str(error))
        except Exception:  # a message that kills the worker would come back for ever
            log("a message could not be read", logging.ERROR, trace=True)
            return unreadable("the message could not be read")

    def _send_alerts(self) -> None:
        connection = self._connection
        now_s = time.monotonic()
        if now_s >= self._read_outbox_at_s:
            self._read_outbox_at_s = now_s + _READ_OUTBOX_EVERY_S
            self._way.read(now_s)
        while (
            connection.client.is_connected() and len(self._in_flight) < connection.most_unconfirmed
        ):
            entry = self._way.take(now_s)
            if entry is None:
                break
            self._publish(entry)
        self._way.record()

    def _publish(self, entry: OutboxEntry) -> None:
        topic = self._broker.topic_for(entry.type, bool(entry.body.get("drill")))
        payload = to_json(entry.body).encode()
        size = len(payload) + len(topic.encode()) + _PUBLISH_OVERHEAD_BYTES
        if size > self._connection.most_packet_bytes:  # the broker would hang up, again and again
            outcome = Outcome("refused", "it is over the broker's largest packet size")
            self._way.settle(entry, outcome, time.monotonic())
        else:
            sent = self._connection.client.publish(topic, payload, qos=1)
            self._in_flight[sent.mid] = entry

    def _published(self, mid: int, reason: Any) -> None:
        entry = self._in_flight.pop(mid, None)
        if entry is None:
            return
        outcome = DELIVERED
        if reason.value in _PASSING_REFUSALS:
            outcome = Outcome("failed", f"the broker answered: {reason}")
        elif reason.is_failure:
            outcome = Outcome("refused", f"the broker answered: {reason}")
        self._way.settle(entry, outcome, time.monotonic())

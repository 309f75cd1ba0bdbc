"""The persistent session on the broker: whose it is, what it subscribes to, and its health.

The session holds the reports that came while the link was down. So the client id is given up only
on evidence that another client is using it, and never because connections are short.
"""

import logging
import secrets
import socket
import time
from contextlib import suppress
from typing import Any

from shakemesh.live.config import Refusal
from shakemesh.live.events.state import iso_time
from shakemesh.live.inputs.broker import Broker, BrokerConnection
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.statements import set_fact
from shakemesh.live.telemetry import InputHealth, log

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

"""The service's link to an MQTT broker: reports in and alerts out, both at QoS 1.

One thread does both. A report is acknowledged only once it is in the journal, so until then the
broker keeps it. Acknowledgements must go in order. So a message that is refused for now, while
others could pass, is parked: it is journalled as bytes, acknowledged, and offered again later.
"""

import logging
import math
import threading
import time
from contextlib import suppress
from functools import lru_cache
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.live.config import Backlog, Refusal
from shakemesh.live.delivery.way import DELIVERED, OutboxEntry, Outcome, Way
from shakemesh.live.inputs.broker import Broker, BrokerConnection, Delivery
from shakemesh.live.inputs.mqtt_session import Session
from shakemesh.live.inputs.parsing import Parsed, unreadable
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.statements import park, unpark
from shakemesh.live.telemetry import log, to_json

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

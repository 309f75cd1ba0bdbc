"""The MQTT link in this process, against mosquitto."""

import json
import socketserver
import time
from contextlib import contextmanager

import pytest
from paho.mqtt import publish

from messages import journal_messages
from pipelines import Live, lattice
from receivers import Link, listening
from servers import Mosquitto, records, until
from shakemesh.core.errors import InputError
from shakemesh.live.alerts.messages import ALERT_TYPES, SILENCE_TYPES
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.inputs import broker as connection
from shakemesh.live.inputs.broker import Broker, BrokerConnection
from shakemesh.live.inputs.mqtt import MqttLink

TAKEN_OVER = bytes([0xE0, 2, 0x8E, 0])  # DISCONNECT, as MQTT 5 has a broker say it


@pytest.fixture(autouse=True)
def quick_reconnection(monkeypatch):
    monkeypatch.setattr(connection, "_RETRY_S", 0.05)


@contextmanager
def linked(store, address, **names):
    pipeline = Live(store).pipeline
    outbox = Outbox(pipeline)
    way = outbox.add("mqtt", ALERT_TYPES + SILENCE_TYPES, drills=True)
    link = MqttLink(Broker(address, **names), pipeline, way)
    outbox.open()
    link.start()
    try:
        health = pipeline.metrics.inputs["mqtt"]
        until(lambda: not health.problem)
        yield pipeline, outbox, health
    finally:
        link.stop()
        pipeline.close()


def reconnect(link, health, last_words=b""):
    attempts = link.attempts
    link.cut(last_words)
    until(lambda: link.attempts > attempts and not health.problem)


def test_a_flapping_link_keeps_its_session_loses_nothing_and_is_a_problem(tmp_path):
    rows = records(lattice().assign(event="e"))
    with Mosquitto(tmp_path) as broker, Link(broker.port) as link:
        heard, listener = listening(broker, "shakemesh/alerts")
        with linked(tmp_path / "store", link.address) as (pipeline, _, health):
            name = health.facts["client_id"]
            for flap in range(6):
                attempts = link.attempts
                link.is_up = False
                journal_messages(pipeline, *({"name": f"z{flap}-{n}"} for n in range(50)))
                link.cut()
                payloads = map(json.dumps, rows[5 * flap : 5 * flap + 5])
                messages = [("shakemesh/reports/x", payload, 1, False) for payload in payloads]
                publish.multiple(messages, "127.0.0.1", broker.port)
                until(lambda: link.attempts > attempts + flap % 3)  # noqa: B023
                link.is_up = True
                until(lambda: not health.problem)
                assert (health.facts["client_id"], health.facts["protocol"]) == (name, "5")
                time.sleep(0.05)  # for the marker's answers
            assert "keeps dropping" in health.warning
            until(lambda: len({r.station for _, r in pipeline.journal.reports_after(0)}) == 30)
            until(lambda: len({body["number"] for _, body in heard}) == 300)
            until(lambda: not health.warning)
        listener.disconnect()


def test_the_id_is_given_up_when_the_broker_says_twice_that_it_was_taken_over(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Link(broker.port) as link,
        linked(tmp_path / "store", link.address) as (_, _, health),
    ):
        name = health.facts["client_id"]
        for last_words in (TAKEN_OVER, b"", TAKEN_OVER, TAKEN_OVER):
            assert health.facts["client_id"] == name
            time.sleep(0.1)  # so that the last words do not land inside another packet
            reconnect(link, health, last_words)
        assert health.facts["client_id"] != name
        assert f"another client used the id {name}" in health.warning


def test_a_broker_that_hangs_up_on_mqtt_5_is_spoken_to_in_3_1_1():
    levels = []

    class HangingUp(socketserver.BaseRequestHandler):
        def handle(self):
            levels.append(self.request.recv(1000).partition(b"MQTT")[2][0])

    with socketserver.TCPServer(("127.0.0.1", 0), HangingUp) as server:
        server.timeout = 0
        client = BrokerConnection(Broker(f"127.0.0.1:{server.server_address[1]}"), "old")
        while len(levels) < 6:
            client.turn(0.01)
            server.handle_request()
        client.close()
    assert levels == [5, 5, 4] * 2  # level 4 is MQTT 3.1.1


def test_a_broker_added_to_a_store_gets_no_past_and_each_type_has_its_topic(tmp_path):
    before = Live(tmp_path / "store").pipeline
    journal_messages(before, {"name": "past"})
    before.close()
    with Mosquitto(tmp_path) as broker:
        heard, listener = listening(broker, "shakemesh/#")
        with linked(tmp_path / "store", f"127.0.0.1:{broker.port}") as (pipeline, _, _):
            types = ("silent", "silence_ended", "alert", "withdrawal")
            journal_messages(pipeline, *({"name": "a", "type": kind} for kind in types))
            until(lambda: len(heard) >= 4)
            journal_messages(pipeline, {"name": "a", "type": "silent", "drill": True})
            until(lambda: len(heard) >= 5)
        listener.disconnect()
    assert [(topic.removeprefix("shakemesh/"), body["number"]) for topic, body in heard] == [
        ("alerts/silent", 2),
        ("alerts/silent", 3),
        ("alerts", 4),
        ("alerts/withdrawals", 5),
        ("alerts-drill/silent", 6),
    ]


def test_what_the_broker_will_not_take_is_parked_and_the_rest_goes(tmp_path):
    (rules := tmp_path / "acl").write_text("topic readwrite shakemesh/alerts\n")
    settings = "allow_anonymous true", f"acl_file {rules}", "max_packet_size 1000"
    with Mosquitto(tmp_path, *settings) as broker:
        heard, listener = listening(broker, "shakemesh/alerts")
        with linked(tmp_path / "store", f"127.0.0.1:{broker.port}") as (pipeline, outbox, _):
            long = {"name": "b", "note": "x" * 1000}
            journal_messages(pipeline, {"name": "a", "type": "silent"}, long, {"name": "a"})
            assert until(lambda: heard)[0][1]["number"] == 3
            assert sorted(row["reason"] for row in outbox.entries(9, 0)["parked"]) == [
                "it is over the broker's largest packet size",
                "the broker answered: Not authorized",
            ]
        listener.disconnect()


def test_a_shared_subscription_brings_reports(tmp_path):
    topic = "$share/group/shakemesh/reports/#"
    with (
        Mosquitto(tmp_path) as broker,
        linked(tmp_path / "store", f"127.0.0.1:{broker.port}", topic=topic) as (pipeline, _, _),
    ):
        payload = json.dumps(records(lattice()))
        publish.single("shakemesh/reports/x", payload, 1, hostname="127.0.0.1", port=broker.port)
        until(lambda: pipeline.journal.sequence == 30)


@pytest.mark.parametrize(
    "topic",
    [
        "shakemesh/#",
        "$share/group/shakemesh/#",
        "$queue/shakemesh/alerts",
        "$share/group/shakemesh/+/silent",
        "shakemesh/alerts-drill/#",
    ],
)
def test_no_message_may_come_back_as_a_report(topic):
    with pytest.raises(InputError, match="would also receive the alerts"):
        BrokerConnection(Broker("127.0.0.1:1", topic=topic), "x")

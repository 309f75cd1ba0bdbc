import json
import subprocess

import pytest
from paho.mqtt import MQTTException, publish
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from receivers import listening
from servers import Mosquitto, Server, records, until, zones_file
from twin import TOKYO, network

TABLE = network(300).assign(event="e")


def send(broker, table, *more, **options):
    messages = [
        ("shakemesh/reports/x", body, 1, False)
        for body in (*more, *map(json.dumps, records(table)))
    ]
    publish.multiple(messages, "127.0.0.1", broker.port, **options)


def test_nothing_is_lost_to_a_kill_or_a_broker_restart_and_alerts_go_out(tmp_path):
    zones = zones_file(tmp_path / "zones.json", ("block", TOKYO, {"threshold": 500}))
    with (
        Mosquitto(tmp_path) as broker,
        Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}", "--zones", zones) as server,
    ):
        server.subscribed()
        send(broker, TABLE[:150], "not a report")
        server.kill()
        send(broker, TABLE[150:200])
        server.start().event("e", stations=200)

        alerts = []
        listener = paho.Client(paho.CallbackAPIVersion.VERSION2, "listener", clean_session=False)
        listener.on_message = lambda _, __, message: alerts.append(json.loads(message.payload))
        listener.on_subscribe = lambda *_: alerts.append("listening")
        listener.connect("127.0.0.1", broker.port)
        listener.subscribe("shakemesh/alerts", 1)
        listener.loop_start()
        until(lambda: alerts)
        broker.stop()
        server.post(TABLE[:1].assign(si=900.0))  # fires while there is no broker
        broker.start()
        send(broker, TABLE[200:])
        server.event("e", stations=300)
        assert until(lambda: alerts[1:])[0]["name"] == "block"
        listener.disconnect()
        listener.loop_stop()


def test_tls_and_a_password(tmp_path):
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "ca.pem", "passwords"))
    broker = Mosquitto(
        tmp_path, f"certfile {certificate}", f"keyfile {key}", f"password_file {passwords}"
    )
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(
        [*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, "gas", "open-sesame"], check=True)
    login = {
        "auth": {"username": "gas", "password": "open-sesame"},
        "tls": {"ca_certs": str(certificate)},
    }
    arguments = "--mqtt", f"mqtts://gas@127.0.0.1:{broker.port}", "--mqtt-ca", certificate
    with broker, Server(tmp_path, *arguments, SHAKEMESH_MQTT_PASSWORD="open-sesame") as server:
        server.subscribed()
        with pytest.raises(MQTTException, match="uthori"):
            send(broker, TABLE[:1], tls=login["tls"].copy())
        send(broker, TABLE[:5], **login)
        server.event("e", stations=5)
    assert "open-sesame" not in server.log.read_text()


def test_retained_messages_an_old_topic_a_dead_broker_and_a_lost_session(tmp_path):
    broker = Mosquitto(tmp_path).start()
    retained = [(f"old/{row['station']}", json.dumps(row), 1, True) for row in records(network(3))]
    publish.multiple(retained, "127.0.0.1", broker.port)
    with Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}", "--mqtt-topic", "old/#") as server:
        until(lambda: server.metric('reports_total{input="mqtt",outcome="rejected"}') == 3)
        assert server.http.get("/v1/events").json() == []

        server.kill()
        del server.command[-2:]
        server.start().subscribed()
        publish.multiple(retained, "127.0.0.1", broker.port)
        send(broker, TABLE[:2])
        server.event("e", stations=2)
        assert server.metric('reports_total{input="mqtt",outcome="rejected"}') == 0
        assert server.http.get("/v1/status").json()["ok"]

        broker.stop()
        until(lambda: server.http.get("/readyz").status_code == 503)
        assert not server.http.get("/v1/status").json()["inputs"]["mqtt"]["ok"]
        (tmp_path / "mosquitto.db").unlink()
        with broker:
            server.subscribed()
            status = server.http.get("/v1/status").json()
    assert (status["ready"], "lost the session" in status["problems"][0]) == (True, True)


def test_at_the_open_event_limit_reports_wait_on_disk(tmp_path):
    limit = "--max-open-events", 1, "--quiet", 2
    with (
        Mosquitto(tmp_path) as broker,
        Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}", *limit) as server,
    ):
        server.subscribed()
        send(broker, TABLE[:9].assign(event=["a"] + ["b"] * 7 + ["a"]))
        server.event("a", stations=2)
        until(lambda: server.http.get("/v1/status").json()["store"]["parked_messages"] == 7)
        server.kill()
        server.start().event("b", stations=7)


def test_a_standby_gets_everything_and_its_alerts_can_be_told_as_repeats(tmp_path, cli):
    zones = zones_file(tmp_path / "zones.json", ("block", TOKYO, {"threshold": 500}))
    (tmp_path / "standby").mkdir()
    with Mosquitto(tmp_path) as broker:
        arguments = "--mqtt", f"127.0.0.1:{broker.port}", "--zones", zones
        heard, listener = listening(broker, "shakemesh/#")
        with Server(tmp_path, *arguments) as primary:
            primary.subscribed()
            cli(f"store backup {primary.store} -o {tmp_path}/standby/store")
            with Server(tmp_path / "standby", *arguments) as standby:
                standby.subscribed()
                send(broker, TABLE.assign(si=900.0))
                for server in (primary, standby):
                    server.event("e", stations=300)
            TABLE[:5].assign(si=900.0).to_csv("quake.csv", index=False)
            cli(f"replay quake.csv --to {primary.url} --speed inf --rename practice --drill")
            primary.post(TABLE[:1].assign(event="slip", si=900.0))
            primary.event("slip")
            primary.http.post("/v1/events/slip/exclude?station=S0000")
            until(lambda: heard[-1][0] == "shakemesh/alerts/withdrawals")
        listener.disconnect()
    alerts = [(topic, body) for topic, body in heard if "alerts" in topic]
    assert [(topic.removeprefix("shakemesh/"), body["event"]) for topic, body in alerts] == [
        ("alerts", "e"),
        ("alerts", "e"),
        ("alerts-drill", "practice"),
        ("alerts", "slip"),
        ("alerts/withdrawals", "slip"),
    ]
    assert alerts[0][1]["id"] == alerts[1][1]["id"] != alerts[3][1]["id"]


def test_two_stores_that_throw_each_other_off_the_broker_part(tmp_path):
    (tmp_path / "twin").mkdir()
    with Mosquitto(tmp_path) as broker:
        arguments = "--mqtt", f"127.0.0.1:{broker.port}"
        with Server(tmp_path, *arguments) as first:
            name = first.http.get("/v1/status").json()["inputs"]["mqtt"]["client_id"]
            with Server(tmp_path / "twin", *arguments, "--mqtt-client-id", name) as second:
                until(lambda: "another client used" in first.http.get("/v1/status").text)
                for server in (first, second):
                    server.subscribed()
                send(broker, TABLE)
                for server in (first, second):
                    server.event("e", stations=300)


def test_reports_with_properties_of_any_length_and_at_either_qos_are_read_whole(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}") as server,
    ):
        server.subscribed()
        sensor = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        sensor.connect("127.0.0.1", broker.port)
        sensor.loop_start()
        forms = [(length, qos) for length in (0, 20, 300) for qos in (0, 1)]
        for (length, qos), row in zip(forms, records(TABLE), strict=False):
            properties = Properties(PacketTypes.PUBLISH)
            if length:
                properties.UserProperty = ("note", "x" * length)
            sensor.publish("shakemesh/reports/東京", json.dumps(row), qos, properties=properties)
        server.event("e", stations=len(forms))
        sensor.disconnect()
        sensor.loop_stop()

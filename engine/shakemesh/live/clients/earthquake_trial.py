"""One earthquake through a service of its own, from its reports to a receiver of its alerts.

`play_earthquake` starts the service on a new store, and sends the earthquake by HTTP, MQTT or
SeedLink. When nothing more arrives, it stops the service, and compares its journal with what was
sent and with what the receiver got.
"""

import json
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self
from urllib.parse import quote

import numpy as np
import paho.mqtt.client as paho
import pandas as pd

from shakemesh.core.errors import ShakemeshError
from shakemesh.core.maps import IN_MAP
from shakemesh.impact.places import Places
from shakemesh.impact.thresholds import PROVISIONAL
from shakemesh.live.alerts.messages import ALERT
from shakemesh.live.clients.bench import DRAIN_S, LEAD_S, SENDERS, Listener, running_service
from shakemesh.live.clients.load import connect, end_session, post_all, publish_all
from shakemesh.live.clients.made_up_shaking import MadeUpReadings, waveforms_of
from shakemesh.live.clients.seedlink_server import Player
from shakemesh.live.clients.trial_log import TrialLog, alert_samples, lost_alerts
from shakemesh.live.inputs.broker import Broker
from shakemesh.live.reports import WHOLE, Report
from shakemesh.live.store.journal import Journal
from shakemesh.writers.seed import write_inventory

_SUBSCRIBING_S = 10.0  # the longest wait for the broker's answer

_STILL_S = 2.5  # longer than a fit may lag, or than a station may be late
_LOOK_EVERY_S = 0.25

DueUs = Callable[[Report], float]


@dataclass(frozen=True)
class EarthquakeTrial:
    way: str  # "http", "mqtt" or "seedlink"
    arguments: Sequence[str]  # of the service, with no receiver; for MQTT, with the broker
    places: Places
    token: str | None = None
    broker: Broker | None = None
    drops_suspects: bool = False


@dataclass(frozen=True)
class Result:
    samples: pd.DataFrame
    reports: int  # in the journal
    reports_lost: int  # stations that sent, and of which nothing is in it
    alerts_lost: list[str]
    held_back: int  # places that were still provisional at the end


def play_earthquake(trial: EarthquakeTrial, readings: MadeUpReadings, seed: int) -> Result:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        arguments = list(trial.arguments)
        receiver: Receiver
        if trial.broker:
            receiver = stack.enter_context(MqttReceiver(trial.broker))
            stack.callback(end_session, trial.broker, trial.broker.client_id)
        else:
            hook = stack.enter_context(WebhookReceiver())
            receiver = hook
            arguments += ["--webhook", hook.url]
        player = None
        if trial.way == "seedlink":
            playlist, readings = waveforms_of(readings, int(time.time()) * 10**9, seed)
            write_inventory(playlist.channels, folder / "inventory.xml")
            player = stack.enter_context(Player(playlist.packets, 0, speed=1))
            threading.Thread(target=player.serve_forever, args=(0.05,), daemon=True).start()
            stack.callback(player.shutdown)
            arguments += ["--seedlink", f"127.0.0.1:{player.server_address[1]}"]
            arguments += ["--inventory", str(folder / "inventory.xml")]

        with running_service(arguments, folder / "store") as service:
            listener = Listener(service, trial.token)
            if player:
                due_us = _await_waveforms(player)
                reports_expected = 0
            else:
                due_us = _send(trial, listener, readings)
                reports_expected = len(readings.stations)
            _await_stillness(listener, receiver, reports_expected)
            places, stations = _last_state(listener)
        with closing(Journal(folder / "store")) as journal:
            reports = journal.reports_after(0)
            alerts = [body for body in journal.alerts_after(0) if body["type"] == ALERT]

    due = np.array([due_us(report) for _, report in reports], float)
    trace = TrialLog(reports, due, listener.revisions, alerts, receiver.arrived_us)
    left_out = {row["station"] for row in stations if row["status"] not in IN_MAP}
    heard = {report.station for _, report in reports}
    ignored = left_out & heard if trial.drops_suspects else set()
    return Result(
        alert_samples(trace, trial.places, ignored),
        len(reports),
        # A station below the trigger need not turn its waveforms into a report.
        0 if player else len(readings.stations) - len(heard),
        lost_alerts(trace, trial.places, readings, ignored),
        sum(place["verdict"] == PROVISIONAL for place in places),
    )


class Receiver:
    def __init__(self) -> None:
        self.arrived_us: dict[str, int] = {}  # by the alert's id

    def note(self, body: bytes) -> None:
        """A message may come twice, and the first time counts."""
        now_us = time.time_ns() // 1000
        with suppress(ValueError, LookupError, TypeError):  # it is not the service's
            message = json.loads(body)
            if message["type"] == ALERT:
                self.arrived_us.setdefault(message["id"], now_us)


class WebhookReceiver(Receiver):
    """On loopback. It answers at once."""

    def __init__(self) -> None:
        super().__init__()
        note = self.note

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                note(self.rfile.read(int(self.headers.get("content-length", 0))))
                self.send_response_only(204)
                self.end_headers()

        self._server = HTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/alerts"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()


class MqttReceiver(Receiver):
    """It subscribes to the drills' alerts, at QoS 1."""

    def __init__(self, broker: Broker) -> None:
        super().__init__()
        self._broker = broker
        self._is_subscribed = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)

    def __enter__(self) -> Self:
        topic = self._broker.topic_for("alert", is_drill=True)
        self._client = connect(self._broker)
        self._client.on_message = lambda _client, _data, message: self.note(message.payload)
        self._client.on_subscribe = self._on_subscribe
        self._client.subscribe(topic, qos=1)
        self._thread.start()
        if not self._is_subscribed.wait(_SUBSCRIBING_S):
            self.__exit__()
            raise ShakemeshError(f"the broker did not allow a subscription to {topic}")
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._client.disconnect()

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: Any, _more: Any) -> None:
        if not reasons[0].is_failure:
            self._is_subscribed.set()

    def _listen(self) -> None:
        client = self._client
        while not self._stopping.is_set() and client.loop(0.05) == paho.MQTT_ERR_SUCCESS:
            while client.unread and client.loop_read() == paho.MQTT_ERR_SUCCESS:
                pass


def _send(trial: EarthquakeTrial, listener: Listener, readings: MadeUpReadings) -> DueUs:
    """Each station sends one report of its own, as the S wave reaches it."""
    table = pd.DataFrame(readings.values, columns=[column.name for column in readings.columns])
    table = table.assign(station=readings.stations["station"].to_numpy(), delay_s=readings.delay_s)
    table = table.sort_values("delay_s")
    delay_s = table.pop("delay_s")
    if trial.broker:  # others may hear a broker, and must not take this for an earthquake
        table["drill"] = True
        listener.await_subscription()
    table["time"] = pd.Timestamp.now("UTC") + pd.to_timedelta(delay_s, "s")
    lines = table.to_json(orient="records", lines=True, date_format="iso").splitlines()
    messages = [line.encode() for line in lines]
    due_s = (time.time() + LEAD_S + delay_s).tolist()
    if trial.broker:
        publish_all(trial.broker, trial.broker.topic, messages, due_s)
    else:
        post_all(listener.service.url, listener.token, messages, due_s, SENDERS)
    of_station = dict(zip(table["station"], due_s, strict=True))
    return lambda report: of_station[report.station] * 1e6


def _await_waveforms(player: Player) -> DueUs:
    """A peak is due when the last sample of its second is, as the player keeps time."""
    first_us = player.packets[0].end_ns / 1e3
    duration_s = (player.packets[-1].end_ns / 1e3 - first_us) / 1e6
    player.delivered.wait(duration_s + 4 * DRAIN_S)  # what has not come by then is lost
    if player.started_s is None:
        raise ShakemeshError("the service never asked for the waveforms")
    ahead_us = player.started_s * 1e6 - first_us
    # The service makes a report of the whole event by itself, with the time of an old peak.
    return lambda report: report.received_us if report.marks & WHOLE else report.time_us + ahead_us


def _await_stillness(listener: Listener, receiver: Receiver, reports: int) -> None:
    """Until all is mapped and delivered, or nothing has moved for so long that it never will."""
    progress = None
    moved_s = time.monotonic()
    while time.monotonic() - moved_s < DRAIN_S:
        time.sleep(_LOOK_EVERY_S)
        now = len(listener.revisions), len(receiver.arrived_us)
        if now != progress:
            progress = now
            moved_s = time.monotonic()
        elif time.monotonic() - moved_s > _STILL_S and _is_done(listener, receiver, reports):
            return


def _is_done(listener: Listener, receiver: Receiver, reports: int) -> bool:
    metrics = listener.metrics()
    return (
        metrics["reports_total"] >= reports
        and not metrics["queued_reports"]
        and len(listener.revisions) >= metrics["revisions_total"]
        and len(receiver.arrived_us) >= metrics["alerts_total"] + metrics["drill_alerts_total"]
    )


def _last_state(listener: Listener) -> tuple[list[Any], list[Any]]:
    """The places and the stations of the last event."""
    if not listener.revisions:
        return [], []
    root = f"/v1/events/{quote(listener.revisions[-1]['event'], safe='')}"
    zones, facilities, stations = (
        json.loads(listener.get(f"{root}/{part}")) for part in ("zones", "facilities", "stations")
    )
    return zones + facilities, stations

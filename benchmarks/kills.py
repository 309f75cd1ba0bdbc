"""kill -9 at random moments, under load, with links that flap and receivers that fail.

Is any acknowledged report, or any message, lost? python benchmarks/kills.py [KILLS]; it needs
mosquitto. Each service is forked from a process that has loaded the libraries and the kernels, but
has never opened the store. That saves most of the start-up, and none of the recovery.
"""

import itertools
import json
import multiprocessing
import os
import random
import signal
import sqlite3
import sys
import tempfile
import threading
import time
import traceback
from collections import defaultdict
from contextlib import closing, contextmanager
from http.client import HTTPException
from pathlib import Path

import httpx
import paho.mqtt.client as paho
import pandas as pd

from common import Scoreboard, local_broker
from shakemesh.cli.commands import serve
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import ShakemeshError
from shakemesh.live.clients.client import ServiceClient

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from receivers import Link, MailServer, Receiver, text_of

STRIPS = 4
FACILITIES = 7  # at the middle of each strip, so that kills land inside bursts of messages
EVERY_S = 0.01
SHORT_LIFE_S = 0.6  # at most
LONG_LIFE_S = 4.0  # enough to reconnect to the broker three times, and to close events
LONG_LIFE_EVERY = 20
EARLY_KILL_EVERY = 10  # one of so many is killed while it starts, and takes up the last one's work
LAST_LIFE_S = 900.0  # at most, for everything to be delivered once nothing fails
# As the manual advises. On a busy machine the short lives fall behind, and at its default of 1,000
# the broker itself drops reports.
QUEUE = "max_queued_messages 1000000"
AREA = {"bbox": "139.6,35.6,139.8,35.7", "cell": "500m"}


def write_zones(path):
    def strip(number):
        west, east = 139.6 + 0.05 * number, 139.65 + 0.05 * number
        ring = [[west, 35.6], [east, 35.6], [east, 35.7], [west, 35.7], [west, 35.6]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": f"Z{number}"}, "geometry": geometry}

    features = [strip(number) for number in range(STRIPS)]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def middle(strip):
    return {"lon": 139.625 + 0.05 * strip, "lat": 35.65}


def places_in(strip):
    """Its zone, and then its facilities."""
    return [f"Z{strip}", *(f"F{strip}-{number}" for number in range(FACILITIES))]


def write_facilities(path):
    rows = [{"name": x} | middle(strip) for strip in range(STRIPS) for x in places_in(strip)[1:]]
    pd.DataFrame(rows).to_csv(path, index=False)


def reports(way):
    """Each is from a station of its own, and each strip's strong one must fire all its places."""
    rng = random.Random(way)
    for number in itertools.count():
        strip = number % STRIPS
        report = {
            "event": f"{way}{number // 400}",
            "station": f"{way}{number}",
            "lon": 139.6 + 0.05 * (strip + rng.uniform(0.1, 0.9)),
            "lat": rng.uniform(35.61, 35.69),
            "si": 5,
            "strip": strip,
        }
        is_strong = number % 400 == 48 + 101 * strip
        yield report | middle(strip) | {"si": 900} if is_strong else report


class Load:
    def __init__(self, port):
        self.url, self.acknowledged, self.heard, self.running = None, [], [], True
        self.mqtt = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.mqtt.on_message = lambda _, __, message: self.heard.append(json.loads(message.payload))
        self.mqtt.connect("127.0.0.1", port)
        self.mqtt.subscribe("shakemesh/alerts/#", 1)
        self.mqtt.loop_start()
        self.threads = [threading.Thread(target=self.post, args=(way,)) for way in "abc"]
        self.threads.append(threading.Thread(target=self.publish))

    def post(self, way):
        """What gets no answer is not sent again, so only an acknowledgement binds the service."""
        source, client, url = reports(way), None, None
        while self.running:
            time.sleep(EVERY_S)
            if self.url is None:
                continue
            if url != (url := self.url):
                client = url and ServiceClient(url)
            try:
                report = next(source)
                response = client and client.request("POST", "/v1/reports", json.dumps(report))
                if response and response.status == 202:
                    self.acknowledged.append(report)
                    response.read()
            except (ShakemeshError, OSError, HTTPException):
                pass

    def publish(self):
        for report in itertools.takewhile(lambda _: self.running, reports("m")):
            self.mqtt.publish("shakemesh/reports/m", json.dumps(report), 1).wait_for_publish()
            self.acknowledged.append(report)
            time.sleep(EVERY_S if self.url else 5 * EVERY_S)


class Faults:
    """Until `running` is cleared, the links drop and the receivers refuse or fail."""

    def __init__(self, links, mail):
        self.running = True
        self.cuts = 0
        self._links = links
        self._mail = mail
        self._rng = random.Random(1)
        self.thread = threading.Thread(target=self._flap, daemon=True)

    def answer(self, _):
        busy = (429, {"retry-after": "1"})
        answers = [200, 500, None, busy, 400]
        return self._rng.choices(answers, [70, 15, 9, 3, 3])[0] if self.running else 200

    def _flap(self):
        while self.running:
            time.sleep(self._rng.uniform(0, 0.6))
            self._mail.refusal = self._rng.choice([None, None, "451 try later"])
            link = self._rng.choice(self._links)
            link.is_up = False
            link.cut()
            self.cuts += 1
            time.sleep(self._rng.uniform(0, 0.15))
            link.is_up = True
        self._mail.refusal = None


def fork_services(pipe, log):
    """For each settings that come down the pipe, a service. Back go its id, address and end."""
    from shakemesh.live import service  # noqa: F401
    from shakemesh.live.pipeline import Pipeline

    for variable in [name for name in os.environ if name.startswith("SHAKEMESH_")]:
        del os.environ[variable]  # made-up alerts must reach no one else
    settings = Settings.model_validate(AREA | {"notify": "json://127.0.0.1"})
    serve._recipients(settings)  # to load Apprise; nothing is sent
    with tempfile.TemporaryDirectory() as scratch:
        pipeline = Pipeline(serve.live_config(settings, None), Path(scratch))
        pipeline.warm()
        pipeline.close()
    while settings := pipe.recv():
        if pid := os.fork():
            os.waitpid(pid, 0)
            pipe.send(None)
            continue
        try:
            os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
            pipe.send(os.getpid())
            serve.start(settings, pipe.send)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)


@contextmanager
def service_until_killed(pipe, settings, log, waits=True):
    """Yields its address once it is ready, or at once None."""
    pipe.send(settings)
    pid = pipe.recv()
    url = pipe.recv() if waits else None
    if waits and not url:
        sys.exit(f"the service did not start: {log.read_text()[-2000:]}")
    try:
        yield url
    finally:
        os.kill(pid, signal.SIGKILL)  # it raises if the service has stopped by itself
        while pipe.recv():
            pass


def drain(url):
    """As an operator would: send the parked messages again, and wait until nothing is left."""
    until_s = time.monotonic() + LAST_LIFE_S
    calm_looks = 0
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        while calm_looks < 6 and time.monotonic() < until_s:
            time.sleep(0.5)
            http.post("/v1/outbox/resend?way=webhook")
            status = http.get("/v1/status").json()
            is_busy = any(way["waiting"] for way in status["outbox"].values())
            is_busy |= any(event["open"] for event in http.get("/v1/events").json())
            calm_looks = 0 if is_busy or not status["inputs"]["mqtt"]["ok"] else calm_looks + 1
        return http.get("/v1/outbox?limit=100000").json()["parked"]


def count_out_of_order(heard):
    """Of first arrivals: a repeat is recognised by its id."""
    latest = defaultdict(int)
    count = 0
    for body in {body["number"]: body for body in heard}.values():
        if body["number"] < latest[body["name"]]:
            count += 1
        latest[body["name"]] = max(latest[body["name"]], body["number"])
    return count


def run(kills, folder, pipe):
    rng = random.Random(0)
    write_zones(folder / "zones.json")
    write_facilities(folder / "facilities.csv")
    with (
        local_broker(QUEUE) as port,
        Link(port) as to_broker,
        Receiver() as hook,
        MailServer() as mail,
    ):
        load = Load(port)
        with Link(int(hook.address.split(":")[1])) as to_hook:
            faults = Faults([to_broker, to_hook], mail)
            hook.answer = faults.answer
            job = {"store": folder / "store", "zones": folder / "zones.json", "port": 0}
            job |= {"mqtt": to_broker.address, "webhook": f"http://{to_hook.address}/"}
            job |= {"webhook_silent": True, "notify": mail.url(), "quiet": 2}
            job |= {"at": folder / "facilities.csv", "threshold": "si=60"}
            settings = Settings.model_validate(AREA | job)
            start_up_s = 0.0
            for number in range(kills + 1):
                if number < kills and number % EARLY_KILL_EVERY == 3:
                    with service_until_killed(pipe, settings, folder / "log", waits=False):
                        time.sleep(rng.uniform(0, start_up_s))
                    continue
                start_s = time.monotonic()
                with service_until_killed(pipe, settings, folder / "log") as url:
                    start_up_s = time.monotonic() - start_s
                    if number == 0:
                        time.sleep(1)  # until it has a session, the broker keeps nothing for it
                        for thread in (*load.threads, faults.thread):
                            thread.start()
                    load.url = url
                    is_long = number % LONG_LIFE_EVERY == LONG_LIFE_EVERY // 2
                    time.sleep(LONG_LIFE_S if is_long else rng.uniform(0, SHORT_LIFE_S))
                    if number == kills:
                        load.running = faults.running = False
                        for thread in (*load.threads, faults.thread):
                            thread.join()
                        parked = drain(url)
                load.url = None
        load.mqtt.disconnect()
    return load, hook, mail, parked, faults.cuts


def main(kills):
    start_s = time.monotonic()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pipe, far_end = multiprocessing.Pipe()
        context = multiprocessing.get_context("fork")
        context.Process(target=fork_services, args=(far_end, folder / "log"), daemon=True).start()
        far_end.close()
        load, hook, mail, parked, cuts = run(kills, folder, pipe)
        with closing(sqlite3.connect(folder / "store/journal.sqlite")) as journal:
            sql = "SELECT station FROM members JOIN reports USING (sequence)"
            mapped = {station for (station,) in journal.execute(sql)}
            messages = [json.loads(body) for (body,) in journal.execute("SELECT body FROM alerts")]
        lines = (folder / "log").read_text().splitlines()
    board = Scoreboard(f"{kills} kills and {cuts} cuts of a link", "Expected", "Lost")

    def row(label, expected, found):
        lost = len(expected - found)
        board.row(label, f"{len(expected):,}", str(lost), met=bool(expected) and not lost)

    by_mqtt = {r["station"] for r in load.acknowledged if r["event"].startswith("m")}
    row("HTTP reports in a map", {r["station"] for r in load.acknowledged} - by_mqtt, mapped)
    row("MQTT reports in a map", by_mqtt, mapped)
    strong = [report for report in load.acknowledged if report["si"] >= 60]
    due = {(report["event"], name) for report in strong for name in places_in(report["strip"])}
    fired = {(body["event"], body["name"]) for body in messages if body["type"] == "alert"}
    row("Alerts in the journal", due, fired)
    ids = {body["id"] for body in messages}
    row("Messages heard over MQTT", ids, {body["id"] for body in load.heard})
    refused = {body["id"] for status, body in hook.heard if status == 400}
    superseded = {entry["message"]["id"] for entry in parked if entry["superseded"]} & refused
    posted = {body["id"] for body in hook.taken()}
    row(f"Messages posted, or parked for good ({len(superseded)})", ids, posted | superseded)
    texts = [text_of(each) for each in mail.mails]
    last = {text.split()[1].rstrip(",") for text in texts if "still coming in" not in text}
    row("Events whose last bulletin was mailed", {event for event, _ in fired}, last)
    never_parked = [body for body in hook.taken() if body["id"] not in refused]
    late = count_out_of_order(load.heard) + count_out_of_order(never_parked)
    board.row(
        "A place's messages in order",
        f"{len(load.heard) + len(never_parked):,}",
        str(late),
        met=not late,
    )
    faults = [line for line in lines if "Traceback" in line]
    board.row("Log lines with no traceback", f"{len(lines):,}", str(len(faults)), met=not faults)
    print(*faults[:3], sep="\n")
    print(f"{time.monotonic() - start_s:.0f} s in all")
    board.finish()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)

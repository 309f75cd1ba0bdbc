"""What ten open dashboards add to the service's latency, with 4,000 stations.

Browsers would share the two cores, so the pages are stood in for. Each has the loops of the real
one, which are in `live/web/dashboard/main.js`. Two pages are zoomed in, and two show another
measure. The service has no zones, facilities or assets, so no alert fires and no impact is asked.
"""

import json
import os
import re
import statistics
import threading
import time
import traceback
from multiprocessing import get_context
from urllib.parse import urlencode

from common import Scoreboard
from shakemesh.core.errors import ShakemeshError
from shakemesh.live.clients.bench import Listener, measure_latency, percentiles, running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.validation.reference_job import BOX, CELL, SV, reference_table

PAGES = 10
SECONDS = 12  # of load, in one run
ROUNDS = 3
OPENING_S = 5  # for the pages to open, before the load begins
EVENT = "bench"
EVERY_S = 1.0  # from the end of one turn of a loop to the next, as in main.js
LEAST_PAUSE_S = 0.25  # likewise, for a loop that is woken early


class Page:
    """`box` is what a page that has zoomed in asks to see, as west, south, east and north."""

    def __init__(self, url, measure, box):
        self._url = url
        self._asked = {"event": EVENT, "measure": measure}
        self._box = box
        self._latest_revision = 0  # as the overview gives it
        self._view_revision = 0
        self._detail_revision = 0
        self._alerts_version = None
        self._cursor = ""
        self._stream_has_news = threading.Event()
        self._view_has_changed = threading.Event()

    def open(self):
        get(ServiceClient(self._url), "backdrop")
        in_thread(self._listen)
        in_thread(self._repeat, self._update_overview, self._stream_has_news)
        in_thread(self._repeat, self._update_view, threading.Event())
        in_thread(self._repeat, self._update_detail, self._view_has_changed)

    def _listen(self):
        for line in ServiceClient(self._url).request("GET", "/v1/stream?revisions=false"):
            if line.startswith(b"event:"):
                self._stream_has_news.set()

    def _repeat(self, work, woken):
        client = ServiceClient(self._url)
        while True:
            woken.clear()
            work(client)
            time.sleep(LEAST_PAUSE_S)
            woken.wait(EVERY_S - LEAST_PAUSE_S)

    def _update_overview(self, client):
        overview = json.loads(get(client, "overview"))
        self._latest_revision = max((event["revision"] for event in overview["events"]), default=0)
        if overview["alerts_version"] != self._alerts_version:
            alerts = json.loads(get(client, "alerts", event=EVENT, cursor=self._cursor))
            self._cursor = alerts["cursor"]
            self._alerts_version = overview["alerts_version"]

    def _update_view(self, client):
        if self._view_revision < self._latest_revision:
            revision = revision_in(get(client, "view", **self._asked))
            if revision != self._view_revision:
                self._view_revision = revision
                self._view_has_changed.set()

    def _update_detail(self, client):
        if self._box and self._detail_revision < self._view_revision:
            self._detail_revision = revision_in(get(client, "detail", **self._asked, **self._box))


def get(client, route, **parameters):
    path = f"/v1/page/{route}?{urlencode(parameters)}"
    try:
        answer = client.request("GET", path)
    except ShakemeshError:  # the service closes an idle connection, and a browser opens another
        answer = client.request("GET", path)
    body = answer.read()
    assert answer.status == 200, body
    return body


def revision_in(answer):
    """To parse all of a picture's answer would take CPU time from the service."""
    return int(re.search(rb'"revision":(\d+)', answer)[1])


def in_thread(work, *arguments):
    """A failure ends the pages' process, since pages that ask for nothing would seem to be free."""

    def run():
        try:
            work(*arguments)
        except Exception:
            traceback.print_exc()
        os._exit(1)

    threading.Thread(target=run, daemon=True).start()


def open_pages(url, count):
    for number in range(count):
        measure = "sv_1.0" if number < 2 else ""  # none is the service's choice, which is SI
        box = None
        if number >= PAGES - 2:
            west = BOX[0] + number / 50
            south = BOX[1] + 0.1
            box = {"west": west, "south": south, "east": west + 0.1, "north": south + 0.07}
        Page(url, measure, box).open()
        time.sleep(EVERY_S / PAGES)  # so that their turns are spread over each second
    threading.Event().wait()


def latency_ms(rate, pages):
    """Every station has reported before the clock starts, so the pages have all of them to show."""
    table = reference_table(SV).round(6)
    with running_service(["--bbox", ",".join(map(str, BOX)), "--cell", CELL]) as service:
        listener = Listener(service, None)
        first = table.assign(event=EVENT, time="2019-12-31T23:59:59")
        ServiceClient(service.url).send(first.to_csv(index=False).encode())
        browsers = get_context("spawn").Process(
            target=open_pages, args=(service.url, pages), daemon=True
        )
        browsers.start()
        time.sleep(OPENING_S)
        samples, _ = measure_latency(listener, table, rate, 1, SECONDS, EVENT)
        assert browsers.is_alive(), "a page failed"
        browsers.kill()
        return percentiles(samples)["total"]


def main():
    board = Scoreboard("Load", "No page", "Ten pages", "Ratio", "Goal")
    for label, rate in (("1,000 single reports a second", 1000), ("100 a second", 100)):
        runs_alone = []
        runs_watched = []
        for _ in range(ROUNDS):
            runs_alone.append(latency_ms(rate, 0))
            runs_watched.append(latency_ms(rate, PAGES))
        for share in ("p50", "p95"):
            alone = statistics.median(run[share] for run in runs_alone)
            watched = statistics.median(run[share] for run in runs_watched)
            cells = f"{alone:.0f} ms", f"{watched:.0f} ms", f"{watched / alone:.2f}", "1.2"
            board.row(f"{label}, {share}", *cells, met=watched < 1.2 * alone)
    board.finish()


if __name__ == "__main__":
    main()

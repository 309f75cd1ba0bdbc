"""What ten open dashboards add to the service's latency, with 4,000 stations.

Browsers would share the two cores, so the pages are stood in for: each asks for what the real one
does, as often, and reads its stream. Two of them are zoomed in, and two show another measure.
"""

import statistics
import threading
import time
from contextlib import suppress
from multiprocessing import get_context

from common import Scoreboard
from shakemesh.live.clients.bench import Listener, measure_latency, percentiles, running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.validation.reference_job import BOX, CELL, SV, reference_table

PAGES, SECONDS, ROUNDS = 10, 12, 3


def watch(url, path, delay_s):
    time.sleep(delay_s)
    with suppress(Exception):  # the service is killed at the end
        client = ServiceClient(url)
        while True:
            answer = client.request("GET", path)
            while answer.read1(1 << 20):
                pass
            answer.close()
            time.sleep(1)


def open_page(url, number):
    asked = f"event=bench&measure={'sv_1.0' if number < 2 else 'si'}"
    paths = ["stream?revisions=false", "page/overview", f"page/view?{asked}"]
    if number >= PAGES - 2:
        west, south = BOX[0] + number / 50, BOX[1] + 0.1
        paths.append(
            f"page/detail?{asked}&west={west}&south={south}&east={west + 0.1}&north={south + 0.07}"
        )
    for path in paths:
        arguments = url, f"/v1/{path}", number / PAGES
        threading.Thread(target=watch, args=arguments, daemon=True).start()


def open_pages(url, count):
    for number in range(count):
        open_page(url, number)
    threading.Event().wait()


def latency_ms(rate, batch, pages):
    """Every station has reported before the clock starts, so the pages have all of them to show."""
    table = reference_table(SV).round(6)
    with running_service(["--bbox", ",".join(map(str, BOX)), "--cell", CELL]) as service:
        listener, first = (
            Listener(service, None),
            table.assign(event="bench", time="2019-12-31T23:59:59"),
        )
        ServiceClient(service.url).send(first.to_csv(index=False).encode())
        watchers = get_context("spawn").Process(
            target=open_pages, args=(service.url, pages), daemon=True
        )
        watchers.start()
        time.sleep(5)
        samples, _ = measure_latency(listener, table, rate, batch, SECONDS)
        watchers.kill()
        return percentiles(samples)["total"]


def main():
    board = Scoreboard("Load", "No page", "Ten pages", "Ratio", "Goal")
    for label, rate, batch in (
        ("1,000 single reports a second", 1000, 1),
        ("100 a second", 100, 1),
    ):
        rounds = [[latency_ms(rate, batch, pages) for pages in (0, PAGES)] for _ in range(ROUNDS)]
        for share in ("p50", "p95"):
            alone, watched = (
                statistics.median(run[share] for run in runs) for runs in zip(*rounds, strict=True)
            )
            cells = f"{alone:.0f} ms", f"{watched:.0f} ms", f"{watched / alone:.2f}", "1.2"
            board.row(f"{label}, {share}", *cells, met=watched < 1.2 * alone)
    board.finish()


if __name__ == "__main__":
    main()

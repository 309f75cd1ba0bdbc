"""Latency of the real service, in a process of its own, under open-loop load.

Requests leave on a fixed schedule and are timed from when they were due, so a service that falls
behind cannot hide it by slowing the sender.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from prometheus_client.parser import text_string_to_metric_families

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import ShakemeshError
from shakemesh.live.clients.client import ServiceClient
from shakemesh.live.clients.load import messages_of, post_all, publish_all
from shakemesh.live.inputs.broker import Broker

STAGES = ("accept", "wait", "compute", "publish", "deliver", "total")
SENDERS = 256  # connections, at most
LEAD_S = 0.3  # from making a schedule to its first message
DRAIN_S = 30.0  # with no progress; then what has not come never will
_MOST_REPORTS = 400_000  # of one step in the search for a rate; the sender holds them all
_HALVINGS = 4  # of a rate that is not sustained, before the search gives up
LEAST_THROUGHPUT_SHARE = 0.9  # of the offered rate, for that to count as sustained


@dataclass(frozen=True)
class Running:
    url: str
    process: psutil.Process
    start_up_s: float


@contextmanager
def running_service(arguments: Sequence[str], store: Path | None = None) -> Iterator[Running]:
    """`shakemesh serve` on a free loopback port, and killed at the end."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        command = [sys.executable, "-m", "shakemesh", "serve", *arguments]
        command += [
            "--store",
            str(store or f"{folder}/store"),
            "--host",
            "127.0.0.1",
            "--port",
            "0",
        ]
        start_s = time.perf_counter()
        # Made-up alerts must reach no one.
        environment = os.environ | {"SHAKEMESH_WEBHOOK": "", "SHAKEMESH_NOTIFY": ""}
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment
        ) as process:
            try:
                line = process.stdout.readline() if process.stdout else ""
                if "http://" not in line:
                    log.seek(0)
                    raise ShakemeshError(f"the service did not start: {log.read()[-500:].strip()}")
                yield Running(
                    line.split()[-1], psutil.Process(process.pid), time.perf_counter() - start_s
                )
            finally:
                process.kill()


class Listener:
    """The service's revisions as a stream client hears them, and its peak memory meanwhile."""

    def __init__(self, service: Running, token: str | None) -> None:
        self.service = service
        self.token = token
        self.peak_bytes = 0
        self.revisions: list[dict[str, Any]] = []
        stream = ServiceClient(service.url, token).request("GET", "/v1/stream")
        next(line for line in stream if line.startswith(b"event: ready"))
        threading.Thread(target=self._listen, args=(stream,), daemon=True).start()

    def first(self, event: str, fact: str, least: int) -> dict[str, Any] | None:
        """The event's first revision in which that fact is so high; None if they cease before."""
        seen = 0
        heard_s = time.monotonic()
        while time.monotonic() - heard_s < DRAIN_S:
            for revision in self.revisions[seen:]:
                seen += 1
                heard_s = time.monotonic()
                if revision["event"] == event and revision[fact] >= least:
                    return revision
            time.sleep(0.02)
        return None

    def get(self, path: str) -> str:
        client = ServiceClient(self.service.url, self.token)
        return client.request("GET", path).read().decode()

    def metrics(self) -> dict[str, float]:
        """Each summed over its labels, and named without the prefix."""
        sums: dict[str, float] = defaultdict(float)
        for family in text_string_to_metric_families(self.get("/metrics")):
            for sample in family.samples:
                sums[sample.name.removeprefix("shakemesh_")] += sample.value
        return dict(sums)

    def await_subscription(self) -> None:
        deadline_s = time.monotonic() + DRAIN_S
        while not self.metrics()["mqtt_connected"]:
            if time.monotonic() > deadline_s:
                raise ShakemeshError("the service could not subscribe at the broker")
            time.sleep(0.1)

    def _listen(self, stream: Any) -> None:
        with suppress(Exception):  # the service is killed at the end of the run
            is_revision = False
            for line in stream:
                if line.startswith(b"event:"):
                    is_revision = line.startswith(b"event: revision")
                elif is_revision and line.startswith(b"data:") and b'"sequence"' in line:
                    heard = {"heard_us": time.time_ns() // 1000}
                    self.revisions.append(json.loads(line[5:]) | heard)
                    if len(self.revisions) % 10 == 1:
                        size = self.service.process.memory_info().rss
                        self.peak_bytes = max(self.peak_bytes, size)


def measure_burst(
    listener: Listener, table: pd.DataFrame, connections: int
) -> tuple[Floats, dict[str, Any]]:
    """Every station sends its own request at one moment. Milliseconds until each is in a map."""
    messages = list(messages_of(table, "burst", 1, len(table)))
    start_s = time.time() + LEAD_S
    due_s = [start_s] * len(messages)
    posted = post_all(listener.service.url, listener.token, messages, due_s, connections)
    samples_ms, facts = _burst(listener, "burst", start_s, posted.sequence)
    return samples_ms, facts | {"connections": connections, "refusals": posted.refusals}


def measure_mqtt_burst(
    listener: Listener, table: pd.DataFrame, broker: Broker
) -> tuple[Floats, dict[str, Any]]:
    messages = list(messages_of(table, "mqtt", 1, len(table)))
    listener.await_subscription()
    first = max((revision["sequence"] for revision in listener.revisions), default=0) + 1
    start_s = publish_all(broker, broker.topic, messages)
    return _burst(listener, "mqtt", start_s, range(first, first + len(messages)))


def _burst(
    listener: Listener, event: str, start_s: float, sequences: Sequence[int]
) -> tuple[Floats, dict[str, Any]]:
    whole = listener.first(event, "sequence", max(sequences))
    own = [revision for revision in listener.revisions if revision["event"] == event]
    if whole is None:
        mapped = own[-1]["stations"] if own else 0
        raise ShakemeshError(
            f"only {mapped:,} stations of the burst reached the map; a broker may drop what "
            "overflows its queue"
        )
    heard_ms = np.array([revision["heard_us"] for revision in own]) / 1e3 - start_s * 1e3
    samples_ms = heard_ms[np.searchsorted([revision["sequence"] for revision in own], sequences)]
    return samples_ms, {
        "stations": whole["stations"],
        "first_map_ms": float(heard_ms[0]),
        "whole_map_ms": float(samples_ms.max()),
        "revisions": len(own),
    }


def measure_latency(
    listener: Listener,
    table: pd.DataFrame,
    rate: float,
    batch: int,
    duration_s: float,
    event: str = "bench",
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Milliseconds by stage for each request, and the run's other figures."""
    messages = list(messages_of(table, event, batch, max(round(rate * duration_s / batch), 1)))
    due_s = time.time() + LEAD_S + np.arange(len(messages)) * batch / rate
    posted = post_all(listener.service.url, listener.token, messages, due_s.tolist(), SENDERS)
    sequence = np.array(posted.sequence)
    journalled_us = np.array(posted.journalled_us)
    if not listener.first(event, "sequence", sequence.max()):
        raise ShakemeshError(f"the service had not mapped the load {DRAIN_S:g} s after it ended")

    published = pd.DataFrame([r for r in listener.revisions if r["event"] == event])
    first = published.iloc[np.searchsorted(published["sequence"], sequence)]
    marks = [due_s * 1e6, np.minimum(journalled_us, first["started_us"])]
    marks += [first[f"{mark}_us"] for mark in ("started", "computed", "published", "heard")]
    spans_ms = np.diff(np.array(marks, dtype=float), axis=0) / 1e3
    samples = pd.DataFrame(dict(zip(STAGES, [*spans_ms, spans_ms.sum(axis=0)], strict=True)))
    elapsed_s = published["heard_us"].iloc[-1] / 1e6 - due_s[0]
    return samples.assign(sent_s=due_s - due_s[0]), {
        "reports": len(messages) * batch,
        "offered_per_s": rate,
        "reports_per_request": batch,
        "throughput_per_s": len(messages) * batch / elapsed_s,
        "revisions": len(published),
        "refusals": posted.refusals,
        "fell_behind": bool(posted.refusals) or fell_behind(samples["total"].to_numpy()),
    }


def seek_rate(
    sustains: Callable[[float], bool], first: float, first_held: bool, most: float
) -> None:
    """Try doubling or halving a rate that has been tried, and then one step between."""
    held = first if first_held else None
    failed = None if first_held else first
    while held and not failed and held < most:
        rate = min(2 * held, most)
        if sustains(rate):
            held = rate
        else:
            failed = rate
    while failed and not held and failed > first / 2**_HALVINGS:
        if sustains(failed / 2):
            held = failed / 2
        else:
            failed /= 2
    if held and failed:
        sustains((held + failed) / 2)


def is_sustained(figures: dict[str, Any]) -> bool:
    """A short run can end before its delay is seen to grow, but then its last map comes late."""
    least_per_s = LEAST_THROUGHPUT_SHARE * figures["offered_per_s"]
    return not figures["fell_behind"] and bool(figures["throughput_per_s"] >= least_per_s)


def most_rate(duration_s: float) -> float:
    return _MOST_REPORTS / max(duration_s, 4)


def fell_behind(total_ms: Floats) -> bool:
    """Whether the delay grew through the run, or was long all through it."""
    quarter = len(total_ms) // 4 + 1
    first = np.median(total_ms[:quarter])
    last = np.median(total_ms[-quarter:])
    return bool(last > 2 * first + 250 or last > 5000)


def percentiles(samples: pd.DataFrame) -> dict[str, dict[str, float]]:
    shares = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "max": 1.0}
    return {
        stage: {name: float(samples[stage].quantile(q)) for name, q in shares.items()}
        for stage in STAGES
    }

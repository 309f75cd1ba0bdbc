"""Live waveforms: CPU at rest and in an earthquake, latency, the most stations, and memory.

python benchmarks/seedlink.py [STATIONS ...]

With numbers of stations, it measures only those.
"""

import io
import json
import sqlite3
import sys
import tempfile
import threading
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import obspy
import psutil
from scipy import signal

from common import Scoreboard, alone, seconds
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.live.clients.bench import running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.live.clients.seedlink_server import Packet, Player
from shakemesh.live.inputs.seedlink.messages import EventSpan, Resumption, WorkerSettings
from shakemesh.live.inputs.seedlink.network import Network
from shakemesh.readers.files.opening import JOURNAL_NAME
from shakemesh.validation.reference_job import (
    BOX,
    CELL,
    SV,
    reference_mesh,
    reference_table,
    scipy_baseline,
)
from shakemesh.waveforms.sensors import ChannelEpoch, ChannelId
from shakemesh.writers.seed import records_of_a_second, write_inventory

GAL_PER_COUNT, START_NS = 0.001, 1_700_000_000 * 10**9
REST_S, SHAKING_S = 30, 45
TRIGGERS = np.r_[0.5, 5, 0.5, np.full(25, np.inf)]


def network_of(count, duration_s=REST_S + SHAKING_S):
    """Three components at 100 Hz, out of step with each other. P- and S-waves cross them all."""
    rng, time_s = np.random.default_rng(0), np.arange(100 * duration_s) / 100
    lon, lat = rng.uniform(BOX[:2], BOX[2:], (count, 2)).T
    away_km = np.hypot(distance_km(BOX[0], BOX[1], lon, lat), 10)
    band = signal.butter(2, (0.4, 8), "bandpass", fs=100, output="sos")
    channels, packets = [], []
    for n in range(count):
        since_s = np.maximum(time_s - REST_S - away_km[n] / np.array([[6], [3.5]]), 0)
        envelope = np.array([0.2, 1]) @ (since_s * np.exp(-since_s / 3)) * 9000 / away_km[n]
        gal = signal.sosfilt(band, rng.normal(size=(3, len(time_s)))) * envelope
        counts = ((gal + rng.normal(10, 0.02, gal.shape)) / GAL_PER_COUNT).astype(np.int32)
        start_ns = START_NS + int(rng.integers(100)) * 10**7
        for code, own in zip(("HNE", "HNN", "HNZ"), counts, strict=True):
            name, facts = ChannelId(f"XX.{n}", "", code), (GAL_PER_COUNT, code == "HNZ")
            channels.append(ChannelEpoch(*name, datetime.min, datetime.max, lon[n], lat[n], *facts))
            records = records_of_a_second(name, start_ns, 0.01, own)
            packets += [Packet(end_ns, name, data) for end_ns, data in records]
    return channels, sorted(packets)


def served(count):
    """Cores of the waveform processes and the service, at rest and in shaking; and the latencies.

    A latency runs from when the server had a record's last sample to when its map was published.
    """
    channels, packets = network_of(count)
    with tempfile.TemporaryDirectory() as folder, Player(packets, 0, speed=1) as player:
        store, inventory = Path(folder, "store"), Path(folder, "stations.xml")
        write_inventory(channels, inventory)
        arguments = ["--bbox", ",".join(map(str, BOX)), "--cell", CELL, "--inventory", inventory]
        arguments += ["--seedlink", f"127.0.0.1:{player.server_address[1]}", "--save-every", "600"]
        threading.Thread(target=player.play, daemon=True).start()
        with running_service(list(map(str, arguments)), store) as service:
            processes, marks = [*service.process.children(), service.process], []
            while player.started_s is None:
                time.sleep(0.05)
            for at_s in (10, REST_S, REST_S + SHAKING_S):
                time.sleep(max(player.started_s + at_s - time.time(), 0))
                marks.append([time.time(), *(sum(p.cpu_times()[:2]) for p in processes)])
            player.delivered.wait(120)
            time.sleep(3)
            (event,) = json.load(ServiceClient(service.url).request("GET", "/v1/events"))
            assert event["stations"] == count, event
        with closing(sqlite3.connect(store / JOURNAL_NAME)) as journal:
            times_us = journal.execute(_RISES).fetchall()
    sample_us, published_us = np.array(times_us).T
    due_s = player.started_s + (sample_us * 1000 - packets[0].end_ns) / 1e9
    spent = np.diff(marks, axis=0)
    cores = np.column_stack([spent[:, 1:-1].sum(axis=1), spent[:, -1]]) / spent[:, :1]
    return cores, published_us / 1e6 - due_s


# Rises alone. Those before the third station triggered were waiting for an event to exist.
_RISES = """SELECT time_us, published_us FROM reports JOIN members USING (sequence)
    JOIN revisions ON revisions.event = members.event AND number = revision
    WHERE marks = 4 AND revision > 1"""


def offline(channels, folder):
    return Network(
        WorkerSettings((), channels, "vector", TRIGGERS, 60.0, Path(folder), Resumption(), [])
    )


def record_costs_s():
    """Of one record: ours, and ObsPy's decoding with SciPy's filter for each oscillator."""
    channels, packets = network_of(10)
    omega = 2 * np.pi / (np.arange(1, 26) / 10)
    filters = [signal.bilinear([-1, 0], [1, 0.4 * w, w**2], 100) for w in omega]
    high_pass = signal.butter(2, 0.1, "highpass", fs=100)

    def ours():
        network = offline(channels, "unused")
        for packet in packets:
            network.take(network.decoder.decode(packet.data)[0], packet.data, 0.0)

    def theirs():
        states = {}
        for _, channel, data in packets[:300]:
            gal = obspy.read(io.BytesIO(data), "MSEED")[0].data * GAL_PER_COUNT
            if channel.code != "HNZ":
                state = states.setdefault(channel, np.zeros((26, 2)))
                gal, state[25] = signal.lfilter(*high_pass, gal, zi=state[25])
                for index, (b, a) in enumerate(filters):
                    response, state[index] = signal.lfilter(b, a, gal, zi=state[index])
                    np.abs(response).max()

    return seconds(ours, 5) / len(packets), seconds(theirs, 3) / 300


def memory_mib_by_hour(count=10):
    """A day on a made-up clock, with an earthquake each hour. Each 25th second is lost."""
    channels, packets = network_of(count)
    sizes, minute_ns = [], (REST_S + SHAKING_S) * 10**9
    with tempfile.TemporaryDirectory() as folder:
        network = offline(channels, folder)
        decoded = [(network.decoder.decode(packet.data)[0], packet.data) for packet in packets]
        by_second = [decoded[n : n + 3 * count] for n in range(0, len(decoded), 3 * count)]
        for now_s in range(86_400):
            shakes = now_s % 3600 < len(by_second)
            second = now_s % 3600 if shakes else now_s % (REST_S - 1)
            first_ns = START_NS + (now_s - now_s % 3600 + REST_S) * 10**9
            span = EventSpan(
                f"E{now_s // 3600}", first_ns, first_ns + minute_ns, first_ns, *BOX[:2], False
            )
            network.follow([span] if REST_S < now_s % 3600 < 200 else [], now_s)
            for record, data in by_second[second] if now_s % 25 else ():
                start_ns = record.start_ns + (now_s - second) * 10**9
                network.take(record._replace(start_ns=start_ns), bytes(bytearray(data)), now_s)
            list(network.sweep(now_s))
            network.recorder.flush()
            if now_s % 3600 == 3599:
                sizes.append(psutil.Process().memory_info().rss / 2**20)
    return sizes


def main():
    scipy_s = seconds(scipy_baseline(reference_table(SV), SV, reference_mesh()), 3)
    headers = "Cores at rest", "Waveforms in shaking", "Map in shaking", "p50", "p95"
    board = Scoreboard("Stations", *headers, "p95 in SciPy maps")
    for count in map(int, sys.argv[1:] or ["1000", "2000", "3000", "4000"]):
        (rest, shaking), latencies_s = served(count)
        p50, p95 = np.percentile(latencies_s, [50, 95])
        cells = *(f"{x:.2f}" for x in (rest.sum(), *shaking)), f"{p50:.3f} s", f"{p95:.3f} s"
        met = count != 1000 or (max(rest.sum(), shaking[0]) < 0.5 and p95 <= 0.15 * scipy_s)
        board.row(f"{count:,}", *cells, f"{p95 / scipy_s:.2f}", met=met)
    if sys.argv[1:]:
        board.finish()
    ours_s, theirs_s = record_costs_s()
    print(f"\nA SciPy map takes {scipy_s:.2f} s.")
    print(f"A record takes {ours_s * 1e6:.0f} µs, and {theirs_s * 1e6:.0f} with ObsPy and lfilter.")
    sizes = alone(memory_mib_by_hour)[0]
    print(
        "Memory after 2, 12 and 24 hours: " + ", ".join(f"{sizes[n]:.1f} MiB" for n in (1, 11, 23))
    )
    board.missed |= sizes[-1] > 1.02 * sizes[1]
    board.finish()


if __name__ == "__main__":
    main()

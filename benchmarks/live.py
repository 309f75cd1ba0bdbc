"""The live service on the reference job: latency under load, and memory over 200 events."""

import json
import subprocess
import sys
import time

from common import Scoreboard, local_broker
from shakemesh.live.clients.bench import running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.validation.reference_job import BOX, CELL, SV, reference_table


def memory_mib_after(counts):
    """Each event is mapped, closed and saved. It has SI alone, so that 200 maps fit a disk."""
    table = reference_table(["si"])
    with running_service(
        ["--bbox", ",".join(map(str, BOX)), "--cell", CELL, "--quiet", "0.2"]
    ) as service:
        client = ServiceClient(service.url)
        for count in range(1, max(counts) + 1):
            client.send(table.assign(event=f"E{count}").to_csv(index=False).encode())
            awaited = "saved_revision" if count in counts else "revision"
            while not json.load(client.request("GET", f"/v1/events/E{count}")).get(awaited):
                time.sleep(0.02)
            if count in counts:
                yield service.process.memory_info().rss / 2**20


def bench(arguments):
    command = [sys.executable, "-m", "shakemesh", "bench", "--json", *arguments.split()]
    command += ["--repeats", "0", "--max-rate", "1"]  # the loads alone
    runs = (subprocess.run(command, capture_output=True, check=True) for _ in range(3))
    return [json.loads(run.stdout) for run in runs]


def add_row(board, label, runs, figure_ms, goal=None):
    shares = sorted((figure_ms(f) / f["scipy_baseline_ms"], figure_ms(f)) for f in runs)
    (low, _), (share, ms), (high, _) = shares
    cells = f"{ms:,.0f} ms", f"{share:.3f} ({low:.3f} to {high:.3f})", f"{goal or ''}"
    board.row(label, *cells, met=share <= (goal or share))


def main():
    board = Scoreboard(f"Load, at {len(SV)} periods", "Time", "In SciPy maps", "Goal")
    with local_broker() as port:
        hundreds = bench(f"--broker 127.0.0.1:{port}")
    slow, fast = bench("--rate 100 --batch 1 --connections 4000"), bench("--rate 1000 --batch 1")
    kriged = bench("--method kriging --earthquake auto --rate 100 --batch 1 --duration 5")
    for label, runs, key, goal in (
        ("Burst of HTTP requests, 64 connections", hundreds, "burst", 1),
        ("Burst of HTTP requests, 4,000 connections", slow, "burst", None),
        ("Burst of MQTT messages", hundreds, "mqtt_burst", 1),
        ("Burst of HTTP requests, with kriging and `--earthquake auto`", kriged, "burst", 2),
    ):
        add_row(board, label, runs, lambda facts, key=key: facts[key]["whole_map_ms"], goal)
    for label, runs, goal in (
        ("100 single reports a second, p95", slow, 0.015),
        ("1,000 single reports a second, p95", fast, 0.1),
        ("4,000 a second in hundreds, p95", hundreds, 0.15),
        ("100 single reports a second, with kriging and `auto`, p95", kriged, None),
    ):
        add_row(board, label, runs, lambda facts: facts["latency_ms"]["total"]["p95"], goal)
        board.missed |= any(facts["fell_behind"] for facts in runs)
    facts = hundreds[0]
    counts = (20, 100, 200)
    sizes = list(memory_mib_after(counts))
    print(
        f"\nStart-up {facts['start_up_s']:.1f} s, peak memory {facts['peak_memory_mib']:.0f} MiB."
    )
    print(
        "Memory after "
        + ", ".join(f"{n} events {mib:.0f} MiB" for n, mib in zip(counts, sizes, strict=True))
    )
    board.missed |= sizes[-1] > 1.1 * sizes[0]
    board.finish()


if __name__ == "__main__":
    main()

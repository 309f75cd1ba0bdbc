"""Start-up time and memory, with routine readings in an open event: a few, and 5 million."""

import json
import tempfile
from pathlib import Path

import numpy as np

import shakemesh as sm
from common import Scoreboard
from shakemesh.live.clients.bench import running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.live.config import LiveConfig
from shakemesh.live.inputs.parsing import Parsed
from shakemesh.live.pipeline import Pipeline
from shakemesh.validation.reference_job import BOX, reference_table

CELL, COUNTS, ROUNDS_AT_ONCE = "jis-250m", (40_000, 5_000_000), 5


def fill(store, count):
    """Every station reads once a minute, through the service's own gate and compute step."""
    pipeline = Pipeline(LiveConfig(mesh=sm.Mesh.from_bbox(BOX, CELL), quiet_s=3600), store)
    table = reference_table(["si"]).assign(event="routine", si=0.1, time="2024-01-01")
    first, rng = pipeline.gate.parse(table).reports, np.random.default_rng(0)
    while (minute := pipeline.journal.sequence // len(first)) < count // len(first):
        reports = [
            report._replace(
                time_us=report.time_us + later * 60_000_000,
                numbers=report.numbers[:-8] + si.tobytes(),
            )
            for later in range(minute, minute + ROUNDS_AT_ONCE)
            for report, si in zip(first, rng.uniform(0.01, 0.2, len(first)), strict=True)
        ]
        pipeline.gate.admit([(Parsed(reports, []), 0)], "http")
        pipeline.step()
        pipeline.maps.checkpoint(pipeline.journal)
    pipeline.close()


def start(store):
    with running_service(["--bbox", ",".join(map(str, BOX)), "--cell", CELL], store) as service:
        (event,) = json.load(ServiceClient(service.url).request("GET", "/v1/events"))
        assert event["open"] and event["stations"] == 4000
        return service.start_up_s, service.process.memory_info().rss / 2**20


def main():
    board, first = Scoreboard("Routine readings", "Journal", "Start-up", "Memory"), None
    with tempfile.TemporaryDirectory() as folder:
        for count in COUNTS:
            fill(Path(folder), count)
            seconds, mib = np.median([start(Path(folder)) for _ in range(3)], axis=0)
            first = first or (seconds, mib)
            size = Path(folder, "journal.sqlite").stat().st_size / 2**20
            cells = f"{count:,}", f"{size:,.0f} MiB", f"{seconds:.1f} s", f"{mib:.0f} MiB"
            board.row(*cells, met=seconds < 1.5 * first[0] and mib < 1.1 * first[1])
    board.finish()


if __name__ == "__main__":
    main()

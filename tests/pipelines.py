"""The live pipeline in this process, one step at a time, on a clock that the test moves."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

import shakemesh as sm
from servers import records
from shakemesh.core.provenance import Digest
from shakemesh.impact.evidence import Status
from shakemesh.impact.thresholds import VERDICTS, Zone, Zones
from shakemesh.live.clock import Clock
from shakemesh.live.commands import Commands
from shakemesh.live.config import LiveConfig
from shakemesh.live.health import Health
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.archive import Archive
from shakemesh.live.store.findings import read_findings
from shakemesh.live.web.views import Views
from shakemesh.readers.places import as_station_list
from twin import TOKYO, mapped

MESH = sm.Mesh.from_bbox(TOKYO, "jis-500m")
START = pd.Timestamp("2024-04-02T04:24:00")
WEST, EAST = (139.6, 35.6, 139.66, 35.75), (139.74, 35.6, 139.8, 35.75)


def timed(table, seconds, start=START):
    return table.assign(
        time=[str(start + pd.Timedelta(seconds=s)) for s in np.resize(seconds, len(table))]
    )


def now():
    return pd.Timestamp.now("UTC").tz_localize(None)


def zones_of(**boxes):
    zones = tuple(Zone(name, shapely.box(*box)) for name, box in boxes.items())
    return Zones(zones, Digest("zones", ""))


def lattice(si=5.0):
    """Columns A to F from the west, of rows 0 to 4. A and B are in WEST, and E and F in EAST."""
    rows = [
        (f"{letter}{row}", 139.612 + 0.035 * column, 35.615 + 0.03 * row)
        for column, letter in enumerate("ABCDEF")
        for row in range(5)
    ]
    return pd.DataFrame(rows, columns=["station", "lon", "lat"]).assign(si=si)


class SimulatedClock(Clock):
    """It moves when the test sets `now_s`. With no start, its wall clock runs from the real one."""

    def __init__(self, start=None):
        self.start = start
        self.now_s = 0.0

    def steady_s(self):
        return self.now_s

    def wall_us(self):
        start_us = round(self.start.timestamp() * 1e6) if self.start else super().wall_us()
        return start_us + round(self.now_s * 1e6)


def _listed(stations):
    return None if stations is None else as_station_list(stations[["station", "lon", "lat"]])


class Live:
    def __init__(self, store, mesh=MESH, stations=None, clock=None, beside=None, **config):
        self.clock = clock or SimulatedClock()
        self.notices = []
        config = LiveConfig(mesh=mesh, stations=_listed(stations), **config)
        self.pipeline = Pipeline(config, store, self.clock, beside)
        self.commands = Commands(self.pipeline)
        self.archive = Archive(self.pipeline, store)
        self.views = Views(self.pipeline, self.archive)
        self.pipeline.listeners.append(self.notices.append)

    def kill(self):
        """Nothing more is written."""
        self.pipeline.journal.close()

    def reload(self, **changes):
        if "stations" in changes:
            changes["stations"] = _listed(changes["stations"])
        self.pipeline.reload(replace(self.pipeline.config, **changes))

    def send(self, rows):
        rows = records(rows) if isinstance(rows, pd.DataFrame) else rows
        receipt = self.pipeline.gate.submit(json.dumps(rows).encode(), "test")
        self.pipeline.step()
        return receipt

    def wait(self, seconds):
        for _ in range(round(seconds * 4)):
            self.clock.now_s += 0.25
            self.pipeline.step()

    def state(self, event=None):
        (event,) = [event] if event else self.events()
        return self.pipeline.state_of(event)

    def si(self, event=None, revision=None):
        return self.archive.dataset(self.state(event), revision).si

    def plane(self, state, measure):
        with self.archive.opened(state) as held:
            view = held.engine.view()
            planes = dict(zip((column.name for column in view.outputs), view.planes, strict=False))
            return planes[measure].copy() if measure in planes else np.nan

    def verdicts(self, state):
        """Without the figures, which are slow."""
        with self.archive.opened(state) as held:
            found = held.findings
        return [
            {"name": name, "verdict": VERDICTS[verdict], "alert": int(alert) or None}
            for (_, name), verdict, alert in zip(
                found.places.keys, found.verdicts, found.alerts, strict=True
            )
        ]

    def overdue(self, state):
        stored = read_findings(self.pipeline.journal, state.id, state.revision)
        return [name for name, found in stored.unused.items() if found.status == Status.SILENT]

    def reported(self, event):
        return self.pipeline.journal.standing_of(event, self.state(event).revision)[0].of

    def places(self, event=None):
        return {row["name"]: row for row in self.views.places(self.state(event))}

    def stations(self, event=None):
        return {row["station"]: row for row in self.views.stations(self.state(event))}

    def status(self):
        return Health(self.pipeline, None).status()

    def events(self):
        return sorted(state.id for state in self.pipeline.states(1000) if not state.merged_into)

    def heard(self, kind):
        return [notice.body for notice in self.notices if notice.kind == kind]

    def alerts(self):
        return [(body["event"], body["name"]) for body in self.heard("alert")]


def watching(store, **config):
    """With zones `west` and `east`, at an SI of 60."""
    usual = {"zones": zones_of(west=WEST, east=EAST), "thresholds": ["si=60"], "hold": "peak"}
    return Live(store, **usual | config)


def assert_maps(si, table):
    table = table.drop(columns=["event", "time"], errors="ignore")
    np.testing.assert_allclose(si, mapped(table, MESH).si, rtol=1e-6)

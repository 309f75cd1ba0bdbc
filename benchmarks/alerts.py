"""False, missed and delayed alerts, over every real event replayed outwards from its source.

python benchmarks/alerts.py DATA_FOLDER [EVERY_NTH_EVENT]

The service's clock is simulated, so the delays are the rule's and not the machine's.
"""

import json
import logging
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import shakemesh as sm
from common import Scoreboard
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.provenance import Digest
from shakemesh.impact.thresholds import Zone, Zones
from shakemesh.live.config import LiveConfig
from shakemesh.live.pipeline import Pipeline
from shakemesh.readers.places import as_station_list

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from pipelines import SimulatedClock

TABLES = "iwate-2024 kanto-spectra kanto-intensity los-angeles-2019 napa northridge"
SHARES_EXCEEDED = (0.15, 0.3, 0.5)  # the thresholds are set so
TICK_S, DEPTH_KM, S_WAVE_KM_S = 0.25, 10.0, 3.5
CASES = list(product((False, True), (0, 3)))  # with a station list; the longest transmission delay


def events(data):
    """Each one's readings, its network's stations, its measure, and its epicentre if known."""
    quakes = sorted(data.glob("earthquakes/*/stations.csv"))
    for path in [*(data / f"tables/{name}.csv" for name in TABLES.split()), *quakes]:
        table, quake = pd.read_csv(path, dtype={"station": str}), path.with_name("earthquake.json")
        measure = next(m for m in ("si", "pga", "intensity") if m in table)
        table = table.dropna(subset=measure).assign(event=table.get("event", path.parent.name))
        network = table.drop_duplicates("station")[["station", "lon", "lat"]]
        source = json.loads(quake.read_text()) if quake.exists() else None
        for _, rows in table.groupby("event"):
            rows = rows.drop_duplicates("station")[["event", "station", "lon", "lat", measure]]
            if len(rows) >= 3:
                yield rows, network, measure, source


def zones_for(rows, measure):
    """A grid of 4 x 6 over the middle of the network, once for each threshold."""
    (west, east), (south, north) = (rows[x].quantile([0.05, 0.95]) for x in ("lon", "lat"))
    box = west - 0.05, south - 0.05, east + 0.05, north + 0.05
    mesh = sm.Mesh.from_bbox(box, f"{max(round((north - south) * 1000), 200)}m")
    lons, lats = np.linspace(box[0], box[2], 5), np.linspace(box[1], box[3], 7)
    areas = [
        shapely.box(lons[i], lats[j], lons[i + 1], lats[j + 1])
        for i, j in product(range(4), range(6))
    ]
    batch = sm.interpolate(sm.read_observations(rows), mesh)
    grid = tuple(Zone(str(n), area, measure) for n, area in enumerate(areas))
    found = sm.summarise_zones(batch, Zones(grid, Digest("grid", "")))
    levels = np.fmax(found["max"], found.station_max).quantile(1 - np.array(SHARES_EXCEEDED))
    each = [
        Zone(f"{n}@{i}", area, measure, level)
        for (n, area), (i, level) in product(enumerate(areas), enumerate(levels))
    ]
    zones = Zones(tuple(each), Digest("grid", ""))
    found = sm.summarise_zones(batch, zones)
    return mesh, zones, set(found.zone[found.verdict == "exceeded"])


def replay(rows, due_s, config):
    """When each zone went over its threshold for the last time, and each message."""
    clock = SimulatedClock()
    over_s = {}
    ever = set()
    messages = []

    def hear(notice):
        if notice.kind in ("alert", "withdrawal"):
            waited_s = clock.now_s - over_s.get(notice.body["name"], clock.now_s)
            messages.append(notice.body | {"waited_s": waited_s, "at_s": clock.now_s + due_s.min()})
            ever.add(notice.body["name"])
        elif notice.kind == "provisional":
            names = {place["name"] for place in notice.body["places"]}
            for name in over_s.keys() - names:
                del over_s[name]
            over_s.update(dict.fromkeys(names - over_s.keys(), clock.now_s))
            ever.update(names)

    lines = np.array(rows.to_json(orient="records", lines=True).splitlines(), dtype=object)
    ticks = ((due_s - due_s.min()) // TICK_S).astype(int)
    with tempfile.TemporaryDirectory() as store:
        pipeline = Pipeline(config, Path(store), clock)
        pipeline.listeners.append(hear)
        for tick in range(ticks.max() + round(config.quiet_s / TICK_S) + 2):
            clock.now_s = tick * TICK_S
            if (ticks == tick).any():
                pipeline.gate.submit("\n".join(lines[ticks == tick]).encode(), "replay")
            pipeline.step()
        pipeline.close()
    return ever, messages


def score(event):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    rows, network, measure, source = event
    mesh, zones, true = zones_for(rows, measure)
    source = source or rows.nlargest(3, measure)[["lon", "lat"]].mean()

    def travel_s(lon, lat):
        return np.hypot(distance_km(source["lon"], source["lat"], lon, lat), DEPTH_KM) / S_WAVE_KM_S

    wave_s = {zone.name: travel_s(*zone.area.centroid.coords[0]) for zone in zones.zones}
    results = []
    for listed, longest_s in CASES:
        lags_s = np.random.default_rng(0).uniform(0, longest_s, len(rows))
        stations = as_station_list(network) if listed else None
        config = LiveConfig(mesh=mesh, zones=zones, stations=stations, hold="peak")
        ever, messages = replay(rows, travel_s(rows.lon.values, rows.lat.values) + lags_s, config)
        alerts = [body for body in messages if body["type"] == "alert"]
        standing = {m["name"]: m["type"] for m in messages}
        standing = {name for name, kind in standing.items() if kind == "alert"}
        results.append(
            {
                "true": len(true),
                "missed": len(true - standing),
                "false": sum(body["name"] not in true for body in alerts),
                "left": len(standing - true),
                "unguarded": len(ever - true),
                "waits_s": [a["waited_s"] for a in alerts if a["name"] in true],
                "after_s": [a["at_s"] - wave_s[a["name"]] for a in alerts if a["name"] in true],
            }
        )
    return results


def main(data, every=1):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        scores = list(pool.map(score, list(events(data))[::every]))
    board = Scoreboard(
        f"{len(scores)} events", "True", "Missed", "False", "Not withdrawn", "False with no wait",
        "At once", "Wait of the rest", "After the S wave",
    )  # fmt: skip
    for (listed, longest_s), results in zip(CASES, zip(*scores, strict=True), strict=True):
        total = pd.DataFrame(results).sum()
        waits_s, share = np.array(total.waits_s), total.false / total.true
        board.row(
            f"{'With' if listed else 'No'} list, sent within {longest_s} s",
            f"{total.true:,}",
            str(total.missed),
            f"{share:.1%}",
            str(total.left),
            f"{total.unguarded / total.true:.0%}",
            f"{(waits_s == 0).mean():.0%}",
            *(
                "{:.1f} s, p95 {:.1f} s".format(*np.quantile(x, [0.5, 0.95]))
                for x in (waits_s[waits_s > 0], total.after_s)
            ),
            met=not total.missed and share < 0.1,
        )
    board.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))

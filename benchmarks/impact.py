"""A million assets: their time against that of reading them, and what they add to an alert's.

python benchmarks/impact.py [time|alerts]

The map has 1.4 million cells of 50 m and a sigma. There are 100 zones of 2,000 vertices each.
"""

import json
import os
import statistics
import sys
import tempfile
import threading
import time
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import shakemesh as sm
from common import Scoreboard
from shakemesh.live.clients.bench import running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.readers.tables import plain
from shakemesh.validation.reference_job import BOX, CELL, reference_mesh, reference_table

ASSETS, ROUNDS = 1_000_000, 3
CURVES = {"buildings": "hazus-buildings-beta-0.64", "pipes": "hazus-pipes"}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    at = rng.uniform(BOX[:2], BOX[2:], (ASSETS, 2))
    types = rng.choice(list(sm.read_damage_curves(CURVES["buildings"]).fragilities), ASSETS)
    table = pd.DataFrame({"lon": at[:, 0], "lat": at[:, 1], "taxonomy": types, "number": 1})
    table.round(6).to_csv(folder / "buildings.csv", index_label="id")
    bends = at[:, None] + rng.normal(0, 3e-4, (ASSETS, 3, 2)).cumsum(axis=1)  # about 80 m long
    table = pd.DataFrame({"wkt": shapely.to_wkt(shapely.linestrings(bends), 6)})
    table["material"] = rng.choice(["CI", "DI", "PVC"], ASSETS)
    table.to_csv(folder / "pipes.csv", index_label="id")
    frame = shapely.box(*BOX)
    cells = shapely.voronoi_polygons(shapely.multipoints(at[:100]), extend_to=frame).geoms
    areas = [shapely.segmentize(cell & frame, (cell & frame).length / 2000) for cell in cells]
    features = [
        {"type": "Feature", "properties": {"name": f"Z{n}"}, "geometry": area.__geo_interface__}
        for n, area in enumerate(areas)
    ]
    (folder / "zones.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )


def timed(work, *arguments, **keywords):
    start = time.perf_counter()
    return work(*arguments, **keywords), time.perf_counter() - start


def against_reading(folder):
    board = Scoreboard(
        "A million", "Read row by row", "Assess and rank", "Write CSV", "Ratio", "Goal"
    )
    plain.LEAST_ROWS = 2 * ASSETS  # the yardstick; files.py times the quick path
    readings = sm.read_observations(reference_table(["pga", "pgv"]).eval("pga = 10 * pga"))
    result = sm.interpolate(readings, reference_mesh(), uncertainty=True)
    zones = sm.read_zones(folder / "zones.json")

    def ranked(assets, curves):
        impact = sm.assess_impact(result, assets=assets, curves=curves, zones=zones)
        assert impact.summary and len(impact.assets) == ASSETS
        return impact

    for kind, name in CURVES.items():
        rounds = []
        for _ in range(ROUNDS):
            assets, read_s = timed(sm.read_assets, folder / f"{kind}.csv")
            impact, assess_s = timed(ranked, assets, sm.read_damage_curves(name))
            rounds.append(
                (read_s, assess_s, timed(sm.write_impact, impact, folder / "assets.csv")[1])
            )
            del assets, impact
        read_s, *rest_s = map(statistics.median, zip(*rounds, strict=True))
        ratio, cells = sum(rest_s) / read_s, (f"{x:.1f} s" for x in (read_s, *rest_s))
        board.row(kind, *cells, f"{ratio:.1f}", "10", met=ratio < 10)
    return board


def keep_asking(url):
    """Far more than dashboards do: the summary and the whole table, without a pause."""

    def ask(route):
        client = ServiceClient(url)
        while True:
            with suppress(Exception):  # the service is killed at the end
                answer = client.request("GET", f"/v1/events/bench/{route}")
                while answer.read1(1 << 20):
                    pass
            time.sleep(0.05)

    os.nice(19)  # a real client has cores of its own
    threading.Thread(target=ask, args=("assets.csv",), daemon=True).start()
    ask("impact")


class Alerting:
    """A service in an earthquake, whose facilities can be made to alert one by one."""

    def __init__(self, service, table):
        self._client = ServiceClient(service.url)
        self._stream = ServiceClient(service.url).request("GET", "/v1/stream?revisions=false")
        self._client.send(table.to_csv(index=False).encode())

    def latency_ms(self, strong):
        """From sending these readings until the alert of the first one's facility is heard."""
        body, name = strong.to_csv(index=False).encode(), strong["station"].iloc[0]
        time.sleep(0.4)
        start, kind = time.perf_counter(), b""
        self._client.send(body)
        for line in self._stream:
            kind = line.split()[-1] if line.startswith(b"event:") else kind
            if (
                kind == b"alert"
                and line.startswith(b"data:")
                and json.loads(line[5:])["name"] == name
            ):
                return 1e3 * (time.perf_counter() - start)
        sys.exit("the service stopped")


def against_alerts(folder):
    """Two services take turns, so that both meet the same noise. While the one without assets
    has its turn, the other's impact process is suspended.
    """
    board = Scoreboard("Alert latency", "No assets", "A million pipes, in demand", "Added", "Goal")
    table = reference_table(["pga", "pgv"]).eval("pga = 10 * pga").assign(event="bench", si=20.0)
    tree = KDTree(table[["lon", "lat"]])
    apart = np.meshgrid(np.linspace(*BOX[::2], 17)[1:-1], np.linspace(*BOX[1::2], 12)[1:-1])
    watched = table.iloc[tree.query(np.reshape(apart, (2, -1)).T)[1]]
    watched[["station", "lon", "lat"]].to_csv(folder / "watched.csv", index=False)
    plain = ["--bbox", ",".join(map(str, BOX)), "--cell", CELL, "--uncertainty", "--quiet", "999"]
    plain += ["--at", str(folder / "watched.csv"), "--threshold", "si=60", "--save-every", "999"]
    loaded = [*plain, "--assets", str(folder / "pipes.csv"), "--curves", CURVES["pipes"]]
    with running_service(loaded) as busy, running_service(plain) as idle:
        services, times_ms = [Alerting(service, table) for service in (idle, busy)], []
        time.sleep(3)
        asker = get_context("spawn").Process(target=keep_asking, args=(busy.url,), daemon=True)
        asker.start()
        time.sleep(60)  # the pipes are being laid on the mesh
        assert json.load(ServiceClient(busy.url).request("GET", "/v1/events/bench/impact"))[
            "repairs"
        ]
        (worker,) = [x for x in busy.process.children() if "impact_worker" in str(x.cmdline())]
        for near in tree.query(watched[["lon", "lat"]], 3)[1]:
            strong = table.iloc[near].assign(si=65.0)
            worker.suspend()
            try:
                alone_ms = services[0].latency_ms(strong)
            finally:
                worker.resume()
            times_ms.append((alone_ms, services[1].latency_ms(strong)))
        asker.kill()
    for share in (50, 95):
        alone, beside = np.percentile(times_ms, share, axis=0)
        cells = f"{alone:.0f} ms", f"{beside:.0f} ms", f"{beside - alone:.0f} ms", "20 ms"
        board.row(f"p{share}", *cells, met=beside - alone < 20)
    return board


def main():
    parts = {"time": against_reading, "alerts": against_alerts}
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        boards = [parts[name](Path(folder)) for name in sys.argv[1:] or parts]
    max(boards, key=lambda board: board.missed).finish()


if __name__ == "__main__":
    main()

"""One more report: in an engine, and through the service with kriging and `--earthquake auto`.

python benchmarks/updates.py [engine|live]
"""

import sys
import time
import warnings

import shakemesh as sm
from common import Scoreboard, seconds
from mapping import one_by_one
from shakemesh.live.clients.bench import Listener, measure_latency, running_service
from shakemesh.live.clients.client import ServiceClient
from shakemesh.validation import reference_job as job

RATE_PER_S, DURATION_S = 20, 15
SETTLING_S = 4  # for the fit of a whole network


def in_an_engine(board, name, table, scipy_s):
    some = table[::6][:100]
    stronger = some.assign(**{column: some[column] * 1.2 for column in table.columns[3:]})
    for method, goal in (("idw", 400), ("kriging", 50)):
        engine = sm.Engine(job.reference_mesh(), method=method)
        engine.update(sm.read_observations(table.drop(index=some.index)))
        for kind, rows in (("new", some), ("known", stronger)):
            update_s, _ = one_by_one(engine, rows)
            cells = f"{update_s * 1e3:.2f} ms", f"{scipy_s / update_s:.0f} times SciPy", str(goal)
            board.row(f"{name}, {method}: a {kind} station", *cells, met=scipy_s >= goal * update_s)


def live(board, name, table, scipy_s):
    """While an event has few stations, each of them changes much of the map."""
    arguments = ["--bbox", ",".join(map(str, job.BOX)), "--cell", job.CELL]
    arguments += ["--method", "kriging", "--earthquake", "auto"]
    for start, is_full in (("from an event's first", False), ("with all stations in", True)):
        with running_service(arguments) as service:
            listener = Listener(service, None)
            if is_full:
                earlier = table.assign(event="bench", time="2019-12-31T23:59:59")
                ServiceClient(service.url).send(earlier.to_csv(index=False).encode())
                assert listener.first("bench", "stations", len(table))
                time.sleep(SETTLING_S)
            samples, facts = measure_latency(listener, table, RATE_PER_S, 1, DURATION_S)
        p50_s, p95_s = samples["total"].quantile([0.5, 0.95]) / 1e3
        label = f"{name}: {RATE_PER_S} reports a second, {start}"
        spent = f"p50 {p50_s * 1e3:.0f} ms, p95 {p95_s * 1e3:.0f} ms"
        met = p95_s <= 0.1 * scipy_s and not facts["fell_behind"]
        board.row(label, spent, f"{p95_s / scipy_s:.3f} SciPy maps", "0.1", met=met)


def main(parts):
    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    board = Scoreboard("Job", "Time", "That is", "Goal")
    for name, columns in (("SI", ["si"]), ("25 periods", job.SV)):
        table = job.with_shaking(job.reference_table([]), columns)
        scipy_s = seconds(job.scipy_baseline(table, columns, job.reference_mesh()), 3)
        if "engine" in parts:
            in_an_engine(board, name, table, scipy_s)
        if "live" in parts:
            live(board, name, table, scipy_s)
    board.finish()


if __name__ == "__main__":
    main(sys.argv[1:] or ["engine", "live"])

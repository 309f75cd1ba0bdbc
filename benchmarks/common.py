"""The reference job, its SciPy baseline, and how everything here is timed."""

import os
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

import shakemesh as sm

BOX = (139.3, 35.35, 140.05, 35.8375)  # 1,200 x 1,170 cells of jis-50m over Tokyo
STATIONS = 4000
SV = [f"sv_{tenths / 10}" for tenths in range(1, 26)]


def reference_mesh():
    return sm.Mesh.from_bbox(BOX, "jis-50m")


def reference_table(columns, seed=0):
    rng = np.random.default_rng(seed)
    table = {
        "station": [f"S{index:04d}" for index in range(STATIONS)],
        "lon": rng.uniform(BOX[0], BOX[2], STATIONS),
        "lat": rng.uniform(BOX[1], BOX[3], STATIONS),
    }
    return pd.DataFrame(table | {name: rng.lognormal(3, 0.5, STATIONS) for name in columns})


def plane_m(lon, lat):
    """Flat coordinates: a tree in two dimensions is the baseline at its fastest."""
    return np.column_stack([np.ravel(lon) * 90_600, np.ravel(lat) * 110_950])


def scipy_baseline(table, columns, mesh):
    """A function that maps the columns with SciPy. Coordinates are prepared outside it."""
    stations, cells = plane_m(table.lon, table.lat), plane_m(*mesh.lonlat())
    values = table[columns].to_numpy(np.float32)

    def run():
        distance, index = cKDTree(stations).query(cells, 8, workers=-1)
        weights = 1 / np.maximum(distance.astype(np.float32), 1e-3) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, 8)
        blend = csr_matrix((weights.ravel(), index.ravel(), starts), (len(cells), len(stations)))
        return np.exp(blend @ np.log(values))

    return run


def seconds(work, repeats=9):
    """The median time, after one call that warms caches and compiles."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def alone(work, *arguments):
    """Run in a new process. Returns the result, the seconds and the process's peak MiB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _measured(work, *arguments):
    start = time.perf_counter()
    result = work(*arguments)
    return result, time.perf_counter() - start, _peak_mib()


def _peak_mib():
    if sys.platform == "linux":  # getrusage there carries the parent's peak over
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class Scoreboard:
    """Prints a Markdown table, and exits with 1 if a goal is missed."""

    def __init__(self, *headers):
        self.missed = False
        print(
            f"\n{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n"
        )
        self._print(headers)
        print("|" + "---|" * len(headers))

    def row(self, *cells, met=True):
        self.missed |= not met
        self._print([*cells[:-1], f"{cells[-1]}{'' if met else ' MISSED'}"])

    def finish(self):
        sys.exit(int(self.missed))

    @staticmethod
    def _print(cells):
        print("| " + " | ".join(cells) + " |", flush=True)

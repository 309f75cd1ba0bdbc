"""The best map, stage by stage: kriging with sigma and `earthquake="auto"`, on the reference job.

python benchmarks/stages.py [stages|rivals|compiling]

Each part runs for this processor's own build and, if it has AVX-512, for an AVX2 build too.
"""

import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

from common import Scoreboard, alone, cpu_s, in_turn

KRIGING = {"method": "kriging", "uncertainty": True}
BEST = KRIGING | {"earthquake": "auto"}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512F AVX512CD AVX512_SKX AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}
# Each stage's function, by the module that calls it, and the planes that it must write.
STAGES = {
    "Searching for the source": ("interpolation.trend.fitting", "infer_source", 0),
    "Distances to its ruptures": ("interpolation.trend.term", "measure_tiles", 4),
    "Summing the kriged field": ("interpolation.kernels.sums", "sum_tiles", 1),
    "Agreeing with the stations": ("interpolation.near_stations", "add_local_residuals", 2),
    "The map's own kernel": ("interpolation.tiling.target", "map_tiles", 3),
    "The kriging variance": ("interpolation.uncertainty", "error_tiles", 2),
}
ROUNDS = 5


def reference():
    """shakemesh is imported only here, in a process that has its build's settings."""
    import shakemesh as sm
    from shakemesh.validation import reference_job as job

    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    table = job.with_shaking(job.reference_table([]), ["si"])
    observations = sm.read_observations(table)

    def mapping(**options):
        return lambda: sm.interpolate(observations, job.reference_mesh(), **options)

    return job, table, mapping


def stages():
    """Seconds of one core for each stage, and for the least that it could take."""
    job, _, mapping = reference()
    mapping(**BEST)()
    spent = Counter()

    def timed(name, function):
        def call(*arguments):
            start = time.process_time()
            result = function(*arguments)
            spent[name] += time.process_time() - start
            return result

        return call

    for name, (module, function, _) in STAGES.items():
        module = sys.modules[f"shakemesh.{module}"]
        setattr(module, function, timed(name, getattr(module, function)))
    likelihood = sys.modules["shakemesh.earthquake.inference"]._Likelihood
    likelihood._products = timed("products", likelihood._products)
    rounds = []
    for _ in range(ROUNDS):
        spent.clear()
        whole_s = cpu_s(mapping(**BEST))
        spent["All else"] = whole_s - sum(spent[name] for name in STAGES)
        spent["plane"] = cpu_s(lambda: np.ones(job.reference_mesh().size, np.float32))
        rounds.append(spent.copy())
    median = {name: float(np.median([each[name] for each in rounds])) for name in spent}
    rows = []
    for name, (*_, planes) in STAGES.items():
        limit = f"writing {planes} planes" if planes else "its matrix products"
        rows.append((name, median[name], limit, planes * median["plane"] or median["products"]))
    return [*rows, ("All else", median["All else"], "", 0)]


def rivals():
    from pykdtree.kdtree import KDTree
    from scipy.sparse import csr_matrix

    job, table, mapping = reference()
    mesh = job.reference_mesh()
    stations = job.plane_m(table.lon, table.lat, mesh)
    cells = (job.plane_m(*mesh.lonlat(), mesh) - stations.mean(axis=0)).astype(np.float32)
    stations = (stations - stations.mean(axis=0)).astype(np.float32)

    def by_pykdtree():
        squared, index = KDTree(stations).query(cells, 8, sqr_dists=True)
        weights = 1 / np.maximum(squared, 1e-6)
        weights /= weights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, 8)
        weighing = csr_matrix((weights.ravel(), index.ravel(), starts), (len(cells), len(table)))
        return np.exp(weighing @ np.log(table.si.to_numpy(np.float32)))

    scipy = job.scipy_baseline(table, ["si"], mesh)
    assert np.median(np.abs(by_pykdtree() / scipy().ravel() - 1)) < 1e-5
    ours = [(mapping(**options), 3) for options in ({}, KRIGING, BEST)]
    return in_turn((scipy, 1), (by_pykdtree, 1), *ours)


def first_map(is_numbas_own):
    import shakemesh.core.runtime.compiling as compiler

    if is_numbas_own:
        compiler.is_shortened = lambda: False
        compiler.OF_KERNELS = compiler.OF_HELPERS = compiler.Compiler
    return cpu_s(reference()[2](**BEST))


def with_settings(settings, work, *arguments):
    before = os.environ.copy()
    os.environ.update(settings)
    try:
        return alone(work, *arguments)[0]
    finally:
        os.environ.clear()
        os.environ.update(before)


def on_build(board, build, settings, parts):
    if "stages" in parts:
        one_core = settings | {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        for name, spent_s, limit, limit_s in with_settings(one_core, stages):
            against = f"{spent_s / limit_s:.1f} times {limit}" if limit else ""
            board.row(build, name, f"{spent_s * 1e3:.0f} ms of one core", against, "")
    if "rivals" in parts:
        scipy_s, pykdtree_s, *ours_s = with_settings(settings, rivals)
        goals = {"1/r²": 0, "Kriging with sigma": 8, "The same with `auto`": 5}
        for (name, goal), spent_s in zip(goals.items(), ours_s, strict=True):
            against = f"{scipy_s / spent_s:.1f} times SciPy, {pykdtree_s / spent_s:.1f} pykdtree"
            cells = build, name, f"{spent_s * 1e3:.0f} ms", against, str(goal or "")
            board.row(*cells, met=scipy_s >= goal * spent_s)
    if "compiling" in parts:
        with tempfile.TemporaryDirectory() as folder:
            ours_s, numbas_s = (
                with_settings(
                    settings | {"NUMBA_CACHE_DIR": str(Path(folder, name))}, first_map, own
                )
                for name, own in (("ours", False), ("numba", True))
            )
        against = f"{ours_s / numbas_s:.2f} as long as by numba's own pipeline"
        cells = build, "The first such map", f"{ours_s:.0f} s of one core", against, "0.5"
        board.row(*cells, met=ours_s <= 0.5 * numbas_s)


def main(parts):
    board = Scoreboard("Build", "Job", "Time", "That is", "Goal")
    features = llvm.get_host_cpu_features()
    if features.get("avx512f"):
        on_build(board, "AVX-512", {}, parts)
        on_build(board, "AVX2", AVX2, parts)
    else:
        on_build(board, "AVX2" if features.get("avx2") else llvm.get_host_cpu_name(), {}, parts)
    board.finish()


if __name__ == "__main__":
    main(sys.argv[1:] or ["stages", "rivals", "compiling"])

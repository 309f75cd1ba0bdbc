"""Small made-up jobs that together call every kernel, in every form in which it is compiled."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import shakemesh as sm
from shakemesh.geostatistics.patches import MOST_EXACT
from shakemesh.live.warm_up import warm_up_tables
from shakemesh.readers.tables.plain import LEAST_ROWS
from shakemesh.validation import reference_job as job

_MESH = sm.Mesh.from_bbox(job.BOX, "jis-1km")
_COLUMNS = ["sa_0.3", "sa_1", "sa_3"]  # three sets of stations with gaps can share one search
_STEP_S = 0.01  # of the made-up accelerograms


def rehearse(name: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.ShakemeshWarning)
        REHEARSALS[name]()


def _readings(count: int, has_gaps: bool = False) -> pd.DataFrame:
    table = job.with_shaking(job.reference_table([])[:count], _COLUMNS)
    if has_gaps:
        for row, name in enumerate(_COLUMNS):
            table.loc[row, name] = np.nan
    return table


def _map(table: pd.DataFrame, **options: Any) -> Any:
    """All but the last station, and then that one, as it would come to a live map."""
    engine = sm.Engine(_MESH, **options)
    engine.update(sm.read_observations(table[:-1]))
    engine.update(sm.read_observations(table[-1:]))
    return engine.snapshot()


def _kriging() -> None:
    quake = {"lon": job.BOX[0], "lat": job.BOX[1], "depth_km": 10, "magnitude": 6.5}
    _map(_readings(100), uncertainty=True, earthquake=quake)
    for count in (100, MOST_EXACT + 100):  # one exact system, and patches
        _map(_readings(count), method="kriging", uncertainty=True, earthquake="auto")


def _records() -> None:
    from shakemesh.readers.records.text.japan import parse_counts
    from shakemesh.waveforms.measures import peak_velocity, si_value
    from shakemesh.waveforms.streaming.meter import warm_up

    noise = np.random.default_rng(0).normal(0, 1e4, (2, 300))
    for rule in ("vector", "rotd50"):
        si_value(noise, _STEP_S, rule)
    peak_velocity(noise, _STEP_S)
    parse_counts(np.frombuffer(b"1 2", np.uint8), np.empty(2, np.int32))
    warm_up()


def _ground() -> None:
    layers = [[10, 200, 1.8, 20], [0, 600, 2.0, 50]]
    sm.site.layer_curve(layers)
    sm.site.layer_coefficients(layers)


def _files() -> None:
    warm_up_tables()
    with tempfile.TemporaryDirectory() as folder:
        pipes = Path(folder, "pipes.csv")
        pipes.write_text("wkt,factor\n" + '"LINESTRING (139 35, 139 36)",1\n' * LEAST_ROWS)
        sm.read_assets(pipes)
    import matplotlib.font_manager  # noqa: F401  # its first import lists the machine's fonts


# In this order, two processes finish together, and kriging finds the plain map's kernels made.
REHEARSALS = {
    "a map": lambda: _map(_readings(100)),
    "a map with gaps": lambda: _map(_readings(100, has_gaps=True)),
    "tables": _files,
    "kriging, sigma and the earthquake": _kriging,
    "a map from all stations": lambda: _map(_readings(100), neighbours=None),
    "records": _records,
    "ground": _ground,
}

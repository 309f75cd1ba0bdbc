"""A made-up event that takes the engine down every path, so that no real one has to compile."""

import io

import numpy as np

from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.si import SI_PERIODS_S
from shakemesh.geostatistics.patches import MOST_EXACT
from shakemesh.interpolation.engine import Engine
from shakemesh.live.config import LiveConfig
from shakemesh.live.reports import Report, to_observations
from shakemesh.readers.observations import read_observations
from shakemesh.validation import reference_job
from shakemesh.writers.tables.rows import FEW_CELLS, Numbers, write_rows
from shakemesh.writers.tables.spellings import Whole

_STATIONS = 80  # made up, at random places
_MOST_SPECTRAL_CELLS = 2_000_000  # a larger mesh may be meant for SI alone, and not fit spectra


def warm_up_reports(config: LiveConfig) -> list[Report]:
    if site := config.options.get("site"):
        columns = [column.name for column in site.columns]
    elif config.mesh.size <= _MOST_SPECTRAL_CELLS:
        columns = [f"sv_{period}" for period in SI_PERIODS_S]
    else:
        columns = ["si", "pga", "pgv"]
    west, south, east, north = config.mesh.bbox
    rng = np.random.default_rng(0)
    reports = []
    for number in range(_STATIONS):
        # Stations 1 to 3 each lack one column, so that the kernels for gaps run too.
        gap = number - 1 if len(columns) > 1 and 1 <= number <= 3 else None
        names = [name for index, name in enumerate(columns) if index != gap]
        lon = rng.uniform(west, east)
        lat = rng.uniform(south, north)
        vs30 = 400.0
        values = rng.uniform(1, 2, len(names))
        report = Report(
            event="",
            station=str(number),
            time_us=0,
            timed=True,
            triggered=True,
            received_us=0,
            horizontal="",
            columns=" ".join(names),
            numbers=np.array([lon, lat, vs30, *values], "<f8").tobytes(),
        )
        reports.append(report)
    return reports


def warm_up_trend(config: LiveConfig) -> None:
    """Whatever the options, since an earthquake can be stated for any event."""
    reports = warm_up_reports(config)
    west, south, *_ = config.mesh.bbox
    quake = {"lon": west, "lat": south, "depth_km": 10, "magnitude": 4}
    engine = Engine(Points.at(np.array([west]), np.array([south])), earthquake=quake)
    engine.update(to_observations(reports[4:12], ""))  # a few that have every column
    engine.snapshot()


def warm_up_updates(config: LiveConfig) -> None:
    """One more report to a map, and for kriging a network so large that it is solved in patches."""
    method = config.options.get("method", "idw")
    count = MOST_EXACT + 2 if method == "kriging" else 2
    table = reference_job.reference_table(["si"])[:count]
    engine = Engine(Mesh.from_bbox(reference_job.BOX, "jis-1km"), method=method)
    engine.update(read_observations(table[:-1]))
    engine.update(read_observations(table[-1:]))


def warm_up_tables() -> None:
    """For the first download of a map as CSV or grid.xml."""
    write_rows(io.BytesIO(), [[Numbers(np.arange(FEW_CELLS + 1), Whole())]], ",", "\n")

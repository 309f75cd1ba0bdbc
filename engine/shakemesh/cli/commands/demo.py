"""shakemesh demo"""

import contextlib
import itertools
import os
import shutil
import tempfile
import time
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import shakemesh as sm
from shakemesh.cli.command import Summary, say
from shakemesh.cli.commands import map as map_command
from shakemesh.cli.commands import serve, service_trials
from shakemesh.cli.settings import Settings
from shakemesh.cli.summaries import describe_model
from shakemesh.core.errors import InputError, ShakemeshError

if TYPE_CHECKING:
    from shakemesh.site.vs30_maps import Vs30Map

FLAGS = {"": "output live port speed"}

MAINSHOCK = "ci38457511"  # USGS's id of the M7.1
_PAUSE_S = 30  # between two showings of the earthquake, with --live
_DATA = Path(str(resources.files("shakemesh") / "data"))
READINGS = _DATA / "ridgecrest-readings.csv"
STATIONS = _DATA / "ridgecrest-stations.csv"
VS30 = _DATA / "los-angeles-vs30.nc"
_ZONES = _DATA / "example-zones.geojson"
EXAMPLE = {
    "input": [READINGS],
    "stations": STATIONS,
    "bbox": (-118.95, 33.55, -117.0, 34.48),
    "cell": "200m",
    "mask": "land",
    "title": "Ridgecrest M7.1 of 6 July 2019, in Los Angeles",
    "credit": "Data: U.S. Geological Survey (CC0).",
}


def run(settings: Settings) -> Summary:
    """Map the 2019 Ridgecrest M7.1 over Los Angeles, from real stations.

    It calibrates them on other events of the sequence, and shows the hold-out error.

    Example: shakemesh demo -o shakemesh-demo
    """
    folder, *others = settings.output or [Path("shakemesh-demo")]
    if others or folder.is_file():
        raise InputError("the demo's -o is one folder")
    if settings.live:
        return _live(settings)
    say("Mapping the Ridgecrest earthquake.")
    summary = Summary()
    catalogue = sm.read_observations(READINGS, stations=STATIONS)
    past = catalogue.take(catalogue.event != MAINSHOCK)
    model = sm.calibrate(past)
    model.save(folder / "site.zarr")
    describe_model(model, summary)
    error = _hold_out(past, catalogue.of_event(MAINSHOCK), summary)

    outputs = [folder / name for name in ("pgv.png", "pgv_sigma.png", "ridgecrest.zarr")]
    job = {
        "event": MAINSHOCK,
        "events": _DATA / "ridgecrest-events.csv",
        "site": folder / "site.zarr",
        "uncertainty": True,
        "output": outputs,
        "credit": f"Hold-out error of PGV (ln RMSE): {error}. {EXAMPLE['credit']}",
    }
    mapped = map_command.map_readings(Settings.model_validate(EXAMPLE | job), example_vs30())
    _copy_examples(folder / "example-data")
    last_line = f"Open {outputs[0]} to see the map."
    return Summary([*summary.lines, *mapped.lines, last_line], summary.facts | mapped.facts)


def _copy_examples(folder: Path) -> None:
    """For the guide. A file that is there already may have been edited, so it stays."""
    folder.mkdir(exist_ok=True)
    sources = {
        "readings.csv": READINGS,
        "stations.csv": STATIONS,
        "zones.geojson": _ZONES,
        "earthquake.json": _DATA / "example-earthquake.json",
    }
    for name, source in sources.items():
        if not (folder / name).exists():
            shutil.copyfile(source, folder / name)


def example_vs30() -> "Vs30Map":
    """The bundled grid, read by SciPy so that the demo needs no extra."""
    import numpy as np
    from scipy.io import netcdf_file

    from shakemesh.readers.tables.options import TableOptions
    from shakemesh.readers.vs30.raster import Raster, RasterVs30

    with netcdf_file(VS30, mmap=False) as file:
        lon, lat, vs30 = (file.variables[name][:].astype(float) for name in ("lon", "lat", "vs30"))
    x_step = np.diff(lon).mean()
    y_step = np.diff(lat).mean()
    affine = np.array([[x_step, 0, lon[0] - x_step / 2], [0, y_step, lat[0] - y_step / 2]])
    pixels = contextlib.nullcontext(lambda rows, columns: vs30[rows, columns])
    grid = Raster((len(lat), len(lon)), affine, None, "m/s", lambda: pixels)
    return RasterVs30(grid, VS30, TableOptions())


def _hold_out(past: "sm.Observations", mainshock: "sm.Observations", summary: Summary) -> str:
    from shakemesh.core.observations import concatenate

    validation = sm.validate(
        concatenate([past, mainshock]), test_events=[MAINSHOCK], measures=["pgv"]
    )
    rmse = dict(zip(validation.scores["method"], validation.scores["rmse"], strict=True))
    lines = "".join(f"\n  {error:.3f}  {method}" for method, error in rmse.items())
    lines += "\n  (8 log: 1/r² of the nearest 8 stations' logarithms; paper: Suetomi et al. 2012)"
    summary.add(f"Hold-out error of the M7.1's PGV, as ln RMSE:{lines}", hold_out_rmse=rmse)
    known = rmse["known site, 8 log"]
    unknown = rmse["unknown site, 8 log"]
    return f"{known:.2f} at calibrated stations, {unknown:.2f} elsewhere"


def _live(settings: Settings) -> Summary:
    """The service, and the earthquake sent to it again and again until Ctrl-C."""

    def send(url: str) -> None:
        print(f"Open the dashboard, and press Ctrl-C to stop: {url}", flush=True)
        job = {
            "to": url,
            "event": MAINSHOCK,
            "events": _DATA / "ridgecrest-events.csv",
            "speed": settings.speed,
        }
        for showing in itertools.count(1):
            time.sleep(3 if showing == 1 else _PAUSE_S)
            job["rename"] = f"Ridgecrest-M7.1-{showing}"
            with contextlib.suppress(ShakemeshError):  # the service is stopping
                service_trials.run_replay(Settings.model_validate(EXAMPLE | job))

    for variable in ("SHAKEMESH_WEBHOOK", "SHAKEMESH_NOTIFY"):
        os.environ.pop(variable, None)  # the demo's alerts must reach no one
    with tempfile.TemporaryDirectory() as store:
        job = {
            "store": store,
            "port": settings.port,
            "hold": "peak",
            "zones": _ZONES,
            "quiet": _PAUSE_S - 5,  # so that each showing closes before the next
        }
        serve.start(Settings.model_validate(EXAMPLE | job), send)
    return Summary()

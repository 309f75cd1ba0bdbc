"""shakemesh demo"""

from importlib import resources
from pathlib import Path

from shakemesh.cli import map as map_command
from shakemesh.cli.command import Summary, say
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError

FLAGS = {"": ("output",)}

MAINSHOCK = "ci38457511"
_DATA = Path(str(resources.files("shakemesh") / "data"))
EXAMPLE = {
    "input": [_DATA / "ridgecrest-readings.csv"],
    "stations": _DATA / "ridgecrest-stations.csv",
    "bbox": (-118.95, 33.55, -117.0, 34.48),
    "cell": "200m",
    "mask": "land",
    "title": "Ridgecrest M7.1 of 6 July 2019, in Los Angeles",
    "credit": "Data: U.S. Geological Survey (CC0).",
}


def run(settings: Settings) -> Summary:
    """Map the 2019 Ridgecrest M7.1 over Los Angeles, from real stations.

    Example: shakemesh demo -o shakemesh-demo
    """
    folder, *others = settings.output or [Path("shakemesh-demo")]
    if others or folder.is_file():
        raise InputError("the demo's -o is one folder")
    say("Mapping the Ridgecrest earthquake. The first run also compiles the kernels.")
    outputs = [folder / name for name in ("pgv.png", "intensity.png", "ridgecrest.zarr")]
    return map_command.run(
        Settings.model_validate(EXAMPLE | {"event": MAINSHOCK, "output": outputs})
    )

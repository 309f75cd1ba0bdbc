"""PNG."""

from pathlib import Path

import xarray as xr

from shakemesh.writers.drawing.figures import save_png
from shakemesh.writers.drawing.map_figure import map_figure
from shakemesh.writers.style import Style


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    save_png(map_figure(result, style), path)

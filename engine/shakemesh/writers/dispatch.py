"""Choosing a writer by the output's name."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from shakemesh.core.errors import InputError
from shakemesh.core.maps import FORMAT
from shakemesh.writers.atomic import check_replaceable, replacing
from shakemesh.writers.style import Style

if TYPE_CHECKING:
    import xarray as xr

# Ending -> the module with `write(result, path, style)`, and the targets that it takes.
_WRITERS = {
    ".zarr": ("zarr_store", {"mesh", "points"}),
    ".png": ("png", {"mesh", "points"}),
    ".csv": ("csv_table", {"points"}),
    ".tif": ("geotiff", {"mesh"}),
    ".tiff": ("geotiff", {"mesh"}),
    ".nc": ("netcdf", {"mesh", "points"}),
}


def check_output(path: Path, on_mesh: bool) -> None:
    """Everything about an output that can be refused before the map is computed."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise InputError(f"cannot tell the format of {path}: end it in {', '.join(_WRITERS)}")
    if ("mesh" if on_mesh else "points") not in _WRITERS[ending][1]:
        needs = "points: give --at" if on_mesh else "a mesh, not points"
        raise InputError(f"{path}: a {ending} output is for {needs}")
    check_replaceable(path, FORMAT if ending == ".zarr" else None)


def write(result: "xr.Dataset", path: Path, style: Style) -> None:
    check_output(path, on_mesh="point" not in result.dims)
    ending = path.suffix.lower()
    writer = importlib.import_module(f"shakemesh.writers.{_WRITERS[ending][0]}")
    with replacing(path, FORMAT if ending == ".zarr" else None) as draft:
        writer.write(result, draft, style.for_file(result, path))

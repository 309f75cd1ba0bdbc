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

# Each ending's module, which has `write(result, path, style)`.
_WRITERS = {
    ".zarr": "zarr_store",
    ".png": "png",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".csv": "csv_table",
    ".geojson": "geojson",
    ".xml": "shakemap_grid",
    ".html": "report",
}
_ONLY_MESHES = (".tif", ".tiff", ".geojson", ".xml")


def check_output(path: Path, on_mesh: bool) -> None:
    """Everything about an output that can be refused before the map is computed."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise InputError(f"cannot tell the format of {path}: end it in {', '.join(_WRITERS)}")
    if ending in _ONLY_MESHES and not on_mesh:
        raise InputError(f"{path}: a {ending} output is for a mesh, not for points")
    check_replaceable(path, FORMAT if ending == ".zarr" else None)


def write(result: "xr.Dataset", path: Path, style: Style) -> None:
    check_output(path, on_mesh="point" not in result.dims)
    ending = path.suffix.lower()
    writer = importlib.import_module(f"shakemesh.writers.{_WRITERS[ending]}")
    with replacing(path, FORMAT if ending == ".zarr" else None) as draft:
        writer.write(result, draft, style.for_file(result, path))

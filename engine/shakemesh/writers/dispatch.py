"""Choosing a writer by the output's name."""

import importlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from shakemesh.core.errors import InputError, warn
from shakemesh.core.maps import FORMAT, choose_column, columns_of
from shakemesh.core.measures.products import column_or_none
from shakemesh.impact.thresholds import Threshold
from shakemesh.site.vs30_maps import Vs30Map
from shakemesh.writers.atomic import SHAKEMAP_FORMAT, check_replaceable, replacing
from shakemesh.writers.style import LANGUAGES, Style

if TYPE_CHECKING:
    import xarray as xr

    from shakemesh.core.geometry.mesh import Mesh

# Each ending's module, which has `write(result, path, style)`.
_WRITERS = {
    ".zarr": "zarr_store",
    ".png": "drawing.map_figure",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".csv": "csv_table",
    ".geojson": "geojson",
    ".xml": "shakemap_grid",
    ".shakemap": "shakemap_folder",
    ".html": "report",
}
_ONLY_MESHES = (".tif", ".tiff", ".geojson", ".xml", ".shakemap")
_FOLDER_FORMATS = {".zarr": FORMAT, ".shakemap": SHAKEMAP_FORMAT}


def check_output(path: Path, on_mesh: bool) -> None:
    """Everything about an output that can be refused before the map is computed."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise InputError(f"cannot tell the format of {path}: end it in {', '.join(_WRITERS)}")
    if ending in _ONLY_MESHES and not on_mesh:
        raise InputError(f"{path}: a {ending} output is for a mesh, not for points")
    check_replaceable(path, _FOLDER_FORMATS.get(ending))


def check_size(path: Path, mesh: "Mesh", has_zones: bool, excel: bool) -> None:
    """For a map that is yet to be made, and will have a value in every cell."""
    if path.suffix.lower() == ".csv" and not _holds_zones(path, has_zones):
        from shakemesh.writers.csv_table import require_room_for_cells

        require_room_for_cells(path, mesh.size, 1, excel)
    if path.suffix.lower() == ".shakemap":
        from shakemesh.writers.shakemap_nodes import require_few_nodes

        require_few_nodes(mesh)


def _holds_zones(path: Path, has_zones: bool) -> bool:
    ending = path.suffix.lower()
    stem = path.stem.lower()
    if ending == ".csv":
        return has_zones and not stem.endswith(("cells", "mesh"))
    return ending == ".geojson" and stem.endswith("zones")


def write(
    result: "xr.Dataset",
    path: str | os.PathLike[str],
    *,
    show: str | None = None,
    title: str | None = None,
    credit: str | None = None,
    excel: bool = False,
    language: str = "en",
    thresholds: Sequence[str | float] = (),
    vs30: Vs30Map | None = None,
) -> None:
    """Save a result in the format that the path's ending names, replacing it atomically.

    Parameters
    ----------
    result
        From `interpolate`, `Engine.snapshot` or `read_map`. Variables added to it are written too.
    path
        Ends in .zarr, .png, .tif, .nc, .csv, .geojson, .xml, .shakemap or .html.
    show
        The measure, or other variable, to draw or contour.
    title, credit
        Text for pictures.
    excel
        Write CSV for Japanese Excel.
    language
        Of pictures and the report: "en" or "ja".
    thresholds
        Such as "si=60": colour breaks in pictures, besides those of the result's zones and points.
    vs30
        The `read_vs30` that the map was made with, for the SVEL of a .shakemap folder.

    Examples
    --------
    >>> sm.write(result, "cells.csv")
    >>> pd.read_csv("cells.csv").columns.tolist()[:4]
    ['mesh_code', 'lon', 'lat', 'si']
    """
    if getattr(result, "attrs", {}).get("format") != FORMAT:
        raise InputError("only a result of interpolate, Engine.snapshot or read_map can be written")
    if language not in LANGUAGES:
        raise InputError(f"language must be {' or '.join(LANGUAGES)}, not {language!r}")
    if not isinstance(vs30, Vs30Map | None):
        raise InputError(f"vs30 must be the result of read_vs30, not {vs30!r}")
    path = Path(path)
    check_output(path, on_mesh="point" not in result.dims)
    ending = path.suffix.lower()
    writer = importlib.import_module(f"shakemesh.writers.{_WRITERS[ending]}")
    of_zones = _holds_zones(path, "zone" in result.dims)
    style = Style(
        show=shown_in(result, path, show),
        title=title,
        credit=credit,
        excel=excel,
        language=language,
        thresholds=tuple(map(Threshold.parse, thresholds)),
        vs30=vs30,
    )
    if ending == ".png":
        _warn_of_name(result, path, style.show)
    with replacing(path, _FOLDER_FORMATS.get(ending)) as draft:
        if of_zones:
            writer.write_zones(result, draft, style)
        else:
            writer.write(result, draft, style)


def shown_in(result: "xr.Dataset", path: Path, show: str | None) -> str | None:
    """A file named after a measure, such as pga.png or quake_pga.png, shows that measure."""
    name = measure_in_name(path)
    named = column_or_none(name.removesuffix("_sigma"))
    if named and show is None and any(mapped.column == named for mapped in columns_of(result)):
        return name if name == path.stem.lower() or path.suffix.lower() == ".png" else None
    return show


def measure_in_name(path: Path) -> str:
    """The first and longest run of the name's words that is a measure, such as sa_0.3."""
    words = re.split(r"[_ -]", path.stem.lower())
    spans = [(a, b) for a in range(len(words)) for b in range(len(words), a, -1)]
    names = ("_".join(words[first:end]) for first, end in spans)
    return next((name for name in names if column_or_none(name.removesuffix("_sigma"))), "")


def _warn_of_name(result: "xr.Dataset", path: Path, show: str | None) -> None:
    named = column_or_none(measure_in_name(path).removesuffix("_sigma"))
    if named and (drawn := choose_column(result, show).column) != named:
        warn(f"{path.name} shows {drawn.name}, not {named.name}")

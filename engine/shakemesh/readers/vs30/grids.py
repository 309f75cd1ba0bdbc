"""Opening a grid file as a `Raster`, by `open_gdal_grid` or `open_netcdf_grid`.

Each kind's library is imported only when it is needed.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, import_extra
from shakemesh.core.geometry.mesh import parse_crs
from shakemesh.readers.files.opening import PathLike, first_bytes
from shakemesh.readers.tables.headers import fold_unit
from shakemesh.readers.tables.specs import SPEEDS
from shakemesh.readers.vs30.raster import Raster, ReadWindow

# --------------------------------------------------------------------------------------------------
# GeoTIFF, and the ESRI and Surfer grids, through rasterio.


# The driver is named so that GDAL never follows a file, such as a VRT, to other files or hosts.
_DRIVERS = {
    b"II*\x00": "GTiff", b"MM\x00*": "GTiff", b"II+\x00": "GTiff", b"MM\x00+": "GTiff",
    b"ncol": "AAIGrid", b"NCOL": "AAIGrid", b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG",
}  # fmt: skip


def is_gdal_grid(start: bytes) -> bool:
    return start[:4] in _DRIVERS


def is_tiff(start: bytes) -> bool:
    return _DRIVERS.get(start[:4]) == "GTiff"


def open_gdal_grid(path: PathLike, holding: str = "vs30") -> Raster:
    path = Path(path).resolve()
    with _gdal_dataset(path) as dataset:
        affine = affine_of(dataset, path.name)
        band = band_of(holding, dataset, path.name)
        crs = parse_crs(dataset.crs.to_wkt()) if dataset.crs else None
        unit = dataset.units[band] or ""
        label = dataset.descriptions[band] or ""
        return Raster(
            dataset.shape, affine, crs, unit, partial(_gdal_windows, path, band), label=label
        )


def affine_of(dataset: Any, name: str) -> Floats:
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{name} is a picture without coordinates")
    return np.array(dataset.transform[:6]).reshape(2, 3)


def band_of(holding: str, dataset: Any, name: str) -> int:
    named = [i for i, text in enumerate(dataset.descriptions) if holding in (text or "").lower()]
    if dataset.count > 1 and len(named) != 1:
        raise InputError(
            f"{name} has {dataset.count} bands; describe just one of them as {holding}"
        )
    return named[0] if named else 0


def read_window(dataset: Any, band: int, rows: slice, columns: slice) -> Floats:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    pixels = dataset.read(band + 1, window=window, masked=True).astype(np.float64)
    return np.asarray(pixels.filled(np.nan) * dataset.scales[band] + dataset.offsets[band])


def opened(rasterio: Any, address: Path | str, driver: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(address, driver=driver)


@contextmanager
def _gdal_windows(path: Path, band: int) -> Iterator[ReadWindow]:
    with _gdal_dataset(path) as dataset:
        yield partial(read_window, dataset, band)


@contextmanager
def _gdal_dataset(path: Path) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "raster", f"Reading {path.name}")
    try:
        with opened(rasterio, path, _DRIVERS.get(first_bytes(path, 4), "GTiff")) as dataset:
            yield dataset
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path.name} is damaged: {error.__cause__ or error}") from None


# --------------------------------------------------------------------------------------------------
# NetCDF grids, GMT's among them.


_EASTWARD = ("x", "lon", "longitude", "easting")
_LENGTHS_M = {"km": 1e3, "kilometer": 1e3, "kilometre": 1e3, "m": 1.0, "meter": 1.0, "metre": 1.0}


def is_netcdf_grid(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def open_netcdf_grid(path: PathLike) -> Raster:
    path = Path(path).resolve()
    _require_whole(path)
    with _netcdf_dataset(path) as dataset:
        if {"x_range", "y_range", "spacing", "dimension", "z"} <= set(dataset.variables):
            return _old_gmt_grid(path, dataset)
        variable = _vs30_variable(dataset, path.name)
        first, second = variable.dimensions[-2:]
        transposed = _runs_east(dataset, first) and not _runs_east(dataset, second)
        y_name, x_name = (second, first) if transposed else (first, second)
        x_edge, x_step = _axis(dataset, x_name, path.name)
        y_edge, y_step = _axis(dataset, y_name, path.name)
        axes_unit = fold_unit(str(getattr(dataset.variables[x_name], "units", "")))
        return Raster(
            shape=(len(dataset.dimensions[y_name]), len(dataset.dimensions[x_name])),
            affine=np.array([[x_step, 0, x_edge], [0, y_step, y_edge]]),
            crs=_crs(dataset, variable, path.name),
            unit=str(getattr(variable, "units", "")),
            open=partial(_netcdf_windows, path, variable.name, transposed),
            axes_unit_m=_LENGTHS_M.get(axes_unit.removesuffix("s")),
        )


def _vs30_variable(dataset: Any, name: str) -> Any:
    grids = [v for v in dataset.variables.values() if v.ndim >= 2 and set(v.shape[:-2]) <= {1}]
    named = [v for v in grids if v.name.lower() in ("vs30", "avs30", "z")]
    if len(named or grids) != 1:
        found = ", ".join(variable.name for variable in grids) or "none"
        raise InputError(f"{name} needs one grid, or one called vs30; it has {found}")
    variable = (named or grids)[0]
    unit = fold_unit(str(getattr(variable, "units", "")))
    if unit and unit not in SPEEDS and "vs" not in variable.name.lower():
        raise InputError(f"{name} holds {variable.name} in {unit}, which is not a velocity")
    return variable


def _require_whole(path: Path) -> None:
    """Let SciPy check a NetCDF-3 file first. The C library reads zeros past the end of a cut one,
    which would pass for sea, and can take minutes over a damaged header.
    """
    from scipy.io import netcdf_file

    if first_bytes(path, 4) in (b"CDF\x01", b"CDF\x02"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # about closing a mapped file
                netcdf_file(path, mmap=True).close()
        except (ValueError, LookupError, TypeError, OverflowError, MemoryError, OSError):
            raise InputError(f"{path.name} is damaged or cut short") from None


def _runs_east(dataset: Any, dimension: str) -> bool:
    axis = dataset.variables.get(dimension)
    marked = getattr(axis, "axis", "") == "X" or "east" in str(getattr(axis, "units", ""))
    return marked or dimension.lower() in _EASTWARD


def _axis(dataset: Any, dimension: str, name: str) -> tuple[float, float]:
    """The first edge and the step. Coordinates are pixel centres in either GMT registration."""
    if dimension not in dataset.variables or len(dataset.dimensions[dimension]) < 2:
        raise InputError(f"{name} has no coordinates along {dimension}")
    centres = np.asarray(dataset.variables[dimension][:], dtype=np.float64)
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    if not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < 0.25 * abs(step):
        raise InputError(f"{name} is not evenly spaced along {dimension}")
    return centres[0] - step / 2, step


def _crs(dataset: Any, variable: Any, name: str) -> pyproj.CRS | None:
    stated = getattr(variable, "grid_mapping", "")
    for candidate in (stated, "crs", "spatial_ref", "grid_mapping"):
        if candidate in dataset.variables:
            try:
                return pyproj.CRS.from_cf(dataset.variables[candidate].__dict__)
            except (pyproj.exceptions.CRSError, KeyError):
                raise InputError(f"{name}: its CRS variable {candidate} cannot be read") from None
    return None


def _old_gmt_grid(path: Path, dataset: Any) -> Raster:
    """GMT 3's layout: one long row-major array from the north-west corner."""
    columns, rows = (int(count) for count in dataset["dimension"][:])
    x_step, y_step = (float(step) for step in dataset["spacing"][:])
    overhang = 0.0 if getattr(dataset["z"], "node_offset", 0) else 0.5
    west = float(dataset["x_range"][0]) - overhang * x_step
    north = float(dataset["y_range"][1]) + overhang * y_step

    @contextmanager
    def open_rows() -> Iterator[ReadWindow]:
        with _netcdf_dataset(path) as reopened:

            def read(band: slice, part: slice) -> Floats:
                whole_rows = reopened["z"][band.start * columns : band.stop * columns]
                return _filled(whole_rows).reshape(-1, columns)[:, part]

            yield read

    affine = np.array([[x_step, 0, west], [0, -y_step, north]])
    return Raster((rows, columns), affine, None, "", open_rows)


@contextmanager
def _netcdf_windows(path: Path, name: str, transposed: bool) -> Iterator[ReadWindow]:
    with _netcdf_dataset(path) as dataset:
        variable = dataset.variables[name]

        def read(rows: slice, columns: slice) -> Floats:
            lead = (0,) * (variable.ndim - 2)
            if transposed:
                return _filled(variable[(*lead, columns, rows)]).T
            return _filled(variable[(*lead, rows, columns)])

        yield read


def _filled(pixels: Any) -> Floats:
    return np.asarray(np.ma.filled(pixels.astype(np.float64), np.nan))


@contextmanager
def _netcdf_dataset(path: Path) -> Iterator[Any]:
    netcdf = import_extra("netCDF4", "raster", f"Reading {path.name}")
    try:
        with netcdf.Dataset(path) as dataset:
            yield dataset
    except (OSError, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path.name} is damaged: {getattr(error, 'strerror', error)}") from None

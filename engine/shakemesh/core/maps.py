"""The layout of a result Dataset: how a target is written into one, and how it is read back."""

import json
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats32
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.mesh import WGS84, Axis, Mesh, parse_crs
from shakemesh.core.geometry.points import Target
from shakemesh.core.measures.completion import ESTIMATED, LACKING, MEASURED
from shakemesh.core.measures.products import column_or_none, first_choice
from shakemesh.core.measures.table import MEASURES, Column

FORMAT = "shakemesh-map"
FORMAT_VERSION = 1
FAR_KM = 50  # from every station: beyond it, readings say little
_ROWS_AT_ONCE = 1024  # of a map that may be on disk, and larger than memory

# The values of `station_status`.
USED = "used"
SUSPECT = "suspect"
DROPPED = "dropped"
EXCLUDED = "excluded"
SET_ASIDE = "set aside"
IN_MAP = (USED, SUSPECT)

_LON = {"standard_name": "longitude", "long_name": "Longitude", "units": "degrees_east"}
_LAT = {"standard_name": "latitude", "long_name": "Latitude", "units": "degrees_north"}


@dataclass(frozen=True)
class MappedColumn:
    """One column of a result."""

    column: Column
    values: xr.DataArray
    at_stations: xr.DataArray
    sigma: xr.DataArray | None = None
    station_bedrock: xr.DataArray | None = None
    station_basis: xr.DataArray | None = None  # older maps lack it
    # Set if a band such as `si_sigma` was chosen. `values` are then that band's.
    other: "Band | None" = None

    @property
    def basis(self) -> NDArray[np.int8]:
        """For each station, whether its value is MEASURED, ESTIMATED or LACKING."""
        if self.station_basis is not None:
            return np.asarray(self.station_basis.values, np.int8)
        is_estimate = self.estimated_from and self.station_bedrock is None
        of_all = ESTIMATED if is_estimate else MEASURED
        return np.where(np.isnan(self.at_stations.values), LACKING, of_all).astype(np.int8)

    def estimates_among(self, stations: Flags) -> tuple[int, int]:
        """How many of these stations' values are estimates, and how many have a value."""
        basis = self.basis[stations]
        return int(np.sum(basis == ESTIMATED)), int(np.sum(basis != LACKING))

    @property
    def palette(self) -> str:
        return "other" if self.other else self.column.measure.colours

    @property
    def estimated_from(self) -> str:
        return str(self.values.attrs.get("estimated_from", ""))


@dataclass(frozen=True)
class Band:
    """One value for each cell or point: a band of a raster, or a column of a table."""

    name: str
    values: xr.DataArray
    column: Column | None = None  # the measure that it holds, or whose sigma and so on it holds

    @property
    def suffix(self) -> str:
        """Such as "_sigma", or "" for the measure itself. Without a column, the whole name."""
        return self.name.removeprefix(self.column.name if self.column else "")

    @property
    def is_measure(self) -> bool:
        return self.column is not None and self.name == self.column.name

    @property
    def unit(self) -> str:
        """As people write it."""
        cf_unit = str(self.values.attrs.get("units", ""))
        for measure in MEASURES.values():
            if measure.cf_unit == cf_unit:
                return measure.unit or "1"
        return cf_unit


def coordinates_of(target: Target) -> tuple[tuple[str, ...], dict[str, Any]]:
    """A target's dimensions and coordinate variables."""
    if not isinstance(target, Mesh):
        own = target.own_columns
        coordinates: dict[str, Any] = {
            "lon": ("point", target.lon.copy(), _LON),
            "lat": ("point", target.lat.copy(), _LAT),
            "crs": ((), np.int32(0), _grid_mapping(WGS84)),
        }
        # Numbered, because a user's header may be any text and a variable's name may not.
        for index, (header, texts) in enumerate(own):
            coordinates[f"point_column_{index}"] = "point", texts.copy(), {"long_name": header}
        if any(target.station):
            coordinates["point_name"] = "point", target.station.copy(), {"long_name": "Point name"}
        return ("point",), coordinates
    crs = (), np.int32(0), _grid_mapping(target.crs) | {"mesh": mesh_as_text(target)}
    if target.is_geographic:
        lat = ("lat", target.y, _LAT | {"axis": "Y"})
        lon = ("lon", target.x, _LON | {"axis": "X"})
        return ("lat", "lon"), {"lat": lat, "lon": lon, "crs": crs}
    y = _projected_axis("y", target)
    x = _projected_axis("x", target)
    return ("y", "x"), {"y": ("y", target.y, y), "x": ("x", target.x, x), "crs": crs}


def mesh_as_text(mesh: Mesh) -> str:
    axes = [[axis.first, axis.count, str(axis.step)] for axis in (mesh.x_axis, mesh.y_axis)]
    layout = {"cell": mesh.cell, "crs": mesh.crs, "axes": axes}
    if mesh.x_axis.shift or mesh.y_axis.shift:
        layout["shifts"] = [str(mesh.x_axis.shift), str(mesh.y_axis.shift)]
    return json.dumps(layout)


def mesh_from_text(text: str) -> Mesh:
    layout = json.loads(text)
    shifts = layout.get("shifts", (0, 0))
    x_axis, y_axis = (
        Axis(first, count, Fraction(step), Fraction(shift))
        for (first, count, step), shift in zip(layout["axes"], shifts, strict=True)
    )
    return Mesh(layout["cell"], layout["crs"], x_axis, y_axis)


def mesh_of(result: xr.Dataset) -> Mesh | None:
    """The mesh that a result lies on; None for points."""
    if "point" in result.dims:
        return None
    mesh = mesh_from_text(result["crs"].attrs["mesh"])
    y, x = (result[name].values for name in result["nearest_km"].dims)
    if not (np.array_equal(x, mesh.x) and np.array_equal(y, mesh.y)):
        raise InputError("this map was cut or reordered after it was made, so its mesh is unknown")
    return mesh


def require_mesh(result: xr.Dataset) -> Mesh:
    mesh = mesh_of(result)
    if mesh is None:
        raise InputError("this needs a map on a mesh, not on points")
    return mesh


def grids_of(result: xr.Dataset) -> list[str]:
    """The variables with a float32 for every cell of a mesh, which are written piece by piece."""
    return [
        str(name)
        for name, x in result.data_vars.items()
        if x.dims[-2:] in (("lat", "lon"), ("y", "x")) and x.dtype == np.float32
    ]


def zone_table(result: xr.Dataset) -> "pd.DataFrame | None":
    columns = sorted(
        (x for x in result.data_vars.values() if x.dims == ("zone",)),
        key=lambda x: x.attrs["order"],
    )
    table = pd.DataFrame({x.attrs["long_name"]: x.values for x in columns})
    return table.rename(columns={"name": "zone"}) if columns else None


def bands_of(result: xr.Dataset, numbers_for: str = "") -> list[Band]:
    """Every variable of the cells or points: the measures, their sigmas, and then all others.

    On a mesh, nearest_km is left out. So is text, with a warning, if it is `numbers_for` a format.
    """
    places = result["nearest_km"].dims
    bands = []
    columns: dict[Any, Column] = {
        (x.column.variable, x.column.period_s): x.column for x in columns_of(result)
    }
    # The longest first, so that `sv_h5_sigma` belongs to `sv_h5` and not to `sv`.
    variables = sorted({variable for variable, _ in columns}, key=len, reverse=True)
    for key, whole in result.data_vars.items():
        if not set(places) <= set(whole.dims) or (key == "nearest_km" and len(places) > 1):
            continue
        if numbers_for and whole.dtype.kind not in "fiub":
            warn(f"{key} is left out, since {numbers_for} holds only numbers")
            continue
        name = str(key)
        whole = whole.transpose(..., *places)
        measure = next((v for v in variables if name == v or name.startswith(f"{v}_")), "")
        # A spectrum has a leading dimension, and gives a band for each of its periods.
        for index in np.ndindex(whole.shape[: -len(places)]):
            labels = [whole[dim].values[i] for dim, i in zip(whole.dims, index, strict=False)]
            column = columns.get((measure, *labels) if labels else (measure, None))
            parts = [column.name + name.removeprefix(measure)] if column else [name, *labels]
            bands.append(Band("_".join(map(str, parts)), whole[index], column))
    return sorted(bands, key=_band_order)


def _band_order(band: Band) -> tuple[object, ...]:
    """Measures, then sigmas, then each measure's bedrock and amplification, then the rest."""
    groups = {"": 0, "_sigma": 1, "_bedrock": 2, "_amplification": 2}
    if band.suffix not in groups:
        return 3, (), False
    column_order = band.column.order if band.column else ()
    return groups[band.suffix], column_order, band.suffix == "_amplification"


def stations_in_map(result: xr.Dataset) -> Flags:
    return np.isin(result["station_status"].values, IN_MAP)


def own_columns_of(result: xr.Dataset) -> list[xr.DataArray]:
    """The columns that the points came with; `long_name` is each one's header."""
    count = sum(str(name).startswith("point_column_") for name in result.coords)
    return [result[f"point_column_{index}"] for index in range(count)]


def columns_of(result: xr.Dataset) -> list[MappedColumn]:
    """Every measure and period of a result, in the order of the measure table."""
    all_mapped = []
    for name, values in result.data_vars.items():
        # Each column that this variable holds, and its index in the variable.
        parts: list[tuple[Column, Any]]
        if "column_names" in values.attrs:
            spectrum = map(Column.parse, values.attrs["column_names"].split())
            column_at = {column.period_s: column for column in spectrum}
            periods_s = result[f"{name}_period"].values.tolist()
            parts = [(column_at[period_s], index) for index, period_s in enumerate(periods_s)]
        elif name in MEASURES:
            parts = [(Column(str(name)), ())]
        else:
            continue
        variable_for = {
            "values": name,
            "at_stations": f"station_{name}",
            "sigma": f"{name}_sigma",
            "station_bedrock": f"station_{name}_bedrock",
            "station_basis": f"station_{name}_basis",
        }
        for column, index in parts:
            arrays: dict[str, Any] = {
                part: result[variable][index] if variable in result else None
                for part, variable in variable_for.items()
            }
            all_mapped.append(MappedColumn(column, **arrays))
    return sorted(all_mapped, key=lambda mapped: mapped.column.order)


def choose_column(result: xr.Dataset, name: str | None = None) -> MappedColumn:
    """The named column or band; by default the first choice among the measured columns."""
    by_column = {mapped.column: mapped for mapped in columns_of(result)}
    if not by_column:
        raise InputError("the map has no measure yet")
    usual = first_choice(by_column, lambda column: bool(by_column[column].estimated_from))
    if name is None:
        return by_column[usual]
    for band in bands_of(result):
        # `sv_1_sigma` also names the band `sv_1.0_sigma`.
        is_other_spelling = (
            band.column
            and name.endswith(band.suffix)
            and column_or_none(name.removesuffix(band.suffix)) == band.column
        )
        if band.name == name or is_other_spelling:
            mapped = by_column[band.column or usual]
            return mapped if band.is_measure else replace(mapped, values=band.values, other=band)
    if Column.parse(name.removesuffix("_sigma")) in by_column:
        raise InputError(f"the map has no {name}: map with --uncertainty")
    raise InputError(f"the map has no {name}; it has {some_of((c.name for c in by_column), 12)}")


@cache
def _grid_mapping(crs: str) -> dict[str, Any]:
    return parse_crs(crs).to_cf()


def _projected_axis(name: str, mesh: Mesh) -> dict[str, str]:
    unit_m = parse_crs(mesh.crs).axis_info[0].unit_conversion_factor
    return {
        "standard_name": f"projection_{name}_coordinate",
        "long_name": "Easting" if name == "x" else "Northing",
        "units": "m" if unit_m == 1 else f"{unit_m} m",
        "axis": name.upper(),
    }


def reduced(values: xr.DataArray, most: int) -> tuple[Floats32, int]:
    """The map at no more than `most` cells across, and the factor by which it has shrunk.

    Each new cell is the highest of those in it, so that no peak is lost.
    """
    rows, columns = values.shape
    factor = math.ceil(max(rows, columns) / most)
    if factor == 1:
        return values.values, 1
    height = factor * max(_ROWS_AT_ONCE // factor, 1)
    strips = []
    for top in range(0, rows, height):
        strip = values[top : top + height].values
        fewer_rows = [
            np.fmax.reduce(strip[row : row + factor]) for row in range(0, len(strip), factor)
        ]
        strips.append(np.fmax.reduceat(np.array(fewer_rows), np.arange(0, columns, factor), axis=1))
    return np.concatenate(strips), factor


def value_range(values: xr.DataArray) -> tuple[float, float]:
    """The lowest and highest value, read a strip at a time; NaN if there is none."""
    low = np.nan
    high = np.nan
    for period in np.ndindex(values.shape[:-2]):
        for top in range(0, len(values[period]), _ROWS_AT_ONCE):
            strip = values.variable[period][top : top + _ROWS_AT_ONCE].values
            low = np.fmin.reduce(strip, None, initial=low)
            high = np.fmax.reduce(strip, None, initial=high)
    return float(low), float(high)

"""A table's coordinates as WGS84 longitude and latitude."""

import numpy as np
import pyproj

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.mesh import WGS84, parse_crs
from shakemesh.readers.tables.table import Table

_PAIRS = (("lon", "lat"), ("easting", "northing"), ("x", "y"))
_TOKYO_DATUM = 4301  # its EPSG code
_JGD2000 = "EPSG:4612"


def has_positions(table: Table) -> bool:
    return any(east in table and north in table for east, north in _PAIRS)


def read_positions(table: Table, required: bool = True) -> tuple[Floats, Floats]:
    """Longitude and latitude, NaN where unusable. Such rows get a problem."""
    crs = parse_crs(table.options.crs or WGS84)
    east, north = _pair_of(table, crs)
    table.require(east, north)
    lon = table.numbers(east).copy()
    lat = table.numbers(north).copy()
    may_be_blank = np.zeros(len(table), bool) if required else np.isnan(lon) & np.isnan(lat)
    table.reject(np.isnan(lon) & ~may_be_blank, f"column {east} is empty")
    table.reject(np.isnan(lat) & ~may_be_blank, f"column {north} is empty")
    if crs.is_projected and east == "x" and crs.axis_info[0].direction == "north":
        raise InputError(
            f"{table.name}: in {crs.name} surveyors' x runs north, but a GIS's x runs east; "
            "call the columns easting and northing, or map them with the columns setting"
        )
    if not table.options.crs and _are_all_degrees(lon, lat):
        return lon, lat
    if not crs.is_projected:
        _check_degrees(table, lon, lat)
    if table.options.crs:
        lon, lat = to_wgs84(crs, lon, lat)
        is_lost = ~np.isfinite(lon + lat) & ~may_be_blank
        table.reject(is_lost, f"the position lies outside {crs.name}")
    unusable = ~((np.abs(lat) <= 90) & (lon >= -180) & (lon <= 360))
    lon[unusable] = np.nan
    lat[unusable] = np.nan
    return lon, lat


def to_wgs84(crs: pyproj.CRS, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    # From the Tokyo datum straight to WGS84, PROJ may pick Korea's shift, or none at all.
    tokyo = crs.geodetic_crs is not None and crs.geodetic_crs.to_epsg() == _TOKYO_DATUM
    transformer = pyproj.Transformer.from_crs(crs, _JGD2000 if tokyo else WGS84, always_xy=True)
    lon, lat = transformer.transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)


def _pair_of(table: Table, crs: pyproj.CRS) -> tuple[str, str]:
    """The columns that hold the position. With a projection, lon and lat are the last choice."""
    degrees, *others = _PAIRS
    for east, north in [*others, degrees] if crs.is_projected else _PAIRS:
        if east in table and north in table:
            return east, north
    return degrees


def _are_all_degrees(lon: Floats, lat: Floats) -> bool:
    """False if any is NaN."""
    is_lon_sound = lon.min(initial=0) >= -180 and lon.max(initial=0) <= 360
    return bool(is_lon_sound and lat.min(initial=0) >= -90 and lat.max(initial=0) <= 90)


def _check_degrees(table: Table, lon: Floats, lat: Floats) -> None:
    placed = np.count_nonzero(~np.isnan(lon) & ~np.isnan(lat))
    swapped = (np.abs(lat) > 90) & (lat >= -180) & (lat <= 360) & (np.abs(lon) <= 90)
    if swapped.sum() > placed / 2:
        row = int(np.argmax(swapped))
        raise InputError(
            f"{table.name}: longitude and latitude look swapped: row {table.row_numbers[row]} "
            f"has lon {lon[row]:g} and lat {lat[row]:g}, but a latitude cannot pass 90"
        )
    if np.count_nonzero((np.abs(lon) > 360) | (np.abs(lat) > 360)) > placed / 2:
        raise InputError(f"{table.name}: the positions are not degrees; state the table's crs")
    table.reject(swapped, "column lat: {} is beyond 90°: are lon and lat swapped?", lat)
    table.reject(np.abs(lat) > 90, "column lat: {} is beyond 90°", lat)
    table.reject((lon < -180) | (lon > 360), "column lon: {} is outside -180 to 360°", lon)

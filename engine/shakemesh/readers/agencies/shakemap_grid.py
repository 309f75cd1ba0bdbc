"""ShakeMap's grid.xml, with its uncertainty.xml, as a map.

The file lists a row of numbers for each node. The mesh is rebuilt from the nodes' own positions,
with each node at the centre of a cell. The fields are converted to shakemesh's names and units, and
put in a dataset that has the form of any other map, but no stations.
"""

import io
import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from fractions import Fraction
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import wrap_near
from shakemesh.core.geometry.mesh import WGS84, Axis, Mesh
from shakemesh.core.maps import FORMAT, FORMAT_VERSION, coordinates_of
from shakemesh.core.measures.products import column_or_none
from shakemesh.core.measures.table import Column
from shakemesh.core.provenance import Digest
from shakemesh.core.version import __version__
from shakemesh.earthquake.earthquake import utc_time
from shakemesh.readers.agencies.shakemap_stations import column_named
from shakemesh.readers.files.archives import Member, members_of
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.rows import number
from shakemesh.readers.tables.headers import fold_unit

_PACKINGS = ("", ".zip", ".gz")
_UNITS = {"pctg": "%g", "cms": "cm/s"}  # of version 3
_PRINTED_DEGREES = 1.1e-4  # positions have four decimals, which some versions cut and do not round
_REFERENCE_VS30_M_S = 760.0  # ShakeMap's default

_Fields = dict[str, tuple[Mapping[str, str], Floats32]]  # by name in lower case


@dataclass(frozen=True)
class _GridFile:
    digest: Digest
    about: Mapping[str, str]
    event: Mapping[str, str]
    mesh: Mesh
    fields: _Fields


def grid_in(folder: Path) -> Path | None:
    return _first_file(folder / "grid.xml")


def read(path: Path) -> xr.Dataset:
    files = {PurePosixPath(x.name).name: InputFile(x.name, x.read()) for x in _xml_members(path)}
    main = [file for name, file in files.items() if "uncertainty" not in name or len(files) == 1]
    if len(main) != 1:
        raise InputError(f"{path} is neither a {FORMAT} store nor one ShakeMap grid.xml")
    grid = _parse(main[0])
    packed = [file for file in files.values() if file is not main[0]]
    fields = grid.fields
    digests = [grid.digest]
    if file := next(iter(packed), None) or _uncertainty_beside(path):
        errors = _parse(file)
        if difference := _difference(grid, errors):
            warn(f"{file.name} is not used: it has another {difference} than {main[0].name}")
        else:
            fields = errors.fields | fields
            digests.append(errors.digest)
    return _dataset(grid, fields, digests)


def _first_file(path: Path) -> Path | None:
    choices = (path.with_name(path.name + ending) for ending in _PACKINGS)
    return next((choice for choice in choices if choice.is_file()), None)


def _xml_members(path: Path) -> Iterator[Member]:
    for member in members_of(path, path.name):
        if member.damage or "shakemap_grid" in InputFile("", member.start).opening:
            yield member


def _uncertainty_beside(path: Path) -> InputFile | None:
    """For a.grid.xml, a.uncertainty.xml; else uncertainty.xml."""
    plain = re.sub(r"\.(zip|gz)$", "", path.name)
    before, word, after = plain.rpartition("grid")
    names = [f"{before}uncertainty{after}"] if word else []
    for name in (*names, "uncertainty.xml"):
        if (found := _first_file(path.with_name(name))) and found != path:
            for member in _xml_members(found):
                return InputFile(member.name, member.read())
            warn(f"{found.name} is not used: it is no ShakeMap grid")
    return None


def _difference(grid: _GridFile, errors: _GridFile) -> str:
    for key in ("event_id", "shakemap_version"):
        if grid.about.get(key) != errors.about.get(key):
            return key
    return "" if grid.mesh == errors.mesh else "grid"


def _parse(file: InputFile) -> _GridFile:
    root = parse_xml(file)
    layout = root.find("grid_specification")
    described = sorted(root.iter("grid_field"), key=lambda x: number(x.get("index")))
    names = [x.get("name", "").strip().lower() for x in described]
    if layout is None or not {"lon", "lat"} <= set(names) or len(set(names) - {""}) < len(names):
        raise InputError(
            f"{file.name} needs a grid_specification, and LON, LAT and each field once"
        )
    table = _numbers(root.findtext("grid_data") or "", len(names), file.name)
    columns, rows = (number(layout.get(key)) for key in ("nlon", "nlat"))
    if len(table) != columns * rows or min(columns, rows) < 1:
        raise InputError(f"{file.name} has {len(table):,} nodes, not {columns:g} x {rows:g}")
    west, east = (number(layout.get(key)) for key in ("lon_min", "lon_max"))
    middle = (west + east) / 2
    if east < west:  # the grid crosses 180°
        middle += 180
    lon = wrap_near(table[:, names.index("lon")], middle)
    lat = table[:, names.index("lat")]
    if not (np.isfinite(lon).all() and (np.abs(lat) <= 90).all()):
        raise InputError(f"{file.name} has positions that are not on the Earth")
    if lon.min() < -180:
        lon += 360
    x_axis, column = _axis(lon, int(columns), layout.get("nominal_lon_spacing"), file.name)
    y_axis, row = _axis(lat, int(rows), layout.get("nominal_lat_spacing"), file.name)
    mesh = Mesh(_cell_name(x_axis.step, y_axis.step), WGS84, x_axis, y_axis)
    node = row * x_axis.count + column
    if np.bincount(node).max() > 1:
        raise InputError(f"{file.name} lists a node twice")
    in_order = table[np.argsort(node)].astype(np.float32)
    fields: _Fields = {
        name: (described[index].attrib, in_order[:, index].reshape(mesh.shape).copy())
        for index, name in enumerate(names)
        if name not in ("lon", "lat")
    }
    event = root.find("event")
    return _GridFile(file.digest, root.attrib, {} if event is None else event.attrib, mesh, fields)


def _numbers(text: str, count: int, name: str) -> Floats:
    try:
        # No text stands for "missing", so that a short row is an error and no gap.
        table = pd.read_csv(
            io.StringIO(text), sep=r"\s+", header=None, dtype=np.float64,
            keep_default_na=False, na_values=["nan", "NaN", "NAN", "-nan"],
        )  # fmt: skip
    except ValueError as error:
        raise InputError(
            f"{name}: its rows are not {count} numbers each: {error}".strip()
        ) from None
    if table.shape[1] != count:
        raise InputError(f"{name} names {count} fields, and its rows have {table.shape[1]}")
    return table.to_numpy()


def _axis(degrees: Floats, count: int, nominal: str | None, name: str) -> tuple[Axis, Ints]:
    """Cells around the nodes, and each node's cell. The nominal spacing is too rounded to use."""
    low = float(degrees.min())
    spacing = float(np.ptp(degrees)) / (count - 1) if count > 1 else number(nominal)
    if not 1e-6 < spacing < 90:
        raise InputError(f"{name} is not a regular grid")
    tolerance = min(_PRINTED_DEGREES, spacing / 20)
    step = Fraction(round(spacing * 7200), 7200)  # half seconds, which most grids are laid out in
    if not step or abs(step - spacing) * max(count - 1, 1) > tolerance:
        step = Fraction(spacing).limit_denominator(10**7)
    edge = Fraction(low) / step - Fraction(1, 2)  # in cells
    usual = Fraction(round(2 * edge), 2)
    edge = usual if abs(usual - edge) * step <= tolerance else edge.limit_denominator(10**4)
    axis = Axis(math.floor(edge), count, step, edge % 1)
    index = axis.index_of(degrees)
    if (index < 0).any() or np.abs(degrees - axis.position(index)).max() > spacing / 4:
        raise InputError(f"{name} is not a regular grid")
    return axis, index


def _cell_name(x_step: Fraction, y_step: Fraction) -> str:
    sides = dict.fromkeys(f"{float(step * 3600):.4g}s" for step in (x_step, y_step))
    return " x ".join(sides)


def _column_of(name: str) -> Column | None:
    """Besides ShakeMap's names, those of our own grid.xml. A bare INTENSITY could be either."""
    if name == "jma_intensity":
        return Column("intensity")
    if name == "intensity":
        return None
    return column_or_none(name) or column_named(name)


def _converted(column: Column, facts: Mapping[str, str], values: Floats32, file: str) -> Floats32:
    measure = column.measure
    unit = facts.get("units", "").strip().lower()
    unit = _UNITS.get(unit, unit)
    if not unit:
        unit = "%g" if measure.name in ("pga", "sa") else measure.unit
    if measure.per_ln_amplitude or unit == measure.cf_unit.replace(" s-1", "/s"):
        factor = 1.0
    elif (known := measure.input_units.get(fold_unit(unit))) is not None:
        factor = known
    else:
        raise InputError(f"{file}: {facts['name']} is in the unknown unit {facts.get('units')!r}")
    values = values * np.float32(factor)
    impossible = (values < min(measure.lowest, 0)) | (values > 10 * measure.highest)
    if impossible.any():
        raise InputError(f"{file}: {facts['name']} cannot be {values[impossible][0] / factor:g}")
    return values


def _dataset(grid: _GridFile, fields: _Fields, digests: list[Digest]) -> xr.Dataset:
    cells, coordinates = coordinates_of(grid.mesh)
    name = grid.digest.name
    # Where our own folder repeats a neighbour's value, the map had none.
    is_gap = fields["filled"][1] == 1 if "filled" in fields else np.zeros(grid.mesh.shape, bool)
    planes: dict[Column, Floats32] = {}
    sigmas: dict[Column, Floats32] = {}
    origins: dict[Column, str] = {}
    others: dict[str, Any] = {}
    for key, (facts, stated) in fields.items():
        values = np.where(is_gap, np.float32(np.nan), stated)
        if column := _column_of(key):
            planes[column] = _converted(column, facts, values, name)
            origins[column] = facts.get("estimated_from", "")
        elif column := _column_of(key.removeprefix("std").removesuffix("_sigma")):
            sigmas[column] = np.where(values >= 0, values, np.float32(np.nan))
        elif key in ("svel", "vs30"):
            others["vs30"] = cells, values, {"long_name": "Vs30", "units": "m s-1"}
        elif key != "filled":
            about = {"long_name": facts["name"], "units": facts.get("units") or "1"}
            others["grid_" + re.sub(r"[^a-z0-9]", "_", key)] = cells, values, about
    if not planes:
        raise InputError(f"{name} has no field of shaking, such as MMI or PGA: name the grid.xml")
    variables: dict[str, Any] = {}
    for variable, group in groupby(sorted(planes, key=lambda x: x.order), lambda x: x.variable):
        columns = list(group)
        measure = columns[0].measure
        period_dims = (f"{variable}_period",) if measure.is_spectrum else ()
        part = slice(None) if period_dims else 0
        facts = {"long_name": measure.title, "units": measure.cf_unit}
        attributes: dict[str, Any] = facts | {"comment": f"as in {name}"}
        if origin := origins[columns[0]]:
            attributes |= {"estimated_from": origin, "comment": f"estimated from {origin}"}
        if period_dims:
            periods_s = [column.period_s for column in columns]
            coordinates[period_dims[0]] = (
                period_dims,
                periods_s,
                {"long_name": "Natural period", "units": "s"},
            )
            attributes["damping_percent"] = columns[0].damping_percent
            attributes["column_names"] = " ".join(column.name for column in columns)
        variables[variable] = (
            period_dims + cells,
            np.stack([planes[x] for x in columns])[part],
            attributes,
        )
        if any(column in sigmas for column in columns):
            unknown = np.full(grid.mesh.shape, np.nan, np.float32)
            stacked = np.stack([sigmas.get(column, unknown) for column in columns])[part]
            title = f"Standard deviation of {'' if measure.per_ln_amplitude else 'ln '}"
            about = {"long_name": title + measure.title, "units": "1"}
            variables[f"{variable}_sigma"] = period_dims + cells, stacked, about
        no_readings = np.empty((len(columns), 0), np.float32)[part]
        variables[f"station_{variable}"] = (*period_dims, "station"), no_readings, facts
    about = {"long_name": "Distance to the nearest station used", "units": "km"}
    others["nearest_km"] = cells, np.full(grid.mesh.shape, np.nan, np.float32), about
    for key in ("status", "reason", "lon", "lat", "vs30"):
        kind = object if key in ("status", "reason") else float
        others[f"station_{key}"] = "station", np.empty(0, kind), {"long_name": f"Station {key}"}
    coordinates["station"] = "station", np.empty(0, object), {"long_name": "Station"}
    result = xr.Dataset(variables | others, coordinates, _attributes(grid, digests))
    for plane in result.data_vars.values():
        if plane.dims[-2:] == cells:
            plane.attrs["grid_mapping"] = "crs"
    return result


def _attributes(grid: _GridFile, digests: list[Digest]) -> dict[str, Any]:
    event = grid.about.get("event_id") or grid.event.get("event_id", "")
    maker = grid.about.get("shakemap_originator") or "?"
    title = grid.event.get("event_description") or f"Ground motion, event {event}"
    facts: dict[str, Any] = {}
    kind = grid.about.get("shakemap_event_type", "").upper()
    if kind in ("SCENARIO", "TEST"):
        facts["scenario" if kind == "SCENARIO" else "drill"] = "yes"
        title = title if title.upper().startswith((kind, "DRILL")) else f"{kind}: {title}"
    names = {"lon": "lon", "lat": "lat", "depth_km": "depth", "magnitude": "magnitude"}
    stated = {ours: number(grid.event.get(theirs)) for ours, theirs in names.items()}
    if not np.isfinite([stated["lon"], stated["lat"]]).all():
        del stated["lon"], stated["lat"]
    facts |= {f"event_{name}": value for name, value in stated.items() if math.isfinite(value)}
    if stamp := grid.event.get("event_timestamp"):
        try:
            time = utc_time(re.sub(r"\s*(UTC|GMT)$", "", stamp))
            facts["event_time"] = f"{time:%Y-%m-%dT%H:%M:%S}Z"
        except InputError:
            warn(f"{grid.digest.name}: the origin time {stamp!r} is not understood")
    if maker != "shakemesh":
        facts["horizontal"] = "larger"
    counts = "stations_used stations_not_used stations_suspect clamped_stations clamped_cells"
    return {
        "Conventions": "CF-1.8",
        "title": title,
        "source": f"shakemesh {__version__}",
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "event": event,
        "imported": f"{grid.digest.name} ({maker}, v{grid.about.get('shakemap_version', '?')})",
        **facts,
        "settings": "{}",
        "inputs": json.dumps([asdict(digest) for digest in digests], ensure_ascii=False),
        "amplification": f"as in {grid.digest.name}",
        "vref_m_s": _REFERENCE_VS30_M_S,
        **dict.fromkeys([*counts.split(), "masked_cells"], 0),
        "warnings": "",
    }

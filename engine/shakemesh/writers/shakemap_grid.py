"""ShakeMap's grid.xml: rows from north to south in degrees, with accelerations in %g."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import warn
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE, wrap_near
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.maps import (
    Band,
    bands_of,
    require_mesh,
)
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS
from shakemesh.writers.atomic import require_disk
from shakemesh.writers.style import Style
from shakemesh.writers.tables.rows import Numbers, Part, least_row_bytes, rows_per_part, write_rows
from shakemesh.writers.tables.spellings import Fixed, Significant

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

PERCENT_G_PER_GAL = 100 / STANDARD_GRAVITY_GAL


@dataclass(frozen=True)
class Heading:
    """What each of ShakeMap's products says of the event and of the map. Times are in UTC."""

    event: str
    event_type: str
    description: str
    origin_time: str
    lon: float
    lat: float
    depth_km: float
    magnitude: float
    version: int
    program: str
    process_time: str

    @classmethod
    def of(cls, result: xr.Dataset, style: Style) -> "Heading":
        facts = result.attrs
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
        if not (time := facts.get("event_time") or facts.get("first_report")):
            warn(
                "grid.xml needs an origin time, and the input states none, "
                "so it has the present time"
            )
        return cls(
            event=facts["event"] or "unknown",
            event_type=_event_type(facts),
            description=style.title or facts["title"],
            origin_time=(time or now).removesuffix("Z"),
            **{name: facts.get(f"event_{name}", math.nan) for name in HYPOCENTRE_FACTS},
            version=int(facts.get("revision", 1)),
            program=facts["source"],
            process_time=now,
        )


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    mesh = require_mesh(result)
    bands = bands_of(result, "grid.xml")
    grid = in_degrees(mesh)
    fields, factors = zip(*map(_heading_of, bands), strict=True)
    require_disk(path, grid.size * least_row_bytes(len(bands)), "grid.xml")
    lon = wrap_near(grid.x, 0)
    nodes = _nodes(mesh, grid, bands, list(factors))
    write_grid(path, Heading.of(result, style), grid, lon, fields, nodes)
    names = [facts["name"] for facts in fields]
    faults = {
        "no MMI, which PAGER and ShakeCast need": "MMI" not in names,
        "no SVEL and no uncertainty.xml, which OpenQuake and groundfailure need": True,
        "nan nodes, which stop ShakeCast": grid is not mesh or result.attrs["masked_cells"],
        "PSA fields that stop ShakeCast": any(re.match(r"PSA\d+_", name) for name in names),
        "longitudes that jump at 180°, where ShakeCast reads 0": lon[0] > lon[-1],
    }
    warn(
        f"this grid.xml has {'; '.join(fault for fault, has in faults.items() if has)}. "
        "For those programs, write NAME.shakemap"
    )


def write_grid(
    path: Path,
    heading: Heading,
    grid: Mesh,
    lon: Floats,
    fields: Sequence[dict[str, str]],
    nodes: Iterable[Part],
) -> None:
    """`lon` are the grid's longitudes as the nodes spell them."""
    described = [{"name": "LON", "units": "dd"}, {"name": "LAT", "units": "dd"}, *fields]
    lines = [_opening(heading, grid, lon)]
    lines += [_tag("grid_field", index=n, **facts) for n, facts in enumerate(described, start=1)]
    with path.open("wb") as file:
        file.write("".join([*lines, "<grid_data>\n"]).encode("ascii", "xmlcharrefreplace"))
        write_rows(file, nodes, " ", "\n")
        file.write(b"</grid_data>\n</shakemap_grid>\n")


def _nodes(mesh: Mesh, grid: Mesh, bands: list[Band], factors: list[float]) -> Iterator[Part]:
    for rows, strip in reversed(list(grid.strips(rows_per_part(len(bands))))):
        lon, lat = (centres[::-1].ravel() for centres in strip.lonlat())
        if grid is mesh:
            planes = [band.values[rows].values[::-1].astype(np.float32).ravel() for band in bands]
        else:
            row, column = mesh.locate(lon, lat)
            planes = [_at(band.values, row, column) for band in bands]
        part = [Numbers(degrees, Fixed(7)) for degrees in (wrap_near(lon, 0), lat)]
        for plane, factor in zip(planes, factors, strict=True):
            plane *= factor
            part.append(Numbers(plane, Significant(6), missing="nan"))
        yield part


def _heading_of(band: Band) -> tuple[dict[str, str], float]:
    """A grid_field's attributes, and the factor from our unit to its."""
    facts = band.values.attrs
    column = band.column
    name = band.name.upper()
    factor = 1.0
    unit = str(facts.get("units", "")).replace(" s-1", "/s")
    if column:
        tenths = (column.period_s or 0) * 10
        stem = column.name.upper()
        if column.measure_name in ("pga", "sa") and unit == column.measure.cf_unit:
            unit = "%g"
            factor = PERCENT_G_PER_GAL
        if column.variable == "sa" and abs(tenths - round(tenths)) < 1e-9 and tenths < 99.5:
            name = name.replace(stem, f"PSA{round(tenths):02d}")
        if column.measure_name == "intensity":  # not MMI, which readers must not assume
            name = f"JMA_{name}"
            unit = "JMA"
        if column.measure_name == "mmi":
            unit = "intensity"
    estimate = {"estimated_from": facts["estimated_from"]} if "estimated_from" in facts else {}
    return {"name": name, "units": unit} | estimate, factor


def in_degrees(mesh: Mesh) -> Mesh:
    if mesh.is_geographic:
        return mesh
    warn("grid.xml is laid out in degrees, so each of its nodes takes the cell that holds it")
    side_degrees = float(np.sqrt(mesh.cell_areas_km2.mean())) / KM_PER_DEGREE
    return Mesh.from_bbox(mesh.bbox, f"{side_degrees:.7f}deg")


def _at(values: xr.DataArray, row: np.ndarray, column: np.ndarray) -> Floats32:
    found = np.full(len(row), np.nan, np.float32)
    inside = row >= 0
    if inside.any():
        first = row[inside].min()
        found[inside] = values[first : row.max() + 1].values[row[inside] - first, column[inside]]
    return found


def _opening(heading: Heading, grid: Mesh, lon: Floats) -> str:
    return (
        '<?xml version="1.0" encoding="US-ASCII" standalone="yes"?>\n'
        + _tag(
            "shakemap_grid",
            end=">",
            xmlns="http://earthquake.usgs.gov/eqcenter/shakemap",
            event_id=heading.event,
            shakemap_id=heading.event,
            shakemap_version=heading.version,
            code_version=heading.program,
            process_timestamp=heading.process_time,
            shakemap_originator="shakemesh",
            map_status="automatic",
            shakemap_event_type=heading.event_type,
        )
        + _tag(
            "event",
            event_id=heading.event,
            magnitude=heading.magnitude,
            depth=heading.depth_km,
            lat=heading.lat,
            lon=heading.lon,
            event_timestamp=heading.origin_time,
            event_network="",
            event_description=heading.description,
        )
        + _tag(
            "grid_specification",
            lon_min=f"{lon[0]:.7f}",
            lat_min=f"{grid.y[0]:.7f}",
            lon_max=f"{lon[-1]:.7f}",
            lat_max=f"{grid.y[-1]:.7f}",
            nominal_lon_spacing=f"{float(grid.x_axis.step):.10f}",
            nominal_lat_spacing=f"{float(grid.y_axis.step):.10f}",
            nlon=grid.shape[1],
            nlat=grid.shape[0],
        )
    )


def _tag(tag: str, end: str = "/>", **attributes: object) -> str:
    pairs = (
        f"{name}={quoteattr(_NOT_XML.sub('?', str(value)))}" for name, value in attributes.items()
    )
    return f"<{tag} {' '.join(pairs)}{end}\n"


def _event_type(facts: Mapping[Hashable, object]) -> str:
    if "drill" in facts:
        return "TEST"
    return "SCENARIO" if "scenario" in facts else "ACTUAL"

"""A map as ShakeMap's grid: its fields at every node, and grid.xml."""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from shakemesh.core.arrays import Flags, Floats, Floats32
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE, wrap_near
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import (
    Band,
    MappedColumn,
    bands_of,
    columns_of,
    require_mesh,
    stations_in_map,
)
from shakemesh.core.measures.completion import sources_of
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL, Column
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS
from shakemesh.site.vs30_maps import Vs30Map, vs30_between
from shakemesh.writers.atomic import require_disk
from shakemesh.writers.style import Style
from shakemesh.writers.tables.rows import Numbers, Part, least_row_bytes, rows_per_part, write_rows
from shakemesh.writers.tables.spellings import Fixed, Significant

# --------------------------------------------------------------------------------------------------
# ShakeMap's grid.xml: rows from north to south in degrees, with accelerations in %g.


_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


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
            factor = 100 / STANDARD_GRAVITY_GAL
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


# --------------------------------------------------------------------------------------------------
# A map as ShakeMap's consumers need it: its own few fields, with a number at every node.


# Consumers hold the whole text in memory. USGS's grids have under 1 million nodes.
MOST_NODES = 20_000_000
_PERCENT_G_PER_GAL = 100 / STANDARD_GRAVITY_GAL


@dataclass(frozen=True)
class ShakeMapMeasure:
    """One of ShakeMap's measures."""

    name: str
    column: Column
    unit: str
    factor: float  # from our unit
    needed_by: str


KINDS = (
    ShakeMapMeasure("MMI", Column("mmi"), "intensity", 1.0, "PAGER, ShakeCast"),
    ShakeMapMeasure(
        "PGA", Column("pga"), "%g", _PERCENT_G_PER_GAL, "OpenQuake, groundfailure, Hazus"
    ),
    ShakeMapMeasure("PGV", Column("pgv"), "cm/s", 1.0, "groundfailure, Hazus"),
    ShakeMapMeasure("PSA03", Column.parse("sa_0.3"), "%g", _PERCENT_G_PER_GAL, "OpenQuake, Hazus"),
    ShakeMapMeasure("PSA10", Column.parse("sa_1.0"), "%g", _PERCENT_G_PER_GAL, "OpenQuake, Hazus"),
    ShakeMapMeasure("PSA30", Column.parse("sa_3.0"), "%g", _PERCENT_G_PER_GAL, "OpenQuake"),
)


@dataclass(frozen=True)
class MeasureAtNodes:
    kind: ShakeMapMeasure
    values: Floats32  # in the kind's unit
    sigma: Floats32 | None
    estimated_from: str


@dataclass
class Nodes:
    """Every plane has the grid's shape, with rows from south to north."""

    grid: Mesh
    motions: list[MeasureAtNodes]
    vs30: Floats32
    is_filled: Flags  # the map has no value here
    warnings: list[str] = field(default_factory=list)


def require_few_nodes(mesh: Mesh) -> None:
    if mesh.size > MOST_NODES:
        raise InputError(
            f"{mesh.size:,} cells are too many for ShakeMap's consumers, and the most is "
            f"{MOST_NODES:,}: choose a larger cell"
        )
    if min(mesh.shape) < 2:
        raise InputError("ShakeMap's consumers need at least 2 x 2 cells: choose a smaller cell")


def nodes_of(result: xr.Dataset, vs30_map: Vs30Map | None) -> Nodes:
    mesh = require_mesh(result)
    require_few_nodes(mesh)
    grid = in_degrees(mesh)
    sampler = _Sampler(mesh, grid)
    mapped = {x.column: x for x in columns_of(result)}
    motions = list(filter(None, (_motion(kind, mapped, sampler.at_nodes) for kind in KINDS)))
    if not motions:
        raise InputError(f"the map has none of ShakeMap's {', '.join(x.name for x in KINDS)}")
    is_filled = sampler.is_filled.copy()
    warnings = _lacks(result, motions)
    if is_filled.any():
        warnings.append(
            f"{is_filled.sum():,} of {grid.size:,} nodes have no value, as at sea or outside a "
            "mask. Consumers cannot read a gap, so each repeats the nearest value, from up to "
            f"{sampler.farthest_km:.3g} km away: do not use their results there"
        )
    vs30 = _vs30(result, vs30_map, sampler, warnings)
    return Nodes(grid, motions, vs30, is_filled, warnings)


class _Sampler:
    """From a map's cells to the nodes. A 0 for a gap would pass for no shaking, also on the shore
    beside it, since consumers interpolate between nodes.
    """

    def __init__(self, mesh: Mesh, grid: Mesh) -> None:
        self.mesh = mesh
        self.grid = grid
        self.is_filled = np.zeros(grid.shape, bool)
        self.farthest_km = 0.0
        self._cells = None if grid is mesh else mesh.locate(*grid.lonlat())
        self._gaps = np.zeros(grid.shape, bool)  # most planes have the gaps of the one before
        self._nearest: tuple[np.ndarray, ...] = ()

    def at_nodes(self, cells: np.ndarray) -> Floats32 | None:
        """None if there is no value at all."""
        plane = np.asarray(cells, np.float32)
        if self._cells:
            plane = np.where(self._cells[0] >= 0, plane[self._cells], np.float32(np.nan))
        gaps = ~np.isfinite(plane)
        if gaps.all():
            return None
        if not gaps.any():
            return plane
        if not np.array_equal(gaps, self._gaps):
            high_km = float(self.grid.y_axis.step) * KM_PER_DEGREE
            wide_km = float(self.grid.cell_areas_km2.mean()) / high_km
            away_km, nearest = distance_transform_edt(gaps, (high_km, wide_km), return_indices=True)
            self._gaps = gaps
            self._nearest = tuple(nearest)
            self.is_filled |= gaps
            self.farthest_km = max(self.farthest_km, float(away_km.max()))
        return np.asarray(plane[self._nearest])


def _motion(
    kind: ShakeMapMeasure,
    mapped: dict[Column, MappedColumn],
    at_nodes: Callable[[np.ndarray], Floats32 | None],
) -> MeasureAtNodes | None:
    """MMI and PGV that a map lacks are estimated from what it has, as they are at a station."""
    choices = [x.column for x in sources_of(kind.column) if x.column in mapped]
    # The measure itself and what was measured come before other estimates.
    for source in sorted(
        choices, key=lambda x: x != kind.column and bool(mapped[x].estimated_from)
    ):
        found = mapped[source]
        values = at_nodes(found.values.values)
        if values is None:
            continue
        sigma = None if found.sigma is None else at_nodes(found.sigma.values)
        if source == kind.column:
            return MeasureAtNodes(
                kind, values * np.float32(kind.factor), sigma, found.estimated_from
            )
        relation = conversion(source.measure_name, kind.column.measure_name)
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.float32(source.measure.lowest)
            values = relation(np.maximum(values, least).astype(np.float64)).astype(np.float32)
        if sigma is not None:
            sigma = np.sqrt((sigma * relation.gain) ** 2 + relation.variance())
        return MeasureAtNodes(kind, values, sigma, source.name)
    return None


def _lacks(result: xr.Dataset, motions: list[MeasureAtNodes]) -> list[str]:
    warnings = []
    written = [motion.kind for motion in motions]
    if absent := [f"{kind.name} ({kind.needed_by})" for kind in KINDS if kind not in written]:
        warnings.append(f"the map has no {'; no '.join(absent)}. Some will read that as 0")
    if unsure := [motion.kind.name for motion in motions if motion.sigma is None]:
        warnings.append(
            f"the map has no sigma of {', '.join(unsure)}, which OpenQuake and groundfailure "
            "need: map with --uncertainty"
        )
    if (rule := result.attrs.get("horizontal")) and rule != "larger":
        warnings.append(
            f"consumers expect the larger horizontal, and these values are by the rule {rule}, "
            "which can differ by tens of per cent. They are not converted"
        )
    return warnings


def _vs30(
    result: xr.Dataset, vs30_map: Vs30Map | None, sampler: _Sampler, warnings: list[str]
) -> Floats32:
    """A result does not hold its cells' Vs30, so it is found again the way the map found it."""
    used = json.loads(result.attrs["settings"]).get("vs30")
    has_used_map = used not in (None, "stations", "none")
    own = result["vs30"].values if "vs30" in result else None
    cells = vs30_map.vs30_at(sampler.mesh) if vs30_map else own
    if cells is not None and (plane := sampler.at_nodes(cells)) is not None:
        return plane
    lon, lat, vs30 = (result[f"station_{name}"].values for name in ("lon", "lat", "vs30"))
    known = stations_in_map(result) & ~np.isnan(vs30)
    if not known.any():
        vref_m_s = result.attrs["vref_m_s"]
        warnings.append(f"the map has no Vs30, so SVEL is {vref_m_s:g} m/s everywhere")
        return np.full(sampler.grid.shape, vref_m_s, np.float32)
    if has_used_map:
        warnings.append(f"SVEL is taken between the stations: for that of {used}, give --vs30")
    places = Points.at(*(degrees.ravel() for degrees in sampler.grid.lonlat()))
    between = vs30_between(lon[known], lat[known], vs30[known], places)
    return between.reshape(sampler.grid.shape).astype(np.float32)

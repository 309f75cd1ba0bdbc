"""A map as ShakeMap's consumers need it: ShakeMap's few fields, with a number at every node."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from shakemesh.core.arrays import Flags, Floats32
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import (
    MappedColumn,
    columns_of,
    require_mesh,
    stations_in_map,
)
from shakemesh.core.measures.completion import sources_of
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.measures.table import Column
from shakemesh.site.vs30_maps import Vs30Map, vs30_between
from shakemesh.writers.shakemap_grid import PERCENT_G_PER_GAL, in_degrees

# Consumers hold the whole text in memory. USGS's grids have under 1 million nodes.
MOST_NODES = 20_000_000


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
        "PGA", Column("pga"), "%g", PERCENT_G_PER_GAL, "OpenQuake, groundfailure, Hazus"
    ),
    ShakeMapMeasure("PGV", Column("pgv"), "cm/s", 1.0, "groundfailure, Hazus"),
    ShakeMapMeasure("PSA03", Column.parse("sa_0.3"), "%g", PERCENT_G_PER_GAL, "OpenQuake, Hazus"),
    ShakeMapMeasure("PSA10", Column.parse("sa_1.0"), "%g", PERCENT_G_PER_GAL, "OpenQuake, Hazus"),
    ShakeMapMeasure("PSA30", Column.parse("sa_3.0"), "%g", PERCENT_G_PER_GAL, "OpenQuake"),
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


def require_few_nodes(mesh: Mesh) -> None:
    if mesh.size > MOST_NODES:
        raise InputError(
            f"{mesh.size:,} cells are too many for ShakeMap's consumers, and the most is "
            f"{MOST_NODES:,}: choose a larger cell"
        )
    if min(mesh.shape) < 2:
        raise InputError("ShakeMap's consumers need at least 2 x 2 cells: choose a smaller cell")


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

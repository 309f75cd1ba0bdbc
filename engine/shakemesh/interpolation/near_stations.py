"""How a kriged map comes to agree with its sound stations.

Kriging takes part of each reading for noise. That part is real at the station, and is shared by
the ground close by, so it is put back on bedrock and fades with distance. The cell or point that
holds a station then takes the reading itself, since neither the cell's centre nor its
amplification need be the station's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.measures.table import Column, to_ln_amplitude
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.kernels.arguments import TILE, Stations, Tiles, new_scratch
from shakemesh.interpolation.kernels.geometry import mark_stale
from shakemesh.interpolation.kernels.local_residuals import Planes, add_local_residuals
from shakemesh.interpolation.tiling.target import TiledTarget

# Both are from close pairs of stations: see benchmarks/near_stations.py.
REACH_M = 1000.0  # pairs so far apart differ as much as distant ones; half is gone at 290 m
READING_VARIANCE = 0.1**2  # in ln: instruments within 30 m of each other differ by about 0.1
_ON_A_STATION_M = 10.0  # a position to four decimals of a degree is off by less
_ONE_POSITION_M = 1.0  # a point takes the nearest station, and those that are as near within this


def sound_stations(bedrock: BedrockStations) -> Flags:
    """Those that are not suspect, or that the operator trusts."""
    is_suspect = bedrock.suspicions.astype(bool)
    return np.asarray(~is_suspect | bedrock.stations.named(bedrock.options.include))


def stations_to_meet(bedrock: BedrockStations) -> Flags:
    """The sound ones, and suspects that read high: a dead sensor reads low, but those may be true.

    The map passes through these stations' readings. Only the sound ones narrow sigma.
    """
    return np.asarray(sound_stations(bedrock) | bedrock.suspects.reads_high)


def separate_sites(bedrock: BedrockStations, target: Target) -> Ints:
    """The points that take nothing of what is peculiar to another station.

    They are named after a station of the site model; or they are instruments listed at another's
    very position, so that one of the two is on a roof, or both positions are rounded.
    """
    if not isinstance(target, Points):
        return np.empty(0, np.int64)
    is_separate = np.zeros(len(target), bool)
    if model := bedrock.options.site:
        rows, _ = model.recognise(target.station, target.lon, target.lat)
        is_separate |= rows >= 0
    if target.are_instruments:
        on_a_station, _ = _points_on(target, bedrock.xyz_m)
        is_separate[on_a_station] = True
    return np.flatnonzero(is_separate)


def add_near_stations(
    tiled: TiledTarget,
    xyz_m: Floats,
    residuals: Floats,
    planes: Floats32,
    plane_of: Ints,
    tiles: Ints | None = None,
) -> None:
    """Add each column of residuals to its plane, as it fades: in these tiles, or in all."""
    every = np.arange(len(xyz_m))
    stations = Stations(
        xyz_m=np.ascontiguousarray(xyz_m),
        values=np.ascontiguousarray(residuals, np.float32),
        slots=np.arange(len(plane_of)),
        first_column=np.array([0, len(plane_of)]),
        members=every,
        first_member=np.array([0, len(every)]),
        shared_groups=0,
        neighbours=1,
        max_distance_m=REACH_M,
    )
    where = Planes(planes.reshape(-1, TILE), plane_of)

    def work(queue: Ints, first_of_sector: Ints) -> None:
        scratch = new_scratch(stations, len(plane_of))
        add_local_residuals(
            tiled.cells, tiled.tiles, queue, first_of_sector, stations, where, scratch
        )

    tiled.share_out(np.arange(tiled.tile_count) if tiles is None else tiles, work)


def may_reach(tiled: TiledTarget, tiles: Ints, xyz_m: Floats) -> Flags:
    """Which stations are within reach of a sphere around all these tiles."""
    if not len(tiles):
        return np.zeros(len(xyz_m), bool)
    spheres_m = tiled.tiles.spheres_m[tiles]
    centre_m = spheres_m[:, :3].mean(axis=0, keepdims=True)
    radius_m = (cdist(centre_m, spheres_m[:, :3])[0] + spheres_m[:, 3]).max()
    return np.asarray(cdist(centre_m, xyz_m)[0] <= radius_m + REACH_M)


def tiles_near(tiled: TiledTarget, xyz_m: Floats) -> Ints:
    """Those that the residuals of stations at these positions can reach."""
    spheres_m = tiled.tiles.spheres_m
    reached = Tiles(spheres_m, spheres_m[:, 3] + REACH_M, np.zeros(len(spheres_m), bool))
    mark_stale(reached, np.ascontiguousarray(xyz_m))
    return np.flatnonzero(reached.stale)


@dataclass(frozen=True)
class StationCells:
    """Pairs of a station and a cell or point that holds it, in the order of the cells."""

    cells: Ints  # numbered as in the flattened target
    rows: Ints  # among the engine's stations

    @classmethod
    def of(cls, bedrock: BedrockStations, is_chosen: Flags, target: Target) -> "StationCells":
        chosen = np.flatnonzero(is_chosen)
        if isinstance(target, Mesh):
            cells = _cells_at(target, bedrock.stations.lon[chosen], bedrock.stations.lat[chosen])
            rows = chosen[cells >= 0]
            cells = cells[cells >= 0]
        else:
            cells, among_chosen = _points_on(target, bedrock.xyz_m[chosen])
            rows = chosen[among_chosen]
            has_its_name = target.station[cells] == bedrock.stations.station[rows]
            is_kept = has_its_name | ~np.isin(cells, separate_sites(bedrock, target))
            cells = cells[is_kept]
            rows = rows[is_kept]
        order = np.lexsort((rows, cells))
        return cls(cells[order], rows[order])

    @classmethod
    def for_centres(
        cls, bedrock: BedrockStations, is_chosen: Flags, mesh: Mesh, centres: Points
    ) -> "StationCells":
        """For points that stand for the cells in which they lie."""
        held = cls.of(bedrock, is_chosen, mesh)
        wanted = _cells_at(mesh, centres.lon, centres.lat)
        points, pairs = np.nonzero(wanted[:, None] == held.cells)
        return cls(points, held.rows[pairs])

    def take(self, chosen: Flags) -> "StationCells":
        return StationCells(self.cells[chosen], self.rows[chosen])

    def mean_and_variance(self, values: Floats) -> tuple[Ints, Floats, Floats]:
        """From pairs x columns: each cell once, and the moments of its values; NaN with none."""
        starts = np.flatnonzero(np.diff(self.cells, prepend=-1))
        if len(starts) == len(self.cells):
            return self.cells, values, values * 0
        is_present = ~np.isnan(values)
        values = np.where(is_present, values, 0)
        with np.errstate(invalid="ignore"):
            counts = np.add.reduceat(is_present.astype(np.float64), starts)
            mean = np.add.reduceat(values, starts) / counts
            variance = np.add.reduceat(values**2, starts) / counts - mean**2
        return self.cells[starts], mean, np.maximum(variance, 0)


class NearStationErrors:
    """How meeting the sound stations lessens the variance of the map's error near them."""

    def __init__(
        self,
        bedrock: BedrockStations,
        columns: tuple[Column, ...],
        mapped: Target,
        where: TiledTarget | Points,
    ) -> None:
        """`where` is the whole of `mapped`, or points that stand for some of its places."""
        self._xyz_m = bedrock.xyz_m
        self._is_sound = sound_stations(bedrock)
        self._tiled = TiledTarget(where) if isinstance(where, Points) else where
        if isinstance(where, Points) and isinstance(mapped, Mesh):
            held = StationCells.for_centres(bedrock, self._is_sound, mapped, where)
        else:
            held = StationCells.of(bedrock, self._is_sound, self._tiled.target)
        self._separate = separate_sites(bedrock, self._tiled.target)
        products = replace(bedrock.plan.products, outputs=columns)
        readings = products.at_stations(bedrock.stations.values[held.rows]).T
        self._cells, _, self._scatter = held.mean_and_variance(to_ln_amplitude(readings, columns))

    def known_share(self, rows: Ints) -> Floats32:
        """The share of the variance that these stations take away, in the target's shape."""
        xyz_m = self._xyz_m[rows[self._is_sound[rows]]]
        planes = self._tiled.new_planes(1)
        planes[:] = 0
        add_near_stations(self._tiled, xyz_m, np.ones((len(xyz_m), 1)), planes, np.arange(1))
        planes *= planes  # the square of the share of a residual that is put back
        planes.flat[self._tiled.plane_index(self._separate)] = 0
        return np.asarray(self._tiled.crop(planes)[0])

    def set_at_stations(self, variance: Floats32, column: int, first_row: int) -> None:
        """In place, on some rows of the target: a reading's, and that among a cell's readings."""
        first_cell = first_row * (variance.size // len(variance))
        start, end = np.searchsorted(self._cells, [first_cell, first_cell + variance.size])
        cells = self._cells[start:end] - first_cell
        before = variance.flat[cells]
        after = np.minimum(before, READING_VARIANCE) + self._scatter[start:end, column]
        variance.flat[cells] = np.where(np.isnan(after), before, after)


def _cells_at(mesh: Mesh, lon: Floats, lat: Floats) -> Ints:
    """Numbered as in the flattened mesh; -1 outside it."""
    row, column = mesh.locate(lon, lat)
    return np.where(row >= 0, row * mesh.shape[1] + column, -1)


def _points_on(points: Points, xyz_m: Floats) -> tuple[Ints, Ints]:
    """Pairs of a point and a station that it is on."""
    placed = np.flatnonzero(~np.isnan(points.lon))
    places_m = earth_centred_m(points.lon[placed], points.lat[placed])
    tree = KDTree(xyz_m)
    nearest_m = np.asarray(tree.query(places_m, distance_upper_bound=_ON_A_STATION_M)[0])
    on = np.flatnonzero(np.isfinite(nearest_m))
    found: Any = tree.query_ball_point(places_m[on], nearest_m[on] + _ONE_POSITION_M)
    rows = np.array([row for each in found for row in each], np.int64)
    return np.repeat(placed[on], [len(each) for each in found]), rows

"""A target cut into tiles: its planes, and the kernel runs that fill them."""

from collections.abc import Callable
from copy import copy as shallow_copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, aligned
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Target, require_target
from shakemesh.core.runtime.memory import require_memory
from shakemesh.core.runtime.threads import run_all, threads_at_hand
from shakemesh.interpolation.kernels.all_stations import new_far_sums
from shakemesh.interpolation.kernels.arguments import (
    SECTOR,
    TILE,
    Operations,
    Stations,
    Tiles,
    new_scratch,
)
from shakemesh.interpolation.kernels.geometry import bound_tiles, mark_stale
from shakemesh.interpolation.kernels.lattice import LEVELS, ladder_for, lattice_for
from shakemesh.interpolation.kernels.mapping import map_tiles
from shakemesh.interpolation.tiling.positions import mesh_cells, point_cells

_JOBS_PER_THREAD = 4  # enough to even out the load, and to answer Ctrl-C
_LEAST_TILES_PER_JOB = 48  # waking a thread costs about this much
_LEAST_FAR = 64  # with fewer stations, it is as quick to visit them all from every cell


class TiledTarget:
    def __init__(self, target: Target) -> None:
        require_target(target)
        self.target = target
        self._point_of_cell: Ints | None = None
        if isinstance(target, Mesh):
            self._require_room(planes=3 if target.is_geographic else 9)
            self.cells = mesh_cells(target)
        else:
            self.cells, self._point_of_cell = point_cells(target)
        count = self.cells.tile_rows * self.cells.tile_columns
        self.tiles = Tiles(np.empty((count, 4)), np.full(count, np.inf), np.ones(count, bool))
        bound_tiles(self.cells, TILE - 1 if isinstance(target, Mesh) else 1, self.tiles.spheres_m)
        row, column = np.divmod(np.arange(count), self.cells.tile_columns)
        self._sector_of_tile = row // SECTOR * self.cells.tile_columns + column // SECTOR

    def unfilled_copy(self) -> "TiledTarget":
        """The same tiles, for other planes."""
        other = shallow_copy(self)
        count = len(self.tiles.stale)
        other.tiles = Tiles(self.tiles.spheres_m, np.full(count, np.inf), np.ones(count, bool))
        return other

    def new_planes(self, count: int) -> Floats32:
        self._require_room(count)
        return aligned((count, self.cells.tile_rows * TILE, self.cells.tile_columns * TILE))

    def plane_of(self, values: NDArray[Any]) -> Floats32:
        """A plane from an array of the target's shape."""
        plane: Floats32 = self.new_planes(1)[0]
        if self._point_of_cell is None:
            rows, columns = values.shape
            plane[:rows, :columns] = values
            plane[:rows, columns:] = plane[:rows, columns - 1 : columns]
            plane[rows:] = plane[rows - 1]
        else:
            plane.ravel()[:] = values[self._point_of_cell]
        return plane

    def plane_index(self, cells: Ints) -> Ints:
        """Where cells, numbered as in the flattened target, are in a flattened plane."""
        if self._point_of_cell is not None:
            return self._cell_of_point[cells]
        row, column = np.divmod(cells, self.target.shape[-1])
        return np.asarray(row * self.cells.tile_columns * TILE + column)

    def tile_of(self, cells: Ints) -> Ints:
        """For cells numbered in the same way."""
        row, column = np.divmod(self.plane_index(cells), self.cells.tile_columns * TILE)
        return np.asarray(row // TILE * self.cells.tile_columns + column // TILE)

    @cached_property
    def _cell_of_point(self) -> Ints:
        assert self._point_of_cell is not None
        return np.argsort(self._point_of_cell[: self.target.size])

    def crop(self, planes: Floats32, copy: bool = False) -> Floats32:
        """Planes in the target's shape: a view, unless they are points or `copy` is set."""
        if self._point_of_cell is not None:
            size = self.target.size
            cropped = np.empty((len(planes), size), np.float32)
            cropped[:, self._point_of_cell[:size]] = planes.reshape(len(planes), -1)[:, :size]
            return cropped
        view = planes[(slice(None), *map(slice, self.target.shape))]
        if not copy:
            return view
        self._require_room(len(planes))
        copied = np.empty(view.shape, np.float32)
        run_all(lambda index: np.copyto(copied[index], view[index]), range(len(view)))
        return copied

    def invalidate(self, changed_m: Floats | None = None) -> None:
        """Mark the tiles that stations at these positions can change; by default, all."""
        if changed_m is None:
            self.tiles.stale[:] = True
        else:
            mark_stale(self.tiles, changed_m)

    def refresh(
        self,
        stations: Stations,
        plan: Operations,
        planes: Floats32,
        meanwhile: Callable[[], None] | None = None,
        finish: Callable[[Floats32, Ints], None] | None = None,
    ) -> int:
        """Compute the stale tiles, `finish` them, and return how many cells that was."""
        plane_rows, lattice = planes.reshape(-1, TILE), None
        if (
            isinstance(self.target, Mesh)
            and _LEAST_FAR <= len(stations.xyz_m) <= stations.neighbours
        ):
            lattice = lattice_for(self.target.shape)

        def work(queue: Ints, first_of_sector: Ints) -> None:
            map_tiles(
                self.cells, self.tiles, queue, first_of_sector, stations, plan, plane_rows,
                new_scratch(stations, plan.slots), True if stations.shared_groups else None,
                lattice and new_far_sums(lattice, stations),
            )  # fmt: skip

        stale = np.flatnonzero(self.tiles.stale)
        self.share_out(stale, work, meanwhile)
        if finish and len(stale):
            finish(planes, stale)
        self.tiles.stale[stale] = False
        return min(len(stale) * TILE * TILE, self.target.size)

    def square_by_square(self, chosen: Flags) -> Ints:
        """Those tiles, with the ones of each square of 2 x 2 and of 4 x 4 together."""
        tiles = np.flatnonzero(chosen)
        row, column = np.divmod(tiles, self.cells.tile_columns)
        squares = (row & 4) << 2 | (column & 4) << 1 | (row & 2) << 1 | column & 2
        return tiles[np.argsort(squares.astype(np.uint8), kind="stable")]

    def share_out(
        self,
        tiles: Ints,
        work: Callable[[Ints, Ints], None],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Call `work` on all cores, with the tiles in sector order and a run of sector starts."""
        queue = tiles[np.argsort(self._sector_of_tile[tiles], kind="stable")]
        sectors = self._sector_of_tile[queue]
        borders = np.flatnonzero(sectors[1:] != sectors[:-1]) + 1
        first_of_sector = np.concatenate([[0], borders, [len(queue)]])
        threads = threads_at_hand()
        wanted = max(threads * _JOBS_PER_THREAD if threads > 1 else 1, len(queue) // 20_000)
        count = min(wanted, len(queue) // _LEAST_TILES_PER_JOB + 1, len(borders) + 1, len(queue))
        cuts = [job * (len(borders) + 1) // count for job in range(count + 1)] if count else []
        # Threads start far apart: two that touch one fresh huge page both pay to clear it.
        jobs = sorted(range(count), key=lambda job: job % _JOBS_PER_THREAD)
        run_all(
            lambda job: work(queue, first_of_sector[cuts[job] : cuts[job + 1] + 1]), jobs, meanwhile
        )

    def _require_room(self, planes: int) -> None:
        require_memory(
            4 * planes * self.target.size,
            f"a mesh of {self.target!r}",
            "Choose a larger cell, a smaller bbox or fewer measures",
        )


if TYPE_CHECKING:
    from shakemesh.geostatistics.patches import Patches

_PLACES_PER_JOB = 1 << 14


def sum_field(
    tiled: TiledTarget, patches: "Patches", planes: Floats32, plane_of: Ints, adding: bool = False
) -> Flags:
    """Write each column to its plane, or add it where the patches reach. Returns those tiles."""
    from shakemesh.interpolation.kernels.sums import Rungs, mark_reached, sum_tiles

    columns, most = patches.weights.shape[1], int(np.diff(patches.first).max())
    none = np.empty(0, np.int64)
    stations = Stations(
        patches.xyz_m,
        patches.weights,
        np.arange(columns),
        np.array([0, columns]),
        none,
        none,
        0,
        1,
        0.0,
    )
    ladder, rows = ladder_for(tiled.target.shape), planes.reshape(-1, TILE)
    written, reached = (np.full(len(tiled.tiles.stale), x) for x in (adding, not adding))
    if adding:
        mark_reached(tiled.tiles, patches.borders, reached)

    def work(queue: Ints, first_of_sector: Ints) -> None:
        rungs = Rungs(
            np.empty(LEVELS, np.int64), aligned((LEVELS, columns * TILE, TILE)),
            np.empty((LEVELS + 1, most + 1), np.int64), np.empty(LEVELS + 1, np.int64),
            aligned((TILE, TILE)),
        )  # fmt: skip
        sum_tiles(
            tiled.cells, tiled.tiles, queue, first_of_sector, patches, stations, ladder, rows,
            plane_of, written, rungs, new_scratch(stations, 0),
        )  # fmt: skip

    tiled.share_out(tiled.square_by_square(reached), work)
    return reached


def change_by_place(
    tiled: TiledTarget, change: Callable[[Floats, Any], Floats], planes: Floats32
) -> None:
    """`change` takes places and their values, as places x planes, a few thousand at a time."""
    target, flat = tiled.target, planes.reshape(len(planes), -1)

    def apply(lon: Floats, lat: Floats, cells: Ints) -> None:
        def work(start: int) -> None:
            part = slice(start, start + _PLACES_PER_JOB)
            places_m = earth_centred_m(np.nan_to_num(lon[part]), np.nan_to_num(lat[part]))
            flat[:, where[part]] = change(places_m, flat[:, where[part]].T).T

        where = tiled.plane_index(cells)
        run_all(work, range(0, len(cells), _PLACES_PER_JOB))

    if not isinstance(target, Mesh):
        apply(target.lon, target.lat, np.arange(target.size))
        return
    for rows, strip in target.strips():
        lon, lat = strip.lonlat()
        apply(lon.ravel(), lat.ravel(), np.arange(strip.size) + rows.start * target.shape[1])

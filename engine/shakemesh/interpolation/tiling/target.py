"""A target cut into tiles: its planes, and the kernel runs that fill them.

A tile is 16 x 16 cells, which is few enough to share one short list of stations. A plane is one
value for every cell, padded to whole tiles. Points are laid out as a mesh one tile wide, with near
ones together, so the same kernels serve them.

When the kernel computes a tile, it notes how far away its farthest neighbour was. A station that
changes beyond that reach cannot change the tile. So an update marks as stale only the tiles that
reach it, and `refresh` computes only those. The work is shared among threads by sectors of 8 x 8
tiles, since the tiles of a sector share one first search for stations.
"""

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
from shakemesh.interpolation.kernels.lattice import LEVELS, lattice_for, nested_lattices_for
from shakemesh.interpolation.kernels.mapping import map_tiles
from shakemesh.interpolation.tiling.cells import mesh_cells, point_cells

if TYPE_CHECKING:
    from shakemesh.geostatistics.patches import Patches


# The memory that a mesh needs at the least, in planes. A projected one lists every cell's position.
LEAST_PLANES_GEOGRAPHIC = 3
LEAST_PLANES_PROJECTED = 9
_JOBS_PER_THREAD = 4  # enough to even out the load
_LEAST_TILES_PER_JOB = 48  # waking a thread costs about this much
_MOST_TILES_PER_JOB = 20_000  # Ctrl-C is answered between jobs
_PLACES_PER_JOB = 16_384  # for `change_by_place`, whose arrays are places x columns
# With fewer stations, it is as quick to visit them all from every cell as to use a coarse lattice.
_LEAST_STATIONS_FOR_LATTICE = 64


class TiledTarget:
    def __init__(self, target: Target) -> None:
        require_target(target)
        self.target = target
        self._point_of_cell: Ints | None = None  # None for a mesh
        if isinstance(target, Mesh):
            is_geographic = target.is_geographic
            self._require_room(LEAST_PLANES_GEOGRAPHIC if is_geographic else LEAST_PLANES_PROJECTED)
            self.cells = mesh_cells(target)
            stride = TILE - 1  # a tile's corners bound it
        else:
            self.cells, self._point_of_cell = point_cells(target)
            stride = 1  # any of its points may be the outermost
        self.tile_count = self.cells.tile_rows * self.cells.tile_columns
        self.tiles = self._stale_tiles(np.empty((self.tile_count, 4)))
        bound_tiles(self.cells, stride, self.tiles.spheres_m)
        row, column = np.divmod(np.arange(self.tile_count), self.cells.tile_columns)
        self._sector_of_tile = row // SECTOR * self.cells.tile_columns + column // SECTOR

    def unfilled_copy(self) -> "TiledTarget":
        """The same tiles, for other planes."""
        other = shallow_copy(self)
        other.tiles = self._stale_tiles(self.tiles.spheres_m)
        return other

    def new_planes(self, count: int) -> Floats32:
        self._require_room(count)
        return aligned((count, self.cells.tile_rows * TILE, self.cells.tile_columns * TILE))

    def plane_of(self, values: NDArray[Any]) -> Floats32:
        """A plane from an array of the target's shape. The padding repeats the last cells."""
        plane: Floats32 = self.new_planes(1)[0]
        if self._point_of_cell is None:
            rows, columns = values.shape
            plane[:rows, :columns] = values
            plane[:rows, columns:] = plane[:rows, columns - 1 : columns]
            plane[rows:] = plane[rows - 1]
        else:
            plane.ravel()[:] = values[self._point_of_cell]
        return plane

    def crop(self, planes: Floats32, copy: bool = False) -> Floats32:
        """Planes in the target's shape: a view, unless they are points or `copy` is set."""
        if self._point_of_cell is not None:
            size = self.target.size
            cropped = np.empty((len(planes), size), np.float32)
            cropped[:, self._point_of_cell[:size]] = planes.reshape(len(planes), -1)[:, :size]
            return cropped
        view = planes[:, : self.target.shape[0], : self.target.shape[-1]]
        if not copy:
            return view
        self._require_room(len(planes))
        copied = np.empty(view.shape, np.float32)
        run_all(lambda index: np.copyto(copied[index], view[index]), range(len(view)))
        return copied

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

    def invalidate(self, changed_m: Floats | None = None) -> None:
        """Mark as stale the tiles that stations at these positions can change; by default, all."""
        if changed_m is None:
            self.tiles.stale[:] = True
        else:
            mark_stale(self.tiles, changed_m)

    def refresh(
        self,
        stations: Stations,
        operations: Operations,
        planes: Floats32,
        meanwhile: Callable[[], None] | None = None,
        finish: Callable[[Floats32, Ints], None] | None = None,
    ) -> int:
        """Compute the stale tiles, `finish` them, and return how many cells that was.

        `meanwhile` is called while other threads compute.
        """
        plane_rows = planes.reshape(-1, TILE)
        lattice = None
        count = len(stations.xyz_m)
        uses_all_of_many = _LEAST_STATIONS_FOR_LATTICE <= count <= stations.neighbours
        if isinstance(self.target, Mesh) and uses_all_of_many:
            lattice = lattice_for(self.target.shape)
        # Where an argument is None, Numba compiles the kernel without that path.
        has_gaps = True if stations.shared_groups else None

        def work(queue: Ints, first_of_sector: Ints) -> None:
            scratch = new_scratch(stations, operations.slots)
            far_sums = new_far_sums(lattice, stations) if lattice else None
            map_tiles(
                self.cells, self.tiles, queue, first_of_sector, stations, operations, plane_rows,
                scratch, has_gaps, far_sums,
            )  # fmt: skip

        stale = np.flatnonzero(self.tiles.stale)
        self.share_out(stale, work, meanwhile)
        if finish and len(stale):
            finish(planes, stale)
        self.tiles.stale[stale] = False  # last, so that an interrupted run is done again
        return min(len(stale) * TILE * TILE, self.target.size)

    def square_by_square(self, is_chosen: Flags) -> Ints:
        """Those tiles, with the ones of each square of 2 x 2 and of 4 x 4 together in a sector."""
        tiles = np.flatnonzero(is_chosen)
        row, column = np.divmod(tiles, self.cells.tile_columns)
        # The bits of the row and the column in turn: first the 4 x 4 square's, then the 2 x 2's.
        squares = (row & 4) << 2 | (column & 4) << 1 | (row & 2) << 1 | column & 2
        return tiles[np.argsort(squares.astype(np.uint8), kind="stable")]

    def share_out(
        self,
        tiles: Ints,
        work: Callable[[Ints, Ints], None],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Call `work` on all cores.

        Each call gets all the tiles in the order of their sectors; and for its own run of sectors,
        where each begins among them and where the last ends.
        """
        queue = tiles[np.argsort(self._sector_of_tile[tiles], kind="stable")]
        sectors = self._sector_of_tile[queue]
        borders = np.flatnonzero(sectors[1:] != sectors[:-1]) + 1
        first_of_sector = np.concatenate([[0], borders, [len(queue)]])
        sector_count = len(borders) + 1
        job_count = _job_count(len(queue), sector_count)

        def run(job: int) -> None:
            first = job * sector_count // job_count
            end = (job + 1) * sector_count // job_count
            work(queue, first_of_sector[first : end + 1])

        # Threads start far apart: two that touch one fresh huge page both pay to clear it.
        run_all(run, sorted(range(job_count), key=lambda job: job % _JOBS_PER_THREAD), meanwhile)

    @cached_property
    def _cell_of_point(self) -> Ints:
        assert self._point_of_cell is not None
        return np.argsort(self._point_of_cell[: self.target.size])

    def _stale_tiles(self, spheres_m: Floats) -> Tiles:
        return Tiles(spheres_m, np.full(self.tile_count, np.inf), np.ones(self.tile_count, bool))

    def _require_room(self, planes: int) -> None:
        require_memory(
            4 * planes * self.target.size,  # float32
            f"a mesh of {self.target!r}",
            "Choose a larger cell, a smaller bbox or fewer measures",
        )


def _job_count(tiles: int, sectors: int) -> int:
    threads = threads_at_hand()
    wanted = threads * _JOBS_PER_THREAD if threads > 1 else 1
    wanted = max(wanted, tiles // _MOST_TILES_PER_JOB)
    return min(wanted, tiles // _LEAST_TILES_PER_JOB + 1, sectors, tiles)


def sum_field(
    tiled: TiledTarget, patches: "Patches", planes: Floats32, plane_of: Ints, adding: bool = False
) -> Flags:
    """Evaluate a kriged field. Returns the tiles that it reached.

    Each column is written to the plane that `plane_of` gives. If `adding`, it is added instead, and
    only where the patches reach.
    """
    from shakemesh.interpolation.kernels.sums import SquareSums, mark_reached, sum_tiles

    columns = patches.weights.shape[1]
    most_in_a_patch = int(np.diff(patches.first).max())
    no_rows = np.empty(0, np.int64)
    stations = Stations(
        xyz_m=patches.xyz_m,
        values=patches.weights,
        slots=np.arange(columns),
        first_column=np.array([0, columns]),
        members=no_rows,
        first_member=no_rows,
        shared_groups=0,
        neighbours=1,
        max_distance_m=0.0,
    )
    lattices = nested_lattices_for(tiled.target.shape)
    plane_rows = planes.reshape(-1, TILE)
    is_written = np.full(tiled.tile_count, adding)
    is_reached = np.full(tiled.tile_count, not adding)
    if adding:
        mark_reached(tiled.tiles, patches.borders, is_reached)

    def work(queue: Ints, first_of_sector: Ints) -> None:
        squares = SquareSums(
            np.empty(LEVELS, np.int64),
            aligned((LEVELS, columns * TILE, TILE)),
            np.empty((LEVELS + 1, most_in_a_patch + 1), np.int64),
            np.empty(LEVELS + 1, np.int64),
            aligned((TILE, TILE)),
        )
        sum_tiles(
            tiled.cells, tiled.tiles, queue, first_of_sector, patches, stations, lattices,
            plane_rows, plane_of, is_written, squares, new_scratch(stations, 0),
        )  # fmt: skip

    tiled.share_out(tiled.square_by_square(is_reached), work)
    return is_reached


def change_by_place(
    tiled: TiledTarget, change: Callable[[Floats, Any], Floats], planes: Floats32
) -> None:
    """`change` takes places and their values, as places x planes, and gives the new values."""
    target = tiled.target
    by_cell = planes.reshape(len(planes), -1)

    def apply(lon: Floats, lat: Floats, cells: Ints) -> None:
        where = tiled.plane_index(cells)

        def work(start: int) -> None:
            part = slice(start, start + _PLACES_PER_JOB)
            places_m = earth_centred_m(np.nan_to_num(lon[part]), np.nan_to_num(lat[part]))
            by_cell[:, where[part]] = change(places_m, by_cell[:, where[part]].T).T

        run_all(work, range(0, len(cells), _PLACES_PER_JOB))

    if not isinstance(target, Mesh):
        apply(target.lon, target.lat, np.arange(target.size))
        return
    for rows, strip in target.strips():
        lon, lat = strip.lonlat()
        apply(lon.ravel(), lat.ravel(), np.arange(strip.size) + rows.start * target.shape[1])

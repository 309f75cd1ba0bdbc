"""Evaluating kriged fields on a tiled target."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, aligned
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.runtime.threads import run_all
from shakemesh.interpolation.kernels.arguments import TILE, Stations, new_scratch
from shakemesh.interpolation.kernels.lattice import LEVELS, nested_lattices_for
from shakemesh.interpolation.tiling.target import TiledTarget

if TYPE_CHECKING:
    from shakemesh.geostatistics.patches import Patches

_PLACES_PER_JOB = 1 << 14


def sum_field(
    tiled: TiledTarget, patches: "Patches", planes: Floats32, plane_of: Ints, adding: bool = False
) -> Flags:
    """Write each column to its plane, or add it where the patches reach. Returns those tiles."""
    from shakemesh.interpolation.kernels.sums import SquareSums, mark_reached, sum_tiles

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
    lattices, rows = nested_lattices_for(tiled.target.shape), planes.reshape(-1, TILE)
    written, reached = (np.full(len(tiled.tiles.stale), x) for x in (adding, not adding))
    if adding:
        mark_reached(tiled.tiles, patches.borders, reached)

    def work(queue: Ints, first_of_sector: Ints) -> None:
        squares = SquareSums(
            np.empty(LEVELS, np.int64), aligned((LEVELS, columns * TILE, TILE)),
            np.empty((LEVELS + 1, most + 1), np.int64), np.empty(LEVELS + 1, np.int64),
            aligned((TILE, TILE)),
        )  # fmt: skip
        sum_tiles(
            tiled.cells, tiled.tiles, queue, first_of_sector, patches, stations, lattices, rows,
            plane_of, written, squares, new_scratch(stations, 0),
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

"""Sums of exp(-d / range) over many stations, which is what a kriged field is.

A sector's far stations are summed at its 16 x 16 nodes, and interpolated to those of its quarters,
which add the stations that are far from them; and so on down to a tile, which has few left.
"""

import math
from typing import NamedTuple

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.elementary import decay
from shakemesh.core.runtime.lanes import get, least, most, multiply_add, put, spread, square_root
from shakemesh.geostatistics.patches import Patches
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Scratch, Stations, Tiles
from shakemesh.interpolation.kernels.geometry import (
    Position,
    Sphere,
    cell_position_m,
    place_cells,
    position_in,
    sector_sphere,
    squared_distance,
    squared_length,
    tile_corner,
)
from shakemesh.interpolation.kernels.lattice import LEVELS, NEAR_RADII, Ladder, add_interpolated
from shakemesh.interpolation.kernels.operations import plane_row
from shakemesh.interpolation.kernels.weighted_mean import sum_row
from shakemesh.interpolation.kernels.weights import place_stations, row_position_m


class Rungs(NamedTuple):
    """Working memory: for each level, the square that was last summed."""

    square: Ints  # the number of its first tile
    at_nodes: Floats32  # (levels, columns x 16, 16)
    near: Ints  # (levels + 1, stations): those that are left to smaller squares
    near_count: Ints
    share: Floats32  # of the patch, in a tile's cells


@kernel
def sum_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_sector: Ints,
    patches: Patches,
    stations: Stations,
    ladder: Ladder,
    planes: Floats32,
    plane_of: Ints,
    written: Flags,
    rungs: Rungs,
    scratch: Scratch,
) -> None:
    """Write the field to its planes, or add it in the tiles that are `written` already.

    `stations` are the patches' rows, with their weights as values. `queue` has each sector's tiles
    square by square.
    """
    for sector in range(len(first_of_sector) - 1):
        sector_tiles = queue[first_of_sector[sector] : first_of_sector[sector + 1]]
        whole = sector_sphere(tiles, sector_tiles)
        for patch in range(len(patches.offsets)):
            if not reaches(patches.borders[patch], whole):
                continue
            count = rungs.near_count[LEVELS] = patches.first[patch + 1] - patches.first[patch]
            for index in range(count):
                rungs.near[LEVELS, index] = patches.first[patch] + index
            for level in range(LEVELS):
                rungs.square[level] = -1
            for tile in sector_tiles:
                centre = position_in(tiles.spheres_m, tile)
                sphere = centre, tiles.spheres_m[tile, 3]
                if reaches(patches.borders[patch], sphere):
                    corner = tile_corner(cells, tile)
                    _sum_down(cells, corner, centre, patches, stations, ladder, rungs, scratch)
                    _find_share(patches.borders[patch], sphere, rungs.share, scratch)
                    _store(
                        cells,
                        corner,
                        patches.offsets[patch],
                        planes,
                        plane_of,
                        written[tile],
                        rungs,
                    )
                    written[tile] = True


@helper
def reaches(borders: Floats, sphere: Sphere) -> bool:
    """Whether a patch may have a share somewhere in the sphere."""
    for index in range(len(borders)):
        normal = position_in(borders, index)
        steepness = math.sqrt(squared_distance(normal, (0.0, 0.0, 0.0)))
        if _rise(borders, index, sphere[0]) + steepness * sphere[1] <= 0:
            return False
    return True


@kernel
def mark_reached(tiles: Tiles, borders: Floats, reached: Flags) -> None:
    for tile in range(len(reached)):
        sphere = position_in(tiles.spheres_m, tile), tiles.spheres_m[tile, 3]
        for patch in range(len(borders)):
            reached[tile] |= reaches(borders[patch], sphere)


@helper
def _rise(borders: Floats, index: int, at: Position) -> float:
    a, b, c = position_in(borders, index)
    return a * at[0] + b * at[1] + c * at[2] + borders[index, 3]  # type: ignore[no-any-return]


@helper
def _sum_down(
    cells: Cells,
    corner: tuple[int, int],
    tile_centre: Position,
    patches: Patches,
    stations: Stations,
    ladder: Ladder,
    rungs: Rungs,
    scratch: Scratch,
) -> None:
    """Leaves the tile's sums in level 0, and its cells in the scratch."""
    top_level = LEVELS - 1 if ladder.usable else 0
    columns = patches.weights.shape[1]
    for level in range(top_level, -1, -1):
        side = TILE << level
        top = corner[0] // side * side
        left = corner[1] // side * side
        square = top * cells.tile_columns + left // TILE
        if rungs.square[level] == square:
            continue
        rungs.square[level] = square
        centre = tile_centre
        border = -1.0
        if level:
            centre, border = _place_nodes(cells, ladder, level, top, left, scratch)
        else:
            place_cells(cells, top, left, centre, scratch.cell_m)
        above = level + 1 if level < top_level else LEVELS
        far = 0
        near = 0
        for station in rungs.near[above, : rungs.near_count[above]]:
            scratch.shortlist[far] = scratch.active[far] = rungs.near[level, near] = station
            is_near = squared_distance(position_in(stations.xyz_m, station), centre) <= border
            far = far + (not is_near)
            near = near + is_near
        rungs.near_count[level] = near
        sums = rungs.at_nodes[level]
        _sum_square(stations, far, centre, patches.range_m, sums, scratch)
        if level < top_level:
            by_cell = ladder.by_cell[_step(cells.tile_rows, 0, above, top) :]
            by_node = ladder.by_node[_step(cells.tile_columns, 1, above, left) :]
            for row in range(0, columns * TILE, TILE):
                add_interpolated(
                    by_cell, by_node, rungs.at_nodes[above][row:], sums[row:], scratch.lines
                )


@helper
def _is_last(tile_count: int, level: int, cell: int) -> int:
    return int((cell // (TILE << level) + 1) << level >= tile_count)


@helper
def _step(tile_count: int, axis: int, level: int, cell: int) -> int:
    """Where the ladder has the weights from a square to its half that holds this cell."""
    half = cell // (TILE << level >> 1) % 2
    return (((axis * LEVELS + level) * 2 + _is_last(tile_count, level, cell)) * 2 + half) * TILE


@helper
def _place_nodes(
    cells: Cells, ladder: Ladder, level: int, top: int, left: int, scratch: Scratch
) -> tuple[Position, float]:
    """Where a tile's cells would be. Returns their centre, and the square of where far begins."""
    rows = ladder.nodes[0, level, _is_last(cells.tile_rows, level, top)]
    columns = ladder.nodes[1, level, _is_last(cells.tile_columns, level, left)]
    centre = cell_position_m(cells, top + rows[-1] // 2, left + columns[-1] // 2)
    farthest = 0.0
    for row in range(TILE):
        for lane in range(TILE):
            at = cell_position_m(cells, top + rows[row], left + columns[lane])
            for axis in range(3):
                scratch.cell_m[axis * TILE + row, lane] = at[axis] - centre[axis]
    for row in (top, top + rows[-1]):
        for column in (left, left + columns[-1]):
            farthest = max(farthest, squared_distance(cell_position_m(cells, row, column), centre))
    return centre, NEAR_RADII**2 * farthest


@helper
def _sum_square(
    stations: Stations,
    count: int,
    centre: Position,
    range_m: float,
    sums: Floats32,
    scratch: Scratch,
) -> None:
    place_stations(stations, count, centre, scratch)
    station_m = scratch.station_m
    for row in range(TILE):
        x, y, z = row_position_m(scratch, row)
        for i in range(count):
            squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
            put(scratch.weights, i, decay(square_root(squared), range_m))
        sum_row(stations, 0, count, spread(1.0), row, sums, scratch)


@helper
def _find_share(borders: Floats, sphere: Sphere, shares: Floats32, scratch: Scratch) -> None:
    for row in range(TILE):
        put(shares, row, 1.0)
    for index in range(len(borders)):
        (a, b, c) = position_in(borders, index)
        middle = _rise(borders, index, sphere[0])
        if middle - math.sqrt(a * a + b * b + c * c) * sphere[1] >= 1:
            continue
        for row in range(TILE):
            x, y, z = row_position_m(scratch, row)
            rise = multiply_add(x, a, multiply_add(y, b, multiply_add(z, c, middle)))
            rise = least(most(rise, 0.0), 1.0)
            put(shares, row, get(shares, row) * (rise * rise * multiply_add(rise, -2.0, 3.0)))


@helper
def _store(
    cells: Cells,
    corner: tuple[int, int],
    offsets: Floats32,
    planes: Floats32,
    plane_of: Ints,
    adding: bool,
    rungs: Rungs,
) -> None:
    for column in range(len(offsets)):
        for row in range(TILE):
            at = plane_row(cells, plane_of[column], corner, row)
            value = (get(rungs.at_nodes[0], column * TILE + row) + offsets[column]) * get(
                rungs.share, row
            )
            put(planes, at, value + get(planes, at) if adding else value)

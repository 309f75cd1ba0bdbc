"""Sums of exp(-d / range) over many stations, which is what a kriged field is.

A sector's far stations are summed at its 16 x 16 nodes, and interpolated to those of its quarters,
which add the stations that are far from them; and so on down to a tile, which has few left. Level 0
is a tile, and each level above has squares twice as wide. A square's sums are kept while its tiles
are done. All this is done for each patch, and the patches are then blended by their shares.
"""

import math
from typing import NamedTuple

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import (
    decay,
    get,
    least,
    most,
    multiply_add,
    prefetch,
    put,
    spread,
    square_root,
)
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
    tile_sphere,
)
from shakemesh.interpolation.kernels.lattice import (
    LEVELS,
    NEAR_RADII,
    NestedLattices,
    add_interpolated,
)
from shakemesh.interpolation.kernels.operations import plane_row
from shakemesh.interpolation.kernels.weights import place_stations, row_position_m, sum_row


class SquareSums(NamedTuple):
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
    lattices: NestedLattices,
    planes: Floats32,
    plane_of: Ints,
    written: Flags,
    squares: SquareSums,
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
            count = patches.first[patch + 1] - patches.first[patch]
            squares.near_count[LEVELS] = count
            for index in range(count):
                squares.near[LEVELS, index] = patches.first[patch] + index
            for level in range(LEVELS):
                squares.square[level] = -1
            for tile in sector_tiles:
                sphere = tile_sphere(tiles, tile)
                if not reaches(patches.borders[patch], sphere):
                    continue
                corner = tile_corner(cells, tile)
                for row in range(TILE):  # the tile comes from memory while it is summed
                    prefetch(planes.ctypes.data, plane_row(cells, plane_of[0], corner, row))
                _sum_down(cells, corner, sphere[0], patches, stations, lattices, squares, scratch)
                _find_share(patches.borders[patch], sphere, squares.share, scratch)
                offsets = patches.offsets[patch]
                _store(cells, corner, offsets, planes, plane_of, written[tile], squares)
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
        sphere = tile_sphere(tiles, tile)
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
    lattices: NestedLattices,
    squares: SquareSums,
    scratch: Scratch,
) -> None:
    """Leaves the tile's sums in level 0, and its cells in the scratch."""
    top_level = LEVELS - 1 if lattices.usable else 0
    columns = patches.weights.shape[1]
    for level in range(top_level, -1, -1):
        side = TILE << level
        top = corner[0] // side * side
        left = corner[1] // side * side
        square = top * cells.tile_columns + left // TILE
        if squares.square[level] == square:
            continue
        squares.square[level] = square
        centre = tile_centre
        border = -1.0  # a tile sums all the stations that are left
        if level:
            centre, border = _place_nodes(cells, lattices, level, top, left, scratch)
        else:
            place_cells(cells, top, left, centre, scratch.cell_m)
        above = level + 1 if level < top_level else LEVELS
        far = 0
        near = 0
        for station in squares.near[above, : squares.near_count[above]]:
            scratch.shortlist[unsigned(far)] = station
            scratch.active[unsigned(far)] = station
            squares.near[level, unsigned(near)] = station
            at = position_in(stations.xyz_m, unsigned(station))
            is_near = squared_distance(at, centre) <= border
            far += not is_near
            near += is_near
        squares.near_count[level] = near
        sums = squares.at_nodes[level]
        _sum_square(stations, far, centre, patches.range_m, sums, scratch)
        if level < top_level:
            by_cell = lattices.by_cell[_weights_row(cells.tile_rows, 0, above, top) :]
            by_node = lattices.by_node[_weights_row(cells.tile_columns, 1, above, left) :]
            for row in range(0, columns * TILE, TILE):
                add_interpolated(
                    by_cell, by_node, squares.at_nodes[above][row:], sums[row:], scratch.lines
                )


@helper
def _is_last(tile_count: int, level: int, cell: int) -> int:
    """1 if the square that holds this cell is the last along its axis, and else 0."""
    square = cell // (TILE << level)
    return int(((square + 1) << level) >= tile_count)


@helper
def _weights_row(tile_count: int, axis: int, level: int, cell: int) -> int:
    """The first row of the weights from a square to its half that holds this cell."""
    half = cell // ((TILE << level) // 2) % 2
    return (((axis * LEVELS + level) * 2 + _is_last(tile_count, level, cell)) * 2 + half) * TILE


@helper
def _place_nodes(
    cells: Cells, lattices: NestedLattices, level: int, top: int, left: int, scratch: Scratch
) -> tuple[Position, float]:
    """Where a tile's cells would be. Returns their centre, and the square of where far begins."""
    rows = lattices.nodes[0, level, _is_last(cells.tile_rows, level, top)]
    columns = lattices.nodes[1, level, _is_last(cells.tile_columns, level, left)]
    centre = cell_position_m(cells, top + rows[-1] // 2, left + columns[-1] // 2)
    for row in range(TILE):
        for lane in range(TILE):
            at = cell_position_m(cells, unsigned(top + rows[row]), unsigned(left + columns[lane]))
            scratch.cell_m[row, lane] = at[0] - centre[0]
            scratch.cell_m[TILE + row, lane] = at[1] - centre[1]
            scratch.cell_m[2 * TILE + row, lane] = at[2] - centre[2]
    farthest = 0.0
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
    has_one_column = stations.values.shape[1] == 1
    for row in range(TILE):
        x, y, z = row_position_m(scratch, row)
        # In two loops, each has its constants in registers, and waits less for its own results.
        for i in range(count):
            squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
            put(scratch.weights, i, squared)
        first = spread(0.0)  # a single column is summed at once, which saves a pass
        for i in range(count):
            weight = decay(square_root(get(scratch.weights, i)), range_m)
            if has_one_column:
                first = multiply_add(weight, stations.values[unsigned(scratch.active[i]), 0], first)
            else:
                put(scratch.weights, i, weight)
        if has_one_column:
            put(sums, row, first)
        else:
            sum_row(stations, 0, count, spread(1.0), row, sums, scratch)


@helper
def _find_share(borders: Floats, sphere: Sphere, shares: Floats32, scratch: Scratch) -> None:
    """The patch's share of each cell: the product of a smooth step across each of its borders."""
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
    squares: SquareSums,
) -> None:
    for column in range(len(offsets)):
        for row in range(TILE):
            at = plane_row(cells, plane_of[column], corner, row)
            field = get(squares.at_nodes[0], column * TILE + row) + offsets[column]
            value = field * get(squares.share, row)
            put(planes, at, value + get(planes, at) if adding else value)

"""Sums of exp(-d / range) over all stations, which is what a kriged field is.

The stations far from a block make a smooth sum. It is taken at 16 x 16 nodes and interpolated, so
that each cell visits only the near ones.
"""

import math
from typing import NamedTuple

from shakemesh.core.arrays import Floats32, Ints
from shakemesh.core.compiling import helper, kernel
from shakemesh.interpolation.kernels.blending import blend_row
from shakemesh.interpolation.kernels.elementary import exp
from shakemesh.interpolation.kernels.geometry import (
    Position,
    block_sphere,
    cell_position_m,
    place_cells,
    position_in,
    squared_distance,
    tile_corner,
)
from shakemesh.interpolation.kernels.lanes import (
    finish_streams,
    get,
    multiply_add,
    put,
    spread,
    square_root,
    stream,
)
from shakemesh.interpolation.kernels.records import BLOCK, TILE, Cells, Scratch, Sources, Tiles
from shakemesh.interpolation.kernels.steps import plane_row
from shakemesh.interpolation.kernels.weights import place_stations, row_position_m, squared_length

SIDE = BLOCK * TILE
_NEAR_RADII = 1.3  # beyond this the nodes reproduce a station's term to 1e-6 of its weight


class Lattice(NamedTuple):
    """Nodes along a block's side. Kinds: 0 a whole side, 1 the last rows, 2 the last columns."""

    usable: bool  # points have no rows and columns to interpolate along
    nodes: Ints  # (kinds, 16): cells from the block's corner
    by_cell: Floats32  # (kinds x SIDE, 16): each cell's weights of the nodes
    by_node: Floats32  # (kinds x BLOCK x 16, 16): the same, with a tile's cells as lanes


@kernel
def sum_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_block: Ints,
    sources: Sources,
    range_m: float,
    offsets: Floats32,
    plane_of: Ints,
    lattice: Lattice,
    planes: Floats32,
    at_nodes: Floats32,
    scratch: Scratch,
) -> None:
    """Write offset + sum(value x exp(-d / range)) of each column to its plane."""
    columns = len(offsets)
    for block in range(len(first_of_block) - 1):
        block_tiles = queue[first_of_block[block] : first_of_block[block + 1]]
        centre, radius_m = block_sphere(tiles, block_tiles)
        top, left = tile_corner(cells, block_tiles[0])
        top, left = top // SIDE * SIDE, left // SIDE * SIDE
        row_kind = 1 if top + SIDE >= cells.tile_rows * TILE else 0
        column_kind = 2 if left + SIDE >= cells.tile_columns * TILE else 0
        border = (_NEAR_RADII * radius_m) ** 2 if lattice.usable else math.inf

        for row in range(TILE):
            for lane in range(TILE):
                node = top + lattice.nodes[row_kind, row], left + lattice.nodes[column_kind, lane]
                position = cell_position_m(cells, node[0], node[1])
                for axis in range(3):
                    scratch.cell_m[axis * TILE + row, lane] = position[axis] - centre[axis]
        _sum_tile(
            sources, _choose(sources, centre, border, False, scratch), centre, range_m, scratch
        )
        for row in range(columns * TILE):
            put(at_nodes, row, get(scratch.slots, row) + offsets[row // TILE])

        count = _choose(sources, centre, border, True, scratch)
        for tile in block_tiles:
            corner, middle = tile_corner(cells, tile), position_in(tiles.spheres_m, tile)
            place_cells(cells, corner[0], corner[1], middle, scratch)
            _sum_tile(sources, count, middle, range_m, scratch)
            first_cell = row_kind * SIDE + corner[0] - top
            first_node = column_kind * SIDE + corner[1] - left
            for column in range(columns):
                _add_far(lattice, at_nodes, column, first_cell, first_node, scratch)
                for row in range(TILE):
                    value = get(scratch.slots, column * TILE + row)
                    stream(planes, plane_row(cells, plane_of[column], corner, row), value)
    finish_streams()


@helper
def _choose(sources: Sources, centre: Position, border: float, near: bool, scratch: Scratch) -> int:
    count = 0
    for station in range(len(sources.xyz_m)):
        scratch.shortlist[count] = scratch.active[count] = station
        count += (squared_distance(position_in(sources.xyz_m, station), centre) <= border) == near
    return count


@helper
def _sum_tile(
    sources: Sources, count: int, centre: Position, range_m: float, scratch: Scratch
) -> None:
    place_stations(sources, count, centre, scratch)
    station_m, decay = scratch.station_m, spread(-1 / range_m)
    for row in range(TILE):
        x, y, z = row_position_m(scratch, row)
        for i in range(count):
            squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
            put(scratch.weights, i, exp(square_root(squared) * decay))
        blend_row(sources, 0, count, spread(1.0), row, scratch)


@helper
def _add_far(
    lattice: Lattice, at_nodes: Floats32, column: int, cell: int, node: int, scratch: Scratch
) -> None:
    """Interpolate down the rows, then along them. `cell_m` is free by now and holds the halfway."""
    for row in range(TILE):
        line = spread(0.0)
        for j in range(TILE):
            line = multiply_add(
                get(at_nodes, column * TILE + j), lattice.by_cell[cell + row, j], line
            )
        put(scratch.cell_m, row, line)
    for row in range(TILE):
        value = get(scratch.slots, column * TILE + row)
        for j in range(TILE):
            value = multiply_add(get(lattice.by_node, node + j), scratch.cell_m[row, j], value)
        put(scratch.slots, column * TILE + row, value)

"""The stations far from a sector make a smooth sum. It is taken at 16 x 16 nodes and interpolated,
so that each cell visits only the near ones.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper
from shakemesh.core.runtime.lanes import Lanes, get, multiply_add, put, spread
from shakemesh.interpolation.kernels.arguments import SECTOR, TILE, Cells, Scratch
from shakemesh.interpolation.kernels.geometry import Position, cell_position_m

SIDE = SECTOR * TILE
LEVELS = SECTOR.bit_length()
NEAR_RADII = 1.3  # beyond this the nodes reproduce a station's term to about 1e-6


class Lattice(NamedTuple):
    """Nodes along a sector's side. Kinds: 0 a whole side, 1 the last rows, 2 the last columns."""

    usable: bool  # points have no rows and columns to interpolate along
    nodes: Ints  # (kinds, 16): cells from the sector's corner
    by_cell: Floats32  # (kinds x SIDE, 16): each cell's weights of the nodes
    by_node: Floats32  # (kinds x SECTOR x 16, 16): the same, with a tile's cells as lanes


def lattice_for(shape: tuple[int, ...]) -> Lattice:
    usable = len(shape) == 2
    sizes = [SIDE, *((count - 1) % SIDE + 1 for count in shape)] if usable else [1, 1, 1]
    sides = [_side(size) for size in sizes]
    by_cell = np.concatenate([weights for _, weights in sides]).astype(np.float32)
    by_node = by_cell.reshape(3 * SECTOR, TILE, TILE).transpose(0, 2, 1).reshape(-1, TILE)
    nodes = np.array([nodes for nodes, _ in sides])
    return Lattice(usable, nodes, by_cell, np.ascontiguousarray(by_node))


class Ladder(NamedTuple):
    """Nodes of squares of 1, 2, 4 and 8 tiles, along each axis. The last of a size may be short."""

    usable: bool
    nodes: Ints  # (axes, levels, is last, 16): cells from the square's corner
    by_cell: Floats32  # for each axis, level, is last and half: that half's nodes x the square's
    by_node: Floats32  # the same, transposed


@lru_cache(maxsize=16)
def ladder_for(shape: tuple[int, ...]) -> Ladder:
    nodes = np.zeros((2, LEVELS, 2, TILE), np.int64)
    weights = np.zeros((2, LEVELS, 2, 2, TILE, TILE), np.float32)
    for axis, level, is_last in np.ndindex(nodes.shape[:3] if len(shape) == 2 else (0, 0, 0)):
        side = TILE << level
        half = TILE << level >> 1
        size = (shape[axis] - 1) % side + 1 if is_last else side
        nodes[axis, level, is_last], of_cells = _side(size)
        for index, start in enumerate(range(0, size, half) if level else ()):
            weights[axis, level, is_last, index] = of_cells[
                start + _side(min(size - start, half))[0]
            ]
    turned = np.ascontiguousarray(weights.swapaxes(-1, -2))
    return Ladder(len(shape) == 2, nodes, weights.reshape(-1, TILE), turned.reshape(-1, TILE))


@lru_cache(maxsize=SIDE)
def _side(size: int) -> tuple[Ints, Floats]:
    """The cells nearest to Chebyshev's nodes, and every cell's Lagrange weights of them."""
    rank = np.arange(TILE)
    cell = np.minimum(np.arange(SIDE), size - 1)
    if size <= TILE:
        return np.minimum(rank, size - 1), np.eye(TILE)[cell]
    nodes = np.round((size - 1) * (1 - np.cos(np.pi * rank / (TILE - 1))) / 2).astype(np.int64)
    nodes = np.clip(nodes, rank, size - TILE + rank)  # on a short side, keeps them distinct
    itself = np.eye(TILE, dtype=bool)
    factors = (cell[:, None, None] - nodes) / np.where(itself, 1, nodes[:, None] - nodes)
    return nodes, np.where(itself, 1, factors).prod(axis=2)


@helper
def _kinds(cells: Cells, corner: tuple[int, int]) -> tuple[int, int]:
    last_rows = (corner[0] // SIDE + 1) * SECTOR >= cells.tile_rows
    last_columns = (corner[1] // SIDE + 1) * SECTOR >= cells.tile_columns
    return 1 if last_rows else 0, 2 if last_columns else 0


@helper
def node_position_m(
    cells: Cells, lattice: Lattice, corner: tuple[int, int], row: int, column: int
) -> Position:
    """A node of the sector that holds the tile at `corner`."""
    row_kind, column_kind = _kinds(cells, corner)
    return cell_position_m(
        cells,
        corner[0] // SIDE * SIDE + lattice.nodes[row_kind, row],
        corner[1] // SIDE * SIDE + lattice.nodes[column_kind, column],
    )


@helper
def place_nodes(
    cells: Cells, lattice: Lattice, corner: tuple[int, int], centre: Position, scratch: Scratch
) -> None:
    """Put the sector's nodes where a tile's cells would be."""
    for row in range(TILE):
        for lane in range(TILE):
            position = node_position_m(cells, lattice, corner, row, lane)
            for axis in range(3):
                scratch.cell_m[axis * TILE + row, lane] = position[axis] - centre[axis]


@helper
def add_from_nodes(
    cells: Cells,
    lattice: Lattice,
    corner: tuple[int, int],
    at_nodes: Floats32,
    source: int,
    into: Floats32,
    target: int,
    scratch: Scratch,
) -> None:
    """Interpolate the source slot to a tile's cells, and add that to the target slot."""
    row_kind, column_kind = _kinds(cells, corner)
    by_cell = lattice.by_cell[row_kind * SIDE + corner[0] % SIDE :]
    by_node = lattice.by_node[column_kind * SIDE + corner[1] % SIDE :]
    add_interpolated(
        by_cell, by_node, at_nodes[source * TILE :], into[target * TILE :], scratch.lines
    )


@helper
def add_interpolated(
    by_cell: Floats32, by_node: Floats32, at_nodes: Floats32, into: Floats32, lines: Floats32
) -> None:
    """Down the rows, then along them; four at a time, which hides each sum's latency."""
    for row in range(0, TILE, 4):
        a = b = c = d = spread(0.0)
        for j in range(TILE):
            line = get(at_nodes, j)
            a = multiply_add(line, by_cell[row, j], a)
            b = multiply_add(line, by_cell[row + 1, j], b)
            c = multiply_add(line, by_cell[row + 2, j], c)
            d = multiply_add(line, by_cell[row + 3, j], d)
        _put_four(lines, row, a, b, c, d)
    for row in range(0, TILE, 4):
        a = get(into, row)
        b = get(into, row + 1)
        c = get(into, row + 2)
        d = get(into, row + 3)
        for j in range(TILE):
            line = get(by_node, j)
            a = multiply_add(line, lines[row, j], a)
            b = multiply_add(line, lines[row + 1, j], b)
            c = multiply_add(line, lines[row + 2, j], c)
            d = multiply_add(line, lines[row + 3, j], d)
        _put_four(into, row, a, b, c, d)


@helper
def _put_four(rows: Floats32, row: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    put(rows, row, a)
    put(rows, row + 1, b)
    put(rows, row + 2, c)
    put(rows, row + 3, d)

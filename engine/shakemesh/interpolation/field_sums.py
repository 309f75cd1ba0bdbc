"""Evaluating kriged fields on a canvas."""

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.mesh import Mesh
from shakemesh.interpolation.canvas import Canvas
from shakemesh.interpolation.grouping import pack_sources
from shakemesh.interpolation.kernels.records import BLOCK, TILE, new_scratch
from shakemesh.interpolation.kernels.sums import SIDE, Lattice, sum_tiles


def sum_field(
    canvas: Canvas,
    xyz_m: Floats,
    weights: Floats,
    range_m: float,
    offsets: Floats,
    planes: Floats32,
    plane_of: Ints,
) -> None:
    """For each column, write offset + sum(weights x exp(-d / range)) to its plane."""
    sources, _ = pack_sources(xyz_m, weights, np.arange(len(offsets)), 1)
    lattice, rows = _lattice(canvas), planes.reshape(-1, TILE)

    def work(queue: Ints, first_of_block: Ints) -> None:
        scratch = new_scratch(sources, len(offsets))
        sum_tiles(
            canvas.cells, canvas.tiles, queue, first_of_block, sources, float(range_m),
            offsets.astype(np.float32), plane_of, lattice, rows,
            np.empty_like(scratch.slots), scratch,
        )  # fmt: skip

    canvas.share_out(np.arange(len(canvas.tiles.stale)), work)


def _lattice(canvas: Canvas) -> Lattice:
    target = canvas.target
    last = [(count - 1) % SIDE + 1 for count in target.shape] if isinstance(target, Mesh) else None
    sides = [_side(size) for size in ([SIDE, *last] if last else [1, 1, 1])]
    by_cell = np.concatenate([weights for _, weights in sides]).astype(np.float32)
    by_node = by_cell.reshape(3 * BLOCK, TILE, TILE).transpose(0, 2, 1).reshape(-1, TILE)
    nodes = np.array([nodes for nodes, _ in sides])
    return Lattice(last is not None, nodes, by_cell, np.ascontiguousarray(by_node))


def _side(size: int) -> tuple[Ints, Floats]:
    """The cells nearest to Chebyshev's nodes, and every cell's Lagrange weights of them."""
    rank, cell = np.arange(TILE), np.minimum(np.arange(SIDE), size - 1)
    if size <= TILE:
        return np.minimum(rank, size - 1), np.eye(TILE)[cell]
    nodes = np.round((size - 1) * (1 - np.cos(np.pi * rank / (TILE - 1))) / 2).astype(np.int64)
    nodes = np.clip(nodes, rank, size - TILE + rank)  # on a short side, keeps them distinct
    itself = np.eye(TILE, dtype=bool)
    factors = (cell[:, None, None] - nodes) / np.where(itself, 1, nodes[:, None] - nodes)
    return nodes, np.where(itself, 1, factors).prod(axis=2)

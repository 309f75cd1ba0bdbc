"""Evaluating kriged fields on a canvas."""

from typing import TYPE_CHECKING, Any

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.geodesy import earth_centred_m
from shakemesh.core.mesh import Mesh
from shakemesh.core.threads import run_all
from shakemesh.interpolation.canvas import Canvas
from shakemesh.interpolation.grouping import pack_sources
from shakemesh.interpolation.kernels.records import BLOCK, TILE, new_scratch
from shakemesh.interpolation.kernels.sums import SIDE, Lattice, sum_tiles

if TYPE_CHECKING:
    from shakemesh.site.field import LocalTerm

_PLACES_PER_JOB = 1 << 14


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


def local_term_at(tree: Any, term: "LocalTerm", residual: Floats, places_m: Floats) -> Floats:
    """Places x the columns of `residual`. `tree` is the sites' KDTree."""
    from scipy.sparse import csr_array

    from shakemesh.site.field import LOCAL_NEIGHBOURS, local_weights

    distance_m, index = tree.query(places_m, LOCAL_NEIGHBOURS + 1)
    weights = local_weights(distance_m, term.trust[index], term.fade_m)
    starts = np.arange(0, index.size + 1, index.shape[1])
    blend = csr_array((weights.ravel(), index.ravel(), starts), (len(index), len(residual)))
    return np.asarray(blend @ residual)


def add_local_term(
    canvas: Canvas, tree: Any, term: "LocalTerm", residual: Floats, planes: Floats32
) -> None:
    """Add each column of `residual` to its plane, a few thousand cells at a time."""
    target, flat = canvas.target, planes.reshape(len(planes), -1)

    def add(lon: Floats, lat: Floats, cells: Ints) -> None:
        def work(start: int) -> None:
            part = slice(start, start + _PLACES_PER_JOB)
            places_m = earth_centred_m(np.nan_to_num(lon[part]), np.nan_to_num(lat[part]))
            flat[:, where[part]] += local_term_at(tree, term, residual, places_m).T

        where = canvas.plane_index(cells)
        run_all(work, range(0, len(cells), _PLACES_PER_JOB))

    if not isinstance(target, Mesh):
        add(target.lon, target.lat, np.arange(target.size))
        return
    for rows, strip in target.strips():
        lon, lat = strip.lonlat()
        add(lon.ravel(), lat.ravel(), np.arange(strip.size) + rows.start * target.shape[1])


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

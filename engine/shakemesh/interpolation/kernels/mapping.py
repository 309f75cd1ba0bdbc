"""The main kernel: search, blend, finish and store, one tile at a time."""

import math

from shakemesh.core.arrays import Floats32, Ints
from shakemesh.core.compiling import helper, kernel
from shakemesh.interpolation.kernels.blending import blend_tile
from shakemesh.interpolation.kernels.geometry import (
    block_sphere,
    place_cells,
    position_in,
    tile_corner,
)
from shakemesh.interpolation.kernels.lanes import bits, finish_streams, get, put, stream
from shakemesh.interpolation.kernels.records import (
    TILE,
    Cells,
    Layers,
    Program,
    Scratch,
    Sources,
    Tiles,
)
from shakemesh.interpolation.kernels.search import narrow
from shakemesh.interpolation.kernels.steps import plane_row, run_steps
from shakemesh.interpolation.kernels.weights import place_stations


@kernel
def map_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_block: Ints,
    sources: Sources,
    program: Program,
    layers: Layers,
    planes: Floats32,
    scratch: Scratch,
) -> None:
    """Compute the tiles in `queue`, which lists them block by block."""
    fixed = layers.ground
    for block in range(len(first_of_block) - 1):
        block_tiles = queue[first_of_block[block] : first_of_block[block + 1]]
        _shortlist_block(tiles, block_tiles, sources, scratch)
        for tile in block_tiles:
            corner = tile_corner(cells, tile)
            tiles.reach_m[tile] = 0.0
            if _has_unmasked_cell(cells, corner, program, fixed):
                _blend_groups(cells, tiles, tile, corner, sources, program.nearest_slot, scratch)
                run_steps(program, cells, corner, layers, scratch.slots)
            _store(cells, corner, program, fixed, planes, scratch.slots)
    finish_streams()


@helper
def _shortlist_block(tiles: Tiles, block_tiles: Ints, sources: Sources, scratch: Scratch) -> None:
    centre, radius_m = block_sphere(tiles, block_tiles)
    for group in range(len(sources.first_member) - 1):
        first, end = sources.first_member[group], sources.first_member[group + 1]
        pool, kept = sources.members[first:end], scratch.block_lists[first:end]
        scratch.block_counts[group] = narrow(sources, pool, centre, radius_m, kept, scratch)


@helper
def _blend_groups(
    cells: Cells,
    tiles: Tiles,
    tile: int,
    corner: tuple[int, int],
    sources: Sources,
    nearest_slot: int,
    scratch: Scratch,
) -> None:
    centre, radius_m = position_in(tiles.spheres_m, tile), tiles.spheres_m[tile, 3]
    place_cells(cells, corner[0], corner[1], centre, scratch)
    for row in range(TILE):
        put(scratch.slots, nearest_slot * TILE + row, math.inf)
    for group in range(len(sources.first_member) - 1):
        first = sources.first_member[group]
        pool = scratch.block_lists[first : first + scratch.block_counts[group]]
        count = narrow(sources, pool, centre, radius_m, scratch.shortlist, scratch)
        place_stations(sources, count, centre, scratch)
        kth_m = blend_tile(cells, corner, radius_m, sources, group, count, nearest_slot, scratch)
        tiles.reach_m[tile] = max(tiles.reach_m[tile], (kth_m + radius_m) * 1.001 + 0.001)


@helper
def _has_unmasked_cell(
    cells: Cells, corner: tuple[int, int], program: Program, fixed: Floats32
) -> bool:
    if program.blank_plane < 0:
        return True
    unmasked = 0
    for row in range(TILE):
        unmasked |= bits(get(fixed, plane_row(cells, program.blank_plane, corner, row)) <= 0.0)
    return unmasked != 0


@helper
def _store(
    cells: Cells,
    corner: tuple[int, int],
    program: Program,
    fixed: Floats32,
    planes: Floats32,
    slots: Floats32,
) -> None:
    for plane in range(program.outputs):
        for row in range(TILE):
            value = get(slots, plane * TILE + row)
            if program.blank_plane >= 0:
                value = value + get(fixed, plane_row(cells, program.blank_plane, corner, row))
            stream(planes, plane_row(cells, plane, corner, row), value)

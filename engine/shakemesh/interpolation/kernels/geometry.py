"""Where cells and tiles are, and which tiles a station can change."""

import math
from typing import Any

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import Lanes, multiply_add, put
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Tiles

Position = tuple[float, float, float]
Sphere = tuple[Position, float]


@helper
def cell_position_m(cells: Cells, row: int, column: int) -> Position:
    if cells.listed_m.size:
        listed = cells.listed_m
        return listed[0, row, column], listed[1, row, column], listed[2, row, column]
    radius_m = cells.by_row_m[0, row]
    z_m = cells.by_row_m[1, row]
    return radius_m * cells.by_column[0, column], radius_m * cells.by_column[1, column], z_m


@helper
def position_in(rows: Floats, index: Any) -> Position:
    return rows[index, 0], rows[index, 1], rows[index, 2]


@helper
def squared_distance(a: Position, b: Position) -> float:
    x = a[0] - b[0]
    y = a[1] - b[1]
    z = a[2] - b[2]
    return x * x + y * y + z * z


@helper
def squared_length(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return multiply_add(x, x, multiply_add(y, y, z * z))


@helper
def tile_corner(cells: Cells, tile: int) -> tuple[int, int]:
    return tile // cells.tile_columns * TILE, tile % cells.tile_columns * TILE


@helper
def sector_sphere(tiles: Tiles, members: Ints) -> tuple[Position, float]:
    spheres_m = tiles.spheres_m
    count = len(members)
    x = y = z = radius_m = 0.0
    for tile in members:
        x = x + spheres_m[tile, 0]
        y = y + spheres_m[tile, 1]
        z = z + spheres_m[tile, 2]
    centre = (x / count, y / count, z / count)
    for tile in members:
        apart_m = math.sqrt(squared_distance(position_in(spheres_m, tile), centre))
        radius_m = max(radius_m, apart_m + spheres_m[tile, 3])
    return centre, radius_m


@helper
def place_cells(cells: Cells, top: int, left: int, centre: Position, cell_m: Floats32) -> None:
    """Measure the tile's cells from its centre, which is what lets float32 keep millimetres."""
    listed = cells.listed_m
    by_column = cells.by_column
    for row in range(TILE):
        if listed.size:
            for axis in range(3):
                for lane in range(TILE):
                    at_m = listed[axis, top + row, unsigned(left + lane)]
                    cell_m[axis * TILE + row, lane] = at_m - centre[axis]
        else:
            radius_m = cells.by_row_m[0, top + row]
            z_m = cells.by_row_m[1, top + row]
            for axis in range(2):
                for lane in range(TILE):
                    at_m = radius_m * by_column[axis, unsigned(left + lane)]
                    cell_m[axis * TILE + row, lane] = at_m - centre[axis]
            put(cell_m, 2 * TILE + row, z_m - centre[2])


@kernel
def bound_tiles(cells: Cells, stride: int, spheres_m: Floats) -> None:
    """A sphere around each tile. On a mesh the corners suffice: `stride` skips the rest."""
    for tile in range(len(spheres_m)):
        top, left = tile_corner(cells, tile)
        centre = cell_position_m(cells, top + TILE // 2, left + TILE // 2)
        farthest = 0.0
        for row in range(top, top + TILE, stride):
            for column in range(left, left + TILE, stride):
                cell = cell_position_m(cells, row, column)
                farthest = max(farthest, squared_distance(cell, centre))
        spheres_m[tile, 0], spheres_m[tile, 1], spheres_m[tile, 2] = centre
        spheres_m[tile, 3] = math.sqrt(farthest) * 1.01


@kernel
def mark_stale(tiles: Tiles, changed_m: Floats) -> None:
    """Flag the tiles within whose reach a station changed, came or went."""
    if not len(changed_m):
        return
    first = position_in(changed_m, 0)
    spread_m = 0.0
    for station in range(len(changed_m)):
        spread_m = max(
            spread_m, math.sqrt(squared_distance(position_in(changed_m, station), first))
        )
    for tile in range(len(tiles.stale)):
        centre = position_in(tiles.spheres_m, tile)
        reach_m = tiles.reach_m[tile]
        if squared_distance(first, centre) > (reach_m + spread_m + 1) ** 2:
            continue
        for station in range(len(changed_m)):
            if squared_distance(position_in(changed_m, station), centre) < reach_m * reach_m:
                tiles.stale[tile] = True
                break

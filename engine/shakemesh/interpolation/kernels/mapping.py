"""The main kernel: search, take the weighted mean, finish and store, one tile at a time."""

import math

from shakemesh.core.arrays import Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.lanes import bits, finish_streams, get, get_at, put, stream
from shakemesh.interpolation.kernels.all_stations import FarSums, mean_of_all, sum_far_stations
from shakemesh.interpolation.kernels.arguments import (
    SPARE_RANKS,
    TILE,
    Cells,
    Operations,
    Scratch,
    Stations,
    Tiles,
)
from shakemesh.interpolation.kernels.gaps import mean_of_shared
from shakemesh.interpolation.kernels.geometry import (
    Sphere,
    place_cells,
    position_in,
    sector_sphere,
    tile_corner,
)
from shakemesh.interpolation.kernels.operations import plane_row, run_operations
from shakemesh.interpolation.kernels.search import shortlist
from shakemesh.interpolation.kernels.weighted_mean import mean_over_tile, zeros_over_tile
from shakemesh.interpolation.kernels.weights import place_stations


@kernel
def map_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_sector: Ints,
    stations: Stations,
    plan: Operations,
    planes: Floats32,
    scratch: Scratch,
    sharing: bool | None,
    far: FarSums | None,
) -> None:
    """Compute the tiles in `queue`, which lists them sector by sector.

    `sharing` is None without shared groups, and `far` unless all stations count: numba then leaves
    their code out, and compiles sooner.
    """
    for sector in range(len(first_of_sector) - 1):
        sector_tiles = queue[first_of_sector[sector] : first_of_sector[sector + 1]]
        sphere = sector_sphere(tiles, sector_tiles)
        for group in range(len(scratch.sector_counts)):
            scratch.sector_counts[group] = -1
        if far is not None:
            sum_far_stations(cells, tile_corner(cells, sector_tiles[0]), stations, far, scratch)
        for tile in sector_tiles:
            corner = tile_corner(cells, tile)
            tiles.reach_m[tile] = 0.0
            if _has_unmasked_cell(cells, corner, plan):
                _mean_of_groups(
                    cells,
                    tiles,
                    tile,
                    sphere,
                    stations,
                    plan.outputs - 1,
                    scratch,
                    sharing,
                    far,
                )
                run_operations(plan, cells, corner, scratch.slots)
            _store(cells, corner, plan, planes, scratch.slots)
    finish_streams()


@helper
def _mean_of_groups(
    cells: Cells,
    tiles: Tiles,
    tile: int,
    sector: Sphere,
    stations: Stations,
    nearest_slot: int,
    scratch: Scratch,
    sharing: bool | None,
    far: FarSums | None,
) -> None:
    centre, radius_m = sphere = position_in(tiles.spheres_m, tile), tiles.spheres_m[tile, 3]
    corner = tile_corner(cells, tile)
    groups = len(stations.first_column) - 1
    place_cells(cells, corner[0], corner[1], centre, scratch.cell_m)
    for row in range(TILE):
        put(scratch.slots, nearest_slot * TILE + row, math.inf)
    if far is not None:
        for group in range(groups):
            count = _shortlist(stations, group, 1, sector, sphere, scratch)
            mean_of_all(cells, corner, sphere, stations, group, count, nearest_slot, far, scratch)
        tiles.reach_m[tile] = math.inf
        return
    done = 0
    farthest_m = 0.0
    if sharing is not None:
        count = _shortlist(
            stations, groups, stations.neighbours + SPARE_RANKS, sector, sphere, scratch
        )
        done, farthest_m = mean_of_shared(stations, count, radius_m, nearest_slot, scratch)
    for group in range(groups):
        if group >= stations.shared_groups or not done >> group & 1:
            count = _shortlist(stations, group, stations.neighbours, sector, sphere, scratch)
            if stations.are_zeros:
                kth_m = zeros_over_tile(stations, group, count, nearest_slot, scratch)
            else:
                kth_m = mean_over_tile(
                    cells, corner, radius_m, stations, group, count, nearest_slot, scratch
                )
            farthest_m = max(farthest_m, kth_m)
    tiles.reach_m[tile] = (farthest_m + radius_m) * 1.001 + 0.001


@helper
def _shortlist(
    stations: Stations, group: int, k: int, sector: Sphere, tile: Sphere, scratch: Scratch
) -> int:
    count = shortlist(stations, group, k, sector, tile, scratch)
    place_stations(stations, count, tile[0], scratch)
    return count


@helper
def _has_unmasked_cell(cells: Cells, corner: tuple[int, int], plan: Operations) -> bool:
    if not plan.blank:
        return True
    unmasked = 0
    for row in range(TILE):
        unmasked |= bits(get_at(plan.blank, plane_row(cells, 0, corner, row)) <= 0.0)
    return unmasked != 0


@helper
def _store(
    cells: Cells,
    corner: tuple[int, int],
    plan: Operations,
    planes: Floats32,
    slots: Floats32,
) -> None:
    for plane in range(plan.outputs):
        for row in range(TILE):
            value = get(slots, plane * TILE + row)
            if plan.blank:
                value = value + get_at(plan.blank, plane_row(cells, 0, corner, row))
            stream(planes, plane_row(cells, plane, corner, row), value)

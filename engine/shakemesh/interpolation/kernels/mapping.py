"""The main kernel: the 1/r² mean of each cell's nearest stations, one tile at a time.

A tile is 16 x 16 cells, and a sector is a square of tiles that share a first search for stations.
A plane holds one value for every cell of the map, and a slot holds the same for one tile, in
working memory. A column is one mapped quantity, and columns that the same stations have form a
group. `arguments` describes the arrays.

A tile's means go into slots. The operations in `plan` turn them into results there, and only those
are written to the planes. The tile also notes its reach: the distance from its centre beyond which
no station can change it. A later report then marks as stale only the tiles that have it in reach.
"""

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
    sector_sphere,
    tile_corner,
    tile_sphere,
)
from shakemesh.interpolation.kernels.operations import plane_row, run_operations
from shakemesh.interpolation.kernels.search import shortlist
from shakemesh.interpolation.kernels.weights import mean_over_tile, place_stations, zeros_over_tile

# The reach is widened by this share and by as many metres, so that it includes a station that ties
# with the farthest neighbour.
_REACH_SLACK = 0.001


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

    `first_of_sector` is where each sector starts in `queue`, and where the last one ends.

    `sharing` is None unless some groups share one search (see `gaps`). `far` is None unless every
    station is a neighbour (see `all_stations`). For a None, numba leaves that code out, and so
    compiles sooner.
    """
    for sector in range(len(first_of_sector) - 1):
        sector_tiles = queue[first_of_sector[sector] : first_of_sector[sector + 1]]
        sphere = sector_sphere(tiles, sector_tiles)
        for group in range(len(scratch.sector_counts)):
            scratch.sector_counts[group] = -1  # the group is not yet searched in this sector
        if far is not None:
            sum_far_stations(cells, tile_corner(cells, sector_tiles[0]), stations, far, scratch)
        for tile in sector_tiles:
            corner = tile_corner(cells, tile)
            tiles.reach_m[tile] = 0.0
            if _has_unmasked_cell(cells, corner, plan):
                nearest_slot = plan.outputs - 1  # for the distance to the nearest station
                _mean_of_groups(
                    cells, tiles, tile, sphere, stations, nearest_slot, scratch, sharing, far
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
    """Fill the tile's slots with every column's mean, and note the tile's reach."""
    sphere = tile_sphere(tiles, tile)
    centre, radius_m = sphere
    corner = tile_corner(cells, tile)
    groups = len(stations.first_column) - 1
    place_cells(cells, corner[0], corner[1], centre, scratch.cell_m)
    for row in range(TILE):
        put(scratch.slots, nearest_slot * TILE + row, math.inf)
    if far is not None:
        for group in range(groups):
            # The search only has to find the nearest station, for its distance.
            count = _shortlist_and_place(stations, group, 1, sector, sphere, scratch)
            mean_of_all(cells, corner, sphere, stations, group, count, nearest_slot, far, scratch)
        tiles.reach_m[tile] = math.inf
        return
    done = 0  # the groups that one shared search has served, as bits
    farthest_m = 0.0
    if sharing is not None:
        # The list of stations for the shared search comes after those of the groups.
        count = _shortlist_and_place(
            stations, groups, stations.neighbours + SPARE_RANKS, sector, sphere, scratch
        )
        done, farthest_m = mean_of_shared(stations, count, radius_m, nearest_slot, scratch)
    for group in range(groups):
        is_done = group < stations.shared_groups and ((done >> group) & 1) == 1
        if not is_done:
            count = _shortlist_and_place(
                stations, group, stations.neighbours, sector, sphere, scratch
            )
            if stations.are_zeros:
                kth_m = zeros_over_tile(stations, group, count, nearest_slot, scratch)
            else:
                kth_m = mean_over_tile(
                    cells, corner, radius_m, stations, group, count, nearest_slot, scratch
                )
            farthest_m = max(farthest_m, kth_m)
    tiles.reach_m[tile] = (farthest_m + radius_m) * (1 + _REACH_SLACK) + _REACH_SLACK


@helper
def _shortlist_and_place(
    stations: Stations, group: int, k: int, sector: Sphere, tile: Sphere, scratch: Scratch
) -> int:
    """List the tile's possible neighbours in `scratch`, with their positions from its centre.

    Returns their number.
    """
    count = shortlist(stations, group, k, sector, tile, scratch)
    place_stations(stations, count, tile[0], scratch)
    return count


@helper
def _has_unmasked_cell(cells: Cells, corner: tuple[int, int], plan: Operations) -> bool:
    """`plan.blank` is the address of a plane that is NaN where masked, or 0 if there is no mask."""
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
    """Copy the tile's results to the planes. Adding `plan.blank` makes the masked cells NaN.

    `stream` writes past the processor's caches, so the caller must end with `finish_streams`.
    """
    for plane in range(plan.outputs):
        for row in range(TILE):
            value = get(slots, plane * TILE + row)
            if plan.blank:
                value = value + get_at(plan.blank, plane_row(cells, 0, corner, row))
            stream(planes, plane_row(cells, plane, corner, row), value)

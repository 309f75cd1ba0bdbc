"""What a smooth field leaves at its stations, put back close to each of them.

A station weighs c / (1 - c) against 1 for the smooth field, where c = (1 - d / reach)². So a lone
station's residual fades as c, and stations side by side give their mean and never more.
"""

from typing import NamedTuple

from shakemesh.core.arrays import Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import (
    bits,
    get,
    most,
    multiply_add,
    prefetch,
    put,
    spread,
    square_root,
)
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Scratch, Stations, Tiles
from shakemesh.interpolation.kernels.geometry import (
    Sphere,
    place_cells,
    position_in,
    sector_sphere,
    squared_distance,
    squared_length,
    tile_corner,
    tile_sphere,
)
from shakemesh.interpolation.kernels.operations import plane_row
from shakemesh.interpolation.kernels.weights import place_stations, row_position_m, sum_row

_LEAST_DOUBT = 1e-3  # added to 1 - c, so that a weight stays finite on its station


class Planes(NamedTuple):
    """Where to add."""

    rows: Floats32
    of_column: Ints


@kernel
def add_local_residuals(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_sector: Ints,
    stations: Stations,
    planes: Planes,
    scratch: Scratch,
) -> None:
    """`stations` has the residuals as its values, and the reach as its maximum distance."""
    for sector in range(len(first_of_sector) - 1):
        sector_tiles = queue[first_of_sector[sector] : first_of_sector[sector + 1]]
        whole = sector_sphere(tiles, sector_tiles)
        in_sector = _within_reach(stations, stations.members, whole, scratch.sector_lists)
        for tile in sector_tiles:
            sphere = tile_sphere(tiles, tile)
            centre = sphere[0]
            among = scratch.sector_lists[:in_sector]
            count = _within_reach(stations, among, sphere, scratch.shortlist)
            if count:
                corner = tile_corner(cells, tile)
                place_stations(stations, count, centre, scratch)
                place_cells(cells, corner[0], corner[1], centre, scratch.cell_m)
                for row in range(TILE):
                    # The row comes from memory while it is weighed.
                    for plane in planes.of_column:
                        prefetch(planes.rows.ctypes.data, plane_row(cells, plane, corner, row))
                    _weigh_row(row, count, stations, scratch)
                _add_tile(cells, corner, planes, scratch.slots)


@helper
def _within_reach(stations: Stations, among: Ints, sphere: Sphere, found: Ints) -> int:
    limit_m2 = (sphere[1] + stations.max_distance_m) ** 2
    count = 0
    for station in among:
        found[unsigned(count)] = station
        at = position_in(stations.xyz_m, unsigned(station))
        count += squared_distance(at, sphere[0]) < limit_m2
    return count


@helper
def _weigh_row(row: int, count: int, stations: Stations, scratch: Scratch) -> None:
    """Leaves each column's weighted residual in its slot."""
    x, y, z = row_position_m(scratch, row)
    station_m = scratch.station_m
    reach_m = stations.max_distance_m
    active = 0
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        put(scratch.weights, active, squared)
        scratch.active[unsigned(active)] = scratch.shortlist[i]
        active += bits(squared <= reach_m * reach_m) != 0
    total = spread(1.0)
    for i in range(active):
        distance_m = square_root(get(scratch.weights, i))
        nearness = most(multiply_add(distance_m, -1 / reach_m, 1.0), 0.0)
        correlation = nearness * nearness
        weight = correlation / (1 + _LEAST_DOUBT - correlation)
        put(scratch.weights, i, weight)
        total = total + weight
    sum_row(stations, 0, active, 1.0 / total, row, scratch.slots, scratch)


@helper
def _add_tile(cells: Cells, corner: tuple[int, int], planes: Planes, slots: Floats32) -> None:
    for column in range(len(planes.of_column)):
        for row in range(TILE):
            at = plane_row(cells, planes.of_column[column], corner, row)
            put(planes.rows, at, get(planes.rows, at) + get(slots, column * TILE + row))

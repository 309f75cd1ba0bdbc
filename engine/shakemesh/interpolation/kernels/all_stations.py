"""The weighted mean of all stations on a mesh: near ones cell by cell, far ones by `lattice`."""

import math
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats32, Ints, aligned
from shakemesh.core.runtime.compiling import helper
from shakemesh.core.runtime.lanes import LANES, bits, get, least, put, spread, where
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Scratch, Stations
from shakemesh.interpolation.kernels.geometry import (
    Position,
    cell_position_m,
    position_in,
    squared_distance,
)
from shakemesh.interpolation.kernels.lattice import (
    NEAR_RADII,
    Lattice,
    add_from_nodes,
    node_position_m,
    place_nodes,
)
from shakemesh.interpolation.kernels.weighted_mean import sum_row
from shakemesh.interpolation.kernels.weights import CLOSE_SHARE, TIE_M, place_stations, weigh_all

_LARGEST_RADIUS_M = 5e5  # a larger sector may wrap round a pole or the globe


class FarSums(NamedTuple):
    """One thread's account of the sector that it is in."""

    lattice: Lattice
    near: Ints  # each group's near stations, placed like `Stations.members`
    near_counts: Ints
    values: Floats32  # a slot for each column: weighted sums at the nodes
    weights: Floats32  # a slot for each group: their total weights
    totals: Floats32  # the current tile's total weights
    nearest: Floats32  # and its squared distances to the group's nearest station


def new_far_sums(lattice: Lattice, stations: Stations) -> FarSums:
    groups = len(stations.first_column) - 1
    planes = (aligned((slots * TILE, LANES)) for slots in (len(stations.slots), groups, 1, 1))
    return FarSums(lattice, np.empty_like(stations.members), np.empty(groups, np.int64), *planes)


@helper
def sum_far_stations(
    cells: Cells, corner: tuple[int, int], stations: Stations, far: FarSums, scratch: Scratch
) -> None:
    """For the whole sector of the tile at `corner`, so that it is the same in any update."""
    centre = node_position_m(cells, far.lattice, corner, TILE // 2, TILE // 2)
    border = 0.0
    low = node_position_m(cells, far.lattice, corner, TILE // 2 - 1, TILE // 2 - 1)
    centre = (centre[0] + low[0]) / 2, (centre[1] + low[1]) / 2, (centre[2] + low[2]) / 2
    for row in range(TILE):
        for lane in range(TILE):
            node = node_position_m(cells, far.lattice, corner, row, lane)
            border = max(border, squared_distance(node, centre))
    # The extra metre keeps a station on a sector of one cell among the near ones.
    border = NEAR_RADII**2 * border + 1 if border < _LARGEST_RADIUS_M**2 else math.inf
    place_nodes(cells, far.lattice, corner, centre, scratch)
    for group in range(len(far.near_counts)):
        first = stations.first_member[group]
        near = 0
        count = 0
        for station in stations.members[first : stations.first_member[group + 1]]:
            is_near = squared_distance(position_in(stations.xyz_m, station), centre) <= border
            far.near[first + near] = scratch.shortlist[count] = scratch.active[count] = station
            near = near + is_near
            count = count + (not is_near)
        far.near_counts[group] = near
        place_stations(stations, count, centre, scratch)
        for row in range(TILE):
            put(far.weights, group * TILE + row, weigh_all(count, row, scratch)[0])
            sum_row(stations, group, count, spread(1.0), row, scratch.slots, scratch)
            for column in range(stations.first_column[group], stations.first_column[group + 1]):
                total = get(scratch.slots, stations.slots[column] * TILE + row)
                put(far.values, column * TILE + row, total)


@helper
def mean_of_all(
    cells: Cells,
    corner: tuple[int, int],
    tile: tuple[Position, float],
    stations: Stations,
    group: int,
    count: int,
    nearest_slot: int,
    far: FarSums,
    scratch: Scratch,
) -> None:
    """Fill the group's slots. The shortlist holds the `count` stations that may be nearest."""
    for row in range(TILE):
        put(far.nearest, row, weigh_all(count, row, scratch)[1])
    count = far.near_counts[group]
    for index in range(count):
        station = far.near[stations.first_member[group] + index]
        scratch.shortlist[index] = scratch.active[index] = station
    place_stations(stations, count, tile[0], scratch)
    for row in range(TILE):
        total, nearest = weigh_all(count, row, scratch)
        put(far.totals, row, total)
        close = bits(nearest <= (CLOSE_SHARE * tile[1] + TIE_M) ** 2)
        for lane in range(LANES if close else 0):
            if close >> lane & 1:
                cell = cell_position_m(cells, corner[0] + row, corner[1] + lane)
                far.totals[row, lane], far.nearest[row, lane] = _weigh_close(
                    stations, count, lane, cell, scratch
                )
        sum_row(stations, group, count, spread(1.0), row, scratch.slots, scratch)

    add_from_nodes(cells, far.lattice, corner, far.weights, group, far.totals, 0, scratch)
    for row in range(TILE):
        nearest = get(far.nearest, row)
        nearest_row = nearest_slot * TILE + row
        put(scratch.slots, nearest_row, least(get(scratch.slots, nearest_row), nearest))
        in_range = nearest <= stations.max_distance_m * stations.max_distance_m
        put(far.totals, row, where(in_range, 1.0 / get(far.totals, row), math.nan))
    for column in range(stations.first_column[group], stations.first_column[group + 1]):
        slot = stations.slots[column]
        add_from_nodes(cells, far.lattice, corner, far.values, column, scratch.slots, slot, scratch)
        for row in range(TILE):
            at = slot * TILE + row
            put(scratch.slots, at, get(scratch.slots, at) * get(far.totals, row))


@helper
def _weigh_close(
    stations: Stations, count: int, lane: int, cell: Position, scratch: Scratch
) -> tuple[float, float]:
    """Redo a cell almost on a station in float64: its total weight and nearest squared distance."""
    total = 0.0
    nearest = math.inf
    for index in range(count):
        squared = squared_distance(position_in(stations.xyz_m, scratch.active[index]), cell)
        scratch.weights[index, lane] = weight = 1 / max(squared, TIE_M**2)
        total = total + weight
        nearest = min(nearest, squared)
    return total, nearest

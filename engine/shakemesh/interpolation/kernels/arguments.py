"""The bundles of arrays that kernels take.

A tile is 16 x 16 cells. A plane is one value for every cell, stored row by row and padded to
whole tiles; a stack of planes is seen as one array of 16-cell rows. A slot is the same for one
tile, in working memory.
"""

from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, aligned
from shakemesh.core.runtime.lanes import LANES

TILE = LANES
SECTOR = 8  # tiles along a sector's side; a sector's tiles share one first search
SPARE_RANKS = 6  # `gaps` ranks so far past the last neighbour, and has a variable for each rank
MOST_SHARED = 62  # stations, and groups: `gaps` holds a set of either as the bits of one integer


class Cells(NamedTuple):
    """Earth-centred cell positions: as factors if rows are parallels, else listed in full."""

    tile_rows: int
    tile_columns: int
    by_row_m: Floats  # (2, rows): distance from the axis, and z
    by_column: Floats  # (2, columns): cosine and sine of longitude
    listed_m: Floats  # (3, rows, columns), or empty


class Tiles(NamedTuple):
    spheres_m: Floats  # (tiles, 4): centre and radius
    reach_m: Floats  # a station farther than this from the centre cannot change the tile
    stale: Flags


class Stations(NamedTuple):
    """Stations and their values. Columns that the same stations have form one group."""

    xyz_m: Floats  # stations at one position are adjacent
    values: Floats32  # (stations, columns), each group's columns together
    slots: Ints  # where each column's weighted mean goes
    first_column: Ints  # of each group, and the end of the last
    members: Ints  # the stations of each group, in turn; then those of any shared group
    first_member: Ints
    shared_groups: int  # the first groups, which have few enough gaps to share one search
    neighbours: int
    max_distance_m: float
    are_zeros: bool = False  # all the values, as for kriging without Vs30


class Operations(NamedTuple):
    """What happens to a tile's weighted means; see `operations`."""

    codes: Ints  # (operations, 3): code, target slot, and operand slot or address of a plane
    constants: Floats32  # (operations, 7): scale, cap, offset, and the rest
    slots: int
    outputs: int  # the first slots become planes; the last of them is nearest_km
    blank: int  # the address of a plane that is NaN where cells are masked, or 0


class Scratch(NamedTuple):
    """One thread's working memory."""

    slots: Floats32
    cell_m: Floats32  # x, y and z of the tile's cells, from its centre
    station_m: Floats32  # the same for its shortlist
    sector_lists: Ints
    sector_counts: Ints
    sector_m: Floats32  # x, y and z of those lists from the sector's centre, 16 stations to a row
    last_search: Floats  # for each group: the tile's centre, and its distance to the k-th station
    shortlist: Ints
    active: Ints  # stations that some cell of the current row may use
    distinct: Floats32  # 0 for an active station that stands where the one before it does
    weights: Floats32  # of the active stations; at first, their squared distances
    contested: Floats32  # squared distances of the active stations that some cell may not use
    ranked: Floats32  # each cell's best few, in order
    keys: Floats  # for `search`: the squared distances by which stations are ranked
    spans: Floats  # how far each of those can change over the tile
    smallest: Floats  # the smallest few of them
    lines: Floats32  # for `lattice`: a sum that is interpolated one way only
    # For `gaps`:
    all_weights: Floats32  # of the whole shortlist
    places: Ints  # of the active stations, in the shortlist
    lacking: Ints  # for each group, the stations without it, as bits
    table: Floats32  # for each group and station: its first column's value or 0; then 1 or 0
    least_weights: Floats32  # for each group, that of its last neighbour


def new_scratch(stations: Stations, slots: int) -> Scratch:
    count = len(stations.xyz_m)
    ranks = min(stations.neighbours, count) + SPARE_RANKS
    return Scratch(
        slots=aligned((slots * TILE, LANES)),
        cell_m=aligned((3 * TILE, LANES)),
        station_m=np.empty((count, 4), np.float32),
        sector_lists=np.empty(len(stations.members), np.int64),
        sector_counts=np.empty(len(stations.first_member), np.int64),
        sector_m=aligned(
            (3 * (len(stations.members) // LANES + len(stations.first_member)), LANES)
        ),
        last_search=np.empty((len(stations.first_member), 4)),
        shortlist=np.empty(count, np.int64),
        active=np.empty(count, np.int64),
        distinct=np.empty(count, np.float32),
        weights=aligned((count, LANES)),
        contested=aligned((count, LANES)),
        ranked=aligned((ranks + 1, LANES)),
        keys=np.empty(count),
        spans=np.empty(count),
        smallest=np.empty(ranks + 1),
        lines=aligned((TILE, LANES)),
        all_weights=aligned((MOST_SHARED, LANES)),
        places=np.empty(MOST_SHARED + 1, np.int64),
        lacking=np.empty(MOST_SHARED, np.int64),
        table=np.empty((MOST_SHARED, 2 * MOST_SHARED), np.float32),
        least_weights=aligned((MOST_SHARED, LANES)),
    )

"""What `local_errors` gives, for every cell of a mesh: each lane has its own nearest stations.

So 16 small kriging systems are built, factorised and solved side by side, one in each lane.
A row keeps the neighbours of the row before, and their factor, while they are still the nearest.
Amid the stations, where the farthest hardly counts, they need only nearly be.
"""

import math
from typing import NamedTuple

from shakemesh.core.arrays import Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import (
    Lanes,
    bits,
    decay,
    finish_streams,
    get,
    least,
    most,
    multiply_add,
    put,
    spread,
    square_root,
    stream,
    where,
)
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Scratch, Stations, Tiles
from shakemesh.interpolation.kernels.geometry import (
    place_cells,
    sector_sphere,
    squared_length,
    tile_corner,
    tile_sphere,
)
from shakemesh.interpolation.kernels.operations import plane_row
from shakemesh.interpolation.kernels.search import shortlist
from shakemesh.interpolation.kernels.weights import (
    between_rows_m,
    kth_bounds_m,
    place_stations,
    row_position_m,
)

MOST_NEIGHBOURS = 12  # nearer stations screen the rest
# Where each array of a row's neighbours starts in the working memory.
_SQUARED = 0  # distances to the cell
_X = 1 * MOST_NEIGHBOURS
_Y = 2 * MOST_NEIGHBOURS
_Z = 3 * MOST_NEIGHBOURS
_TO_CELL = 4 * MOST_NEIGHBOURS  # correlations with the cell
_WEIGHT = 5 * MOST_NEIGHBOURS
_ONES = 6 * MOST_NEIGHBOURS  # a column of ones, divided by the Cholesky factor
_INVERSE = 7 * MOST_NEIGHBOURS  # of the factor's diagonal
_AMONG = 8 * MOST_NEIGHBOURS  # a matrix: their correlations with each other, and then the factor
WORK_ROWS = _AMONG + MOST_NEIGHBOURS**2
# Both are shares of the farthest neighbour's distance. A cell is amid its neighbours if their
# centre is within the first. Another station may then be nearer by k times the second.
_AMID = 0.35
_SLACK = 0.008
_LEAST_M2 = 1e-12  # keeps the weight of a station on a cell finite


class ErrorModel(NamedTuple):
    range_m: float
    nugget_share: float
    kriging: bool
    about_zero: bool
    fade_share: float  # of 1/r² weights, which is lost far from every station
    fade_m: float
    splits: bool  # else kriging leaves the squares' part in the first plane, which is quicker


@kernel
def error_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    first_of_sector: Ints,
    stations: Stations,
    model: ErrorModel,
    planes: Floats32,
    work: Floats32,
    scratch: Scratch,
) -> None:
    """Two planes: the field's unit variance, and the sum of the squared weights."""
    k = stations.neighbours
    for sector in range(len(first_of_sector) - 1):
        sector_tiles = queue[first_of_sector[sector] : first_of_sector[sector + 1]]
        whole = sector_sphere(tiles, sector_tiles)
        scratch.sector_counts[0] = -1
        for tile in sector_tiles:
            sphere = tile_sphere(tiles, tile)
            centre, radius_m = sphere
            corner = tile_corner(cells, tile)
            count = shortlist(stations, 0, k, whole, sphere, scratch)
            place_stations(stations, count, centre, scratch)
            place_cells(cells, corner[0], corner[1], centre, scratch.cell_m)
            _fill_tile(cells, corner, radius_m, count, k, model, planes, work, scratch)
    finish_streams()


@helper
def _fill_tile(
    cells: Cells,
    corner: tuple[int, int],
    radius_m: float,
    count: int,
    k: int,
    model: ErrorModel,
    planes: Floats32,
    work: Floats32,
    scratch: Scratch,
) -> None:
    kth_m = spread(math.inf)
    ranked_at = 0
    for row in range(TILE):
        if row == 0 or not _still_nearest(count, k, row, work, scratch):
            moved_m = between_rows_m(scratch, row, ranked_at)
            low_m, high_m = kth_bounds_m(kth_m, moved_m, radius_m, row)
            kth_m = _rank(count, k, row, low_m, high_m, work, scratch)
            ranked_at = row
            _correlate(k, model.range_m, work)
            if model.kriging:
                _factorise(k, model.nugget_share, work)
        for i in range(k):
            distance_m = square_root(get(work, _SQUARED + i))
            put(work, _TO_CELL + i, decay(distance_m, model.range_m))
        errors, squares = _kriged(k, model, work) if model.kriging else _by_distance(k, model, work)
        stream(planes, plane_row(cells, 0, corner, row), most(errors, 0.0))
        stream(planes, plane_row(cells, 1, corner, row), squares)


@helper
def _rank(
    count: int, k: int, row: int, low_m: Lanes, high_m: Lanes, work: Floats32, scratch: Scratch
) -> Lanes:
    """Put each cell's k nearest in `work`, given bounds on the k-th distance; and return that."""
    x, y, z = row_position_m(scratch, row)
    station_m = scratch.station_m
    low = low_m * low_m
    high = high_m * high_m
    sure = 0
    contested = 0
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        put(scratch.weights, i, squared)
        scratch.places[unsigned(sure)] = i
        scratch.active[unsigned(contested)] = i
        is_sure = bits(low <= squared) == 0  # it is a neighbour of every cell
        may_count = bits(squared <= high) != 0
        sure += is_sure
        contested += may_count & (not is_sure)
    # The sure ones take the first ranks, and the contested ones are sorted into the rest.
    for rank in range(k):
        i = scratch.places[rank] if rank < sure else 0
        put(work, _SQUARED + rank, get(scratch.weights, i) if rank < sure else spread(math.inf))
        for axis in range(3):
            put(work, _X + axis * MOST_NEIGHBOURS + rank, station_m[i, axis])
    for index in range(contested):
        i = scratch.active[index]
        new = get(scratch.weights, i)
        if not bits(get(work, _SQUARED + k - 1) > new):
            continue
        x = spread(station_m[i, 0])
        y = spread(station_m[i, 1])
        z = spread(station_m[i, 2])
        for rank in range(sure, min(k, sure + index + 1)):
            held = get(work, _SQUARED + rank)
            nearer = held > new
            put(work, _SQUARED + rank, least(new, held))
            new = most(new, held)
            x = _swap(work, _X + rank, nearer, x)
            y = _swap(work, _Y + rank, nearer, y)
            z = _swap(work, _Z + rank, nearer, z)
    return square_root(get(work, _SQUARED + k - 1))


@helper
def _swap(work: Floats32, row: int, chosen: Lanes, new: Lanes) -> Lanes:
    held = get(work, row)
    put(work, row, where(chosen, new, held))
    return where(chosen, held, new)


@helper
def _correlate(k: int, range_m: float, work: Floats32) -> None:
    for i in range(k):
        x = get(work, _X + i)
        y = get(work, _Y + i)
        z = get(work, _Z + i)
        for j in range(i):
            squared = squared_length(
                x - get(work, _X + j), y - get(work, _Y + j), z - get(work, _Z + j)
            )
            put(work, _AMONG + i * MOST_NEIGHBOURS + j, squared)
    for i in range(k):  # a loop of its own is a little quicker
        for at in range(_AMONG + i * MOST_NEIGHBOURS, _AMONG + i * MOST_NEIGHBOURS + i):
            put(work, at, decay(square_root(get(work, at)), range_m))


@helper
def _still_nearest(count: int, k: int, row: int, work: Floats32, scratch: Scratch) -> bool:
    """It also measures their distances from this row."""
    x, y, z = row_position_m(scratch, row)
    farthest = spread(0.0)
    sum_x = spread(0.0)
    sum_y = spread(0.0)
    sum_z = spread(0.0)
    for i in range(k):
        a = x - get(work, _X + i)
        b = y - get(work, _Y + i)
        c = z - get(work, _Z + i)
        squared = squared_length(a, b, c)
        put(work, _SQUARED + i, squared)
        farthest = most(farthest, squared)
        sum_x = sum_x + a
        sum_y = sum_y + b
        sum_z = sum_z + c
    is_amid = farthest * (_AMID * k) ** 2 > squared_length(sum_x, sum_y, sum_z)
    limit = where(is_amid, farthest * (1 - _SLACK * k) ** 2, farthest)
    others = spread(0.0)  # how many within the limit are no neighbours
    for i in range(k):
        others = others - where(limit > get(work, _SQUARED + i), 1.0, 0.0)
    station_m = scratch.station_m
    for i in range(count):
        squared = squared_length(x - station_m[i, 0], y - station_m[i, 1], z - station_m[i, 2])
        others = others + where(limit > squared, 1.0, 0.0)
    return bool(bits(others > 0.0) == 0)


@helper
def _by_distance(k: int, model: ErrorModel, work: Floats32) -> tuple[Lanes, Lanes]:
    """The two planes' values for 1/r² weights."""
    total = spread(0.0)
    nearest = spread(math.inf)
    for i in range(k):
        weight = 1.0 / most(get(work, _SQUARED + i), _LEAST_M2)
        put(work, _WEIGHT + i, weight)
        total = total + weight
        nearest = least(nearest, get(work, _SQUARED + i))
    kept = multiply_add(decay(square_root(nearest), model.fade_m) - 1.0, model.fade_share, 1.0)
    scale = kept / total
    errors = spread(1.0)
    squares = spread(0.0)
    for i in range(k):
        weight = get(work, _WEIGHT + i) * scale
        put(work, _WEIGHT + i, weight)
        inner = multiply_add(weight, 0.5, 0.0 - get(work, _TO_CELL + i))
        for j in range(i):
            inner = multiply_add(
                get(work, _WEIGHT + j), get(work, _AMONG + i * MOST_NEIGHBOURS + j), inner
            )
        errors = multiply_add(weight + weight, inner, errors)
        squares = multiply_add(weight, weight, squares)
    return errors, squares


@helper
def _factorise(k: int, nugget_share: float, work: Floats32) -> None:
    """Cholesky's factor L in place, negated; and ones divided by it."""
    for j in range(k):  # column by column, so that the sums of one do not wait for each other
        own = _AMONG + j * MOST_NEIGHBOURS
        pivot = spread(1 + nugget_share)
        ones = spread(1.0)
        for m in range(j):
            entry = get(work, own + m)
            pivot = pivot - entry * entry
            ones = multiply_add(entry, get(work, _ONES + m), ones)
        inverse = 1.0 / square_root(most(pivot, nugget_share))
        for i in range(j + 1, k):
            other = _AMONG + i * MOST_NEIGHBOURS
            total = spread(0.0)
            for m in range(j):
                total = multiply_add(get(work, other + m), get(work, own + m), total)
            put(work, other + j, (total - get(work, other + j)) * inverse)
        put(work, _INVERSE + j, inverse)
        put(work, _ONES + j, ones * inverse)


@helper
def _kriged(k: int, model: ErrorModel, work: Floats32) -> tuple[Lanes, Lanes]:
    """The same for kriging. a is the correlations with the cell, and b is ones, each over L."""
    aa = spread(0.0)
    ab = spread(0.0)
    bb = spread(0.0)
    for j in range(k):
        a = get(work, _TO_CELL + j)
        b = get(work, _ONES + j)
        for m in range(j):
            a = multiply_add(
                get(work, _AMONG + j * MOST_NEIGHBOURS + m), get(work, _TO_CELL + m), a
            )
        a = a * get(work, _INVERSE + j)
        put(work, _TO_CELL + j, a)
        aa = multiply_add(a, a, aa)
        ab = multiply_add(a, b, ab)
        bb = multiply_add(b, b, bb)
    # The Lagrange multiplier, which makes the weights sum to 1 where the mean is unknown.
    lacking = spread(0.0) if model.about_zero else (1.0 - ab) / bb
    squares = spread(0.0)
    if not model.splits:
        return 1.0 - aa + lacking * lacking * bb, squares
    for j in range(k - 1, -1, -1):
        weight = multiply_add(lacking, get(work, _ONES + j), get(work, _TO_CELL + j))
        for i in range(k - 1, j, -1):
            entry = get(work, _AMONG + i * MOST_NEIGHBOURS + j)
            weight = multiply_add(entry, get(work, _WEIGHT + i), weight)
        weight = weight * get(work, _INVERSE + j)
        put(work, _WEIGHT + j, weight)
        squares = multiply_add(weight, weight, squares)
    return 1.0 - aa + lacking * lacking * bb - squares * model.nugget_share, squares

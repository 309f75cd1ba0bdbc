"""What `Source.seen_from` gives, for every cell.

A distance to a rectangle is smooth except where the nearest point reaches an edge. So most of the
likely ruptures are measured at only 4 x 4 nodes of a tile, one in each lane, and the sum of their
logarithms is carried to the cells by a bicubic. The others, the *rough* ones, are measured from
every cell. So is a given fault.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.runtime.compiling import helper, kernel, unsigned
from shakemesh.core.runtime.lanes import (
    Lanes,
    bits,
    exp,
    finish_streams,
    get,
    least,
    log,
    most,
    multiply_add,
    put,
    spread,
    square_root,
    stream,
    where,
)
from shakemesh.earthquake.distances import (
    ACROSS,
    ALONG,
    DIRECTIVITY_FROM_KM,
    DOWN,
    NEAR_KM,
    RIGHT,
    Facets,
)
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Tiles
from shakemesh.interpolation.kernels.geometry import (
    Position,
    place_cells,
    position_in,
    tile_corner,
)
from shakemesh.interpolation.kernels.operations import plane_row

# No ratio passes (the Earth's diameter / NEAR_KM)², so float32 holds the product of five.
_RATIOS_PER_LOG = 5
# The nodes of a bicubic over a tile, from -1 to 1; and from values there to its coefficients.
_NODES = np.array([-1, -0.5, 0.5, 1])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_BICUBIC = np.ascontiguousarray(
    [*np.kron(_TO_POWERS, _TO_POWERS).T, np.tile(_NODES, 4), np.repeat(_NODES, 4)], np.float32
)
_NODES_X = 16  # its last two rows are the nodes' positions
_NODES_Y = 17
_SMOOTH_FROM_WIDTHS = 7.0  # of a tile: so far from a rupture, the bicubic is within about 3e-6
# Rows of the working memory: the cells' positions, and then the bicubics.
_X = 3 * TILE
_Y = 4 * TILE
_BICUBICS = 5 * TILE
WORK_ROWS = _BICUBICS + 3


Box = tuple[tuple[float, float], tuple[float, float]]  # `_span_km` along x and along y


class Ruptures(NamedTuple):
    """See `LocalPlane` and `Source`."""

    origin_m: Floats
    axes: Floats
    facets: Facets
    outlines: Facets
    rectangles: Floats32
    needs_rjb: bool  # else a fault's plane is left at zero
    epicentre_km: Floats
    heading: Floats


def in_float32(facets: Facets) -> Facets:
    frames: Any = facets.frames.astype(np.float32)
    edges: Any = facets.edges.astype(np.float32)
    return facets._replace(frames=frames, edges=edges)


@kernel
def measure_tiles(
    cells: Cells,
    tiles: Tiles,
    queue: Ints,
    ruptures: Ruptures,
    planes: Floats32,
    work: Floats32,
    rough: Ints,
) -> None:
    """`work` has `WORK_ROWS`, and `rough` a place for each rectangle."""
    rectangles = ruptures.rectangles
    east_km, north_km = ruptures.epicentre_km
    for tile in queue:
        corner = tile_corner(cells, tile)
        centre = position_in(tiles.spheres_m, tile)
        place_cells(cells, corner[0], corner[1], centre, work)
        for row in range(TILE):
            cell_m = get(work, row), get(work, TILE + row), get(work, 2 * TILE + row)
            x, y = _flat_km(ruptures, centre, cell_m)
            put(work, _X + row, x)
            put(work, _Y + row, y)
        box = _span_km(work, _X), _span_km(work, _Y)
        usual = spread(1.0), spread(1.0)
        count = 0
        if len(rectangles):
            usual = _padded_km2(rectangles, 0, spread(box[0][0]), spread(box[1][0]))
            count = _sum_smooth(rectangles, box, usual, work, rough)
        for row in range(TILE):
            x = get(work, _X + row)
            y = get(work, _Y + row)
            if len(rectangles):
                rrup_km2, rjb_km2, variance = _over_all(
                    rectangles, rough[:count], box, usual, x, y, work
                )
            else:
                rrup_km2 = _squared_km(ruptures.facets, x, y)
                rjb_km2 = spread(0.0)
                variance = spread(0.0)
                if ruptures.needs_rjb:
                    rjb_km2 = _squared_km(ruptures.outlines, x, y)
            x = x - east_km
            y = y - north_km
            ahead_km = x * ruptures.heading[0] + y * ruptures.heading[1]
            ahead = ahead_km / square_root(x * x + y * y + DIRECTIVITY_FROM_KM**2)
            for plane, value in enumerate((rrup_km2, ahead, rjb_km2, variance)):
                stream(planes, plane_row(cells, plane, corner, row), value)
    finish_streams()


@helper
def _span_km(work: Floats32, first: int) -> tuple[float, float]:
    """The middle of a tile along one axis, and half its width."""
    low = get(work, first)
    high = low
    for row in range(first + 1, first + TILE):
        low = least(get(work, row), low)
        high = most(get(work, row), high)
    put(work, 0, low)
    put(work, 1, high)
    low_km = work[0, 0]
    high_km = work[1, 0]
    for lane in range(1, TILE):
        low_km = work[0, lane] if work[0, lane] < low_km else low_km
        high_km = work[1, lane] if work[1, lane] > high_km else high_km
    return (low_km + high_km) / 2, (high_km - low_km) / 2 + 1e-3


@helper
def _sum_smooth(
    rectangles: Floats32, box: Box, usual: tuple[Lanes, Lanes], work: Floats32, rough: Ints
) -> int:
    """Sum, as bicubics, the ruptures whose distances are smooth all over the tile.

    Lists the others in `rough`, and returns their number.
    """
    x = multiply_add(get(_BICUBIC, _NODES_X), box[0][1], box[0][0])
    y = multiply_add(get(_BICUBIC, _NODES_Y), box[1][1], box[1][0])
    least_km2 = (2 * _SMOOTH_FROM_WIDTHS) ** 2 * (box[0][1] ** 2 + box[1][1] ** 2) / 2
    total = spread(0.0)
    squares = spread(0.0)
    rjb_total = spread(0.0)
    count = 0
    for rupture in range(len(rectangles)):
        rrup, rjb = _padded_km2(rectangles, rupture, x, y)
        if bits(rjb <= least_km2) or _has_a_bend(rectangles, rupture, box):
            rough[count] = rupture
            count += 1
        else:
            step = log(rrup / usual[0])
            total = total + step
            squares = multiply_add(step, step, squares)
            rjb_total = rjb_total + log(rjb / usual[1])
    for index, at_nodes in enumerate((total, squares, rjb_total)):
        put(work, 0, at_nodes)
        coefficients = spread(0.0)
        for node in range(TILE):  # less the first, which would cancel in all but the constant
            change = work[0, node] - work[0, 0]
            coefficients = multiply_add(get(_BICUBIC, node), change, coefficients)
        put(work, _BICUBICS + index, coefficients)
        work[_BICUBICS + index, 0] += work[0, 0]
    return count


@helper
def _has_a_bend(rectangles: Floats32, rupture: int, box: Box) -> bool:
    """Whether the tile reaches across an end of one of its axes."""
    (x, half_x), (y, half_y) = box
    row = unsigned(rupture)
    has_one = False
    for axis in range(4):
        east = rectangles[row, axis, 0]
        north = rectangles[row, axis, 1]
        at_km = x * east + y * north
        reach_km = half_x * abs(east) + half_y * abs(north)
        has_one |= abs(at_km - rectangles[row, axis, 2]) < reach_km
        has_one |= abs(at_km - rectangles[row, axis, 3]) < reach_km
    return has_one


@helper
def _bicubic(work: Floats32, index: int, u: Lanes, v: Lanes) -> Lanes:
    value = spread(0.0)
    for first in range(12, -1, -4):
        line = spread(0.0)
        for power in range(3, -1, -1):
            line = multiply_add(line, u, work[_BICUBICS + index, first + power])
        value = multiply_add(value, v, line)
    return value


@helper
def _over_all(
    rectangles: Floats32,
    rough: Ints,
    box: Box,
    usual: tuple[Lanes, Lanes],
    x: Lanes,
    y: Lanes,
    work: Floats32,
) -> tuple[Lanes, Lanes, Lanes]:
    """The geometric means of Rrup² and Rjb², and the variance of ln Rrup.

    All are taken as ratios to the `usual` ones, so that float32 keeps their variance.
    """
    if len(rough) == len(rectangles):  # the tile may be so wide that its middle is nothing usual
        usual = _padded_km2(rectangles, 0, x, y)
    u = (x - box[0][0]) * (1 / box[0][1])
    v = (y - box[1][0]) * (1 / box[1][1])
    total = _bicubic(work, 0, u, v)
    squares = _bicubic(work, 1, u, v)
    rjb_total = _bicubic(work, 2, u, v)
    per_rrup = 1.0 / usual[0]
    per_rjb = 1.0 / usual[1]
    rjb_product = spread(1.0)
    for index in range(len(rough)):
        rrup, rjb = _padded_km2(rectangles, rough[index], x, y)
        step = log(rrup * per_rrup)
        total = total + step
        squares = multiply_add(step, step, squares)
        rjb_product = rjb_product * (rjb * per_rjb)
        if (index + 1) % _RATIOS_PER_LOG == 0 or index + 1 == len(rough):
            rjb_total = rjb_total + log(rjb_product)
            rjb_product = spread(1.0)
    share = 1 / len(rectangles)
    mean = total * share
    rrup_km2 = most(usual[0] * exp(mean) - NEAR_KM**2, 0.0)
    rjb_km2 = most(usual[1] * exp(rjb_total * share) - NEAR_KM**2, 0.0)
    return rrup_km2, rjb_km2, most(squares * share - mean * mean, 0.0) * 0.25


@helper
def _padded_km2(rectangles: Floats32, rupture: int, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """Rrup² and Rjb², each plus NEAR_KM²."""
    along = _beyond_km(rectangles, rupture, ALONG, x, y)
    down = _beyond_km(rectangles, rupture, DOWN, x, y)
    across = _beyond_km(rectangles, rupture, ACROSS, x, y)
    right = _beyond_km(rectangles, rupture, RIGHT, x, y)
    shared = multiply_add(along, along, NEAR_KM**2)
    rrup = multiply_add(down, down, multiply_add(across, across, shared))
    return rrup, multiply_add(right, right, shared)


@helper
def _beyond_km(rectangles: Floats32, rupture: int, axis: int, x: Lanes, y: Lanes) -> Lanes:
    row = unsigned(rupture)
    at_km = multiply_add(x, rectangles[row, axis, 0], y * rectangles[row, axis, 1])
    return at_km - least(most(at_km, rectangles[row, axis, 2]), rectangles[row, axis, 3])


@helper
def _flat_km(
    ruptures: Ruptures, centre: Position, cell_m: tuple[Lanes, Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """`LocalPlane.flat_km`, on lanes."""
    east = _along_km(ruptures, 0, centre, cell_m)
    north = _along_km(ruptures, 1, centre, cell_m)
    up = _along_km(ruptures, 2, centre, cell_m)
    stretch = square_root(up * up / (east * east + north * north + 1e-6) + 1.0)
    return east * stretch, north * stretch


@helper
def _along_km(
    ruptures: Ruptures, axis: int, centre: Position, cell_m: tuple[Lanes, Lanes, Lanes]
) -> Lanes:
    (a, b, c) = position_in(ruptures.axes, axis)
    (x, y, z) = ruptures.origin_m
    centre_m = a * (centre[0] - x) + b * (centre[1] - y) + c * (centre[2] - z)
    return (cell_m[0] * a + cell_m[1] * b + cell_m[2] * c + centre_m) * 1e-3


@helper
def _squared_km(facets: Facets, x: Lanes, y: Lanes) -> Lanes:
    """`Facets.squared_km`, on lanes."""
    frames = facets.frames
    edges = facets.edges
    nearest = spread(math.inf)
    for f in range(len(frames)):
        u = multiply_add(x, frames[f, 0, 0], multiply_add(y, frames[f, 0, 1], frames[f, 0, 2]))
        v = multiply_add(x, frames[f, 1, 0], multiply_add(y, frames[f, 1, 1], frames[f, 1, 2]))
        w = multiply_add(x, frames[f, 2, 0], multiply_add(y, frames[f, 2, 1], frames[f, 2, 2]))
        to_edge = spread(math.inf)
        side = spread(0.0 if facets.has_area[f] else 1.0)  # positive outside
        for edge in range(4):
            du = u - edges[f, edge, 0]
            dv = v - edges[f, edge, 1]
            step_u = edges[f, edge, 2]
            step_v = edges[f, edge, 3]
            share = least(most(multiply_add(du, step_u, dv * step_v) * edges[f, edge, 4], 0.0), 1.0)
            side = most(multiply_add(du, step_v, dv * -step_u), side)
            du = multiply_add(share, -step_u, du)
            dv = multiply_add(share, -step_v, dv)
            to_edge = least(multiply_add(du, du, dv * dv), to_edge)
        nearest = least(multiply_add(w, w, where(side > 0.0, to_edge, 0.0)), nearest)
    return nearest

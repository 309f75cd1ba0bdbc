"""The arithmetic that turns a tile's weighted means into results, while they are still in cache.

Amplifying, leaving logarithms and integrating SI are all lists of these few operations.
"""

import math

from shakemesh.core.arrays import Floats32
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM
from shakemesh.core.runtime.compiling import helper
from shakemesh.core.runtime.lanes import (
    decay,
    exp,
    get,
    get_at,
    least,
    log,
    log_1_plus_exp,
    multiply_add,
    prefetch,
    put,
    square_root,
    where,
)
from shakemesh.interpolation.kernels.arguments import TILE, Cells, Operations

LOAD = 0  # target = a plane
SCALE = 1  # target = scale x operand + offset
ADD = 2  # target += scale x min(operand, cap) + offset
MULTIPLY = 3  # target *= operand
EXP = 4  # target = e^operand
LOG = 5  # target = ln operand
ZERO_IF_NAN = 6  # target = operand, or 0 where that is NaN
ARC_KM = 7  # target = distance along the surface, from a squared straight line in m²
ADD_PLANE = 8  # target += a plane
# These two take more constants, c0, c1 ...
ADD_SIX = 9  # target += c0 + c1 x operand + c2 x the slot after it ... + c6 x the sixth
SOFTEN = 10  # c1 < 0: target += (c0 x e^(c1 x operand) + c2) x ln(1 + e^(c3 x target + c4))
CONSTANTS = 7

_BEND = 1 / MEAN_RADIUS_KM**2  # in 1/km², for the series of the arc from its chord


@helper
def plane_row(cells: Cells, plane: int, corner: tuple[int, int], row: int) -> int:
    """Where a row of a tile is in a stack of planes."""
    rows = cells.tile_rows * TILE
    return (plane * rows + corner[0] + row) * cells.tile_columns + corner[1] // TILE


@helper
def run_operations(
    plan: Operations, cells: Cells, corner: tuple[int, int], slots: Floats32
) -> None:
    for step in range(len(plan.codes)):
        operation = plan.codes[step, 0]
        plane = plan.codes[step, 2]
        target = plan.codes[step, 1] * TILE
        operand = plan.codes[step, 2] * TILE
        scale = plan.constants[step, 0]
        cap = plan.constants[step, 1]
        offset = plan.constants[step, 2]
        # A tile's rows are too many for the processor to foresee, so the next tile's are asked for.
        if operation == LOAD:
            for row in range(TILE):
                at = plane_row(cells, 0, corner, row)
                prefetch(plane, at + 1)
                put(slots, target + row, get_at(plane, at))
        elif operation == ADD_PLANE:
            for row in range(TILE):
                at = plane_row(cells, 0, corner, row)
                prefetch(plane, at + 1)
                put(slots, target + row, get(slots, target + row) + get_at(plane, at))
        elif operation == SCALE:
            for row in range(TILE):
                put(slots, target + row, multiply_add(get(slots, operand + row), scale, offset))
        elif operation == ADD:
            for row in range(TILE):
                term = multiply_add(least(cap, get(slots, operand + row)), scale, offset)
                put(slots, target + row, get(slots, target + row) + term)
        elif operation == MULTIPLY:
            for row in range(TILE):
                put(slots, target + row, get(slots, target + row) * get(slots, operand + row))
        elif operation == EXP:
            for row in range(TILE):
                put(slots, target + row, exp(get(slots, operand + row)))
        elif operation == LOG:
            for row in range(TILE):
                put(slots, target + row, log(get(slots, operand + row)))
        elif operation == ADD_SIX:
            for row in range(TILE):
                value = get(slots, target + row) + scale
                for i in range(6):
                    term = get(slots, operand + i * TILE + row)
                    value = multiply_add(term, plan.constants[step, i + 1], value)
                put(slots, target + row, value)
        elif operation == SOFTEN:
            length = -1 / cap
            gain = plan.constants[step, 3]
            shift = plan.constants[step, 4]
            for row in range(TILE):
                value = get(slots, target + row)
                slope = multiply_add(decay(get(slots, operand + row), length), scale, offset)
                strength = log_1_plus_exp(multiply_add(value, gain, shift))
                put(slots, target + row, multiply_add(slope, strength, value))
        elif operation == ZERO_IF_NAN:
            for row in range(TILE):
                value = get(slots, operand + row)
                put(slots, target + row, where(value <= math.inf, value, 0.0))
        else:  # ARC_KM
            for row in range(TILE):
                km2 = get(slots, operand + row) * 1e-6
                arcsine = multiply_add(km2, _BEND * _BEND * 3 / 640, _BEND / 24)
                put(slots, target + row, square_root(km2) * multiply_add(km2, arcsine, 1.0))

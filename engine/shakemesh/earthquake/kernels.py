"""What each of many trial ruptures leaves of the readings: the inner loop of the source search.

For one rupture at a time, it measures the distances to every station, and takes the trend's terms
off the readings one by one. Each term is a loop of its own over the stations, short and without
branches, which LLVM turns into vector code.

All is float64: a search for the source takes or refuses each step by these numbers, and one step
that went the other way would change all that follow.
"""

import math

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.earthquake.distances import ACROSS, ALONG, DIRECTIVITY_FROM_KM, DOWN, RIGHT
from shakemesh.earthquake.trend import (
    ABSORPTION,
    DIRECTIVITY,
    KNEES_KM,
    LEVEL,
    OF_RJB,
    RJB_KNEES_KM,
    SPREADING,
    SPREADS,
)

_FIRST_OF_RJB = OF_RJB.start
_LN2 = math.log(2)
# Bit patterns of float64, by which `_log` splits a number into a power of two and a mantissa.
_ONE_BITS = int(np.float64(1).view(np.int64))
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_TWO_TO_52_BITS = int(np.float64(2**52).view(np.int64))
_FRACTION_BITS = 2**52 - 1


@kernel
def misfits(
    rectangles: Floats,
    starts: Floats,
    trends: Floats,
    stations: Floats,
    squared_km: Floats,
    out: Floats,
) -> None:
    """`out` is (spreading and absorption times their spreads, the residual) x ruptures x stations.

    `starts` is ruptures x (the epicentre's x and y, the heading's), and `stations` is
    (x, y, ln of the level) x stations. `squared_km` is working memory, for Rrup² and Rjb².
    If `out` had the ruptures first, LLVM could not tell its three parts apart, and would not
    vectorise.
    """
    count = stations.shape[1]
    for rupture in range(len(rectangles)):
        spreading = out[0, rupture]
        absorption = out[1, rupture]
        residual = out[2, rupture]
        trend = trends[rupture]
        _measure(rectangles[rupture], stations, squared_km)
        east_km, north_km, to_east, to_north = starts[rupture]
        level = trend[LEVEL]
        gain = trend[DIRECTIVITY]
        for i in range(count):
            x = stations[0, i] - east_km
            y = stations[1, i] - north_km
            ahead = (x * to_east + y * to_north) / math.sqrt(x * x + y * y + DIRECTIVITY_FROM_KM**2)
            residual[i] = stations[2, i] - level - gain * ahead
        for knee in range(len(RJB_KNEES_KM)):
            coefficient = trend[_FIRST_OF_RJB + knee]
            if coefficient:
                _take_knee(squared_km[1], RJB_KNEES_KM[knee], coefficient, spreading, residual)
        # Each knee overwrites `spreading`, and the last one is that predictor.
        for knee in range(len(KNEES_KM)):
            _take_knee(squared_km[0], KNEES_KM[knee], trend[1 + knee], spreading, residual)
        slope = trend[ABSORPTION]
        for i in range(count):
            beyond_km = math.sqrt(squared_km[0, i] + KNEES_KM[-1] ** 2) - KNEES_KM[-1]
            residual[i] -= slope * beyond_km
            absorption[i] = SPREADS[ABSORPTION] * beyond_km
            spreading[i] *= SPREADS[SPREADING]


@helper
def _measure(axes: Floats, stations: Floats, squared_km: Floats) -> None:
    along = _axis(axes, ALONG)
    down = _axis(axes, DOWN)
    across = _axis(axes, ACROSS)
    right = _axis(axes, RIGHT)
    for i in range(stations.shape[1]):
        x = stations[0, i]
        y = stations[1, i]
        along_km2 = _beyond_km2(along, x, y)
        squared_km[0, i] = along_km2 + _beyond_km2(down, x, y) + _beyond_km2(across, x, y)
        squared_km[1, i] = along_km2 + _beyond_km2(right, x, y)


@helper
def _axis(axes: Floats, row: int) -> tuple[float, float, float, float]:
    return axes[row, 0], axes[row, 1], axes[row, 2], axes[row, 3]


@helper
def _beyond_km2(axis: tuple[float, float, float, float], x: float, y: float) -> float:
    east, north, low_km, high_km = axis
    at_km = x * east + y * north
    within_km = at_km if at_km > low_km else low_km
    within_km = within_km if within_km < high_km else high_km
    beyond_km = at_km - within_km
    return beyond_km * beyond_km


@helper
def _take_knee(
    squared_km: Floats, knee_km: float, coefficient: float, predictor: Floats, residual: Floats
) -> None:
    scale = 1 / knee_km**2
    for i in range(len(residual)):
        value = _log(1 + squared_km[i] * scale)
        predictor[i] = value
        residual[i] -= coefficient * value


@helper
def _log(x: float) -> float:
    """ln x within 2e-14, for x from 1 up. Unlike a call of math.log, it becomes vector code."""
    # x is 2^twos times a mantissa from √½ to √2. AVX2 cannot convert 64-bit integers, so the
    # exponent's bits are laid into those of 2^52, which is then taken off again with their bias.
    shifted = np.float64(x).view(np.int64) + (_ONE_BITS - _ROOT_HALF_BITS)
    twos = np.int64(shifted >> 52 | _TWO_TO_52_BITS).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.int64((shifted & _FRACTION_BITS) + _ROOT_HALF_BITS).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    # The series of 2 artanh s, in parts that need not wait for each other.
    s2 = s * s
    s4 = s2 * s2
    first_four = (2 + 2 / 3 * s2) + s4 * (2 / 5 + 2 / 7 * s2)
    next_four = (2 / 9 + 2 / 11 * s2) + s4 * (2 / 13 + 2 / 15 * s2)
    return float(twos * _LN2 + s * (first_four + s4 * s4 * next_four))

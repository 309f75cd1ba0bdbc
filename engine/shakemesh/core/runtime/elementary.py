"""exp and log on lanes. numba's own are scalar calls unless Intel's SVML is installed.

Each splits off a whole power of two, which is only a change to a float's exponent bits. What is
left lies in a narrow range, where a short polynomial is as exact as float32 can hold.
"""

import math

from shakemesh.core.runtime.compiling import helper
from shakemesh.core.runtime.lanes import (
    Lanes,
    binary_exponent,
    least,
    most,
    multiply_add,
    nearest_whole,
    power_of_two,
    spread,
)

_LN2 = math.log(2)
_LN2_HEAD = 0.693359375  # few enough bits that its product with the exponent is exact
_LN2_TAIL = _LN2 - _LN2_HEAD
# The quintic that is nearest to 2^r, for r within 1/2 of 0.
_TWO_TO = (1.0, 0.693146978, 0.240222421, 0.0555073374, 0.00967151266, 0.00132647269)
# The same for ln(1 + r) from 0 to 1, from the highest power down to the first.
_LOG_1_PLUS = (
    0.0107645117, -0.0551451937, 0.134674531, -0.225898014, 0.328242205, -0.499471785, 0.999981138,
)  # fmt: skip
_LARGEST_ARGUMENT = 87.0  # float32 ends near e^88
_LOWEST_POWER_OF_TWO = -125.0  # float32 loses digits below 2^-126
_SMALLEST = 1e-37  # which is about 1e-38


@helper
def exp(x: Lanes) -> Lanes:
    """e^x within 3e-7, from 2^n times a Taylor series. NaN stays NaN."""
    # NaN must not reach the conversion to an integer, whose result would be undefined.
    bounded = least(most(x, -_LARGEST_ARGUMENT), _LARGEST_ARGUMENT)
    n = nearest_whole(bounded * (1 / _LN2))
    x = least(_LARGEST_ARGUMENT, most(-_LARGEST_ARGUMENT, x))
    r = multiply_add(n, -_LN2_TAIL, multiply_add(n, -_LN2_HEAD, x))
    series = multiply_add(r, 1 / 720, 1 / 120)
    series = multiply_add(r, series, 1 / 24)
    series = multiply_add(r, series, 1 / 6)
    series = multiply_add(r, series, 1 / 2)
    series = multiply_add(r, series, 1.0)
    return multiply_add(r, series, 1.0) * power_of_two(n)


@helper
def decay(distance: Lanes, length: float) -> Lanes:
    """e^(-distance / length) within 2e-7, for a distance of 0 or more. Quicker than `exp`."""
    twos = most(distance * (-1 / (length * _LN2)), _LOWEST_POWER_OF_TWO)
    n = nearest_whole(twos)
    r = twos - n
    series = multiply_add(r, _TWO_TO[5], _TWO_TO[4])
    series = multiply_add(r, series, _TWO_TO[3])
    series = multiply_add(r, series, _TWO_TO[2])
    series = multiply_add(r, series, _TWO_TO[1])
    return multiply_add(r, series, 1.0) * power_of_two(n)


@helper
def log_1_plus_exp(x: Lanes) -> Lanes:
    """ln(1 + e^x) within 6e-7, as max(x, 0) + ln(1 + e^-|x|)."""
    r = decay(most(x, 0.0 - x), 1.0)
    series = spread(_LOG_1_PLUS[0])
    for power in range(1, len(_LOG_1_PLUS)):
        series = multiply_add(r, series, _LOG_1_PLUS[power])
    return multiply_add(r, series, most(0.0, x))


@helper
def log(x: Lanes) -> Lanes:
    """ln x for positive x, from n ln 2 plus the series of artanh. NaN stays NaN."""
    n = binary_exponent(most(x, _SMALLEST) * math.sqrt(2))
    mantissa = x * power_of_two(0.0 - n)  # between 0.707 and 1.414
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    series = multiply_add(s2, 2 / 7, 2 / 5)
    series = multiply_add(s2, series, 2 / 3)
    return multiply_add(n, _LN2, s * multiply_add(s2, series, 2.0))

"""The trend's form: a sum of a few smooth functions of distance, and directivity.

The published relations are projected onto these, so that every column shares them.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.columns import Column
from shakemesh.earthquake.attenuation import ln_median, stand_in
from shakemesh.earthquake.earthquake import Earthquake

# A term is level nearer than its knee, and a power of distance beyond it. The knees are about
# evenly spaced in ln of distance.
KNEES_KM = (4.0, 15.0, 50.0, 150.0)
RJB_KNEES_KM = KNEES_KM[:2]  # farther out, Rjb and Rrup hardly differ
# The predictors, in order. After the level comes ln(1 + (Rrup / knee)²) for each knee.
LEVEL = 0  # the constant 1
SPREADING = len(KNEES_KM)  # the last of those knees
ABSORPTION = SPREADING + 1  # Rrup beyond the last knee, in km
DIRECTIVITY = ABSORPTION + 1
OF_RRUP = slice(0, DIRECTIVITY)
OF_RJB = slice(DIRECTIVITY + 1, DIRECTIVITY + 1 + len(RJB_KNEES_KM))  # ln(1 + (Rjb / knee)²)
PREDICTORS = OF_RJB.stop
# How far an earthquake is thought to stray from the relations: the standard deviation of each
# coefficient's prior. The free slopes act only far away, since slopes that are fitted there
# mislead near the fault.
SPREADS = np.zeros(PREDICTORS)
SPREADS[LEVEL] = 0.4  # in ln
SPREADS[SPREADING] = 0.2
SPREADS[ABSORPTION] = 0.004  # in ln per km
SPREADS[DIRECTIVITY] = 0.1  # in ln
_STAND_IN_SPREAD = 1.0  # in ln, of the level of a measure that borrows another's shape
DISTANCES_KM = np.geomspace(1, 800, 48) - 0.5  # at which the relations are projected
_TYPICAL_PERIODS_S = {"pga": 0.1, "intensity": 0.4, "pgv": 1.0}


def distance_predictor(index: int, squared_km: NDArray[Any]) -> NDArray[Any]:
    """One of those between the constant and directivity."""
    if index == ABSORPTION:
        return np.asarray(np.sqrt(squared_km + KNEES_KM[-1] ** 2) - KNEES_KM[-1])
    # Without AVX-512, NumPy's log1p takes five times as long.
    return np.asarray(np.log(1 + squared_km / KNEES_KM[index - 1] ** 2))


def predictors(rrup_km2: Floats, directivity: Floats, rjb_km2: Floats) -> Floats:
    """Places x PREDICTORS."""
    of_rrup = [distance_predictor(index, rrup_km2) for index in range(1, DIRECTIVITY)]
    of_rjb = _rjb_predictors(rjb_km2)
    return np.column_stack([np.ones(len(rrup_km2)), *of_rrup, directivity, *of_rjb])


def published_trend(column: Column, quake: Earthquake, top_km: float, vref_m_s: float) -> Floats:
    """The coefficients of the predictors before any reading is seen.

    `top_km`, the depth to the rupture, is the least Rrup that they have to serve.
    """
    coefficients = np.zeros(PREDICTORS)
    coefficients[DIRECTIVITY] = _forward_gain(column)
    # With Rrup held, what changes is the part that goes by Rjb.
    held_km = np.full(len(DISTANCES_KM), DISTANCES_KM[-1])
    by_rjb = ln_median(column, quake, held_km, DISTANCES_KM, vref_m_s)
    coefficients[OF_RJB] = (projection(0.0) @ (by_rjb - by_rjb[0]))[1 : 1 + len(RJB_KNEES_KM)]
    # The rest goes by Rrup, and is taken beside a vertical fault.
    rrup_km = top_km + DISTANCES_KM
    rjb_km2 = rrup_km**2 - top_km**2
    rest = ln_median(column, quake, rrup_km, np.sqrt(rjb_km2), vref_m_s)
    rest -= coefficients[OF_RJB] @ np.array(_rjb_predictors(rjb_km2))
    coefficients[OF_RRUP] = projection(top_km) @ rest
    return coefficients


@lru_cache(maxsize=8)
def projection(top_km: float) -> Floats:
    """From values at `top_km` + `DISTANCES_KM` to the coefficients `OF_RRUP` that fit them best."""
    squared_km = (top_km + DISTANCES_KM) ** 2
    return np.asarray(np.linalg.pinv(predictors(squared_km, squared_km, squared_km)[:, OF_RRUP]))


def _rjb_predictors(rjb_km2: Floats) -> list[Floats]:
    return [np.log1p(rjb_km2 / knee_km**2) for knee_km in RJB_KNEES_KM]


def spreads_for(column: Column) -> Floats:
    spreads = SPREADS.copy()
    if borrows_its_level(column):
        spreads[LEVEL] = _STAND_IN_SPREAD
    return spreads


def borrows_its_level(column: Column) -> bool:
    """Whether the relations give only its shape, and a rough ratio to another measure."""
    return column.measure.has_rough_stand_in


def typical_period_s(column: Column) -> float:
    """Of the waves that matter most to it."""
    like = stand_in(column)
    assert like
    is_a_period = not isinstance(like.measure, str)
    return float(like.measure) if is_a_period else _TYPICAL_PERIODS_S[str(like.measure)]


def _forward_gain(column: Column) -> float:
    """ln of the gain ahead of a rupture: 0.15 up to 0.1 s, and 0.3 from 1 s."""
    return float(np.interp(math.log10(typical_period_s(column)), (-1, 0), (0.15, 0.3)))

"""The trend of shaking with distance: its form, and a network's own correction to it.

The trend is a sum of a few smooth functions of distance, and of directivity: its `predictors`.
`published_trend` projects the published relations onto those, so that every column shares them.
`LearntAttenuation` is how a network differs from the relations, and `expected_trend` adds the two.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.attenuation import ln_median, stand_in
from shakemesh.earthquake.earthquake import KINDS, Earthquake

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

# The trend is tabulated at these, and is straight between them. Site models store that table, so
# a change here or to the predictors `OF_RRUP` needs a new version of their format.
TABLE_MAGNITUDES = np.arange(2.5, 9.6, 0.5)
# Beyond the learnt periods, the nearest one's change fades, and is gone at this factor of period.
_FADING_PERIOD_FACTOR = 3.0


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


@dataclass(frozen=True, eq=False)
class LearntAttenuation:
    """What to add to the published coefficients `OF_RRUP`. It is zero where nothing was learnt."""

    columns: tuple[Column, ...]
    change: Floats  # columns x KINDS x TABLE_MAGNITUDES x predictors
    covariance: Floats  # the same x predictors: how far one more earthquake may stray from that

    def table_for(self, column: Column) -> Floats:
        """Kinds x magnitudes x PREDICTORS."""
        table = np.zeros((len(KINDS), len(TABLE_MAGNITUDES), PREDICTORS))
        table[..., OF_RRUP] = np.tensordot(self._mix_for(column), self.change, 1)
        return table

    def change_for(self, column: Column, quake: Earthquake) -> Floats:
        of_kind = self.table_for(column)[KINDS.index(quake.kind)]
        return np.asarray(magnitude_weights(quake.magnitude) @ of_kind)

    def covariance_for(self, column: Column, quake: Earthquake) -> Floats:
        """PREDICTORS x PREDICTORS."""
        mix = self._mix_for(column)
        of_kind = self.covariance[:, KINDS.index(quake.kind)]
        weights = magnitude_weights(quake.magnitude)
        covariance = np.zeros((PREDICTORS, PREDICTORS))
        # Neighbouring periods stray together, so their spreads add, not their variances.
        covariance[OF_RRUP, OF_RRUP] = np.einsum("c,m,cmij->ij", mix * mix.sum(), weights, of_kind)
        return covariance

    def _mix_for(self, column: Column) -> Floats:
        """Weights of the learnt columns. One that was not learnt follows those of like period."""
        mix = np.zeros(len(self.columns))
        if column in self.columns:
            mix[self.columns.index(column)] = 1
            return mix
        related = [i for i, each in enumerate(self.columns) if each.variable == column.variable]
        if not related:
            # What is learnt of a borrowed level is mostly the error of its rough ratio.
            related = [i for i, each in enumerate(self.columns) if not borrows_its_level(each)]
        like = stand_in(column)
        if not (related and like):
            return mix
        ln_periods = np.log([typical_period_s(self.columns[index]) for index in related])
        known, place, counts = np.unique(ln_periods, return_inverse=True, return_counts=True)
        wanted = math.log(typical_period_s(column))
        shares = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
        beyond = max(known[0] - wanted, wanted - known[-1], 0.0)
        kept = max(1 - beyond / math.log(_FADING_PERIOD_FACTOR), 0.0)
        mix[related] = like.exponent * kept * (shares / counts)[place]
        return mix


def magnitude_weights(magnitude: float) -> Floats:
    """Of each of `TABLE_MAGNITUDES`. Beyond them, the end holds."""
    units = np.eye(len(TABLE_MAGNITUDES))
    return np.array([np.interp(magnitude, TABLE_MAGNITUDES, unit) for unit in units])


def expected_trend(
    column: Column,
    quake: Earthquake,
    top_km: float,
    vref_m_s: float,
    learnt: LearntAttenuation | None,
) -> Floats:
    """`published_trend`, with what the network has learnt."""
    coefficients = published_trend(column, quake, top_km, vref_m_s)
    if learnt:
        coefficients += learnt.change_for(column, quake)
    return coefficients

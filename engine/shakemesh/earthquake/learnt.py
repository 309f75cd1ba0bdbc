"""How a network's own attenuation differs from the published relations."""

import math
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.columns import Column
from shakemesh.earthquake.attenuation import stand_in
from shakemesh.earthquake.earthquake import KINDS, Earthquake
from shakemesh.earthquake.trend import (
    OF_RRUP,
    PREDICTORS,
    borrows_its_level,
    published_trend,
    typical_period_s,
)

# The trend is tabulated at these, and is straight between them. Site models store that table, so
# a change here or to the predictors `OF_RRUP` needs a new version of their format.
TABLE_MAGNITUDES = np.arange(2.5, 9.6, 0.5)
# Beyond the learnt periods, the nearest one's change fades, and is gone at this factor of period.
_FADING_PERIOD_FACTOR = 3.0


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

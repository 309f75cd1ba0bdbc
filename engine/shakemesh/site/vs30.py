"""Amplification from Vs30, by the published relations.

Each is a power law, so in logarithms: ln amplification = exponent x ln(Vs30 / Vref). A measure's
exponent is in its row of the table of measures. Those of the spectra are in `kanno-2006.csv`.
"""

import csv
import math
import numbers
from collections.abc import Sequence
from functools import cache
from importlib import resources

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.measures.table import (
    KANNO,
    PSI_FROM_VS30,
    STIFFEST_VS30_M_S,
    Column,
    Vs30Relation,
)

DEFAULT_VREF_M_S = 400.0  # engineering bedrock
CLAMP_M_S = (100.0, STIFFEST_VS30_M_S)  # a Vs30 beyond these counts as the nearer of them
# Seismic bedrock: the Vs30 at which eq. 26 of the PSI paper gives an amplification of 1.
SEISMIC_VS30_M_S = 10 ** (-2.515 / PSI_FROM_VS30.exponent)


@cache
def published_relation(column: Column) -> Vs30Relation | None:
    """None for the measures that have no Vs30 relation: durations, power and rms."""
    if column.period_s is None:
        return column.measure.vs30_relation
    periods_s, exponents = _spectral_exponents()
    exponent = np.interp(math.log(column.period_s), np.log(periods_s), exponents)
    return Vs30Relation(float(exponent), KANNO)


def fitted_periods_s() -> tuple[float, float]:
    """The range of the spectral relation. Beyond it the nearer end is used."""
    periods_s, _ = _spectral_exponents()
    return periods_s[0], periods_s[-1]


def published_exponents(columns: Sequence[Column]) -> Floats:
    """Each column's exponent, which is zero if it has no relation."""
    relations = map(published_relation, columns)
    return np.array([relation.exponent if relation else 0.0 for relation in relations])


def ln_cap_and_reference(column: Column, vref_m_s: float) -> tuple[float, float]:
    """The power law's variable is min(ln Vs30, cap) - reference, in NumPy and in the kernel."""
    relation = published_relation(column)
    cap = math.log(relation.stiffest_m_s if relation else CLAMP_M_S[1])
    return cap, min(math.log(vref_m_s), cap)


def ln_vs30_ratio(vs30: Floats, columns: Sequence[Column], vref_m_s: float) -> Floats:
    """ln(V/Vref) as places x columns, clamped like the published relations; 0 without Vs30."""
    limits = [ln_cap_and_reference(column, vref_m_s) for column in columns]
    ln_caps, ln_references = np.array(limits, vs30.dtype).T
    ln_ratio = np.minimum(clamped_ln(vs30)[:, None], ln_caps) - ln_references
    return np.asarray(np.nan_to_num(ln_ratio, copy=False))


def published_ln_amplification(vs30: Floats, columns: Sequence[Column], vref_m_s: float) -> Floats:
    return published_exponents(columns) * ln_vs30_ratio(vs30, columns, vref_m_s)


def clamped_ln(vs30: Floats) -> Floats:
    return np.asarray(np.log(np.clip(vs30, *CLAMP_M_S)))


def count_clamped(vs30: Floats) -> int:
    return int(np.count_nonzero((vs30 < CLAMP_M_S[0]) | (vs30 > CLAMP_M_S[1])))


@cache
def _spectral_exponents() -> tuple[list[float], list[float]]:
    """The periods in s of Kanno et al. 2006, and the exponent at each."""
    text = resources.files("shakemesh.site").joinpath("kanno-2006.csv").read_text("ascii")
    rows = list(csv.DictReader(text.splitlines()))
    return [float(row["period_s"]) for row in rows], [float(row["p"]) for row in rows]


def require_vref(vref_m_s: object) -> None:
    low, high = CLAMP_M_S
    if not (isinstance(vref_m_s, numbers.Real) and low <= float(vref_m_s) <= high):
        raise InputError(f"vref_m_s must be from {low:g} to {high:g}, not {vref_m_s!r}")

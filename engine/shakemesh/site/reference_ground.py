"""What an amplification is relative to, and how it is moved to another level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats, require_positive, warn_outside
from shakemesh.core.errors import InputError
from shakemesh.core.measures.table import Column
from shakemesh.site.vs30 import (
    CLAMP_M_S,
    SEISMIC_VS30_M_S,
    ln_vs30_ratio,
    published_exponents,
    published_relation,
)


@dataclass(frozen=True)
class Reference:
    """The ground whose amplification is 1. Without a Vs30 it cannot be related to any other.

    Parameters
    ----------
    name, vs30_m_s
        What it is called in results, and its Vs30 if that is known.

    Examples
    --------
    >>> str(site.Reference("station K01", 820))
    'station K01'
    """

    name: str
    vs30_m_s: float | None = None

    def __post_init__(self) -> None:
        if self.vs30_m_s is not None:
            require_positive(vs30_m_s=self.vs30_m_s)

    @classmethod
    def bedrock(cls, vs_m_s: float) -> "Reference":
        """An outcrop of this S-wave velocity.

        Parameters
        ----------
        vs_m_s
            Its velocity.

        Returns
        -------
        The `Reference`.

        Examples
        --------
        >>> site.Reference.bedrock(400).name
        'engineering bedrock, 400 m/s'
        """
        require_positive(vs_m_s=vs_m_s)
        return cls(f"engineering bedrock, {vs_m_s:g} m/s", float(vs_m_s))

    def __str__(self) -> str:
        return self.name


SEISMIC_BEDROCK = Reference("seismic bedrock", SEISMIC_VS30_M_S)
NETWORK_AVERAGE = Reference("the network's average")


def reference_named(name: str, vref_m_s: float, vs30_m_s: float | None) -> Reference:
    """For files, which give a reference by its name."""
    known = {level.name: level for level in (Reference.bedrock(vref_m_s), SEISMIC_BEDROCK)}
    return known.get(name, Reference(name, vs30_m_s))


class Amplification(float):
    """A ratio, or an increment of intensity, that knows its `measure` and its `reference`.

    Parameters
    ----------
    value, measure, reference
        The number, a name such as "si", and the `Reference` that it is relative to.

    Examples
    --------
    >>> site.psi_from_vs30(300).reference.name
    'seismic bedrock'
    """

    measure: str
    reference: Reference

    def __new__(cls, value: float, measure: str, reference: Reference) -> "Amplification":
        made = super().__new__(cls, value)
        made.measure = measure
        made.reference = reference
        return made

    def __reduce__(self) -> tuple[type, tuple[float, str, Reference]]:
        return Amplification, (float(self), self.measure, self.reference)

    def relative_to(self, reference: Reference) -> "Amplification":
        """The same site from another level, by the measure's published Vs30 relation.

        Parameters
        ----------
        reference
            The new level. Both need a Vs30.

        Returns
        -------
        An `Amplification`.

        Examples
        --------
        >>> round(site.psi_from_vs30(400).relative_to(site.Reference.bedrock(400)), 3)
        1.0
        """
        if reference == self.reference:
            return self
        column = Column.parse(self.measure)
        refusal = f"cannot bring {self.measure} from {self.reference} to {reference}"
        if published_relation(column) is None:
            raise InputError(f"{refusal}: it has no Vs30 relation")
        if self.reference.vs30_m_s is None or reference.vs30_m_s is None:
            raise InputError(f"{refusal}: both references need a Vs30")
        shift = ln_shifts(np.array([self.reference.vs30_m_s]), reference.vs30_m_s, [column])[0, 0]
        scale = column.measure.per_ln_amplitude
        value = self + shift * scale if scale else self * math.exp(shift)
        return Amplification(value, self.measure, reference)


def ln_shifts(from_m_s: Floats, to_m_s: float, columns: Sequence[Column]) -> Floats:
    """ln amplification of grounds with these Vs30 over one with `to_m_s`, as grounds x columns."""
    speeds = np.append(from_m_s, float(to_m_s))
    seismic = speeds == SEISMIC_VS30_M_S
    whose = "the range of the Vs30 relations, and is clamped to it"
    warn_outside("a Vs30 or bedrock velocity of", speeds[~seismic], CLAMP_M_S, "m/s", whose)
    ln_speed = ln_vs30_ratio(speeds, columns, CLAMP_M_S[0])  # any Vref serves, since it cancels
    # Only PSI's relation reaches seismic bedrock; for the others the stiffest ground stands in.
    is_psi = [column.measure_name == "psi" for column in columns]
    ln_speed[np.ix_(seismic, is_psi)] = math.log(SEISMIC_VS30_M_S / CLAMP_M_S[0])
    return np.asarray(published_exponents(columns) * (ln_speed[:-1] - ln_speed[-1]))

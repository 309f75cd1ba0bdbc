"""The measures of a record: one function each, and `Measurer` for a row of all of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.measures.intensity import jma_filter
from shakemesh.core.measures.si import SI_PERIODS_S
from shakemesh.core.measures.table import Column
from shakemesh.waveforms.kernels import HIGH_PASS_HZ, filter_and_integrate, high_pass
from shakemesh.waveforms.oscillators import OscillatorBank, require_step
from shakemesh.waveforms.record import Accelerogram
from shakemesh.waveforms.rules import (
    as_components,
    as_pair,
    combined,
    new_peaks,
    raise_peaks,
    require_rule,
)

_HIGH_PASS_ORDER = 4
_PAD_S = 0.75 * _HIGH_PASS_ORDER / HIGH_PASS_HZ  # on each side, for the filter's tails
# JMA's definition: intensity = 2 log10 a + 0.94, where the filtered vector reaches a for 0.3 s.
_INTENSITY_HELD_S = 0.3
_INTENSITY_AT_1_GAL = 0.94
_BRACKET_SHARE = 0.1  # of the peak, by the definition of `duration_b`
_SA_PERIODS_S = (0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 3.0)  # measured unasked, like Sv at SI's periods


def response_spectra(
    horizontals: ArrayLike,
    step_s: float,
    periods_s: ArrayLike,
    damping_percent: ArrayLike,
    rule: str = "vector",
) -> tuple[Floats, Floats]:
    """The peak response of damped oscillators.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.
    periods_s, damping_percent
        One damping, or one for each period.
    rule
        "vector", "larger", "geomean" or "rotd50".

    Returns
    -------
    Relative velocity Sv in cm/s, and pseudo-acceleration Sa in gal.

    Examples
    --------
    >>> sv, sa = waveforms.response_spectra(sine, 0.01, [1.0], 5)
    >>> round(float(sa[0]), -1)  # at resonance, 100 gal / (2 x 0.05)
    1000.0
    """
    samples, rule = as_pair(horizontals, rule)
    bank = OscillatorBank(step_s, periods_s, damping_percent, rule)
    bank.feed(samples)
    return bank.sv, bank.sa


def si_value(horizontals: ArrayLike, step_s: float, rule: str = "vector") -> float:
    """The SI value: the mean of the 20 % velocity spectrum over 0.1-2.5 s.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.
    rule
        "vector", "larger", "geomean" or "rotd50".

    Returns
    -------
    cm/s.

    Examples
    --------
    >>> round(waveforms.si_value(2 * sine, 0.01) / waveforms.si_value(sine, 0.01), 6)
    2.0
    """
    samples, rule = as_pair(horizontals, rule)
    bank = OscillatorBank(step_s, rule=rule)
    bank.feed(samples)
    return float(bank.si)


def peak_acceleration(horizontals: ArrayLike, rule: str = "vector") -> float:
    """Peak ground acceleration.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    rule
        "vector", "larger", "geomean" or "rotd50".

    Returns
    -------
    gal.

    Examples
    --------
    >>> round(waveforms.peak_acceleration([sine, sine]), 1)
    141.4
    """
    samples, rule = as_pair(horizontals, rule)
    return float(combined(raise_peaks(new_peaks(rule), samples, rule), rule))


def velocity(components: ArrayLike, step_s: float) -> Floats:
    """Padded, high-passed at 0.1 Hz in both directions, and integrated. The padding stays.

    Parameters
    ----------
    components
        One to three, in gal.
    step_s
        The time between samples.

    Returns
    -------
    cm/s, with 30 s of padding at each end.

    Examples
    --------
    >>> waveforms.velocity(sine, 0.01).shape
    (1, 9000)
    """
    require_step(step_s)
    padding = round(_PAD_S / step_s)
    samples = as_components(components, (1, 2, 3))
    padded = np.zeros((len(samples), samples.shape[1] + 2 * padding))
    padded[:, padding:-padding] = samples
    filter_and_integrate(high_pass(_HIGH_PASS_ORDER, step_s), step_s, padded)
    return padded


def peak_velocity(horizontals: ArrayLike, step_s: float, rule: str = "vector") -> float:
    """Peak ground velocity, of `velocity`.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.
    rule
        "vector", "larger", "geomean" or "rotd50".

    Returns
    -------
    cm/s.

    Examples
    --------
    >>> 15.9 < waveforms.peak_velocity(sine, 0.01) < 2 * 15.9  # 100 gal / 2 pi, and its onset
    True
    """
    return peak_acceleration(velocity(horizontals, step_s), rule)


def psi(horizontals: ArrayLike, step_s: float) -> float:
    """The root of the integral of velocity squared, of the larger component.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.

    Returns
    -------
    cm/s^0.5.

    Examples
    --------
    >>> round(waveforms.psi(sine, 0.01), -1)
    60.0
    """
    return total_power(velocity(horizontals, step_s), step_s) ** 0.5  # type: ignore[no-any-return]


def jma_intensity(components: ArrayLike, step_s: float) -> float:
    """JMA instrumental intensity.

    Parameters
    ----------
    components
        All three, in gal.
    step_s
        The time between samples.

    Returns
    -------
    The intensity, unrounded.

    Examples
    --------
    >>> round(waveforms.jma_intensity([sine, 0 * sine, 0 * sine], 0.01), 1)
    4.9
    """
    require_step(step_s)
    samples = as_components(components, (3,))
    held = max(round(_INTENSITY_HELD_S / step_s), 1)
    if samples.shape[1] < held:
        raise InputError(f"intensity needs {_INTENSITY_HELD_S} s of record")
    size = fft.next_fast_len(samples.shape[1], real=True)
    filtered = fft.irfft(fft.rfft(samples, size) * _jma_gains(size, step_s), size)
    squared = np.einsum("cn,cn->n", filtered, filtered)
    held_squared = np.partition(squared, -held)[-held]
    with np.errstate(divide="ignore"):
        return float(np.log10(held_squared) + _INTENSITY_AT_1_GAL)


def total_power(horizontals: ArrayLike, step_s: float) -> float:
    """The integral of acceleration squared, of the more powerful component.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.

    Returns
    -------
    cm²/s³.

    Examples
    --------
    >>> round(waveforms.total_power(sine, 0.01))
    150000
    """
    return float((_stronger(horizontals) ** 2).sum() * step_s)


def rms_acceleration(horizontals: ArrayLike) -> float:
    """The rms over the record's length, of the more powerful component.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.

    Returns
    -------
    gal.

    Examples
    --------
    >>> round(waveforms.rms_acceleration(sine), 1)
    70.7
    """
    return float(np.sqrt(np.mean(_stronger(horizontals) ** 2)))


def power_duration_s(horizontals: ArrayLike, step_s: float) -> float:
    """The time from 5 to 95 % of the total power.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.

    Returns
    -------
    Seconds.

    Examples
    --------
    >>> round(waveforms.power_duration_s(sine, 0.01))
    27
    """
    power = np.cumsum(_stronger(horizontals) ** 2)
    start, end = np.searchsorted(power, np.array([0.05, 0.95]) * power[-1])
    return float((end - start) * step_s)


def bracketed_duration_s(horizontals: ArrayLike, step_s: float) -> float:
    """The time from the first to the last sample at 10 % of the peak.

    Parameters
    ----------
    horizontals
        One component or two, in gal, with the mean removed.
    step_s
        The time between samples.

    Returns
    -------
    Seconds.

    Examples
    --------
    >>> round(waveforms.bracketed_duration_s(sine, 0.01))
    30
    """
    size = np.abs(_stronger(horizontals))
    above = np.flatnonzero(size >= _BRACKET_SHARE * size.max())
    return float((above[-1] - above[0]) * step_s)


def _stronger(horizontals: ArrayLike) -> Floats:
    """The component with the larger total power."""
    samples = as_components(horizontals, (1, 2))
    return np.asarray(samples[np.argmax(np.einsum("cn,cn->c", samples, samples))])


@lru_cache(maxsize=16)
def _jma_gains(size: int, step_s: float) -> Floats:
    return jma_filter(np.fft.rfftfreq(size, step_s))


@dataclass(frozen=True)
class _Processed:
    """A record, with the steps that several measures share already done."""

    horizontals: Floats  # gal
    vertical: Floats | None
    step_s: float
    rule: str
    velocity: Floats  # of the horizontals, in cm/s
    bank: OscillatorBank  # after the whole record


def _intensity(record: _Processed) -> float:
    if record.vertical is None:
        return np.nan
    return jma_intensity(np.vstack([record.horizontals, record.vertical]), record.step_s)


# How each measure, apart from the spectra, follows from a record. No record defines MMI.
_DEFINITIONS: dict[str, Callable[[_Processed], float]] = {
    "si": lambda record: float(record.bank.si),
    "pga": lambda record: float(record.bank.pga),
    "pgv": lambda record: peak_acceleration(record.velocity, record.rule),
    "psi": lambda record: total_power(record.velocity, record.step_s) ** 0.5,
    "intensity": _intensity,
    "duration_p": lambda record: power_duration_s(record.horizontals, record.step_s),
    "duration_b": lambda record: bracketed_duration_s(record.horizontals, record.step_s),
    "power": lambda record: total_power(record.horizontals, record.step_s),
    "rms": lambda record: rms_acceleration(record.horizontals),
}


class Measurer:
    """Called with a record, it gives a value for each of its `columns`."""

    def __init__(self, rule: str, more_columns: Iterable[Column] = ()) -> None:
        require_rule(rule)
        self.rule = rule
        names = list(_DEFINITIONS)
        names += [f"sv_{period_s}" for period_s in SI_PERIODS_S]
        names += [f"sa_{period_s}" for period_s in _SA_PERIODS_S]
        columns = {*more_columns, *map(Column.parse, names)}
        self.columns = tuple(sorted(columns, key=lambda column: column.order))
        # One oscillator serves Sv and Sa of the same period and damping.
        oscillators = sorted({_oscillator_for(c) for c in self.columns if c.period_s})
        self._periods_s, self._damping = zip(*oscillators, strict=True)
        self._index_of = {oscillator: index for index, oscillator in enumerate(oscillators)}

    def __call__(self, record: Accelerogram) -> Floats:
        horizontals = record.horizontals
        step_s = record.step_s
        bank = OscillatorBank(step_s, self._periods_s, self._damping, self.rule)
        bank.feed(horizontals)
        velocities = velocity(horizontals, step_s)
        processed = _Processed(horizontals, record.vertical, step_s, self.rule, velocities, bank)
        spectra = {"sv": bank.sv, "sa": bank.sa}
        values = []
        for column in self.columns:
            if column.period_s:
                values.append(spectra[column.measure_name][self._index_of[_oscillator_for(column)]])
            else:
                values.append(_DEFINITIONS[column.measure_name](processed))
        return np.array(values)


def _oscillator_for(column: Column) -> tuple[float, float]:
    return column.period_s or 0, column.damping_percent or 0

"""Site curves made of peaks, and their intensity increment (Nishikawa, Ikemoto & Miyajima 2019)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from shakemesh.core.arrays import Floats, as_rows, warn_outside
from shakemesh.core.errors import InputError, warn
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import DEFAULT_FMAX_HZ, Earthquake
from shakemesh.site.from_ground.curves import SAMPLED_HZ, Curve, require_curve
from shakemesh.site.from_ground.spectral import GRID_HZ, Filters
from shakemesh.site.reference_ground import SEISMIC_BEDROCK, Amplification, Reference

Peak = tuple[float, float, float]  # frequency in Hz, damping as a ratio, and alpha

_STUDIED_HZ = (0.1, 20.0)  # the first peaks that the paper covers
_DAMPINGS = (0.002, 5.0)  # a narrower peak would slip between the points of the grid
_MOST_PEAKS = 8  # unless the user gives their number
_FIT_POINTS = 400  # frequencies, even in ln
_CLOSE_FIT = 0.02  # rms in ln, below which no more peaks are added
_POOR_FIT = 0.25  # rms in ln, above which the user is warned
_LEAST_GAIN = 0.9  # a new peak must bring the misfit down to this share


def intensity_increment(
    magnitude: float,
    kind: str,
    peaks: ArrayLike,
    fmax_hz: float = DEFAULT_FMAX_HZ,
    *,
    exact_filter: bool = False,
) -> Amplification:
    """Eq. 8 of Nishikawa et al. 2019: what a site adds to intensity on seismic bedrock.

    Parameters
    ----------
    magnitude, kind, fmax_hz
        As for `Earthquake`.
    peaks
        Rows of frequency in Hz, damping as a ratio, and alpha.
    exact_filter
        Take the JMA's own filter, rather than the paper's eq. 16.

    Returns
    -------
    An `Amplification`.

    Examples
    --------
    >>> 0.5 < site.intensity_increment(6, "crustal", [(1, 0.1, 24)]) < 1
    True
    """
    rows = _checked(peaks)
    event = Earthquake(magnitude, kind, fmax_hz)
    if len(rows):
        whose = "the range that Nishikawa et al. 2019 studied"
        warn_outside("the first peak's frequency", rows[:, 0].min(), _STUDIED_HZ, "Hz", whose)
    filters = Filters([Column("intensity")], event, exact_filter)
    ln_ratio = filters.ln_ratios(peak_power(rows, GRID_HZ)[None])[0, 0]
    return Amplification(2 * ln_ratio / math.log(10), "intensity", SEISMIC_BEDROCK)


def peak_curve(peaks: ArrayLike, reference: Reference = SEISMIC_BEDROCK) -> Curve:
    """Eqs. 10 and 11. A lone peak reaches sqrt(1 + alpha).

    Parameters
    ----------
    peaks
        Rows of frequency in Hz, damping as a ratio, and alpha.
    reference
        The ground whose gain is 1.

    Returns
    -------
    A `Curve`.

    Examples
    --------
    >>> round(site.peak_curve([(1, 0.1, 24)]).peak()[1], 2)
    5.0
    """
    return Curve(SAMPLED_HZ, np.sqrt(peak_power(_checked(peaks), SAMPLED_HZ)), reference)


def peak_power(peaks: Floats, f: Floats) -> Floats:
    """G² at these frequencies."""
    own_hz, damping, alpha = peaks.T[:, :, None]
    width = (2 * damping * own_hz * f) ** 2
    return np.asarray(1 + (alpha * width / ((own_hz**2 - f**2) ** 2 + width)).sum(axis=0))


def fit_peaks(curve: Curve, count: int | None = None) -> list[Peak]:
    """Peaks that follow a curve's logarithm over 0.1-20 Hz.

    Parameters
    ----------
    curve
        A `Curve`.
    count
        By default peaks are added while each cuts the misfit by a tenth, up to eight.

    Returns
    -------
    Rows of frequency in Hz, damping and alpha.

    Examples
    --------
    >>> np.round(site.fit_peaks(site.peak_curve([(1, 0.1, 24)])), 1).tolist()
    [[1.0, 0.1, 24.0]]
    """
    from scipy.optimize import least_squares

    require_curve(curve)
    if count is not None and not (isinstance(count, int) and 1 <= count <= 20):
        raise InputError(f"the number of peaks must be from 1 to 20, not {count!r}")
    low_hz, high_hz = np.clip(curve.frequency_hz[[0, -1]], *_STUDIED_HZ)
    if low_hz == high_hz:
        raise InputError("the curve lies outside 0.1-20 Hz, where peaks are fitted")
    f = np.geomspace(low_hz, high_hz, _FIT_POINTS)
    wanted = np.log(curve(f))
    # The lowest and highest frequency, damping and alpha. The fit is in their logarithms.
    limits = np.log([[low_hz / 2, 0.005, 1e-4], [high_hz * 2, _DAMPINGS[1] / 2, 1e6]])

    def misfit(ln_peaks: Floats) -> Floats:
        return np.asarray(np.log(peak_power(np.exp(ln_peaks).reshape(-1, 3), f)) / 2 - wanted)

    best = np.empty(0)
    rms = float(np.std(wanted) ** 2 + wanted.mean() ** 2) ** 0.5
    for size in range(1, (count or _MOST_PEAKS) + 1):
        # The next peak starts where the curve is farthest above those so far, and fills that gap.
        left = misfit(best)
        at = int(np.argmin(left))
        alpha = max(math.exp(2 * wanted[at]) * -math.expm1(2 * left[at]), 1e-3)
        start = np.append(best, np.clip(np.log([f[at], 0.1, alpha]), *limits))
        fit = least_squares(misfit, start, bounds=tuple(np.tile(limits, size)), max_nfev=100)
        new_rms = float(np.sqrt(np.mean(fit.fun**2)))
        if not count and size > 1 and (rms < _CLOSE_FIT or new_rms > _LEAST_GAIN * rms):
            break
        best = fit.x
        rms = new_rms
    if rms > _POOR_FIT:
        cause = ": peaks cannot go below 1, as this curve does" if wanted.min() < -_POOR_FIT else ""
        warn(f"the peaks miss the curve by {rms:.2f} in ln (rms){cause}")
    return sorted(
        (hz, damping, alpha) for hz, damping, alpha in np.exp(best).reshape(-1, 3).tolist()
    )


def _checked(peaks: ArrayLike) -> Floats:
    rows = as_rows(peaks, "peaks", ("frequency", "damping", "alpha"))
    frequency_hz, damping, alpha = rows.T
    if not (np.isfinite(rows).all() and (frequency_hz > 0).all() and (alpha >= 0).all()):
        raise InputError("a peak's frequency must be positive, and its alpha not negative")
    if not ((damping >= _DAMPINGS[0]) & (damping < _DAMPINGS[1])).all():
        raise InputError("a peak's damping is a ratio, from 0.002 to below 5: for 5 %, write 0.05")
    return rows

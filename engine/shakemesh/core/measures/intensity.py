"""The two scales of intensity: JMA's, and Modified Mercalli."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from shakemesh.core.arrays import Floats, Ints, Texts

# --------------------------------------------------------------------------------------------------
# The JMA intensity scale: its rounding, classes and colours.


CLASS_NAMES = ("0", "1", "2", "3", "4", "5-", "5+", "6-", "6+", "7")
CLASS_STARTS = (0.5, 1.5, 2.5, 3.5, 4.5, 5.0, 5.5, 6.0, 6.5)
# A class is taken at its middle; 7, which has no top, as if it were as wide as 6+.
CLASS_MIDDLES = (0.0, 1.0, 2.0, 3.0, 4.0, 4.75, 5.25, 5.75, 6.25, 6.75)
# The ways to write the lower and upper halves of classes 5 and 6.
_ENDINGS = {"-": ("-", "弱", "lower", "low", "l", "weak"), "+": ("+", "強", "upper", "u", "strong")}
# Each way to write a class in a table, such as "5-" or "震度4". A bare "4" is just a number.
CLASS_WORDS = {
    f"{prefix}{name[0]}{ending}": middle
    for name, middle in zip(CLASS_NAMES, CLASS_MIDDLES, strict=True)
    for prefix in ("", "震度", "shindo")
    for ending in _ENDINGS.get(name[1:], ("",))
    if prefix or ending
}
# JMA's bulletin writes 5-, 5+, 6- and 6+ as letters.
CLASS_WORDS |= dict(zip("abcd", CLASS_MIDDLES[5:9], strict=True))
# JMA gives class 0 no colour; white stands for it.
CLASS_COLOURS = (
    "#FFFFFF", "#F2F2FF", "#00AAFF", "#0041FF", "#FAE696",
    "#FFE600", "#FF9900", "#FF2800", "#A50021", "#B40068",
)  # fmt: skip


def reported_intensity(intensity: ArrayLike) -> Floats:
    """Round as the JMA does: to two decimals, then cut to one.

    Parameters
    ----------
    intensity
        A number or an array.

    Returns
    -------
    An array of the same shape.

    Examples
    --------
    >>> waveforms.reported_intensity([4.494, 4.495]).tolist()
    [4.4, 4.5]
    """
    # The nudge keeps a float32 4.495, which lies just below the decimal, on the upper side.
    hundredths = np.floor(np.asarray(intensity, dtype=np.float64) * 100 + 0.5 + 1e-4)
    return np.asarray(np.floor(hundredths / 10) / 10)


def class_index(intensity: ArrayLike) -> Ints:
    """Position in CLASS_NAMES of an unrounded intensity; -1 for NaN."""
    reported = reported_intensity(intensity)
    return np.where(np.isnan(reported), -1, np.searchsorted(CLASS_STARTS, reported, side="right"))


def intensity_class(intensity: ArrayLike) -> str | Texts:
    """The JMA class of an unrounded intensity.

    Parameters
    ----------
    intensity
        A number or an array.

    Returns
    -------
    Text from 0 to 7, with 5-, 5+, 6- and 6+. NaN gives an empty text.

    Examples
    --------
    >>> waveforms.intensity_class(5.6)
    '6-'
    """
    names: str | Texts = np.array([*CLASS_NAMES, ""], dtype=object)[class_index(intensity)]
    return names


def jma_filter(frequency_hz: ArrayLike) -> Floats:
    """The gain of the filter that defines instrumental intensity.

    It is the product of 1 / sqrt(f), a high cut at 10 Hz and a low cut at 0.5 Hz.
    """
    f = np.maximum(np.asarray(frequency_hz, dtype=np.float64), 1e-30)
    high_cut = np.polyval([0.000155, 0.00134, 0.009664, 0.0557, 0.241, 0.694, 1], (f / 10) ** 2)
    low_cut = -np.expm1(-((f / 0.5) ** 3))
    return np.asarray(np.sqrt(low_cut / f / high_cut))


# --------------------------------------------------------------------------------------------------
# Modified Mercalli intensity, and its estimate from peak motion (Worden et al. 2012).


MMI_NUMERALS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
MMI_WORDS = {numeral.lower(): float(number) for number, numeral in enumerate(MMI_NUMERALS, start=1)}
# A report between two classes, such as "VI-VII" or "VI+", counts as half-way.
MMI_WORDS |= {
    text: MMI_WORDS[low] + 0.5
    for low, high in pairwise(MMI_WORDS)
    for text in (f"{low}-{high}", f"{low}–{high}", f"{low}/{high}", f"{low}+")
}
# ShakeMap's colours. Its last class is X and above.
MMI_CLASS_NAMES = (*MMI_NUMERALS[:9], "X+")
MMI_CLASS_STARTS = tuple(number + 0.5 for number in range(1, 10))
MMI_CLASS_COLOURS = (
    "#FFFFFF", "#BFCCFF", "#A0E6FF", "#80FFFF", "#7AFF93",
    "#FFFF00", "#FFC800", "#FF9100", "#FF0000", "#C80000",
)  # fmt: skip
# An estimate is held between these.
_LOWEST_MMI = 1.0
_HIGHEST_MMI = 10.0


@dataclass(frozen=True)
class MmiRelation:
    """MMI = intercept + slope x log10(motion), in straight pieces, from the weakest motion up."""

    lines: tuple[tuple[float, float], ...]
    scatter: float  # the standard deviation of MMI

    @property
    def corners(self) -> tuple[Floats, Floats]:
        """ln motion and MMI where it leaves 1, where the lines meet, and where it reaches 10."""
        lines = [(_LOWEST_MMI, 0.0), *self.lines, (_HIGHEST_MMI, 0.0)]
        meetings = [(a2 - a1) / (b1 - b2) for (a1, b1), (a2, b2) in pairwise(lines)]
        levels = [a + b * x for (a, b), x in zip(lines, meetings, strict=False)]
        return np.array(meetings) * math.log(10), np.array(levels)

    @property
    def per_ln_amplitude(self) -> float:
        """The rise in MMI when damaging shaking grows e-fold."""
        return self.lines[-1][1] / math.log(10)

    def __call__(self, motion: Floats) -> Floats:
        return np.asarray(np.interp(np.log(motion), *self.corners))


# From cm/s and from gal. The first line of each is ShakeMap's extension below MMI 2.
MMI_FROM_PGV = MmiRelation(((4.62, 2.17), (3.78, 1.47), (2.89, 3.16)), 0.63)
MMI_FROM_PGA = MmiRelation(((1.71, 2.08), (1.78, 1.55), (-1.60, 3.70)), 0.66)

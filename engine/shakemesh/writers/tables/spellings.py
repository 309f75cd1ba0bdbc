"""The ways in which files spell a number.

`spell` defines each way, for one number. `split` rounds a whole array to digits, which the kernel
lays out as the same text. It marks the few that it cannot be sure of, and `spell` does those.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Ints

_EXACT_POWERS = 22  # of ten, in a float64
_EXACT_DIGITS = 15  # that a float64 always keeps
_MOST_PLACES = 300  # decimal places; a float64 overflows a little beyond 1e308
_MOST_WHOLE = 1e18  # safely within an int64
_MOST_FIXED_DIGITS = 12  # this leaves three of a float64's digits to tell a tie by
_POWERS_OF_TEN = np.array([float(f"1e{n}") for n in range(-_MOST_PLACES, _MOST_PLACES + 1)])


class NumberLayout(NamedTuple):
    """How the kernel writes a number's digits."""

    least_whole_digits: int = 1
    least_decimals: int = 0  # zeros at the end are dropped down to this many
    lowest_power: int = -99  # numbers from 10^lowest to below 10^(highest + 1) have no exponent
    highest_power: int = 99
    exponent_digits: int = 2


class Digits(NamedTuple):
    """The numbers are digits / 10^places."""

    digits: Floats | Ints
    places: Ints | int
    is_sure: Flags


class Spelling(ABC):
    """One way to write numbers."""

    @property
    @abstractmethod
    def layout(self) -> NumberLayout: ...

    @abstractmethod
    def spell(self, number: Any) -> str: ...

    @abstractmethod
    def split(self, numbers: NDArray[Any]) -> Digits: ...


@dataclass(frozen=True)
class Whole(Spelling):
    """An integer, with zeros in front up to `width` digits."""

    width: int = 1

    @property
    def layout(self) -> NumberLayout:
        return NumberLayout(least_whole_digits=self.width)

    def spell(self, number: int) -> str:
        return ("-" if number < 0 else "") + str(abs(number)).zfill(self.width)

    def split(self, numbers: NDArray[Any]) -> Digits:
        is_sure = np.abs(numbers.astype(np.float64)) < _MOST_WHOLE
        return Digits(numbers.astype(np.int64), 0, is_sure)


@dataclass(frozen=True)
class Significant(Spelling):
    """As C's %g."""

    digits: int

    @property
    def layout(self) -> NumberLayout:
        return NumberLayout(lowest_power=-4, highest_power=self.digits - 1)

    def spell(self, number: float) -> str:
        return f"{number:.{self.digits}g}"

    def split(self, numbers: NDArray[Any]) -> Digits:
        numbers = numbers.astype(np.float64, copy=False)
        places = _places(numbers, self.digits, -_MOST_PLACES, _MOST_PLACES)
        scaled = numbers * _power_of_ten(places)
        digits = np.rint(scaled)
        is_in_range = (abs(places) < _MOST_PLACES) | (numbers == 0)
        return Digits(digits, places, is_in_range & _is_no_tie(scaled, digits, self.digits))


@dataclass(frozen=True)
class Fixed(Spelling):
    """As C's %f."""

    decimals: int

    @property
    def layout(self) -> NumberLayout:
        return NumberLayout(least_decimals=self.decimals)

    def spell(self, number: float) -> str:
        return f"{number:.{self.decimals}f}"

    def split(self, numbers: NDArray[Any]) -> Digits:
        scaled = numbers.astype(np.float64, copy=False) * 10.0**self.decimals
        digits = np.rint(scaled)
        is_in_range = np.abs(digits) < 10.0**_MOST_FIXED_DIGITS
        is_sure = is_in_range & _is_no_tie(scaled, digits, _MOST_FIXED_DIGITS)
        return Digits(digits, self.decimals, is_sure)


@dataclass(frozen=True)
class Rounded(Spelling):
    """As Python shows a float that NumPy has rounded: 139.5, 35.0, 1e-05."""

    decimals: int

    @property
    def layout(self) -> NumberLayout:
        return NumberLayout(least_decimals=1, lowest_power=-4)

    def spell(self, number: float) -> str:
        return repr(_rounded(number, self.decimals))

    def split(self, numbers: NDArray[Any]) -> Digits:
        digits = np.rint(numbers.astype(np.float64, copy=False) * 10.0**self.decimals)
        return Digits(digits, self.decimals, np.abs(digits) < 10.0**_EXACT_DIGITS)


@dataclass(frozen=True)
class Compact(Spelling):
    """So many digits, but all of the whole part, as JSON shows them: 12345678, 0.00002, 2e-6."""

    digits: int

    @property
    def layout(self) -> NumberLayout:
        return NumberLayout(lowest_power=-5, exponent_digits=1)

    def spell(self, number: float) -> str:
        if math.isinf(number):
            return "Infinity" if number > 0 else "-Infinity"
        if number and not math.isnan(number):
            places = self.digits - 1 - math.floor(np.log10(abs(number)))
            number = _rounded(number, min(max(places, 0), _EXACT_POWERS))
        if number == 0 or 1e-5 <= abs(number) < 1e16:
            return np.format_float_positional(number, trim="-")
        return np.format_float_scientific(number, trim="-", exp_digits=1)

    def split(self, numbers: NDArray[Any]) -> Digits:
        numbers = numbers.astype(np.float64, copy=False)
        places = _places(numbers, self.digits, 0, _EXACT_POWERS)
        digits = np.rint(numbers * _power_of_ten(places))
        return Digits(digits, places, np.abs(digits) < 10.0**_EXACT_DIGITS)


def _places(numbers: Floats, digits: int, least: int, most: int) -> Ints:
    """The decimal places that leave so many significant digits. Zero and NaN get the most."""
    places = digits - 1 - np.floor(np.log10(np.abs(numbers)))
    return np.asarray(np.fmax(np.fmin(places, most), least), np.int64)


def _power_of_ten(powers: Ints) -> Floats:
    return _POWERS_OF_TEN.take(powers + _MOST_PLACES)


def _is_no_tie(scaled: Floats, digits: Floats, most_digits: int) -> Flags:
    """C rounds the exact number, and scaling may have moved it across a half. False for NaN."""
    return np.abs(scaled - digits) < 0.5 - 10.0 ** (most_digits - _EXACT_DIGITS)


def _rounded(number: float, places: int) -> float:
    scale = float(10**places)
    return float(np.rint(number * scale)) / scale

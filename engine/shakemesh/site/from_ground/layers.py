"""The response of layered ground to vertical SH waves (Kamiyama 1984, section 2, eqs. 8-11).

The surface is given a unit motion and no stress. Each layer's propagator matrix carries those two
down to the next. At the half-space they give the upgoing wave, and the transfer function H is the
surface's motion over that. Carrying their derivatives down too gives dH/dω.

In the kernels, a layer is its complex travel time and impedance. All profiles lie end to end in the
same two arrays. Each is a stack that runs from one of `starts` to the next, and ends in its
half-space.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shakemesh.core.arrays import Floats, Floats32, Ints, as_frequencies, as_rows
from shakemesh.core.errors import InputError
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.core.runtime.threads import run_all
from shakemesh.site.from_ground.curves import SAMPLED_HZ, Curve
from shakemesh.site.from_ground.profiles import THICKNESS, VS, Q
from shakemesh.site.from_ground.spectral import BAND_EDGES_HZ, BAND_SAMPLES_HZ, band_power
from shakemesh.site.reference_ground import Reference

Complexes = NDArray[np.complex128]

# The limits of the integrals.
_LOW_RAD_S = 0.1 * math.pi  # a period of 20 s
_HIGH_RAD_S = 40 * math.pi  # a period of 0.05 s
_MOST_INTERVALS = 1 << 21  # the step is halved no further, settled or not

_STACKS_PER_JOB = 500  # profiles that one thread takes at a time
_PARTS = ("thickness", "vs", "density", "q")  # of a layer, as messages name them


@dataclass(frozen=True)
class LayerCoefficients:
    """Eqs. 10-13: C_p, C_m, C_du in s, and C_rms."""

    power: float
    moment: float

    @property
    def duration(self) -> float:
        return math.sqrt(self.moment / self.power)

    @property
    def rms(self) -> float:
        """Infinite for a bare half-space, whose response has no length."""
        return math.sqrt(self.power / self.duration) if self.moment else math.inf


def transfer_function(layers: ArrayLike, frequency_hz: ArrayLike) -> Complexes:
    """Eq. 8 of Kamiyama 1984: surface motion over the incident wave.

    Parameters
    ----------
    layers
        Rows of thickness in m, Vs in m/s, density and Q, from the surface down. The last is the
        half-space, whose thickness and Q are not used.
    frequency_hz
        A number or an array.

    Returns
    -------
    Complex gains, which are 2 at zero frequency.

    Examples
    --------
    >>> float(abs(site.transfer_function(layers, 0)))
    2.0
    """
    frequencies = as_frequencies(frequency_hz)
    response = Stacks([checked_layers(layers)]).respond(frequencies.ravel(), slice(0, 1))
    return response.reshape(frequencies.shape)


def layer_curve(layers: ArrayLike) -> Curve:
    """The site curve from an outcrop of the half-space: half the transfer function.

    Parameters
    ----------
    layers
        As for `transfer_function`.

    Returns
    -------
    A `Curve`.

    Examples
    --------
    >>> round(site.layer_curve(layers).peak()[0], 1)  # Vs / 4H
    2.5
    """
    rows = checked_layers(layers)
    gain = np.maximum(np.abs(transfer_function(rows, SAMPLED_HZ)) / 2, 1e-30)
    return Curve(SAMPLED_HZ, gain, Reference.bedrock(rows[-1, VS]))


def layer_coefficients(layers: ArrayLike) -> LayerCoefficients:
    """Kamiyama's coefficients of a log, eqs. 10-13.

    Parameters
    ----------
    layers
        As for `transfer_function`.

    Returns
    -------
    Its `power`, `moment`, `duration` and `rms`.

    Examples
    --------
    >>> site.layer_coefficients(layers).duration > 0
    True
    """
    power, moment = Stacks([checked_layers(layers)]).integrals(tolerance=1e-7)[0].tolist()
    return LayerCoefficients(power, moment)


def checked_layers(layers: ArrayLike) -> Floats:
    rows = as_rows(layers, "layers", _PARTS)
    if not len(rows):
        raise InputError("layers needs at least the half-space")
    sound = rows > 0
    sound[:, :Q] &= np.isfinite(rows[:, :Q])  # an infinite Q is an undamped layer
    sound[-1, [THICKNESS, Q]] = True  # those of the half-space are not used
    if not sound.all():
        row, part = np.argwhere(~sound)[0]
        name = _PARTS[part]
        raise InputError(
            f"layer {row + 1}: {name} must be a positive number, not {rows[row, part]}"
        )
    return rows


class Stacks:
    """Many profiles, end to end, as the kernels take them."""

    def __init__(self, profiles: Sequence[Floats]) -> None:
        self._starts = np.cumsum([0, *map(len, profiles)])
        thickness_m, vs, density, q = np.concatenate([np.empty((0, 4)), *profiles]).T
        half_spaces = self._starts[1:] - 1
        thickness_m[half_spaces] = 0
        q[half_spaces] = np.inf
        speed = vs * np.sqrt(1 + 1j * (1 / q))  # damping makes the velocity complex
        self._time_s = thickness_m / speed
        self._impedance = density * speed
        self._jobs = [
            slice(start, min(start + _STACKS_PER_JOB, len(profiles)))
            for start in range(0, len(profiles), _STACKS_PER_JOB)
        ]

    def respond(self, frequency_hz: Floats, part: slice) -> Complexes:
        """The transfer function of this part of the profiles, as profiles x frequencies."""
        starts = self._starts[part.start : part.stop + 1]
        out = np.empty((len(starts) - 1, len(frequency_hz)), np.complex128)
        respond(self._time_s, self._impedance, starts, 2 * np.pi * frequency_hz, out)
        return out

    def band_power(self) -> Floats32:
        """G² from an outcrop of each half-space, as profiles x bands."""
        power = np.empty((len(self._starts) - 1, len(BAND_EDGES_HZ) - 1), np.float32)

        def work(part: slice) -> None:
            power[part] = band_power(np.abs(self.respond(BAND_SAMPLES_HZ, part)) / 2)

        run_all(work, self._jobs)
        return power

    def integrals(self, tolerance: float = 2e-3) -> Floats:
        """C_p and C_m of each profile. The tolerance is on the last halving, not on the error."""
        out = np.empty((len(self._starts) - 1, 2))

        def work(part: slice) -> None:
            starts = self._starts[part.start : part.stop + 1]
            integrate(self._time_s, self._impedance, starts, tolerance, out[part])

        run_all(work, self._jobs)
        return out


@helper
def _respond(
    time_s: Complexes,
    impedance: Complexes,
    first: int,
    last: int,
    omega: float,
    with_derivative: bool,
) -> tuple[complex, complex]:
    """H, and if `with_derivative` is set dH/dω."""
    motion = 1 + 0j
    stress = 0j
    d_motion = 0j
    d_stress = 0j
    delay = 1 + 0j
    for layer in range(first, last):
        # Taking the delay out of the cosine and sine keeps thick, damped layers from overflowing.
        passage = cmath.exp(-1j * omega * time_s[layer])
        delay *= passage
        cos = 0.5 * (1 + passage * passage)
        sin = -0.5j * (1 - passage * passage)
        z = impedance[layer]
        per_z = z.conjugate() * (1 / (z.real**2 + z.imag**2))  # 1 / z, without a complex division
        motion_below = motion * cos + stress * sin * per_z
        stress = stress * cos - motion * sin * z
        motion = motion_below
        if with_derivative:
            d_motion_below = d_motion * cos + (d_stress * sin + time_s[layer] * stress) * per_z
            d_stress = d_stress * cos - (d_motion * sin + time_s[layer] * motion) * z
            d_motion = d_motion_below
    per_base = -1j * (1 / impedance[last].real)
    upgoing = motion + stress * per_base
    response = 2 * delay / upgoing
    return response, -response * (d_motion + d_stress * per_base) / upgoing


@kernel
def respond(
    time_s: Complexes, impedance: Complexes, starts: Ints, omega: Floats, out: Complexes
) -> None:
    """Fill `out` with H, as stacks x frequencies."""
    for stack in range(len(starts) - 1):
        first = starts[stack]
        last = starts[stack + 1] - 1
        for index in range(len(omega)):
            out[stack, index] = _respond(time_s, impedance, first, last, omega[index], False)[0]


@kernel
def integrate(
    time_s: Complexes, impedance: Complexes, starts: Ints, tolerance: float, out: Floats
) -> None:
    """The integrals of |H|² and |dH/dω|², by Simpson's rule, halving the step until they settle."""
    for stack in range(len(starts) - 1):
        first = starts[stack]
        last = starts[stack + 1] - 1
        travel_s = 0.0
        for layer in range(first, last):
            travel_s += time_s[layer].real
        # Resonances lie π / travel time apart: start with six points to each.
        count = 2 * int(min(16 + (_HIGH_RAD_S - _LOW_RAD_S) * travel_s, _MOST_INTERVALS // 8))
        # The sums are the trapezoid rule's, and gain only the new midpoints at each halving.
        power_sum = 0.0
        moment_sum = 0.0
        power = 0.0
        moment = 0.0
        start = 0
        stride = 1
        while count <= _MOST_INTERVALS:
            step = (_HIGH_RAD_S - _LOW_RAD_S) / count
            coarse_power = power_sum
            coarse_moment = moment_sum
            for index in range(start, count + 1, stride):
                h, dh = _respond(time_s, impedance, first, last, _LOW_RAD_S + index * step, True)
                weight = 0.5 if index == 0 or index == count else 1.0
                power_sum += weight * (h.real**2 + h.imag**2)
                moment_sum += weight * (dh.real**2 + dh.imag**2)
                if start == 0 and index % 2 == 0:  # the first pass has no coarser one before it
                    coarse_power += weight * (h.real**2 + h.imag**2)
                    coarse_moment += weight * (dh.real**2 + dh.imag**2)
            # Simpson's rule, from the trapezoid sums at this step and at twice this step.
            new_power = (4 * power_sum - 2 * coarse_power) * step / 3
            new_moment = (4 * moment_sum - 2 * coarse_moment) * step / 3
            settled = abs(new_power - power) <= tolerance * new_power
            settled &= abs(new_moment - moment) <= tolerance * new_moment
            power = new_power
            moment = new_moment
            count = 2 * count
            start = 1
            stride = 2
            if settled:
                break
        out[stack, 0] = power
        out[stack, 1] = moment

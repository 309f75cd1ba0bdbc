"""What caused a jump in the samples: the ground, or something that the instrument did.

`kernels.follow` stops at each jump. `examine` then looks at the samples after it, a window of half
a second at a time, and asks in turn:

1. Is it a spike or a step, after which the signal moves as it did before? That is a `Glitch`.
2. Is it a sharp edge, and then a smooth curve? If that stays on its side of the level before the
   edge, it is a calibration pulse.
3. Does it settle, as a slow step or a ringing spike does? Or does it go on as a pure sine?

Only what is recognised is taken out, and all else is the ground. In an earthquake the signal goes
on changing and has none of these shapes; after a spike or a step it is as calm as before.

A change is the absolute difference from one sample to the next. The noise is the largest recent
change before the jump, so during shaking it is the ground's own. A jump is a sample far beyond the
channel's running averages. Samples are accelerations in gal (cm/s²), with the baseline still in.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shakemesh.core.arrays import Floats
from shakemesh.waveforms.streaming.kernels import LARGEST_CHANGE, LAST, USUAL_CHANGE

WINDOW_S = 0.5
LEAST_WINDOW = 40  # samples; a digitiser's filter rings for some 30
_MOST_WINDOWS = 24  # then a cause must be named, since the samples are being held back
_STANDS_OUT = 50  # an artefact's edge or spike is this many times the changes around it

# An isolated spike or step.
_LEAST_JUMP_NOISES = 8  # it is more than this many times the noise
_AS_BEFORE = 3  # a change within this factor of those before the jump is an ordinary one
_RINGING_FACTOR = 200  # and so is one that is this many times smaller than the jump
_WANDER_FACTOR = 100  # a spike may leave the level shifted by the jump over this, besides the noise
_HOLD_NOISES = 10  # a step's new level may vary by this many times the noise, and a little more
_MOVING_FACTOR = 150  # the ground moves if that level varies by more than the shift over this
_EDGE_FACTOR = 4  # a later change is another edge if it exceeds the first one's size over this

# A calibration pulse.
_PULSE_WINDOWS = 4  # how long it is watched for a swing to the other side
_SWING_SHARE = 0.3  # of its height: a swing this far past zero is the ground's

# A slow step, or a spike that rings.
_STEP_SHARE = 0.8  # of its largest size, at which a step stays
_REST_SHARE = 0.002  # of that size, within which the sensor is at rest again

# A calibration's sine.
_LEAST_SINE_GAL = 2.0  # from crest to trough, at the start of a stream
_LEAST_SINE_NOISES = 30  # the same, in units of the noise
_SINE_DISTORTION = 0.015  # the most that it departs from a sine, as a share of its range
_LEAST_SINE_CYCLES = 3  # a near-fault pulse has fewer
_SHAKING_SHARE = 2 * _SINE_DISTORTION  # of a calibration's range: a misfit that only shaking gives


class JumpCause(Enum):
    UNDECIDED = auto()  # until more samples come
    GROUND = auto()
    CALIBRATION = auto()


class Glitch(NamedTuple):
    """A spike or a step."""

    samples: int  # how many, from the jump on, are to be replaced
    shift_gal: float = 0.0  # how far a step moved the baseline
    rest_gal: float | None = None  # the new baseline, if the ground is at rest


def examine(gal: Floats, state: Floats, window: int) -> JumpCause | Glitch:
    """The cause of the jump with which `gal` begins.

    `state` is the channel's just before it, as `kernels` lays it out. `window` is in samples.
    """
    if len(gal) < window:
        return JumpCause.UNDECIDED
    noise_gal = state[LARGEST_CHANGE]
    before = np.concatenate([state[LAST : LAST + 1], gal[: window - 1]])
    changes = np.abs(gal[:window] - before)
    glitch = _isolated_glitch(gal[:window], changes, state)
    if glitch is not None:
        return glitch
    # The median stands for the changes around the edge, since a few large ones do not move it.
    has_sharp_edge = changes[: window // 2].max() > _STANDS_OUT * max(median(changes), noise_gal)
    if has_sharp_edge:
        return _after_an_edge(gal[: _PULSE_WINDOWS * window] - state[LAST], window)
    return _after_a_slow_onset(gal, state, window)


def examine_start(gal: Floats, window: int) -> JumpCause:
    """The cause of a stream's first samples: it may begin in the middle of a calibration's sine."""
    for length in range(2 * window, _MOST_WINDOWS * window + 1, window):
        if len(gal) < length:
            return JumpCause.UNDECIDED
        if np.ptp(gal[:length]) < _LEAST_SINE_GAL:
            return JumpCause.GROUND
        cycles = _cycles_of_sine(gal[:length], noise_gal=0)  # the noise is not yet known
        if not cycles:
            return JumpCause.GROUND
        if cycles >= _LEAST_SINE_CYCLES:
            return JumpCause.CALIBRATION
    return JumpCause.GROUND


def is_more_than_a_calibration(gal: Floats, earlier: Floats, calibration_gal: float) -> bool:
    """Whether a window, amid a calibration of that range, holds shaking that it cannot explain.

    A calibration is made of sines, decays and sharp edges, or else it repeats itself. `earlier` are
    the samples just before the window.
    """
    changes = np.abs(np.diff(gal))
    if changes.max() > _STANDS_OUT * median(changes):
        return False
    least_gal = _SHAKING_SHARE * max(calibration_gal, np.ptp(gal))
    if _misfit_to_a_sine(gal) <= least_gal:
        return False
    if len(earlier) < len(gal):
        return True
    differences = sliding_window_view(earlier, len(gal)) - gal
    return bool(differences.std(axis=1).min() > least_gal)


def median(values: Floats) -> float:
    """What `np.median` gives for finite values. On so few, that takes ten times as long."""
    ordered = np.sort(values)
    lower = ordered[(len(ordered) - 1) // 2]
    upper = ordered[len(ordered) // 2]
    return float((lower + upper) / 2)


def _isolated_glitch(gal: Floats, changes: Floats, state: Floats) -> Glitch | None:
    """A spike or a step in this window, around which the signal moves as before.

    The ground may be shaking meanwhile.
    """
    noise_gal = state[LARGEST_CHANGE]
    jump_gal = changes[: len(gal) // 2].max()
    if jump_gal <= _LEAST_JUMP_NOISES * noise_gal:
        return None
    if median(changes) >= max(_AS_BEFORE * state[USUAL_CHANGE], jump_gal / _STANDS_OUT):
        return None  # the signal goes on changing more than it did before
    # The glitch is the first run of outsized changes. A pause of a tenth of the window ends it.
    is_outsized = changes > max(_AS_BEFORE * noise_gal, jump_gal / _RINGING_FACTOR)
    # An index far beyond the window is appended, so that a pause follows the last run too.
    outsized = np.append(np.flatnonzero(is_outsized), 2 * len(gal))
    is_followed_by_pause = np.diff(outsized) > max(len(gal) // 10, 2)
    # The run's last change leads to this sample, which is the first after the spike or the edge.
    end = int(outsized[np.argmax(is_followed_by_pause)])
    shift_gal = gal[end] - state[LAST]
    # Meanwhile the signal may have wandered this far by itself, as a random walk does.
    wander_gal = _AS_BEFORE * noise_gal * math.sqrt(end + 1) + jump_gal / _WANDER_FACTOR
    if abs(shift_gal) > wander_gal:
        return _step(gal, changes, end, shift_gal, jump_gal, noise_gal)
    # It is a spike, unless a far larger change comes after it.
    return Glitch(end) if jump_gal <= _EDGE_FACTOR * changes[: end + 1].max() else None


def _step(
    gal: Floats, changes: Floats, end: int, shift_gal: float, jump_gal: float, noise_gal: float
) -> Glitch | None:
    """The step whose edge is over at `end`, if the new level holds until any next edge."""
    edges = end + 1 + np.flatnonzero(changes[end + 1 :] > jump_gal / _EDGE_FACTOR)
    after = gal[end : edges[0]] if len(edges) else gal[end:]
    holds_within_gal = abs(shift_gal) / _STANDS_OUT + _HOLD_NOISES * noise_gal
    if len(after) < 3 or np.ptp(after) > holds_within_gal:
        return None
    half = len(after) // 2
    later = after[half:]
    is_ground_moving = np.ptp(later) > max(noise_gal, abs(shift_gal) / _MOVING_FACTOR)
    if is_ground_moving:
        return Glitch(end, shift_gal)
    # If the first half varies far more than the second, the edge rings, and that half is false too.
    is_ringing = np.ptp(after) > 2 * np.ptp(later) + noise_gal
    false_samples = end + half if is_ringing else end
    return Glitch(false_samples, shift_gal, median(later))


def _after_an_edge(moved: Floats, window: int) -> JumpCause:
    """Tell a calibration pulse from the ground, by the curve that follows a sharp edge.

    The ground swings to the other side of zero, while a pulse only decays towards zero or ends in
    another edge. `moved` is the samples less the one before the edge.
    """
    peak_gal = moved[np.argmax(np.abs(moved[:window]))]
    size_gal = abs(peak_gal)
    # The edge lies in the first half of the window, so the curve is judged from there on.
    start = window // 2
    next_edges = start + np.flatnonzero(np.abs(np.diff(moved))[start:] > size_gal / _EDGE_FACTOR)
    curve = moved[start : next_edges[0]] if len(next_edges) else moved[start:]
    swings_over = (curve * np.sign(peak_gal) < -_SWING_SHARE * size_gal).any()
    if swings_over:
        return JumpCause.GROUND
    if len(next_edges) or len(moved) == _PULSE_WINDOWS * window:
        return JumpCause.CALIBRATION
    return JumpCause.UNDECIDED


def _after_a_slow_onset(gal: Floats, state: Floats, window: int) -> JumpCause | Glitch:
    """Look one window farther at a time, while it could be a step, a spike or a sine."""
    noise_gal = state[LARGEST_CHANGE]
    for length in range(window, _MOST_WINDOWS * window + 1, window):
        if len(gal) < length:
            return JumpCause.UNDECIDED
        moved = gal[:length] - state[LAST]
        size_gal = np.abs(moved).max()
        # A step stays on one side, however slow its edge.
        is_step = abs(moved[-1]) >= _STEP_SHARE * size_gal and size_gal > 2 * noise_gal
        # A spike has over a quarter of its energy in one sample, even if it rings.
        is_spike = size_gal > max(np.linalg.norm(moved) / 2, _STANDS_OUT * noise_gal)
        is_step_or_spike = is_step or is_spike
        is_at_rest = np.ptp(moved[-window:]) <= _REST_SHARE * size_gal + 2 * noise_gal
        if is_step_or_spike and is_at_rest:
            shift_gal = moved[-1] if is_step else 0.0
            rest_gal = median(gal[length - window : length])
            return Glitch(length - window, shift_gal, rest_gal)
        cycles = _cycles_of_sine(moved[window // 5 :], noise_gal)  # without its onset
        if cycles >= _LEAST_SINE_CYCLES and length > window:
            return JumpCause.CALIBRATION
        if is_at_rest or not (is_step_or_spike or cycles):
            return JumpCause.GROUND
    # The samples can be held no longer. A sine too slow to show enough cycles counts from one.
    return JumpCause.CALIBRATION if cycles >= 1 else JumpCause.GROUND


def _misfit_to_a_sine(gal: Floats) -> float:
    """The RMS by which the samples depart from a sine of any frequency, a decay or a ramp.

    In all of those, x(t - lag) + x(t + lag) is a fixed multiple of x(t), plus a constant. That
    multiple is fitted by least squares.
    """
    lag = len(gal) // 5
    middle = gal[lag:-lag]
    around = gal[: -2 * lag] + gal[2 * lag :]
    middle = middle - middle.mean()
    around = around - around.mean()
    if not middle.any():
        return math.inf
    misfit = around - middle * np.dot(middle, around) / np.dot(middle, middle)
    return float(misfit.std())


def _cycles_of_sine(gal: Floats, noise_gal: float) -> float:
    """How many cycles the samples hold, if they are a sine to within a little distortion; else 0.

    Any curve that fits, even a ramp, counts as at least half a cycle.
    """
    size = np.ptp(gal)
    if size <= _LEAST_SINE_NOISES * noise_gal:
        return 0.0
    swing = gal - gal.mean()
    if _misfit_to_a_sine(swing) > _SINE_DISTORTION * size + noise_gal:
        return 0.0
    # Samples near zero are left out, so that noise adds no crossings.
    sides = np.sign(swing[np.abs(swing) > size / 4])
    crossings = int(np.count_nonzero(np.diff(sides)))
    return max(crossings, 1) / 2

"""The compiled loops that run on every live sample. They use no later sample.

`follow` works on one channel. It takes out the baseline, and keeps running averages of how much
the signal moves. It stops at a sample that is far beyond those averages, a jump, which
`artefacts.py` then examines. It also counts signs of clipping, and of a sensor that stops dead.

`measure` works on a station's two horizontals after that, and gives the peaks of each second.

Both keep their state between calls in a plain array, whose places are named below.
"""

import math

from shakemesh.core.arrays import Floats
from shakemesh.core.runtime.compiling import helper, kernel
from shakemesh.waveforms.kernels import PEAKS, STATE, WIDTH, advance, biquad

# A channel's state, in gal. A change is from one sample to the next, and a size is from the
# baseline. Averages fade over a second, unless noted.
LAST = 0  # the latest sample, with its baseline still in it
BASELINE = 1
LARGEST_CHANGE = 2  # the recent peak, which fades
USUAL_CHANGE = 3  # the average
USUAL_SIZE = 4  # the average
LATEST_CHANGE = 5  # the average over `_LATEST_S`
QUIET_CHANGE = 6  # the lowest that the usual change has been: the sensor's noise
COLLAPSES = 7  # how many samples have shown a sudden stillness
CLIPS = 8  # how many have shown clipping
RESOLUTION = 9  # one count; zero if the samples are not whole numbers
FULL_SCALE = 10  # from this value up, a sample is clipped
EXTREMES = 11  # two places: the farthest sample upwards, and downwards
HITS = 13  # two places: how often each extreme has been met
CHANNEL_STATE = 15  # the array's length

# The state of `measure`, for each of the two horizontals in turn.
_FILTER_Z1 = 0  # the high-pass filter's two memories
_FILTER_Z2 = 1
_INTEGRAL = 2  # of the filtered acceleration, in cm/s
_LAST_SAMPLE = 3
_COMPONENT_STATE = 4
PAIR_STATE = 2 * _COMPONENT_STATE

# The order of a row of peaks. Sv has a place for each of SI's periods.
SI = 0
PGA = 1
PGV = 2
SV = 3

_BASELINE_S = 30.0  # its time constant: slow, so that it leaves the phase at 2.5 s alone
_AT_REST = 1e-30  # below this, arithmetic soon becomes a hundred times slower

# A jump.
_CALM_GAL = 1.0  # a channel is calm up to this usual change
_JUMP_USUAL = 12.0  # in a calm channel, a jump is this many times the usual change or size,
_LEAST_JUMP_GAL = 0.25  # and this much more
_JUMP_LARGEST = 5.0  # in a shaking one, it is this many times the largest change

# Clipping.
_LEAST_CLIP_GAL = 10.0  # no sensor clips lower
_CLIP_HITS = 3  # samples at one extreme
_ABRUPT_COUNTS = 10.0  # a change of more counts than this has not crept up to the extreme
_CLIP_NOISE_SHARE = 0.0005  # of the extreme: a clipped signal still wavers by this much

# Sudden stillness.
_LATEST_S = 0.05
_COLLAPSE_SHARE = 1 / 25  # the latest change has fallen below this share of the usual one,
_LEAST_COLLAPSE_GAL = 0.2  # which was at least this,
_QUIET_FACTOR = 3  # and is within this factor of the sensor's noise
_QUIET_RISE_GAL_S = 1e-4  # how fast the estimate of that noise may rise

# A flat channel.
_DEAD_SHARE = 0.005  # its range is under this share of the other horizontal's,
_MOVING_GAL = 5.0  # whose range is over this,
_LEAST_COMPARED_S = 0.5  # during at least this long


@helper
def _is_jump(change: float, size: float, state: Floats) -> bool:
    if state[USUAL_CHANGE] > _CALM_GAL:
        return bool(change > _JUMP_LARGEST * state[LARGEST_CHANGE])
    # It is held against averages, not the peak, so that neither ringing nor a slow rise passes.
    excess = max(change - _JUMP_USUAL * state[USUAL_CHANGE], size - _JUMP_USUAL * state[USUAL_SIZE])
    return bool(excess > _LEAST_JUMP_GAL)


@helper
def _has_collapsed(state: Floats) -> bool:
    """Shaking dies away. If it stops dead, so has the sensor, or a gap has been filled."""
    is_quiet = state[LATEST_CHANGE] <= _QUIET_FACTOR * state[QUIET_CHANGE]
    least_gal = max(state[LATEST_CHANGE] / _COLLAPSE_SHARE, _LEAST_COLLAPSE_GAL)
    return bool(is_quiet and state[USUAL_CHANGE] > least_gal)


@helper
def _is_clipped(x: float, moved: float, change: float, state: Floats) -> bool:
    """Whether the sample `x` is at full scale, or is one of several at the same extreme.

    `moved` is `x` less the baseline. A smooth crest may also rest on one value, but it creeps up
    to it, so hits are counted only from one that came abruptly.
    """
    side = 0 if moved > 0 else 1
    height = x if moved > 0 else -x
    extreme = state[EXTREMES + side]
    noise = _CLIP_NOISE_SHARE * abs(moved)
    is_abrupt = change > _ABRUPT_COUNTS * max(state[RESOLUTION], noise)
    is_again = height == extreme or (height >= extreme - noise and change <= 2 * noise)
    if height > extreme + noise:  # a new extreme, so the count starts again
        state[HITS + side] = 1.0 if is_abrupt else 0.0
    elif is_again and (is_abrupt or state[HITS + side] > 0):
        state[HITS + side] += 1
    state[EXTREMES + side] = max(extreme, height)
    return bool((is_again and state[HITS + side] >= _CLIP_HITS) or abs(x) >= state[FULL_SCALE])


@kernel
def is_lopsided(samples: Floats, step_s: float) -> bool:
    """Whether one horizontal hardly moves beside the other."""
    x_low = samples[0, -1]
    x_high = samples[0, -1]
    y_low = samples[1, -1]
    y_high = samples[1, -1]
    for n in range(1, samples.shape[1]):
        x_low = min(x_low, samples[0, n])
        x_high = max(x_high, samples[0, n])
        y_low = min(y_low, samples[1, n])
        y_high = max(y_high, samples[1, n])
    less = min(x_high - x_low, y_high - y_low)
    more = max(x_high - x_low, y_high - y_low)
    is_telling = samples.shape[1] * step_s > _LEAST_COMPARED_S and more > _MOVING_GAL
    return bool(is_telling and less < _DEAD_SHARE * more)


@kernel
def is_within(peaks: Floats, earlier: Floats, factor: float) -> bool:
    """Whether no peak is above `factor` times its earlier value. NumPy takes far longer to say."""
    is_every_within = True
    for column in range(len(peaks)):
        is_every_within &= peaks[column] <= factor * earlier[column]
    return is_every_within


@kernel
def follow(gal: Floats, state: Floats, step_s: float, trusted: int) -> int:
    """Take the baseline out, in place, up to the first jump. Returns how many samples that is.

    The first `trusted` samples are no jump. Clips and collapses are counted in the state.
    """
    # The share of an average that is kept at each sample.
    fading = math.exp(-step_s)
    brief = math.exp(-step_s / _LATEST_S)
    for n in range(len(gal)):
        x = gal[n]
        change = abs(x - state[LAST])
        size = abs(x - state[BASELINE])
        if n >= trusted and _is_jump(change, size, state):
            return n
        state[LARGEST_CHANGE] = max(state[LARGEST_CHANGE] * fading, change, _AT_REST)
        state[USUAL_CHANGE] = max(state[USUAL_CHANGE] * fading + change * (1 - fading), _AT_REST)
        state[USUAL_SIZE] = max(state[USUAL_SIZE] * fading + size * (1 - fading), _AT_REST)
        state[LATEST_CHANGE] = max(state[LATEST_CHANGE] * brief + change * (1 - brief), _AT_REST)
        state[QUIET_CHANGE] = min(
            state[QUIET_CHANGE] + step_s * _QUIET_RISE_GAL_S, state[USUAL_CHANGE]
        )
        if _has_collapsed(state):
            state[COLLAPSES] += 1
        state[LAST] = x
        gal[n] = x - state[BASELINE]
        if size > _LEAST_CLIP_GAL and _is_clipped(x, gal[n], change, state):
            state[CLIPS] += 1
        if size > _AT_REST:
            state[BASELINE] += gal[n] * step_s / _BASELINE_S
    return len(gal)


@helper
def _reset_velocity(state: Floats, component: int) -> None:
    at = _COMPONENT_STATE * component
    state[at + _FILTER_Z1] = 0.0
    state[at + _FILTER_Z2] = 0.0
    state[at + _INTEGRAL] = 0.0


@helper
def _next_velocity(
    state: Floats, component: int, high_pass: Floats, gal: float, step_s: float
) -> float:
    """High-pass one sample, and add it to the trapezoid integral."""
    at = _COMPONENT_STATE * component
    passed, z1, z2 = biquad(high_pass, gal, state[at + _FILTER_Z1], state[at + _FILTER_Z2])
    state[at + _FILTER_Z1] = z1
    state[at + _FILTER_Z2] = z2
    state[at + _INTEGRAL] += passed * step_s
    return float(state[at + _INTEGRAL] - passed * step_s / 2)


@kernel
def measure(
    packs: Floats,
    state: Floats,
    high_pass: Floats,
    si_weights: Floats,
    samples: Floats,
    step_s: float,
    y_weight: float,
    triggers: Floats,
    peaks: Floats,
) -> tuple[bool, bool]:
    """Write into `peaks` those of samples[:, 1:] alone. samples[:, 0] is room for the one before.

    Returns whether a peak reaches its trigger, and whether a sample is missing. NaN stands for a
    missing sample, and the ground is taken as at rest there. `y_weight` is as for `advance`.
    """
    pack = packs[0]
    lacks = False
    for component in range(2):
        samples[component, 0] = state[_COMPONENT_STATE * component + _LAST_SAMPLE]
    pga_squared = 0.0
    pgv_squared = 0.0
    for n in range(1, samples.shape[1]):
        for component in range(2):
            if math.isnan(samples[component, n]):
                lacks = True
                samples[component, n] = 0.0
                _reset_velocity(state, component)
        x = samples[0, n]
        y = samples[1, n]
        vx = _next_velocity(state, 0, high_pass, x, step_s)
        vy = _next_velocity(state, 1, high_pass, y, step_s)
        pga_squared = max(pga_squared, x * x + y_weight * y * y, y * y)
        pgv_squared = max(pgv_squared, vx * vx + y_weight * vy * vy, vy * vy)
    for component in range(2):
        state[_COMPONENT_STATE * component + _LAST_SAMPLE] = samples[component, -1]
    # What has all but died away is set to zero, and so are the oscillators' earlier peaks.
    for at in range(len(state)):
        state[at] = state[at] if abs(state[at]) > _AT_REST else 0.0
    for at in range(STATE * WIDTH, PEAKS * WIDTH):
        pack[at] = pack[at] if abs(pack[at]) > _AT_REST else 0.0
    for at in range(PEAKS * WIDTH, len(pack)):
        pack[at] = 0.0
    advance(packs, samples, y_weight)
    peaks[SI] = 0.0
    peaks[PGA] = math.sqrt(pga_squared)
    peaks[PGV] = math.sqrt(pgv_squared)
    for lane in range(len(si_weights)):
        # These two rows hold the peak velocity of the vector or of x, and that of y.
        squared = max(pack[(PEAKS + 1) * WIDTH + lane], pack[(PEAKS + 3) * WIDTH + lane])
        peaks[SV + lane] = math.sqrt(squared)
        peaks[SI] += peaks[SV + lane] * si_weights[lane]
    is_strong = False
    for column in range(len(peaks)):
        is_strong |= peaks[column] >= triggers[column]
    return is_strong, lacks

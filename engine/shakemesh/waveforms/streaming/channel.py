"""One horizontal's samples: put in order, rid of offset and artefacts, with NaN for the missing.

Samples pass through three queues. Pieces wait in `_waiting` until they are next in time. Their
samples then wait in `_raw`: usually not at all, but after a jump until its cause is known. With
the baseline and any artefact taken out, they wait in `_clean` until the meter pulls them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Floats
from shakemesh.waveforms.streaming import kernels as k
from shakemesh.waveforms.streaming.artefacts import (
    LEAST_WINDOW,
    WINDOW_S,
    Glitch,
    JumpCause,
    examine,
    examine_start,
    is_more_than_a_calibration,
    median,
)

_REORDER_WAIT_S = 2.0  # how long to wait for a piece that others have overtaken
_MOST_WAITING = 32  # pieces that may wait for it
_FULL_SCALE_COUNTS = 0.8 * 2**23  # near the end of a 24-bit digitiser's range
_LEAST_FULL_SCALE_GAL = 200.0  # if those counts are less than this, it is no such digitiser
_HARMLESS_SAMPLES = 3  # this many can be bridged without hiding a peak
_LONGEST_WAIT_S = 600.0  # the longest gap that is filled, and calibration that is skipped
_SHAKING_WINDOWS = 4  # in a row end a calibration; a change in it spoils only one or two
_SKIPPED_WINDOWS = 12  # are kept, to see whether a calibration repeats itself
_NOTHING = np.empty(0)

NoteFault = Callable[[str], None]  # takes the name of a fault


class Piece(NamedTuple):
    """A run of one channel's samples, as one miniSEED record holds them."""

    start_ns: int
    counts: NDArray[Any]
    gal_per_count: float
    is_calibration: bool = False


class Channel:
    """`take` gives it pieces, in any order. `pull` takes the clean samples out, in time order."""

    def __init__(self, step_s: float, note_fault: NoteFault) -> None:
        self._step_s = step_s
        self._step_ns = step_s * 1e9
        self._note_fault = note_fault
        self._window = max(round(WINDOW_S / step_s), LEAST_WINDOW)
        self._state = np.full(k.CHANNEL_STATE, np.nan)
        self._waiting: list[Piece] = []
        self._raw = _NOTHING
        self._clean = _NOTHING
        self._waiting_since_s = 0.0
        self._gal_per_count = 0.0
        self._calibration_gal = 0.0  # the range of the calibration that is being skipped, if any
        self._skip_until_ns = 0
        self._shaking_windows = 0  # in a row, within that calibration
        self._skipped = _NOTHING  # its latest samples
        self._has_baseline = False
        self.next_ns: int | None = None  # the time of the sample that is due next
        self.doubts_ns: list[tuple[int, int]] = []  # spans that may hide a peak

    @property
    def clean_start_ns(self) -> int:
        """The start of the samples that can be pulled."""
        return self.clean_end_ns - round(len(self._clean) * self._step_ns)

    @property
    def clean_end_ns(self) -> int:
        assert self.next_ns is not None
        if not len(self._raw):
            return self.next_ns
        return self.next_ns - round(len(self._raw) * self._step_ns)

    def take(self, piece: Piece, now_s: float) -> None:
        is_next = (
            self.next_ns is not None and abs(piece.start_ns - self.next_ns) < self._step_ns / 2
        )
        if is_next and not self._waiting and len(piece.counts):  # as nearly every piece is
            self._append(piece, 0)
            return
        if not self._waiting:
            self._waiting_since_s = now_s
        self._waiting.append(piece)
        self.release(now_s)

    def release(self, now_s: float) -> None:
        """Go on with the pieces that are next in time, or have waited long enough."""
        waiting = self._waiting
        if len(waiting) > 1:
            waiting.sort(key=lambda piece: piece.start_ns)
        while waiting:
            ahead_ns = 0 if self.next_ns is None else waiting[0].start_ns - self.next_ns
            missing = round(ahead_ns / self._step_ns)  # negative if it repeats samples
            is_patient = now_s - self._waiting_since_s < _REORDER_WAIT_S
            if missing > _HARMLESS_SAMPLES and is_patient and len(waiting) <= _MOST_WAITING:
                return
            piece = waiting.pop(0)
            has_new_samples = -missing < len(piece.counts)
            if has_new_samples:
                self._append(piece, missing)

    def pull(self, from_ns: int, into: Floats) -> None:
        """Fill `into` with the samples from that time on, and forget all before its end."""
        if self.next_ns is None:
            into[:] = np.nan
            return
        first = round((from_ns - self.clean_start_ns) / self._step_ns)
        if first == 0 and len(into) == len(self._clean):  # the usual case
            into[:] = self._clean
            self._clean = _NOTHING
            return
        end = max(first + len(into), 0)
        known = self._clean[max(first, 0) : end]
        if len(known) == len(into):
            into[:] = known
        else:
            into[:] = np.nan
            into[max(-first, 0) :][: len(known)] = known
        self._clean = self._clean[end:]

    def _append(self, piece: Piece, missing: int) -> None:
        """Add the next piece. `missing` samples lie before it; a negative number are repeats."""
        counts = piece.counts[-missing:] if missing < 0 else piece.counts
        gal = counts * piece.gal_per_count
        if missing > _HARMLESS_SAMPLES:
            self._note_fault("gap")
            self._restart(missing)
        elif missing > 0:  # as when a clock is nudged
            gal = np.concatenate([np.full(missing, gal[0]), gal])
        if piece.gal_per_count != self._gal_per_count:
            self._restart(0)
            self._set_gain(piece)
        self.next_ns = piece.start_ns + round(len(piece.counts) * self._step_ns)
        is_damaged = piece.counts.dtype.kind != "i" and not np.isfinite(gal).all()
        if piece.is_calibration or is_damaged:
            self._note_fault("calibration" if piece.is_calibration else "damaged record")
            self._restart(len(gal))
            return
        gal = gal.astype(np.float64, copy=False)
        self._raw = np.concatenate([self._raw, gal]) if len(self._raw) else gal
        while len(self._raw):
            can_go_on = self._clean_next()
            if not can_go_on:
                break

    def _clean_next(self) -> bool:
        """Pass on the next samples. Returns False if more must come first."""
        if self._calibration_gal:
            return self._skip_calibration()
        if not self._has_baseline:
            cause = examine_start(self._raw, self._window)
            if cause is JumpCause.GROUND:
                self._find_baseline()
        else:
            self._follow(trusted=0)
            if not len(self._raw):  # there was no jump
                return False
            cause = self._examine_jump()
        if cause is JumpCause.CALIBRATION:
            self._note_fault("calibration")
            self._calibration_gal = np.ptp(self._raw)
            self._shaking_windows = 0
            self._skipped = _NOTHING
            self._skip_until_ns = self.clean_end_ns + round(_LONGEST_WAIT_S * 1e9)
        return cause is not JumpCause.UNDECIDED

    def _examine_jump(self) -> JumpCause:
        """Deal with the jump that `_raw` begins with. After a glitch, the ground goes on."""
        cause = examine(self._raw, self._state, self._window)
        if isinstance(cause, Glitch):
            self._bridge(cause)
            return JumpCause.GROUND
        if cause is JumpCause.GROUND:
            self._raise_averages(self._raw[: self._window])
            self._follow(trusted=1)
        return cause

    def _follow(self, trusted: int) -> None:
        """Pass on the samples up to the next jump. The first `trusted` are taken as no jump."""
        count = k.follow(self._raw, self._state, self._step_s, trusted)
        for counted, fault in ((k.CLIPS, "clipping"), (k.COLLAPSES, "sudden stillness")):
            if self._state[counted]:
                self._state[counted] = 0
                self._note_fault(fault)
                self._mark_doubtful(count)
        self._pass_on(self._raw[:count], count)

    def _raise_averages(self, gal: Floats) -> None:
        """The ground has begun to shake like this, so more of the same is no jump."""
        state = self._state
        state[k.USUAL_CHANGE] = max(state[k.USUAL_CHANGE], median(np.abs(np.diff(gal))))
        state[k.LATEST_CHANGE] = state[k.USUAL_CHANGE]
        state[k.USUAL_SIZE] = max(state[k.USUAL_SIZE], median(np.abs(gal - state[k.BASELINE])))

    def _bridge(self, glitch: Glitch) -> None:
        """Put a straight line in place of the false samples, and move the baseline by any step."""
        state = self._state
        count = glitch.samples
        self._note_fault("step" if glitch.shift_gal else "spike")
        if count > _HARMLESS_SAMPLES:
            self._mark_doubtful(count)
        before_gal = state[k.LAST] - state[k.BASELINE]
        if glitch.rest_gal is None:
            state[k.BASELINE] += glitch.shift_gal
        else:
            state[k.BASELINE] = glitch.rest_gal
        state[k.LAST] = self._raw[count]
        line = np.linspace(before_gal, state[k.LAST] - state[k.BASELINE], count + 2)
        self._pass_on(line[1:-1], count)

    def _skip_calibration(self) -> bool:
        """Pass on one window as missing, and stop skipping once the sensor rests or shakes."""
        window = self._raw[: self._window]
        if len(window) < self._window:
            return False
        # Second differences measure the noise, since a smooth signal has almost none.
        noise_gal = median(np.abs(np.diff(window, 2)))
        rest_gal = self._calibration_gal / 2000 + 4 * noise_gal
        is_calm = np.ptp(window) < min(rest_gal, self._calibration_gal / 20)
        if is_more_than_a_calibration(window, self._skipped, self._calibration_gal):
            self._shaking_windows += 1
        else:
            self._shaking_windows = 0
        self._skipped = np.append(self._skipped, window)[-_SKIPPED_WINDOWS * self._window :]
        is_shaking = self._shaking_windows >= _SHAKING_WINDOWS
        if is_calm or is_shaking or self.clean_end_ns > self._skip_until_ns:
            self._calibration_gal = 0.0
            self._has_baseline = False
        self._pass_on(np.full(self._window, np.nan), self._window)
        return True

    def _find_baseline(self) -> None:
        """Find the baseline in the first second. A spike or a step may be in it."""
        first = self._raw[: 2 * self._window]
        state = self._state
        changes = np.abs(np.diff(first))
        usual = median(changes)
        low, middle, high = np.percentile(first, [5, 50, 95])
        state[k.LAST] = median(first[:5])
        has_glitch = changes.max() > max(np.ptp(first) / 3, 20 * usual)
        if has_glitch:  # start from the level before it, so that it is found as a jump
            state[k.BASELINE] = state[k.LAST]
        elif not low <= state[k.BASELINE] <= high:  # in shaking, the one from before is better
            state[k.BASELINE] = middle
        state[k.USUAL_CHANGE] = usual
        state[k.LARGEST_CHANGE] = 3 * usual
        state[k.USUAL_SIZE] = median(np.abs(first - middle))
        state[k.LATEST_CHANGE] = usual
        state[k.QUIET_CHANGE] = usual
        self._has_baseline = True

    def _set_gain(self, piece: Piece) -> None:
        """Start the state afresh, since what it holds is in the old gain."""
        state = self._state
        self._gal_per_count = piece.gal_per_count
        count_gal = abs(piece.gal_per_count) if piece.counts.dtype.kind == "i" else 0.0
        full_gal = count_gal * _FULL_SCALE_COUNTS
        state[:] = 0.0
        state[k.EXTREMES : k.HITS] = -math.inf
        state[k.BASELINE] = math.nan
        state[k.RESOLUTION] = count_gal
        state[k.FULL_SCALE] = full_gal if full_gal >= _LEAST_FULL_SCALE_GAL else math.inf

    def _restart(self, missing: int) -> None:
        """Pass on a gap of this many samples. Those still in `_raw` count as missing too."""
        if missing * self._step_s > _LONGEST_WAIT_S:  # `pull` gives NaN before the first sample
            self._raw = _NOTHING
            self._clean = _NOTHING
            missing = 0
        self._pass_on(np.full(len(self._raw) + missing, np.nan), len(self._raw))
        self._has_baseline = False

    def _mark_doubtful(self, count: int) -> None:
        """The next `count` samples may hide a peak."""
        from_ns = self.clean_end_ns
        self.doubts_ns.append((from_ns, from_ns + round(count * self._step_ns)))

    def _pass_on(self, clean: Floats, used: int) -> None:
        """Add these to the clean samples, in place of the first `used` raw ones."""
        self._clean = np.concatenate([self._clean, clean]) if len(self._clean) else clean
        self._raw = self._raw[used:]

"""Two horizontals, as they arrive, turned into the peaks of each second.

The two come in separate records. The meter measures as far as both have come, and goes on with
one alone when the other is overdue. A second with missing or doubtful samples is only a lower
bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.si import SI_DAMPING_PERCENT, SI_PERIODS_S, si_weights
from shakemesh.core.measures.table import Column
from shakemesh.waveforms.kernels import high_pass
from shakemesh.waveforms.oscillators import packs_at_rest
from shakemesh.waveforms.streaming import kernels as k
from shakemesh.waveforms.streaming.channel import Channel, NoteFault, Piece

COLUMNS = tuple(map(Column.parse, ["si", "pga", "pgv", *(f"sv_{p}" for p in SI_PERIODS_S)]))
LIVE_RULES = ("vector", "larger")  # under these, the peak of the whole is the largest of its parts
SI_WEIGHTS = si_weights(SI_PERIODS_S.tolist())

_PARTNER_WAIT_S = 5.0  # how long to wait for the other horizontal, beyond two records' length
_LONGEST_SECOND_S = 1.5  # a shorter remainder is measured in one go
# An oscillator that starts in mid-shaking can swing up to twice too far, for about this long.
_OVERSHOOT_NS = 3_000_000_000


@dataclass(slots=True)
class Second:
    """About a second; less where a record ends."""

    end_ns: int
    peaks: Floats  # of COLUMNS
    is_strong: bool  # it reaches a trigger
    is_lower_bound: bool


class Meter:
    def __init__(self, step_s: float, rule: str, triggers: Floats, note_fault: NoteFault) -> None:
        """`triggers` has a level for each column, and infinity for none."""
        self._step_s = step_s
        self._y_weight = 1.0 if rule == "vector" else 0.0
        self._triggers = triggers
        self._channels = (Channel(step_s, note_fault), Channel(step_s, note_fault))
        self._note_fault = note_fault
        periods_s = tuple(SI_PERIODS_S.tolist())
        dampings = (SI_DAMPING_PERCENT,) * len(periods_s)
        self._packs = packs_at_rest(step_s, periods_s, dampings).copy()
        self._state = np.zeros(k.PAIR_STATE)
        self._high_pass = high_pass(2, step_s)[0]
        self._heard_s = [-math.inf, -math.inf]  # when each horizontal last sent anything
        self._wait_s = _PARTNER_WAIT_S
        self._overshoots_until_ns = 0
        self._last_had_gap = True
        self.done_ns: int | None = None  # the samples up to this time have been measured

    def is_too_late(self, horizontal: int, start_ns: int) -> bool:
        """Whether the measuring has gone on without that sample."""
        passed_ns = max(self._channels[horizontal].next_ns or 0, self.done_ns or 0)
        return start_ns < passed_ns - self._step_s * 0.5e9

    def has_stalled(self, now_s: float) -> bool:
        x_heard_s, y_heard_s = self._heard_s
        return now_s - x_heard_s > self._wait_s and now_s - y_heard_s > self._wait_s

    def take(self, horizontal: int, piece: Piece, now_s: float) -> list[Second]:
        """Add a piece of horizontal 0 or 1. Returns the seconds that it completes."""
        if self.has_stalled(now_s):  # the partner gets its time to come back too
            self._heard_s = [now_s, now_s]
        self._heard_s[horizontal] = now_s
        wait_s = _PARTNER_WAIT_S + 2 * len(piece.counts) * self._step_s
        if wait_s > self._wait_s:
            self._wait_s = wait_s
        self._channels[horizontal].take(piece, now_s)
        return self._advance(now_s)

    def look(self, now_s: float, is_patient: bool = True) -> list[Second]:
        """Stop waiting for what is overdue. Returns the seconds that can then be measured."""
        for channel in self._channels:
            channel.release(now_s if is_patient else math.inf)
        return self._advance(now_s)

    def _advance(self, now_s: float) -> list[Second]:
        """Measure as far as both horizontals have come, or as far as either if one is overdue."""
        x, y = self._channels
        x_heard_s, y_heard_s = self._heard_s
        is_waiting = now_s - x_heard_s < self._wait_s and now_s - y_heard_s < self._wait_s
        if is_waiting:
            if x.next_ns is None or y.next_ns is None:
                return []
            until_ns = min(x.clean_end_ns, y.clean_end_ns)
        else:
            if x.next_ns is None and y.next_ns is None:
                return []
            until_ns = max(channel.clean_end_ns for channel in self._begun_channels())
        if self.done_ns is None:
            self.done_ns = min(channel.clean_start_ns for channel in self._begun_channels())
        if until_ns <= self.done_ns:
            return []
        left = round((until_ns - self.done_ns) / 1e9 / self._step_s)
        seconds = []
        while left > 0:
            count = left if left * self._step_s < _LONGEST_SECOND_S else round(1 / self._step_s)
            left -= count
            seconds.append(self._measure(count))
        if seconds:
            self.done_ns = until_ns  # the records' own times, so that drift does not add up
        return seconds

    def _begun_channels(self) -> list[Channel]:
        return [channel for channel in self._channels if channel.next_ns is not None]

    def _measure(self, count: int) -> Second:
        assert self.done_ns is not None
        samples = np.empty((2, count + 1))
        peaks = np.empty(len(COLUMNS))
        from_ns = self.done_ns
        x, y = self._channels
        end_ns = from_ns + round(count * self._step_s * 1e9)
        self.done_ns = end_ns
        x.pull(from_ns, samples[0, 1:])
        y.pull(from_ns, samples[1, 1:])
        is_strong, has_gap = k.measure(
            self._packs, self._state, self._high_pass, SI_WEIGHTS, samples,
            self._step_s, self._y_weight, self._triggers, peaks,
        )  # fmt: skip
        shakes_by_a_gap = is_strong and (has_gap or self._last_had_gap)
        self._last_had_gap = has_gap
        if shakes_by_a_gap:
            self._overshoots_until_ns = end_ns + _OVERSHOOT_NS
        both_have_begun = x.next_ns is not None and y.next_ns is not None
        if from_ns < self._overshoots_until_ns and both_have_begun:
            # Halving keeps them lower bounds. PGA comes from no filter, so it cannot overshoot.
            peaks[k.SI] /= 2
            peaks[k.PGV] /= 2
            peaks[k.SV :] /= 2
        is_in_doubt = is_strong and not has_gap and k.is_lopsided(samples, self._step_s)
        if is_in_doubt:
            self._note_fault("flat channel")
        for channel in (x, y):
            if channel.doubts_ns:
                first_doubt_ns, _ = channel.doubts_ns[0]
                is_in_doubt |= first_doubt_ns < end_ns
                channel.doubts_ns = [span for span in channel.doubts_ns if span[1] > end_ns]
        return Second(end_ns, peaks, is_strong, has_gap or shakes_by_a_gap or is_in_doubt)


def joined(peaks: Floats, more: Floats) -> Floats:
    """The peaks of two spans together. SI is that of their spectrum."""
    both = np.maximum(peaks, more)
    both[k.SI] = np.dot(both[k.SV :], SI_WEIGHTS)
    return both


def warm_up() -> None:
    """Compile or load every kernel that live waveforms need."""
    meter = Meter(0.01, "vector", np.zeros(len(COLUMNS)), lambda fault: None)
    noise = np.random.default_rng(0).normal(0, 1e4, (2, 300)).astype(np.int32)
    for horizontal, counts in enumerate(noise):
        meter.take(horizontal, Piece(0, counts, 1.0), 0.0)
    k.is_within(np.zeros(1), np.zeros(1), 1.0)

"""What stands for each station of an event: its latest report, its peaks and its shocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from shakemesh.live.events.shocks import History, Reading
from shakemesh.live.reports import (
    CORRECTION,
    LOWER_BOUND,
    PLACE_BYTES,
    WAVEFORM,
    WHOLE,
    Report,
    columns_named,
    strengths_of,
)

_DIGEST_BYTES = 8
_REMEMBERED = 32  # of a station's reports without a time; memory must not grow with its history


class Held(NamedTuple):
    latest: Report
    peak: Report  # each column's highest value, at the latest time and place
    onset_us: int | None  # the time of its first report above the trigger
    corrected_us: int | None  # a report no later than a correction cannot raise the peaks again
    recent: bytes  # digests by which to tell a repeat
    history: History
    shock_peak: Report  # like `peak`, of its latest shock alone

    @property
    def has_fallen(self) -> bool:
        """Whether the latest report gives less than a peak, or lacks a measure that came before."""
        return self.latest.numbers != self.peak.numbers

    @property
    def is_lower_bound(self) -> bool:
        return bool(self.peak.marks & LOWER_BOUND)


@dataclass
class Changes:
    latest: dict[str, Report] = field(default_factory=dict)
    peak: dict[str, Report] = field(default_factory=dict)
    repeats: set[int] = field(default_factory=set)  # positions among the reports
    stations: set[str] = field(default_factory=set)  # all of which anything has changed


class Standing:
    """Apart from corrections, it is the same in whatever order, and batches, the reports come."""

    def __init__(self, of: dict[str, Held] | None = None) -> None:
        self.of = of or {}
        self.fallen = {name for name, held in self.of.items() if held.has_fallen}

    def take(self, reports: Sequence[Report], replaying: bool = False) -> Changes:
        """Reports that are `replaying` from the journal are known to be no repeats."""
        changes = Changes()
        strengths = strengths_of(reports)
        for index, (report, strength) in enumerate(zip(reports, strengths, strict=True)):
            name = report.station
            before = self.of.get(name)
            digest = _digest(report)
            if before and digest and digest in before.recent and not replaying:
                changes.repeats.add(index)
                continue
            reading = Reading(report.time_us, strength, report.triggered, report.columns)
            if before:
                held = _after(before, report, reading, digest)
            else:
                held = first_held(report, reading, digest)
            self.of[name] = held
            if not before or held.latest is not before.latest:
                changes.latest[name] = held.latest
            if not before or held.peak is not before.peak:
                changes.peak[name] = held.peak
            if held != before:
                changes.stations.add(name)
            if held.has_fallen:
                self.fallen.add(name)
            else:
                self.fallen.discard(name)
        return changes


def first_held(report: Report, reading: Reading, digest: bytes) -> Held:
    onset_us = report.time_us if report.triggered else None
    corrected_us = report.time_us if report.marks & CORRECTION else None
    history = History.of(reading)
    return Held(report, report, onset_us, corrected_us, digest, history, report)


def _digest(report: Report) -> bytes:
    """For the reports whose repeat would look new: those without a time, and corrections."""
    if report.timed and not report.marks & CORRECTION and report.stated_us is None:
        return b""
    about = f"{report.columns}\n{report.clock_us}\n{report.marks}\n"
    return blake2b(about.encode() + report.numbers, digest_size=_DIGEST_BYTES).digest()


def _after(held: Held, report: Report, reading: Reading, digest: bytes) -> Held:
    latest, peak, onset_us, corrected_us, recent, history, shock_peak = held
    corrects = bool(report.marks & CORRECTION)
    if report.time_us > latest.time_us:
        latest = report
    elif report.time_us == latest.time_us:  # the larger value errs on the safe side
        latest = _joined(latest, report, max(latest.numbers, report.numbers), replacing=corrects)
    if corrects and (corrected_us is None or report.time_us >= corrected_us):
        peak = _joined(peak, report, latest.numbers, replacing=True)
        corrected_us = report.time_us
        peak = _joined(peak, latest, latest.numbers)
        shock_peak = peak
        history = history.corrected_by(reading)
    elif corrected_us is None or report.time_us > corrected_us:
        peak = _joined(peak, report, latest.numbers)
        # A waveform's report of a whole event sums it up, and says nothing of when it shook.
        if not report.marks & WHOLE:
            history = history.with_reading(reading)
            shock_peak = _shock_peak(held, history, report, latest, peak)
    else:
        latest = held.latest  # it repeats what was corrected
    if report.marks & WAVEFORM:
        was_lower_bound = held.is_lower_bound and not report.marks & WHOLE
        marks = peak.marks & ~LOWER_BOUND
        if was_lower_bound or report.marks & LOWER_BOUND:
            marks |= LOWER_BOUND
        if marks != peak.marks:
            peak = peak._replace(marks=marks)
        latest = peak
    if report.triggered and (onset_us is None or report.time_us < onset_us):
        onset_us = report.time_us
    recent = (digest + recent)[: _DIGEST_BYTES * _REMEMBERED]
    return Held(latest, peak, onset_us, corrected_us, recent, history, shock_peak)


def _shock_peak(
    held: Held, history: History, report: Report, latest: Report, peak: Report
) -> Report:
    shock = history.now.latest
    earlier = held.history.now.latest
    if not shock:
        return latest
    is_another = not earlier or earlier.begin_us < shock.begin_us
    so_far = latest if is_another else held.shock_peak
    if report.time_us < shock.begin_us:
        return so_far
    return peak if so_far is held.peak else _joined(so_far, report, latest.numbers)


def _joined(held: Report, other: Report, place: bytes, replacing: bool = False) -> Report:
    """Each column's larger value, or the other's if `replacing`. `held` itself if that is all."""
    names = held.columns
    if names == other.columns:
        values = other.values if replacing else np.maximum(held.values, other.values)
    else:
        of = dict(zip(columns_named(names), held.values.tolist(), strict=True))
        for column, value in zip(columns_named(other.columns), other.values.tolist(), strict=True):
            of[column] = value if replacing else max(value, of.get(column, value))
        columns = sorted(of, key=lambda column: column.order)
        names = " ".join(c.name for c in columns)
        values = np.array([of[c] for c in columns], "<f8")
    numbers = place[:PLACE_BYTES] + values.tobytes()
    rule = max(held.horizontal, other.horizontal)
    if (numbers, rule) == (held.numbers, held.horizontal) and other.time_us <= held.time_us:
        return held
    later = other if other.time_us > held.time_us else held
    if (numbers, rule, names) == (later.numbers, later.horizontal, later.columns):
        return later
    return later.with_numbers(rule, names, numbers)

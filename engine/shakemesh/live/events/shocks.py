"""Telling one station's shocks apart, from the strengths of its reports.

Sensors differ. One sends a single report after the shaking, another each higher peak, a third a
running value that decays. So a shock ends only when its readings have not risen for a while, and
the next begins with a reading that the last one cannot explain.

The result depends on the times of the reports, and not on their order: the latest reports are kept,
so that a late one can be put in its place.
"""

import bisect
from functools import reduce
from typing import NamedTuple

from shakemesh.impact.verdicts import SHOCKS_APART_S

_APART_US = round(SHOCKS_APART_S * 1e6)
_KEPT_READINGS = 64  # a report that is later still counts for the peaks alone
_SURGE = 2.0  # a reading so many times an earlier one is a new wave, not noise
_ABOVE_THE_LAST_SHOCK = 1.25  # late waves of one shock seldom add more
_REFINED = 1.1  # after a pause, a reading up to this times the peak only refines it


class Reading(NamedTuple):
    time_us: int
    strength: float  # a rough SI, in cm/s
    triggered: bool
    columns: str


class Shock(NamedTuple):
    begin_us: int
    surge_us: int  # when its readings last doubled
    rise_us: int  # when they last rose
    strength: float  # its highest
    was_calmer: bool  # the station was heard to be calmer before that surge
    is_later: bool  # it is not the station's first
    peak_before: float = 0.0  # the strength of the strongest shock before it


class Course(NamedTuple):
    """Where a station's readings have led, up to some time."""

    last: Reading | None = None
    latest: Shock | None = None
    strongest: Shock | None = None
    # Within the latest shock:
    strength_at_rise: float = 0.0
    strength_at_surge: float = 0.0
    lowest_since_rise: float = 0.0


_NO_COURSE = Course()


class History(NamedTuple):
    before: Course = _NO_COURSE  # up to the first of the readings
    readings: tuple[Reading, ...] = ()  # in order of time
    now: Course = _NO_COURSE

    @classmethod
    def of(cls, first: Reading) -> "History":
        return cls(_NO_COURSE, (first,), _after(_NO_COURSE, first))

    def with_reading(self, reading: Reading) -> "History":
        if not self.readings or reading > self.readings[-1]:
            readings = (*self.readings, reading)
            now = _after(self.now, reading)
        elif reading in self.readings or (self.before.last and reading <= self.before.last):
            return self
        else:
            readings = tuple(sorted((*self.readings, reading)))
            now = reduce(_after, readings, self.before)
        if len(readings) > _KEPT_READINGS:
            return History(_after(self.before, readings[0]), readings[1:], now)
        return History(self.before, readings, now)

    def corrected_by(self, correction: Reading) -> "History":
        """A correction replaces all that came before it."""
        later = (x for x in self.readings if x.time_us > correction.time_us)
        return reduce(History.with_reading, later, History.of(correction))

    def has_gap(self, first_us: float, last_us: float) -> bool:
        """Whether the station spoke before and after that span, and not within it."""
        position = bisect.bisect_left(self.readings, first_us, key=lambda x: x.time_us)
        return 0 < position < len(self.readings) and self.readings[position].time_us > last_us


def _after(course: Course, reading: Reading) -> Course:
    time_us, strength, triggered, _ = reading
    shock = course.latest
    if triggered and _begins_a_shock(course, reading):
        was_calmer = course.last is not None
        peak_before = course.strongest.strength if course.strongest else 0.0
        new = Shock(time_us, time_us, time_us, strength, was_calmer, shock is not None, peak_before)
        strongest = _stronger(course.strongest, new)
        return Course(reading, new, strongest, strength, strength, strength)
    at_rise = course.strength_at_rise
    at_surge = course.strength_at_surge
    lowest = course.lowest_since_rise
    if not (triggered and shock) or strength <= shock.strength:
        return Course(reading, shock, course.strongest, at_rise, at_surge, min(lowest, strength))

    begin_us, surge_us, rise_us, _, was_calmer, is_later, peak_before = shock
    if time_us - rise_us < _APART_US:
        rise_us = time_us
        at_rise = strength
        lowest = strength
        if strength >= _SURGE * at_surge:
            surge_us = time_us
            was_calmer = True
            at_surge = strength
    shock = Shock(begin_us, surge_us, rise_us, strength, was_calmer, is_later, peak_before)
    return Course(reading, shock, _stronger(course.strongest, shock), at_rise, at_surge, lowest)


def _begins_a_shock(course: Course, reading: Reading) -> bool:
    if course.latest is None or course.last is None:
        return True
    if (
        reading.time_us - course.latest.rise_us < _APART_US
        or reading.columns != course.last.columns
    ):
        return False
    if reading.strength >= _ABOVE_THE_LAST_SHOCK * course.strength_at_rise:
        return True
    if reading.strength >= _SURGE * course.lowest_since_rise:
        return True
    has_paused = reading.time_us - course.last.time_us >= _APART_US
    peak = course.latest.strength
    repeats_the_peak = peak <= reading.strength <= _REFINED * peak
    return has_paused and not repeats_the_peak


def _stronger(earlier: Shock | None, later: Shock) -> Shock:
    return earlier if earlier and earlier.strength >= later.strength else later

"""Each station's status at one moment: has it spoken for this shock, is it awaited, or overdue?

A station is missing if it has not reported, or has missed the shaking (missed.py). Whether it is
overdue goes by the service's clock. That only decides how long to wait: in the end, every missing
station is overdue. A station has *got through* if it has been heard in the present shock.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.geometry.geodesy import east_north_up
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.impact.evidence import Status
from shakemesh.impact.verdicts import FEWEST_STATIONS, SHOCKS_APART_S
from shakemesh.live.events.arrivals import Arrivals
from shakemesh.live.events.missed import (
    SLACK_S,
    WHILE_RISING,
    WITNESSES,
    Missed,
    Witnesses,
    diminished,
)

_STATIONS_ALIKE = 16  # a station's nearest, of which most must have got through
_PATIENCE_S = 2.5  # if half or fewer have, the wait is this over their share: 10 s for a quarter
_LATE_S = 1.0  # a report that comes so long after the S wave shows a slow link
_CATCHING_UP_S = 20.0  # if late reports at their present rate would fill all gaps within this
_FRONT_STATIONS = 5  # the latest to be heard, which mark the front of the reports
_SPACING_STATIONS = 20  # the latest to be heard, which show the spacing at the front
_GAPS_IN_A_PAUSE = 4  # of the usual gaps between two stations' reports


class LoneTriggers(NamedTuple):
    """Stations whose peak came well before any other's trigger."""

    is_knocked: Flags
    may_be_slow: Flags  # it was heard with the others, so its clock may as well be slow


@dataclass(frozen=True)
class Timing:
    """For one event at one moment."""

    arrivals: Arrivals
    is_excluded: Flags
    shaken_si: float  # beside this much, a sound station would have reported
    quiet_s: float  # the pause that closes an event; half of it is the longest wait for a station
    now_s: float  # on the service's clock

    @cached_property
    def is_counted(self) -> Flags:
        return np.asarray(self.arrivals.has_reported & ~self.is_excluded)

    @cached_property
    def has_triggered(self) -> Flags:
        return np.asarray(self.is_counted & ~np.isnan(self.arrivals.onset_s))

    @cached_property
    def still_s(self) -> float:
        """Since a station was last new, or its reading doubled."""
        return self.now_s - float(np.fmax.reduce(self.arrivals.news_at_s, initial=-np.inf))

    @property
    def has_settled(self) -> bool:
        """Whether time alone can change nothing more."""
        return self.still_s >= self.quiet_s / 2

    def statuses(self) -> tuple[NDArray[np.int8], Flags]:
        """Of each station, excluded or not; and which readings are to be left out of the map."""
        has_missed, is_far_too_low = self._missed
        is_missing = has_missed | ~self.is_counted
        is_overdue = self._overdue(is_missing)
        status = np.full(len(is_missing), Status.USED, np.int8)
        status[is_missing | self._is_ahead_of_the_wave()] = Status.AWAITED
        status[is_overdue] = Status.SILENT
        is_lower_bound = self.is_counted & self.arrivals.is_lower_bound
        status[is_lower_bound | (is_overdue & self.has_triggered)] = Status.LOWER_BOUND
        # A routine reading from before the shaking is left out at once, a far too low one later.
        is_left_out = (has_missed & ~self.has_triggered) | (is_far_too_low & is_overdue)
        return status, is_left_out

    @cached_property
    def lone_triggers(self) -> LoneTriggers:
        """Of the first few to trigger, those whose peak no wave links to any other's trigger."""
        arrivals = self.arrivals
        count = len(arrivals.stations)
        lone = LoneTriggers(np.zeros(count, bool), np.zeros(count, bool))
        rows = np.flatnonzero(self.has_triggered)
        if len(rows) < FEWEST_STATIONS:
            return lone
        onsets_s = arrivals.onset_s[rows]
        early_s = np.sort(onsets_s)[: FEWEST_STATIONS + 1]
        if np.diff(early_s).max() < SHOCKS_APART_S:
            return lone
        lags_s = arrivals.received_s - arrivals.last_s
        usual_lag_s = np.median(lags_s[rows])
        is_backlog = usual_lag_s >= self.quiet_s / 2  # then to be heard together shows nothing
        for row in rows[np.argsort(onsets_s)[:FEWEST_STATIONS]]:
            others = rows != row
            surge_s = arrivals.strongest.surge_s[row]
            apart_s = abs(onsets_s[others] - surge_s) - self._travel_s(rows[others], row)
            if surge_s < np.median(onsets_s) and apart_s.min() >= SHOCKS_APART_S:
                is_late = lags_s[row] - usual_lag_s >= SHOCKS_APART_S and not is_backlog
                said_no_more = not arrivals.latest.is_later[row]
                if is_late and said_no_more:
                    lone.may_be_slow[row] = True
                else:
                    lone.is_knocked[row] = True
        return lone

    def front(self, points_km: Floats, reach_km: Floats) -> tuple[Flags, Flags]:
        """With no station list: whether the reports have passed, and whether they have stopped.

        Reports arrive in order of distance, so the ground behind their front has been heard from.
        `reach_km` is how far off the stations are that decide each point's value.
        """
        arrivals = self.arrivals
        rows = np.flatnonzero(self._is_heard)
        rows = rows[np.argsort(arrivals.news_at_s[rows], kind="stable")]
        km = arrivals.stations.km
        near = arrivals.stations.nearest(points_km, 1, self._is_heard)
        reached_s = arrivals.news_at_s[near.rows[:, 0]] + near.km[:, 0] / S_WAVE_KM_S
        is_passed = _is_amid(km[rows], points_km, reach_km)
        # A coast has no stations beyond it. Routine readings come from anywhere, and blur a front.
        for some in (rows, rows[self.has_triggered[rows]]):
            if len(some) >= 2 * _FRONT_STATIONS:
                origin_km = km[some[:FEWEST_STATIONS]].mean(axis=0)
                front_km = np.linalg.norm(km[some[-_FRONT_STATIONS:]] - origin_km, axis=1).min()
                out_km = np.linalg.norm(points_km - origin_km, axis=1)
                is_behind = out_km + reach_km < front_km
                # Two earthquakes far apart also look like a front that has passed.
                due_s = np.minimum(arrivals.news_at_s[some[0]] + out_km / S_WAVE_KM_S, reached_s)
                is_in_time = due_s <= self.now_s + SLACK_S
                is_passed |= is_behind & is_in_time
        have_stopped = np.minimum(self.now_s - reached_s, self.still_s) >= self._pause_s(rows)
        return is_passed, have_stopped | self.has_settled

    def _pause_s(self, heard: Ints) -> float:
        """A pause this long is more than the gap between two reports. `heard` are in order."""
        if len(heard) < 2:
            return SLACK_S
        stations = self.arrivals.stations
        others = stations.nearest(stations.km[heard[-_SPACING_STATIONS:]], 2, self._is_heard)
        spacing_km = float(np.median(others.km[:, 1]))
        # A front that has passed n stations is about √n stations long.
        gap_s = spacing_km / (S_WAVE_KM_S * math.sqrt(len(heard)))
        return max(_GAPS_IN_A_PAUSE * gap_s, SLACK_S)

    @cached_property
    def _missed(self) -> Missed:
        witnesses = Witnesses(self.arrivals, self.is_counted, self.has_triggered, self.shaken_si)
        return witnesses.find_missed()

    @cached_property
    def _is_heard(self) -> Flags:
        return np.asarray(self.is_counted & ~self._missed.has_missed)

    def _is_ahead_of_the_wave(self) -> Flags:
        """Stations that have spoken, but that a stronger surge may still be on its way to."""
        arrivals = self.arrivals
        latest = arrivals.latest
        was_calmer = self.has_triggered & latest.was_calmer
        if self.has_settled or not was_calmer.any():
            return np.zeros(len(was_calmer), bool)
        strongest = int(np.argmax(np.where(was_calmer, latest.strength, -1)))
        travel_s = self._travel_s(np.arange(len(was_calmer)), strongest)
        felt = diminished(latest.strength[strongest], travel_s * S_WAVE_KM_S)
        surge_s = latest.surge_s[strongest]
        # It should feel that surge, and well above its own peak.
        is_ahead = self.is_counted & (felt >= self.shaken_si)
        is_ahead &= felt >= WHILE_RISING * arrivals.strength
        # It spoke before the surge could be there, and has not surged itself.
        is_ahead &= arrivals.last_s < surge_s + travel_s - SLACK_S
        is_ahead &= ~(was_calmer & (latest.surge_s >= surge_s - SLACK_S))
        # And there has not yet been time for it to say so.
        is_ahead &= self.now_s < arrivals.news_at_s[strongest] + travel_s + SLACK_S
        return np.asarray(is_ahead)

    def _overdue(self, is_missing: Flags) -> Flags:
        """A wave has had time to get there, and most stations like it have got through."""
        arrivals = self.arrivals
        stations = arrivals.stations
        if self.has_settled or not is_missing.any():
            return is_missing
        is_overdue = np.zeros(len(stations), bool)
        if not (self.now_s - arrivals.news_at_s[self._is_heard] >= SLACK_S).any():
            return is_overdue
        rows = np.flatnonzero(is_missing)
        is_through = self._in_the_present_shock()
        through = np.flatnonzero(is_through)

        # It is due when an S wave gets there from an early station, or from a near one.
        # The very first reports may be of the P wave, or from a quick link, so they do not count.
        in_order = through[np.argsort(arrivals.news_at_s[through], kind="stable")]
        early = in_order[:FEWEST_STATIONS][-1]
        from_early_s = arrivals.news_at_s[early] + self._travel_s(rows, early)
        near = arrivals.neighbours(rows, WITNESSES, is_through, "got through")
        near = near.first(len(through))
        from_near_s = (arrivals.news_at_s[near.rows] + near.km / S_WAVE_KM_S).min(axis=1)
        waited_s = self.now_s - np.minimum(from_early_s, from_near_s)
        if not (waited_s >= SLACK_S).any():
            return is_overdue

        # The share that has got through: of all that are due, or of its nearest if that is more.
        alike = min(_STATIONS_ALIKE, len(stations))
        due = len(through) + int(np.count_nonzero(waited_s >= 0))
        of_all = len(through) / max(due, alike)
        if of_all <= 0.5 and len(through) <= FEWEST_STATIONS:
            return is_overdue  # so few say nothing of the links, nor that the ground was calm
        share = np.full(len(rows), of_all)
        if of_all <= 0.5:
            share = np.maximum(stations.share_of_neighbours(alike, is_through)[rows], share)

        # Where the ground was calm, a sound station need not report, so few do on any link.
        is_calm = (arrivals.strength[near.rows] < self.shaken_si).all(axis=1)
        is_usual = (share > 0.5) | is_calm
        is_overdue[rows] = waited_s >= np.where(is_usual, SLACK_S, _PATIENCE_S / share)
        overdue = int(np.count_nonzero(is_overdue))
        if overdue and self._are_catching_up(through, early, overdue):
            is_overdue[rows[~is_calm]] = False
        return is_overdue

    def _are_catching_up(self, through: Ints, early: int, overdue: int) -> bool:
        """Whether late reports come so fast that a slow link explains all that are missing."""
        news_at_s = self.arrivals.news_at_s
        recent = through[news_at_s[through] > self.now_s - SLACK_S]
        is_late = news_at_s[recent] > news_at_s[early] + self._travel_s(recent, early) + _LATE_S
        late = np.count_nonzero(is_late)
        return bool(late >= FEWEST_STATIONS and late / SLACK_S >= overdue / _CATCHING_UP_S)

    def _in_the_present_shock(self) -> Flags:
        """The stations that have been heard since the strongest shaking, or the latest, began."""
        arrivals = self.arrivals
        strength = np.where(self._is_heard, np.fmax(arrivals.strength, 0), -1)
        begin_s = arrivals.news_at_s[np.argmax(strength)] - SHOCKS_APART_S
        is_shaken = self._is_heard & self.has_triggered
        if is_shaken.any():
            begin_s = max(begin_s, arrivals.news_at_s[is_shaken].min())
        # A lull begins a new shock, once a few stations have been heard after it.
        news_at_s = np.sort(arrivals.news_at_s[self._is_heard])
        lulls = np.flatnonzero(np.diff(news_at_s) >= SHOCKS_APART_S)
        lulls = lulls[lulls < len(news_at_s) - FEWEST_STATIONS]
        if len(lulls):
            begin_s = max(begin_s, news_at_s[lulls[-1] + 1])
        return np.asarray(self._is_heard & (arrivals.news_at_s >= begin_s))

    def _travel_s(self, rows: Ints, origin: int) -> Floats:
        """Of an S wave, from one station to these."""
        km = self.arrivals.stations.km
        return np.asarray(cdist(km[origin, None], km)[0].take(rows) / S_WAVE_KM_S)


def _is_amid(stations_km: Floats, points_km: Floats, reach_km: Floats) -> Flags:
    """Whether all within reach of each point lies within the stations' outline."""
    if len(stations_km) >= FEWEST_STATIONS:
        east_north = east_north_up(1e3 * stations_km[0])[:2]
        with suppress(QhullError):  # they are in a line
            edges = ConvexHull(np.einsum("sa,da->sd", stations_km, east_north)).equations
            flat_km = np.einsum("pa,da->pd", points_km, east_north)
            outside_km = (np.einsum("pd,ed->pe", flat_km, edges[:, :2]) + edges[:, 2]).max(axis=1)
            return np.asarray(outside_km + reach_km <= 0)
    return np.zeros(len(points_km), bool)

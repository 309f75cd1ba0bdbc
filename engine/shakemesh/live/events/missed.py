"""Which stations missed the shaking: they spoke, but only before it, or had a gap in it.

Such a station's reading is a lower bound. Its neighbours are the witnesses: each is asked whether
it shook, strongly enough, at a time when the station said nothing. This goes by the reports' own
times alone, so the answer does not depend on the order in which they came.

A station's *strength* is its peak as a rough SI, in cm/s. Each of its shocks has three times: when
it *began* (the first trigger), its *surge* (the reading last doubled) and its last *rise*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.impact.evidence import Nearest
from shakemesh.impact.places import NEIGHBOURS
from shakemesh.impact.verdicts import SHOCKS_APART_S
from shakemesh.live.events.arrivals import Arrivals, ShockOfEach

SLACK_S = 2.0  # by which sound clocks, sensors and links may differ
WITNESSES = 3  # the fewest neighbours whose word is taken; one or two may be faulty
# A neighbour shows that a station missed something, if it later read so many times its peak:
WHILE_RISING = 1.5  # if it was seen to rise after the station had stopped
_IN_A_LATER_SHOCK = 0.5  # if that was in a shock of which the station said nothing
_FAR_STRONGER = 4.0  # more than the ground alone often explains
_FAR_TOO_LOW = 8.0  # and had been calm too; the station's reading is then not mapped
_SURELY_REPORTED = 2.0  # any kind of sensor reports a later shock so many times the earlier peak
_UNDIMINISHED_KM = 20.0  # beyond this, shaking is taken to fall as 1/r


class Missed(NamedTuple):
    """By station."""

    has_missed: Flags
    is_far_too_low: Flags  # its reading would only drag the map down


class _Testimony(NamedTuple):
    """Stations x their neighbours."""

    shook_later: Flags  # the neighbour shook while the station said nothing
    shows_missed: Flags  # the station missed something, or holds its peak and had none higher
    proves_missed: Flags  # it did, whatever kind of sensor it is
    shows_far_too_low: Flags


def diminished(strength: Floats, away_km: Floats) -> Floats:
    """What shaking of this strength implies at that distance."""
    return np.asarray(strength * _UNDIMINISHED_KM / np.maximum(away_km, _UNDIMINISHED_KM))


@dataclass(frozen=True)
class Witnesses:
    arrivals: Arrivals
    is_counted: Flags  # it has reported, and is not excluded
    has_triggered: Flags
    shaken_si: float  # beside this much, a sound station would have reported

    def find_missed(self) -> Missed:
        arrivals = self.arrivals
        count = len(arrivals.stations)
        if not self.has_triggered.any():
            return Missed(np.zeros(count, bool), np.zeros(count, bool))
        missed = Missed(self._spoke_only_before_the_event(), np.zeros(count, bool))
        may_testify = self.is_counted & ~missed.has_missed
        # A waveform is heard all the time, and its station says itself when it has a gap.
        rows = np.flatnonzero(may_testify & ~arrivals.is_waveform & self._could_have_missed())
        if not len(rows):
            return missed

        # Each station is its own nearest, and says nothing against itself.
        near = arrivals.neighbours(rows, NEIGHBOURS + 1, may_testify, "witnesses")
        if self._plainly_none(rows, near):
            return missed
        said = self._testimony(rows, near)
        # Half of the neighbours that shook later must agree.
        quorum = np.maximum(said.shook_later.sum(axis=1) / 2, self._needed)
        missed.has_missed[rows] = said.shows_missed.sum(axis=1) >= quorum
        missed.is_far_too_low[rows] = said.shows_far_too_low.sum(axis=1) >= quorum
        self._follow_dead_clusters(missed, rows, near, said)
        return missed

    @cached_property
    def _needed(self) -> int:
        """So many witnesses; fewer in a very small network."""
        half = int(np.count_nonzero(self.is_counted)) // 2
        return min(WITNESSES, max(half, 1))

    @cached_property
    def _shocks(self) -> tuple[ShockOfEach, ...]:
        """Those of each station that can testify. Mostly they are one and the same."""
        arrivals = self.arrivals
        if arrivals.latest.is_later.any():
            return arrivals.latest, arrivals.strongest
        return (arrivals.strongest,)

    def _spoke_only_before_the_event(self) -> Flags:
        """Stations whose routine readings all come before the first trigger."""
        arrivals = self.arrivals
        first_s = arrivals.onset_s[self.has_triggered].min()
        is_routine = self.is_counted & ~self.has_triggered & ~np.isnan(arrivals.stated_s)
        return np.asarray(is_routine & (arrivals.last_s < first_s - SLACK_S))

    def _plainly_none(self, rows: Ints, near: Nearest) -> bool:
        """A quick look for the usual case, in which no station was heard to rise.

        Only far stronger neighbours can then testify, and few stations have enough of those.
        """
        arrivals = self.arrivals
        if arrivals.latest.was_calmer.any():
            return False
        is_far_stronger = (
            arrivals.strength[near.rows] >= _FAR_STRONGER * arrivals.strength[rows, None]
        )
        could = np.flatnonzero(is_far_stronger.sum(axis=1) >= self._needed)
        if not len(could):
            return True
        said = self._testimony(rows[could], near.take(could))
        return not (said.shows_missed.sum(axis=1) >= self._needed).any()

    def _follow_dead_clusters(
        self, missed: Missed, rows: Ints, near: Nearest, said: _Testimony
    ) -> None:
        """Amid a dead cluster, no neighbour can testify. The witnesses of its rim do so instead.

        It works inwards from the rim, a ring of stations at a time, and adds them to `missed`.
        """
        stations = self.arrivals.stations
        has_missed, is_far_too_low = missed
        is_witness = np.zeros(len(stations), bool)
        is_witness[near.rows[said.proves_missed & has_missed[rows, None]]] = True
        has_few_witnesses = said.shook_later.sum(axis=1) < self._needed
        is_undecided = ~is_far_too_low[rows] & (has_few_witnesses | has_missed[rows])
        while is_witness.any():
            is_beside = (has_missed[near.rows] & np.isfinite(near.km)).any(axis=1)
            ring = rows[is_undecided & is_beside]
            if not len(ring):
                break
            is_undecided &= ~is_beside
            rim = stations.nearest(stations.km[ring], NEIGHBOURS, is_witness)
            of_rim = self._testimony(ring, rim)
            has_missed[ring] |= of_rim.proves_missed.sum(axis=1) >= self._needed
            is_far_too_low[ring] = of_rim.shows_far_too_low.sum(axis=1) >= self._needed

    def _could_have_missed(self) -> Flags:
        """A quick look that rules most stations out: nothing strong enough came after them."""
        arrivals = self.arrivals
        own = np.where(np.isnan(arrivals.strength), np.inf, arrivals.strength)
        highest = arrivals.strongest.strength[self.has_triggered].max()
        could = arrivals.has_several_reports & (_FAR_STRONGER * own <= highest)
        for shock in self._shocks:
            ratio = np.where(shock.surge_s > shock.begin_s, WHILE_RISING, _FAR_STRONGER)
            ratio[shock.is_later] = _IN_A_LATER_SHOCK
            rows = np.flatnonzero(self.has_triggered & (shock.strength >= self.shaken_si))
            rows = rows[np.argsort(shock.rise_s[rows])]
            # In order of time: the highest peak that this shock, or any later, could outdo.
            outdone = np.append((shock.strength / ratio)[rows], -1)
            most_outdone = np.maximum.accumulate(outdone[::-1])[::-1]
            first_later = np.searchsorted(shock.rise_s[rows], arrivals.last_s + SLACK_S)
            could |= most_outdone[first_later] >= own
        return np.asarray(could)

    def _testimony(self, rows: Ints, near: Nearest) -> _Testimony:
        """What the neighbours show of each station, in any of their shocks."""
        of_shocks = [self._testimony_of(shock, rows, near) for shock in self._shocks]
        return _Testimony(*np.logical_or.reduce(of_shocks))

    def _testimony_of(self, shock: ShockOfEach, rows: Ints, near: Nearest) -> _Testimony:
        arrivals = self.arrivals
        own = arrivals.strength[rows, None]
        silent_from_s = arrivals.last_s[rows, None] + SLACK_S
        # Sooner than this, the wave that the station reported may just have reached the neighbour.
        wave_passed_s = silent_from_s + near.km / S_WAVE_KM_S
        begin_s = shock.begin_s[near.rows]
        surge_s = shock.surge_s[near.rows]
        is_after = np.isfinite(near.km) & (surge_s > silent_from_s)
        is_well_after = surge_s > wave_passed_s

        felt = diminished(shock.strength[near.rows], near.km)
        is_strong = felt >= self.shaken_si
        is_far_stronger = is_strong & (felt >= _FAR_STRONGER * own)
        is_far_too_low = is_strong & (felt >= _FAR_TOO_LOW * own)

        # The neighbour was heard to be calmer, and then to grow while the station said nothing.
        was_calmer = shock.was_calmer[near.rows]
        went_on_rising = shock.rise_s[near.rows] > silent_from_s
        is_seen = was_calmer & (is_after | (is_far_too_low & went_on_rising))
        if shock is arrivals.strongest:  # a gap during a weaker shock hides no peak
            is_seen |= self._in_gaps(rows, surge_s, is_far_stronger & ~is_after)
        # A lone report with no time may have been long on its way, and then tells nothing.
        has_telling_time = ~np.isnan(arrivals.stated_s) | ~self.has_triggered
        came_too_early = is_well_after & has_telling_time[rows, None]
        is_stronger_and_later = is_far_stronger & (is_seen | came_too_early)

        is_rising = (surge_s > begin_s) & (felt >= WHILE_RISING * own)
        own_begin_s = np.nan_to_num(arrivals.latest.begin_s[rows, None], nan=-np.inf)
        is_new = shock.is_later[near.rows] & (begin_s >= own_begin_s + SHOCKS_APART_S)
        is_new &= begin_s > wave_passed_s
        is_new &= felt >= _IN_A_LATER_SHOCK * own
        # A sensor that holds its peak says nothing of a later shock that is no stronger.
        outdoes = is_new & (felt >= _SURELY_REPORTED * shock.peak_before[near.rows])
        is_strong_later = is_strong & is_well_after
        return _Testimony(
            shook_later=is_after | is_seen,
            shows_missed=is_stronger_and_later | (is_strong_later & (is_rising | is_new)),
            proves_missed=is_stronger_and_later | (is_strong_later & (is_rising | outdoes)),
            shows_far_too_low=is_seen & is_far_too_low,
        )

    def _in_gaps(self, rows: Ints, surges_s: Floats, is_asked: Flags) -> Flags:
        """Whether each surge fell between two of the station's reports, and near neither."""
        arrivals = self.arrivals
        may_have_gap = arrivals.has_several_reports[rows] & ~np.isnan(arrivals.stated_s[rows])
        in_gap = np.zeros(is_asked.shape, bool)
        for index, rank in zip(*np.nonzero(is_asked & may_have_gap[:, None]), strict=True):
            first_us = (surges_s[index, rank] - SLACK_S) * 1e6
            last_us = (surges_s[index, rank] + SHOCKS_APART_S) * 1e6
            in_gap[index, rank] = arrivals.histories[rows[index]].has_gap(first_us, last_us)
        return in_gap

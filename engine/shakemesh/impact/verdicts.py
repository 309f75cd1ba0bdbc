"""The rules by which a place gets its verdict. docs/alerts.md gives the reasons for them.

`judge` is a pure function of a map, the evidence behind it, and the alerts that stand. For each
place it asks, in this order:

1. Does the map, or a station in the place, reach the threshold?
2. If not, may it be cleared? Not while stations of its own are missing, nor if missing stations
   around it could have taken it over.
3. If so, can that be acted on? Early in an earthquake, 1/r² spreads the first strong readings over
   the whole mesh. A value stands once no station that is still to come would decide it.
4. If it has alerted: has a later shock taken it over again, or has evidence undone the alert?

A finished map has nothing to wait for and no alerts, so it stops after the second question.

Words used here:
- `least` is the lowest value that reaches a threshold, allowing for rounded intensities.
- A station's `strength` is its peak as a rough SI. Beside `shaken_si`, it would have triggered.
- *Probes* are fixed points on a zone's outline and within it. A facility has one.
- `around.zones` and `around.rows` are pairs: each is a zone, and a station that lies in it.
- A *knocked* station peaked alone, well before all others, as if it had been bumped. Only a later
  shock of its own counts.
- A *suspect* is contradicted by its neighbours, or may have a slow clock. It fires, with a mark.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.impact import thresholds as words
from shakemesh.impact.evidence import (
    LN_OF_ZERO,
    Evidence,
    LiveEvidence,
    Status,
    ln_amplitude,
    positions_km,
    rough_value,
)
from shakemesh.impact.places import NEIGHBOURS, Places, PlaceValues, Spots

# A verdict in an array is its position in `VERDICTS`.
EXCEEDED = words.VERDICTS.index(words.EXCEEDED)
PROVISIONAL = words.VERDICTS.index(words.PROVISIONAL)
SILENT = words.VERDICTS.index(words.SILENT)
WAITING = words.VERDICTS.index(words.WAITING)
NO_DATA = words.VERDICTS.index(words.NO_DATA)
PARTLY_BELOW = words.VERDICTS.index(words.PARTLY_BELOW)
BELOW = words.VERDICTS.index(words.BELOW)
NO_THRESHOLD = words.VERDICTS.index(words.NO_THRESHOLD)

# What an alert rests on.
AT_STATION = "station"
SURROUNDED = "stations around"
SETTLED = "reports settled"

SHOCKS_APART_S = 12.0  # shaking that resumes sooner is taken for the same shock
FEWEST_STATIONS = 3  # fewer say nothing of how the shaking falls off
_STAND_IN_FACTOR = 2.0  # a missing station may have read this times the highest around it
_ROUGH_FACTOR = 4.0  # three standard deviations of a value guessed from an unlike measure
_WITNESSES = 3  # the nearest stations, which tell whether a missing one was shaken
_DECIDING_STATIONS = 4  # of a point's eight neighbours, these carry most of the weight
_MARGINAL_FACTOR = 1.01  # a value this near its threshold may be undone by the other four
_BESIDE_KM = 0.2  # this near a station, the map is that station's reading
_NEAR_KM = 5.0  # so far, one or two stations can speak for the ground around them
_CORRELATED_KM = 40.0  # PGA is correlated so far at most, by Jayaram and Baker (2009)
_LN_OF_THE_WORST = 1e3  # above any threshold, but finite, so that a weight of zero removes it
_FALLEN_SHARE = 0.99  # of an estimate; a smaller fall is only rounding
_LEAST_LATER_SHARE = 0.75  # of a point's weights, from stations that have felt the later shock


class Alert(NamedTuple):
    """What the rules need to know of a place's latest alert, while it stands."""

    least: float  # that reached its threshold; NaN if the place now goes by another measure
    shaking_s: float  # when the shock that it told of was strongest
    km: Floats  # the point that made it fire
    estimates: Mapping[str, float]  # by station, the estimated values that it rests on


class Cause(NamedTuple):
    """Why an alert fires."""

    basis: str
    lon: float
    lat: float
    value: float
    station: int | None = None  # the one in the place that reached the threshold
    is_repeat: bool = False


@dataclass(frozen=True)
class Judgement:
    verdicts: NDArray[np.int8]
    peaks: Floats  # the higher of the map and the place's own stations
    fired: dict[int, Cause] = field(default_factory=dict)  # by place
    suspect: set[int] = field(default_factory=set)  # of those, the ones that rest on a suspect
    withdrawn: list[int] = field(default_factory=list)
    unsupported: list[int] = field(default_factory=list)  # alerts that may soon be withdrawn


def judge(
    places: Places,
    values: PlaceValues,
    evidence: Evidence,
    alerts: Mapping[int, Alert] | None = None,
) -> Judgement:
    """`alerts` are by place, and go with `LiveEvidence`."""
    judgement = Judgement(np.full(len(places), NO_DATA, np.int8), values.highest.copy())
    for column in places.by_column:
        # A scenario, or another program's map, has values and no stations.
        is_empty = isinstance(evidence, LiveEvidence) and not len(evidence.stations)
        if column not in evidence.readings or is_empty:
            continue
        rules = _AllClearRules(places, values, evidence, column, judgement)
        rules.compare()
        rules.withhold_all_clears()
        if isinstance(evidence, LiveEvidence):
            _AlertRules(rules, evidence, alerts or {}).apply()
    return judgement


class _AllClearRules:
    """Questions 1 and 2, for the places whose thresholds are in one measure."""

    def __init__(
        self,
        places: Places,
        values: PlaceValues,
        evidence: Evidence,
        column: Column,
        judgement: Judgement,
    ) -> None:
        self.places = places
        self.values = values
        self.evidence = evidence
        self.column = column
        self.judgement = judgement
        self.is_judged = places.by_column[column]
        self.around = places.around(evidence.stations)
        self.readings = np.where(evidence.is_in_map, evidence.readings[column].peak, np.nan)
        self.has_value = ~np.isnan(self.readings)
        self.is_heard = self.has_value & (evidence.status == Status.USED)
        self.lacks_measure = ~self.has_value & (evidence.status == Status.USED)
        self.ln_readings = ln_amplitude(self.readings, column)
        self.ln_least = ln_amplitude(places.least, column)
        self.own_highest = self.around.highest(self.readings)

    def compare(self) -> None:
        peaks = np.fmax(self.values.highest, self.own_highest)
        is_whole = self.values.is_whole & ~np.isnan(self.values.highest)
        verdicts = np.where(is_whole, BELOW, PARTLY_BELOW)
        verdicts[peaks >= self.places.least] = EXCEEDED
        verdicts[np.isnan(self.places.least)] = NO_THRESHOLD
        verdicts[np.isnan(peaks)] = NO_DATA
        self.judgement.peaks[self.is_judged] = peaks[self.is_judged]
        self.judgement.verdicts[self.is_judged] = verdicts[self.is_judged]

    def withhold_all_clears(self) -> None:
        evidence = self.evidence
        is_unknown = evidence.is_missing | self.lacks_measure
        if not (evidence.has_shaking and is_unknown.any()):
            return
        is_awaited = evidence.status == Status.AWAITED
        owners, own = self.around.own_missing(evidence.is_missing, self.is_heard)
        self._withhold(owners[~is_awaited[own] & self._is_shaken(own)], SILENT)
        self._withhold(self._may_be_exceeded(is_unknown & ~is_awaited), SILENT)
        self._withhold(owners[is_awaited[own]], WAITING)
        if is_awaited.any():
            self._withhold(self._may_be_exceeded(is_unknown), WAITING)

    def _is_clear(self) -> Flags:
        verdicts = self.judgement.verdicts
        return np.asarray(self.is_judged & ((verdicts == BELOW) | (verdicts == PARTLY_BELOW)))

    def _withhold(self, places: Ints, verdict: int) -> None:
        self.judgement.verdicts[places[self._is_clear()[places]]] = verdict

    def _is_shaken(self, rows: Ints) -> Flags:
        """Whether each overdue station's silence may be a sign of damage."""
        evidence = self.evidence
        is_witness = evidence.status == Status.USED
        is_shaken = np.ones(len(evidence.stations), bool)
        overdue = np.unique(rows[evidence.status[rows] != Status.AWAITED])
        if len(overdue) and is_witness.any():
            near = evidence.stations.nearest(evidence.stations.km[overdue], _WITNESSES, is_witness)
            # A witness of unknown strength is taken for a strong one.
            strength = np.nan_to_num(evidence.strength, nan=np.inf)[near.rows]
            strength[np.isinf(near.km)] = 0
            felt = np.fmax(strength.max(axis=1), evidence.strength[overdue])
            is_shaken[overdue] = felt >= evidence.shaken_si
        return is_shaken[rows]

    def _may_be_exceeded(self, is_unknown: Flags) -> Ints:
        """The clear places that would be exceeded, had these stations read their stand-ins."""
        is_clear = self._is_clear()
        if not (is_clear.any() and is_unknown.any()):
            return np.empty(0, np.int64)
        owners = self.places.probes.owners
        probes = np.flatnonzero(is_clear[owners])
        probes = probes[is_unknown[self.around.of_probes.rows[probes]].any(axis=1)]
        near = self.around.of_probes.take(probes)
        is_inside = is_clear[self.around.zones] & is_unknown[self.around.rows]
        zones = self.around.zones[is_inside]
        inside = self.around.rows[is_inside]

        is_needed = np.zeros(len(is_unknown), bool)
        is_needed[near.rows] = True
        is_needed[inside] = True
        ln_stand_ins = self._ln_stand_ins(is_needed & is_unknown)

        # The other stations' share of each probe is given the highest value in the place.
        unknown_weight = near.weights(is_unknown).sum(axis=1)
        other_weight = near.weights(self.has_value & ~is_unknown).sum(axis=1)
        with np.errstate(invalid="ignore"):
            share = unknown_weight / (unknown_weight + other_weight)
        ln_highest = ln_amplitude(self.judgement.peaks[owners[probes]], self.column)
        ln_values = share * near.mean(ln_stand_ins, is_unknown) + (1 - share) * ln_highest
        return np.append(
            owners[probes][ln_values >= self.ln_least[owners[probes]]],
            zones[ln_stand_ins[inside] >= self.ln_least[zones]],
        )

    def _ln_stand_ins(self, is_wanted: Flags) -> Floats:
        """The most that each of these stations may have read."""
        stations = self.evidence.stations
        rows = np.flatnonzero(is_wanted)
        near = stations.nearest(stations.km[rows], NEIGHBOURS, self.is_heard)
        ln_around = np.where(np.isfinite(near.km), self.ln_readings[near.rows], -np.inf).max(axis=1)
        ln_around[np.isinf(ln_around)] = _LN_OF_THE_WORST  # with no one to ask, assume the worst
        ln_stand_ins = np.full(len(stations), np.nan)
        ln_stand_ins[rows] = np.fmax(ln_around + math.log(_STAND_IN_FACTOR), self.ln_readings[rows])
        if self.lacks_measure.any():
            has_guess = self.lacks_measure & ~np.isnan(self.ln_rough_most)
            ln_stand_ins[has_guess] = self.ln_rough_most[has_guess]
        return ln_stand_ins

    @cached_property
    def ln_rough_most(self) -> Floats:
        """The most that each station may have read, going by the other measures that it sent."""
        rough = rough_value(self.evidence.strength, self.column)
        return ln_amplitude(rough, self.column) + math.log(_ROUGH_FACTOR)


class _AlertRules:
    """Questions 3 and 4, for the places that `compared` has set against their thresholds.

    A *spot* is a point of a place where the map is above the threshold, and `owners` gives the
    place of each.
    """

    def __init__(
        self, compared: _AllClearRules, evidence: LiveEvidence, alerts: Mapping[int, Alert]
    ) -> None:
        self.compared = compared
        self.evidence = evidence
        self.stations = evidence.stations
        self.judgement = compared.judgement
        self.alerts = alerts
        self.has_alert = np.zeros(len(compared.places), bool)
        self.has_alert[list(alerts)] = True
        self.has_alert &= compared.is_judged

    def apply(self) -> None:
        verdicts = self.judgement.verdicts
        is_above = self.compared.is_judged & (verdicts == EXCEEDED)
        fired = self._first_alerts(np.flatnonzero(is_above & ~self.has_alert))
        repeats = self._repeats(is_above & self.has_alert)
        suspect = self._resting_on_suspects(fired, self.compared.readings)
        suspect += self._resting_on_suspects(repeats, self._later_readings())
        fired |= repeats
        withdrawn = self._withdrawals(np.flatnonzero(self.has_alert & ~is_above))
        stands = self.has_alert.copy()
        stands[withdrawn] = False
        stands[list(fired)] = True
        # A place that is above its threshold is only provisional, unless an alert stands.
        verdicts[is_above] = PROVISIONAL
        verdicts[stands] = EXCEEDED
        self.judgement.fired.update(fired)
        self.judgement.suspect.update(suspect)
        self.judgement.withdrawn.extend(withdrawn)

    def _first_alerts(self, places: Ints) -> dict[int, Cause]:
        if not len(places):
            return {}
        is_knocked = self.evidence.find_knocked()
        readings = np.where(is_knocked, self._later_readings(), self.compared.readings)
        fired = self._at_own_stations(places, readings)
        owners, spots = self._spots_above([x for x in places.tolist() if x not in fired])
        if len(owners):
            fired |= _highest_supported(owners, spots, self._bases(owners, spots))
        return fired

    def _at_own_stations(self, places: Ints, readings: Floats) -> dict[int, Cause]:
        around = self.compared.around
        is_above = readings[around.rows] >= self.compared.places.least[around.zones]
        pairs = np.flatnonzero(is_above & np.isin(around.zones, places))
        return self._highest_stations(pairs, readings)

    def _highest_stations(self, pairs: Ints, readings: Floats) -> dict[int, Cause]:
        """Of each zone in these pairs of a zone and a station."""
        around = self.compared.around
        fired = {}
        for pair in pairs[np.argsort(readings[around.rows[pairs]], kind="stable")].tolist():
            row = int(around.rows[pair])
            lon = float(self.stations.lon[row])
            lat = float(self.stations.lat[row])
            fired[int(around.zones[pair])] = Cause(AT_STATION, lon, lat, float(readings[row]), row)
        return fired

    def _spots_above(self, places: list[int]) -> tuple[Ints, Spots]:
        spots_of = self.compared.values.spots_above
        assert spots_of
        parts = [spots_of(place) for place in places]
        owners = np.repeat(np.array(places, np.int64), [len(part.lon) for part in parts])
        return owners, Spots(*np.concatenate([np.empty((3, 0)), *parts], axis=1))

    def _bases(self, owners: Ints, spots: Spots) -> NDArray[np.object_]:
        """What each interpolated value rests on; "" if it cannot be acted on yet."""
        compared = self.compared
        evidence = self.evidence
        spots_km = positions_km(spots.lon, spots.lat)
        near = self.stations.nearest(spots_km, NEIGHBOURS, compared.has_value)
        nearest_km = near.km[:, 0]
        reach_km = near.km[:, _DECIDING_STATIONS - 1]
        ln_margins = ln_amplitude(spots.values, compared.column) - compared.ln_least[owners]
        is_marginal = ln_margins < math.log(_MARGINAL_FACTOR)

        def none_within(limit_km: Floats, among: Flags) -> Flags:
            if not among.any():
                return np.ones(len(spots_km), bool)
            return np.asarray(self.stations.nearest(spots_km, 1, among).km[:, 0] > limit_km)

        is_absent = (evidence.is_missing | compared.lacks_measure) & ~compared.has_value
        is_awaited = is_absent & (evidence.status == Status.AWAITED)
        has_settled = none_within(np.where(is_marginal, near.km[:, -1], reach_km), is_awaited)
        is_surrounded = has_settled & none_within(reach_km, is_absent)
        if evidence.front:  # with no list, the reports must also have passed the spot, or stopped
            is_passed, have_stopped = evidence.front(spots_km, reach_km)
            is_surrounded &= is_passed
            has_settled &= is_passed | have_stopped
        has_settled &= nearest_km <= self._speaks_for_km()

        bases = np.full(len(spots_km), "", dtype=object)
        bases[has_settled] = SETTLED
        bases[is_surrounded] = SURROUNDED
        if compared.lacks_measure.any():
            # A nearer station with another measure can still show that the ground was calm.
            other = self.stations.nearest(spots_km, 1, compared.lacks_measure)
            is_calm = compared.ln_rough_most[other.rows[:, 0]] < compared.ln_least[owners]
            bases[is_calm & (other.km[:, 0] < nearest_km)] = ""
        is_knocked = evidence.find_knocked()
        bases[(nearest_km <= _BESIDE_KM) & ~is_knocked[near.rows[:, 0]]] = AT_STATION
        bases[self._rests_on(is_knocked, compared.readings, owners, spots)] = ""
        return bases

    def _speaks_for_km(self) -> float:
        """How far the readings are trusted alone, where the stations beyond have not reported."""
        km = self.stations.km[self.compared.has_value]
        if len(km) < FEWEST_STATIONS:
            return _NEAR_KM
        extent_km = float(np.linalg.norm(np.ptp(km, axis=0)))
        return max(extent_km, _CORRELATED_KM)

    def _rests_on(self, is_doubted: Flags, readings: Floats, owners: Ints, spots: Spots) -> Flags:
        """Whether each value would fall short of its threshold without those stations' readings."""
        compared = self.compared
        if not is_doubted.any():
            return np.zeros(len(owners), bool)
        has_value = ~np.isnan(readings)
        ln_readings = ln_amplitude(readings, compared.column)
        spots_km = positions_km(spots.lon, spots.lat)
        near = self.stations.nearest(spots_km, NEIGHBOURS, compared.has_value)
        ln_with = near.mean(ln_readings, has_value)
        ln_without = near.mean(ln_readings, has_value & ~is_doubted)
        ln_values = ln_amplitude(spots.values, compared.column) + ln_without - ln_with
        has_doubted = near.weights(is_doubted & has_value).any(axis=1)
        return np.asarray(has_doubted & ~(ln_values >= compared.ln_least[owners]))

    def _resting_on_suspects(self, fired: dict[int, Cause], readings: Floats) -> list[int]:
        """`readings` are those of the shaking that these alerts tell of."""
        if not fired:
            return []
        is_suspect = self.evidence.find_suspects()
        owners = np.array(list(fired))
        spots = Spots(*np.array([(x.lon, x.lat, x.value) for x in fired.values()]).T)
        sound_highest = self.compared.around.highest(np.where(is_suspect, np.nan, readings))
        is_borne_out = sound_highest[owners] >= self.compared.places.least[owners]
        is_resting = self._rests_on(is_suspect, readings, owners, spots)
        return list(owners[is_resting & ~is_borne_out].tolist())

    def _later_readings(self) -> Floats:
        """Of each station's latest shock, if that follows an earlier one."""
        latest = self.evidence.readings[self.compared.column].latest_shock
        return np.where(self._has_later_shock, latest, np.nan)

    def _repeats(self, has_alerted: Flags) -> dict[int, Cause]:
        """Places that a shock later than their alert's has taken over the threshold."""
        compared = self.compared
        if not (has_alerted.any() and self._has_later_shock.any()):
            return {}
        around = compared.around
        latest = self.evidence.readings[compared.column].latest_shock
        is_above = latest[around.rows] >= compared.places.least[around.zones]
        is_above &= has_alerted[around.zones]
        pairs = np.flatnonzero(is_above & self._is_news(around.zones, around.rows))
        fired = self._highest_stations(pairs, latest)
        others = has_alerted.copy()
        others[list(fired)] = False
        fired |= self._repeats_between_stations(others)
        return {place: cause._replace(is_repeat=True) for place, cause in fired.items()}

    def _repeats_between_stations(self, has_alerted: Flags) -> dict[int, Cause]:
        """There, the later shock is the map of peaks, scaled as the stations' readings are."""
        compared = self.compared
        latest = self.evidence.readings[compared.column].latest_shock
        ln_shares = ln_amplitude(latest, compared.column) - compared.ln_readings
        ln_shares[np.isnan(ln_shares)] = LN_OF_ZERO
        owners, spots = self._spots_above(self._could_repeat(has_alerted, ln_shares))
        if not len(owners):
            return {}
        is_awaited = self.evidence.status == Status.AWAITED
        may_speak = compared.is_heard | is_awaited | self._has_later_shock
        near = self.stations.nearest(positions_km(spots.lon, spots.lat), NEIGHBOURS, may_speak)
        weights = near.weights(may_speak)
        news_weights = weights * self._is_news(owners[:, None], near.rows)
        news_weight = np.maximum(news_weights.sum(axis=1), np.finfo(float).tiny)
        ln_share = (news_weights * ln_shares[near.rows]).sum(axis=1) / news_weight
        ln_values = ln_amplitude(spots.values, compared.column) + ln_share
        is_over = ln_values >= compared.ln_least[owners]
        is_over &= news_weight >= _LEAST_LATER_SHARE * weights.sum(axis=1)
        scale = compared.column.measure.per_ln_amplitude
        spots = spots._replace(values=ln_values * scale if scale else np.exp(ln_values))
        return _highest_supported(owners, spots, np.where(is_over, SURROUNDED, ""))

    def _could_repeat(self, has_alerted: Flags, ln_shares: Floats) -> list[int]:
        """A quick look: places beside which some station has had a strong enough later shock."""
        compared = self.compared
        ln_margins = ln_amplitude(self.judgement.peaks, compared.column) - compared.ln_least
        probes = np.flatnonzero(has_alerted[compared.places.probes.owners])
        owners = compared.places.probes.owners[probes]
        rows = compared.around.of_probes.rows[probes]
        is_strong = self._has_later_shock[rows] & (ln_shares[rows] >= -ln_margins[owners, None])
        has_strong = is_strong.any(axis=1)
        owners = owners[has_strong]
        has_news = self._is_news(owners[:, None], rows[has_strong]).any(axis=1)
        return list(np.unique(owners[has_news]).tolist())

    @cached_property
    def _has_later_shock(self) -> Flags:
        return np.asarray(self.evidence.shocks.is_later & self.compared.has_value)

    @cached_property
    def _told(self) -> tuple[Floats, Floats]:
        """By place: the time and the position of the shaking that its alert told of."""
        told_s = np.full(len(self.compared.places), np.inf)
        told_km = np.zeros((len(self.compared.places), 3))
        for place, alert in self.alerts.items():
            told_s[place] = alert.shaking_s
            told_km[place] = alert.km
        return told_s, told_km

    def _is_news(self, owners: Ints, rows: Ints) -> Flags:
        """Whether each station's latest shock is later than the one that the place told of."""
        told_s, told_km = self._told
        away_km = np.linalg.norm(self.stations.km[rows] - told_km[owners], axis=-1)
        since_s = self.evidence.shocks.begin_s[rows] - told_s[owners] - away_km / S_WAVE_KM_S
        return np.asarray(self._has_later_shock[rows] & (since_s >= SHOCKS_APART_S))

    def _withdrawals(self, places: Ints) -> list[int]:
        """Of places that have an alert, and are no longer above their thresholds."""
        evidence = self.evidence
        withdrawn = []
        for place in places.tolist():
            alert = self.alerts[place]
            # A threshold that was changed since does not make the alert wrong.
            if math.isnan(alert.least) or self.judgement.peaks[place] >= alert.least:
                continue
            if self._bears_a_correction[place]:
                withdrawn.append(place)
            elif self._has_fallen_by_another_measure(alert):
                continue
            # A new station's reading may still be rising.
            elif evidence.are_peaks_still and self.judgement.verdicts[place] != WAITING:
                withdrawn.append(place)
            else:
                self.judgement.unsupported.append(place)
        return withdrawn

    @cached_property
    def _bears_a_correction(self) -> Flags:
        """By place: whether a station in it, or around it, has just been corrected or excluded."""
        is_corrected = self.evidence.is_corrected
        bears = np.zeros(len(self.has_alert), bool)
        if is_corrected.any():
            around = self.compared.around
            bears[around.zones[is_corrected[around.rows]]] = True
            is_beside = around.of_probes.weights(is_corrected).any(axis=1)
            bears[self.compared.places.probes.owners[is_beside]] = True
        return bears

    def _has_fallen_by_another_measure(self, alert: Alert) -> bool:
        """A peak falls, uncorrected, only if a station's estimate gives way to another measure."""
        for name, value in alert.estimates.items():
            if (self.compared.readings[self.stations.names == name] < _FALLEN_SHARE * value).any():
                return True
        return False


def _highest_supported(owners: Ints, spots: Spots, bases: NDArray[np.object_]) -> dict[int, Cause]:
    """Of each place, the highest spot that has a basis."""
    supported = np.flatnonzero(bases != "")
    fired = {}
    for spot in supported[np.argsort(spots.values[supported], kind="stable")].tolist():
        position = float(spots.lon[spot]), float(spots.lat[spot])
        fired[int(owners[spot])] = Cause(str(bases[spot]), *position, float(spots.values[spot]))
    return fired

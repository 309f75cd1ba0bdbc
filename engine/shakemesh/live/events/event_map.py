"""An event's map and evidence, while it is in memory."""

import heapq
import json
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.maps import EXCLUDED
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.core.screening import larger_unit, unit_warnings
from shakemesh.impact.evidence import LiveEvidence, Shocks, Status
from shakemesh.impact.places import FACILITY, ZONE, Places, PlaceValues, Spots
from shakemesh.impact.verdicts import FEWEST_STATIONS
from shakemesh.impact.zones import unit_doubt
from shakemesh.interpolation.live_engine import Beside, LiveEngine
from shakemesh.interpolation.result.view import MapView
from shakemesh.interpolation.uncertainty import sigma_planes
from shakemesh.live.alerts.figures import Peaks
from shakemesh.live.config import LiveConfig
from shakemesh.live.events.arrivals import Arrivals
from shakemesh.live.events.clocks import describe_clock
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.standing import Changes, Standing
from shakemesh.live.events.state import EventState
from shakemesh.live.events.timing import Timing
from shakemesh.live.reports import Report, to_observations
from shakemesh.live.stations import KnownStations

STALE_REASON = "its only reading is from before the shaking"
MISSED_REASON = "a lower bound: it said nothing during the strongest shaking around it"
LOWER_BOUND_REASON = "a lower bound: its waveform has a gap, is clipped, or stopped"


def _engine(
    target: Target, config: LiveConfig, beside: Beside | None, **changes: Any
) -> LiveEngine:
    return LiveEngine(target, beside, **{**config.options, **changes})


def _first_of(stations: Collection[str], most: int = 5) -> str:
    """By name, without sorting thousands in each revision."""
    return some_of(heapq.nsmallest(most, stations), most, total=len(stations))


class EventMap:
    """Engines and the reports in them. Hold `lock` to see one whole revision.

    Places are judged on peaks under either rule, so that no alert depends on batching.
    """

    def __init__(self, config: LiveConfig, places: Places, beside: Beside | None = None) -> None:
        self.config = config
        self.places = places
        self.lock = threading.RLock()
        self.engine = _engine(config.mesh, config, beside)
        self._facilities = None
        if places.facilities:
            self._facilities = _engine(places.facilities, config, beside, mask=None)
        self._peaks = None  # under `hold="latest"`, once a value has fallen
        if config.hold == "latest" and (places.zones or config.portfolio):
            self._peaks = _engine(config.mesh, config, beside)
        self._columns = {limit.column for limit in places.limits if not np.isnan(limit.value)}
        self._earthquake = ""
        for engine in self._engines():
            engine.also_map(self._columns)
        self.forget()

    @property
    def peaks(self) -> LiveEngine:
        """The engine whose mesh holds the peaks."""
        return self._peaks if self._peaks and self._feeds_peaks else self.engine

    def view_for(self, kind: str) -> MapView:
        """The peaks by which a zone or a facility is judged."""
        return (self._facilities if self._facilities and kind == FACILITY else self.peaks).view()

    def peaks_of(self, kind: str, column: Column) -> Peaks:
        view = self.view_for(kind)
        values = view.planes[view.outputs.index(column)] if column in view.outputs else None
        is_excluded = self.arrivals.named(self._left_out or ())
        readings = np.where(is_excluded, np.nan, self.arrivals.readings[column].peak)
        return Peaks(values, readings, view.is_estimate(column))

    def forget(self) -> None:
        self.state = EventState("")
        self.standing = Standing()
        self.arrivals = Arrivals(self.places.by_column)
        self.findings: Findings | None = None
        self.stored_findings: Findings | None = None  # None if the next must be stored whole
        self.since_checkpoint = 0  # reports
        self._contacts_seen = 0
        self._left_out: set[str] | None = None
        self._feeds_peaks = False
        self._compared_measures: tuple[int, list[str]] = 0, []  # of how many stations
        for engine in self._engines():
            engine.reset()

    def rehearse(self) -> None:
        """With a made-up event in it: compile and work out what the first alert will need."""
        view = self.engine.view()
        if view.bedrock and len(self.places) and view.options.uncertainty:
            place = Points.at(view.stations.lon[:1], view.stations.lat[:1])
            sigma_planes(view.bedrock, view.site, place)
        self.forget()
        self.arrivals.expect(self.config.listed_places)
        if len(self.places) and self.config.listed_places:
            around = self.places.around(self.arrivals.stations)
            _ = around.of_middles, around.of_probes

    def restore(
        self,
        state: EventState,
        standing: Standing,
        left_out: Collection[str] = (),
        since_s: float = 0.0,
        expected: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Become that event at that revision. Its stations count as heard at `since_s`."""
        self.forget()
        self.standing = standing
        self.arrivals.expect(expected or {})
        self.arrivals.note(list(standing.of.values()), since_s)
        self.state = state
        self.restate(state.earthquake)
        latest = {name: held.latest for name, held in standing.of.items()}
        peaks = {name: held.peak for name, held in standing.of.items()}
        self.map(Changes(latest, peaks), {*state.excluded, *left_out})
        self.settle()

    def expect(self, stations: KnownStations, at_us: int) -> None:
        """Add the stations that have made contact since it last asked."""
        contacts = len(stations.contacts)
        if self._contacts_seen != contacts:
            self.arrivals.expect(stations.expected(at_us, self._contacts_seen))
            self._contacts_seen = contacts

    def restate(self, earthquake: str) -> None:
        """JSON, or "" for the service's own setting."""
        if earthquake != self._earthquake:
            self._earthquake = earthquake
            usual = self.config.options.get("earthquake")
            for engine in self._engines():
                engine.restate(json.loads(earthquake) if earthquake else usual)

    def take(self, reports: list[Report], now_s: float) -> Changes:
        """They reach the engines with `map`, once it is known which to leave out."""
        changes = self.standing.take(reports)
        self.since_checkpoint += len(reports) - len(changes.repeats)
        self.arrivals.note([self.standing.of[name] for name in sorted(changes.stations)], now_s)
        return changes

    def map(self, changes: Changes, left_out: set[str]) -> bool:
        """Returns whether the map has changed."""
        leaves_out_others = left_out != self._left_out
        if leaves_out_others:
            self._left_out = left_out
            include = set(self.config.options.get("include", ()))
            for engine in self._engines():
                engine.override(include - left_out, left_out)
        self._feed(self.engine, changes.peak if self.config.hold == "peak" else changes.latest)
        self._feed(self._facilities, changes.peak)
        if self._feeds_peaks:
            self._feed(self._peaks, changes.peak)
        elif self._peaks and self.standing.fallen:
            self._feeds_peaks = True
            self._feed(self._peaks, {name: held.peak for name, held in self.standing.of.items()})
        return bool(leaves_out_others or changes.latest or changes.peak)

    @property
    def lags(self) -> bool:
        """Whether a fit, of kriging or of a trend, is older than the last reports."""
        return any(engine.lags for engine in self._engines())

    def settle(self) -> None:
        for engine in self._engines():
            engine.settle()

    def refit(self, now_s: float) -> bool:
        """Returns whether a map has taken a new fit."""
        have_new_fits = [engine.refit(now_s) for engine in self._engines()]
        return any(have_new_fits)

    def place_values(self) -> PlaceValues:
        places = self.places
        zones = len(places.zones)
        highest = np.full(len(places), np.nan)
        is_whole = np.ones(len(places), bool)
        if not len(places):
            return PlaceValues(highest, is_whole)
        mesh = self.view_for(ZONE)
        points = self.view_for(FACILITY)
        planes = dict(zip(mesh.outputs, mesh.planes, strict=False))
        for column, has_it in places.by_column.items():
            in_zones = np.flatnonzero(has_it[:zones])
            if len(in_zones) and column in planes:
                of_zones = places.highest_in_zones(planes[column])
                highest[in_zones] = of_zones[0][in_zones]
                is_whole[in_zones] = of_zones[1][in_zones]
            if has_it[zones:].any() and column in points.outputs:
                values = points.planes[points.outputs.index(column)]
                highest[zones:][has_it[zones:]] = values[has_it[zones:]]

        def spots_above(place: int) -> Spots:
            if place < zones:
                plane = planes[places.limits[place].column]
                return places.cells_above(place, plane, mesh.planes[-1])
            assert places.facilities
            own = slice(place - zones, place - zones + 1)
            return Spots(places.facilities.lon[own], places.facilities.lat[own], highest[[place]])

        return PlaceValues(highest, is_whole, spots_above)

    def evidence(
        self,
        timing: Timing,
        status: NDArray[np.int8],
        are_peaks_still: bool,
        is_corrected: Flags,
    ) -> LiveEvidence:
        """`status` is the timing's, to which this adds what the engine has found."""
        arrivals = self.arrivals
        view = self.view_for(ZONE if self.places.zones else FACILITY)
        is_in_map = arrivals.has_reported & ~arrivals.named(self._left_out or ())
        if view.excluded and len(view.excluded.stations):
            dropped = view.excluded.stations.station[view.excluded.status != EXCLUDED]
            is_dropped = arrivals.named(dropped)
            is_in_map &= ~is_dropped
            status[is_dropped & (status == Status.USED)] = Status.EXCLUDED
            status[arrivals.named(view.excluded.dead.station)] = Status.DEAD

        def find_suspects() -> Flags:
            suspects = view.stations.station[view.bedrock.suspicions != ""] if view.bedrock else ()
            may_be_slow = timing.lone_triggers.may_be_slow
            trusted = self.config.options.get("include", ())
            return np.asarray((arrivals.named(suspects) | may_be_slow) & ~arrivals.named(trusted))

        return LiveEvidence(
            stations=arrivals.stations,
            status=status,
            is_in_map=is_in_map,
            strength=arrivals.strength,
            readings=arrivals.readings,
            shaken_si=timing.shaken_si,
            has_shaking=self._has_shaking(timing),
            shocks=self._shocks(),
            find_knocked=lambda: timing.lone_triggers.is_knocked,
            find_suspects=find_suspects,
            front=None if self.config.listed_places else timing.front,
            are_peaks_still=are_peaks_still,
            is_corrected=is_corrected,
        )

    def reasons(self, names: Texts, own: Texts) -> Texts:
        """The engine's reason for each station, and what only the service knows."""
        return self.reasons_later()(names, own)

    def reasons_later(self) -> Callable[[Texts, Texts], Texts]:
        """`reasons` as they are now, for use without the lock."""
        instead = {}
        before = {}
        unused = self.findings.unused if self.findings else {}
        for name in unused.keys() & self.standing.of.keys():
            held = self.standing.of[name]
            status, is_left_out = unused[name]
            if is_left_out:
                instead[name] = MISSED_REASON if held.onset_us else STALE_REASON
            elif status == Status.LOWER_BOUND:
                before[name] = LOWER_BOUND_REASON if held.is_lower_bound else MISSED_REASON

        def reasons_of(names: Texts, own: Texts) -> Texts:
            reasons = own.astype(object)
            for row in (i for i, name in enumerate(names) if name in instead or name in before):
                joined = "; ".join(filter(None, [before.get(names[row]), reasons[row]]))
                reasons[row] = instead.get(names[row], joined)
            return reasons

        return reasons_of

    def warnings(self, of_peaks: bool = False, of_trend: bool = True) -> tuple[str, ...]:
        found = []
        shows_peaks = self.config.hold == "peak" or (of_peaks and self._peaks)
        if not shows_peaks and (fallen := self.standing.fallen):
            found.append(
                f"values have fallen at {_first_of(fallen)}, so this map is below the peaks "
                "that alerts go by: use --hold peak"
            )
        if clocks := self.arrivals.wrong_clocks_s():
            named = some_of(describe_clock(*pair) for pair in sorted(clocks.items()))
            found.append(f"wrong clocks: {named}")
        if lower_bounds := self._named_with(Status.LOWER_BOUND):
            found.append(f"lower bounds, so the map may be too low: {_first_of(lower_bounds)}")
        if dead := self._named_with(Status.DEAD):
            found.append(f"dead sensors, left out: {_first_of(dead)}")
        view = self.engine.view()
        if of_trend and (bedrock := view.bedrock) and bedrock.plan.trend:
            found += bedrock.plan.trend.fitted.warnings
        return (*found, *self._unit_warnings(view.stations))

    def _unit_warnings(self, stations: Observations) -> list[str]:
        """Those of a batch map. The measures are compared anew only as the stations grow."""
        checked, found = self._compared_measures
        if len(stations) > 1.1 * checked:
            found = unit_warnings(stations)
            self._compared_measures = len(stations), found
        found = list(found)
        for column, has_it in self.places.by_column.items():
            is_stated = column.measure_name in self.config.table.units
            if column in stations.columns and not is_stated and len(stations) >= FEWEST_STATIONS:
                highest = float(np.fmax.reduce(self.arrivals.readings[column].peak))
                if unit := larger_unit(column, highest):
                    limit = self.places.limits[int(np.argmax(has_it))]
                    found += filter(None, [unit_doubt(limit, highest, unit)])
        return found

    def _named_with(self, status: Status) -> list[str]:
        if not self.findings:
            return []
        return list(self.findings.stations.names[self.findings.status == status])

    def _has_shaking(self, timing: Timing) -> bool:
        """A measure that has no trigger level can still show strong shaking."""
        is_strong = timing.is_counted & ~(self.arrivals.strength < timing.shaken_si)
        return bool(timing.has_triggered.any() or is_strong.any())

    def _shocks(self) -> Shocks:
        arrivals = self.arrivals
        begin_s = arrivals.latest.begin_s
        is_later = arrivals.latest.is_later.copy()
        if is_later.any():
            # A station's first shock is a later one too, if it began after most of theirs.
            is_later |= begin_s >= np.median(begin_s[is_later])
        return Shocks(begin_s, arrivals.latest.surge_s, is_later)

    def _engines(self) -> list[LiveEngine]:
        return [engine for engine in (self.engine, self._facilities, self._peaks) if engine]

    def _feed(self, engine: LiveEngine | None, reports: dict[str, Report]) -> None:
        if engine and reports:
            engine.update(to_observations(list(reports.values()), self.state.id))

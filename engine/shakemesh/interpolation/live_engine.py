"""The service's engine, which fits its trend and covariances on another thread.

A fit takes far longer than an update, and an alert must not wait for it. So:

1. Reports are mapped at once with the last fit, and the map `lags`.
2. `refit` gives the stations to a copy of the engine, the "twin". On another thread, the twin
   fits anew and maps. Reports that come meanwhile are mapped by the engine and queued for the twin.
3. The twin catches up with that queue. At the next call of `refit`, the engine takes over the
   twin's fit and map, and gives it the few reports that are left.

If the engine had to rebuild its map in the meantime, as after an exclusion, the twin's map is
useless, and only its fit is taken.
"""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Floats32
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.observations import Observations, concatenate
from shakemesh.core.runtime.threads import holding, on_this_thread
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.bedrock import BedrockStations, EventFit
from shakemesh.interpolation.event import EventNotes
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.interpolation.result.dataset import to_dataset
from shakemesh.interpolation.state import MapState
from shakemesh.interpolation.uncertainty import sigma_planes

if TYPE_CHECKING:
    from shakemesh.interpolation.kriged_field import KrigedField

# A function that has a job done on another thread, such as an executor's `submit`.
Beside = Callable[[Callable[[], None]], object]

_LONGEST_WAIT_S = 1.0  # a map lags no longer than this before a refit begins
# With fewer stations for each report, amending a kriged field is no quicker than solving it anew.
_STATIONS_PER_AMENDMENT = 64
_CATCHING_UP_ROUNDS = 3  # each is shorter than the one before


class _Refit:
    """A fit under way. Until it `is_done`, the engine touches only `reports` and the flags."""

    def __init__(self, twin: "LiveEngine", stations: Observations, begun_s: float) -> None:
        self.twin = twin
        self.stations = stations
        self.begun_s = begun_s
        self.reports: deque[Observations] = deque()  # that the twin has yet to take
        self.is_overtaken = False  # the engine has changed since the fit began
        self.needs_map = True  # false once the engine has changed by more than `reports`
        self.is_done = False
        self.error: Exception | None = None

    def take_reports(self) -> Observations | None:
        """Empty the queue, and give each station's latest report in it."""
        batches = [self.reports.popleft() for _ in range(len(self.reports))]
        seen: set[str] = set()
        latest = []
        for batch in reversed(batches):
            latest.append(batch.without(seen))
            seen.update(batch.station.tolist())
        return concatenate(latest).without_empty_columns() if latest else None


class LiveEngine(MapState):
    """Without `beside` it fits as `MapState` does, and `refit` settles it on the calling thread."""

    def __init__(
        self, target: Target, beside: Beside | None = None, **options: Unpack[MapKeywords]
    ) -> None:
        self._beside = beside
        self._refit: _Refit | None = None
        super().__init__(target, Options(**options))

    def reset(self) -> None:
        with holding(self._lock):
            super().reset()
            self._abandon_refit()
            self._kept_fit = EventFit(is_kept=True)
            self._spare_memory: Floats32 = self._tiled.new_planes(0)  # for the next twin
            self._refit_at_s: float | None = None
            self._searches_from_last_source = False

    def restate(self, earthquake: Earthquake | Mapping[str, Any] | Literal["auto"] | None) -> None:
        """This fits at once: whoever states an earthquake is told if the readings contradict it."""
        with holding(self._lock):
            self._options = replace(self._options, earthquake=earthquake)
            self._lags = bool(self._held())
            self.settle()

    def settle(self) -> None:
        with holding(self._lock):
            if self._lags:
                self._abandon_refit()
                self._rebuild_with(EventFit(), concatenate(self._held()), self._notes)
                if self._keeps_fit and self._bedrock:
                    self._keep_fit_of(self._bedrock)

    def snapshot(self) -> xr.Dataset:
        make_snapshot = self.snapshot_later()
        return make_snapshot()

    def snapshot_later(self) -> Callable[[], xr.Dataset]:
        """A call that gives the map of this moment. It does any fitting, and holds up no update."""
        with holding(self._lock):
            needs_fitting = self._held() and (self._lags or self._options.uncertainty)
            if not (self._beside and needs_fitting):
                result = super().snapshot()
                return lambda: result
            twin = self._twin(self._tiled.new_planes(0))
            stations = self._copy_of_stations()

        def make_snapshot() -> xr.Dataset:
            with on_this_thread():
                twin._rebuild_with(EventFit(), stations, twin._notes)
                return to_dataset(twin.view())

        return make_snapshot

    def refit(self, now_s: float) -> bool:
        """Call this often while it `lags`. Returns whether the map has taken a new fit."""
        with holding(self._lock):
            if refit := self._refit:
                if not refit.is_done:
                    return False
                self._take_over(refit)
                # It rests as long as it worked, so that updates have every core half of the time.
                self._refit_at_s = now_s + min(now_s - refit.begun_s, _LONGEST_WAIT_S)
                return True
            if not self._lags:
                self._refit_at_s = None
                return False
            if self._refit_at_s is None:
                self._refit_at_s = now_s if self._beside else now_s + _LONGEST_WAIT_S
            if now_s < self._refit_at_s:
                return False
            self._refit_at_s = None
            if not self._beside:
                self.settle()
                return True
            self._begin_refit(self._beside, now_s)
            return False

    @property
    def _keeps_fit(self) -> bool:
        """Whether there is anything to fit, and another thread to fit it on."""
        options = self._options
        return bool(self._beside and (options.earthquake or options.interpolator.fits_event))

    def _may_lag(self, report_count: int) -> bool:
        if self._keeps_fit and self._bedrock:
            if not self._kriged:  # by 1/r², a report changes only its own surroundings
                return True
            if len(self._bedrock.stations) >= report_count * _STATIONS_PER_AMENDMENT:
                return True
        return super()._may_lag(report_count)

    def _field_to_overwrite(self) -> "KrigedField | None":
        """The service resets an engine whose update fails, so nothing reads the old field again."""
        return self._kriged if self._beside else None

    def _replace(self, reports: Observations, notes: EventNotes) -> None:
        if self._refit:
            self._refit.reports.append(reports)
            self._refit.is_overtaken = True
        super()._replace(reports, notes)
        if self._keeps_fit and self._bedrock:
            self._lags = True

    def _rebuild(self, stations: Observations, notes: EventNotes) -> None:
        if not self._keeps_fit:
            super()._rebuild(stations, notes)
            return
        if refit := self._refit:
            refit.is_overtaken = True
            refit.needs_map = False
            if refit.is_done and not refit.error:
                self._kept_fit = refit.twin._kept_fit
        self._rebuild_with(self._kept_fit, stations, notes)
        self._lags = bool(self._bedrock)
        if not self._lags:
            self._abandon_refit()

    def _keep_fit_of(self, bedrock: BedrockStations) -> None:
        """First work out every part of the fit that an update or an alert will ask for."""
        bedrock.fit_covariances()
        if self._options.uncertainty:
            # Sigma at any one place fits the covariances that sigma needs everywhere.
            place = Points.at(bedrock.stations.lon[:1], bedrock.stations.lat[:1])
            sigma_planes(bedrock, self._site, place)
        trend = bedrock.plan.trend
        if trend and trend.fitted.source:
            _ = trend.planes  # they are computed when first read
        self._kept_fit = bedrock.event_fit
        self._kept_fit.is_kept = True

    def _copy_of_stations(self) -> Observations:
        held = concatenate(self._held())
        return held.take(np.arange(len(held)))

    def _twin(self, memory: Floats32) -> "LiveEngine":
        """A copy with no stations. The two share only what neither of them changes."""
        twin = copy(self)
        twin._lock = threading.RLock()
        twin._tiled = self._tiled.unfilled_copy()
        twin._memory = memory
        twin._bedrock = None
        twin._excluded = None
        twin._kriged = None
        twin._refit = None
        return twin

    def _begin_refit(self, beside: Beside, now_s: float) -> None:
        refit = _Refit(self._twin(self._spare_memory), self._copy_of_stations(), now_s)
        self._spare_memory = self._tiled.new_planes(0)
        self._refit = refit

        def job() -> None:
            try:
                if refit is self._refit:  # else it was abandoned while it waited for the thread
                    with on_this_thread():
                        refit.twin._fit_anew(refit)
            except Exception as error:
                refit.error = error
            refit.is_done = True

        beside(job)

    def _abandon_refit(self) -> None:
        if self._refit:
            self._refit.needs_map = False
        self._refit = None

    def _fit_anew(self, refit: _Refit) -> None:
        """Run on the twin. It still `lags` afterwards if its search began from the last source."""
        last_trend = self._kept_fit.trend if self._searches_from_last_source else None
        bedrock, excluded = self._select(refit.stations, self._notes, EventFit(trend=last_trend))
        self._excluded = excluded
        self._lags = bool(last_trend and last_trend.fitted.source)
        if not bedrock:
            refit.needs_map = False
            return
        self._keep_fit_of(bedrock)
        if refit.needs_map:
            self._use(bedrock)
            self._refresh()
        for _round in range(_CATCHING_UP_ROUNDS):
            if refit.needs_map and (reports := refit.take_reports()):
                self._replace(reports, self._notes)
                self._refresh()

    def _take_over(self, refit: _Refit) -> None:
        twin = refit.twin
        self._refit = None
        if refit.error:
            raise refit.error
        # While reports keep coming, no fit is the last. So the next may take the quicker search,
        # whose source is not exactly the batch map's.
        self._searches_from_last_source = refit.is_overtaken
        has_its_fit = self._kept_fit is twin._kept_fit
        self._kept_fit = twin._kept_fit
        if refit.needs_map:
            self._spare_memory = self._memory
            self._take_map_of(twin)
            self._lags = twin._lags or refit.is_overtaken
            if reports := refit.take_reports():
                self._replace(reports, self._notes)
        else:
            self._spare_memory = twin._memory
            if not has_its_fit:
                self._rebuild(concatenate(self._held()), self._notes)

    def _take_map_of(self, twin: "LiveEngine") -> None:
        self._bedrock = twin._bedrock
        self._excluded = twin._excluded
        self._kriged = twin._kriged
        self._tiled = twin._tiled
        self._memory = twin._memory
        self._planes = twin._planes
        self._program = twin._program

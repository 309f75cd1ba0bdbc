"""One event's map and the stations behind it, kept up to date report by report.

The target is cut into tiles once. New reports then take one of two paths:

- Usually only their own rows are de-amplified. The tiles within their reach are marked stale, and
  the kernel recomputes those.
- If they can change other stations' parts in the map, every station is selected and de-amplified
  again. That is so when they bring a new measure or a dead sensor, or when suspects are dropped.

A trend or a kriging covariance is fitted to all stations, so strictly each report changes the
whole map. In a large network a few reports take the first path all the same, with the last fit.
The map then `lags`, until `settle` fits again.
"""

import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Flags, Floats, Floats32
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.mesh import Block, Mesh
from shakemesh.core.geometry.points import Target
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations, concatenate, require_observations
from shakemesh.core.runtime.threads import holding
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.bedrock import BedrockStations, EventFit
from shakemesh.interpolation.event import EventNotes
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.result.dataset import to_dataset
from shakemesh.interpolation.result.view import MapView
from shakemesh.interpolation.result.warnings import can_exceed_readings
from shakemesh.interpolation.selection import ExcludedStations, has_the_same_dead, select_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.scenario import scenario_options, scenario_readings

if TYPE_CHECKING:
    from shakemesh.interpolation.kriged_field import KrigedField

_LEAST_STATIONS_TO_LAG = 256  # with fewer, fitting again is quick
_LARGEST_SHARE_TO_LAG = 1 / 8  # of the stations held: more reports than this may change the fit


class MapState:
    """What is behind `Engine`, which describes the methods that they share. It is thread-safe."""

    def __init__(self, target: Target, options: Options) -> None:
        self._options = options
        self._lock = threading.RLock()
        self._tiled = TiledTarget(target)
        self._site = SiteConditions(self._tiled, options)
        if self._site.why_empty and not isinstance(target, Block):
            raise InputError(self._site.why_empty)
        # It is kept between events, since fresh pages of memory cost as much as a map.
        self._memory = self._tiled.new_planes(0)
        self._planes = self._memory  # those in use: the outputs, then nearest_km
        self._extra_columns: frozenset[Column] = frozenset()
        self.reset()

    def reset(self) -> None:
        with holding(self._lock):
            self._bedrock: BedrockStations | None = None
            self._excluded: ExcludedStations | None = None
            self._kriged: KrigedField | None = None
            self._notes = EventNotes()
            self._lags = False
            self._site.forget_stations()

    def update(self, observations: Observations) -> int:
        with holding(self._lock):
            self._take(observations)
            return self._refresh()

    def snapshot(self) -> xr.Dataset:
        with holding(self._lock):
            self._use_scenario_if_no_station()
            self.settle()
            return to_dataset(self.view(copy=True))

    def override(self, include: Collection[str] = (), exclude: Collection[str] = ()) -> int:
        with holding(self._lock):
            self._options = replace(self._options, include=include, exclude=exclude)
            self._rebuild_held()
            return self._refresh()

    def restate(self, earthquake: Earthquake | Mapping[str, Any] | Literal["auto"] | None) -> None:
        """Change the option `earthquake`."""
        with holding(self._lock):
            self._options = replace(self._options, earthquake=earthquake)
            self._rebuild_held()

    def also_map(self, columns: Collection[Column]) -> None:
        """Map these too, while the stations can give them.

        It outlasts `reset`, and is no option: the provenance does not change.
        """
        with holding(self._lock):
            if self._extra_columns != frozenset(columns):
                self._extra_columns = frozenset(columns)
                self._rebuild_held()

    @property
    def lags(self) -> bool:
        """Whether `view` rests on a fit that was made before the latest reports."""
        return self._lags

    def settle(self) -> None:
        """Fit again if the map lags, so that `view` equals a batch map of the same stations."""
        with holding(self._lock):
            if self._lags:
                self._rebuild_held()

    def view(self, copy: bool = False) -> MapView:
        """The map as arrays, which the next update overwrites unless `copy` is set."""
        with holding(self._lock):
            self._refresh()  # finishes an update that was interrupted
            return self._view(copy)

    def map_once(self, observations: Observations) -> xr.Dataset:
        """`update` and `snapshot` with no copy, for a state that is not used again."""
        with holding(self._lock):
            self._take(observations)
            is_scenario = self._use_scenario_if_no_station()
            if is_scenario or self._dataset_reads_cells():
                return to_dataset(self.view())
            # A plain map's Dataset only points at its cells, so it is built while they are filled.
            built: list[xr.Dataset] = []
            self._refresh(meanwhile=lambda: built.append(to_dataset(self._view())))
            return built[0] if built else to_dataset(self.view())

    def _dataset_reads_cells(self) -> bool:
        options = self._options
        return bool(
            not isinstance(self._tiled.target, Mesh)  # points are copied into their own order
            or options.uncertainty
            or options.layers
            or can_exceed_readings(self._site, options)
        )

    def _view(self, copy: bool = False) -> MapView:
        target = self._tiled.target
        if self._bedrock:
            planes = self._tiled.crop(self._planes, copy)
            if not len(self._bedrock.stations):
                planes[-1] = np.nan  # a scenario has no nearest station
        else:
            planes = np.full((1, *target.shape), np.nan, np.float32)
        return MapView(
            target=target,
            options=self._options,
            site=self._site,
            notes=self._notes,
            bedrock=self._bedrock,
            excluded=self._excluded,
            planes=planes,
            bedrock_planes=self._bedrock_planes,
        )

    def _held(self) -> list[Observations]:
        """The stations in the map, and those kept out of it. An empty part is left out."""
        parts = [part.stations for part in (self._bedrock, self._excluded) if part]
        return [part for part in parts if len(part)]

    def _take(self, observations: Observations) -> None:
        require_observations(observations)
        self._notes.require_same_event(observations)
        is_current = self._are_current(observations)
        notes = self._notes.after(observations, is_current)
        if is_current.any():
            reports = observations if is_current.all() else observations.take(is_current)
            self._replace(reports, notes)
        self._notes = notes  # last, so that refused reports leave no trace

    def _are_current(self, reports: Observations) -> Flags:
        """The rows that no later report of their station outdates."""
        is_current = np.ones(len(reports), bool)
        if np.isnat(reports.time).all():
            return is_current
        for held in self._held():
            rows = held.rows_of(reports)
            is_outdated = (rows >= 0) & (reports.time < held.time[rows])
            is_current &= ~is_outdated
        return is_current

    def _use_scenario_if_no_station(self) -> bool:
        """Returns whether the map is a scenario: an earthquake is stated, and no row has come."""
        stated = self._options.stated
        if not stated or self._held() or self._notes.set_aside:
            return False
        if not self._bedrock:
            no_stations = BedrockStations.of(
                scenario_readings(self._options),
                self._site,
                scenario_options(self._options),
                before=None,
                earthquake=stated,
                extra_columns=self._extra_columns,
                event_fit=EventFit(),
            )
            self._use(no_stations)
        return True

    def _replace(self, reports: Observations, notes: EventNotes) -> None:
        """Put these reports in place of their stations' earlier ones, by one of the two paths."""
        names = set(reports.station.tolist())
        remarks = {key: text for key, text in reports.remarks.items() if key[1] in names}
        reports = replace(reports, set_aside=(), digests=(), remarks=remarks)
        update = None
        if self._bedrock and self._may_update_rows(names, len(reports)):
            update = self._bedrock.updated(reports, self._site)
        if update:
            bedrock, changed_m = update
            self._follow_rows(bedrock, changed_m, reports, notes)
        else:
            others = [held.without(names) for held in self._held()]
            self._rebuild(concatenate([reports, *others]), notes)

    @property
    def _is_fitted(self) -> bool:
        return bool(self._kriged or self._options.earthquake)

    def _may_update_rows(self, names: set[str], report_count: int) -> bool:
        """Whether reports of these stations can leave every other station's part as it is."""
        if self._options.suspects == "drop":
            return False
        if self._is_fitted and not self._may_lag(report_count):
            return False
        if not names.isdisjoint(self._options.exclude):
            return False
        return not (self._excluded and self._excluded.dead.named(names).any())

    def _may_lag(self, report_count: int) -> bool:
        held = len(self._bedrock.stations) if self._bedrock else 0
        return held >= _LEAST_STATIONS_TO_LAG and report_count <= held * _LARGEST_SHARE_TO_LAG

    def _follow_rows(
        self, bedrock: BedrockStations, changed_m: Floats, reports: Observations, notes: EventNotes
    ) -> None:
        """Take stations that differ from those held only at the positions `changed_m`."""
        self._bedrock = bedrock
        self._tiled.invalidate(changed_m)
        excluded = self._excluded
        if excluded and not has_the_same_dead(bedrock.stations, excluded, self._options):
            self._rebuild(concatenate(self._held()), notes)
            return
        has_changed = len(changed_m) > 0
        if self._is_fitted and (has_changed or notes.earthquake is not self._notes.earthquake):
            self._lags = True
        if self._kriged and has_changed:
            is_amended = self._kriged.amend(bedrock, reports)
            if not is_amended:
                self._use(bedrock)  # this solves the field anew, so only a trend can still lag
                self._lags = bool(self._options.earthquake)

    def _rebuild_held(self) -> None:
        if held := self._held():
            self._rebuild(concatenate(held), self._notes)

    def _rebuild(self, stations: Observations, notes: EventNotes) -> None:
        """Select and de-amplify all these stations. `LiveEngine` may do so with its last fit."""
        self._rebuild_with(EventFit(), stations, notes)

    def _rebuild_with(self, event_fit: EventFit, stations: Observations, notes: EventNotes) -> None:
        bedrock, excluded = self._select(stations, notes, event_fit)
        self._use(bedrock)
        self._excluded = excluded
        self._lags = False

    def _select(
        self, stations: Observations, notes: EventNotes, event_fit: EventFit
    ) -> tuple[BedrockStations | None, ExcludedStations]:
        options = self._options
        on_bedrock = partial(
            BedrockStations.of,
            site=self._site,
            options=options,
            before=self._bedrock,
            earthquake=notes.earthquake_under(options) if options.earthquake else None,
            extra_columns=self._extra_columns,
            event_fit=event_fit,
        )
        return select_stations(stations, options, on_bedrock)

    def _use(self, bedrock: BedrockStations | None) -> None:
        """Make these the map's stations, and mark the tiles that have to be computed again."""
        before = self._bedrock
        if bedrock:
            plan = bedrock.plan
            kriged = self._krige(bedrock) if plan.method.fits_event else None
            plane_count = len(plan.products.outputs) + 1
            if len(self._memory) < plane_count:
                self._memory = self._tiled.new_planes(plane_count)
            if kriged or not before or before.plan is not plan:
                self._program = plan.program(self._site.blank_plane, kriged)
            self._planes = self._memory[:plane_count]
            self._kriged = kriged
            self._tiled.invalidate(None if kriged else bedrock.changes_since(before))
        self._bedrock = bedrock

    def _krige(self, bedrock: BedrockStations) -> "KrigedField":
        from shakemesh.interpolation.kriged_field import KrigedField  # loads SciPy

        is_trusted = bedrock.stations.named(self._options.include)
        return KrigedField(self._tiled, bedrock, is_trusted, self._field_to_overwrite())

    def _field_to_overwrite(self) -> "KrigedField | None":
        """One whose memory the next may take. None here: a failed update must leave it whole."""
        return None

    def _refresh(self, meanwhile: Callable[[], None] | None = None) -> int:
        """Compute the stale tiles. Returns how many cells that was."""
        if not self._bedrock:
            return 0
        stations, _ = self._bedrock.packed
        finish = self._kriged.finish if self._kriged else None
        operations = self._program.operations
        return self._tiled.refresh(stations, operations, self._planes, meanwhile, finish)

    def _bedrock_planes(self) -> Floats32:
        """The whole map once more, without the terms that amplify."""
        assert self._bedrock
        planes = self._tiled.new_planes(len(self._planes))
        program = self._bedrock.plan.program(self._site.blank_plane, self._kriged, on_bedrock=True)
        stations, _ = self._bedrock.packed
        finish = partial(self._kriged.finish, on_bedrock=True) if self._kriged else None
        self._tiled.invalidate()
        self._tiled.refresh(stations, program.operations, planes, finish=finish)
        return self._tiled.crop(planes)

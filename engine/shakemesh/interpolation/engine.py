"""The engine: prepared once for a target, then kept up to date report by report."""

import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Flags, Floats32
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.mesh import Block, Mesh
from shakemesh.core.geometry.points import Target, require_target
from shakemesh.core.keywords import spelt_out
from shakemesh.core.measures.columns import Column
from shakemesh.core.measures.products import Products
from shakemesh.core.observations import (
    NO_OBSERVATIONS,
    Observations,
    concatenate,
    require_observations,
)
from shakemesh.core.runtime.locks import holding
from shakemesh.core.screening import check_losses, require_one_event, require_usable
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.bedrock import BedrockStations, EventFit
from shakemesh.interpolation.event import EventNotes
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.interpolation.result.dataset import to_dataset
from shakemesh.interpolation.result.view import MapView
from shakemesh.interpolation.result.warnings import can_exceed_readings, check_coverage
from shakemesh.interpolation.selection import ExcludedStations, has_the_same_dead, select_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.scenario import scenario_options, scenario_readings

if TYPE_CHECKING:
    from shakemesh.interpolation.kriged_field import KrigedField

# With this many stations, a fit is not made again for so small a share of them.
_LEAST_TO_LAG, _LAGGING_SHARE = 256, 1 / 8


class Engine:
    """A map of one event that follows its reports. Any thread may call any method.

    Parameters
    ----------
    target
        A `Mesh` or `Points`. It is prepared once, and serves many events.
    **options
        The keywords of `interpolate`.

    Examples
    --------
    >>> engine = sm.Engine(mesh, neighbours=4)
    >>> _ = engine.update(sm.read_observations("stations.csv"))
    >>> engine.snapshot().attrs["stations_used"]
    3
    """

    @spelt_out(Options)
    def __init__(self, target: Target, **options: Unpack[MapKeywords]) -> None:
        self._options, self._lock = Options(**options), threading.RLock()
        self._tiled = TiledTarget(target)
        self._site = SiteConditions(self._tiled, self._options)
        if self._site.emptiness and not isinstance(target, Block):
            raise InputError(self._site.emptiness)
        self._memory = self._planes = self._tiled.new_planes(0)
        self._also: frozenset[Column] = frozenset()
        self.reset()

    def reset(self) -> None:
        """Forget the event, its stations and all that was derived from them.

        Examples
        --------
        >>> engine.reset()
        >>> engine.snapshot().attrs["stations_used"]
        0
        """
        with holding(self._lock):
            self._bedrock: BedrockStations | None = None
            self._excluded: ExcludedStations | None = None
            self._fit: KrigedField | None = None
            self._notes, self._lags = EventNotes(), False
            self._site.forget_stations()

    def update(self, observations: Observations) -> int:
        """Add or replace stations. A snapshot then equals a fresh map of all that stand.

        Parameters
        ----------
        observations
            Reports of this event. One with an earlier `time` than its station's changes nothing.

        Returns
        -------
        How many cells had to be recomputed.

        Examples
        --------
        >>> engine.update(sm.read_observations("stations.csv"))  # it holds these already
        0
        """
        with holding(self._lock):
            self._take(observations)
            return self._refresh()

    def snapshot(self) -> xr.Dataset:
        """The current map.

        Returns
        -------
        A Dataset like that of `interpolate`, which later updates do not change. Until a station
        reports, an engine with a stated earthquake gives its scenario.

        Examples
        --------
        >>> engine.snapshot().si.shape == mesh.shape
        True
        """
        with holding(self._lock):
            self._take_scenario()
            self.settle()
            return to_dataset(self.view(copy=True))

    def override(self, include: Collection[str] = (), exclude: Collection[str] = ()) -> int:
        """Replace the operator's lists of stations.

        Parameters
        ----------
        include, exclude
            Ids to trust even if suspect, and ids to leave out.

        Returns
        -------
        How many cells had to be recomputed.

        Examples
        --------
        >>> _ = engine.override(exclude=["0013"])
        >>> engine.snapshot().station_status.sel(station="0013").item()
        'excluded'
        """
        with holding(self._lock):
            self._options = replace(self._options, include=include, exclude=exclude)
            if held := self._held():
                self._rebuild(concatenate(held), self._notes)
            return self._refresh()

    def restate(self, earthquake: Earthquake | Mapping[str, Any] | Literal["auto"] | None) -> None:
        """Change that option. For shakemesh's own use, like `view`."""
        with holding(self._lock):
            self._options = replace(self._options, earthquake=earthquake)
            if held := self._held():
                self._rebuild(concatenate(held), self._notes)

    def also_map(self, columns: Collection[Column]) -> None:
        """Map these too, while the stations can give them. For shakemesh's own use, like `view`.

        It outlasts `reset`, and is no option: the provenance does not change.
        """
        with holding(self._lock):
            if self._also != frozenset(columns):
                self._also = frozenset(columns)
                if held := self._held():
                    self._rebuild(concatenate(held), self._notes)

    @property
    def lags(self) -> bool:
        """Whether `view` is of an earlier fit, amended. For shakemesh's own use, like that."""
        return self._lags

    def settle(self) -> None:
        """Make `view` the batch map again. For shakemesh's own use, like that."""
        with holding(self._lock):
            if self._lags:
                self._rebuild(concatenate(self._held()), self._notes)

    def view(self, copy: bool = False) -> MapView:
        """The map as arrays. This is for shakemesh's own use, and no part of the interface."""
        with holding(self._lock):
            self._refresh()  # finishes an update that was interrupted
            return self._view(copy)

    def map_once(self, observations: Observations) -> xr.Dataset:
        """`update` and `snapshot` with no copy. For shakemesh's own use, like `view`."""
        with holding(self._lock):
            self._take(observations)
            if self._take_scenario():
                return to_dataset(self.view())
            options, made = self._options, []
            # A plain map's Dataset only points at its cells, so it is built while they are filled.
            reads_cells = bool(options.uncertainty or options.layers)
            reads_cells |= can_exceed_readings(self._site, options)
            if isinstance(self._tiled.target, Mesh) and not reads_cells:
                self._refresh(meanwhile=lambda: made.append(to_dataset(self._view())))
            return made[0] if made else to_dataset(self.view())

    def _view(self, copy: bool = False) -> MapView:
        target, state = self._tiled.target, (self._notes, self._bedrock, self._excluded)
        if self._bedrock:
            planes = self._tiled.crop(self._planes, copy)
            if not len(self._bedrock.stations):
                planes[-1] = np.nan  # a scenario has no nearest station
        else:
            planes = np.full((1, *target.shape), np.nan, np.float32)
        return MapView(target, self._options, self._site, *state, planes, self._bedrock_planes)

    def _held(self) -> list[Observations]:
        parts = [part.stations for part in (self._bedrock, self._excluded) if part]
        return [part for part in parts if len(part)]

    def _current(self, reports: Observations) -> Flags:
        """The rows that no later report of their station outdates."""
        current = np.ones(len(reports), bool)
        for held in () if np.isnat(reports.time).all() else self._held():
            rows = held.rows_of(reports)
            current &= (rows < 0) | ~(reports.time < held.time[rows])
        return current

    def _take(self, observations: Observations) -> None:
        require_observations(observations)
        self._notes.require_same_event(observations)
        current = self._current(observations)
        notes = self._notes.after(observations, current)
        if current.any():
            self._replace(observations if current.all() else observations.take(current), notes)
        self._notes = notes

    def _take_scenario(self) -> bool:
        """Whether the map is one, as it is while no station at all has been heard of."""
        told = self._options.stated
        if not told or self._held() or self._notes.set_aside:
            return False
        if not self._bedrock:
            nothing, options = scenario_readings(self._options), scenario_options(self._options)
            self._use(
                BedrockStations.of(nothing, self._site, options, None, told, self._also, EventFit())
            )
        return True

    def _replace(self, reports: Observations, notes: EventNotes) -> None:
        names = set(reports.station.tolist())
        remarks = {key: text for key, text in reports.remarks.items() if key[1] in names}
        reports, bedrock = (
            replace(reports, set_aside=(), digests=(), remarks=remarks),
            self._bedrock,
        )
        # A fit, or the dropping of suspects, lets one report change every station's part.
        is_fitted = bool(self._fit or self._options.earthquake)
        if (
            bedrock
            and self._options.suspects == "flag"
            and (not is_fitted or self._may_lag(len(reports)))
            and names.isdisjoint(self._options.exclude)
            and not (self._excluded and self._excluded.dead.named(names).any())
            and (update := bedrock.updated(reports, self._site))
        ):
            self._bedrock, changed_m = update
            self._tiled.invalidate(changed_m)
            if self._excluded and not has_the_same_dead(
                self._bedrock.stations, self._excluded, self._options
            ):
                self._rebuild(concatenate(self._held()), notes)
                return
            has_news = len(changed_m) > 0 or notes.earthquake is not self._notes.earthquake
            self._lags |= is_fitted and has_news
            if self._fit and len(changed_m) and not self._fit.amend(self._bedrock, reports):
                self._use(self._bedrock)
                self._lags = bool(self._options.earthquake)
        else:
            self._rebuild(concatenate([reports, *(x.without(names) for x in self._held())]), notes)

    def _may_lag(self, reports: int) -> bool:
        held = len(self._bedrock.stations) if self._bedrock else 0
        return held >= _LEAST_TO_LAG and reports <= held * _LAGGING_SHARE

    def _rebuild(
        self, stations: Observations, notes: EventNotes, event_fit: EventFit | None = None
    ) -> None:
        bedrock, excluded = self._select(stations, notes, event_fit or EventFit())
        self._use(bedrock)
        self._excluded, self._lags = excluded, False

    def _select(
        self, stations: Observations, notes: EventNotes, event_fit: EventFit
    ) -> tuple[BedrockStations | None, ExcludedStations]:
        options = self._options
        told = notes.earthquake_under(options) if options.earthquake else None
        return select_stations(
            stations, self._site, options, self._bedrock, told, self._also, event_fit
        )

    def _outgoing_fit(self) -> "KrigedField | None":
        """One whose memory the next may take. Here an interrupted update must leave it whole."""
        return None

    def _kriged(self, bedrock: BedrockStations) -> "KrigedField":
        from shakemesh.interpolation.kriged_field import KrigedField  # loads SciPy

        trusted = bedrock.stations.named(self._options.include)
        return KrigedField(self._tiled, bedrock, trusted, self._outgoing_fit())

    def _use(self, bedrock: BedrockStations | None) -> None:
        before, tiled = self._bedrock, self._tiled
        if bedrock:
            plan = bedrock.plan
            fit = self._kriged(bedrock) if plan.method.fits_event else None
            count = len(plan.products.outputs) + 1
            if len(self._memory) < count:  # kept between events: fresh pages cost as much as a map
                self._memory = tiled.new_planes(count)
            if fit or not before or before.plan is not plan:
                self._operations = plan.operations(self._site.blank_plane, fit)
            self._planes, self._fit = self._memory[:count], fit
            tiled.invalidate(None if fit else bedrock.changes_since(before))
        self._bedrock = bedrock

    def _refresh(self, meanwhile: Callable[[], None] | None = None) -> int:
        if not self._bedrock:
            return 0
        stations, operations = self._bedrock.packed[0], self._operations[0]
        finish = self._fit.finish if self._fit else None
        return self._tiled.refresh(stations, operations, self._planes, meanwhile, finish)

    def _bedrock_planes(self) -> Floats32:
        assert self._bedrock
        planes, blank = self._tiled.new_planes(len(self._planes)), self._site.blank_plane
        operations, _in_use = self._bedrock.plan.operations(blank, self._fit, on_bedrock=True)
        self._tiled.invalidate()
        finish = partial(self._fit.finish, on_bedrock=True) if self._fit else None
        self._tiled.refresh(self._bedrock.packed[0], operations, planes, finish=finish)
        return self._tiled.crop(planes)


@spelt_out(Options)
def interpolate(
    observations: Observations | None, target: Target, **options: Unpack[MapKeywords]
) -> xr.Dataset:
    """Map one event: de-amplify its readings, interpolate on bedrock, and re-amplify.

    Parameters
    ----------
    observations
        One event, from `read_observations`; or None, for a scenario of the `earthquake`.
    target
        A `Mesh` or `Points`.
    site
        A `SiteModel`. Without one, published Vs30 relations give the amplification.
    method, neighbours, space
        "idw" weighs the nearest `neighbours` (None for all) by 1/r², in "log" or "linear" space.
        "kriging" uses all stations.
    vs30, vref_m_s
        The result of `read_vs30`, "stations" or "none"; and the Vs30 of bedrock, by default 400.
    mask, max_distance_km
        NaN outside this result of `read_mask`, and farther than this from a station.
    measures
        Only these, such as ["si", "sa_1.0"]. SI, PGV, intensity and MMI are estimated from one
        another at each station that lacks them.
    uncertainty, layers
        Add `si_sigma`; add `si_bedrock` and `si_amplification`; and so on for each measure.
    suspects, include, exclude
        "flag" or "drop" stations that their neighbours contradict; ids to trust; ids to leave out.
        A dead sensor is dropped either way, unless it is included.
    earthquake
        Interpolate about its attenuation with distance. It is the result of `read_earthquake` or
        a mapping like that takes; or "auto", for the input's own, else one fitted to the readings.
    nonlinear
        Let soft soil amplify less in strong shaking.

    Returns
    -------
    A CF Dataset with a variable for each measure, the station table, and provenance.

    Examples
    --------
    >>> result = sm.interpolate(sm.read_observations("stations.csv"), mesh)
    >>> round(float(result.si.max()))
    41
    """
    observations = NO_OBSERVATIONS if observations is None else observations
    check_job(observations, target, Options(**options))
    result = Engine(target, **options).map_once(observations)
    for warning in result.attrs["warnings"].splitlines():
        warn(warning)
    return result


def check_job(observations: Observations, target: Target, options: Options) -> None:
    """What can be refused of a whole event before any cell is computed."""
    require_observations(observations)
    require_target(target)
    if not (len(observations) or observations.set_aside) and options.stated:
        scenario_readings(options)
        return
    require_usable(observations)
    require_one_event(observations)
    check_losses(observations, options.exclude)
    if options.measures:
        Products.of(observations.columns, observations.values).require(options.measures)
    check_coverage(observations, target, options.max_distance_km)
    if observations.named(options.exclude).all():
        raise InputError("no usable station: every one is excluded")
    listed = {*options.include, *options.exclude}
    if listed and (absent := listed - set(observations.station)):
        warn(f"include or exclude names stations that did not report: {some_of(sorted(absent))}")

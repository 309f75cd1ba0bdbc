"""What users call: `interpolate` for one map, and `Engine` for a map that follows its reports.

Both are thin. The work is done by `MapState`, in state.py.
"""

from collections.abc import Collection
from typing import Unpack

import xarray as xr

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.points import Target, require_target
from shakemesh.core.keywords import spelt_out
from shakemesh.core.measures.products import Products
from shakemesh.core.observations import NO_OBSERVATIONS, Observations, require_observations
from shakemesh.core.screening import check_losses, require_one_event, require_usable
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.interpolation.result.warnings import check_coverage
from shakemesh.interpolation.state import MapState
from shakemesh.interpolation.trend.scenario import scenario_readings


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
        self._state = MapState(target, Options(**options))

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
        return self._state.update(observations)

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
        return self._state.snapshot()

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
        return self._state.override(include, exclude)

    def reset(self) -> None:
        """Forget the event, its stations and all that was derived from them.

        Examples
        --------
        >>> engine.reset()
        >>> engine.snapshot().attrs["stations_used"]
        0
        """
        self._state.reset()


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
    if observations is None:
        observations = NO_OBSERVATIONS
    checked = Options(**options)
    check_job(observations, target, checked)
    result = MapState(target, checked).map_once(observations)
    for warning in result.attrs["warnings"].splitlines():
        warn(warning)
    return result


def check_job(observations: Observations, target: Target, options: Options) -> None:
    """Refuse what can be seen to be wrong with a whole event before any cell is computed."""
    require_observations(observations)
    require_target(target)
    has_rows = len(observations) or observations.set_aside
    if options.stated and not has_rows:
        scenario_readings(options)  # this raises if the earthquake cannot give a scenario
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

"""Hold-out tests: `validate` of the mapping, beside simpler methods; `hold_out_scores` of a map.

A trial's engine is given only the other stations, and its site model only the other events, so no
held-out value can reach a ratio, a covariance or any other fitted number.
"""

import json
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from shakemesh.core.errors import InputError, ShakemeshWarning, warn
from shakemesh.core.geometry.points import Points
from shakemesh.core.keywords import spelt_out
from shakemesh.core.maps import IN_MAP, columns_of
from shakemesh.core.measures.completion import MEASURED, Readings
from shakemesh.core.measures.products import Products
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations, bare_observations, require_observations
from shakemesh.earthquake.earthquake import Earthquake, earthquake_of
from shakemesh.interpolation.options import MapKeywords, Options, method_of
from shakemesh.interpolation.state import MapState
from shakemesh.site.from_records.calibration import (
    calibrate_sites,
    require_averages,
    with_plain_averages,
)
from shakemesh.site.from_records.reference_stations import Selection
from shakemesh.site.model.data import SiteData
from shakemesh.site.vs30_maps import Vs30Map, filled_vs30
from shakemesh.validation.protocols import Schedule, Trial, schedule_trials

_Z_90 = 1.6449  # 90 % of a normal distribution lies within this many standard deviations
# The options of the simpler methods, which are laid over the user's.
_SIMPLE = {"uncertainty": False, "earthquake": None, "nonlinear": False}
_PAPER = _SIMPLE | {"method": "idw", "neighbours": None, "space": "linear"}  # Suetomi et al. 2012
_NEAREST_8 = _SIMPLE | {"method": "idw", "neighbours": 8, "space": "log"}

_LEAST_STATIONS = 5  # one for each fold


@dataclass(frozen=True)
class Validation:
    predictions: pd.DataFrame  # a row for each method, held-out record and column
    scores: pd.DataFrame  # a row for each method and column; the method on trial comes last
    description: str


@dataclass(frozen=True)
class _ComparedMethod:
    """One way to predict the held-out stations, which gets its own rows of the scores."""

    label: str
    options: dict[str, Any]
    sites: str = ""  # "known" or "unknown", for a calibrated method
    is_plain_mean: bool = False  # its ratios are not shrunk


@spelt_out(Options)
def validate(
    observations: Observations,
    *,
    protocol: str = "folds",
    predictors: Collection[str] = (),
    test_events: Collection[str] = (),
    around: Earthquake | Mapping[str, Any] | None = None,
    reference: Sequence[str] = (),
    selection: Selection | None = None,
    averages: str = "shrunk",
    progress: Callable[[Sequence[Trial]], Iterable[Trial]] = iter,
    **options: Unpack[MapKeywords],
) -> Validation:
    """Predict held-out stations, beside simpler methods.

    Parameters
    ----------
    observations
        One event; or several, of which some then calibrate a site model.
    protocol, predictors
        "folds", "leave-one-out", or "split", in which the stations `predictors` predict the rest.
        In "sparse" a tenth do; in "blackout" the 15 % nearest the source are held out.
    test_events
        The events to test on. By default every second one.
    around
        The earthquake whose fault a blackout is around, if the method is to be told less.
    reference, selection
        Calibrate against these rock stations, on the events within these limits.
    averages
        As for `calibrate`. The paper's method always takes plain ones.
    progress
        Takes the trials and yields them.
    **options
        The keywords of `interpolate`, without `site`.

    Returns
    -------
    `scores` for each method and column, and every one of the `predictions`, as DataFrames.

    Examples
    --------
    >>> sm.validate(sm.read_observations("catalogue.csv")).scores.method.iloc[-1]
    'known site, 8 log'
    """
    require_observations(observations)
    require_averages(averages)
    if "site" in options:
        raise InputError("validation makes its own site models, since yours may have seen the test")
    checked = Options(**options)
    observations = _with_vs30(observations, checked)
    Products.of(observations.columns, observations.values).require(checked.measures)
    source = Options(earthquake=around).stated or checked.stated
    schedule = schedule_trials(observations, protocol, predictors, test_events, source)
    if source and len({observations.event[trial.held[0]] for trial in schedule.trials}) > 1:
        raise InputError("one earthquake cannot serve several events: use 'auto'")
    calibrate = partial(
        calibrate_sites,
        references=reference,
        selection=selection or Selection(),
        vs30=None,
        vref_m_s=checked.vref,
    )
    model_for = _site_models(observations, schedule, calibrate, reference)
    whole_model = model_for(None)
    methods = _methods(
        observations,
        {**options, "vs30": None},
        checked,
        is_calibrated=whole_model is not None,
        is_plain_mean=averages == "plain",
    )
    parts = []
    for trial in progress(schedule.trials):
        given = replace(observations.take(trial.given), set_aside=())
        held = replace(observations.take(trial.held), set_aside=())
        for method in methods:
            site = None
            if method.sites == "known":
                site = whole_model
            elif method.sites == "unknown":
                site = model_for(trial.unknown)
            if site and method.is_plain_mean:
                site = with_plain_averages(site)
            parts += _predict(given, held, method, site)
    if not parts:
        raise InputError("no held-out station has a measure that the others have")
    predictions = pd.DataFrame({key: np.concatenate([p[key] for p in parts]) for key in parts[0]})
    tested = predictions.drop_duplicates(["event", "station"])
    event_count = tested["event"].nunique()
    events = "events" if event_count > 1 else "event"
    description = f"{protocol}: {len(tested):,} held-out records of {event_count} {events}"
    if whole_model:
        description += f"; {len(whole_model.provenance['events'])} other events calibrate"
        if averages == "plain":
            description += ", by plain averages"
    return Validation(predictions, _scores(predictions, methods), description)


def hold_out_scores(result: xr.Dataset) -> pd.DataFrame | None:
    """Five folds of the stations' bedrock values, where the error is the same as at the surface."""
    used = np.isin(result["station_status"].values, IN_MAP)
    all_mapped = [
        x for x in columns_of(result) if not x.estimated_from and x.station_bedrock is not None
    ]
    if used.sum() < _LEAST_STATIONS or not all_mapped:
        return None
    names, lon, lat = (result[x].values[used] for x in ("station", "station_lon", "station_lat"))
    values = np.array([np.asarray(x.station_bedrock)[used] for x in all_mapped], float).T
    # Each trial makes its own estimates, and is scored only on what was measured.
    values[np.transpose([x.basis[used] != MEASURED for x in all_mapped])] = np.nan
    bedrock = bare_observations(names, lon, lat, tuple(x.column for x in all_mapped), values)
    settings = json.loads(result.attrs["settings"])
    neighbours = method_of(settings).neighbours
    bedrock = replace(bedrock, hypocentres={"": earthquake_of(result.attrs)})
    asked = {key: settings[key] for key in ("method", "space", "earthquake") if key in settings}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ShakemeshWarning)
            scores = validate(bedrock, neighbours=neighbours, **asked).scores
    except InputError:
        return None
    # The map's own method comes last, after the simpler ones.
    own: pd.DataFrame = scores.loc[scores["method"] == scores["method"].iloc[-1]]
    return own.drop(columns=["method", "within_90"])


def _with_vs30(observations: Observations, options: Options) -> Observations:
    """Stations are the only places here, so a Vs30 source is sampled once, for all trials."""
    vs30 = np.full(len(observations), np.nan) if options.vs30 == "none" else observations.vs30
    if isinstance(options.vs30, Vs30Map):
        vs30 = filled_vs30(vs30, observations.lon, observations.lat, options.vs30.vs30_near)
    return replace(observations, vs30=vs30)


def _site_models(
    observations: Observations,
    schedule: Schedule,
    calibrate: Callable[[Observations], SiteData],
    reference: Sequence[str],
) -> Callable[[frozenset[str] | None], SiteData | None]:
    """A function from the stations to leave out, if any, to its site model."""
    enough = len(set(observations.event[schedule.calibrating])) >= (1 if reference else 2)
    if reference and not schedule.calibrating.any():
        warn("there is no other event to calibrate on, so the reference stations are not used")
    elif schedule.calibrating.any() and not enough:
        warn("two events leave only one to calibrate on, so no site model is tested")

    @cache
    def model_for(unknown: frozenset[str] | None) -> SiteData | None:
        if not enough:
            return None
        if unknown is None:
            return calibrate(observations.take(schedule.calibrating))
        # A reference has to stay, or there would be no ratios; _predict hides its name instead.
        rows = schedule.calibrating & (~observations.named(unknown) | observations.named(reference))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ShakemeshWarning)  # the whole model gave them already
            return calibrate(observations.take(rows))

    return model_for


def _methods(
    observations: Observations,
    options: dict[str, Any],
    checked: Options,
    is_calibrated: bool,
    is_plain_mean: bool,
) -> list[_ComparedMethod]:
    """From the simplest to the one on trial, each adding one thing to the one before."""
    bare_name = checked.interpolator.names[1]  # such as "8 log"
    full_name = bare_name
    if checked.earthquake:
        full_name += ", trend"
    if checked.nonlinear:
        full_name += ", nonlinear"
    has_vs30 = not np.isnan(observations.vs30).all()
    ground = "Vs30" if has_vs30 else "no site"
    methods = []

    def add(label: str, changes: Mapping[str, Any], sites: str = "", plain: bool = False) -> None:
        methods.append(_ComparedMethod(label, {**options, **changes}, sites, plain))

    if has_vs30:
        add("no site, 8 log", _NEAREST_8 | {"vs30": "none"})
    if is_calibrated:
        add(f"{ground}, 8 log", _NEAREST_8)
        own_vref = {"vref_m_s": None}  # a site model brings its own
        add("known site, all linear (paper)", own_vref | _PAPER, "known", plain=True)
        if full_name != bare_name:
            add(f"known site, {bare_name}", own_vref | _SIMPLE, "known", is_plain_mean)
        add(f"unknown site, {full_name}", own_vref, "unknown")
        add(f"known site, {full_name}", own_vref, "known", is_plain_mean)
    else:
        add(f"{ground}, all linear (paper)", _PAPER)
        add(f"{ground}, 8 log", _NEAREST_8)
        add(f"{ground}, {bare_name}", _SIMPLE)
        add(f"{ground}, {full_name}", {})
    return _without_repeats(methods)


def _without_repeats(methods: list[_ComparedMethod]) -> list[_ComparedMethod]:
    """A method that comes twice is kept once: in its later place, under its earlier label."""
    distinct: dict[tuple[str, bool], _ComparedMethod] = {}
    for method in methods:
        key = method.label.removesuffix(" (paper)"), method.is_plain_mean
        earlier = distinct.pop(key, method)
        distinct[key] = replace(method, label=earlier.label)
    return list(distinct.values())


def _predict(
    given: Observations, held: Observations, method: _ComparedMethod, site: SiteData | None
) -> list[dict[str, Any]]:
    """For each column, its rows of `Validation.predictions`."""
    # Without its name, a site model cannot give a station its own ratio.
    names = held.station if method.sites == "known" else np.full(len(held), "", dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShakemeshWarning)  # calibration told of moved stations
        places = Points(held.lon, held.lat, held.vs30, names, are_instruments=True)
        state = MapState(places, Options(site=site, **method.options))
    state.update(given)
    view = state.view()
    if view.bedrock is None:
        return []
    planes = view.planes
    sigma = view.sigma()
    readings = Readings(held.columns, held.values)
    # An estimate informs the map, but is no truth to score it against.
    is_measured = readings.bases(view.outputs) == MEASURED
    observed = np.where(is_measured, readings.table(view.outputs), np.nan).T
    parts = []
    for index, column in enumerate(view.outputs):
        rows = np.flatnonzero(~np.isnan(observed[index] + planes[index]))
        if not len(rows):
            continue
        truth = observed[index, rows]
        estimate = planes[index, rows].astype(np.float64)
        error = estimate - truth if column.measure.per_ln_amplitude else np.log(estimate / truth)
        part = {
            "method": np.full(len(rows), method.label, dtype=object),
            "event": held.event[rows],
            "station": held.station[rows],
            "column": np.full(len(rows), column.name, dtype=object),
            "observed": truth,
            "predicted": estimate,
            "error": error,
            "sigma": np.full(len(rows), np.nan) if sigma is None else sigma[index, rows],
        }
        parts.append(part)
    return parts


def _scores(predictions: pd.DataFrame, methods: list[_ComparedMethod]) -> pd.DataFrame:
    error = predictions["error"]
    sigma = predictions["sigma"]
    inside = (error.abs() <= _Z_90 * sigma).astype(float).where(sigma.notna())
    groups = predictions.assign(squared=error**2, inside=inside).groupby(["method", "column"])
    scores = groups.agg(
        records=("error", "size"),
        bias=("error", "mean"),
        rmse=("squared", "mean"),
        within_90=("inside", "mean"),
    )
    scores["rmse"] **= 0.5
    labels = [method.label for method in methods]
    order = sorted(scores.index, key=lambda key: (labels.index(key[0]), Column.parse(key[1]).order))
    return scores.loc[order].reset_index()

"""Laying observed ratios over ground data, and checking those against records and neighbours."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.measures.table import Column, describe_ratio
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA, nearest_others
from shakemesh.site.from_ground.surveys import are_logs
from shakemesh.site.model.data import MOVED_KM, OBSERVED, GroundData, Ratios, SiteData, Sites
from shakemesh.site.reference_ground import Reference, ln_shifts
from shakemesh.site.vs30 import published_relation

_LEAST_TIES = 3  # stations with both records and ground data, to tie their two levels together


def overlay(
    observed: SiteData,
    level: Reference,
    sites: Sites,
    columns: Sequence[Column],
    terms: Ratios,
    ground: GroundData,
) -> tuple[Sites, Ratios, GroundData]:
    """The sites of both. Wherever a station has an observed ratio, that stands."""
    if observed.ground:
        raise InputError("the observed ratios must come from records, not from ground data")
    if observed.level_assumed:
        warn(
            f"the observed ratios state no reference, so {observed.reference} is assumed: "
            "give their table a vref column"
        )
    moved_km = observed.recognise(sites.station, sites.lon, sites.lat)[1]
    if moved_km.any():
        raise InputError(
            f"{some_of(sites.station[moved_km > 0])} lie over {MOVED_KM:g} km from the observed "
            "stations of the same names: correct the positions, or rename the sites"
        )
    names = np.array(sorted({*sites.station, *observed.sites.station}), dtype=object)
    surveyed_rows = np.searchsorted(names, sites.station)
    observed_rows = np.searchsorted(names, observed.sites.station)

    def on_all_sites(values: np.ndarray, rows: Ints, blank: object) -> np.ndarray:
        """These values in these rows of the joined sites, and `blank` in the others."""
        whole = np.full((len(names), *values.shape[1:]), blank, values.dtype)
        whole[rows] = values
        return whole

    facts = []
    for name in ("lon", "lat", "vs30", "vs20"):
        stated = on_all_sites(getattr(observed.sites, name), observed_rows, np.nan)
        surveyed = on_all_sites(getattr(sites, name), surveyed_rows, np.nan)
        facts.append(np.where(np.isnan(stated), surveyed, stated))
    mean = on_all_sites(terms.mean, surveyed_rows, np.nan)
    scatter = on_all_sites(terms.scatter, surveyed_rows, np.nan)
    variance = on_all_sites(terms.variance, surveyed_rows, np.nan)
    count = on_all_sites(terms.count, surveyed_rows, 0)
    estimated = on_all_sites(ground.estimated, surveyed_rows, False)
    observed_level = observed.level
    unrelated = []
    for index, column in enumerate(columns):
        mix = observed.mix_for(column)
        if mix is None:
            continue
        seen = ~np.isnan(observed.observed.mean[:, mix > 0]).any(axis=1)
        rows = observed_rows[seen]
        nearest = int(np.argmax(mix))  # of the observed periods
        ln_ratio = observed.ln_ratio[seen] @ mix
        if published_relation(column) is None:  # the two levels cannot be tied, so records alone
            if estimated[:, index].any():
                unrelated.append(column.name)
            mean[:, index] = np.nan
            estimated[:, index] = False
        elif observed_level != level:
            ln_ratio += _shift(observed_level, level, column, mean[rows, index] - ln_ratio)
        mean[rows, index] = ln_ratio
        estimated[rows, index] = False
        scatter[rows, index] = observed.observed.scatter[seen, nearest]
        count[rows, index] = observed.observed.count[seen, nearest]
        variance[rows, index] = observed.observed.variance[seen, nearest]
    if unrelated:
        warn(
            f"no relation links the references of {some_of(unrelated)}, so only the observed "
            f"ratios are used there, relative to {observed_level}"
        )
    if observed_level != level and observed_level.vs30_m_s is None:
        shared = len(sites) + len(observed.sites) - len(names)
        warn(f"the ratios to {observed_level} are brought to {level} through {shared} shared sites")
    method = on_all_sites(ground.method, surveyed_rows, "")
    reference = on_all_sites(ground.reference, surveyed_rows, "")
    method[observed_rows] = OBSERVED
    reference[observed_rows] = observed_level.name
    ground = replace(
        ground,
        method=method,
        reference=reference,
        estimated=estimated,
        curve_rows=surveyed_rows[ground.curve_rows],
        remark=on_all_sites(ground.remark, surveyed_rows, ""),
        uncertain=on_all_sites(ground.uncertain, surveyed_rows, False),
    )
    return Sites(names, *facts), Ratios(mean, scatter, count, variance, terms.coefficients), ground


def _shift(own: Reference, level: Reference, column: Column, differences: Floats) -> float:
    """What brings the observed ln ratios from their `own` reference to the level.

    It comes from the Vs30 relation. Failing that, it is the mean of the `differences`, ground data
    less observed, at the stations that have both.
    """
    if own.vs30_m_s and level.vs30_m_s:
        return float(ln_shifts(np.array([own.vs30_m_s]), level.vs30_m_s, [column])[0, 0])
    if np.count_nonzero(~np.isnan(differences)) < _LEAST_TIES:
        raise InputError(
            f"the observed ratios are relative to {own}, whose Vs30 is unknown: calibrate with "
            f"Vs30, or give ground data for {_LEAST_TIES} or more stations with {column.name}"
        )
    return float(np.nanmean(differences))


_NEIGHBOURS = 8  # with whose median a site is compared
_LEAST_SITES = 5  # of fewer, none is judged
# A site disagrees if it differs from that median by both of these.
_LEAST_SIGMAS = 3.0  # robust standard deviations
_LEAST_LN_RATIO = math.log(1.3)


def disagreements(model: SiteData, column: Column) -> dict[int, float]:
    """By row, the worst first: ln of a site's own value over the median of the nearest others."""
    mix = model.mix_for(column)
    assert mix is not None
    values = model.observed.mean[:, mix > 0] @ mix[mix > 0]
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < _LEAST_SITES:
        return {}
    xyz_m = earth_centred_m(model.sites.lon[rows], model.sites.lat[rows])
    others = nearest_others(xyz_m, np.arange(len(rows)), min(_NEIGHBOURS, len(rows) - 1))[1]
    gaps = values[rows] - np.median(values[rows[others]], axis=1)
    limit = max(_LEAST_SIGMAS * MAD_TO_SIGMA * np.median(np.abs(gaps)), _LEAST_LN_RATIO)
    worst = np.argsort(-np.abs(gaps), kind="stable")[: np.count_nonzero(np.abs(gaps) > limit)]
    return dict(zip(rows[worst].tolist(), gaps[worst].tolist(), strict=True))


def describe_disagreements(model: SiteData, column: Column) -> dict[int, str]:
    return {
        row: f"{column.name} is {describe_ratio(column, abs(gap))} "
        f"{'higher' if gap > 0 else 'lower'} than at its neighbours"
        for row, gap in disagreements(model, column).items()
    }


def logs_against_records(
    surveyed: Sites,
    predicted: Floats,
    methods: Texts,
    sites: Sites,
    ln_ratio: Floats,
    ground: GroundData,
    columns: Sequence[Column],
) -> dict[str, dict[str, Any]]:
    """By column, ln of predicted over observed, at the stations that have a log or stand on one.

    `surveyed`, `predicted` and `methods` are of the ground data alone. `sites`, `ln_ratio` and
    `ground` are the same three, with the records laid over.
    """
    logs = np.flatnonzero(are_logs(methods))
    stations = np.flatnonzero(ground.method == OBSERVED)
    if not len(logs):
        return {}
    tree = KDTree(earth_centred_m(surveyed.lon[logs], surveyed.lat[logs]))
    apart_m, nearest = tree.query(earth_centred_m(sites.lon[stations], sites.lat[stations]))
    # A station takes the log of its own name, or else one that it stands on; -1 is none.
    log_named = dict(zip(surveyed.station[logs].tolist(), logs.tolist(), strict=True))
    log_nearby = np.where(np.asarray(apart_m) <= MOVED_KM * 1e3, logs[nearest], -1)
    choices = zip(sites.station[stations], log_nearby, strict=True)
    log_of = np.array([log_named.get(name, nearby) for name, nearby in choices])
    stations = stations[log_of >= 0]
    log_of = log_of[log_of >= 0]
    scores = {}
    for index, column in enumerate(columns):
        pairs = np.array([predicted[log_of, index], ln_ratio[stations, index]])
        pairs = pairs[:, ~np.isnan(pairs).any(axis=0) & ~ground.estimated[stations, index]]
        if pairs.size and published_relation(column):
            scores[column.name] = _score(*pairs)
    return scores


def _score(predicted: Floats, observed: Floats) -> dict[str, Any]:
    miss = predicted - observed
    do_vary = len(observed) > 2 and predicted.std() * observed.std() > 0
    return {
        "stations": len(miss),
        "ln_bias": float(miss.mean()),
        "ln_rms": float(np.sqrt(np.mean(miss**2))),
        "ln_spread_observed": float(observed.std()),  # the error of one ratio for all
        "correlation": float(np.corrcoef(predicted, observed)[0, 1]) if do_vary else None,
    }

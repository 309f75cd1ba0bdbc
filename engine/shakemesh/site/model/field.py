"""The site field: a Vs30 relation, plus the kriged residual of the stations about it.

Dividing by a station's own ratio but multiplying by a Vs30-only value at the cell would take out
what stations share, such as a basin, and never put it back. The field puts it back.

A station's residual has three parts: one that its neighbours share (the sill), one that is true
but its own (the nugget), and the error of its average (the noise). A covariance is fitted to the
residuals, and each column is kriged with a refitted Vs30 exponent. Kriging also estimates each
station's error, and taking that off is what shrinks its ratio towards the field.

Where there are more sites than one matrix can hold, such as a city's boreholes, the means of
clusters are kriged. What they leave at each site becomes a local term, which fades with distance.

In a model from ground data, the amplification is a site's own value at the site, and fades into the
field over that site's reach: the distance to the next site, within limits.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.measures.table import Column
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.core.version import __version__
from shakemesh.geostatistics.covariance import correlation, fit_covariance
from shakemesh.geostatistics.kriging import factorised, krige_with_slope
from shakemesh.geostatistics.neighbours import nearest_others
from shakemesh.site.model.data import OBSERVED, LocalResidual, Ratios, SiteData, SiteField, Sites
from shakemesh.site.reference_ground import Reference
from shakemesh.site.vs30 import ln_vs30_ratio, published_exponents
from shakemesh.site.vs30_maps import Vs30Map, filled_vs30

_LEAST_NUGGET = 0.25  # of the fitted one, when the stations' own errors seem to explain it all
_CHECK_NEIGHBOURS = 13  # a station itself, and the 12 that predict it when it is left out
_NOISE_FACTORS = np.array([1.0, 2.0, 4.0])  # by which the stated error variances may be too small
_LEAST_GAIN = 1.0  # the fall in deviance that each doubling of the errors must bring
_FREE_MEAN_VARIANCE = 100  # added to a covariance, it leaves the local mean to the data
LOCAL_NEIGHBOURS = 8  # the sites whose residuals are blended, in a field of very many


def local_weights(distance_m: Floats, trust: Floats, fade_m: float) -> Floats:
    """The weights of each place's nearest sites, which come in order of distance.

    The farthest gets none, so nothing jumps where it gives way to another. The weights add up to
    nearly 1 beside a site, and fade to 0 far from all.
    """
    nearness = fade_m / np.maximum(distance_m, 1e-3)
    weights = trust * (nearness - nearness[:, -1:]) ** 2
    return np.asarray(weights / (1 + weights.sum(axis=1, keepdims=True)))


def fit_field(
    xyz_m: Floats,
    ln_vs30_ratio: Floats,
    published: Floats,
    ratios: Ratios,
    errors_are_sure: bool = False,
) -> tuple[SiteField, Floats]:
    """The field, and each station's ratio shrunk towards it by how little is known of the station.

    `ln_vs30_ratio` is ln(V/Vref) as stations x columns, and zero where there is no Vs30.
    The ratios' errors may be found to be larger than stated; if `errors_are_sure`, that changes
    their weight in the field, but not how far they are shrunk.
    """
    present = ~np.isnan(ratios.mean)
    noise = np.nan_to_num(ratios.variance)
    residual = ratios.mean - published * ln_vs30_ratio
    detrended = residual - _rough_slope(ln_vs30_ratio, residual) * ln_vs30_ratio
    covariance = fit_covariance(xyz_m, detrended)
    sill = covariance.sill
    fitted_nugget = covariance.sill * covariance.nugget_share
    correlations = correlation(xyz_m, xyz_m, covariance.range_m)

    intercept = np.zeros(len(sill))
    slope = np.zeros(len(sill))  # what the records add to the published exponent
    dual = np.zeros(residual.shape)  # the inverse covariance times the residual about the trend
    nugget = np.zeros(len(sill))
    error_scale = np.ones(len(sill))
    for column in range(len(sill)):
        rows = np.flatnonzero(present[:, column])
        has_all = len(rows) == len(correlations)
        matrix = (correlations if has_all else correlations[np.ix_(rows, rows)]) * sill[column]
        nugget[column], noise[rows, column], error_scale[column] = _split_unshared(
            xyz_m[rows],
            detrended[rows, column],
            matrix,
            fitted_nugget[column],
            noise[rows, column],
            ratios.count[rows, column],
        )
        matrix[np.diag_indices(len(rows))] += nugget[column] + noise[rows, column]
        trend, dual[rows, column] = krige_with_slope(
            factorised(matrix), ln_vs30_ratio[rows, column], residual[rows, column]
        )
        intercept[column], slope[column] = trend
    exponent = published + slope
    weights = dual * sill
    field = SiteField(covariance.range_m, intercept, exponent, sill, nugget, weights, error_scale)
    smooth = intercept + exponent * ln_vs30_ratio + correlations @ weights
    if errors_are_sure:
        noise = np.nan_to_num(ratios.variance)
    shrunk = ratios.mean - noise * dual
    return field, np.where(present, shrunk, smooth)


def _rough_slope(ln_vs30_ratio: Floats, residual: Floats) -> Floats:
    """Each column's least-squares slope. The 1 keeps it near zero where Vs30 hardly varies."""
    x = np.where(np.isnan(residual), np.nan, ln_vs30_ratio)
    x = x - np.nanmean(x, axis=0)
    return np.asarray(np.nansum(x * residual, axis=0) / (np.nansum(x * x, axis=0) + 1))


def _split_unshared(
    xyz_m: Floats,
    values: Floats,
    shared: Floats,
    unshared: float,
    noise: Floats,
    records: Ints,
) -> tuple[float, Floats, float]:
    """Split what stations do not share into a true nugget and the errors of their averages.

    A station's records are seldom independent, so its average may be less sure than `noise` says.
    Kriging each station from its neighbours tells by how much. Returns the nugget, the errors,
    and the variance met in that test over the one expected.
    """
    nuggets = np.maximum(unshared - _NOISE_FACTORS * noise.mean(), _LEAST_NUGGET * unshared)
    noises = _NOISE_FACTORS[:, None] * noise
    if len(values) <= _CHECK_NEIGHBOURS:
        return nuggets[0], noise, 1.0
    station = np.arange(len(values))
    index = np.asarray(KDTree(xyz_m).query(xyz_m, _CHECK_NEIGHBOURS)[1])
    crowded_out = (index != station[:, None]).all(axis=1)  # by others at its position
    index[crowded_out, 0] = station[crowded_out]
    itself = index == station[:, None]
    # For each noise factor and station, the covariance of its neighbourhood.
    local = shared[index[:, :, None], index[:, None]] + _FREE_MEAN_VARIANCE
    local = local + (nuggets[:, None] + noises)[:, index, None] * np.eye(_CHECK_NEIGHBOURS)
    # The station's own row of the inverse gives its leave-one-out error, and that error's variance.
    row = np.linalg.solve(local, itself[None, :, :, None])[..., 0]
    precision = row[:, itself]
    squared = (row * (values - values.mean())[index]).sum(axis=2) ** 2 / precision  # in variances
    deviance = len(values) * np.log(squared.mean(axis=1) + 1e-12) - np.log(precision).sum(axis=1)
    best = int(np.argmin(deviance + _LEAST_GAIN * np.log2(_NOISE_FACTORS)))
    # Stations count by their records, as they do in use.
    return nuggets[best], noises[best], np.average(squared[best], weights=np.maximum(records, 1))


_MOST_CLUSTERS = 1000  # few enough to krige in one quick system
_PLACES_AT_ONCE = 4096  # their correlations with the clusters then take 32 MiB
_TRIAL_SITES = 5000  # the most that are left out in turn, to choose the fading distance
_FADES = 2.0 ** np.arange(-4, 6)  # those tried, in units of the usual distance to the next site


def fit_dense_field(
    xyz_m: Floats, ln_vs30_ratio: Floats, published: Floats, ratios: Ratios
) -> tuple[SiteField, Floats]:
    """Like `fit_field`, in time and memory that grow linearly. Ratios are not shrunk."""
    cluster = _clusters(xyz_m)
    present = ~np.isnan(ratios.mean)
    # Multiplying by this matrix of clusters x sites sums over each cluster.
    members = csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
    residual = np.nan_to_num(ratios.mean - published * ln_vs30_ratio)
    noise = np.nan_to_num(ratios.variance)
    spread = np.nanvar(np.where(present, residual, np.nan), axis=0) + 1e-4
    trust = present * spread / (spread + noise)
    weight = members @ trust

    def cluster_mean(values: Floats) -> Floats:
        return np.asarray(members @ (trust * values) / np.maximum(weight, 1e-12))

    # Vs30 varies most within clusters, and there the regional pattern cannot pass for its effect.
    x = ln_vs30_ratio - cluster_mean(ln_vs30_ratio)[cluster]
    slope = (trust * x * residual).sum(axis=0) / ((trust * x * x).sum(axis=0) + 1)
    residual -= slope * ln_vs30_ratio
    means = cluster_mean(residual)
    within = (trust * (residual - means[cluster]) ** 2).sum(axis=0) / trust.sum(axis=0)
    means[weight == 0] = np.nan
    count = (members @ present.astype(np.float64)).astype(np.int64)
    clusters = Ratios(
        mean=means,
        scatter=np.full(means.shape, np.nan),
        count=count,
        variance=within / np.maximum(weight, 1e-12),
        coefficients=np.empty((0, len(slope))),
    )
    nodes_m = np.asarray(members @ xyz_m) / np.bincount(cluster)[:, None]
    field, _ = fit_field(nodes_m, np.zeros(means.shape), np.zeros(len(slope)), clusters)

    smooth = np.empty(residual.shape)
    for start in range(0, len(xyz_m), _PLACES_AT_ONCE):
        part = slice(start, start + _PLACES_AT_ONCE)
        smooth[part] = correlation(xyz_m[part], nodes_m, field.range_m) @ field.weights
    smooth += field.intercept
    remainder = np.where(present, residual - smooth, 0)
    site_trust = trust.sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    fade_m, error_variance = _best_fade(xyz_m, remainder, site_trust, present)
    field = replace(
        field,
        exponent=published + slope,
        nugget=np.where(
            error_variance > 0, np.maximum(error_variance, 1e-3 * field.sill), field.nugget
        ),
        error_scale=np.ones(len(slope)),
        local=LocalResidual(nodes_m, remainder, site_trust, fade_m),
    )
    return field, np.where(present, ratios.mean, smooth + field.exponent * ln_vs30_ratio)


def _clusters(xyz_m: Floats) -> Ints:
    """Each site's cluster: its cube, in the finest lattice of which few enough are occupied."""
    side_m = max(float(np.ptp(xyz_m, axis=0).max()), 1.0) / _MOST_CLUSTERS
    while True:
        cube = ((xyz_m - xyz_m.min(axis=0)) // side_m).astype(np.int64)
        cube_number = cube @ (1 << 40, 1 << 20, 1)  # its three indices, packed into one
        occupied, cluster = np.unique(cube_number, return_inverse=True)
        if len(occupied) <= _MOST_CLUSTERS:
            return cluster
        side_m *= 1.2


def _best_fade(
    xyz_m: Floats, remainder: Floats, trust: Floats, present: Floats
) -> tuple[float, Floats]:
    """The fading distance that best predicts sites from the others, and the variance it leaves."""
    trial = np.arange(0, len(xyz_m), len(xyz_m) // _TRIAL_SITES + 1)
    distance_m, index = nearest_others(xyz_m, trial, LOCAL_NEIGHBOURS + 1)
    fades_m = _FADES * max(np.median(distance_m[:, 0]), 1.0)
    around = remainder[index]
    squared_errors = []  # for each fading distance and column
    for fade_m in fades_m:
        predicted = np.einsum("sk,skc->sc", local_weights(distance_m, trust[index], fade_m), around)
        squared_errors.append((present[trial] * (remainder[trial] - predicted) ** 2).sum(axis=0))
    best = int(np.argmin(np.sum(squared_errors, axis=1)))
    return float(fades_m[best]), squared_errors[best] / np.maximum(present[trial].sum(axis=0), 1)


_MOST_KRIGED = 6000  # sites; their matrix and its copy then take 550 MiB


def with_vs30(sites: Sites, vs30_map: Vs30Map | None) -> Sites:
    if vs30_map is None:
        return sites
    vs30 = filled_vs30(sites.vs30, sites.lon, sites.lat, vs30_map.vs30_near)
    if np.isnan(vs30).all():
        raise InputError(f"{vs30_map.digest.name} has no Vs30 at any station")
    return replace(sites, vs30=vs30)


def build_model(
    sites: Sites,
    columns: tuple[Column, ...],
    ratios: Ratios,
    level: Reference,
    vref_m_s: float,
    provenance: dict[str, Any],
    most_kriged: int = _MOST_KRIGED,
    errors_are_sure: bool = False,
) -> SiteData:
    """Drop the sites and columns that have no ratio, and fit the field to the rest."""
    present = ~np.isnan(ratios.mean)
    rows = np.flatnonzero(present.any(axis=1))
    kept = np.flatnonzero(present.any(axis=0))
    if not len(rows):
        raise InputError("no two stations recorded the same event, so no ratio can be formed")
    if len(rows) < len(sites):
        lost = np.delete(sites.station, rows)
        warn(f"{len(lost)} stations have no usable event and get no ratio: {some_of(lost)}")
    if len(kept) < len(columns):
        unformed = (columns[index].name for index in np.flatnonzero(~present.any(axis=0)))
        warn(f"no ratio can be formed for {some_of(unformed)}")
    sites = Sites(*(facts[rows] for facts in vars(sites).values()))
    columns = tuple(columns[index] for index in kept)
    ratios = ratios.take(rows, kept)

    vs30 = filled_vs30(sites.vs30, sites.lon, sites.lat)
    exponents = np.zeros(len(columns)) if np.isnan(vs30).all() else published_exponents(columns)
    xyz_m = earth_centred_m(sites.lon, sites.lat)
    ln_vs30 = ln_vs30_ratio(vs30, columns, vref_m_s)
    if len(sites) > most_kriged:
        with linear_algebra(0):
            field, ln_ratio = fit_dense_field(xyz_m, ln_vs30, exponents, ratios)
    else:
        with linear_algebra(len(sites)):
            field, ln_ratio = fit_field(xyz_m, ln_vs30, exponents, ratios, errors_are_sure)
    made = {"version": __version__, "created": datetime.now(UTC).isoformat(timespec="seconds")}
    return SiteData(
        sites, columns, ratios, ln_ratio, field, vs30, level, vref_m_s, provenance | made
    )


_NEIGHBOURS = 13  # the most sites whose own values reach one place
_SAME_SPOT_M = 100.0  # ground data this near to a station with records give way to those
_LEAST_REACH_M = 200.0  # so that no single cell stands out
_MOST_REACH_M = 2000.0
_MOST_REACH_ON_A_MAP_M = 500.0  # a Vs30 map knows better farther out


class NearSites:
    """Very many sites add their local residuals. Ground data fade from each site's own value."""

    def __init__(self, model: SiteData, tree: KDTree, has_vs30_map: bool) -> None:
        self._model = model
        self._tree = tree
        self._reach_m: Floats | None = None
        if model.ground and model.fades:
            most_m = _MOST_REACH_ON_A_MAP_M if has_vs30_map else _MOST_REACH_M
            is_observed = model.ground.method == OBSERVED
            xyz_m = tree.data
            # Records win over the ground data of the same spot, and lie on top of the rest.
            is_apart = np.asarray(KDTree(xyz_m[is_observed]).query(xyz_m)[0]) > _SAME_SPOT_M
            self._kinds = [kind for kind in (is_apart, is_observed) if kind.any()]
            nearest_two_m, _ = KDTree(xyz_m[is_apart | is_observed]).query(xyz_m, k=2)
            to_next_m = np.asarray(nearest_two_m)[:, 1]  # the nearest is the site itself
            self._reach_m = np.clip(to_next_m, _LEAST_REACH_M, most_m)

    def change(self, mix: Floats | None = None) -> Callable[[Floats, Floats], Floats]:
        """A function from places, and the smooth field there, to their ln ratios.

        `mix` has the weights of the model's columns in each wanted column, if those are others.
        """
        model = self._model
        local = self._model.field.local
        reach_m = self._reach_m
        own = model.ln_ratio
        residual = local.residual if local else np.empty((0, own.shape[1]))
        if mix is not None:
            own = own @ mix
            residual = residual @ mix
        count = min(LOCAL_NEIGHBOURS + 1 if reach_m is None else _NEIGHBOURS, len(own))
        within_m = np.inf if local else _MOST_REACH_M

        def changed(places_m: Floats, values: Floats) -> Floats:
            ranks = list(range(1, count + 1))
            found = self._tree.query(places_m, ranks, distance_upper_bound=within_m)
            apart_m = np.asarray(found[0])
            # Where too few are near, SciPy gives an infinite distance and an index past the end.
            index = np.minimum(found[1], len(own) - 1)
            if local:
                near_m = apart_m[:, : LOCAL_NEIGHBOURS + 1]
                near = index[:, : LOCAL_NEIGHBOURS + 1]
                weights = local_weights(near_m, local.trust[near], local.fade_m)
                values = values + _weighted(weights, near, residual)
            if reach_m is not None:
                nearness = np.maximum(1 - (apart_m / reach_m[index]) ** 2, 0) ** 2
                for is_of_kind in self._kinds:
                    weights = nearness * is_of_kind[index]
                    total = weights.sum(axis=1, keepdims=True)
                    weights /= np.maximum(total, 1)
                    # What the sites' weights leave of 1 goes to the value that was there.
                    values = values * np.maximum(1 - total, 0) + _weighted(weights, index, own)
            return values

        return changed


def _weighted(weights: Floats, index: Ints, values: Floats) -> Floats:
    """For each place, the sum of its `weights` times the rows `index` of `values`."""
    starts = np.arange(0, index.size + 1, index.shape[1])
    weighing = csr_array((weights.ravel(), index.ravel(), starts), (len(index), len(values)))
    return np.asarray(weighing @ values)

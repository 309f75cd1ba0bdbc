"""What the readings say of the source, by sequential Monte Carlo over rectangular ruptures.

A few hundred particles, each a trial rupture, are drawn from the prior. The likelihood is then
brought in by steps, as a power that rises from 0 to 1. After each step the particles are resampled
by their weights, and spread out again by a few Metropolis moves. The product of the steps' mean
weights is the likelihood of the readings with any such source. The *evidence* is ln of its ratio to
their likelihood with no source.

A rupture's likelihood is that of what its attenuation leaves of the readings, taken as a correlated
field. The random numbers are seeded, so the same readings give the same source. That source is an
average over many ruptures, so it moves little when one station is added.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.geometry.geodesy import lonlat_of
from shakemesh.core.measures.table import Column
from shakemesh.core.runtime.threads import run_all
from shakemesh.earthquake.attenuation import DEEPEST_KM
from shakemesh.earthquake.earthquake import KINDS, Earthquake
from shakemesh.earthquake.kernels import misfits
from shakemesh.earthquake.rupture import LocalPlane
from shakemesh.earthquake.source import UNKNOWNS, Posterior, Source, TrialRuptures
from shakemesh.earthquake.trend import (
    ABSORPTION,
    LEVEL,
    SPREADING,
    SPREADS,
    TABLE_MAGNITUDES,
    LearntAttenuation,
    predictors,
    published_trend,
)
from shakemesh.geostatistics.covariance import correlation
from shakemesh.geostatistics.kriging import SLOPE_SPREAD

# The particles. Few stations leave more open, and cost less, so they get more.
_PARTICLES_TIMES_STATIONS = 80_000
_LEAST_PARTICLES = 320
_MOST_PARTICLES = 1600
_KEPT_RUPTURES = 32  # stand for them all in the end: every cell is measured to each
# The steps. Each is the longest of these shares of what remains that leaves enough particles.
_STEP_SHARES = 0.7 ** np.arange(60)
_LEAST_EFFECTIVE_SHARE = 0.4  # the effective sample size, over the number of particles
# The moves after each step.
_MOVES = 4
_LEAP_SCALES = np.array([0.2, 0.5, 1])  # of the difference between two other particles
_JITTER = 0.01  # in the prior's standard deviations, so that copies of one particle can part
# A search goes on from the last one only if both are this sure of a source, and if this effective
# share of the particles is left.
_SURE_EVIDENCE = 10.0
_LEAST_SHARE_TO_GO_ON = 0.15

# The usual scatter about a trend: 0.5 in ln, of which 60 % of the variance is correlated.
_SILL = 0.15
_NUGGET = 0.1
_RANGE_KM = 50.0
_PRIOR_STATIONS = 8  # the scatter's size is free, and the usual one counts as so many stations
# With no source: any level, and the gentle slope of a distant earthquake. Both are in ln.
_LEVEL_SPREAD = 2.0
_SLOPE_SPREAD_PER_KM = 0.002
# The relations are tabulated once, for these depths of the hypocentre and of the rupture's top.
_USUAL_DEPTHS_KM = {"crustal": 10.0, "interplate": 35.0, "intraslab": 80.0}
_USUAL_TOP_KM = 3.0

_CENTRAL_STATIONS = 5  # the prior of an unknown epicentre is centred on the strongest readings
_ROUGH_EPICENTRES = 12  # `rough_evidence` tries so many of the strongest readings
_STATIONS_PER_BLOCK = 64  # of the triangular product: small blocks skip more zeros, but run slower

LnLikelihood = Callable[[Floats], Floats]  # of each particle


@dataclass(frozen=True)
class Levels:
    """The mean of a few columns on bedrock, in ln, at a few hundred stations at most."""

    xyz_m: Floats
    ln_level: Floats
    covariate: Floats  # whose slope is unknown
    added_variance: Floats
    columns: tuple[Column, ...]
    vref_m_s: float
    learnt: LearntAttenuation | None

    @cached_property
    def whitening(self) -> Floats:
        """Upper triangular. A row of the usual scatter, times this, is independent unit noise."""
        covariance = _SILL * correlation(self.xyz_m, self.xyz_m, _RANGE_KM * 1e3)
        of_slope = SLOPE_SPREAD**2 * np.outer(self.covariate, self.covariate)
        covariance += SPREADS[LEVEL] ** 2 + of_slope
        covariance[np.diag_indices_from(covariance)] += _NUGGET + self.added_variance
        factor, _ = dpotrf(covariance.T, overwrite_a=True)
        inverse, _ = dtrtri(factor, overwrite_c=True)
        return np.asarray(inverse)

    def strongest_m(self, count: int) -> Floats:
        """The positions of the strongest readings."""
        return self.xyz_m[np.argsort(-self.ln_level, kind="stable")[:count]]


def infer_source(
    told: Earthquake, levels: Levels, last: Source | None = None
) -> tuple[Source, float]:
    """The source, and the evidence for it.

    Beginning from the `last` source is quicker, but then the answer depends on that.
    """
    stations = len(levels.ln_level)
    if told.rupture:
        source = Source.of_fault(told)
        if not stations:
            return source, 0.0
        likelihood = _Likelihood(levels, source.plane, told)
        return source, likelihood.of_source(source) - likelihood.without_source()
    if last and last.told == told and (posterior := _search_from(last, levels)):
        return _source_of(told, last.plane, posterior.draws, posterior), posterior.evidence

    if told.is_located:
        plane = LocalPlane(told.lon, told.lat)
    else:
        plane = LocalPlane(*lonlat_of(levels.strongest_m(_CENTRAL_STATIONS).mean(axis=0)))
    affordable = _PARTICLES_TIMES_STATIONS // max(stations, 1)
    particles = min(max(affordable, _LEAST_PARTICLES), _MOST_PARTICLES)
    particles -= particles % _KEPT_RUPTURES
    generator = np.random.default_rng(0)
    draws = generator.standard_normal((particles, UNKNOWNS))
    if not stations:
        return _source_of(told, plane, draws), 0.0
    likelihood = _Likelihood(levels, plane, told)
    draws, likelihoods, mean = _sample(likelihood.of_draws, draws, generator)
    posterior = Posterior(draws, likelihoods, mean, mean - likelihood.without_source())
    return _source_of(told, plane, draws, posterior), posterior.evidence


def unweighed_source(told: Earthquake) -> Source:
    """Ruptures through a hypocentre, whatever the readings."""
    draws = np.random.default_rng(0).standard_normal((_LEAST_PARTICLES, UNKNOWNS))
    return _source_of(told, LocalPlane(told.lon, told.lat), draws)


def rough_evidence(source: Source, levels: Levels) -> float:
    """The best evidence for that earthquake, were it elsewhere, under a strong reading."""
    strongest_m = levels.strongest_m(_ROUGH_EPICENTRES)
    elsewhere_m = strongest_m[source.is_far_from(strongest_m)]
    if not len(elsewhere_m):
        return 0.0
    usual = TrialRuptures.of(source.quake, np.zeros((len(elsewhere_m), UNKNOWNS)))
    moved = replace(usual, epicentre_km=source.plane.flat_km(elsewhere_m))
    likelihood = _Likelihood(levels, source.plane, source.told)
    return float(likelihood.of_ruptures(moved).max()) - likelihood.without_source()


def _search_from(last: Source, levels: Levels) -> Posterior | None:
    """One step from that posterior to this one; None if they are too far apart for one."""
    before = last.posterior
    if not before or before.evidence < _SURE_EVIDENCE or not len(levels.ln_level):
        return None
    likelihood = _Likelihood(levels, last.plane, last.told)
    likelihoods = likelihood.of_draws(before.draws)
    gains = likelihoods - before.likelihoods
    weights = np.exp(gains - gains.max())
    mean = before.mean_likelihood + float(gains.max()) + math.log(weights.mean())
    evidence = mean - likelihood.without_source()
    if _effective_share(weights) < _LEAST_SHARE_TO_GO_ON or evidence < _SURE_EVIDENCE:
        return None
    generator = np.random.default_rng(len(levels.ln_level))
    draws, likelihoods = _resampled(
        likelihood.of_draws, before.draws, likelihoods, weights, 1.0, generator
    )
    return Posterior(draws, likelihoods, mean, evidence)


def _source_of(
    told: Earthquake, plane: LocalPlane, draws: Floats, posterior: Posterior | None = None
) -> Source:
    """A few ruptures stand for all. They are taken evenly by the direction in which they ran."""
    east, north = TrialRuptures.of(told, draws).headings.T
    by_heading = np.argsort(np.arctan2(east, north), kind="stable")
    stride = len(draws) // _KEPT_RUPTURES
    kept = TrialRuptures.of(told, draws[by_heading[stride // 2 :: stride]])
    return replace(Source.of_ruptures(told, plane, kept), posterior=posterior)


def _sample(
    ln_likelihood: LnLikelihood, draws: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """From draws of a standard normal prior to draws of the posterior, with ln of their
    likelihoods, and of the mean likelihood over the prior.
    """
    likelihoods = ln_likelihood(draws)
    remaining = 1.0  # of the likelihood's power
    mean = 0.0
    while remaining > 0:
        best = float(likelihoods.max())
        for step in (remaining * _STEP_SHARES).tolist():
            weights = np.exp(step * (likelihoods - best))
            if _effective_share(weights) >= _LEAST_EFFECTIVE_SHARE:
                break
        else:  # no step is short enough, so nothing is gained by short ones
            step = remaining
            weights = np.exp(step * (likelihoods - best))
        mean += step * best + math.log(weights.mean())
        remaining -= step
        draws, likelihoods = _resampled(
            ln_likelihood, draws, likelihoods, weights, 1 - remaining, generator
        )
    return draws, likelihoods, mean


def _effective_share(weights: Floats) -> float:
    """The effective sample size, over the number of particles."""
    return float(weights.sum() ** 2 / (weights**2).sum() / len(weights))


def _resampled(
    ln_likelihood: LnLikelihood,
    draws: Floats,
    likelihoods: Floats,
    weights: Floats,
    power: float,
    generator: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Particles chosen by weight, and then moved about under that power of the likelihood."""
    count = len(draws)
    chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
    draws = draws[chosen]
    likelihoods = likelihoods[chosen]
    for _ in range(_MOVES):
        # The difference of two particles has the posterior's own scale and direction.
        leap = draws[generator.permutation(count)] - draws[generator.permutation(count)]
        scale = generator.choice(_LEAP_SCALES, (count, 1))
        leap *= np.where(generator.random(leap.shape) < 0.5, scale, 0)  # half of the unknowns
        moved = draws + leap + _JITTER * generator.standard_normal(leap.shape)
        moved_likelihoods = ln_likelihood(moved)
        prior_loss = (moved**2 - draws**2).sum(axis=1) / 2
        gain = power * (moved_likelihoods - likelihoods) - prior_loss
        is_taken = np.log(generator.random(count)) < gain
        draws[is_taken] = moved[is_taken]
        likelihoods[is_taken] = moved_likelihoods[is_taken]
    return draws, likelihoods


class _Likelihood:
    """In ln, apart from a constant. The refitted level and slopes are integrated out."""

    def __init__(self, levels: Levels, plane: LocalPlane, told: Earthquake) -> None:
        self._levels = levels
        self._told = told
        self._flat_km = plane.flat_km(levels.xyz_m)
        self._stations = np.array([*self._flat_km.T, levels.ln_level])  # as `misfits` takes them
        rake = None if math.isnan(told.rake) else told.rake
        deep_km = told.depth_km if told.depth_km > DEEPEST_KM else None
        tables = [_trends(column, rake, deep_km, levels.vref_m_s) for column in levels.columns]
        self._trends = np.mean(tables, axis=0)
        if levels.learnt:
            self._trends += np.mean([levels.learnt.table_for(c) for c in levels.columns], axis=0)

    def of_draws(self, draws: Floats) -> Floats:
        return self.of_ruptures(TrialRuptures.of(self._told, draws))

    def of_ruptures(self, ruptures: TrialRuptures) -> Floats:
        rectangles = ruptures.rectangles
        starts = np.ascontiguousarray(np.hstack([ruptures.epicentre_km, ruptures.headings]))
        trends = self._trend_of(ruptures.kind, ruptures.magnitude)
        count = len(trends)
        stations = len(self._flat_km)
        products = np.empty((3, 3, count))

        def work(half: slice) -> None:
            rows = np.empty((3, len(trends[half]), stations))
            squared_km = np.empty((2, stations))
            misfits(rectangles[half], starts[half], trends[half], self._stations, squared_km, rows)
            products[..., half] = self._products(rows)

        # Always two parts, so that the rounding does not depend on the number of cores.
        run_all(work, [slice(count // 2), slice(count // 2, None)])
        return self._marginal(products)

    def of_source(self, source: Source) -> float:
        design = predictors(*source.seen_from(self._levels.xyz_m)[:3])
        kind = KINDS.index(source.quake.kind)
        [trend] = self._trend_of(np.array([kind]), np.array([source.quake.magnitude]))
        free = [SPREADS[i] * design[:, i] for i in (SPREADING, ABSORPTION)]
        return self._of_one(free, self._levels.ln_level - design @ trend)

    def without_source(self) -> float:
        level = self._levels.ln_level
        offsets_km = self._flat_km - self._flat_km.mean(axis=0)
        free = [np.full(len(level), _LEVEL_SPREAD), *(_SLOPE_SPREAD_PER_KM * offsets_km.T)]
        return self._of_one(free, level - level.mean())

    def _of_one(self, free: list[Floats], residual: Floats) -> float:
        rows = np.array([*free, residual])[:, None]
        return float(self._marginal(self._products(rows))[0])

    def _trend_of(self, kind: Ints, magnitude: Floats) -> Floats:
        """Ruptures x predictors, linear in magnitude between the table's rows."""
        place = np.interp(magnitude, TABLE_MAGNITUDES, np.arange(len(TABLE_MAGNITUDES)))
        below = np.minimum(place.astype(int), len(TABLE_MAGNITUDES) - 2)
        low = self._trends[kind, below]
        high = self._trends[kind, below + 1]
        return np.asarray(low + (place - below)[:, None] * (high - low))

    def _products(self, rows: Floats) -> Floats:
        """From rows x cases x stations to rows x rows x cases: inner products, once whitened."""
        count, cases, stations = rows.shape
        flat = rows.reshape(-1, stations)
        white = np.empty(flat.shape)
        for start in range(0, stations, _STATIONS_PER_BLOCK):  # below its diagonal are only zeros
            end = start + _STATIONS_PER_BLOCK
            np.matmul(flat[:, :end], self._levels.whitening[:end, start:end], white[:, start:end])
        by_row = white.reshape(count, cases, stations)
        products = np.empty((count, count, cases))
        for row in range(count):
            products[row, row:] = np.einsum("cs,rcs->rc", by_row[row], by_row[row:])
            products[row:, row] = products[row, row:]
        return products

    def _marginal(self, products: Floats) -> Floats:
        """The likelihood of each case. Its last row is the residual, and each of the others has a
        standard normal coefficient, which Gaussian elimination integrates out.
        """
        ln_determinant = np.zeros(products.shape[2])
        while len(products) > 1:
            pivot = products[0, 0] + 1
            ln_determinant += np.log(pivot)
            products = products[1:, 1:] - products[1:, :1] * (products[0, 1:] / pivot)
        misfit = products[0, 0] + _PRIOR_STATIONS
        freedom = len(self._flat_km) + _PRIOR_STATIONS
        return np.asarray(-(freedom * np.log(misfit) + ln_determinant) / 2)


@lru_cache(maxsize=256)
def _trends(column: Column, rake: float | None, deep_km: float | None, vref_m_s: float) -> Floats:
    """Kinds x magnitudes x predictors, at each kind's usual depth unless it is `deep_km`.

    An unknown rake is None here, since NaN would never be found in the cache.
    """

    def trend(kind: str, magnitude: float) -> Floats:
        depth_km = deep_km or _USUAL_DEPTHS_KM[kind]
        quake = Earthquake(
            magnitude, kind, depth_km=depth_km, rake=math.nan if rake is None else rake
        )
        return published_trend(column, quake, _USUAL_TOP_KM, vref_m_s)

    return np.array([[trend(kind, magnitude) for magnitude in TABLE_MAGNITUDES] for kind in KINDS])

"""What the readings say of the source, by sequential Monte Carlo over rectangular ruptures.

Particles, each a trial rupture, are drawn from the prior. The likelihood is then tempered: it is
raised to a power that rises by steps from 0 to 1. After each step the particles are resampled by
their weights, and spread out again by a few Metropolis moves. The product of the steps' mean
weights is the marginal likelihood of the readings with any such source. The *evidence* is ln of its
ratio to their likelihood with no source, which is ln of the Bayes factor.

A rupture's *trend* is the shaking that the ground-motion relations predict from it. Its likelihood
is that of the residuals about this trend, taken as a spatially correlated field. The random numbers
are seeded, so the same readings give the same source. That source is an average over many ruptures,
so it moves little when one station is added.

`told` is what was stated of the earthquake, which may be nothing. `draws` has a row for each
particle: the standard normal numbers from which `TrialRuptures.of` makes a rupture. Every
likelihood is held as its natural logarithm.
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
from shakemesh.earthquake.distances import LocalPlane
from shakemesh.earthquake.earthquake import KINDS, Earthquake
from shakemesh.earthquake.kernels import misfits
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

# The particles. With few stations the posterior is wider and each particle costs less, so there are
# more of them.
_PARTICLES_TIMES_STATIONS = 80_000
_LEAST_PARTICLES = 320
_MOST_PARTICLES = 1600
# So many ruptures represent the posterior in the end. Every cell's distance to each is computed.
_KEPT_RUPTURES = 32
# The tempering steps. Each adds a share of the power that remains: the largest of these shares that
# keeps the effective sample size high enough.
_STEP_SHARES = 0.7 ** np.arange(60)
_LEAST_EFFECTIVE_SHARE = 0.4  # the effective sample size, over the number of particles
# The Metropolis moves after each step.
_MOVES = 4
_LEAP_SCALES = np.array([0.2, 0.5, 1])  # of the difference between two random particles
_JITTER = 0.01  # in the prior's standard deviations, so that copies of one particle can part
# A search goes on from the last one only if both have this much evidence, and if reweighting leaves
# this effective share of the particles.
_SURE_EVIDENCE = 10.0
_LEAST_SHARE_TO_GO_ON = 0.15

# The usual scatter about a trend: 0.5 in ln, of which 60 % of the variance is correlated.
_SILL = 0.15  # the correlated part of the variance
_NUGGET = 0.1  # the uncorrelated part
_RANGE_KM = 50.0
# A factor on the whole covariance is unknown. Its prior is centred on 1, and has the weight of so
# many stations.
_PRIOR_STATIONS = 8
# With no source: any level, and the gentle slope of a distant earthquake. Both are standard
# deviations of a normal prior, in ln.
_LEVEL_SPREAD = 2.0
_SLOPE_SPREAD_PER_KM = 0.002
# The relations are tabulated once, for these depths of the hypocentre and of the rupture's top.
_USUAL_DEPTHS_KM = {"crustal": 10.0, "interplate": 35.0, "intraslab": 80.0}
_USUAL_TOP_KM = 3.0

_CENTRAL_STATIONS = 5  # the prior of an unknown epicentre is centred on the strongest readings
_ROUGH_EPICENTRES = 12  # `rough_evidence` tries so many of the strongest readings
# The whitening matrix is applied in blocks. Small ones skip more of its zeros, but run slower.
_STATIONS_PER_BLOCK = 64

LnLikelihood = Callable[[Floats], Floats]  # of each particle


@dataclass(frozen=True)
class Levels:
    """The mean of a few columns on bedrock, in ln, at a few hundred stations at most.

    A column is one measure of shaking, such as PGV or one period of a spectrum.
    """

    xyz_m: Floats  # earth-centred
    ln_level: Floats
    covariate: Floats  # a site term, whose slope is unknown and is integrated out
    added_variance: Floats  # beyond the nugget, for a station that reads far below its neighbours
    columns: tuple[Column, ...]
    vref_m_s: float  # the Vs30 of the bedrock
    learnt: LearntAttenuation | None  # the network's own correction to the relations

    @cached_property
    def whitening(self) -> Floats:
        """The inverse of the upper Cholesky factor of the residuals' covariance.

        A row of residuals with the usual scatter, times this, is independent unit noise.
        """
        covariance = _SILL * correlation(self.xyz_m, self.xyz_m, _RANGE_KM * 1e3)
        # The priors of the event's level and of the covariate's slope are part of the covariance.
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
    if last and last.told == told:
        posterior = _search_from(last, levels)
        if posterior:
            return _source_of(told, last.plane, posterior.draws, posterior), posterior.evidence

    if told.is_located:
        plane = LocalPlane(told.lon, told.lat)
    else:
        plane = LocalPlane(*lonlat_of(levels.strongest_m(_CENTRAL_STATIONS).mean(axis=0)))
    affordable = _PARTICLES_TIMES_STATIONS // max(stations, 1)
    particles = min(max(affordable, _LEAST_PARTICLES), _MOST_PARTICLES)
    particles -= particles % _KEPT_RUPTURES  # so that `_source_of` can take them evenly
    generator = np.random.default_rng(0)
    draws = generator.standard_normal((particles, UNKNOWNS))
    if not stations:
        return _source_of(told, plane, draws), 0.0
    likelihood = _Likelihood(levels, plane, told)
    draws, likelihoods, ln_marginal = _sample(likelihood.of_draws, draws, generator)
    posterior = Posterior(
        draws, likelihoods, ln_marginal, ln_marginal - likelihood.without_source()
    )
    return _source_of(told, plane, draws, posterior), posterior.evidence


def unweighed_source(told: Earthquake) -> Source:
    """Ruptures through a hypocentre, whatever the readings."""
    draws = np.random.default_rng(0).standard_normal((_LEAST_PARTICLES, UNKNOWNS))
    return _source_of(told, LocalPlane(told.lon, told.lat), draws)


def rough_evidence(source: Source, levels: Levels) -> float:
    """A quick estimate of the evidence that the earthquake was somewhere else.

    The prior's median rupture is tried under each strong reading that is far from the source, and
    the best one counts. The result is 0 if no strong reading is far from it.
    """
    strongest_m = levels.strongest_m(_ROUGH_EPICENTRES)
    elsewhere_m = strongest_m[source.is_far_from(strongest_m)]
    if not len(elsewhere_m):
        return 0.0
    usual = TrialRuptures.of(source.quake, np.zeros((len(elsewhere_m), UNKNOWNS)))
    moved = replace(usual, epicentre_km=source.plane.flat_km(elsewhere_m))
    likelihood = _Likelihood(levels, source.plane, source.told)
    return float(likelihood.of_ruptures(moved).max()) - likelihood.without_source()


def _search_from(last: Source, levels: Levels) -> Posterior | None:
    """Reweight the last search's particles for these readings, in one step without tempering.

    Returns None if the two posteriors are too far apart for that, or if either has weak evidence.
    """
    before = last.posterior
    if not before or before.evidence < _SURE_EVIDENCE or not len(levels.ln_level):
        return None
    likelihood = _Likelihood(levels, last.plane, last.told)
    likelihoods = likelihood.of_draws(before.draws)
    gains = likelihoods - before.likelihoods
    weights = np.exp(gains - gains.max())
    ln_marginal = before.mean_likelihood + float(gains.max()) + math.log(weights.mean())
    evidence = ln_marginal - likelihood.without_source()
    if _effective_share(weights) < _LEAST_SHARE_TO_GO_ON or evidence < _SURE_EVIDENCE:
        return None
    generator = np.random.default_rng(len(levels.ln_level))
    draws, likelihoods = _resampled_and_moved(
        likelihood.of_draws, before.draws, likelihoods, weights, 1.0, generator
    )
    return Posterior(draws, likelihoods, ln_marginal, evidence)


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
    """Temper draws of a standard normal prior into draws of the posterior.

    Returns those, ln of their likelihoods, and ln of the marginal likelihood.
    """
    likelihoods = ln_likelihood(draws)
    remaining = 1.0  # of the likelihood's power
    ln_marginal = 0.0
    while remaining > 0:
        best = float(likelihoods.max())
        for step in (remaining * _STEP_SHARES).tolist():
            weights = np.exp(step * (likelihoods - best))
            if _effective_share(weights) >= _LEAST_EFFECTIVE_SHARE:
                break
        else:  # no step is short enough, so nothing is gained by short ones
            step = remaining
            weights = np.exp(step * (likelihoods - best))
        ln_marginal += step * best + math.log(weights.mean())
        remaining -= step
        draws, likelihoods = _resampled_and_moved(
            ln_likelihood, draws, likelihoods, weights, 1 - remaining, generator
        )
    return draws, likelihoods, ln_marginal


def _effective_share(weights: Floats) -> float:
    """The effective sample size, over the number of particles."""
    return float(weights.sum() ** 2 / (weights**2).sum() / len(weights))


def _resampled_and_moved(
    ln_likelihood: LnLikelihood,
    draws: Floats,
    likelihoods: Floats,
    weights: Floats,
    power: float,
    generator: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Systematic resampling, and then Metropolis moves under that power of the likelihood."""
    count = len(draws)
    cumulative_shares = np.cumsum(weights) / weights.sum()
    chosen = np.searchsorted(cumulative_shares, (np.arange(count) + 0.5) / count)
    draws = draws[chosen]
    likelihoods = likelihoods[chosen]
    for _ in range(_MOVES):
        # The difference of two particles has the posterior's own scale and direction.
        leap = draws[generator.permutation(count)] - draws[generator.permutation(count)]
        scale = generator.choice(_LEAP_SCALES, (count, 1))
        is_leaping = generator.random(leap.shape) < 0.5  # about half of the unknowns
        leap *= np.where(is_leaping, scale, 0)
        moved = draws + leap + _JITTER * generator.standard_normal(leap.shape)
        moved_likelihoods = ln_likelihood(moved)
        ln_prior_drop = (moved**2 - draws**2).sum(axis=1) / 2
        gain = power * (moved_likelihoods - likelihoods) - ln_prior_drop
        is_taken = np.log(generator.random(count)) < gain
        draws[is_taken] = moved[is_taken]
        likelihoods[is_taken] = moved_likelihoods[is_taken]
    return draws, likelihoods


class _Likelihood:
    """The likelihood of the readings, in ln and apart from a constant.

    The trend's level and its slopes of geometric spreading and absorption may depart from the
    relations. Those departures have normal priors, and are integrated out.
    """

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
        # The field is a plane: a level, and a slope along each horizontal axis.
        free = [np.full(len(level), _LEVEL_SPREAD), *(_SLOPE_SPREAD_PER_KM * offsets_km.T)]
        return self._of_one(free, level - level.mean())

    def _of_one(self, free: list[Floats], residual: Floats) -> float:
        """The likelihood of one residual. `free` are predictors times their priors' spreads."""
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
        """From rows x cases x stations to rows x rows x cases: inner products, once whitened.

        A case is one trial source. Its rows are the free predictors, and then the residual.
        """
        count, cases, stations = rows.shape
        flat = rows.reshape(-1, stations)
        white = np.empty(flat.shape)
        # The whitening matrix is zero below its diagonal, so a block needs only the rows to `end`.
        for start in range(0, stations, _STATIONS_PER_BLOCK):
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
            pivot = products[0, 0] + 1  # the 1 is the precision of the coefficient's prior
            ln_determinant += np.log(pivot)
            products = products[1:, 1:] - products[1:, :1] * (products[0, 1:] / pivot)
        # Integrating out the factor on the covariance gives a multivariate Student's t.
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

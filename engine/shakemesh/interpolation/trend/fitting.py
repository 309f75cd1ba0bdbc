"""Refitting the attenuation relations to one event's bedrock values.

First the source is settled, on the mean of a few columns: the stated one is checked against the
readings, or one is searched for. Then each column's coefficients are refitted by generalised least
squares, with the published ones as their prior.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from shakemesh.core.arrays import Floats, Ints, groups_by_presence
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.measures.table import Column
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.earthquake.attenuation import (
    CITATIONS,
    DEEPEST_KM,
    MORIKAWA_FUJIWARA,
    period_warnings,
    relations_for,
    stand_in,
)
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.inference import Levels, infer_source, rough_evidence
from shakemesh.earthquake.source import Source
from shakemesh.earthquake.trend import (
    ABSORPTION,
    DISTANCES_KM,
    LEVEL,
    PREDICTORS,
    LearntAttenuation,
    expected_trend,
    predictors,
    spreads_for,
)
from shakemesh.geostatistics.covariance import USUAL_VARIANCE
from shakemesh.geostatistics.kriging import SLOPE_SPREAD, refitted, root_of, solve_whole
from shakemesh.interpolation.suspects import departures, robust_covariance

# The cost grows with the square of the stations, or faster, so a sample of them serves.
_MOST_FOR_SOURCE = 256
_MOST_FOR_SLOPES = 400
_MOST_COLUMNS = 4  # in the mean on which the source is settled
_NEARLY_FULL_SHARE = 0.8  # of the fullest column's readings, which those columns must have
_LEAST_TO_LOCATE = 4  # stations
_LEAST_TO_CONTRADICT = 3  # stations, so that their median is not one faulty reading
# Evidence is ln of the odds on a source against none. A fitted one comes in between these two.
_FIRST_EVIDENCE = 0.0
_FULL_EVIDENCE = 4.0  # 55 to 1
# By how much another explanation must beat the stated source.
_DOUBTING_EVIDENCE = 4.0  # at a rough look, for a full search to be made
_CONTRADICTING_EVIDENCE = 9.0  # after that search: 8,000 to 1
# Readings contradict a magnitude if they are off by this factor, times e for each so many km.
_CONTRADICTING_FACTOR = 5.0
_KM_PER_LN_OF_DOUBT = 200.0  # the relations are less sure far away
_MOST_LN_OF_DOUBT = 3.0
# Irrational multipliers, which turn a position in metres into an evenly spread fraction.
_HASH_PER_M = np.array([0.7548776662, 0.5698402910, 0.6180339887])
_LEARNT_SIGMAS = 3.0  # of the scatter among a network's earthquakes, which is no contradiction
_ANY_LEVEL = 10.0  # the spread in ln, where the magnitude itself came from the readings
_LEAST_CHANGE = 0.05  # in ln: a learnt attenuation that changes less is not worth naming


@dataclass(frozen=True)
class BedrockValues:
    xyz_m: Floats
    columns: tuple[Column, ...]  # amplitudes
    ln_values: Floats
    covariate: Floats  # of each value, whose slope the method will refit; else zero
    vref_m_s: float
    measured: Ints | None = None  # how many of each column's values are no estimates
    learnt: LearntAttenuation | None = None  # by a site model, for its bedrock


@dataclass(frozen=True, eq=False)
class FittedTrend:
    description: str
    warnings: tuple[str, ...] = ()
    source: Source | None = None
    strength: float = 0.0  # under 1 while the readings only suggest a source
    nearest_km2: float = 0.0  # of the stations to the source, squared
    coefficients: dict[Column, Floats] = field(default_factory=dict)
    covariances: dict[Column, Floats] = field(default_factory=dict)
    fitted_at: tuple[Floats, Floats] | None = None  # the stations' positions, and their predictors

    def predictors_at(self, xyz_m: Floats) -> Floats:
        """Places x PREDICTORS. A map asks again for those of the fit, which are slow to find."""
        assert self.source
        if self.fitted_at and np.array_equal(xyz_m, self.fitted_at[0]):
            return self.fitted_at[1]
        return predictors(*self.source.seen_from(xyz_m)[:3])


@linear_algebra(_MOST_FOR_SLOPES)
def fit_trend(
    told: Earthquake, values: BedrockValues, may_overrule: bool, last: Source | None = None
) -> FittedTrend:
    """With `may_overrule`, an earthquake that the readings contradict gives way to a fitted one."""
    if not values.columns:
        return FittedTrend("none: these measures do not fall with distance")
    levels = _levels(values)
    can_locate = len(levels.ln_level) >= _LEAST_TO_LOCATE
    if not (told.is_located or told.rupture):
        found = infer_source(told, levels, last) if can_locate else None
        return _with_found_source(found, values, ())

    source, evidence = infer_source(told, levels, last)
    mismatch = _level_mismatch(source, levels)
    # A full search for a better source is slow, so it takes a hint that there is one.
    found = None
    if can_locate and (mismatch or _is_doubted(source, evidence, levels)):
        found = infer_source(Earthquake(), levels, last)
    contradiction = mismatch or _place_mismatch(source, evidence, found)
    if not contradiction:
        return _refit(source, 1.0, values, ())
    outcome = "so it is not used" if may_overrule else "but it is used as given"
    warnings = (f"the readings contradict the stated earthquake, {outcome}: {contradiction}",)
    if may_overrule:
        return _with_found_source(found, values, warnings)
    return _refit(source, 1.0, values, warnings)


def _is_doubted(source: Source, evidence: float, levels: Levels) -> bool:
    """Whether, at a rough look, another place or no source at all is much likelier."""
    return max(rough_evidence(source, levels), 0) - evidence > _DOUBTING_EVIDENCE


def _with_found_source(
    found: tuple[Source, float] | None, values: BedrockValues, warnings: tuple[str, ...]
) -> FittedTrend:
    """The trend is as strong as the evidence for that source."""
    if not found or found[1] <= _FIRST_EVIDENCE:
        return FittedTrend("none: the readings show no source", warnings)
    source, evidence = found
    strength = min((evidence - _FIRST_EVIDENCE) / (_FULL_EVIDENCE - _FIRST_EVIDENCE), 1.0)
    return _refit(source, strength, values, warnings)


def _levels(values: BedrockValues) -> Levels:
    counts = (~np.isnan(values.ln_values)).sum(axis=0)
    if values.measured is not None:
        counts = values.measured
    full = np.flatnonzero(counts >= _NEARLY_FULL_SHARE * counts.max())
    chosen = full[np.unique(np.linspace(0, len(full) - 1, _MOST_COLUMNS).round().astype(int))]
    level = values.ln_values[:, chosen].mean(axis=1)
    rows = np.flatnonzero(~np.isnan(level))
    added_variance = departures(values.xyz_m[rows], level[rows, None]).added_variance
    kept = _sample(values.xyz_m[rows], _MOST_FOR_SOURCE)
    rows = rows[kept]
    columns = tuple(values.columns[index] for index in chosen)
    covariate = values.covariate[np.ix_(rows, chosen)].mean(axis=1)
    return Levels(
        values.xyz_m[rows],
        level[rows],
        covariate,
        added_variance[kept],
        columns,
        values.vref_m_s,
        values.learnt,
    )


def _sample(xyz_m: Floats, most: int, rarity: Floats | float = 1.0) -> Ints:
    """By a hash of each position, so that one more station changes the sample by one at most.

    A station with twice the `rarity` is half as likely to be taken.
    """
    fractions = (np.round(xyz_m) * _HASH_PER_M).sum(axis=1) % 1
    return np.sort(np.argsort(fractions * rarity, kind="stable")[:most])


def _level_mismatch(source: Source, levels: Levels) -> str:
    """How the nearest third of the readings contradict the magnitude; "" if they do not."""
    if len(levels.ln_level) < _LEAST_TO_CONTRADICT:
        return ""
    seen = source.seen_from(levels.xyz_m)
    squared_km = seen[0]
    near = np.argsort(squared_km)[: max(len(squared_km) // 3, _LEAST_TO_CONTRADICT)]
    trends = [
        expected_trend(c, source.quake, source.top_km, levels.vref_m_s, levels.learnt)
        for c in levels.columns
    ]
    design = predictors(*seen[:3, near])
    miss = np.median(levels.ln_level[near] - design @ np.mean(trends, axis=0))
    away_km = math.sqrt(np.median(squared_km[near]))
    allowed = math.log(_CONTRADICTING_FACTOR)
    if levels.learnt:
        covariances = [levels.learnt.covariance_for(c, source.quake) for c in levels.columns]
        variance = np.einsum("si,ij,sj->s", design, np.mean(covariances, axis=0), design).mean()
        allowed = math.sqrt(allowed**2 + _LEARNT_SIGMAS**2 * variance)
    if abs(miss) < allowed + min(away_km / _KM_PER_LN_OF_DOUBT, _MOST_LN_OF_DOUBT):
        return ""
    return (
        f"about {away_km:,.0f} km from it they are {math.exp(min(abs(miss), 50)):.2g} times "
        f"{'stronger' if miss > 0 else 'weaker'} than M{source.quake.magnitude:.1f} gives. "
        "Check its magnitude and place, and their unit"
    )


def _place_mismatch(source: Source, evidence: float, found: tuple[Source, float] | None) -> str:
    """How the readings, and the source `found` from them, contradict the stated place; or ""."""
    if not found:
        return ""
    other, other_evidence = found
    if max(other_evidence, 0) - evidence < _CONTRADICTING_EVIDENCE:
        return ""
    if other_evidence <= _FULL_EVIDENCE:
        return "they do not fall away from it"
    quake = other.quake
    if not source.is_far_from(earth_centred_m([quake.lon], [quake.lat])).item():
        return ""
    return f"they fall away from about lon {quake.lon:.2f}, lat {quake.lat:.2f}"


def _refit(
    source: Source, strength: float, values: BedrockValues, warnings: tuple[str, ...]
) -> FittedTrend:
    columns = values.columns
    quake = source.quake
    seen = source.seen_from(values.xyz_m)
    design = predictors(*seen[:3])
    means = strength * np.array(
        [expected_trend(c, quake, source.top_km, values.vref_m_s, values.learnt) for c in columns]
    )
    spreads = strength * np.array([spreads_for(column) for column in columns])
    if math.isnan(source.told.magnitude) and not source.told.rupture and len(design):
        spreads[:, LEVEL] = _ANY_LEVEL
    roots = np.array([np.diag(each) for each in spreads])
    if values.learnt:
        learnt_roots = [root_of(values.learnt.covariance_for(c, quake)) for c in columns]
        roots = np.concatenate([roots, strength * np.array(learnt_roots)], axis=2)
    covariances = roots @ roots.transpose(0, 2, 1)
    groups = groups_by_presence(values.ln_values) if len(design) else []
    for rows, group in groups:
        # Near stations are few and matter most. This is √(1 + (Rrup / 15 km)²), by the second knee.
        rarity = np.exp(design[rows, 2] / 2)
        rows = rows[_sample(values.xyz_m[rows], _MOST_FOR_SLOPES, rarity)]
        residual = values.ln_values[np.ix_(rows, group)] - design[rows] @ means[group].T
        covariates = values.covariate[np.ix_(rows, group)]
        fits = _generalised_fits(
            values.xyz_m[rows], design[rows], covariates, roots[group], residual
        )
        for c, change, covariance in zip(group, *fits, strict=True):
            means[c] += change[:PREDICTORS]
            covariances[c] = covariance[:PREDICTORS, :PREDICTORS]
    for mean, covariance in zip(means, covariances, strict=True):
        # Beyond the stations, shaking must not come to grow with distance.
        if mean[ABSORPTION] > 0 and (len(design) or values.learnt):
            mean -= mean[ABSORPTION] * covariance[ABSORPTION] / covariance[ABSORPTION, ABSORPTION]
    return FittedTrend(
        _describe(source, strength, values),
        (*warnings, *_beyond_the_relations(source, columns)),
        source,
        strength,
        float(seen[0].min()) if len(design) else 0.0,
        dict(zip(columns, means, strict=True)),
        dict(zip(columns, covariances, strict=True)),
        (values.xyz_m.copy(), design),
    )


def _beyond_the_relations(source: Source, columns: tuple[Column, ...]) -> list[str]:
    # Of the relations for spectra, this one serves every kind, and has the narrower table.
    warnings = period_warnings(MORIKAWA_FUJIWARA, columns)
    depth_km = source.quake.depth_km
    is_stated = bool(source.told.rupture) or not math.isnan(source.told.depth_km)
    if is_stated and depth_km > DEEPEST_KM:
        warnings.append(
            f"the earthquake is {depth_km:.0f} km deep, and the attenuation relations reach only "
            f"to a depth of about {DEEPEST_KM:.0f} km: the trend is extrapolated, and misses the "
            "strong shaking that a slab can carry far from the epicentre"
        )
    return warnings


def _generalised_fits(
    xyz_m: Floats, design: Floats, covariates: Floats, roots: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Each column's change of coefficients, and its covariance, given the root of its prior.

    A plain fit comes first, and what it leaves gives the covariance of the values. Columns with the
    same covariate and prior share one problem.
    """
    alike: dict[bytes, list[int]] = {}
    for column, (covariate, root) in enumerate(zip(covariates.T, roots, strict=True)):
        alike.setdefault(covariate.tobytes() + root.tobytes(), []).append(column)
    of_slope = np.array([[SLOPE_SPREAD]])
    problems = []
    for columns in alike.values():
        full = np.column_stack([design, covariates[:, columns[0]]])
        problems.append((columns, full, block_diag(roots[columns[0]], of_slope)))
    left = np.empty(values.shape)
    for columns, full, priors in problems:
        changes, _ = refitted(full / USUAL_VARIANCE, full, priors, values[:, columns])
        left[:, columns] = values[:, columns] - full @ changes.T
    fitted, added_variance = robust_covariance(xyz_m, left, detrended=True)
    sill = float(fitted.sill.mean())
    size = PREDICTORS + 1
    right = np.concatenate([full for _, full, _ in problems], axis=1) / sill
    solved = solve_whole(
        xyz_m / fitted.range_m, right, fitted.nugget_share[0] + added_variance / sill
    )
    changes = np.empty((len(roots), size))
    covariances = np.empty((len(roots), size, size))
    for (columns, full, priors), weighted in zip(
        problems, np.hsplit(solved, len(problems)), strict=True
    ):
        changes[columns], covariances[columns] = refitted(
            weighted, full, priors, values[:, columns]
        )
    return changes, covariances


def _is_learnt(quake: Earthquake, values: BedrockValues) -> bool:
    """Whether what the network has learnt makes a difference to such an earthquake."""
    if not values.learnt:
        return False
    design = predictors(*[DISTANCES_KM**2] * 3)
    changes = [design @ values.learnt.change_for(column, quake) for column in values.columns]
    return bool(np.abs(changes).max() > _LEAST_CHANGE)


def _describe(source: Source, strength: float, values: BedrockValues) -> str:
    measures = {like.measure for like in map(stand_in, values.columns) if like}
    used = {name for measure in measures for name in relations_for(measure, source.quake.kind)}
    relations = ", ".join(citation for name, citation in CITATIONS.items() if name in used)
    how = "refitted to the readings" if len(values.xyz_m) else "as published"
    if _is_learnt(source.quake, values):
        how = "with the attenuation that the site model learnt"
        if len(values.xyz_m):
            how += ", refitted to the readings"
    if strength < 1:
        how += f"; at {strength:.0%} strength, since the readings only suggest it"
    return f"{source.describe()}; {relations}, {how}"

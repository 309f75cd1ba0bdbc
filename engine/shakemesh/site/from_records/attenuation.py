"""A network's own attenuation, from past earthquakes with hypocentres.

    value - station ratio - published trend = change(kind, M, R) + the event's own curve + error

The change is a Gaussian process about zero, so it is as large as the records show where there are
many, and fades at magnitudes and distances that they do not reach.

A curve against distance is a few coefficients, one for each of the trend's predictors. The change
is such a curve for each kind of earthquake and each tabulated magnitude, and an event takes those
on either side of its own magnitude. All are solved together, for one column at a time.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.measures.table import Column, to_ln_amplitude
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.earthquake.attenuation import stand_in
from shakemesh.earthquake.distances import NEAR_KM
from shakemesh.earthquake.earthquake import KINDS, Earthquake
from shakemesh.earthquake.inference import unweighed_source
from shakemesh.earthquake.trend import (
    DISTANCES_KM,
    OF_RRUP,
    SPREADS,
    TABLE_MAGNITUDES,
    LearntAttenuation,
    magnitude_weights,
    predictors,
    projection,
    published_trend,
)
from shakemesh.geostatistics.kriging import root_of
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA
from shakemesh.site.from_records.catalogue import Catalogue
from shakemesh.site.model.data import SiteData

LEAST_EVENTS = 3  # fewer cannot tell the network's attenuation from their own
_LEAST_RECORDS = 3  # of an event, for it to count
# The priors. They were chosen on Italian events: see docs/accuracy.md.
_SMALL_AND_LARGE = (5.0, 7.0)  # magnitudes; the relations were made for the larger
_CHANGE_SPREADS = (0.7, 0.2)  # in ln, at those magnitudes and beyond them
_MAGNITUDE_SCALE = 1.0  # over which the change stays alike
_LN_DISTANCE_SCALE = 1.2  # the same in ln distance: a factor of 3.3
_KIND_CORRELATION = 0.5  # between the changes of two kinds of earthquake
_EVENT_SHARE = 0.5  # the spread of an event's own curve, over that of the change
_USUAL_SCATTER = 0.5  # of a record, in ln, until it is measured
_LEAST_SCATTER = 0.2  # in ln: records side by side are not independent, however well they fit
_HUBER_SIGMAS = 2.5  # records and events farther out weigh less
_ROUNDS = 3  # of fitting, and of weighing by the misfit


@dataclass(frozen=True)
class _EventResiduals:
    weights: Floats  # its share in the change of each kind and tabulated magnitude, flattened
    design: Floats  # records x the predictors of Rrup
    residuals: Floats  # records x columns, from the published trend on bedrock
    own_covariance: Floats  # of its coefficients about the network's


def learn_attenuation(
    catalogue: Catalogue, events: list[str], model: SiteData
) -> tuple[LearntAttenuation | None, list[str]]:
    """The attenuation on this model's bedrock, and the events that it is learnt from.

    It is None if too few events have a hypocentre and a magnitude.
    """
    columns = tuple(filter(stand_in, model.columns))
    found = {name: _event(catalogue, name, model, columns) for name in events if columns}
    usable = {name: event for name, event in found.items() if event}
    fits = {}
    with linear_algebra(len(KINDS) * len(TABLE_MAGNITUDES) * OF_RRUP.stop):
        for index, column in enumerate(columns):
            having = [x for x in usable.values() if _count(x.residuals[:, index]) >= _LEAST_RECORDS]
            if len(having) >= LEAST_EVENTS:
                fits[column] = _fit(having, index)
    if not fits:
        return None, []
    changes, covariances = zip(*fits.values(), strict=True)
    return LearntAttenuation(tuple(fits), np.array(changes), np.array(covariances)), list(usable)


def _count(values: Floats) -> int:
    return int(np.count_nonzero(~np.isnan(values)))


def _event(
    catalogue: Catalogue, name: str, model: SiteData, columns: tuple[Column, ...]
) -> _EventResiduals | None:
    """None without an epicentre, a magnitude and a few records."""
    records = catalogue.records.take(catalogue.rows_of[name])
    stated = records.hypocentres.get(name, Earthquake())
    if not stated.is_located or math.isnan(stated.magnitude):
        return None
    source = unweighed_source(stated)
    quake = source.quake
    squared_km2 = source.seen_from(earth_centred_m(records.lon, records.lat))  # Rrup comes first
    sites, _ = model.recognise(records.station, records.lon, records.lat)
    is_usable = (sites >= 0) & (squared_km2[0] <= DISTANCES_KM[-1] ** 2)
    if np.count_nonzero(is_usable) < _LEAST_RECORDS:
        return None
    design = predictors(*squared_km2[:3, is_usable])
    trends = [published_trend(c, quake, source.top_km, model.vref_m_s) for c in columns]
    ln_ratio = model.ln_ratio[np.ix_(sites[is_usable], [model.columns.index(c) for c in columns])]
    ln_values = to_ln_amplitude(records.values_for(columns)[is_usable], columns)
    of_kind = np.eye(len(KINDS))[KINDS.index(quake.kind)]
    return _EventResiduals(
        weights=np.kron(of_kind, magnitude_weights(quake.magnitude)),
        design=design[:, OF_RRUP],
        residuals=ln_values - ln_ratio - design @ np.transpose(trends),
        own_covariance=np.diag(SPREADS[OF_RRUP] ** 2) + _own_curve(quake.magnitude),
    )


def _fit(events: list[_EventResiduals], column: int) -> tuple[Floats, Floats]:
    """One column's change and covariance, by generalised least squares with robust weights.

    In the sums, e is an event, a and b are kinds and magnitudes, and i and j are predictors.
    """
    size = OF_RRUP.stop
    root = _prior_root()
    present = [~np.isnan(event.residuals[:, column]) for event in events]
    designs = [event.design[rows] for event, rows in zip(events, present, strict=True)]
    values = [event.residuals[rows, column] for event, rows in zip(events, present, strict=True)]
    precisions = [np.full(len(each), _USUAL_SCATTER**-2) for each in values]
    trust = np.ones(len(events))
    weights = np.array([event.weights for event in events])
    own_covariances = np.array([event.own_covariance for event in events])
    for _ in range(_ROUNDS):
        # Each event's normal equations, for a curve through its records alone.
        triples = list(zip(designs, precisions, values, strict=True))
        grams = np.array([(design.T * precision) @ design for design, precision, _ in triples])
        moments = np.array([(design.T * precision) @ each for design, precision, each in triples])
        # Its own curve is integrated out, which leaves what it says of the network's.
        damping = np.linalg.inv(np.eye(size) + grams @ own_covariances)
        grams = damping @ grams
        moments = np.einsum("eij,ej->ei", damping, moments)
        # The normal equations of the change, in coordinates in which its prior is the identity.
        normal = np.einsum("e,ea,eb,eij->aibj", trust, weights, weights, grams, optimize=True)
        normal = root.T @ normal.reshape(len(root), -1) @ root + np.eye(root.shape[1])
        posterior = root @ np.linalg.solve(normal, root.T)
        right = np.einsum("e,ea,ei->ai", trust, weights, moments)
        change = (posterior @ right.ravel()).reshape(-1, size)

        # Each event's own curve then follows, and what that leaves gives the next weights.
        expected = weights @ change
        unexplained = moments - np.einsum("eij,ej->ei", grams, expected)
        own = np.einsum("eij,ej->ei", own_covariances, unexplained)
        curves = expected + own
        errors = [
            x - design @ curve for x, design, curve in zip(values, designs, curves, strict=True)
        ]
        scatter = MAD_TO_SIGMA * float(np.median(np.abs(np.concatenate(errors))))
        scatter = max(scatter, _LEAST_SCATTER)
        precisions = [_huber_weights(each / scatter) / scatter**2 for each in errors]
        # An event with a wrong magnitude or place is far out as a whole.
        trust = _huber_weights(np.sqrt(np.abs(np.einsum("ei,ei->e", own, unexplained)))) ** 2
    shape = len(KINDS), len(TABLE_MAGNITUDES), size
    return change.reshape(shape), _next_event_covariance(posterior).reshape(*shape, size)


def _huber_weights(sigmas: Floats) -> Floats:
    """1 within `_HUBER_SIGMAS` standard deviations, and falling as their inverse beyond."""
    return np.asarray(1 / np.maximum(np.abs(sigmas) / _HUBER_SIGMAS, 1))


def _next_event_covariance(posterior: Floats) -> Floats:
    """The change's error and an event's own curve, for each kind and magnitude.

    It counts as far as anything was learnt there. Elsewhere a map is what it is without a model.
    """
    size = OF_RRUP.stop
    magnitudes = np.tile(TABLE_MAGNITUDES, len(KINDS))
    errors = np.einsum("aiaj->aij", posterior.reshape(len(magnitudes), size, -1, size))
    design = predictors(*[DISTANCES_KM**2] * 3)[:, OF_RRUP]
    # The change's variance at each distance: after the records, and before them.
    after = np.einsum("di,aij,dj->ad", design, errors, design)
    before = np.einsum("di,ij,dj->d", design, _curve_covariance(), design)
    learnt_share = 1 - (after / before).min(axis=1) / _spread(magnitudes) ** 2
    own = np.array([_own_curve(magnitude) for magnitude in magnitudes])
    return np.asarray(np.maximum(learnt_share, 0)[:, None, None] * (errors + own))


def _spread(magnitude: Floats | float) -> Floats:
    """The change's prior standard deviation at this magnitude, in ln."""
    return np.asarray(np.interp(magnitude, _SMALL_AND_LARGE, _CHANGE_SPREADS))


def _own_curve(magnitude: float) -> Floats:
    """The covariance of the coefficients of one event's own curve."""
    return np.asarray((_EVENT_SHARE * _spread(magnitude)) ** 2 * _curve_covariance())


def _gaussian_correlation(places: Floats, scale: float) -> Floats:
    return np.asarray(np.exp(-(((places[:, None] - places) / scale) ** 2) / 2))


@cache
def _curve_covariance() -> Floats:
    """The covariance of the coefficients of a smooth curve in ln distance, whose variance is 1."""
    correlation = _gaussian_correlation(np.log(np.hypot(DISTANCES_KM, NEAR_KM)), _LN_DISTANCE_SCALE)
    return np.asarray(projection(0.0) @ correlation @ projection(0.0).T)


@cache
def _prior_root() -> Floats:
    """R such that R R' is the change's prior covariance, over kinds x magnitudes x predictors."""
    of_kinds = _KIND_CORRELATION + (1 - _KIND_CORRELATION) * np.eye(len(KINDS))
    of_magnitudes = root_of(_gaussian_correlation(TABLE_MAGNITUDES, _MAGNITUDE_SCALE))
    of_magnitudes *= _spread(TABLE_MAGNITUDES)[:, None]
    return np.kron(np.kron(root_of(of_kinds), of_magnitudes), root_of(_curve_covariance()))

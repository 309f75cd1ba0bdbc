"""Event and station terms together, by sparse least squares.

    value = event term + the event's own smooth pattern + covariates + station term + error

The pattern matters. Stations record different events, so without it each station's term would
take on the attenuation of the events that it happened to record.

Each event's term and pattern are few numbers, and are eliminated within `_EventSystem`. The
unknowns that remain are one array: a row for each station, and then one for each covariate.
Conjugate gradients solve for them without ever forming the matrix. The fit is then repeated, with
less weight on the events and records that fitted badly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.geostatistics.covariance import correlation
from shakemesh.site.model.data import Ratios

_INDUCING_POINTS = 12  # the pattern's degrees of freedom
_PATTERN_OVER_ERROR = 1.0  # its prior scatter, in units of the error's
_TINY_RIDGE = 1e-6  # settles only what the records leave open, such as the overall level
_HUBER_SIGMAS = 3.0  # a record that is farther out than this weighs less
_PRIOR_RECORDS = 100  # an event's own scatter counts half once it has this many records
_USUAL_ERROR_VARIANCE = 0.09  # a record's scatter of 0.3 in ln
_ROUNDS = 3  # of fitting, with new weights between them
_ROUGH_TOLERANCE = 1e-3  # relative; enough for a round that only gives the next weights
_FINAL_TOLERANCE = 1e-6
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class EventRecords:
    """One event. A station occurs once."""

    station: Ints
    values: Floats  # records x columns, logarithms; NaN where missing
    covariates: Floats  # records x covariates


@linear_algebra(_INDUCING_POINTS)
def solve_terms(
    events: Sequence[EventRecords], xyz_m: Floats | None, stations: int, pinned: Ints | None = None
) -> Ratios:
    """Each station's term. `stations` is how many there are, and `xyz_m` their positions.

    Without positions, events have no pattern and all records weigh the same. The terms of `pinned`
    stations are held at zero.
    """
    shape = (stations + events[0].covariates.shape[1], events[0].values.shape[1])
    systems = [_EventSystem(e, None if xyz_m is None else xyz_m[e.station]) for e in events]
    solution = np.zeros(shape)
    free = np.ones((shape[0], 1))
    if pinned is not None:
        free[pinned] = 0
    if xyz_m is not None:
        for _ in range(_ROUNDS - 1):
            solution = _solve(systems, solution, free, stations, _ROUGH_TOLERANCE)
            _reweigh(systems, solution, stations)
    solution = _solve(systems, solution, free, stations, _FINAL_TOLERANCE)

    count, weight, squares, weighted_squares = np.zeros((4, stations, shape[1]))
    freedom = np.zeros(shape[1])  # records, less the numbers that were fitted to them
    for system in systems:
        squared = system.residual(solution, stations) ** 2
        present = system.weights > 0
        count[system.station] += present
        weight[system.station] += system.weights
        squares[system.station] += squared
        weighted_squares[system.station] += system.weights * squared
        freedom += present.sum(axis=0) - system.freedom_taken()
    freedom -= (count > 0).sum(axis=0) - 1
    error = error_variance(weighted_squares.sum(axis=0), freedom)
    mean = np.where(count > 0, solution[:stations], np.nan)
    return summarise(mean, count, squares, error / np.maximum(weight, 1e-12), solution[stations:])


def error_variance(squares: Floats, freedom: Floats) -> Floats:
    """The variance of one record's error; a usual one, with nothing to measure it by."""
    return np.where(freedom >= 1, squares / np.maximum(freedom, 1), _USUAL_ERROR_VARIANCE)


def summarise(
    mean: Floats, count: Floats, squares: Floats, variance: Floats, coefficients: Floats
) -> Ratios:
    scatter = np.where(count > 1, np.sqrt(squares / np.maximum(count - 1, 1)), np.nan)
    variance = np.where(count > 0, variance, np.nan)
    return Ratios(mean, scatter, count.astype(np.int64), variance, coefficients)


class _EventSystem:
    """An event's rows, with its own unknowns eliminated."""

    def __init__(self, event: EventRecords, xyz_m: Floats | None) -> None:
        self.station = event.station
        self.covariates = event.covariates
        present = ~np.isnan(event.values)
        present &= present.sum(axis=0) >= 2  # a lone record says nothing of its station
        self.values = np.where(present, event.values, 0)
        level = np.ones((len(event.station), 1))
        self.basis = level if xyz_m is None else np.hstack([level, _pattern_basis(xyz_m)])
        self.weigh(present.astype(np.float64))

    def weigh(self, weights: Floats) -> None:
        """Take these weights, as records x columns, and invert the event's own small system."""
        self.weights = weights
        size = self.basis.shape[1]
        pairs = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(len(weights), -1)
        self._gram = (weights.T @ pairs).reshape(-1, size, size)
        prior_precision = np.eye(size)  # of the pattern's coefficients
        prior_precision[0, 0] = 1e-12  # the event term is all but free
        self._inverse = np.linalg.inv(self._gram + prior_precision)

    def predicted(self, unknowns: Floats, stations: int) -> Floats:
        """What the station terms and covariates give at this event's records."""
        terms = unknowns[self.station]
        return terms + self.covariates @ unknowns[stations:] if self.covariates.size else terms

    def unexplained(self, values: Floats) -> Floats:
        """What the event's term and pattern leave of these values."""
        moments = (self.weights * values).T @ self.basis
        return np.asarray(values - self.basis @ (self._inverse @ moments[:, :, None])[:, :, 0].T)

    def residual(self, unknowns: Floats, stations: int) -> Floats:
        left = self.unexplained(self.values - self.predicted(unknowns, stations))
        return np.where(self.weights > 0, left, 0)

    def gather(self, values: Floats, into: Floats, stations: int) -> None:
        """Add to `into` this event's part of the normal equations' right side, for these values."""
        weighted = self.weights * self.unexplained(values)
        into[self.station] += weighted
        into[stations:] += self.covariates.T @ weighted

    def freedom_taken(self) -> Floats:
        """The degrees of freedom that the event's term and pattern use up, in each column."""
        return np.asarray(np.einsum("cij,cji->c", self._inverse, self._gram))


def _pattern_basis(xyz_m: Floats) -> Floats:
    """A smooth random field over the event's stations, through inducing points among them."""
    apart_m = np.linalg.norm(xyz_m - xyz_m.mean(axis=0), axis=1)
    range_m = max(float(apart_m.max()), 1.0)
    # Each next point is the station that is farthest from those taken so far.
    inducing = []
    for _ in range(min(_INDUCING_POINTS, len(xyz_m))):
        inducing.append(xyz_m[np.argmax(apart_m)])
        to_newest_m = np.linalg.norm(xyz_m - inducing[-1], axis=1)
        apart_m = np.minimum(apart_m, to_newest_m) if len(inducing) > 1 else to_newest_m
    inducing_m = np.array(inducing)
    strengths, axes = np.linalg.eigh(correlation(inducing_m, inducing_m, range_m))
    whitening = axes / np.sqrt(np.maximum(strengths, 1e-9))
    return np.asarray(_PATTERN_OVER_ERROR * correlation(xyz_m, inducing_m, range_m) @ whitening)


def _solve(
    systems: list[_EventSystem], start: Floats, free: Floats, stations: int, tolerance: float
) -> Floats:
    right = np.zeros_like(start)
    diagonal = np.full_like(start, _TINY_RIDGE)
    for system in systems:
        system.gather(system.values, right, stations)
        diagonal[system.station] += system.weights
        diagonal[stations:] += (system.covariates**2).T @ system.weights

    def normal(unknowns: Floats) -> Floats:
        product = _TINY_RIDGE * unknowns
        for system in systems:
            system.gather(system.predicted(unknowns, stations), product, stations)
        return product * free

    return _conjugate_gradients(normal, right * free, diagonal, start, tolerance)


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], right: Floats, diagonal: Floats, x: Floats, tolerance: float
) -> Floats:
    """Solve apply(x) = right from this start, with the diagonal as preconditioner.

    All columns go in step, unlike in SciPy's solvers: one pass over the records serves them all.
    """
    residual = right - apply(x)
    direction = residual / diagonal
    norm = (residual * direction).sum(axis=0)
    goal = tolerance**2 * (right**2 / diagonal).sum(axis=0)
    for _ in range(_MOST_ITERATIONS):
        is_unsolved = norm > goal + 1e-24
        if not is_unsolved.any():
            break
        unsolved_norm = np.where(is_unsolved, norm, 0)  # a solved column takes no more steps
        applied = apply(direction)
        step = unsolved_norm / np.maximum((direction * applied).sum(axis=0), 1e-300)
        x = x + step * direction
        residual = residual - step * applied
        new_norm = (residual**2 / diagonal).sum(axis=0)
        carried = np.where(is_unsolved, new_norm, 0) / np.maximum(norm, 1e-300)
        direction = residual / diagonal + carried * direction
        norm = new_norm
    return x


def _reweigh(systems: list[_EventSystem], solution: Floats, stations: int) -> None:
    """Trust less the events that fit badly, and the records far out in their event."""
    squares = [(system.residual(solution, stations) ** 2).sum(axis=0) for system in systems]
    counts = [(system.weights > 0).sum(axis=0) for system in systems]
    common = np.sum(squares, axis=0) / np.maximum(np.sum(counts, axis=0), 1) + 1e-10
    for system, square, count in zip(systems, squares, counts, strict=True):
        variance = (square + _PRIOR_RECORDS * common) / (count + _PRIOR_RECORDS)
        excess = np.abs(system.residual(solution, stations)) / (_HUBER_SIGMAS * np.sqrt(variance))
        weights = common / variance / np.maximum(excess, 1)
        system.weigh(np.where(system.weights > 0, weights, 0))

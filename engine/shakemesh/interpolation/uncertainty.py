"""The standard deviation of a map's error, in ln or in units of intensity.

Its shape in space comes from the event's covariance and the nearest stations. Its size is set by
predicting each station from the others. A site model adds the error of its field, and a trend
that of its fit and of its rupture. Close to a sound station, kriging's falls to that of a reading.
"""

from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.columns import Column
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.covariance import USUAL_VARIANCE
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.site_model import SiteModelTerm
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.error_terms import Estimator, output_errors
from shakemesh.interpolation.kernels.errors import MOST_NEIGHBOURS
from shakemesh.interpolation.near_stations import READING_VARIANCE, NearStationErrors
from shakemesh.interpolation.tiling.packing import others_of
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.term import TrendTerm

_CELLS_PER_JOB = 1 << 16  # so that what is shared by all columns stays in the cache
_CLIP_SIGMAS = 3.0
_PRIOR_STATIONS = 2.0


@dataclass(frozen=True)
class _EventError:
    estimator: Estimator
    rows: Ints
    columns: Ints
    scale: Floats
    usual_squares: float

    def unit_variance(self, planes: Floats32) -> Floats32:
        """From the estimator's planes."""
        # With 1/r², one station's noise is not averaged away right beside it. Spreading that
        # evenly keeps the uncertainty growing with distance.
        squares = planes[1] if self.estimator.kriging else self.usual_squares
        return np.asarray(planes[0] + self.estimator.nugget_share * (1 + squares))


def sigma_planes(
    bedrock: BedrockStations, site: SiteConditions, where: Floats32 | Points
) -> Floats32:
    """One plane for each output: beside the map's planes and NaN where they are, or at points."""
    plan, products = bedrock.plan, bedrock.plan.products
    outputs = output_errors(bedrock, where if isinstance(where, Points) else site.tiled.target)
    measured = tuple(dict.fromkeys(output.rests_on for output in outputs))
    values = plan.residuals(measured, bedrock.stations.values, bedrock.conditions)
    field, unknown = _SiteError(site.site, measured) if site.site else None, np.zeros(values.shape)
    if field and (new := bedrock.conditions.site_rows < 0).any():
        at_stations = np.array(field.estimator.at(bedrock.xyz_m[new]), np.float32)
        unknown[new] = np.transpose([field.variance(i, at_stations) for i in range(len(measured))])
    groups = [
        _fit(bedrock, rows, columns, measured, values, unknown, plan.trend if detrended else None)
        for rows, columns, detrended in plan.groups(measured, values)
    ]
    target, shape = (
        (where, where.shape) if isinstance(where, Points) else (site.tiled, where.shape[1:])
    )
    # In a scenario no station mends anything.
    errors = [
        x.estimator.on(target, splits=bool(x.estimator.trend))
        if len(values)
        else np.ones((2, *shape), np.float32)
        for x in groups
    ]
    near = None
    if plan.method.fits_event:
        near = NearStationErrors(bedrock, measured, site.tiled.target, target)
    known = [near.known_share(x.rows) if near else None for x in groups]
    site_errors = field.planes(target) if field else None
    seen = _seen_from(plan.trend, target)
    outputs_of = [[i for i, x in enumerate(outputs) if x.rests_on == m] for m in measured]
    sigma = np.empty((len(products.outputs), *shape), np.float32)

    def work(part: slice) -> None:
        for group, planes, share in zip(groups, errors, known, strict=True):
            unit, trend = group.unit_variance(planes[:, part]), group.estimator.trend
            # The stations nearby mend the trend's error as they do the field's.
            unmended = np.minimum(planes[0, part], 1)
            if share is not None:
                least = READING_VARIANCE / float(group.scale.mean())
                unit -= share[part] * np.maximum(unit - least, 0)
                unmended *= 1 - share[part]
            of_trend = trend and trend.variances(seen[:, part], unmended)
            for index, scale in zip(group.columns.tolist(), group.scale.tolist(), strict=True):
                variance = unit * scale
                if field and site_errors is not None:
                    variance += field.variance(index, site_errors[:, part])
                if of_trend:
                    variance += of_trend(measured[index])
                if near:
                    near.set_at_stations(variance, index, part.start)
                for output in outputs_of[index]:
                    outputs[output].write_sigma(variance, part, sigma[output, part])
                    if not isinstance(where, Points) and np.isnan(where[output, part].max()):
                        sigma[output, part][np.isnan(where[output, part])] = np.nan

    step = max(_CELLS_PER_JOB // int(np.prod(shape[1:])), 1)
    run_all(work, [slice(start, start + step) for start in range(0, shape[0], step)])
    return sigma


def _seen_from(trend: TrendTerm | None, target: TiledTarget | Points) -> Floats32:
    if not (trend and trend.fitted.source):
        return np.empty(0, np.float32)
    if isinstance(target, Points):
        return trend.fitted.source.seen_from(earth_centred_m(*target.lonlat())).astype(np.float32)
    return target.crop(trend.planes)


def _fit(
    bedrock: BedrockStations,
    rows: Ints,
    columns: Ints,
    measured: tuple[Column, ...],
    all_values: Floats,
    site_variances: Floats,
    trend: TrendTerm | None,
) -> _EventError:
    xyz_m, method = bedrock.xyz_m[rows], bedrock.plan.method
    values, site_variance = (table[np.ix_(rows, columns)] for table in (all_values, site_variances))
    if not len(xyz_m):
        nothing = Estimator(xyz_m, 1.0, 0.0, False, 0, trend)
        return _EventError(nothing, rows, columns, np.full(len(columns), USUAL_VARIANCE), 0)
    covariance, _ = bedrock.covariance(rows, [measured[c] for c in columns], values, bool(trend))
    kriging, nugget = method.fits_event, float(covariance.nugget_share[0])
    neighbours = min(method.neighbours or MOST_NEIGHBOURS, MOST_NEIGHBOURS)
    estimator = Estimator(xyz_m, covariance.range_m, nugget, kriging, neighbours, trend)
    if len(xyz_m) < 2:
        return _EventError(
            estimator, rows, columns, np.full(len(columns), USUAL_VARIANCE / (1 + nugget)), 1
        )
    index = others_of(xyz_m, min(neighbours, len(xyz_m) - 1))
    weights, errors = estimator.weigh(index, np.linalg.norm(xyz_m[index] - xyz_m[:, None], axis=2))
    squares = (weights**2).sum(axis=1)
    unit = (errors + nugget * (1 + (squares if kriging else squares.mean())))[:, None]
    predicted = method.held_out(xyz_m, values, index, weights)
    if trend and not kriging:
        predicted *= weights.sum(axis=1, keepdims=True)
    # A few dead sensors must not widen every interval.
    excess = (values - predicted) ** 2 / unit
    excess = np.minimum(excess, (_CLIP_SIGMAS * MAD_TO_SIGMA) ** 2 * np.median(excess, axis=0))
    # At an uncalibrated station the miss includes the field's error, which is added separately.
    total = np.maximum((excess - site_variance / unit).sum(axis=0), excess.sum(axis=0) / 4)
    scale = (total + _PRIOR_STATIONS * covariance.sill) / (len(xyz_m) + _PRIOR_STATIONS)
    return _EventError(estimator, rows, columns, scale, float(squares.mean()))


class _SiteError:
    """The variance of the site field where there is no calibrated station."""

    def __init__(self, term: SiteModelTerm, columns: tuple[Column, ...]) -> None:
        field, self.term = term.model.field, term
        known = [term.model.mix_for(column) for column in columns]
        mix = np.array([np.zeros(len(field.sill)) if m is None else m for m in known])
        self._sill, self._nugget = (
            (mix * field.error_scale) @ field.sill,
            (mix * field.error_scale) @ field.nugget,
        )
        share = float(np.median(field.nugget / field.sill))
        self.estimator = Estimator(term.xyz_m, float(field.range_m), share, True, MOST_NEIGHBOURS)

    def planes(self, target: TiledTarget | Points) -> Floats32:
        planes = self.estimator.on(target)
        if not isinstance(target, Points):
            own = np.unravel_index(self.term.own_cells, planes.shape[1:])
            planes[0][own], planes[1][own] = 0, -1  # a calibrated cell has neither part
        return planes

    def variance(self, column: int, planes: Floats32) -> Floats32:
        sill, nugget = float(self._sill[column]), float(self._nugget[column])
        return np.asarray(sill * planes[0] + nugget * (1 + planes[1]))

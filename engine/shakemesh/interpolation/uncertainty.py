"""A map's error: its parts, and the standard deviation that they add up to.

Its shape in space comes from the event's covariance and the nearest stations: that is the "unit
variance". Its size, the "scale", is set by predicting each station from the others. A site model
adds the error of its field, and a trend that of its fit and of its rupture. Close to a sound
station, kriging's falls to that of a reading. Last, each estimated output adds its conversion's.

`sigma_planes` adds these up, in ln or in units of intensity. The classes before it are the parts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from shakemesh.core.arrays import Floats, Floats32, Ints, aligned
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.measures.completion import Completed, sources_of
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.measures.table import Column
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.covariance import USUAL_VARIANCE
from shakemesh.geostatistics.neighbours import MAD_TO_SIGMA, inverse_square_weights
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.amplification.site_model import SiteModelTerm
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.kernels.arguments import TILE, new_scratch
from shakemesh.interpolation.kernels.errors import (
    MOST_NEIGHBOURS,
    WORK_ROWS,
    ErrorModel,
    error_tiles,
)
from shakemesh.interpolation.kernels.neighbours import local_errors
from shakemesh.interpolation.near_stations import READING_VARIANCE, NearStationErrors
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.packing import others_of, pack_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.term import FADE_KM, TrendTerm

_PLACES_PER_JOB = 2000
_CELLS_PER_JOB = 65_536  # so that what is shared by all columns stays in the cache
_CLIP_SIGMAS = 3.0  # larger misses are clipped: a few dead sensors must not widen every interval
_PRIOR_STATIONS = 2.0  # the fitted sill counts as this many, which matters in a small network
# A few stations may agree by chance. So the variance stays above the usual one's share, if that
# counted as this many stations. It was chosen on `benchmarks/few_stations.py`.
_USUAL_STATIONS = 16.0
_LEAST_EVENT_SHARE = 0.25  # of the squared misses, however much the site field could explain


@dataclass(frozen=True)
class Estimator:
    """A weighted mean of the nearest stations, in a field with an exponential covariance.

    Its error has two parts, which the methods give as a pair: the variance that the field's
    correlated part leaves, as a share of the sill; and the sum of the squared weights, by which
    the stations' own noise comes through.
    """

    xyz_m: Floats
    range_m: float
    nugget_share: float
    kriging: bool  # else the weights are 1/r²
    neighbours: int
    trend: TrendTerm | None = None  # the values are its residuals

    def weigh(self, index: Ints, distance_m: Floats) -> tuple[Floats, Floats]:
        """For places x their neighbours: the weights, and the first part of the error."""
        if self.kriging:
            weights = np.empty(index.shape)  # the kernel solves for them
        else:
            weights = inverse_square_weights(distance_m)
            if self.trend:
                weights *= self.trend.kept_share(distance_m.min(axis=1, keepdims=True) / 1e3)
        errors = np.empty(len(index))
        count = index.shape[1]

        def work(start: int) -> None:
            part = slice(start, start + _PLACES_PER_JOB)
            scratch = np.ones((2 * count + 2, count))
            local_errors(
                self.xyz_m, index[part], distance_m[part], self.range_m, self.nugget_share,
                self.kriging, bool(self.trend), weights[part], errors[part], scratch,
            )  # fmt: skip

        run_all(work, range(0, len(index), _PLACES_PER_JOB))
        return weights, errors

    def at(self, places_m: Floats) -> tuple[Floats, Floats]:
        """Both parts, at any places."""
        ranks = list(range(1, min(self.neighbours, len(self.xyz_m)) + 1))
        distance_m, index = KDTree(self.xyz_m).query(places_m, ranks)
        weights, errors = self.weigh(np.asarray(index), np.asarray(distance_m))
        return errors, (weights**2).sum(axis=1)

    def on(self, target: TiledTarget | Points, splits: bool = True) -> Floats32:
        """Both parts, as planes in the target's shape.

        Unless it `splits`, which is slower, only the first plus the nugget's share of the second
        is right.
        """
        if isinstance(target, TiledTarget) and isinstance(target.target, Mesh):
            return self._on_mesh(target, splits)
        points = target if isinstance(target, Points) else target.target
        lon, lat = points.lonlat()
        places_m = earth_centred_m(np.nan_to_num(lon), np.nan_to_num(lat))
        return np.array(self.at(places_m), np.float32)

    def _on_mesh(self, tiled: TiledTarget, splits: bool) -> Floats32:
        planes = tiled.new_planes(2)
        no_values = np.zeros((len(self.xyz_m), 1))
        stations, _ = pack_stations(self.xyz_m, no_values, np.arange(1), self.neighbours)
        fading = self.trend.fitted.strength if self.trend else 0.0
        model = ErrorModel(
            self.range_m,
            self.nugget_share,
            self.kriging,
            bool(self.trend),
            fading,
            FADE_KM * 1e3,
            splits,
        )

        def work(queue: Ints, first_of_sector: Ints) -> None:
            error_tiles(
                tiled.cells, tiled.tiles, queue, first_of_sector, stations, model,
                planes.reshape(-1, TILE), aligned((WORK_ROWS, TILE)), new_scratch(stations, 0),
            )  # fmt: skip

        tiled.share_out(np.arange(tiled.tile_count), work)
        return tiled.crop(planes)


class SiteFieldError:
    """The kriging variance of a site model's field, for each of these columns."""

    def __init__(self, term: SiteModelTerm, columns: tuple[Column, ...]) -> None:
        field = term.model.field
        mixes = [term.model.mix_for(column) for column in columns]
        unmodelled = np.zeros(len(field.sill))
        weights = np.array([unmodelled if mix is None else mix for mix in mixes])
        self._sill = (weights * field.error_scale) @ field.sill
        self._nugget = (weights * field.error_scale) @ field.nugget
        self._calibrated_cells = term.calibrated_cells
        self.estimator = Estimator(
            term.xyz_m,
            range_m=float(field.range_m),
            nugget_share=float(np.median(field.nugget / field.sill)),
            kriging=True,
            neighbours=MOST_NEIGHBOURS,
        )

    def planes(self, target: TiledTarget | Points) -> Floats32:
        planes = self.estimator.on(target)
        if not isinstance(target, Points):
            # These two values make `variance` zero.
            calibrated = np.unravel_index(self._calibrated_cells, planes.shape[1:])
            planes[0][calibrated] = 0
            planes[1][calibrated] = -1
        return planes

    def variance(self, column: int, planes: Floats32) -> Floats32:
        """In ln, from the estimator's two parts."""
        sill = float(self._sill[column])
        nugget = float(self._nugget[column])
        return np.asarray(sill * planes[0] + nugget * (1 + planes[1]))


@dataclass(frozen=True)
class OutputError:
    """How an output's error follows from that of interpolating the measure that it rests on."""

    rests_on: Column  # for most of its stations
    scale: float  # of the output, for one unit of that measure's ln amplitude
    added: float | Floats32  # the conversions' variance: everywhere, or on the target

    def write_sigma(self, ln_variance: Floats32, part: slice, out: Floats32) -> None:
        """For these rows of the target."""
        added = self.added if isinstance(self.added, float) else self.added[part]
        if isinstance(added, np.ndarray) or added:
            ln_variance = ln_variance + added / self.scale**2
        np.sqrt(ln_variance, out=out)
        if self.scale != 1:
            out *= self.scale


def output_errors(bedrock: BedrockStations, target: Target) -> list[OutputError]:
    """One for each output.

    A conversion errs alike at neighbouring stations, so averaging them does not shrink its
    variance: a cell has the weighted mean of the stations' variances.
    """
    products = bedrock.plan.products
    rests_on = {}
    added: dict[Column, float | Floats32] = {}
    at_stations = {}
    for column in products.outputs:
        sources = products.sources[column]
        if len(sources) == 1:
            rests_on[column] = sources[0].column
            added[column] = sources[0].variance(column)
        else:
            completed = bedrock.readings.completed(column)
            rests_on[column] = _commonest_source(completed)
            variances = [source.variance(column) for source in sources_of(column)]
            at_stations[column] = completed.by_source(variances)
    if at_stations:
        means = _means_on(target, bedrock, np.column_stack(list(at_stations.values())))
        added.update(zip(at_stations, means, strict=True))
    return [
        OutputError(rests_on[column], _scale(rests_on[column], column), added[column])
        for column in products.outputs
    ]


def _commonest_source(completed: Completed) -> Column:
    if completed.column.period_s is not None:
        return completed.column  # a period is always interpolated as itself
    counts = np.bincount(completed.choice[completed.choice >= 0])
    return sources_of(completed.column)[int(counts.argmax())].column


def _scale(source: Column, column: Column) -> float:
    gain = conversion(source.measure_name, column.measure_name).gain
    return gain * (source.measure.per_ln_amplitude or 1)


def _means_on(target: Target, bedrock: BedrockStations, values: Floats) -> Floats32:
    """Of stations x columns, with the weights that the map gives to each source's share."""
    count = values.shape[1]
    tiled = TiledTarget(target)  # not the engine's own, which records its tiles that are up to date
    neighbours = bedrock.plan.method.kernel_neighbours
    stations, _ = pack_stations(bedrock.xyz_m, values, np.arange(count), neighbours)
    planes = tiled.new_planes(count + 1)
    tiled.refresh(stations, PlanBuilder(count).build().operations, planes)
    return tiled.crop(planes)[:count]


@dataclass(frozen=True)
class _EventError:
    """The error of interpolating columns that the same stations have."""

    estimator: Estimator
    rows: Ints
    columns: Ints
    scale: Floats  # for each column: the variance in ln, where the unit variance is 1
    usual_squares: float  # the mean sum of the squared weights, at the stations

    def unit_variance(self, planes: Floats32) -> Floats32:
        """From the estimator's planes."""
        # With 1/r², one station's noise is not averaged away right beside it. Spreading that
        # evenly keeps the uncertainty growing with distance.
        squares = planes[1] if self.estimator.kriging else self.usual_squares
        return np.asarray(planes[0] + self.estimator.nugget_share * (1 + squares))

    def planes(self, target: TiledTarget | Points, shape: tuple[int, ...]) -> Floats32:
        if not len(self.rows):  # a scenario, where no station lessens the error
            return np.ones((2, *shape), np.float32)
        return self.estimator.on(target, splits=bool(self.estimator.trend))


def sigma_planes(
    bedrock: BedrockStations, site: SiteConditions, where: Floats32 | Points
) -> Floats32:
    """One plane for each output: beside the map's planes and NaN where they are, or at points."""
    plan = bedrock.plan
    target: TiledTarget | Points
    if isinstance(where, Points):
        target = where
        shape: tuple[int, ...] = where.shape
        outputs = output_errors(bedrock, where)
    else:
        target = site.tiled
        shape = where.shape[1:]
        outputs = output_errors(bedrock, site.tiled.target)
    # The columns that the outputs rest on, and for each of them its outputs.
    measured = tuple(dict.fromkeys(output.rests_on for output in outputs))
    outputs_of = [
        [index for index, output in enumerate(outputs) if output.rests_on == column]
        for column in measured
    ]
    site_error = SiteFieldError(site.model_term, measured) if site.model_term else None
    groups = _event_errors(bedrock, measured, site_error)
    group_planes = [group.planes(target, shape) for group in groups]
    near = None
    if plan.method.fits_event:
        near = NearStationErrors(bedrock, measured, site.tiled.target, target)
    known_shares = [near.known_share(group.rows) if near else None for group in groups]
    site_planes = site_error.planes(target) if site_error else None
    source_planes = _source_planes(plan.trend, target)
    sigma = np.empty((len(outputs), *shape), np.float32)

    def write(index: int, variance: Floats32, part: slice) -> None:
        for output in outputs_of[index]:
            outputs[output].write_sigma(variance, part, sigma[output, part])
            if not isinstance(where, Points) and np.isnan(where[output, part].max()):
                sigma[output, part][np.isnan(where[output, part])] = np.nan

    def work(part: slice) -> None:
        for group, planes, known_share in zip(groups, group_planes, known_shares, strict=True):
            unit = group.unit_variance(planes[:, part])
            # The stations nearby correct the trend's error as they do the field's.
            uncorrected = np.minimum(planes[0, part], 1)
            if known_share is not None:
                of_a_reading = READING_VARIANCE / float(group.scale.mean())
                unit -= known_share[part] * np.maximum(unit - of_a_reading, 0)
                uncorrected *= 1 - known_share[part]
            trend = group.estimator.trend
            trend_variance = trend.variances(source_planes[:, part], uncorrected) if trend else None
            for index, scale in zip(group.columns.tolist(), group.scale.tolist(), strict=True):
                variance = unit * scale
                if site_error and site_planes is not None:
                    variance += site_error.variance(index, site_planes[:, part])
                if trend_variance:
                    variance += trend_variance(measured[index])
                if near:
                    near.set_at_stations(variance, index, part.start)
                write(index, variance, part)

    step = max(_CELLS_PER_JOB // int(np.prod(shape[1:])), 1)  # rows of a mesh, or points
    run_all(work, [slice(start, start + step) for start in range(0, shape[0], step)])
    return sigma


def _source_planes(trend: TrendTerm | None, target: TiledTarget | Points) -> Floats32:
    """The source as it is seen from each place, which is what `TrendTerm.variances` takes."""
    if not (trend and trend.fitted.source):
        return np.empty(0, np.float32)
    if isinstance(target, Points):
        return trend.fitted.source.seen_from(earth_centred_m(*target.lonlat())).astype(np.float32)
    return target.crop(trend.planes)


def _event_errors(
    bedrock: BedrockStations, measured: tuple[Column, ...], site_error: SiteFieldError | None
) -> list[_EventError]:
    plan = bedrock.plan
    values = plan.residuals(measured, bedrock.readings, bedrock.conditions)
    site_variances = np.zeros(values.shape)
    is_uncalibrated = bedrock.conditions.site_rows < 0
    if site_error and is_uncalibrated.any():
        parts = np.array(site_error.estimator.at(bedrock.xyz_m[is_uncalibrated]), np.float32)
        for index in range(len(measured)):
            site_variances[is_uncalibrated, index] = site_error.variance(index, parts)
    errors = []
    for rows, columns, detrended in plan.groups(measured, values):
        part = np.ix_(rows, columns)
        trend = plan.trend if detrended else None
        errors.append(
            _fit(bedrock, rows, columns, measured, values[part], site_variances[part], trend)
        )
    return errors


def _fit(
    bedrock: BedrockStations,
    rows: Ints,
    columns: Ints,
    measured: tuple[Column, ...],
    values: Floats,
    site_variances: Floats,
    trend: TrendTerm | None,
) -> _EventError:
    """For one group, whose `values` and `site_variances` are its rows x its columns."""
    xyz_m = bedrock.xyz_m[rows]
    if not len(rows):
        unused = Estimator(xyz_m, 1.0, 0.0, kriging=False, neighbours=0, trend=trend)
        return _EventError(unused, rows, columns, np.full(len(columns), USUAL_VARIANCE), 0)
    method = bedrock.plan.method
    kriging = method.fits_event
    covariance, _ = bedrock.covariance(rows, [measured[i] for i in columns], values, bool(trend))
    nugget = float(covariance.nugget_share[0])
    neighbours = min(method.neighbours or MOST_NEIGHBOURS, MOST_NEIGHBOURS)
    estimator = Estimator(xyz_m, covariance.range_m, nugget, kriging, neighbours, trend)
    usual_share = _USUAL_STATIONS / (_USUAL_STATIONS + len(rows) - 1)
    least_scale = np.full(len(columns), usual_share * USUAL_VARIANCE / (1 + nugget))
    if len(rows) == 1:
        return _EventError(estimator, rows, columns, least_scale, 1)

    # Predict each station from the others, and compare its miss with its unit variance.
    others = others_of(xyz_m, min(neighbours, len(rows) - 1))
    distance_m = np.linalg.norm(xyz_m[others] - xyz_m[:, None], axis=2)
    weights, errors = estimator.weigh(others, distance_m)
    squares = (weights**2).sum(axis=1)
    unit = (errors + nugget * (1 + (squares if kriging else squares.mean())))[:, None]
    predicted = method.held_out(xyz_m, values, others, weights)
    if trend and not kriging:  # far from stations the residual fades, so the weights sum to less
        predicted *= weights.sum(axis=1, keepdims=True)
    misses = (values - predicted) ** 2 / unit
    misses = np.minimum(misses, (_CLIP_SIGMAS * MAD_TO_SIGMA) ** 2 * np.median(misses, axis=0))
    # At an uncalibrated station the miss includes the site field's error, which is added apart.
    total = (misses - site_variances / unit).sum(axis=0)
    total = np.maximum(total, _LEAST_EVENT_SHARE * misses.sum(axis=0))
    scale = (total + _PRIOR_STATIONS * covariance.sill) / (len(rows) + _PRIOR_STATIONS)
    scale = np.maximum(scale, least_scale)
    return _EventError(estimator, rows, columns, scale, float(squares.mean()))

"""Three parts of a map's error, which uncertainty.py adds up.

- `Estimator`: the variance of an estimate from the nearest few stations.
- `SiteFieldError`: that of a site model's field, where there is no calibrated station.
- `OutputError`: what converting one measure into another adds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from shakemesh.core.arrays import Floats, Floats32, Ints, aligned
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.measures.columns import Column
from shakemesh.core.measures.completion import Completed, sources_of
from shakemesh.core.measures.conversions import conversion
from shakemesh.core.runtime.threads import run_all
from shakemesh.geostatistics.neighbours import inverse_square_weights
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
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.packing import pack_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.term import FADE_KM, TrendTerm

_PLACES_PER_JOB = 2000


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
    readings = products.readings(bedrock.stations.values)
    rests_on = {}
    added: dict[Column, float | Floats32] = {}
    at_stations = {}
    for column in products.outputs:
        sources = products.sources[column]
        if len(sources) == 1:
            rests_on[column] = sources[0].column
            added[column] = sources[0].variance(column)
        else:
            completed = readings.completed(column)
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

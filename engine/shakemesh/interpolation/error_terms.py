"""The parts of a map's error."""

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
from shakemesh.geostatistics.inverse_distance import inverse_square_weights
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.kernels.arguments import TILE, new_scratch
from shakemesh.interpolation.kernels.errors import WORK_ROWS, ErrorModel, error_tiles
from shakemesh.interpolation.kernels.neighbours import local_errors
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.packing import pack_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.term import FADE_KM, TrendTerm

_PLACES_PER_JOB = 2000


@dataclass(frozen=True)
class Estimator:
    xyz_m: Floats
    range_m: float
    nugget_share: float
    kriging: bool
    neighbours: int
    trend: TrendTerm | None = None  # the values are its residuals

    def weigh(self, index: Ints, distance_m: Floats) -> tuple[Floats, Floats]:
        """Weights, and the unit variance from the field's correlated part."""
        weights = np.empty(index.shape) if self.kriging else inverse_square_weights(distance_m)
        if self.trend and not self.kriging:
            weights *= self.trend.kept_share(distance_m.min(axis=1, keepdims=True) / 1e3)
        errors, k = np.empty(len(index)), index.shape[1]

        def work(start: int) -> None:
            part = slice(start, start + _PLACES_PER_JOB)
            local_errors(
                self.xyz_m, index[part], distance_m[part], self.range_m, self.nugget_share,
                self.kriging, bool(self.trend), weights[part], errors[part],
                np.ones((2 * k + 2, k)),
            )  # fmt: skip

        run_all(work, range(0, len(index), _PLACES_PER_JOB))
        return weights, errors

    def at(self, places_m: Floats) -> tuple[Floats, Floats]:
        """That unit variance at any places, and the sum of the squared weights."""
        ranks = list(range(1, min(self.neighbours, len(self.xyz_m)) + 1))
        distance_m, index = KDTree(self.xyz_m).query(places_m, ranks)
        weights, errors = self.weigh(np.asarray(index), np.asarray(distance_m))
        return errors, (weights**2).sum(axis=1)

    def on(self, target: TiledTarget | Points, splits: bool = True) -> Floats32:
        """The same two, as planes in the target's shape. Unless it `splits`, only
        the first plus the nugget's share of the second is right.
        """
        if isinstance(target, Points) or not isinstance(target.target, Mesh):
            points = target if isinstance(target, Points) else target.target
            places_m = earth_centred_m(*map(np.nan_to_num, points.lonlat()))
            return np.array(self.at(places_m), np.float32)
        tiled, planes = target, target.new_planes(2)
        stations, _ = pack_stations(
            self.xyz_m, np.zeros((len(self.xyz_m), 1)), np.arange(1), self.neighbours
        )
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

        tiled.share_out(np.arange(len(tiled.tiles.stale)), work)
        return tiled.crop(planes)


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
    """A relation errs alike at neighbouring stations, so their mean has its whole variance."""
    products = bedrock.plan.products
    readings = products.readings(bedrock.stations.values)
    rests_on = {}
    added: dict[Column, float | Floats32] = {}
    at_stations = {}
    for column in products.outputs:
        sources = products.sources[column]
        rests_on[column] = sources[0].column
        added[column] = sources[0].variance(column)
        if len(sources) > 1:
            completed = readings.completed(column)
            rests_on[column] = _commonest(completed)
            variances = [source.variance(column) for source in sources_of(column)]
            at_stations[column] = completed.by_source(variances)
    if at_stations:
        means = _means_on(target, bedrock, np.column_stack(list(at_stations.values())))
        added.update(zip(at_stations, means, strict=True))
    return [OutputError(rests_on[c], _scale(rests_on[c], c), added[c]) for c in products.outputs]


def _commonest(completed: Completed) -> Column:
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
    tiled = TiledTarget(target)  # the engine's own holds which of its tiles are up to date
    neighbours = bedrock.plan.method.kernel_neighbours
    stations, _ = pack_stations(bedrock.xyz_m, values, np.arange(count), neighbours)
    planes = tiled.new_planes(count + 1)
    tiled.invalidate()
    tiled.refresh(stations, PlanBuilder(count).build()[0], planes)
    return tiled.crop(planes)[:count]

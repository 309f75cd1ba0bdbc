"""A fitted trend at the stations and on a target."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, Texts, aligned
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.distances import NEAR_KM
from shakemesh.earthquake.trend import (
    DIRECTIVITY,
    KNEES_KM,
    OF_RJB,
    RJB_KNEES_KM,
    distance_predictor,
)
from shakemesh.interpolation.amplification.term import StationConditions, Term
from shakemesh.interpolation.kernels import operations
from shakemesh.interpolation.kernels.arguments import TILE
from shakemesh.interpolation.kernels.ruptures import WORK_ROWS, Ruptures, in_float32, measure_tiles
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.fitting import FittedTrend

FADE_KM = 60.0  # with 1/r², the residual falls by e for each so far from the nearest station
# In the order of `Source.seen_from`.
_RRUP_PLANE = 0
_DIRECTIVITY_PLANE = 1
_RJB_PLANE = 2
_VARIANCE_PLANE = 3
_RUPTURE_DOUBT = 2.0  # times that variance, since real ruptures stray farther than rectangles do
_DECAY_SPREAD = 0.5  # in ln, for each e-fold of distance nearer the source than any station


@dataclass(frozen=True, eq=False)
class TrendTerm(Term):
    fitted: FittedTrend
    tiled: TiledTarget
    fades: bool  # 1/r² would carry a residual to any distance; kriging lets it go by itself

    def basis(self, column: Column) -> str:
        return "trend" if column in self.fitted.coefficients else ""

    def take_out(
        self, ln_values: Floats, columns: tuple[Column, ...], at: StationConditions
    ) -> None:
        if not self.fitted.source:
            return
        design = self.fitted.predictors_at(at.xyz_m)
        for index, column in enumerate(columns):
            if self.basis(column):
                coefficients = self.fitted.coefficients[column]
                ln_values[:, index] -= np.einsum("sp,p->s", design, coefficients)

    def put_back(self, builder: PlanBuilder, column: Column, slot: int) -> None:
        if "predictors" not in builder.shared:
            builder.shared["predictors"] = self._predictor_slots(builder)
            if self.fades:
                builder.shared["kept"] = self._kept_share_slot(builder)
        if self.fades:
            builder.apply(operations.MULTIPLY, slot, builder.shared["kept"])
        coefficients = self.fitted.coefficients[column].tolist()
        first_seven = coefficients[: OF_RJB.start]
        builder.apply_with(operations.ADD_SIX, slot, builder.shared["predictors"], first_seven)
        if any(coefficients[OF_RJB]):
            if "rjb" not in builder.shared:
                builder.shared["rjb"] = self._knee_slots(builder, _RJB_PLANE, RJB_KNEES_KM)[0]
            for offset, coefficient in enumerate(coefficients[OF_RJB]):
                builder.apply(operations.ADD, slot, builder.shared["rjb"] + offset, coefficient)

    def warnings(
        self, columns: Sequence[Column], names: Texts, at: StationConditions
    ) -> Iterator[str]:
        yield from self.fitted.warnings

    def kept_share(self, nearest_km: Floats) -> Floats:
        """Of the 1/r² mean of the residuals: all of it on a station, and none far from any."""
        strength = self.fitted.strength
        return np.asarray(1 - strength + strength * np.exp(-nearest_km / FADE_KM))

    def variances(self, seen: Floats32, share: Floats32) -> Callable[[Column], Floats32]:
        """That share of the trend's own variance, from what `Source.seen_from` gives."""
        fitted = self.fitted
        rrup_km2 = seen[_RRUP_PLANE]
        # Shaking falls about as 1 / distance, so the variance of ln distance is its own.
        of_place = _RUPTURE_DOUBT * seen[_VARIANCE_PLANE]
        if (rrup_km2 < fitted.nearest_km2).any():
            inwards = np.log((fitted.nearest_km2 + NEAR_KM**2) / (rrup_km2 + NEAR_KM**2)) / 2
            of_place += _DECAY_SPREAD**2 * np.maximum(inwards, 0)
        of_place *= share * fitted.strength**2
        is_free = self._is_refitted
        free = {
            index: distance_predictor(index, rrup_km2)
            for index in range(1, DIRECTIVITY)
            if is_free[index]
        }
        if is_free[DIRECTIVITY]:
            free[DIRECTIVITY] = seen[_DIRECTIVITY_PLANE]
        known: dict[bytes, Floats32] = {}  # most periods share one

        def of(column: Column) -> Floats32:
            key = fitted.covariances[column].tobytes()
            if key not in known:
                total = _quadratic_form(fitted.covariances[column].tolist(), free)
                known[key] = total * share + of_place
            return known[key]

        return of

    @cached_property
    def _is_refitted(self) -> list[bool]:
        """For each predictor: whether any column's coefficient is uncertain."""
        variances = np.array([each.diagonal() for each in self.fitted.covariances.values()])
        return [bool(each.any()) for each in (variances > 0).T]

    @cached_property
    def planes(self) -> Floats32:
        """`Source.seen_from` on the target."""
        source = self.fitted.source
        tiled = self.tiled
        assert source
        ruptures = Ruptures(
            source.plane.origin_m,
            source.plane.axes,
            in_float32(source.facets),
            in_float32(source.outlines),
            source.rectangles.astype(np.float32),
            any(each[OF_RJB].any() for each in self.fitted.coefficients.values()),
            source.epicentre_km.copy(),
            source.heading.copy(),
        )
        planes = tiled.new_planes(4)

        def work(queue: Ints, first_of_sector: Ints) -> None:
            tiles = queue[first_of_sector[0] : first_of_sector[-1]]
            rows = planes.reshape(-1, TILE)
            memory = aligned((WORK_ROWS, TILE))
            rough = np.empty(len(ruptures.rectangles), np.int64)
            measure_tiles(tiled.cells, tiled.tiles, tiles, ruptures, rows, memory, rough)

        tiled.share_out(np.arange(len(tiled.tiles.stale)), work)
        return planes

    def _planes_numbered(self, numbers: tuple[int, ...]) -> list[Floats32]:
        return [self.planes[number] for number in numbers]

    def _knee_slots(self, builder: PlanBuilder, plane: int, knees_km: Sequence[float]) -> list[int]:
        """ln(1 + (distance / knee)²) for each knee, in a row."""
        squared_km = builder.load(self._planes_numbered, plane)
        slots = []
        for knee_km in knees_km:
            slot = builder.apply(operations.SCALE, builder.new_slot(), squared_km, knee_km**-2, 1)
            builder.log(slot)
            slots.append(slot)
        return slots

    def _predictor_slots(self, builder: PlanBuilder) -> int:
        """The first of six in a row: the four knees, absorption and directivity."""
        apply = builder.apply
        slots = self._knee_slots(builder, _RRUP_PLANE, KNEES_KM)
        # √(R² + knee²) - knee follows from the last knee's slot, as knee x (e^(slot / 2) - 1).
        beyond_km = apply(operations.SCALE, builder.new_slot(), slots[-1], 0.5)
        apply(operations.EXP, beyond_km)
        apply(operations.SCALE, beyond_km, scale=KNEES_KM[-1], offset=-KNEES_KM[-1])
        builder.load(self._planes_numbered, _DIRECTIVITY_PLANE)
        return slots[0]

    def _kept_share_slot(self, builder: PlanBuilder) -> int:
        slot = builder.apply(operations.SCALE, builder.new_slot(), builder.nearest_km, -1 / FADE_KM)
        builder.apply(operations.EXP, slot)
        strength = self.fitted.strength
        return builder.apply(operations.SCALE, slot, scale=strength, offset=1 - strength)


def _quadratic_form(matrix: list[list[float]], free: dict[int, Floats32]) -> Floats32 | float:
    """Of the free predictors and of the first, which is 1; in few passes over the cells."""
    total: Any = matrix[0][0]
    for i, predictor in free.items():
        row = predictor * matrix[i][i]
        row += 2 * matrix[i][0]
        for j in free:
            if j < i:
                row += free[j] * (2 * matrix[i][j])
        row *= predictor
        row += total
        total = row
    return total  # type: ignore[no-any-return]

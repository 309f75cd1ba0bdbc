"""Assets times their curves: repairs along pipes, and the damage states of facilities.

A facility is one piece, and a pipe is cut into a piece for each cell that it crosses. Each piece
takes the shaking of its cell. Its curve gives repairs per km or the probability of each state,
which is multiplied by the piece's length or number. The pieces are then summed by asset, by zone
and in all.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, some_of
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.measures.completion import sources_of
from shakemesh.core.measures.table import Column
from shakemesh.impact import pieces
from shakemesh.impact.curves.curve import NO_DAMAGE, REPAIRS, DamageCurve, UncertainShaking
from shakemesh.impact.curves.matching import Matched
from shakemesh.impact.exposure import NO_VALUE, OUTSIDE
from shakemesh.impact.shaking import CellReader, MapPlanes
from shakemesh.impact.zone_shares import ZoneShares

MAPPED = "mapped"
COVERAGE = MAPPED, OUTSIDE, NO_VALUE
PIPE_KM = "pipe_km"
FACILITIES = "facilities"
DAMAGE_INDEX = "damage_index"
RANGE_Z = {"low": -1.6449, "high": 1.6449}  # the standard normal's 5 and 95 % points
_BATCH = 1 << 15  # of pieces, whose temporaries then stay in the processor's cache

# What is summed: (PIPE_KM, MAPPED), (REPAIRS, ""), (REPAIRS, "low"), ("in", a state),
# ("reached", a state), ("reached", a state, "low"), and so on.
Figure = tuple[str, ...]


@dataclass(frozen=True)
class Damage:
    """Sums over the mapped pieces: of repairs, of km, or of facilities."""

    placed: "PlacedAssets"
    by_asset: dict[Figure, Floats]  # of a facility, for one of its number
    by_zone: dict[Figure, Floats]
    in_all: dict[Figure, float]
    shaking: Floats  # the highest on each asset; NaN if it has none
    estimated_from: dict[Column, str]


def require_measure(curve: DamageCurve, has: Collection[Column]) -> None:
    if curve.column in has:
        return
    message = (
        f"curve {curve.name} takes {curve.column.name}, which the map lacks; it has "
        f"{some_of((column.name for column in has), 12) or 'no measure yet'}"
    )
    if any(source.column in has for source in sources_of(curve.column)):
        # `--measure` replaces the usual outputs, so those are named too.
        names = dict.fromkeys(column.variable for column in (*has, curve.column))
        message += ". To estimate it, map with --measure " + " --measure ".join(names)
    raise InputError(message)


class PlacedAssets:
    """One file's assets on one mesh."""

    def __init__(self, matched: Matched, mesh: Mesh, zones: ZoneShares) -> None:
        self.matched = matched
        assets = matched.assets
        points = np.flatnonzero(~assets.is_line)
        at_points = pieces.of_points(np.column_stack([assets.lon, assets.lat])[points], mesh)
        ends, asset_of, length_km = pieces.segments_of(assets.lines)
        along = pieces.of_segments(ends, mesh)
        self._asset = np.append(points, asset_of[along.whole_of])
        self._amount = np.append(  # km of a pipe, or 1 facility
            np.where(matched.is_pipe, assets.length_km, 1)[points],
            length_km[along.whole_of] * along.share,
        )
        self.number = np.where(matched.is_pipe, 1, np.nan_to_num(assets.number, nan=1.0))
        self._cells = CellReader(np.append(at_points.cell, along.cell), mesh)
        self._shares: Any = hstack([zones.of(at_points), zones.of(along)], format="csr")
        curve_of = matched.curve_of[self._asset]
        order = np.argsort(curve_of, kind="stable")
        counts = np.bincount(curve_of, minlength=len(matched.curves))
        self._pieces_by_curve = np.split(order, np.cumsum(counts)[:-1])
        self.zone_of = self._main_zones()

    def damage(self, shaking: MapPlanes) -> Damage:
        count = len(self._asset)
        asset = self._asset
        figures: dict[Figure, Floats] = defaultdict(lambda: np.zeros(count))
        highest = np.full(len(self.number), np.nan)
        for curve, batch, values, sigma in self._batches(shaking):
            amount = self._amount[batch]
            is_mapped = ~np.isnan(values)
            is_outside = self._cells.is_outside[batch]
            kind = PIPE_KM if curve.is_rate else FACILITIES
            covers = is_mapped, is_outside, ~is_mapped & ~is_outside
            for name, cover in zip(COVERAGE, covers, strict=True):
                figures[kind, name][batch] = amount * cover
            np.fmax.at(highest, asset[batch], values)
            batch = batch[is_mapped]
            values = values[is_mapped]
            amount = amount[is_mapped]
            if curve.is_rate:
                amount = amount * self.matched.factor[asset[batch]]
            sigma = None if sigma is None else sigma[is_mapped]
            for figure, each in _response(curve, values, sigma, asset[batch]):
                figures[figure][batch] = amount * each
        by_asset = {}
        by_zone = {}
        in_all = {}
        number = self.number[asset]
        for figure in list(figures):
            each = figures.pop(figure)
            by_asset[figure] = np.bincount(asset, each, len(self.number))
            each *= number
            by_zone[figure] = self._shares @ each
            in_all[figure] = float(each.sum())
        estimates = {c.column: shaking.planes[c.column].estimated_from for c in self.matched.curves}
        return Damage(self, by_asset, by_zone, in_all, highest, estimates)  # type: ignore[arg-type]

    def _batches(
        self, shaking: MapPlanes
    ) -> Iterator[tuple[DamageCurve, Ints, Floats, Floats | None]]:
        """Pieces of one curve, with their shaking and its sigma."""
        read: dict[Column, tuple[Floats, Floats | None]] = {}
        for curve, own in zip(self.matched.curves, self._pieces_by_curve, strict=True):
            if curve.column not in read:
                plane = shaking.planes[curve.column]
                sigma = None if plane.sigma is None else self._cells.read(plane.sigma)
                read[curve.column] = self._cells.read(plane.values), sigma
            values, sigma = read[curve.column]
            for start in range(0, len(own), _BATCH):
                batch = own[start : start + _BATCH]
                yield curve, batch, values[batch], None if sigma is None else sigma[batch]

    def _main_zones(self) -> Ints:
        """The zone that holds most of each asset."""
        count = len(self._asset)
        weights = np.maximum(self._amount, 1e-12)  # a pipe of no length still lies in a zone
        pieces_by_asset = csr_array(
            (weights, self._asset, np.arange(count + 1)), (count, len(self.number))
        )
        held = (self._shares @ pieces_by_asset).tocoo()  # zones x assets
        order = np.lexsort((-held.row, held.data))
        zone_of = np.zeros(len(self.number), np.int64)
        zone_of[held.col[order]] = held.row[order]  # the largest is written last
        return zone_of


def _response(
    curve: DamageCurve, values: Floats, sigma: Floats | None, assets: Ints
) -> Iterator[tuple[Figure, Floats]]:
    """Each figure, for one km of pipe or for one facility."""
    ends = {}
    if sigma is None:
        reached = curve.at(values, assets)
    else:
        motion = UncertainShaking(
            values, np.nan_to_num(sigma), bool(curve.column.measure.per_ln_amplitude)
        )
        reached = curve.expected(motion, assets)
        ends = {end: curve.at(motion.at(z), assets) for end, z in RANGE_Z.items()}
    estimates = {"": reached} | ends
    if curve.is_rate:
        for end, rate in estimates.items():
            yield (REPAIRS, end), rate[0]
        return
    yield (DAMAGE_INDEX,), reached.mean(axis=0)
    # The share in a state is what reaches it, less what reaches the next.
    shares = -np.diff(reached, axis=0, prepend=1, append=0)
    for state, share in zip((NO_DAMAGE, *curve.states), shares, strict=True):
        yield ("in", state), np.maximum(share, 0)
    for index, state in enumerate(curve.states):
        for end, probability in estimates.items():
            yield ("reached", state, end), probability[index]

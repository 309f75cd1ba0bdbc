"""Kriging of many stations as overlapping patches, in time and memory that grow linearly.

A k-d tree divides the stations into patches. Each patch solves a system of fixed size, which has
its own stations and its neighbours' singly, and all the others in clusters. Around its own stations
that is nearly the exact solution. Across each border, one patch's share of the field falls smoothly
as the other's rises.

Far from every station a patch is less exact. So a network with wide gaps is one exact patch as long
as that is affordable, and a small one always is.

This is dual kriging: the system is solved once for a weight at each station, and the field anywhere
is a sum of those weights times the correlation. A column is one mapped quantity. Positions named
`xyz_m` are earth-centred, and `places_m` are east, north and up from the stations' mean position.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.geometry.geodesy import east_north_up
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.geostatistics.clusters import Clusters
from shakemesh.geostatistics.kriging import SLOPE_SPREAD, solve_patches, solve_whole

# The exact solution's time grows with the cube of the stations, and its memory with the square.
MOST_EXACT = 1500
_MOST_EXACT_WITH_GAPS = 6000  # its matrix is 275 MiB
# A network has wide gaps if more than this share of a grid over it is empty.
_MOST_EMPTY_SHARE = 0.15
_GAP_CELLS = 12  # to a side of that grid
_MOST_OWN = 128  # stations of a patch's own
_SYSTEM_ROWS = 288  # those, its neighbours and the clusters; vector code needs a multiple of 16
_WIDTH_PER_RADIUS = 2.5  # a square is √6 times as wide as its r.m.s. radius
_LEAST_WIDTH_M = 100.0  # so that stations at one position still have a blend around them
_BLEND_SHARE = 0.1  # of a patch's width, to each side of its border
_AMENDING_STATIONS = 32  # the nearest, whose weights one report changes


class Patches(NamedTuple):
    """The field is the sum over patches of share x (offset + sum(weights x exp(-d / range)))."""

    xyz_m: Floats  # of each row, which is a station or a cluster in one patch's system
    weights: Floats32  # (rows, columns)
    first: Ints  # row of each patch, and the end of the last
    offsets: Floats32  # (patches, columns)
    # A border is a vector a and a number b. Its smooth step rises as a . xyz + b goes from 0 to 1,
    # and a patch's share is the product of its borders' steps.
    borders: Floats  # (patches, borders, 4)
    range_m: float

    @classmethod
    def single(cls, xyz_m: Floats, weights: Floats, offsets: Floats, range_m: float) -> "Patches":
        return cls.of([xyz_m], [weights], [offsets], np.empty((1, 0, 4)), range_m)

    @classmethod
    def of(
        cls,
        xyz_m: Any,
        weights: Any,
        offsets: Any,
        borders: Floats,
        range_m: float,
    ) -> "Patches":
        """`xyz_m`, `weights` and `offsets` each hold one array for every patch."""
        return cls(
            np.ascontiguousarray(np.concatenate(xyz_m)),
            np.ascontiguousarray(np.concatenate(weights), np.float32),
            np.cumsum([0, *map(len, xyz_m)]),
            np.array(offsets, np.float32),
            np.ascontiguousarray(borders),
            float(range_m),
        )


@dataclass(frozen=True)
class System:
    """Stations that have a value in every column."""

    xyz_m: Floats
    values: Floats  # (stations, columns)
    noise: Floats  # each station's uncorrelated variance, as a share of the sill
    range_m: float
    about_zero: bool  # the mean is zero (simple kriging); else it is unknown (ordinary kriging)


def krige(system: System, covariates: Floats, sill: float) -> tuple[Patches, Floats, Floats]:
    """Returns the field, each column's slope on its covariate, and the stations' residuals.

    `covariates` has the shape of the values. A value is the field at its station, plus the slope
    times its covariate, plus its residual.
    """
    # The values, each distinct covariate and a column of ones are all solved for at once.
    columns = system.values.shape[1]
    distinct = {each.tobytes(): each for each in covariates.T}
    keys = list(distinct)
    covariate_of = np.array([columns + keys.index(each.tobytes()) for each in covariates.T])
    table = np.column_stack([system.values, *distinct.values()])
    plain_means = np.zeros(table.shape[1]) if system.about_zero else table.mean(axis=0)
    # These are the right-hand sides. The solution for the ones gives the unknown mean.
    right = np.column_stack([table - plain_means, np.ones(len(table))])
    solution = _solve(system, right)
    duals, means = _less_the_mean(solution.solved, system.about_zero)
    means += plain_means

    # The slopes, by generalised least squares with a normal prior. Each station counts once.
    is_own = solution.is_own
    of_values = duals[..., :columns]
    of_covariates = duals[..., covariate_of]
    own_covariates = np.where(is_own[..., None], right[:, covariate_of][solution.stations], 0)
    with_values = np.einsum("psc,psc->c", own_covariates, of_values)
    with_themselves = np.einsum("psc,psc->c", own_covariates, of_covariates)
    slopes = with_values / (with_themselves + sill / SLOPE_SPREAD**2)

    weights = of_values - slopes * of_covariates
    offsets = means[:, :columns] - slopes * means[:, covariate_of]
    field = Patches.of(solution.xyz_m, weights, offsets, solution.borders, system.range_m)
    own_weights = np.empty(system.values.shape)
    own_weights[solution.stations[is_own]] = weights[is_own]
    # The kriging equations make a station's residual its noise times its dual weight.
    residuals = system.noise[:, None] * own_weights
    return field, slopes, residuals


class _Solution(NamedTuple):
    """Each array's first two axes are patches x rows, apart from the borders."""

    solved: Floats  # the solution for each right-hand side
    xyz_m: Floats
    stations: Ints  # each row's station, or the first one of its cluster
    is_own: Flags  # the row is a single station, and belongs to this patch
    borders: Floats


def _solve(system: System, right: Floats) -> _Solution:
    """Solve for the right-hand sides `right`, as one exact patch or as many."""
    count = len(right)
    origin_m = system.xyz_m.mean(axis=0)
    axes = east_north_up(origin_m)
    places_m = np.einsum("sa,ba->sb", system.xyz_m - origin_m, axes)
    if _is_solved_whole(places_m):
        with linear_algebra(count):
            solved = solve_whole(places_m / system.range_m, right, system.noise)
        return _Solution(
            solved=solved[None],
            xyz_m=system.xyz_m[None],
            stations=np.arange(count)[None],
            is_own=np.ones((1, count), bool),
            borders=np.empty((1, 0, 4)),
        )
    tree = Clusters.of(places_m, right, system.noise)
    depth = int(np.ceil(np.log2(count / _MOST_OWN)))
    boxes_m, borders = _partition(tree, depth, places_m)
    nodes, solved = solve_patches(tree, boxes_m, system.range_m, _SYSTEM_ROWS)
    # A span is the start and end of a node's stations in the tree's order. The patches are the
    # nodes at `depth`, and each owns the rows whose spans lie within its own.
    spans = tree.spans[nodes]
    own = tree.spans[2**depth : 2 ** (depth + 1), None]
    return _Solution(
        solved=solved,
        xyz_m=origin_m + np.einsum("psb,ba->psa", tree.means[nodes, :3], axes),
        stations=tree.order[spans[..., 0]],
        is_own=(spans[..., 0] >= own[..., 0]) & (spans[..., 1] <= own[..., 1]),
        borders=_earth_centred_borders(borders, axes, origin_m),
    )


def _less_the_mean(solved: Floats, about_zero: bool) -> tuple[Floats, Floats]:
    """The dual weights and the mean, from solutions of which the last is for a column of ones."""
    sums = solved.sum(axis=-2)
    means = np.zeros_like(sums[..., :-1]) if about_zero else sums[..., :-1] / sums[..., -1:]
    return solved[..., :-1] - solved[..., -1:] * means[..., None, :], means


def _is_solved_whole(places_m: Floats) -> bool:
    """Whether the network is small, or has wide gaps and is still affordable as one system."""
    if len(places_m) <= MOST_EXACT:
        return True
    if len(places_m) > _MOST_EXACT_WITH_GAPS:
        return False
    flat_m = places_m[:, :2] - places_m[:, :2].min(axis=0)
    extent_m = flat_m.max(axis=0) + 1  # the extra metre keeps the farthest station in the grid
    east, north = (flat_m * (_GAP_CELLS / extent_m)).astype(int).T
    counts = np.bincount(east * _GAP_CELLS + north, minlength=_GAP_CELLS**2)
    return bool((counts == 0).mean() > _MOST_EMPTY_SHARE)


def amendments(
    system: System, changes: list[tuple[int, int]], is_in: Flags, residuals: Floats
) -> Patches:
    """Small patches to add to a kriged field, one for each change to its stations.

    A change is a pair of rows of `system`: the one that goes, and the one that comes. Either may be
    -1 for none. If both are given, they are at one place. `is_in` marks the rows that the field
    holds before the changes. Each patch is a local estimate, and not an exact one. `residuals`, as
    from `krige`, are amended in place.
    """
    is_in = is_in.copy()
    xyz_m = []
    weights = []
    offsets = []
    borders = []
    for went, came in changes:
        if went >= 0:
            is_in[went] = False
        if came >= 0:
            is_in[came] = True
        row = max(went, came)  # whichever is given; if both are, either has the position
        near, reach_m = _nearest_to(system.xyz_m, row, is_in)
        # What a change of 1 at this station does to the weights and to the mean.
        right = np.column_stack([near == row, np.ones(len(near))])
        solved = solve_whole(system.xyz_m[near] / system.range_m, right, system.noise[near])
        dual, mean = _less_the_mean(solved, system.about_zero)
        if went >= 0 and came >= 0:
            step = system.values[came] - system.values[went]
            residuals[came] = residuals[went]
        else:
            # This is the leave-one-out error: the station's value less what the others predict.
            # A station that comes adds it to the field, and one that goes takes it back.
            step = (dual * system.values[near]).sum(axis=0) / dual[near == row].item()
            if went >= 0:
                step = -step
        xyz_m.append(system.xyz_m[near])
        weights.append(dual * step)
        residuals[near] += system.noise[near, None] * weights[-1]
        offsets.append(mean * step)
        borders.append(_square_about(system.xyz_m[row], reach_m))
    return Patches.of(xyz_m, weights, offsets, np.array(borders), system.range_m)


def _nearest_to(xyz_m: Floats, row: int, is_in: Flags) -> tuple[Ints, float]:
    """That row and its nearest among those that are in; and the distance to the farthest."""
    squared = np.where(is_in, cdist([xyz_m[row]], xyz_m, "sqeuclidean")[0], np.inf)
    squared[row] = -1  # so it is always chosen, even if it has just gone
    near = np.argpartition(squared, min(_AMENDING_STATIONS, len(squared) - 1))[:_AMENDING_STATIONS]
    near = near[squared[near] < np.inf]
    return near, float(np.sqrt(max(squared[near].max(), _LEAST_WIDTH_M**2)))


def _square_about(centre_m: Floats, reach_m: float) -> Floats:
    """Four borders. The share is 1 out to half of the reach, and 0 from the whole of it."""
    sides = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    borders = np.column_stack([sides * 2 / reach_m, np.full(4, 2.0)])
    return _earth_centred_borders(borders, east_north_up(centre_m), centre_m)


def _partition(tree: Clusters, depth: int, places_m: Floats) -> tuple[Floats, Floats]:
    """Each patch's box, with its blends; and its borders, whose shares sum to 1 everywhere.

    The patches are the tree's nodes at this depth. Each has a border where each ancestor is split.
    A blend is the strip along a border in which the shares change. A box is its lowest and highest
    corner.
    """
    nodes = np.arange(2**depth, 2 ** (depth + 1))[:, None]
    generations = np.arange(depth, 0, -1)
    ancestors = nodes // 2**generations  # patches x depth, from the root down
    is_high = nodes // 2 ** (generations - 1) % 2  # which side of the ancestor's split it is on
    axis = tree.axis[ancestors]
    split_m = tree.split_m[ancestors]
    sign = 2 * is_high - 1  # the direction from the split into the patch
    # A split's blend is sized by the narrowest patch below it, so it is the same on both sides.
    widths_m = np.zeros(2 ** (depth + 1))
    widths_m[nodes] = np.maximum(_WIDTH_PER_RADIUS * tree.radius_m[nodes], _LEAST_WIDTH_M)
    for node in range(2**depth - 1, 0, -1):
        widths_m[node] = min(widths_m[2 * node], widths_m[2 * node + 1])
    blend_m = _BLEND_SHARE * widths_m[ancestors]
    boxes_m = np.tile([places_m.min(axis=0), places_m.max(axis=0)], (2**depth, 1, 1))
    # Each split moves one face of the box: the lower face, if the patch is on the high side.
    for patch, step in np.ndindex(axis.shape):
        edge_m = split_m[patch, step] - sign[patch, step] * blend_m[patch, step]
        boxes_m[patch, 1 - is_high[patch, step], axis[patch, step]] = edge_m
    # a . xyz + b is 0.5 on the split, and reaches 1 at `blend_m` inside the patch.
    slopes = sign / (2 * blend_m)
    borders = np.eye(4)[axis] * slopes[..., None]
    borders[..., 3] = 0.5 - slopes * split_m
    return boxes_m, borders


def _earth_centred_borders(borders: Floats, axes: Floats, origin_m: Floats) -> Floats:
    """Convert borders from a local frame to earth-centred positions."""
    normals = np.einsum("...b,ba->...a", borders[..., :3], axes)
    shifts = borders[..., 3] - np.einsum("...a,a->...", normals, origin_m)
    return np.concatenate([normals, shifts[..., None]], axis=-1)

"""A few places and their nearest stations: who those are, and their 1/r² mean.

The kernels do the same for a whole mesh.
"""

from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats, Ints

MAD_TO_SIGMA = 1.4826  # of a normal distribution
_CLOSEST_M = 1e-6  # a place on a station takes that station's value
_MOST_PAIRS = 200_000  # held at once


def nearest_others(xyz_m: Floats, rows: Ints, count: int) -> tuple[Floats, Ints]:
    """Distances and rows, nearest first. Others at the very same place count; a row itself not."""
    from scipy.spatial import KDTree

    distance_m, index = map(np.asarray, KDTree(xyz_m).query(xyz_m[rows], count + 1))
    others = np.argsort(index == rows[:, None], axis=1, kind="stable")[:, :-1]
    return np.take_along_axis(distance_m, others, 1), np.take_along_axis(index, others, 1)


def inverse_square_weights(distance_m: Floats) -> Floats:
    """They sum to 1 along the last axis."""
    weights = 1 / np.maximum(distance_m, _CLOSEST_M) ** 2
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def mean_of_nearest(stations: Any, values: Floats, count: int, places_m: Floats | None) -> Floats:
    """The 1/r² mean at each place; with None for places, at each station from the others.

    `stations` are their positions, or a KDTree of them.
    """
    from scipy.spatial import KDTree

    tree = stations if isinstance(stations, KDTree) else KDTree(stations)
    is_at_stations = places_m is None
    if places_m is None:
        places_m = tree.data
    wanted = count + 1 if is_at_stations else count
    ranks = list(range(1, min(wanted, tree.n) + 1))
    means = np.empty((len(places_m), *values.shape[1:]))
    for rows in np.array_split(np.arange(len(means)), len(means) * count // _MOST_PAIRS + 1):
        distance_m, index = map(np.asarray, tree.query(places_m[rows], ranks))
        if is_at_stations:
            distance_m[index == rows[:, None]] = np.inf
        weights = inverse_square_weights(distance_m)
        means[rows] = np.einsum("sk,sk...->s...", weights, values[index])
    return means

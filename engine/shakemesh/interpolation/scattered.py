"""Vs30 known at scattered places, such as boreholes."""

from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.geodesy import earth_centred_m
from shakemesh.core.points import Points, Target
from shakemesh.core.provenance import Source
from shakemesh.interpolation.canvas import Canvas
from shakemesh.interpolation.grouping import canonical_order, pack_sources
from shakemesh.interpolation.program import ProgramBuilder

NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class ScatteredVs30:
    """Interpolated like ground motion: the 1/r² mean of the logarithm at the nearest places."""

    lon: Floats
    lat: Floats
    vs30: Floats
    source: Source

    def vs30_at(self, target: Target) -> Floats:
        order = canonical_order(self.lon, self.lat, self.vs30)
        xyz_m = earth_centred_m(self.lon[order], self.lat[order])
        ln_vs30 = np.log(self.vs30[order, None])
        sources, _ = pack_sources(xyz_m, ln_vs30, np.zeros(1, np.int64), NEIGHBOURS)
        canvas = Canvas(target)
        planes = canvas.new_planes(2)
        canvas.refresh(sources, ProgramBuilder(1).build(), canvas.new_planes(0), planes)
        return np.asarray(np.exp(canvas.crop(planes[:1])[0]))

    def vs30_near(self, points: Points) -> Floats:
        return fill_from_neighbours(self.lon, self.lat, self.vs30, points)


def fill_from_neighbours(lon: Floats, lat: Floats, vs30: Floats, points: Points) -> Floats:
    """The same mean in float64, so that one point's value does not depend on the other points."""
    from scipy.spatial import KDTree

    ranks = np.arange(min(NEIGHBOURS, len(lon))) + 1
    tree = KDTree(earth_centred_m(lon, lat))
    distance_m, index = tree.query(earth_centred_m(points.lon, points.lat), ranks.tolist())
    weights = 1 / np.maximum(distance_m, 1e-6) ** 2
    return np.asarray(np.exp(np.average(np.log(vs30)[index], axis=1, weights=weights)))

"""Vs30 known at scattered places, such as boreholes."""

from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.geodesy import distance_from_box_km, earth_centred_m
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.provenance import Digest
from shakemesh.interpolation.plan_builder import PlanBuilder
from shakemesh.interpolation.tiling.packing import canonical_order, pack_stations
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.site.vs30_maps import VS30_NEIGHBOURS, vs30_between

_UNRELATED_KM = 100.0  # places this far from all of the target say nothing of it


@dataclass(frozen=True, eq=False)
class ScatteredVs30:
    """Interpolated like ground motion: the 1/r² mean of the logarithm at the nearest places."""

    lon: Floats
    lat: Floats
    vs30: Floats
    digest: Digest
    unrelated_km: float = _UNRELATED_KM

    def vs30_at(self, target: Target) -> Floats:
        order = canonical_order(self.lon, self.lat, self.vs30)
        xyz_m = earth_centred_m(self.lon[order], self.lat[order])
        ln_vs30 = np.log(self.vs30[order, None])
        stations, _ = pack_stations(xyz_m, ln_vs30, np.zeros(1, np.int64), VS30_NEIGHBOURS)
        tiled = TiledTarget(target)
        planes = tiled.new_planes(2)  # the mean, and nearest_km
        tiled.refresh(stations, PlanBuilder(1).build().operations, planes)
        return np.asarray(np.exp(tiled.crop(planes[:1])[0]))

    def is_unrelated_to(self, target: Target) -> bool:
        return bool(distance_from_box_km(self.lon, self.lat, target.bbox).min() > self.unrelated_km)

    def vs30_near(self, points: Points) -> Floats:
        return vs30_between(self.lon, self.lat, self.vs30, points)

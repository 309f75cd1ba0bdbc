"""Vs30 at any place, and filling in a station's."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE, earth_centred_m
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.provenance import Digest
from shakemesh.geostatistics.neighbours import mean_of_nearest

# From the softest peat to the hardest rock. Anything else is another unit or another quantity.
VS_RANGE_M_S = (20.0, 5000.0)
VS30_NEIGHBOURS = 8  # as many as a map takes by default
# A station with no Vs30 under it looks on circles of these radii, the nearest first.
_SHORE_KM = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0)
_SHORE_BEARINGS = 16  # points on each circle


@runtime_checkable
class Vs30Map(Protocol):
    @property
    def digest(self) -> Digest: ...

    def vs30_at(self, target: Target) -> Floats:
        """Vs30 in m/s, in the target's shape; NaN where there is none."""

    def vs30_near(self, points: Points) -> Floats:
        """The same for stations, which may stand just off the edge of the data."""


def filled_vs30(
    vs30: Floats, lon: Floats, lat: Floats, near: Callable[[Points], Floats] | None = None
) -> Floats:
    """A copy with its gaps filled by a map's `vs30_near`; without one, from the other stations."""
    filled = vs30.copy()
    lacking = np.isnan(vs30)
    if not lacking.any():
        return filled
    places = Points.at(lon[lacking], lat[lacking])
    known = ~lacking
    if near:
        filled[lacking] = near(places)
    elif known.any():
        filled[lacking] = vs30_between(lon[known], lat[known], vs30[known], places)
    return filled


def vs30_between(lon: Floats, lat: Floats, vs30: Floats, points: Points) -> Floats:
    """Vs30 at the points: the 1/r² mean of its logarithm at the nearest places that have it."""
    known_m = earth_centred_m(lon, lat)
    places_m = earth_centred_m(points.lon, points.lat)
    return np.exp(mean_of_nearest(known_m, np.log(vs30), VS30_NEIGHBOURS, places_m))


def sample_near_shore(sample: Callable[[Floats, Floats], Floats], points: Points) -> Floats:
    """A station on a quay often falls in a sea pixel; it takes the nearest land's value."""
    vs30 = sample(points.lon, points.lat)
    bearings = np.linspace(0, 2 * np.pi, _SHORE_BEARINGS, endpoint=False)
    lacking = np.flatnonzero(np.isnan(vs30))
    lon = points.lon[lacking, None]
    lat = points.lat[lacking, None]
    north = np.outer(_SHORE_KM, np.cos(bearings)).ravel() / KM_PER_DEGREE
    east = np.outer(_SHORE_KM, np.sin(bearings)).ravel() / KM_PER_DEGREE
    around_lon = lon + east / np.cos(np.radians(lat))
    around_lat = lat + north
    around = sample(around_lon.ravel(), around_lat.ravel()).reshape(around_lon.shape)
    first_on_land = np.argmax(~np.isnan(around), axis=1)
    vs30[lacking] = around[np.arange(len(lacking)), first_on_land]
    return vs30

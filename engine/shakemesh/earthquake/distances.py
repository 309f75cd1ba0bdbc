"""Distances to planar ruptures, on a flat map about the source: x east, y north, z down, in km."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM, earth_centred_m, east_north_up

NEAR_KM = 6.0  # shaking stops growing within about this of a rupture
DIRECTIVITY_FROM_KM = 10.0  # nearer the epicentre, direction means little
# A rectangle's axes.
ALONG = 0  # its strike
DOWN = 1  # its dip
ACROSS = 2  # its normal
RIGHT = 3  # level, and to the right of the strike

_TINY_KM2 = 1e-12  # keeps an edge of no length from dividing by zero
_PAIRS_AT_ONCE = 100_000  # of a place and a facet, which bounds the memory
_LEAST_AREA_SHARE = 1e-4  # of its longest edge squared: a thinner outline is a line


@dataclass(frozen=True)
class LocalPlane:
    """A place keeps its bearing and its straight distance from the origin."""

    lon: float
    lat: float

    @cached_property
    def origin_m(self) -> Floats:
        return earth_centred_m(self.lon, self.lat)

    @cached_property
    def axes(self) -> Floats:
        return east_north_up(self.origin_m)

    def flat_km(self, xyz_m: Floats) -> Floats:
        local_km = np.einsum("...a,ba->...b", xyz_m - self.origin_m, self.axes) / 1e3
        level_km2 = (local_km[..., :2] ** 2).sum(axis=-1, keepdims=True)
        # The ground curves away below the plane, so a place is moved out to its true distance.
        stretch = np.sqrt(1 + local_km[..., 2:] ** 2 / (level_km2 + 1e-6))
        return np.asarray(local_km[..., :2] * stretch)

    def lonlat(self, flat_km: Floats) -> tuple[Floats, Floats]:
        from pyproj import Geod

        x, y = np.moveaxis(flat_km, -1, 0)
        half_angle = np.arcsin(np.minimum(np.hypot(x, y) / 2 / MEAN_RADIUS_KM, 1))
        bearing = np.degrees(np.arctan2(x, y))
        arc_m = 2e3 * MEAN_RADIUS_KM * half_angle
        from_lon = np.full(np.shape(x), self.lon)
        from_lat = np.full(np.shape(x), self.lat)
        lon, lat, _ = Geod(ellps="WGS84").fwd(from_lon, from_lat, bearing, arc_m)
        return np.asarray(lon), np.asarray(lat)


class Facets(NamedTuple):
    """Flat convex pieces with up to four edges. Runs of them are equally likely ruptures."""

    frames: Floats  # (facets, 3, 3): two axes in the facet and its normal, as a x + b y + c
    edges: Floats  # (facets, 4, 5): start, direction and 1 / length², anticlockwise on those axes
    first: Ints  # of each rupture, and the end of the last
    has_area: Flags  # else nothing is inside it, and only its edges count

    @classmethod
    def of(cls, corners_km: Floats, first: Ints) -> "Facets":
        """From facets x 4 x 3. A triangle repeats its last corner."""
        a, b, c, _ = corners_km.transpose(1, 0, 2)
        along = _unit(b - a)
        normal = _unit(np.cross(b - a, c - a))
        axes = np.stack([along, np.cross(normal, along), normal], axis=1)
        shifts = -np.einsum("fka,fa->fk", axes, a)
        starts = np.einsum("fka,fca->fck", axes[:, :2], corners_km - a[:, None])
        frames = np.concatenate([axes[:, :, :2], shifts[:, :, None]], axis=2)
        return cls(frames, _packed_edges(starts), first, np.ones(len(frames), bool))

    @classmethod
    def outlines_of(cls, corners_km: Floats, first: Ints) -> "Facets":
        """The same facets, projected onto the ground. The distance to them is Rjb."""
        flat_km = corners_km[..., :2]
        one_way_km = flat_km[:, 2] - flat_km[:, 0]
        other_way_km = flat_km[:, 3] - flat_km[:, 1]
        area_km2 = one_way_km[:, 0] * other_way_km[:, 1] - one_way_km[:, 1] * other_way_km[:, 0]
        area_km2 /= 2
        is_clockwise = area_km2 < 0
        edges = _packed_edges(np.where(is_clockwise[:, None, None], flat_km[:, ::-1], flat_km))
        longest_km2 = 1 / edges[..., 4].min(axis=1)
        frames = np.tile(np.diag([1.0, 1.0, 0.0]), (len(flat_km), 1, 1))
        return cls(frames, edges, first, np.abs(area_km2) > _LEAST_AREA_SHARE * longest_km2)

    def squared_km(self, flat_km: Floats) -> Floats:
        """Ruptures x places."""
        jobs = len(flat_km) * len(self.frames) // _PAIRS_AT_ONCE + 1
        parts = [self._to_each_facet(part) for part in np.array_split(flat_km, jobs)]
        return np.asarray(np.minimum.reduceat(np.concatenate(parts, axis=1), self.first[:-1]))

    def _to_each_facet(self, flat_km: Floats) -> Floats:
        """Facets x places, in km². A place is at (u, v) in a facet's plane, and w from it."""
        frames = self.frames.transpose(1, 2, 0)[..., None]
        u, v, w = (a * flat_km[:, 0] + b * flat_km[:, 1] + c for a, b, c in frames)
        to_edge = np.full(u.shape, np.inf)
        inside = np.repeat(self.has_area[:, None], len(flat_km), axis=1)
        for start_u, start_v, step_u, step_v, inverse in self.edges.transpose(1, 2, 0)[..., None]:
            du = u - start_u
            dv = v - start_v
            share = np.clip((du * step_u + dv * step_v) * inverse, 0, 1)
            to_edge = np.minimum(to_edge, (du - share * step_u) ** 2 + (dv - share * step_v) ** 2)
            inside &= step_u * dv >= step_v * du
        return np.asarray(np.where(inside, 0, to_edge) + w * w)


def to_rectangles_km2(rectangles: Floats, flat_km: Floats) -> tuple[Floats, Floats]:
    """Rrup² and Rjb², as ruptures x places. `Facets` gives the same for any shape, slowly.

    `rectangles` is ruptures x axes x (its east part, its north part, the two ends along it).
    """

    def beyond_km2(axis: int) -> Floats:
        east, north, low_km, high_km = rectangles[:, axis].T[..., None]
        at_km = east * flat_km[:, 0] + north * flat_km[:, 1]
        at_km -= np.minimum(np.maximum(at_km, low_km), high_km)
        return np.asarray(at_km * at_km)

    along_km2 = beyond_km2(ALONG)
    return along_km2 + beyond_km2(DOWN) + beyond_km2(ACROSS), along_km2 + beyond_km2(RIGHT)


def triangles_of(quadrilaterals_km: Floats) -> Floats:
    """A published quadrilateral need not be flat. Halves with no area are left out."""
    halves = quadrilaterals_km[:, [[0, 1, 2, 2], [0, 2, 3, 3]]].reshape(-1, 4, 3)
    normals = np.cross(halves[:, 1] - halves[:, 0], halves[:, 2] - halves[:, 0])
    return np.asarray(halves[np.linalg.norm(normals, axis=1) > 1e-9])


def directivity(from_epicentre_km: Floats, heading: Floats) -> Floats:
    """Near 1 ahead of a rupture that ran one way, near -1 behind it, and 0 if it ran both."""
    x = from_epicentre_km[..., 0]
    y = from_epicentre_km[..., 1]
    ahead_km = x * heading[..., 0] + y * heading[..., 1]
    return np.asarray(ahead_km / np.sqrt(x * x + y * y + DIRECTIVITY_FROM_KM**2))


def _packed_edges(starts_km: Floats) -> Floats:
    steps_km = np.roll(starts_km, -1, axis=1) - starts_km
    inverse = 1 / np.maximum((steps_km**2).sum(axis=2, keepdims=True), _TINY_KM2)
    return np.concatenate([starts_km, steps_km, inverse], axis=2)


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))

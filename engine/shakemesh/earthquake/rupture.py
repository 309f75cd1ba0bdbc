"""Finite faults: their shape, their expected size, and the distances to them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM, earth_centred_m, east_north_up

# --------------------------------------------------------------------------------------------------
# A finite fault, and the size to expect of one.


Corner = tuple[float, ...]  # lon, lat, depth_km

# log10 of length and of width in km, each as a + b M.
_SIZES = {
    "crustal": (-2.44, 0.59, -1.01, 0.32),  # Wells & Coppersmith 1994, below the surface
    "interplate": (-2.477, 0.585, -0.882, 0.351),  # Strasser et al. 2010
    "intraslab": (-2.350, 0.562, -1.058, 0.356),
}
_DEPTHS_KM = (-10, 800)  # from above the highest ground to below the deepest earthquake
_MOST_QUADRILATERALS = 2000  # every cell is measured to each
_LONGEST_KM = 2000.0  # longer than any rupture on record
_LEAST_AREA_KM2 = 1e-3  # below this, the top and the bottom edge are one line
_TIP_KM = 0.1  # edges this close meet, where a fault tapers to a point
_LEVEL_SLOPE = 0.02  # the sine of a dip of about 1°, which counts as flat
_CLEARLY_STEEPER = 1.5  # the factor by which another start must beat the ring's own
_OPPOSITE_COSINE = -0.7  # edges more than about 135° apart run opposite ways


@dataclass(frozen=True)
class Rupture:
    """Quadrilaterals, each along its top edge and back along its bottom edge."""

    quadrilaterals: tuple[tuple[Corner, ...], ...]

    @classmethod
    def from_rings(cls, rings: Iterable[Any]) -> "Rupture":
        """A ring runs along one edge, back along the other with as many points, and may close."""
        found = [x for n, ring in enumerate(rings, start=1) for x in _quadrilaterals(ring, n)]
        if not 0 < len(found) <= _MOST_QUADRILATERALS:
            raise InputError(
                f"a rupture needs 1 to {_MOST_QUADRILATERALS} quadrilaterals, not {len(found)}"
            )
        rupture = cls(tuple(found))
        extent_km = np.linalg.norm(np.ptp(rupture._corners_km, axis=(0, 1)))
        if extent_km > _LONGEST_KM:
            raise InputError(f"the rupture spans {extent_km:,.0f} km: check its coordinates")
        if rupture.areas_km2.sum() < _LEAST_AREA_KM2:
            raise InputError("the rupture has no area: give its bottom edge as well as its top")
        return rupture

    @classmethod
    def from_geojson(cls, document: Any) -> "Rupture | None":
        """None for a point, which is how ShakeMap says that no fault is known."""
        rings = _rings(document)
        return cls.from_rings(rings) if rings else None

    def to_geojson(self) -> dict[str, Any]:
        rings = [[list(corner) for corner in (*each, each[0])] for each in self.quadrilaterals]
        return {"type": "MultiPolygon", "coordinates": [rings]}

    @property
    def corners(self) -> Floats:
        """Quadrilaterals x 4 x (lon, lat, depth_km)."""
        return np.array(self.quadrilaterals)

    @property
    def areas_km2(self) -> Floats:
        a, b, c, d = self._corners_km.transpose(1, 0, 2)
        return np.asarray(np.linalg.norm(np.cross(c - a, d - b), axis=1) / 2)

    @property
    def _corners_km(self) -> Floats:
        return _earth_centred_km(self.corners)

    def __repr__(self) -> str:
        return f"<Rupture: {len(self.quadrilaterals)} planes, {self.areas_km2.sum():,.0f} km²>"


def _rings(node: Any) -> list[Any]:
    """Further rings of a polygon are further segments, not holes."""
    kind = node.get("type") if isinstance(node, Mapping) else None
    try:
        if kind == "FeatureCollection":
            return [ring for feature in node["features"] for ring in _rings(feature)]
        if kind == "Feature":
            return _rings(node["geometry"])
        if kind == "MultiPolygon":
            return [ring for polygon in node["coordinates"] for ring in polygon]
        if kind == "Polygon":
            return list(node["coordinates"])
    except (KeyError, TypeError):
        raise InputError(f"the rupture's {kind} is not valid GeoJSON") from None
    if kind != "Point":
        raise InputError(
            f"a rupture is GeoJSON polygons of lon, lat and depth, not {kind or 'this'}"
        )
    return []


def _quadrilaterals(ring: Any, number: int) -> list[tuple[Corner, ...]]:
    try:
        points = [(float(lon), float(lat), float(depth_km)) for lon, lat, depth_km in ring]
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"ring {number} of the rupture needs lon, lat and depth at each point"
        ) from None
    for lon, lat, depth_km in points:
        if not (-180 <= lon <= 360 and -90 <= lat <= 90):
            raise InputError(f"ring {number} of the rupture has a point at lon {lon}, lat {lat}")
        if not _DEPTHS_KM[0] <= depth_km <= _DEPTHS_KM[1]:
            raise InputError(
                f"ring {number} of the rupture has a depth of {depth_km:g}: "
                "depths are in km, and positive downwards"
            )
    if len(points) % 2 and points[0] == points[-1]:
        points.pop()
    if len(points) < 4 or len(points) % 2:
        raise InputError(
            f"ring {number} of the rupture has {len(points)} points; it needs a top edge "
            "and a bottom edge with the same number, two or more"
        )
    if len(points) > 2 * _MOST_QUADRILATERALS + 2:
        raise InputError(f"a rupture needs 1 to {_MOST_QUADRILATERALS} quadrilaterals, not more")
    first, second = _edges(points, number)
    return [(first[i], first[i + 1], second[i + 1], second[i]) for i in range(len(first) - 1)]


def _edges(points: Sequence[Corner], number: int) -> tuple[list[Corner], list[Corner]]:
    """The ring's two edges, running the same way, so that their points pair off down the dip."""
    half = len(points) // 2
    # One quadrilateral is the same surface from any corner.
    start = _start_of_edge(np.array(points), number) if half > 2 else 0
    if start:
        warn(
            f"ring {number} of the rupture does not start at the end of its top or bottom edge: "
            f"it is read from point {start + 1}, which does"
        )
    ring = [*points[start:], *points[:start]]
    first = ring[:half]
    second = ring[half:][::-1]
    ends_km = _earth_centred_km(np.array([[first[0], first[-1]], [second[0], second[-1]]]))
    along, other = ends_km[:, 1] - ends_km[:, 0]
    if along @ other < _OPPOSITE_COSINE * np.linalg.norm(along) * np.linalg.norm(other):
        warn(f"ring {number} of the rupture crosses itself: its second edge is turned round")
        second.reverse()
    return first, second


def _start_of_edge(points: Floats, number: int) -> int:
    """From the right point, each pair of points lies down the dip, which is the steepest way."""
    half = len(points) // 2
    depths_km = points[:, 2]
    places_km = _earth_centred_km(points)
    starts = np.arange(half)[:, None]
    first = starts + np.arange(half)
    second = (starts - 1 - np.arange(half)) % len(points)
    apart_km = np.linalg.norm(places_km[second] - places_km[first], axis=-1)
    slopes = (depths_km[second] - depths_km[first]) / np.maximum(apart_km, _TIP_KM)
    is_tip = apart_km < _TIP_KM
    # For each start, the least slope among its pairs, whichever edge is the upper.
    downwards = np.where(is_tip, 1, slopes).min(axis=1)
    upwards = np.where(is_tip, 1, -slopes).min(axis=1)
    least = np.maximum(downwards, upwards)
    best = int(np.argmax(least))
    if (np.abs(slopes[0]) < _LEVEL_SLOPE).all():
        # A flat fault, or a curved one listed down its sides; unless one edge is above the other.
        upper, lower = sorted([depths_km[first[best]], depths_km[second[best]]], key=np.mean)
        return best if upper.max() < lower.min() else 0
    if least[best] <= 0:
        raise InputError(
            f"ring {number} of the rupture has no top edge that lies above its bottom edge: list "
            "the top, and then the bottom backwards with as many points"
        )
    return best if least[best] > _CLEARLY_STEEPER * least[0] else 0


def _earth_centred_km(corners: Floats) -> Floats:
    surface_km = earth_centred_m(corners[..., 0], corners[..., 1]) / 1e3
    radius_km = np.linalg.norm(surface_km, axis=-1, keepdims=True)
    return np.asarray(surface_km * (1 - corners[..., 2:] / radius_km))


def median_size_km(kind: str, magnitude: Floats) -> tuple[Floats, Floats]:
    """Length along the strike, and width down the dip."""
    a, b, c, d = _SIZES[kind]
    return 10 ** (a + b * magnitude), 10 ** (c + d * magnitude)


def magnitude_of_area(kind: str, area_km2: float) -> float:
    a, b, c, d = _SIZES[kind]
    return (math.log10(area_km2) - a - c) / (b + d)


# --------------------------------------------------------------------------------------------------
# Distances to planar ruptures, on a flat map about the source: x east, y north, z down, in km.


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

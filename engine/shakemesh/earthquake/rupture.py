"""A finite fault, as read from rings of points, and the size to expect of one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import earth_centred_m

Corner = tuple[float, ...]  # lon, lat, depth_km

# log10 of length and of width in km, each as a + b M.
_SIZES = {
    "crustal": (-2.44, 0.59, -1.01, 0.32),  # Wells & Coppersmith 1994, below the surface
    "interplate": (-2.477, 0.585, -0.882, 0.351),  # Strasser et al. 2010
    "intraslab": (-2.350, 0.562, -1.058, 0.356),
}
DEPTHS_KM = (-10, 800)  # from above the highest ground to below the deepest earthquake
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


def median_size_km(kind: str, magnitude: Floats) -> tuple[Floats, Floats]:
    """Length along the strike, and width down the dip."""
    a, b, c, d = _SIZES[kind]
    return 10 ** (a + b * magnitude), 10 ** (c + d * magnitude)


def magnitude_of_area(kind: str, area_km2: float) -> float:
    a, b, c, d = _SIZES[kind]
    return (math.log10(area_km2) - a - c) / (b + d)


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
        if not DEPTHS_KM[0] <= depth_km <= DEPTHS_KM[1]:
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

"""Where an earthquake's shaking comes from: a given fault, or a set of likely ruptures."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.earthquake.distances import (
    NEAR_KM,
    Facets,
    LocalPlane,
    directivity,
    to_rectangles_km2,
    triangles_of,
)
from shakemesh.earthquake.earthquake import Earthquake, likely_kind
from shakemesh.earthquake.rupture import magnitude_of_area
from shakemesh.earthquake.trial_ruptures import TrialRuptures

_ELSEWHERE_KM = 20.0  # more than a location's error, or an uneven slip, could explain
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # of two-point quadrature, from 0 to 1


class Posterior(NamedTuple):
    """Where a search for the source ended. Likelihoods are in ln."""

    draws: Floats  # the particles, as `TrialRuptures.of` takes them
    likelihoods: Floats
    mean_likelihood: float  # over the prior
    evidence: float  # that, less the likelihood with no source


@dataclass(frozen=True, eq=False)
class Source:
    told: Earthquake  # what the user or the input stated, which may be nothing
    quake: Earthquake  # the same, with what it lacked fitted or assumed
    plane: LocalPlane
    facets: Facets  # of a given fault; else there are none
    outlines: Facets  # the same on the ground
    rectangles: Floats  # the likely ruptures, if no fault is given
    quadrilaterals_km: Floats  # the corners of either
    epicentre_km: Floats
    heading: Floats  # see `TrialRuptures.headings`
    top_km: float  # the depth to the rupture
    posterior: Posterior | None = None

    @classmethod
    def of_fault(cls, told: Earthquake) -> "Source":
        assert told.rupture
        corners = told.rupture.corners
        areas_km2 = told.rupture.areas_km2
        plane = LocalPlane(*corners[len(corners) // 2, 0, :2])
        flat_km = plane.flat_km(earth_centred_m(corners[..., 0], corners[..., 1]))
        corners_km = np.concatenate([flat_km, np.maximum(corners[..., 2:], 0)], axis=2)
        points_km = _spread_over(corners_km)
        shares = np.tile(areas_km2 / areas_km2.sum() / 4, 4)
        start_km = shares @ points_km
        if told.is_located:
            start_km[:2] = plane.flat_km(earth_centred_m(told.lon, told.lat))
        if not math.isnan(told.depth_km):
            start_km[2] = told.depth_km
        ran_km = points_km - start_km
        heading = (shares @ ran_km)[:2] / math.sqrt(shares @ (ran_km**2).sum(axis=1))
        magnitude = told.magnitude
        if math.isnan(magnitude):
            rough = magnitude_of_area("crustal", areas_km2.sum())
            magnitude = magnitude_of_area(likely_kind(start_km[2], rough), areas_km2.sum())
        triangles_km = triangles_of(corners_km)
        first = np.array([0, len(triangles_km)])
        return cls(
            told=told,
            quake=_completed(told, plane, start_km, magnitude),
            plane=plane,
            facets=Facets.of(triangles_km, first),
            outlines=Facets.outlines_of(triangles_km, first),
            rectangles=np.empty((0, 4, 4)),
            quadrilaterals_km=corners_km,
            epicentre_km=start_km[:2],
            heading=heading,
            top_km=float(corners_km[..., 2].min()),
        )

    @classmethod
    def of_ruptures(cls, told: Earthquake, plane: LocalPlane, likely: TrialRuptures) -> "Source":
        depth_km = np.exp(np.log(likely.depth_km).mean())
        start_km = np.append(likely.epicentre_km.mean(axis=0), depth_km)
        no_facets = Facets.of(np.empty((0, 4, 3)), np.zeros(1, np.int64))
        return cls(
            told=told,
            quake=_completed(told, plane, start_km, float(likely.magnitude.mean())),
            plane=plane,
            facets=no_facets,
            outlines=no_facets,
            rectangles=likely.rectangles,
            quadrilaterals_km=likely.corners_km,
            epicentre_km=start_km[:2],
            heading=likely.headings.mean(axis=0),
            top_km=float(likely.top_km.mean()),
        )

    def seen_from(self, xyz_m: Floats) -> Floats:
        """4 x places: Rrup² in km², directivity, Rjb² in km², and the variance of ln Rrup.

        Shaking goes nearly as a power of distance, so over several ruptures it is a geometric mean.
        """
        flat_km = self.plane.flat_km(xyz_m)
        if len(self.rectangles):
            to_each_km2, to_outlines_km2 = to_rectangles_km2(self.rectangles, flat_km)
        else:
            to_each_km2 = self.facets.squared_km(flat_km)
            to_outlines_km2 = self.outlines.squared_km(flat_km)
        rrup_km2, variance = _over_ruptures(to_each_km2)
        rjb_km2, _ = _over_ruptures(to_outlines_km2)
        ahead = directivity(flat_km - self.epicentre_km, self.heading)
        return np.array([rrup_km2, ahead, rjb_km2, variance])

    def is_far_from(self, xyz_m: Floats) -> Flags:
        """Farther than a location's error, or an uneven slip, could explain."""
        if not self.told.rupture:
            away_km = np.linalg.norm(self.plane.flat_km(xyz_m) - self.epicentre_km, axis=1)
            return np.asarray(away_km > _ELSEWHERE_KM)
        return np.asarray(self.seen_from(xyz_m)[0] > self.top_km**2 + _ELSEWHERE_KM**2)

    @property
    def level(self) -> str:
        """How much was known."""
        if self.told.rupture:
            return "fault"
        return "hypocentre" if self.told.is_located else "fitted"

    def describe(self) -> str:
        quake = self.quake
        told = self.told
        what = (
            f"{quake.kind} M{quake.magnitude:.1f} at lon {quake.lon:.2f}, lat {quake.lat:.2f}, "
            f"{quake.depth_km:.0f} km deep"
        )
        if self.level == "fitted":
            return f"a source fitted to the readings, like {_with_article(what)}"
        lacking = {
            "kind": not told.kind,
            "magnitude": math.isnan(told.magnitude),
            "depth": math.isnan(told.depth_km),
            "epicentre": not told.is_located,
        }
        if guessed := [name for name, lacks in lacking.items() if lacks]:
            what += f" ({' and '.join(guessed)} estimated)"
        return f"{what}, with {'its given fault' if told.rupture else 'an inferred rupture'}"

    def facts(self, has_readings: bool) -> dict[str, Any]:
        """`outlines` are the fault's planes, or the most typical of the likely ruptures."""
        corners_km = self.quadrilaterals_km
        if not self.told.rupture:
            # With no readings any direction is as likely, so no outline is given.
            corners_km = _most_typical(corners_km) if has_readings else corners_km[:0]
        outlines = np.stack(self.plane.lonlat(corners_km[..., :2]), axis=-1).round(4).tolist()
        numbers = ("lon", "lat", "depth_km", "magnitude")
        facts = {name: round(getattr(self.quake, name), 4) for name in numbers}
        return {"level": self.level, **facts, "kind": self.quake.kind, "outlines": outlines}


def _most_typical(corners_km: Floats) -> Floats:
    """Of ruptures x 4 x 3: the one whose corners are nearest to the others', in the same shape."""
    apart_km = np.linalg.norm(corners_km[:, None, :, None] - corners_km[:, None], axis=-1)
    return corners_km[[np.argmin(apart_km.min(axis=3).sum(axis=(1, 2)))]]


def _over_ruptures(squared_km: Floats) -> tuple[Floats, Floats]:
    """From ruptures x places: the mean squared distance, and the variance of ln distance."""
    ln_squared = np.log(squared_km + NEAR_KM**2)
    mean_km2 = np.maximum(np.exp(ln_squared.mean(axis=0)) - NEAR_KM**2, 0)
    return mean_km2, ln_squared.var(axis=0) / 4


def _completed(
    told: Earthquake, plane: LocalPlane, start_km: Floats, magnitude: float
) -> Earthquake:
    lon = told.lon
    lat = told.lat
    if not told.is_located:
        lon, lat = map(float, plane.lonlat(start_km[:2]))
    depth_km = max(float(start_km[2]), 1.0)
    magnitude = min(max(magnitude, 0.0), 10.0)
    kind = told.kind or likely_kind(depth_km, magnitude)
    return replace(told, lon=lon, lat=lat, depth_km=depth_km, magnitude=magnitude, kind=kind)


def _spread_over(corners_km: Floats) -> Floats:
    """Four points on each quadrilateral, which give a rectangle's mean and variance exactly."""
    a, b, c, d = corners_km.transpose(1, 0, 2)
    lines = [(a + share * (b - a), d + share * (c - d)) for share in _GAUSS_POINTS]
    return np.concatenate(
        [top + x * (bottom - top) for top, bottom in lines for x in _GAUSS_POINTS]
    )


def _with_article(words: str) -> str:
    return f"{'an' if words.startswith('i') else 'a'} {words}"

"""Where an earthquake's shaking comes from: a given fault, or a set of likely ruptures.

A `Source` is either of those, and says how places see it.

`TrialRuptures` are rectangles that what is known of the earthquake allows. Each is made from
`UNKNOWNS` standard normal numbers, so they are the prior of the search for the source, and the
search itself needs to know nothing of faults. What is stated of the earthquake takes the place of
the number that would have been drawn for it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.earthquake.distances import (
    NEAR_KM,
    Facets,
    LocalPlane,
    directivity,
    to_rectangles_km2,
    triangles_of,
)
from shakemesh.earthquake.earthquake import KINDS, Earthquake, likely_kind, likely_kinds
from shakemesh.earthquake.rupture import magnitude_of_area, median_size_km

UNKNOWNS = 11  # named in `TrialRuptures.of`

# The numbers of the prior are broad assumptions, and no published values.
_USUAL_MAGNITUDE = 6.2
_MAGNITUDE_SCATTER = 1.1
_MAGNITUDE_LIMITS = (2.5, 9.5)  # those of `TABLE_MAGNITUDES`
_MEDIAN_DEPTH_KM = 16.0
_LN_DEPTH_SCATTER = 0.8
_DEEPEST_DRAWN_KM = 600.0
# An unknown epicentre is mostly within 100 km, with a long tail for earthquakes offshore.
_EPICENTRE_SCATTER_KM = 40.0
_EPICENTRE_TAIL = 0.35  # ln of the scatter's growth, for each squared standard deviation
_MOST_EPICENTRE_SCATTER_KM = 500.0  # so three standard deviations are 1,500 km
# The usual dip and its scatter, in degrees.
_DIPS = {"crustal": (65, 18), "interplate": (20, 7), "intraslab": (55, 20)}
_CRUSTAL_DIPS = {"strike-slip": (82, 10), "reverse": (42, 12), "normal": (52, 10)}
_DIP_LIMITS_DEGREES = (5, 120)  # past 90, a steep fault leans the other way
_LOG_SIZE_SCATTER = 0.1  # of length and of width about their medians, in log10
_BRITTLE_KM = 20.0  # crust below this depth seldom breaks
_LEAST_ROOM_BELOW_KM = 2.0  # a crustal rupture may always reach so far below its hypocentre

_ELSEWHERE_KM = 20.0  # more than a location's error, or an uneven slip, could explain
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # of two-point quadrature, from 0 to 1


@dataclass(frozen=True)
class TrialRuptures:
    """Each field has a value for each rupture. Angles are in radians."""

    epicentre_km: Floats  # (ruptures, 2)
    depth_km: Floats
    magnitude: Floats
    kind: Ints  # in KINDS
    strike: Floats
    dip: Floats  # to the right of the strike
    along_km: Floats  # (2, ruptures): its ends, from the hypocentre
    down_km: Floats  # the same for its top and bottom

    @classmethod
    def of(cls, quake: Earthquake, draws: Floats) -> "TrialRuptures":
        """From ruptures x UNKNOWNS standard normal numbers. An unknown epicentre is near (0, 0)."""
        east, north, deep, large, long, wide, steep, sine, cosine, along, down = draws.T
        epicentre_km = np.zeros((len(draws), 2)) if quake.is_located else _epicentre_km(east, north)
        depth_km = np.minimum(
            _MEDIAN_DEPTH_KM * np.exp(_LN_DEPTH_SCATTER * deep), _DEEPEST_DRAWN_KM
        )
        if not math.isnan(quake.depth_km):
            depth_km[:] = max(quake.depth_km, 1)
        magnitude = np.clip(_USUAL_MAGNITUDE + _MAGNITUDE_SCATTER * large, *_MAGNITUDE_LIMITS)
        if not math.isnan(quake.magnitude):
            magnitude[:] = quake.magnitude
        kind = likely_kinds(depth_km, magnitude)
        if quake.kind:
            kind[:] = KINDS.index(quake.kind)

        by_kind_km = np.array([median_size_km(each, magnitude) for each in KINDS])
        length_km, width_km = by_kind_km[kind, :, np.arange(len(kind))].T
        length_km *= 10 ** (_LOG_SIZE_SCATTER * long)
        width_km *= 10 ** (_LOG_SIZE_SCATTER * wide)
        strike = np.arctan2(sine, cosine)  # any direction is as likely
        dip = _dip(kind, quake.mechanism, steep)
        back_km = ndtr(along) * length_km
        up_km = _up_dip_km(kind, depth_km, dip, width_km, down)
        along_km = np.array([-back_km, length_km - back_km])
        down_km = np.array([-up_km, width_km - up_km])
        return cls(epicentre_km, depth_km, magnitude, kind, strike, dip, along_km, down_km)

    @property
    def top_km(self) -> Floats:
        return np.asarray(self.depth_km + self.down_km[0] * np.sin(self.dip))

    @property
    def headings(self) -> Floats:
        """Where each ran, as ruptures x 2: its centre, over its r.m.s. distance from the start."""
        back_km, front_km = self.along_km
        top_km, bottom_km = self.down_km
        along_km = (back_km + front_km) / 2
        down_km = (top_km + bottom_km) / 2
        variance_km2 = ((front_km - back_km) ** 2 + (bottom_km - top_km) ** 2) / 12
        rms_km = np.sqrt(along_km**2 + down_km**2 + variance_km2)
        right_km = down_km * np.cos(self.dip)
        east = np.sin(self.strike)
        north = np.cos(self.strike)
        headings = np.empty((len(rms_km), 2))
        headings[:, 0] = (east * along_km + north * right_km) / rms_km
        headings[:, 1] = (north * along_km - east * right_km) / rms_km
        return headings

    @property
    def corners_km(self) -> Floats:
        """Ruptures x 4 x 3: along the top, and back along the bottom."""
        east = np.sin(self.strike)
        north = np.cos(self.strike)
        cos_dip = np.cos(self.dip)
        along = np.column_stack([east, north, np.zeros(len(east))])
        down = np.column_stack([north * cos_dip, -east * cos_dip, np.sin(self.dip)])
        hypocentre_km = np.column_stack([self.epicentre_km, self.depth_km])
        along_km = self.along_km[[0, 1, 1, 0], :, None]
        down_km = self.down_km[[0, 0, 1, 1], :, None]
        return np.asarray((hypocentre_km + along_km * along + down_km * down).transpose(1, 0, 2))

    @property
    def rectangles(self) -> Floats:
        """As `to_rectangles_km2` takes them."""
        east = np.sin(self.strike)
        north = np.cos(self.strike)
        sin_dip = np.sin(self.dip)
        cos_dip = np.cos(self.dip)
        # The hypocentre's place on each of the four axes.
        x_km, y_km = self.epicentre_km.T
        along_km = east * x_km + north * y_km
        right_km = north * x_km - east * y_km
        down_km = cos_dip * right_km + sin_dip * self.depth_km
        across_km = sin_dip * right_km - cos_dip * self.depth_km
        sides_km = self.down_km * cos_dip + right_km
        axes = [  # ALONG, DOWN, ACROSS and RIGHT
            [east, north, *(self.along_km + along_km)],
            [north * cos_dip, -east * cos_dip, *(self.down_km + down_km)],
            [north * sin_dip, -east * sin_dip, across_km, across_km],
            [north, -east, np.minimum(*sides_km), np.maximum(*sides_km)],
        ]
        return np.ascontiguousarray(np.array(axes).transpose(2, 0, 1))


def _epicentre_km(east: Floats, north: Floats) -> Floats:
    scatter_km = _EPICENTRE_SCATTER_KM * np.exp(_EPICENTRE_TAIL * (east**2 + north**2))
    scatter_km = np.minimum(scatter_km, _MOST_EPICENTRE_SCATTER_KM)
    return np.column_stack([east * scatter_km, north * scatter_km])


def _dip(kind: Ints, mechanism: str, steep: Floats) -> Floats:
    dips = _DIPS | {"crustal": _CRUSTAL_DIPS.get(mechanism, _DIPS["crustal"])}
    usual, scatter = np.array([dips[each] for each in KINDS]).take(kind, axis=0).T
    return np.asarray(np.radians(np.clip(usual + scatter * steep, *_DIP_LIMITS_DEGREES)))


def _up_dip_km(kind: Ints, depth_km: Floats, dip: Floats, width_km: Floats, down: Floats) -> Floats:
    """From the hypocentre to the top edge, which is never above the ground."""
    sin_dip = np.sin(dip)
    up_km = np.sqrt(ndtr(down)) * width_km  # ruptures tend to start near their bottom
    room_below_km = np.maximum(_BRITTLE_KM - depth_km, _LEAST_ROOM_BELOW_KM) / sin_dip
    is_crustal = kind == KINDS.index("crustal")
    up_km = np.where(is_crustal, np.maximum(up_km, width_km - room_below_km), up_km)
    return np.asarray(np.minimum(up_km, depth_km / sin_dip))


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

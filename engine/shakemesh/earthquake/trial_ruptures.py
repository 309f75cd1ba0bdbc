"""Rectangular ruptures that what is known of an earthquake allows.

Each is made from `UNKNOWNS` standard normal numbers, so this module is the prior of the search for
the source, and the search itself needs to know nothing of faults. What is stated of the earthquake
takes the place of the number that would have been drawn for it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from shakemesh.core.arrays import Floats, Ints
from shakemesh.earthquake.earthquake import KINDS, Earthquake, likely_kinds
from shakemesh.earthquake.rupture import median_size_km

UNKNOWNS = 11  # named in `TrialRuptures.of`

# The rest are broad assumptions, and no published values.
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

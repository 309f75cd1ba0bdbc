"""Site conditions: Vs30 under the stations and under the target, the site model, and the mask.

A cell's Vs30 comes from the Vs30 map. A point's is its own, else the map's. Without a map, what is
lacking is interpolated between the stations' own, by the kernel as it maps.
"""

import math

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Floats32
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.points import Points
from shakemesh.core.observations import Observations
from shakemesh.interpolation.amplification.scattered_vs30 import ScatteredVs30
from shakemesh.interpolation.amplification.site_model import SiteModelTerm
from shakemesh.interpolation.amplification.term import StationConditions
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.site.vs30 import clamped_ln, count_clamped
from shakemesh.site.vs30_maps import filled_vs30


class SiteConditions:
    """What is fixed for one target, prepared once and used for every event."""

    def __init__(self, tiled: TiledTarget, options: Options) -> None:
        choice = options.vs30
        self.tiled = tiled
        self.vref_m_s = options.vref
        self.is_nonlinear = options.nonlinear
        self.why_empty = ""  # set if there is nothing to map
        self._map = None if isinstance(choice, str) else choice
        self._sampled: dict[tuple[float, float], float] = {}  # the map's Vs30, by lon and lat

        vs30 = None if choice == "none" else self._known_at_target()
        is_lacking = np.asarray(True) if vs30 is None else np.isnan(vs30)
        self._vs30 = vs30
        self.vs30_given = vs30 is not None
        self.vs30_asked_for = self.vs30_given or choice == "stations"
        # Points that bring no Vs30 get none unasked; a mesh gets the stations' own.
        are_bare_points = isinstance(tiled.target, Points) and not self.vs30_asked_for
        may_interpolate = choice != "none" and not self._map and not are_bare_points
        self.from_stations = may_interpolate and bool(is_lacking.any())
        self.has_vs30 = self.from_stations or self.vs30_given
        self.vs30_origin = "switched_off" if choice == "none" else self._vs30_origin()
        self.vs30_map_name = self._map.digest.name if self._map else ""
        self.clamped_cells = 0 if vs30 is None else count_clamped(vs30)

        self.model_term = None
        if options.site:
            self.model_term = SiteModelTerm(options.site, tiled, vs30, self._map)

        self._planes: dict[str, Floats32] = {}
        if vs30 is not None:
            self._planes["ln_vs30"] = tiled.plane_of(np.nan_to_num(clamped_ln(vs30), copy=False))
            if self.from_stations:
                self._planes["lacks_vs30"] = tiled.plane_of(is_lacking)

        is_blank = _blank_cells(tiled, options, is_lacking if self._map else None)
        self.blank_cells = int(np.count_nonzero(is_blank))
        self.blank_plane = None  # NaN at those cells, and 0 elsewhere
        if options.mask and is_blank.all() and not self.why_empty:
            self.why_empty = f"mask {options.mask.digest.name} leaves nothing of the mapped area"
        if self.blank_cells:
            blank = np.where(is_blank, np.float32(math.nan), np.float32(0))
            self.blank_plane = tiled.plane_of(blank)

    def planes(self, names: tuple[str, ...]) -> list[Floats32]:
        return [self._planes[name] for name in names]

    def vs30_of(self, cell: int) -> float:
        """Before clamping; NaN where it is not given."""
        return math.nan if self._vs30 is None else float(self._vs30.flat[cell])

    def under(self, stations: Observations) -> StationConditions:
        """What each station has by itself: its own Vs30, else the map's; and its site ratio."""
        count = len(stations)
        vs30 = stations.vs30
        notes = np.full(count, "", dtype=object)
        if self._map:
            vs30 = filled_vs30(vs30, stations.lon, stations.lat, self._vs30_near)
            notes[np.isnan(stations.vs30) & ~np.isnan(vs30)] = f"Vs30 from {self._map.digest.name}"
        if self.model_term:
            ln_site_ratio, site_rows, moved_km = self.model_term.under(stations, vs30)
        else:
            ln_site_ratio = np.empty((count, 0))
            site_rows = np.zeros(count, np.int64)
            moved_km = np.zeros(count)
        notes[site_rows < 0] = "not in the site model: takes the site field"
        for row in np.flatnonzero(moved_km):
            notes[row] = f"moved {moved_km[row]:.1f} km since calibration: takes the site field"
        vs30 = vs30.copy() if self.has_vs30 else np.full(count, np.nan)
        xyz_m = earth_centred_m(stations.lon, stations.lat)
        return StationConditions(xyz_m, vs30, vs30, notes, ln_site_ratio, site_rows, moved_km)

    def forget_stations(self) -> None:
        self._sampled = {}  # not cleared: a fit on another thread may be reading it
        if self.model_term:
            self.model_term.forget_stations()

    def _vs30_near(self, points: Points) -> Floats:
        places = list(zip(points.lon.tolist(), points.lat.tolist(), strict=True))
        sampled = self._sampled
        new = [place for place in places if place not in sampled]
        if self._map and new:
            lon, lat = np.array(new).T
            found = self._map.vs30_near(Points.at(lon, lat))
            sampled.update(zip(new, found.tolist(), strict=True))
        return np.array([sampled[place] for place in places])

    def _known_at_target(self) -> Floats | None:
        """The points' own Vs30 and the map's, with NaN in the gaps; None if there is neither."""
        target = self.tiled.target
        own = target.vs30 if isinstance(target, Points) else None
        if not self._map:
            return None if own is None or np.isnan(own).all() else own
        vs30 = self._map.vs30_at(target)
        if own is not None:
            vs30 = np.where(np.isnan(own), vs30, own)
        is_elsewhere = isinstance(self._map, ScatteredVs30) and self._map.is_unrelated_to(target)
        if np.isnan(vs30).all() or is_elsewhere:
            self.why_empty = f"{self._map.digest.name} has no Vs30 anywhere in the mapped area"
        return vs30

    def _vs30_origin(self) -> str:
        """As a result records it: see core/applied.py."""
        if self._map:
            return "map"
        if self.from_stations:
            return "points_else_stations" if self.vs30_given else "stations"
        return "points" if self.vs30_given else "absent"


def _blank_cells(tiled: TiledTarget, options: Options, lacks_vs30: Flags | None) -> Flags:
    """Those that get no value: points with no position, gaps in the Vs30 map, and masked cells."""
    target = tiled.target
    is_blank = np.isnan(target.lon) if isinstance(target, Points) else np.asarray(False)
    if lacks_vs30 is not None:
        is_blank = is_blank | lacks_vs30
    if options.mask:
        is_blank = is_blank | ~options.mask.covers(target)
    return is_blank

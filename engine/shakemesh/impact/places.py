"""The zones and facilities that are judged: their thresholds, their cells, and their stations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from shapely.affinity import translate

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.measures.products import SI
from shakemesh.core.measures.table import Column
from shakemesh.impact.evidence import Layout, Nearest, positions_km
from shakemesh.impact.footprints import Footprint, Patch
from shakemesh.impact.limits import require_room_for_zones
from shakemesh.impact.thresholds import Threshold, Zone, threshold_for

ZONE = "zone"
FACILITY = "facility"
NEIGHBOURS = 8  # as in the usual map
_OUTLINE_PROBES = 32
_PROBES_ACROSS = 4
_SAMPLED_CELLS = 8  # of those above a threshold, besides the highest and the best known

Place = tuple[str, str]  # its kind and its name


class Spots(NamedTuple):
    """Some points of one place, with the map's values."""

    lon: Floats
    lat: Floats
    values: Floats


class Probes(NamedTuple):
    """Points that stand for the places: along each zone's outline, within it, and at its middle."""

    owners: Ints  # the place of each
    km: Floats


@dataclass(frozen=True)
class PlaceValues:
    """What a map holds in each place, in the measure of that place's threshold."""

    highest: Floats  # NaN where it holds nothing
    is_whole: Flags  # all of the place is mapped
    spots_above: Callable[[int], Spots] | None = None  # a place's; a finished map needs none


class Places:
    """Zones come first, then facilities. Arrays have an entry for each, in that order."""

    def __init__(
        self,
        mesh: Mesh | None,
        zones: Sequence[Zone] = (),
        facilities: Points | None = None,
        defaults: Sequence[Threshold] = (),
        unjudged: Column = SI,
    ) -> None:
        if mesh and zones:
            require_room_for_zones(zones, mesh)
        self.mesh = mesh
        self.zones = tuple(zones)
        self.facilities = facilities
        self.footprints = [Footprint(zone, mesh) for zone in zones] if mesh else []
        self.keys: list[Place] = [(ZONE, zone.name) for zone in zones]
        stated = [(zone.measure, zone.threshold) for zone in zones]
        if facilities:
            for number, name in enumerate(facilities.station, start=1):
                self.keys.append((FACILITY, name or f"point {number}"))
            stated += facilities.thresholds or [("", math.nan)] * len(facilities)
        none = Threshold(unjudged, math.nan)
        self.limits = [threshold_for(measure, value, defaults) or none for measure, value in stated]
        self.index = {key: index for index, key in enumerate(self.keys)}
        self.least = np.array([limit.least for limit in self.limits], float)
        self.by_column = {
            column: np.array([limit.column == column for limit in self.limits])
            for column in dict.fromkeys(limit.column for limit in self.limits)
        }
        self._surroundings: Surroundings | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def around(self, stations: Layout, keep: bool = True) -> "Surroundings":
        """It is kept for as long as the stations stay where they are, even across events."""
        known = self._surroundings
        if known and (
            known.stations is stations or _share_rows(known.stations, stations, wholly=True)
        ):
            return known
        surroundings = Surroundings(self, stations, known)
        if keep:
            self._surroundings = surroundings
        return surroundings

    @cached_property
    def patches(self) -> list[list[Patch]]:
        return [list(footprint.patches()) for footprint in self.footprints]

    @cached_property
    def middles_km(self) -> Floats:
        middles = [zone.area.representative_point().coords[0] for zone in self.zones]
        lon, lat = np.array(middles).reshape(-1, 2).T
        if self.facilities:
            lon = np.append(lon, self.facilities.lon)
            lat = np.append(lat, self.facilities.lat)
        return positions_km(lon, lat)

    @cached_property
    def probes(self) -> Probes:
        parts = [_probes_of(zone.area) for zone in self.zones]
        owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        lon, lat = np.concatenate([np.empty((0, 2)), *parts]).T
        km = np.concatenate([positions_km(lon, lat), self.middles_km])
        return Probes(np.append(owners, np.arange(len(self))), km)

    def zones_holding(self, lon: Floats, lat: Floats) -> tuple[Ints, Ints]:
        """Pairs of a zone and a point in it."""
        if not self.zones:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        tree = self._zone_tree
        points, found = tree.query(shapely.points(lon, lat))
        is_inside = shapely.intersects_xy(tree.geometries[found], lon[points], lat[points])
        return found[is_inside] % len(self.zones), points[is_inside]

    def highest_in_zones(self, plane: Floats32) -> tuple[Floats, Flags]:
        """Of each zone, the highest cell; and whether every cell is mapped."""
        highest = np.full(len(self.zones), np.nan)
        is_whole = np.array([footprint.within_mesh for footprint in self.footprints], bool)
        owners, bounds = self._runs
        if not len(owners):
            return highest, is_whole
        cells = np.empty(plane.size + 1, np.float32)  # the last run may end at the last cell
        cells[:-1].reshape(plane.shape)[:] = plane
        cells[-1] = 0
        in_runs = np.maximum.reduceat(cells, bounds)[::2]
        has_gap = np.isnan(in_runs)
        if has_gap.any():
            is_whole[owners[has_gap]] = False
            in_runs = np.fmax.reduceat(cells, bounds)[::2]
        np.fmax.at(highest, owners, in_runs.astype(float))
        return highest, is_whole

    def cells_above(self, zone: int, plane: Floats32, nearest_km: Floats32) -> Spots:
        """A sample of a zone's cells that reach its threshold."""
        assert self.mesh
        picks = [np.empty((2, 0), int)]
        for patch in self.patches[zone]:
            values = plane[patch.rows, patch.columns]
            is_above = (values >= self.least[zone]) & patch.inside
            cells = np.flatnonzero(is_above)
            if len(cells):
                away_km = nearest_km[patch.rows, patch.columns][is_above]
                best = cells[[values[is_above].argmax(), away_km.argmin()]]
                cells = np.append(best, cells[:: len(cells) // _SAMPLED_CELLS + 1])
                rows, columns = np.divmod(cells, is_above.shape[1])
                picks.append(np.array([rows + patch.rows.start, columns + patch.columns.start]))
        rows, columns = np.concatenate(picks, axis=1)
        x = self.mesh.x_axis.position(columns)
        y = self.mesh.y_axis.position(rows)
        return Spots(*self.mesh.to_lonlat(x, y), plane[rows, columns].astype(float))

    @cached_property
    def _zone_tree(self) -> shapely.STRtree:
        """Each zone three times, since longitudes may be counted from either side of 180°."""
        areas = [translate(zone.area, turn) for turn in (0, -360, 360) for zone in self.zones]
        shapely.prepare(areas)
        return shapely.STRtree(areas)

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        """Each zone's cells as runs along the rows: whose each is, and their starts and ends."""
        assert self.mesh
        runs = [np.empty((0, 3), np.int64)]
        for zone, patches in enumerate(self.patches):
            for patch in patches:
                steps = np.diff(patch.inside, axis=1, prepend=False, append=False)
                rows, columns = np.nonzero(steps)
                edges = (rows + patch.rows.start) * self.mesh.shape[1] + columns
                edges = edges.reshape(-1, 2) + patch.columns.start
                runs.append(np.column_stack([np.full(len(edges), zone), edges]))
        table = np.concatenate(runs)
        # In order, because `reduceat` also goes through the cells between two runs.
        table = table[np.argsort(table[:, 1], kind="stable")]
        return table[:, 0], table[:, 1:].ravel()


class Surroundings:
    """Which stations are in each place, and which are around it."""

    def __init__(self, places: Places, stations: Layout, earlier: "Surroundings | None") -> None:
        self._places = places
        self.stations = stations
        if earlier and not _share_rows(earlier.stations, stations, wholly=False):
            earlier = None
        first = len(earlier.stations) if earlier else 0
        zones, rows = places.zones_holding(stations.lon[first:], stations.lat[first:])
        # Pairs of a zone and a station in it.
        self.zones: Ints = np.append(earlier.zones, zones) if earlier else zones
        self.rows: Ints = np.append(earlier.rows, rows + first) if earlier else rows

    @cached_property
    def of_middles(self) -> Nearest:
        return self.stations.nearest(self._places.middles_km, NEIGHBOURS)

    @cached_property
    def of_probes(self) -> Nearest:
        return self.stations.nearest(self._places.probes.km, NEIGHBOURS)

    def highest(self, values: Floats) -> Floats:
        """Of the stations in each place; NaN for none."""
        highest = np.full(len(self._places), np.nan)
        np.fmax.at(highest, self.zones, values[self.rows])
        return highest

    def own_missing(self, is_missing: Flags, is_heard: Flags) -> tuple[Ints, Ints]:
        """Pairs of a place and a missing station of its own.

        Those are the ones in it; or, if it holds none that is missing or heard, the ones that are
        nearer than the nearest that was heard.
        """
        is_pair = is_missing[self.rows]
        has_none = np.ones(len(self._places), bool)
        has_none[self.zones[is_pair | is_heard[self.rows]]] = False
        if not (is_missing.any() and has_none.any()):
            return self.zones[is_pair], self.rows[is_pair]
        rows, away_km = self.of_middles
        is_nearer = ~np.logical_or.accumulate(is_heard[rows], axis=1) & np.isfinite(away_km)
        places, ranks = np.nonzero(is_nearer & is_missing[rows] & has_none[:, None])
        return (
            np.append(self.zones[is_pair], places),
            np.append(self.rows[is_pair], rows[places, ranks]),
        )


def _share_rows(earlier: Layout, later: Layout, wholly: bool) -> bool:
    """Whether the later layout begins with the earlier one's positions."""
    count = len(earlier)
    if wholly and count != len(later):
        return False
    same_lon = np.array_equal(earlier.lon, later.lon[:count])
    return same_lon and np.array_equal(earlier.lat, later.lat[:count])


def _probes_of(area: shapely.Polygon | shapely.MultiPolygon) -> Floats:
    """Longitudes and latitudes along its outline, and on a lattice within it."""
    shares = np.arange(_OUTLINE_PROBES) / _OUTLINE_PROBES
    outline = shapely.line_interpolate_point(area.boundary, shares, normalized=True)
    west, south, east, north = area.bounds
    shares = (np.arange(_PROBES_ACROSS) + 0.5) / _PROBES_ACROSS
    lon, lat = np.meshgrid(west + (east - west) * shares, south + (north - south) * shares)
    is_inside = shapely.intersects_xy(area, lon, lat)
    within = np.column_stack([lon[is_inside], lat[is_inside]])
    return np.concatenate([shapely.get_coordinates(outline), within])

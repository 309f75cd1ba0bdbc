"""What is drawn over a map's cells: stations, points, zones, the source, and their names."""

import unicodedata
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.transforms import Bbox

from shakemesh.core.arrays import Flags, Floats, Floats32
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.geometry.geography import Town
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.maps import IN_MAP, SUSPECT, MappedColumn
from shakemesh.impact.thresholds import EXCEEDED, NO_DATA, UNDECIDED
from shakemesh.writers.drawing.colours import Scale
from shakemesh.writers.drawing.figures import DPI, INK, halo, literal
from shakemesh.writers.result_facts import drawn_source, epicentre_of
from shakemesh.writers.style import Translator

_SIZE_PT = 8.5
_LONGEST_NAME = 28  # characters; a longer one is cut
_MOST_ZONES = 60  # named on one map
_MOST_TOWNS = 16  # named on one map
_TOWNS_APART_PT = 55
_PLATE = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}

Side = tuple[int, int]  # of a place, to the right and up: (1, 0) is right, and (0, 0) is on it


def on_page_pt(axes: Axes, xy: Floats) -> Floats:
    return np.asarray(axes.transData.transform(xy) * 72 / DPI)


class Names:
    """The first to be added gets the place; a name that finds no room is left out."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._zones = 0
        page = Bbox(axes.bbox.get_points() * 72 / DPI)
        self._page = page
        scale_bar = Bbox.from_bounds(page.x0, page.y0, 0.3 * page.width, 0.06 * page.height + 12)
        self._taken = [scale_bar]
        self._stations_pt = np.empty((0, 2))
        self._station_radius_pt = 0.0

    def avoid_stations(self, xy: Floats, radius_pt: float) -> None:
        """A dense network leaves no room, so these choose a name's side and never leave it out."""
        self._stations_pt = on_page_pt(self._axes, xy)
        self._station_radius_pt = radius_pt

    def keep_clear(self, xy: Floats, radius_pt: float) -> None:
        centre = on_page_pt(self._axes, xy)
        self._taken.append(Bbox(np.array([centre - radius_pt, centre + radius_pt])))

    def add_zone(self, name: str, xy: Floats, colour: str) -> None:
        if self._zones < _MOST_ZONES:
            sides = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
            if self._add(name, xy, sides, 9, color=colour, bbox=_PLATE):
                self._zones += 1

    def add_beside(self, name: str, xy: Floats, gap_pt: float = 4) -> bool:
        """On the free side where it covers the fewest stations."""
        anchor_pt = on_page_pt(self._axes, xy)

        def stations_covered(side: Side) -> int:
            box = _box_of(_shortened(name), anchor_pt, side, gap_pt)
            return int(box.padded(self._station_radius_pt).count_contains(self._stations_pt))

        sides = sorted([(1, 0), (-1, 0), (0, 1), (0, -1)], key=stations_covered)
        return self._add(name, xy, sides, gap_pt, color=INK, path_effects=halo(2.2))

    def add_towns(self, frame: Mesh, towns: list[Town], language: str) -> int:
        """They are spread out, lest one city's wards take every place. Returns how many fit."""
        places = np.column_stack(frame.to_xy([t.lon for t in towns], [t.lat for t in towns]))
        named_pt: list[Floats] = []
        for town, xy, place_pt in zip(towns, places, on_page_pt(self._axes, places), strict=True):
            if len(named_pt) == _MOST_TOWNS:
                break
            is_crowded = any(np.hypot(*(place_pt - other)) < _TOWNS_APART_PT for other in named_pt)
            if not is_crowded and self.add_beside(town.name_in(language), xy):
                self._axes.plot(*xy, "s", ms=4, mfc=INK, mec="white", mew=0.7, zorder=5)
                self.keep_clear(xy, 2.5)
                named_pt.append(place_pt)
        return len(named_pt)

    def _add(self, name: str, xy: Floats, sides: list[Side], gap_pt: float, **look: Any) -> bool:
        anchor = on_page_pt(self._axes, xy)
        if not self._page.contains(*anchor):
            return False
        name = _shortened(name)
        for side in sides:
            box = _box_of(name, anchor, side, gap_pt)
            is_on_page = self._page.count_contains(box.get_points()) == 2
            if is_on_page and not box.count_overlaps(self._taken):
                self._taken.append(box)
                self._axes.annotate(
                    name, tuple(xy), tuple(np.array(side) * gap_pt), textcoords="offset points",
                    ha={0: "center", 1: "left", -1: "right"}[side[0]],
                    va={0: "center", 1: "bottom", -1: "top"}[side[1]],
                    size=_SIZE_PT, zorder=7, **look, **literal(name),
                )  # fmt: skip
                return True
        return False


def _shortened(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _box_of(name: str, anchor_pt: Floats, side: Side, gap_pt: float) -> Bbox:
    """The room that a name takes on the page."""
    half = np.array([width_em(name) + 0.5, 1.4]) * _SIZE_PT / 2
    centre = anchor_pt + np.array(side) * (half + gap_pt)
    return Bbox(np.array([centre - half, centre + half]))


def width_em(text: str) -> float:
    """Roughly, without a renderer."""
    return sum(1.0 if unicodedata.east_asian_width(c) in "WF" else 0.58 for c in text)


_ZONE = "#0B3D91"
_DIAMETERS_PT = 1.5, 6.5  # the smallest and the largest dot for a station
_MOST_COVERED = 0.04  # the share of a map that its stations may hide


def draw_stations(
    axes: Axes,
    frame: Mesh,
    result: xr.Dataset,
    mapped: MappedColumn,
    scale: Scale,
    names: Names,
    tr: Translator,
) -> None:
    lon, lat, status = (result[f"station_{name}"].values for name in ("lon", "lat", "status"))
    xy = np.column_stack(frame.to_xy(lon, lat))
    in_view = frame.locate(lon, lat)[0] >= 0
    readings = mapped.at_stations.values
    in_map = np.isin(status, IN_MAP)
    diameter_pt = _diameter_pt(axes, xy[in_view])
    names.avoid_stations(xy[in_view], diameter_pt / 2)
    shown = in_view & in_map & ~np.isnan(readings)
    if shown.any():
        if mapped.other:
            axes.plot(*xy[shown].T, "o", ms=min(diameter_pt, 2), color=INK, mew=0, zorder=3)
            axes.scatter([], [], 4, INK, label=tr("Station"))
        else:
            _draw_values(axes, xy[shown], readings[shown], scale, diameter_pt, "o", tr("Station"))

    def flag(which: Flags, marker: str, size_pt: float, label: str) -> None:
        if which.any():
            style = {"mec": INK, "mfc": "none", "mew": 0.7, "zorder": 3.2}
            axes.plot(*xy[which].T, marker, markersize=size_pt, **style)  # type: ignore[arg-type]
            axes.plot([], [], marker, markersize=5, label=label, **style)  # type: ignore[arg-type]

    flag(in_view & ~in_map, "x", max(diameter_pt, 3), tr("Not used"))
    flag(in_view & (status == SUSPECT), "D", diameter_pt + 2, tr("Suspect"))


def draw_points(
    axes: Axes, frame: Mesh, result: xr.Dataset, values: Floats32, scale: Scale, tr: Translator
) -> None:
    xy = np.column_stack(frame.to_xy(result["lon"], result["lat"]))
    placed = np.isfinite(xy).all(axis=1)
    xy = xy[placed]
    values = values[placed]
    _draw_values(axes, xy, values, scale, 1.2 * _diameter_pt(axes, xy), "s", tr("Estimate"))


def _diameter_pt(axes: Axes, xy: Floats) -> float:
    """Small enough to leave room between close neighbours."""
    places_pt = np.unique(on_page_pt(axes, xy).round(1), axis=0)
    if len(places_pt) < 30:
        return _DIAMETERS_PT[1]
    from scipy.spatial import KDTree  # slow to import, and few stations do without it

    spacing_pt = np.median(np.asarray(KDTree(places_pt).query(places_pt, 2)[0])[:, 1])
    area_pt2 = np.prod(np.ptp(on_page_pt(axes, np.transpose(_limits(axes))), axis=0))
    widest_pt = np.sqrt(_MOST_COVERED * area_pt2 / len(places_pt))
    return float(np.clip(min(0.5 * spacing_pt, widest_pt), *_DIAMETERS_PT))


def _limits(axes: Axes) -> Floats:
    return np.array([axes.get_xlim(), axes.get_ylim()])


def _draw_values(
    axes: Axes,
    xy: Floats,
    values: Floats32,
    scale: Scale,
    diameter_pt: float,
    marker: str,
    label: str,
) -> None:
    order = np.argsort(np.nan_to_num(values, nan=-np.inf))  # strongest on top
    fills = to_rgba_array([*scale.colours, "none"])[scale.band_of(values[order])]
    is_dark = (fills[:, :3] @ [0.3, 0.6, 0.1] < 0.3) & (fills[:, 3] > 0)
    x, y = xy[order].T
    axes.scatter(
        x, y, diameter_pt**2, fills, marker=marker, linewidths=diameter_pt / 11,
        edgecolors=np.where(is_dark, "white", INK).tolist(), zorder=3,
    )  # fmt: skip
    axes.scatter([], [], 30, "white", marker=marker, edgecolors=INK, linewidths=0.6, label=label)


def draw_zones(axes: Axes, frame: Mesh, result: xr.Dataset, names: Names, tr: Translator) -> None:
    if "zone_outline" not in result:
        return
    areas = shapely.from_wkt(result["zone_outline"].values.tolist())
    verdicts = result["zone_verdict"].values
    kinds = (
        (~np.isin(verdicts, (EXCEEDED, NO_DATA, *UNDECIDED)), "Zone", 0.7, "solid"),
        (np.isin(verdicts, (NO_DATA, *UNDECIDED)), "Zone with no all-clear", 0.9, "dotted"),
        (verdicts == EXCEEDED, "Zone over its threshold", 2.0, "solid"),
    )
    for which, label, width, dashes in kinds:
        rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(areas[which], 0.02)))
        lines = [np.column_stack(frame.to_xy(*shapely.get_coordinates(ring).T)) for ring in rings]
        _draw_lines(axes, lines, _ZONE, width, dashes, tr(label))
    visible = shapely.box(*frame.bbox)
    for name, area in zip(result["zone_name"].values, areas, strict=True):  # the most severe first
        part = shapely.intersection(shapely.make_valid(area), visible)
        centre = shapely.point_on_surface(area if part.is_empty else part)
        if not centre.is_empty:
            names.add_zone(str(name), np.array(frame.to_xy(centre.x, centre.y)), _ZONE)


def _draw_lines(
    axes: Axes, lines: list[Floats], colour: str, width: float, dashes: str, label: str
) -> None:
    if lines:
        drawn = LineCollection(lines, colors=colour, linewidths=width, linestyles=dashes)
        drawn.set(label=label, zorder=3.5, path_effects=halo(width + 1.3))
        axes.add_collection(drawn)


def draw_source(axes: Axes, frame: Mesh, result: xr.Dataset, names: Names, tr: Translator) -> None:
    source = drawn_source(result)
    epicentre = epicentre_of(result)
    if source:
        lines = [np.column_stack(frame.to_xy(*np.transpose(x))) for x in source["outlines"]]
        lines = [np.vstack([corners, corners[:1]]) for corners in lines]
        if source["level"] == "fault":
            _draw_lines(axes, lines, INK, 0.8, "solid", tr("Fault"))
            _draw_lines(axes, [line[:2] for line in lines], INK, 2.2, "solid", tr("Its top edge"))
        else:
            _draw_lines(axes, lines, INK, 1.1, "dashed", tr("A likely rupture"))
        if source["level"] == "fitted":
            _draw_centre(
                axes, frame, (source["lon"], source["lat"]), "P", names, "Fitted source", tr
            )
    if epicentre:
        _draw_centre(axes, frame, epicentre, "*", names, "Epicentre", tr)


def _draw_centre(
    axes: Axes,
    frame: Mesh,
    place: tuple[float, float],
    marker: str,
    names: Names,
    label: str,
    tr: Translator,
) -> None:
    """Out of the frame, it is an arrow at the edge that gives the distance from there."""
    xy = np.array(frame.to_xy(*place))
    if frame.locate(*place)[0] >= 0:
        size_pt = 15 if marker == "*" else 10
        axes.plot(*xy, marker, ms=size_pt, mfc="white", mec=INK, label=tr(label), zorder=6)
        names.keep_clear(xy, size_pt / 2)
    elif np.isfinite(xy).all():
        centre = _limits(axes).mean(axis=1)
        half = np.ptp(_limits(axes), axis=1) / 2
        to_edge = (xy - centre) / np.abs((xy - centre) / half).max()
        tip = centre + 0.99 * to_edge
        tail = centre + 0.88 * to_edge
        arrow = {"facecolor": "white", "edgecolor": INK, "width": 3, "headwidth": 9}
        axes.annotate("", tuple(tip), tuple(tail), arrowprops=arrow | {"headlength": 9}, zorder=6)
        names.keep_clear((tip + tail) / 2, 8)
        away_km = float(distance_km(*place, *frame.to_lonlat(*tip)))
        names.add_beside(f"{tr(label)} {away_km:,.0f} km", tail, gap_pt=8)

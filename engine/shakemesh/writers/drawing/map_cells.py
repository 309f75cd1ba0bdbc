"""A map's cells, and their colour scale: its range, its breaks at thresholds, and its bar.

Cells are coloured on land near the stations, and plainly not so elsewhere.
"""

import math
from dataclasses import dataclass

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.path import Path

from shakemesh.core.arrays import Flags, Floats, Floats32
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import Axis, Mesh
from shakemesh.core.maps import FAR_KM, SUSPECT, USED, MappedColumn, reduced
from shakemesh.writers.drawing.basemap import LAND, ground_size_km, shore_in
from shakemesh.writers.drawing.colours import Scale, even_scale, scale_for, with_breaks
from shakemesh.writers.drawing.figures import INK, literal
from shakemesh.writers.result_facts import stations_behind
from shakemesh.writers.style import Translator

_MOST_PIXELS = 1600  # along a side; a larger mesh is pooled, by the highest value
_MOST_SAMPLES = 400  # along a side, of the distance to a station and of the land
# Shorelines lack reclaimed land. A station that seems to be at sea shows where there is some.
_KEPT_AROUND_KM = 1.0
_KEPT_AROUND_OFFSHORE_KM = 2.0
_FEW_STATIONS = 30  # to compare with them all is quicker than to import SciPy
_HATCH = "#7B8794"


@dataclass(frozen=True)
class FramedCells:
    """The part of a mesh that is in the frame."""

    window: Mesh
    values: Floats32  # by pixel
    cells_per_pixel: int
    land: Path | None  # None where the sea is mapped too
    # Distance and land are sampled on a coarser grid.
    pixels_per_sample: int
    nearest_km: Floats
    on_land: Flags
    has_trend: bool
    colours_far: bool

    @classmethod
    def of(cls, result: xr.Dataset, mapped: MappedColumn, mesh: Mesh, frame: Mesh) -> "FramedCells":
        rows = _overlap(mesh.y_axis, frame.y_axis)
        columns = _overlap(mesh.x_axis, frame.x_axis)
        window = mesh.window(rows, columns)
        values, pooled = reduced(mapped.values[rows, columns], _MOST_PIXELS)
        step = math.ceil(max(values.shape) / _MOST_SAMPLES)
        x, y = np.meshgrid(window.x[:: step * pooled], window.y[:: step * pooled])
        behind = stations_behind(result, mapped)
        lon = result["station_lon"].values[behind]
        lat = result["station_lat"].values[behind]
        nearest_km = np.zeros(x.shape)
        if behind.any():
            cells_m = np.nan_to_num(earth_centred_m(*mesh.to_lonlat(x, y)))
            nearest_km = _nearest_m(cells_m, earth_centred_m(lon, lat)) / 1e3
        rings = [(is_land, xy) for is_land, xy, _ in shore_in(frame) if len(xy) >= 4]
        shore = shapely.MultiPolygon([shapely.Polygon(xy) for _, xy in rings])
        shapely.prepare(shore)
        stations = np.column_stack(frame.to_xy(lon, lat))[frame.locate(lon, lat)[0] >= 0]
        offshore = ~shapely.intersects_xy(shore, stations[:, 0], stations[:, 1])
        on_land = shapely.intersects_xy(shore, x, y)
        land = None
        if on_land.any() and offshore.sum() <= len(offshore) / 2:
            land = _outline(rings + _discs(frame, stations, offshore))
        else:  # a network on the sea floor, or on an island that the shoreline lacks
            on_land[:] = True
        has_trend = "trend_source" in result.attrs
        is_sigma = bool(mapped.other and mapped.other.name.endswith("_sigma"))
        return cls(
            window, values, pooled, land, step, nearest_km, on_land,
            has_trend, colours_far=has_trend or is_sigma,
        )  # fmt: skip

    def coloured_values(self) -> Floats32:
        coloured = self.on_land & (self.colours_far | (self.nearest_km <= FAR_KM))
        rows, columns = (np.arange(count) // self.pixels_per_sample for count in self.values.shape)
        return np.asarray(self.values[coloured[np.ix_(rows, columns)]])

    def leaves_land_grey(self, frame: Mesh) -> bool:
        """A frame may also reach beyond the mesh, to take in the source."""
        step = self.pixels_per_sample
        has_gap = np.isnan(self.values[::step, ::step]) & self.on_land
        return self.window.shape != frame.shape or bool(has_gap.any())

    def draw(self, axes: Axes, scale: Scale, tr: Translator) -> None:
        x_axis = self.window.x_axis
        y_axis = self.window.y_axis
        left = x_axis.edges[0]
        bottom = y_axis.edges[0]
        right = left + float(x_axis.step) * self.cells_per_pixel * self.values.shape[1]
        top = bottom + float(y_axis.step) * self.cells_per_pixel * self.values.shape[0]
        palette = np.round(to_rgba_array([*scale.colours, "none"]) * 255).astype(np.uint8)
        image = axes.imshow(
            palette[scale.band_of(self.values)], origin="lower", extent=(left, right, bottom, top),
            interpolation="nearest", zorder=1,
        )  # fmt: skip
        if self.land is not None:
            image.set_clip_path(self.land, axes.transData)
        self._hatch_far(axes, tr)

    def _hatch_far(self, axes: Axes, tr: Translator) -> None:
        """Far from every station, values only continue the nearest ones unless a trend is known."""
        step = self.pixels_per_sample
        has_value = ~np.isnan(self.values[::step, ::step])
        is_far = has_value & self.on_land & (self.nearest_km > FAR_KM)
        if min(is_far.shape) < 2 or not is_far.any():
            return
        every = step * self.cells_per_pixel
        x = self.window.x[::every].copy()
        y = self.window.y[::every].copy()
        x[[0, -1]] = self.window.x_axis.edges
        y[[0, -1]] = self.window.y_axis.edges
        km = np.where(has_value, self.nearest_km, np.nan) if self.colours_far else self.nearest_km
        fill = "none" if self.colours_far else LAND
        far = axes.contourf(x, y, km, [FAR_KM, 1e5], colors=[fill], hatches=["///"], zorder=1.5)
        far.set(edgecolor=_HATCH, linewidth=0, hatch_linewidth=0.5)
        if self.land is not None:
            far.set_clip_path(self.land, axes.transData)
        label = tr("Over {km} km from a station", km=FAR_KM)
        if self.has_trend:
            label += tr(": mostly the trend")
        axes.fill_between([], [], fc=fill, ec=_HATCH, linewidth=0.5, hatch="////", label=label)


def _nearest_m(cells_m: Floats, stations_m: Floats) -> Floats:
    if len(stations_m) > _FEW_STATIONS:
        from scipy.spatial import KDTree

        return np.asarray(KDTree(stations_m).query(cells_m)[0])
    squared_m2 = (stations_m**2).sum(axis=1) - 2 * cells_m @ stations_m.T
    return np.asarray(np.sqrt(np.abs(squared_m2.min(axis=-1) + (cells_m**2).sum(axis=-1))))


def _overlap(axis: Axis, frame: Axis) -> slice:
    start = frame.first - axis.first
    return slice(max(start, 0), min(start + frame.count, axis.count))


def _discs(frame: Mesh, stations: Floats, offshore: Flags) -> list[tuple[bool, Floats]]:
    sides = np.ptp([frame.x_axis.edges, frame.y_axis.edges], axis=1)
    angles = np.linspace(0, 2 * np.pi, 25)
    one_km = np.column_stack([np.cos(angles), np.sin(angles)]) * sides / ground_size_km(frame)
    radii_km = np.where(offshore, _KEPT_AROUND_OFFSHORE_KM, _KEPT_AROUND_KM)
    return [(True, xy + km * one_km) for xy, km in zip(stations, radii_km, strict=True)]


def _outline(rings: list[tuple[bool, Floats]]) -> Path:
    """Land winds one way and lakes the other, so that clipping adds and subtracts them."""
    wound = [xy if shapely.LinearRing(xy).is_ccw == is_land else xy[::-1] for is_land, xy in rings]
    return Path.make_compound_path(*(Path(np.vstack([xy, xy[:1]]), closed=True) for xy in wound))


_WIDEST_RATIO = 1000  # a reading this far under the peak is noise, or a dead sensor's
_FENCE = 2  # in interquartile ranges above the third quartile
_STUCK_RATIO = 10  # over every trusted reading; a suspect that is less may be the true peak
_LEAST_TRUSTED = 10  # with fewer in view, all of the network sets the bounds
_THRESHOLD_REACH = 10  # a threshold farther from the values would squeeze them into one colour


@dataclass(frozen=True)
class ColourBar:
    scale: Scale
    thresholds: list[float]
    open_ends: tuple[bool, bool]  # whether values lie under the first edge, and over the last

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        mapped: MappedColumn,
        values: Floats32,
        in_view: Flags,
        thresholds: list[float],
    ) -> "ColourBar":
        """`values` are those of the coloured cells or points."""
        status = result["station_status"].values
        readings = mapped.at_stations.values
        are_few = (in_view & (status == USED)).sum() < _LEAST_TRUSTED
        nearby = np.ones_like(in_view) if are_few else in_view
        suspect = readings[status == SUSPECT]
        trusted = readings[nearby & (status == USED)]
        if not mapped.other:
            values = np.append(values, readings[in_view & np.isin(status, (USED, SUSPECT))])
        extremes = _extremes(values)
        low, high = extremes
        if _is_sigma(mapped) and low <= high:
            # The cells at stations, and a far corner of land, would take up the scale.
            low, first, third, high = np.nanquantile(values, (0.01, 0.25, 0.75, 0.99)).tolist()
            high = min(high, float(values[values <= third + _FENCE * (third - first)].max()))
            return cls._around(even_scale(mapped.palette, low, high), [], extremes)
        if mapped.other and low < high:
            # The few cells that hold a calibrated station would take up the scale.
            low = float(np.nanquantile(values, 0.01))
        elif not mapped.other:
            # A suspect sensor is in the map, and pulls the cells around it to its own value.
            least, most = _extremes(trusted)
            if (suspect < least).any() and least < high:
                low = max(low, least)
            if (suspect > _STUCK_RATIO * most).any() and most > low:
                high = min(high, most)
            low = max(low, high / _WIDEST_RATIO)
        if not mapped.column.measure.per_ln_amplitude:
            reach = _THRESHOLD_REACH
            thresholds = [x for x in thresholds if low / reach <= x <= high * reach]
            low = min([low, *(0.99 * x for x in thresholds)])
            high = max([high, *thresholds])
        scale = with_breaks(scale_for(mapped.palette, low, high), thresholds)
        return cls._around(scale, thresholds, extremes)

    @classmethod
    def _around(
        cls, scale: Scale, thresholds: list[float], extremes: tuple[float, float]
    ) -> "ColourBar":
        return cls(scale, thresholds, (extremes[0] < scale.edges[0], extremes[1] > scale.edges[-1]))

    def draw(self, axes: Axes, mapped: MappedColumn, tr: Translator) -> None:
        scale = self.scale
        count = len(self.scale.colours)
        for band, colour in enumerate(scale.colours):
            corners = [(0.0, band), (1, band), (1, band + 1), (0, band + 1)]
            if band == 0 and self.open_ends[0]:
                corners[:2] = [(0.5, band)]
            elif band == count - 1 and self.open_ends[1]:
                corners[2:] = [(0.5, band + 1)]
            axes.fill(*zip(*corners, strict=True), fc=colour, ec=INK, lw=0.4, clip_on=False)
        axes.set(xlim=(0, 1), ylim=(0, count), xticks=[], frame_on=False)
        axes.yaxis.tick_right()
        axes.yaxis.set_label_position("right")
        if scale.class_names:
            names = [tr.class_name(name) for name in scale.class_names]
            axes.set_yticks(np.arange(count) + 0.5, names, **literal("".join(names)))
        else:
            first = 1 if self.open_ends[0] else 0  # a pointed end has no number
            last = count - 1 if self.open_ends[1] else count
            edges = range(first, last + 1)
            axes.set_yticks(edges, [f"{scale.edges[edge]:g}" for edge in edges])
        for threshold in self.thresholds:
            edge = scale.edges.index(threshold)
            axes.plot([-0.25, 1], [edge, edge], color=INK, linewidth=2, clip_on=False)
            axes.plot(-0.35, edge, ">", color=INK, markersize=6, clip_on=False)
        label = _label(mapped, tr)
        axes.set_ylabel(label, size=10, color=INK, **literal(label))
        axes.tick_params(labelsize=9, length=0, colors=INK)


def _is_sigma(mapped: MappedColumn) -> bool:
    return bool(mapped.other and mapped.other.name == f"{mapped.column.name}_sigma")


def _extremes(values: Floats32) -> tuple[float, float]:
    low, high = (bound.reduce(values, None, initial=np.nan) for bound in (np.fmin, np.fmax))
    return float(low), float(high)


def _label(mapped: MappedColumn, tr: Translator) -> str:
    measure = mapped.column.measure
    label = tr.measure_title(measure) + (f" ({measure.unit})" if measure.unit else "")
    if mapped.palette == "jma":
        label = tr("JMA seismic intensity class")
    if band := mapped.other:
        label = str(band.values.attrs.get("long_name", band.name))
        if _is_sigma(mapped):
            label = tr("Standard deviation" + ("" if measure.per_ln_amplitude else ", in ln units"))
        if band.unit not in ("", "1"):
            label += f" ({band.unit})"
    return label + (tr(", estimate") if mapped.estimated_from else "")

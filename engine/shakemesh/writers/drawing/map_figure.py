"""One measure as a map fit to publish, and the writer of that as a PNG.

`map_figure` draws it. `frame_for` chooses the part of the world that it shows, and `new_page` lays
out the sheet around it: heading, key and footer.
"""

import contextlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.geometry import geography
from shakemesh.core.geometry.mesh import Axis, Mesh, choose_mesh
from shakemesh.core.maps import SET_ASIDE, SUSPECT, USED, MappedColumn, choose_column, mesh_of
from shakemesh.core.measures.table import to_ln_amplitude
from shakemesh.interpolation.options import method_of
from shakemesh.writers import result_facts
from shakemesh.writers.drawing import basemap, map_marks
from shakemesh.writers.drawing.basemap import ground_size_km
from shakemesh.writers.drawing.figures import INK, literal, new_figure, save_png
from shakemesh.writers.drawing.map_cells import ColourBar, FramedCells
from shakemesh.writers.drawing.map_marks import Names, width_em
from shakemesh.writers.result_facts import drawn_source, epicentre_of
from shakemesh.writers.style import Style, Translator

# The frame.
_SHAKEN_SHARE = 0.1  # of the strongest reading
_LEAST_STATIONS = 20  # in the frame, however few of them shook
_MARGIN_SHARE = 0.08  # of the longer side, added all round
_LEAST_ASPECT = 0.75  # the shorter side over the longer, before the margin

# The sheet. Names that end in _IN are in inches.
_LEFT_IN = 0.75  # room for the latitudes
_RIGHT_IN = 1.05  # room for the colour bar
_KEY_IN = 0.72  # room under the map for the longitudes and the key
_LINE_IN = 0.15  # of the footer
_FOOTER_COLOUR = "#52606D"
_KEY_PT = 8
_MAP_IN = 8.0  # the map's longer side
_INSET_IN = 6.0  # the same, of a map in the report


@dataclass(frozen=True)
class Captions:
    measure: str
    title: str = ""
    earthquake: str = ""
    notes: tuple[str, ...] = ()


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    save_png(map_figure(result, style), path)


def map_figure(
    result: xr.Dataset, style: Style, frame: Mesh | None = None, inset: bool = False
) -> Figure:
    """An `inset` is smaller, and leaves the heading and footer to the page that holds it."""
    mapped = choose_column(result, style.show)
    mesh = mesh_of(result)
    frame = frame or frame_for(result, mapped)
    tr = Translator(style.language)
    cells = FramedCells.of(result, mapped, mesh, frame) if mesh else None
    values = cells.coloured_values() if cells else mapped.values.values
    in_view = frame.locate(result["station_lon"], result["station_lat"])[0] >= 0
    thresholds = result_facts.thresholds_of(result, mapped, style.thresholds)
    bar = ColourBar.of(result, mapped, values, in_view, thresholds)
    nearby = _towns_to_name(result, mapped, frame)

    captions = Captions(_measure_line(result, mapped, tr))
    if not inset:
        title = style.title or result_facts.title_of(result, tr)
        notes = (*_notes(result, mapped, tr), _credits(result, style, bool(nearby), tr))
        captions = Captions(
            captions.measure, title, result_facts.earthquake_line(result, tr), notes
        )
    figure, axes, bar_axes = new_page(frame, captions, _INSET_IN if inset else _MAP_IN)
    basemap.draw_shore(axes, frame)
    names = Names(axes)
    map_marks.draw_stations(axes, frame, result, mapped, bar.scale, names, tr)
    if cells:
        cells.draw(axes, bar.scale, tr)
        axes.set_aspect("auto")
        if cells.leaves_land_grey(frame):
            axes.fill_between([], [], fc=basemap.LAND, ec=INK, linewidth=0.4, label=tr("No data"))
    else:
        map_marks.draw_points(axes, frame, result, values, bar.scale, tr)
    map_marks.draw_source(axes, frame, result, names, tr)
    map_marks.draw_zones(axes, frame, result, names, tr)
    if nearby and names.add_towns(frame, nearby, style.language):
        axes.plot([], [], "s", markersize=3.5, color=INK, label=tr("Town"))
    if bar.thresholds:
        label = f"{tr('Threshold')} {', '.join(f'{value:g}' for value in bar.thresholds)}"
        axes.plot([], [], ">", color=INK, label=label)
    basemap.label_degrees(axes, frame)
    basemap.draw_scale_bar(axes, basemap.ground_size_km(frame)[0])
    bar.draw(bar_axes, mapped, tr)
    draw_key(figure, axes)
    return figure


def _towns_to_name(result: xr.Dataset, mapped: MappedColumn, frame: Mesh) -> list[geography.Town]:
    """The largest first, but among the foremost the largest of those that shook hardest."""
    nearby = geography.towns_in(frame.bbox)
    shaken = [] if mapped.other else [x.town for x in result_facts.shaken_towns(result, mapped)]
    hardest = sorted(shaken[: max(len(shaken) // 10, 5)], key=lambda town: -town.population)
    return nearby[:3] + hardest[:1] + nearby[3:]


def _measure_line(result: xr.Dataset, mapped: MappedColumn, tr: Translator) -> str:
    line = tr.column_title(mapped.column)
    if mapped.other:
        is_sigma = mapped.other.name == f"{mapped.column.name}_sigma"
        line = tr("Uncertainty: {measure}", measure=line) if is_sigma else mapped.other.name
    elif mapped.estimated_from:
        line += tr(" (ESTIMATE from {source}, not measured)", source=mapped.estimated_from.upper())
    return tr("SCENARIO: ") + line if "scenario" in result.attrs else line


def _notes(result: xr.Dataset, mapped: MappedColumn, tr: Translator) -> list[str]:
    settings = json.loads(result.attrs["settings"])
    mesh = mesh_of(result)
    basis = [result_facts.stations_line(result, mapped, tr)]
    if "imported" in result.attrs:
        return basis
    if "scenario" not in result.attrs:
        method = tr.phrases(method_of(settings).names[0])
        space = tr(settings["space"])
        basis.append(tr("{method}, {space} space.", method=method, space=space))
    if mesh:
        basis.append(tr("Mesh: {mesh}.", mesh=tr.phrases(repr(mesh))))
    notes = [" ".join(basis), result_facts.amplification_line(result, mapped, tr)]
    if "trend" in result.attrs:
        notes.append(result_facts.trend_line(result, tr))
    if mapped.estimated_from and tr.language == "en":
        notes.append(f"{mapped.column.measure.title} {mapped.values.attrs['comment']}.")
    return notes


def _credits(result: xr.Dataset, style: Style, has_towns: bool, tr: Translator) -> str:
    credits = [style.credit, tr("Shoreline: GSHHG.")]
    if has_towns:
        credits.append(f"{tr(geography.CREDIT)}.")
    return " ".join(filter(None, [*credits, f"{result.attrs['source']}."]))


def frame_for(result: xr.Dataset, mapped: MappedColumn) -> Mesh:
    """A box that the user chose is drawn whole. Of any other, the land that shook.

    The frame has the mesh's own cells, and may reach beyond it to take in the source.
    """
    if (mesh := mesh_of(result)) is None:
        lon = result["lon"].values
        lat = result["lat"].values
        return choose_mesh(lon[~np.isnan(lon)], lat[~np.isnan(lon)], None, "1s", None)
    shaken = _shaken_places(result, mapped)
    if len(shaken) < _LEAST_STATIONS or not _is_automatic(mesh, result):
        return mesh
    if "zone_outline" in result:
        zones = shapely.get_coordinates(shapely.from_wkt(result["zone_outline"].values.tolist()))
        shaken = np.vstack([shaken, zones])
    edges = np.transpose([mesh.x_axis.edges, mesh.y_axis.edges])
    km_per_unit = np.array(ground_size_km(mesh)) / (edges[1] - edges[0])
    edges_km = edges * km_per_unit

    def in_km(places: Floats) -> Floats:
        return np.asarray(np.column_stack(mesh.to_xy(*places.T)) * km_per_unit)

    low, high = np.clip(_with_margin(np.clip(in_km(shaken), *edges_km)), *edges_km)
    source = _source_places(result)
    if len(source):
        source_km = in_km(source)
        side_km = (high - low).max()
        if np.abs(source_km - np.clip(source_km, low, high)).max() < side_km / 2:
            low = np.minimum(low, source_km.min(axis=0) - 0.04 * side_km)
            high = np.maximum(high, source_km.max(axis=0) + 0.04 * side_km)
    left, bottom = low / km_per_unit
    right, top = high / km_per_unit
    x_axis = Axis.covering(left, right, mesh.x_axis.step)
    return Mesh(mesh.cell, mesh.crs, x_axis, Axis.covering(bottom, top, mesh.y_axis.step))


def _is_automatic(mesh: Mesh, result: xr.Dataset) -> bool:
    placed = result["station_status"].values != SET_ASIDE
    lon = result["station_lon"].values[placed]
    lat = result["station_lat"].values[placed]
    crs = None if mesh.is_geographic else mesh.crs
    with contextlib.suppress(InputError):  # such cells cannot cover the stations
        return choose_mesh(lon, lat, None, mesh.cell, crs) == mesh
    return False


def _shaken_places(result: xr.Dataset, mapped: MappedColumn) -> Floats:
    """Rows of lon, lat: the trusted stations that shook, and enough others to give a setting."""
    readings = mapped.at_stations.values.astype(float)
    ln_values = to_ln_amplitude(readings[:, None], (mapped.column,))[:, 0]
    trusted = (result["station_status"].values == USED) & ~np.isnan(ln_values)
    places = np.column_stack([result["station_lon"].values, result["station_lat"].values])
    if trusted.sum() < _LEAST_STATIONS:
        return np.asarray(places[trusted])
    ranked = np.sort(ln_values[trusted])[::-1]
    least = min(ranked[0] + np.log(_SHAKEN_SHARE), ranked[_LEAST_STATIONS - 1])
    is_suspect = result["station_status"].values == SUSPECT  # it may be the true peak
    return np.asarray(places[(trusted | is_suspect) & (ln_values >= least)])


def _source_places(result: xr.Dataset) -> Floats:
    epicentre = epicentre_of(result)
    places = [epicentre] if epicentre else []
    if source := drawn_source(result):
        places += [(source["lon"], source["lat"])]
        places += [corner for outline in source["outlines"] for corner in outline]
    return np.array(places, dtype=float)


def _with_margin(places_km: Floats) -> Floats:
    """The lower and upper corner of a box around them that is not too narrow for a page."""
    low = places_km.min(axis=0)
    high = places_km.max(axis=0)
    side_km = max((high - low).max(), 1.0)
    half_km = np.maximum(high - low, _LEAST_ASPECT * side_km) / 2 + _MARGIN_SHARE * side_km
    return np.array([(low + high) / 2 - half_km, (low + high) / 2 + half_km])


def new_page(frame: Mesh, captions: Captions, side_in: float) -> tuple[Figure, Axes, Axes]:
    """The figure, the map's axes and the colour bar's. `side_in` is the map's longer side."""
    size_km = ground_size_km(frame)
    map_width, map_height = (side_in * km / max(size_km) for km in size_km)
    width = max(_LEFT_IN + map_width + _RIGHT_IN, side_in)
    left = _LEFT_IN + (width - _LEFT_IN - _RIGHT_IN - map_width) / 2
    room_pt = (width - _LEFT_IN - 0.15) * 72
    title = _wrap(captions.title, room_pt / 15.5)[:3]
    lines = [
        x for text in (captions.earthquake, captions.measure) for x in _wrap(text, room_pt / 10)
    ]
    notes = [line for note in captions.notes for line in _wrap(note, room_pt / 7.2)]
    body = max(map_height, 3.0)
    bottom = _KEY_IN + _LINE_IN * len(notes) + (0.1 if notes else 0.0)
    height = bottom + body + 0.2 * len(lines) + (0.3 + 0.25 * len(title) if title else 0.15)
    figure = new_figure(width, height)

    def write(lines: list[str], y_in: float, va: str, size: float, **more: Any) -> None:
        text = "\n".join(lines)
        x = _LEFT_IN / width
        y = y_in / height
        figure.text(x, y, text, va=va, size=size, linespacing=1.35, **literal(text), **more)

    weight = "bold" if max("".join(title), default="") < "\u3000" else "normal"  # Japanese has none
    write(title, height - 0.17, "top", 14, weight=weight, color=INK)
    write(lines, bottom + body + 0.08, "bottom", 10.5, color=INK)
    write(notes, 0.12, "bottom", 7.5, color=_FOOTER_COLOUR)

    def add_axes(left_in: float, width_in: float, height_in: float) -> Axes:
        foot_in = bottom + body - height_in
        return figure.add_axes(
            (left_in / width, foot_in / height, width_in / width, height_in / height)
        )

    axes = add_axes(left, map_width, map_height)
    axes.set(xlim=frame.x_axis.edges, ylim=frame.y_axis.edges, autoscale_on=False)
    return figure, axes, add_axes(left + map_width + 0.22, 0.2, min(body, 5.0))


def draw_key(figure: Figure, axes: Axes) -> None:
    """In one row under the map if it fits there, else in two or three."""
    handles, labels = axes.get_legend_handles_labels()
    widths_in = [(width_em(label) + 3) * _KEY_PT / 72 for label in labels]
    for rows in (1, 2, 3):
        columns_in = [max(widths_in[i : i + rows]) for i in range(0, len(labels), rows)]
        if sum(columns_in) < figure.get_figwidth() - _LEFT_IN:
            break
    foot = min(other.get_position().y0 for other in figure.axes)
    under_ticks = offset_copy(figure.transFigure, figure, _LEFT_IN, -0.3)
    key = figure.legend(
        handles, labels, loc="upper left", ncols=len(columns_in), fontsize=_KEY_PT, frameon=False,
        bbox_to_anchor=(0, foot), bbox_transform=under_ticks,
        borderaxespad=0, borderpad=0, handletextpad=0.4, columnspacing=1, handlelength=1.6,
        labelspacing=0.3,
    )  # fmt: skip
    for text in key.get_texts():
        text.set(**literal(text.get_text()))


def _wrap(text: str, room_em: float) -> list[str]:
    """Japanese may break at any character but before a stop, and other text at spaces."""
    lines = [""]
    for word in re.findall(r"[^\s\u3000-\uffff]{1,40}\s*|\S[、。）]*\s*", " ".join(text.split())):
        if lines[-1] and width_em(lines[-1] + word.rstrip()) > room_em:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines if line]

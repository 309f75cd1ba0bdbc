"""One measure as a map fit to publish, and the writer of that as a PNG."""

import json
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from shakemesh.core.geometry import geography
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.maps import MappedColumn, choose_column, mesh_of
from shakemesh.interpolation.options import method_of
from shakemesh.writers import result_facts
from shakemesh.writers.drawing import basemap
from shakemesh.writers.drawing.figures import INK, save_png
from shakemesh.writers.drawing.map_parts import marks
from shakemesh.writers.drawing.map_parts.cells import ColourBar, FramedCells
from shakemesh.writers.drawing.map_parts.marks import Names
from shakemesh.writers.drawing.map_parts.page import Captions, draw_key, frame_for, new_page
from shakemesh.writers.style import Style, Translator


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    save_png(map_figure(result, style), path)


_MAP_IN = 8.0  # the longer side, in inches
_INSET_IN = 6.0  # the same, of a map in the report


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
    marks.draw_stations(axes, frame, result, mapped, bar.scale, tr)
    if cells:
        cells.draw(axes, bar.scale, tr)
        axes.set_aspect("auto")
        if cells.leaves_land_grey(frame):
            axes.fill_between([], [], fc=basemap.LAND, ec=INK, linewidth=0.4, label=tr("No data"))
    else:
        marks.draw_points(axes, frame, result, values, bar.scale, tr)
    names = Names(axes)
    marks.draw_source(axes, frame, result, names, tr)
    marks.draw_zones(axes, frame, result, names, tr)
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

"""Pictures of a site model.

A model from records is shown by its stations' average ratios and ratio spectra, with their scatter
(Suetomi et al., figs. 3, 4), or by those ratios against average S-wave velocity. A model from
ground data is shown as a map of its amplification, its sites, and those that disagree.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.geometry.mesh import Mesh, choose_mesh
from shakemesh.core.measures.table import Column
from shakemesh.interpolation.amplification.site_model import SiteModelTerm
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.site.from_ground.against_records import disagreements
from shakemesh.site.from_ground.ground_model import other_references
from shakemesh.site.from_records.reference_stations import require_velocity_regression
from shakemesh.site.model.data import SiteData
from shakemesh.writers.drawing import basemap
from shakemesh.writers.drawing.figures import (
    INK,
    SERIES,
    halo,
    literal,
    new_figure,
    plain_log_axis,
    tidy,
)

_MOST_NAMED = 40  # stations along an axis; more are shown by rank
_MOST_IN_LEGEND = 12  # stations; more are all drawn in one colour
_MOST_SCALARS = 3  # panels of measures that are not spectra


def ratio_figure(model: SiteData, stations: Sequence[str] = ()) -> Figure:
    """Of these stations; by default of all."""
    chosen = np.flatnonzero(np.isin(model.sites.station, stations or model.sites.station))
    variables = [column.variable for column in model.columns]
    spectra = [name for name in dict.fromkeys(variables) if variables.count(name) > 1]
    scalars = [i for i, name in enumerate(variables) if name not in spectra][:_MOST_SCALARS]
    panels = len(scalars) + len(spectra)
    figure = new_figure(max(3 * len(scalars) + 5 * len(spectra), 6), 6.5, layout="constrained")
    title = f"Average ratios, relative to {model.reference}"
    figure.suptitle(title, **literal(title))
    widths = [3] * len(scalars) + [5] * len(spectra)
    grid = figure.add_gridspec(2, panels, height_ratios=(2.5, 1), width_ratios=widths)
    for place, index in enumerate(scalars):
        _draw_stations(figure.add_subplot(grid[:, place]), model, chosen, index)
    for place, variable in enumerate(spectra, start=len(scalars)):
        upper, lower = (figure.add_subplot(grid[row, place]) for row in range(2))
        _draw_spectra(upper, lower, model, chosen, variable)
    return figure


def _draw_stations(axes: Axes, model: SiteData, chosen: Ints, index: int) -> None:
    column = model.columns[index]
    mean = model.observed.mean[:, index]
    rows = chosen[np.argsort(mean[chosen])[: np.count_nonzero(~np.isnan(mean[chosen]))]]
    scatter = np.nan_to_num(model.observed.scatter[rows, index])
    ranks = np.arange(len(rows))
    scale = column.measure.per_ln_amplitude
    low, middle, high = (
        x * scale if scale else np.exp(x) for x in mean[rows] + np.outer([-1, 0, 1], scatter)
    )
    axes.hlines(ranks, low, high, color=SERIES[0], alpha=0.3)
    axes.plot(middle, ranks, "o", color=SERIES[0], markersize=4 if len(rows) < 100 else 1.5)
    axes.axvline(0 if scale else 1, color="grey", linewidth=0.8)
    axes.set(title=column.name, xlabel=f"{'Increment' if scale else 'Ratio'}, with its scatter")
    if not scale:
        axes.set_xscale("log")
        plain_log_axis(axes.xaxis)
    if len(rows) <= _MOST_NAMED:
        names = model.sites.station[rows].tolist()
        axes.set_ylim(-1, len(rows))
        axes.set_yticks(ranks, names, **literal("".join(names)))
    else:
        axes.set_ylabel("Stations, by rank")
    tidy(axes)


def _draw_spectra(axes: Axes, below: Axes, model: SiteData, chosen: Ints, variable: str) -> None:
    places = [i for i, column in enumerate(model.columns) if column.variable == variable]
    periods_s = [model.columns[index].period_s or 0.0 for index in places]
    observed = model.observed
    are_few = len(chosen) <= _MOST_IN_LEGEND
    ratios, factors = (
        np.exp(x[np.ix_(chosen, np.array(places))]) for x in (observed.mean, observed.scatter)
    )
    lines = []
    for index, (ratio, factor) in enumerate(zip(ratios, factors, strict=True)):
        style: dict[str, Any] = {"color": SERIES[0], "alpha": 0.25, "linewidth": 0.6}
        if are_few:
            style = {
                "color": SERIES[index % len(SERIES)],
                "ls": "-" if index < len(SERIES) else "--",
            }
            band = ratio / factor, ratio * factor
            axes.fill_between(periods_s, *band, color=style["color"], alpha=0.12, linewidth=0)
        lines += axes.plot(periods_s, ratio, **style)
        below.plot(periods_s, factor, **style)
    if are_few:
        names = model.sites.station[chosen].tolist()
        for text in axes.legend(lines, names, fontsize=8, frameon=False).get_texts():
            text.set(**literal(text.get_text()))
    axes.set(title=variable, xscale="log", yscale="log", ylabel="Ratio")
    below.set(xscale="log", xlabel="Period (s)", ylabel="Scatter (factor, 1 σ)", ylim=(1, None))
    below.set_xlim(axes.get_xlim())
    plain_log_axis(axes.xaxis, axes.yaxis, below.xaxis)
    tidy(axes)
    tidy(below)


def regression_figure(model: SiteData) -> Figure:
    table = require_velocity_regression(model)
    names = list(dict.fromkeys(table["column"]))
    shown = [names[i] for i in np.unique(np.linspace(0, len(names) - 1, 4).round().astype(int))]
    by_period = table.dropna(subset="period_s")
    figure = new_figure(11, 7 if len(by_period) else 3.9, layout="constrained")
    rows: Any = figure.subfigures(2 if len(by_period) else 1, 1, squeeze=False)[:, 0]
    title = f"log ratio = A log AVS + B, relative to {model.reference}"
    figure.suptitle(title, **literal(title))
    for axes, name in zip(rows[0].subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        _draw_against_velocity(axes, model, table[table["column"] == name].iloc[0])
    if len(by_period):
        for axes, quantity in zip(rows[1].subplots(1, 3), ("A", "B", "correlation"), strict=True):
            _draw_against_period(axes, by_period, quantity)
    return figure


def _draw_against_velocity(axes: Axes, model: SiteData, fit: "pd.Series[Any]") -> None:
    column = Column.parse(fit["column"])
    speeds = model.sites.vs30 if fit["velocity"] == "AVS30" else model.sites.vs20
    ln_ratio = model.observed.mean[:, model.columns.index(column)]
    scale = column.measure.per_ln_amplitude
    ends = np.array([np.nanmin(speeds), np.nanmax(speeds)])
    line = fit["A"] * np.log10(ends) + fit["B"]
    axes.scatter(speeds, ln_ratio * scale if scale else np.exp(ln_ratio), 9, SERIES[0], alpha=0.6)
    axes.plot(ends, line if scale else np.exp(line * math.log(10)), color=SERIES[1])
    axes.set(
        xscale="log", xlabel=f"{fit['velocity']} (m/s)", ylabel="Increment" if scale else "Ratio"
    )
    plain_log_axis(axes.xaxis)
    if not scale:
        axes.set_yscale("log")
        plain_log_axis(axes.yaxis)
    axes.set_title(f"{column.name}: A = {fit['A']:.2f}, r = {fit['correlation']:.2f}", size=10)
    tidy(axes)


def _draw_against_period(axes: Axes, table: pd.DataFrame, quantity: str) -> None:
    variables = [Column.parse(name).variable for name in table["column"]]
    for (velocity, variable), part in table.groupby(["velocity", np.array(variables)], sort=False):
        axes.plot(
            part["period_s"], part[quantity], "o-", markersize=3, label=f"{variable}, {velocity}"
        )
    axes.set(xscale="log", xlabel="Period (s)", ylabel=quantity)
    plain_log_axis(axes.xaxis)
    axes.legend(fontsize=8, frameon=False)
    tidy(axes)


_MARKERS = "osD^vPX"  # one for each method by which a site's ground is known
_MOST_LABELLED = 12  # of the sites that disagree with their neighbours
_MOST_RINGED = 200  # of the same sites


def amplification_figure(model: SiteData, column: Column) -> Figure:
    mix = model.mix_for(column)
    scale = column.measure.per_ln_amplitude
    assert model.ground
    assert mix is not None
    mesh = choose_mesh(model.sites.lon, model.sites.lat, None, None, None)
    between = SiteModelTerm(model, TiledTarget(mesh), None, None).ln_ratio_on_target(column)
    both: list[Any] = [between, model.ln_ratio @ mix]
    cells, sites = (x * scale if scale else np.exp(x) for x in both)
    low, high = np.percentile(sites, [0.5, 99.5] if len(sites) > 200 else [0, 100])
    norm = Normalize(low - 0.01, high + 0.01) if scale else LogNorm(low / 1.02, high * 1.02)

    width_km, height_km = basemap.ground_size_km(mesh)
    shape = float(np.clip(height_km / width_km, 0.3, 1.3))
    figure = new_figure(8.5, 1.5 + 6.6 * shape, layout="constrained")
    axes = figure.subplots()
    left, right = mesh.x_axis.edges
    bottom, top = mesh.y_axis.edges
    basemap.draw_shore(axes, mesh)
    image = axes.imshow(cells, norm=norm, origin="lower", extent=(left, right, bottom, top))
    axes.set_aspect(height_km / width_km * (right - left) / (top - bottom))
    _draw_sites(axes, mesh, model, sites, norm)
    _draw_disagreements(axes, mesh, model, column)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    basemap.label_degrees(axes, mesh)
    basemap.draw_scale_bar(axes, width_km)
    bar = figure.colorbar(image, label="Increment" if scale else "Amplification", shrink=0.8)
    if not scale:
        plain_log_axis(bar.ax.yaxis)
    reference = other_references(model.columns, model.ground).get(column.name, model.reference)
    title = f"{column.title}\nrelative to {reference}"
    axes.set_title(title, fontsize=10, **literal(title))
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    return figure


def _draw_sites(axes: Axes, mesh: Mesh, model: SiteData, values: Floats, norm: Normalize) -> None:
    assert model.ground
    x, y = mesh.to_xy(model.sites.lon, model.sites.lat)
    size = np.clip(1e4 / len(values), 0.3, 60)
    methods = Counter(model.ground.method).most_common()  # the rarest end up on top
    for marker, (method, count) in zip(_MARKERS, methods, strict=False):
        rows = model.ground.method == method
        dots = axes.scatter(x[rows], y[rows], size, values[rows], marker=marker, norm=norm)
        dots.set(edgecolor="white", linewidth=0.7 if size > 5 else 0, zorder=3)
        axes.plot([], [], marker, color=INK, label=f"{method} ({count:,})")


def _draw_disagreements(axes: Axes, mesh: Mesh, model: SiteData, column: Column) -> None:
    if not (rows := list(disagreements(model, column))):
        return
    x, y = mesh.to_xy(model.sites.lon[rows[:_MOST_RINGED]], model.sites.lat[rows[:_MOST_RINGED]])
    label = f"disagrees with its neighbours ({len(rows):,})"
    axes.scatter(x, y, 170, facecolor="none", edgecolor=SERIES[1], lw=1.6, label=label, zorder=4)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "zorder": 5}
    style["path_effects"] = halo(2.5)
    for name, *place in zip(model.sites.station[rows[:_MOST_LABELLED]], x, y, strict=False):
        axes.annotate(name, (place[0], place[1]), (7, 7), **style, **literal(name))

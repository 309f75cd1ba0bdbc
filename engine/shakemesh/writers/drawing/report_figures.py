"""The report's plots: readings against distance from the source, and the stations' spectra."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shakemesh.core.arrays import Floats, Texts
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.maps import IN_MAP, SUSPECT, USED, MappedColumn, columns_of
from shakemesh.core.measures.table import Column, from_ln_amplitude, to_ln_amplitude
from shakemesh.earthquake.attenuation import stand_in
from shakemesh.earthquake.earthquake import earthquake_of
from shakemesh.earthquake.trend import predictors
from shakemesh.interpolation.trend.fitting import BedrockValues, FittedTrend, fit_trend
from shakemesh.writers.drawing.figures import INK, SERIES, literal, new_figure, plain_log_axis, tidy
from shakemesh.writers.result_facts import drawn_source, measured_column, stations_behind
from shakemesh.writers.style import Translator

_LEAST_STATIONS = 3  # with fewer, no figure is drawn
_NEAREST_KM = 0.5  # a logarithmic axis has no zero
_DISTANCES = {
    "fault": "Distance to the fault (km)",
    "hypocentre": "Distance to the inferred rupture (km)",
    "fitted": "Distance to the source fitted to the readings (km)",
}


def distance_figure(result: xr.Dataset, mapped: MappedColumn, tr: Translator) -> Figure | None:
    """None if there is no source to measure from."""
    mapped = measured_column(result, mapped)
    column = mapped.column
    behind = stations_behind(result, mapped)
    if behind.sum() < _LEAST_STATIONS or not stand_in(column):
        return None
    trend = _fitted_trend(result, mapped)
    if not (source := trend.source):
        return None
    readings = mapped.at_stations.values.astype(float)
    status = result["station_status"].values
    lon = result["station_lon"].values
    lat = result["station_lat"].values
    shown = ~np.isnan(readings) & ~np.isnan(lon)
    readings = readings[shown]
    status = status[shown]
    behind = behind[shown]
    seen = source.seen_from(earth_centred_m(lon[shown], lat[shown]))
    km = np.maximum(np.sqrt(seen[0]), _NEAREST_KM)

    # The trend is on bedrock. The median residual lifts it to the stations' usual ground.
    residual = to_ln_amplitude(readings[:, None], (column,))[:, 0]
    residual = (residual - predictors(*seen[:3]) @ trend.coefficients[column])[behind]
    along_km = np.geomspace(km.min() / 1.15, km.max() * 1.15, 100)
    rjb_km2 = np.maximum(along_km**2 - source.top_km**2, 0)  # the line is for the footwall
    ln_trend = predictors(along_km**2, np.zeros(100), rjb_km2) @ trend.coefficients[column]
    ln_band = ln_trend[:, None] + np.percentile(residual, [16, 50, 84])
    low, middle, high = from_ln_amplitude(ln_band, (column,) * 3).T

    figure = new_figure(9, 3.8, layout="constrained")
    axes = figure.subplots()
    for which, marker, colour, label in (
        (status == USED, "o", SERIES[0], "Station"),
        (status == SUSPECT, "D", SERIES[1], "Suspect"),
        (~np.isin(status, IN_MAP), "X", SERIES[4], "Not used"),
    ):
        if which.any():
            dots = axes.scatter(km[which], readings[which], 16, colour, marker=marker, alpha=0.75)
            dots.set(label=tr(label), linewidth=0, zorder=2)
    axes.plot(along_km, middle, color=INK, label=tr("Trend"), zorder=3)
    axes.fill_between(along_km, low, high, color="#DDE2E7", label=tr("16-84 % of stations"))
    axes.set(xscale="log", xlim=along_km[[0, -1]])
    plain_log_axis(axes.xaxis)
    if not column.measure.per_ln_amplitude:
        axes.set_yscale("log")
        plain_log_axis(axes.yaxis)
    unit = f" ({column.measure.unit})" if column.measure.unit else ""
    name = column.name if column.period_s else tr.measure_title(column.measure)
    axes.set(xlabel=tr(_DISTANCES[source.level]), ylabel=name + unit)
    tidy(axes)
    key = axes.legend(fontsize=8, frameon=False, loc="upper right")
    for text in (axes.xaxis.label, axes.yaxis.label, *key.get_texts()):
        text.set(**literal(text.get_text()))
    return figure


def _fitted_trend(result: xr.Dataset, mapped: MappedColumn) -> FittedTrend:
    """Fitted as a map's is, from the station table, so that a map made without one has it too."""
    asked = json.loads(result.attrs["settings"]).get("earthquake")
    told = earthquake_of(result.attrs)
    is_stated = isinstance(asked, dict)
    on_bedrock = {mapped.column: mapped.at_stations.values} | {
        x.column: x.station_bedrock.values
        for x in columns_of(result)
        if x.station_bedrock is not None and stand_in(x.column)
    }
    columns = tuple(sorted(on_bedrock, key=lambda column: column.order))
    in_map = np.isin(result["station_status"].values, IN_MAP)
    values = np.array([on_bedrock[column][in_map] for column in columns], dtype=float).T
    xyz_m = earth_centred_m(result["station_lon"][in_map], result["station_lat"][in_map])
    ln_values = to_ln_amplitude(values, columns)
    vref_m_s = result.attrs["vref_m_s"]
    bedrock = BedrockValues(xyz_m, columns, ln_values, np.zeros(values.shape), vref_m_s)
    # A map whose site model knew better than the published relations may have kept the hypocentre.
    is_kept = is_stated or drawn_source(result).get("level", "fitted") != "fitted"
    return fit_trend(told, bedrock, may_overrule=not is_kept)


_NAMED = 5  # the strongest stations, each drawn by itself
_FEWEST_FOR_A_CURVE = 6  # periods
_SPREAD_COLOUR = "#D3D9DF"


def spectra_figure(result: xr.Dataset, tr: Translator) -> Figure | None:
    spectra: dict[str, list[MappedColumn]] = {}
    for mapped in columns_of(result):
        if mapped.column.period_s:
            spectra.setdefault(mapped.column.variable, []).append(mapped)
    used = np.isin(result["station_status"].values, IN_MAP)
    if not (spectra and used.any()):
        return None
    figure = new_figure(10, 4.2, layout="constrained")
    panels = figure.subplots(1, len(spectra), squeeze=False)[0]
    for axes, all_mapped in zip(panels, spectra.values(), strict=True):
        values = np.array([mapped.at_stations.values[used] for mapped in all_mapped])
        columns = [mapped.column for mapped in all_mapped]
        _draw(axes, columns, values, result["station"].values[used], tr)
        place: dict[str, Any]
        if len(panels) == 1:
            place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        else:
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 3}
        key = axes.legend(fontsize=8, frameon=False, **place)
        for text in (axes.title, axes.xaxis.label, *key.get_texts()):
            text.set(**literal(text.get_text()))
    return figure


def _draw(
    axes: Axes, columns: list[Column], values: Floats, stations: Texts, tr: Translator
) -> None:
    """`values` are periods x stations."""
    periods_s = np.array([column.period_s for column in columns])
    # A few periods do not show the spectrum between them, so nothing solid joins them.
    is_curve = len(columns) >= _FEWEST_FOR_A_CURVE
    low, middle, high = np.nanpercentile(values, [16, 50, 84], axis=1)
    label = tr("16-84 % of stations")
    if is_curve:
        axes.fill_between(periods_s, low, high, color=_SPREAD_COLOUR, label=label)
    else:
        axes.vlines(periods_s, low, high, _SPREAD_COLOUR, linewidth=9, label=label, zorder=1)
    axes.loglog(periods_s, middle, "--" if is_curve else "s:", color=INK, label=tr("Median"))
    strongest = np.argsort(-np.fmax.reduce(values))[:_NAMED]
    for station, colour in zip(strongest, SERIES, strict=False):
        (line,) = axes.loglog(periods_s, values[:, station], "o-" if is_curve else "o:")
        # The space keeps a name that starts with an underscore in the key.
        line.set(color=colour, markersize=2.5 if is_curve else 5, label=f" {stations[station]}")
    measure = columns[0].measure
    damping = columns[0].damping_percent
    title = tr("{title}, {damping:g} % damping", title=tr.measure_title(measure), damping=damping)
    axes.set(xlabel=tr("Period (s)"), ylabel=f"{measure.name.capitalize()} ({measure.unit})")
    axes.set_title(title, fontsize=11)
    plain_log_axis(axes.xaxis, axes.yaxis)
    if not is_curve:
        axes.set_xticks(periods_s)
        axes.set_xticks([], minor=True)
        axes.set_xlim(periods_s[0] / 1.3, periods_s[-1] * 1.3)
    tidy(axes)

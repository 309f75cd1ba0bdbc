"""The sentences at the head of the report: what happened, and how far to trust the map."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from shakemesh.core.maps import FAR_KM, SUSPECT, MappedColumn, mesh_of, zone_table
from shakemesh.core.measures.completion import ESTIMATED
from shakemesh.core.measures.table import MEASURES, Column
from shakemesh.impact.thresholds import EXCEEDED, NO_DATA, PARTLY_BELOW, UNDECIDED
from shakemesh.writers import result_facts
from shakemesh.writers.drawing.colours import scale_for
from shakemesh.writers.style import Translator


def map_headlines(result: xr.Dataset, main: MappedColumn, tr: Translator) -> list[tuple[str, str]]:
    """Pairs of a CSS class and a sentence."""
    lines = []
    if "scenario" in result.attrs:
        lines.append(("doubt", tr("This is a scenario: no reading is in it.")))
    if (zones := zone_table(result)) is not None:
        words = "Zones at or over their threshold: {count:,} of {total:,}."
        lines += _verdict_lines(zones["verdict"].tolist(), words, tr)
    if "verdict" in result:
        words = "Points at or over their threshold: {count:,} of {total:,}."
        lines += _verdict_lines(result["verdict"].values.tolist(), words, tr)
    measured = result_facts.measured_column(result, main)
    behind = result_facts.stations_behind(result, measured)
    if behind.any():
        row = int(np.nanargmax(np.where(behind, measured.at_stations.values, np.nan)))
        station = str(result["station"].values[row])
        if result["station_status"].values[row] == SUSPECT:
            station += f" ({tr('suspect')})"
        value = with_unit(float(measured.at_stations.values[row]), measured.column.name, tr)
        if measured.basis[row] == ESTIMATED:
            value += tr(" (estimate)")
        words = "Strongest reading: {measure} {value}, at {station}."
        name = symbol(measured.column.name)
        lines.append(("", tr(words, measure=name, value=value, station=station)))
    return lines


def trust(
    result: xr.Dataset, main: MappedColumn, scores: pd.DataFrame | None, tr: Translator
) -> list[str]:
    lines = [result_facts.stations_line(result, main, tr)]
    if "imported" in result.attrs:
        return lines
    if suspects := result.attrs["stations_suspect"]:
        lines[0] += " " + tr("Suspect, but kept: {count:,}.", count=suspects)
    if "scenario" not in result.attrs:
        lines.append(_error_line(result, main, scores, tr))
    if main.estimated_from:
        words = "{measure} is an estimate from {source}, which adds error."
        source = main.estimated_from.upper()
        lines.append(tr(words, measure=tr.column_title(main.column), source=source))
    estimates, readings = main.estimates_among(result_facts.stations_behind(result, main))
    if estimates and not main.estimated_from:
        words = "Estimates from other measures: {count:,} of {total:,} readings."
        lines.append(tr(words, count=estimates, total=readings))
    lines.append(result_facts.amplification_line(result, main, tr))
    if _is_source_beyond_mesh(result):
        lines.append(tr("The source reaches outside the map, so the strongest shaking may too."))
    if "trend_source" not in result.attrs:
        words = "No attenuation trend is used: over {km} km from a station, values say little."
        lines.append(tr(words, km=FAR_KM))
    return lines


def figure(value: float, decimals: int | None = None) -> str:
    if math.isnan(value):
        return "–"
    if decimals:
        return f"{value:z.{decimals}f}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def symbol(column_name: str) -> str:
    """As papers write it: PGA, or Sa(0.3 s)."""
    column = Column.parse(column_name)
    if column.period_s is None:
        is_acronym = len(column_name) <= 3
        return column_name.upper() if is_acronym else column_name
    is_usual = column.damping_percent == column.measure.default_damping_percent
    damping = "" if is_usual else f", {column.damping_percent:g} %"
    return f"{column.measure_name.capitalize()}({column.period_s:g} s{damping})"


def with_unit(value: float, column_name: str, tr: Translator) -> str:
    """An intensity has its class in place of a unit."""
    measure = MEASURES.get(column_name) or MEASURES[column_name.partition("_")[0]]
    if math.isnan(value):
        return figure(value)
    if not measure.per_ln_amplitude:
        return f"{figure(value)} {measure.unit}"
    scale = scale_for(measure.colours, value, value)
    return f"{value:.2f} ({tr.class_name(scale.class_names[int(scale.band_of(value))])})"


def _verdict_lines(verdicts: list[str], words: str, tr: Translator) -> list[tuple[str, str]]:
    if set(verdicts) == {"no threshold"}:
        return []
    exceeded = verdicts.count(EXCEEDED)
    unknown = sum(map(verdicts.count, (NO_DATA, PARTLY_BELOW)))
    lines = [("exceeded" if exceeded else "", tr(words, count=exceeded, total=len(verdicts)))]
    if undecided := sum(map(verdicts.count, UNDECIDED)):
        words = "Stations are missing, so not cleared: {count:,}."
        lines.append(("doubt", tr(words, count=undecided)))
    if unknown:
        lines.append(("doubt", tr("Not wholly mapped, so not cleared: {count:,}.", count=unknown)))
    return lines


def _is_source_beyond_mesh(result: xr.Dataset) -> bool:
    source = result_facts.drawn_source(result)
    epicentre = result_facts.epicentre_of(result)
    places = [epicentre] if epicentre else []
    if source.get("level") == "fault":
        places += [corner for outline in source["outlines"] for corner in outline]
    mesh = mesh_of(result)
    return bool(mesh and places and (mesh.locate(*np.transpose(places))[0] < 0).any())


def _error_line(
    result: xr.Dataset, main: MappedColumn, scores: pd.DataFrame | None, tr: Translator
) -> str:
    measured = result_facts.measured_column(result, main)
    errors = {} if scores is None else dict(zip(scores["column"], scores["rmse"], strict=True))
    rmse = errors.get(measured.column.name, math.nan)
    if math.isnan(rmse):
        return tr("The error between stations could not be measured.")
    if measured.column.measure.per_ln_amplitude:
        error = f"±{rmse:.1f}"
    else:
        error = tr("a factor of {factor:.1f}", factor=math.exp(rmse))
    if result_facts.has_site_model(result):  # it knows the held-out stations' own ground
        words = "At the stations, the error is about {error}. Between them it is larger."
    else:
        words = "Between stations, expect an error of about {error}."
    return tr(words, error=error)

"""What the report says: the sentences on the map, and the sentences and tables on its impact."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shakemesh.core.errors import some_of
from shakemesh.core.maps import FAR_KM, SUSPECT, MappedColumn, mesh_of, zone_table
from shakemesh.core.measures import intensity
from shakemesh.core.measures.completion import ESTIMATED
from shakemesh.core.measures.table import MEASURES, Column
from shakemesh.impact.thresholds import EXCEEDED, NO_DATA, NO_ZONE, PARTLY_BELOW, UNDECIDED
from shakemesh.writers import result_facts
from shakemesh.writers.drawing.colours import scale_for
from shakemesh.writers.style import Translator

# --------------------------------------------------------------------------------------------------
# The sentences at the head of the report: what happened, and how far to trust the map.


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


def trust(
    result: xr.Dataset, main: MappedColumn, scores: pd.DataFrame | None, tr: Translator
) -> list[str]:
    lines = [result_facts.stations_line(result, main, tr)]
    if "imported" in result.attrs:
        return lines
    if suspects := result.attrs["stations_suspect"]:
        lines[0] += " " + tr("Suspect, but kept: {count:,}.", count=suspects)
    if "scenario" not in result.attrs:
        lines.append(_error_line(result_facts.measured_column(result, main), scores, tr))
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


def _is_source_beyond_mesh(result: xr.Dataset) -> bool:
    source = result_facts.drawn_source(result)
    epicentre = result_facts.epicentre_of(result)
    places = [epicentre] if epicentre else []
    if source.get("level") == "fault":
        places += [corner for outline in source["outlines"] for corner in outline]
    mesh = mesh_of(result)
    return bool(mesh and places and (mesh.locate(*np.transpose(places))[0] < 0).any())


def _error_line(measured: MappedColumn, scores: pd.DataFrame | None, tr: Translator) -> str:
    errors = {} if scores is None else dict(zip(scores["column"], scores["rmse"], strict=True))
    rmse = errors.get(measured.column.name, math.nan)
    if math.isnan(rmse):
        return tr("The error between stations could not be measured.")
    if measured.column.measure.per_ln_amplitude:
        return tr("Between stations, expect an error of about ±{rmse:.1f}.", rmse=rmse)
    words = "Between stations, expect an error of about a factor of {factor:.1f}."
    return tr(words, factor=math.exp(rmse))


# --------------------------------------------------------------------------------------------------
# The impact in the report: its headlines, and its tables.


# Where damage begins, and so where a headline starts to count.
_STRONG = {"jma": "5-", "mmi": "VI"}
_CLASSES = {"jma": intensity.CLASS_NAMES, "mmi": intensity.MMI_CLASS_NAMES}
_MOST_ZONES = 100  # rows of the table

Facts = dict[str, Any]


@dataclass(frozen=True)
class ReportTable:
    title: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...]  # the others hold numbers
    note: str = ""


def impact_in(result: xr.Dataset) -> Facts:
    facts: Facts = json.loads(result.attrs.get("impact", "{}"))
    return facts


def impact_headlines(facts: Facts, tr: Translator) -> list[tuple[str, str]]:
    """Pairs of a CSS class and a sentence."""
    lines = []
    gaps = []
    if people := facts.get("exposure"):
        scale = facts["exposure_scale"]
        names = _CLASSES[facts["exposure_scale"]]
        if felt := _felt(facts):
            first = min(names.index(_STRONG[scale]), names.index(felt[0]))
            count = sum(people[x] for x in names[first:])
            name = _class(names[first], facts, tr)
            words = "People at {name} or above: {count}{estimate}."
            lines.append(tr(words, name=name, count=_whole(count), estimate=_estimate(facts, tr)))
        gaps.append(("{count} people", round(people["outside"] + people["no_value"])))
    if "repairs" in facts:
        words = "Expected pipe repairs, by {curves}: {count}."
        count = _with_range(facts, "repairs", tr)
        lines.append(tr(words, curves=_curve_names(facts, "pipe"), count=count))
    if "damage" in facts:
        counts = (f"{tr(state)} {_amount(x)}" for state, x in list(facts["damage"].items())[1:])
        words = "Expected damage to facilities, by {curves}: {counts}."
        lines.append(tr(words, curves=_curve_names(facts, "facility"), counts=", ".join(counts)))
    for key, words in (("pipe_km", "{count} km of pipe"), ("facilities", "{count} facilities")):
        if key in facts:
            gaps.append((words, facts[key]["outside"] + facts[key]["no_value"]))
    looks = [("", line) for line in lines]
    if missed := [tr(words, count=_amount(count)) for words, count in gaps if count > 1e-6]:
        words = "Not assessed, since the map has no value there: {what}."
        looks.append(("doubt", tr(words, what=", ".join(missed))))
    return looks


def _curve_names(facts: Facts, kind: str) -> str:
    return some_of(dict.fromkeys(x["name"] for x in facts["curves"] if x["kind"] == kind), 3)


def tables(facts: Facts, tr: Translator) -> list[ReportTable]:
    makers = _zones, _pipes, _facilities, _people, _states, _curves
    return [table for make in makers if (table := make(facts, tr))]


def _people(facts: Facts, tr: Translator) -> ReportTable | None:
    if not (people := facts.get("exposure")):
        return None
    rows = [[_class(name, facts, tr), _whole(people[name])] for name in _felt(facts)]
    rows += [
        [tr("Outside the map"), _whole(people["outside"])],
        [tr("On cells without a value"), _whole(people["no_value"])],
        [tr("In all"), _whole(facts["population"])],
    ]
    title = tr("People at each intensity") + _estimate(facts, tr)
    return ReportTable(title, [tr("Intensity"), tr("Population")], rows, (0,))


def _states(facts: Facts, tr: Translator) -> ReportTable | None:
    if "damage" not in facts:
        return None
    rows = []
    for state, count in reversed(facts["damage"].items()):
        ends = {x: facts.get(f"damage_or_worse{x}", {}).get(state) for x in ("", "_low", "_high")}
        rows.append([tr(state), _amount(count), _with_range(ends, "", tr)])
    headers = [tr("Damage state"), tr("Facilities"), tr("In this state or worse")]
    return ReportTable(tr("Expected damage to facilities"), headers, rows, (0,))


def _zones(facts: Facts, tr: Translator) -> ReportTable | None:
    if not (zones := facts.get("impact_zones")):
        return None
    ranked = [zone for zone in zones if zone["rank"]]
    shown = ranked[:_MOST_ZONES] + zones[len(ranked) :]
    columns = {
        tr("Rank"): [str(zone["rank"] or "") for zone in shown],
        tr("Zone"): [zone["zone"] if zone["rank"] else tr("In no zone") for zone in shown],
    }

    def unmapped(what: str) -> list[float]:
        return [zone[f"{what}_outside"] + zone[f"{what}_no_value"] for zone in shown]

    if "repairs" in facts:
        columns[tr("Repairs")] = [_with_range(zone, "repairs", tr) for zone in shown]
    for state in reversed(list(facts.get("damage", ()))[1:]):
        columns[tr(state)] = [_amount(zone[f"count_{state}"]) for zone in shown]
    gaps = {tr("Unmapped pipe (km)"): "pipe_km", tr("Unmapped facilities"): "facilities"}
    gaps = {title: key for title, key in gaps.items() if key in facts}
    if facts.get("exposure"):
        for name in _felt(facts)[:4]:
            title = tr("People at {name}", name=_class(name, facts, tr))
            columns[title] = [_whole(zone[f"people_{name}"]) for zone in shown]
        gaps[tr("Unmapped people")] = "people"
    for title, key in gaps.items():
        counts = unmapped(key)
        if max(counts) > 1e-6:
            columns[title] = list(map(_whole if key == "people" else _amount, counts))
    note = ""
    if len(ranked) > _MOST_ZONES:
        note = tr("The first {count} zones are shown.", count=_MOST_ZONES)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return ReportTable(tr("Zones to go to first"), list(columns), rows, (1,), note)


def _pipes(facts: Facts, tr: Translator) -> ReportTable | None:
    rows = [
        [*_about(x, "material", tr), figure(x["length_km"]), _with_range(x, "repairs", tr)]
        for x in facts.get("worst_assets", ())
        if x["kind"] == "pipe"
    ]
    headers = map(tr, ("Rank", "Pipe", "Material", "Zone", "Shaking", "Length (km)", "Repairs"))
    return ReportTable(tr("Pipes to go to first"), list(headers), rows, (1, 2, 3)) if rows else None


def _facilities(facts: Facts, tr: Translator) -> ReportTable | None:
    states = list(reversed(facts.get("damage", {})))
    rows = [
        [*_about(x, "type", tr), _amount(x["number"]), *(_percent(x.get(f"p_{s}")) for s in states)]
        for x in facts.get("worst_assets", ())
        if x["kind"] == "facility"
    ]
    headers = list(map(tr, ("Rank", "Facility", "Type", "Zone", "Shaking", "Number", *states)))
    return ReportTable(tr("Facilities to go to first"), headers, rows, (1, 2, 3)) if rows else None


def _curves(facts: Facts, tr: Translator) -> ReportTable | None:
    rows = [
        [
            curve["name"],
            curve["measure"].upper() + (tr(" (estimate)") if curve["estimated_from"] else ""),
            curve["factors"] or "–",
            curve["source"],
        ]
        for curve in facts.get("curves", ())
    ]
    headers = list(map(tr, ("Curve", "Measure", "Factors", "Source")))
    note = tr(facts.get("range") or "The map has no sigma, so these figures have no range.")
    return ReportTable(tr("Curves"), headers, rows, (0, 1, 2, 3), note) if rows else None


def _about(asset: Facts, kind: str, tr: Translator) -> list[str]:
    name = " · ".join(filter(None, (asset.get("name"), asset["id"])))
    if asset["status"] != "mapped":
        name += f" ({tr(asset['status'])})"
    zone = asset.get("zone", "–")
    zone = tr("In no zone") if zone == NO_ZONE else zone
    shaking = f"{asset['measure'].upper()} {with_unit(asset['shaking'], asset['measure'], tr)}"
    return [str(asset["rank"]), name, asset.get(kind, ""), zone, shaking]


def _felt(facts: Facts) -> list[str]:
    """The classes that have a person in them, the strongest first."""
    names = reversed(_CLASSES[facts["exposure_scale"]])
    return [name for name in names if facts["exposure"][name] >= 0.5]


def _class(name: str, facts: Facts, tr: Translator) -> str:
    if facts["exposure_scale"] == "mmi":
        return f"MMI {name}"
    return tr("JMA {name}", name=tr.class_name(name))


def _estimate(facts: Facts, tr: Translator) -> str:
    return tr(" (estimate)") if facts["exposure_estimated_from"] else ""


def _with_range(facts: Facts, key: str, tr: Translator) -> str:
    value, low, high = (facts.get(key + end) for end in ("", "_low", "_high"))
    if low is None:
        return _amount(value)
    return tr(
        "{value} ({low} to {high})", value=_amount(value), low=_amount(low), high=_amount(high)
    )


def _amount(value: float | None) -> str:
    if value is None:
        return "–"
    if 0 < value < 0.001:
        return "<0.001"
    return _whole(value) if value >= 100 else figure(value)


def _whole(value: float) -> str:
    return f"{value:,.0f}"


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.0f} %"

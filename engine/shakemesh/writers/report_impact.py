"""What the report says of a map's impact: its headlines, and its tables.

Both are made from the facts that an assessment leaves in the map's attributes (`impact_in`).
"""

import json
from dataclasses import dataclass
from typing import Any

import xarray as xr

from shakemesh.core.errors import some_of
from shakemesh.core.measures import intensity
from shakemesh.impact.thresholds import NO_ZONE
from shakemesh.writers.report_text import figure, with_unit
from shakemesh.writers.style import Translator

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

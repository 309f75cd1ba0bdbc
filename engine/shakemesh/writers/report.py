"""One self-contained HTML report, and the words in which it gives a map's settings."""

import json
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.geometry.geography import CREDIT as TOWNS_CREDIT
from shakemesh.core.maps import (
    IN_MAP,
    USED,
    MappedColumn,
    choose_column,
    columns_of,
    mesh_of,
    zone_table,
)
from shakemesh.core.measures.completion import ESTIMATED
from shakemesh.earthquake.earthquake import Earthquake, from_mapping
from shakemesh.interpolation.options import method_of
from shakemesh.validation.trials import hold_out_scores
from shakemesh.writers import report_impact, report_text, result_facts
from shakemesh.writers.drawing.map_figure import frame_for, map_figure
from shakemesh.writers.drawing.report_figures import distance_figure, spectra_figure
from shakemesh.writers.html_page import inline_png, render
from shakemesh.writers.style import Style, Translator

_LABELS = {
    "vs30": "Vs30",
    "vref_m_s": "Bedrock's Vs30 (m/s)",
    "site": "Site model",
    "uncertainty": "Uncertainty",
    "layers": "Bedrock and amplification kept",
    "suspects": "Suspect stations",
    "include": "Trusted stations",
    "exclude": "Excluded stations",
    "mask": "Mask",
    "max_distance_km": "Farthest from a station (km)",
    "measures": "Measures",
    "earthquake": "Earthquake",
    "nonlinear": "Nonlinear soil",
}
_WORDS = {
    ("suspects", "flag"): "flagged, and kept in the map",
    ("suspects", "drop"): "left out of the map",
    ("earthquake", "auto"): "from the input, or else fitted to the readings",
}
_HORIZONTALS = {
    "vector": "the vector of the two",
    "larger": "the larger of the two",
    "geomean": "the geometric mean",
    "rotd50": "RotD50",
    "": "not stated by the input",
}
_IN_THE_METHOD = ("method", "neighbours", "space")


def setting_rows(result: xr.Dataset, tr: Translator) -> list[tuple[str, str]]:
    """Each with its label. What is switched off is left out."""
    settings = json.loads(result.attrs["settings"])
    found = []
    if "scenario" not in result.attrs:
        rules = result.attrs.get("horizontal", "").split(", ")
        found.append(("Horizontals", ", ".join(tr(_HORIZONTALS.get(x, x)) for x in rules)))
        if "method" in settings:
            method = tr.phrases(method_of(settings).names[0])
            words = tr("{method}, {space} space", method=method, space=tr(settings["space"]))
            found.append(("Method", words))
    for name, value in settings.items():
        if name == "earthquake" and isinstance(value, dict):
            found += _earthquake_rows(from_mapping(value), tr)
        elif value and name not in _IN_THE_METHOD:
            text = _in_words(value, tr)
            found.append((_LABELS.get(name, name), tr(_WORDS.get((name, text), "")) or text))
    return [(tr(label), text) for label, text in found]


def _in_words(value: Any, tr: Translator) -> str:
    if isinstance(value, dict):
        shown = (x for key, x in value.items() if x and key not in ("sha256", "covers"))
        return "; ".join(_in_words(x, tr) for x in shown)
    if isinstance(value, list):
        return ", ".join(_in_words(x, tr) for x in value)
    if value is True:
        return tr("yes")
    return f"{value:g}" if isinstance(value, float) else str(value)


def _earthquake_rows(quake: Earthquake, tr: Translator) -> list[tuple[str, str]]:
    parts = [tr(quake.kind)]
    if not math.isnan(quake.magnitude):
        parts.append(f"M{quake.magnitude:.1f}")
    if quake.is_located:
        parts.append(result_facts.position_text(quake.lon, quake.lat))
    if not math.isnan(quake.depth_km):
        parts.append(tr("{km:.0f} km deep", km=quake.depth_km))
    if quake.mechanism:
        parts.append(tr("{how}, rake {rake:.0f}°", how=tr(quake.mechanism), rake=quake.rake))
    found = [("Earthquake", " · ".join(filter(None, parts)))] if any(parts) else []
    if rupture := quake.rupture:
        depths_km = rupture.corners[..., 2]
        text = tr(
            "{area:,.0f} km², from {top:.3g} to {bottom:.3g} km deep; planes: {count:,}",
            area=float(f"{rupture.areas_km2.sum():.3g}"),
            top=round(depths_km.min(), 1),
            bottom=round(depths_km.max(), 1),
            count=len(rupture.quadrilaterals),
        )
        found.append(("Fault", text))
    return found


_ALSO_DRAWN = ("si", "intensity", "mmi", "pga", "pgv")


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    main = choose_column(result, style.show)
    all_mapped = columns_of(result)
    main = choose_column(result, main.column.name)  # the summary is of the measure, not its sigma
    scalars = [x for x in all_mapped if x.column.period_s is None and not x.estimated_from][:5]
    scalars = scalars or [main]
    tr = Translator(style.language)
    zones = zone_table(result)
    scores = hold_out_scores(result)
    towns = result_facts.shaken_towns(result, main)
    impact = report_impact.impact_in(result)
    frame = frame_for(result, main)  # one for all maps, so that they can be compared
    page = render(
        "report.html",
        {
            "symbol": report_text.symbol,
            "figure": report_text.figure,
            "with_unit": partial(report_text.with_unit, tr=tr),
        },
        language=tr.language,
        tr=tr,
        highest=np.fmax,
        title=style.title or result_facts.title_of(result, tr),
        earthquake=result_facts.earthquake_line(result, tr),
        headlines=report_text.map_headlines(result, main, tr)
        + report_impact.impact_headlines(impact, tr),
        impact_tables=report_impact.tables(impact, tr),
        impact_warnings=impact.get("impact_warnings", []),
        trust=report_text.trust(result, main, scores, tr),
        trend=result_facts.trend_line(result, tr) if "trend" in result.attrs else "",
        towns=towns,
        credits=[style.credit, tr("Shoreline: GSHHG."), f"{tr(TOWNS_CREDIT)}." if towns else ""],
        facts=result.attrs,
        target=repr(mesh_of(result) or f"{result.sizes['point']:,} points").strip("'"),
        maps=[
            (name, inline_png(map_figure(result, replace(style, show=name), frame, inset=True)))
            for name in _drawn(main, all_mapped, style)
        ],
        distances=inline_png(distance_figure(result, main, tr)),
        spectra=inline_png(spectra_figure(result, tr)),
        zones=None if zones is None else zones.to_dict("records"),
        points=_points(result, main),
        hold_out=None if scores is None else scores.to_dict("records"),
        main=main,
        columns=[mapped.column for mapped in scalars],
        stations=_stations(result, scalars, main),
        settings=setting_rows(result, tr),
        has_site_model=result_facts.has_site_model(result),
        inputs=json.loads(result.attrs["inputs"]) + impact.get("impact_inputs", []),
    )
    path.write_text(page, encoding="utf-8")


def _drawn(main: MappedColumn, all_mapped: list[MappedColumn], style: Style) -> list[str]:
    others = [
        x.column.name for x in all_mapped if x.column.name in _ALSO_DRAWN and not x.estimated_from
    ]
    sigma = [f"{main.column.name}_sigma"] if main.sigma is not None else []
    return list(dict.fromkeys([style.show or main.column.name, *others, *sigma]))


def _stations(
    result: xr.Dataset, scalars: list[MappedColumn], main: MappedColumn
) -> list[dict[str, Any]]:
    """The doubtful ones first, then from the strongest down."""
    columns = [
        result[f"station{x}"].values.tolist()
        for x in ("", "_lon", "_lat", "_vs30", "_status", "_reason")
    ]
    columns.append(np.transpose([mapped.at_stations.values for mapped in scalars]).tolist())
    columns.append(np.transpose([mapped.basis == ESTIMATED for mapped in scalars]).tolist())
    keys = ("name", "lon", "lat", "vs30", "status", "reason", "readings", "is_estimate")
    rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    status = result["station_status"].values
    order = np.lexsort((-main.at_stations.values, status == USED, np.isin(status, IN_MAP)))
    return [rows[index] for index in order]


def _points(result: xr.Dataset, main: MappedColumn) -> list[dict[str, Any]] | None:
    if "point" not in result.dims:
        return None
    blank = [""] * result.sizes["point"]
    texts = [
        result[n].values.tolist() if n in result else blank
        for n in ("point_name", "verdict", "verdict_against")
    ]
    rows = zip(
        *texts,
        result["lon"].values.tolist(),
        result["lat"].values.tolist(),
        main.values.values.tolist(),
        strict=True,
    )
    listed = [
        dict(zip(("name", "verdict", "against", "lon", "lat", "value"), row, strict=True))
        for row in rows
    ]
    return sorted(
        listed,
        key=lambda row: (row["verdict"] != "exceeded", -np.nan_to_num(row["value"], nan=np.inf)),
    )

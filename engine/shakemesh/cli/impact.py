"""The impact options, for the commands that share them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError, some_of

if TYPE_CHECKING:
    import xarray as xr

    from shakemesh.impact.assessment import Portfolio
    from shakemesh.impact.thresholds import Zones

_MOST_LISTED = 5  # zones, pipes or facilities in a line of the summary


def load_portfolio(settings: Settings, zones: "Zones | None") -> "Portfolio | None":
    """None if no impact is asked for."""
    if not (settings.population or settings.assets or settings.curves or settings.factors):
        return None
    from shakemesh.impact.assessment import Portfolio

    curves = [sm.read_damage_curves(each, settings.factors) for each in settings.curves]
    if settings.factors and not any(each.rates for each in curves):
        raise InputError("--factors are for pipes, and need --curves with a repair rate")
    people = settings.population
    how = settings.population_table.model_dump()
    if settings.population_unit:
        how["units"]["population"] = settings.population_unit
    portfolio = Portfolio(
        sm.read_population(people, **how) if people else None,
        [sm.read_assets(path, **settings.assets_table.model_dump()) for path in settings.assets],
        curves,
        zones,
        settings.scale,
    )
    if settings.measure:
        _require_measures(portfolio, settings.measure)
    return portfolio


def _require_measures(portfolio: "Portfolio", names: Sequence[str]) -> None:
    from shakemesh.core.measures.products import is_named

    mapped = [
        column for column in portfolio.columns if any(is_named(column, name) for name in names)
    ]
    try:
        portfolio.require(mapped)
    except InputError as error:
        cause = str(error).partition("; it has")[0]
        raise InputError(f"{cause}, since --measure names only {', '.join(names)}") from None


def assess(
    result: "xr.Dataset",
    portfolio: "Portfolio",
    tables: Sequence[Path],
    settings: Settings,
    summary: Summary,
) -> "xr.Dataset":
    """Writes the tables, and returns the result with its impact."""
    from shakemesh.impact.assessment import impact_of
    from shakemesh.writers.impact_files import table_for

    impact = impact_of(result, portfolio)
    summary.add("\n".join(_lines(impact.summary)), **impact.summary)
    for path in tables:
        sm.write_impact(impact, path, excel=settings.excel)
        table = table_for(path, portfolio)
        what = "totals" if table == "zones" and not portfolio.zones else f"ranked {table}"
        summary.add(f"{path.name} holds the {what}")
    return sm.with_impact(result, impact)


def _lines(facts: dict[str, Any]) -> list[str]:
    from shakemesh.writers.report_impact import impact_headlines
    from shakemesh.writers.style import Translator

    lines = [line for _, line in impact_headlines(facts, Translator("en"))]
    if people := facts.get("exposure"):
        counts = (
            f"{name.replace('_', ' ')}: {count:,.0f}"
            for name, count in people.items()
            if count >= 0.5
        )
        lines.append(f"People by {facts['exposure_scale'].upper()} class: {'; '.join(counts)}")
    ranked = {"Zones": [zone["zone"] for zone in facts.get("impact_zones", ()) if zone["rank"]]}
    for kind, title in (("pipe", "Pipes"), ("facility", "Facilities")):
        assets = (asset for asset in facts.get("worst_assets", ()) if asset["kind"] == kind)
        ranked[title] = [asset.get("name") or asset["id"] for asset in assets]
    for title, names in ranked.items():
        if names:
            lines.append(f"{title} to go to first: {some_of(names[:_MOST_LISTED])}")
    curves = (f"Curve {curve['name']}: {curve['source']}" for curve in facts.get("curves", ()))
    lines += dict.fromkeys(curves)  # each once
    if facts.get("range"):
        lines.append(facts["range"])
    return lines

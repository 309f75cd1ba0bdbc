"""The commands that make a site model: shakemesh site build and factors."""

from typing import Any

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.commands.site.shared import event_of, load_extrapolation, load_model
from shakemesh.cli.loading import (
    load_observations,
    load_vs30,
    require_outputs,
    spectra_named,
    table_options,
)
from shakemesh.cli.settings import EARTHQUAKE, PLACED_TABLES, READING, Settings
from shakemesh.cli.summaries import describe_model, text_table
from shakemesh.core.errors import InputError, some_of

BUILD_FLAGS = {
    "": "output vref ratios correction vs30 extrapolation",
    "Earthquake": EARTHQUAKE,
    "Measures": "measure periods damping show",
} | PLACED_TABLES
_MOST_LISTED = 10  # of the sites that disagree with their neighbours


def run_build(settings: Settings) -> Summary:
    """Make a site model from whatever is known of each site.

    A site has layers (thickness, and vs or n_value and soil); or curve, hv_frequency and hv_peak;
    or f1 and gmax; or vs30. Differing references are refused unless --vref names one level.
    -o takes the model (.zarr), its ratios (.csv) and a map of it with its sites (.png).

    Example: shakemesh site build sites.csv logs.csv --vref 400 -o site.zarr
    """
    from shakemesh.site.from_ground.against_records import describe_disagreements
    from shakemesh.site.from_ground.spectral import USUAL_MEASURES
    from shakemesh.writers.site_files import shown_column, write_site_model

    outputs = require_outputs(settings, "site.zarr", ".csv", ".png")
    summary = Summary()
    if settings.vs30 in ("none", "stations"):
        raise InputError(f"--vs30 {settings.vs30} is for mapping; here it takes a file")
    if settings.correction == "matsu":
        raise InputError("matsu is made site by site: run `site correct`, and name its curve")
    event = event_of(settings)
    vs30 = load_vs30(settings)
    spectra = spectra_named(settings)
    measures = list(settings.measure)
    if spectra and not measures:  # --periods adds to the usual ones
        measures = list(USUAL_MEASURES)
    model = sm.SiteModel.from_ground(
        settings.input,
        ratios=load_model(settings.ratios, settings, vs30, None, None) if settings.ratios else None,
        vref_m_s=settings.vref,
        measures=[*measures, *spectra],
        correction=settings.correction or "hyperbolic",
        vs30=vs30,
        extrapolation=load_extrapolation(settings),
        **table_options(settings),
    )
    if event:
        model = model.for_event(*event)
    shown = shown_column(model, settings.show)  # a wrong name must stop it before any output
    describe_model(model, summary)
    facts = model.provenance
    for title, key in (("Sites by method", "sites_by_method"), ("Brought from", "brought_from")):
        counts = [f"{name} ({count:,})" for name, count in facts[key].items()]
        if counts:
            summary.add(f"{title}: {some_of(counts, 6, '; ')}")
    variables = list(dict.fromkeys(column.variable for column in model.columns))
    summary.add(f"Measures: {', '.join(variables)}", measures=variables)
    if others := facts["other_references"]:
        summary.add(f"  {', '.join(others)}: relative to {next(iter(others.values()))}")
    disagreements = describe_disagreements(model, shown)
    odd = {model.sites.station[row]: text for row, text in disagreements.items()}
    listed = "".join(f"\n  {name}: {text}" for name, text in list(odd.items())[:_MOST_LISTED])
    summary.add(f"Sites that disagree with their neighbours: {len(odd):,}{listed}", disagreeing=odd)
    if scores := facts.get("logs_against_records"):
        summary.add(_scores_table(scores), logs_against_records=scores)
    for path in outputs:
        write_site_model(model, path, settings.show)
    summary.wrote(outputs)
    return summary


def _scores_table(scores: dict[str, dict[str, Any]]) -> str:
    import pandas as pd

    table = pd.DataFrame([{"column": name} | score for name, score in scores.items()])
    return (
        "Logs against records, in ln(predicted / observed). They help where ln_rms is under "
        f"ln_spread_observed.\n{text_table(table.astype({'correlation': float}))}"
    )


FACTORS_FLAGS = {"": "output reference events kind stations horizontal mix_rules"} | READING


def run_factors(settings: Settings) -> Summary:
    """Observed PSI site factors, by regression on distance against rock stations.

    Each event needs a hypocentre, and a kind: from the kind column of --events, or else --kind.
    -o takes the model (.zarr), its factors (.csv) and their regression on Vs30 (.png).

    Example: shakemesh site factors psi.csv --events events.csv --reference A,B -o psi.zarr
    """
    from shakemesh.readers.site.surveys import read_event_kinds
    from shakemesh.site import psi_site_factors
    from shakemesh.writers.site_files import write_site_model

    outputs = require_outputs(settings, "psi.zarr", ".csv", ".png")
    summary = Summary()
    if not settings.reference:
        raise InputError("name the rock stations whose factor is 1, with --reference")
    observations = load_observations(settings)
    kinds: dict[str, str] = dict.fromkeys(observations.events, settings.kind or "")
    if settings.events:
        kinds |= read_event_kinds(settings.events)
    found = psi_site_factors(observations, settings.reference, kinds)
    describe_model(found.model, summary)
    low = min(found.factors.values())
    high = max(found.factors.values())
    summary.add(f"Factors: {low:.3g} to {high:.3g}", factors=found.factors)
    for kind, per_km in found.absorption_per_km.items():
        summary.add(f"Absorption, {kind}: {per_km:.3g} in log10 per km")
    for path in outputs:
        write_site_model(found.model, path)
    summary.wrote(outputs)
    return summary

"""From ground data, and any observed ratios, to a site model.

1. One reference ground, the level, is chosen for all sites, and every log is ended on it.
2. Each site's best data give its curve, and that gives its ratio in each column. The Vs30
   relations bring each ratio from the curve's own reference to the level.
3. Observed ratios, if any, replace those estimates at their stations.
4. The site field is fitted to all of them.

The curves are kept, so that `for_earthquake` can redo steps 2 and 4 for another event.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import USUAL_EARTHQUAKE, Earthquake, source_facts
from shakemesh.site.from_ground import durations, psi, spectral
from shakemesh.site.from_ground.against_records import logs_against_records, overlay
from shakemesh.site.from_ground.curves import CORRECTIONS
from shakemesh.site.from_ground.layers import Stacks
from shakemesh.site.from_ground.log_bedrock import EndedLog, end_on_bedrock
from shakemesh.site.from_ground.profiles import VS
from shakemesh.site.from_ground.surveys import (
    N_VALUES,
    VS30,
    Survey,
    are_logs,
    layers_of,
    site_power,
    warn_of_half_spaces,
)
from shakemesh.site.model.data import OBSERVED, GroundData, Ratios, SiteData, Sites
from shakemesh.site.model.field import build_model, with_vs30
from shakemesh.site.reference_ground import SEISMIC_BEDROCK, Reference, ln_shifts
from shakemesh.site.vs30 import CLAMP_M_S, DEFAULT_VREF_M_S
from shakemesh.site.vs30_maps import Vs30Map

_MOST_KRIGED = 1500  # fewer than for calibration: there are some forty columns, refitted by event
_ROCK_FROM_M_S = 900.0  # Kamiyama's reference is "about 1000"
# The PSI paper's errors are the only published ones; they rank the methods in the field's fit.
_CURVE_VARIANCE = (psi.PEAK_ERROR * math.log(10)) ** 2
_VS30_VARIANCE = (psi.VS30_ERROR * math.log(10)) ** 2
_N_VALUE_VARIANCE = 0.1**2  # in ln; assumed, on top of that of a PS log


def ground_model(
    surveys: Sequence[Survey],
    measures: Sequence[str] | None,
    observed: SiteData | None,
    vs30: Vs30Map | None,
    vref_m_s: float | None,
    correction: str,
    provenance: dict[str, Any],
) -> SiteData:
    """The model for the usual earthquake. Differing references are refused without `vref_m_s`."""
    if correction not in CORRECTIONS:
        raise InputError(f"correction must be one of {', '.join(CORRECTIONS)}, not {correction!r}")
    surveys = sorted(surveys, key=lambda survey: survey.station)
    methods = np.array([survey.methods[0] for survey in surveys], dtype=object)
    references = [survey.reference for survey in surveys]
    level = _common_level(references, observed, vref_m_s)
    columns = _columns(measures, observed)

    log_rows = np.flatnonzero(are_logs(methods))
    layers, ended = _logs([surveys[row] for row in log_rows.tolist()], level)
    remarks = np.full(len(surveys), "", object)
    added_variance = np.where(methods == N_VALUES, _N_VALUE_VARIANCE, 0.0)
    for row, log in zip(log_rows.tolist(), ended, strict=True):
        references[row] = Reference.bedrock(float(log.layers[-1, VS]))
        remarks[row] = log.remark
        added_variance[row] += log.variance

    curve_rows = np.flatnonzero(methods != VS30)
    with_curves = [surveys[row] for row in curve_rows.tolist()]
    power = site_power(with_curves, [log.layers for log in ended], correction)
    ln_ratio = _level_shifts(surveys, references, level, columns)
    ln_ratio[curve_rows] += _ln_ratios(power, columns, USUAL_EARTHQUAKE)
    # Durations, power and rms come from no curve, but from the logs as they were drilled.
    from_logs = [i for i, column in enumerate(columns) if column.measure_name in durations.MEASURES]
    if from_logs:
        wanted = [durations.MEASURES.index(columns[index].name) for index in from_logs]
        ln_durations = _ln_durations(layers, were_asked_for=bool(measures))
        ln_ratio[:, from_logs] = np.nan
        ln_ratio[np.ix_(log_rows, np.array(from_logs))] = ln_durations[:, wanted]

    variance = np.where(methods == VS30, _VS30_VARIANCE, _CURVE_VARIANCE)
    if not observed:
        variance -= variance.min()  # the best method that there is counts as exact
    terms = _estimated_ratios(ln_ratio, variance + added_variance)
    sites = _sites_of(surveys)
    ground = GroundData(
        method=methods,
        reference=np.array([str(reference or level) for reference in references], dtype=object),
        estimated=~np.isnan(ln_ratio),
        curve_rows=curve_rows,
        power=power,
        earthquake=USUAL_EARTHQUAKE,
        remark=remarks,
        uncertain=added_variance > 0,
    )
    if observed:
        surveyed = sites
        sites, terms, ground = overlay(observed, level, surveyed, columns, terms, ground)
        scores = logs_against_records(
            surveyed, ln_ratio, methods, sites, terms.mean, ground, columns
        )
        provenance = provenance | {"logs_against_records": scores}

    kept = np.flatnonzero(~np.isnan(terms.mean).all(axis=0))
    lost = [column.name for index, column in enumerate(columns) if index not in kept]
    if lost and measures:
        raise InputError(f"no site's data give {some_of(lost)}: that takes logs down to rock")
    terms = terms.take(slice(None), kept)
    columns = tuple(columns[index] for index in kept)
    ground = replace(ground, estimated=ground.estimated[:, kept])
    provenance = provenance | {
        "sites_by_method": dict(Counter(ground.method.tolist())),
        "brought_from": _brought_from(references, observed, level),
        "other_references": other_references(columns, ground),
        "reference_vs30": level.vs30_m_s,
        "correction": correction,
    }
    if observed:
        provenance["observed"] = {"reference": observed.reference} | observed.provenance
    vref_m_s = float(np.clip(level.vs30_m_s or DEFAULT_VREF_M_S, *CLAMP_M_S))
    model = _fitted(with_vs30(sites, vs30), columns, terms, level, vref_m_s, provenance, ground)
    return _with_attenuation_of(observed, model) if observed else model


def _sites_of(surveys: Sequence[Survey]) -> Sites:
    return Sites(
        station=np.array([survey.station for survey in surveys], dtype=object),
        lon=np.array([survey.lon for survey in surveys], np.float64),
        lat=np.array([survey.lat for survey in surveys], np.float64),
        vs30=np.array([survey.vs30 for survey in surveys], np.float64),
        vs20=np.array([survey.vs20 for survey in surveys], np.float64),
    )


def _estimated_ratios(ln_ratio: Floats, site_variance: Floats) -> Ratios:
    """Ratios that rest on no record. Each site has one variance for all its columns."""
    return Ratios(
        mean=ln_ratio,
        scatter=np.full(ln_ratio.shape, np.nan),
        count=np.zeros(ln_ratio.shape, np.int64),
        variance=np.where(np.isnan(ln_ratio), np.nan, site_variance[:, None]),
        coefficients=np.empty((0, ln_ratio.shape[1])),
    )


def _with_attenuation_of(observed: SiteData, model: SiteData) -> SiteData:
    """Keep a learnt attenuation, if the model has the bedrock on which it was learnt."""
    if not observed.attenuation:
        return model
    if observed.level != model.level:
        warn(
            f"the attenuation that was learnt on {observed.level} is left out of a model "
            f"relative to {model.level}: calibrate with Vs30 and the same --vref to keep it"
        )
        return model
    provenance = model.provenance | {"attenuation": observed.provenance["attenuation"]}
    return replace(model, attenuation=observed.attenuation, provenance=provenance)


def for_earthquake(model: SiteData, earthquake: Earthquake) -> SiteData:
    """The model with every estimate that comes from a site curve made again for this event."""
    ground = model.ground
    if ground is None or not len(ground.curve_rows):
        warn("the site model holds no site curves, so magnitude and kind change nothing")
        return model
    before = ground.earthquake
    if source_facts(before) == source_facts(earthquake):
        return model
    new = _ln_ratios(ground.power, model.columns, earthquake)
    old = _ln_ratios(ground.power, model.columns, before)
    mean = model.observed.mean.copy()
    mean[ground.curve_rows] += np.where(ground.estimated[ground.curve_rows], new - old, 0)
    terms = replace(model.observed, mean=mean)
    ground = replace(ground, earthquake=earthquake)
    remade = _fitted(
        model.sites, model.columns, terms, model.level, model.vref_m_s, model.provenance, ground
    )
    return replace(remade, attenuation=model.attenuation)


def other_references(columns: Sequence[Column], ground: GroundData) -> dict[str, str]:
    """The columns that no relation brings to the model's level, and what they are relative to."""
    estimated = compress(columns, ground.estimated.sum(axis=0))
    return {c.name: durations.ROCK.name for c in estimated if c.name in durations.MEASURES}


def _fitted(
    sites: Sites,
    columns: tuple[Column, ...],
    terms: Ratios,
    level: Reference,
    vref_m_s: float,
    provenance: dict[str, Any],
    ground: GroundData,
) -> SiteData:
    """The model with its field fitted, and its uncertain sites shrunk towards that."""
    bare = sites.station[np.isnan(terms.mean).all(axis=1)]
    if len(bare):
        raise InputError(f"the data of {some_of(bare)} give none of the measures asked for")
    method = "ground data and observed ratios" if OBSERVED in ground.method else "ground data"
    if len(ground.curve_rows):
        method += f", for {ground.earthquake}"
    provenance = provenance | {"method": method, "earthquake": source_facts(ground.earthquake)}
    model = build_model(sites, columns, terms, level, vref_m_s, provenance, _MOST_KRIGED)
    # An uncertain site is shrunk towards the field. The others' variances only weigh them in it.
    moves = model.ln_ratio - terms.mean
    most = np.sqrt(terms.variance)
    if local := model.field.local:
        moves -= (1 - local.trust[:, None]) * local.residual
    # No farther than its own error, or one soft site among firm ones would be argued away.
    may_move = ground.uncertain[:, None] & ground.estimated
    moves = np.where(may_move, np.clip(moves, -most, most), 0)
    ln_ratio = np.where(np.isnan(terms.mean), model.ln_ratio, terms.mean + moves)
    return replace(model, ln_ratio=ln_ratio, ground=ground)


def _logs(surveys: Sequence[Survey], level: Reference) -> tuple[list[Floats], list[EndedLog]]:
    """Each log's layers as drilled, and as they end on the level's bedrock."""
    if not surveys:
        return [], []
    assert level.vs30_m_s
    profiles = [replace(s.profile, lon=s.lon, lat=s.lat) for s in surveys if s.profile]
    layers = layers_of(profiles)
    vs30 = np.array([survey.vs30 for survey in surveys])
    ended = end_on_bedrock(profiles, layers, vs30, level.vs30_m_s)
    pairs = list(zip(profiles, ended, strict=True))
    unchanged = [
        profile
        for profile, log in pairs
        if len(log.layers) == len(profile.vs) and not log.remark and not profile.is_estimated
    ]
    warn_of_half_spaces(unchanged)
    if short := [f"{profile.name} {log.remark}" for profile, log in pairs if log.remark]:
        warn(
            f"{len(short):,} logs stop in soil or short of the bedrock, so they are extended and "
            f"weigh less: {some_of(short, 5, '; ')}"
        )
    return layers, ended


def _common_level(
    references: Sequence[Reference | None],
    observed: SiteData | None,
    vref_m_s: float | None,
) -> Reference:
    """The bedrock of `vref_m_s`; without that, the one reference that all sites share."""
    if vref_m_s is not None:
        if unplaced := [r for r in dict.fromkeys(references) if r and r.vs30_m_s is None]:
            raise InputError(
                f"curves relative to {some_of(unplaced)} cannot be brought to {vref_m_s:g} m/s: "
                "give the Vs30 of their reference in the curve's vref column"
            )
        return Reference.bedrock(vref_m_s)
    counts = _sites_by_reference(references, observed)
    level = next(iter(counts), Reference.bedrock(DEFAULT_VREF_M_S))
    # Sites with no reference of their own can take any engineering bedrock, but no other level.
    without_reference = sum(reference is None for reference in references)
    if without_reference and (level.vs30_m_s is None or level == SEISMIC_BEDROCK):
        counts[Reference.bedrock(DEFAULT_VREF_M_S)] += without_reference
    if len(counts) > 1:
        listed = some_of((f"{name} ({n:,})" for name, n in counts.most_common()), 4, "; ")
        raise InputError(
            f"the sites' amplifications are relative to different ground: {listed}. To bring "
            "them to one level by the Vs30 relations, name it: --vref 400, or vref_m_s=400"
        )
    return level


def _sites_by_reference(
    references: Sequence[Reference | None], observed: SiteData | None
) -> Counter[Reference]:
    counts = Counter(reference for reference in references if reference)
    if observed:
        counts[observed.level] += len(observed.sites)
    return counts


def _brought_from(
    references: Sequence[Reference | None], observed: SiteData | None, level: Reference
) -> dict[str, int]:
    """Sites by the reference that they left. Logs end on all velocities, so those are one entry."""
    counts = _sites_by_reference(references, observed)
    del counts[level]
    speeds = [r.vs30_m_s for r in counts if r.vs30_m_s and r == Reference.bedrock(r.vs30_m_s)]
    if len(speeds) > 2:
        span = Reference(f"engineering bedrock, {min(speeds):.0f}-{max(speeds):.0f} m/s")
        counts[span] = sum(counts.pop(Reference.bedrock(speed)) for speed in speeds)
    return {reference.name: count for reference, count in counts.most_common()}


def _columns(measures: Sequence[str] | None, observed: SiteData | None) -> tuple[Column, ...]:
    names = measures or (*spectral.USUAL_MEASURES, *durations.MEASURES)
    if observed:
        names = [*(column.name for column in observed.columns), *names]
    return spectral.columns_named(names)


def _level_shifts(
    surveys: Sequence[Survey],
    references: Sequence[Reference | None],
    level: Reference,
    columns: Sequence[Column],
) -> Floats:
    """Each site's reference over the common level; or, with Vs30 alone, its surface over that."""
    shifts = np.zeros((len(surveys), len(columns)))
    if moved := [row for row, reference in enumerate(references) if reference != level]:
        assert level.vs30_m_s
        speeds = []
        for row in moved:
            reference = references[row]
            speeds.append(reference.vs30_m_s if reference else surveys[row].vs30)
        shifts[moved] = ln_shifts(np.array(speeds), level.vs30_m_s, columns)
    return shifts


def _ln_ratios(power: Floats32, columns: Sequence[Column], earthquake: Earthquake) -> Floats:
    """From G² as sites x bands, to sites x columns. Zero in those that only logs can give."""
    ln_ratio = np.zeros((len(power), len(columns)))
    if known := [i for i, c in enumerate(columns) if c.measure_name not in durations.MEASURES]:
        filters = spectral.Filters([columns[index] for index in known], earthquake)
        ln_ratio[:, known] = filters.ln_ratios_of_bands(power)
    return ln_ratio


def _ln_durations(layers: Sequence[Floats], were_asked_for: bool) -> Floats:
    """NaN for logs that stop short of rock: no relation brings these measures from elsewhere."""
    ln_ratio = np.full((len(layers), len(durations.MEASURES)), np.nan)
    deep = [i for i, rows in enumerate(layers) if len(rows) > 1 and rows[-1, VS] >= _ROCK_FROM_M_S]
    if deep:
        integrals = Stacks([layers[index] for index in deep]).integrals()
        bases_m_s = np.array([layers[index][-1, VS] for index in deep])
        ln_ratio[deep] = np.log(durations.amplifications_of(integrals, bases_m_s))
    if len(deep) < len(layers) and (deep or were_asked_for):
        warn(
            f"{len(layers) - len(deep):,} logs have no layers over rock of {_ROCK_FROM_M_S:g} m/s "
            "or more, so they give no durations, power or rms, and take those of the field"
        )
    return ln_ratio

"""From past earthquakes to a site model.

Each station's ratio is its average over reference stations (`reference_stations.py`), or else its
term in a joint fit of events and stations (`terms.py`). The site field is then fitted to those
ratios. Last, where events have hypocentres, the network's own attenuation is learnt.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.measures.completion import complete
from shakemesh.core.measures.products import SI, Products
from shakemesh.core.measures.table import to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.site.from_records.attenuation import learn_attenuation
from shakemesh.site.from_records.catalogue import Catalogue
from shakemesh.site.from_records.reference_stations import (
    Selection,
    find_references,
    reference_ratios,
    select_events,
)
from shakemesh.site.from_records.terms import EventRecords, solve_terms
from shakemesh.site.model.data import Ratios, SiteData, Sites
from shakemesh.site.model.field import build_model, with_vs30
from shakemesh.site.reference_ground import NETWORK_AVERAGE, Reference
from shakemesh.site.vs30 import published_ln_amplification
from shakemesh.site.vs30_maps import Vs30Map, filled_vs30


def calibrate_sites(
    observations: Observations,
    references: Sequence[str],
    selection: Selection,
    vs30: Vs30Map | None,
    vref_m_s: float,
    averages: str = "shrunk",
) -> SiteData:
    require_averages(averages)
    if len(observations.events) < 2 and not references:
        raise InputError(
            "calibration needs two or more events, to tell a site's effect from an event's: "
            "give the table an event column, or name a reference station"
        )
    catalogue = Catalogue.of(_with_si(observations))
    sites = with_vs30(catalogue.sites, vs30)
    columns = catalogue.records.columns
    provenance: dict[str, Any] = {"inputs": [asdict(digest) for digest in observations.digests]}
    if vs30:
        provenance["inputs"].append(asdict(vs30.digest))
    if references:
        chosen = find_references(catalogue, references)
        left_out = select_events(catalogue, chosen, selection)
        events = _events(catalogue, left_out, with_distance=False)
        terms = reference_ratios(events, chosen, len(sites))
        level, facts = station_level(sites, chosen)
        vref_m_s = level.vs30_m_s or vref_m_s
        provenance |= {"method": "reference stations", "selection": asdict(selection)} | facts
    else:
        left_out = {
            event: "one station recorded it"
            for event, rows in catalogue.rows_of.items()
            if len(rows) < 2
        }
        terms, facts = _joint_terms(catalogue, sites, left_out, vref_m_s)
        level = NETWORK_AVERAGE if np.isnan(sites.vs30).all() else Reference.bedrock(vref_m_s)
        provenance |= {"method": "event and station terms"} | facts
    used = [event for event in catalogue.rows_of if event not in left_out]
    provenance |= {"events": used, "events_left_out": left_out}
    # The joint fit measures its own errors. Doubting them would shrink true differences away.
    model = build_model(
        sites, columns, terms, level, vref_m_s, provenance, errors_are_sure=not references
    )
    model = _with_attenuation(model, catalogue, used)
    return with_plain_averages(model) if averages == "plain" else model


def _with_attenuation(model: SiteData, catalogue: Catalogue, events: list[str]) -> SiteData:
    learnt, learnt_from = learn_attenuation(catalogue, events, model)
    if not learnt:
        return model
    magnitudes = [catalogue.records.hypocentres[event].magnitude for event in learnt_from]
    facts = {
        "events": len(learnt_from),
        "magnitudes": [float(min(magnitudes)), float(max(magnitudes))],
        "columns": [column.name for column in learnt.columns],
    }
    return replace(model, attenuation=learnt, provenance=model.provenance | {"attenuation": facts})


def require_averages(averages: str) -> None:
    if averages not in ("shrunk", "plain"):
        raise InputError(f"averages must be shrunk or plain, not {averages!r}")


def with_plain_averages(model: SiteData) -> SiteData:
    """Each station takes the mean of its records, as in Suetomi et al., however few they are."""
    mean = model.observed.mean
    provenance = model.provenance | {"averages": "plain"}
    return replace(
        model, ln_ratio=np.where(np.isnan(mean), model.ln_ratio, mean), provenance=provenance
    )


def station_level(sites: Sites, chosen: Ints) -> tuple[Reference, dict[str, Any]]:
    """These stations as the reference ground, and what the provenance says of it."""
    name = f"station {', '.join(sites.station[chosen])}"
    if np.isnan(sites.vs30[chosen]).any():
        return Reference(name), {}
    vs30 = float(np.exp(np.log(sites.vs30[chosen]).mean()))
    return Reference(name, vs30), {"reference_vs30": vs30}


def _joint_terms(
    catalogue: Catalogue, sites: Sites, left_out: dict[str, str], vref_m_s: float
) -> tuple[Ratios, dict[str, Any]]:
    """The station terms of the joint fit, and what the provenance says of it."""
    quakes = [catalogue.records.hypocentres.get(event, Earthquake()) for event in catalogue.rows_of]
    located = sum(not math.isnan(quake.lon + quake.lat) for quake in quakes)
    if 0 < located < len(quakes):
        warn(f"{len(quakes) - located} events have no hypocentre, and so no distance term")
    if len(left_out) == len(quakes):
        raise InputError("no two stations recorded the same event, so no ratio can be formed")
    xyz_m = earth_centred_m(sites.lon, sites.lat)
    events = _events(catalogue, left_out, with_distance=located > 0)
    terms = solve_terms(events, xyz_m, len(sites))

    # Records fix only differences within a group; the Vs30 relation gives each group its level.
    columns = catalogue.records.columns
    groups = catalogue.groups()
    vs30 = filled_vs30(sites.vs30, sites.lon, sites.lat)
    relation = published_ln_amplification(vs30, columns, vref_m_s)
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    members = [rows for rows in members if len(rows) > 1]
    for rows in members:
        counted = np.maximum((terms.count[rows] > 0).sum(axis=0), 1)
        terms.mean[rows] -= np.nansum(terms.mean[rows] - relation[rows], axis=0) / counted
    if len(members) > 1:
        sizes = some_of(f"{len(rows)} stations with {sites.station[rows[0]]}" for rows in members)
        warn(
            f"{len(members)} groups of stations share no event ({sizes}): the records cannot "
            "compare their levels, so each group's average is set to the Vs30 relation"
        )
    listed = [sites.station[rows].tolist() for rows in members] if len(members) > 1 else []
    return terms, {"distance_term": located > 0, "unconnected_groups": listed}


def _events(
    catalogue: Catalogue, left_out: dict[str, str], with_distance: bool
) -> list[EventRecords]:
    records = catalogue.records
    events = []
    for event, rows in catalogue.rows_of.items():
        if event not in left_out:
            values = to_ln_amplitude(records.values[rows], records.columns)
            covariates = np.empty((len(rows), 0))
            if with_distance:
                covariates = _distance_terms(records, event, rows)
            events.append(EventRecords(catalogue.station_of[rows], values, covariates))
    return events


def _distance_terms(records: Observations, event: str, rows: Ints) -> Floats:
    """Spreading and absorption: ln R and R, in units of 100 km."""
    quake = records.hypocentres.get(event, Earthquake())
    distance = quake.hypocentral_km(records.lon[rows], records.lat[rows]) / 100
    terms = np.nan_to_num(np.column_stack([np.log(distance), distance]))
    return np.asarray(terms - terms.mean(axis=0))


def _with_si(observations: Observations) -> Observations:
    """Spectra give an SI ratio too, for stations that later report SI alone."""
    products = Products.of(observations.columns, observations.values)
    if not products.has_spectra:
        return observations
    columns = tuple(dict.fromkeys((SI, *observations.columns)))
    values = observations.values_for(columns)
    si, is_estimate = complete(observations.columns, observations.values, SI)
    values[:, 0] = np.where(is_estimate, np.nan, si)
    return replace(observations, columns=columns, values=values)

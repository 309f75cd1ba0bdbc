"""Observed PSI site factors (Nishikawa, Noguchi, Ikemoto & Miyajima, eq. 21).

log PSI = event term - log X + absorption of the event's kind x X + station term
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations, require_observations
from shakemesh.earthquake.earthquake import Earthquake, require_kind
from shakemesh.site.from_records.calibration import station_level
from shakemesh.site.from_records.catalogue import Catalogue
from shakemesh.site.from_records.reference_stations import find_references
from shakemesh.site.from_records.terms import EventRecords, solve_terms
from shakemesh.site.model.data import SiteData
from shakemesh.site.model.field import build_model
from shakemesh.site.vs30 import DEFAULT_VREF_M_S

_PSI = Column("psi")
_PGA = Column("pga")
_PGA_GAL = (1.0, 200.0)  # above the noise, and below where soil turns nonlinear
_CRUSTAL_BEND_KM = 80.0  # where the paper changes a crustal event's spreading
_LEAST_FREE_KM = 1.0  # of variation in distance that event and station terms cannot explain


@dataclass(frozen=True)
class PsiFactors:
    factors: dict[str, float]  # by station: 10 to the power of c3
    absorption_per_km: dict[str, float]  # by kind of event: c2, in log10
    model: SiteData  # pass it as `site=`


def psi_site_factors(
    observations: Observations, reference: str | Sequence[str], kind: str | Mapping[str, str]
) -> PsiFactors:
    """Regress many events' PSI, with the reference stations' factors held at 1.

    Parameters
    ----------
    observations
        Readings of `psi`, whose events have hypocentres.
    reference
        One rock station or several.
    kind
        That of all events, or each one's by its id.

    Returns
    -------
    `factors` by station, `absorption_per_km` by kind, and a `model` for `site=`.

    Examples
    --------
    >>> site.psi_site_factors(sm.read_observations("psi.csv"), "S0000", "crustal").factors["S0000"]
    1.0
    """
    require_observations(observations)
    if _PSI not in observations.columns:
        raise InputError("the readings have no psi column")
    names = [reference] if isinstance(reference, str) else list(reference)
    if not names:
        raise InputError("PSI site factors need a reference station on rock")
    catalogue = _linked(Catalogue.of(_selected(observations)), names)
    references = find_references(catalogue, names)
    kind_of = {e: kind if isinstance(kind, str) else kind.get(e) for e in catalogue.rows_of}
    if unknown := [event for event, its_kind in kind_of.items() if not its_kind]:
        raise InputError(f"no kind is given for event {some_of(unknown)}")
    kinds = sorted(set(map(str, kind_of.values())))
    for each in kinds:
        require_kind(each)
    events = [_event(catalogue, e, str(kind_of[e]), kinds) for e in catalogue.rows_of]
    _require_resolved(events, len(catalogue.sites), references, kinds)
    terms = solve_terms(events, None, len(catalogue.sites), pinned=references)
    terms.variance[references] = 0

    per_km = terms.coefficients[:, 0] / 100 / math.log(10)  # from ln per 100 km, to log10 per km
    absorption = dict(zip(kinds, per_km.tolist(), strict=True))
    level, facts = station_level(catalogue.sites, references)
    vref_m_s = level.vs30_m_s or DEFAULT_VREF_M_S
    provenance = facts | {
        "method": "PSI attenuation regression",
        "inputs": [asdict(digest) for digest in observations.digests],
        "events": list(catalogue.rows_of),
        "events_left_out": {
            event: "no usable record links it to a reference station"
            for event in observations.events
            if event not in catalogue.rows_of
        },
        "absorption_per_km": absorption,
    }
    terms = replace(terms, coefficients=terms.coefficients[:0])
    model = build_model(catalogue.sites, (_PSI,), terms, level, vref_m_s, provenance)
    factors = np.exp(model.observed.mean[:, 0]).tolist()
    return PsiFactors(dict(zip(model.sites.station, factors, strict=True)), absorption, model)


def _selected(observations: Observations) -> Observations:
    psi, pga = observations.values_for([_PSI, _PGA]).T
    beyond = (pga < _PGA_GAL[0]) | (pga >= _PGA_GAL[1])
    if beyond.any():
        warn(f"{beyond.sum()} records with PGA outside 1-200 gal are left out, as in the paper")
    if np.isnan(psi).any():
        warn(f"{np.isnan(psi).sum()} records have no psi and are left out")
    usable = ~beyond & ~np.isnan(psi)
    if not usable.any():
        raise InputError("no record has both psi and a PGA within 1-200 gal")
    return observations.take(np.flatnonzero(usable))


def _linked(catalogue: Catalogue, names: Sequence[str]) -> Catalogue:
    """Without the stations that no chain of shared events links to a reference."""
    groups = catalogue.groups()
    linked = np.isin(groups, groups[find_references(catalogue, names)])
    if linked.all():
        return catalogue
    warn(
        f"no event links these stations to a reference: {some_of(catalogue.sites.station[~linked])}"
    )
    return Catalogue.of(catalogue.records.take(np.flatnonzero(linked[catalogue.station_of])))


def _event(catalogue: Catalogue, event: str, kind: str, kinds: Sequence[str]) -> EventRecords:
    records = catalogue.records
    rows = catalogue.rows_of[event]
    quake = records.hypocentres.get(event, Earthquake())
    if math.isnan(quake.lon + quake.lat):
        raise InputError(f"event {event!r} has no hypocentre: give a table of events")
    km = quake.hypocentral_km(records.lon[rows], records.lat[rows])
    ln_psi = np.log(records.take(rows).values_for([_PSI])[:, 0] * _spreading_km(km, kind))
    # Distance, in units of 100 km, goes into the covariate of this event's kind alone.
    absorbed = np.zeros((len(rows), len(kinds)))
    absorbed[:, kinds.index(kind)] = (km - km.mean()) / 100
    return EventRecords(catalogue.station_of[rows], ln_psi[:, None], absorbed)


def _spreading_km(km: Floats, kind: str) -> Floats:
    """The paper changes a crustal event's spreading at 80 km. We read that as cylindrical."""
    return np.minimum(km, np.sqrt(_CRUSTAL_BEND_KM * km)) if kind == "crustal" else km


def _require_resolved(
    events: Sequence[EventRecords], stations: int, references: Ints, kinds: Sequence[str]
) -> None:
    """Distances that event and station terms explain in full say nothing of absorption."""
    distances = [EventRecords(e.station, e.covariates, e.covariates[:, :0]) for e in events]
    by_station = np.nan_to_num(solve_terms(distances, None, stations, references).mean)
    left = [event.values - by_station[event.station] for event in distances]
    free_km = 100 * np.sqrt(sum(((part - part.mean(axis=0)) ** 2).sum(axis=0) for part in left))
    if unresolved := [kind for kind, km in zip(kinds, free_km, strict=True) if km < _LEAST_FREE_KM]:
        raise InputError(
            f"the records cannot tell {some_of(unresolved)} absorption from the site factors: "
            "stations must record events from different places"
        )

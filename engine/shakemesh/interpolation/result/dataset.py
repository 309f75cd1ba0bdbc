"""The result: a CF Dataset with the maps, the station table and provenance.

A variable's `long_name` and `units` are all that a writer needs to know of it.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from shakemesh.core.applied import NONLINEAR, AmplificationFacts, AppliedTerm, StationFlag
from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import FORMAT, FORMAT_VERSION, IN_MAP, SUSPECT, coordinates_of
from shakemesh.core.measures import si
from shakemesh.core.measures.completion import BASES, SPECTRUM
from shakemesh.core.measures.products import INTENSITY, Products
from shakemesh.core.measures.table import Column
from shakemesh.core.screening import larger_unit
from shakemesh.core.version import __version__
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS
from shakemesh.interpolation.amplification.term import Term
from shakemesh.interpolation.plan import MapPlan
from shakemesh.interpolation.result.view import MapView, StationTable
from shakemesh.interpolation.result.warnings import far_points
from shakemesh.site.vs30 import count_clamped

_SI_FROM_PGV = f"estimated as {si.SI_PER_PGV} x PGV"
_INTENSITY_FROM_SI = (
    f"estimated as {si.INTENSITY_AT_UNIT_SI} + {si.INTENSITY_PER_LOG10_SI} log10(SI)"
)
_MMI_FROM_PEAK = "estimated from the peak motion, after Worden et al. 2012"
_FORMULAS = {  # by the estimate, and what it is from
    ("si", "pgv"): _SI_FROM_PGV,
    ("intensity", "si"): _INTENSITY_FROM_SI,
    ("intensity", "pgv"): f"{_INTENSITY_FROM_SI}, with SI {_SI_FROM_PGV}",
    ("mmi", "pgv"): _MMI_FROM_PEAK,
    ("mmi", "pga"): _MMI_FROM_PEAK,
}


class _MapVariable(NamedTuple):
    """A measure in the Dataset: one output, or all the periods of a spectrum."""

    name: str
    columns: list[Column]
    outputs: int | slice  # its place among them
    period_dimensions: tuple[str, ...]  # one for a spectrum, else none


def to_dataset(view: MapView) -> xr.Dataset:
    cells, coordinates = coordinates_of(view.target)
    table = view.station_table()
    sigma = view.sigma()
    on_bedrock = view.bedrock_planes() if view.bedrock and view.options.layers else None
    grids: dict[str, Any] = {}
    readings: dict[str, xr.Variable] = {}
    for variable in _map_variables(view.outputs):
        assert view.bedrock
        for dimension in variable.period_dimensions:
            periods_s = np.array([column.period_s for column in variable.columns])
            about = {"long_name": "Natural period", "units": "s"}
            coordinates[dimension] = dimension, periods_s, about
        facts = _measure_attributes(view.bedrock.plan, variable.columns, len(view.stations) > 0)
        is_measured = "estimated_from" not in facts
        facts |= _doubts(view, variable.columns[0], table.readings[variable.outputs])
        grids |= _grids(variable, cells, facts, view.planes, sigma, on_bedrock)
        readings |= _station_readings(variable, table, facts, is_measured)
    about = {"long_name": "Distance to the nearest station used", "units": "km"}
    grids["nearest_km"] = cells, view.planes[-1], about | {"grid_mapping": "crs"}
    variables = grids | _station_variables(table) | readings
    coordinates["station"] = variables.pop("station")
    return xr.Dataset(variables, coordinates, _attributes(view, table))


def _map_variables(outputs: tuple[Column, ...]) -> Iterator[_MapVariable]:
    start = 0
    for name, group in groupby(outputs, key=lambda column: column.variable):
        columns = list(group)
        end = start + len(columns)
        if columns[0].measure.is_spectrum:
            yield _MapVariable(name, columns, slice(start, end), (f"{name}_period",))
        else:
            yield _MapVariable(name, columns, start, ())
        start = end


def _grids(
    variable: _MapVariable,
    cells: tuple[str, ...],
    facts: dict[str, Any],
    planes: Floats32,
    sigma: Floats32 | None,
    on_bedrock: Floats32 | None,
) -> dict[str, Any]:
    """The measure's own map; and its sigma, bedrock and amplification, where they are given."""
    measure = variable.columns[0].measure
    is_intensity = bool(measure.per_ln_amplitude)  # a logarithm already
    surface = planes[variable.outputs]
    grids = {}

    def add(suffix: str, values: Floats32, **attributes: Any) -> dict[str, Any]:
        attributes["grid_mapping"] = "crs"
        grids[variable.name + suffix] = (*variable.period_dimensions, *cells), values, attributes
        return attributes

    own_attributes = add("", surface, **facts)
    if sigma is not None:
        own_attributes["ancillary_variables"] = f"{variable.name}_sigma"
        of_what = measure.title if is_intensity else f"ln {measure.title}"
        title = f"Standard deviation of {of_what}"
        add("_sigma", sigma[variable.outputs], long_name=title, units="1")
    if on_bedrock is not None:
        below = on_bedrock[variable.outputs]
        add("_bedrock", below, long_name=f"{measure.title} on bedrock", units=measure.cf_unit)
        gain = surface - below if is_intensity else surface / below
        how = "minus" if is_intensity else "over"
        title = f"{measure.title} at the surface {how} that on bedrock"
        add("_amplification", gain, long_name=title, units="1")
    return grids


def _station_readings(
    variable: _MapVariable, table: StationTable, facts: dict[str, Any], is_measured: bool
) -> dict[str, xr.Variable]:
    """The station table's columns for one measure."""
    dimensions = (*variable.period_dimensions, "station")
    name = f"station_{variable.name}"

    def readings(values: Floats, where: str) -> xr.Variable:
        about = {"long_name": f"{facts['long_name']} {where} the station", "units": facts["units"]}
        own = values[variable.outputs].astype(np.float32)
        return xr.Variable(dimensions, own, about, fastpath=True)

    found = {name: readings(table.readings, "at")}
    if is_measured:
        found[f"{name}_bedrock"] = readings(table.bedrock, "on bedrock under")
    legend = {
        "long_name": f"Basis of the station's {variable.columns[0].measure.title}",
        "flag_values": list(range(len(BASES))),
        "flag_meanings": " ".join(BASES),
    }
    basis = table.basis[variable.outputs]
    found[f"{name}_basis"] = xr.Variable(dimensions, basis, legend, fastpath=True)
    return found


def _station_variables(table: StationTable) -> dict[str, xr.Variable]:
    def variable(values: Any, **attributes: Any) -> xr.Variable:
        return xr.Variable("station", values, attributes, fastpath=True)

    return {
        "station": variable(table.name, long_name="Station"),
        "station_status": variable(table.status, long_name="Station status"),
        "station_reason": variable(table.reason, long_name="Reason for the status, and remarks"),
        "station_lon": variable(table.lon, long_name="Station longitude", units="degree"),
        "station_lat": variable(table.lat, long_name="Station latitude", units="degree"),
        "station_vs30": variable(
            table.vs30, long_name="Vs30 applied at the station", units="m s-1"
        ),
        "station_flags": variable(
            table.flags,
            long_name="Station flags",
            flag_masks=[flag.value for flag in StationFlag],
            flag_meanings=" ".join(name.lower() for name in StationFlag.__members__),
        ),
    }


def _measure_attributes(plan: MapPlan, columns: list[Column], has_stations: bool) -> dict[str, Any]:
    column = columns[0]
    products = plan.products
    attributes: dict[str, Any] = {
        "long_name": column.measure.title,
        "units": column.measure.cf_unit,
        "comment": "predicted from the earthquake alone",
    }
    if has_stations:
        attributes["comment"] = _how_it_was_mapped(products, columns)
    if products.is_estimate(column):
        attributes["long_name"] += " (estimate)"
        attributes["estimated_from"] = products.estimated_from(column)
    elif products.sources[column][0] != SPECTRUM:
        attributes["amplification"] = "; ".join(sorted({_citations(plan, x) for x in columns}))
    if column.period_s is not None:
        attributes["damping_percent"] = column.damping_percent
        attributes["column_names"] = " ".join(each.name for each in columns)
    return attributes


def _citations(plan: MapPlan, column: Column) -> str:
    bases = [term.basis(column) for term in plan.terms]
    return ", ".join(filter(None, bases)) or "none"


def _how_it_was_mapped(products: Products, columns: list[Column]) -> str:
    column = columns[0]
    if products.is_estimate(column):
        origin = products.estimated_from(column)
        return _FORMULAS.get((column.name, origin), f"estimated from {origin}")
    how = "interpolated from the stations' values"
    if products.sources[column][0] == SPECTRUM:
        how = "integral of the mapped 20 % velocity spectrum"
        if len(products.sources[column]) > 1:
            how += ", and stations that report SI alone"
    if any(map(products.estimated_from, columns)):
        how += "; some stations' values are estimates"
    return how


def _doubts(view: MapView, column: Column, readings: Floats) -> dict[str, str]:
    """Attributes for what the input left open: values within a class, or a unit."""
    if column == INTENSITY and view.notes.has_classes:
        return {
            "long_name": "JMA intensity, from classes",
            "comment": "interpolated from JMA classes, each taken at its middle",
            "estimated_from": "JMA classes",
        }
    if column in view.notes.assumed_units:
        highest = float(np.fmax.reduce(readings, axis=None))
        if unit := larger_unit(column, highest):
            return {"possible_input_unit": unit}
    return {}


def _amplification_facts(view: MapView) -> AmplificationFacts:
    terms = _applied_terms(view.bedrock.plan) if view.bedrock else []
    return AmplificationFacts(
        terms=terms,
        why_none="" if terms else _why_no_amplification(view),
        vs30_origin=view.site.vs30_origin,
        vs30_map=view.site.vs30_map_name,
        vref_m_s=view.options.vref,
    )


def _applied_terms(plan: MapPlan) -> list[AppliedTerm]:
    """A site model is listed before the relations that fill in for it, and nonlinearity last."""
    products = plan.products
    nonlinear = [term for term in plan.terms if term.kind == NONLINEAR]
    linear = [term for term in reversed(plan.terms) if term.kind != NONLINEAR]
    applied = []
    for term in [*linear, *nonlinear]:
        variables = []
        for output in products.outputs:
            if output.variable not in variables and _amplifies(term, products, output):
                variables.append(output.variable)
        applied.append(AppliedTerm(term.kind, term.details(plan.method.fits_event), variables))
    return applied


def _amplifies(term: Term, products: Products, output: Column) -> bool:
    """An estimate, or SI from the spectrum, is amplified as the map that it is made from."""
    source = products.sources[output][0]
    if source == SPECTRUM:
        return any(map(term.basis, products.spectrum))
    return bool(term.basis(products.measured_as(output)))


def _why_no_amplification(view: MapView) -> str:
    if view.bedrock and not np.isnan(view.bedrock.conditions.vs30).all():
        return "no_relation"
    if view.bedrock and not len(view.stations):
        return "scenario_on_bedrock"
    return "no_station_vs30" if view.site.has_vs30 else "no_target_vs30"


def _event_facts(view: MapView) -> dict[str, Any]:
    stations = view.stations
    quake = view.notes.earthquake_under(view.options)
    rules = set(stations.horizontal.tolist()) - {""}
    facts: dict[str, Any] = {"horizontal": ", ".join(sorted(rules))}
    for name in HYPOCENTRE_FACTS:
        if not np.isnan(getattr(quake, name)):
            facts[f"event_{name}"] = getattr(quake, name)
    if quake.rupture and view.options.earthquake == "auto":  # else the settings hold any in use
        facts["event_rupture"] = json.dumps(quake.rupture.to_geojson())
    if time := quake.time or view.notes.earthquake.time:
        facts["event_time"] = f"{time:%Y-%m-%dT%H:%M:%S}Z"
    first_report = np.fmin.reduce(stations.time, initial=np.datetime64("NaT"))
    if not np.isnat(first_report):
        facts["first_report"] = f"{np.datetime_as_string(first_report, 's')}Z"
    if view.bedrock and (trend := view.bedrock.plan.trend):
        facts["trend"] = trend.fitted.description
        if source := trend.fitted.source:
            facts["trend_source"] = json.dumps(source.facts(len(stations) > 0))
            if not len(stations):
                size = f"{source.quake.kind} Mw {source.quake.magnitude:.1f}".lstrip()
                facts["scenario"] = "yes"
                facts["title"] = f"SCENARIO, no readings: {size}"
    return facts


def _attributes(view: MapView, table: StationTable) -> dict[str, Any]:
    options = view.options
    event = view.notes.event
    status = table.status.tolist()
    used = sum(map(status.count, IN_MAP))  # they come first in the table
    digests = list(view.notes.digests)
    if isinstance(view.target, Points):
        digests += view.target.digests
    digests += options.digests
    amplification = _amplification_facts(view)
    warnings = [*view.warnings(), *far_points(view.target, view.planes[-1])]
    excess = view.excess()
    if excess:
        warnings.append(excess.warning)
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Ground motion, event {event}" if event else "Ground motion",
        "source": f"shakemesh {__version__}",
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "event": event,
        **(_event_facts(view) if view.bedrock else {}),
        "settings": json.dumps(options.provenance(), ensure_ascii=False),
        "inputs": json.dumps([asdict(digest) for digest in digests], ensure_ascii=False),
        "amplification": amplification.words(),
        "amplification_facts": amplification.to_json(),
        "vref_m_s": options.vref,
        "stations_used": used,
        "stations_not_used": len(status) - used,
        "stations_suspect": status.count(SUSPECT),
        "clamped_stations": count_clamped(table.vs30[:used]),
        "clamped_cells": view.site.clamped_cells if amplification.terms else 0,
        "masked_cells": view.site.blank_cells,
        "warnings": "\n".join(warnings),
    }
    if excess:
        attributes["excess"] = excess.ratio
    return attributes

"""The result: a CF Dataset with the maps, the station table and provenance."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import FORMAT, FORMAT_VERSION, IN_MAP, SUSPECT, coordinates_of
from shakemesh.core.measures import si
from shakemesh.core.measures.columns import Column
from shakemesh.core.measures.completion import BASES, SPECTRUM
from shakemesh.core.measures.products import INTENSITY, Products
from shakemesh.core.screening import larger_unit
from shakemesh.core.version import __version__
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS
from shakemesh.interpolation.amplification.vs30_terms import NonlinearTerm
from shakemesh.interpolation.plan import Plan
from shakemesh.interpolation.result.view import MapView, StationTable
from shakemesh.interpolation.result.warnings import far_points
from shakemesh.site.vs30 import count_clamped

_SI_FROM_PGV = f"estimated as {si.SI_PER_PGV} x PGV"
_INTENSITY_FROM_SI = (
    f"estimated as {si.INTENSITY_AT_UNIT_SI} + {si.INTENSITY_PER_LOG10_SI} log10(SI)"
)
_MMI_FROM_PEAK = "estimated from the peak motion, after Worden et al. 2012"
_FORMULAS = {
    ("si", "pgv"): _SI_FROM_PGV,
    ("intensity", "si"): _INTENSITY_FROM_SI,
    ("intensity", "pgv"): f"{_INTENSITY_FROM_SI}, with SI {_SI_FROM_PGV}",
    ("mmi", "pgv"): _MMI_FROM_PEAK,
    ("mmi", "pga"): _MMI_FROM_PEAK,
}


def to_dataset(view: MapView) -> xr.Dataset:
    """A variable's `long_name` and `units` are all that a writer needs to know of it."""
    cells, coordinates = coordinates_of(view.target)
    table, sigma = view.station_table(), view.sigma()
    on_bedrock = view.bedrock_planes() if view.bedrock and view.options.layers else None
    grids: dict[str, Any] = {}
    readings: dict[str, Any] = {}

    def grid(name: str, lead: tuple[str, ...], values: Any, **attributes: Any) -> None:
        grids[name] = (*lead, *cells), values, attributes | {"grid_mapping": "crs"}

    for name, columns, place in _by_variable(view.outputs):
        assert view.bedrock
        measure, surface = columns[0].measure, view.planes[place]
        lead = (f"{name}_period",) if measure.is_spectrum else ()
        for period in lead:
            periods_s = np.array([column.period_s for column in columns])
            coordinates[period] = period, periods_s, {"long_name": "Natural period", "units": "s"}
        facts = _measure_attributes(view.bedrock.plan, columns, len(view.stations) > 0)
        is_measured = "estimated_from" not in facts
        facts |= _doubts(view, columns, table.readings[place])
        grid(name, lead, surface, **facts)
        if sigma is not None:
            grids[name][2]["ancillary_variables"] = f"{name}_sigma"
            title = (
                f"Standard deviation of {'' if measure.per_ln_amplitude else 'ln '}{measure.title}"
            )
            grid(f"{name}_sigma", lead, sigma[place], long_name=title, units="1")
        if on_bedrock is not None:
            below, title = on_bedrock[place], f"{measure.title} on bedrock"
            grid(f"{name}_bedrock", lead, below, long_name=title, units=measure.cf_unit)
            how, gain = (
                ("minus", surface - below)
                if measure.per_ln_amplitude
                else ("over", surface / below)
            )
            title = f"{measure.title} at the surface {how} that on bedrock"
            grid(f"{name}_amplification", lead, gain, long_name=title, units="1")
        tables = [("", table.readings, "at"), ("_bedrock", table.bedrock, "on bedrock under")]
        for suffix, values, where in tables if is_measured else tables[:1]:
            about = {
                "long_name": f"{facts['long_name']} {where} the station",
                "units": facts["units"],
            }
            readings[f"station_{name}{suffix}"] = xr.Variable(
                (*lead, "station"), values[place].astype(np.float32), about, fastpath=True
            )
        legend = {
            "long_name": f"Basis of the station's {measure.title}",
            "flag_values": list(range(len(BASES))),
            "flag_meanings": " ".join(BASES),
        }
        readings[f"station_{name}_basis"] = xr.Variable(
            (*lead, "station"), table.basis[place], legend, fastpath=True
        )
    grid(
        "nearest_km",
        (),
        view.planes[-1],
        long_name="Distance to the nearest station used",
        units="km",
    )
    variables = grids | _station_variables(table) | readings
    coordinates["station"] = variables.pop("station")
    return xr.Dataset(variables, coordinates, _attributes(view, table))


def _by_variable(outputs: tuple[Column, ...]) -> Iterator[tuple[str, list[Column], int | slice]]:
    """Each variable's name, columns, and place among the planes."""
    start = 0
    for name, group in groupby(outputs, key=lambda column: column.variable):
        columns = list(group)
        end = start + len(columns)
        yield name, columns, slice(start, end) if columns[0].measure.is_spectrum else start
        start = end


def _measure_attributes(plan: Plan, columns: list[Column], has_stations: bool) -> dict[str, Any]:
    column = columns[0]
    products = plan.products
    is_estimate = products.is_estimate(column)
    comment = _how(products, columns) if has_stations else "predicted from the earthquake alone"
    attributes = {
        "long_name": column.measure.title + (" (estimate)" if is_estimate else ""),
        "units": column.measure.cf_unit,
        "comment": comment,
    }
    if is_estimate:
        attributes["estimated_from"] = products.estimated_from(column)
    elif products.sources[column][0] != SPECTRUM:
        bases = {
            ", ".join(filter(None, (t.basis(c) for t in plan.terms))) or "none" for c in columns
        }
        attributes["amplification"] = "; ".join(sorted(bases))
    if column.period_s is None:
        return attributes
    names = " ".join(column.name for column in columns)
    return attributes | {"damping_percent": column.damping_percent, "column_names": names}


def _how(products: Products, columns: list[Column]) -> str:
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


def _doubts(view: MapView, columns: list[Column], readings: Floats) -> dict[str, str]:
    """What the input left open."""
    if columns[0] == INTENSITY and view.notes.has_classes:
        return {
            "long_name": "JMA intensity, from classes",
            "comment": "interpolated from JMA classes, each taken at its middle",
            "estimated_from": "JMA classes",
        }
    is_assumed = columns[0] in view.notes.assumed_units
    unit = is_assumed and larger_unit(columns[0], float(np.fmax.reduce(readings, axis=None)))
    return {"possible_input_unit": unit} if unit else {}


def _station_variables(table: StationTable) -> dict[str, Any]:
    described = {
        "station": (table.name, "Station", ""),
        "station_status": (table.status, "Station status", ""),
        "station_reason": (table.reason, "Reason for the status, and remarks", ""),
        "station_lon": (table.lon, "Station longitude", "degree"),
        "station_lat": (table.lat, "Station latitude", "degree"),
        "station_vs30": (table.vs30, "Vs30 applied at the station", "m s-1"),
    }
    return {
        name: xr.Variable(
            "station",
            values,
            {"long_name": title} | ({"units": units} if units else {}),
            fastpath=True,
        )
        for name, (values, title, units) in described.items()
    }


def _amplification(view: MapView) -> str:
    if view.bedrock and (plan := view.bedrock.plan).terms:
        linear = [term for term in reversed(plan.terms) if not isinstance(term, NonlinearTerm)]
        said = ["; otherwise ".join(term.describe(plan.method.fits_event) for term in linear)]
        said += [term.describe(False) for term in plan.terms if isinstance(term, NonlinearTerm)]
        return "; ".join(filter(None, said))
    if view.bedrock and not np.isnan(view.bedrock.conditions.vs30).all():
        return "none: these measures have no Vs30 relation"
    if view.bedrock and not len(view.stations):
        return f"none: this is ground of {view.options.vref:g} m/s, since no Vs30 is given"
    return f"none: {'the stations have no Vs30' if view.site.has_vs30 else view.site.description}"


def _event_facts(view: MapView) -> dict[str, Any]:
    stations, quake = view.stations, view.notes.earthquake_under(view.options)
    facts = {"horizontal": ", ".join(sorted(set(stations.horizontal.tolist()) - {""}))}
    facts |= {
        f"event_{x}": getattr(quake, x) for x in HYPOCENTRE_FACTS if not np.isnan(getattr(quake, x))
    }
    if quake.rupture and view.options.earthquake == "auto":  # else the settings hold any in use
        facts["event_rupture"] = json.dumps(quake.rupture.to_geojson())
    if time := quake.time or view.notes.earthquake.time:
        facts["event_time"] = f"{time:%Y-%m-%dT%H:%M:%S}Z"
    if not np.isnat(first := np.fmin.reduce(stations.time, initial=np.datetime64("NaT"))):
        facts["first_report"] = f"{np.datetime_as_string(first, 's')}Z"
    if view.bedrock and (trend := view.bedrock.plan.trend):
        facts["trend"] = trend.fitted.description
        if source := trend.fitted.source:
            facts["trend_source"] = json.dumps(source.facts(len(stations) > 0))
            if not len(stations):
                size = f"{source.quake.kind} Mw {source.quake.magnitude:.1f}".lstrip()
                facts |= {"scenario": "yes", "title": f"SCENARIO, no readings: {size}"}
    return facts


def _attributes(view: MapView, table: StationTable) -> dict[str, Any]:
    options, target, event, status = (
        view.options,
        view.target,
        view.notes.event,
        table.status.tolist(),
    )
    used = sum(map(status.count, IN_MAP))
    digests = [*view.notes.digests, *(target.digests if isinstance(target, Points) else ())]
    digests += options.digests
    warnings, excess = [*view.warnings(), *far_points(target, view.planes[-1])], view.excess()
    return {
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
        "amplification": _amplification(view),
        "vref_m_s": options.vref,
        "stations_used": used,
        "stations_not_used": len(status) - used,
        "stations_suspect": status.count(SUSPECT),
        "clamped_stations": count_clamped(table.vs30[:used]),
        "clamped_cells": view.site.clamped_cells if view.bedrock and view.bedrock.plan.terms else 0,
        "masked_cells": view.site.blank_cells,
        "warnings": "\n".join(warnings + ([excess.warning] if excess else [])),
        **({"excess": excess.ratio} if excess else {}),
    }

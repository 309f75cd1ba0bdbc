"""What the routes say of an event.

`showing` gives one revision in one form, whether it comes from an engine or from a map that was
saved under other settings. `Views` makes the answers from that.
"""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.applied import station_flags_of
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.maps import IN_MAP, columns_of, require_mesh, stations_in_map
from shakemesh.core.measures.intensity import intensity_class
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.impact.evidence import Evidence, Layout, Status
from shakemesh.impact.places import ZONE, Places, PlaceValues
from shakemesh.impact.verdicts import judge
from shakemesh.impact.zones import by_severity
from shakemesh.interpolation.result.view import StationTable
from shakemesh.live.alerts.figures import HasPeaks, Peaks, figures_of
from shakemesh.live.alerts.messages import ALERT
from shakemesh.live.events.clocks import describe_clock
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.state import EventState
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.archive import Archive
from shakemesh.live.store.findings import places_described, read_findings


@dataclass(frozen=True)
class Shown:
    state: EventState
    findings: Findings
    mesh: Mesh
    planes: dict[Column, Any]
    nearest_km: Any
    estimates: list[Column]
    wrong_clocks_s: dict[str, float]
    peaks: HasPeaks
    # These cost more, and are worked out when they are called.
    table: Callable[[], StationTable]
    warnings: Callable[[], list[str]]
    source: Callable[[], dict[str, Any] | None]  # of the trend
    stations: Callable[[], Observations | None]  # a copy of those in the map

    def places(self) -> list[dict[str, Any]]:
        """The most severe first."""
        findings = self.findings
        around = findings.places.around(findings.stations, keep=False)
        rows = figures_of(self.peaks, around, findings, range(len(findings.places)))
        missing = findings.missing_by_place(around, list(rows))
        for index, row in rows.items():
            row["silent"] = missing.get(index, [])
            row["alert"] = int(findings.alerts[index]) or None
        return by_severity(list(rows.values()))


@contextmanager
def showing(
    pipeline: Pipeline, archive: Archive, state: EventState, revision: int | None = None
) -> Iterator[Shown]:
    """Be brief: the compute loop may be waiting."""
    if (saved := archive.saved(state, revision)) is not None:
        yield _of_saved(pipeline, state, saved)
        return
    with archive.opened(state, revision) as held:
        view = held.engine.view()
        assert held.findings
        yield Shown(
            replace(held.state, open=state.open),
            held.findings,
            pipeline.config.mesh,
            dict(zip(view.outputs, view.planes, strict=False)),
            view.planes[-1],
            [column for column in view.outputs if view.is_estimate(column)],
            held.arrivals.wrong_clocks_s(),
            held,
            partial(_table, held),
            lambda: list(dict.fromkeys([*view.warnings(), *held.warnings()])),
            partial(_source, held),
            lambda: view.stations.take(np.arange(len(view.stations))),
        )


def _source(held: EventMap) -> dict[str, Any] | None:
    bedrock = held.engine.view().bedrock
    source = bedrock.plan.trend.fitted.source if bedrock and bedrock.plan.trend else None
    return source.facts(True) if source else None


def _table(held: EventMap) -> StationTable:
    table = held.engine.view().station_table()
    return replace(table, reason=held.reasons(table.name, table.reason))


def _of_saved(pipeline: Pipeline, state: EventState, result: xr.Dataset) -> Shown:
    all_mapped = columns_of(result)
    state = replace(state, revision=result.attrs["revision"])
    names, lon, lat, status, reason = (
        result[name].values
        for name in ("station", "station_lon", "station_lat", "station_status", "station_reason")
    )
    readings = np.array([mapped.at_stations.values for mapped in all_mapped])
    basis = np.array([mapped.basis for mapped in all_mapped])
    flags = station_flags_of(result)
    table = StationTable(
        names, lon, lat, lon * np.nan, status, reason, readings, readings * np.nan, basis, flags
    )
    peaks = _SavedPeaks(pipeline, state, result)
    said = "a map saved under other settings"
    if not peaks.stored:
        said += ": it does not show which stations were silent"
    return Shown(
        state,
        peaks.findings(),
        require_mesh(result),
        {mapped.column: mapped.values.variable for mapped in all_mapped},
        result["nearest_km"].variable,
        [mapped.column for mapped in all_mapped if mapped.estimated_from],
        {},
        peaks,
        lambda: table,
        lambda: [said, *result.attrs["warnings"].splitlines()],
        lambda: json.loads(result.attrs.get("trend_source", "null")),
        lambda: None,
    )


class _SavedPeaks:
    """A saved map has no values at the facilities, so each takes its cell's."""

    def __init__(self, pipeline: Pipeline, state: EventState, result: xr.Dataset) -> None:
        self._result = result
        self._mapped = {mapped.column: mapped for mapped in columns_of(result)}
        self._mesh = require_mesh(result)
        self.stored = read_findings(pipeline.journal, state.id, state.revision)
        description = pipeline.maps.description
        if self.stored:
            description = pipeline.journal.place_list(self.stored.place_list)
        self._places: Places = places_described(description, self._mesh)
        names, lon, lat = (result[f"station{x}"].values for x in ("", "_lon", "_lat"))
        self._reported = len(names)
        if self.stored:
            unheard = sorted(self.stored.unused.keys() - set(names))
            positions = np.array([self.stored.positions[name] for name in unheard]).reshape(-1, 2)
            names = np.append(names.astype(object), np.array(unheard, dtype=object))
            lon = np.append(lon, positions[:, 0])
            lat = np.append(lat, positions[:, 1])
        self._stations = Layout(names, lon, lat)

    def findings(self) -> Findings:
        places = self._places
        if self.stored:
            return self.stored.of(places, self._stations)
        # An earlier release stored none, and judged such a map by its values alone.
        evidence = replace(Evidence.of_map(self._result), has_shaking=False)
        highest = np.full(len(places), np.nan)
        is_whole = np.ones(len(places), bool)
        for column in places.by_column.keys() & self._mapped.keys():
            of_zones, is_zone_whole = places.highest_in_zones(self._mapped[column].values.values)
            of_all = np.append(of_zones, self.peaks_of("facility", column).values)
            highest[places.by_column[column]] = of_all[places.by_column[column]]
            is_whole[: len(of_zones)] &= is_zone_whole
        verdicts = judge(places, PlaceValues(highest, is_whole), evidence).verdicts
        no_alerts = np.zeros(len(places), np.int64)
        none_left_out = np.zeros(len(evidence.status), bool)
        return Findings(places, verdicts, no_alerts, self._stations, evidence.status, none_left_out)

    def peaks_of(self, kind: str, column: Column) -> Peaks:
        readings = np.full(len(self._stations), np.nan)
        if not (mapped := self._mapped.get(column)):
            return Peaks(None, readings, False)
        is_in_map = stations_in_map(self._result)
        readings[: self._reported] = np.where(is_in_map, mapped.at_stations.values, np.nan)
        values: Any = mapped.values.variable
        if kind != ZONE:
            points = self._places.facilities
            positions = zip(points.lon, points.lat, strict=True) if points else ()
            values = [self._cell_value(values, *position) for position in positions]
        return Peaks(values, readings, bool(mapped.estimated_from))

    def _cell_value(self, plane: Any, lon: float, lat: float) -> float:
        row, column = self._mesh.locate(lon, lat) if np.isfinite(lon) else (-1, -1)
        return np.nan if row < 0 else float(plane[int(row), int(column)])


class Views:
    def __init__(self, pipeline: Pipeline, archive: Archive) -> None:
        self._pipeline = pipeline
        self._archive = archive

    def cell(
        self, state: EventState, lon: float, lat: float, revision: int | None
    ) -> dict[str, Any]:
        with showing(self._pipeline, self._archive, state, revision) as shown:
            found = shown.mesh.locate(lon, lat) if math.isfinite(lon + lat) else (-1, -1)
            cell = tuple(map(int, found))
            if cell[0] < 0:
                raise InputError(f"lon {lon:g}, lat {lat:g} is outside the mesh")
            facts: dict[str, Any] = {
                c.name: float(plane[cell]) for c, plane in shown.planes.items()
            }
            nearest_km = float(shown.nearest_km[cell])
        if "intensity" in facts:
            facts["intensity_class"] = intensity_class(facts["intensity"])
        facts |= {"nearest_km": nearest_km, "estimated": [c.name for c in shown.estimates]}
        return facts | {"revision": shown.state.revision}

    def places(self, state: EventState, revision: int | None = None) -> list[dict[str, Any]]:
        with showing(self._pipeline, self._archive, state, revision) as shown:
            return shown.places()

    def stations(self, state: EventState) -> list[dict[str, Any]]:
        with showing(self._pipeline, self._archive, state) as shown:
            table = shown.table()
        single = {c.name: i for i, c in enumerate(shown.planes) if c.period_s is None}
        stations = self._pipeline.stations
        rows = station_rows(table, shown.findings, single)
        for row in rows:
            row["last_contact"] = stations.last_contact(row["station"])
            ahead_s = shown.wrong_clocks_s.get(row["station"])
            row["clock_ahead_s"] = ahead_s
            if ahead_s is not None:
                clock = f"wrong clock: {describe_clock(row['station'], ahead_s)}"
                row["reason"] = "; ".join(filter(None, [row["reason"], clock]))
        return rows

    def alerts(self, state: EventState) -> list[dict[str, Any]]:
        journal = self._pipeline.journal
        return with_outcomes(journal.alerts_of(state.id), journal.acknowledgements(state.id))


def with_outcomes(
    messages: list[dict[str, Any]], acknowledged: dict[int, Any]
) -> list[dict[str, Any]]:
    """The alerts among these, each with its withdrawal and its acknowledgement."""
    alerts = {body["number"]: body for body in messages if body.get("type", ALERT) == ALERT}
    for body in (body for body in messages if body.get("withdraws") in alerts):
        alerts[body["withdraws"]]["withdrawn"] = {k: body[k] for k in ("number", "time", "value")}
    for number in acknowledged.keys() & alerts.keys():
        alerts[number]["acknowledged"] = acknowledged[number]
    return list(alerts.values())


def station_rows(
    table: StationTable, findings: Findings, readings: dict[str, int]
) -> list[dict[str, Any]]:
    """`readings` names the rows of the table's readings that are wanted."""
    facts = {"station": table.name, "status": table.status, "reason": table.reason}
    facts |= {"lon": table.lon, "lat": table.lat}
    facts |= {name: table.readings[index] for name, index in readings.items()}
    cells = zip(*(column.tolist() for column in facts.values()), strict=True)
    blank = {"si": None, "lower_bound": False}
    rows = {row[0]: blank | dict(zip(facts, row, strict=True)) for row in cells}
    stations = findings.stations
    for index in sorted(np.flatnonzero(findings.is_missing), key=stations.names.__getitem__):
        name = stations.names[index]
        status = findings.status[index]
        row = rows.get(name)
        if row and row["status"] in IN_MAP:
            row["lower_bound"] = True
            continue
        is_awaited = status == Status.AWAITED
        why: Any = "not yet due" if is_awaited else "overdue"
        if row:
            why = row["reason"]
        rows[name] = {"station": name, "status": "awaited" if is_awaited else "silent"}
        rows[name] |= {"reason": why, "lon": stations.lon[index], "lat": stations.lat[index]}
        rows[name] |= blank | dict.fromkeys(readings)
    return list(rows.values())

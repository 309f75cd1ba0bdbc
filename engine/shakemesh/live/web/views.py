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
from shakemesh.impact.places import FACILITY, ZONE, Places, PlaceValues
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
    """One revision of an event. A plane is a grid of values that can be indexed like an array."""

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
    saved = archive.saved(state, revision)
    if saved is not None:
        yield _of_saved(pipeline, state, saved)
        return
    with archive.opened(state, revision) as held:
        view = held.engine.view()
        assert held.findings
        yield Shown(
            state=replace(held.state, open=state.open),
            findings=held.findings,
            mesh=pipeline.config.mesh,
            planes=dict(zip(view.outputs, view.planes, strict=False)),
            nearest_km=view.planes[-1],  # it follows those of the measures
            estimates=[column for column in view.outputs if view.is_estimate(column)],
            wrong_clocks_s=held.arrivals.wrong_clocks_s(),
            peaks=held,
            table=partial(_table, held),
            warnings=lambda: list(dict.fromkeys([*view.warnings(), *held.warnings()])),
            source=partial(_source, held),
            stations=lambda: view.stations.take(np.arange(len(view.stations))),
        )


def _source(held: EventMap) -> dict[str, Any] | None:
    bedrock = held.engine.view().bedrock
    source = bedrock.plan.trend.fitted.source if bedrock and bedrock.plan.trend else None
    return source.facts(has_readings=True) if source else None


def _table(held: EventMap) -> StationTable:
    table = held.engine.view().station_table()
    return replace(table, reason=held.reasons(table.name, table.reason))


def _of_saved(pipeline: Pipeline, state: EventState, result: xr.Dataset) -> Shown:
    all_mapped = columns_of(result)
    state = replace(state, revision=result.attrs["revision"])
    readings = np.array([mapped.at_stations.values for mapped in all_mapped])
    table = StationTable(
        name=result["station"].values,
        lon=result["station_lon"].values,
        lat=result["station_lat"].values,
        vs30=np.full(result["station"].shape, np.nan),  # no route gives this, or `bedrock`
        status=result["station_status"].values,
        reason=result["station_reason"].values,
        readings=readings,
        bedrock=np.full_like(readings, np.nan),
        basis=np.array([mapped.basis for mapped in all_mapped]),
        flags=station_flags_of(result),
    )
    peaks = _SavedPeaks(pipeline, state, result)
    said = "a map saved under other settings"
    if not peaks.stored:
        said += ": it does not show which stations were silent"
    return Shown(
        state=state,
        findings=peaks.findings(),
        mesh=require_mesh(result),
        planes={mapped.column: mapped.values.variable for mapped in all_mapped},
        nearest_km=result["nearest_km"].variable,
        estimates=[mapped.column for mapped in all_mapped if mapped.estimated_from],
        wrong_clocks_s={},
        peaks=peaks,
        table=lambda: table,
        warnings=lambda: [said, *result.attrs["warnings"].splitlines()],
        source=lambda: json.loads(result.attrs.get("trend_source", "null")),
        stations=lambda: None,
    )


class _SavedPeaks:
    """The peaks and findings of a saved map.

    It has no values at the facilities, so each takes its cell's. Nor has it the stations that never
    reported, which come from the findings that the journal stored for its revision.
    """

    def __init__(self, pipeline: Pipeline, state: EventState, result: xr.Dataset) -> None:
        self._result = result
        self._mapped = {mapped.column: mapped for mapped in columns_of(result)}
        self._mesh = require_mesh(result)
        self.stored = read_findings(pipeline.journal, state.id, state.revision)
        description = pipeline.maps.description
        if self.stored:
            description = pipeline.journal.place_list(self.stored.place_list)
        self._places: Places = places_described(description, self._mesh)
        names = result["station"].values
        lon = result["station_lon"].values
        lat = result["station_lat"].values
        self._reported_count = len(names)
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
            of_all = np.append(of_zones, self.peaks_of(FACILITY, column).values)
            highest[places.by_column[column]] = of_all[places.by_column[column]]
            is_whole[: len(of_zones)] &= is_zone_whole
        verdicts = judge(places, PlaceValues(highest, is_whole), evidence).verdicts
        no_alerts = np.zeros(len(places), np.int64)
        none_left_out = np.zeros(len(evidence.status), bool)
        return Findings(places, verdicts, no_alerts, self._stations, evidence.status, none_left_out)

    def peaks_of(self, kind: str, column: Column) -> Peaks:
        readings = np.full(len(self._stations), np.nan)
        mapped = self._mapped.get(column)
        if mapped is None:
            return Peaks(None, readings, False)
        is_in_map = stations_in_map(self._result)
        readings[: self._reported_count] = np.where(is_in_map, mapped.at_stations.values, np.nan)
        values: Any = mapped.values.variable
        if kind != ZONE:
            points = self._places.facilities
            positions = zip(points.lon, points.lat, strict=True) if points else ()
            values = [self._cell_value(values, *position) for position in positions]
        return Peaks(values, readings, bool(mapped.estimated_from))

    def _cell_value(self, plane: Any, lon: float, lat: float) -> float:
        cell = _cell_at(self._mesh, lon, lat)
        return np.nan if cell is None else float(plane[cell])


def _cell_at(mesh: Mesh, lon: float, lat: float) -> tuple[int, int] | None:
    """Its row and column; None outside the mesh."""
    if not (math.isfinite(lon) and math.isfinite(lat)):
        return None
    row, column = mesh.locate(lon, lat)
    return None if row < 0 else (int(row), int(column))


class Views:
    """The answers of an event's routes `at`, `zones`, `facilities`, `stations` and `alerts`."""

    def __init__(self, pipeline: Pipeline, archive: Archive) -> None:
        self._pipeline = pipeline
        self._archive = archive

    def cell(
        self, state: EventState, lon: float, lat: float, revision: int | None
    ) -> dict[str, Any]:
        with showing(self._pipeline, self._archive, state, revision) as shown:
            cell = _cell_at(shown.mesh, lon, lat)
            if cell is None:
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
        not_spectra = {c.name: i for i, c in enumerate(shown.planes) if c.period_s is None}
        stations = self._pipeline.stations
        rows = _station_rows(table, shown.findings, not_spectra)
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
        return _with_outcomes(journal.alerts_of(state.id), journal.acknowledgements(state.id))


def _with_outcomes(
    messages: list[dict[str, Any]], acknowledged: dict[int, Any]
) -> list[dict[str, Any]]:
    """The alerts among these, each with its withdrawal and its acknowledgement."""
    alerts = {body["number"]: body for body in messages if body.get("type", ALERT) == ALERT}
    for body in messages:
        if body.get("withdraws") in alerts:
            withdrawal = {name: body[name] for name in ("number", "time", "value")}
            alerts[body["withdraws"]]["withdrawn"] = withdrawal
    for number in acknowledged.keys() & alerts.keys():
        alerts[number]["acknowledged"] = acknowledged[number]
    return list(alerts.values())


def _station_rows(
    table: StationTable, findings: Findings, readings: dict[str, int]
) -> list[dict[str, Any]]:
    """The table's stations, and those that are missing.

    `readings` has the name of each measure that is wanted, and its index in `table.readings`.
    """
    columns = {
        "station": table.name,
        "status": table.status,
        "reason": table.reason,
        "lon": table.lon,
        "lat": table.lat,
    }
    columns |= {name: table.readings[index] for name, index in readings.items()}
    defaults = {"si": None, "lower_bound": False}  # every row has these, even if the map has no SI
    rows: dict[str, dict[str, Any]] = {}
    for cells in zip(*(column.tolist() for column in columns.values()), strict=True):
        name = cells[0]
        rows[name] = defaults | dict(zip(columns, cells, strict=True))

    stations = findings.stations
    missing = np.flatnonzero(findings.is_missing)
    for index in sorted(missing, key=lambda index: stations.names[index]):
        name = stations.names[index]
        row = rows.get(name)
        if row and row["status"] in IN_MAP:
            row["lower_bound"] = True
            continue
        is_awaited = findings.status[index] == Status.AWAITED
        reason = "not yet due" if is_awaited else "overdue"
        rows[name] = {
            "station": name,
            "status": "awaited" if is_awaited else "silent",
            "reason": row["reason"] if row else reason,
            "lon": stations.lon[index],
            "lat": stations.lat[index],
            **defaults,
            **dict.fromkeys(readings),
        }
    return list(rows.values())

"""What the dashboard shows of one event: its map, a part of that, a cell, a station.

Each public method gives the answer of the route of that name under `/v1/page/`, whose fields are in
docs/openapi.yaml. Inside `showing`, the compute loop may be waiting for the event. So a method only
copies what it needs there, and draws the picture or runs an engine afterwards.
"""

import json
import math
from functools import lru_cache
from typing import Any

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.mesh import Box, Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import IN_MAP, SUSPECT, USED
from shakemesh.core.measures.completion import ESTIMATED
from shakemesh.core.measures.products import INTENSITY, MMI, Products, first_choice
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.impact import verdicts
from shakemesh.impact.evidence import Status
from shakemesh.impact.places import FACILITY, ZONE, Places
from shakemesh.impact.thresholds import Threshold
from shakemesh.interpolation.engine import Engine
from shakemesh.interpolation.result.view import StationTable
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reports import to_observations
from shakemesh.live.store.archive import Archive
from shakemesh.live.web import picture
from shakemesh.live.web.overview import described_places, verdict_codes
from shakemesh.live.web.picture import UnknownGround, unknown_ground
from shakemesh.live.web.timeline import Timeline
from shakemesh.live.web.views import Shown, Views, showing
from shakemesh.writers.drawing.colours import Scale

_MOST_REPORTS = 60  # in a station's history
_MOST_NAMED = 3  # of a place's missing stations
_DECIMALS = 4  # of readings and peaks, to keep answers small
_DEGREE_DECIMALS = 6  # a tenth of a metre
_MOST_LON = 540  # degrees; a map that is dragged past 180° counts on, for up to a whole turn
_MOST_LAT = 85.1  # degrees; Web Mercator ends at 85.05


class EventPage:
    def __init__(self, pipeline: Pipeline, archive: Archive, timeline: Timeline) -> None:
        self._pipeline = pipeline
        self._archive = archive
        self._timeline = timeline
        self._views = Views(pipeline, archive)

    @property
    def _marks(self) -> dict[Column, list[float]]:
        """The thresholds that are marked on each measure's legend."""
        return _marks_by_column(
            self._pipeline.places, tuple(self._pipeline.config.default_thresholds)
        )

    def view(self, state: EventState, measure: str, revision: int | None) -> dict[str, Any]:
        """Picture, legend, stations and places of one revision."""
        with showing(self._pipeline, self._archive, state, revision) as shown:
            table = shown.table()
            columns = tuple(shown.planes)
            place_peaks = _place_peaks(shown)
            warnings = shown.warnings()
            source = shown.source()
            column = self._column(shown, measure)
            box = picture.drawn_box(shown.mesh)
            cells = picture.cells_under(shown.mesh, shown.planes[column], box) if column else None
            strongest = self._strongest(shown, table)
        drawn: dict[str, Any] = {"measure": None, "image": None, "legend": None}
        readings = np.full(len(table.name), np.nan)
        scale = None
        if column and cells:
            marks = self._marks.get(column, [])
            scale = picture.fixed_scale(column, marks)
            readings = table.readings[columns.index(column)]
            unknown = self._unknown_ground(shown, state)
            drawn["measure"] = column.name
            drawn["image"] = picture.image(cells, scale, unknown)
            drawn["legend"] = picture.legend(scale, marks)
            drawn["legend"]["unknown"] = picture.UNKNOWN_COLOUR if unknown else None
        published_us = self._pipeline.journal.published_us(state.id, shown.state.revision)
        return shown.state.summary() | drawn | {
            "stations": int(np.isin(table.status, IN_MAP).sum()),
            "updated": iso_time(published_us or shown.state.updated_us),
            "bbox": box,
            "measures": [_described(c, c in shown.estimates) for c in columns],
            "warnings": warnings,
            "source": _source(shown.state, source),
            "strongest": strongest,
            "places": self._places(shown.findings, place_peaks),
            "stations_table": _station_columns(table, shown.findings, readings, scale),
        }  # fmt: skip

    def detail(
        self, state: EventState, measure: str, revision: int | None, box: Box
    ) -> dict[str, Any]:
        """The picture of one box, for a page that has zoomed in."""
        west, south, east, north = box
        if not (
            -_MOST_LON <= west < east <= _MOST_LON and -_MOST_LAT <= south < north <= _MOST_LAT
        ):
            raise InputError("the box must be west, south, east and north, in degrees")
        with showing(self._pipeline, self._archive, state, revision) as shown:
            column = self._column(shown, measure)
            if column is None:
                return {"image": None}
            cells = picture.cells_under(shown.mesh, shown.planes[column], box)
        scale = picture.fixed_scale(column, self._marks.get(column, []))
        image = picture.image(cells, scale, self._unknown_ground(shown, state))
        return {"image": image, "bbox": box, "revision": shown.state.revision}

    def cell(
        self, state: EventState, measure: str, revision: int | None, lon: float, lat: float
    ) -> dict[str, Any]:
        values = self._views.cell(state, lon, lat, revision)
        with showing(self._pipeline, self._archive, state, revision) as shown:
            column = self._column(shown, measure)
            stations = shown.stations()
        outline, centre = _outline_and_centre(shown.mesh, lon, lat)
        unknown = self._unknown_ground(shown, state)
        cell = shown.mesh.locate([lon], [lat])
        facts: dict[str, Any] = {
            "values": values,
            "outline": outline,
            "measure": column.name if column else None,
            "is_unknown": bool(unknown and unknown.at(*cell).item()),
        }
        if column and stations and not math.isnan(values.get(column.name, math.nan)):
            facts |= self._sigma_and_amplification(shown.state, column, stations, centre)
        return facts | {"revision": values["revision"]}

    def station(
        self, state: EventState | None, measure: str, revision: int | None, name: str
    ) -> dict[str, Any]:
        """Its latest reports: in the event, or with no `state` in any.

        `values` are those that the event's map uses, or else those of its last report.
        """
        until = None
        if state:
            until = state.id, state.revision if revision is None else revision
        reports = self._pipeline.journal.history_of(name, until, _MOST_REPORTS)
        faults = self._pipeline.stations.faults(name)
        if not reports:
            return {"measures": [], "values": {}, "history": [], "measure": None, "faults": faults}
        rows = to_observations(reports, "")
        products = Products.of(rows.columns, rows.values)
        columns = products.outputs
        series = products.at_stations(rows.values_for(products.reported))
        values = dict(zip(columns, series[:, -1].tolist(), strict=True))
        if state:
            values |= self._mapped_readings(state, revision, name)
        column = next((c for c in columns if c.name == measure), columns[0])
        times = (iso_time(report.time_us) for report in reports)
        return {
            "measures": [_described(c, products.is_estimate(c)) for c in columns],
            "values": {c.name: value for c, value in values.items()},
            "measure": column.name,
            "faults": faults,
            "history": list(zip(times, series[columns.index(column)].tolist(), strict=True)),
        }

    def _places(self, findings: Findings, peaks: Floats) -> dict[str, Any]:
        """In the backdrop's order; or in that of `listed`, if the revision had other places."""
        places = findings.places
        # Missing stations are named only for silent places and for exceeded zones. Every place
        # that still waits has some too, but those would be thousands of names.
        is_zone = np.arange(len(places)) < len(places.zones)
        is_exceeded_zone = is_zone & (findings.verdicts == verdicts.EXCEEDED)
        is_named = (findings.verdicts == verdicts.SILENT) | is_exceeded_zone
        missing = {}
        if is_named.any():
            around = places.around(findings.stations, keep=False)
            missing = findings.missing_by_place(around, np.flatnonzero(is_named).tolist())
        maps = self._pipeline.maps  # taken once, since a reload replaces it
        return {
            "place_list": maps.place_list,
            "listed": None if places is maps.places else described_places(places),
            "codes": verdict_codes(findings),
            "peaks": peaks.round(_DECIMALS).tolist(),
            "missing": {
                index: {"count": len(names), "names": names[:_MOST_NAMED]}
                for index, names in missing.items()
            },
        }

    def _unknown_ground(self, shown: Shown, latest: EventState) -> UnknownGround | None:
        is_under_way = latest.open or shown.state.revision < latest.revision
        # With no list of stations, more may yet report from anywhere.
        may_spread = is_under_way and not self._pipeline.config.listed_places
        return unknown_ground(shown.mesh, shown.findings, may_spread)

    def _strongest(self, shown: Shown, table: StationTable) -> dict[str, Any] | None:
        """The highest peak in the measure that alerts go by, and the highest intensity.

        One faulty sensor must not place the earthquake, so a suspect that reads higher is given
        beside the others' highest.
        """
        columns = tuple(shown.planes)
        held = shown.peaks if isinstance(shown.peaks, EventMap) else None  # None for a saved map
        if held and held.peaks is not held.engine:  # the picture is of latest values, not of peaks
            table = held.peaks.view().station_table()
            columns = held.peaks.view().outputs
        if held:
            self._timeline.note(held, table.name[table.status == SUSPECT].tolist())

        def highest(column: Column | None, status: str) -> dict[str, Any] | None:
            if column is None or column not in columns:
                return None
            index = columns.index(column)
            values = np.where(table.status == status, table.readings[index], np.nan)
            if np.isnan(values).all():
                return None
            row = int(np.nanargmax(values))
            is_estimate = column in shown.estimates or table.basis[index, row] == ESTIMATED
            return {
                "station": table.name[row],
                "lon": table.lon[row],
                "lat": table.lat[row],
                "measure": column.name,
                "value": float(values[row]),
                "is_estimate": bool(is_estimate),
            }

        judged = self._column(shown, "")
        readings = []
        for column in dict.fromkeys([judged, INTENSITY, MMI]):
            if reading := highest(column, USED):
                readings.append(reading)
        if not readings:
            return None
        suspect = highest(judged, SUSPECT)
        reads_higher = suspect is not None and suspect["value"] > readings[0]["value"]
        return {
            "readings": readings,
            "suspect": suspect if reads_higher else None,
            "shock_time": _shock_time(held, readings[0]["station"]) if held else None,
        }

    def _mapped_readings(
        self, state: EventState, revision: int | None, station: str
    ) -> dict[Column, float]:
        with showing(self._pipeline, self._archive, state, revision) as shown:
            table = shown.table()
        rows = np.flatnonzero(table.name == station)
        if not len(rows):
            return {}
        return dict(zip(shown.planes, table.readings[:, rows[0]].tolist(), strict=False))

    def _column(self, shown: Shown, measure: str) -> Column | None:
        """The one asked for; else the first that has a threshold; else the usual first choice."""
        columns = tuple(shown.planes)
        wanted = [c for c in columns if c.name == measure]
        wanted += [column for column in self._marks if column in columns]
        if wanted:
            return wanted[0]
        if not columns:
            return None
        return first_choice(columns, lambda column: column in shown.estimates)

    def _sigma_and_amplification(
        self, state: EventState, column: Column, stations: Observations, centre: list[float]
    ) -> dict[str, float]:
        """From an engine of one point, so that the event's own is not held up."""
        options = dict(self._pipeline.config.options)
        options |= {"uncertainty": True, "layers": True, "measures": [column.name], "mask": None}
        if options.get("vs30") is None and not np.isnan(stations.vs30).all():
            options["vs30"] = "stations"  # a mesh does so by default, but points do not
        if state.earthquake:
            options["earthquake"] = json.loads(state.earthquake)
        lon, lat = centre
        engine = Engine(Points.at(np.array([lon]), np.array([lat])), **options)
        engine.update(stations)
        result = engine.snapshot()
        found = {}
        for layer in ("sigma", "amplification"):
            name = f"{column.variable}_{layer}"
            if name in result:
                found[layer] = result[name].item()
        return found


@lru_cache(maxsize=1)
def _marks_by_column(places: Places, defaults: tuple[Threshold, ...]) -> dict[Column, list[float]]:
    """Of each measure that has a threshold, in the order of the places."""
    limits = [limit for limit in (*places.limits, *defaults) if not math.isnan(limit.value)]
    columns = dict.fromkeys(limit.column for limit in limits)
    return {column: picture.marks_for(column, limits) for column in columns}


def _place_peaks(shown: Shown) -> Floats:
    """A zone's highest cell or station, and a facility's value, in its threshold's measure."""
    findings = shown.findings
    places = findings.places
    zones = slice(None, len(places.zones))
    facilities = slice(len(places.zones), None)
    peaks = np.full(len(places), np.nan)
    is_mapped = ~findings.is_left_out & ~np.isin(findings.status, (Status.DEAD, Status.EXCLUDED))
    for column, is_judged_by_it in places.by_column.items():
        highest = np.full(len(places), np.nan)
        if is_judged_by_it[zones].any():
            plane, readings, _ = shown.peaks.peaks_of(ZONE, column)
            around = places.around(findings.stations, keep=False)
            highest = around.highest(np.where(is_mapped, readings[: len(is_mapped)], np.nan))
            if plane is not None:
                of_cells, _ = places.highest_in_zones(np.asarray(plane))
                highest[zones] = np.fmax(highest[zones], of_cells)
        if is_judged_by_it[facilities].any():
            values = shown.peaks.peaks_of(FACILITY, column).values
            highest[facilities] = np.nan if values is None else values
        peaks[is_judged_by_it] = highest[is_judged_by_it]
    return peaks


def _shock_time(held: EventMap, station: str) -> str | None:
    """When the station's strongest shock began."""
    begin_s = held.arrivals.strongest.begin_s[held.arrivals.row_of[station]]
    return None if math.isnan(begin_s) else iso_time(round(begin_s * 1e6))


def _station_columns(
    table: StationTable, findings: Findings, readings: Floats, scale: Scale | None
) -> dict[str, list[Any]]:
    """The stations of the table, and then those that are missing and have no row in it."""
    names = table.name.tolist()
    statuses = table.status.tolist()
    reasons = table.reason.tolist()
    row_of = {name: row for row, name in enumerate(names)}
    stations = findings.stations
    unheard = []
    for index in np.flatnonzero(findings.is_missing).tolist():
        is_awaited = findings.status[index] == Status.AWAITED
        row = row_of.get(stations.names[index])
        if row is None:
            unheard.append(index)
            names.append(stations.names[index])
            statuses.append("awaited" if is_awaited else "silent")
            reasons.append("")
        elif is_awaited:  # it has reported, but not for the shaking that is on its way
            statuses[row] = "awaited"
        elif statuses[row] in IN_MAP:
            statuses[row] = "lower bound"
        else:
            statuses[row] = "silent"
    values = np.append(readings, np.full(len(unheard), np.nan))
    return {
        "station": names,
        "status": statuses,
        "reason": reasons,
        "lon": np.append(table.lon, stations.lon[unheard]).round(_DEGREE_DECIMALS).tolist(),
        "lat": np.append(table.lat, stations.lat[unheard]).round(_DEGREE_DECIMALS).tolist(),
        "value": values.round(_DECIMALS).tolist(),
        "band": scale.band_of(values).tolist() if scale else [-1] * len(names),
    }


def _described(column: Column, is_estimate: bool) -> dict[str, Any]:
    return {
        "name": column.name,
        "kind": column.measure_name,
        "title": column.title,
        "japanese_title": column.measure.japanese_title,
        "unit": column.measure.unit,
        "period": column.period_s,
        "damping": column.damping_percent,
        "group": column.variable,
        "is_estimate": is_estimate,
    }


def _source(state: EventState, of_trend: dict[str, Any] | None) -> dict[str, Any] | None:
    """The earthquake as stated, with the rest as fitted. `is_fitted` is of its epicentre."""
    stated: dict[str, Any] = json.loads(state.earthquake or "{}")
    rupture = stated.pop("rupture", None)
    if rupture:  # each corner is a longitude, a latitude and a depth
        stated["outlines"] = [[corner[:2] for corner in ring] for ring in rupture["coordinates"][0]]
    facts = (of_trend or {}) | stated
    if not facts:
        return None
    return facts | {"is_fitted": "lon" not in stated, "has_fault": bool(rupture)}


def _outline_and_centre(
    mesh: Mesh, lon: float, lat: float
) -> tuple[list[list[float]], list[float]]:
    """The four corners and the centre of the cell at this position, each as [lon, lat]."""
    row, column = (int(index) for index in mesh.locate(lon, lat))
    x = mesh.x_axis.position(column + np.array([-0.5, 0.5, 0.5, -0.5, 0]))
    y = mesh.y_axis.position(row + np.array([-0.5, -0.5, 0.5, 0.5, 0]))
    positions = np.column_stack(mesh.to_lonlat(x, y)).tolist()
    return positions[:4], positions[4]

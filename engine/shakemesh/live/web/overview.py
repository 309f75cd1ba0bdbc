"""What the dashboard shows whichever event is chosen: the backdrop, the network and the events.

The backdrop is sent once, with every zone and facility. Other answers give the places' verdicts and
peaks by position in that list, which keeps them small with thousands of places.
"""

import math
import struct
from typing import Any, NamedTuple

import shapely

from shakemesh.core.geometry import geography
from shakemesh.core.geometry.mesh import Box
from shakemesh.core.measures.table import MEASURES
from shakemesh.impact.places import Places
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.web import picture
from shakemesh.live.web.alert_board import AlertBoard
from shakemesh.live.web.timeline import Timeline

_MOST_TOWNS = 1500  # sent to a page
_MOST_EVENTS = 50  # listed, besides those that have unacknowledged alerts
# Outlines are simplified to keep the backdrop small. Each of these counts steps across the mesh.
_ZONE_STEPS = 20_000  # a zone's outline stays within one step
_SHORE_STEPS = 8000  # a shore stays within one step
_ISLAND_STEPS = 1000  # an island or a lake under one step square is left out


class NetworkRow(NamedTuple):
    """It is sent as a list, without these names."""

    station: str
    lon: float
    lat: float
    health: str
    last_contact_s: int | None  # since 1970


class Overview:
    def __init__(self, pipeline: Pipeline, board: AlertBoard, timeline: Timeline) -> None:
        self._pipeline = pipeline
        self._board = board
        self._timeline = timeline
        self._triggered_events = set[str]()  # remembered, to spare the journal

    def backdrop(self) -> dict[str, Any]:
        """All that changes only in a reload."""
        mesh = self._pipeline.config.mesh
        box = picture.drawn_box(mesh)
        west, south, east, north = box
        size_degrees = max(east - west, north - south)
        around = (
            west - size_degrees,
            south - size_degrees,
            east + size_degrees,
            north + size_degrees,
        )
        # Those within the mesh come first, so that they are the last to be left out.
        towns = list(dict.fromkeys([*geography.towns_in(box), *geography.towns_in(around)]))
        return {
            "bbox": box,
            "around": around,
            "mesh": repr(mesh),
            "cell_m": math.sqrt(mesh.cell_areas_km2.mean()) * 1e3,
            "shores": _shores(box, around, size_degrees),
            "towns": [town._asdict() for town in towns[:_MOST_TOWNS]],
            "credit": "Shoreline: GSHHG" + (f" · {geography.CREDIT}" if towns else ""),
            "place_list": self._pipeline.maps.place_list,
            "places": described_places(self._pipeline.places),
            "measures": {name: picture.units_and_classes(x) for name, x in MEASURES.items()},
        }

    def network(self) -> list[NetworkRow]:
        """Every station that is known, where it last reported from or else where it is listed."""
        stations = self._pipeline.stations
        listed = self._pipeline.config.listed_places
        contacts = dict(stations.contacts)  # a copy, since the compute loop adds to them
        muted = stations.muted
        silent = set(stations.silent())
        rows = []
        for name in sorted({*contacts, *listed, *stations.out_of_service}):
            if name in contacts:
                contact_us, packed_position = contacts[name]
                contact_s = contact_us // 10**6
                lon, lat = struct.unpack("<2d", packed_position)
            else:
                contact_s = None
                lon, lat = listed.get(name, (math.nan, math.nan))
            if name in muted:
                health = "out of service"
            elif name in silent:
                health = "silent" if name in contacts else "never heard"
            elif name in stations.wrong_clocks_s:
                health = "wrong clock"
            else:
                health = "working"
            rows.append(NetworkRow(name, lon, lat, health, contact_s))
        return rows

    def events_and_alerts(self) -> dict[str, Any]:
        """The latest events, and older ones for as long as they have unacknowledged alerts."""
        pipeline = self._pipeline
        alerts_version = self._board.version
        pending = self._board.pending()
        states = {state.id: state for state in pipeline.states(_MOST_EVENTS)}
        for event in pending:
            # The page shows a joined event's alerts under the event that it was joined to.
            while event and event not in states:
                state = pipeline.state_of(event)
                if state is None:
                    break
                states[event] = state
                event = state.merged_into
        return {
            "events": [self._event(state) for state in states.values()],
            "pending": pending,
            "alerts_version": alerts_version,
            "verdicts": self._latest_verdicts(),
            "place_list": pipeline.maps.place_list,
        }

    def _event(self, state: EventState) -> dict[str, Any]:
        shocks = self._timeline.shocks(state.id)
        began = shocks[0]["time"] if shocks else iso_time(state.first_us or state.updated_us)
        return state.summary() | {
            "is_routine": self._is_routine(state),
            "began": began,
            "shocks": shocks,
        }

    def _latest_verdicts(self) -> dict[str, Any]:
        """Of each event in memory: a digit for each place, in the backdrop's order."""
        latest = {}
        for held in list(self._pipeline.maps.of.values()):
            state = held.state
            if findings := held.stored_findings:
                latest[state.id] = {"revision": state.revision, "codes": verdict_codes(findings)}
        return latest

    def _is_routine(self, state: EventState) -> bool:
        """Whether nothing in it passed the trigger. Such an event never takes the screen."""
        if state.first_us is not None or state.alerts or state.drill:
            return False
        if state.id not in self._triggered_events and self._pipeline.journal.has_trigger(state.id):
            self._triggered_events.add(state.id)
        return state.id not in self._triggered_events


def _shores(box: Box, around: Box, size_degrees: float) -> list[dict[str, Any]]:
    shores = []
    for is_land, ring in geography.shore_rings(around, geography.resolution_for(box)):
        if len(ring) <= 3:  # too few corners for a closed ring
            continue
        area = shapely.clip_by_rect(shapely.Polygon(ring), *around)
        if shapely.area(area) > (size_degrees / _ISLAND_STEPS) ** 2:
            outline = shapely.simplify(area, size_degrees / _SHORE_STEPS)
            shores.append({"land": is_land, "geometry": _geojson(outline)})
    return shores


def verdict_codes(findings: Findings) -> str:
    """A digit for each place: the position of its verdict in `VERDICTS`."""
    return (findings.verdicts + ord("0")).tobytes().decode()


def described_places(places: Places) -> list[dict[str, Any]]:
    """Zones, then facilities. A facility's `zone` is the index of the first that holds it."""
    shapes: list[dict[str, Any]] = []
    for zone in places.zones:
        assert places.mesh
        west, south, east, north = places.mesh.bbox
        outline = shapely.simplify(zone.area, max(east - west, north - south) / _ZONE_STEPS)
        lon, lat = zone.area.representative_point().coords[0]
        shapes.append({"lon": lon, "lat": lat, "geometry": _geojson(outline)})
    if points := places.facilities:
        zones, facilities = places.zones_holding(points.lon, points.lat)
        first_zone: dict[int, int] = {}
        for facility, index in sorted(zip(facilities.tolist(), zones.tolist(), strict=True)):
            first_zone.setdefault(facility, index)
        positions = zip(points.lon.tolist(), points.lat.tolist(), strict=True)
        for facility, (lon, lat) in enumerate(positions):
            shapes.append({"lon": lon, "lat": lat, "zone": first_zone.get(facility)})
    return [
        {"kind": kind, "name": name, "measure": limit.column.name, "threshold": limit.value} | shape
        for (kind, name), limit, shape in zip(places.keys, places.limits, shapes, strict=True)
    ]


def _geojson(area: Any) -> Any:
    return shapely.geometry.mapping(area)

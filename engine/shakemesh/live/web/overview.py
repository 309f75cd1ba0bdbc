"""The dashboard's overview: its list of alerts, and all else that belongs to no one event."""

import math
import secrets
import struct
import threading
from collections import defaultdict
from typing import Any

import shapely

from shakemesh.core.geometry import geography
from shakemesh.core.measures.table import MEASURES
from shakemesh.impact.places import Places
from shakemesh.live.alerts.messages import ALERT, WITHDRAWAL, Message
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store.outbox import joined_events
from shakemesh.live.web import picture
from shakemesh.live.web.timeline import Timeline

# --------------------------------------------------------------------------------------------------
# The alerts as the dashboard lists them.
#
# An earthquake at a utility fires thousands, so a page is sent only those that have changed since
# it last asked. They are taken from the pipeline's notices: to read them back from the journal
# would compete with the compute loop just when that is busiest.


MOST_ALERTS = 50_000  # some ten shocks at 5,000 places, and about 30 MB
_LISTED_FIELDS = (
    "number", "event", "revision", "time", "drill", "kind", "name", "measure", "threshold",
    "basis", "distance_km", "follows", "suspect", "estimated", "probability",
)  # fmt: skip


class AlertBoard:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)  # a cursor from before a restart means nothing
        self._changes = 0
        # By number, in the order of their last changes, each with the count of changes by then.
        self._rows: dict[int, tuple[int, Message]] = {}
        self._pending: defaultdict[str, set[int]] = defaultdict(set)  # by event
        with self._lock:
            pipeline.listeners.append(self._hear)
            messages = pipeline.journal.latched_alerts(MOST_ALERTS)
            numbers = [body["number"] for body in messages]
            for body in messages:
                self._take(body.get("type", ALERT), body)
            for number, who in pipeline.journal.acknowledgements_of(numbers).items():
                self._take("acknowledged", {"number": number} | who)

    def pending(self) -> dict[str, dict[str, int]]:
        """Of each event, the alerts that are neither acknowledged nor withdrawn."""
        with self._lock:
            return {
                event: {"count": len(numbers), "latest": max(numbers)}
                for event, numbers in self._pending.items()
                if numbers
            }

    @property
    def version(self) -> str:
        return f"{self._run}-{self._changes}"

    def changed(self, event: str, cursor: str) -> dict[str, Any]:
        """The event's alerts that have changed since the answer that gave `cursor`."""
        events = set(joined_events(self._pipeline.journal, event))
        scope = f"{self._run}-{len(events)}"  # an event that is joined brings older alerts
        known_scope, _, count = cursor.rpartition("-")
        is_whole = known_scope != scope or not count.isdecimal() or len(count) > 18
        since = 0 if is_whole else int(count)
        rows = []
        with self._lock:
            for change, row in reversed(self._rows.values()):
                if change <= since:
                    break
                if row["event"] in events:
                    rows.append(row)
            return {"alerts": rows, "is_whole": is_whole, "cursor": f"{scope}-{self._changes}"}

    def _hear(self, notice: Notice) -> None:
        if notice.kind in (ALERT, WITHDRAWAL, "acknowledged"):
            with self._lock:
                self._take(notice.kind, notice.body)

    def _take(self, kind: str, body: Message) -> None:
        if kind == ALERT:
            if body["number"] not in self._rows:
                self._pending[body["event"]].add(body["number"])
                self._put(_listed(body))
            if len(self._rows) > 2 * MOST_ALERTS:
                self._forget_the_oldest()
        elif kind == WITHDRAWAL:
            self._settle(body["withdraws"], "withdrawn", {x: body[x] for x in ("time", "value")})
        else:
            self._settle(body["number"], "acknowledged", {x: body[x] for x in ("time", "by")})

    def _settle(self, number: int, outcome: str, facts: dict[str, Any]) -> None:
        if number in self._rows:
            _, row = self._rows.pop(number)
            self._pending[row["event"]].discard(number)
            self._put(row | {outcome: facts})

    def _put(self, row: Message) -> None:
        self._changes += 1
        self._rows[row["number"]] = self._changes, row

    def _forget_the_oldest(self) -> None:
        """Down to `MOST_ALERTS`. Those that wait for an acknowledgement go last."""
        pending = set().union(*self._pending.values())
        numbers = sorted(self._rows, key=lambda number: (number in pending, number))
        for number in numbers[:-MOST_ALERTS]:
            _, row = self._rows.pop(number)
            self._pending[row["event"]].discard(number)


def _listed(body: Message) -> Message:
    row = {name: body[name] for name in _LISTED_FIELDS if body.get(name) is not None}
    row["value"] = body.get("value", body.get("max"))  # the first release's had only `max`
    if stations := body.get("stations"):
        row["station"] = stations[0]["station"]
    return row


# --------------------------------------------------------------------------------------------------
# What the dashboard shows whatever the event: the backdrop, the network, events and alerts.


_MOST_TOWNS = 1500  # sent to a page
_MOST_EVENTS = 50  # listed, besides those that have unacknowledged alerts
_OUTLINE_STEPS = 20_000  # across the mesh; a zone's outline is simplified to one of them


class Overview:
    def __init__(self, pipeline: Pipeline, board: AlertBoard, timeline: Timeline) -> None:
        self._pipeline = pipeline
        self._board = board
        self._timeline = timeline
        self._shook = set[str]()

    def backdrop(self) -> dict[str, Any]:
        config = self._pipeline.config
        box = picture.drawn_box(config.mesh)
        west, south, east, north = box
        margin = max(east - west, north - south)
        around = west - margin, south - margin, east + margin, north + margin
        shores = [
            (land, shapely.clip_by_rect(shapely.Polygon(ring), *around))
            for land, ring in geography.shore_rings(around, geography.resolution_for(box))
            if len(ring) > 3
        ]
        nearby = dict.fromkeys([*geography.towns_in(box), *geography.towns_in(around)])
        return {
            "bbox": box,
            "around": around,
            "mesh": repr(config.mesh),
            "cell_m": math.sqrt(config.mesh.cell_areas_km2.mean()) * 1e3,
            "shores": [
                {"land": land, "geometry": _geojson(shapely.simplify(area, margin / 8000))}
                for land, area in shores
                if shapely.area(area) > (margin / 1000) ** 2
            ],
            "towns": [town._asdict() for town in list(nearby)[:_MOST_TOWNS]],
            "credit": "Shoreline: GSHHG" + (f" · {geography.CREDIT}" if nearby else ""),
            "place_list": self._pipeline.maps.place_list,
            "places": described_places(self._pipeline.places),
            "measures": {name: picture.units_and_classes(x) for name, x in MEASURES.items()},
        }

    def network(self) -> list[tuple[str, float, float, str, int | None]]:
        """Each station's name, place, health, and last contact in seconds of the epoch."""
        stations = self._pipeline.stations
        listed = self._pipeline.config.listed_places
        contacts = dict(stations.contacts)
        muted = stations.muted
        rows = []
        silent = set(stations.silent())
        for name in sorted({*contacts, *listed, *stations.out_of_service}):
            at_us, packed = contacts.get(name, (0, b""))
            place = struct.unpack("<2d", packed) if packed else listed.get(name, (math.nan,) * 2)
            if name in muted:
                health = "out of service"
            elif name in silent:
                health = "silent" if at_us else "never heard"
            else:
                health = "wrong clock" if name in stations.wrong_clocks_s else "working"
            rows.append((name, place[0], place[1], health, at_us // 10**6 or None))
        return rows

    def events_and_alerts(self) -> dict[str, Any]:
        """An alert stays, across events and restarts, at least until it is acknowledged."""
        pipeline = self._pipeline
        alerts_version = self._board.version
        pending = self._board.pending()
        states = {state.id: state for state in pipeline.states(_MOST_EVENTS)}
        for name in pending:
            while name and name not in states and (state := pipeline.state_of(name)):
                states[name] = state
                name = state.merged_into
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
        if state.first_us is not None or state.alerts or state.drill or state.id in self._shook:
            return False
        if self._pipeline.journal.has_trigger(state.id):
            self._shook.add(state.id)
        return state.id not in self._shook


def verdict_codes(findings: Findings) -> str:
    """A digit for each place: the position of its verdict in `VERDICTS`."""
    return (findings.verdicts + ord("0")).tobytes().decode()


def described_places(places: Places) -> list[dict[str, Any]]:
    """Each facility has the position of the first `zone` that holds it, if one does."""
    shapes: list[dict[str, Any]] = []
    for area in (zone.area for zone in places.zones):
        assert places.mesh
        west, south, east, north = places.mesh.bbox
        outline = shapely.simplify(area, max(east - west, north - south) / _OUTLINE_STEPS)
        lon, lat = area.representative_point().coords[0]
        shapes.append({"lon": lon, "lat": lat, "geometry": _geojson(outline)})
    if points := places.facilities:
        zones, held = places.zones_holding(points.lon, points.lat)
        zone_of = dict(sorted(zip(held.tolist(), zones.tolist(), strict=True), reverse=True))
        positions = enumerate(zip(points.lon.tolist(), points.lat.tolist(), strict=True))
        shapes += [{"lon": lon, "lat": lat, "zone": zone_of.get(n)} for n, (lon, lat) in positions]
    return [
        {"kind": kind, "name": name, "measure": limit.column.name, "threshold": limit.value} | shape
        for (kind, name), limit, shape in zip(places.keys, places.limits, shapes, strict=True)
    ]


def _geojson(area: Any) -> Any:
    return shapely.geometry.mapping(area)

"""The HTTP interface. docs/openapi.yaml describes every route and field.

FastAPI runs a plain `def` route in a pool of threads, and an `async def` one on the event loop that
also takes the reports. So a route that may wait for a lock or the journal is either a plain one, or
does that part with `run_in_threadpool`.
"""

import shutil
import tempfile
import time
from asyncio import wrap_future
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, PlainTextResponse, Response, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from shakemesh.core.errors import InputError, MissingExtraError
from shakemesh.live.commands import Commands
from shakemesh.live.config import Refusal
from shakemesh.live.delivery.notifier import Notifier
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.events.state import EventState
from shakemesh.live.health import Health
from shakemesh.live.impact_requests import ImpactRequests
from shakemesh.live.inputs import http
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reloading import Reloader
from shakemesh.live.store.archive import Archive
from shakemesh.live.telemetry import to_json
from shakemesh.live.web.alert_board import MOST_ALERTS, AlertBoard
from shakemesh.live.web.downloads import Downloads
from shakemesh.live.web.guard import IS_HEAD, Guard
from shakemesh.live.web.page_routes import TileServer, add_event_page, add_page
from shakemesh.live.web.stream import MOST_CLIENTS, Broadcast
from shakemesh.live.web.timeline import Timeline
from shakemesh.live.web.views import Views
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.tables.decoding import decode, parse_json

_MOST_BODY_BYTES = 4 << 20  # of an earthquake with its fault, or of alert numbers
_MOST_EVENTS = 100_000  # in one list
_MOST_ID_DIGITS = 17  # of a Last-Event-ID, so that it fits SQLite's integers
_TABLE_MEDIA = {"csv": "text/csv", "geojson": "application/geo+json"}


def make_app(
    pipeline: Pipeline,
    archive: Archive,
    broadcast: Broadcast,
    health: Health,
    token: str | None,
    tiles: TileServer | None,
    outbox: Outbox,
    notifier: Notifier | None,
    impact_requests: ImpactRequests | None,
    reloader: Reloader,
) -> Guard:
    app = FastAPI(openapi_url=None)  # its documentation pages would load from a CDN
    _add_errors(app)
    board = AlertBoard(pipeline)
    timeline = Timeline(pipeline)
    add_page(app, pipeline, health, tiles, board, timeline)
    _add_acknowledgements(app, pipeline)
    _add_operations(app, pipeline, health, reloader)
    _add_outbox(app, outbox, notifier)
    _add_stations(app, pipeline)
    _add_stream(app, broadcast)
    _add_events(app, pipeline, archive, impact_requests, timeline)
    reports = http.ReportsRoute(pipeline.gate, pipeline.config)
    app.router.add_route(http.PATH, reports, ["POST"])  # type: ignore[arg-type]

    def shortcut(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        """Reports skip FastAPI's routing, since they come by the thousand."""
        is_reports = scope["path"] == http.PATH and scope.get("method") == "POST"
        handler = reports if is_reports else app
        return handler(scope, receive, send)

    return Guard(shortcut, token, tiles.url if tiles else None)


def _json(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json(value), status, headers, "application/json")


async def _json_body(request: Request) -> Any:
    body = await http.read_body(request.scope, request.receive, _MOST_BODY_BYTES)
    return parse_json(decode(InputFile("the body", body)), "the body")


def _add_errors(app: FastAPI) -> None:
    @app.exception_handler(Refusal)
    async def refused(_: Request, error: Refusal) -> Response:
        may_pass = error.status in (429, 507)  # the service is busy, or its disk is full
        headers = {"retry-after": "1"} if may_pass else None
        return _json({"error": str(error)}, error.status, headers)

    @app.exception_handler(InputError)
    async def bad_input(_: Request, error: InputError) -> Response:
        return _json({"error": str(error)}, 400)

    @app.exception_handler(MissingExtraError)
    async def missing_extra(_: Request, error: MissingExtraError) -> Response:
        return _json({"error": str(error)}, 501)


def _add_operations(app: FastAPI, pipeline: Pipeline, health: Health, reloader: Reloader) -> None:
    @app.get("/healthz")
    async def liveness() -> Response:
        return PlainTextResponse("ok\n")

    @app.get("/readyz")
    async def readiness() -> Response:
        if health.why_not_ready():  # this needs no token, so /v1/status has the cause
            return PlainTextResponse("not ready\n", 503)
        return PlainTextResponse("ready\n")

    @app.get("/v1/status")
    def status() -> Response:
        return _json(health.status())

    @app.post("/v1/reload")
    def reload() -> Response:
        return _json(reloader.reload())

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(pipeline.metrics.registry), media_type=CONTENT_TYPE_LATEST)


def _add_acknowledgements(app: FastAPI, pipeline: Pipeline) -> None:
    commands = Commands(pipeline)

    @app.post("/v1/alerts/{number}/acknowledge")
    def acknowledge(number: int, by: str = "") -> Response:
        return _json(commands.acknowledge([number], by)[0])

    @app.post("/v1/alerts/acknowledge")
    async def acknowledge_many(request: Request, by: str = "") -> Response:
        numbers = await _json_body(request)
        is_list = isinstance(numbers, list) and len(numbers) <= 2 * MOST_ALERTS
        if not (is_list and all(type(number) is int for number in numbers)):
            raise InputError(f"send a JSON list of up to {2 * MOST_ALERTS:,} alert numbers")
        acknowledged = await run_in_threadpool(commands.acknowledge, numbers, by)
        return _json({"acknowledged": len(acknowledged)})


def _add_stations(app: FastAPI, pipeline: Pipeline) -> None:
    commands = Commands(pipeline)

    @app.get("/v1/stations")
    def stations() -> Response:
        return _json(pipeline.stations.table())

    @app.post("/v1/stations/exclude")
    def exclude(station: str) -> Response:
        commands.set_out_of_service(station, True)
        return _json({"station": station, "in_service": False})

    @app.post("/v1/stations/restore")
    def restore(station: str) -> Response:
        commands.set_out_of_service(station, False)
        return _json({"station": station, "in_service": station not in pipeline.stations.muted})


def _add_stream(app: FastAPI, broadcast: Broadcast) -> None:
    @app.get("/v1/stream")
    async def stream(request: Request, revisions: bool = True) -> Response:
        if len(broadcast) >= MOST_CLIENTS:
            raise Refusal(f"over the limit of {MOST_CLIENTS} stream clients", 429)
        last = request.headers.get("last-event-id", "")
        last_alert = int(last) if last.isdecimal() and len(last) <= _MOST_ID_DIGITS else None
        messages = () if IS_HEAD in request.scope else broadcast.messages(last_alert, revisions)
        headers = {"x-accel-buffering": "no"}  # else nginx holds alerts until its buffer is full
        return StreamingResponse(messages, headers=headers, media_type="text/event-stream")


def _add_events(
    app: FastAPI,
    pipeline: Pipeline,
    archive: Archive,
    impact_requests: ImpactRequests | None,
    timeline: Timeline,
) -> None:
    commands = Commands(pipeline)
    views = Views(pipeline, archive)
    downloads = Downloads(pipeline, archive, impact_requests)

    def state_of(event: str) -> EventState:
        if state := pipeline.state_of(event):
            return state
        raise Refusal(f"there is no event {event[:200]!r}", 404)

    def event_named_like_route(event: str, route: str) -> Response | None:
        """The summary of an event whose own id ends like a route, such as `quake/zones`.

        Only the routes that came after the first release ask this, so that they hide no event that
        could be fetched before them.
        """
        if pipeline.state_of(event):
            return None
        state = pipeline.state_of(f"{event}/{route}")
        return _json(state.summary()) if state else None

    def places(event: str, route: str, kind: str) -> Response:
        if other_event := event_named_like_route(event, route):
            return other_event
        return _json([row for row in views.places(state_of(event)) if row["kind"] == kind])

    add_event_page(app, pipeline, archive, timeline, state_of)
    _add_impact(app, impact_requests, state_of, event_named_like_route)

    @app.get("/v1/events")
    def events(limit: int = 1000) -> Response:
        most = min(max(limit, 0), _MOST_EVENTS)
        return _json([state.summary() for state in pipeline.states(most)])

    # An id may hold a slash, so these come before the bare id.
    @app.get("/v1/events/{event:path}/at")
    def at(event: str, lon: float, lat: float, revision: int | None = None) -> Response:
        return _json(views.cell(state_of(event), lon, lat, revision))

    @app.get("/v1/events/{event:path}/map.{ending}")
    def current_map(
        event: str,
        ending: str,
        measure: str | None = None,
        revision: int | None = None,
        language: str = "en",
    ) -> Response:
        return downloads.map(state_of(event), ending, measure, revision, language)

    @app.get("/v1/events/{event:path}/places.csv")
    def places_table(event: str, revision: int | None = None) -> Response:
        other_event = event_named_like_route(event, "places.csv")
        return other_event or downloads.places(state_of(event), revision)

    @app.get("/v1/events/{event:path}/alerts")
    def alerts(event: str) -> Response:
        return _json(views.alerts(state_of(event)))

    @app.get("/v1/events/{event:path}/zones")
    def zones(event: str) -> Response:
        return places(event, "zones", "zone")

    @app.get("/v1/events/{event:path}/facilities")
    def facilities(event: str) -> Response:
        return places(event, "facilities", "facility")

    @app.get("/v1/events/{event:path}/stations")
    def stations(event: str) -> Response:
        other_event = event_named_like_route(event, "stations")
        return other_event or _json(views.stations(state_of(event)))

    @app.post("/v1/events/{event:path}/exclude")
    def exclude(event: str, station: str) -> Response:
        return _json(commands.set_excluded(state_of(event).id, station, True).summary())

    @app.post("/v1/events/{event:path}/restore")
    def restore(event: str, station: str) -> Response:
        return _json(commands.set_excluded(state_of(event).id, station, False).summary())

    @app.put("/v1/events/{event:path}/earthquake")
    async def locate(event: str, request: Request) -> Response:
        facts = await _json_body(request)
        if not isinstance(facts, dict):
            raise InputError("send a JSON object of lon, lat, depth_km and magnitude")
        state = await run_in_threadpool(lambda: commands.set_earthquake(state_of(event).id, facts))
        return _json(state.summary())

    @app.delete("/v1/events/{event:path}/earthquake")
    def forget_location(event: str) -> Response:
        return _json(commands.set_earthquake(state_of(event).id, None).summary())

    @app.get("/v1/events/{event:path}")
    def one_event(event: str) -> Response:
        return _json(state_of(event).summary())


def _add_outbox(app: FastAPI, outbox: Outbox, notifier: Notifier | None) -> None:
    @app.get("/v1/outbox")
    def listed(limit: int = 100) -> Response:
        now_s = time.monotonic()
        return _json({"ways": outbox.status(now_s), **outbox.entries(max(limit, 0), now_s)})

    @app.post("/v1/outbox/resend")
    def resend(way: str, entry: int | None = None) -> dict[str, int]:
        return {"queued": outbox.send_again(way, entry, time.monotonic())}

    @app.post("/v1/outbox/drop")
    def drop(way: str, entry: int | None = None) -> dict[str, int]:
        return {"dropped": outbox.drop(way, entry, time.monotonic())}

    @app.post("/v1/outbox/test", status_code=202)
    def test(way: str | None = None) -> dict[str, list[str]]:
        if notifier is None:
            raise Refusal("no recipient is set up: serve with --notify", 404)
        return {"queued_for": notifier.send_test(way)}


class _LargeFile(FileResponse):
    chunk_size = 1 << 20  # each chunk takes Python's lock from the compute loop several times


def _add_impact(
    app: FastAPI,
    impact_requests: ImpactRequests | None,
    state_of: Callable[[str], EventState],
    event_named_like_route: Callable[[str, str], Response | None],
) -> None:
    async def requests_and_state(event: str) -> tuple[ImpactRequests, EventState]:
        state = await run_in_threadpool(state_of, event)
        if impact_requests is None:
            raise Refusal("no impact is set up: serve with --population or --assets", 404)
        return impact_requests, state

    async def summary(event: str, revision: int | None, may_lag: bool) -> Response:
        requests, state = await requests_and_state(event)
        answer = await wrap_future(requests.ask(state, revision, may_lag))
        return Response(answer, media_type="application/json")

    async def table(event: str, name: str, ending: str, revision: int | None) -> Response:
        requests, state = await requests_and_state(event)
        if ending not in _TABLE_MEDIA:
            raise Refusal(f"a table of impact is one of {', '.join(_TABLE_MEDIA)}", 404)
        path = Path(tempfile.mkdtemp(prefix="shakemesh-"), f"{name}.{ending}")
        tidy = BackgroundTask(shutil.rmtree, path.parent, ignore_errors=True)
        try:
            written_revision = await wrap_future(requests.write(state, revision, path))
        except BaseException:
            shutil.rmtree(path.parent, ignore_errors=True)
            raise
        headers = {"shakemesh-revision": str(written_revision)}
        return _LargeFile(path, headers=headers, media_type=_TABLE_MEDIA[ending], background=tidy)

    @app.get("/v1/page/impact")
    async def for_pages(event: str, revision: int | None = None) -> Response:
        return await summary(event, revision, may_lag=True)

    @app.get("/v1/events/{event:path}/impact")
    async def impact(event: str, revision: int | None = None) -> Response:
        other_event = await run_in_threadpool(event_named_like_route, event, "impact")
        return other_event or await summary(event, revision, may_lag=False)

    @app.get("/v1/events/{event:path}/impact.{ending}")
    async def zones(event: str, ending: str, revision: int | None = None) -> Response:
        other_event = await run_in_threadpool(event_named_like_route, event, f"impact.{ending}")
        return other_event or await table(event, "zones", ending, revision)

    @app.get("/v1/events/{event:path}/assets.{ending}")
    async def assets(event: str, ending: str, revision: int | None = None) -> Response:
        other_event = await run_in_threadpool(event_named_like_route, event, f"assets.{ending}")
        return other_event or await table(event, "assets", ending, revision)

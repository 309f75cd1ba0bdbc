"""The dashboard's files, and the routes that are its own.

All open pages share their answers, which are made no more often than the service can afford. Each
is kept with the version of the data that it was made from. After making one, the service rests for
a multiple of the CPU time that it took, and meanwhile gives out the kept answers even if they are
outdated. An answer that has never been made is made at once, and so is every one after a reload.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import pydantic_core
from fastapi import FastAPI
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles

from shakemesh.live.events.state import EventState
from shakemesh.live.health import Health
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store.archive import Archive
from shakemesh.live.web.alert_board import AlertBoard
from shakemesh.live.web.event_page import EventPage
from shakemesh.live.web.overview import Overview
from shakemesh.live.web.timeline import Timeline
from shakemesh.writers.drawing.figures import japanese_font_path

_MOST_KEPT = 40  # answers
_REST_PER_WORK = 60  # seconds of rest for each second of CPU time
_LEAST_REST_S = 0.2
_LONGEST_REST_S = 4.0  # under `PICTURE_LATE_S` in status.js, at which a page says it is behind
_STILL_WANTED_S = 1.5  # an answer that no page has asked for in this time loses its turn
_DASHBOARD = Path(str(resources.files("shakemesh.live.web") / "dashboard"))
_NETWORK_EVERY_S = 3  # how often the list of the stations' health is made anew


class _Kept(NamedTuple):
    version: Hashable
    made_s: float
    answer: bytes


def encoded(answer: Any) -> bytes:
    """As JSON, in which NaN is null."""
    return pydantic_core.to_json(answer, inf_nan_mode="null", fallback=lambda number: number.item())


class SharedAnswers:
    """The kept answers, and whose turn it is to be made anew."""

    def __init__(
        self,
        clock: Callable[[], float] = time.monotonic,
        work_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._clock = clock
        self._lock = threading.Lock()
        self._reloads = 0
        self._rest_ends_s = 0.0
        self._work_clock = work_clock  # CPU time, so waiting for the compute loop earns no rest
        self._waiting: dict[Hashable, float] = {}  # when each outdated one was last asked for

    def get(self, key: Hashable, version: Hashable, make: Callable[[], Any]) -> bytes:
        """The answer for `key`, as JSON. A kept one is outdated once `version` differs."""
        with self._lock:
            key = self._reloads, key
            now_s = self._clock()
            kept = self._kept.get(key)
            if kept and (kept.version == version or not self._is_its_turn(key, now_s)):
                return kept.answer
            began_s = self._work_clock()
            answer = encoded(make())
            work_s = self._work_clock() - began_s
            rest_s = min(max(_REST_PER_WORK * work_s, _LEAST_REST_S), _LONGEST_REST_S)
            self._rest_ends_s = self._clock() + rest_s
            self._waiting.pop(key, None)
            self._kept[key] = _Kept(version, now_s, answer)
            self._kept.move_to_end(key)
            if len(self._kept) > _MOST_KEPT:
                oldest, _ = self._kept.popitem(last=False)
                self._waiting.pop(oldest, None)
            return answer

    def hear(self, notice: Notice) -> None:
        """No answer outlives a reload: it may give verdicts in the order of the old places."""
        if notice.kind == "reloaded":
            self._reloads += 1

    def _is_its_turn(self, key: Hashable, now_s: float) -> bool:
        """The oldest that is still asked for goes first, so that no page starves another."""
        self._waiting[key] = now_s
        if now_s < self._rest_ends_s:
            return False
        wanted = [x for x, asked_s in self._waiting.items() if now_s - asked_s < _STILL_WANTED_S]
        return key == min(wanted, key=lambda other: self._kept[other].made_s)


def _shared_answers(pipeline: Pipeline) -> SharedAnswers:
    answers = SharedAnswers()
    pipeline.listeners.append(answers.hear)
    return answers


class TileServer(NamedTuple):
    url: str
    credit: str


def add_page(
    app: FastAPI,
    pipeline: Pipeline,
    health: Health,
    tiles: TileServer | None,
    board: AlertBoard,
    timeline: Timeline,
) -> None:
    """The page's files, and the routes that belong to no one event's map."""
    leaflet = Path(str(resources.files("xstatic.pkg.leaflet") / "data"))
    app.get("/static/japanese.ttf")(lambda: FileResponse(japanese_font_path()))
    app.mount("/static/leaflet", StaticFiles(directory=leaflet))
    app.mount("/static", StaticFiles(directory=_DASHBOARD))
    overview = Overview(pipeline, board, timeline)
    # Each kind has its own turns, so that a slow one holds up no other.
    backdrops = _shared_answers(pipeline)
    overviews = _shared_answers(pipeline)
    networks = _shared_answers(pipeline)
    urgent_notices = 0  # how many have come that a page must show at once, such as alerts

    def count_notice(notice: Notice) -> None:
        nonlocal urgent_notices
        if notice.kind not in ("revision", "provisional"):
            urgent_notices += 1

    pipeline.listeners.append(count_notice)

    def make_backdrop() -> dict[str, Any]:
        portfolio = pipeline.config.portfolio
        setup: dict[str, Any] = {"tiles": tiles._asdict() if tiles else None, "impact": None}
        if portfolio:
            setup["impact"] = {"assets": bool(portfolio.matched), "zones": bool(portfolio.zones)}
        return overview.backdrop() | setup

    @app.get("/")
    async def dashboard() -> Response:
        return FileResponse(_DASHBOARD / "index.html")

    @app.get("/v1/page/backdrop")
    def backdrop() -> Response:
        return _json_response(backdrops.get("backdrop", version=None, make=make_backdrop))

    @app.get("/v1/page/overview")
    def events_and_status() -> Response:
        def make() -> dict[str, Any]:
            return overview.events_and_alerts() | {"status": health.status()}

        # What must not wait for its turn is in the key, since a new key is answered at once.
        key = urgent_notices, pipeline.stations.muted, len(pipeline.open_states())
        this_second = int(time.monotonic())
        return _json_response(overviews.get(key, this_second, make))

    @app.get("/v1/page/alerts")
    def alerts(event: str, cursor: str = "") -> Response:
        return _json_response(encoded(board.changed(event, cursor)))

    @app.get("/v1/page/network")
    def network() -> Response:
        version = time.monotonic() // _NETWORK_EVERY_S
        return _json_response(networks.get(pipeline.stations.muted, version, overview.network))


def add_event_page(
    app: FastAPI,
    pipeline: Pipeline,
    archive: Archive,
    timeline: Timeline,
    state_of: Callable[[str], EventState],
) -> None:
    """The routes of one event's map."""
    page = EventPage(pipeline, archive, timeline)
    answers = _shared_answers(pipeline)

    def shared(
        make: Callable[..., Any], event: str, measure: str, revision: int | None, *more: Any
    ) -> Response:
        """The answer of `make`, which is a method of the page."""
        state = state_of(event)
        # An earlier revision never changes, but its answer says whether the event is open.
        version = (state.revision, state.open) if revision is None else state.open
        key = make.__name__, event, measure, revision, *more
        return _json_response(
            answers.get(key, version, lambda: make(state, measure, revision, *more))
        )

    @app.get("/v1/page/view")
    def view(event: str, measure: str = "", revision: int | None = None) -> Response:
        return shared(page.view, event, measure, revision)

    @app.get("/v1/page/detail")
    def detail(
        event: str, west: float, south: float, east: float, north: float,
        measure: str = "", revision: int | None = None,
    ) -> Response:  # fmt: skip
        return shared(page.detail, event, measure, revision, (west, south, east, north))

    @app.get("/v1/page/cell")
    def cell(
        event: str, lon: float, lat: float, measure: str = "", revision: int | None = None
    ) -> Response:
        return shared(page.cell, event, measure, revision, lon, lat)

    @app.get("/v1/page/station")
    def station(
        name: str, event: str = "", measure: str = "", revision: int | None = None
    ) -> Response:
        if event:
            return shared(page.station, event, measure, revision, name)
        version = pipeline.stations.last_contact(name)
        return _json_response(
            answers.get((name, measure), version, lambda: page.station(None, measure, None, name))
        )


def _json_response(answer: bytes) -> Response:
    return Response(answer, media_type="application/json")

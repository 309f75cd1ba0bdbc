"""Takes requests for an event's impact, one at a time, and keeps the answers."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from queue import Full, Queue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from shakemesh.impact.assessment import Portfolio
from shakemesh.impact.shaking import MapPlanes, Plane
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.events.state import EventState
from shakemesh.live.impact_worker import ImpactProcess, Job
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.archive import Archive

T = TypeVar("T")

_MOST_KEPT = 16  # answers
_MOST_WAITING = 64  # requests; more get 429
# For a page, an answer stands five times as long as it took, so pages take a sixth of a core.
_REST_PER_WORK = 5
_LEAST_REST_S = 1.0
_LONGEST_REST_S = 20.0


class _KeptImpact(NamedTuple):
    answer: bytes
    stands_until_s: float  # for pages, even once the map has moved on


class ImpactRequests:
    """Nothing is worked out until someone asks, and never by the compute loop."""

    def __init__(self, portfolio: Portfolio, pipeline: Pipeline, archive: Archive) -> None:
        self._pipeline = pipeline
        self._archive = archive
        self._columns = portfolio.columns
        options = pipeline.config.options
        self._needs_sigma = bool(options.get("uncertainty") and portfolio.curves)
        self._worker = ImpactProcess(portfolio, pipeline.config.mesh, options)
        # Its own thread: those who wait for it must not use up the threads that take reports.
        # It is a daemon, so that a long table does not hold up a stop.
        self._queue: Queue[tuple[Future[Any], Callable[[], Any]]] = Queue(_MOST_WAITING)
        # By event and revision, the oldest first.
        self._kept: OrderedDict[tuple[str, int], _KeptImpact] = OrderedDict()
        self._in_turn(self._worker.start)
        threading.Thread(target=self._work, name="shakemesh-impact", daemon=True).start()

    def ask(self, state: EventState, revision: int | None, may_lag: bool = False) -> Future[bytes]:
        """The summary, as JSON. With `may_lag`, a recent answer for an older revision will do."""
        return self._in_turn(lambda: self._summary(state, revision, may_lag))

    def write(self, state: EventState, revision: int | None, path: Path) -> Future[int]:
        """Write a table. The future gives the revision that was written."""

        def work() -> int:
            job = self._job(state, revision)
            self._worker.ask(replace(job, path=path))
            return int(job.about["revision"])

        return self._in_turn(work)

    def reconfigure(self, config: LiveConfig) -> None:
        """After a reload. It takes its turn, so that no answer mixes two lists of zones."""
        portfolio = config.portfolio
        assert portfolio

        def work() -> None:
            self._columns = portfolio.columns
            self._needs_sigma = bool(config.options.get("uncertainty") and portfolio.curves)
            self._kept.clear()
            self._worker.restart(portfolio, config.mesh, config.options)

        self._queue.put((Future(), work))

    def stop(self) -> None:
        self._worker.stop()

    def _in_turn(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        try:
            self._queue.put_nowait((future, work))
        except Full:
            raise Refusal(f"{_MOST_WAITING} requests for the impact are waiting", 429) from None
        return future

    def _work(self) -> None:
        while True:
            future, work = self._queue.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)

    def _summary(self, state: EventState, revision: int | None, may_lag: bool) -> bytes:
        wanted = state.revision if revision is None else revision
        for (event, number), kept in reversed(self._kept.items()):
            is_recent = may_lag and time.monotonic() < kept.stands_until_s
            will_do = revision is None and (number > wanted or is_recent)
            if event == state.id and (number == wanted or will_do):
                return kept.answer
        began_s = time.monotonic()
        job = self._job(state, revision)
        answer = self._worker.ask(job)
        now_s = time.monotonic()
        rest_s = min(max(_REST_PER_WORK * (now_s - began_s), _LEAST_REST_S), _LONGEST_REST_S)
        stands_until_s = now_s + rest_s if revision is None else 0.0
        self._kept[state.id, job.about["revision"]] = _KeptImpact(answer, stands_until_s)
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        return answer

    def _job(self, state: EventState, revision: int | None) -> Job:
        """The event's map is held only while the few planes that are needed are copied."""
        label = f"DRILL: {state.id}" if state.drill else ""
        about = {"event": state.id, "drill": state.drill}
        saved = self._archive.saved(state, revision)
        if saved is not None:
            whole = MapPlanes.of(saved)
            planes = {
                column: plane for column, plane in whole.planes.items() if column in self._columns
            }
            about |= {"revision": saved.attrs["revision"]}
            return Job(replace(whole, planes=planes), about, label)
        with self._archive.opened(state, revision) as held:
            view = held.peaks.view()
            planes = {}
            if not view.bedrock:
                raise Refusal("no station is in this map, so it has no values", 404)
            for column in self._columns.intersection(view.outputs):
                estimated_from = ""
                if view.is_estimate(column):
                    estimated_from = view.bedrock.plan.products.measured_as(column).name
                values = view.planes[view.outputs.index(column)].copy()
                planes[column] = Plane(values, None, estimated_from)
            stations = None
            if self._needs_sigma:  # a copy, since the engine goes on changing its own
                stations = view.stations.take(np.arange(len(view.stations)))
            shaking = MapPlanes(self._pipeline.config.mesh, planes, view.outputs)
            about |= {"revision": held.state.revision}
            return Job(shaking, about, label, stations, held.state.earthquake)

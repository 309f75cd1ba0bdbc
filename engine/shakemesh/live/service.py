"""The running service: its threads, its socket, and a clean stop.

The main thread starts the web server, the compute loop and one thread for each chore, and waits for
a signal. The compute loop warms up, starts the links (MQTT, SeedLink, the senders), and then maps
whatever the journal holds. docs/architecture.md lists every thread and lock.
"""

import gc
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Protocol

import uvicorn

from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.live.alerts.messages import ALERT_TYPES, SILENCE_TYPES
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.delivery.notifier import Notifier
from shakemesh.live.delivery.outbox import Outbox
from shakemesh.live.delivery.senders import AppriseSender, Webhook
from shakemesh.live.health import Health
from shakemesh.live.impact_requests import ImpactRequests
from shakemesh.live.inputs.broker import Broker
from shakemesh.live.inputs.mqtt import MqttLink
from shakemesh.live.limits import raise_file_limit
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reloading import Reloader, keep_mesh, with_kept_mesh
from shakemesh.live.store.archive import Archive
from shakemesh.live.store.upkeep import delete_old_routine_readings
from shakemesh.live.telemetry import log, log_as_json
from shakemesh.live.warm_up import warm_up_tables
from shakemesh.live.web.guard import is_loopback, tile_origin
from shakemesh.live.web.page_routes import TileServer
from shakemesh.live.web.protocol import Http11Protocol
from shakemesh.live.web.routes import make_app
from shakemesh.live.web.stream import Broadcast

if TYPE_CHECKING:
    from shakemesh.live.inputs.seedlink.feed import Feed

_SHORTEST_TOKEN = 16  # characters
_BACKLOG = 8192  # connections; in an earthquake every sensor connects at once
_LAST_SAVES_S = 5.0  # at a stop; maps that are still unsaved then are saved at the next start
_CONTACTS_EVERY_S = 10.0  # between writes of the stations' last contacts
_BURST_POLL_S = 0.002  # how soon the compute loop notices that a burst has ended
_LONGEST_REST_S = 0.15  # for which a burst can hold back the next map


@dataclass(frozen=True, kw_only=True)
class Endpoints:
    """The ways in and out."""

    host: str = "127.0.0.1"
    port: int = 8080
    token: str | None = field(default=None, repr=False)
    broker: Broker | None = None
    folder: Path | None = None
    horizontal: str = "vector"
    waveforms: "Feed | None" = None
    webhook: str | None = field(default=None, repr=False)
    webhook_takes_silence: bool = False
    recipients: tuple[AppriseSender, ...] = ()
    public_url: str | None = None  # for the link in a bulletin
    tiles: TileServer | None = None


def serve(
    read_config: Callable[[], LiveConfig],
    mesh_asked: str,
    store: Path,
    endpoints: Endpoints,
    on_ready: Callable[[str], None],
) -> None:
    """Run until SIGTERM or Ctrl-C. `on_ready` gets the address, in a thread of its own.

    `read_config` is called again for each reload. `mesh_asked` is what the user said of the mesh.
    """
    config = read_config()
    token = endpoints.token
    if token is None and not is_loopback(endpoints.host):
        raise InputError(
            f"listening on {endpoints.host} needs a token: set SHAKEMESH_TOKEN or --token-file"
        )
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isascii()):
        raise InputError(f"the token must be {_SHORTEST_TOKEN} or more ASCII characters")
    if endpoints.folder and store.resolve().is_relative_to(endpoints.folder.resolve()):
        raise InputError("the store must not be inside the watched folder")
    if endpoints.tiles:
        tile_origin(endpoints.tiles.url)  # before a store is made
    if endpoints.waveforms:
        endpoints.waveforms.check(config)
    for sender in endpoints.recipients:
        sender.recipient.check_places(config)
    refits = ThreadPoolExecutor(1, "shakemesh-refit")
    pipeline = Pipeline(with_kept_mesh(config, store, mesh_asked), store, beside=refits.submit)
    try:
        keep_mesh(pipeline, mesh_asked)
        with _listen(endpoints) as listener:
            _Service(pipeline, read_config, store, endpoints, on_ready).run(listener)
    finally:
        refits.shutdown(cancel_futures=True)
        pipeline.close()


class _Link(Protocol):
    """An input or a sender that runs while the service does."""

    def start(self) -> None: ...
    def stop(self) -> None: ...


class _Service:
    def __init__(
        self,
        pipeline: Pipeline,
        read_config: Callable[[], LiveConfig],
        store: Path,
        endpoints: Endpoints,
        on_ready: Callable[[str], None],
    ) -> None:
        self._pipeline = pipeline
        self._on_ready = on_ready
        self._archive = Archive(pipeline, store)
        self._broadcast = Broadcast(pipeline)
        self._stopping = threading.Event()
        self._failure = ""
        outbox = Outbox(pipeline)
        self._health = Health(pipeline, outbox)
        self._reloader = Reloader(read_config, pipeline, self._health)
        self._reloader.checks += [sender.recipient.check_places for sender in endpoints.recipients]
        self._reload_asked = threading.Event()
        self._contacts_stored_s = 0.0
        self._links: list[_Link] = []
        self._notifier = self._add_ways(outbox, endpoints)
        # Each is called in a thread of its own, with a pause of that many seconds.
        self._chores: list[tuple[Callable[[], None], float]] = [
            (self._archive.save_due, 0.5),
            (self._tidy, 0.5),
            (self._reload_if_asked, 0.1),
            (self._health.log_lateness, 0.5),
            (lambda: outbox.log_changes(time.monotonic()), 0.5),
        ]
        if endpoints.folder:
            from shakemesh.live.inputs.folder import FolderWatch  # loads the record readers

            watch = FolderWatch(endpoints.folder, pipeline, endpoints.horizontal)
            self._links.append(watch)
            self._chores.append((watch.look, 0.25))
        portfolio = pipeline.config.portfolio
        self._side_process_stops: list[Callable[[], None]] = []
        impact = None
        if portfolio:
            impact = ImpactRequests(portfolio, pipeline, self._archive)
            self._side_process_stops.append(impact.stop)
            self._reloader.followers.append(impact.reconfigure)
        if endpoints.waveforms:
            from shakemesh.live.inputs.seedlink.link import SeedLinkInput

            waveforms = SeedLinkInput(endpoints.waveforms, pipeline, store)
            self._links.append(waveforms)
            self._chores.append((waveforms.tell_events, 0.25))
            self._side_process_stops.append(waveforms.stop)
        app = make_app(
            pipeline,
            self._archive,
            self._broadcast,
            self._health,
            endpoints.token,
            endpoints.tiles,
            outbox,
            self._notifier,
            impact,
            self._reloader,
        )
        # No access log: it would swamp the rest at thousands of reports a second.
        settings = uvicorn.Config(
            app,
            http=Http11Protocol,
            ws="none",
            log_config=None,
            access_log=False,
            lifespan="off",
            proxy_headers=False,
            backlog=_BACKLOG,
            timeout_graceful_shutdown=3,
        )
        self._server = uvicorn.Server(settings)

    def _add_ways(self, outbox: Outbox, endpoints: Endpoints) -> Notifier | None:
        notifier = None
        if endpoints.webhook:
            types = ALERT_TYPES + SILENCE_TYPES if endpoints.webhook_takes_silence else ALERT_TYPES
            outbox.add("webhook", types, drills=False, send=Webhook(endpoints.webhook).send)
        if endpoints.broker:
            way = outbox.add("mqtt", ALERT_TYPES + SILENCE_TYPES, drills=True)
            self._links.append(MqttLink(endpoints.broker, self._pipeline, way))
        if endpoints.recipients:
            link = endpoints.public_url or ""
            notifier = Notifier(endpoints.recipients, link, self._pipeline, self._archive, outbox)
            self._links.append(notifier)
        outbox.open()
        self._links.append(outbox)
        return notifier

    def run(self, listener: socket.socket) -> None:
        log_as_json()
        limit = raise_file_limit()
        if limit and limit < _BACKLOG:
            log("the file limit allows few connections: raise it", logging.WARNING, limit=limit)
        sys.setswitchinterval(0.001)  # a thread back from a kernel should not wait 5 ms for the GIL
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: self._reload_asked.set())
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        if self._notifier and not self._notifier.link:
            listens_everywhere = host in ("0.0.0.0", "::")
            self._notifier.link = (
                f"http://{socket.gethostname()}:{port}" if listens_everywhere else url
            )
        web = threading.Thread(target=self._server.run, args=([listener],), name="shakemesh-http")
        workers = [threading.Thread(target=self._compute, args=(url,), name="shakemesh-compute")]
        workers += [threading.Thread(target=self._repeat, args=chore) for chore in self._chores]
        for thread in (web, *workers):
            thread.start()
        while web.is_alive() and not self._stopping.is_set():
            web.join(0.1)
        self._shut_down([web, *workers])

    def _shut_down(self, threads: list[threading.Thread]) -> None:
        log("stopping")
        self._stop()
        self._archive.stop_at_s = 0  # no further map is saved until the last step is done
        self._health.is_running = False
        self._broadcast.end()
        self._server.should_exit = True
        # First, since a request or the start may be waiting for one, and the last peaks need a map.
        for stop in self._side_process_stops:
            stop()
        for thread in threads:
            thread.join()
        if not self._failure:
            self._pipeline.step()
        for link in self._links:
            link.stop()
        if self._failure:
            raise ShakemeshError(f"the compute loop stopped: {self._failure}")
        self._archive.stop_at_s = time.monotonic() + _LAST_SAVES_S
        self._archive.save_due(everything=True)
        log("stopped", maps_left_to_save=len(self._pipeline.journal.unsaved_events()))

    def _stop(self, _: int = 0, __: FrameType | None = None) -> None:
        self._stopping.set()

    def _compute(self, url: str) -> None:
        pipeline = self._pipeline
        try:
            pipeline.warm()
            warm_up_tables()
            for link in self._links:
                link.start()
            if self._stopping.is_set():
                return
            gc.collect()
            gc.freeze()  # else a full collection walks every imported library, for 100 ms
            gc.set_threshold(700)  # the command line raises it, which makes each pause long
            self._health.is_running = True
            log("ready", url=url)
            threading.Thread(target=self._on_ready, args=(url,), daemon=True).start()
            while not self._stopping.is_set():
                pipeline.gate.arrived.wait(0.2)
                pipeline.gate.arrived.clear()
                start_s = time.monotonic()
                pipeline.step()
                self._yield_to_a_burst(time.monotonic() - start_s)
        except BaseException as error:  # a service that maps nothing must not look alive
            log("the compute loop stopped", logging.CRITICAL, trace=True)
            self._failure = str(error) or type(error).__name__
            self._stop()

    def _yield_to_a_burst(self, worked_s: float) -> None:
        """A map costs the same for one new station as for hundreds, and takes every core. So
        while messages pour in, the intake gets three quarters of the time.
        """
        gate = self._pipeline.gate
        until_s = time.monotonic() + min(3 * worked_s, _LONGEST_REST_S)
        while time.monotonic() + _BURST_POLL_S < until_s and gate.is_busy:
            time.sleep(_BURST_POLL_S)

    def _reload_if_asked(self) -> None:
        if self._reload_asked.is_set():
            self._reload_asked.clear()
            with suppress(Refusal):  # the log and the status have the cause
                self._reloader.reload()

    def _tidy(self) -> None:
        """Keep the reserve, store contacts and checkpoints, and delete old routine readings."""
        pipeline = self._pipeline
        pipeline.journal.keep_reserve()
        if pipeline.journal.failure:
            return
        if time.monotonic() - self._contacts_stored_s > _CONTACTS_EVERY_S:
            self._contacts_stored_s = time.monotonic()
            pipeline.stations.store_contacts()
        pipeline.maps.checkpoint(pipeline.journal)
        while delete_old_routine_readings(pipeline.journal, pipeline.config, pipeline.processed):
            if self._stopping.wait(0.05):
                return
            pipeline.maps.checkpoint(pipeline.journal)

    def _repeat(self, chore: Callable[[], None], every_s: float) -> None:
        while not self._stopping.wait(every_s):
            try:
                if self._health.is_running:
                    chore()
            except Exception:
                log("a background task failed", logging.ERROR, trace=True)
                self._stopping.wait(5)


def _listen(endpoints: Endpoints) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in endpoints.host else socket.AF_INET
        listener = socket.create_server(
            (endpoints.host, endpoints.port), family=family, backlog=_BACKLOG
        )
    except OSError as error:
        raise InputError(
            f"cannot listen on {endpoints.host} port {endpoints.port}: {error.strerror}"
        ) from None
    # Connections inherit this; without it, each answer's body waits 40 ms behind its header.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

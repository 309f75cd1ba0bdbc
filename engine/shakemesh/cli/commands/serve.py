"""The commands that run a service and keep its store: shakemesh serve and store."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

import shakemesh as sm
from shakemesh.cli.command import PlainGroup, Summary, add_command
from shakemesh.cli.commands.site.shared import load_site
from shakemesh.cli.impact import load_portfolio
from shakemesh.cli.loading import engine_options, load_stations, load_zones, table_options
from shakemesh.cli.settings import IMPACT, METHOD, READING, RecipientSettings, Settings
from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.live.limits import DEFAULT_TRIGGERS, MIB, Limits

if TYPE_CHECKING:
    from shakemesh.core.arrays import Floats
    from shakemesh.live.config import LiveConfig
    from shakemesh.live.delivery.senders import AppriseSender
    from shakemesh.live.inputs.broker import Broker
    from shakemesh.live.inputs.seedlink.feed import Feed
    from shakemesh.readers.places import StationList

FLAGS = (
    {
        "": "store stations bbox cell hold zones threshold port",
        "Where": "bbox cell crs mask",
        "Inputs": "host port token_file watch horizontal mqtt mqtt_topic mqtt_alert_topic "
        "mqtt_password_file mqtt_ca mqtt_client_id",
        "Live waveforms": "seedlink inventory seedlink_ca seedlink_processes",
        "Events": "hold trigger trigger_stations quiet save_every keep_routine",
        "Alerts": "zones zone_name at threshold",
        "Delivery": "webhook webhook_silent notify notify_test language public_url",
        "Dashboard": "tiles credit",
        "Limits": "max_body max_stations max_open_events max_queue",
    }
    | IMPACT
    | METHOD
    | READING
)


def run(settings: Settings) -> Summary:
    """Take reports as they arrive, and publish maps and alerts.

    Example: shakemesh serve --store store --bbox 139.3,35.35,140.05,35.85 --hold peak
    """
    if settings.notify_test:
        return _test_recipients(settings)
    start(settings, lambda url: print(f"Ready at {url}", flush=True))
    return Summary()


def start(settings: Settings, on_ready: Callable[[str], None]) -> None:
    from shakemesh.live.service import Endpoints, serve
    from shakemesh.live.web.page_routes import TileServer

    if settings.store is None:
        raise InputError("no store: add --store FOLDER, where the journal and the maps are kept")
    feed = _feed(settings)
    endpoints = Endpoints(
        host=settings.host,
        port=settings.port,
        token=secret(settings.token_file, "SHAKEMESH_TOKEN"),
        broker=broker_of(settings),
        folder=settings.watch,
        horizontal=settings.horizontal,
        waveforms=feed,
        webhook=settings.webhook or secret(None, "SHAKEMESH_WEBHOOK"),
        webhook_takes_silence=settings.webhook_silent,
        recipients=_recipients(settings),
        public_url=settings.public_url,
        tiles=TileServer(settings.tiles, settings.credit or "") if settings.tiles else None,
    )
    mesh_asked = json.dumps([settings.bbox, settings.cell, settings.crs])
    serve(
        lambda: live_config(settings.read_again(), feed),
        mesh_asked,
        settings.store,
        endpoints,
        on_ready,
    )


def broker_of(settings: Settings) -> "Broker | None":
    from shakemesh.live.inputs.broker import Broker

    password = secret(settings.mqtt_password_file, "SHAKEMESH_MQTT_PASSWORD")
    if not settings.mqtt:
        return None
    return Broker(
        url=settings.mqtt,
        password=password,
        ca_file=settings.mqtt_ca,
        topic=settings.mqtt_topic,
        alert_topic=settings.mqtt_alert_topic,
        client_id=settings.mqtt_client_id,
    )


def secret(path: Path | None, variable: str) -> str | None:
    """From a file or the environment. As a flag it would show in the list of processes."""
    from shakemesh.readers.files.opening import InputFile
    from shakemesh.readers.tables.decoding import decode

    if path:
        return decode(InputFile.read(path)).strip()
    return os.environ.get(variable) or None


def live_mesh(settings: Settings, stations: "StationList | None") -> "sm.Mesh":
    from shakemesh.core.geometry.mesh import choose_mesh

    lon, lat = _positions(stations)
    if not (settings.bbox or len(lon)):
        raise InputError("no area: add --bbox W,S,E,N, or --stations to choose it from")
    return choose_mesh(lon, lat, settings.bbox, settings.cell, settings.crs)


def _positions(stations: "StationList | None") -> "tuple[Floats, Floats]":
    import numpy as np

    facts = np.array(list(stations.facts.values()) if stations else np.empty((0, 4)))
    placed = facts[~np.isnan(facts[:, 0])]
    return placed[:, 0], placed[:, 1]


def _recipients(settings: Settings) -> "tuple[AppriseSender, ...]":
    from shakemesh.live.delivery.bulletins import Level
    from shakemesh.live.delivery.senders import AppriseSender, Recipient

    urls = os.environ.get("SHAKEMESH_NOTIFY", "").split()
    senders: list[AppriseSender] = []
    for entry in [*settings.notify, *(RecipientSettings(url=url) for url in urls)]:
        if bool(entry.url) == bool(entry.url_variable):
            raise InputError("each recipient in notify needs either url or url_variable")
        url = entry.url or secret(None, str(entry.url_variable))
        if not url:
            label = entry.name or f"number {len(senders) + 1}"
            raise InputError(f"recipient {label}: the variable that url_variable names is not set")
        if entry.name in ("webhook", "mqtt"):
            raise InputError(f"a recipient cannot be called {entry.name}: that is another way")
        recipient = Recipient(
            url=url.strip(),
            name=entry.name,
            places=tuple(entry.places or ()),
            level=Level[entry.level.upper()],
            language=entry.language or settings.language,
            drills=entry.drills,
        )
        senders.append(AppriseSender(recipient))
    return tuple(senders)


def _test_recipients(settings: Settings) -> Summary:
    """It needs no store, so it can run beside the service."""
    from shakemesh.live.delivery.bulletins import trial

    senders = _recipients(settings)
    if not senders:
        raise InputError("no recipient: add --notify URL")
    has_failed = False
    lines = []
    for sender in senders:
        outcome = sender.send(trial(), settings.public_url or "")
        if outcome.result != "delivered":
            has_failed = True
        lines.append(f"{sender.recipient.way}: {outcome.reason or 'sent'}")
    if has_failed:
        raise ShakemeshError("; ".join(lines))
    return Summary(lines, {"sent": [sender.recipient.way for sender in senders]})


def _feed(settings: Settings) -> "Feed | None":
    if not (settings.seedlink or settings.inventory):
        return None
    if not (settings.seedlink and settings.inventory):
        raise InputError("live waveforms need both --seedlink HOST:PORT and --inventory FILE.xml")
    from shakemesh.live.inputs.seedlink.feed import Feed, read_accelerometers

    channels = read_accelerometers(settings.inventory, settings.bbox)
    servers = tuple(dict.fromkeys(settings.seedlink))
    return Feed(
        servers, channels, settings.horizontal, settings.seedlink_ca, settings.seedlink_processes
    )


def live_config(settings: Settings, feed: "Feed | None") -> "LiveConfig":
    from shakemesh.live.config import LiveConfig
    from shakemesh.readers.tables.options import TableOptions
    from shakemesh.readers.vs30.web_raster import WebRasterVs30

    if settings.earthquake not in (None, "auto") or settings.rupture:
        raise InputError(
            "a service maps many earthquakes, so it takes only --earthquake auto; "
            "state each one with PUT /v1/events/ID/earthquake"
        )
    options = engine_options(settings)
    stations = load_stations(settings)
    if feed:
        from shakemesh.live.inputs.seedlink.feed import with_inventory

        stations = with_inventory(stations, feed.channels)
    mesh = live_mesh(settings, stations)
    site = load_site(settings, options["vs30"], None)
    if isinstance(options["vs30"], WebRasterVs30):
        options["vs30"].go_offline(mesh, sm.Points.at(*_positions(stations)))
    zones = load_zones(settings)
    portfolio = load_portfolio(settings, zones)
    facilities = None
    if settings.at:
        facilities = sm.read_points(settings.at, **settings.at_table.model_dump())
    return LiveConfig(
        mesh=mesh,
        options=options | {"site": site},
        stations=stations,
        table=TableOptions(**table_options(settings)),
        zones=zones,
        portfolio=portfolio,
        facilities=facilities,
        thresholds=settings.threshold,
        triggers=settings.trigger or DEFAULT_TRIGGERS,
        trigger_stations=settings.trigger_stations,
        quiet_s=settings.quiet,
        save_every_s=settings.save_every,
        hold=settings.hold,
        keep_routine_days=settings.keep_routine,
        limits=Limits(
            body_bytes=round(settings.max_body * MIB),
            stations=settings.max_stations,
            open_events=settings.max_open_events,
            queue=settings.max_queue,
        ),
    )


store_app = typer.Typer(
    cls=PlainGroup, no_args_is_help=True, help="Back up or archive a live service's store."
)


def backup(settings: Settings) -> Summary:
    """Copy a store to a new folder. It is safe while the service runs.

    Example: shakemesh store backup store -o backup-2026-04-01
    """
    from shakemesh.live.store.upkeep import back_up

    store, copy = _folders(settings)
    return _summary(back_up(store, copy), copy)


def archive(settings: Settings) -> Summary:
    """Move a stopped store's closed events to a new folder.

    The store keeps its alert numbers, its stations and its session on the broker.

    Example: shakemesh store archive store -o archive-2025
    """
    from shakemesh.live.store.upkeep import archive

    store, copy = _folders(settings)
    return _summary(archive(store, copy), copy)


def _folders(settings: Settings) -> tuple[Path, Path]:
    folders = [*settings.input, *settings.output]
    if len(folders) == 1 and settings.store:
        folders.insert(0, settings.store)
    if len(folders) != 2:
        raise InputError("name the store, and with -o a new folder for the copy")
    return folders[0], folders[1]


def _summary(counts: dict[str, int], copy: Path) -> Summary:
    line = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    summary = Summary([line], dict(counts))
    summary.wrote([copy])
    return summary


for command in (backup, archive):
    add_command(store_app, command.__name__, command, {"": "output store"}, inputs="The store.")

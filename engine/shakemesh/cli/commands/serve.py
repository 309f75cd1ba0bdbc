"""shakemesh serve"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.commands.site.shared import load_site
from shakemesh.cli.impact import load_portfolio
from shakemesh.cli.loading import engine_options, load_stations, load_zones, table_options
from shakemesh.cli.settings.live import RecipientSettings
from shakemesh.cli.settings.options import IMPACT, METHOD, READING, Settings
from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.live.limits import DEFAULT_TRIGGERS, MIB, Limits

if TYPE_CHECKING:
    from shakemesh.core.arrays import Floats
    from shakemesh.live.config import LiveConfig
    from shakemesh.live.delivery.recipients import AppriseSender
    from shakemesh.live.inputs.broker import Broker
    from shakemesh.live.inputs.seedlink.feed import Feed
    from shakemesh.readers.stations import StationList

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
    from shakemesh.live.web.page_routes import Tiles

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
        tiles=Tiles(settings.tiles, settings.credit or "") if settings.tiles else None,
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
    from shakemesh.core.geometry.auto_mesh import choose_mesh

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
    from shakemesh.live.delivery.recipients import AppriseSender, Recipient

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

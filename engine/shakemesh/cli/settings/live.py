"""The settings of the live service and its clients."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from shakemesh.cli.settings.kinds import (
    File,
    Files,
    Names,
    Positive,
    Strict,
    comma_separated,
    option,
)
from shakemesh.live.limits import (
    DEFAULT_HOLD,
    DEFAULT_QUIET_S,
    DEFAULT_SAVE_EVERY_S,
    DEFAULT_TRIGGER_STATIONS,
    DEFAULT_TRIGGERS,
    MIB,
    Hold,
    Limits,
)

Count = Annotated[int, Field(ge=1)]


def _number(default: float, metavar: str, words: str = "") -> Any:
    """An option whose help ends with its default."""
    return option(default, metavar, f"{words} Default: {default:.10g}.".lstrip())


class RecipientSettings(Strict):
    """A [[notify]] table."""

    url: str | None = Field(default=None, repr=False)
    url_variable: str | None = None  # the environment variable that holds the URL
    name: str = Field(default="", pattern=r"^[^\x00-\x1f]{0,64}$")
    places: list[str] | None = Field(default=None, min_length=1)
    level: Literal["earthquake", "silent", "exceeded"] = "earthquake"
    language: Literal["en", "ja"] | None = None
    drills: bool = False


def _recipients(value: Any) -> Any:
    entries = value if isinstance(value, list) else [value]
    return [{"url": entry} if isinstance(entry, str) else entry for entry in entries]


class LiveSettings(Strict):
    store: File | None = option(None, "DIR", "Where the journal and the maps are kept.")
    host: str = option("127.0.0.1", "ADDRESS", "Default: 127.0.0.1. Any other needs a token.")
    port: Annotated[int, Field(ge=0, le=65535)] = option(
        8080, "N", "Default: 8080; 0 takes a free one."
    )
    token_file: File | None = option(None, "FILE", "Holds the token; or set SHAKEMESH_TOKEN.")
    watch: File | None = option(None, "DIR", "Read the files that appear in this folder.")
    mqtt: str | None = option(None, "URL", "mqtt://HOST:PORT, or mqtts://USER@HOST:PORT.")
    mqtt_topic: str = option("shakemesh/reports/#", "TOPIC", "Default: shakemesh/reports/#.")
    mqtt_alert_topic: str = option("shakemesh/alerts", "TOPIC", "Default: shakemesh/alerts.")
    mqtt_password_file: File | None = option(None, "FILE", "Or set SHAKEMESH_MQTT_PASSWORD.")
    mqtt_ca: File | None = option(
        None, "FILE", "The authority to trust for TLS. Default: the system's."
    )
    mqtt_client_id: str | None = option(None, "ID", "Default: the store's own.")

    seedlink: Names = option([], "HOST:PORT", "A SeedLink server.", many=True)
    seedlink_ca: File | None = option(None, "FILE", "Your own authority, to trust for its TLS.")
    inventory: Files = option([], "FILE", "Its stations: StationXML, or a folder of it.", many=True)
    seedlink_processes: Count | None = option(
        None, "N", "To measure waveforms. Default: one for each 1500 stations, up to the cores."
    )

    webhook: str | None = option(None, "URL", "POST alerts here; or set SHAKEMESH_WEBHOOK.")
    webhook_silent: bool = option(False, "", "Also POST that a place has no all-clear.")
    notify: Annotated[list[RecipientSettings], BeforeValidator(_recipients)] = option(
        [], "URL", "Tell people, by an Apprise URL; or set SHAKEMESH_NOTIFY.", many=True
    )
    notify_test: bool = option(False, "", "Send each recipient a test message, and exit.")
    public_url: Annotated[str, Field(pattern=r"^https?://[^\s?#@]+$")] | None = option(
        None, "URL", "The dashboard's address, for the link that people get."
    )

    tiles: str | None = option(None, "URL", "Your tile server, as .../{z}/{x}/{y}.png.")

    hold: Hold = option(
        DEFAULT_HOLD, "RULE", "What stands for a station: peak, or latest (default)."
    )
    trigger: Names = option([], "NAME=VALUE", f"Default: {', '.join(DEFAULT_TRIGGERS)}.", many=True)
    trigger_stations: Count = _number(
        DEFAULT_TRIGGER_STATIONS, "N", "Stations above a trigger that open an event."
    )
    quiet: Positive = _number(DEFAULT_QUIET_S, "S", "The quiet period that ends an event.")
    save_every: Positive = _number(DEFAULT_SAVE_EVERY_S, "S", "How often an open event is saved.")
    keep_routine: Positive | None = option(
        None, "DAYS", "Then delete readings of no earthquake. Default: keep all."
    )
    max_body: Positive = _number(Limits.body_bytes / MIB, "MIB", "Of a request.")
    max_stations: Count = _number(Limits.stations, "N", "In one event.")
    max_open_events: Count = _number(Limits.open_events, "N")
    max_queue: Count = _number(Limits.queue, "N", "Reports not yet mapped.")

    to: str | None = option(None, "URL", "The service's address.")
    speed: Annotated[float, Field(gt=0)] = option(
        1.0, "TIMES", "1 is real time (default); inf sends at once."
    )
    rename: str | None = option(None, "ID", "Send it under this event id.")
    drill: bool = option(False, "", "Mark it as a drill, whose alerts are kept from the real ones.")
    live: bool = option(False, "", "Serve a dashboard, and show the earthquake arriving.")
    rate: Positive = _number(4000.0, "N", "Reports a second.")
    batch: Count = _number(100, "N", "Reports in a request.")
    connections: Count = _number(64, "N", "Of the burst of single reports.")
    broker: str | None = option(None, "URL", "Also measure through this MQTT broker.")
    duration: Positive = _number(10.0, "S", "Of each steady rate.")
    max_rate: Positive | None = option(None, "N", "Seek the highest sustained rate up to this.")
    via: Annotated[list[Literal["http", "mqtt", "seedlink"]], BeforeValidator(comma_separated)] = (
        option([], "WAY", "The earthquake's way in: http, mqtt or seedlink.", many=True)
    )
    scenario: File | None = option(None, "FILE", "The earthquake to play. Default: M7.3 nearby.")
    repeats: Annotated[int, Field(ge=0)] | None = option(
        None, "N", "Earthquakes by each way. Default: 1, or as many as --require needs."
    )
    require: Names = option([], "LIMIT", "Such as p99=500ms, max=2s or rate=2000.", many=True)
    compare: File | None = option(None, "FILE", "An earlier run's JSON, to set beside this one.")

"""Every setting, defined once: it is a flag of the commands that list it, and a TOML key.

`Settings`, near the end, holds them all. The classes before it only group them by subject. Those
that shape a map follow from interpolation/declarations.py.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    create_model,
)

from shakemesh.cli.setting_types import (
    Box,
    Count,
    File,
    FileOrWord,
    Files,
    FilesOrWords,
    Names,
    Pairs,
    Positive,
    Strict,
    comma_separated,
    count_or_all,
    option,
    triples,
    two_ends,
)
from shakemesh.impact.curves.names import PUBLISHED_CURVES
from shakemesh.interpolation import declarations
from shakemesh.interpolation.declarations import DECLARATIONS, Declaration, ValueKind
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


class GroundSettings(Strict):
    """Those that choose a site model, and those of the `site` commands."""

    site: File | None = option(None, "MODEL", "A site model (.zarr), or your own table of ratios.")
    magnitude: Annotated[float, Field(ge=0, le=10)] | None = option(
        None,
        "M",
        "The earthquake's magnitude. It overrides the earthquake's file, and serves amplification "
        "from ground data.",
    )
    kind: Literal["interplate", "intraslab", "crustal"] | None = option(
        None, "KIND", "The earthquake's kind: interplate, intraslab or crustal."
    )
    fmax: Positive | None = option(None, "HZ", "With --magnitude: the high cut. Default: 6.")

    ratios: File | None = option(None, "MODEL", "Observed ratios (.zarr or a table), which win.")
    extrapolation: File | None = option(
        None, "FILE", "Your Midorikawa & Nogi coefficients for shallow logs: depth, a, b, c."
    )
    correction: Literal["hyperbolic", "gamma", "lognormal", "take", "shin-take", "matsu"] | None = (
        option(None, "NAME", "hyperbolic (default), gamma, lognormal, take, shin-take or matsu.")
    )
    hv_frequency: Positive | None = option(None, "HZ", "Where the target's H/V peaks.")
    hv_peak: Positive | None = option(None, "RATIO", "The height of that peak.")
    reference_hv_frequency: Positive | None = option(
        None, "HZ", "Near the reference curve's peak. Default: its highest."
    )
    reference_hv_peak: Positive | None = option(None, "RATIO", "The reference site's H/V peak.")
    fourier: File | None = option(None, "FILE", "Fourier ratios: event, frequency, ratio.")
    records: File | None = option(None, "DIR", "Accelerograms to take Fourier ratios from.")

    peak: Annotated[list[tuple[Positive, Positive, Positive]], BeforeValidator(triples)] = option(
        [], "HZ,DAMPING,ALPHA", "A peak of the site curve, in place of INPUT.", many=True
    )
    fit_peaks: Annotated[int, Field(ge=0, le=20)] | None = option(
        None, "N", "Fit N peaks to the curve and use those; 0 chooses N."
    )
    filter: Literal["exact", "paper"] = option(
        "exact", "exact|paper", "For intensity: JMA's filter (default), or the paper's eq. 16."
    )
    epicentral: Positive | None = option(None, "KM", "Epicentral distance.")
    focal_depth: Annotated[float, Field(ge=0, le=800)] | None = option(None, "KM", "Focal depth.")
    curve_files: File | None = option(None, "DIR", "Write each log's site curve here.")

    window_length: Positive = option(60.0, "S", "Length of each window. Default: 60.")
    band: Annotated[tuple[Positive, Positive], BeforeValidator(two_ends)] = option(
        (0.2, 20.0), "HZ,HZ", "The frequencies to use. Default: 0.2,20."
    )
    smoothing: Positive = option(40.0, "B", "Konno-Ohmachi bandwidth. Default: 40.")
    transient_ratio: Positive = option(
        5.0, "RATIO", "Reject a window with a second this far over the usual level. Default: 5."
    )
    keep_transients: bool = option(False, "", "Reject no window for a transient.")
    sampling_rate: Positive | None = option(None, "HZ", "For a table without a time column.")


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
    """Of the live service and its clients."""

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


class ImpactSettings(Strict):
    """The people and the assets to assess."""

    population: Files = option(
        [], "FILE", "People: e-Stat's mesh files or their folder, a raster, or points.", many=True
    )
    population_unit: Literal["per-pixel", "per-km2", "per-ha"] | None = option(
        None, "UNIT", "per-pixel, per-km2 or per-ha, if the population's file does not say."
    )
    assets: Files = option([], "FILE", "Pipes, facilities or buildings.", many=True)
    curves: FilesOrWords = option(
        [], "FILE|NAME", f"A table, NRML, or {', '.join(PUBLISHED_CURVES)}.", many=True
    )
    factors: File | None = option(None, "FILE", "Factors of pipes' materials and diameters.")
    scale: Literal["jma", "mmi"] | None = option(
        None, "jma|mmi", "The classes that people are counted by. Default: the map's."
    )


# An object's setting names a file, and is declared with the other files.
PLAIN_OPTIONS = [each for each in DECLARATIONS if each.kind is not ValueKind.OBJECT]


def settings_under(heading: str) -> str:
    """Their names, as a command's FLAGS lists them."""
    return " ".join(each.setting for each in PLAIN_OPTIONS if each.heading == heading)


def _setting(declared: Declaration) -> tuple[Any, Any]:
    """Its type and its field, as pydantic takes them."""
    default = declared.default
    text = declared.help_text
    match declared.kind:
        case ValueKind.SWITCH:
            return bool, option(default, "", text)
        case ValueKind.CHOICE:
            return Literal[declared.choices], option(default, "|".join(declared.choices), text)
        case ValueKind.POSITIVE:
            kind = Positive | None if default is None else Positive
            return kind, option(default, declared.metavar or "N", text)
        case ValueKind.COUNT_OR_ALL:
            count = Annotated[int | None, BeforeValidator(count_or_all)]
            return count, option(default, "N|all", text)
        case ValueKind.STATION_IDS:
            return Names, option([], "IDS|FILE", text, many=True)
        case ValueKind.MEASURE_NAMES:
            return Names, option([], "NAME", text, many=True)
    raise AssertionError(f"{declared.kind} has no setting")


if TYPE_CHECKING:

    class MapSettings(Strict):
        """For the type checker: those that a command reads by name."""

        vref: float | None
        measure: list[str]
        nonlinear: bool
        neighbours: int | None
        method: str
        suspects: str

else:
    _FIELDS = {each.setting: _setting(each) for each in PLAIN_OPTIONS}
    MapSettings = create_model("MapSettings", __base__=Strict, **_FIELDS)


class TableSettings(Strict):
    """How to read a table other than the input: the TOML section of that table."""

    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    crs: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class Settings(GroundSettings, ImpactSettings, LiveSettings, MapSettings):
    """All settings. Its own are of the input, the target, calibration and the products."""

    input: Files = []
    output: Files = option(
        [], "OUT", "Where to write; a file's ending picks its format.", "-o", many=True
    )
    event: str | None = option(None, "ID", "The event to take from several; map also takes all.")
    stations: File | None = option(None, "FILE", "Positions and Vs30 for rows that lack them.")

    centres: Names = option(
        [], "NAME|URL", "usgs (default), or an FDSN data centre: INGV, NCEDC ...", many=True
    )
    radius: Annotated[Positive, Field(le=20_000)] | None = option(
        None, "KM", "Of accelerograms, around the epicentre. Default: by magnitude."
    )

    bbox: Box | None = option(
        None, "W,S,E,N", "The area, in degrees. Default: around the stations."
    )
    cell: str | None = option(None, "CELL", "50m, 1km, 30s, or jis-1km down to jis-50m.")
    crs: str | None = option(None, "CRS", "Projection of a cell given as a length. Default: UTM.")
    at: File | None = option(None, "POINTS", "Estimate at these points instead of on a mesh.")
    mask: FileOrWord | None = option(
        None, "FILE|land", "Map only within these polygons, or on land."
    )

    vs30: FileOrWord | None = option(
        None,
        "FILE|usgs|...",
        "Vs30: a file or URL; usgs for its global mosaic; stations (default); or none.",
    )

    earthquake: FileOrWord | None = option(
        None, "FILE|auto", "Follow its attenuation: event.xml, QuakeML or GeoJSON; or find it."
    )
    rupture: File | None = option(None, "FILE", "Its fault: rupture.json, or ShakeMap's text.")

    horizontal: Literal["vector", "larger", "geomean", "rotd50"] = option(
        "vector", "RULE", "vector (default), larger, geomean or rotd50."
    )
    periods: Annotated[list[Positive], BeforeValidator(comma_separated)] = option(
        [], "S,S,...", "Also measure Sv and Sa at these periods.", many=True
    )
    damping: Annotated[float, Field(ge=0, lt=100)] | None = option(
        None, "PERCENT", "Of those. Default: 20 for Sv, 5 for Sa."
    )
    mix_rules: bool = option(False, "", "Allow inputs measured under different rules.")

    allow_set_aside: bool = option(False, "", "Map even if the strong rows, or most, are unusable.")

    events: File | None = option(None, "FILE", "Hypocentres: event, lon, lat, depth, magnitude.")
    reference: Names = option([], "IDS", "Take ratios to these rock stations.", many=True)
    max_magnitude: float | None = option(None, "M", "With --reference. Default: 6.0.")
    max_epicentral: Positive | None = option(None, "KM", "With --reference. Default: 150.")
    min_reference_pga: float | None = option(None, "GAL", "With --reference. Default: 4.")
    averages: Literal["shrunk", "plain"] = option(
        "shrunk", "shrunk|plain", "Ratios shrunk towards the field (default), or as in the paper."
    )
    draw: Names = option([], "IDS", "The stations that a picture shows one by one.", many=True)
    test_event: Names = option([], "IDS", "Test on these. Default: every second event.", many=True)
    regression: File | None = option(None, "CSV", "Write the regression on AVS30 and AVS20.")
    protocol: Literal["folds", "leave-one-out", "split", "sparse", "blackout"] | None = option(
        None, "NAME", "folds (default), leave-one-out, split, sparse or blackout."
    )
    around: File | None = option(None, "FILE", "A blackout's fault, if not the method's own.")
    predictors: Names = option([], "IDS|FILE", "For a split: these predict the rest.", many=True)

    zones: File | None = option(
        None,
        "FILE",
        "Polygons to judge and to sum by. A .csv output is then their table.",
    )
    zone_name: Names = option([], "PROPERTY", "The property that names a zone.", many=True)
    threshold: Names = option(
        [],
        "NAME=VALUE",
        "Such as si=60. The first is for places with none of their own.",
        many=True,
    )
    excel: bool = option(False, "", "Write CSV for Japanese Excel.")
    scheduler: str | None = option(None, "ADDRESS", "Spread the work over this Dask cluster.")

    show: str | None = option(None, "NAME", "The measure that pictures draw.")
    title: str | None = option(None, "TEXT", "Title of pictures.")
    credit: str | None = option(None, "TEXT", "Data credit under pictures.")
    language: Literal["en", "ja"] = option(
        "en", "en|ja", "Of pictures and the report. Default: en."
    )
    as_json: bool = option(False, "", "Print the summary as JSON.")

    columns: Pairs = option(
        {}, "NAME=HEADER", "The header that holds a column: pga=MaxAcc.", many=True
    )
    units: Pairs = option(
        {}, "NAME=UNIT", "A column's unit: pga=g, sa=%g; of SAC files, sac=g.", many=True
    )
    input_crs: str | None = option(None, "CRS", "CRS of the input, and of any station list.")
    encoding: str | None = option(None, "NAME", "Text encoding of the input. Default: detected.")
    decimal: Literal[".", ","] | None = option(None, ".|,", "Decimal mark. Default: detected.")
    sheet: str | None = option(None, "NAME", "The sheet of a workbook.")
    timezone: str | None = option(None, "ZONE", "Zone of times that state none. Default: UTC.")
    day_first: bool | None = option(None, "true|false", "Whether 02/04/2024 is in April.")

    stations_table: TableSettings = TableSettings()
    at_table: TableSettings = TableSettings()
    site_table: TableSettings = TableSettings()
    vs30_table: TableSettings = TableSettings()
    population_table: TableSettings = TableSettings()
    assets_table: TableSettings = TableSettings()

    _load: "Callable[[], Settings] | None" = PrivateAttr(None)

    def note_source(self, load: "Callable[[], Settings]") -> None:
        self._load = load

    def read_again(self) -> "Settings":
        """From the same flags, and from the settings file as it is now."""
        return self._load() if self._load else self


# The groups in which commands take settings, and --help shows them.
READING = {"Reading tables": "columns units input_crs encoding decimal sheet timezone day_first"}
EARTHQUAKE = "magnitude kind fmax"
SITE = f"site {EARTHQUAKE}"
TABLES = {"Reading tables": "columns units encoding decimal sheet"}
PLACED_TABLES = {"Reading tables": f"{TABLES['Reading tables']} input_crs"}
RECORDS = {"Accelerograms": "horizontal periods damping mix_rules"}
WHERE = {"Where": "bbox cell crs at mask"}
QUAKE = {declarations.EARTHQUAKE: f"earthquake rupture {settings_under(declarations.EARTHQUAKE)}"}
METHOD = QUAKE | {
    declarations.METHOD: f"{SITE} vs30 {settings_under(declarations.METHOD)}",
    declarations.STATIONS: settings_under(declarations.STATIONS),
}
CALIBRATION = {
    "Calibration": "events reference max_magnitude max_epicentral min_reference_pga averages"
}
PRODUCTS = {"Products": "zones zone_name threshold show title credit language excel"}
IMPACT = {"Impact": "population population_unit assets curves factors scale"}

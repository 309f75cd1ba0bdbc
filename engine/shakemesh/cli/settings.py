"""Every setting, defined once: it is a flag of the commands that list it, and a TOML key."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


def _beside_settings_file(path: Path, info: ValidationInfo) -> Path:
    folders: dict[str | None, Path] = info.context or {}
    return folders.get(info.field_name, Path()) / path.expanduser()


def _word_or_path(text: str, info: ValidationInfo) -> str:
    is_word = text in {"mask": ("land",), "vs30": ("stations", "none")}[str(info.field_name)]
    return text if is_word else str(_beside_settings_file(Path(text), info).absolute())


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _comma_separated(value: Any) -> Any:
    parts = (item.split(",") if isinstance(item, str) else [item] for item in _as_list(value))
    return [text.strip() if isinstance(text, str) else text for part in parts for text in part]


def _pairs(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    if not all(isinstance(pair, str) and "=" in pair for pair in _as_list(value)):
        raise ValueError("write it as NAME=VALUE")
    return dict(pair.split("=", 1) for pair in _as_list(value))


def _four_edges(value: Any) -> Any:
    if len(edges := _comma_separated(value)) != 4:
        raise ValueError("give four numbers: west,south,east,north")
    return edges


def _count_or_all(value: Any) -> Any:
    if value != "all" and not (str(value).isdecimal() and int(value) >= 1):
        raise ValueError("give a whole number from 1 up, or all")
    return None if value == "all" else value


def option(default: Any, metavar: str, text: str, *flags: str, many: bool = False) -> Any:
    """A setting's default, and how it shows in --help. With no metavar it is a switch."""
    extra: dict[str, Any] = {"metavar": metavar, "flags": list(flags), "many": many}
    return Field(default, description=text, json_schema_extra=extra)


File = Annotated[Path, AfterValidator(_beside_settings_file)]
FileOrWord = Annotated[str, AfterValidator(_word_or_path)]
Files = Annotated[list[File], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_comma_separated)]
Pairs = Annotated[dict[str, str], BeforeValidator(_pairs)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Box = Annotated[tuple[float, float, float, float], BeforeValidator(_four_edges)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class TableSettings(_Strict):
    """How to read a table other than the input: the TOML section of that table."""

    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    crs: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class Settings(_Strict):
    input: Files = []
    output: Files = option(
        [], "OUT", "Where to write; the ending picks the format.", "-o", many=True
    )
    event: str | None = option(None, "ID", "The event to take from a table of several.")
    stations: File | None = option(None, "FILE", "Positions and Vs30 for rows that lack them.")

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
        None, "FILE|stations|none", "Vs30 raster or points. Default: the stations' own."
    )
    vref: Positive | None = option(None, "M/S", "Vs30 of engineering bedrock. Default: 400.")
    site: File | None = option(None, "MODEL", "A site model (.zarr), or your own table of ratios.")
    neighbours: Annotated[int | None, BeforeValidator(_count_or_all)] = option(
        8, "N|all", "Stations that each estimate uses. Default: 8."
    )
    space: Literal["log", "linear"] = option(
        "log", "log|linear", "Blend logarithms (default) or values."
    )
    method: Literal["idw", "kriging"] = option("idw", "idw|kriging", "1/r² (default), or kriging.")
    max_distance: Positive | None = option(
        None, "KM", "Give no value farther than this from a station."
    )
    measure: Names = option([], "NAME", "Map only these measures: si, sv, sa_1.0 ...", many=True)

    uncertainty: bool = option(False, "", "Add each measure's standard deviation, as NAME_sigma.")
    suspects: Literal["flag", "drop"] = option(
        "flag", "flag|drop", "Stations far from their neighbours' values. Default: flag."
    )
    include: Names = option([], "IDS|FILE", "Stations to trust even if suspect.", many=True)
    exclude: Names = option([], "IDS|FILE", "Stations to leave out.", many=True)

    events: File | None = option(None, "FILE", "Hypocentres: event, lon, lat, depth, magnitude.")
    reference: Names = option([], "IDS", "Take ratios to these rock stations.", many=True)
    max_magnitude: float | None = option(None, "M", "With --reference. Default: 6.0.")
    max_epicentral: Positive | None = option(None, "KM", "With --reference. Default: 150.")
    min_reference_pga: float | None = option(None, "GAL", "With --reference. Default: 4.")
    regression: File | None = option(None, "CSV", "Write the regression on AVS30 and AVS20.")
    protocol: Literal["folds", "leave-one-out", "split"] | None = option(
        None, "NAME", "folds (default), leave-one-out, or split."
    )
    predictors: Names = option([], "IDS|FILE", "For a split: these predict the rest.", many=True)

    show: str | None = option(None, "NAME", "The measure that pictures draw.")
    title: str | None = option(None, "TEXT", "Title of pictures.")
    credit: str | None = option(None, "TEXT", "Data credit under pictures.")
    as_json: bool = option(False, "", "Print the summary as JSON.")

    columns: Pairs = option(
        {}, "NAME=HEADER", "The header that holds a column: pga=MaxAcc.", many=True
    )
    units: Pairs = option({}, "NAME=UNIT", "A column's unit: pga=g, sa=%g.", many=True)
    input_crs: str | None = option(None, "CRS", "CRS of the input's and --stations' coordinates.")
    encoding: str | None = option(None, "NAME", "Text encoding of the input. Default: detected.")
    decimal: Literal[".", ","] | None = option(None, ".|,", "Decimal mark. Default: detected.")
    sheet: str | None = option(None, "NAME", "The sheet of a workbook.")
    timezone: str | None = option(None, "ZONE", "Zone of times that state none. Default: UTC.")
    day_first: bool | None = option(None, "true|false", "Whether 02/04/2024 is in April.")

    stations_table: TableSettings = TableSettings()
    at_table: TableSettings = TableSettings()
    site_table: TableSettings = TableSettings()
    vs30_table: TableSettings = TableSettings()


# The groups in which commands take settings, and --help shows them.
READING = {
    "Reading tables": (
        "columns",
        "units",
        "input_crs",
        "encoding",
        "decimal",
        "sheet",
        "timezone",
        "day_first",
    )
}
WHERE = {"Where": ("bbox", "cell", "crs", "at", "mask")}
METHOD = {
    "Method": ("site", "vs30", "vref", "neighbours", "space", "method", "max_distance", "measure"),
    "Doubt": ("uncertainty", "suspects", "include", "exclude"),
}
CALIBRATION = {
    "Calibration": ("events", "reference", "max_magnitude", "max_epicentral", "min_reference_pga")
}
PICTURES = {"Pictures": ("show", "title", "credit")}

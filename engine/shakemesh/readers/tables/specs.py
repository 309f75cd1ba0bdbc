"""The columns that tables may have, and how people spell them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from shakemesh.core.measures.table import Column
from shakemesh.site.vs30_maps import VS_RANGE_M_S


@dataclass(frozen=True)
class ColumnSpec:
    """A column that a reader wants: its name, its other spellings, its units and its range."""

    name: str
    kind: Literal["text", "number", "time"]
    spellings: tuple[str, ...] = ()  # folded, best first
    units: Mapping[str, float] = field(default_factory=dict)  # each one's factor to ours
    valid: tuple[float, float] | None = None  # the lowest and the highest value, in our unit
    unit: str = ""  # ours, for messages
    column: Column | None = None  # set for measures
    read_word: Callable[[str], float | None] | None = None  # for folded cells that are no number
    # Spellings that may mean something else. They yield to any other, and the reader vets them.
    generic: tuple[str, ...] = ()
    generic_beside: tuple[str, ...] = ()  # if any, they count only beside one of these columns

    @classmethod
    def of_column(cls, column: Column) -> "ColumnSpec":
        measure = column.measure
        valid = measure.lowest, measure.highest
        return cls(column.name, "number", (), measure.input_units, valid, measure.unit, column)

    @classmethod
    def of_ratio(cls, column: Column) -> "ColumnSpec":
        valid = (-4.0, 4.0) if column.measure.per_ln_amplitude else (0.01, 100.0)
        return cls(column.name, "number", (), {"ratio": 1.0, "倍": 1.0}, valid, "", column)


# Gives the spec of a measure's column. None for a table that has no measures.
MeasureSpecs = Callable[[Column], ColumnSpec] | None


_DEGREES = dict.fromkeys(
    ("deg", "degree", "degrees", "decimaldegrees", "dd", "°", "度", "10進", "wgs84", "jgd2011"), 1.0
)
_EAST = _DEGREES | {"e": 1.0, "°e": 1.0, "dege": 1.0, "degreeseast": 1.0, "°w": -1.0, "w": -1.0}
_NORTH = _DEGREES | {"n": 1.0, "°n": 1.0, "degn": 1.0, "degreesnorth": 1.0, "°s": -1.0}
METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048}
SPEEDS = {"m/s": 1.0, "km/s": 1000.0, "cm/s": 0.01, "ft/s": 0.3048}

STATION = ColumnSpec(
    "station",
    "text",
    (
        "stationid", "stationcode", "観測点コード", "観測点番号", "観測点id", "地点コード",
        "地点番号",
        "siteid", "sitecode", "sta", "code", "観測点", "site", "sensorid", "sensor", "id",
        "stationname", "観測点名", "地点名", "地点", "sitename", "name", "名称", "facility",
        "施設名",
    ),
)  # fmt: skip
EVENT = ColumnSpec(
    "event", "text", ("eventid", "earthquakeid", "eqid", "地震id", "地震番号", "地震", "地震名")
)
TIME = ColumnSpec(
    "time", "time", ("datetime", "timestamp", "recordtime", "観測日時", "日時", "観測時刻", "時刻")
)
DATE = ColumnSpec("date", "time", ("日付", "年月日", "観測日"))
LON = ColumnSpec(
    "lon",
    "number",
    ("longitude", "long", "lng", "stationlongitude", "stationlon", "経度", "東経", "観測点経度"),
    _EAST | {"m": 1.0},
)
LAT = ColumnSpec(
    "lat",
    "number",
    ("latitude", "stationlatitude", "stationlat", "緯度", "北緯", "観測点緯度"),
    _NORTH | {"m": 1.0},
)
# In Japanese surveying X runs north.
EASTING = ColumnSpec("easting", "number", ("y座標",), METRES)
NORTHING = ColumnSpec("northing", "number", ("x座標",), METRES)
X = ColumnSpec("x", "number", (), _DEGREES | METRES)
Y = ColumnSpec("y", "number", (), _DEGREES | METRES)
POSITION = (LON, LAT, EASTING, NORTHING, X, Y)

VS30 = ColumnSpec("vs30", "number", ("avs30", "avs", "平均s波速度"), SPEEDS, VS_RANGE_M_S, "m/s")
VS20 = ColumnSpec("vs20", "number", ("avs20",), SPEEDS, VS_RANGE_M_S, "m/s")
UNIT = ColumnSpec("unit", "text", ("units", "単位"))

"""The published flatfiles: what their headers mean, and the units that they omit.

A new one is a row of `LAYOUTS`, with its headers in lower case. Reading takes two steps. Before the
cells are converted, `claims` finds the layout that fits the headers, and claims each header that it
knows under a name such as `pga#7`. Several headers may give one of our columns: three kinds of
magnitude, or RotD50 and two horizontals. Afterwards, `complete` joins those into one, taking for
each row the best that it has.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.errors import InputError, warn
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Intended
from shakemesh.readers.channels import (
    OFF_THE_GROUND,
    ON_A_STRUCTURE,
    is_at_surface,
    is_on_structure,
)
from shakemesh.readers.events import HYPOCENTRE
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.cells import MISSING_MARKS, clean
from shakemesh.readers.tables.grid import RawTable
from shakemesh.readers.tables.headers import Binding, HeaderClaim, fold
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, check_range

LARGER = "larger"
GEOMEAN = "geomean"
_NO_HEADER = "(?!)"  # a pattern that nothing matches


@dataclass(frozen=True, kw_only=True)
class FlatfileLayout:
    name: str
    marks: tuple[str, ...]  # patterns, each of which some header matches
    foreign: str = _NO_HEADER  # a header that shows it to be some other table
    # Our name, and the patterns of its headers. A row takes the first number that it has.
    facts: Mapping[str, tuple[str, ...]]
    # A pattern with the groups `measure`, `period` or `hz`, `damping` as a ratio, and `part`.
    amplitude: str
    units: Mapping[str, str]
    rules: Mapping[str, str] = field(default_factory=lambda: {"": ""})  # by part, the best first
    # The parts that are single horizontals. Where no rule's part is there, the larger is taken.
    components: str = _NO_HEADER


_IN_G = {"pga": "g", "sa": "g", "pgv": "cm/s"}
_IN_PERCENT_G = {"pga": "%g", "sa": "%g", "pgv": "cm/s"}

LAYOUTS = (
    FlatfileLayout(
        name="OpenQuake's station table",
        marks=(r"(pga|pgv|mmi|sa\([\d.]+\))_value(_\w)?", "station_id|station_type|.*_ln_sigma"),
        facts={
            "station": ("station_id",),
            "vs30": ("vs30",),
            "station_type": ("station_type",),
            "qualifier": ("station_name", "references"),
        },
        amplitude=r"(?P<measure>pga|pgv|mmi|sa)(\((?P<period>[\d.]+)\))?_value(_(?P<part>\w))?",
        units=_IN_G,
        components="[12]",
    ),
    FlatfileLayout(
        name="gmprocess's metrics",
        marks=("earthquakeid", "stationlatitude", "stationcode|earthquakemagnitude"),
        facts={
            "vs30": ("vs30", "measured_vs30", "vs30_mps_ca_map", "vs30_mps_slope"),
            "event_depth": ("earthquakedepth",),
            "qualifier": ("network",),
        },
        amplitude=(
            r"(?P<measure>pga|pgv|p?sa|sv)(\((t=)?(?P<period>[\d.]+)(, ?d=(?P<damping>[\d.]+))?\))?"
        ),
        units=_IN_PERCENT_G | {"sv": "cm/s"},
    ),
    FlatfileLayout(
        name="the NGA-West2 flatfile",
        marks=("eqid", "(record|station) sequence number"),
        facts={
            "event": ("eqid",),
            "station": ("station name", "station sequence number"),
            "vs30": (r"vs30 \(m/s\) selected for analysis",),
            "event_depth": (r"hypocenter depth \(km\)",),
            "date_part": ("year", "mody", "hrmn"),
            "housing": ("instloc",),
            "damping": (r"damping \(%\)",),
            "percentile": ("rotd percentile",),
            "qualifier": ("record sequence number",),
        },
        amplitude=r"(?P<measure>pga|pgv) \((g|cm/sec)\)|t(?P<period>[\d.]+)s",
        units=_IN_G,
        rules={"": "rotd50"},
    ),
    FlatfileLayout(
        name="the ESM flatfile",
        marks=("st_latitude", r"(rotd\d+|[uv])_(pga|pgv|t\d+_\d+)"),
        facts={
            "event": ("(esm_)?event_id",),
            "station": ("station_code",),
            "lon": ("st_longitude",),
            "lat": ("st_latitude",),
            "vs30": ("vs30_m_sec", "preferred_vs30_m_s", "vs30_m_s", "vs30_m_sec_wa"),
            "event_lon": ("ev_longitude",),
            "event_lat": ("ev_latitude",),
            "event_depth": ("ev_depth_km",),
            "magnitude": ("mw", "emec_mw", "ms", "ml"),
            "sensor_depth": ("sensor_depth_m",),
            "housing": ("housing(_code)?",),
            "qualifier": ("network_code", "location_code", "(instrument|channel)_code"),
        },
        amplitude=r"(?P<part>rotd\d+|[uv])_((?P<measure>pga|pgv)|t(?P<period>\d+_\d+))",
        units={"pga": "gal", "sa": "gal", "pgv": "cm/s"},
        rules={"rotd50": "rotd50"},
        components="[uv]",
    ),
    FlatfileLayout(
        name="GeoNet's flatfile",
        marks=("cuspid", "sitecode"),
        facts={
            "event": ("cuspid",),
            "station": ("sitecode",),
            "vs30": ("vs30",),
            "event_lon": ("hyplon",),
            "event_lat": ("hyplat",),
            "event_depth": ("hypdepth_km",),
            "qualifier": ("record",),
        },
        amplitude=r"((?P<measure>pga|pgv)|f(?P<hz>[\d.]+)sa)_(?P<part>\w+)",
        units=_IN_G | {"pgv": "m/s"},
        rules={"rotd50": "rotd50", "lhc": LARGER, "geomean": GEOMEAN, "gm": GEOMEAN}
        | {"rotd100": "rotd100"},
    ),
    FlatfileLayout(
        name="ShakeMap's amplitudes",
        marks=("station", "lat", "lon", "netid", r"flag|intensity|\S+ (pg[av]|p?sa.*)|psa\d\d"),
        foreign=r"si\b.*|s[av]_.*",
        facts={"flag": ("flag",), "housing": ("structure",), "qualifier": ("netid",)},
        amplitude=(
            r"((?P<part>\S+) )?(?P<measure>pga|pgv|intensity|p?sa)"
            r"(\((?P<period>[\d.]+)\)|(?P<tenths>\d\d))?"
        ),
        units=_IN_PERCENT_G,
        rules={"": LARGER, "greater_of_two_horizontals": LARGER, "geometric_mean": GEOMEAN},
        components=r"\w{0,2}[en12]|unk",
    ),
)


_NUMBERS = {spec.name: spec for spec in (specs.LON, specs.LAT, specs.VS30, *HYPOCENTRE)} | {
    name: ColumnSpec(name, "number") for name in ("sensor_depth", "damping", "percentile")
}
_SCALES = ("mmi", "intensity")  # intensities, which have no components
_OUR_MEASURES = {"psa": "sa", "intensity": "mmi", None: "sa"}
# Patterns in a file's or a sheet's name.
_RULES_IN_NAMES = {
    r"rotd\D*50": "rotd50",
    r"rotd\D*100": "rotd100",
    "greater": LARGER,
    "geometric|geomean": GEOMEAN,
}
_VERTICAL_IN_NAME = r"vertical|(component=|metrics_)z\b| z$"
_DEEPEST_KM = 800  # no earthquake is deeper, so larger depths are in metres


class Flatfile:
    """Give `claims` to the table reader. If there is then a `layout`, `complete` the table."""

    def __init__(self) -> None:
        self.layout: FlatfileLayout | None = None
        self.remarks: dict[int, str] = {}  # by row
        self._rule = ""
        self._sources: dict[str | Column, list[str]] = defaultdict(list)  # the specs, best first
        self._components: dict[Column, list[str]] = defaultdict(list)

    def claims(self, grid: RawTable) -> dict[int, HeaderClaim]:
        headers = list(map(fold, grid.headers))
        self.layout = next((layout for layout in LAYOUTS if _fits(layout, headers)), None)
        if not self.layout:
            return {}
        claims = {}
        for name, patterns in self.layout.facts.items():
            spec = _NUMBERS.get(name) or ColumnSpec(name, "text")
            for pattern in patterns:
                for index in _matching_headers(pattern, headers):
                    claims[index] = HeaderClaim(replace(spec, name=f"{name}#{index}", valid=None))
                    self._sources[name].append(claims[index].spec.name)
        return claims | self._amplitude_claims(self.layout, headers)

    def complete(self, table: Table) -> None:
        """Join the claimed columns into ours, and set aside what is no reading of the ground."""
        assert self.layout
        texts = {name: self._take(table, name) for name in ("qualifier", "date_part")}
        for name in [name for name in self._sources if isinstance(name, str)]:
            if parts := self._take(table, name):
                table.cells[name] = _fact(name, parts) if name in _NUMBERS else parts[0]
        self._set_rule(table)
        keys = dict.fromkeys([*self._sources, *self._components])
        columns = [key for key in keys if isinstance(key, Column)]
        damping = _stated_damping(table)
        if "hz" in self.layout.amplitude and not damping and any(c.period_s for c in columns):
            warn(f"{table.name}: its name no longer gives the damping, so 5 % is assumed")
        for column in columns:
            self._join(table, column, damping if column.period_s else None)
        if len(texts["date_part"]) == 3:
            table.cells["event_time"] = np.array(
                list(map(_nga_time, *texts["date_part"])), dtype=object
            )
        _leave_out(table)
        _tell_apart(table, texts["qualifier"])

    def _amplitude_claims(
        self, layout: FlatfileLayout, headers: list[str]
    ) -> dict[int, HeaderClaim]:
        matches = {i: m for i, x in enumerate(headers) if (m := re.fullmatch(layout.amplitude, x))}
        found = {i: match.groupdict() for i, match in matches.items()}
        parts = {x.get("part") or "" for x in found.values() if x["measure"] not in _SCALES}
        chosen = next((part for part in layout.rules if part in parts), None)
        self._rule = LARGER if chosen is None else layout.rules[chosen]
        claims = {}
        # Pseudo-acceleration is ours, so it comes before the true one.
        for index in sorted(found, key=lambda index: found[index]["measure"] != "psa"):
            part = found[index].get("part") or ""
            column = _column(found[index])
            is_combined = part == chosen or (found[index]["measure"] in _SCALES and not part)
            if column and (is_combined or re.fullmatch(layout.components, part)):
                spec = replace(ColumnSpec.of_column(column), name=f"{column.name}#{index}")
                unit = layout.units.get(column.measure_name, "")
                claims[index] = HeaderClaim(replace(spec, valid=None), unit)
                names_by_column = self._sources if is_combined else self._components
                names_by_column[column].append(spec.name)
        return claims

    def _take(self, table: Table, key: str | Column) -> list[np.ndarray]:
        """Remove and return the columns claimed for this. The settings may have overruled some."""
        return [table.cells.pop(name) for name in self._sources[key] if name in table]

    def _set_rule(self, table: Table) -> None:
        where = fold(f"{table.name} {table.options.sheet or ''}")
        if re.search(_VERTICAL_IN_NAME, where):
            raise InputError(f"{table.name} is of vertical motion, which is not mapped")
        named = (rule for mark, rule in _RULES_IN_NAMES.items() if re.search(mark, where))
        self._rule = self._rule or next(named, "")
        percentile = np.fmax.reduce(table.numbers("percentile"))
        if not np.isnan(percentile):
            self._rule = f"rotd{percentile:02.0f}"
        table.cells.setdefault("horizontal", np.full(len(table), self._rule, dtype=object))

    def _join(self, table: Table, column: Column, damping: float | None) -> None:
        names = [x for x in (*self._sources[column], *self._components[column]) if x in table]
        if not names:
            return
        first = table.bindings[names[0]]
        combined = self._take(table, column)
        values = _first_known([np.where(x > 0, x, np.nan) for x in combined], len(table))
        horizontals = [np.abs(table.cells.pop(x)) for x in self._components[column] if x in table]
        if horizontals:
            self._fill_from_horizontals(
                values, np.where(np.array(horizontals) > 0, horizontals, np.nan)
            )
        for name in names:  # they still count as used, but no longer as a measure
            table.bindings[name] = replace(table.bindings[name], spec=ColumnSpec(name, "text"))
        spec = ColumnSpec.of_column(
            replace(column, damping_percent=damping or column.damping_percent)
        )
        table.cells[spec.name] = values
        table.bindings[spec.name] = Binding(first.index, first.header, spec, first.unit)
        check_range(table, table.bindings[spec.name])

    def _fill_from_horizontals(self, values: Floats, horizontals: Floats) -> None:
        """From the single horizontals. Their geometric mean is close to RotD50."""
        known_count = np.count_nonzero(~np.isnan(horizontals), axis=0)
        rows = np.flatnonzero(np.isnan(values) & (known_count > 0))
        if self._rule == "rotd50":
            values[rows] = np.exp(np.nanmean(np.log(horizontals[:, rows]), axis=0))
            self.remarks |= dict.fromkeys(
                rows, "no RotD50: the horizontals' geometric mean is used"
            )
        else:
            values[rows] = np.fmax.reduce(horizontals[:, rows])


def _stated_damping(table: Table) -> float | None:
    """Some layouts give it only in a column, or in the file's name."""
    if match := re.search(r"psa_(\d+)pc", fold(table.name)):
        return float(match[1])
    stated = np.unique(table.numbers("damping")[table.numbers("damping") > 0])
    if len(stated) > 1:
        raise InputError(f"{table.name} mixes dampings: put each in its own file")
    return float(stated[0]) if len(stated) else None


def _fits(layout: FlatfileLayout, headers: list[str]) -> bool:
    is_marked = all(_matching_headers(mark, headers) for mark in layout.marks)
    return is_marked and not _matching_headers(layout.foreign, headers)


def _matching_headers(pattern: str, headers: list[str]) -> list[int]:
    return [index for index, header in enumerate(headers) if re.fullmatch(pattern, header)]


def _column(found: dict[str, str | None]) -> Column | None:
    measure = _OUR_MEASURES.get(found["measure"]) or str(found["measure"])
    if measure not in ("sa", "sv"):
        return Column(measure)
    try:
        if hz := found.get("hz"):
            period_s = float(f"{1 / float(hz):.3g}")
        else:
            tenths = float(found.get("tenths") or 0) / 10
            period_s = tenths or float((found["period"] or "0").replace("_", "."))
        damping = round(100 * float(found.get("damping") or 0.05), 6)
    except (ValueError, ZeroDivisionError):
        return None
    return Column(measure, period_s, damping) if period_s > 0 else None


def _first_known(choices: list[Floats], count: int) -> Floats:
    values = np.full(count, np.nan)
    for choice in choices:
        values = np.where(np.isnan(values), choice, values)
    return values


def _fact(name: str, choices: list[Floats]) -> Floats:
    """An impossible one, such as a Vs30 of 0, is how flatfiles say that they do not know."""
    if name == "event_depth" and (choices[0] > _DEEPEST_KM).any():
        choices = [metres / 1000 for metres in choices]
    low, high = _NUMBERS[name].valid or (-np.inf, np.inf)
    known = [np.where((x >= low) & (x <= high), x, np.nan) for x in choices]
    return _first_known(known, len(known[0]))


def _nga_time(year: str, month_day: str, hour_minute: str) -> str:
    digits = year + month_day.zfill(4) + hour_minute.zfill(4)
    return f"{digits[:8]}T{digits[8:]}00Z" if digits.isdecimal() else ""


def _leave_out(table: Table) -> None:
    def reject(rows: Flags | list[bool], reason: str) -> None:
        for row in np.flatnonzero(rows):
            table.problems[row] = Intended(reason)

    kinds = [clean(text) for text in table.texts("station_type")]
    flags = [clean(text) for text in table.texts("flag")]
    reject(["macro" in kind for kind in kinds], "a felt report, not an instrument")
    reject([flag not in (*MISSING_MARKS, "0", "0.0") for flag in flags], "its values are flagged")
    reject(list(map(is_on_structure, table.texts("housing"))), ON_A_STRUCTURE)
    depths_m = table.numbers("sensor_depth")
    reject([not is_at_surface(depth_m) for depth_m in depths_m], OFF_THE_GROUND)


def _tell_apart(table: Table, qualifiers: list[np.ndarray]) -> None:
    """One code may stand for two networks' stations, or for two instruments."""
    stations = table.texts("station")
    sound = np.flatnonzero(table.problems == "")
    keys = list(zip(table.texts("event")[sound], stations[sound], strict=True))
    counts = Counter(keys)
    for row, key in zip(sound, keys, strict=True):
        if counts[key] > 1:
            own = [texts[row] for texts in qualifiers if texts[row]]
            if own:
                stations[row] = f"{stations[row]} ({'.'.join(own)})"

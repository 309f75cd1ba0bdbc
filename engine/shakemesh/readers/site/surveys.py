"""Tables of sites, each with whatever is known of its ground. Tables join on `station`.

The small tables that the ground methods take are here too: PSI parameters, kinds of event, and the
coefficients of an extrapolation.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Flags, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.provenance import Digest
from shakemesh.earthquake.earthquake import KINDS
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.site.amplification import HERTZ, TIMES, curve_and_digest
from shakemesh.readers.site.boreholes import (
    LAYER_SPECS,
    boreholes_in,
    log_names,
    read_log_tables,
    require_speeds,
)
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.headers import fold
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.positions import has_positions, read_positions
from shakemesh.readers.tables.specs import METRES, ColumnSpec
from shakemesh.readers.tables.table import Table, TableInput, read_table
from shakemesh.site.from_ground.curves import Curve
from shakemesh.site.from_ground.log_bedrock import says_too_little
from shakemesh.site.from_ground.profiles import Extrapolation, Profile, average_velocities
from shakemesh.site.from_ground.surveys import Survey

_PEAK_RANGE_HZ = (0.01, 100.0)  # of a site's first peak; beyond it the unit is wrong
_PEAK_HEIGHT_RANGE = (0.5, 1000.0)  # as a ratio
F1 = ColumnSpec("f1", "number", ("1次ピーク振動数", "卓越振動数"), HERTZ, _PEAK_RANGE_HZ, "Hz")
GMAX = ColumnSpec("gmax", "number", ("1次ピーク増幅度",), TIMES, _PEAK_HEIGHT_RANGE)
_FACTS = {  # by their names in Survey
    "vs30": specs.VS30,
    "vs20": specs.VS20,
    "f1_hz": F1,
    "gmax": GMAX,
    "hv_hz": ColumnSpec(
        "hv_frequency", "number", ("hvfreq", "h/vfrequency"), HERTZ, _PEAK_RANGE_HZ, "Hz"
    ),
    "hv_peak": ColumnSpec(
        "hv_peak", "number", ("h/vpeak", "hvamplitude"), TIMES, _PEAK_HEIGHT_RANGE
    ),
    "reference_hv_hz": ColumnSpec(
        "reference_hv_frequency", "number", (), HERTZ, _PEAK_RANGE_HZ, "Hz"
    ),
    "reference_hv_peak": ColumnSpec("reference_hv_peak", "number", (), TIMES, _PEAK_HEIGHT_RANGE),
}
_SPECS = (*LAYER_SPECS, *_FACTS.values(), ColumnSpec("curve", "text", ("referencecurve",)))
_LAYER_PARTS = ("vs", "thickness", "top", "bottom")
_SAME = {"lon": 1e-4, "lat": 1e-4}  # degrees; other facts must agree exactly

Facts = dict[str, dict[str, Any]]  # by station


def read_surveys(
    sources: Sequence[TableInput],
    curves: Mapping[str, Curve],
    extrapolation: Extrapolation | None,
    table_options: dict[str, Any],
) -> tuple[list[Survey], list[Digest]]:
    if not sources:
        raise InputError("no input: name a table of sites")
    options = TableOptions(**table_options)
    known: Facts = {}
    read = []
    library = _CurveFiles(curves, TableOptions(encoding=options.encoding, decimal=options.decimal))
    for table, source in read_log_tables(sources, _SPECS, options):
        in_memory = isinstance(source, pd.DataFrame | InputFile | None)
        _gather(table, known, library, Path() if in_memory else Path(source).parent)  # type: ignore[arg-type]
        read.append(table.digest)
    surveys = []
    refused = []
    partial = []
    for station, facts in known.items():
        too_short = ""
        profile = facts.get("profile")
        if profile and says_too_little(profile):
            del facts["profile"]
            too_short = f"its log stops short of bedrock at {profile.depth_m:g} m"
        elif profile and not ("vs30" in facts and "vs20" in facts):
            vs20, vs30 = average_velocities(profile, extrapolation)
            facts = {"vs20": vs20, "vs30": vs30} | facts
        survey = Survey(station, facts.pop("lon", math.nan), facts.pop("lat", math.nan), **facts)
        lacking = _incomplete(survey) or too_short
        if math.isnan(survey.lon + survey.lat):
            refused.append(f"{station}: no position")
        elif not survey.methods:
            refused.append(f"{station}: {lacking or 'no ground data'}")
        else:
            surveys.append(survey)
            if lacking:
                partial.append(f"{station}: {lacking}")
    if not surveys:
        raise InputError(
            f"no usable site in {some_of(s.name for s in read)}: {some_of(refused, 3, '; ')}. "
            "A site needs lon, lat, and one of: layers (thickness, and vs or N-value and soil); "
            "curve; f1 and gmax; vs30"
        )
    if refused:
        warn(f"{len(refused)} sites are not used: {some_of(refused, 10, '; ')}")
    if partial:
        warn(f"{len(partial)} sites fall back on their other data: {some_of(partial, 10, '; ')}")
    return surveys, read + library.digests


class _CurveFiles:
    """Each file is read once, however many sites name it."""

    def __init__(self, given: Mapping[str, Curve], options: TableOptions) -> None:
        self._held: dict[Any, Curve] = dict(given)
        self._options = options
        self.digests: list[Digest] = []

    def named(self, name: str, folder: Path) -> Curve:
        key = name if name in self._held else folder / name
        if key not in self._held:
            self._held[key], digest = curve_and_digest(key, self._options)
            self.digests.append(digest)
        return self._held[key]


def _gather(table: Table, known: Facts, library: _CurveFiles, folder: Path) -> None:
    """Add what this table says of each site to `known`."""
    table.require("station")
    if "thickness" in table or "top" in table:
        require_speeds(table)
    if unused := table.unused_headers:
        warn(f"{table.name}: columns not used: {some_of(unused, 12)}")
    layered = np.asarray(~np.isnan([table.numbers(part) for part in _LAYER_PARTS]).all(axis=0))
    layered &= "vs" in table or "n_value" in table
    names = table.texts("station")
    above = log_names(table).to_numpy(object)
    names = np.where(layered | (table.problems != ""), above, names)
    layered = (layered | (table.problems != "")) & _among(names, layered)
    numbers = {name: table.numbers(field.name) for name, field in _FACTS.items()}
    if has_positions(table):
        numbers["lon"], numbers["lat"] = read_positions(table, required=False)
    table.reject(names == "", "column station is empty")

    def note(station: str, name: str, value: Any) -> None:
        held: Any = known.setdefault(station, {}).setdefault(name, value)
        if held is not value and not (
            isinstance(value, float) and abs(held - value) <= _SAME.get(name, 0)
        ):
            what = _FACTS[name].name if name in _FACTS else name
            raise InputError(
                f"{table.name}: site {station} is given two different values of {what}"
            )

    sound = table.problems == ""
    for station in dict.fromkeys(names[sound]):
        known.setdefault(station, {})
    for name, values in numbers.items():
        rows = sound & ~np.isnan(values)
        for station, value in dict.fromkeys(zip(names[rows], values[rows].tolist(), strict=True)):
            note(station, name, value)
    for row in np.flatnonzero(sound & (table.texts("curve") != "")):
        try:
            curve = library.named(table.texts("curve")[row], folder)
        except InputError as error:
            where = f"{table.name}, row {table.row_numbers[row]}, column curve"
            raise InputError(f"{where}: {error}") from None
        note(names[row], "curve", curve)
    for profile in _profiles(table, layered, names):
        note(profile.name, "profile", profile)
    bad = ~sound & ~layered
    if bad.any():
        problems = table.take(bad).describe_problems(10)
        if bad.all():
            raise InputError(f"no usable row in {table.name}: {problems}")
        warn(f"{table.name}: rows not used: {problems}")


def _among(names: Texts, rows: Flags) -> Flags:
    """The rows of the sites that have one of these rows."""
    return np.asarray(pd.Series(names, dtype=object).isin(set(names[rows])))


def _profiles(table: Table, layered: Flags, names: Texts) -> Sequence[Profile]:
    if not layered.any():
        return ()
    logs = table.take(layered)
    logs.cells["station"] = names[layered]
    try:
        return boreholes_in(logs).profiles
    except InputError as error:
        if layered.all():
            raise
        warn(str(error))  # the table's other sites still count
        return ()


def _incomplete(survey: Survey) -> str:
    if (survey.f1_hz is None) != (survey.gmax is None):
        return "f1 and gmax go together"
    if survey.curve and survey.hv_peak and not survey.hv_hz:
        raise InputError(f"site {survey.station} has hv_peak but no hv_frequency")
    if (survey.hv_hz or survey.hv_peak) and not survey.curve:
        return "an H/V peak needs a reference curve"
    return ""


_KIND = ColumnSpec("kind", "text", ("地震タイプ",), generic=("type", "eventtype"))
_KIND_NAMES = {"プレート境界": "interplate", "プレート内": "intraslab", "地殻内": "crustal"}
_COEFFICIENTS = (
    ColumnSpec("depth", "number", ("z", "深さ", "深度"), METRES, (1, 29.99), "m"),
    *(ColumnSpec(name, "number", valid=(-10, 10)) for name in "abc"),
)


def read_psi_sites(source: TableInput, **table_options: Any) -> pd.DataFrame:
    """`station`, with `f1` and `gmax`, or `vs30`, or all three."""
    table = read_table(source, (specs.STATION, F1, GMAX, specs.VS30), TableOptions(**table_options))
    table.require("station")
    if "vs30" not in table:
        table.require("f1", "gmax", hint=" (nor vs30)")
    numbers = {name: table.numbers(name) for name in ("f1", "gmax", "vs30")}
    table.reject(np.isnan(numbers["f1"]) != np.isnan(numbers["gmax"]), "f1 and gmax go together")
    table.reject(np.isnan(numbers["f1"]) & np.isnan(numbers["vs30"]), "it has neither f1 nor vs30")
    sound = table.problems == ""
    if not sound.any():
        raise InputError(f"no usable site in {table.name}: {table.describe_problems()}")
    if not sound.all():
        warn(f"{table.name}: rows not used: {table.describe_problems(10)}")
    columns = {"station": table.texts("station")} | numbers
    return pd.DataFrame({name: cells[sound] for name, cells in columns.items()})


def read_event_kinds(source: TableInput) -> dict[str, str]:
    """The `kind` column of a table of events, where it is filled in."""
    table = read_table(source, (specs.EVENT, _KIND), TableOptions())
    table.require("event")
    kinds = [_KIND_NAMES.get(k.removesuffix("地震"), fold(k)) for k in table.texts("kind")]
    odd = np.array([kind not in ("", *KINDS) for kind in kinds])
    if "kind" in table and table.bindings["kind"].is_generic and not set(kinds) & set(KINDS):
        return {}  # a catalogue's "earthquake" or "quarry blast"
    table.reject(odd, f"column kind must be one of {', '.join(KINDS)}")
    _refuse_bad_rows(table)
    return {event: kind for event, kind in zip(table.texts("event"), kinds, strict=True) if kind}


def read_extrapolation(source: TableInput) -> Extrapolation:
    """Rows of `depth`, `a`, `b`, `c`: log Vs30 = a log Vsz + b log (Vs at that depth) + c."""
    table = read_table(source, _COEFFICIENTS, TableOptions())
    table.require("depth", "a", "b", "c")
    for field in _COEFFICIENTS:
        table.reject(np.isnan(table.numbers(field.name)), f"column {field.name} is empty")
    depths_m = table.numbers("depth")
    table.reject(pd.Series(depths_m).duplicated().to_numpy(), "depth {} comes twice", depths_m)
    _refuse_bad_rows(table)
    rows = np.column_stack([table.numbers(field.name) for field in _COEFFICIENTS]).tolist()
    return {depth_m: (a, b, c) for depth_m, a, b, c in rows}


def _refuse_bad_rows(table: Table) -> None:
    if (table.problems != "").any():
        raise InputError(f"{table.name}, {table.describe_problems()}")

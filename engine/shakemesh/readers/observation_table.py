"""The observation table, and checks of what it leaves open: units, intensity scale and events."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.intensity import CLASS_MIDDLES
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations
from shakemesh.core.screening import units_explaining
from shakemesh.earthquake.attenuation import ln_median, stand_in
from shakemesh.earthquake.earthquake import Earthquake, likely_kind
from shakemesh.readers.agencies.flatfiles import Flatfile
from shakemesh.readers.events import HYPOCENTRE, ORIGIN_TIME, hypocentres_in
from shakemesh.readers.rows import number
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.headers import Binding, fold
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.positions import has_positions, read_positions
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, TableInput, bind_headers, read_table

DISTANCE = ColumnSpec(
    "distance",
    "text",
    ("rrup", "rhyp", "repi", "rjb", "rupturedistance", "hypocentraldistance",
     "epicentraldistance", "dist", "断層最短距離", "震源距離", "震央距離"),
    {"km": 1.0},
)  # fmt: skip
INTENSITY_BASIS = ColumnSpec("intensity_basis", "text")

_JMA_BOX = (119, 20, 154, 46)  # west, south, east, north: Japan, and Taiwan, whose scale is like it
# The check of units against an attenuation relation.
_LEAST_MAGNITUDE = 4.0  # the relation is not trusted for smaller earthquakes
_FARTHEST_KM = 200.0  # nor further away
_MOST_EVENTS = 20  # the largest are enough, and keep it quick
_LN_GAP = math.log(7)  # readings this far from the relation are taken for a wrong unit
_LN_SLACK = math.log(5)  # a unit is suggested if it brings them this near
_USUAL_VS30_M_S = 400.0  # assumed for every station


def settle_intensity(table: Table) -> bool:
    """Refuse MMI. Returns whether it holds JMA classes."""
    binding = table.bindings.get("intensity")
    if not binding:
        return False
    values = table.cells["intensity"]
    header = binding.header
    known = values[~np.isnan(values)]
    advice = f"If it is MMI, give --column mmi={header}"
    is_whole = not (known % 1).any()
    above_jma = np.count_nonzero((known > 7.5) & (known <= 12))
    if fold(header) == "intensity" and "intensity" not in table.options.columns:
        if above_jma >= (1 if is_whole else 2) and len(known) > 2:
            raise InputError(
                f"{table.name}: column {header} looks like MMI, which is not JMA intensity: it "
                f"reaches {known[known <= 12].max():g}, and JMA's scale ends at 7. {advice}"
            )
        west, south, east, north = _JMA_BOX
        lon = table.numbers("lon")
        lat = table.numbers("lat")
        is_abroad = ((lon < west) | (lon > east) | (lat < south) | (lat > north)).all()
        if is_abroad and not (table.options.crs or "intensity_class" in table.headers):
            warn(f"{table.name}: column {header} is read as JMA intensity. {advice}")
    # Classes 5 and 6 are split in two, and 5- to 6+ have been read as their middles.
    suggests_classes = np.isin(known, CLASS_MIDDLES[5:9]).any() or (is_whole and len(known) >= 5)
    is_named = fold(header) not in ("intensity", *binding.spec.column.measure.spellings)  # type: ignore[union-attr]
    is_classes = np.isin(known, (*CLASS_MIDDLES, 5, 6, 7)).all() and (suggests_classes or is_named)
    if is_classes and suggests_classes and not is_whole:
        values[values == 7] = CLASS_MIDDLES[-1]
    return bool(is_classes or (table.texts("intensity_basis") == "class").any())


def stated_distances_km(table: Table) -> dict[str, float]:
    """By each row's origin."""
    if "distance" not in table:
        return {}
    return dict(zip(table.origins(), map(number, table.cells["distance"]), strict=True))


def warn_of_levels(observations: Observations, distances_km: dict[str, float]) -> None:
    """Compare columns that state no unit with what their earthquakes should have caused."""
    quakes = [
        (e, q) for e, q in observations.hypocentres.items() if q.magnitude >= _LEAST_MAGNITUDE
    ]
    quakes = sorted(quakes, key=lambda pair: -pair[1].magnitude)[:_MOST_EVENTS]
    assumed = [c for c in observations.assumed_units if c in observations.columns and stand_in(c)]
    # Of a spectrum, the period nearest 1 s.
    assumed.sort(key=lambda column: -abs((column.period_s or 1) - 1))
    if not quakes:
        return
    for column in {column.variable: column for column in assumed}.values():
        residuals = np.concatenate(
            [
                _ln_residuals(observations, column, event, quake, distances_km)
                for event, quake in quakes
            ]
        )
        if len(residuals) < 3:
            continue
        gap = float(np.median(residuals))
        if abs(gap) < _LN_GAP:
            continue
        if units := units_explaining(column, gap, _LN_SLACK):
            warn(
                f"{column.name} is about {math.exp(abs(gap)):.0f} times too "
                f"{'low' if gap > 0 else 'high'} for the stated magnitude and distances, and its "
                "unit is not stated. If that is why, give "
                + " or ".join(f"--unit {column.measure_name}={unit}" for unit in units)
            )


def _ln_residuals(
    rows: Observations, column: Column, event: str, quake: Earthquake, stated_km: dict[str, float]
) -> Floats:
    """For each station near the earthquake, ln of the expected value over the one read."""
    rows = rows.take(rows.event == event)
    away_km = np.array([stated_km.get(origin, np.nan) for origin in rows.origin], float)
    away_km = np.where(away_km >= 0, away_km, quake.hypocentral_km(rows.lon, rows.lat))
    depth_km = 10.0 if math.isnan(quake.depth_km) else max(quake.depth_km, 1.0)
    quake = replace(quake, depth_km=depth_km, kind=likely_kind(depth_km, quake.magnitude))
    values = rows.values[:, rows.columns.index(column)]
    near = (away_km < _FARTHEST_KM) & ~np.isnan(values)
    near_km = np.maximum(away_km[near], 5)
    expected = ln_median(column, quake, near_km, near_km, _USUAL_VS30_M_S)
    return np.asarray(expected - np.log(values[near]))


def likely_event_header(typed: Table) -> str:
    """An unused column under which no station repeats, where the table names no event."""
    stations = typed.texts("station").tolist()
    best_header = ""
    fewest_events = len(typed) // 2 + 1
    for header, cells in zip(typed.headers, typed.as_typed, strict=True):
        if header not in typed.unused_headers:
            continue
        events = len(set(cells))
        pairs = set(zip(cells.tolist(), stations, strict=True))
        if 1 < events < fewest_events and len(pairs) >= 0.95 * len(typed):
            best_header = header
            fewest_events = events
    return best_header


_SPECS = (
    specs.STATION, specs.EVENT, specs.TIME, specs.DATE, *specs.POSITION,
    specs.VS30, specs.VS20, specs.ColumnSpec("horizontal", "text", ("horizontalrule",)),
)  # fmt: skip
_TABLE_SPECS = (*_SPECS, *HYPOCENTRE, ORIGIN_TIME, DISTANCE, INTENSITY_BASIS)
_REPORT_SPECS = (
    *_SPECS,
    specs.ColumnSpec("correction", "text", ("訂正",)),
    specs.ColumnSpec("drill", "text", ("訓練",)),
)
_DERIVED = ("intensity_reported", "intensity_class")  # `measure` writes them for people


def read_observation_table(
    source: TableInput, options: TableOptions, has_station_list: bool
) -> Observations:
    """Every row, either usable or set aside. With a station list, positions may be NaN."""
    flatfile = Flatfile()
    measures = specs.ColumnSpec.of_column
    table = read_table(
        source, _TABLE_SPECS, options, measures, claims_of=flatfile.claims, totals="set aside"
    )
    if flatfile.layout:
        flatfile.complete(table)
    has_classes = settle_intensity(table)
    observations = replace(
        observations_of(table, has_station_list),
        hypocentres=hypocentres_in(table),
        has_classes=has_classes,
        assumed_units=tuple(
            column
            for binding in table.bindings.values()
            if (column := binding.spec.column) and column.measure.unit and not binding.unit
        ),
    )
    _tell_how_read(table, flatfile)
    warn_of_levels(observations, stated_distances_km(table))
    repeats = len(table) - len(set(table.texts("station").tolist()))
    if "event" not in table and repeats > max(len(table) // 10, 1) and table.unused_headers:
        typed = read_table(
            source,
            _TABLE_SPECS,
            options,
            measures,
            keep_typed=True,
            claims_of=Flatfile().claims,
            totals="read",
        )
        if header := likely_event_header(typed):
            warn(f"{table.name}: if {header} tells earthquakes apart, give --column event={header}")
    origins = table.origins() if flatfile.remarks else ()
    stations = table.texts("station")
    remarks = {(origins[row], stations[row]): text for row, text in flatfile.remarks.items()}
    return replace(observations, remarks=remarks)


def _tell_how_read(table: Table, flatfile: Flatfile) -> None:
    if flatfile.layout:
        units = {c.variable: b.unit for b in table.bindings.values() if (c := b.spec.column)}
        said = ", ".join(f"{name} in {unit}" if unit else name for name, unit in units.items())
        warn(f"{table.name} is read as {flatfile.layout.name}: {said}")
    if unused := [header for header in table.unused_headers if header not in _DERIVED]:
        warn(f"{table.name}: columns not used: {some_of(unused, 12)}")


def read_report_table(source: TableInput, options: TableOptions) -> Table:
    """Just the columns that a live report can have."""
    return read_table(source, _REPORT_SPECS, options, specs.ColumnSpec.of_column, totals="read")


def report_bindings(keys: Sequence[str], options: TableOptions) -> dict[str, Binding]:
    return bind_headers(keys, _REPORT_SPECS, options, specs.ColumnSpec.of_column)


def observations_of(table: Table, has_station_list: bool) -> Observations:
    table.require("station")
    if has_positions(table):
        lon, lat = read_positions(table, required=not has_station_list)
    else:
        if not has_station_list:
            table.require("lon", "lat", hint=" (positions may also come from --stations)")
        lon = np.full(len(table), np.nan)
        lat = np.full(len(table), np.nan)
    measured = {b.spec.column: name for name, b in table.bindings.items() if b.spec.column}
    if not measured:
        raise InputError(
            f"{table.name} has no column of a measure, such as si, pga, pgv, intensity or sv_1.0; "
            f"its headers are {some_of(map(repr, table.headers), 12)}"
        )
    columns = tuple(sorted(measured, key=lambda column: column.order))
    values = np.column_stack([table.cells.pop(measured[column]) for column in columns])
    table.reject(table.texts("station") == "", "column station is empty")
    table.reject(np.asarray(np.isnan(values).all(axis=1)), "no value in any measure")
    horizontal = table.texts("horizontal")
    if "horizontal" in table:
        horizontal = np.array([rule.lower() for rule in horizontal], dtype=object)
    return Observations(
        station=table.texts("station"),
        event=table.texts("event"),
        time=table.cells.get("time", np.full(len(table), "NaT", "datetime64[us]")),
        lon=lon,
        lat=lat,
        vs30=table.numbers("vs30"),
        vs20=table.numbers("vs20"),
        origin=table.origins(),
        horizontal=horizontal,
        columns=columns,
        values=values,
        digests=(table.digest,),
    ).setting_aside(table.problems)

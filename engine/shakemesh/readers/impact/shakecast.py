"""ShakeCast's facilities, each with limits or curves of its own."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.errors import InputError, warn
from shakemesh.core.measures.table import ACCELERATION_UNITS, Column
from shakemesh.impact.curves.curve import OwnLimits
from shakemesh.readers.tables.headers import fold
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table

_LEVELS = ("green", "yellow", "orange", "red")
_PERCENT_G = ACCELERATION_UNITS["%g"]
# Each of ShakeCast's measures: our name for it, and its unit in ours.
_METRICS = {
    "mmi": ("mmi", 1.0),
    "pgv": ("pgv", 1.0),
    "pga": ("pga", _PERCENT_G),
    "psa03": ("sa_0.3", _PERCENT_G),
    "psa10": ("sa_1.0", _PERCENT_G),
    "psa30": ("sa_3.0", _PERCENT_G),
}
_GEOMETRY = "feature:geom"
_WHOLE = "system"  # the component that stands for the whole facility
_NO_DAMAGE = (":grey", ":gray")  # the level below green, whose columns are passed over


def _number_specs() -> Iterator[ColumnSpec]:
    """The measure is in the header, or else in each row's METRIC."""
    for level in _LEVELS:
        for start in ("metric", *(f"metric:{metric}" for metric in _METRICS)):
            # A negative ALPHA or BETA marks a level that is not used.
            yield ColumnSpec(f"{start}:alpha:{level}", "number", valid=(-np.inf, 1e7))
            yield ColumnSpec(f"{start}:beta:{level}", "number", valid=(-np.inf, 10))
        for metric in _METRICS:
            yield ColumnSpec(f"metric:{metric}:{level}", "number", valid=(0, 1e7))


SPECS = (*_number_specs(), *(ColumnSpec(x, "text") for x in ("metric", "component", _GEOMETRY)))


def facility_rows(root: Element, name: str) -> pd.DataFrame:
    """Version 4's XML, under the headers of the CSV."""
    rows = []
    for facility in root.iter("FacilityRow"):
        keys = "EXTERNAL_FACILITY_ID", "FACILITY_NAME", "COMPONENT", "LAT", "LON"
        row = {key: facility.findtext(key) for key in keys if facility.findtext(key)}
        row["type"] = facility.findtext("FACILITY_MODEL") or facility.findtext("FACILITY_TYPE")
        row["FEATURE:GEOM"] = facility.findtext("FEATURE/GEOM")
        for level in map(str.upper, _LEVELS):
            metric = facility.findtext(f"FRAGILITY/{level}/METRIC", "").strip()
            for part in ("ALPHA", "BETA"):
                if text := facility.findtext(f"FRAGILITY/{level}/{part}", "").strip():
                    row[f"METRIC:{metric.upper()}:{part}:{level}"] = text
        rows.append(row)
    if not rows:
        raise InputError(f"{name} has no FacilityRow")
    return pd.DataFrame(rows, dtype=object)


def whole_facilities(table: Table) -> Table:
    """With positions, and without the rows of components, which would count a facility again."""
    if _GEOMETRY in table:
        _fill_positions(table)
    if not ("component" in table and "id" in table):
        return table
    is_whole = np.array([fold(text) == _WHOLE for text in table.texts("component")], bool)
    keys = pd.MultiIndex.from_arrays([table.texts("id"), table.texts("type")])
    is_part = ~is_whole & keys.isin(keys[is_whole])
    if is_part.any():
        warn(
            f"{table.name}: {is_part.sum():,} rows are components of facilities, and only each "
            "facility's SYSTEM row is used"
        )
    return table.take(~is_part)


def _fill_positions(table: Table) -> None:
    """A geometry is a list of lon,lat or lon,lat,height. The facility is at its middle."""
    lon = table.numbers("lon").copy()
    lat = table.numbers("lat").copy()
    for row in np.flatnonzero(np.isnan(lon) & np.isnan(lat)):
        text = re.sub(r"\s*,\s*", ",", table.texts(_GEOMETRY)[row])
        try:
            points = np.array([point.split(",")[:2] for point in text.split()], float)
            lon[row], lat[row] = (points.min(axis=0) + points.max(axis=0)) / 2
        except (ValueError, TypeError):
            table.problems[row] = table.problems[row] or "its GEOM is no list of lon,lat"
    table.cells |= {"lon": lon, "lat": lat}


def own_limits(table: Table, is_line: Flags) -> tuple[OwnLimits, ...]:
    """A curve for each measure that some facility is judged by."""
    _refuse_odd_headers(table)
    if not any(name.startswith("metric:") for name in table.cells):
        return ()
    named = np.array([fold(text) for text in table.texts("metric")], dtype=object)
    has_alpha = (_by_level(table, "metric:alpha") >= 0).any(axis=0)
    table.reject(
        has_alpha & ~np.isin(named, list(_METRICS)),
        f"column METRIC must be one of {', '.join(_METRICS).upper()}",
    )
    curves = []
    is_judged = np.zeros(len(table), bool)
    for metric, (name, unit) in _METRICS.items():
        limits, spreads = _limits_and_spreads(table, metric, named == metric)
        has_limit = ~np.isnan(limits).all(axis=0)
        table.reject(has_limit & is_line, "a line takes a repair rate, and no METRIC")
        table.reject(has_limit & is_judged, "it has limits in two measures; keep one")
        is_falling = np.asarray((limits < np.fmax.accumulate(limits)).any(axis=0))
        table.reject(is_falling, f"its limits of {metric.upper()} must rise from GREEN to RED")
        is_judged |= has_limit
        if has_limit.any():
            source = f"the METRIC columns of {table.name}"
            column = Column.parse(name)
            curves.append(OwnLimits("own limits", source, column, _LEVELS, limits * unit, spreads))
    return tuple(curves)


def _refuse_odd_headers(table: Table) -> None:
    for header in table.unused_headers:
        if fold(header).startswith("metric:") and not fold(header).endswith(_NO_DAMAGE):
            raise InputError(
                f"{table.name}: column {header} is not METRIC, one of "
                f"{', '.join(_METRICS).upper()}, perhaps ALPHA or BETA, and one of "
                f"{', '.join(_LEVELS).upper()}"
            )


def _limits_and_spreads(table: Table, metric: str, is_named: Flags) -> tuple[Floats, Floats]:
    """Levels x rows. A facility that has curves is judged by them, and not by its plain limits."""

    def stated(part: str) -> Floats:
        in_header = _by_level(table, f"metric:{metric}:{part}")
        in_row = _by_level(table, f"metric:{part}")
        return np.where(np.isnan(in_header) & is_named, in_row, in_header)

    alpha = stated("alpha")
    beta = stated("beta")
    alpha[(alpha < 0) | (beta < 0)] = np.nan
    has_curves = ~np.isnan(alpha).all(axis=0)
    limits = np.where(has_curves, alpha, _by_level(table, f"metric:{metric}"))
    return limits, np.where(has_curves & (beta > 0), beta, 0.0)


def _by_level(table: Table, start: str) -> Floats:
    return np.array([table.numbers(f"{start}:{level}") for level in _LEVELS])

"""What pictures and the report both say of a result."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from shakemesh.core import applied
from shakemesh.core.arrays import Flags
from shakemesh.core.geometry.geography import Town, towns_in
from shakemesh.core.maps import (
    FAR_KM,
    MappedColumn,
    columns_of,
    mesh_of,
    stations_in_map,
    zone_table,
)
from shakemesh.core.measures.table import Column
from shakemesh.impact.thresholds import Threshold
from shakemesh.writers.style import Translator

_MOST_THRESHOLDS = 5  # marked on one colour bar
_JST = timezone(timedelta(hours=9), "JST")
_TRENDS = {
    "fault": "Trend: attenuation from the given fault.",
    "hypocentre": "Trend: attenuation from the hypocentre, with an inferred rupture.",
    "fitted": "Trend: attenuation from a source fitted to the readings.",
}
# For a kind of term, the stations that lack its data, and how their count is told.
_STATIONS_UNSERVED = {
    applied.VS30_RELATIONS: (
        applied.StationFlag.BORROWED_VS30,
        "{count:,} of {total:,} stations have no Vs30 of their own",
    ),
    applied.SITE_MODEL: (
        applied.StationFlag.NOT_IN_SITE_MODEL,
        "{count:,} of {total:,} stations are not in the model",
    ),
}


class ShakenTown(NamedTuple):
    town: Town
    value: float
    nearest_km: float


def stations_behind(result: xr.Dataset, mapped: MappedColumn) -> Flags:
    """Which stations are in the map and have this measure."""
    return np.asarray(stations_in_map(result) & ~np.isnan(mapped.at_stations.values))


def has_site_model(result: xr.Dataset) -> bool:
    return bool(json.loads(result.attrs["settings"]).get("site"))


def epicentre_of(result: xr.Dataset) -> tuple[float, float] | None:
    facts = result.attrs
    return (float(facts["event_lon"]), float(facts["event_lat"])) if "event_lon" in facts else None


def drawn_source(result: xr.Dataset) -> dict[str, Any]:
    """The source of the map's trend; empty without one."""
    return dict(json.loads(result.attrs.get("trend_source", "{}")))


def measured_column(result: xr.Dataset, mapped: MappedColumn) -> MappedColumn:
    """The measure itself (also for its sigma or the like), or the one it is estimated from."""
    by_name = {x.column.name: x for x in columns_of(result)}
    own = by_name[mapped.column.name]
    return by_name.get(own.estimated_from, own)


def thresholds_of(
    result: xr.Dataset, mapped: MappedColumn, asked: Sequence[Threshold]
) -> list[float]:
    """Those asked for, then the commonest of the zones' and points' own, for this column."""
    if mapped.other:
        return []
    own: list[tuple[str, float]] = []
    if (zones := zone_table(result)) is not None:
        own += zip(zones["measure"], zones["threshold"], strict=True)
        levels = (re.fullmatch(r"above_(.+)_([-+.\de]+)_km2", name) for name in zones.columns)
        own += [(level[1], float(level[2])) for level in levels if level]
    if "verdict_against" in result:
        pairs = (text.split() for text in result["verdict_against"].values if text)
        own += [(name, float(value)) for name, value in pairs]
    limits = [*asked, *(Threshold(Column.parse(x[0]), x[1]) for x, _ in Counter(own).most_common())]
    values = [x.value for x in limits if x.column == mapped.column and not np.isnan(x.value)]
    return sorted(list(dict.fromkeys(values))[:_MOST_THRESHOLDS])


def shaken_towns(result: xr.Dataset, mapped: MappedColumn) -> list[ShakenTown]:
    """By the value at each one's centre, the highest first. Unsupported cells give none."""
    mesh = mesh_of(result)
    if mesh is None:
        return []
    towns = towns_in(mesh.bbox)
    if not towns:
        return []
    rows, columns = mesh.locate([town.lon for town in towns], [town.lat for town in towns])
    cells = xr.Variable("town", np.maximum(rows, 0)), xr.Variable("town", np.maximum(columns, 0))
    values, nearest_km = (x.variable[cells].values for x in (mapped.values, result["nearest_km"]))
    holds_far_away = "trend_source" in result.attrs or "imported" in result.attrs
    supported = (nearest_km <= FAR_KM) | holds_far_away
    known = np.flatnonzero((rows >= 0) & ~np.isnan(values) & supported)
    found = [ShakenTown(towns[i], float(values[i]), float(nearest_km[i])) for i in known]
    return sorted(found, key=lambda shaken: -shaken.value)


def title_of(result: xr.Dataset, tr: Translator) -> str:
    return tr.phrases(str(result.attrs["title"]), whole=True)


def earthquake_line(result: xr.Dataset, tr: Translator) -> str:
    """Magnitude, time and hypocentre, as far as they are known."""
    facts = result.attrs
    source = drawn_source(result)
    parts = []
    if "event_magnitude" in facts:
        parts.append(f"M{facts['event_magnitude']:.1f}")
    elif source:
        parts.append(tr("About M{magnitude:.1f} (estimated)", magnitude=source["magnitude"]))
    if stamp := facts.get("event_time", facts.get("first_report")):
        time = datetime.fromisoformat(stamp)
        time = time.astimezone(_JST) if tr.language == "ja" else time
        text = f"{time:%Y-%m-%d %H:%M:%S %Z}"
        parts.append(text if "event_time" in facts else tr("first report {time}", time=text))
    if epicentre := epicentre_of(result):
        parts.append(position_text(*epicentre))
    if "event_depth_km" in facts:
        parts.append(tr("{km:.0f} km deep", km=facts["event_depth_km"]))
    return " · ".join(parts)


def position_text(lon: float, lat: float) -> str:
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):.2f}°{'S' if lat < 0 else 'N'} {abs(lon):.2f}°{'W' if lon < 0 else 'E'}"


def stations_line(result: xr.Dataset, mapped: MappedColumn, tr: Translator) -> str:
    facts = result.attrs
    if "imported" in facts:
        return tr("Read from {grid}, which lists no stations.", grid=facts["imported"])
    if "scenario" in facts:
        return tr("A prediction from the earthquake alone.")
    used = facts["stations_used"]
    behind = stations_behind(result, mapped).sum()
    some = tr(" ({count:,} have this measure)", count=behind) if behind < used else ""
    line = "{used:,} stations used{some}, {unused:,} not used."
    return tr(line, used=used, some=some, unused=facts["stations_not_used"])


def trend_line(result: xr.Dataset, tr: Translator) -> str:
    if tr.language == "en":
        return f"Trend: {result.attrs['trend']}."
    return tr(_TRENDS.get(drawn_source(result).get("level", ""), "Trend: none."))


def amplification_line(result: xr.Dataset, mapped: MappedColumn, tr: Translator) -> str:
    """Of this measure alone, since a term may serve only some of the map's measures."""
    facts = applied.amplification_of(result)
    if facts.why_none:
        return tr("Site amplification: {how}.", how=facts.words(tr))
    variable = measured_column(result, mapped).column.variable
    terms = {term.kind: term for term in facts.terms if variable in term.variables}
    if applied.SITE_MODEL in terms:
        terms.pop(applied.VS30_RELATIONS, None)
    parts = [facts.words_of(term, tr) for term in terms.values()]

    is_behind = stations_behind(result, mapped)
    for kind, (flag, words) in _STATIONS_UNSERVED.items():
        count = np.count_nonzero(applied.stations_flagged(result, flag) & is_behind)
        if kind in terms and count:
            parts.append(tr(words, count=count, total=np.count_nonzero(is_behind)))
    return tr("Site amplification: {how}.", how="; ".join(parts) or tr("none for this measure"))

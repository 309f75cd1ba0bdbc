"""An assessment as tables, with the places to go to first at the top."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats, Ints
from shakemesh.impact.curves.curve import NO_DAMAGE, REPAIRS
from shakemesh.impact.damage import (
    COVERAGE,
    DAMAGE_INDEX,
    FACILITIES,
    MAPPED,
    PIPE_KM,
    Damage,
    Figure,
)
from shakemesh.impact.exposure import NO_VALUE, OUTSIDE, UNMAPPED, Exposure

PIPE = "pipe"
FACILITY = "facility"
_STATUS = ("mapped", "partly mapped", "outside the map", "no value")


def summed(parts: Sequence[dict[Figure, Any]]) -> dict[Figure, Any]:
    """Over several files. Where nothing is mapped the damage is unknown, which is not zero."""
    total: dict[Figure, Any] = {}
    for part in parts:
        total |= {figure: total.get(figure, 0) + values for figure, values in part.items()}
    for figure, values in total.items():
        if figure[0] not in (PIPE_KM, FACILITIES):
            mapped, *unmapped = (total[_kind_of(figure), name] for name in COVERAGE)
            total[figure] = np.where((mapped == 0) & (sum(unmapped) > 0), np.nan, values)
    return total


def zone_table(
    names: Sequence[str], exposure: Exposure | None, damages: Sequence[Damage]
) -> pd.DataFrame:
    """Ranked by repairs, then by damage to facilities, then by people at the highest classes."""
    figures = summed([damage.by_zone for damage in damages])
    columns = {_name_of(figure, "count"): values for figure, values in _in_order(figures)}
    keys = [figures[key] for key in ((REPAIRS, ""), (DAMAGE_INDEX,)) if key in figures]
    amounts = [values for key, values in figures.items() if key[0] in (PIPE_KM, FACILITIES)]
    if exposure:
        people = dict(zip(exposure.classes, exposure.by_zone.T, strict=True))
        columns |= {"people": exposure.by_zone.sum(axis=1)}
        columns |= {f"people_{name}": values for name, values in people.items()}
        # Half a person at a higher class must not outrank a town at the next.
        keys += [people[name].round() for name in reversed(people) if name not in UNMAPPED]
        amounts.append(columns["people"])
    table = pd.DataFrame({"zone": names} | columns)
    # The last row, of what lies in no zone, is not ranked. Unknown damage ranks just above none.
    order = np.lexsort([-np.nan_to_num(key[:-1], nan=1e-300) for key in reversed(keys)])
    ranks = [*range(1, len(order) + 1), None]
    if len(names) == 1 or sum(amounts)[-1] > 0:  # type: ignore[index]
        order = np.append(order, len(names) - 1)
    table = table.iloc[order].reset_index(drop=True)
    table.insert(0, "rank", pd.Series(ranks[: len(table)], dtype="Int64"))
    return table


def asset_table(
    damages: Sequence[Damage], zones: Sequence[str], most: int | None = None
) -> pd.DataFrame:
    """Pipes, then facilities. The index counts the rows of all the files, in their order."""
    parts = []
    first = 0
    for damage in damages:
        is_pipe = damage.placed.matched.is_pipe
        for kind, rows in ((PIPE, np.flatnonzero(is_pipe)), (FACILITY, np.flatnonzero(~is_pipe))):
            if len(rows):
                priority = _priority(damage, kind)[rows]
                kept = _ranked(priority, damage.shaking[rows], most)
                part = _rows(damage, kind, rows[kept], zones).assign(priority=priority[kept])
                parts.append(part.set_axis(first + rows[kept]))
        first += len(is_pipe)
    tables = []
    for kind in (PIPE, FACILITY):
        if own := [part for part in parts if part["kind"].iloc[0] == kind]:
            table = pd.concat(own)
            if len(own) > 1:
                priority, shaking = table[["priority", "shaking"]].to_numpy().T
                table = table.iloc[_ranked(priority, shaking, most)]
            rank = pd.Series(np.arange(1, len(table) + 1), table.index, "Int64")
            table.insert(0, "rank", rank.mask(table.pop("priority").isna()))
            tables.append(table)
    table = pd.concat(tables) if tables else pd.DataFrame()
    about = [name for name in ("curve", "source", "factors", "estimated_from") if name in table]
    lead = [name for name in ("rank", "kind", "id", "name", "type", "material") if name in table]
    return table[[*lead, *table.columns.drop(lead + about), *about]]


def _priority(damage: Damage, kind: str) -> Floats:
    figure = (REPAIRS, "") if kind == PIPE else (DAMAGE_INDEX,)
    return np.where(
        np.isnan(damage.shaking), np.nan, damage.by_asset[figure] * damage.placed.number
    )


def _ranked(priority: Floats, shaking: Floats, most: int | None) -> Ints:
    """Unknown ones come last. Among equals, the more shaken goes first."""
    known = np.nan_to_num(priority, nan=-1)
    rows = np.arange(len(priority))
    if most is not None and len(rows) > most:
        rows = np.flatnonzero(known >= np.partition(known, -most)[-most])
    return rows[np.lexsort((-shaking[rows], -known[rows]))][:most]


def _rows(damage: Damage, kind: str, rows: Ints, zones: Sequence[str]) -> pd.DataFrame:
    """These assets' rows of the table. They are all pipes, or all facilities."""
    placed = damage.placed
    matched = damage.placed.matched
    assets = matched.assets
    curves = matched.curves
    curve_of = matched.curve_of[rows]
    own = PIPE_KM if kind == PIPE else FACILITIES
    figures = {key: x[rows] for key, x in _in_order(damage.by_asset) if _kind_of(key) == own}
    cover = {name: figures.pop((own, name)) for name in COVERAGE}
    shaking = damage.shaking[rows]
    is_known = ~np.isnan(shaking)
    has_gap = cover[OUTSIDE] + cover[NO_VALUE] > 1e-9
    status = np.select(  # as indices into _STATUS
        [is_known & ~has_gap, is_known, cover[NO_VALUE] > 0], [0, 1, 3], default=2
    )
    texts = {"id": assets.id, "name": assets.name, "type": assets.type, "material": assets.material}
    columns: dict[str, Any] = {"kind": _labels([kind], np.zeros_like(rows))}
    columns |= {name: x[rows] for name, x in texts.items() if name == "id" or (x != "").any()}
    if len(zones) > 1:
        columns["zone"] = _labels(zones, placed.zone_of[rows])
    columns |= {
        "lon": assets.lon[rows],
        "lat": assets.lat[rows],
        "status": _labels(_STATUS, status),
        "measure": _labels([curve.column.name for curve in curves], curve_of),
        "shaking": shaking,
    }
    known = {_name_of(key, "p"): np.where(is_known, x, np.nan) for key, x in figures.items()}
    if kind == PIPE:
        columns |= known | {
            "repairs_per_km": known[REPAIRS] / np.maximum(cover[MAPPED], 1e-300),
            "length_km": sum(cover.values()),
            "unmapped_km": cover[OUTSIDE] + cover[NO_VALUE],
            "diameter_mm": assets.diameter_mm[rows],
            "factor": matched.factor[rows],
        }
        if matched.factors_name:
            columns["factors"] = _labels([matched.factors_name], np.zeros_like(rows))
    else:
        columns |= {"number": placed.number[rows]} | known
        for key in (key for key in figures if key[0] in ("in", "reached")):
            lacks = np.array([key[1] not in (NO_DAMAGE, *curve.states) for curve in curves])
            columns[_name_of(key, "p")][lacks[curve_of]] = np.nan
    columns["curve"] = _labels([curve.name for curve in curves], curve_of)
    columns["source"] = _labels([curve.source for curve in curves], curve_of)
    estimates = [damage.estimated_from[curve.column] for curve in curves]
    if any(estimates):
        columns["estimated_from"] = _labels(estimates, curve_of)
    return pd.DataFrame(columns)


def _labels(names: Sequence[str], codes: Ints) -> Any:
    """A categorical column, since a million rows share a few texts."""
    index, distinct = pd.factorize(np.array(names, dtype=object))
    return pd.Categorical.from_codes(index[codes], pd.Index(distinct))


def _kind_of(figure: Figure) -> str:
    return PIPE_KM if figure[0] in (PIPE_KM, REPAIRS) else FACILITIES


def _in_order(figures: dict[Figure, Floats]) -> list[tuple[Figure, Floats]]:
    order = REPAIRS, PIPE_KM, DAMAGE_INDEX, "in", "reached", FACILITIES
    return sorted(figures.items(), key=lambda pair: order.index(pair[0][0]))


def _name_of(figure: Figure, prefix: str) -> str:
    """`p_moderate`, `count_moderate_or_worse_low`, `pipe_km_outside`, `repairs_high`."""
    what, *rest = figure
    words = {"in": [prefix, *rest], "reached": [prefix, *rest[:1], "or_worse", *rest[1:]]}
    return "_".join(filter(None, words.get(what, figure)))

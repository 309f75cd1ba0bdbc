"""From a map to people, repairs and damage.

A `Portfolio` holds the people, assets, curves and zones. It is laid on a mesh once: everything is
cut into pieces that each lie in one cell, and each piece's share in each zone is found. To assess a
map is then to read those cells, apply the curves, and sum. An `Impact` holds the sums, and makes
tables of them when it is asked.
"""

import json
import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.measures.table import Column
from shakemesh.impact import tables
from shakemesh.impact.assets import Assets, Population
from shakemesh.impact.curves.curve import REPAIRS, DamageCurve, DamageCurves
from shakemesh.impact.curves.matching import match
from shakemesh.impact.damage import (
    COVERAGE,
    FACILITIES,
    PIPE_KM,
    Damage,
    PlacedAssets,
    require_measure,
)
from shakemesh.impact.exposure import Exposure, PlacedPeople, Scale, columns_for, require_scale
from shakemesh.impact.limits import (
    require_room_for_lines,
    require_room_for_zones,
    require_short_outlines,
)
from shakemesh.impact.shaking import MapPlanes
from shakemesh.impact.thresholds import Zones
from shakemesh.impact.zone_shares import ZoneShares

RANGE = (
    "Ranges are from 5 to 95 %, with the map's error taken as fully correlated: too high "
    "everywhere, or too low everywhere. They leave out the error of the curves."
)
_WORST_ASSETS = 20  # of pipes, and of facilities, that the summary lists


class Portfolio:
    """All that is the same for every map. Laying it on a mesh is done once."""

    def __init__(
        self,
        population: Population | None = None,
        assets: Sequence[Assets] = (),
        curves: Sequence[DamageCurves] = (),
        zones: Zones | None = None,
        scale: Scale | None = None,
    ) -> None:
        if scale not in ("jma", "mmi", None):
            raise InputError(f"scale must be 'jma' or 'mmi', not {scale!r}")
        if curves and not assets:
            raise InputError("curves need something to act on: add --assets FILE")
        if not (population or assets):
            raise InputError("nothing to assess: add --population FILE, or --assets and --curves")
        self.population = population
        self.zones = zones
        self.scale = scale
        self.matched = [match(each, curves) for each in assets]
        self.curves: list[DamageCurve] = [curve for each in self.matched for curve in each.curves]
        self.digests = [*(population.digests if population else ()), *(x.digest for x in assets)]
        self.digests += [digest for each in curves for digest in each.digests]
        self.warnings = [warning for each in self.matched for warning in each.warnings]
        for each in curves:
            if set(self.curves).isdisjoint([*each.rates.values(), *each.fragilities.values()]):
                self.warnings.append(f"no asset takes a curve of {each.name}")
        for warning in self.warnings:
            warn(warning)
        self._placed: _Placed | None = None

    @property
    def columns(self) -> set[Column]:
        """Those of a map that it may read."""
        of_people = columns_for(self.scale) if self.population else ()
        return {*of_people, *(curve.column for curve in self.curves)}

    def require(self, has: Collection[Column]) -> None:
        """Refuse a map that lacks a measure which a curve or the count of people needs."""
        for curve in self.curves:
            require_measure(curve, has)
        if self.population:
            require_scale(self.scale, has)

    def require_room(self, mesh: Mesh) -> None:
        """It is quick, so a command can ask before it makes the map."""
        if self.zones:
            require_room_for_zones(self.zones.zones, mesh)
            require_short_outlines(self.zones.zones)
        for each in self.matched:
            require_room_for_lines(each.assets, mesh)

    def lay_on(self, mesh: Mesh) -> "_Placed":
        if self._placed is None or self._placed.mesh != mesh:
            self.require_room(mesh)
            zones = ZoneShares(self.zones, mesh)
            people = PlacedPeople(self.population, mesh, zones) if self.population else None
            assets = [PlacedAssets(each, mesh, zones) for each in self.matched]
            self._placed = _Placed(mesh, zones.names, people, assets)
        return self._placed

    def assess(self, shaking: MapPlanes, label: str = "") -> "Impact":
        self.require(shaking.has)
        placed = self.lay_on(shaking.mesh)
        exposure = placed.people.exposure(shaking, self.scale) if placed.people else None
        damages = [each.damage(shaking) for each in placed.assets]
        return Impact(self, placed.zone_names, exposure, damages, label)


@dataclass(frozen=True)
class _Placed:
    mesh: Mesh
    zone_names: list[str]
    people: PlacedPeople | None
    assets: list[PlacedAssets]


@dataclass(frozen=True, eq=False, repr=False)
class Impact:
    """Use `assess_impact`."""

    portfolio: Portfolio
    zone_names: list[str]
    exposure: Exposure | None
    damages: list[Damage]
    label: str  # of a scenario or a drill, which every file must carry

    @cached_property
    def zones(self) -> pd.DataFrame:
        """A row for each zone, the worst first, and one for what lies in none."""
        table = tables.zone_table(self.zone_names, self.exposure, self.damages)
        if self.exposure and self.exposure.estimated_from:
            table["people_estimated_from"] = self.exposure.estimated_from
        for key in ("name", "source", "factors", "estimated_from"):
            stated = dict.fromkeys(curve[key] for curve in self._curves if curve[key])
            if stated:
                table["curve" if key == "name" else key] = "; ".join(stated)
        return table

    @cached_property
    def assets(self) -> pd.DataFrame:
        """A row for each pipe and then for each facility, the worst first."""
        return tables.asset_table(self.damages, self.zone_names)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The totals, the zones and the worst assets, as JSON can hold them."""
        facts = self._people() | self._damage()
        if self.portfolio.zones:
            about = ["curve", "source", "factors", "estimated_from", "people_estimated_from"]
            facts["impact_zones"] = _records(self.zones.drop(columns=about, errors="ignore"))
        inputs = [asdict(digest) for digest in dict.fromkeys(self.portfolio.digests)]
        return facts | {"impact_warnings": self.warnings, "impact_inputs": inputs}

    @property
    def warnings(self) -> list[str]:
        estimates = [
            f"{x['name']} is applied to an estimate of {x['measure']} from {x['estimated_from']}"
            for x in self._curves
            if x["estimated_from"]
        ]
        return self.portfolio.warnings + estimates

    @cached_property
    def _curves(self) -> list[dict[str, Any]]:
        """One entry for all the types of one model."""
        used = dict.fromkeys(
            (
                tables.PIPE if curve.is_rate else tables.FACILITY,
                curve.name,
                curve.source,
                curve.column.name,
                damage.estimated_from[curve.column] or None,
                (curve.is_rate and damage.placed.matched.factors_name) or None,
            )
            for damage in self.damages
            for curve in damage.placed.matched.curves
        )
        keys = "kind", "name", "source", "measure", "estimated_from", "factors"
        return [dict(zip(keys, facts, strict=True)) for facts in used]

    def _people(self) -> dict[str, Any]:
        if not self.exposure:
            return {}
        people = self.exposure.in_all
        return {
            "population": round(float(people.sum()), 6),
            "exposure": dict(zip(self.exposure.classes, people.round(6).tolist(), strict=True)),
            "exposure_scale": self.exposure.scale,
            "exposure_estimated_from": self.exposure.estimated_from or None,
        }

    def _damage(self) -> dict[str, Any]:
        if not self.damages:
            return {}
        sums = tables.summed([damage.in_all for damage in self.damages])
        total = {figure: None if math.isnan(x) else float(x) for figure, x in sums.items()}
        facts: dict[str, Any] = {}
        for kind in (PIPE_KM, FACILITIES):
            if (kind, COVERAGE[0]) in total:
                facts[kind] = {name: total[kind, name] for name in COVERAGE}
        for (what, *rest), value in total.items():
            if what == REPAIRS:
                facts["_".join(filter(None, [what, *rest]))] = value
            elif what == "in":
                facts.setdefault("damage", {})[rest[0]] = value
            elif what == "reached":
                state, end = rest
                facts.setdefault(f"damage_or_worse_{end}".rstrip("_"), {})[state] = value
        if any(figure[-1] == "low" and figure[0] != "in" for figure in total):
            facts["range"] = RANGE
        worst = _records(tables.asset_table(self.damages, self.zone_names, _WORST_ASSETS))
        known = [{k: x for k, x in row.items() if x is not None} for row in worst if row["rank"]]
        files = [each.assets for each in self.portfolio.matched]
        columns = {assets.digest.name: assets.columns for assets in files}
        return facts | {"curves": self._curves, "worst_assets": known, "asset_columns": columns}


def assess_impact(
    result: xr.Dataset,
    *,
    population: Population | None = None,
    assets: Assets | Sequence[Assets] = (),
    curves: DamageCurves | Sequence[DamageCurves] = (),
    zones: Zones | None = None,
    scale: Scale | None = None,
) -> Impact:
    """Count the people at each intensity class, and the damage to expect.

    Parameters
    ----------
    result
        A map on a mesh. If it has sigmas, damage is an expectation over them, with a range.
    population
        From `read_population`.
    assets, curves
        From `read_assets` and `read_damage_curves`: one of each, or lists.
    zones
        From `read_zones`.
    scale
        Of the classes: "jma" or "mmi". By default, the intensity that the map has.

    Returns
    -------
    The impact: `.summary` is a dict, and `.zones` and `.assets` are ranked DataFrames.

    Examples
    --------
    >>> pipes, curves = sm.read_assets("pipes.csv"), sm.read_damage_curves("curves.csv")
    >>> sm.assess_impact(result, assets=pipes, curves=curves).assets["id"].tolist()[:2]
    ['P2', 'P1']
    """
    listed = [assets] if isinstance(assets, Assets) else assets
    given = [curves] if isinstance(curves, DamageCurves) else curves
    for name, things, kind, reader in (
        ("population", [population] if population is not None else [], Population, "population"),
        ("assets", listed, Assets, "assets"),
        ("curves", given, DamageCurves, "damage_curves"),
        ("zones", [zones] if zones is not None else [], Zones, "zones"),
    ):
        if not (isinstance(things, Sequence) and all(isinstance(x, kind) for x in things)):
            raise InputError(f"{name} must come from read_{reader}")
    return impact_of(result, Portfolio(population, listed, given, zones, scale))


def impact_of(result: xr.Dataset, portfolio: Portfolio) -> Impact:
    is_made_up = "scenario" in result.attrs or "drill" in result.attrs
    impact = portfolio.assess(MapPlanes.of(result), result.attrs["title"] if is_made_up else "")
    for warning in impact.warnings[len(portfolio.warnings) :]:
        warn(warning)
    return impact


def with_impact(result: xr.Dataset, impact: Impact) -> xr.Dataset:
    """Put an impact's summary into a result, so that it is saved, and shown in the report.

    Parameters
    ----------
    result
        The map that was assessed. If `with_zones` gave it a zone table, that gains the columns.
    impact
        From `assess_impact`.

    Returns
    -------
    A copy of the result, with the summary as JSON in its attribute `impact`.

    Examples
    --------
    >>> impact = sm.assess_impact(result, population=sm.read_population("people.csv"))
    >>> sm.write(sm.with_impact(result, impact), "report.html")
    """
    result = result.drop_vars([x for x in result.data_vars if str(x).startswith("zone_impact_")])
    if "zone" in result.dims and impact.portfolio.zones:
        table = impact.zones.dropna(subset="rank").set_index("zone")
        table = table.reindex(result["zone_name"].values).astype({"rank": float})
        table = table.rename(
            columns={"rank": "impact_rank", "estimated_from": "curve_estimated_from"}
        )
        # Numbered, because a damage state may have any name and a variable may not.
        for place, (name, column) in enumerate(table.items()):
            values = column.to_numpy(float if column.dtype.kind == "f" else object)
            about = {"long_name": name, "order": np.int32(1000 + place)}
            result[f"zone_impact_{place}"] = "zone", values, about
    return result.assign_attrs(impact=json.dumps(impact.summary, ensure_ascii=False))


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = json.loads(table.to_json(orient="records"))
    return rows

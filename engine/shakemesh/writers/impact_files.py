"""An impact's ranked tables, as CSV or GeoJSON."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely

from shakemesh.core.errors import InputError
from shakemesh.impact.assessment import Impact, Portfolio
from shakemesh.writers.atomic import check_replaceable, replacing
from shakemesh.writers.csv_table import write_ranking
from shakemesh.writers.tables.rows import write_features

ENDINGS = (".csv", ".geojson")
# A file whose name ends in one of these gets the table of assets.
_OF_ASSETS = ("assets", "pipes", "facilities", "buildings")
_OF_IMPACT = ("impact", "people", "exposure", "damage", "repairs")
_ROWS_AT_ONCE = 50_000  # bounds the memory that the text takes


def is_named_for_impact(path: Path) -> bool:
    return path.suffix.lower() in ENDINGS and path.stem.lower().endswith(_OF_ASSETS + _OF_IMPACT)


def table_for(path: Path, portfolio: Portfolio) -> Literal["zones", "assets"]:
    """Which table a name asks for. All that can be refused before any work is refused here."""
    ending = path.suffix.lower()
    stem = path.stem.lower()
    if ending not in ENDINGS:
        raise InputError(f"cannot tell the format of {path}: end it in {' or '.join(ENDINGS)}")
    check_replaceable(path)
    is_summed = portfolio.zones or not portfolio.matched or stem.endswith(("people", "exposure"))
    if stem.endswith(_OF_ASSETS) or not (is_summed or stem.endswith("zones")):
        if not portfolio.matched:
            raise InputError(f"{path.name} is named for the table of assets, which needs --assets")
        return "assets"
    if ending == ".geojson" and not portfolio.zones:
        raise InputError(f"{path.name} would hold the zones, which needs --zones")
    return "zones"


def write_impact(impact: Impact, path: str | os.PathLike[str], *, excel: bool = False) -> None:
    """Save the ranked zones or assets, replacing the file atomically.

    Parameters
    ----------
    impact
        From `assess_impact`.
    path
        Ends in .csv or .geojson. A name such as pipes.csv or assets.csv gets the assets, and
        zones.csv the zones. Any other gets the zones if there are some.
    excel
        Write CSV for Japanese Excel.

    Examples
    --------
    >>> impact = sm.assess_impact(result, population=sm.read_population("people.csv"))
    >>> sm.write_impact(impact, "exposure.csv")
    >>> pd.read_csv("exposure.csv").columns.tolist()[:4]
    ['rank', 'zone', 'people', 'people_0']
    """
    which = table_for(Path(path), impact.portfolio)
    with replacing(Path(path)) as draft:
        write_table(impact, which, draft, excel)


def write_table(impact: Impact, which: str, path: Path, excel: bool = False) -> None:
    """In place, and without waiting for the disk."""
    table = impact.assets if which == "assets" else impact.zones
    table = table.assign(scenario=impact.label) if impact.label else table
    if path.suffix.lower() == ".csv":
        precise = [x for x in table.columns if x.startswith(("rank", "lon", "lat", "people"))]
        write_ranking(table, path, excel, precise)
    else:
        _write_features(table, _shapes(impact, which == "assets"), path)


def _shapes(impact: Impact, of_assets: bool) -> Any:
    portfolio = impact.portfolio
    if of_assets:
        shapes = np.concatenate([each.assets.geometries() for each in portfolio.matched])
        return shapes[impact.assets.index]
    assert portfolio.zones
    areas = {zone.name: shapely.orient_polygons(zone.area) for zone in portfolio.zones.zones}
    return np.array([areas.get(name) for name in impact.zones["zone"]], dtype=object)


def _write_features(table: pd.DataFrame, shapes: Any, path: Path) -> None:
    def features() -> Iterator[tuple[str, str]]:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            part = table.iloc[start : start + _ROWS_AT_ONCE]
            rows = part.to_json(orient="records", lines=True, force_ascii=False).split("\n")
            geometries = shapely.to_geojson(shapes[start : start + len(part)])
            for row, geometry in zip(rows, geometries, strict=False):
                yield row, geometry or "null"

    write_features(path, features())

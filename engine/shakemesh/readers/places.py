"""Lists of places: the stations of a network, and the points to estimate at.

A station list gives positions and Vs30 to the readings that lack them.
"""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.geometry.points import Points
from shakemesh.core.keywords import spelt_out
from shakemesh.core.observations import Observations
from shakemesh.core.provenance import Digest
from shakemesh.core.repeats import SAME_FACTOR, SAME_PLACE_KM
from shakemesh.readers.files.opening import InputFile
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.positions import has_positions, read_positions
from shakemesh.readers.tables.table import TableInput, read_table

_FACTS = ("lon", "lat", "vs30", "vs20")

# The columns that give a point a threshold of its own.
_THRESHOLD = (
    specs.ColumnSpec("threshold", "number", ("しきい値", "閾値")),
    specs.ColumnSpec("measure", "text"),
)


@dataclass(frozen=True)
class StationList:
    digest: Digest
    facts: dict[str, Floats]  # lon, lat, vs30 and vs20 of each station
    problems: dict[str, str]  # stations whose entry cannot be trusted

    def complete(
        self, readings: Observations, require_positions: bool = True, quiet: bool = False
    ) -> Observations:
        """Fill in what each row lacks; what it states itself stands."""
        names = readings.station.tolist()
        unknown = np.full(len(_FACTS), np.nan)
        if names and not quiet and not any(name in self.facts for name in names):
            warn(
                f"{self.digest.name} lists none of the stations that reported: it has "
                f"{some_of(self.facts, 3)}, and they are {some_of(names, 3)}"
            )
        listed = np.array([self.facts.get(name, unknown) for name in names]).reshape(-1, 4)
        own = np.column_stack([getattr(readings, fact) for fact in _FACTS])
        if not quiet:
            self._warn_of_other_places(readings, listed)
        filled = np.where(np.isnan(own), listed, own)
        reasons = np.full(len(names), "", dtype=object)
        for row in np.flatnonzero(np.isnan(filled[:, 0]) & require_positions):
            cause = self.problems.get(names[row], f"it is not in {self.digest.name}")
            reasons[row] = f"no position: {cause}"
        facts: dict[str, Any] = dict(zip(_FACTS, filled.T.copy(), strict=True))
        completed = replace(readings, digests=(*readings.digests, self.digest), **facts)
        return completed.setting_aside(reasons)

    def _warn_of_other_places(self, readings: Observations, listed: Floats) -> None:
        apart_km = distance_km(readings.lon, readings.lat, listed[:, 0], listed[:, 1])
        far = np.flatnonzero(apart_km > SAME_PLACE_KM)
        if moved := {readings.station[row]: apart_km[row] for row in far}:
            named = some_of(f"{name} by {km:,.0f} km" for name, km in moved.items())
            warn(f"{self.digest.name} puts stations elsewhere, and their own rows count: {named}")


@spelt_out(TableOptions)
def read_stations(source: TableInput, **table_options: Unpack[TableKeywords]) -> StationList:
    """Read a table of `station` with `lon` and `lat`, `vs30` or `vs20`; or JMA's list.

    Parameters
    ----------
    source
        A path or a DataFrame.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    A station list, for `stations=`.

    Examples
    --------
    >>> listed = sm.read_stations("stations.csv")
    >>> sm.read_observations(pd.DataFrame({"station": ["0012"], "si": 9}), stations=listed).lon
    array([139.7])
    """
    if not isinstance(source, pd.DataFrame):
        from shakemesh.readers.agencies import jma  # here, since a plain map needs no XML

        source = source if isinstance(source, InputFile) else InputFile.read(source)
        if jma.detect_station_list(source):
            return StationList(source.digest, jma.read_station_list(source), {})
    wanted = (specs.STATION, *specs.POSITION, specs.VS30, specs.VS20)
    table = read_table(source, wanted, TableOptions(**table_options))
    table.require("station")
    if has_positions(table) or not ("vs30" in table or "vs20" in table):
        lon, lat = read_positions(table)
    else:
        lon = table.numbers("lon")
        lat = lon  # the list gives only Vs30 or Vs20
    if (table.problems != "").all():
        raise InputError(f"no usable station in {table.name}: {table.describe_problems()}")
    rows = np.column_stack([lon, lat, table.numbers("vs30"), table.numbers("vs20")])
    facts: dict[str, Floats] = {}
    problems = {}
    entries = zip(table.texts("station"), rows, table.problems, table.origins(), strict=True)
    for name, row, problem, origin in entries:
        if not problem:
            first = facts.setdefault(name, row)
            if first is not row and not _roughly_agree(first, row):
                problem = "the station is listed twice, differently"
            elif first is not row:
                facts[name] = np.where(np.isnan(first), row, first)
        if problem:
            problems[name] = f"{origin}: {problem}"
    if problems:
        warn(
            f"{table.name}: {len(problems)} entries are not used: "
            f"{some_of(problems.values(), 5, '; ')}"
        )
    return StationList(
        table.digest, {k: v for k, v in facts.items() if k not in problems}, problems
    )


@spelt_out(TableOptions)
def read_points(source: TableInput, **table_options: Unpack[TableKeywords]) -> Points:
    """Read places to estimate at.

    Parameters
    ----------
    source
        A path or a DataFrame with `lon` and `lat`, and optionally `station`, `vs30`, `threshold`
        and `measure`.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    `Points`, in the order of the rows.

    Examples
    --------
    >>> sm.read_points(pd.DataFrame({"lon": [139.7, 139.8], "lat": 35.65}))
    2 points
    """
    wanted = (specs.STATION, *specs.POSITION, specs.VS30, *_THRESHOLD)
    table = read_table(source, wanted, TableOptions(**table_options), keep_typed=True)
    lon, lat = read_positions(table)
    bad = table.problems != ""
    if bad.all():
        raise InputError(f"no usable point in {table.name}: {table.describe_problems()}")
    if bad.any():
        warn(
            f"{table.name}: {bad.sum()} of {len(table)} points get no values: "
            f"{table.describe_problems(10)}"
        )
    lon[bad] = np.nan
    lat[bad] = np.nan
    vs30 = np.where(bad, np.nan, table.numbers("vs30"))
    own_columns = tuple(zip(table.headers, table.as_typed, strict=True))
    limits = zip(table.texts("measure"), table.numbers("threshold").tolist(), strict=True)
    thresholds = tuple(limits) if "threshold" in table else ()
    return Points(lon, lat, vs30, table.texts("station"), own_columns, (table.digest,), thresholds)


def as_station_list(source: TableInput | StationList | Observations) -> StationList:
    if isinstance(source, Observations):
        rows = np.column_stack([getattr(source, fact) for fact in _FACTS])
        facts = dict(zip(source.station.tolist(), rows, strict=True))
        return StationList(
            source.digests[0] if source.digests else Digest("the readings", ""), facts, {}
        )
    return source if isinstance(source, StationList) else read_stations(source)


def _roughly_agree(a: Floats, b: Floats) -> bool:
    """Two entries of one station, each as lon, lat, vs30 and vs20."""
    is_elsewhere = distance_km(a[0], a[1], b[0], b[1]) > SAME_PLACE_KM
    ground_differs = np.maximum(a[2:], b[2:]) > SAME_FACTOR * np.minimum(a[2:], b[2:])
    return not (is_elsewhere or ground_differs.any())

"""The table of evidence: what each station has to say of one earthquake, in each measure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from shakemesh.core.applied import StationFlag, stations_flagged
from shakemesh.core.arrays import Flags, Floats, Ints, Texts
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.maps import columns_of, stations_in_map
from shakemesh.core.measures.completion import ESTIMATED, complete, rough_strength
from shakemesh.core.measures.products import SI
from shakemesh.core.measures.table import Column, to_ln_amplitude

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Four times the usual trigger. Beside weaker shaking, a sound sensor may well send nothing.
USUAL_SHAKEN_SI = 2.0
LN_OF_ZERO = -30.0  # far below any reading, but finite
_MOST_TREES = 8  # search trees kept, for the sets of stations that one revision asks about
_NOWHERE_KM = 1e6  # stands for a position that is unknown


class Status(IntEnum):
    """Stores keep the names, not the numbers."""

    USED = 0  # it has spoken for this shock
    AWAITED = 1  # it has not, but is not overdue
    SILENT = 2  # it is overdue, and has sent nothing above the trigger
    LOWER_BOUND = 3  # it has, but missed the strongest shaking
    DEAD = 4  # it reads far less than a working sensor could
    EXCLUDED = 5


def are_missing(status: NDArray[np.int8] | Status) -> Flags:
    """Whether each leaves the shaking at its place in doubt."""
    return np.asarray((status != Status.USED) & (status != Status.EXCLUDED))


class StationPeaks(NamedTuple):
    """One measure at every station. NaN where it is lacking."""

    peak: Floats
    is_estimate: Flags
    latest_shock: Floats


class Shocks(NamedTuple):
    """Each station's latest shock, in seconds of the epoch. NaN if it has not triggered."""

    begin_s: Floats
    surge_s: Floats  # when its reading last doubled
    is_later: Flags  # it is known to follow an earlier shock


class Nearest(NamedTuple):
    """Points x stations, the nearest first. Where stations run out, the distance is infinite."""

    rows: Ints
    km: Floats

    def take(self, points: Ints) -> "Nearest":
        return Nearest(self.rows[points], self.km[points])

    def first(self, count: int) -> "Nearest":
        return Nearest(self.rows[:, :count], self.km[:, :count])

    def weights(self, among: Flags) -> Floats:
        """1/r², and nothing for stations that are not `among`."""
        return np.asarray(among[self.rows] / np.maximum(self.km, 1e-3) ** 2)

    def mean(self, values: Floats, among: Flags) -> Floats:
        """By those weights. NaN where there is no such station."""
        weights = self.weights(among)
        total = (weights * np.where(among, values, 0)[self.rows]).sum(axis=1)
        with np.errstate(invalid="ignore"):
            return np.asarray(total / weights.sum(axis=1))


def positions_km(lon: Floats, lat: Floats) -> Floats:
    """From the centre of the Earth, so that straight distances are true anywhere."""
    return np.nan_to_num(earth_centred_m(lon, lat) / 1e3, nan=_NOWHERE_KM)


def ln_amplitude(values: Floats, column: Column) -> Floats:
    """A reading of zero counts as a very small one."""
    return np.maximum(to_ln_amplitude(values[:, None], (column,))[:, 0], LN_OF_ZERO)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the stations are. It is replaced only when one is added or moves."""

    names: Texts
    lon: Floats
    lat: Floats
    _trees: dict[bytes, "KDTree"] = field(default_factory=dict, repr=False)
    _neighbours: dict[int, Ints] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def km(self) -> Floats:
        return positions_km(self.lon, self.lat)

    def with_more(self, names: Texts, lon: Floats, lat: Floats) -> "Layout":
        more = Layout(
            np.append(self.names, names), np.append(self.lon, lon), np.append(self.lat, lat)
        )
        vars(more)["km"] = np.vstack([self.km, positions_km(lon, lat)])  # fills the cache above
        return more

    def nearest(self, points_km: Floats, count: int, among: Flags | None = None) -> Nearest:
        from scipy.spatial import KDTree  # slow to load, and a plain map does not need it

        rows = np.arange(len(self)) if among is None else np.flatnonzero(among)
        key = rows.tobytes()
        tree = self._trees.get(key)
        if tree is None:
            if len(self._trees) > _MOST_TREES:
                self._trees.clear()
            tree = KDTree(self.km[rows], balanced_tree=False, compact_nodes=False)
            self._trees[key] = tree
        away_km, found = tree.query(points_km, list(range(1, count + 1)))
        return Nearest(np.append(rows, 0)[found], np.asarray(away_km))

    def share_of_neighbours(self, count: int, among: Flags) -> Floats:
        """Of each station's nearest, beginning with itself, the share that are `among` those."""
        if count not in self._neighbours:
            self._neighbours[count] = self.nearest(self.km, count).rows.T.copy()
        return np.asarray(among.take(self._neighbours[count]).sum(axis=0, dtype=np.int16) / count)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """It has a row for each station that has reported, or should have."""

    stations: Layout
    status: NDArray[np.int8]
    is_in_map: Flags
    strength: Floats  # its peak as a rough SI in cm/s, whatever it sent
    readings: Mapping[Column, StationPeaks]
    shaken_si: float = USUAL_SHAKEN_SI  # beside this much, a sound station would have reported
    has_shaking: bool = True  # some station has triggered

    @cached_property
    def is_missing(self) -> Flags:
        return are_missing(self.status)

    @classmethod
    def of_map(cls, result: xr.Dataset) -> "Evidence":
        """A finished map knows only the stations that reported."""
        is_in_map = stations_in_map(result)
        is_dead = stations_flagged(result, StationFlag.DEAD_SENSOR)
        status = np.select([is_in_map, is_dead], [Status.USED, Status.DEAD], Status.EXCLUDED)
        readings = {}
        for mapped in columns_of(result):
            values = mapped.at_stations.values.astype(float)
            readings[mapped.column] = StationPeaks(values, mapped.basis == ESTIMATED, values)
        table = np.column_stack([each.peak for each in readings.values()])
        names, lon, lat = (result[f"station{x}"].values for x in ("", "_lon", "_lat"))
        return cls(
            stations=Layout(names, lon, lat),
            status=status.astype(np.int8),
            is_in_map=is_in_map,
            strength=rough_strength(tuple(readings), table),
            readings=readings,
        )


@dataclass(frozen=True, kw_only=True)
class LiveEvidence(Evidence):
    """With what only the times of the reports can tell."""

    shocks: Shocks
    find_knocked: Callable[[], Flags]  # those that triggered alone, well before all others
    find_suspects: Callable[[], Flags]  # those that the others contradict; it takes a while
    # Without a station list: of points and their reach in km, whether the reports have passed
    # them, and whether reports have stopped coming. None with a list.
    front: Callable[[Floats, Floats], tuple[Flags, Flags]] | None
    are_peaks_still: bool
    is_corrected: Flags  # in this very revision, by its own word or an operator's


def rough_value(strength: Floats, column: Column) -> Floats:
    """The inverse of `rough_strength`. NaN for a measure that strength says nothing of."""
    converted = complete((SI,), strength[:, None], column)[0]
    if column.measure.per_ln_amplitude:
        return converted
    per_unit = rough_strength((column,), np.ones((1, 1)))[0]
    return np.where(np.isnan(converted), strength / per_unit, converted)

"""Station readings: one row per station and event, one column per measure or period."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.arrays import Flags, Floats, Ints, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.measures.table import Column
from shakemesh.core.provenance import Digest

if TYPE_CHECKING:
    import pandas as pd

    from shakemesh.earthquake.earthquake import Earthquake

_HYPOCENTRE_HEADERS = {
    "event_lon": "lon",
    "event_lat": "lat",
    "event_depth": "depth_km",
    "magnitude": "magnitude",
}
ROW_ARRAYS = ("station", "event", "time", "lon", "lat", "vs30", "vs20", "origin", "horizontal")


class Intended(str):
    """A reason to set aside a row that is sound, but does not belong in a map."""


@dataclass(frozen=True)
class SetAside:
    """A row that takes no part in the map, and why."""

    station: str
    reason: str
    origin: str = ""  # file and row
    event: str = ""
    lon: float = np.nan
    lat: float = np.nan
    values: Mapping[Column, float] = field(default_factory=dict, compare=False, repr=False)
    # False for a sound row that does not belong in a map: see `Intended`.
    is_a_loss: bool = field(default=True, compare=False, repr=False)

    def __str__(self) -> str:
        station = f"station {self.station}" if self.station else ""
        where = ", ".join(part for part in (self.origin, station) if part)
        return f"{where}: {self.reason}" if where else self.reason


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Usable rows as arrays, and the rows that were set aside. Use `read_observations`.

    Examples
    --------
    >>> len(observations), observations.set_aside
    (3, ())
    """

    station: Texts
    event: Texts  # "" where not given
    time: NDArray[np.datetime64]  # UTC; NaT where not given
    lon: Floats
    lat: Floats
    vs30: Floats  # NaN where not given, like vs20 and values
    vs20: Floats
    origin: Texts  # each row's file, and its place in it
    horizontal: Texts  # the rule that joined the two horizontals; "" where not stated
    columns: tuple[Column, ...]
    values: Floats
    set_aside: tuple[SetAside, ...] = ()
    digests: tuple[Digest, ...] = ()
    hypocentres: Mapping[str, "Earthquake"] = field(default_factory=dict)
    # Notes on rows that are used, by their origin and station.
    remarks: Mapping[tuple[str, str], str] = field(default_factory=dict)
    has_classes: bool = False  # some intensities are only the middles of JMA classes
    assumed_units: tuple[Column, ...] = ()  # the columns whose unit the input did not state

    @property
    def events(self) -> list[str]:
        """The ids of the events, sorted; "" for rows that name none."""
        return sorted(set(self.event.tolist()))

    def take(self, rows: Ints | Flags) -> "Observations":
        taken = {name: getattr(self, name)[rows] for name in ROW_ARRAYS}
        return replace(self, values=self.values[rows], **taken)

    def named(self, names: Collection[str]) -> Flags:
        """Which rows are of these stations."""
        if not names:
            return np.zeros(len(self), bool)
        wanted = set(names)
        return np.array([name in wanted for name in self.station.tolist()], bool)

    def rows_of(self, others: "Observations") -> Ints:
        """For each station of `others`, its row in this table of one event, or -1."""
        row_of = self._row_of
        return np.array([row_of.get(name, -1) for name in others.station.tolist()], np.int64)

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return dict(zip(self.station.tolist(), range(len(self)), strict=True))

    def without(self, names: Collection[str]) -> "Observations":
        remarks = {key: text for key, text in self.remarks.items() if key[1] not in names}
        return replace(self.take(~self.named(names)), remarks=remarks)

    def of_event(self, event: str) -> "Observations":
        """One event's rows. Rows set aside for naming no event stay on its list.

        Parameters
        ----------
        event
            One of `events`.

        Returns
        -------
        `Observations`, without the columns that this event lacks.

        Examples
        --------
        >>> sm.read_observations("catalogue.csv").of_event("E01").events
        ['E01']
        """
        known = sorted({*self.events, *(row.event for row in self.set_aside)} - {""})
        if event not in known:
            there = f"the events are {some_of(known, 10)}" if known else "no row names an event"
            raise InputError(f"there is no event {event!r}; {there}")
        set_aside = tuple(row for row in self.set_aside if row.event in (event, ""))
        return replace(self.take(self.event == event), set_aside=set_aside).without_empty_columns()

    def without_empty_columns(self) -> "Observations":
        if len(self) and not np.isnan(self.values[0]).any():
            return self
        filled = ~np.isnan(self.values).all(axis=0)
        if filled.all():
            return self
        columns = tuple(self.columns[index] for index in np.flatnonzero(filled))
        return replace(self, columns=columns, values=self.values[:, filled])

    def values_for(self, columns: Sequence[Column]) -> Floats:
        """A copy of the values under other columns, NaN in those that this table lacks."""
        if tuple(columns) == self.columns:
            return self.values.copy()
        place = {column: index for index, column in enumerate(self.columns)}
        padded = np.column_stack([self.values, np.full(len(self), np.nan)])
        return padded[:, [place.get(column, -1) for column in columns]]

    def setting_aside(self, reasons: Texts) -> "Observations":
        """Move each row that has a reason to the set-aside list."""
        bad = reasons != ""
        if not bad.any():
            return self
        moved = tuple(
            SetAside(
                station=self.station[row],
                reason=str(reasons[row]),
                origin=self.origin[row],
                event=self.event[row],
                lon=self.lon[row],
                lat=self.lat[row],
                values=dict(zip(self.columns, self.values[row].tolist(), strict=True)),
                is_a_loss=not isinstance(reasons[row], Intended),
            )
            for row in np.flatnonzero(bad)
        )
        return replace(self.take(~bad), set_aside=self.set_aside + moved)

    def warn_of_set_aside(self) -> None:
        if self.set_aside:
            count = f"{len(self.set_aside)} of {len(self.set_aside) + len(self)} rows set aside"
            warn(f"{count}:\n  " + some_of(self.set_aside, 20, "\n  "))

    def warn_of_remarks(self) -> None:
        if not self.remarks:
            return
        kept = set(zip(self.origin, self.station, strict=True))
        lines = [
            f"{origin}, station {station}: {remark}"
            for (origin, station), remark in self.remarks.items()
            if (origin, station) in kept
        ]
        if lines:
            warn("measured, but note:\n  " + some_of(lines, 20, "\n  "))

    def to_dataframe(self) -> "pd.DataFrame":
        """The usable rows as a table that `read_observations` takes back.

        Returns
        -------
        A row for each station and event.

        Examples
        --------
        >>> observations.to_dataframe().si.tolist()
        [24.5, 41.0, 17.2]
        """
        import pandas as pd

        table: dict[str, Any] = {"station": self.station, "lon": self.lon, "lat": self.lat}
        if any(self.event):
            table = {"event": self.event} | table
        if not np.isnat(self.time).all():
            table["time"] = pd.DatetimeIndex(self.time, tz="UTC")
        velocities = {"vs30": self.vs30, "vs20": self.vs20}
        table |= {name: speed for name, speed in velocities.items() if not np.isnan(speed).all()}
        if self.hypocentres:
            quakes = [self.hypocentres.get(event) for event in self.event]
            for header, attribute in _HYPOCENTRE_HEADERS.items():
                table[header] = [getattr(quake, attribute, np.nan) for quake in quakes]
        times = {event: quake.time for event, quake in self.hypocentres.items() if quake.time}
        if times:
            table["event_time"] = pd.Series(self.event).map(times)
        if self.has_classes:
            table["intensity_basis"] = "class"
        if any(self.horizontal):
            table["horizontal"] = self.horizontal
        table |= {column.name: self.values[:, i] for i, column in enumerate(self.columns)}
        return pd.DataFrame(table)

    def __len__(self) -> int:
        return len(self.station)

    def __repr__(self) -> str:
        names = some_of(column.name for column in self.columns)
        return f"<Observations: {len(self)} rows of {names}; {len(self.set_aside)} set aside>"


def bare_observations(
    station: Texts, lon: Floats, lat: Floats, columns: tuple[Column, ...], values: Floats
) -> Observations:
    """Rows with no event, time or Vs30."""
    blank = np.full(len(station), "", dtype=object)
    unknown = np.full(len(station), np.nan)
    time = unknown.astype("datetime64[us]")
    return Observations(
        station, blank, time, lon, lat, unknown, unknown, blank, blank, columns, values
    )


NO_OBSERVATIONS = bare_observations(
    np.empty(0, object), np.empty(0), np.empty(0), (), np.empty((0, 0))
)


def concatenate(parts: Sequence[Observations]) -> Observations:
    """All the rows of several tables, under the union of their columns."""
    if len(parts) == 1:
        return parts[0]
    columns = sorted({c for part in parts for c in part.columns}, key=lambda c: c.order)
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ROW_ARRAYS
    }
    return Observations(
        columns=tuple(columns),
        values=np.concatenate([part.values_for(columns) for part in parts]),
        set_aside=tuple(row for part in parts for row in part.set_aside),
        digests=tuple(dict.fromkeys(digest for part in parts for digest in part.digests)),
        hypocentres={k: v for part in parts for k, v in part.hypocentres.items()},
        remarks={k: v for part in parts for k, v in part.remarks.items()},
        has_classes=any(part.has_classes for part in parts),
        assumed_units=tuple(dict.fromkeys(c for part in parts for c in part.assumed_units)),
        **joined,
    )


def require_observations(observations: object) -> None:
    if not isinstance(observations, Observations):
        raise InputError(
            f"observations must come from read_observations, not be a {type(observations).__name__}"
        )

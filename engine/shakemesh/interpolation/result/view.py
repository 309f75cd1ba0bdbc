"""An engine's map and station table as they stand, for readers that cannot afford a Dataset."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shakemesh.core.applied import StationFlag
from shakemesh.core.arrays import Flags, Floats, Floats32, Ints, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.geometry.points import Target
from shakemesh.core.maps import SET_ASIDE, SUSPECT, USED
from shakemesh.core.measures.completion import LACKING, Readings, complete
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import NO_OBSERVATIONS, Observations, SetAside
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.event import EventNotes
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.result.warnings import (
    Excess,
    can_exceed_readings,
    find_excess,
    warnings_about,
)
from shakemesh.interpolation.selection import ExcludedStations


@dataclass(frozen=True)
class StationTable:
    """The stations in the map by name, then those kept out, then the rows that were set aside."""

    name: Texts
    lon: Floats
    lat: Floats
    vs30: Floats
    status: Texts
    reason: Texts
    readings: Floats  # outputs x stations
    bedrock: Floats
    basis: NDArray[np.int8]  # of each reading: MEASURED, ESTIMATED or LACKING
    flags: NDArray[np.int8]  # sums of `StationFlag`

    @classmethod
    def of(
        cls,
        bedrock: BedrockStations | None,
        excluded: ExcludedStations | None,
        set_aside: list[SetAside],
        options: Options,
    ) -> "StationTable":
        outputs = bedrock.plan.products.outputs if bedrock else ()
        parts = [_in_map(bedrock, options)] if bedrock else []
        if excluded and len(excluded.stations):
            parts.append(_kept_out(excluded, outputs))
        if set_aside or not parts:
            parts.append(_set_aside(set_aside, len(outputs)))
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def take(self, rows: Ints) -> "StationTable":
        return StationTable(*(column[..., rows] for column in vars(self).values()))


def _in_map(bedrock: BedrockStations, options: Options) -> StationTable:
    stations = bedrock.stations
    at = bedrock.conditions
    status, reasons = _status_and_reasons(bedrock, options)
    flags = np.zeros(len(stations), np.int8)
    flags[at.borrows_vs30] |= StationFlag.BORROWED_VS30.value
    flags[at.site_rows < 0] |= StationFlag.NOT_IN_SITE_MODEL.value
    sent = bedrock.readings
    outputs = bedrock.plan.products.outputs
    table = StationTable(
        name=stations.station,
        lon=stations.lon,
        lat=stations.lat,
        vs30=at.vs30,
        status=status,
        reason=reasons,
        readings=sent.table(outputs).T,
        bedrock=bedrock.plan.station_bedrock(sent, at),
        basis=sent.bases(outputs).T,
        flags=flags,
    )
    names = stations.station.tolist()
    by_name = sorted(range(len(names)), key=names.__getitem__)  # quicker than NumPy, for objects
    return table.take(np.array(by_name, np.int64))


def _status_and_reasons(bedrock: BedrockStations, options: Options) -> tuple[Texts, Texts]:
    stations = bedrock.stations
    status = np.full(len(stations), USED, dtype=object)
    reasons = bedrock.conditions.notes.copy()
    reasons[bedrock.conditions.borrows_vs30] = "no Vs30 here: taken from the nearest stations"
    if stations.remarks:
        for row, key in enumerate(zip(stations.origin, stations.station, strict=True)):
            reasons[row] = "; ".join(filter(None, [stations.remarks.get(key), reasons[row]]))
    # With suspects dropped, judging the rest anew would flag stations that were let through.
    if options.suspects == "flag" or options.include:
        is_included = stations.named(options.include)
        for row in np.flatnonzero(bedrock.suspicions).tolist():
            suspicion = bedrock.suspicions[row]
            if is_included[row]:
                suspicion += ", but on the operator's include list"
            elif options.suspects == "flag":
                status[row] = SUSPECT
            else:
                continue
            reasons[row] = "; ".join(filter(None, [suspicion, reasons[row]]))
    return status, reasons


def _kept_out(excluded: ExcludedStations, outputs: tuple[Column, ...]) -> StationTable:
    stations = excluded.stations
    sent = Readings(stations.columns, stations.values)
    readings = sent.table(outputs).T
    flags = np.zeros(len(stations), np.int8)
    flags[stations.named(excluded.dead.station.tolist())] = StationFlag.DEAD_SENSOR.value
    return StationTable(
        name=stations.station,
        lon=stations.lon,
        lat=stations.lat,
        vs30=stations.vs30,
        status=excluded.status,
        reason=excluded.reasons,
        readings=readings,
        bedrock=np.full(readings.shape, np.nan),
        basis=sent.bases(outputs).T,
        flags=flags,
    )


def _set_aside(rows: list[SetAside], outputs: int) -> StationTable:
    reasons = [": ".join(filter(None, [row.origin, row.reason])) for row in rows]
    return StationTable(
        name=np.array([row.station for row in rows], dtype=object),
        lon=np.array([row.lon for row in rows], dtype=float),
        lat=np.array([row.lat for row in rows], dtype=float),
        vs30=np.full(len(rows), np.nan),
        status=np.full(len(rows), SET_ASIDE, dtype=object),
        reason=np.array(reasons, dtype=object),
        readings=np.full((outputs, len(rows)), np.nan),
        bedrock=np.full((outputs, len(rows)), np.nan),
        basis=np.full((outputs, len(rows)), LACKING, np.int8),
        flags=np.zeros(len(rows), np.int8),
    )


@dataclass(frozen=True)
class MapView:
    """Valid until the engine's next update."""

    target: Target
    options: Options
    site: SiteConditions
    notes: EventNotes
    bedrock: BedrockStations | None  # None while no station is in the map
    excluded: ExcludedStations | None
    planes: Floats32  # the outputs, then nearest_km
    bedrock_planes: Callable[[], Floats32]  # computes the same without amplification

    @property
    def outputs(self) -> tuple[Column, ...]:
        return self.bedrock.plan.products.outputs if self.bedrock else ()

    @property
    def stations(self) -> Observations:
        """Those in the map."""
        return self.bedrock.stations if self.bedrock else NO_OBSERVATIONS

    def is_estimate(self, column: Column) -> bool:
        """Whether it is mapped, and every station's value is an estimate."""
        if not self.bedrock or column not in self.outputs:
            return False
        return self.bedrock.plan.products.is_estimate(column)

    def is_estimated(self, column: Column) -> Flags:
        """For each of `stations`, whether its value is an estimate."""
        return complete(self.stations.columns, self.stations.values, column)[1]

    def mapped(self, column: Column) -> tuple[Floats32, Floats] | None:
        """A column's plane; and its values at `stations`, with estimates, and NaN where lacking."""
        if not self.bedrock or column not in self.outputs:
            return None
        at_stations = self.bedrock.readings.completed(column).values
        return self.planes[self.outputs.index(column)], at_stations

    def station_table(self) -> StationTable:
        return StationTable.of(self.bedrock, self.excluded, self.notes.set_aside, self.options)

    def excess(self) -> Excess | None:
        """The worst place where the map is far above every reading near it, if there is one."""
        if not (self.bedrock and can_exceed_readings(self.site, self.options)):
            return None
        return find_excess(self.bedrock, self.site, self.planes)

    def warnings(self) -> list[str]:
        """Those that follow from the stations alone, without reading a cell."""
        found = warnings_about(self.bedrock) if self.bedrock else []
        if self.excluded and (dead := sorted(self.excluded.dead.station)):
            found.append(
                "left out as dead sensors, a hundred times below the stations around them, "
                f"unless they are included: {some_of(dead, 20)}"
            )
        return found

    def sigma(self) -> Floats32 | None:
        """A plane for each output, if the options ask for them."""
        if not (self.bedrock and self.options.uncertainty):
            return None
        from shakemesh.interpolation.uncertainty import sigma_planes  # loads SciPy

        return sigma_planes(self.bedrock, self.site, self.planes[:-1])

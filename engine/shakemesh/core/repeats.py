"""A station that comes more than once for one event, as in an agency's quick and reviewed lists."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.errors import some_of
from shakemesh.core.geometry.geodesy import distance_km
from shakemesh.core.measures.completion import Readings, complete, rough_strength
from shakemesh.core.measures.table import Column, to_ln_amplitude
from shakemesh.core.observations import Intended, Observations

SAME_PLACE_KM = 2.5  # a position rounded down to a whole minute of arc is off by up to this
SAME_FACTOR = 1.5  # two processings of one record, or two rules for its horizontals, stay within it
_ESTIMATES_FACTOR = 3.0  # the same, for rows that can be compared only by their estimates of SI
_SAME_EVENT = np.timedelta64(1, "h")  # a row that is older by more may be of another earthquake
_NEIGHBOURS = 8  # as many as a map takes by default
_NEAREST_KM = 0.1  # so that a neighbour at the same position has a finite weight
_LEAST_CONTESTED_ROWS = 4  # fewer say nothing of the table as a whole
_SI = Column("si")


def settle_repeats(observations: Observations, are_readings: bool = True) -> Observations:
    """Leave each station one row for each event.

    A later time replaces an earlier. Rows that roughly agree are joined, at their larger values.
    Of rows that do not, the one nearest to the neighbours stands. Unless they `are_readings`, rows
    must agree exactly, or none stands.
    """
    repeated = _repeated_rows(observations)
    if not repeated:
        return observations
    resolver = _RepeatResolver(observations, are_readings)
    latest = [resolver.drop_outdated(rows) for rows in repeated]
    latest = [rows for rows in latest if len(rows) > 1]
    contested = []
    for rows in latest:
        if all(resolver.agree(a, b) for a, b in combinations(rows, 2)):
            resolver.join(rows)
        else:
            contested.append(rows)
    if contested:
        resolver.decide(contested, agreed=len(latest) - len(contested))
    return resolver.result()


def _repeated_rows(observations: Observations) -> list[list[int]]:
    keys = observations.station.tolist()
    if len([event for event in observations.events if event]) > 1:
        keys = list(zip(observations.event.tolist(), keys, strict=True))
    if len(set(keys)) == len(keys):
        return []
    rows_of = defaultdict(list)
    for row, key in enumerate(keys):
        rows_of[key].append(row)
    return [rows for rows in rows_of.values() if len(rows) > 1]


class _RepeatResolver:
    """Gathers the reasons to set rows aside, while it joins others in a copy of the table."""

    def __init__(self, observations: Observations, are_readings: bool) -> None:
        self._rows = observations.take(np.arange(len(observations)))  # a copy, to join rows in
        self._are_readings = are_readings
        self._reasons: Texts = np.full(len(observations), "", dtype=object)
        self._remarks = dict(observations.remarks)
        columns = observations.columns
        self._ln_values = to_ln_amplitude(observations.values, columns)
        self._ln_si = np.log(complete(columns, observations.values, _SI)[0])
        self._ln_strength = np.log(rough_strength(columns, observations.values))

    def result(self) -> Observations:
        return replace(self._rows, remarks=self._remarks).setting_aside(self._reasons)

    def drop_outdated(self, rows: list[int]) -> list[int]:
        """Set aside those of a station's rows that a later one replaces. Returns the others."""
        times = self._rows.time[rows]
        reason = "repeated station: a row with a later time replaces this one"
        for row, age in zip(rows, times.max() - times, strict=True):  # NaT if any is missing
            if age > np.timedelta64(0, "s"):
                self._reasons[row] = Intended(reason) if age < _SAME_EVENT else reason
        return [row for row in rows if not self._reasons[row]]

    def agree(self, a: int, b: int) -> bool:
        """Whether two rows could be the same record. A value that either lacks is no difference."""
        rows = self._rows
        apart_km = distance_km(rows.lon[a], rows.lat[a], rows.lon[b], rows.lat[b])
        ln_ratios = np.abs(self._ln_values[a] - self._ln_values[b])
        if not self._are_readings:
            vs30_differs = abs(rows.vs30[a] - rows.vs30[b]) > 0
            return not (apart_km > 1e-6 or vs30_differs or (ln_ratios > 0).any())
        if apart_km > SAME_PLACE_KM:
            return False
        if np.isnan(ln_ratios).all():
            return not abs(self._ln_si[a] - self._ln_si[b]) > math.log(_ESTIMATES_FACTOR)
        return not (ln_ratios > math.log(SAME_FACTOR)).any()

    def join(self, rows: list[int]) -> int:
        """Join rows into the strongest, and return it. Its position and Vs30 are preferred."""
        table = self._rows
        kept, *others = self._strongest_first(rows)
        joined = np.fmax.reduce(table.values[rows])
        for row in others:
            if np.array_equal(table.values[row], table.values[kept], equal_nan=True):
                fate = "the same as"
            else:
                fate = "joined, at the larger of each value, with"
            self._reasons[row] = Intended(f"repeated station: {fate} {table.origin[kept]}")
            for facts in (table.lon, table.lat, table.vs30, table.vs20):
                if np.isnan(facts[kept]):
                    facts[kept] = facts[row]
        table.values[kept] = joined
        return kept

    def decide(self, contested: list[list[int]], agreed: int) -> None:
        """Choose among each station's rows that disagree. `agreed` stations' rows were joined."""
        is_undisputed = self._reasons == ""
        is_undisputed[np.concatenate(contested)] = False
        unlike = [rows for rows in contested if self._are_unlike(rows)]
        alike = agreed + len(contested) - len(unlike)
        count = sum(map(len, unlike))
        # So much disagreement is two earthquakes or a wrong unit, and a choice would mix them.
        is_general = (
            count >= _LEAST_CONTESTED_ROWS and count > is_undisputed.sum() and len(unlike) > alike
        )
        table = self._rows
        if is_general or not self._are_readings:
            for rows in contested:
                where = some_of(table.origin[rows], 3, " and ")
                self._reasons[rows] = f"repeated station with different values, in {where}"
            return
        completed = Readings(table.columns, table.values).table(table.columns)
        ln_values = np.column_stack([to_ln_amplitude(completed, table.columns), self._ln_strength])
        for rows in contested:
            undisputed = np.flatnonzero(is_undisputed & (table.event == table.event[rows[0]]))
            self._choose(self._strongest_first(rows), undisputed, ln_values)

    def _are_unlike(self, rows: list[int]) -> bool:
        """Whether rows differ as a whole, not just at the long periods that a filter changes."""
        for a, b in combinations(rows, 2):
            ln_ratios = np.abs(self._ln_values[a] - self._ln_values[b])
            shared = ln_ratios[~np.isnan(ln_ratios)]
            is_near = len(shared) and shared.mean() <= math.log(SAME_FACTOR)
            if self._is_elsewhere(a, b) or not (is_near or self.agree(a, b)):
                return True
        return False

    def _choose(self, rows: list[int], undisputed: Ints, ln_values: Floats) -> None:
        """Keep the row that is most like the undisputed stations around it."""
        table = self._rows
        misfits = self._misfits(rows, undisputed, ln_values)
        if np.isnan(misfits).all():
            best = rows[0]
            why = "as the stronger, with no neighbour to judge by"
        else:
            best = rows[int(np.nanargmin(misfits))]
            why = "as the nearer to its neighbours"
        rejected = [row for row in rows if not self.agree(best, row)]
        differences = [self._difference(best, row) for row in rejected]
        kept = self.join([row for row in rows if row not in rejected])
        for row in rejected:
            reason = f"repeated station with different values: {table.origin[kept]} is kept, {why}"
            # At another place it may be another station of the same name, which the map then lacks.
            self._reasons[row] = reason if self._is_elsewhere(best, row) else Intended(reason)
        if rejected:
            key = table.origin[kept], table.station[kept]
            remark = f"repeated with different values, and kept {why}: {'; '.join(differences)}"
            self._remarks[key] = "; ".join(filter(None, [self._remarks.get(key), remark]))

    def _misfits(self, rows: list[int], undisputed: Ints, ln_values: Floats) -> Floats:
        """Each row's mean departure from its neighbours, in the measures that all the rows have.

        If they share none that a neighbour has, it is in their rough strength, the last column.
        """
        table = self._rows
        departures = np.empty((len(rows), ln_values.shape[1]))
        for index, row in enumerate(rows):
            away_km = distance_km(
                table.lon[undisputed], table.lat[undisputed], table.lon[row], table.lat[row]
            )
            around = [_mean_of_nearest(away_km, column) for column in ln_values[undisputed].T]
            own = np.append(self._ln_values[row], self._ln_strength[row])
            departures[index] = np.abs(own - around)
        shared = np.flatnonzero(~np.isnan(departures[:, :-1]).any(axis=0))
        return np.asarray(departures[:, shared].mean(axis=1) if len(shared) else departures[:, -1])

    def _strongest_first(self, rows: list[int]) -> list[int]:
        """Equal ones keep their order."""
        return [rows[index] for index in np.argsort(-self._ln_strength[rows], kind="stable")]

    def _is_elsewhere(self, a: int, b: int) -> bool:
        rows = self._rows
        return bool(distance_km(rows.lon[a], rows.lat[a], rows.lon[b], rows.lat[b]) > SAME_PLACE_KM)

    def _difference(self, kept: int, other: int) -> str:
        """The largest difference between two rows, in words."""
        table = self._rows
        origin = table.origin[other]
        if self._is_elsewhere(kept, other):
            return f"{origin} puts it at lon {table.lon[other]:g}, lat {table.lat[other]:g}"
        ln_ratios = np.abs(self._ln_values[kept] - self._ln_values[other])
        if np.isnan(ln_ratios).all():
            here, there = np.exp(self._ln_si[[kept, other]])
            return f"si is about {here:.3g} here, and {there:.3g} by {origin}"
        index = int(np.nanargmax(ln_ratios))
        here, there = table.values[[kept, other], index]
        return f"{table.columns[index].name} is {here:.4g} here, and {there:.4g} in {origin}"


def _mean_of_nearest(away_km: Floats, ln_values: Floats) -> float:
    """By 1/r², like the map; NaN if no station has a value and a position."""
    known = np.flatnonzero(~np.isnan(away_km + ln_values))
    if not len(known):
        return math.nan
    nearest = known[np.argsort(away_km[known], kind="stable")[:_NEIGHBOURS]]
    weights = np.maximum(away_km[nearest], _NEAREST_KM) ** -2.0
    return float(np.average(ln_values[nearest], weights=weights))

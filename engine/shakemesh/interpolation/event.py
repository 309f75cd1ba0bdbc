"""What an engine knows of its event, besides the readings."""

from copy import copy

import numpy as np

from shakemesh.core.arrays import Flags
from shakemesh.core.errors import InputError
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import Observations, SetAside
from shakemesh.core.provenance import Digest
from shakemesh.core.screening import require_one_event
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.options import Options


class EventNotes:
    """They never change once in use, so other threads may read them: `after` gives new ones."""

    def __init__(self) -> None:
        self.event = ""
        self.earthquake = Earthquake()  # as the reports state it
        self.digests: dict[Digest, None] = {}  # a set that keeps its order
        self.has_classes = False  # some intensities came as JMA classes
        self.assumed_units: frozenset[Column] = frozenset()  # the columns that came with no unit
        self._earthquake_time = np.datetime64("NaT", "us")  # of the latest report that stated it
        self._set_aside: dict[str, list[SetAside]] = {}  # by station, or by origin if it has none

    @property
    def set_aside(self) -> list[SetAside]:
        """The rows that could not be used, from each station's latest batch."""
        return [row for rows in self._set_aside.values() for row in rows]

    def require_same_event(self, reports: Observations) -> None:
        require_one_event(reports)
        event = max(reports.events, default="")
        if event and self.event and event != self.event:
            raise InputError(
                f"this engine holds event {self.event}, and these rows are of {event}: "
                "call reset() between events"
            )

    def earthquake_under(self, options: Options) -> Earthquake:
        """A stated one is not mixed with the input's, unless it is a rupture with no hypocentre."""
        stated = options.stated
        if not stated:
            return self.earthquake
        return stated if stated.is_located else self.earthquake.revised_by(stated)

    def after(self, reports: Observations, is_current: Flags) -> "EventNotes":
        """`is_current` marks the rows that no later report of their station outdates."""
        event = max(reports.events, default="")
        notes = copy(self)
        notes.event = event or self.event
        notes.digests = self.digests | dict.fromkeys(reports.digests)
        notes.has_classes = self.has_classes or reports.has_classes
        notes.assumed_units = self.assumed_units | set(reports.assumed_units)
        notes._set_aside = self._set_aside_after(reports, is_current)
        stated = reports.hypocentres.get(event)
        if stated and is_current.any():
            notes._revise_earthquake(stated, np.fmax.reduce(reports.time[is_current]))
        return notes

    def _revise_earthquake(self, stated: Earthquake, time: np.datetime64) -> None:
        """Where two reports both state a fact, the later one wins, whichever came first."""
        if time < self._earthquake_time:
            self.earthquake = stated.revised_by(self.earthquake)
        else:
            self.earthquake = self.earthquake.revised_by(stated)
        self._earthquake_time = np.fmax(time, self._earthquake_time)

    def _set_aside_after(
        self, reports: Observations, is_current: Flags
    ) -> dict[str, list[SetAside]]:
        set_aside = dict(self._set_aside)
        keys = [row.station or row.origin for row in reports.set_aside]
        if set_aside:
            for key in [*reports.station[is_current].tolist(), *keys]:
                set_aside.pop(key, None)
        for key, row in zip(keys, reports.set_aside, strict=True):
            set_aside.setdefault(key, []).append(row)
        return set_aside

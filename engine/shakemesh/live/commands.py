"""Operators' commands to a running service. Each is an entry in the journal."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.earthquake.earthquake import to_mapping
from shakemesh.impact.evidence import are_missing
from shakemesh.live.config import Refusal
from shakemesh.live.events.findings import USED
from shakemesh.live.events.state import EventState
from shakemesh.live.inputs.parsing import is_sound_name
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store import statements
from shakemesh.live.store.findings import read_findings
from shakemesh.live.telemetry import log
from shakemesh.readers.earthquakes.detect import read_earthquake


class Commands:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._journal = pipeline.journal

    def set_excluded(self, event: str, station: str, excluded: bool) -> EventState:
        """From this event alone."""
        with self._pipeline.lock:
            state = self._require(event)
            if not self._has_reported(state, station):
                raise InputError(f"station {station!r} has not reported in event {event!r}")
            here = set(state.excluded_here) - {station}
            if excluded:
                here.add(station)
            amended = replace(state, excluded_here=tuple(sorted(here)))
            return self._exclude(state, amended, station, excluded)

    def set_out_of_service(self, station: str, out: bool) -> None:
        """In the open events and all later ones. Closed ones stay as they were."""
        pipeline = self._pipeline
        with pipeline.lock:
            what = "station out of service" if out else "station back in service"
            entry = statements.store_command(pipeline.clock.wall_us(), what, {"station": station})
            pipeline.stations.set_out_of_service(station, out, entry)
            pipeline.gate.muted = pipeline.stations.muted
            log(what, station=station)
            for state in pipeline.open_states():
                is_out = station in pipeline.gate.muted or station in state.excluded_here
                self._exclude(state, state, station, is_out)

    def set_earthquake(self, event: str, facts: Mapping[str, Any] | None) -> EventState:
        """It replaces all that was stated before. None goes back to the service's own setting."""
        text = "" if facts is None else json.dumps(to_mapping(read_earthquake(facts)))
        with self._pipeline.lock:
            state = self._require(event)
            amended = replace(state, earthquake=text)
            return self._amend(state, amended, "earthquake stated", {"event": event})

    def acknowledge(self, numbers: Sequence[int], person: str) -> list[dict[str, Any]]:
        """All of them in one write, or none. Returns who saw each first, which is what stands."""
        pipeline = self._pipeline
        if not (person.strip() and is_sound_name(person, pipeline.config)):
            raise InputError("say who acknowledges, with by=NAME of up to 128 characters")
        numbers = sorted(set(numbers))
        events = self._journal.events_of_alerts(numbers)
        if unknown := [number for number in numbers if number not in events]:
            outcome = ", so none was acknowledged" if len(numbers) > 1 else ""
            raise Refusal(f"there is no alert {unknown[0]}{outcome}", 404)
        earlier = self._journal.acknowledgements_of(numbers)
        now_us = pipeline.clock.wall_us()
        self._journal.write([statements.store_acknowledgements(numbers, person, now_us)])
        # Read back, since another operator may have come first.
        stored = self._journal.acknowledgements_of(numbers)
        bodies = [{"number": x, "event": events[x]} | stored[x] for x in numbers]
        for body in bodies:
            if body["number"] not in earlier:
                log("alert acknowledged", acknowledgement=body)
                pipeline.tell(Notice("acknowledged", body))
        return bodies

    def _require(self, event: str) -> EventState:
        if state := self._pipeline.state_of(event):
            return state
        raise InputError(f"there is no event {event!r}")

    def _has_reported(self, state: EventState, station: str) -> bool:
        if held := self._pipeline.maps.of.get(state.id):
            return station in held.standing.of
        stood = self._journal.standing_of(state.id, state.revision)
        return stood is not None and station in stood[0].of

    def _is_missing(self, state: EventState, station: str) -> bool:
        held = self._pipeline.maps.of.get(state.id)
        found = held.findings if held else read_findings(self._journal, state.id, state.revision)
        return bool(found and are_missing(found.unused.get(station, USED).status))

    def _exclude(
        self, state: EventState, amended: EventState, station: str, excluded: bool
    ) -> EventState:
        amended = amended.with_station(station, excluded, self._is_missing(state, station))
        what = "station excluded" if excluded else "station restored"
        return self._amend(state, amended, what, {"event": state.id, "station": station})

    def _amend(
        self, state: EventState, amended: EventState, what: str, facts: dict[str, Any]
    ) -> EventState:
        if amended == state:
            return state
        entry = statements.store_command(self._pipeline.clock.wall_us(), what, facts)
        amended = self._pipeline.amend(state, amended, entry)
        log(what, **facts)
        return amended

"""What operators can do to a running service: give it commands, and reload its settings."""

import json
import logging
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shakemesh.core.errors import InputError, ShakemeshError, some_of, warn
from shakemesh.core.maps import mesh_as_text, mesh_from_text
from shakemesh.earthquake.earthquake import to_mapping
from shakemesh.impact.evidence import are_missing
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.events.findings import USED
from shakemesh.live.events.state import EventState
from shakemesh.live.health import Health
from shakemesh.live.inputs.parsing import is_sound_name
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store import statements
from shakemesh.live.store.findings import read_findings
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import set_fact
from shakemesh.live.telemetry import log
from shakemesh.readers.earthquakes.detect import read_earthquake
from shakemesh.readers.files.opening import is_live_store

# --------------------------------------------------------------------------------------------------
# The commands. Each command is an entry in the journal.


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
        if not numbers:
            return []
        earlier = self._journal.acknowledgements_from(numbers[0])
        now_us = pipeline.clock.wall_us()
        self._journal.write([statements.store_acknowledgements(numbers, person, now_us)])
        # Read back, since another operator may have come first.
        stored = self._journal.acknowledgements_from(numbers[0])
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


# --------------------------------------------------------------------------------------------------
# Settings that change while the service runs, and the mesh, which must not.


_RELOADED = ("stations", "zones", "facilities", "thresholds", "portfolio")


class Reloader:
    def __init__(self, read: Callable[[], LiveConfig], pipeline: Pipeline, health: Health) -> None:
        self._read = read
        self._pipeline = pipeline
        self._health = health
        self._lock = threading.Lock()
        self.checks: list[Callable[[LiveConfig], None]] = []  # each may refuse the new settings
        self.followers: list[Callable[[LiveConfig], None]] = []  # once they are in force

    def reload(self) -> dict[str, Any]:
        """Read the files again. If one is bad, the old settings stay in force."""
        if not self._health.is_running:
            raise Refusal("the service is starting or stopping", 503)
        with self._lock:
            try:
                config, said = self._prepared()
                self._pipeline.reload(config)
            except Exception as error:
                problem = f"the reload failed, so the old settings are in force: {error}"
                self._health.reload_problem = problem
                is_expected = isinstance(error, ShakemeshError)
                log("reload failed", logging.ERROR, trace=not is_expected, reason=str(error))
                raise Refusal(problem, getattr(error, "status", 400)) from None
            self._health.reload_problem = ""
            for follow in self.followers:
                follow(config)
        for warning in said:
            log("reload warning", logging.WARNING, warning=warning)
        return {
            "stations": len(config.listed_places),
            "zones": len(config.places.zones),
            "facilities": len(config.facilities or ()),
            "warnings": said,
        }

    def _prepared(self) -> tuple[LiveConfig, list[str]]:
        running = self._pipeline.config
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            read = self._read()
            if (read.portfolio is None) != (running.portfolio is None):
                raise InputError("to add or remove the impact assessment, restart the service")
            config = replace(running, **{name: getattr(read, name) for name in _RELOADED})
            _ = config.places
            _warn_of_stations_outside(config)
            for check in self.checks:
                check(config)
            if _fixed_part(replace(read, mesh=running.mesh)) != _fixed_part(running):
                warn("only stations, places and thresholds are reloaded: the rest needs a restart")
        return config, list(dict.fromkeys(str(each.message) for each in caught))


def _fixed_part(config: LiveConfig) -> tuple[object, ...]:
    events = config.triggers, config.trigger_stations, config.quiet_s
    return config.description, events, config.save_every_s, config.keep_routine_days, config.limits


def with_kept_mesh(config: LiveConfig, store: Path, asked: str) -> LiveConfig:
    """With the mesh that this store chose when the same area, cell and CRS were `asked` for.

    Otherwise a new station could move the mesh, and put the old revisions out of reach.
    """
    if not is_live_store(store):
        return config
    with closing(Journal(store)) as journal:
        kept = journal.fact(f"mesh for {asked}")
    if kept is None or kept == mesh_as_text(config.mesh):
        return config
    config = replace(config, mesh=mesh_from_text(kept))
    _warn_of_stations_outside(config)
    return config


def keep_mesh(pipeline: Pipeline, asked: str) -> None:
    if pipeline.journal.fact(f"mesh for {asked}") is None:
        fact = set_fact(f"mesh for {asked}", mesh_as_text(pipeline.config.mesh))
        pipeline.journal.write([fact], is_urgent=True)


def _warn_of_stations_outside(config: LiveConfig) -> None:
    if config.listed_places:
        lon, lat = np.array(list(config.listed_places.values())).T
        outside = np.array(list(config.listed_places))[config.mesh.locate(lon, lat)[0] < 0]
        if len(outside):
            warn(
                f"stations outside the mesh: {some_of(outside.tolist())}. They count, but to map "
                "the ground around them, restart with a --bbox that holds them"
            )

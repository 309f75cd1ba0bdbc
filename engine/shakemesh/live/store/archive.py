"""Maps for readers and for the disk, made away from the compute loop."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import xarray as xr

from shakemesh.core.errors import InputError
from shakemesh.core.names import safe_file_name
from shakemesh.impact.places import Places
from shakemesh.live.config import Refusal
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.state import EventState
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.findings import places_described, read_findings
from shakemesh.live.store.restoring import restore
from shakemesh.live.telemetry import log
from shakemesh.readers.saved import read_map
from shakemesh.writers.dispatch import write

_DELETED = "the routine readings of that revision have been deleted"


class Archive:
    def __init__(self, pipeline: Pipeline, store: Path) -> None:
        self._pipeline = pipeline
        self._folder = store / "maps"
        self._rebuilt: EventMap | None = None
        self._earlier_places: tuple[int, Places] | None = None
        self._rebuilding = threading.Lock()
        self._saved_s: dict[str, float] = {}
        self.stop_at_s = math.inf  # no save begins after this; the next start takes up the rest
        for draft in [*self._folder.glob(".*.part*"), *self._folder.glob("setup-*/.*.part*")]:
            shutil.rmtree(draft, ignore_errors=True)  # left by a kill

    def path_of(self, state: EventState) -> Path:
        """A map made under other settings than the event's first is kept apart from that."""
        setups = self._pipeline.same_setups
        alike = setups if state.setup in setups else {state.setup}
        setup = next((n for n in state.saved_setups if n in alike), state.setup)
        is_first = not state.saved_setups or setup == state.saved_setups[0]
        folder = self._folder if is_first else self._folder / f"setup-{setup}"
        return folder / f"{safe_file_name(state.id)}.zarr"

    def saved(self, state: EventState, revision: int | None = None) -> xr.Dataset | None:
        """The saved map of a revision that cannot be rebuilt, since the settings have changed."""
        number = state.revision if revision is None else revision
        found = self._pipeline.journal.revision(state.id, number)
        if found and found.setup not in self._pipeline.usable_setups:
            path = self.path_of(replace(state, setup=found.setup))
            if path.exists() and (result := read_map(path)).attrs["revision"] == number:
                return result
        return None

    @contextmanager
    def opened(self, state: EventState, revision: int | None = None) -> Iterator[EventMap]:
        """One whole revision, by default the latest. Be brief: the compute loop may be waiting."""
        if held := self._pipeline.maps.of.get(state.id):
            with held.lock:
                if held.state.id == state.id and revision in (None, held.state.revision):
                    yield held
                    return
        with self._rebuilding:
            yield self._rebuild(self._pipeline.state_of(state.id) or state, revision)

    def places_of(self, place_list: int | None) -> Places:
        """The present ones, for a revision that has no list of its own."""
        maps = self._pipeline.maps
        if place_list in (None, maps.place_list):
            return maps.places
        assert place_list is not None
        earlier = self._earlier_places
        if not earlier or earlier[0] != place_list:
            description = self._pipeline.journal.place_list(place_list)
            earlier = place_list, places_described(description, maps.config.mesh)
            self._earlier_places = earlier
        return earlier[1]

    def dataset(
        self, state: EventState, revision: int | None = None, of_peaks: bool = False
    ) -> xr.Dataset:
        """The map that `hold` gives; or the one `of_peaks`, which places are judged by."""
        if (result := self.saved(state, revision)) is not None:
            return result
        with self.opened(state, revision) as held:
            snapshot = (held.peaks if of_peaks else held.engine).snapshot_later()
            number = held.state.revision
            of_service = held.warnings(of_peaks, of_trend=False)
            reasons_of = held.reasons_later()
        result = snapshot()
        warnings = [*result.attrs["warnings"].splitlines(), *of_service]
        reasons = result["station_reason"].values
        reasons[:] = reasons_of(result["station"].values, reasons)
        drill = {"drill": "yes", "title": f"DRILL: {state.id}"} if state.drill else {}
        return result.assign_attrs(
            drill, revision=number, event=state.id, warnings="\n".join(warnings)
        )

    def save_due(self, everything: bool = False) -> None:
        """Save closed events, and open ones that have not been saved for a while."""
        pipeline = self._pipeline
        now_s = time.monotonic()
        unsaved = pipeline.journal.unsaved_events()
        for state in sorted(unsaved, key=lambda each: (not each.alerts, -each.updated_us)):
            if time.monotonic() > self.stop_at_s:
                return
            waited_s = now_s - self._saved_s.setdefault(state.id, now_s)
            has_just_failed = waited_s < 0  # a failure sets the time of its next try
            is_too_soon = state.open and waited_s < pipeline.config.save_every_s
            if not everything and (has_just_failed or is_too_soon):
                continue
            try:
                with pipeline.metrics.stage.labels("save").time():
                    result = self.dataset(state)
                    made = pipeline.journal.revision(state.id, result.attrs["revision"])
                    setup = made.setup if made else pipeline.setup
                    write(result, self.path_of(replace(state, setup=setup)))
                pipeline.mark_saved(state.id, result.attrs["revision"], setup)
                del self._saved_s[state.id]
            except Exception:  # the journal still has it; try again later
                self._saved_s[state.id] = time.monotonic() + pipeline.config.save_every_s
                pipeline.metrics.failures.labels("save").inc()
                log("saving failed", logging.ERROR, trace=True, event=state.id)

    def _rebuild(self, state: EventState, revision: int | None) -> EventMap:
        pipeline = self._pipeline
        revision = state.revision if revision is None else revision
        if not (found := pipeline.journal.revision(state.id, revision)):
            if 0 < revision < state.revision:
                raise Refusal(_DELETED, 410)
            raise InputError(f"event {state.id!r} has no revision {revision}")
        excluded, setup, _, earthquake = found
        if setup not in pipeline.usable_setups:
            description = pipeline.journal.setups()[setup]
            raise Refusal(f"that revision was made under other settings: {description}", 409)
        held = self._rebuilt
        if held and (held.state.id, held.state.revision) == (state.id, revision):
            return held
        stored = read_findings(pipeline.journal, state.id, revision)
        places = self.places_of(stored.place_list if stored else None)
        if not (held and held.places is places):
            held = EventMap(pipeline.config, places)
        if not (stood := pipeline.journal.standing_of(state.id, revision)):
            raise Refusal(_DELETED, 410)
        past = replace(state, revision=revision, excluded=excluded, earthquake=earthquake)
        self._rebuilt = None  # until it is whole
        restore(held, past, stood[0], stored, pipeline.journal, pipeline.stations)
        self._rebuilt = held
        return held

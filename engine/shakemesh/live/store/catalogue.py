"""A store's earthquakes as a catalogue, so that a network can learn from them."""

import json
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.observations import Observations, concatenate
from shakemesh.core.provenance import Digest, content_digest
from shakemesh.earthquake.earthquake import from_mapping
from shakemesh.impact.evidence import Status
from shakemesh.live.events.event_map import LOWER_BOUND_REASON, MISSED_REASON, STALE_REASON
from shakemesh.live.events.findings import USED
from shakemesh.live.events.state import EventState
from shakemesh.live.reports import to_observations
from shakemesh.live.store.findings import read_findings
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.upkeep import copy_journal
from shakemesh.readers.files.opening import JOURNAL_NAME, PathLike, is_live_store

_SLACK_US = 2_000_000  # a reading more than this before the first trigger is from before the event


def read_store(store: PathLike, event: str | None = None) -> Observations:
    """Read the earthquakes that a live service has stored. It may be running.

    Parameters
    ----------
    store
        Its folder, or a backup or archive of that. Nothing in it is changed.
    event
        The id of the one event to read.

    Returns
    -------
    `Observations` of each station's peaks. Drills, and events in which no station passed the
    trigger, are left out; excluded stations are set aside.

    Examples
    --------
    >>> _ = list(sm.follow([observations.to_dataframe().assign(event="e")], mesh, store="kept"))
    >>> sm.read_store("kept")
    <Observations: 3 rows of si; 0 set aside>
    """
    if not is_live_store(store):
        raise InputError(f"{store} is not a store: it has no {JOURNAL_NAME}")
    with tempfile.TemporaryDirectory() as folder:  # a copy, which may be migrated and locked
        try:
            copy_journal(Path(store), Path(folder))
        except sqlite3.Error as error:
            raise InputError(f"cannot read the journal in {store}: {error}") from None
        with closing(Journal(Path(folder))) as journal:
            events = {
                state.id: state for state in journal.latest_events(-1) if not state.merged_into
            }
            chosen = sorted(name for name in events if event in (None, name))
            peaks = {name: _peaks(journal, events[name]) for name in chosen}
    if not chosen and event is not None:
        raise InputError(f"there is no event {event!r} among {some_of(list(events))}")
    parts = [part for part in peaks.values() if part is not None]
    if not parts:
        raise InputError(f"the store {store} holds no earthquake, apart from any drills")
    if passed_over := [name for name, part in peaks.items() if part is None]:
        warn(f"drills and routine readings are not read: {some_of(passed_over)}")
    whole = concatenate(parts).without_empty_columns()
    whole.warn_of_set_aside()
    return replace(whole, digests=(Digest(Path(store).resolve().name, content_digest(whole)),))


def _peaks(journal: Journal, state: EventState) -> Observations | None:
    """None for a drill, or for an event in which no station triggered."""
    found = None if state.drill else journal.standing_of(state.id, state.revision + 1)
    if found is None:
        return None
    standing, _ = found
    stations = [held for _, held in sorted(standing.of.items())]
    sound = (held for held in stations if held.peak.station not in state.excluded)
    onsets_us = [held.onset_us for held in sound if held.onset_us is not None]
    if not onsets_us:
        return None
    reasons = np.full(len(stations), "", dtype=object)
    stored = read_findings(journal, state.id, state.revision)
    began_us = min(onsets_us) - _SLACK_US
    for row, held in enumerate(stations):
        finding = stored.unused.get(held.peak.station, USED) if stored else USED
        is_early = held.latest.timed and held.latest.time_us < began_us
        if held.peak.station in state.excluded:
            reasons[row] = "excluded by the operator"
        elif held.onset_us is None and (is_early or finding.is_left_out):
            reasons[row] = STALE_REASON
        elif held.is_lower_bound:
            reasons[row] = LOWER_BOUND_REASON
        elif finding.status == Status.LOWER_BOUND:
            reasons[row] = MISSED_REASON
    stated = {state.id: from_mapping(json.loads(state.earthquake))} if state.earthquake else {}
    rows = to_observations([held.peak for held in stations], state.id)
    origin = np.full(len(rows), f"event {state.id}", dtype=object)
    return replace(rows, hypocentres=stated, origin=origin).setting_aside(reasons)

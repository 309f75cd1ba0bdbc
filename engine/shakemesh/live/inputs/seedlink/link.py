"""The service's side of the waveform processes: peaks into the journal, and events back to them.

Each process has a thread here, which journals its batches of peaks through the gate, and has it
replaced if it fails. Once a second a batch also holds the process's status, which says how far its
streams have got. That is saved only after the peaks before it are in the journal.
"""

import heapq
import logging
import math
import struct
import threading
import time
from functools import partial
from pathlib import Path

from shakemesh.core.errors import InputError
from shakemesh.live.config import Refusal
from shakemesh.live.events.state import EventState
from shakemesh.live.inputs.parsing import Parsed
from shakemesh.live.inputs.seedlink.feed import (
    Feed,
    Part,
    divide,
    joined_resumption,
    spans_for,
    trigger_levels,
)
from shakemesh.live.inputs.seedlink.health import FeedHealth, described
from shakemesh.live.inputs.seedlink.messages import (
    Batch,
    EventSpan,
    Resumption,
    SensorPeaks,
    WorkerSettings,
    WorkerStatus,
)
from shakemesh.live.inputs.seedlink.resumption import load_resumption, save_resumption
from shakemesh.live.inputs.seedlink.track import RISE
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reports import DRILL, LOWER_BOUND, WAVEFORM, WHOLE, Report
from shakemesh.live.store.upkeep import RECORDS_FOLDER
from shakemesh.live.supervisor import ProcessEnded, SideProcess, Supervisor
from shakemesh.live.telemetry import log
from shakemesh.waveforms.streaming.meter import COLUMNS

_NAMES = " ".join(column.name for column in COLUMNS)
_WORKER = "shakemesh.live.inputs.seedlink.worker"
_RETRY_S = 1.0  # after a process has ended, or the gate has refused its peaks
_EARLY_STATIONS = 3  # an onset is that of the last of these, since the first may have a wrong clock
_LONGEST_START_S = 300.0  # it compiles its kernels, and reads the open events' records again
_LONGEST_SILENCE_S = 30.0  # it speaks once a second
_SAVED_EVERY_S = 1.0  # at most, however many processes have news
_GRACE_S = 5.0  # to write its last records; if it is killed instead, they are asked for again


class SeedLinkInput:
    def __init__(self, feed: Feed, pipeline: Pipeline, store: Path) -> None:
        self._feed = feed
        self._pipeline = pipeline
        self._store = store
        self._health = FeedHealth(pipeline.metrics, pipeline.stations)
        self._stopping = threading.Event()
        self._lock = threading.Lock()  # for what is joined from all parts
        self._spans: list[EventSpan] = []
        try:
            saved = load_resumption(store)
        except InputError as error:
            saved = Resumption()
            self._health.note_loss(f"streams started from the present, since {error}")
        self._has_unsaved = False
        self._saved_s = -math.inf
        self._saving_problem = ""
        pipeline.stations.streaming = frozenset(channel.station for channel in feed.channels)
        self.parts = divide(pipeline.stations.streaming, feed.processes, saved)
        self._supervisors = [
            Supervisor("waveform", _WORKER, partial(self.settings, part), _GRACE_S)
            for part in self.parts
        ]
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        readies = [threading.Event() for _ in self.parts]
        for arguments in zip(self.parts, self._supervisors, readies, strict=True):
            thread = threading.Thread(
                target=self._run, args=arguments, name="shakemesh-seedlink", daemon=True
            )
            thread.start()
            self._threads.append(thread)
        for ready in readies:
            ready.wait()

    def restart(self) -> None:
        """Replace the processes with ones that have the present settings. No record is lost."""
        for supervisor in self._supervisors:
            supervisor.restart()

    def stop(self) -> None:
        self._stopping.set()
        stops = [threading.Thread(target=each.stop) for each in self._supervisors]
        for thread in stops:  # together, so that they share one grace
            thread.start()
        for thread in (*stops, *self._threads):
            thread.join()
        with self._lock:
            self._save()

    def settings(self, part: Part) -> WorkerSettings:
        config = self._pipeline.config
        return WorkerSettings(
            servers=self._feed.servers,
            channels=self._feed.channels,
            rule=self._feed.rule,
            triggers=trigger_levels(config),
            quiet_s=config.quiet_s,
            records=self._store / RECORDS_FOLDER,
            resumption=part.resumption,
            events=spans_for(part, self.parts, self.spans()),
            ca_file=self._feed.ca_file,
            stations=part.stations,
        )

    def tell_events(self) -> None:
        """Send the open events to each process that does not know them as they are."""
        self._health.refresh()
        self._spans = self.spans()
        for part in self.parts:
            spans = spans_for(part, self.parts, self._spans)
            process = part.process
            if process and (spans != part.told or process is not part.told_process):
                process.send(spans)
                part.told = spans
                part.told_process = process

    def _run(self, part: Part, supervisor: Supervisor, ready: threading.Event) -> None:
        while not self._stopping.is_set():
            try:
                self._follow(part, supervisor.process(), ready)
            except ProcessEnded as end:
                self._note_problem(part, f"{end}; a new one is starting")
                if end.is_failure:
                    self._pipeline.metrics.failures.labels("waveforms").inc()
            except Exception:
                log("the waveform input failed", logging.ERROR, trace=True)
                self._note_problem(part, "the waveform input failed, and is being started again")
                self._pipeline.metrics.failures.labels("waveforms").inc()
                supervisor.restart()
            ready.set()
            self._stopping.wait(_RETRY_S)
        ready.set()

    def _follow(self, part: Part, process: SideProcess, ready: threading.Event) -> None:
        part.process = process
        batch = process.receive(_LONGEST_START_S)
        ready.set()
        while self.admit(part, batch):
            batch = process.receive(_LONGEST_SILENCE_S)

    def admit(self, part: Part, batch: Batch) -> bool:
        """False if the service stopped first. The records are then asked for again."""
        reports = [self._report(peaks) for peaks in batch.peaks if self._is_news(peaks)]
        most = self._pipeline.config.limits.queue  # more at once would never be taken
        while reports:
            message = (Parsed(reports[:most], []), batch.arrived_us)
            (outcome,) = self._pipeline.gate.admit([message], "seedlink")
            if not isinstance(outcome, Refusal):
                del reports[:most]
                continue
            self._note_problem(part, f"peaks wait to be journalled: {outcome}")
            if self._stopping.wait(_RETRY_S):
                return False
        status = batch.status
        if status:
            is_cut_off = all(status.problems.values())
            self._note_problem(part, described(status.problems) if is_cut_off else "")
            with self._lock:
                self._take_status(part, status)
        return True

    def _note_problem(self, part: Part, problem: str) -> None:
        """One process that is well must not hide another that is not."""
        with self._lock:
            part.problem = problem
            self._health.note_problems([each.problem for each in self.parts])

    def _report(self, peaks: SensorPeaks) -> Report:
        listed = self._pipeline.config.stations
        vs30 = math.nan
        if listed and peaks.station in listed.facts:
            _, _, vs30, _ = listed.facts[peaks.station]
        place = struct.pack("<3d", peaks.lon, peaks.lat, vs30)
        marks = WAVEFORM
        if peaks.drill:
            marks |= DRILL
        if peaks.is_lower_bound:
            marks |= LOWER_BOUND
        if peaks.whole_event:
            marks |= WHOLE
        return Report(
            event=peaks.drill,
            station=peaks.station,
            time_us=peaks.time_ns // 1000,
            timed=True,
            triggered=False,  # the gate sets these two
            received_us=0,
            horizontal=self._feed.rule,
            columns=_NAMES,
            numbers=place + peaks.values.astype("<f8").tobytes(),
            marks=marks,
        )

    def _is_news(self, peaks: SensorPeaks) -> bool:
        """Not if its event has as much already, as after a restart."""
        for name, event in list(self._pipeline.maps.of.items()):
            held = event.standing.of.get(peaks.station)
            if not held or held.peak.columns != _NAMES or event.state.drill != bool(peaks.drill):
                continue
            if peaks.whole_event:
                is_known = name == peaks.whole_event and held.is_lower_bound == peaks.is_lower_bound
            else:
                is_past = (held.onset_us or math.inf) <= peaks.time_ns // 1000 <= held.peak.time_us
                is_known = is_past and peaks.drill in ("", name) and not peaks.is_lower_bound
            if is_known and (peaks.values <= RISE * held.peak.values).all():
                return False
        return True

    def spans(self) -> list[EventSpan]:
        return [span for state in self._pipeline.open_states() if (span := self._span_of(state))]

    def _span_of(self, state: EventState) -> EventSpan | None:
        """Of an event that peaks from waveforms can join: one grouped by time, or a drill."""
        event = self._pipeline.maps.of.get(state.id)
        if not (event and (state.drill or state.first_us is not None)):
            # Nothing is known of it now. If it has been told before, it stays as it was.
            return next((span for span in self._spans if span.id == state.id), None)
        shaken = [held for held in list(event.standing.of.values()) if held.onset_us is not None]
        if not shaken:
            return None
        earliest = heapq.nsmallest(_EARLY_STATIONS, shaken, key=lambda held: held.onset_us or 0)
        if state.drill:
            first_us = earliest[0].onset_us or 0
            last_us = max(held.latest.time_us for held in shaken)
        else:
            first_us, last_us = state.core_us
        early = earliest[-1]
        onset_us = early.onset_us or 0
        lon, lat = early.latest.position
        return EventSpan(
            state.id, 1000 * first_us, 1000 * last_us, 1000 * onset_us, lon, lat, state.drill
        )

    def _take_status(self, part: Part, status: WorkerStatus) -> None:
        part.status = status
        if status.resumption != part.resumption:
            self._has_unsaved = True
        part.resumption = status.resumption
        if time.monotonic() - self._saved_s >= _SAVED_EVERY_S:
            self._save()
        latest = [each.status for each in self.parts if each.status]
        self._health.note_status(status, latest, self._saving_problem)

    def _save(self) -> None:
        if self._has_unsaved:
            self._saving_problem = save_resumption(self._store, joined_resumption(self.parts))
            self._has_unsaved = bool(self._saving_problem)
            self._saved_s = time.monotonic()

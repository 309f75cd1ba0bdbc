"""The service's side of the waveform processes: their peaks, their events and their health.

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
from collections import Counter
from functools import partial
from pathlib import Path

from shakemesh.core.errors import InputError, some_of
from shakemesh.live.config import Refusal
from shakemesh.live.events.state import EventState, iso_time
from shakemesh.live.inputs.parsing import Parsed
from shakemesh.live.inputs.seedlink.feed import (
    Feed,
    Part,
    divide,
    joined_problems,
    joined_resumption,
    spans_for,
    trigger_levels,
)
from shakemesh.live.inputs.seedlink.messages import (
    Batch,
    EventSpan,
    Loss,
    Resumption,
    SensorPeaks,
    WorkerSettings,
    WorkerStatus,
)
from shakemesh.live.inputs.seedlink.resumption import load_resumption, save_resumption
from shakemesh.live.inputs.seedlink.track import RISE
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.reports import DRILL, LOWER_BOUND, WAVEFORM, WHOLE, Report
from shakemesh.live.stations import KnownStations
from shakemesh.live.store.upkeep import RECORDS_FOLDER
from shakemesh.live.supervisor import ProcessEnded, SideProcess, Supervisor
from shakemesh.live.telemetry import InputHealth, Metrics, log
from shakemesh.waveforms.streaming.meter import COLUMNS

# --------------------------------------------------------------------------------------------------
# What the status, the metrics and the log say of the waveforms: faults, lateness and losses.


_LATE_S = 5.0  # well above the second between two messages of the waveform process
_LOSS_SHOWN_S = 86_400.0  # so that a loss in the night is seen
_LOGGED_EVERY_S = 600.0  # the same fault of the same station


class FeedHealth:
    """Lateness grows while the process says nothing, so `refresh` is also called by the clock."""

    def __init__(self, metrics: Metrics, stations: KnownStations) -> None:
        self._health = InputHealth("not connected yet")
        metrics.inputs["seedlink"] = self._health
        self._metrics = metrics
        self._stations = stations
        self._current_at_s: float | None = None  # all that came before this has been measured
        self._other_warnings: list[str] = []
        self._problems: dict[str, str] = {}  # of each server, as last logged
        self._faults = Counter[str]()
        self._logged_s: dict[tuple[str, str], float] = {}  # by station and fault
        self._lock = threading.Lock()
        self._lost: dict[str, Loss] = {}  # by station, from its first loss to its last
        self._loss = ""
        self._loss_at_s = 0.0
        metrics.waveform_lag.set_function(self._lag_s)

    def note_problems(self, problems: list[str]) -> None:
        """Why each process is not measuring, or "". Any such problem makes the input unready."""
        self._health.problem = next(filter(None, problems), "")

    def note_status(
        self, status: WorkerStatus, latest: list[WorkerStatus], saving_problem: str
    ) -> None:
        """`status` has just come. `latest` has that of every process, and this is among them."""
        stations = self._stations
        self._current_at_s = min(each.current_at_s for each in latest)
        self._note_spans_lost(status.losses)
        stations.note_streams(status.heard, status.faults)
        self._log_faults(status.faults)
        problems = joined_problems(latest)
        for server, problem in problems.items() - self._problems.items():
            level = logging.WARNING if problem else logging.INFO
            log(f"seedlink: {problem or 'connected'}", level, server=server)
        self._problems = problems
        working = stations.streaming - set(stations.silent())
        self._health.facts = {
            "servers": {name: text or "connected" for name, text in problems.items()},
            "records": sum(each.records for each in latest),
            "stations_heard": len(stations.contacts.keys() & working),
            "faults": dict(self._faults),
        }
        self._other_warnings = [
            "" if self._health.problem else described(problems),
            *dict.fromkeys(each.recording_problem for each in latest),
            saving_problem,
        ]
        self.refresh()

    def _log_faults(self, faults: list[tuple[str, str]]) -> None:
        now_s = time.monotonic()
        for station, fault in faults:
            self._faults[fault] += 1
            if now_s - self._logged_s.get((station, fault), -math.inf) > _LOGGED_EVERY_S:
                self._logged_s[station, fault] = now_s
                log("waveform fault", logging.WARNING, station=station, fault=fault)

    def _note_spans_lost(self, losses: list[Loss]) -> None:
        if not losses:
            return
        self._metrics.waveform_losses.inc(len(losses))
        if not self._recent_loss():
            self._lost.clear()
        for loss in losses:
            earlier = self._lost.get(loss.station, loss)
            from_s = min(earlier.from_s, loss.from_s)
            until_s = max(earlier.until_s, loss.until_s)
            self._lost[loss.station] = Loss(loss.station, from_s, until_s)
        first = iso_time(round(min(loss.from_s for loss in self._lost.values())) * 10**6)
        last = iso_time(round(max(loss.until_s for loss in self._lost.values())) * 10**6)
        stations = some_of(sorted(self._lost), 3)
        self.note_loss(f"records of {stations} between {first} and {last} never came")

    def note_loss(self, cause: str) -> None:
        self._loss = f"an earthquake may have been missed: {cause}"
        self._loss_at_s = time.monotonic()
        log(f"seedlink: {self._loss}", logging.ERROR)
        self.refresh()

    def refresh(self) -> None:
        with self._lock:
            lag_s = self._lag_s()
            is_late = lag_s > _LATE_S
            lateness = f"the waveform process is late: not up to date for {lag_s:.0f} s"
            if is_late and not self._health.is_late:
                log(lateness, logging.WARNING)
            if self._health.is_late and not is_late:
                log("the waveform process has caught up")
            self._health.is_late = is_late
            warnings = [lateness if is_late else "", self._recent_loss(), *self._other_warnings]
            self._health.warning = "; ".join(filter(None, warnings))

    def _lag_s(self) -> float:
        return 0.0 if self._current_at_s is None else time.monotonic() - self._current_at_s

    def _recent_loss(self) -> str:
        return self._loss if time.monotonic() - self._loss_at_s < _LOSS_SHOWN_S else ""


def described(problems: dict[str, str]) -> str:
    """The servers' problems, in one line."""
    return "; ".join(f"{server}: {text}" for server, text in problems.items() if text)


# --------------------------------------------------------------------------------------------------
# The service's side of the waveform processes: peaks into the journal, and events back to it.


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

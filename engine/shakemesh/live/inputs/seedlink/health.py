"""What the status, the metrics and the log say of the waveforms: faults, lateness and losses."""

import logging
import math
import threading
import time
from collections import Counter

from shakemesh.core.errors import some_of
from shakemesh.live.events.state import iso_time
from shakemesh.live.inputs.seedlink.feed import (
    joined_problems,
)
from shakemesh.live.inputs.seedlink.messages import (
    Loss,
    WorkerStatus,
)
from shakemesh.live.stations import KnownStations
from shakemesh.live.telemetry import InputHealth, Metrics, log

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

"""A waveform process. It reads its settings and the open events, and writes batches of peaks.

A thread for each server decodes and measures its records. The main thread sweeps all sensors about
once a second, a few at each tick, and at each tick sends the peaks that have been found. One more
thread writes raw records, and one listens to the service. They share one lock.

After a crash, the streams go on from the packet numbers that the service has saved. So a number
goes to the service only when all before it has been swept, and then written to disk.
"""

import gc
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from shakemesh.core.errors import some_of
from shakemesh.live.inputs.seedlink.connection import Connection
from shakemesh.live.inputs.seedlink.messages import (
    NO_DATA,
    Batch,
    SensorPeaks,
    WorkerSettings,
    WorkerStatus,
)
from shakemesh.live.inputs.seedlink.network import Network
from shakemesh.live.inputs.seedlink.resumption import Progress
from shakemesh.live.supervisor import ServicePipe, run_side_process
from shakemesh.live.telemetry import log
from shakemesh.waveforms.streaming.meter import warm_up

_TICK_S = 0.02  # between two batches; a peak waits no longer than this and one tick's work
_TICKS_PER_SWEEP = 40  # with their work, that is about a second
_FLUSH_S = 2.0  # between two writes of raw records
_NO_DATA_S = 30.0  # silence beyond this and two records' length is a server's problem
_MOST_DRILLS = 2  # earlier ones that are kept when another begins


class Worker:
    def __init__(self, settings: WorkerSettings, service: ServicePipe) -> None:
        self._settings = settings
        self._service = service
        self._lock = threading.Lock()
        self._real = Network(settings)
        self._events = settings.events
        self._networks = {"": self._real}  # by the name of their drill
        self._peaks: list[SensorPeaks] = []
        self._arrived_us = 0  # when the first of those was found
        self._swept = settings.resumption  # how far the streams had got before the last sweep
        self._flushed = settings.resumption  # and before the last whose records are on disk
        self._records = 0
        self._longest_record_s = 0.0
        self._stopping = threading.Event()
        selectors = defaultdict(set)
        for sensor in self._real.sensors:
            selectors[sensor.station].add(sensor.selector)
        self._connections = [
            Connection(address, selectors, self._take, settings.ca_file)
            for address in settings.servers
        ]
        self._progress = Progress(self._connections, settings.resumption)

    def run(self) -> None:
        self._real.follow(self._events, time.monotonic())
        self._real.restore(self._settings.resumption.shaking, time.monotonic())
        warm_up()
        gc.freeze()
        self._service.send(Batch([], 0))  # it is ready
        for connection in self._connections:
            threading.Thread(target=connection.run, daemon=True).start()
        threading.Thread(target=self._listen, daemon=True).start()
        flushing = threading.Thread(target=self._keep_flushing, daemon=True)
        flushing.start()
        while not self._stopping.is_set():
            self._sweep(_TICKS_PER_SWEEP)
            self._send(self._status())
        flushing.join()
        self._sweep(1)
        self._flush()
        self._send(self._status())

    def _keep_flushing(self) -> None:
        while not self._stopping.wait(_FLUSH_S):
            self._flush()

    def _flush(self) -> None:
        swept = self._swept
        for network in list(self._networks.values()):
            network.recorder.flush()
        self._flushed = swept

    def _listen(self) -> None:
        while (events := self._service.receive()) is not None:
            with self._lock:
                self._events = events
                for network in self._networks.values():
                    network.follow(events, time.monotonic())
        with self._lock:
            self._stopping.set()

    def _take(self, connection: Connection, data: bytes, number: int) -> None:
        with self._lock:
            if self._stopping.is_set():  # it is asked for again at the next start
                return
            self._records += 1
            try:
                record, _ = self._real.decoder.decode(data)
            except (ValueError, EOFError):
                station = self._real.decoder.station_of(data) or connection.address
                self._real.faults.add((station, "damaged record"))
                return
            self._progress.note(connection, record, number)
            record_s = len(record.counts) * record.step_s
            if record_s > self._longest_record_s:
                self._longest_record_s = record_s
            try:
                self._queue(self._network(connection.drill).take(record, data, time.monotonic()))
            except Exception:  # one station must not stop the others
                log("a record failed", logging.ERROR, trace=True, channel=str(record.channel))
                self._real.faults.add((record.channel.station, "damaged record"))

    def _network(self, drill: str) -> Network:
        if drill not in self._networks:
            drills = [name for name in self._networks if name]
            for old in drills[:-_MOST_DRILLS]:
                del self._networks[old]
            self._networks[drill] = Network(self._settings, drill)
            self._networks[drill].follow(self._events, time.monotonic())
        return self._networks[drill]

    def _queue(self, peaks: list[SensorPeaks]) -> None:
        if peaks:
            if not self._peaks:
                self._arrived_us = time.time_ns() // 1000
            self._peaks += peaks

    def _sweep(self, ticks: int) -> None:
        """Look at every sensor once, spread over so many ticks."""
        with self._lock:
            # Taken first, so that the sweep sees all the records that these numbers stand for.
            resumption = self._progress.resumption()
            networks = list(self._networks.values())
        sensors = self._sweeping(networks)
        each_tick = sum(len(network.sensors) for network in networks) // ticks + 1
        for _ in range(ticks):
            self._stopping.wait(_TICK_S)
            with self._lock:
                for peaks in islice(sensors, each_tick):
                    self._queue(peaks)
            self._send(None)
        with self._lock:
            self._swept = replace(resumption, shaking=self._real.unconfirmed)

    def _status(self) -> WorkerStatus:
        with self._lock:
            real = self._real
            networks = self._networks.values()
            problems = {each.address: self._problem_of(each) for each in self._connections}
            trouble = next(filter(None, (network.recorder.problem for network in networks)), "")
            faults = [*real.faults, *((name, "refused") for name in self._refused_by_all())]
            strongest: dict[str, tuple[float, int]] = {}
            for network in networks:
                strongest |= network.strongest
            status = WorkerStatus(
                resumption=self._flushed,
                heard=real.heard,
                faults=faults,
                problems=problems,
                recording_problem=trouble,
                records=self._records,
                losses=self._progress.take_losses(),
                current_at_s=time.monotonic() - max(each.behind_s for each in self._connections),
                strongest=strongest,
            )
            for network in networks:
                network.heard = {}
                network.faults = set()
        return status

    def _sweeping(self, networks: list[Network]) -> Iterator[list[SensorPeaks]]:
        is_cut_off = all(connection.problem for connection in self._connections)
        for network in networks:
            yield from network.sweep(time.monotonic(), is_cut_off)

    def _send(self, status: WorkerStatus | None) -> None:
        with self._lock:
            batch = Batch(self._peaks, self._arrived_us, status)
            self._peaks = []
        if batch.peaks or status:
            self._service.send(batch)

    def _refused_by_all(self) -> set[str]:
        return set.intersection(*(each.refused for each in self._connections))

    def _problem_of(self, connection: Connection) -> str:
        idle_s = time.monotonic() - connection.heard_s
        if connection.problem or idle_s < _NO_DATA_S + 2 * self._longest_record_s:
            return connection.problem
        stations = some_of((sensor.station for sensor in self._real.sensors), 3)
        return f"{NO_DATA} for the inventory's stations ({stations})"


def _work(settings: WorkerSettings, service: ServicePipe) -> None:
    logging.getLogger("seedlink_client").setLevel(logging.ERROR)  # the status says it once
    Worker(settings, service).run()


if __name__ == "__main__":
    run_side_process(_work)

"""A made-up network of accelerometers, its miniSEED, and the live service's waveform path."""

import io
import socket
import threading
import time
from contextlib import suppress
from datetime import datetime

import numpy as np
import obspy
from scipy import signal

from pipelines import lattice, watching
from shakemesh import waveforms
from shakemesh.live.inputs.seedlink.feed import Feed
from shakemesh.live.inputs.seedlink.link import SeedLinkInput
from shakemesh.live.inputs.seedlink.messages import Batch, WorkerStatus
from shakemesh.live.inputs.seedlink.network import Network
from shakemesh.waveforms.sensors import ChannelEpoch

START = datetime(2024, 4, 1)
GAL_PER_COUNT = 0.001
CODES = ("HNE", "HNN")
PLACES = {
    f"XX.{row.station}": (row.lon, row.lat)
    for row in lattice().itertuples()
    if row.station in ("A1", "B2", "C1", "D3", "E2")
}
TIME_S = np.arange(6000) / 100


def quake(peak_gal, seed=0, onset_s=20.0, rate_hz=100):
    """A minute of two horizontals: noise, then some ten seconds of shaking that peaks 3 s in."""
    rng, since_s = np.random.default_rng(seed), np.arange(round(60 * rate_hz)) / rate_hz - onset_s
    band = signal.butter(2, (0.4, 7), "bandpass", fs=rate_hz, output="sos")
    envelope = np.maximum(since_s, 0) ** 2 * np.exp(-np.maximum(since_s, 0) / 1.5)
    gal = signal.sosfilt(band, rng.normal(size=(2, len(since_s)))) * envelope
    return gal * peak_gal / np.abs(gal).max() + rng.normal(0, 0.01, gal.shape)


def si_of(gal, rate_hz=100):
    return waveforms.si_value(gal - gal.mean(axis=1, keepdims=True), 1 / rate_hz)


def records_of(station, gal, rate_hz=100, seconds=1, ahead_s=0.0, length=512, location=""):
    """(end in seconds, channel, bytes), written by ObsPy, which the service does not use."""
    found, size = [], round(seconds * rate_hz)
    network, name = station.split(".")
    for code, counts in zip(CODES, np.round(gal / GAL_PER_COUNT).astype(np.int32), strict=True):
        facts = {"network": network, "station": name, "location": location, "channel": code}
        firsts = range(0, len(counts), size)
        traces = [obspy.Trace(counts[n : n + size], facts) for n in firsts]
        for first, trace in zip(firsts, traces, strict=True):
            trace.stats.sampling_rate = rate_hz
            trace.stats.starttime = obspy.UTCDateTime(START) + first / rate_hz + ahead_s
        buffer = io.BytesIO()
        obspy.Stream(traces).write(buffer, "MSEED", reclen=length, encoding="STEIM2")
        data = buffer.getvalue()
        assert len(data) == length * len(traces)
        found += [
            (min(first + size, len(counts)) / rate_hz, code, data[n * length :][:length])
            for n, first in enumerate(firsts)
        ]
    return sorted(found)


def epochs(station, start=datetime.min, end=datetime.max, gain=GAL_PER_COUNT, location="", **more):
    place = PLACES[station]
    return [
        ChannelEpoch(station, location, c, start, end, *place, gain, False, **more) for c in CODES
    ]


INVENTORY = [epoch for station in PLACES for epoch in epochs(station)]


class Streaming:
    """The waveform process and the service, in one thread and on the test's clock."""

    def __init__(self, store, channels=INVENTORY, **config):
        self.live = watching(store, **{"hold": "latest", "thresholds": ["si=15"]} | config)
        self.link = SeedLinkInput(Feed(("test",), channels), self.live.pipeline, store)
        (self.part,) = self.link.parts
        self.network = Network(self.link.settings(self.part))

    def play(self, *streams, then_s=12):
        """Each stream is a list of (arrival in seconds, channel, bytes)."""
        for due_s, _, data in sorted((x for stream in streams for x in stream), key=lambda x: x[0]):
            while self.live.clock.now_s + 1 <= due_s:
                self._second()
            record = self.network.decoder.decode(data)[0]
            peaks = self.network.take(record, data, due_s)
            self.link.admit(self.part, Batch(peaks, time.time_ns() // 1000))
        for _ in range(then_s):
            self._second()
        return self.live

    def faults(self, station):
        return self.live.pipeline.stations.faults(station)

    def _second(self):
        live, network = self.live, self.network
        live.clock.now_s += 1
        live.pipeline.step()
        network.follow(self.link.spans(), live.clock.now_s)
        peaks = [each for found in network.sweep(live.clock.now_s) for each in found]
        network.recorder.flush()
        resumption = self.part.resumption
        faults = list(network.faults)
        status = WorkerStatus(
            resumption, network.heard, faults, {"test": ""}, "", 0, [], time.monotonic(), {}
        )
        self.link.admit(self.part, Batch(peaks, time.time_ns() // 1000, status))
        live.pipeline.step()


class ScriptedServer:
    """SeedLink from its specification, byte by byte. `streams` has what follows each END."""

    def __init__(self, version, *streams, refuse=()):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._version, self._refuse, self.sessions = version, refuse, []
        threading.Thread(target=self._serve, args=(streams,), daemon=True).start()

    def packet(self, number, station, data):
        if self._version == 3:
            return b"SL%06X" % number + data
        name, kind = station.replace(".", "_").encode(), b"3D" if data[:2] == b"MS" else b"2D"
        sizes = len(data).to_bytes(4, "little") + number.to_bytes(8, "little") + bytes([len(name)])
        return b"SE" + kind + sizes + name + data

    def _serve(self, streams):
        with self._listener:
            for stream in streams:
                link, heard = self._listener.accept()[0], []
                with (
                    link,
                    link.makefile(newline="\r", encoding="ascii") as lines,
                    suppress(OSError),
                ):
                    while (line := lines.readline()) and line.strip() != "END":
                        heard.append(line.strip())
                        link.sendall(self._answer(heard[-1]))
                    self.sessions.append(heard)
                    for data in stream(self, heard):
                        link.sendall(data)
                    link.shutdown(socket.SHUT_WR)
                    lines.read()

    def _answer(self, command):
        if command == "HELLO":
            offer = "v4.0 (x/1) :: SLPROTO:4.0 SLPROTO:3.1" if self._version == 4 else "v3.1 (2014)"
            return f"SeedLink {offer}\r\nA test\r\n".encode()
        if command in self._refuse:
            return b"ERROR\r\n" if self._version == 3 else b"ERROR UNAUTHORIZED restricted\r\n"
        return b"OK\r\n"

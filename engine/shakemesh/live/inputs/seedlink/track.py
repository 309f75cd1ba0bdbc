"""A sensor, and the tracks into which its records are sorted and measured.

A sensor has one track as a rule. A backlog sent beside live data, or a clock that jumps, makes
another, so that neither spoils the first.

A track notes which spans of each channel it has had, and drops repeats. It gives the horizontals to
a `Meter`, which returns the peaks of each second. From the first second that reaches a trigger, it
reports each rise. It also keeps its recent records as they came: for an event that opens later, and
to measure them again in order if one has come late.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.live.inputs.seedlink.messages import SensorPeaks
from shakemesh.readers.records.miniseed import Decoder, Trace
from shakemesh.waveforms.sensors import ChannelEpoch
from shakemesh.waveforms.streaming.channel import Piece
from shakemesh.waveforms.streaming.kernels import SI, is_within
from shakemesh.waveforms.streaming.meter import Meter, Second, joined

LEAST_RATE_HZ = 5.0  # samples a second; a slower channel is not used
_SAME_DEPTH_M = 2  # sensors are ranked by their depth in steps of this

LEAD_S = 20  # of records kept from before an event
RISE = 1.01  # a peak that grows by a smaller factor is not worth a report
_KEPT_S = 15.0  # after arrival, however fast a backlog goes by: an event takes a moment to open
_REMEASURE_EVERY_S = 2.0  # at most, since it takes all the kept records through the meter
_SAME_RATE = 1e-3  # sample rates that differ by less than this share are the same

# A record that is kept: start_ns, end_ns, arrived_s, its channel's code, and its bytes. It is a
# plain tuple, which the garbage collector leaves alone.
Kept = tuple[int, int, float, str, bytes]


@dataclass
class Sensor:
    station: str
    selector: str  # its location, and then a pattern of its channels
    # By channel code, each epoch after its start and end in ns.
    epochs: dict[str, list[tuple[int, int, ChannelEpoch]]] = field(default_factory=dict)
    better_sensors: list["Sensor"] = field(default_factory=list)  # at the same station
    heard_s: float = -math.inf

    @property
    def channels(self) -> list[ChannelEpoch]:
        return [epoch for own in self.epochs.values() for _, _, epoch in own]

    def epoch_at(self, code: str, time_ns: int) -> ChannelEpoch | None:
        for start_ns, end_ns, epoch in self.epochs[code]:
            if start_ns <= time_ns < end_ns:
                return epoch
        return None

    def horizontals_at(self, time_ns: int) -> list[str]:
        epochs = (self.epoch_at(code, time_ns) for code in sorted(self.epochs))
        return [epoch.code for epoch in epochs if epoch and not epoch.is_vertical]


def sensors_of(channels: Iterable[ChannelEpoch]) -> list[Sensor]:
    """At a station, the best is the nearest the surface, and then the fastest."""
    found: dict[tuple[str, str, str], Sensor] = {}
    for channel in channels:
        if channel.rate_hz < LEAST_RATE_HZ:  # an unknown rate is NaN, and passes
            continue
        station, location, instrument = channel.sensor
        sensor = found.setdefault(channel.sensor, Sensor(station, f"{location}{instrument}?"))
        sensor.epochs.setdefault(channel.code, []).append((*channel.span_ns, channel))
    usable = list(filter(_has_two_horizontals, found.values()))
    ranked: dict[str, list[Sensor]] = defaultdict(list)
    for sensor in sorted(usable, key=_rank):
        sensor.better_sensors = list(ranked[sensor.station])
        ranked[sensor.station].append(sensor)
    return usable


def _has_two_horizontals(sensor: Sensor) -> bool:
    codes = {channel.code for channel in sensor.channels if not channel.is_vertical}
    return len(codes) >= 2


def _rank(sensor: Sensor) -> tuple[int, float, str]:
    """Lowest for the best."""
    newest = max(sensor.channels, key=lambda channel: channel.start)
    rate_hz = newest.rate_hz if math.isfinite(newest.rate_hz) else 0.0
    return int(newest.off_surface_m // _SAME_DEPTH_M), -rate_hz, sensor.selector


@dataclass(frozen=True)
class Rules:
    """What all tracks of a network share."""

    rule: str  # for combining the horizontals
    triggers: Floats
    quiet_s: float
    drill: str
    decoder: Decoder
    note: Callable[[str, str], None]  # a station and a fault

    @cached_property
    def reach_ns(self) -> int:
        """How far back a track keeps its records, and how far from those a new one may lie."""
        return round((LEAD_S + self.quiet_s) * 1e9)


class Shaking(NamedTuple):
    """A track's present spell above the trigger."""

    peaks: Floats
    reported: Floats  # the peaks as they were last reported
    risen_ns: int  # when that was
    is_lower_bound: bool


class Track:
    def __init__(self, sensor: Sensor, first: Trace, rules: Rules) -> None:
        self.sensor = sensor
        self.step_s = first.step_s
        self._rules = rules
        self._horizontals = sensor.horizontals_at(first.start_ns)[:2]  # their codes
        self._slack_ns = round(first.step_s * 0.5e9)  # half a sample
        self._covered: dict[str, list[list[int]]] = {}  # of each channel, [start, end] in order
        self.kept: deque[Kept] = deque()  # in the order of their arrival
        self.count = 0  # of all the records that it has taken
        self.newest_ns = first.end_ns
        self.lonlat = (0.0, 0.0)
        self.reported_s = -math.inf  # when it last reported a rise
        self._remeasured_s = -math.inf
        self._has_late_records = False
        self._is_remeasuring = False
        self._begin()

    @property
    def oldest_ns(self) -> int:
        """The start of the first record that is kept."""
        start_ns, _, _, _, _ = self.kept[0]
        return start_ns

    @property
    def heard_s(self) -> float:
        """When its last record arrived."""
        _, _, arrived_s, _, _ = self.kept[-1]
        return arrived_s

    def is_continued_by(self, record: Trace) -> bool:
        """Whether the record begins where its channel stopped, as nearly all do."""
        spans = self._covered.get(record.channel.code)
        if not spans or abs(record.step_s / self.step_s - 1) > _SAME_RATE:
            return False
        _, end_ns = spans[-1]
        return abs(record.start_ns - end_ns) <= self._slack_ns

    def distance_ns(self, record: Trace) -> int | None:
        """From where that channel stopped. None if the record does not belong here."""
        if self.is_continued_by(record):
            return 0
        if abs(record.step_s / self.step_s - 1) > _SAME_RATE:
            return None
        if self.sensor.horizontals_at(record.start_ns)[:2] != self._horizontals:
            return None
        reach_ns = self._rules.reach_ns
        oldest_ns = self.oldest_ns if self.kept else self.newest_ns
        if record.start_ns > self.newest_ns + reach_ns or record.end_ns < oldest_ns - reach_ns:
            return None
        if self._is_covered(record) and self._contradicts(record):
            return None
        spans = self._covered.get(record.channel.code)
        stopped_ns = spans[-1][1] if spans else self.newest_ns
        return abs(record.start_ns - stopped_ns) + 1  # only a continuation is at 0

    def take(
        self, record: Trace, data: bytes, epoch: ChannelEpoch, now_s: float, continues: bool
    ) -> list[SensorPeaks]:
        """Keep and measure a record that belongs here. Returns the rises that it brings.

        `data` is the record as it came, and `continues` is what `is_continued_by` says of it.
        """
        if not continues and self._is_covered(record):
            return []
        start_ns = record.start_ns
        end_ns = record.end_ns
        code = record.channel.code
        is_horizontal = code in self._horizontals
        if is_horizontal and self._is_late(code, start_ns):
            self._has_late_records = True
        if continues:
            self._covered[code][-1][1] = end_ns
        else:
            spans = [*self._covered.get(code, ()), [start_ns, end_ns]]
            self._covered[code] = _merged(spans, self._slack_ns)
        self.kept.append((start_ns, end_ns, now_s, code, data))
        self.count += 1
        if end_ns > self.newest_ns:
            self.newest_ns = end_ns
        return self._measure(record, epoch, now_s) if is_horizontal else []

    def look(self, now_s: float) -> list[SensorPeaks]:
        """Once a second: take in what came late, stop waiting, and forget what is old."""
        found = self._rises(self.meter.look(now_s), now_s)
        if self._has_late_records and now_s - self._remeasured_s > _REMEASURE_EVERY_S:
            found += self._remeasure(now_s)
        self._forget_old(now_s)
        return found

    def peaks(
        self, time_ns: int, values: Floats, is_lower_bound: bool, event: str = ""
    ) -> SensorPeaks:
        station = self.sensor.station
        lon, lat = self.lonlat
        drill = self._rules.drill
        return SensorPeaks(station, lon, lat, time_ns, values, is_lower_bound, drill, event)

    def _forget_old(self, now_s: float) -> None:
        since_ns = self.newest_ns - self._rules.reach_ns
        while len(self.kept) > 1:
            _, end_ns, arrived_s, _, _ = self.kept[0]
            if end_ns >= since_ns or arrived_s >= now_s - _KEPT_S:
                break
            self.kept.popleft()
        since_ns = min(since_ns, self.oldest_ns)
        while self.seconds and self.seconds[0].end_ns < since_ns:
            self.seconds.popleft()
        for spans in self._covered.values():
            while len(spans) > 1 and spans[0][1] < since_ns:
                del spans[0]

    def _begin(self) -> None:
        self.meter = Meter(self.step_s, self._rules.rule, self._rules.triggers, self._note)
        self.seconds: deque[Second] = deque()
        self.shaking: Shaking | None = None

    def _note(self, fault: str) -> None:
        if not self._is_remeasuring:
            self._rules.note(self.sensor.station, fault)

    def _measure(self, record: Trace, epoch: ChannelEpoch, now_s: float) -> list[SensorPeaks]:
        horizontal = self._horizontals.index(record.channel.code)
        self.lonlat = (epoch.lon, epoch.lat)
        piece = Piece(record.start_ns, record.counts, epoch.gal_per_count, record.is_calibration)
        seconds = self.meter.take(horizontal, piece, now_s)
        return self._rises(seconds, now_s) if seconds else []

    def _remeasure(self, now_s: float) -> list[SensorPeaks]:
        """From all the records that are kept, now in order. Only the highest SI is reported."""
        self._has_late_records = False
        self._remeasured_s = now_s
        self._is_remeasuring = True
        self._begin()
        found = []
        for start_ns, _, _, code, data in sorted(self.kept):
            epoch = self.sensor.epoch_at(code, start_ns)
            if epoch and code in self._horizontals:
                record, _ = self._rules.decoder.decode(data)
                found += self._measure(record, epoch, now_s)
        found += self._rises(self.meter.look(now_s, is_patient=False), now_s)
        self._is_remeasuring = False
        found.sort(key=lambda peaks: peaks.values[SI])
        return found[-1:]

    def _rises(self, seconds: list[Second], now_s: float) -> list[SensorPeaks]:
        """Keep these seconds, and return a report for each in which a peak has risen enough."""
        found = []
        for second in seconds:
            self.seconds.append(second)
            shaking = self._risen_by(second)
            if shaking:
                self.shaking = shaking
                self.reported_s = now_s
                found.append(self.peaks(second.end_ns, shaking.peaks, shaking.is_lower_bound))
        return found

    def _risen_by(self, second: Second) -> Shaking | None:
        """Take a second into the shaking. Returns the new shaking, if that is worth a report.

        Shaking starts afresh when nothing has risen for half a quiet period. So a long one keeps
        its event open, and a noisy station carries no old peak into the next event.
        """
        if self.shaking and second.end_ns - self.shaking.risen_ns > self._rules.quiet_s * 0.5e9:
            self.shaking = None
        before = self.shaking
        if before is None:
            if not second.is_strong:
                return None
            return Shaking(second.peaks, second.peaks, second.end_ns, second.is_lower_bound)
        has_new_doubt = second.is_lower_bound and not before.is_lower_bound
        if not has_new_doubt and is_within(second.peaks, before.peaks, 1.0):
            return None
        peaks = joined(before.peaks, second.peaks)
        if not has_new_doubt and is_within(peaks, before.reported, RISE):
            self.shaking = before._replace(peaks=peaks)
            return None
        return Shaking(peaks, peaks, second.end_ns, has_new_doubt or before.is_lower_bound)

    def _is_late(self, code: str, start_ns: int) -> bool:
        """Whether a horizontal's record brings samples that the measuring has gone on without."""
        first_new_ns = start_ns
        for low_ns, high_ns in self._covered.get(code, ()):
            if low_ns - self._slack_ns <= first_new_ns < high_ns:
                first_new_ns = high_ns
        return self.meter.is_too_late(self._horizontals.index(code), first_new_ns)

    def _is_covered(self, record: Trace) -> bool:
        start_ns = record.start_ns + self._slack_ns
        end_ns = record.end_ns - self._slack_ns
        spans = self._covered.get(record.channel.code, ())
        return any(low_ns <= start_ns and end_ns <= high_ns for low_ns, high_ns in spans)

    def _contradicts(self, record: Trace) -> bool:
        """Other samples for the same time are no repeat: the clock has been set back."""
        first_ns = record.start_ns + self._slack_ns
        for start_ns, end_ns, _, code, data in reversed(self.kept):
            if code == record.channel.code and start_ns <= first_ns < end_ns:
                offset = max(round((record.start_ns - start_ns) / 1e9 / self.step_s), 0)
                earlier, _ = self._rules.decoder.decode(data)
                had = earlier.counts[offset : offset + len(record.counts)]
                return not np.array_equal(had, record.counts[: len(had)], equal_nan=True)
        return False


def _merged(spans: list[list[int]], slack_ns: int) -> list[list[int]]:
    """In order, with those that touch or overlap made one."""
    found: list[list[int]] = []
    for span in sorted(spans):
        if found and span[0] <= found[-1][1] + slack_ns:
            found[-1][1] = max(found[-1][1], span[1])
        else:
            found.append(span)
    return found

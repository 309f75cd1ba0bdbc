"""All sensors: each record goes to its track, and each track is looked at once a second.

`take` is called for every record, and gives a station's own rises at once. `sweep` does all that
depends on time or on an event: it stops waiting for late records, reports the peaks of whole
events, hands raw records to the recorder, and compares the stations' clocks.
"""

import logging
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from shakemesh.live.inputs.seedlink.event_part import EventPart
from shakemesh.live.inputs.seedlink.messages import EventSpan, SensorPeaks, WorkerSettings
from shakemesh.live.inputs.seedlink.recorder import Recorder
from shakemesh.live.inputs.seedlink.track import LEAST_RATE_HZ, Rules, Sensor, Track, sensors_of
from shakemesh.live.telemetry import log
from shakemesh.readers.records.miniseed import Decoder, Trace
from shakemesh.waveforms.sensors import ChannelId

_MOST_TRACKS = 4  # of one sensor
_FORGOTTEN_S = 900.0  # an idle track and a closed event are kept this long: a backlog may come
_YIELDING_S = 60.0  # a sensor reports nothing for this long after a better one was heard
_SHORTEST_STEP_S = 1e-4  # 10,000 samples a second
_STEADY_S = 10.0  # a clock is judged once its records have come at their own pace for this long
_WRONG_CLOCK_S = 15.0  # from the median of the stations
_LEAST_CLOCKS = 3  # fewer have no median that shows which is wrong
_STRONG_SHARE = 0.3  # of the highest SI; from this up, a station is among the strongest


@dataclass
class _Event:
    span: EventSpan
    until_s: float  # then it is forgotten, unless it is still open
    parts: dict[Track, EventPart] = field(default_factory=dict)
    si: float = 0.0  # the highest among this process's stations
    surged_ns: int = 0  # when one of its strongest last rose by much

    def find_surge(self) -> None:
        self.si = max((part.si for part in self.parts.values()), default=0.0)
        least_si = _STRONG_SHARE * max(self.si, self.span.si_elsewhere)
        strong = (part for part in self.parts.values() if part.si >= least_si)
        self.surged_ns = max((part.surged_ns for part in strong), default=0)


class Network:
    """For one thread at a time. A drill has a network of its own."""

    def __init__(self, settings: WorkerSettings, drill: str = "") -> None:
        self.decoder = Decoder("Live waveforms", "seedlink")
        self._rules = Rules(
            settings.rule, settings.triggers, settings.quiet_s, drill, self.decoder, self._note
        )
        sensors = sensors_of(settings.channels)
        self.sensors = sensors
        if settings.stations is not None:
            self.sensors = [sensor for sensor in sensors if sensor.station in settings.stations]
        self._sensor_of: dict[ChannelId, tuple[Sensor, list[Track]]] = {}
        self._tracks: list[list[Track]] = [[] for _ in self.sensors]  # the latest used first
        for sensor, tracks in zip(self.sensors, self._tracks, strict=True):
            for channel in sensor.channels:
                name = ChannelId(channel.station, channel.location, channel.code)
                self._sensor_of[name] = sensor, tracks
        # Every process writes the same inventory, so it is that of all stations.
        inventory = [channel for sensor in sensors for channel in sensor.channels]
        self.recorder = Recorder(settings.records, inventory)
        self._events: dict[str, _Event] = {}
        self._open: list[EventSpan] = []
        self.faults: set[tuple[str, str]] = set()
        self.heard: dict[str, tuple[float, float]] = {}
        # Of each track that shakes in no event: its count of records when saved, and its last rise.
        self._unconfirmed = WeakKeyDictionary[Track, tuple[int, int]]()

    @property
    def unconfirmed(self) -> list[str]:
        """The stations that shake in no event."""
        return sorted({track.sensor.station for track in self._unconfirmed})

    @property
    def strongest(self) -> dict[str, tuple[float, int]]:
        return {name: (event.si, event.surged_ns) for name, event in self._events.items()}

    def take(self, record: Trace, data: bytes, now_s: float) -> list[SensorPeaks]:
        """The rises that this record brings. `data` is the record as it came."""
        found = self._sensor_of.get(record.channel)
        if found is None or not len(record.counts):
            return []  # another instrument, or a log
        sensor, tracks = found
        epoch = sensor.epoch_at(record.channel.code, record.start_ns)
        if epoch is None:
            self._note(sensor.station, "not in the inventory at that time")
            return []
        if not _SHORTEST_STEP_S <= record.step_s <= 1 / LEAST_RATE_HZ:
            self._note(sensor.station, "sample rate")
            return []
        sensor.heard_s = now_s
        self.heard[sensor.station] = (epoch.lon, epoch.lat)
        continues = bool(tracks) and tracks[0].is_continued_by(record)
        if not continues:
            self._bring_forward(sensor, tracks, record)
            continues = tracks[0].is_continued_by(record)
        peaks = tracks[0].take(record, data, epoch, now_s, continues)
        return peaks if peaks and not _yields(sensor, now_s) else []

    def follow(self, spans: list[EventSpan], now_s: float) -> None:
        """These are the open events."""
        drill = self._rules.drill
        if drill:
            self._open = [span for span in spans if span.id == drill]
        else:
            self._open = [span for span in spans if not span.is_drill]
        for span in self._open:
            event = self._events.setdefault(span.id, _Event(span, now_s))
            event.span = span
            event.until_s = now_s + _FORGOTTEN_S

    def restore(self, shaking: list[str], now_s: float) -> None:
        """Take up the open events from their raw records. What these gave has been reported."""
        for station in dict.fromkeys(sensor.station for sensor in self.sensors):
            for event in self._events.values():
                for track in self._reread(self.recorder.read(event.span.id, station), now_s):
                    self._part(event, track).recorded = track.count
            if station in shaking:
                self._reread(self.recorder.read("", station), now_s)
        self.faults.clear()
        self.heard.clear()

    def sweep(self, now_s: float, is_cut_off: bool = False) -> Iterator[list[SensorPeaks]]:
        """One sensor at a time, so that records can be taken in between."""
        self.follow(self._open, now_s)
        self._events = {
            name: event for name, event in self._events.items() if event.until_s > now_s
        }
        self._compare_clocks(now_s)
        for event in self._events.values():
            event.find_surge()
        for sensor, tracks in zip(self.sensors, self._tracks, strict=True):
            tracks[:] = [track for track in tracks if track.heard_s > now_s - _FORGOTTEN_S]
            found = []
            try:
                for track in tracks:
                    found += self._look_at(track, now_s, is_cut_off)
            except Exception:  # one station must not stop the others
                log("a station failed", logging.ERROR, trace=True, station=sensor.station)
                found.clear()
                tracks.clear()
            yield found if found and not _yields(sensor, now_s) else []

    def _look_at(self, track: Track, now_s: float, is_cut_off: bool) -> list[SensorPeaks]:
        found = track.look(now_s)
        for event in self._events.values():
            span = event.span
            if track.oldest_ns > span.last_ns + 2 * self._rules.reach_ns:  # it is far past it
                event.parts.pop(track, None)
                continue
            part = self._part(event, track)
            records = part.new_records(span)
            if records:
                self.recorder.append(span.id, track.sensor.station, records)
            surged_ns = max(event.surged_ns, span.surged_elsewhere_ns)
            has_stalled = is_cut_off or track.meter.has_stalled(now_s)
            news = part.news(span, surged_ns, has_stalled, now_s)
            if news:
                found.append(news)
        if track.shaking or self._unconfirmed:
            self._keep_if_unconfirmed(track)
        return found

    def _keep_if_unconfirmed(self, track: Track) -> None:
        """Save shaking that is in no event: the first sign of one, or a clock too wrong to join."""
        station = track.sensor.station
        saved_count, risen_ns = self._unconfirmed.pop(track, (0, 0))
        if track.shaking:
            risen_ns = track.shaking.risen_ns
        if self._is_near_an_event(risen_ns):
            if saved_count:  # the event's own folder has those records now
                self.recorder.keep_unconfirmed(station, ())
        elif track.shaking:
            self._unconfirmed[track] = (track.count, risen_ns)
            if saved_count != track.count:
                self.recorder.keep_unconfirmed(station, (data for *_, data in track.kept))

    def _is_near_an_event(self, time_ns: int) -> bool:
        quiet_ns = round(self._rules.quiet_s * 1e9)
        for event in self._events.values():
            if event.span.first_ns - quiet_ns <= time_ns <= event.span.last_ns + quiet_ns:
                return True
        return False

    def _part(self, event: _Event, track: Track) -> EventPart:
        if track not in event.parts:
            event.parts[track] = EventPart(track, self._rules.quiet_s)
        return event.parts[track]

    def _reread(self, data: bytes, now_s: float) -> set[Track]:
        """Take the records of a saved file. Returns the tracks that they may have gone to."""
        touched = set()
        for found in self.decoder.records(data):
            if isinstance(found, str):  # a damaged part
                continue
            record, record_data = found
            if record.channel in self._sensor_of:
                self.take(record, record_data, now_s)
                _, tracks = self._sensor_of[record.channel]
                touched.update(tracks)
        return touched

    def _bring_forward(self, sensor: Sensor, tracks: list[Track], record: Trace) -> None:
        """Put first the track that is nearest to the record, or else a new one."""
        near = []
        for index, track in enumerate(tracks):
            distance_ns = track.distance_ns(record)
            if distance_ns is not None:
                near.append((distance_ns, index))
        if near:
            _, nearest = min(near)
            tracks.insert(0, tracks.pop(nearest))
            return
        if tracks:
            self._note(sensor.station, "jump in time")
        tracks.insert(0, Track(sensor, record, self._rules))
        del tracks[_MOST_TRACKS:]

    def _compare_clocks(self, now_s: float) -> None:
        """With each other, and only while data come at their own pace: a backlog is no fault."""
        ahead_s = {}  # each station's clock, less the one that times arrivals
        for tracks in filter(None, self._tracks):
            track = tracks[0]
            _, first_end_ns, first_arrived_s, _, _ = track.kept[0]
            _, last_end_ns, last_arrived_s, _, _ = track.kept[-1]
            first_ahead_s = first_end_ns / 1e9 - first_arrived_s
            last_ahead_s = last_end_ns / 1e9 - last_arrived_s
            is_running = first_arrived_s < now_s - _STEADY_S < last_arrived_s
            if is_running and abs(last_ahead_s - first_ahead_s) < _STEADY_S:
                ahead_s[track.sensor.station] = last_ahead_s
        if len(ahead_s) < _LEAST_CLOCKS:
            return
        usual_s = statistics.median(ahead_s.values())
        for station, own_s in ahead_s.items():
            if abs(own_s - usual_s) > _WRONG_CLOCK_S:
                self._note(station, "clock ahead" if own_s > usual_s else "clock behind")

    def _note(self, station: str, fault: str) -> None:
        self.faults.add((station, fault))


def _yields(sensor: Sensor, now_s: float) -> bool:
    """Whether a better sensor speaks for the station."""
    return any(now_s - better.heard_s < _YIELDING_S for better in sensor.better_sensors)

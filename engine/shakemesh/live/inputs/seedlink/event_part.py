"""A track's part in an event: its peaks over the whole of it, and its raw records.

A track reports by itself only while it is above the trigger. Once an event is open, an
`EventPart` also joins that track's seconds from just before the event on. It reports those peaks
when the S-waves should have passed, and again whenever they rise. This is how stations below the
trigger enter the map. It also decides whether the peaks are only a lower bound.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE
from shakemesh.earthquake.earthquake import S_WAVE_KM_S
from shakemesh.live.inputs.seedlink.messages import EventSpan, SensorPeaks
from shakemesh.live.inputs.seedlink.track import LEAD_S, RISE, Track
from shakemesh.waveforms.streaming.kernels import PGA, SI, is_within
from shakemesh.waveforms.streaming.meter import COLUMNS, Second, joined

_SECOND_NS = 10**9
_SLACK_S = 1.0  # added to the S-waves' travel time, which is only an estimate
_BEFORE_NS = 5 * _SECOND_NS  # peaks count from this long before the event's first report
_STRONG_PHASE_NS = 10 * _SECOND_NS  # a fault this near to the S-waves may have hidden the peak
_LULL_S = 2.0  # while a track reports its own rises, there is nothing to add
_SURGE = 1.1  # SI that rises by this factor in a second shows that the shaking still grows
_STILL_SHAKING_SHARE = 0.5  # of the PGA; a stream whose last seconds reach it was cut in shaking
_LAST_SECONDS = 3  # how many those are


class _Sent(NamedTuple):
    """The last report of the whole event."""

    peaks: Floats
    is_lower_bound: bool
    track_reported_s: float  # when the track had last reported a rise of its own


class EventPart:
    def __init__(self, track: Track, quiet_s: float) -> None:
        self._track = track
        self._quiet_ns = round(quiet_s * 1e9)
        self._meter = track.meter
        self._peaks = np.zeros(len(COLUMNS))
        self._has_every_peak = False  # none is zero
        self._doubts_ns: list[int] = []  # the ends of the seconds that are only lower bounds
        self._since_ns = 0  # the end of the first second that has been joined
        self._until_ns = 0  # and of the last
        self._risen_ns: int | None = None  # the last rise above the trigger, if there was one
        self._sent: _Sent | None = None
        self.recorded = 0  # how many of the track's records `new_records` has dealt with
        self.surged_ns = 0  # when SI last rose by `_SURGE`

    @property
    def si(self) -> float:
        return float(self._peaks[SI])

    def new_records(self, event: EventSpan) -> list[bytes]:
        """Those of the event's raw records that have not been given before."""
        track = self._track
        first_ns = event.first_ns - LEAD_S * _SECOND_NS
        last_ns = event.last_ns + self._quiet_ns
        unseen = list(islice(reversed(track.kept), track.count - self.recorded))
        self.recorded = track.count - len(unseen)
        records = []
        for start_ns, end_ns, _, _, data in reversed(unseen):
            if start_ns > last_ns:  # it waits, since the event may grow to hold it
                break
            self.recorded += 1
            if end_ns >= first_ns:
                records.append(data)
        return records

    def news(
        self, event: EventSpan, surged_ns: int, has_stalled: bool, now_s: float
    ) -> SensorPeaks | None:
        """The peaks of the whole event, if they are due and have not been sent.

        `surged_ns` is when the strongest stations last rose by much.
        """
        track = self._track
        # It ends well inside the quiet period, so that a report can still join the event.
        end_ns = event.last_ns + self._quiet_ns * 7 // 10
        self._take_seconds(event.first_ns - _BEFORE_NS, end_ns)
        if not self._has_every_peak or now_s - track.reported_s < _LULL_S:
            return None
        due_ns = self._due_ns(event)
        if self._until_ns < due_ns and self._risen_ns is None:
            return None
        is_cut_short = has_stalled and self._ends_too_soon(max(due_ns, surged_ns))
        is_lower_bound = is_cut_short or self._lacks_samples(event, due_ns)
        if self._has_been_sent(is_lower_bound):
            return None
        self._sent = _Sent(self._peaks, is_lower_bound, track.reported_s)
        # A late time on a strong reading would prolong the event.
        time_ns = self._until_ns if self._risen_ns is None else self._risen_ns
        return track.peaks(time_ns, self._peaks, is_lower_bound, event.id)

    def _has_been_sent(self, is_lower_bound: bool) -> bool:
        sent = self._sent
        return (
            sent is not None
            and sent.is_lower_bound == is_lower_bound
            and sent.track_reported_s == self._track.reported_s
            and (self._peaks is sent.peaks or is_within(self._peaks, sent.peaks, RISE))
        )

    def _take_seconds(self, start_ns: int, end_ns: int) -> None:
        """Join the track's new seconds that end between these times."""
        track = self._track
        if track.meter is not self._meter and track.seconds:
            # Late records have had the track measured again, which may have filled its gaps.
            self._meter = track.meter
            self._until_ns = track.seconds[0].end_ns
            self._doubts_ns = [time_ns for time_ns in self._doubts_ns if time_ns <= self._until_ns]
            self._since_ns = min(self._since_ns, self._until_ns)
        start_ns = max(start_ns, self._until_ns)
        latest_first = []
        for second in reversed(track.seconds):
            if second.end_ns <= start_ns:
                break
            if second.end_ns <= end_ns:
                latest_first.append(second)
        for second in reversed(latest_first):
            self._join(second)

    def _join(self, second: Second) -> None:
        if not is_within(second.peaks, self._peaks, 1.0):
            peaks = joined(self._peaks, second.peaks)
            if second.is_strong and not is_within(peaks, self._peaks, 1.0):
                self._risen_ns = second.end_ns
            if peaks[SI] > _SURGE * self._peaks[SI]:
                self.surged_ns = second.end_ns
            self._peaks = peaks
            self._has_every_peak = self._has_every_peak or bool(peaks.all())
        if not self._since_ns:
            self._since_ns = second.end_ns
        self._until_ns = second.end_ns
        if second.is_lower_bound:
            self._doubts_ns.append(second.end_ns)

    def _due_ns(self, event: EventSpan) -> int:
        """When the S-waves have passed, or else the event is nearly over."""
        lon, lat = self._track.lonlat
        east_degrees = (lon - event.lon + 180) % 360 - 180
        across = east_degrees * math.cos(math.radians(lat))
        away_km = KM_PER_DEGREE * math.hypot(across, lat - event.lat)
        travel_ns = round((away_km / S_WAVE_KM_S + _SLACK_S) * 1e9)
        return min(event.onset_ns + travel_ns, event.last_ns + self._quiet_ns // 2)

    def _lacks_samples(self, event: EventSpan, due_ns: int) -> bool:
        """Whether the track began too late, or had a fault before the strong shaking was over."""
        if self._since_ns > max(event.onset_ns, due_ns - _STRONG_PHASE_NS):
            return True
        over_ns = max(event.last_ns, due_ns) + _STRONG_PHASE_NS
        return bool(self._doubts_ns) and min(self._doubts_ns) <= over_ns

    def _ends_too_soon(self, peak_due_ns: int) -> bool:
        """Whether the track ends before its peak was due, or while it was still shaking."""
        if self._until_ns < peak_due_ns:
            return True
        least_gal = _STILL_SHAKING_SHARE * self._peaks[PGA]
        last = islice(reversed(self._track.seconds), _LAST_SECONDS)
        return any(second.is_strong and second.peaks[PGA] > least_gal for second in last)

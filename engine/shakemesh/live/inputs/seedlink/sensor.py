"""A sensor of the inventory, and which of its channels are the horizontals."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from shakemesh.waveforms.sensors import ChannelEpoch

LEAST_RATE_HZ = 5.0  # samples a second; a slower channel is not used
_SAME_DEPTH_M = 2  # sensors are ranked by their depth in steps of this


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
    horizontals = [channel for channel in sensor.channels if not channel.is_vertical]
    return len(horizontals) >= 2


def _rank(sensor: Sensor) -> tuple[int, float, str]:
    """Lowest for the best."""
    newest = max(sensor.channels, key=lambda channel: channel.start)
    rate_hz = newest.rate_hz if math.isfinite(newest.rate_hz) else 0.0
    return int(newest.off_surface_m // _SAME_DEPTH_M), -rate_hz, sensor.selector

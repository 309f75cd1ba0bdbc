"""What a service asks of SeedLink, and its division among waveform processes.

A `Feed` is the servers, and the accelerometers that are taken from StationXML. `divide` gives each
process a `Part` of the stations, and the functions after it join what the processes say.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, import_extra, some_of, warn
from shakemesh.core.geometry.geodesy import distance_from_box_km
from shakemesh.core.provenance import Digest
from shakemesh.core.runtime.threads import thread_count
from shakemesh.live.config import LiveConfig
from shakemesh.live.inputs.parsing import FARTHEST_KM
from shakemesh.live.inputs.seedlink.messages import (
    NO_DATA,
    REFUSED_ALL,
    EventSpan,
    Resumption,
    WorkerStatus,
)
from shakemesh.live.inputs.seedlink.track import LEAST_RATE_HZ, sensors_of
from shakemesh.live.supervisor import SideProcess
from shakemesh.readers.files.archives import each_file
from shakemesh.readers.places import StationList
from shakemesh.readers.records.stationxml import Inventory
from shakemesh.waveforms.sensors import ChannelEpoch
from shakemesh.waveforms.streaming.meter import COLUMNS, LIVE_RULES

# What SeedLink can ask for: network, station, location and channel.
_CODES = re.compile(r"(?ai)[a-z\d-]{1,8}\.[a-z\d-]{1,16}\.[a-z\d-]{0,8}\.[a-z\d]{3}")

# Each process has a connection of its own to each server, and servers limit those.
_STATIONS_PER_PROCESS = 1500


@dataclass(frozen=True)
class Feed:
    servers: tuple[str, ...]
    channels: list[ChannelEpoch]
    rule: str = "vector"
    ca_file: Path | None = None
    processes: int | None = None  # by default, as the stations need and the cores allow

    def check(self, config: LiveConfig) -> None:
        import_extra("seedlink_client", "seedlink", "--seedlink")
        self._check_servers()
        count = len({channel.station for channel in self.channels})
        if count > config.limits.stations:
            raise InputError(f"the inventory has {count:,} stations: raise --max-stations")
        if self.rule not in LIVE_RULES:
            raise InputError(f"live waveforms take --horizontal vector or larger, not {self.rule}")
        if np.isinf(trigger_levels(config)).all():
            raise InputError("live waveforms need a --trigger on si, pga, pgv or a period of sv")

    def _check_servers(self) -> None:
        from shakemesh.live.inputs.seedlink.client import client_for

        clients = []
        for address in self.servers:
            try:
                clients.append(client_for(address, self.ca_file))
            except ValueError:
                forms = "HOST:PORT or tls://HOST:PORT"
                raise InputError(f"--seedlink takes {forms}, not {address!r}") from None
            except OSError as error:
                cause = f"{self.ca_file} is no readable PEM certificate: {error.strerror}"
                raise InputError(f"--seedlink-ca: {cause}") from None
        if self.ca_file and not any(client.tls for client in clients):
            raise InputError("--seedlink-ca needs TLS: use port 18500, or tls://HOST:PORT")


def trigger_levels(config: LiveConfig) -> Floats:
    """The lowest trigger on each of the meter's columns, or infinity."""
    highest_first = sorted(config.trigger_levels, key=lambda level: -level.value)
    levels = {level.column: level.value for level in highest_first}
    return np.array([levels.get(column, np.inf) for column in COLUMNS])


def read_accelerometers(
    paths: list[Path], bbox: tuple[float, float, float, float] | None
) -> list[ChannelEpoch]:
    """From files, folders or archives. Each station that is not taken is named in a warning."""
    inventory = Inventory()
    for path in paths:
        found = False
        for file in filter(Inventory.detect, each_file(path)):
            inventory.add(file)
            found = True
        if not found:
            raise InputError(f"{path} is not FDSN StationXML, and holds none")
    channels, reasons = inventory.accelerometers()
    usable = [channel for sensor in sensors_of(channels) for channel in sensor.channels]
    lacking = f"it lacks two horizontals of {LEAST_RATE_HZ:g} samples a second or more"
    unusable = {channel.station for channel in channels} - {channel.station for channel in usable}
    reasons |= dict.fromkeys(unusable, lacking)
    for channel in usable:
        if not _CODES.fullmatch(f"{channel.station}.{channel.location}.{channel.code}"):
            reasons[channel.station] = "SeedLink cannot ask for such a code"
    if bbox and usable:
        lon, lat = np.array([(channel.lon, channel.lat) for channel in usable]).T
        for row in np.flatnonzero(distance_from_box_km(lon, lat, bbox) > FARTHEST_KM):
            reasons[usable[row].station] = f"it is over {FARTHEST_KM:,.0f} km from the map"
    named = some_of((f"{name}: {reason}" for name, reason in sorted(reasons.items())), 10, "\n  ")
    taken = [channel for channel in usable if channel.station not in reasons]
    if not taken:
        cause = f"\n  {named}" if named else " it lists no channels; ask for it at level=channel"
        raise InputError(f"the inventory has no accelerometer that can be used:{cause}")
    if reasons:
        warn(f"{len(reasons)} stations of the inventory are not used:\n  {named}")
    return taken


def with_inventory(listed: StationList | None, channels: list[ChannelEpoch]) -> StationList:
    """The station list, with each station that has not been closed: those should all report."""
    now = datetime.now(UTC).replace(tzinfo=None)
    running = [channel for channel in channels if channel.start <= now < channel.end] or channels
    listed = listed or StationList(Digest("the inventory", ""), {}, {})
    facts = dict(listed.facts)
    for channel in sorted(running, key=lambda channel: channel.start):
        _, _, vs30, vs20 = facts.get(channel.station, np.full(4, np.nan))
        facts[channel.station] = np.array([channel.lon, channel.lat, vs30, vs20])
    return replace(listed, facts=facts)


@dataclass
class Part:
    """One process's stations, and the last that was heard of it."""

    stations: frozenset[str]
    resumption: Resumption
    status: WorkerStatus | None = None
    problem: str = "not connected yet"  # why its stations are not being measured
    process: SideProcess | None = None
    told: list[EventSpan] = field(default_factory=list)  # the open events, as last sent
    told_process: SideProcess | None = None  # to which they were sent


def divide(stations: Iterable[str], processes: int | None, saved: Resumption) -> list[Part]:
    """In turn, so that each has some of every network and of every district."""
    names = sorted(set(stations))
    wanted = processes or min(math.ceil(len(names) / _STATIONS_PER_PROCESS), thread_count())
    count = max(min(wanted, len(names)), 1)
    part_of = {name: index % count for index, name in enumerate(names)}

    def part(index: int) -> Part:
        # The first part keeps what is saved of stations that are no longer in the inventory.
        own = _resumption_of(saved, lambda name: part_of.get(name, 0) == index)
        return Part(frozenset(names[index::count]), own)

    return [part(index) for index in range(count)]


def _resumption_of(saved: Resumption, is_own: Callable[[str], bool]) -> Resumption:
    def of_own(by_server: dict[str, dict[str, int]]) -> dict[str, dict[str, int]]:
        return {
            server: {name: number for name, number in numbers.items() if is_own(name)}
            for server, numbers in by_server.items()
        }

    return Resumption(
        numbers=of_own(saved.numbers),
        shaking=list(filter(is_own, saved.shaking)),
        starts_s=of_own(saved.starts_s),
        ends_s={name: end_s for name, end_s in saved.ends_s.items() if is_own(_station_of(name))},
    )


def _station_of(channel: str) -> str:
    station, *_ = channel.rsplit(".", 2)  # the rest are its location and its code
    return station


def joined_resumption(parts: Sequence[Part]) -> Resumption:
    whole = Resumption()
    for own in (part.resumption for part in parts):
        for server, numbers in own.numbers.items():
            whole.numbers.setdefault(server, {}).update(numbers)
        for server, starts_s in own.starts_s.items():
            whole.starts_s.setdefault(server, {}).update(starts_s)
        whole.shaking += own.shaking
        whole.ends_s |= own.ends_s
    return whole


def joined_problems(heard: Sequence[WorkerStatus]) -> dict[str, str]:
    """Of each server. If it serves one process, it is no problem that it has none for another."""
    joined = {}
    for server in heard[0].problems:
        problems = [status.problems[server] for status in heard]
        serves_one = "" in problems
        if serves_one:
            problems = [text for text in problems if not text.startswith((NO_DATA, REFUSED_ALL))]
        joined[server] = next(filter(None, problems), "")
    return joined


def spans_for(part: Part, parts: Sequence[Part], spans: list[EventSpan]) -> list[EventSpan]:
    """With what the other processes know of each event's strongest stations."""
    others = [each.status.strongest for each in parts if each is not part and each.status]
    told = []
    for span in spans:
        known = [strongest[span.id] for strongest in others if span.id in strongest]
        si = max((si for si, _ in known), default=0.0)
        surged_ns = max((surged_ns for _, surged_ns in known), default=0)
        told.append(span._replace(si_elsewhere=si, surged_elsewhere_ns=surged_ns))
    return told

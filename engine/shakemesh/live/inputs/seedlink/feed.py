"""What a service asks of SeedLink: the servers, and the stations that it takes from StationXML."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, import_extra, some_of, warn
from shakemesh.core.geometry.geodesy import distance_from_box_km
from shakemesh.core.provenance import Digest
from shakemesh.live.config import LiveConfig
from shakemesh.live.inputs.parsing import FARTHEST_KM
from shakemesh.live.inputs.seedlink.sensor import LEAST_RATE_HZ, sensors_of
from shakemesh.readers.files.archives import each_file
from shakemesh.readers.records.stationxml import Inventory
from shakemesh.readers.stations import StationList
from shakemesh.waveforms.sensors import ChannelEpoch
from shakemesh.waveforms.streaming.meter import COLUMNS, LIVE_RULES

# What SeedLink can ask for: network, station, location and channel.
_CODES = re.compile(r"(?ai)[a-z\d-]{1,8}\.[a-z\d-]{1,16}\.[a-z\d-]{0,8}\.[a-z\d]{3}")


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

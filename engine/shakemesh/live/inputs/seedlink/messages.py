"""What passes between the service and its waveform processes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from shakemesh.core.arrays import Floats
from shakemesh.waveforms.sensors import ChannelEpoch

# A server's problem that begins with one of these may only mean that it lacks the stations.
NO_DATA = "connected, but it sends no data"
REFUSED_ALL = "the server refused every station"


class EventSpan(NamedTuple):
    """An open event, as the service tells it to a process."""

    id: str
    first_ns: int  # it lasts from this time to the next
    last_ns: int
    onset_ns: int  # of one of the first stations to shake
    lon: float  # of that one
    lat: float
    is_drill: bool
    si_elsewhere: float = 0.0  # the highest that another process has measured
    surged_elsewhere_ns: int = 0  # when one of their strong stations last rose by much


@dataclass
class Resumption:
    """Where to go on from. All before it has been journalled and recorded."""

    numbers: dict[str, dict[str, int]] = field(default_factory=dict)  # by server and station
    shaking: list[str] = field(default_factory=list)  # the stations that shake in no event
    starts_s: dict[str, dict[str, int]] = field(default_factory=dict)  # of those packets
    ends_s: dict[str, float] = field(default_factory=dict)  # of each channel, from any server


class Loss(NamedTuple):
    """A span of a channel of which no record came, though later ones did. Times are since 1970."""

    station: str
    from_s: float
    until_s: float


@dataclass(frozen=True)
class WorkerSettings:
    """All that a new process is told."""

    servers: tuple[str, ...]
    channels: list[ChannelEpoch]
    rule: str  # for combining the horizontals
    triggers: Floats  # a level for each live column
    quiet_s: float
    records: Path  # the folder for raw records
    resumption: Resumption
    events: list[EventSpan]
    ca_file: Path | None = None
    stations: frozenset[str] | None = None  # those that this process measures, if not all


class SensorPeaks(NamedTuple):
    """What becomes one report."""

    station: str
    lon: float
    lat: float
    time_ns: int
    values: Floats  # of the meter's COLUMNS
    is_lower_bound: bool
    drill: str  # its name; "" for real shaking
    whole_event: str = ""  # if they are the station's peaks in all of that event so far


class WorkerStatus(NamedTuple):
    """What a process says of itself, about once a second."""

    resumption: Resumption
    heard: dict[str, tuple[float, float]]  # the places of stations heard since the last
    faults: list[tuple[str, str]]  # station and fault
    problems: dict[str, str]  # of each server; "" if it is well
    recording_problem: str
    records: int  # so far
    losses: list[Loss]  # found since the last
    current_at_s: float  # it has read all that came before this, on the monotonic clock
    strongest: dict[str, tuple[float, int]]  # of each event: the highest SI, and the last surge


class Batch(NamedTuple):
    """One message of a process."""

    peaks: list[SensorPeaks]
    arrived_us: int  # of the earliest record behind them
    status: WorkerStatus | None = None

"""Where each station's stream stopped, and what never came.

A new connection asks for the packet after each station's last. Whether the server still had it
shows only in the samples' times, so each channel's end is noted too. A record that starts later
than that follows a gap. All this is saved in a file beside the journal, so that quiet stations add
nothing to the journal itself.
"""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING

from shakemesh.core.errors import InputError
from shakemesh.live.inputs.seedlink.messages import Loss, Resumption
from shakemesh.readers.records.miniseed import Trace
from shakemesh.writers.atomic import replacing

if TYPE_CHECKING:  # it needs the seedlink extra
    from shakemesh.live.inputs.seedlink.connection import Connection

_NAME = "seedlink.json"
_FORMAT_VERSION = 1  # starts_s and ends_s may be absent
_CLOCK_SLACK_S = 60.0  # between this machine and a station that is taken to be on time
_SHORTEST_LOSS_S = 0.5  # less is a clock being nudged
_TOGETHER_S = 60.0  # two records of 4,096 bytes: by then every station has shown a common gap


class Progress:
    """Follows the records as they are taken. For one thread at a time."""

    def __init__(self, connections: list["Connection"], saved: Resumption) -> None:
        self._connections = connections
        for connection in connections:
            connection.numbers = dict(saved.numbers.get(connection.address, {}))
            connection.starts_s = dict(saved.starts_s.get(connection.address, {}))
        self._ends_s = dict(saved.ends_s)
        self._advanced_at_s: dict[str, float] = {}  # when each channel's end last moved
        self._gaps: dict[str, tuple[Loss, float]] = {}  # by channel, with when each was seen
        self._losses: list[Loss] = []

    def note(self, connection: "Connection", record: Trace, number: int) -> None:
        station = record.channel.station
        start_s = record.start_ns // 10**9
        now_s = time.time()
        connection.numbers[station] = number
        if start_s > now_s + _CLOCK_SLACK_S:
            # A server would hold back all records until that time, even once the clock is right.
            connection.starts_s[station] = int(now_s - _CLOCK_SLACK_S)
            return
        connection.starts_s[station] = max(start_s, 0)
        if len(record.counts) and not connection.drill:
            self._advance(connection, record, now_s)

    def resumption(self) -> Resumption:
        return Resumption(
            numbers={each.address: dict(each.numbers) for each in self._connections},
            starts_s={each.address: dict(each.starts_s) for each in self._connections},
            ends_s=dict(self._ends_s),
        )

    def take_losses(self) -> list[Loss]:
        """One station's gap is its own fault. A gap at most of a server's stations is a loss."""
        since_s = time.time() - _TOGETHER_S
        self._gaps = {
            channel: (gap, seen_s)
            for channel, (gap, seen_s) in self._gaps.items()
            if seen_s > since_s
        }
        for connection in self._connections:
            own = {
                channel: gap
                for channel, (gap, _) in self._gaps.items()
                if gap.station in connection.numbers
            }
            stations = {gap.station for gap in own.values()}
            if len(stations) > len(connection.numbers) / 2:
                for channel, gap in own.items():
                    self._losses.append(gap)
                    del self._gaps[channel]
        losses = self._losses
        self._losses = []
        return losses

    def _advance(self, connection: "Connection", record: Trace, now_s: float) -> None:
        """Move the channel's end to that of the record, and note any gap before it."""
        channel = ".".join(record.channel)
        start_s = record.start_ns / 1e9
        end_s = record.end_ns / 1e9
        known_s = self._ends_s.get(channel, start_s)
        if end_s <= known_s:
            return
        if start_s - known_s > _SHORTEST_LOSS_S:
            gap = Loss(record.channel.station, known_s, start_s)
            is_resuming = self._advanced_at_s.get(channel, 0.0) < connection.connected_at_s
            # A gap that went on after the link was back is the station's own.
            if is_resuming and start_s < connection.connected_at_s + _CLOCK_SLACK_S:
                self._losses.append(gap)
            else:
                self._gaps[channel] = gap, now_s
        self._ends_s[channel] = end_s
        self._advanced_at_s[channel] = now_s


def load_resumption(store: Path) -> Resumption:
    """InputError if the file is there, but cannot be read."""
    try:
        facts = json.loads((store / _NAME).read_bytes())
        if facts["format_version"] != _FORMAT_VERSION:
            raise ValueError(f"its format version is {facts['format_version']}")
        return Resumption(
            numbers=_whole_numbers(facts["numbers"]),
            shaking=list(facts["shaking"]),
            starts_s=_whole_numbers(facts.get("starts_s", {})),
            ends_s={channel: float(end_s) for channel, end_s in facts.get("ends_s", {}).items()},
        )
    except FileNotFoundError:
        return Resumption()
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{_NAME} is unreadable: {error}") from None


def _whole_numbers(by_server: dict[str, dict[str, int]]) -> dict[str, dict[str, int]]:
    return {
        server: {station: int(number) for station, number in own.items()}
        for server, own in by_server.items()
    }


def save_resumption(store: Path, resumption: Resumption) -> str:
    """Returns what went wrong, if anything."""
    try:
        with replacing(store / _NAME) as draft:
            draft.write_text(json.dumps({"format_version": _FORMAT_VERSION} | vars(resumption)))
    except (OSError, ValueError) as error:
        return f"{_NAME} cannot be written, so a restart will ask for records again: {error}"
    return ""

"""One server: connecting, asking for the stations, and going on from where each one stopped.

A client names each station, selects its channels, and gives the number of the packet with which
to begin. After END the server only sends. If the link is lost, all of that is done again.
"""

import re
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from seedlink_client import Protocol

from shakemesh.live.clients.seedlink_server import DRILL_GREETING, DRILL_NAME
from shakemesh.live.inputs.seedlink.client import SeedLinkClient, client_for
from shakemesh.live.inputs.seedlink.messages import REFUSED_ALL

_FIRST_RETRY_S = 0.25  # the wait after a lost link, which doubles while attempts fail
_LONGEST_RETRY_S = 5.0
_V3_NUMBERS = 1 << 24  # six hexadecimal digits
# For this long, a version 3 handshake asks for stations one by one, to learn which are refused.
_IN_TURN_S = 1.0
_MOST_UNANSWERED = 1000  # stations; more could fill both sides' buffers, and stall the link

Take = Callable[["Connection", bytes, int], None]  # a record and its number


class Connection:
    def __init__(
        self,
        address: str,
        selectors: dict[str, set[str]],
        take: Take,
        ca_file: Path | None = None,
    ) -> None:
        self.address = address
        self._selectors = selectors
        self._take = take
        self._ca_file = ca_file
        self._client: SeedLinkClient | None = None
        # The number and the start of each station's last packet. `Progress` keeps them up to date.
        self.numbers: dict[str, int] = {}
        self.starts_s: dict[str, int] = {}
        self.drill = ""
        self.problem = "not connected yet"
        self.refused: set[str] = set()
        self.heard_s = time.monotonic()
        self.connected_at_s = 0.0  # since 1970

    @property
    def behind_s(self) -> float:
        """For how long records have waited to be read, without a break. No clock can spoil it."""
        client = self._client
        if self.problem or client is None:
            return 0.0
        return max(time.monotonic() - client.caught_up_s, 0.0)

    def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            start_s = time.monotonic()
            self.stream_until_lost()
            has_worked = self.heard_s > start_s + 1
            if has_worked:
                retry_s = _FIRST_RETRY_S
            time.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def stream_until_lost(self) -> None:
        try:
            self._stream()
            self.problem = "the server ended the stream"
        except Exception as error:  # a server can say anything, and must be tried again
            cause = getattr(error.__cause__, "strerror", None)
            if cause:
                self.problem = f"cannot connect: {cause}"
            else:
                self.problem = str(error)[:200] or "failed"
        if self._client:
            self._client.close()

    def _stream(self) -> None:
        client = client_for(self.address, self._ca_file)
        self._client = client
        requests = [
            _StationRequest(
                station, selectors, self.numbers.get(station), self.starts_s.get(station)
            )
            for station, selectors in self._selectors.items()
        ]
        handshake = _Handshake(client)
        self.refused = handshake.ask_for(requests)
        if not handshake.has_a_station:
            raise ConnectionError(REFUSED_ALL)
        greeting = re.fullmatch(f"{DRILL_GREETING} ({DRILL_NAME})", client.organization or "")
        self.drill = greeting[1] if greeting else ""
        records = client.records()
        self.connected_at_s = time.time()
        self.heard_s = time.monotonic()
        self.problem = ""
        for data, number in records:
            self.heard_s = time.monotonic()
            self._take(self, data, number)


class _StationRequest(NamedTuple):
    station: str
    selectors: set[str]  # each a location of any length, and then a channel
    last_number: int | None
    last_start_s: int | None

    def commands(self, is_v4: bool, with_time: bool) -> list[str]:
        """STATION, each SELECT, and DATA."""
        network, _, name = self.station.partition(".")
        station = f"STATION {network}_{name}" if is_v4 else f"STATION {name} {network}"
        patterns = sorted({_pattern(selector, is_v4) for selector in self.selectors})
        return [station, *(f"SELECT {text}" for text in patterns), self._data(is_v4, with_time)]

    def _data(self, is_v4: bool, with_time: bool) -> str:
        """With the time, a server finds its place though the number has left its ring or wrapped.

        ringserver takes the number only if the time is that packet's start, to the second.
        """
        if self.last_number is None:
            return "DATA"
        number = self.last_number + 1
        command = f"DATA {number}" if is_v4 else f"DATA {number % _V3_NUMBERS:X}"
        if self.last_start_s is None or not with_time:
            return command
        layout = "%Y-%m-%dT%H:%M:%SZ" if is_v4 else "%Y,%m,%d,%H,%M,%S"
        return f"{command} {datetime.fromtimestamp(self.last_start_s, UTC):{layout}}"


def _pattern(selector: str, is_v4: bool) -> str:
    location = selector[:-3]
    channel = selector[-3:]
    if is_v4:
        return "_".join([location or "*", *channel])
    # Servers agree on no other way to write a location, so all are asked for, and sorted here.
    return selector if re.fullmatch("[A-Z0-9]{2}", location) else channel


class _Handshake:
    """Asks for any number of stations in a few round trips."""

    def __init__(self, client: SeedLinkClient) -> None:
        self.has_a_station = False
        self._client = client
        self._refused: set[str] = set()
        self._takes_times: bool | None = None  # until the server has been sent one

    @property
    def _may_take_times(self) -> bool:
        return self._takes_times is not False

    def ask_for(self, requests: list[_StationRequest]) -> set[str]:
        """Connects, and returns the stations that were refused."""
        self._client.connect()
        if self._client.protocol is Protocol.V4:
            self._ask_v4(requests)
        else:
            self._ask_v3(requests)
        return self._refused

    def _ask_v3(self, requests: list[_StationRequest]) -> None:
        """Commands cannot overlap, since SeisComP keeps only its last answer. After BATCH there are
        no answers, so it comes only once the server is known to take or to refuse a time.
        """
        waiting = deque(sorted(requests, key=lambda request: request.last_start_s is None))
        until_s = time.monotonic() + _IN_TURN_S
        while waiting:
            tests_times = self._takes_times is None and waiting[0].last_start_s is not None
            if time.monotonic() > until_s and not tests_times:
                break
            self._ask_in_turn(waiting.popleft())
        if waiting and self._client.ask("BATCH"):
            self.has_a_station = True
            for request in waiting:
                self._client.send(request.commands(is_v4=False, with_time=bool(self._takes_times)))
            return
        for request in waiting:
            self._ask_in_turn(request)

    def _ask_in_turn(self, request: _StationRequest) -> None:
        client = self._client
        station, *selections, data = request.commands(is_v4=False, with_time=self._may_take_times)
        if not client.ask(station):
            self._refused.add(request.station)
            return
        self.has_a_station = True
        for selection in selections:
            if not client.ask(selection):
                self._refused.add(request.station)
        is_accepted = client.ask(data)
        untimed_data = request.commands(is_v4=False, with_time=False)[-1]
        if data != untimed_data:
            self._takes_times = self._takes_times or is_accepted
            if not is_accepted:
                is_accepted = client.ask(untimed_data)
        if not is_accepted:
            self._refused.add(request.station)

    def _ask_v4(self, requests: list[_StationRequest]) -> None:
        """Commands overlap. Those sent behind a refused one may have been misread: ringserver takes
        a DATA without its STATION as the order to start. So a refusal needs a new connection.
        """
        while refusal := self._ask_at_once(requests):
            request, command = refusal
            if command.startswith("STATION"):
                self._refused.add(request.station)
                self._reconnect()
                self._find_refused_stations(requests)
            else:
                self._takes_times = False
            requests = [each for each in requests if each.station not in self._refused]
            self._reconnect()
        self.has_a_station = bool(requests)

    def _ask_at_once(self, requests: list[_StationRequest]) -> tuple[_StationRequest, str] | None:
        """Stops at a refused STATION or a refused time, and returns that."""
        for group in _groups_of(requests):
            asked = [
                (request, command)
                for request in group
                for command in request.commands(is_v4=True, with_time=self._may_take_times)
            ]
            self._client.send([command for _, command in asked])
            for request, command in asked:
                if self._client.is_accepted():
                    continue
                is_timed = command not in request.commands(is_v4=True, with_time=False)
                if is_timed or command.startswith("STATION"):
                    return request, command
                self._refused.add(request.station)
        return None

    def _find_refused_stations(self, requests: list[_StationRequest]) -> None:
        for group in _groups_of(requests):
            self._client.send(
                [request.commands(is_v4=True, with_time=False)[0] for request in group]
            )
            for request in group:
                if not self._client.is_accepted():
                    self._refused.add(request.station)

    def _reconnect(self) -> None:
        self._client.close()
        self._client.connect()


def _groups_of(requests: list[_StationRequest]) -> list[list[_StationRequest]]:
    firsts = range(0, len(requests), _MOST_UNANSWERED)
    return [requests[first : first + _MOST_UNANSWERED] for first in firsts]

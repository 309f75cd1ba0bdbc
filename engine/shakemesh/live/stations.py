"""The network's stations, across events: last contact, clocks, and which are out of service."""

import struct
from contextlib import suppress
from typing import Any

from shakemesh.core.errors import InputError
from shakemesh.live.clock import Clock
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.events.clocks import FASTEST_LAG_S, SLOWEST_LAG_S
from shakemesh.live.events.state import iso_time
from shakemesh.live.reports import DRILL, POSITION_BYTES, Numbered
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import Statement, note_contacts, set_out_of_service

_SILENT_US = 86_400_000_000  # a day with no report; most sensors send a daily heartbeat
_STREAM_SILENT_US = 120_000_000  # two minutes with no samples
_FAULTS_SHOWN_US = 3_600_000_000  # an hour
_EXPECTED_FOR_US = 7 * 86_400_000_000  # after its last contact, where there is no station list


class KnownStations:
    """Readers on other threads take copies, so no lock is needed."""

    def __init__(self, journal: Journal, config: LiveConfig, clock: Clock) -> None:
        self._journal = journal
        self._config = config
        self._clock = clock
        with suppress(Refusal):  # a full disk must not keep the service from starting
            self.store_contacts()
        rows = journal.stations()
        self.contacts = {name: (at_us, place) for name, at_us, place, _ in rows if at_us and place}
        self.out_of_service = frozenset(name for name, _, _, out in rows if out)
        self.wrong_clocks_s: dict[str, float] = {}  # how far ahead each is
        self.streaming = frozenset[str]()  # those that send waveforms, and so never pause
        self._faults_us: dict[str, dict[str, int]] = {}  # when each station last had each fault

    @property
    def muted(self) -> frozenset[str]:
        return self.out_of_service.union(self._config.excluded)

    def reconfigure(self, config: LiveConfig) -> None:
        self._config = config

    def note(self, reports: Numbered) -> None:
        for _, report in reports:
            if report.marks & DRILL:
                continue
            self.contacts[report.station] = report.received_us, report.numbers[:POSITION_BYTES]
            lag_s = (report.received_us - report.time_us) / 1e6
            if lag_s < FASTEST_LAG_S:  # a past time may be a backlog's, but a future one is wrong
                self.wrong_clocks_s[report.station] = round(-lag_s)
            elif report.timed and lag_s < SLOWEST_LAG_S:
                self.wrong_clocks_s.pop(report.station, None)

    def note_streams(
        self, heard: dict[str, tuple[float, float]], faults: list[tuple[str, str]]
    ) -> None:
        now_us = self._clock.wall_us()
        self.contacts |= {name: (now_us, struct.pack("<2d", *at)) for name, at in heard.items()}
        for name, fault in (pair for pair in faults if pair[0] in self.streaming):
            self._faults_us[name] = self._faults_us.get(name, {}) | {fault: now_us}

    def faults(self, station: str) -> list[str]:
        """Of its waveforms, in the last hour."""
        since_us = self._clock.wall_us() - _FAULTS_SHOWN_US
        own = self._faults_us.get(station, {})
        return sorted(fault for fault, at_us in own.items() if at_us > since_us)

    def silent(self) -> list[str]:
        now_us = self._clock.wall_us()
        return sorted(
            name
            for name, at_us in self.contacts_us().items()
            if now_us - at_us > (_STREAM_SILENT_US if name in self.streaming else _SILENT_US)
        )

    def store_contacts(self) -> None:
        stored = self._journal.fact("contacts") or 0
        newest = self._journal.sequence
        if newest > stored:
            self._journal.write(note_contacts(stored, newest))

    def set_out_of_service(self, station: str, out: bool, command: Statement) -> None:
        known = self.contacts, self._config.listed_places, self.out_of_service
        if not any(station in names for names in known):
            raise InputError(f"station {station[:200]!r} is not listed, and has never reported")
        self._journal.write([set_out_of_service(station, out), command])
        others = self.out_of_service - {station}
        self.out_of_service = others | {station} if out else others

    def expected(self, at_us: int, known: int = 0) -> dict[str, tuple[float, float]]:
        """The places of those from which an earthquake should bring a report.

        A caller that has asked before gives the number of contacts that were `known` then.
        """
        if known and self._config.listed_places:
            return {}
        places = self._config.listed_places
        if not places:
            contacts = ((name, *self.contacts[name]) for name in list(self.contacts)[known:])
            places = {
                name: struct.unpack("<2d", place)
                for name, contact_us, place in contacts
                if abs(contact_us - at_us) < _EXPECTED_FOR_US
            }
        muted = self.muted
        return {name: place for name, place in places.items() if name not in muted}

    def last_contact(self, station: str) -> str | None:
        return iso_time(self.contacts[station][0]) if station in self.contacts else None

    def contacts_us(self) -> dict[str, int]:
        """Of every station that is known; 0 for one that was never heard."""
        unheard = dict.fromkeys([*self._config.listed_places, *self.out_of_service], 0)
        return unheard | {name: at_us for name, (at_us, _) in dict(self.contacts).items()}

    def table(self) -> list[dict[str, Any]]:
        contacts = dict(self.contacts)
        now_us = self._clock.wall_us()
        muted = self.muted
        return [
            {
                "station": name,
                "in_service": name not in muted,
                "last_contact": self.last_contact(name),
                "silent_s": round((now_us - contacts[name][0]) / 1e6) if name in contacts else None,
                "clock_ahead_s": self.wrong_clocks_s.get(name),
                "faults": self.faults(name),
            }
            for name in sorted({*contacts, *self._config.listed_places, *self.out_of_service})
        ]

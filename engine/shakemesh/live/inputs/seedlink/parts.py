"""Dividing the stations among waveform processes, and joining what those say."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from shakemesh.core.runtime.threads import thread_count
from shakemesh.live.inputs.seedlink.messages import (
    NO_DATA,
    REFUSED_ALL,
    EventSpan,
    Resumption,
    WorkerStatus,
)
from shakemesh.live.supervisor import SideProcess

# Each process has a connection of its own to each server, and servers limit those.
_STATIONS_PER_PROCESS = 1500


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

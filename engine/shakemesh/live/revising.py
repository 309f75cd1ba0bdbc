"""From an event's new reports, or from time alone, to its next revision. Nothing is stored here."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags
from shakemesh.impact import verdicts
from shakemesh.impact.evidence import Status
from shakemesh.impact.verdicts import judge
from shakemesh.live.alerts.messages import (
    ALERT,
    Message,
    Told,
    ToldByPlace,
    by_place,
    messages_for,
    numbered,
    provisional_places,
)
from shakemesh.live.events.event_map import EventMap
from shakemesh.live.events.findings import Findings
from shakemesh.live.events.missed import SLACK_S
from shakemesh.live.events.state import EventState
from shakemesh.live.events.timing import Timing
from shakemesh.live.reports import CORRECTION, Report

_LOOK_EVERY_S = 0.2  # while anything is undecided, or a fit lags
_STATUSES_EVERY_S = 2.0  # between revisions in which nothing changes but who is overdue


class Moment(NamedTuple):
    steady_s: float
    wall_us: int
    is_final: bool = False  # no more reports will come


@dataclass(frozen=True)
class Pending:
    """What is kept of an open event between steps. Times are on the steady clock."""

    told: Told
    heard_s: float  # its last report or command
    risen_s: float  # its last higher peak
    published_s: float  # its last revision
    news_s: float  # its last new station or surge
    look_at_s: float | None  # when to judge again, though nothing comes
    provisional: list[Message] = field(default_factory=list)
    failures: int = 0  # in a row
    by_place: ToldByPlace | None = None


@dataclass(frozen=True)
class Revised:
    state: EventState
    findings: Findings
    messages: list[Message]
    pending: Pending
    is_new: bool  # a revision; otherwise the one before stands
    map_changed: bool
    repeats: set[int]  # positions among the reports


def revise(
    held: EventMap,
    state: EventState,
    pending: Pending,
    reports: list[Report],
    now: Moment,
    next_number: int,
    is_commanded: bool = False,
    is_forced: bool = False,
) -> Revised:
    """`held` is at the event's last revision, and is brought to this one.

    There is a new revision if anything has changed, or if it `is_commanded` or `is_forced`.
    """
    now_s = now.steady_s
    held.restate(state.earthquake)
    changes = held.take(reports, now_s)
    timing = _timing(held, state, now_s + (held.config.quiet_s if now.is_final else 0))
    status, is_left_out = timing.statuses()
    is_still_missing = held.arrivals.named(state.excluded_while_missing)
    status[timing.is_excluded & ~is_still_missing] = Status.EXCLUDED
    left_out = {*state.excluded, *held.arrivals.stations.names[is_left_out].tolist()}
    map_changed = held.map(changes, left_out)
    if now.is_final and held.lags:
        held.settle()
        map_changed = True
    map_changed |= held.refit(now_s)

    risen_s = now_s if changes.peak else pending.risen_s
    is_still = now.is_final or now_s - risen_s >= min(SLACK_S, held.config.quiet_s / 2)
    is_corrected = _corrected(held, state, reports, is_commanded)
    evidence = held.evidence(timing, status, is_still, is_corrected)
    places = held.places
    so_far = by_place(pending.told, places, pending.by_place)
    judgement = judge(places, held.place_values(), evidence, so_far.alerts)
    # A place that has been told to be silent does not go back to waiting.
    stays_silent = so_far.is_silenced & (judgement.verdicts == verdicts.WAITING)
    judgement.verdicts[stays_silent] = verdicts.SILENT
    findings = Findings(
        places, judgement.verdicts, so_far.numbers, evidence.stations, evidence.status, is_left_out
    )

    revised = replace(state, revision=state.revision + 1)
    messages = messages_for(held, evidence, judgement, findings, so_far, timing.has_settled)
    if messages:
        messages = numbered(messages, revised, so_far.told, next_number, now.wall_us)
        so_far = by_place(so_far.told.after(messages), places, so_far)
        findings = replace(findings, alerts=so_far.numbers)

    earlier = held.findings
    is_new = bool(map_changed or messages or is_commanded or is_forced or state.error)
    is_new = is_new or not (earlier and findings.has_the_verdicts_of(earlier))
    if not is_new and (timing.has_settled or now_s - pending.published_s >= _STATUSES_EVERY_S):
        is_new = len(findings.rows_changed_since(earlier)) > 0
    if is_new:
        held.findings = findings
        state = replace(
            revised,
            stations=len(held.engine.view().stations),
            open=True,
            error="",
            warnings=held.warnings(),
            alerts=state.alerts + sum(body["type"] == ALERT for body in messages),
        )

    assert held.findings
    is_undecided = bool(
        (held.findings.status == Status.AWAITED).any()
        or (status == Status.AWAITED).any()
        or (findings.verdicts == verdicts.PROVISIONAL).any()
        or (findings.verdicts == verdicts.NO_DATA).any()
    )
    looks_again = held.lags or judgement.unsupported or (is_undecided and not timing.has_settled)
    pending = replace(
        pending,
        told=so_far.told,
        by_place=so_far,
        risen_s=risen_s,
        published_s=now_s if is_new else pending.published_s,
        news_s=max(timing.now_s - timing.still_s, pending.news_s),
        look_at_s=now_s + _LOOK_EVERY_S if looks_again else None,
        provisional=provisional_places(places, judgement),
        failures=0,
    )
    return Revised(
        state,
        held.findings,
        messages,
        pending,
        is_new,
        map_changed or is_commanded,
        changes.repeats,
    )


def _corrected(
    held: EventMap, state: EventState, reports: list[Report], is_commanded: bool
) -> Flags:
    """The stations that this revision corrects, excludes or restores; all, for a new earthquake."""
    names = {report.station for report in reports if report.marks & CORRECTION}
    if is_commanded:
        if state.earthquake != held.state.earthquake:
            return np.ones(len(held.arrivals.stations), bool)
        names |= set(state.excluded) ^ set(held.state.excluded)
    return held.arrivals.named(names)


def _timing(held: EventMap, state: EventState, now_s: float) -> Timing:
    config = held.config
    is_excluded = held.arrivals.named(state.excluded)
    return Timing(held.arrivals, is_excluded, config.shaken_si, config.quiet_s, now_s)

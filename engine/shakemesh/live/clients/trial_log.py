"""From what a trial sent, journalled and received, to each alert's latency and to those lost."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import ShakemeshError
from shakemesh.impact import verdicts
from shakemesh.impact.places import Place, Places
from shakemesh.live.clients.made_up_shaking import MadeUpReadings
from shakemesh.live.reports import Numbered, values_of

STAGES = ("receive", "wait", "compute", "publish", "deliver", "total")

Message = Mapping[str, Any]


@dataclass(frozen=True)
class TrialLog:
    """One earthquake. All times are on one clock."""

    reports: Numbered
    due_us: Floats  # when each of those was to be sent, whether or not it could be
    revisions: Sequence[Message]  # in order, as the stream gave them
    alerts: Sequence[Message]  # as journalled
    arrived_us: Mapping[str, int]  # at the receiver, by id


def alert_samples(trace: TrialLog, places: Places, ignored: Collection[str] = ()) -> pd.DataFrame:
    """Milliseconds by stage, for each alert that arrived.

    It is timed from the earliest report that can have caused it, so doubt counts against the
    service. `ignored` are stations that are not in the map.
    """
    revisions = {(x["event"], x["revision"]): x for x in trace.revisions}
    ends = sorted({0, *(x["sequence"] for x in trace.revisions)})
    first_with = {x["sequence"]: x for x in reversed(trace.revisions)}
    sequences = [sequence for sequence, _ in trace.reports]
    crossings = _first_crossings(trace, places, ignored)
    rows = []
    for alert in trace.alerts:
        crossing = crossings.pop((alert["kind"], alert["name"]), None)
        if alert["id"] not in trace.arrived_us:
            continue
        revision = revisions.get((alert["event"], alert["revision"]))
        if revision is None:
            raise ShakemeshError("the service's stream left out a revision, so no stage is known")
        causes = [] if crossing is None else [crossing]
        end = bisect_right(sequences, revision["sequence"])
        took_reports = first_with[revision["sequence"]] is revision
        if took_reports:
            start = bisect_right(sequences, ends[ends.index(revision["sequence"]) - 1])
            causes.append(start + int(np.argmin(trace.due_us[start:end])))
        if alert["basis"] == verdicts.SETTLED or not took_reports:  # it waited for time to pass
            named = {station["station"] for station in alert["stations"]}
            earlier = (
                row for row in reversed(range(end)) if trace.reports[row][1].station in named
            )
            causes.append(next(earlier))
        cause = min(causes, key=trace.due_us.__getitem__)
        # The times at which the stages begin and end, in the order of STAGES.
        marks_us = [trace.due_us[cause], trace.reports[cause][1].received_us]
        marks_us += [revision[f"{mark}_us"] for mark in ("started", "computed", "published")]
        marks_us.append(trace.arrived_us[alert["id"]])
        # Threads stamp these, so a later stage may be stamped first.
        spans_ms = np.diff(np.minimum.accumulate(marks_us[::-1])[::-1]) / 1e3
        sent_s = (marks_us[0] - trace.due_us.min()) / 1e6
        rows.append(
            [alert["kind"], alert["name"], alert["basis"], sent_s, *spans_ms, sum(spans_ms)]
        )
    return pd.DataFrame(rows, columns=["kind", "name", "basis", "sent_s", *STAGES])


def lost_alerts(
    trace: TrialLog, places: Places, sent: MadeUpReadings, ignored: Collection[str] = ()
) -> list[str]:
    """The places of alerts that fired but never arrived, and the zones that had to fire but did
    not. That needs nothing of the service: a station in the zone sent more than its threshold.
    """
    lost = [alert["name"] for alert in trace.alerts if alert["id"] not in trace.arrived_us]
    fired = {(alert["kind"], alert["name"]) for alert in trace.alerts}
    stations = sent.stations
    zones, rows = places.zones_holding(stations["lon"].to_numpy(), stations["lat"].to_numpy())
    names = stations["station"].tolist()
    for zone, row in zip(zones.tolist(), rows.tolist(), strict=True):
        limit = places.limits[zone]
        if places.keys[zone] in fired or names[row] in ignored or limit.column not in sent.columns:
            continue
        if sent.values[row, sent.columns.index(limit.column)] >= limit.value:
            lost.append(places.keys[zone][1])
            fired.add(places.keys[zone])
    return lost


def _first_crossings(trace: TrialLog, places: Places, ignored: Collection[str]) -> dict[Place, int]:
    """For each zone, the row of the first report from inside it that reached its threshold."""
    reports = [report for _, report in trace.reports]
    if not reports:
        return {}
    zones, rows = places.zones_holding(*np.array([report.position for report in reports]).T)
    values = {column: values_of(reports, column)[0] for column in places.by_column}
    found: dict[Place, int] = {}
    for pair in np.argsort(trace.due_us[rows], kind="stable"):
        limit = places.limits[zones[pair]]
        row = int(rows[pair])
        if reports[row].station not in ignored and limit.is_reached_by(values[limit.column][row]):
            found.setdefault(places.keys[zones[pair]], row)
    return found

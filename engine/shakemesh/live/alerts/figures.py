"""A place's row in messages and routes: the revision's verdict, beside figures from its map."""

import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.table import Column
from shakemesh.impact.evidence import Status
from shakemesh.impact.places import ZONE, Surroundings
from shakemesh.impact.thresholds import VERDICTS
from shakemesh.impact.zones import zone_figures
from shakemesh.live.events.findings import Findings


class Peaks(NamedTuple):
    """In one measure."""

    values: Any  # on the mesh, or at the facilities; None if the measure is not mapped
    readings: Floats  # at the stations of the findings
    is_estimate: bool  # at every station


class HasPeaks(Protocol):
    def peaks_of(self, kind: str, column: Column) -> Peaks: ...


def figures_of(
    source: HasPeaks, around: Surroundings, findings: Findings, wanted: Iterable[int]
) -> dict[int, dict[str, Any]]:
    """By each place's position in `findings.places`."""
    places = findings.places
    peaks_of = cache(source.peaks_of)
    is_mapped = ~findings.is_left_out & ~np.isin(findings.status, (Status.DEAD, Status.EXCLUDED))
    rows = {}
    for index in wanted:
        kind, name = places.keys[index]
        limit = places.limits[index]
        peaks = peaks_of(kind, limit.column)
        row = {"kind": kind, "name": name, "estimated": peaks.is_estimate}
        row["verdict"] = VERDICTS[findings.verdicts[index]]
        if kind == ZONE:
            inside = around.rows[around.zones == index]
            inside = inside[is_mapped[inside]]
            inside = inside[np.argsort(findings.stations.names[inside])]
            row |= zone_figures(
                places.footprints[index],
                places.patches[index],
                limit,
                peaks.values,
                peaks.readings[inside],
                findings.stations.names[inside].tolist(),
            )[0]
        else:
            assert places.facilities
            point = index - len(places.zones)
            row |= {
                "measure": limit.column.name,
                "threshold": limit.value,
                "max": math.nan if peaks.values is None else float(peaks.values[point]),
                "lon": float(places.facilities.lon[point]),
                "lat": float(places.facilities.lat[point]),
            }
        rows[index] = row
    return rows

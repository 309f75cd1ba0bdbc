"""The people at each intensity class, in all and by zone.

Each populated cell is cut into pieces, and the people of a piece take the class of the map's cell
that it lies in. Those where the map has no value are counted too, in classes of their own.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, hstack

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.measures import intensity
from shakemesh.core.measures.products import INTENSITY, MMI, MMI_FROM
from shakemesh.core.measures.table import Column
from shakemesh.impact import pieces
from shakemesh.impact.assets import Population
from shakemesh.impact.shaking import CellReader, MapPlanes
from shakemesh.impact.zone_shares import ZoneShares

Scale = Literal["jma", "mmi"]
OUTSIDE = "outside"  # beyond the map's edge
NO_VALUE = "no_value"  # on a cell of the map that has no value
UNMAPPED = (OUTSIDE, NO_VALUE)


@dataclass(frozen=True)
class Exposure:
    scale: Scale
    estimated_from: str
    classes: tuple[str, ...]  # the weakest first, then UNMAPPED
    in_all: Floats
    by_zone: Floats  # zones x classes


def columns_for(scale: Scale | None) -> tuple[Column, ...]:
    """Those that can give the classes. MMI is estimated only if it is asked for by name."""
    return {"jma": (INTENSITY,), "mmi": (MMI, *MMI_FROM), None: (INTENSITY, MMI)}[scale]


def require_scale(scale: Scale | None, has: Collection[Column]) -> None:
    if not any(column in has for column in columns_for(scale)):
        can_estimate = any(column in has for column in MMI_FROM)
        raise InputError(
            f"people are counted by {'MMI' if scale == 'mmi' else 'JMA intensity'}, which the map "
            f"lacks; it has {some_of((column.name for column in has), 12) or 'no measure yet'}"
            + (". --scale mmi estimates MMI from the peak motion" if can_estimate else "")
        )


class PlacedPeople:
    """A population on one mesh."""

    def __init__(self, population: Population, mesh: Mesh, zones: ZoneShares) -> None:
        cell = []
        people = []
        shares = []
        self._far_away = 0.0
        for part in population.parts:
            cells, far_away = part.near(zones.box)
            self._far_away += far_away
            if cells.corners.shape[1] == 1:
                cut = pieces.of_points(cells.corners[:, 0], mesh)
            else:
                cut = pieces.of_cells(cells.corners, mesh)
            cell.append(cut.cell)
            people.append(cells.people[cut.whole_of] * cut.share)
            shares.append(zones.of(cut))
        self._cells = CellReader(np.concatenate(cell), mesh)
        self._people = np.concatenate(people)
        self._shares: Any = hstack(shares, format="csr")

    def exposure(self, shaking: MapPlanes, scale: Scale | None) -> Exposure:
        column = _column_to_count_by(shaking, scale)
        plane = shaking.planes[column]
        values = self._cells.read(plane.values)
        estimated_from = plane.estimated_from
        if column in MMI_FROM:
            values = MMI_FROM[column](values)
            estimated_from = column.name
        if column == INTENSITY:
            names = intensity.CLASS_NAMES
            index = intensity.class_index(values)
        else:
            names = intensity.MMI_CLASS_NAMES
            index = np.searchsorted(intensity.MMI_CLASS_STARTS, values, side="right")
        outside_class = len(names)
        no_value_class = len(names) + 1
        index[np.isnan(values)] = no_value_class
        index[self._cells.is_outside] = outside_class
        classes = (*names, *UNMAPPED)
        count = len(index)
        by_class = csr_array((self._people, index, np.arange(count + 1)), (count, len(classes)))
        in_all: Floats = by_class.sum(axis=0)
        by_zone = (self._shares @ by_class).toarray()
        in_all[outside_class] += self._far_away
        by_zone[-1, outside_class] += self._far_away  # the last row is for what lies in no zone
        used: Scale = "jma" if column == INTENSITY else "mmi"
        return Exposure(used, estimated_from, classes, in_all, by_zone)


def _column_to_count_by(shaking: MapPlanes, scale: Scale | None) -> Column:
    """Unasked, a measured intensity goes first. A map has an estimate of MMI only by request."""
    there = [column for column in columns_for(scale) if column in shaking.planes]
    if scale is None and len(there) > 1 and shaking.planes[INTENSITY].estimated_from:
        return MMI
    return there[0]

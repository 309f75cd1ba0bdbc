"""The planes of a map that an assessment reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.maps import columns_of, mesh_of
from shakemesh.core.measures.table import Column
from shakemesh.impact.pieces import OUTSIDE

_ROWS_AT_ONCE = 1024  # of the mesh, in one read


class Plane(NamedTuple):
    """One measure over the whole mesh."""

    values: Any  # an array, or a variable that is read as it is indexed
    sigma: Any = None
    estimated_from: str = ""


@dataclass(frozen=True)
class MapPlanes:
    mesh: Mesh
    planes: Mapping[Column, Plane]
    has: tuple[Column, ...]  # all that the map has, of which `planes` may be a part

    @classmethod
    def of(cls, result: xr.Dataset) -> "MapPlanes":
        mesh = mesh_of(result)
        if mesh is None:
            raise InputError("impact needs a map on a mesh, not on the points of `map --at`")
        planes = {
            x.column: Plane(
                x.values.variable, None if x.sigma is None else x.sigma.variable, x.estimated_from
            )
            for x in columns_of(result)
        }
        return cls(mesh, planes, tuple(planes))


class CellReader:
    """Reads the same cells from any plane, a band of rows at a time: a map may exceed memory."""

    def __init__(self, cell: Ints, mesh: Mesh) -> None:
        self.is_outside = cell == OUTSIDE
        distinct, self._index = np.unique(cell, return_inverse=True)
        self._row, self._column = np.divmod(distinct, mesh.shape[1])
        self._tops = range(0, mesh.shape[0], _ROWS_AT_ONCE)

    def read(self, plane: Any) -> Floats:
        """NaN outside the map."""
        values = np.full(len(self._row), np.nan)
        for top in self._tops:
            part = slice(*np.searchsorted(self._row, [top, top + _ROWS_AT_ONCE]))
            row = self._row[part] - top
            column = self._column[part]
            if len(row):
                left = column.min()
                band = np.asarray(plane[top : top + row[-1] + 1, left : column.max() + 1])
                values[part] = band[row, column - left]
        return values[self._index]

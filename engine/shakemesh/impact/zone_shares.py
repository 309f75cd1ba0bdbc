"""How much of each piece of a line or a populated cell lies in each zone.

Zones are split into small tiles, which are put into a spatial index. Each whole (a point, a
segment or a populated cell) is looked up in it first, and most lie inside one tile or none. Only
the pieces of the wholes that cross a border are intersected exactly.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import shapely
from scipy.sparse import csr_array, vstack
from shapely.affinity import translate

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.geometry.geodesy import wrap_near
from shakemesh.core.geometry.mesh import Box, Mesh
from shakemesh.impact.limits import (
    require_room_for_overlaps,
)
from shakemesh.impact.pieces import Pieces, middle_lon
from shakemesh.impact.thresholds import EVERYWHERE, NO_ZONE, Zones

# Zones are moved by a hundredth of a millimetre, so that what lies on a shared border is in one.
_NUDGE_DEGREES = (-1e-10, -1.3e-10)
_NEGLIGIBLE_SHARE = 1e-5  # a share this near to 0 or 1 comes from rounding
_MOST_VERTICES = 200  # of one tile
_WIDEST_DEGREES = 30  # of one tile, so that it can be moved by 360° as a whole
_BATCH = 200_000  # shapes that are made at once, which bounds memory


class ZoneShares:
    """The last row is for what lies in no zone: without zones, for everything."""

    def __init__(self, zones: Zones | None, mesh: Mesh) -> None:
        listed = zones.zones if zones else ()
        self.names = [*(zone.name for zone in listed), NO_ZONE if zones else EVERYWHERE]
        self._areas = [zone.area for zone in listed]
        self._mesh = mesh
        self._tiles = _ZoneTiles(self._areas, mesh)

    @property
    def box(self) -> Box:
        """Round the mesh and every zone."""
        west, south, east, north = shapely.total_bounds(
            [shapely.box(*self._mesh.bbox), *self._tiles.shapes]
        )
        return west, south, east, north

    def of(self, pieces: Pieces) -> Any:
        """A sparse matrix of zones x pieces."""
        if not self._areas:
            return csr_array(np.ones((1, len(pieces.cell))))
        require_room_for_overlaps(self._areas, len(pieces.cell), self._mesh)
        shares = self._tiles.shares(pieces)
        covered = shares.sum(axis=0)
        used = [self._areas[zone] for zone in np.flatnonzero(shares.sum(axis=1))]
        if len(used) > 1 and (shares.data < 1).any():
            union = shapely.union_all(used)
            if shapely.area(used).sum() > union.area * (1 + 1e-9):  # zones overlap
                covered = _ZoneTiles([union], self._mesh).shares(pieces).sum(axis=0)
        rest = np.where(covered > 1 - _NEGLIGIBLE_SHARE, 0, 1 - covered)
        return vstack([shares, csr_array(rest[None])], format="csr")


class _ZoneTiles:
    """Areas in parts of few vertices, since the time to cut a piece grows with them."""

    def __init__(self, areas: list[Any], mesh: Mesh) -> None:
        tiles = [(number, tile) for number, area in enumerate(areas) for tile in _split(area)]
        self._count = len(areas)
        self._area_of = np.array([n for n, _ in tiles], dtype=np.int64)
        self.shapes = np.array([_moved(tile, mesh) for _, tile in tiles], dtype=object)
        shapely.prepare(self.shapes)
        self._tree = shapely.STRtree(self.shapes)

    def shares(self, pieces: Pieces) -> Any:
        """Most wholes lie within one tile. Only the pieces of the others are looked at."""
        count = len(pieces.cell)
        wholes = pieces.wholes
        tile, whole, share = self._overlaps(
            np.arange(len(wholes)), lambda some: wholes[some], False
        )
        is_cut = np.zeros(len(wholes), bool)
        is_cut[whole[share < 1]] = True
        kept = ~is_cut[whole]
        of_wholes = csr_array(
            (share[kept], (self._area_of[tile[kept]], whole[kept])), (self._count, len(wholes))
        )
        to_pieces = csr_array(
            (np.ones(count), (pieces.whole_of, np.arange(count))), (len(wholes), count)
        )
        tile, piece, share = self._overlaps(
            np.flatnonzero(is_cut[pieces.whole_of]), pieces.corners, True
        )
        of_pieces = csr_array((share, (self._area_of[tile], piece)), (self._count, count))
        of_pieces.data[of_pieces.data < _NEGLIGIBLE_SHARE] = 0
        of_pieces.data[of_pieces.data > 1 - _NEGLIGIBLE_SHARE] = 1
        return of_wholes @ to_pieces + of_pieces

    def _overlaps(
        self, items: Ints, corners_of: Callable[[Ints], Floats], exactly: bool
    ) -> tuple[Ints, Ints, Floats]:
        """Each tile and item that meet, and the item's share: 0 for a part, unless `exactly`."""
        found: list[tuple[Any, Any, Any]] = [(items[:0], items[:0], np.empty(0))]
        for start in range(0, len(items), _BATCH):
            batch = items[start : start + _BATCH]
            corners = corners_of(batch)
            shapes = shapes_of(corners)
            item, tile = self._tree.query(shapes)
            meets = shapely.intersects(self.shapes[tile], shapes[item])
            item = item[meets]
            tile = tile[meets]
            share = np.ones(len(item))
            if corners.shape[1] > 1:
                cut = ~shapely.contains_properly(self.shapes[tile], shapes[item])
                share[cut] = _share(shapes[item[cut]], self.shapes[tile[cut]]) if exactly else 0
            found.append((tile, batch[item], share))
        tiles, met, shares = (np.concatenate(part) for part in zip(*found, strict=True))
        return tiles, met, shares


def _share(shapes: Any, tiles: Any) -> Floats:
    size = shapely.area if shapely.get_dimensions(shapes[:1]).sum() == 2 else shapely.length
    return np.asarray(size(shapely.intersection(shapes, tiles)) / np.maximum(size(shapes), 1e-300))


def _split(area: Any) -> Iterator[Any]:
    """The area in tiles, by halving its longer side until each is small enough."""
    for part in shapely.get_parts(area):
        if part.area == 0:
            continue
        west, south, east, north = part.bounds
        is_simple = shapely.get_num_coordinates(part) <= _MOST_VERTICES or part.length < 1e-4
        if is_simple and east - west <= _WIDEST_DEGREES:
            yield part
            continue
        x = (west + east) / 2
        y = (south + north) / 2
        if east - west > north - south:
            halves = (west, south, x, north), (x, south, east, north)
        else:
            halves = (west, south, east, y), (west, y, east, north)
        for half in halves:
            yield from _split(part & shapely.box(*half))


def _moved(tile: Any, mesh: Mesh) -> Any:
    """With longitudes numbered as the mesh's are, and nudged."""
    middle = middle_lon(tile.bounds)
    turn = 360 * round((float(wrap_near(middle, middle_lon(mesh.bbox))) - middle) / 360)
    return translate(tile, turn + _NUDGE_DEGREES[0], _NUDGE_DEGREES[1])


def shapes_of(corners: Floats) -> Any:
    if corners.shape[1] == 1:
        return shapely.points(corners[:, 0])
    return shapely.linestrings(corners) if corners.shape[1] == 2 else shapely.polygons(corners)

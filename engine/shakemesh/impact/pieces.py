"""Lines and populated cells as pieces, each in one cell of a map and shared among zones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.sparse import csr_array, vstack
from shapely.affinity import translate

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.geometry.geodesy import distance_km, wrap_near
from shakemesh.core.geometry.mesh import Axis, Box, Mesh
from shakemesh.impact.assets import Lines
from shakemesh.impact.limits import (
    STRAIGHT_DEGREES,
    require_room_for_overlaps,
    require_room_for_pieces,
)
from shakemesh.impact.thresholds import EVERYWHERE, NO_ZONE, Zones

# --------------------------------------------------------------------------------------------------
# Cutting lines and populated cells into pieces that each lie in one cell of a map.
#
# A "whole" is a point, a short straight segment or a four-sided cell. A cut is given by the whole
# that it belongs to, and by how far along it is, from 0 to 1. Sorting the cuts gives the spans
# between them. A segment's spans are its pieces. A cell is cut along both of its sides, called u
# and v, and each pair of spans is a piece. A piece lies in the map's cell that holds its middle.


OUTSIDE = -1
_SLIVER = 1e-6  # of a cell: an end that lies on an edge must not reach over it
# Where two meshes do not line up, cells are cut evenly into samples.
_MOST_SAMPLES_ACROSS = 16  # across the smaller of the two cells
_MOST_SAMPLES = 2_000_000  # in all; beyond it the samples are made coarser


@dataclass(frozen=True)
class Pieces:
    """Of wholes: points, straight segments or four-sided cells. Corners are in degrees."""

    wholes: Floats  # wholes x (1, 2 or 4 corners) x (lon, lat)
    whole_of: Ints  # for each piece, in rising order
    share: Floats  # of its whole
    cell: Ints  # numbered row by row, or OUTSIDE
    corners: Callable[[Ints], Floats]  # of some pieces; few are ever needed


def of_points(lonlat: Floats, mesh: Mesh) -> Pieces:
    wholes = _wrapped_to_mesh(lonlat[:, None], mesh)
    count = len(lonlat)
    cell = _cell_at(lonlat, mesh)
    return Pieces(wholes, np.arange(count), np.ones(count), cell, lambda some: wholes[some])


def segments_of(lines: Lines) -> tuple[Floats, Ints, Floats]:
    """Short straight segments: their ends, the asset of each, and its length in km."""
    first = np.flatnonzero(lines.part_of[1:] == lines.part_of[:-1])
    start = lines.lonlat[first]
    step = lines.lonlat[first + 1] - lines.lonlat[first]
    step[:, 0] = wrap_near(step[:, 0], 0)
    counts = np.ceil(np.abs(step).max(axis=1) / STRAIGHT_DEGREES).clip(1).astype(np.int64)
    which, place = _owners_and_places(counts)
    step = (step / counts[:, None])[which]
    start = start[which] + place[:, None] * step
    length_km = distance_km(*start.T, *(start + step).T)
    asset_of = lines.asset_of[lines.part_of[first]][which]
    return np.stack([start, start + step], axis=1), asset_of, length_km


def of_segments(ends: Floats, mesh: Mesh) -> Pieces:
    """Each is cut wherever it crosses an edge of the mesh."""
    wholes = _wrapped_to_mesh(ends, mesh)
    near = np.flatnonzero(reach_into(wholes, mesh.bbox))
    x, y = mesh.to_xy(wholes[near, :, 0], wholes[near, :, 1])
    cuts = [_crossings(x[:, 0], x[:, 1], mesh.x_axis), _crossings(y[:, 0], y[:, 1], mesh.y_axis)]
    which, along = (np.concatenate(part) for part in zip(*cuts, strict=True))
    whole_of, low, high = _spans(len(wholes), near[which], along)

    def point(some: Any, fraction: Floats) -> Floats:
        start = wholes[whole_of[some], 0]
        end = wholes[whole_of[some], 1]
        return np.asarray(start + fraction[some, None] * (end - start))

    cell = _cell_at(point(slice(None), (low + high) / 2), mesh)
    return Pieces(
        wholes,
        whole_of,
        high - low,
        cell,
        lambda some: np.stack([point(some, low), point(some, high)], axis=1),
    )


def of_cells(corners: Floats, mesh: Mesh) -> Pieces:
    """Cut at the mesh's own edges if both run along meridians and parallels; else finely."""
    wholes = _wrapped_to_mesh(corners, mesh)
    near = np.flatnonzero(reach_into(wholes, mesh.bbox))
    x, y = mesh.to_xy(wholes[near, :, 0], wholes[near, :, 1])
    has_upright_sides = np.allclose(x[:, 0], x[:, 3], rtol=0, atol=1e-9)
    if has_upright_sides and np.allclose(y[:, 0], y[:, 1], rtol=0, atol=1e-9):
        columns_met = _cells_met(x[:, 0], x[:, 1], mesh.x_axis)
        rows_met = _cells_met(y[:, 0], y[:, 3], mesh.y_axis)
        _require_room_for_cells(columns_met * rows_met, mesh)
        cuts = [
            _crossings(x[:, 0], x[:, 1], mesh.x_axis),
            _crossings(y[:, 0], y[:, 3], mesh.y_axis),
        ]
    else:
        sides = _samples_along(x / float(mesh.x_axis.step), y / float(mesh.y_axis.step))
        _require_room_for_cells(sides[0] * sides[1].astype(float), mesh)
        cuts = [_even_cuts(counts) for counts in sides]
    (u_which, u_along), (v_which, v_along) = cuts
    u_of, u_low, u_high = _spans(len(wholes), near[u_which], u_along)
    v_of, v_low, v_high = _spans(len(wholes), near[v_which], v_along)
    across = np.bincount(u_of)
    up = np.bincount(v_of)
    whole_of, place = _owners_and_places(across * up)
    # Each piece's span along u and along v, as indices into the arrays of spans.
    u = (np.cumsum(across) - across)[whole_of] + place % across[whole_of]
    v = (np.cumsum(up) - up)[whole_of] + place // across[whole_of]

    def point(some: Any, all_s: Floats, all_t: Floats) -> Floats:
        s = all_s[u[some], None]
        t = all_t[v[some], None]
        whole = whole_of[some]
        bottom = wholes[whole, 0] * (1 - s) + wholes[whole, 1] * s
        top = wholes[whole, 3] * (1 - s) + wholes[whole, 2] * s
        return np.asarray(bottom * (1 - t) + top * t)

    ring = ((u_low, v_low), (u_high, v_low), (u_high, v_high), (u_low, v_high))
    return Pieces(
        wholes,
        whole_of,
        (u_high - u_low)[u] * (v_high - v_low)[v],
        _cell_at(point(slice(None), (u_low + u_high) / 2, (v_low + v_high) / 2), mesh),
        lambda some: np.stack([point(some, s, t) for s, t in ring], axis=1),
    )


def shapes_of(corners: Floats) -> Any:
    if corners.shape[1] == 1:
        return shapely.points(corners[:, 0])
    return shapely.linestrings(corners) if corners.shape[1] == 2 else shapely.polygons(corners)


def middle_lon(box: Box) -> float:
    return (box[0] + box[2]) / 2


def reach_into(corners: Floats, box: Box) -> Flags:
    """With a margin, since the box of a projected mesh is found from samples of its outline."""
    west, south, east, north = np.add(box, [-0.01, -0.01, 0.01, 0.01])
    lon = wrap_near(corners[..., 0], middle_lon(box))
    lat = corners[..., 1]
    is_torn = np.ptp(lon, axis=1) > 180  # it straddles the meridian opposite the box
    is_within = (lon.max(axis=1) >= west) & (lon.min(axis=1) <= east) & ~is_torn
    return np.asarray(is_within & (lat.max(axis=1) >= south) & (lat.min(axis=1) <= north))


def _wrapped_to_mesh(corners: Floats, mesh: Mesh) -> Floats:
    """With longitudes numbered as the mesh's are, and no whole torn at 180°."""
    moved = corners.copy()
    first = wrap_near(corners[:, :1, 0], middle_lon(mesh.bbox))
    moved[..., 0] -= 360 * np.round((moved[..., 0] - first) / 360)
    return moved


def _cell_at(lonlat: Floats, mesh: Mesh) -> Ints:
    row, column = mesh.locate(*lonlat.T)
    return np.where(row < 0, OUTSIDE, row * mesh.shape[1] + column)


def _owners_and_places(counts: Ints) -> tuple[Ints, Ints]:
    """For [2, 3]: whose each item is, 0 0 1 1 1, and its place there, 0 1 0 1 2."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]


def _require_room_for_cells(counts: Floats, mesh: Mesh) -> None:
    job = f"the population on a mesh of {mesh!r}"
    require_room_for_pieces(counts.sum(), job, "Choose a larger cell or a smaller bbox")


def _edges_between(start: Floats, end: Floats, axis: Axis) -> tuple[Floats, Floats]:
    """The first edge of the axis that each stretch crosses, and how many. All are in cells."""
    first = np.ceil(np.minimum(start, end) + _SLIVER).clip(0)
    last = np.floor(np.maximum(start, end) - _SLIVER).clip(None, axis.count)
    return first, (last - first + 1).clip(0)


def _in_cells(position: Floats, axis: Axis) -> Floats:
    return axis.steps_to(position) - axis.first


def _cells_met(start: Floats, end: Floats, axis: Axis) -> Floats:
    return 1 + _edges_between(_in_cells(start, axis), _in_cells(end, axis), axis)[1]


def _crossings(start: Floats, end: Floats, axis: Axis) -> tuple[Ints, Floats]:
    """Which stretches cross an edge of the axis, and at what fraction of their length."""
    start = _in_cells(start, axis)
    end = _in_cells(end, axis)
    first, counts = _edges_between(start, end, axis)
    which, place = _owners_and_places(counts.astype(np.int64))
    return which, (first[which] + place - start[which]) / (end - start)[which]


def _samples_along(x: Floats, y: Floats) -> list[Ints]:
    """Each of the two sides of cells whose corners are given in map cells."""
    sides = [np.hypot(x[:, end] - x[:, 0], y[:, end] - y[:, 0]).clip(1) for end in (1, 3)]
    density = np.clip(np.sqrt(_MOST_SAMPLES / (sides[0] * sides[1]).sum()), 1, _MOST_SAMPLES_ACROSS)
    return [np.ceil(side * density).astype(np.int64) for side in sides]


def _even_cuts(counts: Ints) -> tuple[Ints, Floats]:
    """Like `_crossings`, into so many equal parts."""
    which, place = _owners_and_places(counts - 1)
    return which, (place + 1) / counts[which]


def _spans(count: int, which: Ints, along: Floats) -> tuple[Ints, Floats, Floats]:
    """The spans that these cuts leave of `count` stretches from 0 to 1."""
    which = np.append(np.arange(count), which)
    low = np.append(np.zeros(count), along)
    order = np.lexsort((low, which))
    which = which[order]
    low = low[order]
    high = np.where(np.diff(which, append=-1) == 0, np.roll(low, -1), 1.0)
    kept = high > low  # a line through a cell's corner is cut there twice
    return which[kept], low[kept], high[kept]


# --------------------------------------------------------------------------------------------------
# How much of each piece lies in each zone.
#
# Zones are split into small tiles, which are put into a spatial index. Each whole (a point, a
# segment or a populated cell) is looked up in it first, and most lie inside one tile or none. Only
# the pieces of the wholes that cross a border are intersected exactly.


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

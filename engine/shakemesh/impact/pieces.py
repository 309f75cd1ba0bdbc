"""Cutting lines and populated cells into pieces that each lie in one cell of a map.

A "whole" is a point, a short straight segment or a four-sided cell. A cut is given by the whole
that it belongs to, and by how far along it is, from 0 to 1. Sorting the cuts gives the spans
between them. A segment's spans are its pieces. A cell is cut along both of its sides, called u
and v, and each pair of spans is a piece. A piece lies in the map's cell that holds its middle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from shakemesh.core.arrays import Flags, Floats, Ints
from shakemesh.core.geometry.geodesy import distance_km, wrap_near
from shakemesh.core.geometry.mesh import Axis, Box, Mesh
from shakemesh.impact.assets import Lines
from shakemesh.impact.limits import (
    STRAIGHT_DEGREES,
    require_room_for_pieces,
)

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

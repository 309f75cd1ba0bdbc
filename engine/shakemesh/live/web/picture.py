"""The dashboard's picture of a map, or of a part of it, and its colours.

The colours never follow the data, so one colour always means one value. The cells under a box are
given their colours' numbers, and warped to Web Mercator in a grid of pieces, each of which Pillow
stretches linearly. The result is a PNG with a palette.

1/r² spreads the first few readings over the whole mesh. The map keeps those values, but the picture
is grey where the shaking has not yet arrived, or not yet been heard from.
"""

import base64
import io
import math
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from PIL import Image

from shakemesh.core.arrays import Flags, Floats, Floats32, Ints
from shakemesh.core.geometry.geodesy import east_north_up
from shakemesh.core.geometry.mesh import Axis, Box, Mesh
from shakemesh.core.measures.table import Column, Measure
from shakemesh.impact.evidence import Layout, Status, positions_km
from shakemesh.impact.thresholds import Threshold
from shakemesh.live.events.findings import Findings
from shakemesh.writers.drawing.colours import Scale, scale_for

# Lightness falls all the way, so the order survives colour blindness.
_COLOURS = (
    "#F7F9F4", "#EEF4D2", "#FBEFA5", "#FCD968", "#FAB646", "#F38B35",
    "#E45C30", "#C62F3D", "#981650", "#641259", "#2E0B45",
)  # fmt: skip
_MOST_MARKS = 3  # thresholds that are marked on the legend
_MOST_BLOCKS = 200  # along a side of the mesh; each is some 5 pixels of a wall screen
_LONE_REACH_KM = 5.0  # of a station that has no neighbour, as for an alert
_SPACING_SAMPLES = 50  # stations, at most, from which the usual spacing is taken
_MOST_CELLS = 1600  # along a side; of more, only every nth is taken
_MOST_PIXELS = 1120  # along a side
UNKNOWN_COLOUR = "#8F9BA8"  # no scale has a grey
_MERCATOR_LIMIT = 85.0  # degrees of latitude, where Web Mercator ends
_PIECES = 16  # a side; within one, the projection is taken as linear
_LEAST_PIECE_PIXELS = 40  # along a side, so that the edges of a few large cells fall in place


def marks_for(column: Column, limits: Iterable[Threshold]) -> list[float]:
    """The commonest thresholds on this column."""
    counts = Counter(x.value for x in limits if x.column == column and not math.isnan(x.value))
    return [value for value, _ in counts.most_common(_MOST_MARKS)]


def fixed_scale(column: Column, marks: list[float]) -> Scale:
    """The break nearest each threshold is moved onto it."""
    if not column.measure.dashboard_breaks:
        return scale_for(column.measure.colours, 0, 1)  # an intensity's classes ignore the range
    starts = [float(start) for start in column.measure.dashboard_breaks]
    for mark in marks:
        if mark not in starts:
            free = [start for start in starts if start not in marks]
            nearest = min(free, key=lambda start: abs(math.log(start / mark)))
            starts[starts.index(nearest)] = mark
    return Scale((0.0, *sorted(starts), math.inf), _COLOURS)


def legend(scale: Scale, marks: list[float]) -> dict[str, Any]:
    """Each colour is labelled with its class, or else with the value at which it starts."""
    return {
        "colours": scale.colours,
        "has_classes": bool(scale.class_names),
        "labels": scale.class_names or ["", *(f"{start:g}" for start in scale.edges[1:-1])],
        "marks": [{"band": int(scale.band_of(mark)), "value": mark} for mark in marks],
    }


def units_and_classes(measure: Measure) -> dict[str, Any]:
    """What the page needs to write a value: its unit, and an intensity's classes."""
    scale = scale_for(measure.colours, 1, 100)
    if not scale.class_names:
        return {"unit": measure.unit}
    classes = {"names": scale.class_names, "starts": scale.edges[1:-1], "rounding": scale.rounding}
    return {"unit": "", "classes": classes}


class UnknownGround(NamedTuple):
    """Whether the shaking is not yet known, in square blocks of the mesh's cells."""

    blocks: Flags
    cells_a_block: int

    def at(self, rows: Ints, columns: Ints) -> Flags:
        """For every pair of one of these rows and one of these columns of the mesh."""
        return self.blocks[rows // self.cells_a_block][:, columns // self.cells_a_block]


def unknown_ground(mesh: Mesh, findings: Findings, may_spread: bool) -> UnknownGround | None:
    """Where the nearest station is still awaited. None if there is no such ground.

    `may_spread` says that stations which the service does not know of may yet report. All that lies
    beyond those that have is then unknown as well.
    """
    is_awaited = findings.status == Status.AWAITED
    if not (is_awaited.any() or may_spread):
        return None
    cells_a_block, blocks_km = _blocks(mesh)
    is_unknown = np.zeros(blocks_km.shape[:2], bool)
    if is_awaited.any():
        is_in_service = findings.status != Status.EXCLUDED
        nearest = _nearest_stations(mesh, findings.stations, is_in_service.tobytes())
        is_unknown |= is_awaited[nearest]
    is_heard = np.isin(findings.status, (Status.USED, Status.LOWER_BOUND))
    if may_spread and is_heard.any():
        is_unknown |= _is_beyond(findings.stations, is_heard, blocks_km)
    return UnknownGround(is_unknown, cells_a_block) if is_unknown.any() else None


@lru_cache(maxsize=2)
def _blocks(mesh: Mesh) -> tuple[int, Floats]:
    """The cells along a block's side, and the position of each block's middle."""
    side = math.ceil(max(mesh.shape) / _MOST_BLOCKS)
    x = mesh.x_axis.position(np.arange(0, mesh.shape[1], side) + (side - 1) / 2)
    y = mesh.y_axis.position(np.arange(0, mesh.shape[0], side) + (side - 1) / 2)
    lon, lat = mesh.to_lonlat(*np.meshgrid(x, y))
    return side, positions_km(lon.ravel(), lat.ravel()).reshape(len(y), len(x), 3)


@lru_cache(maxsize=4)
def _nearest_stations(mesh: Mesh, stations: Layout, among: bytes) -> Ints:
    """Of each block. `among` flags the stations that count, as bytes so that it can be a key."""
    blocks_km = _blocks(mesh)[1]
    nearest = stations.nearest(blocks_km.reshape(-1, 3), 1, np.frombuffer(among, bool))
    return nearest.rows.reshape(blocks_km.shape[:2])


def _is_beyond(stations: Layout, is_heard: Flags, blocks_km: Floats) -> Flags:
    """Whether each block is outside these stations' outline, by more than their usual spacing."""
    heard_km = stations.km[is_heard]
    spacing_km = _LONE_REACH_KM
    if len(heard_km) > 1:
        sample_km = heard_km[:: len(heard_km) // _SPACING_SAMPLES + 1]
        spacing_km = float(np.median(stations.nearest(sample_km, 2, is_heard).km[:, 1]))
    east, north, _ = east_north_up(1e3 * heard_km[0])
    flat_km = np.column_stack([heard_km @ east, heard_km @ north])
    # A line through them has the same hull as the points, and is much quicker to make.
    outline = shapely.LineString(np.vstack([flat_km, flat_km[:1]])).convex_hull.buffer(spacing_km)
    shapely.prepare(outline)
    return np.asarray(~shapely.contains_xy(outline, blocks_km @ east, blocks_km @ north))


class PictureCells(NamedTuple):
    """A copy of the cells under a box, and where the corners of its pieces lie among them."""

    values: Floats32
    column: Floats  # of each corner in `values`, with its fraction
    row: Floats
    spans: tuple[slice, slice]  # of the mesh's rows and columns


def drawn_box(mesh: Mesh) -> Box:
    west, south, east, north = mesh.bbox
    return west, max(south, -_MERCATOR_LIMIT), east, min(north, _MERCATOR_LIMIT)


def cells_under(mesh: Mesh, plane: Any, box: Box) -> PictureCells:
    """Leaflet stretches a picture in Web Mercator, so that is what the pieces are even in."""
    west, south, east, north = box
    top, bottom = np.arcsinh(np.tan(np.radians([north, south])))
    lat = np.degrees(np.arctan(np.sinh(np.linspace(top, bottom, _PIECES + 1))))
    x, y = mesh.to_xy(*np.meshgrid(np.linspace(west, east, _PIECES + 1), lat))
    columns, corner_column = _span_of(mesh.x_axis, x)
    rows, corner_row = _span_of(mesh.y_axis, y)
    return PictureCells(np.array(plane[rows, columns]), corner_column, corner_row, (rows, columns))


def _span_of(axis: Axis, corners: Floats) -> tuple[slice, Floats]:
    """The cells to take along one axis, and where each corner lies among those."""
    # A corner that cannot be projected is infinite, and is put just outside the mesh.
    index = np.nan_to_num(corners / float(axis.step) - axis.first, posinf=-1, neginf=-1)
    first = int(np.clip(math.floor(index.min()), 0, axis.count - 1))
    end = int(np.clip(math.ceil(index.max()), first + 1, axis.count))
    stride = math.ceil((end - first) / _MOST_CELLS)
    return slice(first, end, stride), (index - first) / stride


def image(cells: PictureCells, scale: Scale, unknown: UnknownGround | None = None) -> str:
    """A PNG, as a data URL. Its colour 0 is transparent, and its last is unknown ground."""
    colours = [*scale.colours, UNKNOWN_COLOUR]
    numbers = _bands_from_one(cells.values, scale)
    if unknown:
        rows, columns = (np.arange(span.start, span.stop, span.step) for span in cells.spans)
        numbers[unknown.at(rows, columns) & (numbers > 0)] = len(colours)
    height, width = (  # of one piece, in pixels
        min(max(count, _LEAST_PIECE_PIXELS), _MOST_PIXELS // _PIECES)
        for count in cells.values.shape
    )
    corners = np.stack([cells.column, cells.row], axis=-1)
    pieces = []
    for i, j in np.ndindex(_PIECES, _PIECES):
        pixels = j * width, i * height, (j + 1) * width, (i + 1) * height
        # Pillow takes the corners in this order: upper left, lower left, lower right, upper right.
        among_cells = corners[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]]
        pieces.append((pixels, among_cells.ravel().tolist()))
    size = _PIECES * width, _PIECES * height
    picture = Image.fromarray(numbers).transform(size, Image.Transform.MESH, pieces)
    palette = "".join(colour.removeprefix("#") for colour in ["#000000", *colours])
    picture.putpalette(bytes.fromhex(palette))
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", transparency=0, compress_level=1)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _bands_from_one(values: Floats32, scale: Scale) -> Any:
    """Each value's colour, counted from 1, with 0 for NaN."""
    if scale.rounding:
        return (scale.band_of(values) + 1).astype(np.uint8)
    # With so few edges, to count those that a value reaches is several times quicker than a search.
    bands = (~np.isnan(values)).view(np.uint8)
    for edge in scale.edges[1:-1]:
        bands += values >= edge
    return bands

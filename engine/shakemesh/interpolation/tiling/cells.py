"""Earth-centred positions of a target's cells, in the padded rows and columns of the kernels.

On a geographic mesh a position is the product of a factor of its row and one of its column, so
only those are stored. A projected mesh, and a list of points, need every position listed.
"""

import numpy as np

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.geometry.geodesy import earth_centred_m, parallel_radius_and_z_m
from shakemesh.core.geometry.mesh import Axis, Mesh, parse_crs
from shakemesh.core.geometry.points import Points
from shakemesh.interpolation.kernels.arguments import (
    TILE,
    Cells,
)

_NODE_SPACING_M = 2000.0  # a cubic through nodes this close is exact to about 1e-8 m
_LARGEST_ERROR_M = 1e-6  # the kernels count distances that differ by less as a tie
_ROWS_AT_ONCE = 256  # to keep PROJ's arrays small
_NO_FACTORS = np.empty((2, 0))
_NO_LIST = np.empty((3, 0, 0))
# Each shift and mask halves the runs of bits that are still together.
_SPREADING_STEPS = (
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
)


def mesh_cells(mesh: Mesh) -> Cells:
    rows = _padded_range(mesh.shape[0])
    columns = _padded_range(mesh.shape[1])
    tile_rows = len(rows) // TILE
    tile_columns = len(columns) // TILE
    if not mesh.is_geographic:
        listed_m = _projected_m(mesh, rows, columns)
        return Cells(tile_rows, tile_columns, _NO_FACTORS, _NO_FACTORS, listed_m)
    by_row_m = np.array(parallel_radius_and_z_m(mesh.y_axis.position(rows)))
    radians = np.radians(mesh.x_axis.position(columns))
    by_column = np.array([np.cos(radians), np.sin(radians)])
    return Cells(tile_rows, tile_columns, by_row_m, by_column, _NO_LIST)


def point_cells(points: Points) -> tuple[Cells, Ints]:
    """Points as a mesh one tile wide, near ones together; and which point each cell is."""
    # A point with no position is put anywhere, since it is masked.
    lon = np.nan_to_num(points.lon)
    lat = np.nan_to_num(points.lat)
    z_order_keys = _spread_bits(lon) | _spread_bits(lat) << 1
    order = np.argsort(z_order_keys, kind="stable")
    order = order[_padded_range(len(order), TILE * TILE)]
    listed_m = np.ascontiguousarray(earth_centred_m(lon[order], lat[order]).T).reshape(3, -1, TILE)
    return Cells(len(order) // TILE**2, 1, _NO_FACTORS, _NO_FACTORS, listed_m), order


def _padded_range(count: int, multiple: int = TILE) -> Ints:
    """0 to count - 1, with the last repeated up to a whole multiple."""
    padded = (count + multiple - 1) // multiple * multiple
    return np.minimum(np.arange(padded), count - 1)


def _spread_bits(degrees: Floats) -> Ints:
    """28 bits of position with a zero between each two: half of a Z-order key."""
    bits = ((degrees % 360) * (2**28 / 360)).astype(np.int64)
    for shift, mask in _SPREADING_STEPS:
        bits = (bits | bits << shift) & mask
    return bits


def _projected_m(mesh: Mesh, rows: Ints, columns: Ints) -> Floats:
    """Unproject a coarse lattice and interpolate: PROJ on every cell would outlast the map.

    A sample of cells is checked against PROJ. If any is off, every cell is unprojected after all.
    """
    cell_m = float(mesh.x_axis.step) * parse_crs(mesh.crs).axis_info[0].unit_conversion_factor
    stride = int(_NODE_SPACING_M / cell_m)
    if stride < 2:
        return _unproject_m(mesh, rows, columns)
    node_rows, row_first, row_weights = _cubic(mesh.y_axis, rows, stride)
    node_columns, column_first, column_weights = _cubic(mesh.x_axis, columns, stride)
    nodes_m = _unproject_m(mesh, node_rows, node_columns)

    # First along each row of nodes, and then between those rows.
    lines_m = sum(nodes_m[:, :, column_first + j] * column_weights[:, j] for j in range(4))
    listed_m = np.empty((3, len(rows), len(columns)))
    for first in np.unique(row_first):
        band = slice(*np.searchsorted(row_first, [first, first + 1]))
        four_lines_m = np.asarray(lines_m)[:, first : first + 4]
        np.einsum("rj,ajc->arc", row_weights[band], four_lines_m, out=listed_m[:, band])

    sample = slice(stride // 2, None, 4 * stride)
    error_m = listed_m[:, sample, sample] - _unproject_m(mesh, rows[sample], columns[sample])
    if np.all(np.abs(error_m) < _LARGEST_ERROR_M) and np.isfinite(nodes_m).all():
        return listed_m
    return _unproject_m(mesh, rows, columns)


def _cubic(axis: Axis, index: Ints, stride: int) -> tuple[Ints, Ints, Floats]:
    """Node indices; and for each cell its first of four nodes, and their Lagrange weights."""
    # Nodes lie on the global grid, so that a cell has one position in every mesh that holds it.
    span, offset = np.divmod(index + axis.first, stride)
    nodes = np.arange(span[0] - 1, span[-1] + 3) * stride - axis.first
    t = offset / stride
    weights = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    return nodes, span - span[0], np.column_stack(weights)


def _unproject_m(mesh: Mesh, rows: Ints, columns: Ints) -> Floats:
    listed_m = np.empty((3, len(rows), len(columns)))
    x = mesh.x_axis.position(columns)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        band = slice(start, start + _ROWS_AT_ONCE)
        lon, lat = mesh.to_lonlat(*np.meshgrid(x, mesh.y_axis.position(rows[band])))
        listed_m[:, band] = np.moveaxis(earth_centred_m(lon, lat), -1, 0)
    return listed_m

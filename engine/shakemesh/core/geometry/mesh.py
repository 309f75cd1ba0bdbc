"""Regular meshes: projected, angular, and the Japanese standard mesh.

`choose_mesh`, at the end, finds one that suits the stations where the user named no box or no cell.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.errors import InputError
from shakemesh.core.geometry import jis
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE, bounding_box, distance_km, wrap_near

WGS84 = "EPSG:4326"
_CELL = re.compile(r"(\d+\.?\d*|\.\d+) ?(m|km|s|min|deg)")
_METRES = {"m": 1, "km": 1000}
_DEGREES = {"s": Fraction(1, 3600), "min": Fraction(1, 60), "deg": Fraction(1)}
# A larger cell is taken for a mistake in its unit.
_LARGEST_CELL_DEGREES = 5
_LARGEST_CELL_M = 500_000
# JGD2000 and JGD2011 agree with WGS84 to within a cell of any mesh here.
_SAME_AS_WGS84 = (4326, 4612, 6668)
_CELLS_PER_STRIP = 1 << 20  # 8 MiB for each temporary array of float64
_UTM_NORTH_EPSG = 32600  # plus the zone
_UTM_SOUTH_EPSG = 32700

Box = tuple[float, float, float, float]  # west, south, east and north, in degrees

# The rest are for `choose_mesh`.
_MOST_CELLS = 600_000  # about a picture's worth
_MARGIN_SHARE = 0.04  # of the network's longer side, added all round
_LEAST_MARGIN_DEGREES = 0.02  # about 2 km, so that a lone station gets a map too
_WIDEST_UTM_DEGREES = 12  # two zones; a wider box gets cells in degrees
_WIDEST_JAPANESE_DEGREES = 30  # a wider box is no map of Japan, though its middle is there

# Cell names, finest first, and their nominal sides in km.
_JAPANESE = {"jis-50m": 0.05, "jis-125m": 0.125, "jis-250m": 0.25, "jis-500m": 0.5, "jis-1km": 1}
_LENGTHS = {"50m": 0.05, "100m": 0.1, "250m": 0.25, "500m": 0.5, "1km": 1, "2km": 2, "5km": 5}
_FINE_ANGLES = {"2s": 0.05, "5s": 0.13, "10s": 0.27, "15s": 0.4}
_ANGLES = {"30s": 0.9, "1min": 1.8, "2min": 3.6, "5min": 9, "15min": 27, "30min": 54}


@dataclass(frozen=True)
class Axis:
    """Cells along one direction. Edges are whole multiples of the step, so meshes line up."""

    first: int  # the first cell's lower edge, in steps from the origin
    count: int
    step: Fraction  # in degrees, or in the projection's unit
    shift: Fraction = Fraction(0)  # in cells. Only another program's grid has one

    @classmethod
    def covering(cls, low: float, high: float, step: Fraction) -> "Axis":
        first = math.floor(low / step + jis.EDGE_TOLERANCE)
        return cls(first, max(math.ceil(high / step - jis.EDGE_TOLERANCE) - first, 1), step)

    @property
    def edges(self) -> tuple[float, float]:
        first = self.first + self.shift
        return float(first * self.step), float((first + self.count) * self.step)

    def steps_to(self, position: Floats) -> Floats:
        """Each position in cells from the origin, so that edges are whole numbers."""
        steps = position / float(self.step)
        return steps - float(self.shift) if self.shift else steps

    def position(self, index: ArrayLike) -> Floats:
        """The centre of the cell with that index, inside the mesh or not."""
        steps = self.first + np.asarray(index, dtype=np.float64) + (0.5 + float(self.shift))
        return np.asarray(steps * self.step.numerator / self.step.denominator)

    def centre_at(self, position: Floats) -> Floats:
        """The centre of the cell at each position, inside the mesh or not."""
        steps = np.floor(self.steps_to(position) + jis.EDGE_TOLERANCE)
        return self.position(steps - self.first)

    def index_of(self, position: Floats) -> Ints:
        """The cell at each position, or -1 outside."""
        index = np.floor(self.steps_to(position) + jis.EDGE_TOLERANCE) - self.first
        return np.where((index >= 0) & (index < self.count), index, -1).astype(np.int64)


@dataclass(frozen=True, repr=False)
class Mesh:
    """Cells in rows from south to north and columns from west to east. Use `from_bbox`.

    Examples
    --------
    >>> mesh
    96 x 96 cells of jis-250m
    """

    cell: str
    crs: str
    x_axis: Axis
    y_axis: Axis

    @classmethod
    def from_bbox(
        cls, bbox: Sequence[float], cell: str, crs: str | int | pyproj.CRS | None = None
    ) -> "Mesh":
        """The cells that cover a box.

        Parameters
        ----------
        bbox
            West, south, east and north in degrees. One whose west exceeds its east crosses 180°.
        cell
            A length ("50m", "1km"), an angle ("30s", "1min", "0.01deg") or a Japanese mesh
            ("jis-250m").
        crs
            In which lengths are laid out. By default the local UTM zone.

        Returns
        -------
        The mesh, grown outwards to whole cells.

        Examples
        --------
        >>> sm.Mesh.from_bbox((139, 35, 140, 36), "1min").shape
        (60, 60)
        """
        box = checked_box(bbox)
        west, south, east, north = box
        cell = str(cell).strip().lower()
        if cell.startswith("jis"):
            x_step, y_step = _jis_steps(box, cell)
        else:
            size, unit = _cell_size(cell)
            if unit in _METRES:
                return _projected(box, cell, size * _METRES[unit], crs)
            x_step = size * _DEGREES[unit]
            y_step = x_step
        if crs is not None and parse_crs(crs).to_epsg() not in _SAME_AS_WGS84:
            raise InputError(
                f"cell {cell} is laid out in WGS84 degrees, so crs {crs} cannot apply; "
                "leave crs out, or give the cell as a length such as 250m"
            )
        x_axis = Axis.covering(west, east, x_step)
        y_axis = Axis.covering(south, north, y_step)
        return cls(cell, WGS84, x_axis, y_axis)

    @property
    def is_geographic(self) -> bool:
        return self.crs == WGS84

    @property
    def shape(self) -> tuple[int, int]:
        return self.y_axis.count, self.x_axis.count

    @property
    def size(self) -> int:
        return self.y_axis.count * self.x_axis.count

    @property
    def x(self) -> Floats:
        """Column centres: longitudes, which run on past 180, or eastings."""
        return self.x_axis.position(np.arange(self.x_axis.count))

    @property
    def y(self) -> Floats:
        """Row centres: latitudes or northings."""
        return self.y_axis.position(np.arange(self.y_axis.count))

    @cached_property
    def bbox(self) -> Box:
        """West, south, east and north of the outer edges, in degrees."""
        left, right = self.x_axis.edges
        bottom, top = self.y_axis.edges
        if self.is_geographic:
            return left, bottom, right, top
        west, south, east, north = self._to_degrees.transform_bounds(left, bottom, right, top)
        return west, south, east + (360 if east < west else 0), north

    def lonlat(self) -> tuple[Floats, Floats]:
        """Longitude and latitude of every cell's centre.

        Returns
        -------
        Two arrays of the mesh's shape.

        Examples
        --------
        >>> mesh.lonlat()[0].shape
        (96, 96)
        """
        return self.to_lonlat(*np.meshgrid(self.x, self.y))

    def to_lonlat(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return (x, y) if self.is_geographic else self._to_degrees.transform(x, y)

    def to_xy(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Positions in the mesh's own coordinates."""
        lon = np.asarray(lon, dtype=np.float64)
        lat = np.asarray(lat, dtype=np.float64)
        if self.is_geographic:
            return wrap_near(lon, sum(self.x_axis.edges) / 2), lat
        if lon.size == 1:  # pyproj takes such an array for a number
            x, y = self._to_degrees.transform(lon.tolist(), lat.tolist(), direction="INVERSE")
        else:
            x, y = self._to_degrees.transform(lon, lat, direction="INVERSE")
        return np.asarray(x), np.asarray(y)

    def locate(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Ints, Ints]:
        """Find the cell at each position.

        Parameters
        ----------
        lon, lat
            Degrees: numbers or arrays.

        Returns
        -------
        Rows and columns; both are -1 outside the mesh.

        Examples
        --------
        >>> [int(index) for index in mesh.locate(139.601, 35.551)]
        [0, 0]
        """
        x, y = self.to_xy(lon, lat)
        row = self.y_axis.index_of(y)
        column = self.x_axis.index_of(x)
        inside = (row >= 0) & (column >= 0)
        return np.where(inside, row, -1), np.where(inside, column, -1)

    def codes(self) -> Texts:
        """The code of every cell of a Japanese mesh.

        Returns
        -------
        Texts in the mesh's shape.

        Examples
        --------
        >>> str(mesh.codes()[0, 0])
        '5339246811'
        """
        return jis.format_codes(code_numbers(self), self.cell)

    def strips(self, cells: int = _CELLS_PER_STRIP) -> Iterator[tuple[slice, "Mesh"]]:
        """The mesh in bands of rows, for work whose temporaries would outweigh the map."""
        height = max(cells // self.x_axis.count, 1)
        for start in range(0, self.y_axis.count, height):
            rows = slice(start, min(start + height, self.y_axis.count))
            yield rows, self.window(rows, slice(0, self.x_axis.count))

    def window(self, rows: slice, columns: slice) -> "Mesh":
        x_axis, y_axis = (
            Axis(axis.first + part.start, part.stop - part.start, axis.step, axis.shift)
            for axis, part in ((self.x_axis, columns), (self.y_axis, rows))
        )
        return replace(self, x_axis=x_axis, y_axis=y_axis)

    @cached_property
    def cell_areas_km2(self) -> Floats:
        """The area on the ground of one cell of each row, taken at the mesh's middle column."""
        x = np.full(self.y_axis.count, sum(self.x_axis.edges) / 2)
        y = self.y
        half_x = float(self.x_axis.step) / 2
        half_y = float(self.y_axis.step) / 2
        width_km = distance_km(*self.to_lonlat(x - half_x, y), *self.to_lonlat(x + half_x, y))
        height_km = distance_km(*self.to_lonlat(x, y - half_y), *self.to_lonlat(x, y + half_y))
        return width_km * height_km

    def __repr__(self) -> str:
        system = "" if self.is_geographic else f" in {parse_crs(self.crs).name}"
        return f"{self.x_axis.count:,} x {self.y_axis.count:,} cells of {self.cell}{system}"

    @cached_property
    def _to_degrees(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs(self.crs, WGS84, always_xy=True)


class Block(Mesh):
    """Part of a larger mesh. Unlike a whole one, it may have nothing to map."""


def code_numbers(mesh: Mesh) -> Ints:
    """The codes of a Japanese mesh's cells, without any zeros in front."""
    first_column = mesh.x_axis.first - int(jis.WEST_DEGREES / mesh.x_axis.step)
    rows, columns = np.indices(mesh.shape, sparse=True)
    return jis.encode(rows + mesh.y_axis.first, columns + first_column, mesh.cell)


def parse_crs(crs: str | int | pyproj.CRS) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"crs {crs!r} is unknown; give a code such as EPSG:6677") from None


def checked_box(bbox: Sequence[float]) -> Box:
    """A sound box, with east beyond 180 if it crosses that meridian."""
    try:
        west, south, east, north = (float(edge) for edge in bbox)
    except (TypeError, ValueError):
        raise InputError(f"bbox needs four numbers: west,south,east,north; got {bbox!r}") from None
    said = f"bbox {west:g},{south:g},{east:g},{north:g}"
    if not (abs(south) <= 90 and abs(north) <= 90):
        raise InputError(
            f"{said} has a latitude beyond 90°: are longitude and latitude swapped? "
            "The order is west,south,east,north"
        )
    if not (-180 <= west <= 360 and -180 <= east <= 360 and east - west <= 360):
        raise InputError(f"{said} has a longitude outside -180 to 360°")
    if south >= north:
        raise InputError(f"{said}: south must be less than north")
    if west == east or 0 < west - east < 180:
        raise InputError(f"{said}: west must be less than east, unless the box crosses 180°")
    return west, south, east + (360 if east < west else 0), north


def _cell_size(cell: str) -> tuple[Fraction, str]:
    match = _CELL.fullmatch(cell)
    if not match or not Fraction(match[1]):
        raise InputError(
            f"cell {cell!r} is not a length (50m, 1km), an angle (30s, 1min, 0.01deg) "
            f"or a Japanese mesh ({', '.join(jis.SPLITS)})"
        )
    size = Fraction(match[1])
    unit = match[2]
    if (
        size * _METRES.get(unit, 0) > _LARGEST_CELL_M
        or size * _DEGREES.get(unit, 0) > _LARGEST_CELL_DEGREES
    ):
        raise InputError(f"cell {cell} is too large: the most is 500km or 5deg")
    return size, unit


def _jis_steps(box: Box, cell: str) -> tuple[Fraction, Fraction]:
    per_km = jis.cells_per_km(cell)
    west, south, east, north = box
    if west < jis.WEST_DEGREES or east > 180 or south < 0 or north > jis.NORTH_DEGREES:
        raise InputError(
            f"cell {cell} exists only within 100-180°E and 0-66.6°N, not at "
            f"{west:g},{south:g},{east:g},{north:g}; use a length such as {cell[4:]}"
        )
    return (
        Fraction(1, jis.KM_COLUMNS_PER_DEGREE * per_km),
        Fraction(1, jis.KM_ROWS_PER_DEGREE * per_km),
    )


def _projected(box: Box, cell: str, size_m: Fraction, crs: str | int | pyproj.CRS | None) -> Mesh:
    west, south, east, north = box
    if crs is None:
        if east - west > 90:
            raise InputError(
                f"a box {east - west:g}° wide does not fit one UTM zone; "
                "give a crs, or an angular cell such as 30s"
            )
        zone = int(((west + east) / 2 + 180) // 6) % 60 + 1
        crs = (_UTM_NORTH_EPSG if south + north >= 0 else _UTM_SOUTH_EPSG) + zone
    system = parse_crs(crs)
    if not system.is_projected:
        raise InputError(f"cell {cell} is a length, so it needs a projected crs, not {system.name}")
    from_degrees = pyproj.Transformer.from_crs(WGS84, system, always_xy=True)
    # The box's sides curve in the projection, so its extent is found from a lattice of points.
    lon, lat = np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41))
    x, y = from_degrees.transform(lon, lat)
    # A projection that tears inside the box makes one step far longer than the others.
    steps = np.hypot(np.diff(x), np.diff(y)) if np.isfinite([x, y]).all() else None
    if steps is None or steps.max() > 50 * np.median(steps):
        raise InputError(f"{system.name} cannot map the box {west:g},{south:g},{east:g},{north:g}")
    unit_m = Fraction(system.axis_info[0].unit_conversion_factor).limit_denominator(10**6)
    step = size_m / unit_m
    x_axis = Axis.covering(x.min(), x.max(), step)
    y_axis = Axis.covering(y.min(), y.max(), step)
    return Mesh(cell, system.to_string(), x_axis, y_axis)


def choose_mesh(
    lon: Floats,
    lat: Floats,
    bbox: Sequence[float] | None,
    cell: str | None,
    crs: str | None,
    in_degrees: bool = False,
) -> Mesh:
    box = _box_around(lon, lat) if bbox is None else checked_box(bbox)
    return Mesh.from_bbox(box, cell or _cell_for(box, crs, in_degrees), crs)


def _box_around(lon: Floats, lat: Floats) -> Box:
    west, south, east, north = bounding_box(lon, lat)
    margin = max(_MARGIN_SHARE * max(east - west, north - south), _LEAST_MARGIN_DEGREES)
    south = max(south - margin, -90)
    north = min(north + margin, 90)
    if east - west + 2 * margin >= 360:
        return -180, south, 180, north
    shift = 0
    if west - margin < -180:
        shift = 360
    elif east + margin > 360:
        shift = -360
    return west - margin + shift, south, east + margin + shift, north


def _cell_for(box: Box, crs: str | None, in_degrees: bool) -> str:
    """The finest cell that keeps the mesh within `_MOST_CELLS`, or else the coarsest."""
    west, south, east, north = box
    area_km2 = (east - west) * (north - south) * KM_PER_DEGREE**2
    area_km2 *= math.cos(math.radians((south + north) / 2))
    is_in_japan = _is_in_japan((west + east) / 2, (south + north) / 2)
    if crs is None and is_in_japan and east - west < _WIDEST_JAPANESE_DEGREES:
        choices = _JAPANESE
    elif crs is None and in_degrees:
        choices = _FINE_ANGLES | _ANGLES
    elif crs or east - west <= _WIDEST_UTM_DEGREES:
        choices = _LENGTHS
    else:
        choices = _ANGLES
    fitting = (name for name, side_km in choices.items() if area_km2 / side_km**2 <= _MOST_CELLS)
    return next(fitting, list(choices)[-1])


def _is_in_japan(lon: float, lat: float) -> bool:
    # The sloping edge runs through the Sea of Japan, and leaves out the mainland.
    main_islands = 129.5 <= lon <= 146 and 30 <= lat <= min(46, lon - 94.5)
    southern_islands = 122.5 <= lon <= 143 and 24 <= lat < 30
    return main_islands or southern_islands

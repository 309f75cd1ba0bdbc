"""The people in each pixel of a raster, read window by window; and the units of density.

Only the pixels near the map are kept as cells. The people in all others are summed, so that they
can be reported as outside it. A pixel holds a count unless the user, the band's unit or a
published file name says that it is a density.
"""

import re
from functools import lru_cache
from itertools import product

import numpy as np
import pyproj

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import WGS84, Box, parse_crs
from shakemesh.impact.assets import CELL_CORNERS, PopulatedCells
from shakemesh.impact.pieces import reach_into
from shakemesh.readers.tables.headers import fold
from shakemesh.readers.vs30.raster import Raster

_AREAS_KM2 = {
    **dict.fromkeys(("km2", "sqkm", "squarekm", "squarekilometer", "squarekilometre"), 1.0),
    **dict.fromkeys(("ha", "hectare"), 0.01),
    **dict.fromkeys(("m2", "sqm"), 1e-6),
    **dict.fromkeys(("mi2", "sqmi", "sqmile", "squaremile"), 2.589988),
}
_COUNTS = ("", "pixel", "cell")  # what is left of a unit that means people, and no density
_PEOPLE = re.compile(
    r"^(numberof)?(people|persons?|population|pop|inhabitants|inh|count|人|1)?(per|/)?"
)
DENSITY_UNITS = {f"per{area}": 1.0 for area in _AREAS_KM2} | dict.fromkeys(_AREAS_KM2, 1.0)

_WINDOW_PIXELS = 512  # along each side of what is read at once
# WorldPop's and GPW's names for their densities.
_PUBLISHED_DENSITIES = {
    r"^[a-z]{3}_pd_\d{4}_1km": "per km2",
    r"^[a-z]{3}_pph_": "per ha",
    r"^gpw[_-]v4[_-]population[_-]density": "per km2",
}
_LIKE_A_DENSITY = re.compile(
    r"dens|dicht|密度|(?<![a-z])(pd|pph|per.?(sq.?)?km2?|per.?ha)(?![a-z])"
)
_DENSEST_PER_KM2 = 300_000  # a few city blocks reach this, but most people never live so
_LEAST_TELLING_KM2 = 0.002  # a smaller pixel may be one tower
_HOW_TO_SAY = "--population-unit per-pixel, per-km2 or per-ha"


class PopulationRaster:
    def __init__(self, grid: Raster, name: str, crs: str | None, unit: str | None) -> None:
        rows, columns = grid.shape
        x, y = grid.affine @ [[0, columns], [0, rows], [1, 1]]
        system = parse_crs(crs) if crs else grid.crs
        if system is None and (np.abs(x).max() > 361 or np.abs(y).max() > 91):
            raise InputError(f"{name} has no CRS and is not in degrees: state its crs")
        self._grid = grid
        self._name = name
        self._crs = system or parse_crs(WGS84)
        self._is_stated = bool(unit)
        self._unit_km2 = km2_of_unit(unit, name) if unit else self._own_unit_km2()

    def _own_unit_km2(self) -> float | None:
        """The area that a value is for, by the file's own word. None for the pixel itself."""
        name = self._name.lower()
        if re.search(r"km|m\W?-?[2²]|\bha\b|hectare|acre|\bmi(le)?", self._grid.unit.lower()):
            return km2_of_unit(self._grid.unit, self._name)
        for pattern, unit in _PUBLISHED_DENSITIES.items():
            if re.search(pattern, name) and not self._grid.unit:
                warn(
                    f"{self._name} is read as people {unit}, as its name says. If it is not, "
                    f"give {_HOW_TO_SAY}"
                )
                return km2_of_unit(unit, self._name)
        sign = _LIKE_A_DENSITY.search(f"{name} {self._grid.unit} {self._grid.label}".lower())
        if sign and not self._has_pixels_of_1_km2():
            raise InputError(
                f"{self._name}: does it hold the people in each pixel, or a density? Its name or "
                f"band has {sign[0]!r}, but it states no area. Say which with {_HOW_TO_SAY}"
            )
        return None

    def _has_pixels_of_1_km2(self) -> bool:
        """Then a count and a density are the same."""
        middle = np.array(self._grid.shape[::-1]) // 2
        with np.errstate(invalid="ignore"):
            return bool(abs(areas_km2(self._degrees(middle + CELL_CORNERS[None]))[0] - 1) < 0.01)

    def _degrees(self, pixels: Floats) -> Floats:
        x, y = (pixels @ along[:2] + along[2] for along in self._grid.affine)
        to_degrees = _transformer(self._crs)
        return np.stack(to_degrees.transform(x, y), axis=-1)

    def _corners(self, row: Ints, column: Ints) -> Floats:
        return self._degrees(np.column_stack([column, row])[:, None] + CELL_CORNERS)

    def _areas_km2(self, row: Ints, column: Ints) -> Floats:
        if self._crs.is_geographic and not self._grid.affine[1, 0]:  # a row's pixels are alike
            rows, place = np.unique(row, return_inverse=True)
            return areas_km2(self._corners(rows, np.zeros_like(rows)))[place]
        return areas_km2(self._corners(row, column))

    def near(self, box: Box) -> tuple[PopulatedCells, float]:
        people = [np.empty(0)]
        corners = [np.empty((0, 4, 2))]
        far_away = 0.0
        rows, columns = self._grid.shape
        with self._grid.open() as read, np.errstate(invalid="ignore"):
            tops = range(0, rows, _WINDOW_PIXELS)
            lefts = range(0, columns, _WINDOW_PIXELS)
            for top, left in product(tops, lefts):
                bottom = min(top + _WINDOW_PIXELS, rows)
                right = min(left + _WINDOW_PIXELS, columns)
                window = read(slice(top, bottom), slice(left, right))
                row, column = np.nonzero((window > 0) & np.isfinite(window))  # no data may be -200
                if not len(row):
                    continue
                counts = window[row, column]
                if self._unit_km2:
                    counts = counts * self._areas_km2(row + top, column + left) / self._unit_km2
                is_near = np.zeros(len(row), bool)
                # Samples of the window tell whether its pixels need be projected one by one.
                lattice = np.meshgrid(np.linspace(left, right, 17), np.linspace(top, bottom, 17))
                if _may_reach(self._degrees(np.stack(lattice, axis=-1).reshape(1, -1, 2)), box):
                    own = self._corners(row + top, column + left)
                    is_near = reach_into(own, box)
                    people.append(counts[is_near])
                    corners.append(own[is_near])
                far_away += float(counts[~is_near].sum())
        cells = PopulatedCells(np.concatenate(people), np.concatenate(corners))
        if not (self._unit_km2 or self._is_stated):
            self._warn_of_impossible_counts(cells)
        return cells, far_away

    def _warn_of_impossible_counts(self, cells: PopulatedCells) -> None:
        """A density on small pixels may show itself by nothing but its size."""
        step = len(cells.people) // 10_000 + 1
        people = cells.people[::step]
        areas = areas_km2(cells.corners[::step])
        is_impossible = (people > _DENSEST_PER_KM2 * areas) & (areas > _LEAST_TELLING_KM2)
        if people[is_impossible].sum() > people.sum() / 2:
            warn(
                f"{self._name} is read as the people in each pixel, but then most live at over "
                f"{_DENSEST_PER_KM2:,} to the km². If it is a density, give {_HOW_TO_SAY}"
            )


def km2_of_unit(unit: str, where: str) -> float | None:
    """The area that a value is for, as in "people/ha". None for a count."""
    area = _PEOPLE.sub("", re.sub(r"[\s_.^*\-−]", "", fold(unit)))
    area = {"ha1": "ha"}.get(area, area)
    if area in _COUNTS:
        return None
    if area not in _AREAS_KM2:
        raise InputError(
            f"{where}: {unit!r} is no unit of population; give --population-unit per-pixel, "
            "per-km2 or per-ha"
        )
    return _AREAS_KM2[area]


def areas_km2(corners: Floats) -> Floats:
    """Of small four-sided cells, given as cells x 4 x (lon, lat). 0 for one off the globe."""
    points_km = earth_centred_m(corners[..., 0], corners[..., 1]) / 1000
    crossed = np.cross(points_km[:, 2] - points_km[:, 0], points_km[:, 3] - points_km[:, 1])
    return np.asarray(np.nan_to_num(np.linalg.norm(crossed, axis=1) / 2))


@lru_cache(maxsize=8)
def _transformer(crs: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(crs, WGS84, always_xy=True)


def _may_reach(samples: Floats, box: Box) -> bool:
    """A window at the edge of its projection, or a very wide one, is looked at pixel by pixel."""
    if not np.isfinite(samples).all() or np.ptp(samples[..., 0]) > 90:
        return True
    west, south, east, north = box
    return bool(
        east - west > 90 or reach_into(samples, (west - 1, south - 1, east + 1, north + 1))[0]
    )

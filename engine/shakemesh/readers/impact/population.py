"""Reading where people live, from rasters and from tables."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import pyproj

from shakemesh.core.arrays import Floats, Ints, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry import jis
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.geometry.mesh import WGS84, Box, parse_crs
from shakemesh.core.keywords import spelt_out
from shakemesh.core.provenance import Digest
from shakemesh.impact.assets import CELL_CORNERS, PopulatedCells, Population, PopulationPart
from shakemesh.impact.pieces import reach_into
from shakemesh.readers.files.archives import files_under, members_of
from shakemesh.readers.files.opening import InputFile, PathLike, digest_of_large_file, first_bytes
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.impact.rows import require_sound
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.grid import grid_of_file
from shakemesh.readers.tables.headers import fold, vocabulary_for
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.positions import read_positions
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, read_table
from shakemesh.readers.vs30 import grids
from shakemesh.readers.vs30.raster import Raster

# --------------------------------------------------------------------------------------------------
# Population densities, and the people in each pixel of a raster, read window by window.
#
# Only the pixels near the map are kept as cells. The people in all others are summed, so that they
# can be reported as outside it. A pixel holds a count unless the user, the band's unit or a
# published file name says that it is a density.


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


# --------------------------------------------------------------------------------------------------
# People: from e-Stat's mesh files, a raster, or a table of points or mesh codes.


_TOTAL_LABELS = ("人口(総数)", "人口総数")  # e-Stat's labels for the total population
_SPECS = (
    ColumnSpec(
        "population",
        "number",
        (*_TOTAL_LABELS, "people", "pop", "persons", "総人口", "人口"),
        {"人": 1.0},
        (0, 2e9),
        read_word={"*": np.nan}.get,
    ),
    ColumnSpec("density", "text", ("populationdensity", "popdensity", "人口密度"), DENSITY_UNITS),
    ColumnSpec("mesh_code", "text", ("keycode", "メッシュコード", "地域メッシュコード", "meshid")),
    *specs.POSITION,
)
# The same, when the column of people holds a density. Its unit is applied later.
_DENSITY_SPECS = (replace(_SPECS[0], units={}), *_SPECS[2:])
# The mesh, by the number of digits in its code.
_LEVELS = {8: "jis-1km", 9: "jis-500m", 10: "jis-250m", 11: "jis-125m"}
_DECIMAL_LEVELS = {10: "jis-100m", 11: "jis-50m"}
_DOCUMENTS = (".pdf", ".md", ".html", ".docx")  # they come with downloads, and are passed over

Source = PathLike | pd.DataFrame


@spelt_out(TableOptions)
@reads("population")
def read_population(
    source: Source | Sequence[Source], **table_options: Unpack[TableKeywords]
) -> Population:
    """Read where people are.

    Parameters
    ----------
    source
        e-Stat's mesh files, zipped or not, or a folder of them; a GeoTIFF; or a table of
        `population` with `lon` and `lat`, or with `mesh_code`. A list is added up.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.
        `units={"population": "per km2"}`, "per ha" or "per pixel" says what the values are.

    Returns
    -------
    The population, for `assess_impact`.

    Examples
    --------
    >>> impact = sm.assess_impact(result, population=sm.read_population("people.csv"))
    >>> impact.summary["population"]
    21500.0
    """
    options = TableOptions(**table_options)
    unit = options.units.get("population")
    tables = []
    parts: list[PopulationPart] = []
    digests: list[Digest] = []
    sources = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    for each in sources:
        for found in [each] if isinstance(each, pd.DataFrame) else _files(each):
            if isinstance(found, Path):
                grid = grids.open_gdal_grid(found, "population")
                parts.append(PopulationRaster(grid, found.name, options.crs, unit))
                digests.append(digest_of_large_file(found))
            else:
                tables.append(_table(found, options))
                digests.append(tables[-1].digest)
    if not digests:
        raise InputError(f"no population file in {source}")
    _refuse_copies(digests)
    parts += _joined([_cells(table) for table in tables])
    _warn_of_overlaps([table for table in tables if "mesh_code" in table])
    return Population(tuple(parts), tuple(digests))


def _files(source: PathLike) -> Iterator[Path | InputFile]:
    """A raster is left on disk."""
    for path in files_under(source):
        start = first_bytes(path)
        if grids.is_netcdf_grid(start):
            raise InputError(f"{path.name} is NetCDF: save the population as a GeoTIFF")
        if grids.is_gdal_grid(start):
            yield path
            continue
        for member in members_of(path, path.name):
            if grids.is_gdal_grid(member.start):
                raise InputError(f"{member.name} is a raster in an archive: unpack it")
            if os.path.splitext(member.name)[1].lower() not in _DOCUMENTS:  # noqa: PTH122
                yield InputFile(member.name, member.read())


def _table(source: InputFile | pd.DataFrame, options: TableOptions) -> Table:
    header = _labelled_header(source, options) if isinstance(source, InputFile) else ""
    if header:
        options = replace(options, columns={"population": header, **options.columns})
    table, unit_km2 = _people_or_density(source, options)
    table.require("population", hint=", nor e-Stat's 人口（総数）")
    if "mesh_code" in table:
        codes = [code.removesuffix(".0") for code in table.texts("mesh_code")]
        table.cells["mesh_code"] = np.array(codes, dtype=object)
        if not codes[0] and "is not a number" in table.problems[0]:
            table = table.take(np.arange(len(table)) > 0)  # the row of labels
    require_sound(table)
    is_unknown = np.isnan(table.numbers("population"))
    if is_unknown.all():
        raise InputError(f"{table.name} has no row with a population")
    if is_unknown.any():
        warn(
            f"{table.name}: the population is empty or withheld in {is_unknown.sum():,} rows, "
            f"which are not counted: {some_of(table.row_numbers[is_unknown])}"
        )
    table = table.take(~is_unknown)
    if unit_km2:
        table.require("mesh_code", hint=", which a density needs, since a point has no area")
        table.cells["population"] *= areas_km2(_mesh_corners(table)) / unit_km2
    return table


def _people_or_density(
    source: InputFile | pd.DataFrame, options: TableOptions
) -> tuple[Table, float | None]:
    """The table, and the area that its `population` is for if that is a density."""
    units = dict(options.units)
    unit = units.pop("population", "")
    options = replace(options, units=units)
    table = read_table(source, _SPECS, options)
    if "density" in table and "population" not in table:
        header = table.bindings["density"].header
        unit = unit or table.bindings["density"].unit
        if not unit:
            raise InputError(
                f"{table.name}: column {header} states no area: call it '{header} (per km2)', "
                "or give --population-unit per-km2 or per-ha"
            )
        options = replace(options, columns={**options.columns, "population": header})
        table = read_table(source, _DENSITY_SPECS, options)
    return table, km2_of_unit(unit, table.name)


def _labelled_header(file: InputFile, options: TableOptions) -> str:
    """e-Stat's headers are item codes that vary by table. The row under them has their labels."""
    grid = grid_of_file(file, vocabulary_for(_SPECS, options, None), options)
    chunk = next(iter(grid.chunks), None)
    labels = [fold(str(cells[0])).replace(" ", "") for cells in chunk.columns] if chunk else []
    return next((grid.headers[i] for i, label in enumerate(labels) if label in _TOTAL_LABELS), "")


def _cells(table: Table) -> PopulatedCells:
    if "mesh_code" in table:
        corners = _mesh_corners(table)
    else:
        corners = np.column_stack(read_positions(table))[:, None]
    require_sound(table)
    return PopulatedCells(table.numbers("population"), corners)


def _joined(parts: list[PopulatedCells]) -> Iterator[PopulatedCells]:
    """A nation comes in 150 files. Points and cells stay apart."""
    for count in {part.corners.shape[1] for part in parts}:
        own = [part for part in parts if part.corners.shape[1] == count]
        people = np.concatenate([part.people for part in own])
        yield PopulatedCells(people, np.concatenate([part.corners for part in own]))


def _mesh_corners(table: Table) -> Floats:
    texts: Texts = table.texts("mesh_code").astype(str)
    digits = np.where(np.char.isdecimal(texts), np.char.str_len(texts), 0)
    table.reject(~np.isin(digits, list(_LEVELS)), "its mesh code does not have 8 to 11 digits")
    corners = np.zeros((len(table), 4, 2))
    for count, cell in _LEVELS.items():
        rows = digits == count
        codes = texts[rows].astype(np.int64)
        row, column, is_code = jis.split_codes(codes, cell)
        # The 100 m mesh has as many digits as the 250 m one, but uses 0 and 5 to 9 too.
        if count in _DECIMAL_LEVELS and is_code.sum() < len(codes) / 2:
            cell = _DECIMAL_LEVELS[count]
            row, column, is_code = jis.split_codes(codes, cell)
        rows_at_fault = np.isin(np.arange(len(table)), np.flatnonzero(rows)[~is_code])
        table.reject(rows_at_fault, f"its mesh code is none of the {cell} mesh")
        per_degree = np.array([jis.KM_COLUMNS_PER_DEGREE, jis.KM_ROWS_PER_DEGREE])
        steps = np.column_stack([column, row])[:, None] + CELL_CORNERS
        corners[rows] = steps / (per_degree * jis.cells_per_km(cell)) + [jis.WEST_DEGREES, 0]
    return corners


def _refuse_copies(digests: list[Digest]) -> None:
    first_of: dict[str, Digest] = {}
    for digest in digests:
        first = first_of.setdefault(digest.sha256, digest)
        if first is not digest:
            raise InputError(
                f"{first.name} and {digest.name} are the same file, whose people would count twice"
            )


def _warn_of_overlaps(tables: list[Table]) -> None:
    """Two years, or two sizes of mesh, would double a population without any other sign."""
    texts = [code for table in tables for code in table.texts("mesh_code")]
    codes = pd.Series(texts, dtype=object)
    kilometres = np.array([int(code[:8]) for code in texts])
    sizes = pd.Series(list(map(len, texts)), dtype=int).groupby(kilometres).transform("nunique")
    repeated = codes[codes.duplicated() | (sizes > 1)]
    if len(repeated):
        warn(
            f"{len(repeated):,} mesh cells overlap others, and their people are added up: "
            f"{some_of(repeated.head(3))}. Are two years or two sizes of mesh among the files?"
        )

"""Where people live: from e-Stat's mesh files, a raster, or a table of points or mesh codes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats, Texts
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry import jis
from shakemesh.core.keywords import spelt_out
from shakemesh.core.provenance import Digest
from shakemesh.impact.assets import CELL_CORNERS, PopulatedCells, Population, PopulationPart
from shakemesh.readers.files.archives import files_under, members_of
from shakemesh.readers.files.opening import InputFile, PathLike, digest_of_large_file, first_bytes
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.impact.population_raster import (
    DENSITY_UNITS,
    PopulationRaster,
    areas_km2,
    km2_of_unit,
)
from shakemesh.readers.impact.rows import require_sound
from shakemesh.readers.tables import specs
from shakemesh.readers.tables.grid import grid_of_file
from shakemesh.readers.tables.headers import fold, vocabulary_for
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.positions import read_positions
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, read_table
from shakemesh.readers.vs30 import grids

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

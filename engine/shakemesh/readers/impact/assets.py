"""Pipes, facilities and buildings: from a table, GeoJSON, a Shapefile, a GeoPackage or XML.

Whatever the format, the assets' properties become a `Table` with a row for each, and their shapes a
`Drawing`. The rest is then the same for all formats.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import shapely

from shakemesh.core.arrays import Flags, Floats, Texts
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import wrap_near
from shakemesh.core.geometry.mesh import parse_crs
from shakemesh.core.keywords import spelt_out
from shakemesh.core.provenance import Digest
from shakemesh.impact.assets import Assets, Lines
from shakemesh.readers import gis
from shakemesh.readers.files.opening import InputFile, PathLike
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.files.xml_files import parse_xml
from shakemesh.readers.impact import nrml, shakecast
from shakemesh.readers.impact.asset_columns import (
    FACTS,
    ROW_NUMBER,
    check_columns,
    claims_of,
    columns_used,
    type_column,
)
from shakemesh.readers.impact.rows import (
    require_sound,
)
from shakemesh.readers.tables import plain, specs
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.plain import Drawing
from shakemesh.readers.tables.positions import read_positions, to_wgs84
from shakemesh.readers.tables.specs import ColumnSpec
from shakemesh.readers.tables.table import Table, TableInput, read_table
from shakemesh.readers.tables.usage import note_usage

_WKT = ColumnSpec("wkt", "text", ("geometry", "geom", "wktgeom", "thegeom"))
_LINE_KINDS = shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING
_NARROWEST_USUAL_MM = 20  # a median diameter below this suggests inches or metres
_NO_LINES = Lines(np.empty((0, 2)), np.empty(0, np.int64), np.empty(0, np.int64))


@spelt_out(TableOptions)
@reads("assets")
def read_assets(source: PathLike | pd.DataFrame, **table_options: Unpack[TableKeywords]) -> Assets:
    """Read pipes, facilities or buildings.

    Parameters
    ----------
    source
        GeoJSON, a Shapefile or a GeoPackage; or a table with `lon` and `lat`, or with `wkt`.
        Or OpenQuake's exposure or ShakeCast's facilities, as CSV or XML. Lines are pipes.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    Assets, for `assess_impact`.

    Examples
    --------
    >>> sm.read_assets("pipes.csv")
    3 assets of pipes.csv
    """
    options = TableOptions(**table_options)
    file = source if isinstance(source, pd.DataFrame) else InputFile.read(gis.split_name(source)[0])
    if isinstance(file, InputFile) and _has_features(file):
        assert not isinstance(source, pd.DataFrame)
        table, shapes, crs = _features(source, options)
        check_columns(table)
        drawing: Drawing | None = _drawing(table, shapes)
    else:
        if isinstance(file, InputFile) and file.opening.startswith("<"):
            assert not isinstance(source, pd.DataFrame)
            table = _from_xml(file, Path(source).parent, options)
        else:
            table = _read(file, options)
        table = shakecast.whole_facilities(table)
        check_columns(table)
        drawing = _from_wkt(table) if "wkt" in table else None
        crs = options.crs
    if drawing is None:
        lon, lat = read_positions(table)
        is_line = np.zeros(len(table), bool)
        lines = _NO_LINES
    else:
        lon, lat, is_line, lines = _places(table, drawing, crs)
    own_limits = shakecast.own_limits(table, is_line)
    _reject_blanks(table, is_line)
    require_sound(table)
    columns = columns_used(table)
    note_usage(table.name, columns)
    typed_by = type_column(table)
    spare_type = None
    if typed_by == "taxonomy" and "type" in table:
        spare_type = (table.bindings["type"].header, _types(table, "type"))
    return Assets(
        digest=table.digest,
        id=_ids(table),
        name=table.texts("name"),
        type=_types(table, typed_by),
        lon=wrap_near(lon, 0),
        lat=lat,
        is_line=is_line,
        lines=lines,
        number=table.numbers("number"),
        length_km=_lengths_km(table),
        material=table.texts("material"),
        diameter_mm=_diameters_mm(table),
        factor=table.numbers("factor"),
        own_limits=own_limits,
        columns=columns,
        spare_type=spare_type,
    )


def _read(source: TableInput, options: TableOptions, are_features: bool = False) -> Table:
    placing = () if are_features else (_WKT, *specs.POSITION)
    return read_table(
        source,
        (*FACTS, *placing),
        options,
        claims_of=claims_of,
        totals="read" if are_features else "skip",
    )


def _read_as(
    digest: Digest, frame: pd.DataFrame, options: TableOptions, are_features: bool = False
) -> Table:
    """A frame that was made of this file."""
    try:
        return replace(_read(frame, options, are_features), digest=digest)
    except InputError as error:
        raise InputError(str(error).replace("the DataFrame", digest.name)) from None


def _from_xml(file: InputFile, folder: Path, options: TableOptions) -> Table:
    if file.mentions("FacilityTable"):
        return _read_as(file.digest, shakecast.facility_rows(parse_xml(file), file.name), options)
    if not file.mentions("exposureModel"):
        return _read(file, options)  # which says what it is not
    exposure = nrml.read_exposure(file)
    if exposure.inline is not None:
        return _read_as(file.digest, exposure.inline, options)
    parts = []
    for name in exposure.table_names:
        if not (folder / name).is_file():
            raise InputError(f"{file.name} has its assets in {name}, which is not beside it")
        parts.append(InputFile.read(folder / name))
    options = replace(options, columns={**exposure.headers, **options.columns})
    tables = [_read(part, options) for part in parts]
    return tables[0] if len(tables) == 1 else _joined(tables, file.name)


def _joined(tables: list[Table], name: str) -> Table:
    for table in tables:
        require_sound(table)
    bindings = {key: binding for table in tables for key, binding in table.bindings.items()}
    cells = {}
    for key, binding in bindings.items():
        column_of = Table.numbers if binding.spec.kind == "number" else Table.texts
        cells[key] = np.concatenate([column_of(table, key) for table in tables])
    return replace(
        tables[0],
        digest=Digest.of_many(name, (table.digest for table in tables)),
        headers=[],
        bindings=bindings,
        row_numbers=np.concatenate([table.row_numbers for table in tables]),
        problems=np.concatenate([table.problems for table in tables]),
        cells=cells,
    )


def _has_features(file: InputFile) -> bool:
    if file.data.startswith(b"PK\x03\x04"):
        return b"xl/workbook.xml" not in file.data
    is_geojson = file.opening.startswith("{") and file.mentions('"coordinates"')
    is_part = Path(file.name).suffix.lower() in gis.SHAPEFILE_PARTS
    return is_geojson or is_part or file.data.startswith((gis.SHAPEFILE, gis.GEOPACKAGE))


def _features(source: PathLike, options: TableOptions) -> tuple[Table, Any, str | None]:
    """Their properties are read as a table is, and each feature is a row."""
    features, digest = gis.read_features(source, gis.ANY_SHAPE)
    frame = pd.DataFrame(features.properties, dtype=object)
    frame = frame.assign(**{ROW_NUMBER: np.arange(len(features.geometries))})
    table = _read_as(digest, frame, options, are_features=True)
    shapes = np.array(features.geometries, dtype=object)
    return table, shapes, features.crs or options.crs


def _from_wkt(table: Table) -> Drawing:
    if len(table) >= plain.LEAST_ROWS and (drawing := plain.plain_drawing(table.texts("wkt"))):
        require_sound(table)
        return drawing
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt(table.texts("wkt"), on_invalid="ignore")
    table.reject(shapely.is_missing(shapes), "column wkt holds no readable geometry")
    return _drawing(table, shapes)


def _drawing(table: Table, shapes: Any) -> Drawing:
    """A building's outline stands at a point inside it."""
    table.reject(shapely.is_missing(shapes) | shapely.is_empty(shapes), "it has no geometry")
    kinds = shapely.get_type_id(shapes)
    is_several = (kinds == shapely.GeometryType.GEOMETRYCOLLECTION) | (
        (kinds == shapely.GeometryType.MULTIPOINT) & (shapely.get_num_geometries(shapes) > 1)
    )
    table.reject(is_several, "it is a collection of shapes; make each one a feature")
    require_sound(table)
    is_line = np.isin(kinds, _LINE_KINDS)
    drawn: Any = np.where(shapely.get_dimensions(shapes) == 2, None, shapes)
    is_outline = shapely.is_missing(drawn)
    drawn[is_outline] = shapely.point_on_surface(shapes[is_outline])
    parts, row_of = shapely.get_parts(drawn, return_index=True)
    is_drawn = ~shapely.is_empty(parts)
    lonlat, part_of = shapely.get_coordinates(parts[is_drawn], return_index=True)
    return Drawing(lonlat, part_of, row_of[is_drawn], is_line)


def _places(table: Table, drawing: Drawing, crs: str | None) -> tuple[Floats, Floats, Flags, Lines]:
    """Each asset's longitude and latitude, whether it is a line, and the lines' vertices."""
    lonlat, part_of, row_of, is_line = drawing
    if crs:
        lonlat = np.transpose(to_wgs84(parse_crs(crs), *lonlat.T))
    row_of_vertex = row_of[part_of]
    is_in_degrees = (np.abs(lonlat[:, 0]) <= 360) & (np.abs(lonlat[:, 1]) <= 90)
    table.reject(
        np.bincount(row_of_vertex[~is_in_degrees], minlength=len(table)) > 0,
        "it is not in degrees, with the longitude first; if it is projected, state its crs",
    )
    counts = np.bincount(row_of_vertex, minlength=len(table))
    first = np.cumsum(counts) - counts
    middle = lonlat.take(first + (counts - 1) // 2, axis=0)
    straight = np.flatnonzero(counts == 2)  # these have no vertex between their ends
    start = middle[straight]
    end = lonlat[first[straight] + 1]
    end[:, 0] = start[:, 0] + wrap_near(end[:, 0] - start[:, 0], 0)
    middle[straight] = (start + end) / 2
    lines = Lines(lonlat, part_of, row_of)
    if not is_line.all():
        on_line = is_line[row_of]
        kept = on_line[part_of]
        lines = Lines(lonlat[kept], (np.cumsum(on_line) - 1)[part_of[kept]], row_of[on_line])
    return middle[:, 0], middle[:, 1], is_line, lines


def _reject_blanks(table: Table, is_line: Flags) -> None:
    if "number" in table:
        is_counted = ~is_line & np.isnan(table.numbers("length"))
        table.reject(is_counted & np.isnan(table.numbers("number")), "column number is empty")


def _ids(table: Table) -> Texts:
    ids = table.texts("id")
    if np.count_nonzero(ids) < len(ids):
        is_blank = ids == ""
        ids = ids.copy()
        ids[is_blank] = [f"row {number}" for number in table.row_numbers[is_blank].tolist()]
    return ids


def _diameters_mm(table: Table) -> Floats:
    """A GIS often writes 0 for one that is not known."""
    diameters = table.numbers("diameter")
    is_known = diameters > 0
    is_assumed = is_known.any() and not table.bindings["diameter"].unit
    if is_assumed and (usual := np.median(diameters[is_known])) < _NARROWEST_USUAL_MM:
        warn(
            f"{table.name}: diameters such as {usual:g} are taken as mm. If they are not, "
            "call the column diameter_in or diameter_m"
        )
    return np.where(is_known, diameters, np.nan)


def _types(table: Table, column: str) -> Texts:
    """Hazus's building type and code level may have a column each."""
    if "code_level" not in table:
        return table.texts(column)
    pairs = zip(table.texts(column), table.texts("code_level"), strict=True)
    return np.array(["-".join(filter(None, pair)) for pair in pairs], dtype=object)


def _lengths_km(table: Table) -> Floats:
    """Metres and kilometres cannot be told apart, so a length counts only with its unit."""
    binding = table.bindings.get("length")
    return table.numbers("length") if binding and binding.unit else np.full(len(table), math.nan)

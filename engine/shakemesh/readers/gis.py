"""Features and polygons from GeoJSON, a Shapefile or a GeoPackage, zipped or not.

`read_features` gives any shapes as the file has them. `read_polygons` gives valid polygons in
degrees. A Shapefile and a GeoPackage are read through pyogrio.
"""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import shape

from shakemesh.core.errors import InputError, import_extra, some_of
from shakemesh.core.geometry.mesh import parse_crs
from shakemesh.core.provenance import Digest
from shakemesh.readers.files.archives import members_of
from shakemesh.readers.files.opening import InputFile, PathLike
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.tables.decoding import decode, parse_json
from shakemesh.readers.tables.positions import to_wgs84

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# The content decides the driver, so that GDAL never follows a file to other files or hosts.
SHAPEFILE = b"\x00\x00\x27\x0a"
GEOPACKAGE = b"SQLite format 3"
# An encoding that loses no byte, so that the true one can be found afterwards.
_BYTE_FOR_BYTE = "ISO-8859-1"

_ENDINGS = (".shp", ".gpkg", ".geojson", ".json")  # in an archive, the first choice first
_COARSER = re.compile(r"_(sub)?prefecture$")  # N03's downloads have them beside the municipalities


class Shapes(NamedTuple):
    """What is looked for in a file that holds several tables."""

    name: str
    pattern: str  # of GDAL's names for kinds of geometry


POLYGONS = Shapes("polygons", "Polygon|Unknown|Surface")
ANY_SHAPE = Shapes("features", ".")


class Features(NamedTuple):
    geometries: list[Any]
    properties: list[dict[str, Any]]
    crs: str | None


class Polygons(NamedTuple):
    areas: list[shapely.Geometry]
    properties: list[dict[str, Any]]
    digest: Digest


@reads("areas")
def read_polygons(source: PathLike) -> Polygons:
    features, digest = read_features(source, POLYGONS)
    geometries = np.array(features.geometries, dtype=object)
    if features.crs:
        system = parse_crs(features.crs)
        geometries = shapely.transform(geometries, lambda xy: np.transpose(to_wgs84(system, *xy.T)))
    areas = [_area(x, f"{digest.name}, feature {n}") for n, x in enumerate(geometries, start=1)]
    return Polygons(areas, features.properties, digest)


def read_features(source: PathLike, shapes: Shapes) -> tuple[Features, Digest]:
    path, wanted = split_name(source)
    file = InputFile.read(path)
    features, digest = _features(file, Path(path), wanted, shapes)
    if not features.geometries:
        raise InputError(f"{file.name} has no features")
    return features, digest


def split_name(source: PathLike) -> tuple[PathLike, str]:
    """`areas.gpkg:wards` picks one of several in a GeoPackage or an archive."""
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):  # noqa: PTH110
        head, _, tail = os.fspath(source).rpartition(":")
        if os.path.isfile(head):  # noqa: PTH113
            return head, tail
    return source, ""


def _features(file: InputFile, path: Path, wanted: str, shapes: Shapes) -> tuple[Features, Digest]:
    if file.data.startswith(b"PK\x03\x04"):
        return _in_archive(path, wanted, shapes), file.digest
    if file.data.startswith(SHAPEFILE):
        beside = [x for x in path.parent.iterdir() if x.stem == path.stem and x != path]
        parts = {".shp": file} | {
            x.suffix.lower(): InputFile.read(x)
            for x in beside
            if x.suffix.lower() in SHAPEFILE_PARTS[1:]
        }
        features = read_shapefile(file.name, {key: x.data for key, x in parts.items()})
        return features, Digest.of_many(file.name, [part.digest for part in parts.values()])
    if path.suffix.lower() in SHAPEFILE_PARTS:
        raise InputError(f"{file.name} is no Shapefile's main file: name the .shp")
    return _in_file(file, wanted, shapes), file.digest


def _in_file(file: InputFile, wanted: str, shapes: Shapes) -> Features:
    if file.data.startswith(GEOPACKAGE):
        return read_geopackage(file, wanted, shapes)
    if file.opening.startswith("<"):
        raise InputError(f"{file.name} is XML; polygons are GeoJSON, a Shapefile or a GeoPackage")
    return _geojson(file)


def _in_archive(path: Path, wanted: str, shapes: Shapes) -> Features:
    parts: dict[str, dict[str, bytes]] = {}
    for member in members_of(path, path.name):
        name = PurePosixPath(member.name)
        if member.damage or name.suffix.lower() in (*SHAPEFILE_PARTS, *_ENDINGS):
            stem = name.with_suffix("").as_posix().partition("/")[2]
            parts.setdefault(stem, {})[name.suffix.lower()] = member.read()
    kind = next((kind for kind in _ENDINGS if any(kind in own for own in parts.values())), "")
    stems = [stem for stem, own in parts.items() if kind in own]
    if not wanted:
        stems = [stem for stem in stems if not _COARSER.search(stem)] or stems
    if kind == ".gpkg" and len(stems) == 1:
        return _in_file(InputFile(path.name, parts[stems[0]][kind]), wanted, shapes)
    own = parts[chosen(path.name, stems, wanted, shapes)]
    if kind == ".shp":
        return read_shapefile(path.name, {x: own[x] for x in SHAPEFILE_PARTS if x in own})
    return _in_file(InputFile(path.name, own[kind]), "", shapes)


def _geojson(file: InputFile) -> Features:
    document = parse_json(decode(file), file.name)
    if not isinstance(document, dict) or "type" not in document:
        raise InputError(f"{file.name} is not GeoJSON")
    features = document.get("features") if document["type"] == "FeatureCollection" else [document]
    geometries = []
    properties = []
    for place, feature in enumerate(features if isinstance(features, list) else (), start=1):
        try:
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            geometries.append(None if geometry is None else shape(geometry))
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            shapely.errors.ShapelyError,
        ) as e:
            raise InputError(
                f"{file.name}, feature {place} has no readable geometry: {e}"
            ) from None
        own = feature.get("properties")
        named = {"id": feature["id"]} if "id" in feature else {}
        properties.append(named | (own if isinstance(own, dict) else {}))
    try:  # dropped from the standard in 2016, but GIS programs still write it
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
    except (LookupError, TypeError):
        raise InputError(f"{file.name}: the file's crs member has no name") from None
    return Features(geometries, properties, crs)


def read_shapefile(name: str, parts: dict[str, bytes]) -> Features:
    """`parts` by their endings. Only the .shp is needed."""
    if not parts[".shp"].startswith(SHAPEFILE):
        raise InputError(f"{name} is no Shapefile")
    with _copied(name, parts) as (pyogrio, folder):
        before = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": ".shx" not in parts})
        try:
            features = _read_through(pyogrio, folder / "areas.shp", encoding=_BYTE_FOR_BYTE)
        finally:
            pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": before})
    return features._replace(properties=_decoded(features.properties, name, parts.get(".cpg", b"")))


def read_geopackage(file: InputFile, wanted: str, shapes: Shapes) -> Features:
    with _copied(file.name, {".gpkg": file.data}) as (pyogrio, folder):
        kinds = dict(pyogrio.list_layers(folder / "areas.gpkg").tolist())
        tables = [x for x, kind in kinds.items() if re.search(shapes.pattern, kind or "")]
        table = chosen(file.name, tables, wanted, shapes)
        return _read_through(pyogrio, folder / "areas.gpkg", layer=table)


def chosen(name: str, choices: list[str], wanted: str, shapes: Shapes) -> str:
    if not choices:
        raise InputError(f"{name} holds no {shapes.name}")
    if wanted in choices or (len(choices) == 1 and not wanted):
        return wanted or choices[0]
    raise InputError(f"{name} holds {some_of(choices, 10)}: name one, as in {name}:{choices[0]}")


@contextmanager
def _copied(name: str, parts: dict[str, bytes]) -> Iterator[tuple[Any, Path]]:
    """pyogrio, and a temporary folder that holds these parts under one name."""
    pyogrio = import_extra("pyogrio", "gis", f"Reading {name}")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about dropping heights and measures
        for ending, data in parts.items():
            Path(folder, f"areas{ending}").write_bytes(data)
        try:
            yield pyogrio, Path(folder)
        except (RuntimeError, shapely.errors.ShapelyError) as error:
            cause = re.sub(re.escape(folder) + r"\S*", name, str(error))
            raise InputError(f"{name} is damaged: {cause[:200]}") from None


def _read_through(pyogrio: Any, path: Path, **how: str) -> Features:
    about, _, shapes, columns = pyogrio.raw.read(path, force_2d=True, **how)
    cells = {str(key): x.tolist() for key, x in zip(about["fields"], columns, strict=True)}
    properties = [{key: x[row] for key, x in cells.items()} for row in range(len(shapes))]
    return Features(list(shapely.from_wkb(shapes)), properties, about["crs"])


def _decoded(properties: list[dict[str, Any]], name: str, stated: bytes) -> list[dict[str, Any]]:
    """Japanese files often state no encoding, or Western, so the text itself comes first."""
    texts = list({x: None for row in properties for pair in row.items() for x in pair})
    texts = [text for text in texts if isinstance(text, str) and not text.isascii()]
    code = re.sub(r"(?i)^(ansi|oem|cp)? *(\d{3,4})$", r"cp\2", stated.decode("latin-1").strip())
    code = "cp932" if re.search("(?i)jis", code) else code
    joined = InputFile(name, "\n".join(x.replace("\n", " ") for x in texts).encode(_BYTE_FOR_BYTE))
    try:
        whole = decode(joined, None if code in ("", "cp1252") else code)
    except InputError:
        whole = decode(joined)
    plain = dict(zip(texts, whole.split("\n"), strict=False))
    return [{plain.get(key, key): plain.get(x, x) for key, x in row.items()} for row in properties]


def _area(geometry: Any, where: str) -> shapely.Geometry:
    """The feature as valid polygons, cut at 180°."""
    if geometry is None:  # to pass over it would leave a zone that never alerts
        raise InputError(f"{where} has no geometry: draw it, or delete it")
    corners = shapely.get_coordinates(geometry)
    if not np.isfinite(corners).all():
        raise InputError(f"{where} has no readable geometry: a coordinate is not a number")
    if (np.abs(corners) > [360, 90]).any():
        raise InputError(
            f"{where} is not in longitude, latitude order, or not in degrees, and states no CRS"
        )
    parts = shapely.get_parts(shapely.get_parts(geometry))
    if len(corners) and np.ptp(corners[:, 0]) > 180:
        parts = np.array([piece for part in parts for piece in _cut_at_180(part)], dtype=object)
    valid = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    valid = valid[shapely.area(valid) > 0]
    if not len(valid):
        raise InputError(f"{where} is a {geometry.geom_type} with no area; polygons are needed")
    return shapely.union_all(valid)


def _cut_at_180(part: Any) -> list[Any]:
    """An edge from 179 to -179 goes the short way. One from -180 to 180 goes round the world."""
    steps = np.abs(np.diff(shapely.get_coordinates(part)[:, 0]))
    if part.geom_type != "Polygon" or not ((steps > 180) & (steps < 360)).any():
        return [part]
    # Add 360° to the western longitudes, so that the polygon is in one piece, and then cut it.
    whole = shapely.make_valid(shapely.transform(part, lambda xy: xy + (xy < [0, -90]) * 360))
    return [translate(whole & shapely.box(t - 180, -90, t + 180, 90), -t) for t in (0, 360)]

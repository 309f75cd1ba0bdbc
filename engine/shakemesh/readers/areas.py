"""Zones and masks, made of the polygons in GIS files.

A zone, such as a supply block, has a name and perhaps a threshold. A mask is the part of a target
that gets values.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry import geography
from shakemesh.core.geometry.geodesy import bounding_box, wrap_near
from shakemesh.core.geometry.points import Mask, Target, evaluate
from shakemesh.core.provenance import Digest
from shakemesh.impact.thresholds import Zone, Zones, threshold_for
from shakemesh.readers.files.opening import PathLike
from shakemesh.readers.gis import read_polygons
from shakemesh.readers.rows import number
from shakemesh.readers.tables.cells import MISSING_MARKS, clean
from shakemesh.readers.tables.headers import fold

_NAME_KEYS = ("name", "zone", "名称", "名前", "ブロック名", "block", "id")
_N03_KEYS = ("n03_003", "n03_004", "n03_005")  # county or city, municipality, ward
_CODE_KEY = "n03_007"  # the municipality's code in N03, Japan's files of administrative boundaries
_THRESHOLD_KEY = re.compile(r"(?:(.+)_)?(?:threshold|しきい値|閾値)(?:_(.+))?")


def read_zones(path: PathLike, *, name: str | Sequence[str] = ()) -> Zones:
    """Read zones, such as supply blocks.

    Parameters
    ----------
    path
        GeoJSON, a Shapefile (zipped too) or a GeoPackage. Polygons have a `name`, or N03's
        columns, and optionally their own `threshold` and `measure`. Those of one name are joined.
    name
        The property that holds the name, or several to be written one after another.

    Returns
    -------
    Zones, for `summarise_zones`, `with_zones` and `follow`.

    Examples
    --------
    >>> sm.summarise_zones(result, sm.read_zones("blocks.geojson")).zone.tolist()
    ['K1']
    """
    areas, given, digest = read_polygons(path)
    features = [
        {fold(key): value for key, value in row.items() if _is_filled(value)} for row in given
    ]
    keys = _name_keys(features, name, digest.name)
    parts = defaultdict(list)
    for index, (area, properties) in enumerate(zip(areas, features, strict=True), start=1):
        try:
            measure, threshold = _threshold(properties)
        except InputError as error:
            raise InputError(f"{digest.name}, feature {index}: {error}") from None
        named = _name(properties, keys) or f"zone {index}"
        code = "" if name else _text(properties.get(_CODE_KEY, ""))
        prefecture = _text(properties.get("n03_001", "")) if keys == _N03_KEYS else ""
        parts[named, code, prefecture, measure, str(threshold)].append((index, area))
    uses = Counter(key[0] for key in parts)
    zones = []
    for (named, code, prefecture, measure, text), own in parts.items():
        area = shapely.union_all([part for _, part in own]) if len(own) > 1 else own[0][1]
        if uses[named] > 1:
            named = prefecture + named
        zones.append(Zone(named, area, measure, float(text), code))
    if repeated := [named for named, count in Counter(z.name for z in zones).items() if count > 1]:
        warn(
            f"{digest.name}: zones that share a name, but not their code or threshold, "
            f"are numbered: {some_of(repeated)}"
        )
        zones = [
            replace(z, name=f"{z.name} ({own[0][0]})") if z.name in repeated else z
            for z, own in zip(zones, parts.values(), strict=True)
        ]
    return Zones(tuple(zones), digest)


def read_mask(source: PathLike) -> Mask:
    """Read polygons to map within, or "land" for the installed shoreline.

    Parameters
    ----------
    source
        GeoJSON, a Shapefile or a GeoPackage; or "land".

    Returns
    -------
    A mask, for `mask=`.

    Examples
    --------
    >>> masked = sm.interpolate(observations, mesh, mask=sm.read_mask("blocks.geojson"))
    >>> bool(masked.si.isnull().any())
    True
    """
    if source == "land":
        return LandMask(geography.resolution_for())
    polygons = read_polygons(source)
    return PolygonMask(shapely.union_all(polygons.areas), polygons.digest)


def _is_filled(value: Any) -> bool:
    is_nan = value != value
    return value not in (None, "") and not is_nan


def _name_keys(
    features: list[dict[str, Any]], wanted: str | Sequence[str], where: str
) -> tuple[str, ...]:
    """The properties that make a name; none for the first of the usual ones."""
    there = list(dict.fromkeys(key for properties in features for key in properties))
    keys = tuple(map(fold, [wanted] if isinstance(wanted, str) else wanted))
    if absent := [key for key in keys if key not in there]:
        raise InputError(
            f"{where} has no property {absent[0]}; it has {some_of(there, 12) or 'none'}"
        )
    if keys or set(there) & set(_NAME_KEYS[:-1]):
        return keys
    if set(there) & {*_N03_KEYS, "n03_001"}:
        return _N03_KEYS
    if "id" not in there:
        advice = f"choose with --zone-name from {some_of(there, 12)}" if there else "it has none"
        warn(f"{where}: no property names the zones, so they are numbered; {advice}")
    return ()


def _name(properties: dict[str, Any], keys: tuple[str, ...]) -> str:
    texts = [_text(properties[key]) for key in keys or _NAME_KEYS if key in properties]
    if keys == _N03_KEYS:
        return "".join(texts) or _text(properties.get("n03_001", ""))
    return " ".join(texts if keys else texts[:1])


def _text(value: Any) -> str:
    return str(value).encode(errors="replace").decode()


def _threshold(properties: dict[str, Any]) -> tuple[str, float]:
    stated = [
        (match, clean(value))
        for key, value in properties.items()
        if (match := _THRESHOLD_KEY.fullmatch(key)) and clean(value) not in MISSING_MARKS
    ]
    measure = fold(str(properties.get("measure", "")))
    if len(stated) > 1:
        raise InputError("it has several thresholds; a zone takes one")
    value = math.nan
    if stated:
        match, text = stated[0]
        measure = match[1] or match[2] or measure
        value = number(text)
        if math.isnan(value):
            raise InputError(f"threshold {text!r} is not a number")
    threshold_for(measure, value, ())  # checks both
    return measure, value


@dataclass(frozen=True)
class PolygonMask:
    area: shapely.Geometry
    digest: Digest

    def covers(self, target: Target) -> Flags:
        return evaluate(self._covers, target, bool)

    def _covers(self, lon: Floats, lat: Floats) -> Flags:
        shapely.prepare(self.area)
        west, _, east, _ = shapely.bounds(self.area)
        return np.asarray(shapely.intersects_xy(self.area, wrap_near(lon, (west + east) / 2), lat))


@dataclass(frozen=True)
class LandMask:
    """Lakes count as land: a map should not lose a lakeside town to a coarse shore."""

    resolution: str

    @property
    def digest(self) -> Digest:
        return Digest(f"land (GSHHG {self.resolution})", "")

    def covers(self, target: Target) -> Flags:
        return evaluate(self._covers, target, bool)

    def _covers(self, lon: Floats, lat: Floats) -> Flags:
        placed = ~np.isnan(lon)
        box = bounding_box(lon[placed], lat[placed])
        west, south, east, north = box
        near = (west - 0.01, south - 0.01, east + 0.01, north + 0.01)
        pieces = [
            shapely.clip_by_rect(shapely.Polygon(ring), *near)
            for is_land, ring in geography.shore_rings(box, self.resolution)
            if is_land and len(ring) >= 4
        ]
        land = shapely.union_all(shapely.buffer(pieces, 0))
        shapely.prepare(land)
        return np.asarray(shapely.intersects_xy(land, wrap_near(lon, (west + east) / 2), lat))

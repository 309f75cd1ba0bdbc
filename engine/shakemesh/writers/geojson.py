"""GeoJSON: filled contours of one measure, or the zones with their verdicts.

Contours are drawn on a grid of half cells, so that the bands end at the edges of the mapped cells.
The bands are those of the picture's colour scale.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import shapely
import xarray as xr
from shapely.affinity import translate

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import wrap_near
from shakemesh.core.geometry.mesh import Axis, Mesh
from shakemesh.core.maps import choose_column, reduced, require_mesh, zone_table
from shakemesh.writers.drawing.colours import scale_for
from shakemesh.writers.style import Style
from shakemesh.writers.tables.rows import write_features

_MOST_CELLS_ACROSS = 2000  # a larger mesh is pooled, by the highest value
_DECIMALS = 7  # of a degree: about a centimetre

Feature = tuple[Any, dict[str, Any]]


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    _write_features(_contours(result, style), result, path)


def write_zones(result: xr.Dataset, path: Path, style: Style) -> None:
    _write_features(_zones(result), result, path)


def _write_features(features: Iterator[Feature], result: xr.Dataset, path: Path) -> None:
    label = {"scenario": result.attrs["title"]} if "scenario" in result.attrs else {}
    if "drill" in result.attrs:
        label["drill"] = True

    def as_json(area: Any, facts: dict[str, Any]) -> tuple[str, str]:
        # NaN, which alone differs from itself, is null in JSON.
        known = {key: value if value == value else None for key, value in facts.items()}
        properties = json.dumps(known | label, ensure_ascii=False)
        return properties, shapely.to_geojson(shapely.orient_polygons(area))

    write_features(path, (as_json(area, facts) for area, facts in features))


def _zones(result: xr.Dataset) -> Iterator[Feature]:
    if (table := zone_table(result)) is None:
        raise InputError("a name that ends in zones.geojson needs --zones")
    for row in table.to_dict("records"):
        yield shapely.from_wkt(row.pop("outline")), {str(key): value for key, value in row.items()}


def _contours(result: xr.Dataset, style: Style) -> Iterator[Feature]:
    mesh = require_mesh(result)
    mapped = choose_column(result, style.show)
    values, pooled = reduced(mapped.values, _MOST_CELLS_ACROSS)
    if pooled > 1:
        warn(
            f"contours are of the highest value in each {pooled} x "
            f"{pooled} cells; GeoTIFF has them all"
        )
    measure = mapped.column.measure
    lowest, highest = (end.reduce(values, axis=None) for end in (np.fmin, np.fmax))
    scale = scale_for(mapped.palette, lowest, highest)
    x, y = (
        _half_steps(axis, n, pooled)
        for axis, n in zip((mesh.x_axis, mesh.y_axis), values.shape[::-1], strict=True)
    )
    generator = contourpy.contour_generator(
        x, y, _with_edges(values), corner_mask=False, fill_type="OuterOffset"
    )
    # A band holds its lower edge, where contourpy's would hold the upper.
    levels = np.clip(scale.edges, -1e30, 1e30) - scale.rounding
    levels -= 1e-7 * np.abs(levels)
    for band, colour in enumerate(scale.colours):
        polygons = []
        for points, offsets in zip(*generator.filled(levels[band], levels[band + 1]), strict=True):
            outer, *holes = np.split(np.asarray(points), np.asarray(offsets)[1:-1])
            if len(outer) > 3:
                polygons.append(shapely.Polygon(outer, [hole for hole in holes if len(hole) > 3]))
        area = _in_degrees(polygons, mesh)
        if area.is_empty:
            continue
        low, high = (edge if np.isfinite(edge) else None for edge in scale.edges[band : band + 2])
        facts = {"measure": (mapped.other or mapped.column).name, "min": low, "max": high}
        if scale.class_names:
            facts["class"] = scale.class_names[band]
        else:
            facts["units"] = (mapped.other or measure).unit
        if mapped.estimated_from:
            facts["estimated_from"] = mapped.estimated_from
        yield area, facts | {"fill": colour}


def _half_steps(axis: Axis, count: int, pooled: int) -> Floats:
    index = np.minimum(np.arange(2 * count + 1) * pooled / 2, axis.count)
    index[-2] = (index[-1] + index[-3]) / 2  # the last pooled cell may be narrower
    return axis.position(index - 0.5)


def _with_edges(values: Floats32) -> Floats32:
    """Values at cells' centres, sides and corners, so that bands cover the mapped cells exactly."""
    for _ in range(2):
        padded = np.pad(values, ((1, 1), (0, 0)), mode="edge")
        before = padded[:-1]
        after = padded[1:]
        finer = np.empty((2 * len(values) + 1, values.shape[1]), np.float32)
        finer[::2] = (np.fmin(before, after) + np.fmax(before, after)) / 2
        finer[1::2] = values
        values = finer.T
    return values


def _in_degrees(polygons: list[Any], mesh: Mesh) -> Any:
    west, _, east, _ = mesh.bbox

    def to_degrees(xy: Floats) -> Floats:
        lon, lat = mesh.to_lonlat(xy[:, 0], xy[:, 1])
        return np.column_stack([wrap_near(lon, (west + east) / 2), lat]).round(_DECIMALS)

    parts: Any = shapely.transform(np.array(polygons, dtype=object), to_degrees) if polygons else []
    area: Any = shapely.MultiPolygon(list(parts))
    if not area.is_valid:
        area = shapely.make_valid(area, method="structure", keep_collapsed=False)
    if west >= -180 and east <= 180:
        return area
    # GeoJSON cuts at the 180° meridian.
    pieces = [translate(area & shapely.box(t - 180, -90, t + 180, 90), -t) for t in (-360, 0, 360)]
    return shapely.MultiPolygon([part for part in shapely.get_parts(pieces) if part.area > 0])

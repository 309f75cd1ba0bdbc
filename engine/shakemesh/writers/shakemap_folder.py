"""A folder of ShakeMap's products, for ShakeCast, PAGER, OpenQuake, groundfailure and Hazus.

`shakemap_nodes` gives the fields, with a number at every node. They are written as grid.xml and
uncertainty.xml, and contoured into the shapefiles. info.json comes last, since it lists the files,
by which a later run knows that it may replace the folder.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import pyproj
import shapefile
import shapely
import xarray as xr
from PIL import Image

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import warn
from shakemesh.core.geometry.mesh import WGS84, Mesh
from shakemesh.earthquake.earthquake import earthquake_of
from shakemesh.writers import result_facts
from shakemesh.writers.atomic import SHAKEMAP_FORMAT, require_disk
from shakemesh.writers.drawing.figures import save_png
from shakemesh.writers.drawing.map_figure import map_figure
from shakemesh.writers.shakemap_grid import Heading, write_grid
from shakemesh.writers.shakemap_nodes import MeasureAtNodes, Nodes, nodes_of
from shakemesh.writers.style import Style
from shakemesh.writers.tables.rows import Numbers, Part, least_row_bytes, rows_per_part
from shakemesh.writers.tables.spellings import Fixed, Significant

_FORMAT_VERSION = 1
_SIGMA_UNITS = {"intensity": "intensity", "%g": "ln(g)", "cm/s": "ln(cm/s)"}
# For each field: its name in info.json, its shapefile, and the width of its polygons' bands.
_OTHER_NAMES = {
    "MMI": ("MMI", "mi", 0.2),
    "PGA": ("PGA", "pga", 0.02),
    "PGV": ("PGV", "pgv", 2.0),
    "PSA03": ("SA(0.3)", "psa0p3", 0.02),
    "PSA10": ("SA(1.0)", "psa1p0", 0.02),
    "PSA30": ("SA(3.0)", "psa3p0", 0.02),
}
_MOST_BANDS = 1000  # 20 g: no real shaking has more

GridField = tuple[dict[str, str], Floats32]


def write(result: xr.Dataset, path: Path, style: Style) -> None:
    nodes = nodes_of(result, style.vs30)
    require_disk(path, 4 * nodes.grid.size * least_row_bytes(len(nodes.motions)), "grid.xml")
    heading = _heading(result, style, nodes.warnings)
    path.mkdir()
    _write_grid(path / "grid.xml", heading, nodes.grid, _values(nodes))
    if sigmas := _sigmas(nodes):
        _write_grid(path / "uncertainty.xml", heading, nodes.grid, sigmas)
    _write_shapes(path / "shape.zip", nodes)
    if not np.isnan(heading.lon):
        _write_json(path / "rupture.json", _rupture(result, heading))
    _write_picture(path / "intensity.jpg", result, style)
    names = sorted(["info.json", *(file.name for file in path.iterdir())])
    _write_json(path / "info.json", _info(result, heading, nodes) | {"files": names})
    for warning in nodes.warnings:
        warn(f"in the ShakeMap folder, {warning}")


def _heading(result: xr.Dataset, style: Style, warnings: list[str]) -> Heading:
    """Consumers need an earthquake, so a fitted source stands in for one that is not stated."""
    source = result_facts.drawn_source(result)
    fitted = {
        f"event_{name}": round(source[name], 4 if name in ("lon", "lat") else 1)
        for name in ("lon", "lat", "depth_km", "magnitude")
        if name in source and f"event_{name}" not in result.attrs
    }
    heading = Heading.of(result.assign_attrs(fitted), style)
    if fitted:
        guessed = ", ".join(name.removeprefix("event_") for name in fitted)
        warnings.append(f"the earthquake's {guessed} are only fitted to the readings")
    elif np.isnan([heading.lon, heading.depth_km, heading.magnitude]).any():
        warnings.append(
            "the hypocentre or magnitude is nan, and PAGER and groundfailure need both: "
            "map with --earthquake"
        )
    return heading


def _values(nodes: Nodes) -> list[GridField]:
    """No other field, since ShakeCast reads a period out of any name with PSA in it."""
    fields = []
    for motion in nodes.motions:
        facts = {"name": motion.kind.name, "units": motion.kind.unit}
        if motion.estimated_from:
            facts["estimated_from"] = motion.estimated_from
        fields.append((facts, motion.values))
    return [*fields, ({"name": "SVEL", "units": "m/s"}, nodes.vs30)]


def _sigmas(nodes: Nodes) -> list[GridField]:
    """With the marks of filled nodes, which consumers pass over in this file."""
    fields = [
        ({"name": f"STD{x.kind.name}", "units": _SIGMA_UNITS[x.kind.unit]}, x.sigma)
        for x in nodes.motions
        if x.sigma is not None
    ]
    if nodes.is_filled.any():
        fields.append(({"name": "FILLED", "units": "flag"}, nodes.is_filled.astype(np.float32)))
    return fields


def _longitudes(grid: Mesh) -> Floats:
    """They rise from west to east, as ShakeCast needs, with as many as can be within ±180°."""
    return np.asarray(grid.x - 360 * np.round(grid.x.mean() / 360))


def _write_grid(path: Path, heading: Heading, grid: Mesh, fields: list[GridField]) -> None:
    lon = _longitudes(grid)

    def parts() -> Iterator[Part]:
        for rows, strip in reversed(list(grid.strips(rows_per_part(len(fields))))):
            places = np.meshgrid(lon, strip.y[::-1])
            part = [Numbers(degrees.ravel(), Fixed(7)) for degrees in places]
            yield part + [Numbers(plane[rows][::-1].ravel(), Significant(6)) for _, plane in fields]

    write_grid(path, heading, grid, lon, [facts for facts, _ in fields], parts())


def _in_g(motion: MeasureAtNodes) -> Floats32:
    """Only the grids have accelerations in %g."""
    return motion.values / np.float32(100) if motion.kind.unit == "%g" else motion.values


def _write_shapes(path: Path, nodes: Nodes) -> None:
    """As in ShakeMap's, a polygon's PARAMVALUE is the middle of its band."""
    projection = pyproj.CRS(WGS84).to_wkt("WKT1_ESRI")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for motion in nodes.motions:
            _, stem, width = _OTHER_NAMES[motion.kind.name]
            parts = {ending: io.BytesIO() for ending in ("shp", "shx", "dbf")}
            writer = shapefile.Writer(shapeType=shapefile.POLYGON, **parts)
            writer.field("AREA", "N", 13, 3)
            writer.field("PERIMETER", "N", 14, 3)
            for name in ("PGAPOL_", "PGAPOL_ID", "GRID_CODE"):
                writer.field(name, "N", 12, 0)
            writer.field("PARAMVALUE", "N", 14, 4)
            polygons = _polygons(nodes.grid, _in_g(motion), width)
            for number, (band, polygon) in enumerate(polygons, start=1):
                rings = shapely.get_rings(polygon)
                writer.poly([shapely.get_coordinates(ring).tolist() for ring in rings])
                writer.record(polygon.area, polygon.length, number, number, band, band * width)
            writer.close()
            for ending, part in parts.items():
                archive.writestr(f"{stem}.{ending}", part.getvalue())
            archive.writestr(f"{stem}.prj", projection)


def _polygons(grid: Mesh, values: Floats32, width: float) -> Iterator[tuple[int, Any]]:
    """Valid, and wound as a shapefile's are."""
    bands = np.minimum(values.astype(np.float64) / width, _MOST_BANDS)
    generator = contourpy.contour_generator(
        _longitudes(grid), grid.y, bands, fill_type="ChunkCombinedOffsetOffset"
    )
    for band in range(int(np.ceil(bands.min() - 0.5)), int(np.ceil(bands.max() - 0.5)) + 1):
        filled: Any = generator.filled(band - 0.5, band + 0.5)
        (points,), (rings,), (outers,) = filled
        if points is None:
            continue
        found = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, (rings, outers))
        is_broken = ~shapely.is_valid(found)
        found[is_broken] = shapely.make_valid(
            found[is_broken], method="structure", keep_collapsed=False
        )
        whole = shapely.orient_polygons(shapely.get_parts(found), exterior_cw=True)
        yield from ((band, polygon) for polygon in whole[shapely.area(whole) > 0])


def _write_picture(path: Path, result: xr.Dataset, style: Style) -> None:
    """ShakeCast puts it in its messages."""
    show = "mmi" if "mmi" in result else None
    plain = Style(show=show, title=style.title, credit=style.credit, language=style.language)
    drawn = io.BytesIO()
    save_png(map_figure(result, plain), drawn)
    Image.open(drawn).convert("RGB").save(path, "JPEG", quality=90)


def _rupture(result: xr.Dataset, heading: Heading) -> dict[str, Any]:
    """A point, as in ShakeMap's, unless a fault was given."""
    fault = earthquake_of(result.attrs).rupture
    hypocentre = [heading.lon, heading.lat, float(np.nan_to_num(heading.depth_km))]
    geometry = fault.to_geojson() if fault else {"type": "Point", "coordinates": hypocentre}
    metadata = {
        "id": heading.event,
        "netid": "",
        "network": "",
        **dict(zip(("lon", "lat", "depth"), hypocentre, strict=True)),
        "mag": None if np.isnan(heading.magnitude) else heading.magnitude,
        "time": f"{heading.origin_time}Z",
        "locstring": heading.description,
        "reference": "as given to shakemesh" if fault else "Origin",
    }
    feature = {"type": "Feature", "properties": {}, "geometry": geometry}
    return {"type": "FeatureCollection", "metadata": metadata, "features": [feature]}


def _info(result: xr.Dataset, heading: Heading, nodes: Nodes) -> dict[str, Any]:
    """ShakeMap writes most numbers here as text."""
    grid = nodes.grid
    lon = _longitudes(grid)

    def pair(longitude: float, latitude: float, units: str = "degrees") -> dict[str, str]:
        return {"longitude": f"{longitude:.9g}", "latitude": f"{latitude:.9g}", "units": units}

    event = {
        "event_id": heading.event,
        "id": heading.event,
        "origin_time": f"{heading.origin_time}Z",
        "magnitude": f"{heading.magnitude:g}",
        "longitude": f"{heading.lon:.9g}",
        "latitude": f"{heading.lat:.9g}",
        "depth": f"{heading.depth_km:g}",
        "location": heading.description,
        "event_type": heading.event_type,
        "seismic_stations": str(result.attrs["stations_used"]),
        "intensity_observations": "0",
    }
    motions = {
        _OTHER_NAMES[x.kind.name][0]: {
            "units": {"%g": "g", "cm/s": "cms"}.get(x.kind.unit, x.kind.unit),
            "max": f"{_in_g(x).max():.4g}",
            "max_grid": f"{_in_g(x).max():.4g}",
        }
        for x in nodes.motions
    }
    layout = {
        "grid_points": pair(grid.shape[1], grid.shape[0], ""),
        "grid_spacing": pair(float(grid.x_axis.step), float(grid.y_axis.step)),
        "grid_span": pair(lon[-1] - lon[0], grid.y[-1] - grid.y[0]),
        "min": pair(lon[0], grid.y[0]),
        "max": pair(lon[-1], grid.y[-1]),
    }
    versions = {
        "shakemap_revision": heading.program,
        "process_time": f"{heading.process_time}Z",
        "map_version": heading.version,
        "map_status": "automatic",
    }
    return {
        "format": SHAKEMAP_FORMAT,
        "format_version": _FORMAT_VERSION,
        "input": {"event_information": event},
        "output": {"ground_motions": motions, "map_information": layout},
        "processing": {"shakemap_versions": versions},
        "shakemesh": {
            "horizontal": result.attrs.get("horizontal", ""),
            "filled_nodes": int(nodes.is_filled.sum()),
            "settings": json.loads(result.attrs["settings"]),
            "inputs": json.loads(result.attrs["inputs"]),
            "warnings": [*result.attrs["warnings"].splitlines(), *nodes.warnings],
        },
    }


def _write_json(path: Path, document: dict[str, Any]) -> None:
    path.write_text(json.dumps(document, indent=1) + "\n", encoding="ascii")

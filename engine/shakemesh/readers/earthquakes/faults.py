"""The files that give a fault's shape. Each is brought to the rings of a `Rupture`.

ShakeMap's fault text has a point a line, with `>` between rings.

USGS's finite-fault GeoJSON has hundreds of cells, each with its slip, at depths in metres. The
cells are put back into the rectangular planes that the model was made of. From each plane, outer
rows and columns that hardly slipped are trimmed. The corners of what is left are the fault.

OpenQuake's rupture files have a magnitude, a rake, a hypocentre and the fault's surfaces. Every
kind of surface is brought to edges that run along the strike, from the top down, with as many
points each. The fault is the quadrilaterals between neighbouring edges.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from pyproj import Geod

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.geodesy import MEAN_RADIUS_KM, distance_km, wrap_near
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.rupture import Rupture
from shakemesh.readers.earthquakes.listing import Facts, Listed, Say
from shakemesh.readers.rows import number


def in_fault_text(text: str, quake: Earthquake) -> Rupture:
    """Version 4 writes lon lat and version 3 lat lon, and neither says so: the epicentre tells."""
    rings = _rings_of_text(text)
    if not rings:
        raise InputError("it has no points")
    swapped: list[list[tuple[float, ...]]] = [
        [(b, a, depth_km) for a, b, depth_km in ring] for ring in rings
    ]
    possible = [x for x in (rings, swapped) if all(abs(p[1]) <= 90 for ring in x for p in ring)]
    if not possible:
        return Rupture.from_rings(rings)  # which says what is wrong with them
    if len(possible) == 2:
        if not quake.is_located:
            raise InputError(
                "it may be lon lat or lat lon: give the earthquake's epicentre as well"
            )
        possible.sort(key=lambda points: _nearest_km(quake, points))
    return Rupture.from_rings(possible[0])


def _nearest_km(quake: Earthquake, rings: list[list[tuple[float, ...]]]) -> float:
    lon, lat, _ = np.concatenate(rings).T
    return float(quake.epicentral_km(lon, lat).min())


def _rings_of_text(text: str) -> list[list[tuple[float, ...]]]:
    rings: list[list[tuple[float, ...]]] = [[]]
    for line_number, line in enumerate(unicodedata.normalize("NFKC", text).splitlines(), start=1):
        words = re.findall(r'[^\s,;"]+', line.partition("#")[0].replace("\u2212", "-"))
        if words and words[0].startswith(">"):
            rings.append([])
        elif words:
            try:
                first, second, depth_km = map(float, words)
            except ValueError:
                raise InputError(
                    f"line {line_number} is not two coordinates and a depth: {line.strip()[:60]!r}"
                ) from None
            rings[-1].append((first, second, depth_km))
    return [ring for ring in rings if ring]


_DEEPEST_KM = 800  # no earthquake is deeper, so a larger depth is in metres
_LEAST_SLIP_SHARE = 0.3  # of the mean: a model's planes are drawn wider than what slipped
_ROUNDING_SHARE = 0.05  # of a cell's diagonal: how far rounded coordinates may be off


def is_slip_model(document: Any) -> bool:
    """One whose depths could be km is an ordinary rupture."""
    try:
        features = document["features"]
        rings = (feature["geometry"]["coordinates"][0] for feature in features)
        has_slip = all("slip" in feature["properties"] for feature in features)
        return has_slip and any(number(x[2]) > _DEEPEST_KM for ring in rings for x in ring)
    except (LookupError, TypeError):
        return False


def slip_model_facts(document: Mapping[str, Any], say: Say) -> Facts:
    features = document["features"]
    rings = [feature["geometry"]["coordinates"][0] for feature in features]
    if any(len(ring) not in (4, 5) for ring in rings):
        raise InputError("each cell of a slip model must have four corners")
    cells = np.array([ring[:4] for ring in rings], dtype=float) / [1, 1, 1000]
    slip = np.array([number(feature["properties"]["slip"]) for feature in features])
    if not (np.isfinite(cells).all() and np.isfinite(slip).all() and slip.min() >= 0):
        raise InputError("each cell of a slip model needs a position, and a slip of 0 or more")
    planes = [_trimmed(plane, slip) for plane in _planes(cells)]
    planes = [plane for plane in planes if plane.size]
    kept = sum(plane.size for plane in planes)
    if kept < len(cells):
        say(
            f"the fault is {kept} of its {len(cells)} cells: outer rows that slipped under "
            f"{_LEAST_SLIP_SHARE:.0%} of the mean are left out"
        )
    corners = [_outer_corners(cells, plane) for plane in planes]
    metadata = document.get("metadata") or {}
    hypocentre = metadata.get("epicenter") or metadata.get("hypocenter") or {}
    return {
        "lon": hypocentre.get("lon"),
        "lat": hypocentre.get("lat"),
        "depth_km": hypocentre.get("depth"),
        "magnitude": hypocentre.get("mag"),
        "rake": _mean_rake(slip, [number(x["properties"].get("rake")) for x in features]),
        "rupture": Rupture.from_rings(corners),
    }


def _planes(cells: Floats) -> list[Any]:
    """Each as the cells' numbers, in rows down the dip. A cell that fits no row is its own plane.

    Cells are listed along the strike, row after row, and start at their top corner.
    """
    sides_km = _between_km(cells[:, :1], cells[:, [1, 3]])
    slack_km = _ROUNDING_SHARE * np.linalg.norm(sides_km, axis=(1, 2))

    def is_alike(first: int, cell: int) -> bool:
        return bool(np.abs(sides_km[cell] - sides_km[first]).max() <= slack_km[first])

    def starts_at(corner: Floats, cell: int) -> bool:
        return bool(np.abs(_between_km(corner, cells[cell, 0])).max() <= 4 * slack_km[cell])

    rows = [[0]]
    for cell in range(1, len(cells)):
        if not (is_alike(rows[-1][0], cell) and starts_at(cells[cell - 1, 1], cell)):
            rows.append([])
        rows[-1].append(cell)
    planes = [[rows[0]]]
    for row in rows[1:]:
        top = planes[-1][0]
        above = planes[-1][-1]
        is_below = len(row) == len(above) and starts_at(cells[above[0], 3], row[0])
        if not (is_below and is_alike(top[0], row[0])):
            planes.append([])
        planes[-1].append(row)
    return [np.array(plane) for plane in planes]


def _outer_corners(cells: Floats, plane: Any) -> Floats:
    """Each corner of a plane is the same corner of the cell that lies there."""
    return np.array(
        [
            cells[plane[0, 0], 0],
            cells[plane[0, -1], 1],
            cells[plane[-1, -1], 2],
            cells[plane[-1, 0], 3],
        ]
    )


def _between_km(start: Floats, end: Floats) -> Floats:
    """East, north and down."""
    km_per_degree = math.radians(MEAN_RADIUS_KM)
    step = end - start
    east = wrap_near(step[..., 0], 0) * np.cos(np.radians(start[..., 1]))
    return np.stack([east * km_per_degree, step[..., 1] * km_per_degree, step[..., 2]], axis=-1)


def _trimmed(plane: Any, slip: Floats) -> Any:
    """The edge that slipped least goes first, so that the order of the cells does not matter."""
    least = _LEAST_SLIP_SHARE * slip.mean()
    while plane.size:
        edges = plane[0], plane[-1], plane[:, 0], plane[:, -1]
        means = [slip[edge].mean() for edge in edges]
        if min(means) >= least:
            break
        without_each_edge = (plane[1:], plane[:-1], plane[:, 1:], plane[:, :-1])
        plane = without_each_edge[int(np.argmin(means))]
    return plane


def _mean_rake(slip: Floats, rakes: list[float]) -> float | None:
    """The mean direction of slip, weighted by its amount."""
    total = np.nansum(slip * np.exp(1j * np.radians(rakes)))
    return float(np.angle(total, deg=True)) if total else None


_CORNERS = ("topLeft", "topRight", "bottomRight", "bottomLeft")
_EDGES = ("faultTopEdge", "intermediateEdge", "faultBottomEdge")
_EARTH = Geod(ellps="WGS84")


def in_nrml(root: Element) -> list[Listed]:
    ruptures = [element for element in root if element.tag.endswith("Rupture")]
    if not ruptures:
        held = root[0].tag if len(root) else "empty file"
        raise InputError(f"it is OpenQuake's {held}, and not one rupture")
    return [Listed(element.get("id", ""), partial(_nrml_facts, element)) for element in ruptures]


def _nrml_facts(rupture: Element, say: Say) -> Facts:
    hypocentre = next((element.attrib for element in rupture.iter("hypocenter")), {})
    rings = [ring for surface in rupture for ring in _rings_of_surface(surface)]
    if not rings:
        raise InputError(
            f"OpenQuake's {rupture.tag} has no planes or edges, and a grid of points is not read: "
            "give the fault's corners as ShakeMap's fault text"
        )
    return {
        "lon": hypocentre.get("lon"),
        "lat": hypocentre.get("lat"),
        "depth_km": hypocentre.get("depth"),
        "magnitude": rupture.findtext("magnitude"),
        "rake": rupture.findtext("rake"),
        "rupture": Rupture.from_rings(rings),
    }


def _rings_of_surface(surface: Element) -> Iterator[Floats]:
    """One for each quadrilateral between two edges, each of which runs along the strike."""
    edges: Sequence[Floats] | Floats = []
    if surface.tag == "planarSurface":
        corners = [_child(surface, tag).attrib for tag in _CORNERS]
        yield np.array([[x["lon"], x["lat"], x["depth"]] for x in corners], dtype=float)
    elif surface.tag == "simpleFaultGeometry":
        edges = _below_trace(surface)
    elif surface.tag == "complexFaultGeometry":
        edges = _with_equal_points(
            [_line(edge, 3) for tag in _EDGES for edge in surface.findall(tag)]
        )
    elif surface.tag == "kiteSurface":  # its profiles run down the dip
        edges = _with_equal_points([_line(x, 3) for x in surface.findall("profile")]).transpose(
            1, 0, 2
        )
    for upper, lower in pairwise(edges):
        for i in range(len(upper) - 1):
            yield np.array([upper[i], upper[i + 1], lower[i + 1], lower[i]])


def _below_trace(surface: Element) -> list[Floats]:
    """The trace is where the fault would meet the ground. It dips to the right of the strike."""
    lon, lat = _line(surface, 2).T
    tags = ("dip", "upperSeismoDepth", "lowerSeismoDepth")
    dip, *depths_km = (float(_child(surface, tag).text or "") for tag in tags)
    if not 0 < dip <= 90:
        raise InputError(f"its dip must be above 0 and at most 90, not {dip:g}")
    azimuths, _, lengths_m = _EARTH.inv(lon[:-1], lat[:-1], lon[1:], lat[1:])
    # The mean of the segments' directions, weighted by their lengths.
    strike = np.angle(np.sum(lengths_m * np.exp(1j * np.radians(azimuths))), deg=True)
    edges = []
    for depth_km in depths_km:
        across_m = np.full(len(lon), 1e3 * depth_km / np.tan(np.radians(dip)))
        edge_lon, edge_lat, _ = _EARTH.fwd(lon, lat, np.full(len(lon), strike + 90), across_m)
        edges.append(np.column_stack([edge_lon, edge_lat, np.full(len(lon), depth_km)]))
    return edges


def _with_equal_points(lines: list[Floats]) -> Floats:
    """With as many points each. If they differ, each gains points where the others have theirs."""
    if len(lines) < 2:
        raise InputError("a surface of it has fewer than two edges")
    if len({len(line) for line in lines}) == 1:
        return np.array(lines)
    shares = [_shares_of_length(line) for line in lines]
    common = np.unique(np.concatenate(shares).round(3))
    matched = []
    for line, own in zip(lines, shares, strict=True):
        columns = wrap_near(line[:, 0], line[0, 0]), line[:, 1], line[:, 2]
        lon, lat, depth_km = (np.interp(common, own, column) for column in columns)
        matched.append(np.column_stack([wrap_near(lon, 0), lat, depth_km]))
    return np.array(matched)


def _shares_of_length(line: Floats) -> Floats:
    lon, lat, depth_km = line.T
    steps_km = np.hypot(distance_km(lon[:-1], lat[:-1], lon[1:], lat[1:]), np.diff(depth_km))
    along_km = np.concatenate([[0], np.cumsum(steps_km)])
    return np.asarray(along_km / max(along_km[-1], 1e-9))


def _line(element: Element, width: int) -> Floats:
    numbers = np.array((element.findtext(".//posList") or "").split(), dtype=float)
    if len(numbers) % width or len(numbers) < 2 * width or not np.isfinite(numbers).all():
        raise InputError(f"its {element.tag} needs two points or more, of {width} numbers each")
    return numbers.reshape(-1, width)


def _child(element: Element, tag: str) -> Element:
    child = element.find(tag)
    if child is None:
        raise InputError(f"its {element.tag} has no {tag}")
    return child

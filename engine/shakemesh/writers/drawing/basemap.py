"""What surrounds the data on a map: shoreline, graticule and scale bar."""

import math
from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from shakemesh.core.arrays import Floats, Ints
from shakemesh.core.geometry import geography
from shakemesh.core.geometry.geodesy import distance_km, wrap_near
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.writers.drawing.figures import INK, halo

SEA = "#D6E4EE"
LAND = "#DAD9D5"


@lru_cache(maxsize=1)
def shore_in(mesh: Mesh) -> list[tuple[bool, Floats, Ints]]:
    """Rings in the mesh's coordinates: whether land is inside, the ring, and its gaps."""
    box = mesh.bbox
    west, south, east, north = box
    margin = 0.1 * max(east - west, north - south) + 0.1
    low = [west - margin, max(south - margin, -90)]
    high = [east + margin, min(north + margin, 90)]
    rings = []
    for is_land, ring in geography.shore_rings(box, geography.resolution_for(box)):
        # Pressing far vertices onto a frame outside the view keeps a continent projectable.
        ring = np.clip(ring, low, high)
        ring = ring[np.r_[True, np.diff(ring, axis=0).any(axis=1)]]
        on_frame = ((ring == low) | (ring == high)).any(axis=1)
        ring = ring[~on_frame | (np.arange(len(ring)) % 50 == 0) | _turns(ring)]
        xy = ring if mesh.is_geographic else np.column_stack(mesh.to_xy(*ring.T))
        # The data cut continents along 180°; that is no shore.
        seam = np.flatnonzero((ring[1:, 0] % 360 == 180) & (ring[:-1, 0] % 360 == 180))
        if np.isfinite(xy).all():
            rings.append((is_land, xy, seam + 1))
    return rings


def draw_shore(axes: Axes, mesh: Mesh) -> None:
    """Land and sea under the data, and the shoreline over it."""
    rings = shore_in(mesh)
    fills = [LAND if is_land else SEA for is_land, _, _ in rings]
    outlines = [xy for _, xy, _ in rings]
    lines = [line for _, xy, gaps in rings for line in np.split(xy, gaps)]
    axes.set_facecolor(SEA)
    axes.add_collection(PolyCollection(outlines, facecolors=fills, linewidths=0, zorder=0))
    axes.add_collection(LineCollection(lines, colors="#3E4C59", linewidths=0.5, zorder=2))


def _turns(ring: Floats) -> Floats:
    """True where a ring does not go straight on along a meridian or a parallel."""
    before = np.roll(ring, 1, axis=0)
    after = np.roll(ring, -1, axis=0)
    turns = ~((before == ring) & (after == ring)).any(axis=1)
    turns[[0, -1]] = True
    return np.asarray(turns)


def label_degrees(axes: Axes, mesh: Mesh) -> None:
    """Longitudes along the bottom edge and latitudes along the left, on any projection.

    Projected meridians and parallels slant and bend away from their ticks, so they are drawn.
    """
    left, right = mesh.x_axis.edges
    bottom, top = mesh.y_axis.edges
    x = np.linspace(left, right, 200)
    y = np.linspace(bottom, top, 200)
    lon = np.unwrap(mesh.to_lonlat(x, np.full_like(x, bottom))[0], period=360)
    lat = mesh.to_lonlat(np.full_like(y, left), y)[1]
    steps = []
    for axis, along, degrees, sides in ((axes.xaxis, x, lon, "WE"), (axes.yaxis, y, lat, "SN")):
        order = np.argsort(degrees)
        ticks = np.asarray(
            MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(min(degrees), max(degrees))
        )
        steps.append(float(ticks[1] - ticks[0]))
        ticks = ticks[(ticks >= degrees.min()) & (ticks <= degrees.max())]
        labels = [_degree_label(tick, sides) for tick in wrap_near(ticks, 0).round(8)]
        axis.set_ticks(np.interp(ticks, degrees[order], along[order]), labels)
    axes.tick_params(labelsize=8, colors=INK, length=3)
    if not mesh.is_geographic:
        _draw_graticule(axes, mesh, *steps)


def _degree_label(degrees: float, sides: str) -> str:
    """`sides` are the letters of the negative and the positive side. 0° and 180° have neither."""
    if degrees % 180 == 0:
        return f"{abs(degrees):.8g}°"
    side = sides[1] if degrees > 0 else sides[0]
    return f"{abs(degrees):.8g}°{side}"


def _draw_graticule(axes: Axes, mesh: Mesh, lon_step: float, lat_step: float) -> None:
    west, south, east, north = mesh.bbox

    def multiples(low: float, high: float, step: float) -> Floats:
        step *= math.ceil((high - low) / step / 40)  # around a pole, an edge says little
        return np.asarray(np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step)

    lon = np.linspace(west, east, 100)
    lat = np.linspace(south, north, 100)
    lines = [(np.full_like(lat, x), lat) for x in multiples(west, east, lon_step)]
    lines += [(lon, np.full_like(lon, y)) for y in multiples(south, north, lat_step)]
    projected = [np.column_stack(mesh.to_xy(*line)) for line in lines]
    graticule = LineCollection(projected, colors=INK, linewidths=0.35, alpha=0.5, zorder=2)
    graticule.set_gid("graticule")
    axes.add_collection(graticule, autolim=False)


def ground_size_km(mesh: Mesh) -> tuple[float, float]:
    """The map's width and height, at the scale of its centre."""
    left, right = mesh.x_axis.edges
    bottom, top = mesh.y_axis.edges
    x = (left + right) / 2 + np.array([0, 1e-3, 0]) * (right - left)
    y = (bottom + top) / 2 + np.array([0, 0, 1e-3]) * (top - bottom)
    lon, lat = mesh.to_lonlat(x, y)
    width_km, height_km = distance_km(lon[0], lat[0], lon[1:], lat[1:]) * 1e3
    return float(width_km), float(height_km)


def draw_scale_bar(axes: Axes, width_km: float) -> None:
    decade = 10 ** math.floor(math.log10(width_km / 4))
    length_km = max(step * decade for step in (1, 2, 5) if step * decade <= width_km / 4)
    start = 0.04
    end = 0.04 + length_km / width_km
    place = {"transform": axes.transAxes, "color": INK, "path_effects": halo(3.5), "zorder": 5}
    axes.plot([start, start, end, end], [0.052, 0.04, 0.04, 0.052], linewidth=1.4, **place)  # type: ignore[arg-type]
    label = f"{length_km:g} km" if length_km >= 1 else f"{length_km * 1000:g} m"
    axes.text((start + end) / 2, 0.052, label, ha="center", va="bottom", fontsize=9, **place)  # type: ignore[arg-type]

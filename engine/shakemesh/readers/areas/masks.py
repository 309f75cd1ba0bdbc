"""Masks: the part of a target that gets values."""

from dataclasses import dataclass

import numpy as np
import shapely

from shakemesh.core.arrays import Flags, Floats
from shakemesh.core.geometry import geography
from shakemesh.core.geometry.geodesy import bounding_box, wrap_near
from shakemesh.core.geometry.points import Mask, Target, evaluate
from shakemesh.core.provenance import Digest
from shakemesh.readers.areas.polygons import read_polygons
from shakemesh.readers.files.opening import PathLike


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

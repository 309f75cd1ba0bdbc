"""Signs that a map may be wrong although every row passed its own checks."""

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geodesy import bounding_box, distance_km, wrap_near
from shakemesh.core.mesh import Box, Mesh
from shakemesh.core.observations import Observations
from shakemesh.core.points import Target
from shakemesh.interpolation.ground import BORROWED_VS30, Ground
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.products import SI, Route
from shakemesh.interpolation.scene import Scene
from shakemesh.site.vs30 import fitted_periods_s

_FAR_KM = 100.0
_UNRELATED_KM = 1000.0
_SI_MISMATCH = 1.15


def check_coverage(stations: Observations, target: Target, max_distance_km: float | None) -> None:
    """1/r² gives a plausible value at any distance, so a map of the wrong place must be caught."""
    if isinstance(target, Mesh):
        box = target.bbox
    else:
        placed = ~np.isnan(target.lon)
        box = bounding_box(target.lon[placed], target.lat[placed])
    gap_km = _gap_km(stations.lon, stations.lat, box)
    if gap_km <= _FAR_KM:
        return
    said = f"the nearest station is {gap_km:,.0f} km from the mapped area"
    if np.all(np.abs(stations.lon) <= 90) and _gap_km(stations.lat, stations.lon, box) == 0:
        raise InputError(f"{said}, but inside it with longitude and latitude swapped: are they?")
    if gap_km > _UNRELATED_KM and max_distance_km is None:
        raise InputError(f"{said}: check the bbox or points, and the signs of the longitudes")
    warn(f"{said}: every value is an extrapolation")


def cautions(scene: Scene, ground: Ground, options: Options) -> list[str]:
    found = [_si_mismatch(scene)]
    if scene.recipe.amplified:
        found += [_borrowed_vs30(scene), _periods_beyond_fit(scene)]
    elif ground.has_vs30 and (options.vs30 is not None or not ground.from_stations):
        found.append(f"no station has Vs30, so no amplification is applied ({ground.description})")
    return [caution for caution in found if caution]


def _gap_km(lon: Floats, lat: Floats, box: Box) -> float:
    west, south, east, north = box
    lon = wrap_near(lon, (west + east) / 2)
    near_lon, near_lat = np.clip(lon, west, east), np.clip(lat, south, north)
    if np.any((near_lon == lon) & (near_lat == lat)):
        return 0.0
    return float(distance_km(lon, lat, near_lon, near_lat).min())


def _borrowed_vs30(scene: Scene) -> str:
    names = scene.stations.station[scene.ground.notes == BORROWED_VS30]
    if not len(names):
        return ""
    return f"no Vs30 at {some_of(sorted(names))}: it is taken from the nearest stations"


def _periods_beyond_fit(scene: Scene) -> str:
    low_s, high_s = fitted_periods_s()
    columns = scene.recipe.products.outputs
    beyond = [c.name for c in columns if c.period_s and not low_s <= c.period_s <= high_s]
    if not beyond:
        return ""
    return (
        f"the Vs30 relation for spectra was fitted from {low_s:g} to {high_s:g} s; "
        f"its nearer end is used for {some_of(beyond)}"
    )


def _si_mismatch(scene: Scene) -> str:
    products, values = scene.recipe.products, scene.stations.values
    if products.si_route not in (Route.SPECTRUM, Route.MIXED) or SI not in products.reported:
        return ""
    ratio = products.spectrum_si(values) / values[:, products.reported.index(SI)]
    complete = ~np.isnan(values[:, [products.reported.index(c) for c in products.si_terms]]).any(1)
    names = scene.stations.station[complete & (np.abs(np.log(ratio)) > np.log(_SI_MISMATCH))]
    if not len(names):
        return ""
    return (
        f"si differs from the integral of sv by more than {_SI_MISMATCH - 1:.0%} at "
        f"{some_of(sorted(names))}; the map's SI follows sv, so check its damping and unit"
    )

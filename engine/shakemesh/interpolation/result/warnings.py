"""Signs that a map may be wrong although every row passed its own checks."""

import math
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, groups_by_presence
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import distance_from_box_km, earth_centred_m
from shakemesh.core.geometry.mesh import Box, Mesh
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.measures.columns import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.measures.completion import STRONG_SI, Readings, rough_strength
from shakemesh.core.measures.products import SI, first_choice
from shakemesh.core.observations import Observations
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.kernels.arguments import TILE
from shakemesh.interpolation.options import Options
from shakemesh.site.vs30 import published_relation

_FAR_KM = 100.0
_PATCH_KM = 50.0
_UNRELATED_KM = 1000.0
_SI_MISMATCH = 1.15
_SAME_EVENT = np.timedelta64(1, "h")


def check_coverage(stations: Observations, target: Target, max_distance_km: float | None) -> None:
    """1/r² gives a plausible value at any distance, so a map of the wrong place must be caught."""
    box = target.bbox
    gap_km = _gap_km(stations.lon, stations.lat, box)
    if gap_km <= _FAR_KM:
        return
    said = f"the nearest station is {gap_km:,.0f} km from the mapped area"
    if np.all(np.abs(stations.lon) <= 90) and _gap_km(stations.lat, stations.lon, box) == 0:
        raise InputError(f"{said}, but inside it with longitude and latitude swapped: are they?")
    if gap_km > _UNRELATED_KM and max_distance_km is None:
        raise InputError(f"{said}: check the bbox or points, and the signs of the longitudes")
    warn(f"{said}: every value is an extrapolation")


def warnings_about(bedrock: BedrockStations) -> list[str]:
    found = [_si_mismatch(bedrock)]
    stations = bedrock.stations
    if np.isnan(stations.values).any():
        readings = Readings(stations.columns, stations.values)
        found.append(_strong_but_lacking(bedrock, readings.table(bedrock.plan.products.outputs)))
        found.append(_patchy_columns(bedrock, readings.table(stations.columns)))
    found.append(_odd_clocks(bedrock))
    if len(rules := set(bedrock.stations.horizontal.tolist()) - {""}) > 1:
        found.append(f"horizontal rules are mixed: {', '.join(sorted(rules))}")
    return [
        *filter(None, found),
        *bedrock.plan.warnings(bedrock.stations.station, bedrock.conditions),
    ]


def _gap_km(lon: Floats, lat: Floats, box: Box) -> float:
    return float(distance_from_box_km(lon, lat, box).min())


def far_points(target: Target, nearest_km: Floats32) -> list[str]:
    if isinstance(target, Mesh) or not (far := np.flatnonzero(nearest_km > _FAR_KM)).size:
        return []
    which = some_of(f"point {index + 1} ({nearest_km[index]:,.0f} km)" for index in far)
    return [f"far from every station, so only an extrapolation: {which}"]


def _strong_but_lacking(bedrock: BedrockStations, completed: Floats) -> str:
    """Strong stations that a measure's map cannot see, and where it follows a weaker one."""
    stations = bedrock.stations
    strength = rough_strength(stations.columns, stations.values)
    is_strong = strength >= STRONG_SI
    said = []
    for rows, columns in groups_by_presence(completed):
        lacking = np.setdiff1d(np.flatnonzero(is_strong), rows)
        if not len(lacking):
            continue
        from scipy.spatial import KDTree

        nearest = rows[KDTree(bedrock.xyz_m[rows]).query(bedrock.xyz_m[lacking])[1]]
        unseen = lacking[~(strength[nearest] >= strength[lacking])]
        if len(unseen):
            names = some_of((bedrock.plan.products.outputs[index].name for index in columns), 3)
            strongest_first = unseen[np.argsort(-strength[unseen], kind="stable")]
            said.append(f"{names} at {some_of(stations.station[strongest_first])}")
    if not said:
        return ""
    return (
        "strong stations lack a measure that cannot be estimated from what they sent, so its map "
        f"may be far too low around them: {some_of(said, 3, '; ')}"
    )


def _patchy_columns(bedrock: BedrockStations, completed: Floats) -> str:
    """A column that a whole region lacks is filled from afar, though the map looks well covered."""
    xyz_m, patchy = bedrock.xyz_m, []
    if not np.isnan(completed).any():
        return ""
    # Two stations in one of these cubes are near enough; that settles most columns quickly.
    cubes = np.unique(
        np.floor(xyz_m / (_PATCH_KM * 1e3 / 3**0.5)) @ [1, 1e3, 1e6], return_inverse=True
    )[1]
    for rows, columns in groups_by_presence(completed):
        if not np.bincount(cubes[rows], minlength=cubes.max() + 1).all():
            from scipy.spatial import KDTree

            gap_km = np.max(KDTree(xyz_m[rows]).query(np.delete(xyz_m, rows, axis=0))[0]) / 1e3
            names = some_of((bedrock.stations.columns[index].name for index in columns), 3)
            if gap_km > _PATCH_KM:
                lacking = f"{len(xyz_m) - len(rows)} of {len(xyz_m)} stations"
                patchy.append(f"{names} (lacking at {lacking}, up to {gap_km:.0f} km from a value)")
    if not patchy:
        return ""
    return f"missing over whole regions, and filled from far stations: {some_of(patchy, 3, '; ')}"


def _odd_clocks(bedrock: BedrockStations) -> str:
    """A report dated ahead stands against all its station's later ones."""
    times = bedrock.stations.time
    if not len(known := np.sort(times[~np.isnat(times)])):
        return ""
    names = bedrock.stations.station[np.abs(times - known[(len(known) - 1) // 2]) > _SAME_EVENT]
    if not len(names):
        return ""
    return f"timed over an hour from the other reports: {some_of(sorted(names))}"


def _si_mismatch(bedrock: BedrockStations) -> str:
    products, values = bedrock.plan.products, bedrock.stations.values
    if not products.has_spectra or SI not in products.reported:
        return ""
    ratio = products.readings(values).spectrum_si[0] / values[:, products.reported.index(SI)]
    names = bedrock.stations.station[np.abs(np.log(ratio)) > np.log(_SI_MISMATCH)]
    if not len(names):
        return ""
    return (
        f"si differs from the integral of sv by more than {_SI_MISMATCH - 1:.0%} at "
        f"{some_of(sorted(names))}; the map's SI follows sv, so check its damping and unit"
    )


EXCESS_WARNING = "the map far exceeds every reading near it"
_LN_FAR, _NEAR_STATIONS = math.log(3), 12
_NOTABLE_SHARE = 0.1  # of the highest reading: a bump in faint shaking decides nothing
_SOFTEST_LIKELY_M_S = 120


class Excess(NamedTuple):
    ratio: float
    warning: str


def can_exceed_readings(site: SiteConditions, options: Options) -> bool:
    """A mean of the stations' values, amplified by a mean of their own Vs30, cannot."""
    return bool(site.vs30_given or site.site or options.earthquake)


def find_excess(bedrock: BedrockStations, site: SiteConditions, planes: Floats32) -> Excess | None:
    """The worst, in the measure that pictures show."""
    products, target = bedrock.plan.products, site.tiled.target
    amplitudes = [c for c in products.outputs if published_relation(c)]
    if not (amplitudes and len(bedrock.stations)):
        return None
    column = first_choice(amplitudes, products.is_estimate)
    index = products.outputs.index(column)
    readings = _ln(products.at_stations(bedrock.stations.values)[index], column)
    heard = np.flatnonzero(~np.isnan(readings))
    cells = _highest_of_tiles(planes[index]) if planes.ndim == 3 else np.arange(planes.shape[1])
    values = planes[index][np.unravel_index(cells, planes.shape[1:])]
    least = max(readings[heard].min() + _LN_FAR, readings[heard].max() + math.log(_NOTABLE_SHARE))
    high = _ln(values, column) > least
    if not high.any():
        return None
    from scipy.spatial import KDTree

    cells, values = cells[high], values[high]
    lon, lat = _lonlat(target, cells)
    tree = KDTree(bedrock.xyz_m[heard])
    nearest = heard[tree.query(earth_centred_m(lon, lat))[1]]
    high = _ln(values, column) - readings[nearest] > _LN_FAR  # a first look, which is quicker
    if not high.any():
        return None
    cells, values = cells[high], values[high]
    lon, lat = lon[high], lat[high]
    ranks = list(range(1, min(_NEAR_STATIONS, len(heard)) + 1))
    near = heard[tree.query(earth_centred_m(lon, lat), ranks)[1]]
    over = _ln(values, column) - readings[near].max(axis=1)
    if over[worst := int(np.argmax(over))] <= _LN_FAR:
        return None
    cause = _cause(bedrock, site, int(cells[worst]), near[worst])
    return Excess(
        math.exp(over[worst]),
        f"{EXCESS_WARNING}: at lon {lon[worst]:.4f}, lat {lat[worst]:.4f}, {column.name} of "
        f"{values[worst]:.3g} is {describe_ratio(column, over[worst])} higher than any of the "
        f"nearest {len(ranks)} stations, {cause}",
    )


def _cause(bedrock: BedrockStations, site: SiteConditions, cell: int, near: Ints) -> str:
    vs30, theirs = site.vs30_of(cell), float(np.median(bedrock.conditions.vs30[near]))
    if vs30 < theirs / 1.5:
        hint = ": is that a shore pixel, blended with the sea?" * (vs30 < _SOFTEST_LIKELY_M_S)
        return f"because Vs30 there is {vs30:.0f} m/s against their {theirs:.0f}{hint}"
    causes = ["the site model's amplification"] if site.site else []
    causes += ["the earthquake's trend"] if bedrock.plan.trend else []
    return "because of " + (" or ".join(causes) or "their own amplification, or farther stations")


def _ln(values: Floats | Floats32, column: Column) -> Floats:
    return to_ln_amplitude(values[:, None].astype(float), (column,))[:, 0]


def _highest_of_tiles(plane: Floats32) -> Ints:
    """One cell for each tile, numbered row by row."""
    cells, width = [], plane.shape[1]
    starts = np.arange(0, width, TILE)
    for top in range(0, len(plane), TILE):
        band = plane[top : top + TILE]
        highest = np.full(len(starts) * TILE, -np.inf, np.float32)
        highest[:width] = np.fmax.reduce(band, initial=-np.inf)
        columns = starts + highest.reshape(-1, TILE).argmax(axis=1)
        rows = top + (band[:, columns] == highest[columns]).argmax(axis=0)
        cells.append(rows * width + columns)
    return np.concatenate(cells)


def _lonlat(target: Target, cells: Ints) -> tuple[Floats, Floats]:
    if isinstance(target, Points):
        return target.lon[cells], target.lat[cells]
    rows, columns = np.divmod(cells, target.shape[1])
    return target.to_lonlat(target.x[columns], target.y[rows])

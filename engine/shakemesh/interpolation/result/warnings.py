"""Signs that a map may be wrong although every row passed its own checks.

`check_coverage` looks at the stations and the target before anything is computed. `warnings_about`
looks at the stations once they are de-amplified. `far_points` and `find_excess` read the map.
"""

import math
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Floats, Floats32, Ints, groups_by_presence
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import distance_from_box_km, earth_centred_m
from shakemesh.core.geometry.mesh import Box, Mesh
from shakemesh.core.geometry.points import Points, Target
from shakemesh.core.measures.completion import STRONG_SI
from shakemesh.core.measures.products import SI, first_choice
from shakemesh.core.measures.table import Column, describe_ratio, to_ln_amplitude
from shakemesh.core.observations import Observations
from shakemesh.interpolation.amplification.conditions import SiteConditions
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.kernels.arguments import TILE
from shakemesh.interpolation.options import Options
from shakemesh.site.vs30 import published_relation

_FAR_KM = 100.0  # from every station: a value there is only an extrapolation
_UNRELATED_KM = 1000.0  # so far from every station, the area must be a mistake
_REGION_KM = 50.0  # so far from any station that has a column, a whole region lacks it
_SI_MISMATCH = 1.15  # a ratio between a station's SI and the integral of its spectrum
_SAME_EVENT = np.timedelta64(1, "h")  # one event's reports are timed closer than this

_LN_EXCESS = math.log(3)  # a cell so far above every reading near it is reported
_NEAR_STATIONS = 12  # the readings that count as near a cell
_NOTABLE_SHARE = 0.1  # of the highest reading: a bump in faint shaking decides nothing
_SOFTER_RATIO = 1.5  # a cell's Vs30 is blamed if the stations' is this many times as high
_SOFTEST_LIKELY_M_S = 120  # a lower value in a Vs30 map is more often the sea's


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


def _gap_km(lon: Floats, lat: Floats, box: Box) -> float:
    return float(distance_from_box_km(lon, lat, box).min())


def warnings_about(bedrock: BedrockStations) -> list[str]:
    stations = bedrock.stations
    found = [_si_mismatch(bedrock)]
    if np.isnan(stations.values).any():
        readings = bedrock.readings
        found.append(_strong_but_lacking(bedrock, readings.table(bedrock.plan.products.outputs)))
        found.append(_lacking_over_regions(bedrock, readings.table(stations.columns)))
    found.append(_odd_clocks(stations))
    rules = set(stations.horizontal.tolist()) - {""}
    if len(rules) > 1:
        found.append(f"horizontal rules are mixed: {', '.join(sorted(rules))}")
    found += bedrock.plan.warnings(stations.station, bedrock.conditions)
    return [warning for warning in found if warning]


def _strong_but_lacking(bedrock: BedrockStations, completed: Floats) -> str:
    """Strong stations that a measure's map cannot see, and where it follows a weaker one."""
    stations = bedrock.stations
    strength = bedrock.readings.rough_strength()
    strong = np.flatnonzero(strength >= STRONG_SI)
    said = []
    for rows, columns in groups_by_presence(completed):
        lacking = strong[np.isnan(completed[strong, columns[0]])]
        if not len(lacking):
            continue
        _, nearest = _nearest(bedrock.xyz_m[rows], bedrock.xyz_m[lacking])
        is_covered = strength[rows[nearest]] >= strength[lacking]
        unseen = lacking[~is_covered]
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


def _lacking_over_regions(bedrock: BedrockStations, completed: Floats) -> str:
    """A column that a whole region lacks is filled from afar, though the map looks well covered."""
    if not np.isnan(completed).any():
        return ""
    xyz_m = bedrock.xyz_m
    # Two stations in a cube with this side are near enough, which settles most columns quickly.
    side_m = _REGION_KM * 1e3 / 3**0.5
    cube_numbers = np.floor(xyz_m / side_m) @ [1, 1e3, 1e6]
    _, cubes = np.unique(cube_numbers, return_inverse=True)
    said = []
    for rows, columns in groups_by_presence(completed):
        is_in_every_cube = np.bincount(cubes[rows], minlength=cubes.max() + 1).all()
        if is_in_every_cube:
            continue
        gaps_m, _ = _nearest(xyz_m[rows], np.delete(xyz_m, rows, axis=0))
        gap_km = np.max(gaps_m) / 1e3
        if gap_km > _REGION_KM:
            names = some_of((bedrock.stations.columns[index].name for index in columns), 3)
            lacking = f"{len(xyz_m) - len(rows)} of {len(xyz_m)} stations"
            said.append(f"{names} (lacking at {lacking}, up to {gap_km:.0f} km from a value)")
    if not said:
        return ""
    return f"missing over whole regions, and filled from far stations: {some_of(said, 3, '; ')}"


def _nearest(among_m: Floats, to_m: Floats) -> tuple[Floats, Ints]:
    """For each of `to_m`, the distance to the nearest of `among_m`, and which that is."""
    from scipy.spatial import KDTree

    # The tree answers one query, so it is built the quick way.
    gaps_m, nearest = KDTree(among_m, balanced_tree=False, compact_nodes=False).query(to_m)
    return np.asarray(gaps_m), np.asarray(nearest)


def _odd_clocks(stations: Observations) -> str:
    """A report that is dated ahead would outdate all its station's later ones."""
    times = np.sort(stations.time[~np.isnat(stations.time)])
    if not len(times):
        return ""
    median = times[(len(times) - 1) // 2]
    names = stations.station[np.abs(stations.time - median) > _SAME_EVENT]
    if not len(names):
        return ""
    return f"timed over an hour from the other reports: {some_of(sorted(names))}"


def _si_mismatch(bedrock: BedrockStations) -> str:
    products = bedrock.plan.products
    if not products.has_spectra or SI not in products.reported:
        return ""
    sent_si = bedrock.stations.values[:, products.reported.index(SI)]
    ratio = bedrock.readings.spectrum_si[0] / sent_si
    names = bedrock.stations.station[np.abs(np.log(ratio)) > np.log(_SI_MISMATCH)]
    if not len(names):
        return ""
    return (
        f"si differs from the integral of sv by more than {_SI_MISMATCH - 1:.0%} at "
        f"{some_of(sorted(names))}; the map's SI follows sv, so check its damping and unit"
    )


def far_points(target: Target, nearest_km: Floats32) -> list[str]:
    if isinstance(target, Mesh):
        return []
    far = np.flatnonzero(nearest_km > _FAR_KM)
    if not len(far):
        return []
    which = some_of(f"point {index + 1} ({nearest_km[index]:,.0f} km)" for index in far)
    return [f"far from every station, so only an extrapolation: {which}"]


class Excess(NamedTuple):
    """A place where the map far exceeds every reading near it."""

    ratio: float
    warning: str


def can_exceed_readings(site: SiteConditions, options: Options) -> bool:
    """A mean of the stations' values, amplified by a mean of their own Vs30, cannot."""
    return bool(site.vs30_given or site.model_term or options.earthquake)


def find_excess(bedrock: BedrockStations, site: SiteConditions, planes: Floats32) -> Excess | None:
    """The worst, in the measure that pictures show. Each step leaves fewer cells for the next."""
    products = bedrock.plan.products
    amplitudes = [column for column in products.outputs if published_relation(column)]
    if not (amplitudes and len(bedrock.stations)):
        return None
    column = first_choice(amplitudes, products.is_estimate)
    index = products.outputs.index(column)
    ln_readings = _ln(bedrock.readings.completed(column).values, column)
    rows = np.flatnonzero(~np.isnan(ln_readings))

    # The cells that are notable, and far above the lowest reading of all.
    plane = planes[index]
    cells = _highest_of_tiles(plane) if plane.ndim == 2 else np.arange(len(plane))
    values = plane[np.unravel_index(cells, plane.shape)]
    ln_notable = ln_readings[rows].max() + math.log(_NOTABLE_SHARE)
    is_high = _ln(values, column) > max(ln_readings[rows].min() + _LN_EXCESS, ln_notable)
    if not is_high.any():
        return None
    cells = cells[is_high]
    values = values[is_high]

    # Those that are far above their nearest reading.
    from scipy.spatial import KDTree

    tree = KDTree(bedrock.xyz_m[rows])
    lon, lat = _lonlat(site.tiled.target, cells)
    nearest = rows[tree.query(earth_centred_m(lon, lat))[1]]
    is_high = _ln(values, column) - ln_readings[nearest] > _LN_EXCESS
    if not is_high.any():
        return None
    cells = cells[is_high]
    values = values[is_high]
    lon = lon[is_high]
    lat = lat[is_high]

    # The one that is farthest above all the readings near it.
    ranks = list(range(1, min(_NEAR_STATIONS, len(rows)) + 1))
    near = rows[tree.query(earth_centred_m(lon, lat), ranks)[1]]
    ln_excess = _ln(values, column) - ln_readings[near].max(axis=1)
    worst = int(np.argmax(ln_excess))
    if ln_excess[worst] <= _LN_EXCESS:
        return None
    cause = _cause_of_excess(bedrock, site, int(cells[worst]), near[worst])
    return Excess(
        math.exp(ln_excess[worst]),
        "the map far exceeds every reading near it: "
        f"at lon {lon[worst]:.4f}, lat {lat[worst]:.4f}, {column.name} of "
        f"{values[worst]:.3g} is {describe_ratio(column, ln_excess[worst])} higher than any of the "
        f"nearest {len(ranks)} stations, {cause}",
    )


def _cause_of_excess(bedrock: BedrockStations, site: SiteConditions, cell: int, near: Ints) -> str:
    vs30 = site.vs30_of(cell)
    stations_vs30 = float(np.median(bedrock.conditions.vs30[near]))
    if vs30 < stations_vs30 / _SOFTER_RATIO:
        cause = f"because Vs30 there is {vs30:.0f} m/s against their {stations_vs30:.0f}"
        if vs30 < _SOFTEST_LIKELY_M_S:
            cause += ": is that a shore pixel, blended with the sea?"
        return cause
    causes = []
    if site.model_term:
        causes.append("the site model's amplification")
    if bedrock.plan.trend:
        causes.append("the earthquake's trend")
    return "because of " + (" or ".join(causes) or "their own amplification, or farther stations")


def _ln(values: Floats | Floats32, column: Column) -> Floats:
    return to_ln_amplitude(values[:, None].astype(float), (column,))[:, 0]


def _highest_of_tiles(plane: Floats32) -> Ints:
    """One cell for each tile, numbered row by row."""
    width = plane.shape[1]
    first_columns = np.arange(0, width, TILE)
    cells = []
    for top in range(0, len(plane), TILE):
        band = plane[top : top + TILE]
        highest_of_column = np.full(len(first_columns) * TILE, -np.inf, np.float32)
        highest_of_column[:width] = np.fmax.reduce(band, initial=-np.inf)
        columns = first_columns + highest_of_column.reshape(-1, TILE).argmax(axis=1)
        rows = top + (band[:, columns] == highest_of_column[columns]).argmax(axis=0)
        cells.append(rows * width + columns)
    return np.concatenate(cells)


def _lonlat(target: Target, cells: Ints) -> tuple[Floats, Floats]:
    if isinstance(target, Points):
        return target.lon[cells], target.lat[cells]
    rows, columns = np.divmod(cells, target.shape[1])
    return target.to_lonlat(target.x[columns], target.y[rows])

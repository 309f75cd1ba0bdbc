"""A scenario: the map of an earthquake with no station at all."""

import math
from dataclasses import replace

import numpy as np

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import InputError
from shakemesh.core.geometry.geodesy import KM_PER_DEGREE
from shakemesh.core.measures.si import SI_PERIODS_S
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import NO_OBSERVATIONS, Observations
from shakemesh.earthquake.attenuation import stand_in
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.interpolation.options import Options

_USUAL = ("si", "pga", "pgv", "intensity")  # unless the user names others
# The columns that a measure's name stands for, where it is not one itself.
_PREDICTED_AS = {
    "sv": [f"sv_{s:g}" for s in SI_PERIODS_S],
    "sa": ["sa_0.3", "sa_1.0", "sa_3.0"],
    "mmi": ["pgv"],
}


def scenario_readings(options: Options) -> Observations:
    """No rows, under the columns to predict."""
    told = options.stated
    assert told
    if math.isnan(told.magnitude) and not told.rupture:
        raise InputError("a scenario needs the earthquake's magnitude")
    if options.max_distance_km:
        raise InputError("a scenario has no stations, so it cannot have a maximum distance")
    names = [
        each for name in options.measures or _USUAL for each in _PREDICTED_AS.get(name, [name])
    ]
    columns = tuple(sorted(set(map(Column.parse, names)), key=lambda column: column.order))
    if lacking := [column.name for column in columns if not stand_in(column)]:
        raise InputError(f"no attenuation relation gives {', '.join(lacking)}")
    return replace(NO_OBSERVATIONS, columns=columns, values=np.empty((0, len(columns))))


def scenario_options(options: Options) -> Options:
    """With nothing to interpolate, every method gives the same."""
    return replace(options, method="idw", neighbours=8, space="log")


def shaken_area(quake: Earthquake) -> tuple[Floats, Floats]:
    """Longitudes and latitudes around it: 50 km out at magnitude 5, and 320 km at 9."""
    if quake.rupture:
        lon, lat, _ = quake.rupture.corners.reshape(-1, 3).T
    else:
        lon = np.array([quake.lon])
        lat = np.array([quake.lat])
    magnitude = 7 if math.isnan(quake.magnitude) else quake.magnitude
    north = 5 * 10 ** (0.2 * magnitude) / KM_PER_DEGREE
    east = north / np.maximum(np.cos(np.radians(lat)), 0.1)
    return np.append(lon - east, lon + east), np.clip(np.append(lat - north, lat + north), -90, 90)

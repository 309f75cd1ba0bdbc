"""What a network would report of a scenario."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

import shakemesh as sm
from shakemesh.cli.loading import load_earthquake, load_stations
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.maps import FORMAT, columns_of, mesh_of
from shakemesh.core.observations import Observations, bare_observations
from shakemesh.earthquake.earthquake import HYPOCENTRE_FACTS, Earthquake
from shakemesh.readers.saved import store_attributes


def scenario_reports(settings: Settings) -> Observations | None:
    """The scenario's values at the listed stations; None if the input is readings."""
    saved = store_attributes(settings.input[0]) if len(settings.input) == 1 else {}
    if saved.get("format") == FORMAT and "scenario" not in saved:
        raise InputError(f"{settings.input[0]} is a map of real readings: replay those instead")
    is_stated = not settings.input and (settings.earthquake or settings.rupture)
    if not ("scenario" in saved or is_stated):
        return None
    points = _station_points(settings)
    if saved:
        result = sm.read_map(settings.input[0])
    else:
        asked: dict[str, Any] = {
            "nonlinear": settings.nonlinear,
            "measures": settings.measure or None,
        }
        result = sm.interpolate(None, points, earthquake=load_earthquake(settings), **asked)
    mapped = columns_of(result)
    if not saved:
        values = np.transpose([each.values.values for each in mapped])
    elif mesh := mesh_of(result):
        row, column = mesh.locate(points.lon, points.lat)
        values = np.transpose(
            [np.where(row < 0, np.nan, each.values.values[row, column]) for each in mapped]
        )
    else:
        raise InputError("a saved scenario must be on a mesh to be replayed")
    lacking = np.isnan(values).all(axis=1)
    if lacking.all():
        raise InputError("no station is within the scenario's map")
    if lacking.any():
        warn(
            f"outside the scenario's map, so they send nothing: {some_of(points.station[lacking])}"
        )
    columns = tuple(each.column for each in mapped)
    source = json.loads(result.attrs["trend_source"])
    event = f"scenario-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    return replace(
        bare_observations(points.station, points.lon, points.lat, columns, values.astype(float)),
        event=np.full(len(points), event, dtype=object),
        vs30=points.vs30,
        hypocentres={event: Earthquake.at(*(source[name] for name in HYPOCENTRE_FACTS))},
    ).take(~lacking)


def _station_points(settings: Settings) -> "sm.Points":
    listed = load_stations(settings)
    rows = listed.facts if listed else {}
    facts = {name: row for name, row in rows.items() if not np.isnan(row[0])}
    if not facts:
        raise InputError("a scenario is sent from a network: add --stations, with their positions")
    lon, lat, vs30 = np.array(list(facts.values()))[:, :3].T.copy()
    return sm.Points(lon, lat, vs30, np.array(list(facts), dtype=object))

"""The result: a CF Dataset with the maps, the station table and provenance."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.arrays import Floats32, Texts
from shakemesh.core.columns import Column
from shakemesh.core.fields import Mask, Vs30Source
from shakemesh.core.maps import FORMAT, FORMAT_VERSION, SET_ASIDE, USED, coordinates_of
from shakemesh.core.observations import SetAside
from shakemesh.core.points import Points, Target
from shakemesh.core.provenance import Source
from shakemesh.core.version import __version__
from shakemesh.interpolation.ground import Ground
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.products import ESTIMATES, Route
from shakemesh.interpolation.scene import Scene
from shakemesh.site.vs30 import count_clamped

_HOW = {
    Route.REPORTED: "interpolated from the stations' values",
    Route.SPECTRUM: "integral of the mapped 20 % velocity spectrum",
    Route.MIXED: "integral of the mapped 20 % velocity spectrum, and stations that report SI alone",
} | ESTIMATES


@dataclass(frozen=True)
class Result:
    target: Target
    options: Options
    ground: Ground
    scene: Scene | None  # None, like planes, before the first station
    planes: Floats32 | None
    event: str
    set_aside: list[SetAside]
    sources: list[Source]
    cautions: list[str]

    def to_dataset(self) -> xr.Dataset:
        dimensions, coordinates = coordinates_of(self.target)
        located = {"grid_mapping": "crs"}
        variables: dict[str, Any] = {}
        if self.scene and self.planes is not None:
            for name, columns, planes in _by_variable(self.scene.recipe.products.outputs):
                periods = _period_coordinate(name, columns)
                coordinates |= periods
                attributes = self._measure_attributes(self.scene, columns) | located
                variables[name] = (*periods, *dimensions), self.planes[planes], attributes
            nearest_km = self.planes[-1]
        else:
            nearest_km = np.full(self.target.shape, np.nan, np.float32)
        attributes = {"long_name": "Distance to the nearest station used", "units": "km"}
        variables["nearest_km"] = dimensions, nearest_km, attributes | located
        variables |= self._station_table()
        coordinates["station"] = variables.pop("station")
        return xr.Dataset(variables, coordinates, self._attributes())

    def _measure_attributes(self, scene: Scene, columns: list[Column]) -> dict[str, Any]:
        column, products = columns[0], scene.recipe.products
        route = products.route(column)
        attributes = {
            "long_name": column.measure.title + (" (estimate)" if route in ESTIMATES else ""),
            "units": column.measure.cf_unit,
            "comment": _HOW[route],
        }
        if route is Route.FROM_SI and products.si_route is Route.FROM_PGV:
            attributes["comment"] += f", with SI {ESTIMATES[Route.FROM_PGV]}"
        if route in ESTIMATES:
            attributes["estimated_from"] = "pgv" if products.si_route is Route.FROM_PGV else "si"
        if route is Route.REPORTED:
            relation = scene.recipe.relation(column)
            attributes["amplification"] = relation.citation if relation else "none"
        if column.period_s is None:
            return attributes
        names = " ".join(column.name for column in columns)
        return attributes | {"damping_percent": column.damping_percent, "column_names": names}

    def _station_table(self) -> dict[str, Any]:
        scene, aside = self.scene, self.set_aside
        used = len(scene.stations) if scene else 0
        order = np.argsort(scene.stations.station.astype(str)) if scene else np.empty(0, int)

        def texts(of_used: Texts | list[str], of_set_aside: list[str], title: str) -> Any:
            column = np.empty(used + len(aside), dtype=object)
            column[:used], column[used:] = np.asarray(of_used, dtype=object)[order], of_set_aside
            return xr.Variable("station", column, {"long_name": title}, fastpath=True)

        def numbers(of_used: Any, of_set_aside: list[float], title: str, units: str) -> Any:
            column = np.concatenate([np.asarray(of_used, float)[order], of_set_aside])
            return "station", column, {"long_name": title, "units": units}

        stations = scene.stations if scene else None
        table = {
            "station": texts(
                stations.station if stations else [], [row.station for row in aside], "Station"
            ),
            "station_lon": numbers(
                stations.lon if stations else [], [row.lon for row in aside],
                "Station longitude", "degree",
            ),
            "station_lat": numbers(
                stations.lat if stations else [], [row.lat for row in aside],
                "Station latitude", "degree",
            ),
            "station_vs30": numbers(
                scene.ground.vs30 if scene else [], [np.nan] * len(aside),
                "Vs30 applied at the station", "m s-1",
            ),
            "station_status": texts([USED] * used, [SET_ASIDE] * len(aside), "Station status"),
            "station_reason": texts(
                scene.ground.notes if scene else [],
                [": ".join(filter(None, [row.origin, row.reason])) for row in aside],
                "Reason for the status, and remarks",
            ),
        }  # fmt: skip
        if scene:
            products = scene.recipe.products
            readings = np.full((len(products.outputs), used + len(aside)), np.nan, np.float32)
            readings[:, :used] = products.at_stations(scene.stations.values)[:, order]
            for name, columns, rows in _by_variable(products.outputs):
                measure, estimate = columns[0].measure, products.route(columns[0]) in ESTIMATES
                title = f"{measure.title} at the station" + " (estimate)" * estimate
                dimensions = (*_period_coordinate(name, columns), "station")
                attributes = {"long_name": title, "units": measure.cf_unit}
                table[f"station_{name}"] = dimensions, readings[rows], attributes
        return table

    def _attributes(self) -> dict[str, Any]:
        scene, options, target = self.scene, self.options, self.target
        sources = [*self.sources, *(target.sources if isinstance(target, Points) else ())]
        sources += [
            x.source for x in (options.vs30, options.mask) if isinstance(x, Vs30Source | Mask)
        ]
        amplified = scene is not None and scene.recipe.amplified
        if amplified:
            amplification = f"published Vs30 relations, {self.ground.description}"
        else:
            cause = "the stations have no Vs30" if self.ground.has_vs30 else self.ground.description
            amplification = f"none: {cause}"
        return {
            "Conventions": "CF-1.8",
            "title": f"Ground motion, event {self.event}" if self.event else "Ground motion",
            "source": f"shakemesh {__version__}",
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "event": self.event,
            "settings": json.dumps(options.provenance(), ensure_ascii=False),
            "inputs": json.dumps([asdict(source) for source in sources], ensure_ascii=False),
            "amplification": amplification,
            "vref_m_s": float(options.vref_m_s),
            "stations_used": len(scene.stations) if scene else 0,
            "stations_not_used": len(self.set_aside),
            "clamped_stations": count_clamped(scene.ground.vs30) if scene else 0,
            "clamped_cells": self.ground.clamped_cells if amplified else 0,
            "masked_cells": self.ground.blank_cells,
            "warnings": "\n".join(self.cautions),
        }


def _by_variable(outputs: tuple[Column, ...]) -> Iterator[tuple[str, list[Column], int | slice]]:
    """Each variable's name, columns, and place among the planes."""
    start = 0
    for name, group in groupby(outputs, key=lambda column: column.variable):
        columns = list(group)
        end = start + len(columns)
        yield name, columns, slice(start, end) if columns[0].measure.is_spectrum else start
        start = end


def _period_coordinate(variable: str, columns: list[Column]) -> dict[str, Any]:
    if not columns[0].measure.is_spectrum:
        return {}
    name, attributes = f"{variable}_period", {"long_name": "Natural period", "units": "s"}
    return {name: (name, np.array([column.period_s for column in columns]), attributes)}

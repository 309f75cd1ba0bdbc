"""The service that `bench` starts: the user's network and settings, and none of their receivers."""

import json
import math
import re
import secrets
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shakemesh.cli.commands import serve
from shakemesh.cli.loading import load_stations
from shakemesh.cli.settings import IMPACT, METHOD, Settings
from shakemesh.core.errors import InputError, warn
from shakemesh.core.geometry.geodesy import distance_from_box_km
from shakemesh.core.geometry.mesh import Box
from shakemesh.core.measures.table import Column
from shakemesh.live.config import LiveConfig
from shakemesh.live.inputs.broker import Broker
from shakemesh.live.inputs.parsing import FARTHEST_KM
from shakemesh.readers.files.opening import digest_of_large_file
from shakemesh.validation import reference_job as job

# Only what is named here reaches the service, so a new way out stays out of a trial.
_GROUPS = [serve.FLAGS[name] for name in ("Where", "Events", "Alerts", "Limits", *METHOD, *IMPACT)]
_TABLES = "at_table site_table vs30_table population_table assets_table"
_TAKEN = set(" ".join([*_GROUPS, _TABLES, "horizontal"]).split())
_IMPACT = " ".join(IMPACT.values()).split()  # slow to read, and only the service needs it
_COLUMNS = ["station", "lon", "lat", "vs30", "vs20"]
_SEEDLINK_NAME = re.compile(r"[A-Z0-9]{1,8}\.[A-Z0-9]{1,8}")
_USUAL_RATE_HZ = 100.0
_USUAL_THRESHOLD = "si=60"
_MADE_UP_ZONES = (20, 15)  # across, and up


class Setup:
    """Its files are in `folder`, which the caller removes."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._asked = settings
        self._folder = folder
        self.made_up: list[str] = []
        own = settings.model_dump(include=_TAKEN, exclude_defaults=True)
        if settings.neighbours is None:
            own["neighbours"] = "all"
        if not (settings.bbox or settings.stations or settings.inventory):
            own |= {"bbox": job.BOX, "cell": settings.cell or job.CELL}
        self._listed = self._read_stations(own)
        listed = {"stations": self._write_stations("stations", self._listed)}
        self._for_loads = own | ({} if "stations" in self.made_up else listed)
        own = own | listed

        if not (settings.zones or settings.at):
            unzoned = Settings(**own)
            own["zones"] = self._write_zones(serve.live_mesh(unzoned, load_stations(unzoned)).bbox)
            own.pop("zone_name", None)
            self.made_up.append("zones")
        self._for_earthquakes = own
        if not (settings.threshold or ("zones" not in self.made_up and _has_thresholds(own))):
            own["threshold"] = [_USUAL_THRESHOLD]
            self.made_up.append("threshold")
        self.config = config = _config_of(own)
        if np.isnan(config.places.least).all():
            raise InputError("no zone or facility has a threshold: add one in their measure")

        lon, lat = self._listed["lon"].to_numpy(), self._listed["lat"].to_numpy()
        is_near = distance_from_box_km(lon, lat, config.mesh.bbox) <= FARTHEST_KM
        self.stations = self._listed[is_near & ~self._listed["station"].isin(config.excluded)]
        if self.stations.empty:
            raise InputError(f"no station that is in use is within {FARTHEST_KM:,g} km of the map")
        self.broker = _own_topics(settings)

    @property
    def measures(self) -> list[str]:
        """What the stations send in an earthquake: SI and its spectrum, unless told otherwise."""
        places = self.config.places
        judged = [limit.column.name for limit in places.limits if not math.isnan(limit.value)]
        names = list(dict.fromkeys(["si", *(self._asked.measure or ["sv"]), *judged]))
        triggers = [level.column for level in self.config.trigger_levels]
        if Column("si") not in triggers:
            names.append(triggers[0].name)
        return list(dict.fromkeys(names))

    def arguments_for_loads(self) -> list[str]:
        return self._arguments(self._for_loads, with_broker=bool(self.broker))

    def for_way(self, way: str) -> tuple[list[str], pd.DataFrame]:
        """The service's arguments, and the stations that send."""
        if way != "seedlink":
            return self._arguments(self._for_earthquakes, way == "mqtt"), self.stations
        listed = self._listed.copy()
        for row in self.stations.index:
            if not _SEEDLINK_NAME.fullmatch(listed["station"][row]):
                listed.loc[row, "station"] = f"Z9.{row}"
        own = self._for_earthquakes | {"stations": self._write_stations("codes", listed)}
        return self._arguments(own, with_broker=False), listed.loc[self.stations.index]

    def facts(self) -> dict[str, Any]:
        """Files go by their names alone, so that a shared report reveals no path."""
        places = self.config.places
        asked = self._asked.model_dump(include=_TAKEN | {"stations", "inventory", "scenario"})
        given = self._asked.model_dump(include=set(asked), exclude_defaults=True)
        if "threshold" in self.made_up:
            given["threshold"] = f"{_USUAL_THRESHOLD} (made up)"
        named = (
            x for value in given.values() for x in (value if isinstance(value, list) else [value])
        )
        files = [Path(x) for x in named if _is_path(x) and Path(x).is_file()]
        return {
            "mesh": repr(self.config.mesh),
            "zones": len(places.zones),
            "facilities": len(places) - len(places.zones),
            "made_up": self.made_up,
            "measures": self.measures,
            "settings": {name: _shown(value) for name, value in given.items()},
            "inputs": [asdict(digest_of_large_file(path)) for path in files],
        }

    def _read_stations(self, own: dict[str, Any]) -> pd.DataFrame:
        listed = load_stations(self._asked)
        rates_hz = {}
        if self._asked.inventory:
            from shakemesh.live.inputs.seedlink import feed

            channels = feed.read_accelerometers(self._asked.inventory, self._asked.bbox)
            listed = feed.with_inventory(listed, channels)
            by_age = sorted(channels, key=lambda channel: channel.start)
            rates_hz = {channel.station: channel.rate_hz for channel in by_age}
        if listed is None:
            self.made_up.append("stations")
            table = job.reference_table([], box=serve.live_mesh(Settings(**own), None).bbox)
        else:
            rows = [(name, *facts) for name, facts in listed.facts.items()]
            table = pd.DataFrame(rows, columns=_COLUMNS)
            if unplaced := int(table["lon"].isna().sum()):
                warn(f"listed stations with no position are left out: {unplaced:,}")
        table = table.reindex(columns=_COLUMNS).dropna(subset="lon")
        if table.empty:
            raise InputError("no listed station has a position")
        rate_hz = table["station"].map(rates_hz).astype(float).fillna(_USUAL_RATE_HZ)
        return table.assign(rate_hz=rate_hz)

    def _write_stations(self, name: str, table: pd.DataFrame) -> Path:
        path = self._folder / f"{name}.csv"
        table[_COLUMNS].dropna(axis=1, how="all").to_csv(path, index=False)
        return path

    def _write_zones(self, box: Box) -> Path:
        west, south, east, north = box
        across, up = _MADE_UP_ZONES
        # Inside the box, whose corners a projected mesh does not reach.
        lon = np.linspace(west, east, across + 3)[1:-1].tolist()
        lat = np.linspace(south, north, up + 3)[1:-1].tolist()
        features = []
        for i, j in np.ndindex(across, up):
            corners = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1), (i, j)
            ring = [[lon[column], lat[row]] for column, row in corners]
            features.append({
                "type": "Feature",
                "properties": {"name": f"Z{i + 1}-{j + 1}"},
                "geometry": {"type": "Polygon", "coordinates": [ring]},
            })  # fmt: skip
        path = self._folder / "zones.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return path

    def _arguments(self, own: dict[str, Any], with_broker: bool) -> list[str]:
        if with_broker and self.broker:
            own = own | self._asked.model_dump(
                include={"mqtt_password_file", "mqtt_ca"}, exclude_none=True
            )
            own["mqtt"] = self.broker.url
            own["mqtt_topic"] = self.broker.topic
            own["mqtt_alert_topic"] = self.broker.alert_topic
            own["mqtt_client_id"] = self.broker.client_id
        path = self._folder / f"serve-{secrets.token_hex(3)}.toml"
        lines = [f"{name} = {_toml(value)}\n" for name, value in own.items()]
        path.write_text("".join(lines), "utf-8")
        return ["--config", str(path)]


def _config_of(own: dict[str, Any]) -> LiveConfig:
    without_impact = {name: x for name, x in own.items() if name not in _IMPACT}
    return serve.live_config(Settings(**without_impact), None)


def _has_thresholds(own: dict[str, Any]) -> bool:
    with warnings.catch_warnings(action="ignore"):  # they come again
        return not np.isnan(_config_of(own).places.least).all()


def _own_topics(settings: Settings) -> Broker | None:
    """Of `--broker` alone, never of a settings file's `mqtt`."""
    name = f"shakemesh-bench-{secrets.token_hex(3)}"
    own = {
        "mqtt": settings.broker,
        "mqtt_topic": f"{name}/reports",
        "mqtt_alert_topic": f"{name}/alerts",
        "mqtt_client_id": name,
    }
    broker = serve.broker_of(settings.model_copy(update=own))
    if broker and Broker("", topic=settings.mqtt_topic).is_report_topic(broker.topic):
        raise InputError(
            f"a service that takes {settings.mqtt_topic} would store this trial's reports, on "
            f"{broker.topic}: use another broker"
        )
    return broker


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, Path):
        value = str(value.absolute())
    return json.dumps(value, ensure_ascii=False)


def _is_path(value: Any) -> bool:
    return isinstance(value, Path) or (isinstance(value, str) and Path(value).is_absolute())


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} {_shown(x)}" for key, x in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value))
    if _is_path(value) or "://" in str(value):  # an address may hold a secret
        return Path(str(value).partition("?")[0]).name
    return "all" if value is None else "yes" if value is True else str(value)

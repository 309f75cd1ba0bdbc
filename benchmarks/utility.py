"""A made-up gas utility around Tokyo, and a foreshock, a mainshock and an aftershock on it.

python benchmarks/utility.py FOLDER       writes its files, and prints the command to serve them
python benchmarks/utility.py FOLDER URL   sends the three shocks to that service, in real time
"""

import json
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from shakemesh.live.clients.client import ServiceClient

BOX = (139.2, 35.62, 140.2, 36.2)
STATIONS = 4000
ZONES = 300
FACILITIES = 5000
KM_PER_DEGREE = np.array([90.2, 111.0])  # east and north, at 36° N
S_WAVE_KM_S = 3.5
DEPTH_KM = 12.0
TRIGGER_SI = 0.5
RISING = ((0.0, 0.3), (2.0, 0.7), (5.0, 1.0))  # seconds after the S wave, and the share of the peak
SEND_EVERY_S = 0.1
# In the mainshock, an exchange loses its power, and one sensor reads ten times too much.
CUT_OFF_AT = (139.93, 35.86)
CUT_OFF_KM = 6.0
FAULTY_AT = (139.3, 36.12)


class Shock(NamedTuple):
    after_s: float
    lon: float
    lat: float
    epicentral_si: float


SHOCKS = (Shock(0, 139.62, 35.8, 45), Shock(35, 139.66, 35.82, 190), Shock(75, 139.55, 35.86, 95))


def _scattered(prefix, count, seed):
    """Denser towards the city."""
    random = np.random.default_rng(seed)
    shares = random.beta([1.6, 1.2], [1.6, 1.6], (count, 2))
    lon, lat = (np.array(BOX[:2]) + shares * (np.array(BOX[2:]) - BOX[:2])).round(5).T
    names = [f"{prefix}{number:04}" for number in range(count)]
    return pd.DataFrame({"station": names, "lon": lon, "lat": lat})


def stations():
    return _scattered("S", STATIONS, 1)


def write_files(folder):
    """Returns the arguments of `shakemesh serve`."""
    folder.mkdir(parents=True, exist_ok=True)
    stations().to_csv(folder / "stations.csv", index=False)
    _scattered("Governor ", FACILITIES, 2).to_csv(folder / "facilities.csv", index=False)
    seeds = shapely.multipoints(_scattered("", ZONES, 3)[["lon", "lat"]].to_numpy())
    area = shapely.box(*BOX).buffer(-0.003)
    cells = shapely.voronoi_polygons(seeds, extend_to=area).geoms
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"K-{number:03}"},
            "geometry": shapely.geometry.mapping(cell & area),
        }
        for number, cell in enumerate(cells, start=1)
    ]
    zones = {"type": "FeatureCollection", "features": features}
    (folder / "zones.geojson").write_text(json.dumps(zones))
    return [
        *("--bbox", ",".join(map(str, BOX)), "--cell", "100m", "--hold", "peak"),
        *("--threshold", "si=60", "--stations", str(folder / "stations.csv")),
        *("--zones", str(folder / "zones.geojson"), "--at", str(folder / "facilities.csv")),
    ]


def reports():
    """In the order in which they are sent, each with its `after_s`."""
    table = stations()
    random = np.random.default_rng(4)
    ground = random.lognormal(0, 0.2, len(table))

    def away_km(lon, lat):
        return np.hypot(*((table[["lon", "lat"]].to_numpy() - (lon, lat)) * KM_PER_DEGREE).T)

    parts = []
    for number, shock in enumerate(SHOCKS):
        distance_km = np.hypot(away_km(shock.lon, shock.lat), DEPTH_KM)
        peaks = shock.epicentral_si * ground * (DEPTH_KM / distance_km) ** 1.3
        is_heard = np.ones(len(table), bool)
        if number > 0:
            is_heard = away_km(*CUT_OFF_AT) > CUT_OFF_KM
        if number == 1:
            peaks[np.argmin(away_km(*FAULTY_AT))] *= 10
        arrival_s = shock.after_s + (distance_km - DEPTH_KM) / S_WAVE_KM_S
        for delay_s, share in RISING:
            part = table.assign(si=(share * peaks).round(2), after_s=arrival_s + delay_s)
            parts.append(part[is_heard & (part.si >= TRIGGER_SI)])
    return pd.concat(parts).sort_values("after_s")


def play(url):
    client = ServiceClient(url)
    table = reports()
    start_s = time.time()
    times = [datetime.fromtimestamp(start_s + after_s, UTC) for after_s in table.after_s]
    table["time"] = [moment.isoformat() for moment in times]
    for step, batch in table.groupby(np.ceil(table.after_s / SEND_EVERY_S)):
        body = batch.drop(columns="after_s").to_csv(index=False).encode()
        time.sleep(max(start_s + step * SEND_EVERY_S - time.time(), 0))
        client.send(body)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        play(sys.argv[2])
    else:
        print("shakemesh serve --store store", *write_files(Path(sys.argv[1])))

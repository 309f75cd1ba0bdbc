"""The method in plain float64 NumPy, sharing no code with the package, and made-up networks."""

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import cdist

import shakemesh as sm

GEOD = pyproj.Geod(ellps="WGS84")
TOKYO = (139.6, 35.6, 139.8, 35.75)
SV = [f"sv_{tenths / 10}" for tenths in range(1, 26)]
_TO_XYZ = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def xyz(lon, lat):
    lon, lat = (np.append(np.asarray(a, float), [0, 0]) for a in (lon, lat))
    return np.column_stack(_TO_XYZ.transform(lon, lat, np.zeros_like(lon)))[:-2]


def distances_m(lon, lat, stations):
    return cdist(xyz(lon, lat), xyz(stations.lon, stations.lat))


def weights(lon, lat, stations, k):
    distance = distances_m(lon, lat, stations)
    weight = 1 / np.maximum(distance, 1e-6) ** 2
    if k and k < len(stations):
        weight *= distance <= np.sort(distance, axis=1)[:, [k - 1]] + 1e-6
    return weight / weight.sum(axis=1, keepdims=True)


def idw(table, column, lon, lat, k=8, space="log"):
    stations = table.dropna(subset=column)
    weight, values = weights(lon, lat, stations, k), stations[column].to_numpy()
    if column == "intensity":
        blend = weight @ values if space == "log" else 2 * np.log10(weight @ 10 ** (values / 2))
    else:
        blend = np.exp(weight @ np.log(values)) if space == "log" else weight @ values
    return blend.reshape(np.shape(lon))


def meeting_stations(smooth, stations, ln_values, mesh):
    """A smooth ln field of lon and lat on a mesh, made to agree with these stations."""
    lon, lat = mesh.lonlat()
    correlation = np.maximum(1 - distances_m(lon, lat, stations) / 1000, 0) ** 2
    weight = correlation / (1.001 - correlation)
    residuals = ln_values - smooth(stations.lon, stations.lat)
    field = (smooth(lon, lat) + weight @ residuals / (1 + weight.sum(axis=1))).reshape(lon.shape)
    row, column = mesh.locate(stations.lon.to_numpy(), stations.lat.to_numpy())
    held = pd.DataFrame({"row": row, "column": column, "ln": np.asarray(ln_values)})
    means = held[row >= 0].groupby(["row", "column"], as_index=False).mean()
    field[means.row, means.column] = means.ln
    return field


def without_stations(stations, mesh):
    """Flags on the cells that hold none."""
    is_empty = np.ones(mesh.shape, bool)
    row, column = mesh.locate(stations.lon.to_numpy(), stations.lat.to_numpy())
    is_empty[row[row >= 0], column[row >= 0]] = False
    return is_empty


def network(count, columns=("si",), seed=0, box=TOKYO, vs30=False):
    rng = np.random.default_rng(seed)
    table = {
        "station": [f"S{index:04d}" for index in range(count)],
        "lon": rng.uniform(box[0], box[2], count),
        "lat": rng.uniform(box[1], box[3], count),
    }
    if vs30:
        table["vs30"] = rng.uniform(120, 900, count)
    for column in columns:
        ln = rng.normal(2.5, 0.6, count)
        table[column] = ln if column == "intensity" else np.exp(ln)
    return pd.DataFrame(table)


def points(lon, lat, **more):
    return sm.read_points(pd.DataFrame({"lon": lon, "lat": lat, **more}))


def mapped(table, target, **options):
    return sm.interpolate(sm.read_observations(table), target, **options)


def write_geotiff(path, values, west, north, step, crs="EPSG:4326", **profile):
    import rasterio

    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, crs, transform, values.dtype, **profile
    ) as raster:
        raster.write(values, 1)
    return path


def site_truth(stations, seed=0, own=0.3):
    """ln amplification: the PGV relation, a basin that neighbours share, and a part of its own."""
    relation = -0.852 * np.log(stations.vs30 / 400) if "vs30" in stations else 0
    noise = np.random.default_rng(seed).normal(0, own, len(stations))
    return np.array(relation + basin(stations.lon, stations.lat) + noise)


def basin(lon, lat):
    return 0.8 * np.exp(-((lon - 139.7) ** 2 + (lat - 35.68) ** 2) / 0.03**2)


def catalogue(stations, ln_site, events=12, noise=0.0, share=1.0, columns=("pgv",), seed=0):
    """Events that are uniform on bedrock. Each station records `share` of them."""
    rng, tables = np.random.default_rng(seed), []
    for event in range(events):
        ln = rng.normal(0, 1) + ln_site + rng.normal(0, noise, len(stations))
        readings = {c: 2 / np.log(10) * ln if c == "intensity" else np.exp(ln) for c in columns}
        table = stations.assign(event=f"E{event:02d}", **readings)
        tables.append(table[rng.random(len(table)) < share])
    return pd.concat(tables, ignore_index=True)


def calibrated(table, **options):
    return sm.calibrate(sm.read_observations(table), **options)


KANTO = (138.8, 34.8, 140.8, 36.6)
QUAKE = {"lon": 139.7, "lat": 35.7, "depth_km": 12.0, "magnitude": 6.5, "kind": "crustal"}


def falling(lon, lat, quake=QUAKE):
    """PGV on bedrock from a point source, by a relation of Si & Midorikawa's form."""
    lon, lat = np.asarray(lon), np.asarray(lat)
    along_m = GEOD.inv(lon, lat, lon * 0 + quake["lon"], lat * 0 + quake["lat"])[2]
    r_km = np.hypot(along_m / 1e3, quake["depth_km"] / 2)
    return 10 ** (0.58 * quake["magnitude"] - 1.1 - 0.002 * r_km) / (r_km + 5)


def shaken(count, seed=0, noise=0.25, box=KANTO, quake=QUAKE, vs30=False):
    table = network(count, (), seed, box, vs30)
    scatter = np.exp(np.random.default_rng(seed).normal(0, noise, count))
    site = (table.vs30 / 400) ** -0.852 if vs30 else 1
    return table.assign(pgv=falling(table.lon, table.lat, quake) * scatter * site)

"""Whether sigma can be trusted in a network of a few stations.

python benchmarks/few_stations.py DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import shakemesh as sm
from common import Scoreboard

SIZES = (2, 3, 5, 8, 15, 40)  # stations in a network
HELD_OUT = 20  # stations among and around them, which are predicted
NETWORKS = 12  # of each size, in each earthquake
Z_90 = 1.645  # half of a 90 % interval, in sigmas


def earthquakes(folder):
    """Three large ones, and the three with the most records in each of two catalogues."""

    def read(name):
        return sm.read_observations(folder / f"tables/{name}.csv").to_dataframe()

    tables = [read(name) for name in ("napa", "northridge", "iwate-2024")]
    for catalogue in map(read, ("los-angeles-2019", "italy")):
        for event in catalogue.event.value_counts().index[:3]:
            tables.append(catalogue[catalogue.event == event])
    return [table.filter(["station", "lon", "lat", "vs30", "pgv"]).dropna() for table in tables]


def misses_in_sigmas(table, size, method, rng):
    """Of one network, drawn from the stations around one that is picked at random."""
    places = np.column_stack([table.lon * np.cos(np.radians(table.lat.mean())), table.lat])
    _, near = KDTree(places).query(places[rng.integers(len(table))], size + HELD_OUT)
    near = rng.permutation(near)
    network = sm.read_observations(table.iloc[near[:size]])
    held_out = table.iloc[near[size:]]
    points = sm.read_points(held_out.drop(columns=["station", "pgv"]))
    result = sm.interpolate(network, points, method=method, uncertainty=True)
    return np.log(result.pgv.values / held_out.pgv.to_numpy()) / result.pgv_sigma.values


def main(folder):
    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    tables = earthquakes(folder) * NETWORKS
    board = Scoreboard("Inside the 90 % interval", *(f"{size} stations" for size in SIZES))
    for method in ("idw", "kriging"):
        shares = []
        for size in SIZES:
            rng = np.random.default_rng(size)
            misses = np.concatenate([misses_in_sigmas(x, size, method, rng) for x in tables])
            shares.append(f"{np.mean(np.abs(misses) < Z_90):.0%}")
        board.row(method, *shares)
    board.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]))

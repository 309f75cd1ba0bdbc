"""The tables of docs/accuracy.md. The argument is the folder of real test data."""

import sys
import warnings
from pathlib import Path

import pandas as pd

import shakemesh as sm
from common import Scoreboard

# RMSE of USGS ShakeMap 4 (shakemap-modules 1.1.18, defaults) on the same folds, given the fault.
SHAKEMAP = {"napa": {"pga": 0.754, "pgv": 0.599}, "northridge": {"pga": 0.417, "pgv": 0.395}}


def scores(path, measure):
    observations = sm.read_observations(path)
    runs = (
        sm.validate(observations, method=m, measures=[measure], uncertainty=True)
        for m in ("idw", "kriging")
    )
    table = pd.concat([run.scores for run in runs]).sort_values(
        "within_90", kind="stable", key=pd.notna
    )
    table = table.drop_duplicates("method", keep="last")
    held = table.within_90.map(lambda share: "" if pd.isna(share) else f" ({share:.0%})")
    return pd.Series((table.rmse.map("{:.3f}".format) + held).to_numpy(), table.method)


def show(table):
    board = Scoreboard("Method", *table.columns)
    for method, row in table.fillna("").iterrows():
        board.row(method, *row)


def main(folder):
    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    networks = {
        "Los Angeles PGV": ("los-angeles-2019", "pgv"),
        "Kanto intensity": ("kanto-intensity", "intensity"),
    }
    show(
        pd.concat(
            {k: scores(folder / f"tables/{n}.csv", m) for k, (n, m) in networks.items()}, axis=1
        ).sort_index(key=_rank)
    )
    single = {
        (name, m): scores(folder / f"tables/{name}.csv", m)
        for name in SHAKEMAP
        for m in SHAKEMAP[name]
    }
    table = pd.concat(
        {f"{n.title()} {m.upper()}": column for (n, m), column in single.items()}, axis=1
    )
    table.loc["ShakeMap 4, with the fault"] = [f"{SHAKEMAP[n][m]:.3f}" for n, m in single]
    show(table)


def _rank(methods):
    return methods.map(
        lambda name: ("no", "Vs30", "unknown", "known").index(name.split()[0].strip(","))
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""What a network's learnt attenuation does for small earthquakes, on the Italian table.

python benchmarks/attenuation.py DATA_FOLDER [kriging|idw] [pgv|pga]

Every third event is kept aside, and is mapped with a model of all the others. The others are
mapped a third at a time, with a model of the remaining two thirds.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import shakemesh as sm
from common import Scoreboard
from shakemesh.validation.protocols import schedule_trials

PROTOCOLS = {"blackout": "blackout", "dense": "folds"}
SHALLOW_KM = 30
LEAST_INSIDE = 0.84


def of_events(observations, events):
    return replace(observations.take(np.isin(observations.event, events)), set_aside=())


def errors(tested, model, protocol, method, measure):
    parts = []
    for trial in schedule_trials(tested, protocol, (), tested.events, None).trials:
        held = tested.take(trial.held)
        places = pd.DataFrame({"station": held.station, "lon": held.lon, "lat": held.lat})
        result = sm.interpolate(
            tested.take(trial.given),
            sm.read_points(places),
            site=model,
            earthquake="auto",
            method=method,
            measures=[measure],
            uncertainty=True,
        )
        observed = held.values[:, [column.name for column in held.columns].index(measure)]
        part = {
            "error": np.log(result[measure].values / observed),
            "sigma": result[f"{measure}_sigma"].values,
            "depth_km": tested.hypocentres[held.event[0]].depth_km,
        }
        parts.append(pd.DataFrame(part).dropna())
    return pd.concat(parts)


def scores(table):
    inside = (table.error.abs() <= 1.6449 * table.sigma).mean()
    return np.sqrt((table.error**2).mean()), table.error.mean(), inside


def main(data, method="kriging", measure="pgv"):
    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    observations = sm.read_observations(data / "tables/italy.csv")
    aside = observations.events[2::3]
    others = [event for event in observations.events if event not in aside]
    sets = {"kept aside": [aside], "the others": [others[fold::3] for fold in range(3)]}
    board = Scoreboard(
        f"{measure.upper()} by {method}: RMSE, bias (inside)", "Records", "Published", "Learnt"
    )
    for events, folds in sets.items():
        tested = [of_events(observations, fold) for fold in folds]
        models = [
            sm.calibrate(of_events(observations, [x for x in others if x not in fold]))
            for fold in folds
        ]
        without = [replace(model, attenuation=None) for model in models]
        for name, protocol in PROTOCOLS.items():
            tables = [
                pd.concat(
                    errors(part, model, protocol, method, measure)
                    for part, model in zip(tested, each, strict=True)
                )
                for each in (without, models)
            ]
            show(board, f"{events}, {name}", *tables)
            if name == "blackout":
                shallow = [table[table.depth_km <= SHALLOW_KM] for table in tables]
                show(board, f"{events}, {name}, to {SHALLOW_KM} km deep", *shallow)
    board.finish()


def show(board, label, published, learnt):
    before = scores(published)
    after = scores(learnt)
    cells = [f"{rmse:.3f}, {bias:+.2f} ({inside:.0%})" for rmse, bias, inside in (before, after)]
    is_met = after[0] <= before[0] and after[2] >= LEAST_INSIDE
    board.row(label, f"{len(learnt):,}", *cells, met=is_met)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])

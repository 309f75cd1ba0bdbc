"""The hold-out protocols: which stations are predicted from which, and which events calibrate."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from shakemesh.core.arrays import Flags, Ints
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.geodesy import earth_centred_m
from shakemesh.core.observations import Observations
from shakemesh.earthquake.earthquake import Earthquake

FOLDS = 5
PROTOCOLS = ("folds", "leave-one-out", "split", "sparse", "blackout")
_SPARSE_EVERY = 10  # one station in this many predicts the rest
_SPARSE_FOLDS = 3  # how many different tenths are tried
_BLACKOUT_SHARE = 0.15  # of the stations: those nearest the source, as if their power had failed


@dataclass(frozen=True)
class Trial:
    """Rows of one event: some are given, and the others predicted."""

    given: Ints
    held: Ints
    unknown: frozenset[str]  # the stations that the site model must not know, for "unknown site"


@dataclass(frozen=True)
class Schedule:
    calibrating: Flags  # the rows that site models are made from; none, with a single event
    trials: list[Trial]


def schedule_trials(
    observations: Observations,
    protocol: str,
    predictors: Collection[str],
    test_events: Collection[str],
    around: Earthquake | None,
) -> Schedule:
    """A protocol's trials. Unless `test_events` are named, every second event by name tests."""
    if protocol not in PROTOCOLS:
        raise InputError(f"protocol must be one of {', '.join(PROTOCOLS)}, not {protocol!r}")
    if bool(predictors) != (protocol == "split"):
        raise InputError("the split protocol, and no other, takes a list of predictors")
    if absent := set(predictors) - set(observations.station.tolist()):
        warn(f"predictors with no usable record: {some_of(sorted(absent))}")
    events = observations.events
    number = _station_numbers(observations)
    if absent := set(test_events) - set(events):
        raise InputError(f"there is no event {some_of(sorted(absent))} to test on")
    # Each fold says which rows are held out, over all the events.
    if protocol == "split":
        folds = [~observations.named(predictors)]
    elif protocol == "sparse":
        folds = [number % _SPARSE_EVERY != fold for fold in range(_SPARSE_FOLDS)]
    else:
        folds = [number % FOLDS == fold for fold in range(FOLDS)]
    unknown = [frozenset(observations.station[fold].tolist()) for fold in folds]
    calibrating = np.ones(len(observations), bool)
    trials = []
    for event in sorted(test_events) or events[1::2] or events:
        rows = np.flatnonzero(observations.event == event)
        calibrating[rows] = False
        if protocol == "leave-one-out":
            held_sets = [(rows == row, unknown[number[row] % FOLDS]) for row in rows]
        elif protocol == "blackout":
            blacked_out = _nearest_the_source(observations.take(rows), around)
            held_sets = [(blacked_out, frozenset(observations.station[rows[blacked_out]].tolist()))]
        else:
            held_sets = [(fold[rows], names) for fold, names in zip(folds, unknown, strict=True)]
        trials += [
            Trial(rows[~held], rows[held], names)
            for held, names in held_sets
            if held.any() and not held.all()
        ]
    if not trials:
        raise InputError("no test event has both a station to predict and one to predict it from")
    return Schedule(calibrating, trials)


def _station_numbers(observations: Observations) -> Ints:
    """For each row, its own number; or, with several events, that of its station by name."""
    names = observations.station.tolist()
    if len(observations.events) == 1:
        return np.arange(len(names))
    number_of = {name: number for number, name in enumerate(sorted(set(names)))}
    return np.array([number_of[name] for name in names])


def _nearest_the_source(event: Observations, around: Earthquake | None) -> Flags:
    """The stations nearest the fault; else the epicentre; else the three strongest readings."""
    from shakemesh.earthquake.source import Source

    quake = around or event.hypocentres.get(event.events[0], Earthquake())
    xyz_m = earth_centred_m(event.lon, event.lat)
    if quake.rupture:
        away = Source.of_fault(quake).seen_from(xyz_m)[0]
    elif quake.is_located:
        away = quake.epicentral_km(event.lon, event.lat)
    else:
        fullest_column = np.argmin(np.isnan(event.values).sum(axis=0))
        strongest = np.argsort(-event.values[:, fullest_column])[:3]
        away = np.linalg.norm(xyz_m - xyz_m[strongest].mean(axis=0), axis=1)
    blacked_out = np.zeros(len(event), bool)
    blacked_out[np.argsort(away, kind="stable")[: round(_BLACKOUT_SHARE * len(event))]] = True
    return blacked_out

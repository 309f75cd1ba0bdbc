"""Which of the stations that reported take part in the map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shakemesh.core.arrays import Flags, Texts
from shakemesh.core.maps import DROPPED, EXCLUDED, SET_ASIDE
from shakemesh.core.observations import Observations, concatenate
from shakemesh.interpolation.bedrock import BedrockStations
from shakemesh.interpolation.dead_sensors import find_dead
from shakemesh.interpolation.options import Options


@dataclass(frozen=True)
class ExcludedStations:
    """Valid rows that are kept out of the map, and may come back. They are sorted by station."""

    stations: Observations
    status: Texts
    reasons: Texts
    dead: Observations  # those of them that are out as dead sensors


class _LeftOut(NamedTuple):
    stations: Observations
    status: str
    reasons: Texts | str  # one each, or one for all


def select_stations(
    stations: Observations, options: Options, on_bedrock: Callable[[Observations], BedrockStations]
) -> tuple[BedrockStations | None, ExcludedStations]:
    """Leave out the operator's list, then dead sensors, then suspects if they are to be dropped.

    Suspects are judged on bedrock, so the rest are de-amplified again once they are out.
    """
    left_out: list[_LeftOut] = []

    def leave_out(among: Observations, rows: Flags, status: str, why: Texts | str) -> Observations:
        left_out.append(_LeftOut(among.take(rows), status, why))
        return among.take(~rows) if rows.any() else among

    is_excluded = stations.named(options.exclude)
    stations = leave_out(stations, is_excluded, EXCLUDED, "on the operator's exclude list")

    is_dead, reasons = _dead(stations, options)
    dead = stations.take(is_dead)
    stations = leave_out(stations, is_dead, DROPPED, reasons[is_dead])
    bedrock = on_bedrock(stations) if len(stations) else None

    if bedrock and options.suspects == "drop":
        is_dropped = (bedrock.suspicions != "") & ~bedrock.stations.named(options.include)
        if is_dropped.any():
            reasons = bedrock.suspicions[is_dropped]
            stations = leave_out(bedrock.stations, is_dropped, DROPPED, reasons)
            bedrock = on_bedrock(stations) if len(stations) else None

    if bedrock and not bedrock.plan.motions:
        everyone = np.ones(len(bedrock.stations), bool)
        leave_out(bedrock.stations, everyone, SET_ASIDE, "no station gives the measures asked for")
        bedrock = None
    return bedrock, _joined(left_out, dead)


def has_the_same_dead(in_map: Observations, excluded: ExcludedStations, options: Options) -> bool:
    """Whether the same sensors are dead now that the stations in the map have changed.

    If so, their reasons in `excluded` are brought up to date, since those hold a ratio.
    """
    stations = concatenate([in_map, excluded.dead]) if len(excluded.dead) else in_map
    is_dead, reasons = _dead(stations, options)
    if is_dead[: len(in_map)].any() or not is_dead[len(in_map) :].all():
        return False
    excluded.reasons[excluded.stations.rows_of(excluded.dead)] = reasons[is_dead]
    return True


def _dead(stations: Observations, options: Options) -> tuple[Flags, Texts]:
    reasons = find_dead(stations)
    is_dead = reasons.astype(bool) & ~stations.named(options.include)
    return is_dead, reasons


def _joined(parts: list[_LeftOut], dead: Observations) -> ExcludedStations:
    rows = concatenate([part.stations for part in parts])
    status = np.concatenate([np.full(len(part.stations), part.status, object) for part in parts])
    reasons = np.concatenate([np.full(len(part.stations), part.reasons, object) for part in parts])
    order = np.argsort(rows.station)
    return ExcludedStations(rows.take(order), status[order], reasons[order], dead)

"""Reading observations from whatever holds them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.observations import Observations, concatenate
from shakemesh.core.plausibility import unit_doubts
from shakemesh.core.screening import require_usable, screen, settle_events
from shakemesh.readers.events import read_events
from shakemesh.readers.observation_table import read_observation_table
from shakemesh.readers.stations import StationList, as_station_list
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.table import TableInput


def read_observations(
    source: TableInput | Sequence[TableInput],
    event: str | None = None,
    *,
    stations: TableInput | StationList | None = None,
    events: TableInput | None = None,
    **table_options: Any,
) -> Observations:
    """Read a path, a DataFrame, or a list of them. `event` picks one event.

    `stations` is a table that gives positions and Vs30 to rows that lack them, and `events`
    one that gives hypocentres.
    A bad row is kept in `.set_aside` with its reason, and a warning says so.
    """
    options = TableOptions(**table_options)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("no input is given")
    observations = concatenate(
        [read_observation_table(one, options, stations is not None) for one in sources]  # type: ignore[arg-type]
    )
    if stations is not None:
        observations = as_station_list(stations).complete(observations)
    if events is not None:
        listed = read_events(events)
        if not set(listed) & set(observations.events):
            raise InputError(f"no event of the readings is among {some_of(listed)}")
        observations = replace(observations, hypocentres={**observations.hypocentres, **listed})
    observations = settle_events(observations)
    if event is not None:
        observations = observations.of_event(str(event))
    observations = screen(observations)
    require_usable(observations)
    observations.warn_of_set_aside()
    for doubt in unit_doubts(observations):
        warn(doubt)
    return observations.without_empty_columns()

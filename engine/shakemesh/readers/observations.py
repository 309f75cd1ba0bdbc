"""Reading observations from whatever holds them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.keywords import spelt_out
from shakemesh.core.measures.table import Column
from shakemesh.core.observations import NO_OBSERVATIONS, Observations, SetAside, concatenate
from shakemesh.core.screening import (
    check_rules,
    require_usable,
    screen,
    settle_events,
    unit_warnings,
)
from shakemesh.readers.detect import Intake, Progress, no_progress
from shakemesh.readers.events import latest_hypocentres, read_events
from shakemesh.readers.observation_table import warn_of_levels
from shakemesh.readers.places import StationList, as_station_list
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.table import TableInput

if TYPE_CHECKING:
    from shakemesh.waveforms.record import Accelerogram

Inputs = TableInput | Sequence[TableInput]


@spelt_out(TableOptions)
def read_observations(
    source: Inputs,
    event: str | None = None,
    *,
    stations: TableInput | StationList | None = None,
    events: TableInput | None = None,
    horizontal: str = "vector",
    spectra: Sequence[str] = (),
    mix_rules: bool = False,
    require_positions: bool = True,
    progress: Progress = no_progress,
    allow_set_aside: bool = False,
    **table_options: Unpack[TableKeywords],
) -> Observations:
    """Read station readings from tables, agency files or accelerograms.

    Parameters
    ----------
    source
        A DataFrame, a file, a folder or an archive, or a list of them. A hypocentre and a fault
        among the files go with the readings, for `earthquake="auto"`.
    event
        The id of the one event to keep.
    stations, events
        Tables that give positions and Vs30 to rows that lack them, and hypocentres to events.
    horizontal, spectra
        For accelerograms: "vector", "larger", "geomean" or "rotd50"; and more columns to measure,
        such as "sv_1.0_h5".
    mix_rules
        Allow inputs that were measured under different horizontal rules.
    require_positions
        Set aside the rows that have no position.
    progress
        Takes items, a description and their number, and yields the items.
    allow_set_aside
        Let a map be made although the rows set aside are the strong ones, or most.
    columns, units
        From our column names to the headers that hold them, and to their units.
    crs, encoding, decimal, sheet
        Of the positions; of the text; "." or ","; the sheet of a workbook.
    timezone, day_first
        For times that state no zone; whether 02/04/2024 is in April.

    Returns
    -------
    `Observations`. A bad row is kept in its `set_aside`, and a warning says so.

    Examples
    --------
    >>> sm.read_observations("stations.csv")
    <Observations: 3 rows of si; 0 set aside>
    """
    options = TableOptions(**table_options)
    needs_positions = require_positions and stations is None
    with Intake(options, needs_positions, progress) as intake:
        intake.take(source)
        parts = [*intake.parts]
        if intake.has_records:
            from shakemesh.readers.records.measured import measure_records
            from shakemesh.waveforms.measures import Measurer

            parts.append(measure_records(intake, Measurer(horizontal, map(Column.parse, spectra))))
    observations = concatenate(parts or [NO_OBSERVATIONS])
    set_aside = (*intake.unreadable, *observations.set_aside)
    observations = replace(
        observations,
        set_aside=set_aside,
        digests=tuple(dict.fromkeys(intake.digests)),
        hypocentres=latest_hypocentres(x for part in parts for x in part.hypocentres.items()),
    )

    lists = list(intake.station_lists)
    if stations is not None:
        lists.insert(0, as_station_list(stations))
    if lists:
        observations = lists[0].complete(observations, require_positions)
    elif require_positions:
        unplaced = np.where(np.isnan(observations.lon), "no position: give it with --stations", "")
        observations = observations.setting_aside(unplaced.astype(object))
    observations = intake.with_earthquakes(settle_events(observations))
    if events is not None:
        observations = with_hypocentres(observations, events)
        warn_of_levels(observations, {})
    if event is not None and len(observations):
        observations = observations.of_event(str(event))
    observations = screen(observations)
    require_usable(observations)
    check_rules(observations, mix_rules)
    observations.warn_of_remarks()
    observations.warn_of_set_aside()
    if allow_set_aside:
        allowed = tuple(replace(row, is_a_loss=False) for row in observations.set_aside)
        observations = replace(observations, set_aside=allowed)
    for warning in unit_warnings(observations):
        warn(warning)
    return observations.without_empty_columns()


def read_accelerograms(source: Inputs, *, sac_unit: str | None = None) -> Iterator["Accelerogram"]:
    """Each station's record, one at a time. A faulty one gives a warning instead.

    Parameters
    ----------
    source
        A path, a folder or an archive, or a list of them.
    sac_unit
        Of SAC files, which do not state it: "g", "gal", "m/s2" ...

    Returns
    -------
    An iterator of `waveforms.Accelerogram`.

    Examples
    --------
    >>> [record.horizontals.shape[0] for record in sm.read_accelerograms("records")]
    [2]
    """
    options = TableOptions(units={"sac": sac_unit} if sac_unit else {})
    with Intake(options, needs_positions=False, progress=no_progress) as intake:
        intake.take(source)
        if not intake.has_records:
            raise InputError(f"no accelerograms in {some_of(s.name for s in intake.digests)}")
        for unreadable in intake.unreadable:
            warn(str(unreadable))
        for record in intake.records(lambda record: record):
            if isinstance(record, SetAside):
                warn(str(record))
            else:
                yield record


def with_hypocentres(observations: Observations, events: TableInput) -> Observations:
    listed = read_events(events)
    if not set(listed) & set(observations.events):
        raise InputError(f"no event of the readings is among {some_of(listed)}")
    return replace(observations, hypocentres={**observations.hypocentres, **listed})

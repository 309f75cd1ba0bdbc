"""The commands that get an event's data ready for a map: shakemesh download and measure."""

import math
import re
import shlex
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from shakemesh.cli.command import Summary, say, track
from shakemesh.cli.loading import load_observations, require_outputs, spectra_named
from shakemesh.cli.settings import READING, RECORDS, Settings
from shakemesh.core.errors import InputError, some_of

DOWNLOAD_FLAGS = {"": "output centres radius"}


def run_download(settings: Settings) -> Summary:
    """Get an earthquake's hypocentre, fault and stations into a folder, by its id.

    By default they are those of USGS's ShakeMap. Any other FDSN data centre gives accelerograms.
    Run it again to go on after a break, or to get what has been revised.

    Example: shakemesh download us20005iis -o kumamoto
    """
    from shakemesh.core.names import safe_file_name
    from shakemesh.download.event import download_event
    from shakemesh.earthquake.earthquake import to_mapping

    event = (settings.event or "").strip()
    if page := re.search(r"/eventpage/(\w+)", event):  # the address of USGS's page, pasted whole
        event = page[1]
    if not event:
        raise InputError("name an event by its id, such as us20005iis")
    if len(settings.output) != 1:
        raise InputError(f"name one folder: add -o {safe_file_name(event)}")
    path = settings.output[0]
    done = download_event(event, settings.centres, path, settings.radius, _progress)
    quake = done.quake
    size = "" if math.isnan(quake.magnitude) else f"M{quake.magnitude:.1f}, "
    summary = Summary()
    summary.add(
        f"Event {done.event}: {size}{quake.time:%Y-%m-%d %H:%M:%S} UTC, lon {quake.lon:.3f}, "
        f"lat {quake.lat:.3f}, {'with' if quake.rupture else 'without'} a fault",
        event=done.event,
        earthquake=to_mapping(quake),
    )
    line = f"Stations: {done.stations}"
    if done.without_records:
        line += (
            f"; {len(done.without_records)} more have no record: {some_of(done.without_records)}"
        )
    summary.add(line, stations=done.stations, without_records=done.without_records)
    names = done.folder.names
    line = f"Files: {done.folder.fetched} downloaded, {len(names) - done.folder.fetched} kept"
    if done.removed:
        line += f", {len(done.removed)} outdated and removed: {some_of(done.removed)}"
    summary.add(line, files=names, downloaded=done.folder.fetched, removed=done.removed)
    summary.wrote([path])
    command = "shakemesh map {} --earthquake auto --vs30 usgs --method kriging -o report.html"
    summary.add(f"Next: {command.format(shlex.quote(str(path)))}")
    return summary


def _progress(items: Iterable[Any], description: str, total: float | None) -> Iterator[Any]:
    """A bar on a terminal. A log gets a line for every tenth, since a download may take long."""
    if sys.stderr.isatty():
        yield from track(items, description, total)
        return
    for index, item in enumerate(items):
        if index % math.ceil((total or 1) / 10) == 0:
            say(f"{description}: {index + 1} of {total or 1:.0f}")
        yield item


MEASURE_FLAGS = {"": "output event stations measure excel"} | RECORDS | READING


def run_measure(settings: Settings) -> Summary:
    """Turn accelerograms, or any other input, into the observation table.

    Example: shakemesh measure 20240402042400.knt.tar.gz -o table.csv
    """
    from shakemesh.core.measures.intensity import intensity_class, reported_intensity
    from shakemesh.core.measures.products import is_named
    from shakemesh.writers.csv_table import write_frame

    outputs = require_outputs(settings, "table.csv", ".csv")
    summary = Summary()
    observations = load_observations(settings, require_positions=False)
    table = observations.to_dataframe()
    if settings.measure:
        names = [*settings.measure, *spectra_named(settings)]
        for name in names:
            if not any(is_named(column, name) for column in observations.columns):
                raise InputError(f"the input does not give {name}")
        unwanted = [
            column.name
            for column in observations.columns
            if not any(is_named(column, name) for name in names)
        ]
        table = table.drop(columns=unwanted)
    if "intensity" in table:
        if not observations.has_classes:
            table["intensity_reported"] = reported_intensity(table["intensity"])
        table["intensity_class"] = intensity_class(table["intensity"])
    rules = ", ".join(sorted(set(observations.horizontal) - {""})) or "not stated"
    summary.add(
        f"Stations: {len(observations)} measured, {len(observations.set_aside)} not; "
        f"events: {len(observations.events)}; horizontal rule: {rules}",
        stations_used=len(observations),
        stations_not_used=len(observations.set_aside),
        not_used=[{"station": row.station, "reason": str(row)} for row in observations.set_aside],
        events=observations.events,
        horizontal=rules,
    )
    for path in outputs:
        write_frame(table, path, settings.excel)
    summary.wrote(outputs)
    return summary

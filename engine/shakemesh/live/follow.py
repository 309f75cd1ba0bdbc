"""The live pipeline as an iterator, for programs and pipes."""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.geometry.points import Points
from shakemesh.core.keywords import spelt_out
from shakemesh.impact.thresholds import Zones
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.live.config import LiveConfig
from shakemesh.live.limits import Hold, Limits
from shakemesh.live.pipeline import Notice, Pipeline
from shakemesh.live.store.archive import Archive
from shakemesh.readers.files.opening import PathLike
from shakemesh.readers.places import StationList, as_station_list
from shakemesh.readers.tables.options import TableOptions
from shakemesh.readers.tables.table import TableInput


@dataclass(frozen=True)
class Revision:
    """One new map of an event, as `follow` yields it."""

    event: str
    number: int
    stations: int
    alerts: list[dict[str, Any]]
    snapshot: Callable[[], xr.Dataset] = field(repr=False)  # works until the iteration ends
    withdrawals: list[dict[str, Any]] = field(default_factory=list)


class LiveKeywords(MapKeywords, total=False):
    zones: Zones | None
    facilities: Points | None
    thresholds: Sequence[str | float]
    triggers: Sequence[str | float]
    trigger_stations: int
    quiet_s: float
    save_every_s: float
    hold: Hold
    table: TableOptions
    limits: Limits


@spelt_out(Options, LiveConfig)
def follow(
    reports: Iterable[Any],
    mesh: Mesh,
    *,
    store: PathLike | None = None,
    stations: TableInput | StationList | None = None,
    **keywords: Unpack[LiveKeywords],
) -> Iterator[Revision]:
    """Run the live service's pipeline over an iterable of reports.

    Parameters
    ----------
    reports
        Dicts, lists of them, lines of JSON, DataFrames or `Observations`. An alert that waits for
        reports to settle comes with a later item, which may be an empty string, or at the end.
    mesh
        The `Mesh` to map on.
    store
        A folder in which to keep the journal and the maps.
    stations
        Positions for reports that lack them.
    zones, facilities, thresholds
        What to alert on: `read_zones`, `read_points`, and texts such as "si=60".
    triggers, trigger_stations, quiet_s
        What makes an event of reports that name none.
    hold
        "peak" keeps each station's highest values; "latest" its last report.
    save_every_s, table, limits
        As the options of `serve`.
    **keywords
        Those of `interpolate`.

    Returns
    -------
    An iterator of revisions, each with `event`, `number`, `stations`, `alerts`, `withdrawals`
    and `snapshot()`.

    Examples
    --------
    >>> reports = [{"event": "e1", "station": name, "si": 20} for name in ("0012", "0013")]
    >>> revisions = sm.follow(reports, mesh, stations="stations.csv", hold="peak")
    >>> [revision.stations for revision in revisions]
    [1, 2]
    """
    others: dict[str, Any] = dict(keywords)
    options = {each.name: others.pop(each.name) for each in fields(Options) if each.name in others}
    listed = None if stations is None else as_station_list(stations)
    config = LiveConfig(mesh=mesh, options=options, stations=listed, **others)
    with ExitStack() as stack:
        folder = Path(store or stack.enter_context(tempfile.TemporaryDirectory()))
        pipeline = Pipeline(config, folder)
        stack.callback(pipeline.close)
        archive = Archive(pipeline, folder)
        notices: list[Notice] = []
        pipeline.listeners.append(notices.append)
        if store:
            stack.callback(archive.save_due, everything=True)
        for item in reports:
            _submit(pipeline, item)
            pipeline.step()
            pipeline.maps.checkpoint(pipeline.journal)
            yield from _revisions(notices, pipeline, archive)
        pipeline.step(is_final=True)
        yield from _revisions(notices, pipeline, archive)


def _revisions(notices: list[Notice], pipeline: Pipeline, archive: Archive) -> Iterator[Revision]:
    for body in (notice.body for notice in notices if notice.kind == "unconfirmed"):
        warn(f"{body['station']} reads {body['measure']} {body['value']:.3g}, but is in no event")
    for body in (notice.body for notice in notices if notice.kind == "revision"):
        if body["error"]:
            raise InputError(body["error"])
        for warning in body["warnings"]:
            warn(warning)
        own = [
            notice
            for notice in notices
            if notice.body.get("event") == body["id"]
            and notice.body.get("revision") == body["revision"]
        ]
        alerts = [notice.body for notice in own if notice.kind == "alert"]
        withdrawals = [notice.body for notice in own if notice.kind == "withdrawal"]
        is_news = body["map_changed"] or alerts or withdrawals
        if is_news and (state := pipeline.state_of(body["id"])):
            snapshot = partial(archive.dataset, state, body["revision"])
            yield Revision(
                state.id, body["revision"], body["stations"], alerts, snapshot, withdrawals
            )
    notices.clear()


def _submit(pipeline: Pipeline, item: Any) -> None:
    if isinstance(item, dict | list):
        item = json.dumps(item, default=str)
    if isinstance(item, str):
        item = item.encode()
    if isinstance(item, bytes) and not item.strip():
        return
    try:
        rejected = pipeline.gate.submit(item, "iterator").rejected
    except InputError as error:
        rejected = [{"reason": str(error)}]
    if rejected:
        warn(f"rejected: {some_of((entry['reason'] for entry in rejected), 5, '; ')}")

"""The engine: prepared once for a target, then kept up to date report by report."""

import threading
from typing import Any

import xarray as xr

from shakemesh.core.arrays import Floats, Floats32
from shakemesh.core.errors import InputError, warn
from shakemesh.core.observations import Observations, SetAside, concatenate
from shakemesh.core.points import Target
from shakemesh.core.provenance import Source
from shakemesh.core.screening import require_one_event, require_usable
from shakemesh.interpolation.canvas import Canvas
from shakemesh.interpolation.cautions import cautions, check_coverage
from shakemesh.interpolation.ground import Ground
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.products import Products
from shakemesh.interpolation.result import Result
from shakemesh.interpolation.scene import Scene


class Engine:
    """A map of one event that follows its reports. It takes the keywords of `interpolate`.

    Any thread may call any method.
    """

    def __init__(self, target: Target, **options: Any) -> None:
        self._options = Options(**options)
        self._canvas = Canvas(target)
        self._ground = Ground(self._canvas, self._options)
        self._lock = threading.RLock()
        self._planes: Floats32 = self._canvas.new_planes(0)
        self.reset()

    def reset(self) -> None:
        """Forget the stations and all that was derived from them."""
        with self._lock:
            self._scene: Scene | None = None
            self._event = ""
            self._set_aside: dict[str, list[SetAside]] = {}
            self._sources: dict[Source, None] = {}
            self._ground.forget_stations()

    def update(self, observations: Observations) -> int:
        """Add or replace these stations, and return how many cells had to be recomputed.

        A report with an earlier `time` than the one held for its station changes nothing.
        """
        _require_observations(observations)
        with self._lock:
            event = self._event_of(observations)
            recomputed = self._take(observations) if len(observations) else 0
            self._event = event
            self._note(observations)
            return recomputed

    def snapshot(self) -> xr.Dataset:
        """The current map, as a Dataset that later updates do not change."""
        return self._dataset(copy=True)

    def _take(self, reports: Observations) -> int:
        before = self._scene
        if before is None:
            return self._show(Scene.of(reports, self._ground, self._options, None), None)
        rows = before.rows_of(reports)
        outdated = (rows >= 0) & (reports.time < before.stations.time[rows])
        if outdated.any():
            reports, rows = reports.take(~outdated), rows[~outdated]
        if (changed_m := before.patch(rows, reports)) is not None:
            return self._show(before, changed_m)
        stations = concatenate([before.without(rows), reports])
        scene = Scene.of(stations, self._ground, self._options, before)
        return self._show(scene, scene.changes_since(before))

    def _show(self, scene: Scene, changed_m: Floats | None) -> int:
        if len(self._planes) != scene.recipe.program.outputs:
            self._planes = self._canvas.new_planes(scene.recipe.program.outputs)
        self._canvas.invalidate(changed_m)
        self._scene = scene
        return self._refresh(scene)

    def _refresh(self, scene: Scene) -> int:
        return self._canvas.refresh(
            scene.sources, scene.recipe.program, self._ground.planes, self._planes
        )

    def _event_of(self, observations: Observations) -> str:
        require_one_event(observations)
        event = max(observations.events, default="")
        if event and self._event and event != self._event:
            raise InputError(
                f"this engine holds event {self._event}, and these rows are of {event}: "
                "call reset() between events"
            )
        return event or self._event

    def _note(self, observations: Observations) -> None:
        """Keep the rows set aside from each station's latest batch."""
        self._sources.update(dict.fromkeys(observations.sources))
        if self._set_aside:
            named = (row.station for row in observations.set_aside)
            for name in {*observations.station.tolist(), *named}:
                self._set_aside.pop(name, None)
        for row in observations.set_aside:
            self._set_aside.setdefault(row.station, []).append(row)

    def _dataset(self, copy: bool) -> xr.Dataset:
        with self._lock:
            planes = None
            if self._scene:
                self._refresh(self._scene)  # finishes an update that was interrupted
                planes = self._canvas.crop(self._planes, copy)
            return Result(
                target=self._canvas.target,
                options=self._options,
                ground=self._ground,
                scene=self._scene,
                planes=planes,
                event=self._event,
                set_aside=[row for rows in self._set_aside.values() for row in rows],
                sources=list(self._sources),
                cautions=cautions(self._scene, self._ground, self._options) if self._scene else [],
            ).to_dataset()


def interpolate(observations: Observations, target: Target, **options: Any) -> xr.Dataset:
    """Map one event onto a mesh or points.

    Keywords: `site`, `neighbours` (8; None for all), `space` ("log" or "linear"), `method`,
    `vs30`, `vref_m_s`, `mask`, `max_distance_km` and `measures`.
    """
    _require_observations(observations)
    require_usable(observations)
    require_one_event(observations)
    if options.get("measures"):
        Products.of(observations.columns, observations.values).require(Options(**options).measures)
    engine = Engine(target, **options)
    check_coverage(observations, target, options.get("max_distance_km"))
    engine.update(observations)
    result = engine._dataset(copy=False)
    for caution in result.attrs["warnings"].splitlines():
        warn(caution)
    return result


def _require_observations(observations: object) -> None:
    if not isinstance(observations, Observations):
        raise InputError(
            f"observations must come from read_observations, not be a {type(observations).__name__}"
        )

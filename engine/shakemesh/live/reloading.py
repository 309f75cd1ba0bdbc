"""Settings that change while the service runs or between its runs; and the mesh, which must not."""

import logging
import threading
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shakemesh.core.errors import InputError, ShakemeshError, some_of, warn
from shakemesh.core.maps import mesh_as_text, mesh_from_text
from shakemesh.live.config import LiveConfig, Refusal
from shakemesh.live.health import Health
from shakemesh.live.pipeline import Pipeline
from shakemesh.live.store.journal import Journal
from shakemesh.live.store.statements import set_fact
from shakemesh.live.telemetry import log
from shakemesh.readers.files.opening import is_live_store

_RELOADED = ("stations", "zones", "facilities", "thresholds", "portfolio")


class Reloader:
    def __init__(self, read: Callable[[], LiveConfig], pipeline: Pipeline, health: Health) -> None:
        self._read = read
        self._pipeline = pipeline
        self._health = health
        self._lock = threading.Lock()
        self.checks: list[Callable[[LiveConfig], None]] = []  # each may refuse the new settings
        self.followers: list[Callable[[LiveConfig], None]] = []  # once they are in force

    def reload(self) -> dict[str, Any]:
        """Read the files again. If one is bad, the old settings stay in force."""
        if not self._health.is_running:
            raise Refusal("the service is starting or stopping", 503)
        with self._lock:
            try:
                config, said = self._prepared()
                self._pipeline.reload(config)
            except Exception as error:
                problem = f"the reload failed, so the old settings are in force: {error}"
                self._health.reload_problem = problem
                is_expected = isinstance(error, ShakemeshError)
                log("reload failed", logging.ERROR, trace=not is_expected, reason=str(error))
                raise Refusal(problem, getattr(error, "status", 400)) from None
            self._health.reload_problem = ""
            for follow in self.followers:
                follow(config)
        for warning in said:
            log("reload warning", logging.WARNING, warning=warning)
        return {
            "stations": len(config.listed_places),
            "zones": len(config.places.zones),
            "facilities": len(config.facilities or ()),
            "warnings": said,
        }

    def _prepared(self) -> tuple[LiveConfig, list[str]]:
        running = self._pipeline.config
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            read = self._read()
            if (read.portfolio is None) != (running.portfolio is None):
                raise InputError("to add or remove the impact assessment, restart the service")
            config = replace(running, **{name: getattr(read, name) for name in _RELOADED})
            _ = config.places
            _warn_of_stations_outside(config)
            for check in self.checks:
                check(config)
            if _fixed_part(replace(read, mesh=running.mesh)) != _fixed_part(running):
                warn("only stations, places and thresholds are reloaded: the rest needs a restart")
        return config, list(dict.fromkeys(str(each.message) for each in caught))


def _fixed_part(config: LiveConfig) -> tuple[object, ...]:
    events = config.triggers, config.trigger_stations, config.quiet_s
    return config.description, events, config.save_every_s, config.keep_routine_days, config.limits


def with_kept_mesh(config: LiveConfig, store: Path, asked: str) -> LiveConfig:
    """With the mesh that this store chose when the same area, cell and CRS were `asked` for.

    Otherwise a new station could move the mesh, and put the old revisions out of reach.
    """
    if not is_live_store(store):
        return config
    with closing(Journal(store)) as journal:
        kept = journal.fact(f"mesh for {asked}")
    if kept is None or kept == mesh_as_text(config.mesh):
        return config
    config = replace(config, mesh=mesh_from_text(kept))
    _warn_of_stations_outside(config)
    return config


def keep_mesh(pipeline: Pipeline, asked: str) -> None:
    if pipeline.journal.fact(f"mesh for {asked}") is None:
        fact = set_fact(f"mesh for {asked}", mesh_as_text(pipeline.config.mesh))
        pipeline.journal.write([fact], is_urgent=True)


def _warn_of_stations_outside(config: LiveConfig) -> None:
    if config.listed_places:
        lon, lat = np.array(list(config.listed_places.values())).T
        outside = np.array(list(config.listed_places))[config.mesh.locate(lon, lat)[0] < 0]
        if len(outside):
            warn(
                f"stations outside the mesh: {some_of(outside.tolist())}. They count, but to map "
                "the ground around them, restart with a --bbox that holds them"
            )

"""The process that holds the assets.

A thread would not do: to rank or write a million assets holds Python's lock for seconds, and the
compute loop needs that lock for every alert.
"""

import json
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from shakemesh.core.errors import InputError, ShakemeshError
from shakemesh.core.geometry.mesh import Mesh
from shakemesh.core.observations import Observations
from shakemesh.impact.assessment import Impact, Portfolio
from shakemesh.impact.shaking import MapPlanes
from shakemesh.live.config import Refusal
from shakemesh.live.supervisor import ProcessEnded, ServicePipe, Supervisor, run_side_process

_NICENESS = 10  # so that the maps and alerts get the cores first
_LONGEST_JOB_S = 600.0  # at a low priority on a busy machine, a million assets take minutes
_TRIES = 2  # the first may meet a process that died or hung since the last job

Settings = tuple[Portfolio, Mesh, Mapping[str, Any]]  # the last are the engine's options


@dataclass(frozen=True)
class Job:
    shaking: MapPlanes
    about: dict[str, Any]  # the event and the revision
    label: str
    # With these the worker finds the map's sigma, which would hold up the event's own engine.
    stations: Observations | None = None
    earthquake: str = ""
    path: Path | None = None  # of a table to write


class ImpactProcess:
    """The service's side of the process. One thread at a time may ask; any may restart or stop."""

    def __init__(self, portfolio: Portfolio, mesh: Mesh, options: Mapping[str, Any]) -> None:
        self._settings = _settings(portfolio, mesh, options)
        self._supervisor = Supervisor("impact", __name__, lambda: self._settings)

    def start(self) -> None:
        """So that the assets are laid on the mesh before the first job."""
        with suppress(ProcessEnded):  # the first job tries again, and gives the cause
            self._supervisor.process()

    def restart(self, portfolio: Portfolio, mesh: Mesh, options: Mapping[str, Any]) -> None:
        """A job that is under way is done again, with these."""
        self._settings = _settings(portfolio, mesh, options)
        self._supervisor.restart()
        self.start()

    def stop(self) -> None:
        self._supervisor.stop()

    def ask(self, job: Job) -> bytes:
        """The summary, as JSON."""
        for _ in range(_TRIES):
            try:
                process = self._supervisor.process()
                process.send(job)
                answer: bytes | tuple[str, int] = process.receive(_LONGEST_JOB_S)
            except ProcessEnded as end:
                cause = f"{end}: is memory short?" if end.is_failure else str(end)
                continue
            if isinstance(answer, tuple):
                raise Refusal(*answer)
            return answer
        raise Refusal(cause, 503)


def _settings(portfolio: Portfolio, mesh: Mesh, options: Mapping[str, Any]) -> Settings:
    """The options may hold a large site model, and are needed only for a sigma."""
    needed = dict(options) if options.get("uncertainty") else {}
    return portfolio, mesh, needed


class Assessor:
    """What the process does."""

    def __init__(self, portfolio: Portfolio, mesh: Mesh, options: Mapping[str, Any]) -> None:
        self._portfolio = portfolio
        self._mesh = mesh
        self._options = options

    def answer(self, job: Job) -> bytes:
        from shakemesh.writers.impact_files import table_for, write_table

        which = table_for(job.path, self._portfolio) if job.path else ""
        impact = self._assess(job)
        if job.path:  # to flush so large a file would keep the journal waiting for the disk
            write_table(impact, which, job.path)
        return json.dumps(job.about | impact.summary, ensure_ascii=False).encode()

    def _assess(self, job: Job) -> Impact:
        self._portfolio.require(job.shaking.has)
        shaking = job.shaking
        if job.stations is not None:
            sigmas = self._mapped_again(job.stations, job.earthquake).planes
            planes = {
                column: plane._replace(sigma=sigmas[column].sigma) if column in sigmas else plane
                for column, plane in shaking.planes.items()
            }
            shaking = replace(shaking, planes=planes)
        return self._portfolio.assess(shaking, job.label)

    def _mapped_again(self, stations: Observations, earthquake: str) -> MapPlanes:
        from shakemesh.interpolation.engine import Engine

        # The stations are those in the map, so none is to be dropped again.
        options = {**self._options, "layers": False, "suspects": "flag"}
        if earthquake:
            options["earthquake"] = json.loads(earthquake)
        engine = Engine(self._mesh, **options)
        engine.update(stations)
        return MapPlanes.of(engine.snapshot())


def _work(settings: Settings, service: ServicePipe) -> None:
    warnings.simplefilter("ignore")  # the answer carries those that count
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    portfolio, mesh, options = settings
    with suppress(InputError):  # each answer will then give the cause
        portfolio.lay_on(mesh)
    assessor = Assessor(portfolio, mesh, options)
    while job := service.receive():
        service.send(_answer(assessor, job))


def _answer(assessor: Assessor, job: Job) -> bytes | tuple[str, int]:
    """The summary; or the text and the HTTP status of a refusal."""
    try:
        return assessor.answer(job)
    except InputError as error:
        return str(error), 400
    except (ShakemeshError, OSError, MemoryError) as error:
        return f"the impact could not be worked out: {str(error) or 'out of memory'}", 503


if __name__ == "__main__":
    run_side_process(_work)

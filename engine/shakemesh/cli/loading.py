"""From settings to the objects that commands work on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import shakemesh as sm
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError


def load_observations(settings: Settings) -> "sm.Observations":
    if not settings.input:
        raise InputError("no input: name a file to read")
    return sm.read_observations(
        settings.input, settings.event, stations=load_stations(settings), **table_options(settings)
    )


def load_stations(settings: Settings) -> Any:
    if settings.stations is None:
        return None
    options = settings.stations_table.model_dump()
    return sm.read_stations(
        settings.stations, **options | {"crs": options["crs"] or settings.input_crs}
    )


def table_options(settings: Settings) -> dict[str, Any]:
    names = ("columns", "units", "encoding", "decimal", "sheet", "timezone", "day_first")
    return {name: getattr(settings, name) for name in names} | {"crs": settings.input_crs}


def load_vs30(settings: Settings) -> Any:
    if settings.vs30 in (None, "stations", "none"):
        return settings.vs30
    return sm.read_vs30(settings.vs30, **settings.vs30_table.model_dump())


def engine_options(settings: Settings) -> dict[str, Any]:
    return {
        "neighbours": settings.neighbours,
        "space": settings.space,
        "method": settings.method,
        "vs30": load_vs30(settings),
        "vref_m_s": settings.vref,
        "mask": sm.read_mask(settings.mask) if settings.mask else None,
        "max_distance_km": settings.max_distance,
        "measures": settings.measure or None,
    }


def require_outputs(settings: Settings, example: str) -> Sequence[Path]:
    if not settings.output:
        raise InputError(f"no output: add -o {example}")
    read = (*settings.input, settings.stations, settings.at, settings.vs30, settings.mask)
    inputs = {Path(path).resolve() for path in read if path}
    for path in settings.output:
        if path.resolve() in inputs:
            raise InputError(f"will not write over {path}, which is an input")
    return settings.output

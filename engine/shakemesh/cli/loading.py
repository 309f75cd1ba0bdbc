"""From settings to the objects that commands work on."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import shakemesh as sm
from shakemesh.cli.command import track
from shakemesh.cli.settings import PLAIN_OPTIONS, Settings
from shakemesh.core.errors import InputError, some_of
from shakemesh.interpolation.declarations import ValueKind
from shakemesh.readers.files.opening import InputFile, is_live_store
from shakemesh.readers.tables.decoding import decode

_MOST_DRAWN = 12  # stations in one picture


def load_observations(settings: Settings, require_positions: bool = True) -> "sm.Observations":
    if not settings.input:
        raise InputError("no input: name a file to read")
    if stores := [path for path in settings.input if is_live_store(path)]:
        if len(stores) < len(settings.input):
            raise InputError(
                "stores cannot be read with other inputs: `measure` makes a table of one"
            )
        return _read_stores(settings)
    return sm.read_observations(
        settings.input,
        settings.event,
        stations=load_stations(settings),
        events=settings.events,
        horizontal=settings.horizontal,
        spectra=spectra_named(settings),
        mix_rules=settings.mix_rules,
        require_positions=require_positions,
        progress=track,
        allow_set_aside=settings.allow_set_aside,
        **table_options(settings),
    )


def _read_stores(settings: Settings) -> "sm.Observations":
    """A store and its archives. Of an event that is in two, the fuller copy counts."""
    from shakemesh.core.observations import concatenate
    from shakemesh.readers.observations import with_hypocentres

    stores = map(sm.read_store, settings.input)
    events = [store.of_event(event) for store in stores for event in store.events]
    fullest = {part.events[0]: part for part in sorted(events, key=len)}
    whole = concatenate([fullest[event] for event in sorted(fullest)])
    if settings.events:
        whole = with_hypocentres(whole, settings.events)
    listed = load_stations(settings)
    if listed:
        whole = listed.complete(whole)
    return whole.of_event(settings.event) if settings.event else whole


def spectra_named(settings: Settings) -> list[str]:
    """The spectral columns that --measure, --periods and --damping ask for."""
    if settings.damping is not None and not settings.periods:
        raise InputError("--damping needs --periods")
    if settings.damping is not None and 0 < settings.damping < 0.5:
        raise InputError(
            f"--damping is in per cent: for {settings.damping:g}, write {settings.damping * 100:g}"
        )
    names = [name for name in settings.measure if re.match(r"s[av]_\d", name)]
    for spectrum, usual_percent in (("sv", 20), ("sa", 5)):
        suffix = "" if settings.damping in (None, usual_percent) else f"_h{settings.damping:g}"
        names += [f"{spectrum}_{period}{suffix}" for period in settings.periods]
    return names


def load_stations(settings: Settings) -> Any:
    if settings.stations is None:
        return None
    options = settings.stations_table.model_dump()
    options["crs"] = options["crs"] or settings.input_crs
    return sm.read_stations(settings.stations, **options)


def table_options(settings: Settings) -> dict[str, Any]:
    names = ("columns", "units", "encoding", "decimal", "sheet", "timezone", "day_first")
    return {name: getattr(settings, name) for name in names} | {"crs": settings.input_crs}


def load_vs30(settings: Settings) -> Any:
    if settings.vs30 in (None, "stations", "none"):
        return settings.vs30
    return sm.read_vs30(settings.vs30, **settings.vs30_table.model_dump())


def engine_options(settings: Settings) -> dict[str, Any]:
    """The keywords of `interpolate`, apart from `site`, which `load_site` reads."""
    options = {"vs30": load_vs30(settings)}
    for declared in PLAIN_OPTIONS:
        value = getattr(settings, declared.setting)
        if declared.kind is ValueKind.STATION_IDS:
            value = station_names(value)
        elif declared.kind is ValueKind.MEASURE_NAMES:
            value = value or None
        options[declared.name] = value
    options["mask"] = sm.read_mask(settings.mask) if settings.mask else None
    options["earthquake"] = load_earthquake(settings)
    return options


def load_earthquake(settings: Settings) -> Any:
    """--magnitude and --kind win over the file's."""
    path = None if settings.earthquake == "auto" else settings.earthquake
    if not (path or settings.rupture):
        return settings.earthquake
    quake = sm.read_earthquake(path, settings.rupture, event=settings.event)
    facts = {name: getattr(settings, name) for name in ("magnitude", "kind")}
    return replace(quake, **{name: fact for name, fact in facts.items() if fact is not None})


def load_zones(settings: Settings) -> Any:
    return sm.read_zones(settings.zones, name=settings.zone_name) if settings.zones else None


def selection_of(settings: Settings) -> dict[str, Any]:
    limits = {
        "max_magnitude": settings.max_magnitude,
        "max_epicentral_km": settings.max_epicentral,
        "min_reference_pga_gal": settings.min_reference_pga,
    }
    return {name: limit for name, limit in limits.items() if limit is not None}


def station_names(entries: Sequence[str]) -> list[str]:
    """An entry is an id, or a file with an id at the start of each line."""
    names = []
    for entry in entries:
        lines = [entry]
        if os.path.isfile(entry):  # noqa: PTH113  # Path.is_file raises for a very long id
            lines = decode(InputFile.read(entry)).splitlines()
        names += [re.split("[,;\t]", line)[0].strip().strip('"') for line in lines]
    return [name for name in names if name and name != "station" and not name.startswith("#")]


def drawn_stations(settings: Settings, known: Sequence[str], may_be_all: bool = False) -> list[str]:
    names = list(dict.fromkeys(station_names(settings.draw)))
    if names and not any(path.suffix.lower() == ".png" for path in settings.output):
        raise InputError("--draw needs a picture: add -o stations.png")
    if names == ["all"] and may_be_all:
        return list(known)
    if absent := [name for name in names if name not in known]:
        raise InputError(f"--draw: no result for {some_of(absent)}; there is for {some_of(known)}")
    if len(names) > _MOST_DRAWN:
        raise InputError(f"--draw takes at most {_MOST_DRAWN} stations, not {len(names)}")
    return names


def require_outputs(settings: Settings, example: str, *other_endings: str) -> Sequence[Path]:
    """With `other_endings`, outputs must end in one of them or like the example."""
    if not settings.output:
        raise InputError(f"no output: add -o {example}")
    if other_endings:
        return outputs_of(settings, Path(example).suffix, *other_endings)
    return outputs_of(settings)


def outputs_of(settings: Settings, *endings: str) -> Sequence[Path]:
    """There may be none, for a command that also prints its results."""
    for path in settings.output:
        if endings and path.suffix.lower() not in endings:
            raise InputError(f"cannot tell the format of {path}: end it in {', '.join(endings)}")
    refuse_inputs(settings, settings.output)
    if settings.regression:
        refuse_inputs(settings, [settings.regression])
    return settings.output


def refuse_inputs(settings: Settings, outputs: Sequence[Path]) -> None:
    """Refuse any of the outputs that is also read."""
    others = (
        "stations at vs30 mask site zones events ratios extrapolation fourier earthquake rupture"
    )
    read = (*settings.input, *(getattr(settings, name) for name in others.split()))
    read += (settings.scenario, settings.compare, *settings.inventory)
    read += (*settings.population, *settings.assets, *settings.curves, settings.factors)
    inputs = {Path(path).resolve() for path in read if path}
    if clash := [path for path in outputs if path.resolve() in inputs]:
        raise InputError(f"will not write over {clash[0]}, which is an input")

"""shakemesh map"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shakemesh as sm
from shakemesh.cli.cluster import run_each
from shakemesh.cli.command import Summary
from shakemesh.cli.commands import saved_maps
from shakemesh.cli.commands.site.shared import load_site
from shakemesh.cli.impact import assess, load_portfolio
from shakemesh.cli.loading import engine_options, load_observations, load_zones, require_outputs
from shakemesh.cli.settings import (
    IMPACT,
    METHOD,
    PRODUCTS,
    READING,
    RECORDS,
    WHERE,
    Settings,
)
from shakemesh.core.errors import InputError, some_of, warn
from shakemesh.core.names import safe_file_name

if TYPE_CHECKING:
    from shakemesh.core.geometry.points import Target
    from shakemesh.impact.assessment import Portfolio
    from shakemesh.site.vs30_maps import Vs30Map

FLAGS = (
    {"": "output cell bbox method earthquake vs30 site stations zones threshold"}
    | WHERE
    | METHOD
    | PRODUCTS
    | IMPACT
    | RECORDS
    | READING
    | {"Many events, and unusual jobs": "event events allow_set_aside scheduler"}
)
_EVERY_EVENT = "all"
_VS30_ADVICE = (
    "No Vs30 grid, so no valley or plain shows between stations: "
    "--vs30 usgs downloads one for anywhere."
)


@dataclass(frozen=True)
class _MapSetup:
    """All that is the same for every event."""

    settings: Settings
    target: "Target"
    options: dict[str, Any]
    zones: Any
    portfolio: "Portfolio | None"


def run(settings: Settings) -> Summary:
    """Map an earthquake onto a mesh or a list of points.

    -o takes .zarr, .png, .tif, .nc, .csv, .geojson, .xml (ShakeMap's grid) and .html;
    and .shakemap, a folder for ShakeCast, PAGER, OpenQuake, groundfailure and Hazus.
    With --earthquake and no INPUT, the map is a scenario.
    With --population or --assets, impact.csv and assets.csv (or .geojson) get the ranked tables.

    Example: shakemesh map stations.csv --cell 250m -o si.png -o map.zarr
    """
    from shakemesh.core.maps import FORMAT
    from shakemesh.readers.saved import store_attributes

    if len(settings.input) == 1 and store_attributes(settings.input[0]).get("format") == FORMAT:
        if settings.population or settings.assets:
            raise InputError(f"{settings.input[0]} is a saved map: give it to `shakemesh impact`")
        warn(f"{settings.input[0]} is a saved map, so it is exported as it is")
        return saved_maps.run_export(settings)
    return map_readings(settings)


def map_readings(settings: Settings, vs30: "Vs30Map | None" = None) -> Summary:
    """`vs30` is a map that is open already, in place of the setting."""
    from shakemesh.core.observations import NO_OBSERVATIONS
    from shakemesh.core.screening import require_one_event
    from shakemesh.writers.dispatch import check_output

    outputs = require_outputs(settings, "map.png")
    summary = Summary()
    if saved_maps.for_shakemap(outputs):  # its products hold a sigma, and the larger component
        rule = settings.horizontal if "horizontal" in settings.model_fields_set else "larger"
        settings = settings.model_copy(update={"uncertainty": True, "horizontal": rule})
    is_every_event = settings.event == _EVERY_EVENT
    for path in outputs:
        named = _named_for("event", path) if is_every_event else path
        check_output(named, on_mesh=settings.at is None)
    options = engine_options(settings)
    options["vs30"] = vs30 or options["vs30"]
    is_stated = options["earthquake"] not in (None, "auto")
    if is_every_event and is_stated:
        raise InputError("one earthquake cannot serve every event: use --earthquake auto")
    if is_every_event:
        observations = load_observations(settings.model_copy(update={"event": None}))
    else:
        is_scenario = is_stated and not settings.input
        observations = NO_OBSERVATIONS if is_scenario else load_observations(settings)
        require_one_event(observations)
    options["measures"] = _measures(settings, observations)
    options["site"] = load_site(settings, options["vs30"], observations)
    target = _target(settings, _places(observations, options["earthquake"]), summary)
    zones = load_zones(settings)
    job = _MapSetup(settings, target, options, zones, load_portfolio(settings, zones))
    _refuse_ahead(job, outputs)
    if is_every_event:
        _map_catalogue(job, observations, summary)
    else:
        _map_event(job, observations, outputs, settings.scheduler, summary)
    has_fault = any(quake.rupture for quake in observations.hypocentres.values())
    if has_fault and not options["earthquake"]:
        warn("the input's fault is not used: add --earthquake auto")
    if options["vs30"] is None and options["site"] is None and isinstance(target, sm.Mesh):
        summary.add(_VS30_ADVICE, vs30_advice=_VS30_ADVICE)
    return summary


def _refuse_ahead(job: _MapSetup, outputs: Sequence[Path]) -> None:
    """A wrong name, or work that is over a limit, must not cost a whole map."""
    from shakemesh.writers.dispatch import check_size

    tables = _impact_tables(job, outputs)
    if not isinstance(job.target, sm.Mesh):
        return
    if job.zones:
        from shakemesh.impact.limits import require_room_for_zones  # loads Shapely

        require_room_for_zones(job.zones.zones, job.target)
    if job.portfolio:
        job.portfolio.require_room(job.target)
    has_vs30_map = not isinstance(job.options["vs30"], str | None)
    may_be_blank = has_vs30_map or job.options["mask"] or job.options["max_distance_km"]
    for path in outputs:
        if path not in tables and not may_be_blank:
            check_size(path, job.target, bool(job.zones), job.settings.excel)


def _measures(settings: Settings, observations: "sm.Observations") -> list[str] | None:
    """To draw a measure, or to judge by it, is to ask for its estimate."""
    from shakemesh.core.measures.products import Products
    from shakemesh.writers.dispatch import measure_in_name

    if settings.measure:
        return settings.measure
    wanted = [settings.show, *map(measure_in_name, settings.output)]
    wanted += [text.partition("=")[0].strip().lower() for text in settings.threshold]
    if saved_maps.for_shakemap(settings.output):
        wanted += ["mmi", "pgv"]
    if settings.population:
        wanted.append("intensity" if settings.scale == "jma" else settings.scale)
    products = Products.of(observations.columns, observations.values)
    extra = [
        column
        for column in products.offered
        if column.name in wanted and column not in products.outputs
    ]
    if not extra:
        return None
    return list(dict.fromkeys(column.variable for column in (*products.outputs, *extra)))


def _map_event(
    job: _MapSetup,
    observations: "sm.Observations",
    outputs: Sequence[Path],
    scheduler: str | None,
    summary: Summary,
) -> None:
    from shakemesh.interpolation.options import Options
    from shakemesh.interpolation.tiling.blocks import needs_blocks

    settings = job.settings
    target = job.target
    if isinstance(target, sm.Mesh) and (
        scheduler or needs_blocks(observations, target, Options(**job.options))
    ):
        _map_in_blocks(job, observations, target, outputs, scheduler, summary)
    else:
        result = sm.interpolate(observations, target, **job.options)
        if isinstance(target, sm.Points):
            result = sm.with_verdicts(result, target, settings.threshold)
        _deliver(result, job, outputs, summary)
    summary.wrote(outputs)


def _map_in_blocks(
    job: _MapSetup,
    observations: "sm.Observations",
    mesh: "sm.Mesh",
    outputs: Sequence[Path],
    scheduler: str | None,
    summary: Summary,
) -> None:
    from shakemesh.core.maps import FORMAT
    from shakemesh.interpolation.tiling.blocks import BlockJob
    from shakemesh.writers.atomic import replacing
    from shakemesh.writers.zarr_store import computed_in_blocks, create_store

    def run_blocks(work: Any, blocks: BlockJob, store: Path, pending: list[int]) -> Any:
        return run_each(work, (blocks, store), pending, scheduler, "Mapping blocks")

    saved = next((path for path in outputs if path.suffix.lower() == ".zarr"), None)
    block_job = BlockJob(observations, mesh, job.options)
    with computed_in_blocks(block_job, saved or outputs[0], run_blocks) as store:
        result = sm.read_map(store)
        for warning in result.attrs["warnings"].splitlines():
            warn(warning)
        result = _deliver(result, job, [path for path in outputs if path != saved], summary)
        if saved:  # moved into place, not copied
            create_store(result, store)
            with replacing(saved, FORMAT) as draft:
                store.rename(draft)


def _deliver(result: Any, job: _MapSetup, outputs: Sequence[Path], summary: Summary) -> Any:
    """Returns the result as it was written, with its zones and its impact."""
    settings = job.settings
    tables = _impact_tables(job, outputs)
    of_impact = Summary()
    if job.zones:
        result = sm.with_zones(result, job.zones, settings.threshold)
    if job.portfolio:
        result = assess(result, job.portfolio, tables, settings, of_impact)
    maps = [path for path in outputs if path not in tables]
    saved_maps.deliver(result, maps, settings, summary, job.options["vs30"])
    summary.add("\n".join(of_impact.lines), **of_impact.facts)
    return result


def _impact_tables(job: _MapSetup, outputs: Sequence[Path]) -> list[Path]:
    if not job.portfolio:
        return []
    from shakemesh.writers.impact_files import is_named_for_impact, table_for

    return [
        path for path in outputs if is_named_for_impact(path) and table_for(path, job.portfolio)
    ]


def _map_catalogue(job: _MapSetup, observations: "sm.Observations", summary: Summary) -> None:
    if observations.events == [""]:
        raise InputError("--event all needs a table with an event column")
    events = [observations.of_event(event) for event in observations.events]
    settings = job.settings
    outputs = [path.absolute() for path in settings.output]  # workers have other working folders
    done = sorted(
        run_each(_map_one_of_many, (job, outputs), events, settings.scheduler, "Mapping events"),
        key=lambda facts: facts["event"],
    )
    for facts in done:
        for warning in facts["warnings"]:
            warn(f"event {facts['event']}: {warning}")
        if "error" not in facts:
            summary.add(
                f"  {facts['event']}: {facts['stations_used']} stations used, "
                f"{facts['stations_not_used']} not used"
            )
    if failed := [f"{facts['event']}: {facts['error']}" for facts in done if "error" in facts]:
        raise InputError(
            f"{len(failed)} of {len(done)} events could not be mapped, and the "
            f"others are written: {some_of(failed, 3, '; ')}"
        )
    patterns = ", ".join(str(_named_for("EVENT", path)) for path in settings.output)
    summary.add(f"Wrote {len(done)} events as {patterns}", events=done)


def _map_one_of_many(
    job: _MapSetup, outputs: list[Path], observations: "sm.Observations"
) -> dict[str, Any]:
    event = observations.events[0]
    summary = Summary()
    paths = [_named_for(event, path) for path in outputs]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", sm.ShakemeshWarning)
        try:
            _map_event(job, observations, paths, None, summary)
        except InputError as error:
            summary.add("", error=str(error))
    return summary.facts | {
        "event": event,
        "warnings": [str(warning.message) for warning in warned],
    }


def _named_for(event: str, path: Path) -> Path:
    """`{event}` stands for the id; without it, the id is a folder around the file."""
    name = safe_file_name(event)
    if "{event}" in str(path):
        return Path(str(path).replace("{event}", name))
    return path.parent / name / path.name


def _places(observations: "sm.Observations", earthquake: Any) -> tuple[Any, Any]:
    """The longitudes and latitudes that a mesh should take in."""
    from shakemesh.interpolation.trend.scenario import shaken_area

    return (observations.lon, observations.lat) if len(observations) else shaken_area(earthquake)


def _target(settings: Settings, places: tuple[Any, Any], summary: Summary) -> "Target":
    from shakemesh.core.geometry.mesh import choose_mesh

    if settings.at:
        if settings.bbox or settings.cell or settings.crs or settings.zones:
            raise InputError(
                "--at replaces the mesh, so it cannot go with --bbox, --cell, --crs or --zones"
            )
        points = sm.read_points(settings.at, **settings.at_table.model_dump())
        summary.add(f"Target: {points!r}", points=len(points))
        return points
    in_degrees = saved_maps.for_shakemap(settings.output)
    mesh = choose_mesh(*places, settings.bbox, settings.cell, settings.crs, in_degrees)
    chosen = " and ".join(name for name in ("bbox", "cell") if getattr(settings, name) is None)
    line = f"Mesh: {mesh!r}, bbox " + ",".join(f"{edge:.6g}" for edge in mesh.bbox)
    if chosen:
        line += f" ({chosen} chosen automatically)"
    summary.add(
        line,
        mesh={"cell": mesh.cell, "crs": mesh.crs, "bbox": mesh.bbox, "shape": mesh.shape},
    )
    return mesh

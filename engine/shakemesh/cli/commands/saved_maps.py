"""The commands that take a saved map: shakemesh export and impact."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.impact import assess, load_portfolio
from shakemesh.cli.loading import load_vs30, load_zones, outputs_of, require_outputs
from shakemesh.cli.settings import IMPACT, PRODUCTS, Settings
from shakemesh.cli.summaries import describe_map
from shakemesh.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

EXPORT_FLAGS = {"": "output"} | PRODUCTS | {"For the SVEL of NAME.shakemap": "vs30"}


def run_export(settings: Settings) -> Summary:
    """Write a saved map, or a ShakeMap's grid.xml, in other formats, without computing it again.

    Example: shakemesh export map.zarr -o map.tif -o report.html --zones blocks.geojson
    """
    from shakemesh.writers.dispatch import check_output

    if len(settings.input) != 1:
        raise InputError("name one saved map")
    outputs = require_outputs(settings, "map.tif")
    summary = Summary()
    result = sm.read_map(settings.input[0])
    for path in outputs:
        check_output(path, on_mesh="point" not in result.dims)
    if zones := load_zones(settings):
        result = sm.with_zones(result, zones, settings.threshold)
    vs30 = load_vs30(settings) if for_shakemap(outputs) else None
    deliver(result, outputs, settings, summary, vs30)
    summary.wrote(outputs)
    return summary


def for_shakemap(outputs: Sequence[Path]) -> bool:
    return any(path.suffix.lower() == ".shakemap" for path in outputs)


def deliver(
    result: "xr.Dataset", outputs: Sequence[Path], settings: Settings, summary: Summary, vs30: Any
) -> None:
    """Describe the map in the summary, and write it. `vs30` is what `load_vs30` gave."""
    from shakemesh.core.maps import choose_column
    from shakemesh.writers.dispatch import shown_in

    choose_column(result, settings.show)  # a wrong name must not stop the run between two outputs
    describe_map(result, summary)
    style = {
        name: getattr(settings, name) for name in ("show", "title", "credit", "excel", "language")
    }
    style["vs30"] = None if isinstance(vs30, str) else vs30
    for path in outputs:
        is_drawn = path.suffix.lower() in (".png", ".html")
        sm.write(result, path, thresholds=settings.threshold if is_drawn else (), **style)
        if path.suffix.lower() == ".png":
            drawn = choose_column(result, shown_in(result, path, settings.show))
            summary.add(f"{path.name} shows {(drawn.other or drawn.column).name}")


IMPACT_FLAGS = {
    "": f"output {IMPACT['Impact']} zones zone_name",
    "The report, and CSV": "threshold show title credit language excel",
}


def run_impact(settings: Settings) -> Summary:
    """Count people at each intensity, and the damage to expect, on a saved map.

    -o takes .csv and .geojson, and .html for the report.
    A name such as pipes.csv or assets.csv gets the ranked assets.
    With --zones, any other gets the ranked zones.

    Example: shakemesh impact map.zarr --assets pipes.geojson --curves ala-2001 -o repairs.csv
    """
    from shakemesh.writers.impact_files import ENDINGS, table_for

    if len(settings.input) != 1:
        raise InputError("name one saved map; --population and --assets take one file each time")
    outputs = outputs_of(settings, *ENDINGS, ".html")
    summary = Summary()
    result = sm.read_map(settings.input[0])
    zones = load_zones(settings)
    # --measure limits what is mapped, and this map is made already.
    portfolio = load_portfolio(settings.model_copy(update={"measure": []}), zones)
    if portfolio is None:
        raise InputError("nothing to assess: add --population FILE, or --assets and --curves")
    reports = [path for path in outputs if path.suffix.lower() == ".html"]
    tables = [path for path in outputs if path not in reports]
    for path in tables:
        table_for(path, portfolio)  # refuses a wrong name before the work is done
    if "scenario" in result.attrs or "drill" in result.attrs:
        summary.add(result.attrs["title"], scenario=True)
    if reports and zones:
        result = sm.with_zones(result, zones, settings.threshold)
    result = assess(result, portfolio, tables, settings, summary)
    style = {name: getattr(settings, name) for name in ("show", "title", "credit", "language")}
    for path in reports:
        sm.write(result, path, thresholds=settings.threshold, **style)
    summary.wrote(outputs)
    return summary

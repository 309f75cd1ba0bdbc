"""shakemesh map"""

from typing import TYPE_CHECKING

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.loading import engine_options, load_observations, require_outputs
from shakemesh.cli.settings import METHOD, PICTURES, READING, RECORDS, WHERE, Settings
from shakemesh.cli.site.loading import load_site
from shakemesh.cli.summaries import describe_map
from shakemesh.core.errors import InputError

if TYPE_CHECKING:
    from shakemesh.core.points import Target

FLAGS = {"": ("output", "event", "stations")} | WHERE | METHOD | PICTURES | RECORDS | READING


def run(settings: Settings) -> Summary:
    """Map one earthquake onto a mesh or a list of points.

    Example: shakemesh map stations.csv --cell 250m -o si.png -o map.zarr
    """
    from shakemesh.core.maps import choose_layer
    from shakemesh.core.screening import require_one_event
    from shakemesh.writers.dispatch import check_output

    outputs, summary = require_outputs(settings, "map.png"), Summary()
    for path in outputs:
        check_output(path, on_mesh=settings.at is None)
    observations = load_observations(settings)
    require_one_event(observations)
    target = _target(settings, observations, summary)
    options = engine_options(settings)
    site = load_site(settings, options["vs30"], observations)
    result = sm.interpolate(observations, target, site=site, **options)
    choose_layer(result, settings.show)  # a wrong name must not stop the run between two outputs
    describe_map(result, summary)
    for path in outputs:
        sm.write(result, path, show=settings.show, title=settings.title, credit=settings.credit)
    summary.wrote(outputs)
    return summary


def _target(settings: Settings, observations: "sm.Observations", summary: Summary) -> "Target":
    from shakemesh.core.auto_mesh import choose_mesh

    if settings.at:
        if settings.bbox or settings.cell or settings.crs:
            raise InputError("--at replaces the mesh, so it cannot go with --bbox, --cell or --crs")
        points = sm.read_points(settings.at, **settings.at_table.model_dump())
        summary.add(f"Target: {points!r}", points=len(points))
        return points
    mesh = choose_mesh(
        observations.lon, observations.lat, settings.bbox, settings.cell, settings.crs
    )
    chosen = " and ".join(name for name in ("bbox", "cell") if getattr(settings, name) is None)
    summary.add(
        f"Mesh: {mesh!r}, bbox {','.join(f'{edge:.6g}' for edge in mesh.bbox)}"
        + (f" ({chosen} chosen automatically)" if chosen else ""),
        mesh={"cell": mesh.cell, "crs": mesh.crs, "bbox": mesh.bbox, "shape": mesh.shape},
    )
    return mesh

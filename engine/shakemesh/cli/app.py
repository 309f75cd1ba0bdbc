"""The shakemesh command, and the table of its subcommands."""

import gc
import io
import sys
from typing import Annotated

import typer

from shakemesh.cli.cluster import hide_dask
from shakemesh.cli.command import PlainGroup, add_command
from shakemesh.cli.commands import (
    compile,
    demo,
    event_data,
    map,
    past_events,
    saved_maps,
    serve,
    service_trials,
)
from shakemesh.cli.commands.serve import store_app
from shakemesh.cli.commands.site import boreholes, curves, models
from shakemesh.core.version import __version__

# Each `site` command's function, its flags, and what it takes as INPUT.
_SITE_COMMANDS = {
    "build": (models.run_build, models.BUILD_FLAGS, "Tables of sites, and of layers."),
    "avs": (boreholes.run_avs, boreholes.AVS_FLAGS, "Borehole logs: a table, or XML."),
    "layers": (boreholes.run_layers, boreholes.LAYERS_FLAGS, "Borehole logs: a table, or XML."),
    "fit": (boreholes.run_fit, boreholes.FIT_FLAGS, "Borehole logs at stations."),
    "hv": (curves.run_hv, curves.HV_FLAGS, "One record: miniSEED files, or a table."),
    "correct": (curves.run_correct, curves.CORRECT_FLAGS, "A reference site's curve."),
    "amplify": (curves.run_amplify, curves.AMPLIFY_FLAGS, "A site curve."),
    "psi": (curves.run_psi, curves.PSI_FLAGS, "A table of f1 and gmax, or vs30."),
    "factors": (models.run_factors, models.FACTORS_FLAGS, "PSI of many events."),
}

site_app = typer.Typer(
    cls=PlainGroup,
    no_args_is_help=True,
    help="Site amplification from boreholes, microtremors and other ground data.",
)
for name, (run, flags, inputs) in _SITE_COMMANDS.items():
    add_command(site_app, name, run, flags, inputs=inputs)


_A_MAP = "A saved Zarr map, or a ShakeMap's grid.xml."

app = typer.Typer(
    cls=PlainGroup,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(site_app, name="site")
app.add_typer(store_app, name="store")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"shakemesh {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Ground-motion maps from station readings.

    Example: shakemesh map stations.csv -o si.png
    """


add_command(app, "demo", demo.run, demo.FLAGS)
add_command(
    app, "download", event_data.run_download, event_data.DOWNLOAD_FLAGS, event="The event's id."
)
add_command(app, "map", map.run, map.FLAGS, inputs="Tables, records, folders or archives.")
add_command(app, "export", saved_maps.run_export, saved_maps.EXPORT_FLAGS, inputs=_A_MAP)
add_command(app, "impact", saved_maps.run_impact, saved_maps.IMPACT_FLAGS, inputs=_A_MAP)
add_command(
    app,
    "measure",
    event_data.run_measure,
    event_data.MEASURE_FLAGS,
    inputs="Records, folders or archives.",
)
add_command(
    app,
    "calibrate",
    past_events.run_calibrate,
    past_events.CALIBRATE_FLAGS,
    inputs="Readings of many events.",
)
add_command(
    app,
    "validate",
    past_events.run_validate,
    past_events.VALIDATE_FLAGS,
    inputs="Readings of one or many events.",
)
add_command(app, "serve", serve.run, serve.FLAGS)
add_command(
    app,
    "replay",
    service_trials.run_replay,
    service_trials.REPLAY_FLAGS,
    inputs="Readings of one event.",
)
add_command(app, "bench", service_trials.run_bench, service_trials.BENCH_FLAGS)
add_command(app, "compile", compile.run, compile.FLAGS)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console without Japanese must not stop a run
            stream.reconfigure(errors="backslashreplace")
    hide_dask()
    # Most objects are made by imports and never die. Walking them is a fifth of a small job's time.
    gc.set_threshold(200_000)
    try:
        app(prog_name="shakemesh")
    finally:
        gc.freeze()

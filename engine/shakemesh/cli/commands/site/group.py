"""shakemesh site"""

import typer

from shakemesh.cli.command import PlainGroup, add_command
from shakemesh.cli.commands.site import boreholes, curves, models

# Each command's function, its flags, and what it takes as INPUT.
_COMMANDS = {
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
for name, (run, flags, inputs) in _COMMANDS.items():
    add_command(site_app, name, run, flags, inputs=inputs)

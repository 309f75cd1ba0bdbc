"""Every option that a message, a help text or a page names exists for the command in question.

An option that follows a command's name, as in `map --events`, is that command's. Any other is
meant for whichever command shows the message, so each of those must have it.
"""

import ast
import re
from pathlib import Path

import pandas as pd
import pytest
import typer

from shakemesh.cli.app import app
from shakemesh.cli.settings import Settings

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "engine/shakemesh"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("config/*.*"))]


def leaves(command, name=""):
    if not hasattr(command, "commands"):
        yield name, command
    for word, child in getattr(command, "commands", {}).items():
        yield from leaves(child, f"{name} {word}".strip())


COMMANDS = dict(leaves(typer.main.get_command(app)))
FLAGS = {
    name: {"--help", "--version", *(flag for each in command.params for flag in each.opts)}
    for name, command in COMMANDS.items()
}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z\d-]*")
NAMES = "|".join(COMMANDS)
# In a command line or in backticks, anything may come between. In prose, nothing does.
COMMAND_LINE = re.compile(
    rf"(?:(?<![\w/])shakemesh |`)({NAMES})\b((?:[^`\n|]|\\\||(?<=\S)\|(?=\S))*)"
    rf"|\b({NAMES})(?: with)? (--[\w-]+(?: or --[\w-]+)?)"
)
OTHER_PROGRAM = re.compile(
    r"\b(python|pip|curl|pytest|systemctl|journalctl|useradd|gdal\w*|ogr2ogr|scripts/\w+)\b[^`\n]*"
    r"|\w+\.py\b[^`\n]*|--autoplay-policy"  # Chromium's
)

OF_READINGS = ("map", "measure", "calibrate", "validate", "replay", "site factors")
OF_IMPACT = ("map", "impact", "serve")
# The commands that can show a module's messages. Without an entry, they must name their command.
SHOWN_BY = {
    "cli/app.py": tuple(COMMANDS),
    "cli/bench_run.py": ("bench",),
    "cli/bench_setup.py": ("bench",),
    "cli/command.py": tuple(COMMANDS),
    "cli/cluster.py": ("map",),
    "cli/commands/service_trials.py:_play_waveforms": ("replay",),
    "cli/commands/site/boreholes.py:_ratios": ("site fit",),
    "cli/commands/site/curves.py:_curves": ("site amplify",),
    "cli/commands/site/shared.py": ("map", "serve", "bench"),
    "cli/impact.py": ("map", "serve"),
    "cli/loading.py:spectra_named": OF_READINGS[:-1],
    "cli/loading.py:drawn_stations": ("calibrate", "validate"),
    "cli/scenarios.py": ("replay",),
    "cli/summaries.py": ("map",),
    "core/repeats.py": ("map",),
    "core/screening.py": ("map",),
    "core/screening.py:check_rules": OF_READINGS,
    "core/screening.py:require_one_event": ("map", "replay"),
    "download/": ("download",),
    "impact/damage.py:require_measure": ("map",),  # it says how to make the map
    "impact/": OF_IMPACT,
    "live/": ("serve",),
    "live/clients/seedlink_server.py": ("replay",),
    "readers/agencies/flatfiles.py": OF_READINGS,
    "readers/areas.py": (*OF_IMPACT, "export", "bench"),
    "readers/impact/": OF_IMPACT,
    "readers/observation_table.py": OF_READINGS,
    "readers/observations.py": OF_READINGS,
    "readers/records/": OF_READINGS,
    "readers/vs30/": ("map", "export", "calibrate", "validate", "serve", "bench", "site build"),
    "site/from_ground/": ("site build",),
    "writers/": ("map", "export"),
    "writers/impact_files.py": ("map", "impact"),
}
# An option on these pages must be one of their commands'. Other pages span all commands.
ABOUT = {
    "alerts.md": ("serve", "replay", "map"),
    "calibration.md": ("calibrate", "validate", "map"),
    "dashboard.md": ("serve",),
    "delivery.md": ("serve",),
    "earthquake.md": ("map",),
    "exchange.md": ("download", "map"),
    "impact.md": ("map", "impact"),
    "inputs.md": ("map",),
    "operations.md": ("serve", "replay", "bench"),
    "outputs.md": ("map", "export"),
    "waveforms.md": ("serve", "replay"),
}


def unknown_flags(text, commands, needs=all):
    """`commands` show the text. With `needs=any`, one of them is enough for an option."""
    text = OTHER_PROGRAM.sub("", text.replace("\\\n", " "))
    for match in COMMAND_LINE.finditer(text):
        command = match[1] or match[3]
        for flag in set(FLAG.findall(match[0])) - FLAGS[command]:
            yield f"{command} has no {flag}"
    for flag in FLAG.findall(COMMAND_LINE.sub("", text)):
        if not (commands and needs(flag in FLAGS[name] for name in commands)):
            lacking = [name for name in commands if flag not in FLAGS[name]]
            yield f"{', '.join(lacking) or 'an unnamed command'} has no {flag}"
    for section in re.findall(r"\[(\w+_table)\]", text):
        if section not in Settings.model_fields:
            yield f"there is no [{section}]"


def name_of(definition):
    if isinstance(definition, ast.Assign):
        return ast.unparse(definition.targets[0])
    return getattr(definition, "name", "")


def texts_in(path):
    """Each string but the docstrings, with the name of the definition that holds it."""
    for definition in ast.parse(path.read_text("utf-8")).body:
        nodes = list(ast.walk(definition))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and id(node) not in docstrings:
                yield name_of(definition), node


def shown_by(place):
    if keys := [key for key in SHOWN_BY if place.startswith(key)]:
        return SHOWN_BY[max(keys, key=len)]
    module, _, definition = place.removeprefix("cli/commands/").partition(".py:")
    own = definition.removeprefix("run_") if definition.startswith("run_") else module
    if module.startswith("site/"):
        own = f"site {own}"
    return [name for name in COMMANDS if own in (name, name.split()[0])]


def test_the_check_tells_whose_option_it_is():
    def faults(text, *commands):
        return list(unknown_flags(text, commands))

    assert faults("add --vs30, or run `serve --store x`", "map", "export") == []
    assert faults("add --cell", "map", "export") == ["export has no --cell"]
    assert faults("shakemesh site avs x.csv \\\n --vs30 y", "map") == ["site avs has no --vs30"]
    assert faults("make it by map --store", "serve") == ["map has no --store"]
    assert faults("see [soil_table]", "map") == ["there is no [soil_table]"]


def test_messages():
    faults = []
    for path in sorted(PACKAGE.rglob("*.py")):
        module = path.relative_to(PACKAGE).as_posix()
        if module in ("cli/settings.py", "cli/settings_file.py"):
            continue  # these are help texts
        for name, node in texts_in(path):
            if name == "_ASKS_FOR":
                continue  # patterns that find options in messages
            found = unknown_flags(node.value, shown_by(f"{module}:{name}"))
            faults += [f"{module}:{node.lineno}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name):
    command = COMMANDS[name]
    texts = [command.help, *(getattr(each, "help", "") or "" for each in command.params)]
    assert [fault for text in texts for fault in unknown_flags(text, [name])] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    commands = ABOUT.get(page.name, tuple(COMMANDS))
    assert list(unknown_flags(page.read_text("utf-8"), commands, any)) == []


def test_a_side_table_is_told_of_its_section_and_the_input_of_its_flag(cli):
    readings = {"station": ["A", "B"], "lon": [139.7, 139.71], "lat": 35.6}
    pd.DataFrame(readings | {"pga": 100}).to_csv("s.csv")
    pd.DataFrame(readings | {"pga (furlongs)": 100}).to_csv("odd.csv")
    pd.DataFrame(readings | {"stiffness": 300}).to_csv("ground.csv")
    assert "--unit NAME=UNIT" in cli("map odd.csv -o m.csv", code=2).output
    said = cli("map s.csv --vs30 ground.csv -o m.csv", code=2).output
    assert 'columns = {NAME = "HEADER"} under [vs30_table]' in said
    Path("c.toml").write_text('[vs30_table]\ncolumns = {vs30 = "stiffness"}')
    cli("map s.csv --vs30 ground.csv -c c.toml --cell 1km -o m.csv")


def test_map_takes_a_table_of_hypocentres(cli):
    readings = {"event": "E1", "station": ["A", "B"], "lon": [139.7, 139.71], "lat": 35.6}
    pd.DataFrame(readings | {"pga": 100}).to_csv("s.csv")
    Path("events.csv").write_text("event,lon,lat,depth,magnitude\nE1,139.5,35.5,20,6.1\n")
    said = cli("map s.csv --earthquake events.csv -o m.csv", code=2).output
    assert "map --events FILE --earthquake auto" in said
    assert "M6.1" in cli("map s.csv --events events.csv --earthquake auto -o m.csv").output

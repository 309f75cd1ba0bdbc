"""The examples of the README and the manual, run as they stand."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from servers import zones_file
from shakemesh.cli.app import app
from twin import catalogue, network, site_truth

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These run until stopped, or need one that does; tests/live runs them.
LIVE = ("shakemesh serve", "shakemesh replay", "shakemesh bench", "shakemesh demo --live")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line.partition(" #")[0] for line in lines if line.startswith("shakemesh ")]


@pytest.fixture
def example_files(tmp_path, cli):
    english, japanese = blocks(PAGES[0], "csv")
    (tmp_path / "stations.csv").write_text(english, "utf-8")
    (tmp_path / "観測値.csv").write_text(japanese, "cp932")
    zones_file(tmp_path / "blocks.geojson", ("K1", (139.66, 35.62, 139.8, 35.68), {}))
    places = network(40, (), vs30=True)
    catalogue(places, site_truth(places), noise=0.1).to_csv("catalogue.csv", index=False)
    table = network(9, ("pga",)).rename(columns={"pga": "MaxAcc"})
    table.to_csv("flatfile.csv", index=False)
    shutil.copytree(ROOT / "config/ground", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.name)
def test_commands(page, cli, example_files, request):
    for line in commands(page):
        words = shlex.split(line)[1:]
        if line.startswith(LIVE):
            command = typer.main.get_command(app).commands[words[0]]
            assert command.make_context(words[0], words[1:]).params
            continue
        if "waveforms/" in line:
            for folder in ("waveforms", "vs30"):
                Path(folder).symlink_to(request.getfixturevalue("data") / folder)
        summary = json.loads(cli(shlex.join(words), "--json").stdout)
        outputs = [words[index + 1] for index, word in enumerate(words) if word == "-o"]
        assert summary
        assert all(Path(name).exists() for name in outputs)


@pytest.mark.parametrize(
    "code",
    [pytest.param(code, id=page.name) for page in PAGES for code in blocks(page, "python")],
)
def test_python(code, example_files):
    names = {}
    exec(code, names)
    assert {"sm", "waveforms"} & set(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]

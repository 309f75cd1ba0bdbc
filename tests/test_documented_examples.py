"""The examples of the README and the manual, run as they stand."""

import doctest
import inspect
import json
import re
import shlex
import shutil
import warnings
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pandas as pd
import pytest
import typer

import shakemesh as sm
from pipelines import Live, lattice
from record_files import knet_files, shaking
from servers import Server, until, zones_file
from shakemesh import site, waveforms
from shakemesh.cli.app import app
from shakemesh.interpolation.options import MapKeywords, Options
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from twin import catalogue, network, site_truth

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs/guide.md"
# These run until stopped, or need one that does; tests/live runs them.
LIVE = ("shakemesh serve", "shakemesh replay", "shakemesh bench", "shakemesh demo --live")
# These would ask a public service; tests/download and test_web_raster.py run them on loopback.
ONLINE = ("shakemesh download", "--vs30 usgs", "--vs30 http")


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
    (tmp_path / "event.json").write_text(blocks(ROOT / "docs/earthquake.md", "json")[0])
    names = ("people", "pipes", "buildings", "factors", "curves")
    for name, text in zip(names, blocks(ROOT / "docs/impact.md", "csv"), strict=True):
        (tmp_path / f"{name}.csv").write_text(text, "utf-8")
    (tmp_path / "fault.txt").write_text(
        "139.7 35.6 15\n139.8 35.6 15\n139.8 35.7 25\n139.7 35.7 25"
    )
    zones_file(tmp_path / "blocks.geojson", ("K1", (139.66, 35.62, 139.8, 35.68), {}))
    places = network(40, (), vs30=True)
    catalogue(places, site_truth(places), noise=0.1).to_csv("catalogue.csv", index=False)
    table = network(9, ("pga",)).rename(columns={"pga": "MaxAcc"})
    table.to_csv("flatfile.csv", index=False)
    shutil.copytree(ROOT / "config/ground", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if commands(p) and p != GUIDE], ids=lambda page: page.name
)
def test_commands(page, cli, example_files, request):
    for line in commands(page):
        words = shlex.split(line)[1:]
        if line.startswith(LIVE) or any(words in line for words in ONLINE):
            command = typer.main.get_command(app).commands[words[0]]
            assert command.make_context(words[0], words[1:]).params
            continue
        if line.startswith("shakemesh store backup"):
            (live := Live(Path("store"))).send(lattice().assign(event="e"))
            live.wait(61)
            live.archive.save_due()
            live.pipeline.close()
        if "waveforms/" in line:
            for folder in ("waveforms", "vs30"):
                Path(folder).symlink_to(request.getfixturevalue("data") / folder)
        summary = json.loads(cli(shlex.join(words), "--json").stdout)
        outputs = [words[index + 1] for index, word in enumerate(words) if word == "-o"]
        assert summary
        assert all(Path(name).exists() for name in outputs)


def test_the_guide_from_its_first_command_to_its_drills(cli, monkeypatch):
    demo, *lines = (shlex.split(line)[1:] for line in commands(GUIDE))
    assert "271 used" in cli(shlex.join(demo)).stdout
    assert 2 < sm.read_map("demo/ridgecrest.zarr").pgv.mean() < 5
    assert Path("demo/pgv.png").stat().st_size > 50_000
    monkeypatch.chdir("demo/example-data")
    *batch, serve, scenario, replay = lines
    said = [cli(shlex.join(words)).stdout for words in batch]
    assert re.search(r"0\.509 .* 0\.465 .* 0\.284", said[2]) and "show no source" in said[3]
    server = Server(Path.cwd(), is_forked=False)
    server.command = [*server.command[:3], *serve[:-1], server.port]
    with server:
        report = re.search(r"curl -d '(.*)'", GUIDE.read_text("utf-8"))[1]
        assert server.post(json.loads(report))["accepted"] == 1
        for words in (scenario, replay):
            line = shlex.join([*words[:-1], "inf"]).replace("http://127.0.0.1:8080", server.url)
            event = server.event(json.loads(cli(line, "--json").stdout)["event"])
            route = f"/v1/events/{event['id']}/alerts"
            alerts = until(lambda route=route: server.http.get(route).json())
            assert all(alert["drill"] for alert in alerts)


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


def public_calls():
    """Every public function and class, and the methods that the manual names."""
    calls = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (sm, site, waveforms)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    methods = {
        sm.Engine: "update snapshot override reset",
        sm.Mesh: "from_bbox lonlat locate codes",
        sm.Observations: "of_event to_dataframe",
        sm.SiteModel: "load from_table from_ground for_event save to_dataframe regression",
        site.Curve: "peak",
        site.Reference: "bedrock",
        site.Amplification: "relative_to",
        waveforms.OscillatorBank: "feed",
    }
    for kind, names in methods.items():
        calls |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in names.split()}
    return calls


MADE_BY_A_READER = (sm.Mesh, sm.Observations, sm.Points, sm.SiteModel, waveforms.Accelerogram)


@pytest.mark.parametrize("name", public_calls())
def test_a_docstring_names_every_parameter_and_the_result(name):
    call = public_calls()[name]
    text = inspect.getdoc(call)
    assert ">>> " in text
    if call in MADE_BY_A_READER or (inspect.isclass(call) and issubclass(call, Exception)):
        return
    own = inspect.signature(call.__init__ if call is sm.Engine else call)
    assert all(p.kind is not p.VAR_KEYWORD for p in own.parameters.values())
    described = re.findall(r"\w+", " ".join(re.findall(r"^([\w*, ]+)\n    \S", text, re.MULTILINE)))
    shared = (
        {*MapKeywords.__annotations__, *TableKeywords.__annotations__} if "\n**" in text else ()
    )
    assert set(own.parameters) - {"self", *shared} <= set(described)
    assert inspect.isclass(call) or own.return_annotation is None or "Returns\n---" in text


def test_the_docstrings_examples(example_files, tmp_path):
    (tmp_path / "records").mkdir()
    for name, data in knet_files("A", shaking()).items():
        (tmp_path / "records" / name).write_bytes(data)
    places = network(9, ())
    psi = catalogue(places, 0.0, 4, noise=0.1, columns=("psi",))
    psi.assign(event_lon=139 + 0.4 * (psi.index // 9), event_lat=35.5).to_csv(
        "psi.csv", index=False
    )
    mesh = sm.Mesh.from_bbox((139.6, 35.55, 139.9, 35.75), "jis-250m")
    observations = sm.read_observations("stations.csv")
    given = {"sm": sm, "site": site, "waveforms": waveforms, "np": np, "pd": pd} | {
        "warnings": warnings,
        "mesh": mesh,
        "observations": observations,
        "result": sm.interpolate(observations, mesh),
        "model": sm.calibrate(sm.read_observations("catalogue.csv")),
        "curve": site.Curve([0.1, 1, 10], [1, 6, 2]),
        "layers": [(20, 200, 1.8, 20), (0, 1200, 2.1, 100)],
        "noise": np.random.default_rng(0).normal(size=(3, 30_000)),
        "sine": 100 * np.sin(2 * np.pi * np.arange(3000) / 100),
    }
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for name, call in public_calls().items():
        engine = sm.Engine(mesh)
        engine.update(observations)
        names = given | {"engine": engine}
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(call), names, name, name, 0)
        runner.run(test, out=report.append)
    assert not report, "".join(report)
    assert runner.tries > len(public_calls())


@pytest.mark.parametrize(("typed", "held"), [(MapKeywords, Options), (TableKeywords, TableOptions)])
def test_editors_are_offered_exactly_the_keywords_that_work(typed, held):
    assert typed.__annotations__ == get_type_hints(held, vars(inspect.getmodule(held)))


def test_a_misspelt_keyword_gets_a_suggestion(example_files):
    mesh = sm.Mesh.from_bbox((139.6, 35.55, 139.9, 35.75), "jis-1km")
    readings = sm.read_observations("stations.csv")
    for call in (sm.interpolate, sm.interpolate_lazily, sm.follow):
        with pytest.raises(sm.InputError, match="did you mean neighbours"):
            call(readings, mesh, neighbors=4)
    with pytest.raises(TypeError, match="Engine has no keyword neighbors; did you mean"):
        sm.Engine(mesh, neighbors=4)
    with pytest.raises(TypeError, match="did you mean units"):
        sm.read_observations("stations.csv", unit={})


def test_the_source_paths_that_the_manual_names_exist():
    roots = [ROOT, ROOT / "engine/shakemesh"]
    tops = {path.name for root in roots for path in root.iterdir() if path.is_dir()}
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    words = re.findall(r"[\w./-]+", " ".join(re.findall(r"`([^`\n]+)`", text)))
    paths = {x for x in words if x.endswith(".py") or ("/" in x and x.split("/")[0] in tops)}
    assert len(paths) > 60
    paths -= {path.name for path in roots[1].rglob("*.py")}  # named after their folder was
    assert [x for x in sorted(paths) if not any((root / x).exists() for root in roots)] == []


def test_no_page_holds_the_markers_of_a_merge():
    assert [p.name for p in PAGES if re.search(r"^[<>]{7} ", p.read_text("utf-8"), re.M)] == []

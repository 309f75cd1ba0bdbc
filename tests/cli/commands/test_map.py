import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shakemesh as sm
from shakemesh.cli.settings_file import load_settings
from twin import QUAKE, idw, network, shaken

CONFIG = Path(__file__).parents[3] / "config"


@pytest.fixture
def table(cli):
    table = network(30)
    table.to_csv("in.csv", index=False)
    return table


def test_a_table_maps_with_no_option_but_the_output(cli, table):
    Path("in.csv").write_text(Path("in.csv").read_text() + "BAD,139.7,35.7,oops\n")
    run = cli("map in.csv -o out/map.zarr -o map.png")
    assert "30 used, 1 not used" in run.stdout
    assert "bbox and cell chosen" in run.stdout
    assert "in.csv, row 32, station BAD: column si: 'oops' is not a number" in run.stderr
    assert xr.open_zarr("out/map.zarr").si.notnull().all()
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_json_is_all_that_goes_to_standard_output(cli, table):
    summary = json.loads(cli("map in.csv -o m.zarr --cell 1km --json").stdout)
    assert (summary["stations_used"], summary["mesh"]["crs"]) == (30, "EPSG:32654")


def test_flags_beat_the_file_whose_paths_are_its_own(cli, table):
    Path("job").mkdir()
    Path("job/p.csv").write_text("lon,lat\n139.7,35.7\n")
    Path("job/s.toml").write_text(
        'input = "../in.csv"\nat = "p.csv"\noutput = "o.csv"\n'
        'neighbours = 2\n[map]\nspace = "linear"'
    )
    cli("map -c job/s.toml --neighbours all")
    expected = idw(table, "si", [139.7], [35.7], k=None, space="linear")
    np.testing.assert_allclose(pd.read_csv("job/o.csv").si, expected, rtol=1e-5)


def test_the_example_settings_work(cli, table):
    for name, neighbours in (("map", 8), ("paper", "all")):
        cli("map in.csv -o m.zarr --cell 1km -c", CONFIG / f"{name}.toml")
        assert json.loads(xr.open_zarr("m.zarr").settings)["neighbours"] == neighbours
    Path("flat.csv").write_text("StationID,lon,lat,MaxAcc,T1.000S\nA,139,35,10,5\n")
    cli("map flat.csv --at flat.csv -o o.csv --unit pga=g -c", CONFIG / "flatfile.toml")
    assert pd.read_csv("o.csv")[["pga", "sa_1.0"]].values[0] == pytest.approx([9806.65, 49.03325])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("map nowhere.csv -o m.png", "cannot read nowhere.csv"),
        ("map in.csv", "no output"),
        ("map -o m.png", "no input"),
        ("map in.csv -o m.bmp", "cannot tell the format"),
        ("map in.csv --at in.csv -o in.csv", "which is an input"),
        ("map in.csv -o m.png --bbox 1,2,3", "--bbox"),
        ("map in.csv -o m.png --neighbours 0", "--neighbours"),
        ("map in.csv -o m.png --cell 0.01m", "too large for memory"),
        ("map in.csv -o m.zarr -o m.png --show pga", "no pga"),
        ("map in.csv -o m.png --at in.csv --cell 1km", "--at replaces the mesh"),
        ("map in.csv -o m.png --mask in.csv", "not valid JSON"),
        ("map in.csv -o m.png -c typo.toml", "did you mean neighbours"),
        ("map in.csv -o m.png -c in.csv", "not valid TOML"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(cli, table, line, cause):
    Path("typo.toml").write_text("neighbors = 4")
    run = cli(line, code=2)
    assert cause in run.stderr
    assert (run.stdout, run.stderr.count("\n")) == ("", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "typo.toml"]


def test_iwate(cli, data):
    assert "392 used, 0 not used" in cli("map -o iwate.zarr", data / "tables/iwate-2024.csv").stdout
    result = xr.open_zarr("iwate.zarr")
    assert result.sv.sizes["sv_period"] == 25
    assert result.si.max() == pytest.approx(18.117, rel=0.02)


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "shakemesh", "map", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "xarray", "pandas", "numpy"}


def test_the_example_settings_of_the_service_load():
    settings = load_settings(CONFIG / "serve.toml", {}, "serve", ["serve"])
    assert (settings.cell, list(settings.threshold)) == ("jis-250m", ["si=60"])


def test_a_map_that_reaches_far_suggests_the_trend_and_then_says_what_it_used(cli):
    shaken(80).to_csv("wide.csv", index=False)
    line = "map wide.csv --bbox 138,34,143,38 --cell 5km -o pgv.png -o report.html"
    assert "--earthquake auto" in cli(line).stdout
    assert "--earthquake" not in cli("map wide.csv --cell 5km -o map.zarr").stdout
    summary = json.loads(cli(line, "--earthquake", "auto", "--json").stdout)
    assert "advice" not in summary
    assert summary["trend_source"]["level"] == "fitted"
    assert summary["trend"][:30] in Path("report.html").read_text("utf-8")


def test_a_scenario_is_labelled_in_every_format_that_has_room(cli):
    import rasterio

    Path("quake.json").write_text(json.dumps(QUAKE))
    outputs = "-o s.zarr -o s.xml -o s.html -o s.tif -o s.geojson -o s.csv"
    summary = cli(f"map --earthquake quake.json --kind intraslab --cell 5km {outputs}").stdout
    assert "SCENARIO" in summary
    assert "intraslab M6.5" in summary
    assert sm.read_map("s.zarr").attrs["scenario"] == "yes"
    for name in ("s.xml", "s.html", "s.geojson"):
        assert "SCENARIO" in Path(name).read_text("utf-8")
    with rasterio.open("s.tif") as raster:
        assert "SCENARIO" in str(raster.tags())
    assert "no input" in cli("map --earthquake auto -o s.png", code=2).output

"""Programs written against a release keep working, and what it stored opens whole."""

import inspect
import json
import pkgutil
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr

import shakemesh as sm
from servers import Server
from shakemesh.cli.app import app
from shakemesh.core import applied

HERE = Path(__file__).parent
RELEASES = sorted(path.name.removesuffix(".tar.gz") for path in HERE.glob("*.tar.gz"))
EVENT, UNNAMED = "ci38457511", "20190706T040000Z"
PLACE = {"lon": -118.25, "lat": 34.05}

pytestmark = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture
def expected(release, tmp_path, monkeypatch):
    """Unpacks the release into the working folder."""
    with tarfile.open(HERE / f"{release}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def resolve(name):
    return pkgutil.resolve_name(name if name.startswith("shakemesh.") else f"shakemesh.{name}")


def keywords_of(function):
    return set(inspect.signature(function).parameters)


@cache
def flags_of(*words):
    command = typer.main.get_command(app)
    for word in words:
        command = command.commands[word]
    return {"--help", *(flag for option in command.params for flag in option.opts)}


def test_no_name_argument_or_flag_is_gone(expected):
    assert len(expected["interface"]) > 600
    for entry in expected["interface"]:
        if " --" in entry:
            *words, flag = entry.split()
            # The list was taken from the help, where a flag may end a sentence.
            assert flag.removesuffix(".") in flags_of(*words), entry
            continue
        name, _, argument = entry.removesuffix(")").partition("(")
        found = resolve(name)
        assert not argument or argument in keywords_of(found), entry


def test_calls_keep_their_order_defaults_and_keywords(release):
    for name, call in json.loads((HERE / f"{release}-calls.json").read_text()).items():
        parameters = dict(inspect.signature(resolve(name)).parameters)
        parameters.pop("self", None)
        positional = [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(call["positional"])] == call["positional"], name
        added = set(parameters) - set(call["positional"]) - set(call["defaults"])
        for new in (parameters[key] for key in added):
            assert new.default is not new.empty, (name, new)
        for key, default in call["defaults"].items():
            assert json.loads(json.dumps(parameters[key].default)) == default, (name, key)
        assert set(call.get("keywords", ())) <= keywords_of(resolve(name)), name


def sampled(values):
    return values.values[::5, ::5].ravel()


def test_a_released_program_gets_its_values(expected):
    readings = sm.read_observations("readings.csv", EVENT)
    mesh = sm.Mesh.from_bbox((-118.6, 33.7, -117.9, 34.3), "2km")
    results = {
        "default": sm.interpolate(readings, mesh),
        "paper": sm.interpolate(readings, mesh, neighbours=None, space="linear"),
        "no vs30": sm.interpolate(readings, mesh, vs30="none", neighbours=5),
        "saved model": sm.interpolate(readings, mesh, site=sm.SiteModel.load("site.zarr")),
        "ground model": sm.interpolate(
            sm.read_observations("ground/readings.csv"),
            sm.Mesh.from_bbox((139.61, 35.59, 139.81, 35.74), "1km"),
            site=sm.SiteModel.load("ground.zarr").for_event(7, "intraslab"),
        ),
    }
    results["nonlinear"] = sm.interpolate(readings, mesh, nonlinear=True)
    found = {name: sampled(result.si) for name, result in results.items()}
    pipe = sm.read_assets(pd.DataFrame({"wkt": ["LINESTRING (-118.4 34.0, -118.0 34.1)"]}))
    curves = sm.read_damage_curves("ala-2001")
    impact = sm.assess_impact(results["nonlinear"], assets=pipe, curves=curves)
    found["repairs"] = [impact.summary["repairs"]]
    assert len(expected["program"]) >= 5
    for name, values in expected["program"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5, err_msg=name)


def test_a_stored_map_opens_whole_and_exports(expected, cli):
    stored = sm.read_map("map.zarr")
    np.testing.assert_array_equal(sampled(stored.pgv), np.float32(expected["stores"]["map"]))
    xr.testing.assert_identical(stored, xr.open_zarr("map.zarr", chunks=None))

    names = ["a.zarr", "a.png", "a.tif", "a.nc", "a.csv", "cells.csv", "a.geojson", "a.xml"]
    names += ["a.html", "zones.geojson", "pgv_sigma.png"]
    cli("export map.zarr " + " ".join(f"-o out/{name}" for name in names))
    xr.testing.assert_identical(sm.read_map("out/a.zarr"), stored)
    assert pd.read_csv("out/a.csv").verdict.tolist() == ["exceeded"]
    cells = pd.read_csv("out/cells.csv")
    for name in ("pgv", "pgv_sigma", "pgv_bedrock", "pgv_amplification"):
        np.testing.assert_allclose(cells[name], stored[name].values.ravel(), rtol=1e-6)


def test_a_stored_map_still_tells_what_was_applied(expected):
    stored = sm.read_map("map.zarr")
    facts = applied.amplification_of(stored)
    assert facts.words() == stored.attrs["amplification"]
    assert facts.terms[0].kind == applied.SITE_MODEL
    assert "pgv" in facts.terms[0].variables


@pytest.mark.parametrize("name", ["site.zarr", "ground.zarr"])
def test_a_stored_site_model_opens_whole(expected, name):
    model = sm.SiteModel.load(name)
    model.save("again.zarr")
    before, after = (xr.open_zarr(path, chunks=None) for path in (name, "again.zarr"))
    xr.testing.assert_equal(after[list(before.data_vars)], before)
    assert model.provenance == json.loads(before.attrs["provenance"])
    assert model.provenance == sm.SiteModel.load("again.zarr").provenance
    assert len(model.to_dataframe()) == before.sizes["station"]


def test_a_killed_store_serves_its_past_and_goes_on(expected, tmp_path):
    stores = {name: values[0] for name, values in expected["stores"].items()}
    with Server(tmp_path, *expected["serve"]) as server:

        def get(path, **query):
            response = server.http.get(path, params=query)
            assert response.status_code == 200, (path, response.text)
            return response

        assert len(get("/v1/events").json()) == stores["events"]
        state = get(f"/v1/events/{EVENT}").json()
        latest = 2 + stores.get("excluded", 0)  # an exclusion makes a revision
        assert (state["stations"], state["revision"]) == (stores["stations"], latest)
        assert len(state["excluded"]) == stores.get("excluded", 0)
        alerts = get(f"/v1/events/{EVENT}/alerts").json()
        assert len(alerts) == stores["alerts"]
        assert sum("acknowledged" in alert for alert in alerts) == stores.get("acknowledged", 0)
        drills = [event for event in get("/v1/events").json() if event["drill"]]
        assert len(drills) == stores.get("drills", 0)
        assert [alert["number"] for alert in get(f"/v1/events/{UNNAMED}/alerts").json()] == [2]
        for path in ("/", "/healthz", "/readyz", "/metrics", f"/v1/events/{UNNAMED}/map.tif"):
            assert get(path).content

        def pgv(**query):
            return get(f"/v1/events/{EVENT}/at", **PLACE, **query).json()["pgv"]

        assert pgv() == pytest.approx(stores["latest"], rel=1e-5)
        server.post([{"event": EVENT, "station": "new", "pgv": 40, **PLACE}])
        server.event(EVENT, stores["stations"] + 1)
        assert pgv() > 1.2 * stores["latest"]
        assert pgv(revision=1) == pytest.approx(stores["revision 1"], rel=1e-5)
        assert pgv(revision=latest) == pytest.approx(stores["latest"], rel=1e-5)
        for action, excluded in (("exclude", ["new"]), ("restore", [])):
            answer = server.http.post(f"/v1/events/{EVENT}/{action}", params={"station": "new"})
            assert answer.json()["excluded"] == sorted([*state["excluded"], *excluded])

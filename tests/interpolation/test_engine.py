import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import shakemesh as sm
from twin import SV, TOKYO, mapped, network, points

MESH = sm.Mesh.from_bbox(TOKYO, "jis-50m")


def engine_of(table, **options):
    engine = sm.Engine(MESH, **options)
    engine.update(sm.read_observations(table))
    return engine


@pytest.mark.parametrize("change", [{"si": 99.0}, {"station": "new", "lon": 139.7}, {"vs30": 130}])
def test_one_report_recomputes_only_its_surroundings(change):
    table = network(1000, vs30=True)
    engine = engine_of(table, space="linear")
    before = engine.snapshot().si.values
    recomputed = engine.update(sm.read_observations(table[:1].assign(**change)))
    assert (
        0 < np.count_nonzero(engine.snapshot().si.values != before) <= recomputed < MESH.size / 20
    )


def test_a_repeat_recomputes_nothing():
    table = network(100)
    assert engine_of(table).update(sm.read_observations(table[:5])) == 0


def test_an_earlier_report_does_not_replace_a_later_one():
    table = network(20).assign(time="2024-04-02T04:24:10Z")
    engine = engine_of(table)
    engine.update(sm.read_observations(table[:1].assign(si=99.0, time="2024-04-02T04:24:05Z")))
    np.testing.assert_array_equal(engine.snapshot().si, mapped(table, MESH).si)


def test_snapshots_and_observations_are_not_changed_by_later_updates():
    table = network(20)
    observations, engine = sm.read_observations(table), sm.Engine(MESH)
    engine.update(observations)
    first = engine.snapshot()
    kept = first.copy(deep=True)
    engine.update(sm.read_observations(table.assign(si=77.0)))
    assert first.identical(kept)
    np.testing.assert_array_equal(observations.values[:, 0], table.si)


def test_reset_forgets_stations_columns_and_vs30():
    engine = engine_of(network(40, ("pga", *SV), vs30=True).assign(event="first"))
    second = network(9, seed=4).assign(event="second")
    with pytest.raises(sm.InputError, match="reset"):
        engine.update(sm.read_observations(second))
    engine.reset()
    empty = engine.snapshot()
    assert empty.attrs["stations_used"] == 0
    assert empty.nearest_km.isnull().all()
    engine.update(sm.read_observations(second))
    assert engine.snapshot().identical(mapped(second, MESH))


def test_the_result_follows_the_contract():
    table = network(20, ("pga", "sv_1", "sv_0.5", "sv_1.0_h5", "sa_0.3"))
    table.loc[0, "pga"] = -1
    result = mapped(table, MESH)
    assert result.sv.dims == ("sv_period", "lat", "lon")
    assert result.sv_period.values.tolist() == [0.5, 1.0]
    assert (result.sv_h5.attrs["damping_percent"], result.sa.attrs["units"]) == (5, "cm s-2")
    assert {result[name].dtype.name for name in ("pga", "sv", "sa", "nearest_km")} == {"float32"}
    assert result.station_status.sel(station="S0000") == "set aside"
    assert "negative" in result.station_reason.sel(station="S0000").item()
    assert (result.attrs["stations_used"], result.attrs["stations_not_used"]) == (19, 1)
    assert json.loads(result.attrs["settings"])["neighbours"] == 8
    assert len(json.loads(result.attrs["inputs"])[0]["sha256"]) == 64
    assert mapped(table, sm.Mesh.from_bbox(TOKYO, "1km")).pga.dims == ("y", "x")
    assert mapped(table, points([139.7], [35.7])).sa.dims == ("sa_period", "point")


@pytest.mark.parametrize(
    "options",
    [
        {"neighbours": 0},
        {"neighbours": 2.5},
        {"space": "ln"},
        {"method": "spline"},
        {"max_distance_km": -1},
        {"vs30": "vs30.tif"},
        {"vref_m_s": 0.4},
        {"measures": "si"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(sm.InputError, match=f"{next(iter(options))} must be"):
        sm.Engine(MESH, **options)


def test_a_mesh_too_large_for_memory_is_refused():
    with pytest.raises(sm.InputError, match=r"too large for memory.*GiB"):
        mapped(network(5), sm.Mesh.from_bbox((130, 30, 142, 42), "1m"))


def test_a_map_of_the_wrong_place_is_refused_or_flagged():
    turkey = network(10, box=(28.5, 40.8, 29.3, 41.2))
    mesh = sm.Mesh.from_bbox((28.5, 40.8, 29.3, 41.2), "1km")
    with pytest.raises(sm.InputError, match="swapped"):
        mapped(turkey.rename(columns={"lon": "lat", "lat": "lon"}), mesh)
    with pytest.raises(sm.InputError, match="km from the mapped area"):
        mapped(turkey, MESH)
    with pytest.warns(sm.ShakemeshWarning, match="extrapolation"):
        mapped(turkey, points([33.0], [41.0]))


def test_many_threads_may_map_at_once_and_share_an_engine():
    tables, shared = [network(200, seed=seed) for seed in range(8)], sm.Engine(MESH)

    def work(index):
        shared.update(sm.read_observations(tables[0][index::8]))
        return mapped(tables[index], MESH).si.values

    with ThreadPoolExecutor(8) as pool:
        for table, si in zip(tables, list(pool.map(work, range(8))), strict=True):
            np.testing.assert_array_equal(si, mapped(table, MESH).si)
    np.testing.assert_array_equal(shared.snapshot().si, mapped(tables[0], MESH).si)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_map():
    expected = mapped(network(50), MESH).si.values
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(mapped(network(50), MESH).si, expected),
        daemon=True,
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, since permissions do not stop root."""
    package = tmp_path / "shakemesh"
    shutil.copytree(Path(sm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (package / "interpolation/kernels/__pycache__", tmp_path / "home"):
        blocked.touch()
    with (package / "__init__.py").open("a") as source:
        source.write("open('the-copy-ran', 'w').close()\n")
    network(5).to_csv(tmp_path / "in.csv", index=False)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "NUMBA_CACHE"))}
    command = [
        sys.executable,
        "-m",
        "shakemesh",
        "map",
        "in.csv",
        "--at",
        "in.csv",
        "-o",
        "out.csv",
    ]
    subprocess.run(
        command, cwd=tmp_path, env=environment | {"HOME": str(tmp_path / "home")}, check=True
    )
    assert (tmp_path / "out.csv").read_text().count("\n") == 6
    assert (tmp_path / "the-copy-ran").exists()
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_stray_point_and_a_measure_that_a_region_lacks_are_pointed_out():
    table = network(30, ("si", "pga"), box=(139, 35, 141, 38))
    table.loc[table.lat > 36, "si"] = np.nan
    cautions = mapped(table, points([139.7, -139.7], [35.7, 35.7])).attrs["warnings"]
    assert "filled from far stations: si" in cautions
    assert "extrapolation: point 2" in cautions


def test_an_engine_has_only_the_methods_that_users_call():
    public = {name for name in dir(sm.Engine(MESH)) if not name.startswith("_")}
    assert public == {"update", "snapshot", "override", "reset"}

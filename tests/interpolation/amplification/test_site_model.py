import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shakemesh as sm
from shakemesh.geostatistics.patches import Patches
from shakemesh.interpolation.amplification import site_model
from shakemesh.interpolation.tiling.target import TiledTarget, sum_field
from twin import TOKYO, basin, calibrated, catalogue, mapped, network, points, site_truth, xyz

STATIONS = network(150, (), vs30=True)
LN_SITE = site_truth(STATIONS, own=0.1)
EVENT = STATIONS.assign(pgv=10 * np.exp(LN_SITE))
MESH = sm.Mesh.from_bbox(TOKYO, "jis-125m")


@pytest.fixture(scope="module")
def model():
    return calibrated(catalogue(STATIONS, LN_SITE, columns=("pgv", "sa_0.5", "sa_2.0")))


@pytest.mark.parametrize("range_m", [300, 5000, 100_000])
@pytest.mark.parametrize("cell", ["jis-50m", "60m", "0.0015deg", "1km", None])
def test_field_sums_equal_a_direct_sum(cell, range_m):
    rng = np.random.default_rng(0)
    scattered = network(500, (), seed=9)
    target = sm.Mesh.from_bbox(TOKYO, cell) if cell else points(scattered.lon, scattered.lat)
    tiled, weights, stations_m = (
        TiledTarget(target),
        rng.normal(size=(150, 5)),
        xyz(STATIONS.lon, STATIONS.lat),
    )
    planes = tiled.new_planes(5)
    sum_field(
        tiled, Patches.single(stations_m, weights, np.arange(5.0), range_m), planes, np.arange(5)
    )
    cells_m = xyz(*target.lonlat())[::7]
    apart_m = np.linalg.norm(cells_m[:, None] - stations_m, axis=2)
    expected = np.arange(5) + np.exp(-apart_m / range_m) @ weights
    np.testing.assert_allclose(tiled.crop(planes).reshape(5, -1)[:, ::7].T, expected, atol=5e-5)


@pytest.mark.parametrize(
    "options", [{}, {"space": "linear", "neighbours": None}, {"method": "kriging"}]
)
def test_a_named_point_and_a_stations_cell_use_its_own_ratio(model, options):
    given, held = EVENT[20:], EVENT[:20]
    named = mapped(given, sm.read_points(held), site=model, **options)
    np.testing.assert_allclose(named.pgv, held.pgv, rtol=1e-3)
    fine = sm.Mesh.from_bbox(TOKYO, "jis-50m")
    on_mesh = mapped(given, fine, site=model, **options).pgv.values[fine.locate(held.lon, held.lat)]
    np.testing.assert_allclose(on_mesh, held.pgv, rtol=1e-3)
    unnamed = mapped(given, sm.read_points(held.drop(columns="station")), site=model, **options)
    assert np.abs(np.log(unnamed.pgv / held.pgv.values)).max() > 0.02


def test_the_basin_that_is_taken_out_is_put_back(model):
    places = network(300, (), seed=5, vs30=True)
    truth = 10 * np.exp(site_truth(places, own=0))
    error = np.log(
        mapped(EVENT, sm.read_points(places.drop(columns="station")), site=model).pgv / truth
    )
    in_basin = basin(places.lon, places.lat).values > 0.4
    assert np.sqrt(np.mean(error**2)) < 0.08
    # Without the field, the whole depth of the basin would be missing there.
    assert abs(error[in_basin].mean()) < basin(places.lon, places.lat)[in_basin].mean() / 4


def test_far_away_the_field_relaxes_to_the_vs30_relation(model):
    far = points([141.5, 138.0, 141.5], [36.5, 34.8, 36.5], vs30=[400, 400, 200])
    pgv = mapped(EVENT, far, site=model).pgv.values
    assert pgv[0] == pytest.approx(pgv[1], rel=1e-3)
    assert pgv[2] / pgv[0] == pytest.approx(2 ** -model.field.exponent[0], rel=1e-4)
    assert model.field.exponent[0] == pytest.approx(-0.852, abs=0.06)  # 3 standard errors


def test_it_works_with_no_vs30_and_for_stations_never_seen():
    stations = STATIONS.drop(columns="vs30")
    model = calibrated(catalogue(stations, site_truth(stations, own=0.02)))
    newcomers = network(12, (), seed=8).assign(station=lambda t: "N" + t.station)
    newcomers["pgv"] = 10 * np.exp(basin(newcomers.lon, newcomers.lat))
    with pytest.warns(sm.ShakemeshWarning, match="none of the stations is in the site model"):
        result = mapped(newcomers, MESH, site=model)
    assert np.sqrt(np.mean(np.log(result.pgv / 10 / np.exp(basin(*MESH.lonlat()))) ** 2)) < 0.05
    assert "not in the site model" in result.station_reason[0].item()


def test_an_unseen_period_is_interpolated_and_an_unseen_measure_uses_vs30():
    ratios = pd.DataFrame(
        {
            "station": ["A", "B"],
            "lon": [139.6, 139.7],
            "lat": 35.6,
            "sa_0.5": [1, 2],
            "sa_2": [1, 8],
        }
    )
    event = ratios[:1][["station", "lon", "lat"]].assign(
        vs30=400, **{"sa_1": 10, "sa_3": 10, "pgv": 10}
    )
    target = points([139.7], [35.6], station=["B"], vs30=200)
    with pytest.warns(sm.ShakemeshWarning, match="lacks pgv: published Vs30 relations apply"):
        result = mapped(event, target, site=sm.SiteModel.from_table(ratios))
    np.testing.assert_allclose(result.sa[:, 0], [40, 80], rtol=1e-5)
    assert result.pgv.item() == pytest.approx(10 * 2**0.852, rel=1e-5)


def test_a_station_that_has_moved_is_noticed_and_treated_as_new(model):
    moved = EVENT.assign(lon=EVENT.lon + 0.01 * (EVENT.station == "S0004"))
    with pytest.warns(sm.ShakemeshWarning, match="moved since calibration.*S0004"):
        result = mapped(moved, MESH, site=model)
    assert "moved 0.9 km" in result.station_reason.sel(station="S0004").item()
    renamed = moved.replace("S0004", "other")
    np.testing.assert_array_equal(result.pgv, mapped(renamed, MESH, site=model).pgv)


@pytest.mark.parametrize(
    "options", [{}, {"suspects": "drop"}, {"method": "kriging", "uncertainty": True}]
)
def test_updates_equal_a_fresh_map_and_the_field_is_evaluated_once(model, options, monkeypatch):
    table = pd.concat([EVENT[:40], network(5, ("pgv",), seed=3).assign(station=list("abcde"))])
    table["pgv"] *= np.r_[0.01, np.random.default_rng(0).lognormal(0, 0.2, 44)]
    fresh = mapped(table, MESH, site=model, **options)
    monkeypatch.setattr(site_model, "sum_field", None)
    engine = sm.Engine(MESH, site=model, **options)
    for rows in np.split(np.random.default_rng(1).permutation(45), 5):
        engine.update(sm.read_observations(table.iloc[rows]))
    xr.testing.assert_equal(engine.snapshot(), fresh)


def test_a_saved_model_maps_the_same(model, tmp_path):
    model.save(tmp_path / "site.zarr")
    loaded = sm.SiteModel.load(tmp_path / "site.zarr")
    options = {"uncertainty": True}
    xr.testing.assert_identical(
        mapped(EVENT, MESH, site=loaded, **options), mapped(EVENT, MESH, site=model, **options)
    )
    stored = xr.open_zarr(tmp_path / "site.zarr").attrs
    assert (stored["format_version"], stored["vref_m_s"]) == (1, 400)
    assert len(json.loads(stored["provenance"])["events"]) == 12


def test_a_store_that_is_not_a_whole_model_of_ours_is_refused(model, tmp_path):
    sm.write(mapped(EVENT, MESH), tmp_path / "map.zarr")
    with pytest.raises(sm.InputError, match="but a shakemesh-map"):
        sm.SiteModel.load(tmp_path / "map.zarr")
    with pytest.raises(sm.InputError, match="will not replace"):
        model.save(tmp_path / "map.zarr")
    model.save(tmp_path / "site.zarr")
    (tmp_path / "site.zarr/field_weights/0.0").unlink()
    with pytest.raises(sm.InputError, match="damaged"):
        sm.SiteModel.load(tmp_path / "site.zarr")
    (tmp_path / "site.zarr/.zattrs").write_text(
        '{"format": "shakemesh-site-model", "format_version": 99}'
    )
    with pytest.raises(sm.InputError, match="upgrade"):
        sm.SiteModel.load(tmp_path / "site.zarr")


def test_the_ratio_table_reads_back_and_references_are_never_mixed(model, tmp_path):
    model.save(tmp_path / "ratios.csv")
    again = sm.SiteModel.from_table(tmp_path / "ratios.csv")
    np.testing.assert_allclose(again.to_dataframe().pgv, model.to_dataframe().pgv, rtol=1e-6)
    with pytest.raises(sm.InputError, match="mixes references"):
        sm.SiteModel.from_table(tmp_path / "ratios.csv", vref_m_s=600)
    with pytest.raises(sm.InputError, match="the site model's"):
        mapped(EVENT, MESH, site=model, vref_m_s=600)

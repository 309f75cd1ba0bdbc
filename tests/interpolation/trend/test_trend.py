import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import shakemesh as sm
from shakemesh.earthquake import attenuation
from shakemesh.earthquake.trend import predictors
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.state import MapState
from shakemesh.interpolation.suspects import robust_covariance
from shakemesh.interpolation.tiling import blocks
from twin import (
    GEOD,
    KANTO,
    QUAKE,
    SV,
    calibrated,
    catalogue,
    falling,
    idw,
    mapped,
    meeting_stations,
    network,
    points,
    shaken,
    site_truth,
    xyz,
)  # fmt: skip

MESH = sm.Mesh.from_bbox(KANTO, "4km")
RING = [[139.6, 35.6, 2], [139.8, 35.8, 2], [139.85, 35.75, 15], [139.65, 35.55, 15]]
FAULT = QUAKE | {"rupture": {"type": "Polygon", "coordinates": [RING]}}
LEVELS = pytest.mark.parametrize("quake", [FAULT, QUAKE, "auto"], ids=["fault", "point", "auto"])
METHODS = pytest.mark.parametrize("method", ["idw", "kriging"])
AWAY = points([141.5, 143, 145], 35.7)


def fitted(table, target=MESH, **options):
    engine = MapState(target, Options(**options))
    engine.update(sm.read_observations(table))
    return engine.view()


def ln_trend(view, lon, lat):
    trend = view.bedrock.plan.trend.fitted
    (coefficients,) = trend.coefficients.values()
    return predictors(*trend.source.seen_from(xyz(lon, lat))[:3]) @ coefficients


@LEVELS
def test_1_over_r2_is_the_trend_and_the_fading_mean_of_the_residuals(quake):
    table, (lon, lat) = shaken(60, box=(139.2, 35.2, 140.2, 36.2)), MESH.lonlat()
    view = fitted(table, earthquake=quake)
    residuals = table.assign(pgv=table.pgv / np.exp(ln_trend(view, table.lon, table.lat)))
    kept = np.exp(-view.planes[-1] / 60)
    expected = ln_trend(view, lon, lat).reshape(lon.shape) + kept * np.log(
        idw(residuals, "pgv", lon, lat)
    )
    np.testing.assert_allclose(np.log(view.planes[1]), expected, atol=1e-4)


def test_kriging_is_the_trend_and_simple_kriging_of_the_residuals():
    table = shaken(60)
    view = fitted(table, earthquake=FAULT, method="kriging", include=list(table.station))
    residuals = np.log(table.pgv.values) - ln_trend(view, table.lon, table.lat)
    stations_m = xyz(table.lon, table.lat)
    fit, _ = robust_covariance(stations_m, residuals[:, None], detrended=True)
    among = np.exp(-cdist(stations_m, stations_m) / fit.range_m) + fit.nugget_share * np.eye(60)
    dual = np.linalg.solve(among, residuals)

    def smooth(lon, lat):
        field = np.exp(-cdist(xyz(lon, lat), stations_m) / fit.range_m) @ dual
        return ln_trend(view, lon, lat) + field

    expected = meeting_stations(smooth, table, np.log(table.pgv.values), MESH)
    np.testing.assert_allclose(np.log(view.planes[1]), expected, atol=2e-4)


@LEVELS
@pytest.mark.parametrize("more", [{}, {"space": "linear", "neighbours": None}, {"nonlinear": True}])
def test_every_measure_still_passes_through_its_stations(quake, more):
    table = shaken(40, vs30=True)
    table = table.assign(
        **{name: table.pgv * (1 + index / 20) for index, name in enumerate([*SV, "psi"])},
        pga=table.pgv * 12, power=table.pgv**2 * 150, intensity=2.7 + 1.7 * np.log10(table.pgv),
        duration_p=20 + table.lat, sa_1=(table.pgv * 9).mask(table.index % 7 == 0),
    )  # fmt: skip
    result = mapped(table, sm.read_points(table), earthquake=quake, **more)
    assert "trend_source" in result.attrs
    for name in ("pgv", "pga", "psi", "power", "intensity", "duration_p"):
        np.testing.assert_allclose(result[name], table[name], rtol=1e-4)
    np.testing.assert_allclose(result.sv.T, table[SV], rtol=1e-4)
    np.testing.assert_allclose(result.sa[0].where(table.sa_1.notna().values), table.sa_1, rtol=1e-4)


@LEVELS
@METHODS
def test_far_from_stations_shaking_falls_and_sigma_grows(quake, method):
    result = mapped(shaken(120), AWAY, earthquake=quake, method=method, uncertainty=True)
    error = np.abs(np.log(result.pgv / falling(AWAY.lon, AWAY.lat)))
    assert (error < 1.645 * result.pgv_sigma).all()
    assert (np.diff(result.pgv) < 0).all()
    assert (np.diff(result.pgv_sigma) > 0).all()
    plain = mapped(shaken(120), AWAY, method=method).pgv
    assert (error < np.log(plain / falling(AWAY.lon, AWAY.lat)) / 2).all()


@LEVELS
@METHODS
def test_the_peak_survives_the_loss_of_the_nearest_stations(quake, method):
    table, middle = shaken(200), points([139.7], [35.7])
    table = table[falling(table.lon, table.lat) < 10]
    truth = falling(middle.lon, middle.lat)
    assert 0.6 < mapped(table, middle, earthquake=quake, method=method).pgv / truth < 1.9
    assert mapped(table, middle, method=method).pgv / truth < 0.3


def test_a_source_is_found_and_said():
    result = mapped(shaken(150), AWAY, earthquake="auto")
    source = json.loads(result.attrs["trend_source"])
    assert source["level"] == "fitted"
    assert GEOD.inv(source["lon"], source["lat"], 139.7, 35.7)[2] < 10_000
    assert source["magnitude"] == pytest.approx(6.5, abs=0.5)
    assert "fitted to the readings" in result.attrs["trend"]
    assert "event_lon" not in result.attrs


def test_a_long_ruptures_extent_is_inferred_from_the_readings():
    table, line = network(150, (), box=KANTO), np.linspace(35.7, 36.3, 20)
    each = [falling(table.lon, table.lat, QUAKE | {"lat": lat, "magnitude": 7.2}) for lat in line]
    result = mapped(
        table.assign(pgv=np.max(each, axis=0)), AWAY, earthquake=QUAKE | {"magnitude": 7.2}
    )
    lon, lat = np.transpose(json.loads(result.attrs["trend_source"])["outlines"][0])
    assert (lat.min(), lat.max()) == pytest.approx((35.7, 36.3), abs=0.15)
    assert np.abs(lon - 139.7).max() < 0.2


@METHODS
@pytest.mark.parametrize("count", [1, 3, 30, 200])
def test_readings_that_show_no_source_get_no_trend(method, count):
    table = shaken(count, box=(139.6, 35.5, 140, 35.8), quake=QUAKE | {"lon": 143, "lat": 38})
    result = mapped(table, MESH, earthquake="auto", method=method, uncertainty=True)
    assert result.attrs["trend"] == "none: the readings show no source"
    xr.testing.assert_equal(result, mapped(table, MESH, method=method, uncertainty=True))


def test_auto_takes_the_inputs_own_hypocentre_unless_the_readings_contradict_it():
    table = shaken(150).assign(event_lon=139.7, event_lat=35.7, event_depth=12, magnitude=6.5)
    own = mapped(table, MESH, earthquake="auto")
    np.testing.assert_array_equal(own.pgv, mapped(shaken(150), MESH, earthquake=QUAKE).pgv)
    with pytest.warns(sm.ShakemeshWarning, match="so it is not used"):
        wrong = mapped(table.assign(event_lon=140.6), MESH, earthquake="auto")
    np.testing.assert_array_equal(wrong.pgv, mapped(shaken(150), MESH, earthquake="auto").pgv)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"lon": 140.3}, r"fall away from about lon 139\.[67]"),
        ({"magnitude": 4}, "times stronger than M4.0"),
        ({"lon": 130}, "times stronger"),
        ({"lon": -139.7}, "times stronger"),
    ],
)
def test_a_stated_earthquake_that_the_readings_contradict_is_warned_of(wrong, words):
    with pytest.warns(sm.ShakemeshWarning, match=f"used as given: .*{words}"):
        assert np.isfinite(mapped(shaken(150), MESH, earthquake=QUAKE | wrong).pgv).all()


def test_the_trend_lies_under_a_site_model_and_in_the_bedrock_layer():
    table = shaken(80, vs30=True, noise=0)
    ln_site = site_truth(table)
    model = calibrated(catalogue(table.drop(columns="pgv"), ln_site))
    table["pgv"] = falling(table.lon, table.lat) * np.exp(ln_site)
    result = mapped(
        table[20:], sm.read_points(table[:20]), site=model, earthquake=QUAKE, layers=True
    )
    assert np.abs(np.log(result.pgv / table.pgv[:20].values)).max() < 0.2
    bedrock = falling(table.lon, table.lat)
    assert np.log(result.pgv_bedrock / bedrock[:20]).std() < 0.08
    assert np.log(result.station_pgv_bedrock / bedrock[20:]).std() < 0.02


@LEVELS
@METHODS
def test_updates_and_blocks_equal_the_whole_map(quake, method, monkeypatch):
    observations, mesh = sm.read_observations(shaken(40)), sm.Mesh.from_bbox(KANTO, "1km")
    options = {"earthquake": quake, "method": method, "uncertainty": True}
    whole, engine = sm.interpolate(observations, mesh, **options), sm.Engine(mesh, **options)
    engine.snapshot()
    for rows in np.array_split(np.random.default_rng(0).permutation(40), 3):
        engine.update(observations.take(rows))
    xr.testing.assert_identical(engine.snapshot(), whole)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 128)
    lazy = sm.interpolate_lazily(observations, mesh, **options)
    np.testing.assert_array_equal(lazy.pgv, whole.pgv)
    np.testing.assert_allclose(lazy.pgv_sigma, whole.pgv_sigma, rtol=1e-6)


def test_a_revised_hypocentre_in_the_reports_moves_the_trend():
    table = shaken(30).assign(event_lon=139.6, event_lat=35.6, magnitude=6.0)
    engine = sm.Engine(MESH, earthquake="auto")
    engine.update(sm.read_observations(table))
    engine.update(sm.read_observations(table[:1].assign(event_lon=139.7, magnitude=6.5)))
    fresh = mapped(table.assign(event_lon=139.7, magnitude=6.5), MESH, earthquake="auto")
    np.testing.assert_array_equal(engine.snapshot().pgv, fresh.pgv)


def test_a_scenario_is_the_relations_mean_and_says_that_it_is_one():
    ring = [[139.7, 35.5, 0], [139.7, 35.9, 0], [139.7, 35.9, 24], [139.7, 35.5, 24]]
    quake = sm.read_earthquake(QUAKE, {"type": "Polygon", "coordinates": [ring]})
    target = points([139.8, 140.2, 141.5], 35.7, vs30=[400, 200, 400])
    result = sm.interpolate(None, target, earthquake=quake, uncertainty=True, method="kriging")
    r_km = GEOD.inv([139.7] * 3, target.lat, target.lon, target.lat)[2] / 1e3
    each = [
        attenuation.si_midorikawa("pgv", quake, r_km) - 0.6934 * np.log(400 / 600),
        attenuation.morikawa_fujiwara("pgv", quake, r_km, 400),
        attenuation.boore("pgv", quake, r_km, 760) - 0.84 * np.log(400 / 760) + np.log(1.2),
    ]
    expected = np.exp(np.mean(each, axis=0)) * (target.vs30 / 400) ** -0.852
    np.testing.assert_allclose(result.pgv, expected, rtol=0.03)
    np.testing.assert_allclose(result.si, 1.18 * result.pgv, rtol=1e-4)
    assert (result.pgv_sigma > 0.6).all()
    assert result.nearest_km.isnull().all()
    assert (result.attrs["scenario"], result.attrs["title"][:8]) == ("yes", "SCENARIO")
    spectra = sm.interpolate(None, target, earthquake=quake, measures=["sv", "si"])
    np.testing.assert_allclose(spectra.si, result.si, rtol=0.35)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_over_a_dipping_fault_rjb_is_zero(on_mesh):
    ring = [[139.5, 35.5, 2], [139.5, 35.9, 2], [139.9, 35.9, 22], [139.9, 35.5, 22]]
    quake = sm.read_earthquake(QUAKE | {"lon": 139.7}, {"type": "Polygon", "coordinates": [ring]})
    mesh = sm.Mesh.from_bbox((139.52, 35.695, 139.88, 35.705), "1km")
    lon, lat = (each.ravel() for each in mesh.lonlat())
    over = (lon > 139.6) & (lon < 139.88)
    result = sm.interpolate(None, mesh if on_mesh else points(lon, lat), earthquake=quake)
    width_km = GEOD.inv(139.5, 35.7, 139.9, 35.7)[2] / 1e3
    rrup_km = (2 + 20 * (lon[over] - 139.5) / 0.4) * width_km / np.hypot(width_km, 20)
    each = [
        attenuation.si_midorikawa("pgv", quake, rrup_km) - 0.6934 * np.log(400 / 600),
        attenuation.morikawa_fujiwara("pgv", quake, rrup_km, 400),
        attenuation.boore("pgv", quake, 0 * rrup_km, 760) - 0.84 * np.log(400 / 760) + np.log(1.2),
    ]
    expected = np.exp(np.mean(each, axis=0))
    np.testing.assert_allclose(result.pgv.values.ravel()[over], expected, rtol=0.04)


def test_a_deep_earthquake_is_warned_of_and_its_measures_stay_in_step():
    def at_epicentre(depth_km):
        quake = {"lon": 138, "lat": 34.5, "depth_km": depth_km, "magnitude": 7}
        result = sm.interpolate(None, points([138], [34.5]), earthquake=quake)
        by_si = 2.39 + 1.92 * np.log10(result.si.item())
        return result.si.item(), result.intensity.item() - by_si, result.attrs["warnings"]

    si, mismatch, warnings = zip(*map(at_epicentre, (119, 121, 300, 600)), strict=True)
    assert ["km deep" in text for text in warnings] == [False, True, True, True]
    assert (np.diff(si) < 0).all()
    assert si[1] == pytest.approx(si[0], rel=0.05)
    assert np.abs(mismatch).max() < 0.5


def test_periods_beyond_the_tables_are_warned_of():
    def warnings(*measures):
        return sm.interpolate(None, AWAY, earthquake=QUAKE, measures=measures).attrs["warnings"]

    assert "nearer end is used for sa_0.02, sa_20" in warnings("sa_0.02", "sa_1.0", "sa_20")
    assert "nearer end" not in warnings("sa_0.05", "sa_10")


def test_readings_that_are_all_unusable_never_become_a_scenario():
    with pytest.raises(sm.InputError, match="every one is excluded"):
        mapped(shaken(1), MESH, earthquake=QUAKE, exclude=["S0000"])
    engine = sm.Engine(MESH, earthquake=QUAKE, exclude=["S0000"])
    assert "scenario" in engine.snapshot().attrs
    engine.update(sm.read_observations(shaken(1)))
    assert "scenario" not in engine.snapshot().attrs
    assert "pgv" not in engine.snapshot()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"earthquake": "auto"}, "no usable"),
        ({"earthquake": "event.xml"}, "read_earthquake"),
        ({"earthquake": {"lon": 139, "lat": 35}}, "needs the earthquake's magnitude"),
        ({"earthquake": {"lon": 139, "lat": 35, "mag": 6}}, "did you mean magnitude"),
        ({"earthquake": {"lon": 35, "lat": 139}}, "lat must be"),
        ({"earthquake": QUAKE | {"depth_km": 12_000}}, "depth_km must be"),
        ({"earthquake": QUAKE | {"kind": "deep"}}, "kind must be"),
        ({"earthquake": QUAKE, "measures": ["duration_p"]}, "no attenuation relation"),
    ],
)
def test_what_cannot_be_a_scenario_is_refused(options, words):
    with pytest.raises(sm.InputError, match=words):
        sm.interpolate(None, MESH, **options)


def test_no_beam_crosses_the_pacific(data):
    observations = sm.read_observations(data / "tables/iwate-2024.csv")
    quake = {"lon": 141.72, "lat": 40.13, "depth_km": 71, "magnitude": 6.0}
    sea = points([146.0], [39.5])  # stations as far from the source read 0.17
    assert sm.interpolate(observations, sea).si > 20 * 0.17
    for told in ("auto", quake):
        assert 0.05 < sm.interpolate(observations, sea, earthquake=told).si < 0.5


@pytest.mark.parametrize("name", ["kumamoto-2016", "northridge-1994"])
def test_real_earthquakes_against_shakemap(data, name):
    folder = data / "earthquakes" / name
    observations = sm.read_observations(folder / "stations.csv")
    quake = sm.read_earthquake(folder / "earthquake.json", folder / "rupture.json")
    theirs = pd.read_csv(data / "earthquakes/shakemap-scores.csv").query(f"event == '{name}'")
    theirs = theirs.set_index(["protocol", "measure"]).loc["blackout"]
    run = sm.validate(observations, protocol="blackout", earthquake=quake, method="kriging")
    ours = run.scores.set_index(["method", "column"])
    assert ours.records["Vs30, kriging, trend", "pgv"] == theirs.n["pgv"]
    assert ours.rmse["Vs30, kriging, trend", "pga"] < 1.05 * theirs.rmse["pga"]
    assert ours.rmse["Vs30, kriging, trend", "pgv"] < 0.7 * ours.rmse["Vs30, kriging", "pgv"]
    for told in (quake, replace(quake, rupture=None)):
        assert not sm.interpolate(
            observations, sm.read_points(folder / "stations.csv"), earthquake=told
        ).attrs["warnings"]

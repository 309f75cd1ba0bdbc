"""A network's own attenuation: learnt, stored, and followed by the trend."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shakemesh as sm
from shakemesh.core.provenance import content_digest
from shakemesh.earthquake.trend import KNEES_KM, TABLE_MAGNITUDES
from twin import GEOD, KANTO, calibrated, mapped, network, points

STATIONS = network(60, (), box=(139.2, 35.3, 140.2, 36.1))
LN_SITE = np.random.default_rng(0).normal(0, 0.3, 60)
LN_SITE -= LN_SITE.mean()
SMALL = {"lon": 139.7, "lat": 35.7, "depth_km": 6.0, "magnitude": 4.0}
NORTHWARDS = points(139.7, 35.7 + np.array([5, 10, 20, 40]) / 111)


def true_pgv(lon, lat, quake):
    """It falls faster than the published relations do."""
    along_m = GEOD.inv(lon, lat, lon * 0 + quake["lon"], lat * 0 + quake["lat"])[2]
    r_km = np.hypot(along_m / 1e3, quake["depth_km"])
    return np.exp(1.8 * (quake["magnitude"] - 4) + 4.5 - 2.0 * np.log(r_km))


def event_table(name, quake, rng):
    scatter = rng.normal(0, 0.15) + rng.normal(0, 0.2, len(STATIONS))
    pgv = true_pgv(STATIONS.lon.values, STATIONS.lat.values, quake) * np.exp(LN_SITE + scatter)
    return STATIONS.assign(
        event=name,
        pgv=pgv,
        event_lon=quake["lon"],
        event_lat=quake["lat"],
        event_depth=quake["depth_km"],
        magnitude=quake["magnitude"],
    )


def past_events(count):
    rng = np.random.default_rng(0)
    low = (139.4, 35.5, 3, 3.3)
    high = (140.0, 35.9, 12, 4.7)
    quakes = [dict(zip(SMALL, rng.uniform(low, high), strict=True)) for _ in range(count)]
    tables = [event_table(f"E{index:02d}", quake, rng) for index, quake in enumerate(quakes)]
    return pd.concat(tables, ignore_index=True)


PAST = past_events(24)
MODEL = calibrated(PAST)
PUBLISHED = replace(MODEL, attenuation=None)


def scenario(model, quake=SMALL, measure="pgv", target=NORTHWARDS):
    return sm.interpolate(None, target, site=model, earthquake=quake, measures=[measure])


def ln_change(model, quake=SMALL, measure="pgv"):
    """What the model's attenuation does to a scenario."""
    both = (model, replace(model, attenuation=None))
    learnt, published = (scenario(each, quake, measure) for each in both)
    variable = measure.split("_")[0]
    return np.log(learnt[variable] / published[variable]).values.ravel()


def test_the_true_attenuation_is_recovered():
    truth = true_pgv(NORTHWARDS.lon, NORTHWARDS.lat, SMALL)
    assert np.abs(np.log(scenario(PUBLISHED).pgv / truth)).max() > 0.9
    result = scenario(MODEL)
    np.testing.assert_allclose(np.log(result.pgv / truth), 0, atol=0.2)
    assert "the attenuation that the site model learnt" in result.attrs["trend"]


@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_the_peak_is_found_with_the_nearest_stations_silent(method):
    table = event_table("new", SMALL, np.random.default_rng(1))
    nearest = np.argsort(-true_pgv(table.lon.values, table.lat.values, SMALL))[:9]
    held = table.iloc[nearest]

    def errors(model):
        options = {"site": model, "earthquake": "auto", "method": method, "uncertainty": True}
        result = mapped(table.drop(held.index), sm.read_points(held), **options)
        return np.log(result.pgv.values / held.pgv.values), result.pgv_sigma.values

    assert errors(PUBLISHED)[0].mean() < -0.35
    error, sigma = errors(MODEL)
    assert abs(error.mean()) < 0.15
    assert (np.abs(error) < 1.645 * sigma).sum() >= 8


def test_it_is_shrunk_where_events_are_few_and_is_gone_where_there_are_none():
    few = calibrated(past_events(3))
    assert 0.3 < ln_change(few)[-1] / ln_change(MODEL)[-1] < 1
    large = SMALL | {"magnitude": 7.5}
    np.testing.assert_allclose(ln_change(MODEL, large), 0, atol=0.02)
    assert scenario(MODEL, large).attrs["trend"].endswith("as published")


def test_shaking_still_falls_with_distance_and_grows_with_magnitude():
    target = points(139.7, 35.7 + np.geomspace(1, 900, 30) / 111)
    bedrock = replace(MODEL, field=replace(MODEL.field, weights=MODEL.field.weights * 0))
    quakes = [SMALL | {"magnitude": magnitude} for magnitude in np.arange(2, 7.1, 0.5)]
    pgv = np.array([scenario(bedrock, quake, target=target).pgv for quake in quakes])
    assert (np.diff(pgv, axis=0) > 0).all()
    assert (np.diff(pgv, axis=1) < 0).all()


def test_a_wrong_magnitude_and_dead_sensors_hardly_move_it():
    spoilt = PAST.copy()
    spoilt.loc[spoilt.event == "E03", "pgv"] *= 100
    spoilt.loc[::37, "pgv"] /= 1000
    np.testing.assert_allclose(ln_change(calibrated(spoilt)), ln_change(MODEL), atol=0.15)


def test_measures_that_were_not_learnt_follow_those_of_like_period():
    of_pgv = ln_change(MODEL)
    np.testing.assert_allclose(ln_change(MODEL, measure="si"), of_pgv, atol=1e-4)
    np.testing.assert_allclose(ln_change(MODEL, measure="sa_0.1"), 0, atol=1e-4)
    spectra = calibrated(PAST.assign(**{"sv_0.5": PAST.pgv * 9, "sv_2.0": PAST.pgv * 9}))
    short, middle, long = (ln_change(spectra, measure=f"sv_{s}") for s in (0.5, 1.0, 2.0))
    np.testing.assert_allclose(middle, (short + long) / 2, atol=0.01)


def test_a_wrong_unit_still_contradicts_the_earthquake():
    table = event_table("new", SMALL, np.random.default_rng(1))
    for factor, contradicts in ((1, False), (4, False), (100, True), (0.01, True)):
        result = mapped(
            table.assign(pgv=table.pgv * factor), NORTHWARDS, site=MODEL, earthquake=SMALL
        )
        assert ("contradict" in result.attrs["warnings"]) == contradicts


def test_a_map_without_an_earthquake_does_not_use_it():
    table = PAST[PAST.event == "E00"]
    learnt, published = (mapped(table, NORTHWARDS, site=x).pgv for x in (MODEL, PUBLISHED))
    np.testing.assert_array_equal(learnt, published)


def test_updates_equal_a_fresh_map():
    table = event_table("new", SMALL, np.random.default_rng(1))
    mesh = sm.Mesh.from_bbox(KANTO, "8km")
    options = {"site": MODEL, "earthquake": "auto", "method": "kriging", "uncertainty": True}
    engine = sm.Engine(mesh, **options)
    for rows in (table[40:], table[:1], table[1:40]):
        engine.update(sm.read_observations(rows))
    xr.testing.assert_equal(engine.snapshot(), mapped(table, mesh, **options))


@pytest.mark.parametrize(
    "table",
    [
        PAST.drop(columns="magnitude"),
        PAST.drop(columns=["event_lon", "event_lat"]),
        past_events(2),
        PAST.rename(columns={"pgv": "duration_p"}).assign(duration_p=lambda t: 10 + t.index % 7),
    ],
    ids=["no magnitudes", "no epicentres", "two events", "durations"],
)
def test_with_nothing_to_learn_from_the_model_is_stored_as_before(table, tmp_path):
    model = calibrated(table)
    assert model.attenuation is None
    model.save(tmp_path / "site.zarr")
    assert json.loads((tmp_path / "site.zarr/.zattrs").read_text())["format_version"] == 1


def test_it_is_stored_whole_under_a_version_of_its_own(tmp_path):
    MODEL.save(tmp_path / "site.zarr")
    assert json.loads((tmp_path / "site.zarr/.zattrs").read_text())["format_version"] == 2
    # What version 2's numbers mean.
    assert KNEES_KM == (4, 15, 50, 150)
    assert TABLE_MAGNITUDES.tolist() == [tenths / 10 for tenths in range(25, 96, 5)]
    loaded = sm.SiteModel.load(tmp_path / "site.zarr")
    np.testing.assert_array_equal(scenario(loaded).pgv, scenario(MODEL).pgv)
    np.testing.assert_array_equal(loaded.attenuation.covariance, MODEL.attenuation.covariance)
    assert content_digest(MODEL) != content_digest(PUBLISHED)

    for chunk in (tmp_path / "site.zarr/attenuation_change").glob("[0-9]*"):
        chunk.unlink()
    with pytest.raises(sm.InputError, match="damaged"):
        sm.SiteModel.load(tmp_path / "site.zarr")
    shutil.rmtree(tmp_path / "site.zarr/attenuation_change")
    with pytest.raises(sm.InputError, match="damaged"):
        sm.SiteModel.load(tmp_path / "site.zarr")


def test_a_ground_model_keeps_it_on_the_same_bedrock_and_else_says_so():
    observed = calibrated(PAST.assign(vs30=400))
    sites = network(8, (), seed=3, box=KANTO).assign(f1=2.0, gmax=3.0, station=list("abcdefgh"))
    merged = sm.SiteModel.from_ground(sites, ratios=observed, vref_m_s=400, measures=["pgv"])
    for model in (merged, merged.for_event(5, "crustal")):
        np.testing.assert_allclose(ln_change(model), ln_change(observed), atol=1e-4)
    with pytest.warns(sm.ShakemeshWarning, match="attenuation .* is left out"):
        other = sm.SiteModel.from_ground(sites, ratios=observed, vref_m_s=600, measures=["pgv"])
    assert other.attenuation is None


def test_the_command_says_what_it_learnt(cli):
    PAST.to_csv("past.csv", index=False)
    said = cli("calibrate past.csv -o site.zarr").stdout
    assert "Attenuation: learnt from 24 events of M3." in said
    said = cli("map past.csv --event E01 --site site.zarr --earthquake auto -o map.zarr").stdout
    assert "the attenuation that the site model learnt" in said
    PAST.drop(columns="magnitude").to_csv("past.csv", index=False)
    assert "Attenuation: not learnt" in cli("calibrate past.csv -o site.zarr").stdout


def test_small_italian_earthquakes_with_the_nearest_stations_silent(data):
    observations = sm.read_observations(data / "tables/italy.csv")
    aside = observations.events[2::3]
    options = {"method": "kriging", "earthquake": "auto", "uncertainty": True, "measures": ["pgv"]}
    model = sm.calibrate(observations.take(~np.isin(observations.event, aside)))
    errors = []
    sigmas = []
    for event in aside:
        rows = observations.take(observations.event == event)
        quake = rows.hypocentres[event]
        order = np.argsort(quake.epicentral_km(rows.lon, rows.lat), kind="stable")
        held, given = map(rows.take, np.split(order, [round(0.15 * len(rows))]))
        places = points(held.lon, held.lat, station=held.station)
        result = sm.interpolate(replace(given, set_aside=()), places, site=model, **options)
        errors += list(np.log(result.pgv.values / held.to_dataframe().pgv.values))
        sigmas += list(result.pgv_sigma.values)
    found = pd.DataFrame({"error": errors, "sigma": sigmas}).dropna()
    assert np.sqrt((found.error**2).mean()) < 0.78  # 0.93 by the published relations
    assert abs(found.error.mean()) < 0.1
    assert (found.error.abs() < 1.645 * found.sigma).mean() > 0.84

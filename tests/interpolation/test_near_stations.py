"""A kriged map agrees with its sound stations."""

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.state import MapState
from twin import GEOD, QUAKE, SV, TOKYO, calibrated, catalogue, mapped, network, points, site_truth

KRIGING = {"method": "kriging", "uncertainty": True}
PLACES = network(80, (), vs30=True)
SITE = calibrated(catalogue(PLACES[:60], site_truth(PLACES[:60]), noise=0.1))


def noisy(count=80):
    """Nearly all nugget, which plain kriging would smooth away; and none of it suspect."""
    ln_pgv = np.random.default_rng(1).uniform(-0.5, 0.5, count)
    return network(count, (), vs30=True).assign(pgv=20 * np.exp(ln_pgv))


@pytest.mark.parametrize("cell", ["100m", "jis-250m", "1km"])
@pytest.mark.parametrize(
    "options", [{}, {"earthquake": QUAKE}, {"site": SITE}, {"nonlinear": True, "layers": True}]
)
def test_a_station_s_point_and_cell_have_its_reading(options, cell):
    table = noisy()
    mesh = sm.Mesh.from_bbox(TOKYO, cell)
    options = KRIGING | options | {"include": list(table.station)}
    at_points = mapped(table, points(table.lon, table.lat), **options)
    np.testing.assert_allclose(at_points.pgv, table.pgv, rtol=1e-5)
    assert (at_points.pgv_sigma < 0.101).all()

    result = mapped(table, mesh, **options)
    row, column = mesh.locate(table.lon.values, table.lat.values)
    cells = pd.DataFrame({"row": row, "column": column, "ln": np.log(table.pgv)})
    ln_pgv = cells.groupby(["row", "column"]).ln
    found = result.pgv.values[row, column]
    np.testing.assert_allclose(found, np.exp(ln_pgv.transform("mean")), rtol=1e-5)
    among_them = ln_pgv.transform("std", ddof=0)
    sigma = result.pgv_sigma.values[row, column]
    np.testing.assert_allclose(sigma, np.hypot(0.1, among_them), rtol=1e-3)


def test_the_excess_fades_over_some_hundred_metres_while_sigma_grows():
    table = noisy(40).drop(columns="vs30")
    table.loc[0, ["lon", "lat", "pgv"]] = 139.85, 35.7, 45  # 4 km from any other
    away_m = np.array([0, 20, 300, 600, 1000, 1100])
    lon, lat, _ = GEOD.fwd(139.85 + 0 * away_m, 35.7 + 0 * away_m, 0 * away_m, away_m)
    result = mapped(table, points(lon, lat), **KRIGING)
    excess = np.log(result.pgv.values / result.pgv.values[-1])
    assert excess[0] > 0.4
    np.testing.assert_allclose(excess / excess[0], [1, 0.96, 0.5, 0.17, 0, 0], atol=0.06)
    assert (np.diff(result.pgv_sigma) > 0).all()


@pytest.mark.parametrize("factor", [1 / 30, 30])
def test_a_suspect_keeps_a_wide_sigma_and_is_met_only_if_it_reads_high(factor):
    table = noisy().drop(columns="vs30")
    table.loc[0, "pgv"] *= factor
    place = points(table.lon[:1], table.lat[:1])
    doubted = mapped(table, place, **KRIGING)
    assert doubted.station_status.sel(station="S0000") == "suspect"
    if factor > 1:
        assert doubted.pgv.item() == pytest.approx(table.pgv[0], rel=1e-5)
    else:
        assert doubted.pgv.item() > 10 * table.pgv[0]
    assert doubted.pgv_sigma.item() > 0.25
    trusted = mapped(table, place, include=["S0000"], **KRIGING)
    assert trusted.pgv.item() == pytest.approx(table.pgv[0], rel=1e-5)


def test_an_amended_map_has_the_new_reading_at_once():
    table = noisy(400).drop(columns="vs30")
    mesh = sm.Mesh.from_bbox(TOKYO, "100m")
    engine = MapState(mesh, Options(method="kriging", measures=["pgv"]))
    engine.update(sm.read_observations(table[1:]))
    cell = mesh.locate(table.lon[0], table.lat[0])
    for pgv in (40, 12):
        engine.update(sm.read_observations(table[:1].assign(pgv=pgv)))
        assert engine.lags
        assert engine.view().planes[0][cell] == pytest.approx(pgv, rel=1e-5)


def test_a_station_that_sent_si_keeps_the_shape_of_the_spectra_around():
    table = noisy(40).drop(columns="vs30").rename(columns={"pgv": "si"})
    spectra = table.drop(columns="si").assign(**dict.fromkeys(SV, table.si))  # flat
    place = points(table.lon[:1], table.lat[:1])
    result = mapped(pd.concat([table[:1], spectra[1:]]), place, method="kriging")
    np.testing.assert_allclose(result.sv, table.si[0], rtol=0.01)


def test_a_held_out_instrument_is_not_given_the_reading_of_one_at_its_position():
    table = noisy(40).drop(columns="vs30")
    table.loc[1, ["lon", "lat"]] = table.loc[0, ["lon", "lat"]]
    table.loc[[0, 1], "pgv"] = 13, 31
    found = sm.validate(sm.read_observations(table), measures=["pgv"], **KRIGING).predictions
    found = found[found.method == found.method.iloc[-1]].set_index("station")
    assert found.predicted["S0001"] > 1.3 * 13
    assert found.sigma["S0001"] > 0.2


def test_kumamoto(data):
    path = data / "earthquakes/kumamoto-2016/stations.csv"
    table = pd.read_csv(path).drop_duplicates(["lon", "lat"], keep=False)
    places = points(table.lon, table.lat)
    result = sm.interpolate(sm.read_observations(path), places, earthquake="auto", **KRIGING)
    is_sound = result.station_status.sel(station=table.station.values).values == "used"
    counts = is_sound | (table.pgv.values > 50)  # one that read 83 stands far above its neighbours
    assert counts.sum() > 340
    np.testing.assert_allclose(result.pgv[counts], table.pgv[counts], rtol=0.15)

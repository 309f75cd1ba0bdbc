"""Kriging of large networks: in patches, and amended report by report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import shakemesh as sm
from pipelines import Live
from shakemesh.geostatistics import patches
from shakemesh.geostatistics.clusters import Clusters
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.state import MapState
from shakemesh.interpolation.suspects import robust_covariance
from shakemesh.interpolation.tiling import blocks
from shakemesh.validation.reference_job import with_shaking
from twin import QUAKE, TOKYO, mapped, meeting_stations, network, points, without_stations, xyz

MESH = sm.Mesh.from_bbox(TOKYO, "jis-100m")


def layout(kind, count=1700):
    table, rng = network(count, ()), np.random.default_rng(1)
    if kind == "clustered":
        table.loc[:1000, ["lon", "lat"]] = rng.normal([139.7, 35.67], 0.008, (1001, 2))
    if kind == "shared positions":
        table.loc[:599, ["lon", "lat"]] = np.repeat(table.loc[:19, ["lon", "lat"]].values, 30, 0)
    if kind == "coast":
        table["lat"] = 35.6 + (table.lon - 139.6) * 0.75 + rng.normal(0, 0.005, count)
    return with_shaking(table, ["pgv"]).sort_values(["lon", "lat"], ignore_index=True)


def exact(table):
    stations_m, ln = xyz(table.lon, table.lat), np.log(table.pgv.values)
    fit, added = robust_covariance(stations_m, ln[:, None])
    among = np.exp(-cdist(stations_m, stations_m) / fit.range_m)
    among += np.diag(fit.nugget_share + added / fit.sill)
    of_values, of_ones = np.linalg.solve(among, np.c_[ln, np.ones(len(ln))]).T
    mean = of_values.sum() / of_ones.sum()
    dual = of_values - mean * of_ones
    return lambda lon, lat: mean + np.exp(-cdist(xyz(lon, lat), stations_m) / fit.range_m) @ dual


@pytest.mark.parametrize("kind", ["even", "clustered", "shared positions", "coast"])
def test_the_map_is_near_the_exact_solution_and_has_no_steps(kind):
    table = layout(kind)
    result = mapped(table, MESH, method="kriging")
    reasons = result.station_reason.sel(station=table.station.values).values
    met = table[["lower" not in reason for reason in reasons]]
    expected = meeting_stations(exact(table), met, np.log(met.pgv.values), MESH)
    off = np.log(result.pgv.values) - expected
    assert np.sqrt((off**2).mean()) < (1e-4 if kind == "coast" else 0.01)
    for along in (off, off.T):
        steps = np.abs(np.diff(along, axis=0))
        assert steps.max() < 0.02
        assert steps[15::16].mean() < 1.5 * steps.mean() + 1e-6  # across the tiles' edges


@pytest.mark.parametrize("options", [{}, {"earthquake": QUAKE}])
def test_patches_refit_the_vs30_slope_as_the_whole_system_does(options, monkeypatch):
    table = layout("even").assign(vs30=np.random.default_rng(0).uniform(150, 900, 1700))
    table = table.assign(pgv=table.pgv * (table.vs30 / 400) ** -0.4, pga=table.pgv * 9)
    table.loc[::50, "pga"] = np.nan
    target = sm.read_points(network(300, (), seed=5, vs30=True))
    patched = mapped(table, target, method="kriging", **options)
    monkeypatch.setattr(patches, "MOST_EXACT", 2000)
    whole = mapped(table, target, method="kriging", **options)
    for name in ("pgv", "pga"):
        assert 0 < np.sqrt((np.log(patched[name] / whole[name]) ** 2).mean()) < 0.01


def test_points_blocks_and_row_order_give_the_same(monkeypatch):
    table = layout("even")
    whole = mapped(table, MESH, method="kriging", uncertainty=True)
    is_empty = without_stations(table, MESH)  # the others have their station's reading
    lon, lat = (each[is_empty][::37] for each in MESH.lonlat())
    at_points = mapped(table[::-1], points(lon, lat), method="kriging").pgv
    np.testing.assert_allclose(at_points, whole.pgv.values[is_empty][::37], rtol=5e-5)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 128)
    observations = sm.read_observations(table)
    lazy = sm.interpolate_lazily(observations, MESH, method="kriging", uncertainty=True)
    np.testing.assert_array_equal(lazy.pgv, whole.pgv)
    np.testing.assert_array_equal(lazy.pgv_sigma, whole.pgv_sigma)


@pytest.mark.parametrize("count", [1, 2, 37, 64])
def test_clusters_hold_their_stations_weighted_means(count):
    rng = np.random.default_rng(count)
    places_m, noise = rng.integers(0, 4, (count, 3)) * 1.0, rng.uniform(0.1, 2, count)
    tree = Clusters.of(places_m, places_m[:, :1] ** 2, noise)
    centre_m = np.average(places_m, axis=0, weights=1 / noise)
    np.testing.assert_allclose(tree.means[1, :3], centre_m)
    spread = np.average(((places_m - centre_m) ** 2).sum(axis=1), weights=1 / noise)
    assert tree.radius_m[1] ** 2 == pytest.approx(spread)
    single = np.diff(tree.spans)[:, 0] == 1
    np.testing.assert_allclose(np.sort(tree.precision[single]), np.sort(1 / noise))


@pytest.mark.parametrize(
    "options",
    [{"method": "kriging"}, {"method": "kriging", "earthquake": "auto"}, {"earthquake": QUAKE}],
)
def test_an_update_is_local_and_near_the_batch_map_and_a_snapshot_is_that_map(options):
    table = with_shaking(network(500, ()), ["pgv", "pga"])
    changes = [
        table[480:481].assign(pgv=table.pgv * 2.5),  # new
        table[:1].assign(pgv=table.pgv * 2.5),
        table[1:2].assign(lon=139.7, lat=35.7),
        table[481:],
    ]
    engine, stands = MapState(MESH, Options(**options)), table[:480]
    engine.update(sm.read_observations(stands))
    for rows in changes:
        before = np.log(engine.view().planes[2])
        cells = engine.update(sm.read_observations(rows))
        assert engine.lags
        assert cells < MESH.size / 2 or len(rows) > 1
        stands = pd.concat([stands[~stands.station.isin(rows.station)], rows])
        batch = mapped(stands, MESH, **options)
        wanted, found = np.log(batch.pgv.values) - before, np.log(engine.view().planes[2]) - before
        assert np.sqrt(((found - wanted) ** 2).mean()) < 0.02
        most = np.unravel_index(np.argmax(np.abs(wanted)), wanted.shape)
        assert found[most] == pytest.approx(wanted[most], rel=0.35)
        snapshot = engine.snapshot()
        xr.testing.assert_equal(snapshot, batch)
        assert not engine.lags


def test_an_update_with_a_new_pattern_of_gaps_is_solved_anew():
    table, engine = (
        with_shaking(network(300, ()), ["pgv", "pga"]),
        MapState(MESH, Options(method="kriging")),
    )
    engine.update(sm.read_observations(table[1:]))
    engine.update(sm.read_observations(table[:1].drop(columns="pga")))
    batch = mapped(table.assign(pga=table.pga.mask(table.index == 0)), MESH, method="kriging")
    np.testing.assert_array_equal(engine.view().planes[1], batch.pga)


def test_a_live_fit_lags_by_a_second_at_most_and_a_closed_event_is_the_batch_map(tmp_path):
    table = with_shaking(network(320, ()), ["si"]).assign(event="e")
    live = Live(tmp_path, options={"method": "kriging"}, quiet_s=5)

    # A station's own cell has its reading at once, so this is the nearest that holds none.
    mesh = live.pipeline.config.mesh
    lon, lat = (each[without_stations(table, mesh)] for each in mesh.lonlat())
    nearest = np.argmin(np.hypot(lon - table.lon[300], lat - table.lat[300]))
    beside = lon[nearest], lat[nearest]

    def shown():
        return live.views.cell(live.state(), *beside, None)["si"]

    live.send(table[:300])
    lagged_s = 0.0
    for row in range(300, 320):
        live.send(table[row : row + 1])
        live.wait(0.25)
        lagged_s = (lagged_s + 0.25) * live.pipeline.maps.of["e"].lags
        assert lagged_s <= 1
    assert live.state().revision == 21 + 5
    live.send(table[300:301].assign(si=table.si * 2))
    table.loc[300, "si"] *= 2
    batch, amended = mapped(table, mesh, method="kriging").si, shown()
    cell = mesh.locate(*beside)
    assert amended == pytest.approx(batch.values[cell], rel=0.05)
    live.wait(1.25)
    assert shown() == batch.values[cell] != amended
    live.wait(6)
    assert not live.state().open
    np.testing.assert_array_equal(live.si(), batch)

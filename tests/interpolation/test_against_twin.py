import numba
import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from shakemesh.core.runtime import lanes
from shakemesh.interpolation.tiling.packing import others_of
from twin import GEOD, SV, TOKYO, distances_m, idw, mapped, network, points, xyz


def assert_matches(result, table, target, columns=("si",), **twin):
    lon, lat = target.lonlat()
    for column in columns:
        expected = idw(table, column, lon, lat, **twin)
        np.testing.assert_allclose(result[column].values, expected, rtol=2e-5)


@pytest.mark.parametrize("cell", ["jis-125m", "170m", "7s"])
@pytest.mark.parametrize(("k", "space"), [(8, "log"), (1, "log"), (21, "linear"), (None, "linear")])
def test_meshes(cell, k, space):
    table, mesh = network(150, ("si", "intensity")), sm.Mesh.from_bbox(TOKYO, cell)
    result = mapped(table, mesh, neighbours=k, space=space)
    assert_matches(result, table, mesh, ("si", "intensity"), k=k, space=space)


@pytest.mark.parametrize("count", [1, 2, 8, 9])
def test_few_stations(count):
    table, mesh = network(count), sm.Mesh.from_bbox(TOKYO, "1km")
    assert_matches(mapped(table, mesh), table, mesh)


def test_a_dense_cluster_seen_from_afar():
    table = pd.concat([network(300, box=(139.0, 35.0, 139.03, 35.03)), network(4, seed=1)])
    table["station"] = range(len(table))
    mesh = sm.Mesh.from_bbox((138.5, 34.5, 141, 37), "1min")
    assert_matches(mapped(table, mesh), table, mesh)


def test_points_keep_their_order_from_metres_to_hundreds_of_kilometres():
    table, rng = network(200), np.random.default_rng(3)
    offsets = 10 ** rng.uniform(-6, 0.5, (2, 1000)) * rng.choice([-1, 1], (2, 1000))
    near = table.sample(1000, replace=True, random_state=0)
    target = points(near.lon.to_numpy() + offsets[0], near.lat.to_numpy() + offsets[1])
    assert_matches(mapped(table, target), table, target)


def test_each_column_uses_the_nearest_stations_that_have_it():
    columns = ("si", "pga", "rms", "psi")  # none can be estimated from another
    table, rng = network(120, columns), np.random.default_rng(5)
    for column, share in zip(columns[1:], (0.1, 0.6, 0.97), strict=True):
        table.loc[rng.random(120) < share, column] = np.nan
    mesh = sm.Mesh.from_bbox(TOKYO, "jis-250m")
    assert_matches(mapped(table, mesh), table, mesh, columns)


def test_stations_on_a_lattice_and_at_shared_positions():
    table = network(300)
    table[["lon", "lat"]] = (np.floor(table[["lon", "lat"]] * 60) + 0.25) / 60
    mesh = sm.Mesh.from_bbox(TOKYO, "30s")  # its centres fall on stations and midway between
    assert_matches(mapped(table, mesh), table, mesh)


def test_a_target_on_stations_gets_their_value():
    table = network(50)
    table.loc[1, ["lon", "lat"]] = table.loc[0, ["lon", "lat"]]
    result = mapped(table, points(table.lon, table.lat))
    expected = table.si.to_numpy().copy()
    expected[:2] = np.sqrt(expected[0] * expected[1])
    np.testing.assert_allclose(result.si, expected, rtol=1e-6)
    assert result.nearest_km.max() == 0


@pytest.mark.parametrize(
    ("box", "cell"),
    [
        ((123, 24, 146, 46), "jis-1km"),
        ((123, 24, 146, 46), "5km"),
        ((178, -19, -178, -15), "2min"),
        ((178, -19, -178, -15), "1km"),
        ((-30, 86, 30, 90), "10min"),
    ],
)
def test_distances_are_geodesic(box, cell):
    mesh = sm.Mesh.from_bbox(box, cell)
    lon, lat = mesh.lonlat()
    station = (lon[-5, -5] + 180.01) % 360 - 180, lat[-5, -5] - 0.01
    table = pd.DataFrame({"station": ["A"], "lon": station[0], "lat": station[1], "si": 1.0})
    nearest_km = mapped(table, mesh).nearest_km.values[-400:, -400:]
    lon, lat = lon[-400:, -400:], lat[-400:, -400:]
    true_km = GEOD.inv(lon, lat, *(np.full_like(lon, x) for x in station))[2] / 1e3
    assert true_km.max() > 200
    np.testing.assert_allclose(nearest_km, true_km, rtol=1e-4)


def test_weights_cross_the_180_meridian():
    table = network(60, box=(179.5, -17, 180.5, -16))
    table["lon"] = (table.lon + 180) % 360 - 180
    mesh = sm.Mesh.from_bbox((179.5, -17, -179.5, -16), "1min")
    assert_matches(mapped(table, mesh), table, mesh)


def test_beyond_the_maximum_distance_each_column_is_nan():
    table, mesh = network(12, ("si", "pga")), sm.Mesh.from_bbox(TOKYO, "jis-250m")
    table.loc[3:, "pga"] = np.nan
    result, whole = mapped(table, mesh, max_distance_km=2), mapped(table, mesh)
    for column in ("si", "pga"):
        nearest_m = distances_m(*mesh.lonlat(), table.dropna(subset=column)).min(axis=1)
        expected = whole[column].where(nearest_m.reshape(mesh.shape) <= 2000)
        assert 0 < expected.count() < mesh.size
        np.testing.assert_array_equal(result[column], expected)


@pytest.mark.parametrize(
    ("function", "twin", "arguments", "tolerance"),
    [
        (lanes.exp, np.exp, np.linspace(-80, 80, 4095), {"rtol": 3e-7}),
        (lanes.log, np.log, np.geomspace(1e-30, 1e30, 4095), {"rtol": 2e-7, "atol": 1e-7}),
    ],
)
def test_vector_exp_and_log(function, twin, arguments, tolerance):
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            lanes.put(rows, row, function(lanes.get(rows, row)))

    values = np.append(arguments, np.nan).astype(np.float32)
    expected = twin(values.astype(float))
    apply(values.reshape(-1, 16))
    np.testing.assert_allclose(values, expected, **tolerance)


@pytest.mark.parametrize(
    ("name", "column", "options", "published"),
    [
        ("napa", "pga", {}, 0.787),
        ("napa", "pgv", {}, 0.633),
        ("northridge", "pgv", {}, 0.404),
        ("napa", "pga", {"neighbours": None, "space": "linear"}, 0.849),
        ("northridge", "pgv", {"neighbours": None, "space": "linear"}, 0.598),
    ],
)
def test_hold_out_error_equals_an_independent_implementation(
    data, name, column, options, published
):
    table = pd.read_csv(data / "tables" / f"{name}.csv")
    fold, errors = np.arange(len(table)) % 5, []
    for held in (fold == index for index in range(5)):
        result = mapped(table[~held], sm.read_points(table[held]), **options)
        errors += np.log(result[column].values / table[column][held]).tolist()
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(published, abs=6e-4)


@pytest.mark.parametrize("k", [2, 8, 13])
def test_scattered_gaps_share_a_search_without_changing_a_bit(k):
    table, rng = network(400, SV), np.random.default_rng(k)
    table.loc[:20, ["lon", "lat"]] = table.loc[:20, ["lon", "lat"]].round(2)
    table[SV[9:]] = table[SV[9:]].mask(rng.random((400, 16)) < 0.1)
    table.loc[table.lon < 139.63, SV[3]] = np.nan  # a whole region, where the spare ranks run out
    mesh = sm.Mesh.from_bbox(TOKYO, "jis-100m")
    result = mapped(table, mesh, neighbours=k)
    for index in (0, 3, 9, 24):
        alone = mapped(table[["station", "lon", "lat", SV[index]]], mesh, neighbours=k)
        np.testing.assert_array_equal(result.sv[index], alone.sv[0])
    np.testing.assert_allclose(result.sv[24], idw(table, SV[24], *mesh.lonlat(), k=k), rtol=2e-5)
    np.testing.assert_array_equal(
        result.nearest_km, mapped(table, mesh, measures=[SV[0]], neighbours=k).nearest_km
    )


@pytest.mark.parametrize(
    ("box", "cell"),
    [
        (TOKYO, "jis-50m"),
        (TOKYO, "70m"),
        ((139.69, 35.5, 139.6901, 35.9), "jis-100m"),
        ((139.7, 35.7, 139.7001, 35.7001), "jis-1km"),
        ((10, -10, 179, 89), "1deg"),
    ],
)
def test_all_stations_with_the_far_ones_summed_on_a_lattice(box, cell):
    table = network(300, ("si", "pga"), box=box if cell == "1deg" else TOKYO)
    mesh = sm.Mesh.from_bbox(box, cell)
    lon, lat = (axis.ravel() for axis in mesh.lonlat())
    cells = np.random.default_rng(0).integers(0, mesh.size, 3000)
    table.loc[:5, "lon"], table.loc[:5, "lat"] = lon[cells[:6]], lat[cells[:6]]
    table.loc[3:5, "lat"] += 1e-7
    table.loc[6, "si"] = 900
    table.loc[table.lon < 139.7, "pga"] = np.nan
    result = mapped(table, mesh, neighbours=None, space="linear")
    for column in ("si", "pga"):
        expected = idw(table, column, lon[cells], lat[cells], None, "linear")
        np.testing.assert_allclose(result[column].values.ravel()[cells], expected, rtol=5e-5)


@pytest.mark.parametrize("count", [9, 16, 17, 2345])
def test_each_stations_nearest_others(count):
    table = network(count)
    table.loc[:3, ["lon", "lat"]] = 139.7, 35.7
    apart_m = distances_m(table.lon, table.lat, table) + np.diag(np.full(count, np.inf))
    others = others_of(xyz(table.lon, table.lat), 8)
    assert all(len(set(row)) == 8 for row in others)
    found_m = np.take_along_axis(apart_m, others, axis=1)
    np.testing.assert_allclose(found_m, np.sort(apart_m, axis=1)[:, :8], atol=0.01)

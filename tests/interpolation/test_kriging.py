from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.ndimage import maximum_filter, minimum_filter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import shakemesh as sm
from shakemesh.geostatistics.covariance import _NUGGET_SHARES, _subset_terms, fit_covariance
from shakemesh.interpolation.suspects import robust_covariance
from shakemesh.interpolation.tiling.packing import others_of
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.uncertainty import Estimator
from twin import (
    TOKYO,
    calibrated,
    catalogue,
    mapped,
    meeting_stations,
    network,
    points,
    site_truth,
    xyz,
)


def random_field(count, seed=0, range_m=5000, sill=0.3, nugget=0.03, columns=1):
    table = network(count, (), seed)
    places_m = xyz(table.lon, table.lat)
    matrix = sill * np.exp(-cdist(places_m, places_m) / range_m) + nugget * np.eye(count)
    ln = np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=(count, columns))
    return table.assign(pgv=10 * np.exp(ln[:, 0])), places_m, ln


def textbook(stations_m, places_m, range_m, nugget):
    """Weights and variance of ordinary kriging, from the system with a Lagrange multiplier."""
    count = len(stations_m)
    system = np.ones((count + 1, count + 1))
    system[:count, :count] = np.exp(-cdist(stations_m, stations_m) / range_m) + nugget * np.eye(
        count
    )
    system[-1, -1] = 0
    right = np.vstack([np.exp(-cdist(stations_m, places_m) / range_m), np.ones(len(places_m))])
    solved = np.linalg.solve(system, right)
    return solved[:-1].T, 1 - (solved * right).sum(axis=0)


def test_the_map_is_ordinary_kriging_and_what_that_leaves_at_the_stations():
    table, stations_m, ln = random_field(60, nugget=0.1)
    mesh = sm.Mesh.from_bbox(TOKYO, "jis-100m")
    result = mapped(table, mesh, method="kriging", include=list(table.station))
    covariance, _ = robust_covariance(stations_m, ln)

    def smooth(lon, lat):
        nugget = covariance.nugget_share[0]
        return textbook(stations_m, xyz(lon, lat), covariance.range_m, nugget)[0] @ ln[:, 0]

    expected = 10 * np.exp(meeting_stations(smooth, table, ln[:, 0], mesh))
    np.testing.assert_allclose(result.pgv, expected, rtol=1e-4)


def test_the_local_variance_is_the_textbooks():
    _, places_m, _ = random_field(40)
    errors, squares = Estimator(places_m[:10], 4000.0, 0.2, True, 12).at(places_m[10:])
    np.testing.assert_allclose(
        errors + 0.2 * squares, textbook(places_m[:10], places_m[10:], 4000, 0.2)[1]
    )


def test_nearest_others_equal_a_trees():
    places_m = random_field(2500, columns=1)[1]
    np.testing.assert_array_equal(
        others_of(places_m, 8), KDTree(places_m).query(places_m, 9)[1][:, 1:]
    )


def test_a_known_covariance_is_recovered():
    _, places_m, ln = random_field(400, range_m=3500, nugget=0.09, columns=20)
    covariance = fit_covariance(places_m, ln, one_nugget=True)
    assert covariance.range_m == pytest.approx(3500, rel=0.3)
    assert (covariance.sill * covariance.nugget_share).mean() == pytest.approx(0.09, rel=0.25)


def test_dead_sensors_hardly_move_kriging_but_a_strong_reading_counts():
    table = random_field(200)[0]
    mesh = sm.Mesh.from_bbox(TOKYO, "jis-250m")
    clean = mapped(table[5:], mesh, method="kriging").pgv

    def shift(factor):
        changed = table.assign(pgv=table.pgv * np.where(table.index < 5, factor, 1))
        return np.abs(np.log(mapped(changed, mesh, method="kriging").pgv / clean)).max()

    assert shift(1 / 50) < 0.25
    assert shift(8) > 1


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_very_few_identical_stations(count, method):
    table = network(count).assign(lon=139.7, lat=35.7, si=5.0)
    result = mapped(table, points([139.7, 139.8], [35.7, 35.7]), method=method, uncertainty=True)
    np.testing.assert_allclose(result.si, 5, rtol=1e-5)
    assert 0 < result.si_sigma[0] < result.si_sigma[1] < 2


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_a_few_stations_that_agree_do_not_make_the_map_certain(count, method):
    """Within one earthquake, readings scatter by about 0.5 in ln."""
    table = network(count).assign(si=5.0)
    result = mapped(table, points([140.3], [35.7]), method=method, uncertainty=True)
    assert 0.4 < result.si_sigma.item() < 0.8


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "kriging"}, {"neighbours": None, "space": "linear"}, {"neighbours": 3}],
)
def test_90_per_cent_intervals_hold_about_90_per_cent(options):
    inside = []
    for seed in range(4):
        table = random_field(500, seed)[0]
        result = mapped(table[:200], sm.read_points(table[200:]), uncertainty=True, **options)
        inside += list(
            np.abs(np.log(result.pgv / table.pgv[200:].values)) < 1.645 * result.pgv_sigma
        )
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_uncertainty_grows_with_distance_and_with_each_estimate(method):
    table = random_field(100)[0]
    edge = table.loc[table.lon.idxmax()]
    away = points(edge.lon + np.array([0, 0.01, 0.03, 0.1]), edge.lat)
    result = mapped(table, away, method=method, uncertainty=True)
    assert (np.diff(result.pgv_sigma) > 0).all()
    np.testing.assert_allclose(result.si_sigma, np.hypot(result.pgv_sigma, 0.1), rtol=1e-5)
    assert "pgv_sigma" not in mapped(table, away, method=method)


def test_an_uncalibrated_place_carries_the_site_terms_uncertainty():
    stations = network(120, ())
    table = catalogue(stations, site_truth(stations, own=0.4), noise=0.1)
    event, held = table[table.event == "E00"][10:], stations[:10]
    options = {"site": calibrated(table[table.event != "E00"]), "uncertainty": True}
    known = mapped(event, sm.read_points(held), **options).pgv_sigma
    unknown = mapped(event, points(held.lon, held.lat), **options).pgv_sigma
    assert (known.mean(), unknown.mean()) == pytest.approx((0.11, 0.43), rel=0.25)


def test_options_that_kriging_cannot_honour_are_refused():
    for options in ({"space": "linear"}, {"neighbours": 4}):
        with pytest.raises(sm.InputError, match="kriging"):
            mapped(network(9), points([139.7], [35.7]), method="kriging", **options)


def test_the_likelihood_on_lanes_is_the_restricted_likelihood():
    _, places_m, ln = random_field(70, columns=3)
    places_m[1], ranges_m = places_m[0], np.array([100.0, 5e3, 4e5])
    terms = _subset_terms(places_m, ln, ranges_m)
    contrasts = null_space(np.ones((1, 70)))
    for (i, range_m), (j, nugget) in product(enumerate(ranges_m), enumerate(_NUGGET_SHARES)):
        matrix = contrasts.T @ (np.exp(-cdist(places_m, places_m) / range_m) + nugget * np.eye(70))
        matrix, values = matrix @ contrasts, contrasts.T @ ln
        assert terms[i, j, 0] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=0.01)
        misfits = (values * np.linalg.solve(matrix, values)).sum(axis=0)
        np.testing.assert_allclose(terms[i, j, 1:], misfits, rtol=1e-3)


@pytest.mark.parametrize("cell", ["jis-50m", "700m"])
@pytest.mark.parametrize(("kriging", "k"), [(True, 12), (False, 8), (False, 1)])
@pytest.mark.parametrize("count", [5, 300])
def test_the_variance_on_lanes_is_that_at_points(cell, kriging, k, count):
    table, mesh = network(count), sm.Mesh.from_bbox((139.7, 35.7, 139.9, 35.8), cell)
    places_m = xyz(table.lon, table.lat)
    places_m[1:4] = places_m[0]
    estimator = Estimator(places_m, 9000.0, 0.05, kriging, k)
    (errors, squares), tiled = estimator.at(xyz(*mesh.lonlat())), TiledTarget(mesh)
    expected = np.sqrt(errors + 0.05 * (1 + squares)).reshape(mesh.shape)
    for splits in (True, False):
        found = estimator.on(tiled, splits).reshape(2, -1)
        sigma = np.sqrt(found[0] + 0.05 * (1 + found[1])).reshape(mesh.shape)
        assert np.median(np.abs(sigma / expected - 1)) < 1e-5
        # A change of neighbours, where sigma jumps, may come a few cells late.
        assert (sigma > 0.995 * minimum_filter(expected, 11)).all()
        assert (sigma < 1.005 * maximum_filter(expected, 11)).all()

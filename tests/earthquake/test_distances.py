from itertools import product

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree

import shakemesh as sm
from shakemesh.earthquake.distances import Facets, LocalPlane, to_rectangles_km2, triangles_of
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.source import UNKNOWNS, Source, TrialRuptures
from twin import GEOD, xyz


def test_the_plane_keeps_distances_and_bearings_across_180_degrees():
    plane, bearings = LocalPlane(179.9, -42.0), np.arange(0.0, 360, 30)
    lon, lat, _ = GEOD.fwd(bearings * 0 + 179.9, bearings * 0 - 42, bearings, bearings * 0 + 2e5)
    flat_km = plane.flat_km(xyz(lon, lat))
    expected = 200 * np.column_stack([np.sin(np.radians(bearings)), np.cos(np.radians(bearings))])
    np.testing.assert_allclose(flat_km, expected, atol=0.02)
    np.testing.assert_allclose(plane.lonlat(flat_km), (lon, lat), atol=1e-4)


def test_three_ways_to_a_rectangle_agree_with_a_search_over_it():
    rng = np.random.default_rng(0)
    ruptures = TrialRuptures.of(Earthquake(6.5, lon=0, lat=0), rng.normal(size=(8, UNKNOWNS)))
    places_km, shares = rng.normal(0, 25, (200, 2)), np.linspace(0, 1, 200)[:, None, None]
    rectangles = Facets.of(ruptures.corners_km, np.arange(9)).squared_km(places_km)
    np.testing.assert_allclose(
        to_rectangles_km2(ruptures.rectangles, places_km)[0], rectangles, rtol=1e-9
    )
    assert ruptures.top_km.min() > -1e-9
    for corners_km, squared in zip(ruptures.corners_km, rectangles, strict=True):
        a, b, _, d = corners_km
        tree = KDTree((a + shares * (b - a) + shares.transpose(1, 0, 2) * (d - a)).reshape(-1, 3))
        np.testing.assert_allclose(
            squared**0.5, tree.query(np.c_[places_km, [0] * 200])[0], atol=0.1
        )
        halves = Facets.of(triangles_of(corners_km[None]), np.array([0, 2]))
        np.testing.assert_allclose(halves.squared_km(places_km)[0], squared, rtol=1e-9)


def test_rjb_is_the_distance_to_the_outline_on_the_ground():
    rng = np.random.default_rng(0)
    ruptures = TrialRuptures.of(Earthquake(7.0, lon=0, lat=0), rng.normal(size=(12, UNKNOWNS)))
    places_km = rng.normal(0, 15, (300, 2))
    outlines = [shapely.MultiPoint(x[:, :2]).convex_hull for x in ruptures.corners_km]
    expected = np.array([shapely.distance(x, shapely.points(places_km)) for x in outlines])
    assert (expected == 0).sum() > 100
    facets = Facets.outlines_of(ruptures.corners_km, np.arange(13))
    for squared_km in (
        facets.squared_km(places_km),
        to_rectangles_km2(ruptures.rectangles, places_km)[1],
    ):
        np.testing.assert_allclose(np.sqrt(squared_km), expected, atol=1e-6)


def test_mean_distances_of_placed_ruptures_against_openquake(data):
    sizes = pd.read_csv(data / "relations/check_size.csv").set_index(["kind", "mag"])
    rows = pd.read_csv(data / "relations/check_point_to_finite.csv").query("kind == 'crustal'")
    strike, along, down = np.transpose(
        list(
            product(np.radians(np.arange(0, 360, 15)), np.arange(1, 10, 2) / 10, (0.25, 0.5, 0.75))
        )
    )
    rows = [row for row in rows.itertuples() if (row.kind, row.mag) in sizes.index]
    assert rows
    for row in rows:
        length, width, _ = sizes.loc[row.kind, row.mag]
        dip, depth = np.full(360, np.radians(65)), np.full(360, float(row.depth_km))
        up = np.minimum(down * width, depth / np.sin(dip))
        ends = np.array([-along, 1 - along]) * length, np.array([-up, width - up])
        ruptures = TrialRuptures(np.zeros((360, 2)), depth, depth, depth, strike, dip, *ends)
        found = np.sqrt(
            to_rectangles_km2(ruptures.rectangles, np.array([[0.0, row.repi_km]]))[0]
        ).mean()
        assert found == pytest.approx(row.mean_rrup_km, abs=0.3)


def test_distances_to_published_faults(data):
    for folder in (path.parent for path in data.glob("earthquakes/*/rupture.json")):
        table = pd.read_csv(folder / "stations.csv")
        source = Source.of_fault(sm.read_earthquake(None, folder / "rupture.json"))
        found_km = np.sqrt(source.seen_from(xyz(table.lon, table.lat))[0])
        assert (np.abs(found_km - table.rrup_km) < 0.3 + 0.03 * table.rrup_km).all(), folder.name


def test_a_rupture_that_ran_north_favours_the_north():
    ring = [[139, 35, 1], [139, 35.5, 1], [139, 35.5, 15], [139, 35, 15]]

    def ahead(lat):
        facts = {"lon": 139, "lat": lat, "rupture": {"type": "Polygon", "coordinates": [ring]}}
        return Source.of_fault(sm.read_earthquake(facts)).seen_from(xyz([139] * 2, [37, 33]))[1]

    np.testing.assert_allclose(ahead(35), [0.85, -0.85], atol=0.02)  # 1/2 over the root of 1/3
    np.testing.assert_allclose(ahead(35.25), 0, atol=0.01)

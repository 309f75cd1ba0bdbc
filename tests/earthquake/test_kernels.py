"""The kernels for many likely ruptures, against NumPy and the general polygons."""

import numpy as np
import pytest

import shakemesh as sm
from shakemesh.earthquake.distances import NEAR_KM, Facets, LocalPlane, directivity
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.kernels import misfits
from shakemesh.earthquake.source import UNKNOWNS, Source, TrialRuptures
from shakemesh.earthquake.trend import (
    ABSORPTION,
    OF_RJB,
    PREDICTORS,
    SPREADING,
    SPREADS,
    predictors,
)
from shakemesh.interpolation.tiling.target import TiledTarget
from shakemesh.interpolation.trend.fitting import FittedTrend
from shakemesh.interpolation.trend.term import TrendTerm
from twin import xyz


def some_ruptures(count):
    return TrialRuptures.of(Earthquake(), np.random.default_rng(0).normal(size=(count, UNKNOWNS)))


def by_polygons_km2(ruptures, places_km):
    first = np.arange(len(ruptures.dip) + 1)
    shapes = Facets.of(ruptures.corners_km, first), Facets.outlines_of(ruptures.corners_km, first)
    return [each.squared_km(places_km) for each in shapes]


def test_misfits_are_the_levels_less_each_ruptures_trend():
    rng = np.random.default_rng(1)
    ruptures = some_ruptures(20)
    places_km = rng.normal(size=(37, 2)) * 10 ** rng.uniform(0, 3.5, (37, 1))
    level = rng.normal(size=37)
    trends = rng.normal(size=(20, PREDICTORS))
    trends[::2, OF_RJB] = 0
    starts = np.column_stack([ruptures.epicentre_km, ruptures.headings]).copy()
    stations = np.array([*places_km.T, level])
    found = np.empty((3, 20, 37))
    misfits(ruptures.rectangles, starts, trends, stations, np.empty((2, 37)), found)
    rrup_km2, rjb_km2 = by_polygons_km2(ruptures, places_km)
    for n, trend in enumerate(trends):
        ahead = directivity(places_km - ruptures.epicentre_km[n], ruptures.headings[n])
        design = predictors(rrup_km2[n], ahead, rjb_km2[n])
        free = (SPREADS * design).T[[SPREADING, ABSORPTION]]
        np.testing.assert_allclose(found[:, n], [*free, level - design @ trend], 1e-10, 1e-10)


@pytest.mark.parametrize(
    ("box", "cell"),
    [
        ((138, 34, 140, 36), "3min"),
        ((-60, -50, -20, -20), "2deg"),
        ((138.5, 35, 139.5, 35.01), "jis-50m"),  # most ruptures are smooth over such tiles
        ((138, 35, 141, 35.05), "250m"),
    ],
)
def test_a_maps_distances_are_the_geometric_means_over_the_ruptures(box, cell):
    plane = LocalPlane(139.0, 35.0)
    ruptures = some_ruptures(32)
    mesh = sm.Mesh.from_bbox(box, cell)
    tiled = TiledTarget(mesh)
    source = Source.of_ruptures(Earthquake(), plane, ruptures)
    planes = tiled.crop(TrendTerm(FittedTrend("", source=source), tiled, False).planes)
    rrup_km2, _, rjb_km2, variance = planes.reshape(4, -1)
    each_km2 = by_polygons_km2(ruptures, plane.flat_km(xyz(*map(np.ravel, mesh.lonlat()))))
    logarithms = np.log(np.add(each_km2, NEAR_KM**2))
    found = np.log(np.add([rrup_km2, rjb_km2], NEAR_KM**2))
    np.testing.assert_allclose(found, logarithms.mean(axis=1), atol=2e-5)
    np.testing.assert_allclose(variance, logarithms[0].var(axis=0) / 4, atol=2e-5)

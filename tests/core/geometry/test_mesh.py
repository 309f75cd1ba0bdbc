import numpy as np
import pytest

import shakemesh as sm
from shakemesh.core.geometry.mesh import choose_mesh
from shakemesh.core.measures.intensity import CLASS_NAMES, class_index, reported_intensity
from twin import GEOD, TOKYO


def sides_m(mesh):
    lon, lat = mesh.lonlat()
    east = GEOD.inv(lon[0, 0], lat[0, 0], lon[0, 1], lat[0, 1])[2]
    return east, GEOD.inv(lon[0, 0], lat[0, 0], lon[1, 0], lat[1, 0])[2]


def test_the_50m_cell_in_tokyo_is_not_square():
    mesh = sm.Mesh.from_bbox((139.7, 35.66, 139.71, 35.67), "jis-50m")
    assert sides_m(mesh) == pytest.approx((56.6, 46.2), abs=0.05)


@pytest.mark.parametrize(
    ("box", "crs"), [(TOKYO, None), (TOKYO, "EPSG:6677"), ((-118.4, 34, -118.2, 34.1), 2229)]
)
def test_a_length_is_metres_whatever_the_crs_unit_and_the_box_is_covered(box, crs):
    mesh = sm.Mesh.from_bbox(box, "250m", crs)
    assert sides_m(mesh) == pytest.approx((250, 250), rel=1e-3)
    assert (mesh.locate(np.array(box)[[0, 0, 2, 2]], np.array(box)[[1, 3, 1, 3]])[0] >= 0).all()


def test_a_box_on_cell_edges_gains_no_extra_cells():
    assert sm.Mesh.from_bbox((139.3, 34.05, 140.05, 34.1), "jis-1km").shape == (6, 60)
    assert sm.Mesh.from_bbox((138, 36, 144, 42), "jis-50m").size == 138_240_000


def test_a_mesh_across_180_runs_on():
    mesh = sm.Mesh.from_bbox((179.5, -17, -179.5, -16), "30s")
    assert mesh.shape == (120, 120)
    assert (np.diff(mesh.x) > 0).all()
    assert mesh.locate(-179.999, -16.999) == (0, 60)


@pytest.mark.parametrize(
    ("box", "cell", "crs", "cause"),
    [
        ((35, 139, 36, 140), "1km", None, "swapped"),
        ((140, 35, 139, 36), "1km", None, "west must be less"),
        ((139, 36, 140, 35), "1km", None, "south must be less"),
        ((139, 35, np.nan, 36), "1km", None, "longitude"),
        ((139, 35, 140), "1km", None, "four numbers"),
        (TOKYO, "50", None, "not a length"),
        (TOKYO, "0m", None, "not a length"),
        (TOKYO, "jis-2km", None, "jis-1km"),
        ((-119, 33, -118, 34), "jis-1km", None, "only within"),
        (TOKYO, "1km", "EPSG:4326", "projected"),
        (TOKYO, "30s", "EPSG:6677", "cannot apply"),
        (TOKYO, "1km", "EPSG:0", "unknown"),
        ((179, 0, -179, 1), "1km", "EPSG:3857", "cannot map"),
    ],
)
def test_a_bad_mesh_is_refused_with_its_cause(box, cell, crs, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.Mesh.from_bbox(box, cell, crs)


@pytest.mark.parametrize(
    ("lon", "lat", "cell"),
    [
        ([139.6, 139.9], [35.6, 35.8], "jis-50m"),
        ([126.9, 127.2], [37.4, 37.6], "50m"),
        ([179.8, -179.8], [-17.0, -16.6], "100m"),
        ([10.0], [45.0], "50m"),
    ],
)
def test_the_chosen_mesh_holds_the_stations(lon, lat, cell):
    mesh = choose_mesh(np.array(lon), np.array(lat), None, None, None)
    assert mesh.cell == cell
    assert (mesh.locate(lon, lat)[0] >= 0).all()


def test_jma_rounding_and_classes():
    values = [4.495, 4.494, -0.3, 0.5, 4.995, 5.49, 6.5]
    np.testing.assert_allclose(reported_intensity(values)[:2], [4.5, 4.4])
    classes = [CLASS_NAMES[index] for index in class_index(np.float32(values))]
    assert classes == ["5-", "4", "0", "1", "5+", "5+", "7"]

import csv

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import shakemesh as sm
from shakemesh.core.maps import mesh_of, reduced
from shakemesh.writers import zarr_store
from shakemesh.writers.drawing.map_figure import map_figure
from shakemesh.writers.style import Style
from twin import TOKYO, mapped, network, points

MESH = sm.Mesh.from_bbox(TOKYO, "jis-250m")


@pytest.fixture
def result():
    table = network(20, ("pgv", "sv_1", "sv_0.5"))
    table.loc[0, ["station", "pgv"]] = "港区", -1
    return mapped(table, MESH)


def test_zarr_opens_whole_with_plain_xarray(tmp_path, result):
    sm.write(result, tmp_path / "map.zarr")
    opened = xr.open_zarr(tmp_path / "map.zarr")
    xr.testing.assert_identical(opened.load(), result)
    assert (mesh_of(opened), opened.attrs["format_version"]) == (MESH, 1)


def test_our_store_is_replaced_and_a_failure_leaves_it_whole(tmp_path, result, monkeypatch):
    path = tmp_path / "map.zarr"
    sm.write(mapped(network(3, ("pga",)), MESH), path)
    sm.write(result, path)
    assert "pga" not in xr.open_zarr(path)

    def interrupted(result, draft, style):
        draft.mkdir()
        raise KeyboardInterrupt

    monkeypatch.setattr(zarr_store, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sm.write(result, path)
    xr.testing.assert_identical(xr.open_zarr(path).load(), result)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["folder.zarr", "folder.png", "theirs.zarr", "ours.zarr"])
def test_a_folder_with_anything_foreign_is_never_emptied(tmp_path, result, name):
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "theirs.zarr", zarr_format=2)
    sm.write(result, tmp_path / "ours.zarr")
    if name != "theirs.zarr":
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "thesis.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(sm.InputError, match=name):
        sm.write(result, tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before


def test_point_csv_keeps_its_own_columns_as_text(tmp_path):
    target = points(["139.70", "139.7"], [35.7, 35.6], station=["0012", "=1+1"], pgv=["-5", "@x"])
    result = mapped(network(9, ("pgv", "sv_1")), target)
    sm.write(result, tmp_path / "out.csv")
    header, first, second = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header[:8] == ["lon", "lat", "station", "pgv_input", "si", "pgv", "intensity", "sv_1"]
    assert (first[:4], second[2:4]) == (["139.70", "35.7", "0012", "-5"], ["'=1+1", "'@x"])
    assert float(second[5]) == pytest.approx(result.pgv[1].item(), rel=1e-6)
    assert first[-1].startswith("si from pgv")


def test_intensity_is_drawn_in_jma_colours_with_north_up(tmp_path):
    table = network(2, ()).assign(lon=139.7, lat=[35.61, 35.74], intensity=[4.496, 6.7])
    sm.write(mapped(table, MESH, neighbours=1), tmp_path / "map.png")
    column = np.round(imread(tmp_path / "map.png")[:, 400, :3] * 255)
    class_7, class_5_lower = (
        np.flatnonzero((column == rgb).all(axis=1)) for rgb in ([180, 0, 104], [255, 230, 0])
    )
    assert min(len(class_7), len(class_5_lower)) > 300
    assert class_7.max() < class_5_lower.min()


@pytest.mark.filterwarnings("error:Glyph")
def test_a_picture_labels_units_estimates_and_users_text(result):
    figure = map_figure(result, Style(show="si", title=r"岩手県沖 $\bad$"))
    figure.draw_without_rendering()
    texts = " | ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))
    for expected in (
        "SI value (cm/s), estimate",
        "19 stations used, 1 not used",
        " km",
        "岩手県沖",
    ):
        assert expected in texts


def test_shrinking_a_large_map_keeps_its_peak():
    values = np.ones((50, 70), "f4")
    values[33, 69] = 9
    small, factor = reduced(xr.DataArray(values), most=10)
    assert (small.shape, small[33 // factor, -1], small.sum()) == ((8, 10), 9, 88)

import sys
import tracemalloc

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import shakemesh as sm
from twin import points, write_geotiff

LON, LAT = 139 + np.arange(30) / 100, 35 + np.arange(20) / 100
VS30 = 200.0 + np.arange(30) + 30 * np.arange(20)[:, None]


def sample(path, lon, lat, **options):
    return sm.read_vs30(path, **options).vs30_at(points(lon, lat))


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    "arrange",
    [
        lambda grid: grid,
        lambda grid: grid.isel(lat=slice(None, None, -1)),
        lambda grid: grid.transpose(),
        lambda grid: grid.assign_coords(lon=grid.lon - 360),
        lambda grid: grid.expand_dims("time"),
        lambda grid: (grid / 1000).assign_attrs(units="km/s"),
    ],
)
def test_netcdf_layouts(tmp_path, file_format, arrange):
    grid = xr.DataArray(VS30, {"lat": LAT, "lon": LON}, name="z")
    arrange(grid).to_netcdf(tmp_path / "vs30.grd", format=file_format, engine="netcdf4")
    found = sample(tmp_path / "vs30.grd", [138.996, 139.034, 139.296], [35.0, 35.126, 35.1])
    np.testing.assert_allclose(found, [200, 200 + 3 + 30 * 13, np.nan], rtol=1e-6)


def test_gmt_3_layout(tmp_path):
    pairs = {
        "x_range": [139, 139.29],
        "y_range": [35, 35.19],
        "spacing": [0.01] * 2,
        "dimension": [30, 20],
    }
    grid = xr.Dataset({name: ("side", pair) for name, pair in pairs.items()})
    grid.assign(z=("xysize", VS30[::-1].ravel())).to_netcdf(tmp_path / "old.grd")
    assert sample(tmp_path / "old.grd", [139.034], [35.126]) == [593]


def test_a_projected_geotiff_with_nodata(tmp_path):
    values = VS30.astype(np.int16)
    values[0, 0] = 4444
    write_geotiff(tmp_path / "a.tif", values, -10_000, -30_000, 100, "EPSG:6677", nodata=4444)
    to_degrees = pyproj.Transformer.from_crs(6677, 4326, always_xy=True)
    lon, lat = to_degrees.transform([-9_650, -9_950], [-30_250, -30_050])
    np.testing.assert_array_equal(sample(tmp_path / "a.tif", lon, lat), [263, np.nan])


def test_only_the_window_is_read(tmp_path):
    profile = {
        "width": 40_000,
        "height": 20_000,
        "count": 1,
        "dtype": "float32",
        "crs": "EPSG:4326",
    }
    transform = rasterio.Affine(0.009, 0, -180, 0, -0.009, 90)
    with rasterio.open(
        tmp_path / "world.tif", "w", tiled=True, sparse_ok=True, transform=transform, **profile
    ) as raster:
        raster.write(np.full((100, 100), 333, "f4"), 1, window=((6000, 6100), (35_500, 35_600)))
    tracemalloc.start()
    found = sample(tmp_path / "world.tif", [139.7, -118], [35.7, -34])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, [333, np.nan])
    assert peak < 50e6


def test_rasters_that_cannot_be_trusted(tmp_path):
    write_geotiff(tmp_path / "km.tif", VS30 / 1000, 139, 35.2, 0.01)
    with pytest.raises(sm.InputError, match="km/s"):
        sample(tmp_path / "km.tif", [139.1], [35.1])
    write_geotiff(tmp_path / "bare.tif", VS30, 380_000, 3_950_000, 100, crs=None)
    with pytest.raises(sm.InputError, match="no CRS"):
        sm.read_vs30(tmp_path / "bare.tif")
    (tmp_path / "cut.tif").write_bytes((tmp_path / "km.tif").read_bytes()[:900])
    with pytest.raises(sm.InputError, match="damaged"):
        sample(tmp_path / "cut.tif", [139.1], [35.1])


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    write_geotiff(tmp_path / "a.tif", VS30, 139, 35.2, 0.01)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(sm.MissingExtraError, match=r'pip install ".\[raster\]"'):
        sm.read_vs30(tmp_path / "a.tif")


@pytest.mark.parametrize(
    "name", ["california", "los-angeles-netcdf3", "southern-california-geotiff"]
)
def test_real_grids_agree_with_gdal(data, name):
    path, rng = data / "vs30" / f"{name}.grd", np.random.default_rng(0)
    lon, lat = rng.uniform(-118.4, -118, 200), rng.uniform(34, 34.4, 200)
    with rasterio.open(path) as raster:
        expected = np.ravel(list(raster.sample(zip(lon, lat, strict=True))))
    np.testing.assert_array_equal(sample(path, lon, lat), expected)


def test_netcdf_axes_in_kilometres(tmp_path):
    x_km, y_km = np.arange(380.5, 390), np.arange(3940.5, 3950)
    grid = xr.Dataset(
        {"vs30": (("y", "x"), 200 + 10 * np.arange(100.0).reshape(10, 10))},
        {"x": ("x", x_km, {"units": "km"}), "y": ("y", y_km, {"units": "km"})},
    )
    grid.to_netcdf(tmp_path / "bare.nc")
    grid.assign(crs=((), 0, pyproj.CRS(32654).to_cf())).to_netcdf(tmp_path / "utm.nc")
    lon, lat = pyproj.Transformer.from_crs(32654, 4326, always_xy=True).transform(383_400, 3942_700)
    for found in (
        sm.read_vs30(tmp_path / "utm.nc"),
        sm.read_vs30(tmp_path / "bare.nc", crs="EPSG:32654"),
    ):
        assert found.vs30_at(points([lon], [lat])).item() == 430
    with pytest.raises(sm.InputError, match="state its crs"):
        sm.read_vs30(tmp_path / "bare.nc")

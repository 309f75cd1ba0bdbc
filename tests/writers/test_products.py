import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import shakemesh as sm
from servers import zones_file
from shakemesh.waveforms import intensity_class
from twin import TOKYO, mapped, network, points

FIJI = (179.9, -17, 180.1, -16.85)
MESHES = {
    "jis": (TOKYO, "jis-250m", None),
    "angular": (TOKYO, "20s", None),
    "utm": (TOKYO, "400m", None),
    "northing first": (TOKYO, "400m", "EPSG:6677"),
    "across 180": (FIJI, "20s", None),
}
COLUMNS = ("si", "pga", "psi", "intensity", "sa_0.3", "sa_1")


def mapped_on(kind, **options):
    box, cell, crs = MESHES[kind]
    table, mesh = network(25, COLUMNS, box=box, vs30=True), sm.Mesh.from_bbox(box, cell, crs)
    table["intensity"] += 2
    return mapped(table.assign(event='<地震 & "1">'), mesh, max_distance_km=3, **options), mesh


def gdal(*command, text=""):
    if not shutil.which(command[0]):
        pytest.skip("GDAL's tools are not installed")
    return subprocess.run(
        list(map(str, command)), input=text, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.parametrize("kind", MESHES)
def test_the_same_value_stands_at_the_same_place_in_every_format(tmp_path, kind):
    result, mesh = mapped_on(kind)
    for name in ("m.tif", "m.nc", "m.csv", "grid.xml", "intensity.geojson"):
        sm.write(result, tmp_path / name)
    has_value = result.pga.notnull().values
    lon, lat = (centres[has_value] for centres in mesh.lonlat())
    pga = result.pga.values[has_value]
    assert 0 < len(pga) < mesh.size

    places = "".join(f"{x} {y}\n" for x, y in zip(lon[::17], lat[::17], strict=True))
    system = "-geoloc" if mesh.is_geographic else "-wgs84"
    for source in (["-b", "2", tmp_path / "m.tif"], [f"NETCDF:{tmp_path}/m.nc:pga"]):
        found = gdal("gdallocationinfo", "-valonly", system, *source, text=places).split()
        np.testing.assert_allclose(np.array(found, float), pga[::17], rtol=1e-6)

    cells = pd.read_csv(tmp_path / "m.csv", dtype={"mesh_code": str, "intensity_class": str})
    np.testing.assert_allclose([cells.lon % 360, cells.lat], [lon % 360, lat], atol=1e-7)
    np.testing.assert_allclose(cells.pga, pga, rtol=1e-6)
    if kind == "jis":
        np.testing.assert_array_equal(cells.mesh_code, sm.mesh_code(lon, lat, mesh.cell))

    grid = np.loadtxt(ElementTree.parse(tmp_path / "grid.xml").getroot()[-1].text.splitlines())
    row, column = mesh.locate(grid[:, 0], grid[:, 1])
    np.testing.assert_allclose(
        grid[:, 3] * 9.80665, np.where(row < 0, np.nan, result.pga.values[row, column]), rtol=1e-5
    )

    drawn, classes = (
        np.full(len(lon), "", dtype=object),
        intensity_class(result.intensity.values[has_value]),
    )
    for band in json.loads((tmp_path / "intensity.geojson").read_text())["features"]:
        area = shapely.geometry.shape(band["geometry"])
        assert area.is_valid
        drawn[shapely.contains_xy(area, cells.lon, cells.lat)] += band["properties"]["class"]
    np.testing.assert_array_equal(drawn, classes)
    np.testing.assert_array_equal(cells.intensity_class, classes)


def test_the_geotiff_is_cloud_optimised_and_described(tmp_path):
    sm.write(mapped_on("utm", uncertainty=True, measures=["pga", "sa_1"])[0], tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.descriptions == ("pga", "sa_1", "pga_sigma", "sa_1_sigma")
        assert (raster.units, np.isnan(raster.nodata)) == (("gal", "gal", "1", "1"), True)


@pytest.mark.parametrize("kind", ["jis", "utm", "points"])
def test_a_cf_checker_passes_the_netcdf(tmp_path, kind):
    if kind == "points":
        result = mapped(
            network(9, COLUMNS), points([139.7, 139.6], [35.7, 35.6], station=["a", "港"])
        )
    else:
        zones = sm.read_zones(zones_file(tmp_path / "z.json", ("港区", TOKYO, {})))
        result = sm.with_zones(mapped_on(kind, uncertainty=True, layers=True)[0], zones, ["si=1.5"])
    sm.write(result, tmp_path / "m.nc")
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, crashed = ComplianceChecker.run_checker(
        str(tmp_path / "m.nc"), ["cf:1.8"], 0, "normal", output_filename=str(report)
    )
    assert passed and not crashed, report.read_text()
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "m.nc").sa, result.sa)


def test_grid_xml_has_shakemaps_layout_and_no_mmi(tmp_path, data):
    sm.write(mapped_on("angular")[0], tmp_path / "grid.xml")
    ours, theirs = (
        ElementTree.parse(path).getroot()
        for path in (tmp_path / "grid.xml", data / "shakemap/napa-grid.xml")
    )
    for a, b in zip(ours[:4], theirs[:4], strict=True):
        assert (a.tag, a.attrib.keys()) == (b.tag, b.attrib.keys())
    units, their_units = (
        {field.get("name"): field.get("units") for field in root[2:-1]} for root in (ours, theirs)
    )
    assert units.keys() - their_units.keys() == {"SI", "PSI", "JMA_INTENSITY"}
    assert all(units[name] == their_units[name] for name in ("PGA", "PSA03", "PSA10"))
    assert ours.get("event_id") == '<地震 & "1">'
    first = [float(word) for word in ours[-1].text.split()[:2]]
    assert first == [float(ours[1].get("lon_min")), float(ours[1].get("lat_max"))]


def test_layers_explain_the_map():
    table, target = (
        network(20, ("pgv", "intensity"), vs30=True),
        points([139.7, 139.65], [35.7, 35.62], vs30=[200, 400]),
    )
    result = mapped(table, target, layers=True)
    np.testing.assert_allclose(result.pgv_amplification, [2**0.852, 1], rtol=1e-5)
    np.testing.assert_allclose(result.intensity_amplification, [1.513 * np.log10(2), 0], atol=1e-5)
    bedrock = table[["station", "lon", "lat"]].assign(pgv=table.pgv * (table.vs30 / 400) ** 0.852)
    np.testing.assert_allclose(result.pgv_bedrock, mapped(bedrock, target).pgv, rtol=1e-5)
    np.testing.assert_array_equal(result.pgv, mapped(table, target).pgv)


def test_a_saved_map_exports_like_a_fresh_one_and_csv_suits_excel(cli, tmp_path):
    network(20, ()).assign(intensity=4.7).to_csv("in.csv", index=False)
    cli("map in.csv --cell jis-1km -o m.zarr -o fresh.csv --excel")
    cli("export m.zarr -o saved.csv --excel")
    cli("map m.zarr -o copy.zarr")
    saved = (tmp_path / "saved.csv").read_bytes()
    assert saved == (tmp_path / "fresh.csv").read_bytes()
    assert saved.startswith(b"\xef\xbb\xbfmesh_code") and saved.endswith("5弱\r\n".encode())
    assert xr.open_zarr("copy.zarr").identical(xr.open_zarr("m.zarr"))


def test_the_report_opens_offline_and_keeps_text_as_text(cli, tmp_path, page):
    markup = "<script>throw 1</script>"
    table = network(20, COLUMNS).replace({"S0001": "港区", "S0002": markup})
    table.loc[3, "si"] = -1
    table.to_csv("in.csv", index=False)
    zones_file(
        tmp_path / "z.json", ("静か", TOKYO, {"threshold": 900}), (markup, TOKYO, {"threshold": 5})
    )
    cli("map in.csv --cell 1km --zones z.json -o r.html --title", markup)
    page.goto((tmp_path / "r.html").as_uri())
    assert (page.title(), page.locator("script").count()) == (markup, 0)
    assert page.locator("td").first.inner_text() == markup
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert (
        page.evaluate("document.fonts.load('1em Embedded', '港').then(fonts => fonts.length)") == 1
    )
    text, expected = (
        page.inner_text("body"),
        sm.validate(sm.read_observations(table.sort_values("station"))).scores,
    )
    assert "is negative" in text
    assert f"{expected.rmse[expected.method == 'no site, 8 log'].iloc[0]:.3f}" in text


def test_the_error_at_calibrated_stations_is_not_given_as_that_between_them(tmp_path):
    table = network(40, ["pgv"])
    site = sm.SiteModel.from_table(table.assign(pgv=table.pgv / 10))  # it explains every reading
    mesh = sm.Mesh.from_bbox(TOKYO, "2km")
    said = {}
    for name, options in {"plain": {}, "calibrated": {"site": site}}.items():
        sm.write(sm.interpolate(sm.read_observations(table), mesh, **options), tmp_path / "r.html")
        said[name] = (tmp_path / "r.html").read_text("utf-8")
    assert "Between stations, expect an error of about a factor of" in said["plain"]
    assert "Between stations, expect" not in said["calibrated"]
    assert "At the stations, the error is about a factor of 1.0. Between" in said["calibrated"]

"""Any ShakeMap as the map."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from mapio.shake import ShakeGrid

import shakemesh as sm
from servers import zones_file

# Laid out as version 3 does: on no round origin, with its own spellings of units and time.
OLD = """<?xml version="1.0" encoding="US-ASCII" standalone="yes"?>
<shakemap_grid xmlns="http://earthquake.usgs.gov/eqcenter/shakemap" event_id="x1"
 shakemap_version="2" shakemap_originator="us" shakemap_event_type="SCENARIO">
<event magnitude="7.8" depth="8" lat="30.86" lon="81.75" event_timestamp="2015-04-25T06:11:25UTC" />
<grid_specification lon_min="81.7314" lat_min="30.8568" lon_max="81.7647" lat_max="30.8735"
 nominal_lon_spacing="0.016667" nominal_lat_spacing="0.016700" nlon="3" nlat="2" />
<grid_field index="1" name="LON" units="dd" /><grid_field index="2" name="LAT" units="dd" />
<grid_field index="3" name="PGA" units="pctg" /><grid_field index="4" name="PGV" units="cms" />
<grid_field index="5" name="STDPGA" units="ln(pctg)" /><grid_field index="6" name="URAT" units="" />
<grid_field index="7" name="SVEL" units="ms" />
<grid_data>
81.7314 30.8735 10 1 0.5 1 400
81.7481 30.8735 20 2 0.5 1 300
81.7647 30.8735 30 3 0.5 1 200
81.7314 30.8568 40 4 0.4 1 400
81.7481 30.8568 50 5 0.4 1 300
81.7647 30.8568 60 6 0.4 1 200
</grid_data>
</shakemap_grid>
"""
ERRORS = OLD.replace('"PGA"', '"STDMMI"').replace('"PGV"', '"STDPGV"')


@pytest.fixture
def napa(data):
    path = data / "shakemap/napa-grid.xml"
    rows = re.search("<grid_data>(.*)</grid_data>", path.read_text(), re.S)[1]
    return path, np.loadtxt(rows.splitlines())


def test_napa_gives_pagers_counts(cli, napa):
    path, nodes = napa
    pd.DataFrame({"lon": nodes[:, 0], "lat": nodes[:, 1], "population": 1}).to_csv("people.csv")
    exposure = json.loads(cli(f"impact {path} --population people.csv --json").stdout)["exposure"]
    counts = {name: count for name, count in exposure.items() if count}
    assert counts == {"III": 520, "IV": 7155, "V": 4896, "VI": 989, "VII": 444, "VIII": 157}


def test_napa_is_what_mapio_reads_and_stays_in_place_in_every_format(cli, napa):
    path, nodes = napa
    theirs = ShakeGrid.load(str(path), adjust="res")
    endings = ("zarr", "tif", "nc", "csv", "geojson", "xml", "html")
    cli(f"export {path} " + " ".join(f"-o napa.{ending}" for ending in endings))
    for result in map(sm.read_map, (path, "napa.zarr", "napa.xml")):
        assert result.sa_period.values.tolist() == [0.3, 1, 2, 3]
        for ours, name in ((result.pga, "pga"), (result.sa[2], "psa20")):
            np.testing.assert_allclose(ours[::-1], theirs.getLayer(name).getData() * 9.80665, 1e-5)
        np.testing.assert_allclose(result.lon, nodes[:119, 0], rtol=0, atol=6e-5)
        np.testing.assert_allclose(result.lat[::-1], nodes[::119, 1], rtol=0, atol=6e-5)
        assert (result.event_magnitude, result.event_time) == (6, "2014-08-24T10:20:44Z")
    with rasterio.open("napa.tif") as raster:
        band = raster.descriptions.index("mmi") + 1
        found = [x[0] for x in raster.sample(nodes[::97, :2] - 0.004, band)]
    np.testing.assert_allclose(found, nodes[::97, 7], rtol=1e-6)
    page = Path("napa.html").read_text("utf-8")
    assert "Read from napa-grid.xml" in page and "0 stations" not in page


def test_cells_surround_the_nodes_for_zones_and_pipes(cli):
    Path("grid.xml").write_text(OLD)
    zones_file(
        Path("zones.geojson"),
        ("west", (81.724, 30.866, 81.739, 30.881), {}),
        ("east", (81.757, 30.849, 81.772, 30.864), {}),
    )
    cli("export grid.xml --zones zones.geojson --threshold pgv=5.5 -o zones.csv")
    rows = pd.read_csv("zones.csv")[["zone", "verdict", "max"]].values.tolist()
    assert rows == [["east", "exceeded", 6], ["west", "below", 1]]
    # One cell of people, which lies over the four western nodes' common corner.
    transform = rasterio.Affine(0.01, 0, 81.73723, 0, -0.01, 30.87015)
    with rasterio.open("people.tif", "w", "GTiff", 1, 1, 1, 4326, transform, "float32") as raster:
        raster.write(np.float32([[[400]]]))
    Path("grid.xml").write_text(OLD.replace('"PGV" units="cms"', '"MMI" units="intensity"'))
    found = json.loads(cli("impact grid.xml --population people.tif --json").stdout)["exposure"]
    counts = [found[name] for name in ("I", "II", "IV", "V")]
    assert counts == pytest.approx([50, 150, 50, 150], abs=1.5)


@pytest.mark.parametrize("packing", ["beside", "zipped apart", "zipped together", "folder"])
def test_version_3_with_its_uncertainty(tmp_path, packing):
    texts = {"grid.xml": OLD.replace("\n", "\r\n"), "uncertainty.xml": ERRORS}
    path = tmp_path if packing == "folder" else tmp_path / "grid.xml"
    for name, text in texts.items():
        if packing.startswith("zipped"):
            path = tmp_path / "grid.xml.zip"
            with zipfile.ZipFile(
                path if "together" in packing else tmp_path / f"{name}.zip", "a"
            ) as z:
                z.writestr(name, text)
        else:
            (tmp_path / name).write_text(text)
    result = sm.read_map(path)
    np.testing.assert_allclose(result.pga[0], [392.266, 490.3325, 588.399], rtol=1e-6)
    assert result.pgv_sigma.values.tolist() == [[4, 5, 6], [1, 2, 3]]
    assert result.pga_sigma[1, 0] == 0.5 and result.vs30[0, 2] == 200
    assert result.scenario == "yes" and result.event_time == "2015-04-25T06:11:25Z"


def test_the_uncertainty_of_another_map_is_not_taken(tmp_path):
    (tmp_path / "grid.xml").write_text(OLD)
    (tmp_path / "uncertainty.xml").write_text(ERRORS.replace('version="2"', 'version="1"'))
    with pytest.warns(sm.ShakemeshWarning, match="another shakemap_version"):
        assert "pgv_sigma" not in sm.read_map(tmp_path / "grid.xml")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</grid_data>\n</shakemap_grid>", "", "not valid XML"),
        ("81.7647 30.8568 60 6 0.4 1 200\n", "", "5 nodes, not 3 x 2"),
        ("50 5 0.4 1 300", "50 0.4 1 300", "not 7 numbers each"),
        ("50 5 0.4", "50 oops 0.4", "not 7 numbers each"),
        ("81.7481 30.8568", "81.7314 30.8568", "a node twice"),
        ("81.7481 30.8568", "81.7400 30.8568", "not a regular grid"),
        ("50 5 0.4", "50 -999 0.4", "PGV cannot be -999"),
        ('"pctg"', '"furlongs"', "unknown unit 'furlongs'"),
        ('name="PG', 'name="STDXX', "no field of shaking"),
        ("shakemap_grid", "other", "nor one ShakeMap grid.xml"),
    ],
)
def test_a_faulty_grid_is_refused_with_its_cause(tmp_path, old, new, words):
    (tmp_path / "grid.xml").write_text(OLD.replace(old, new))
    with pytest.raises(sm.InputError, match=words):
        sm.read_map(tmp_path / "grid.xml")

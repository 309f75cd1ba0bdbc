import json
import shutil

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

import shakemesh as sm

WEST, EAST = shapely.box(139, 35, 139.1, 35.1), shapely.box(139.1, 35, 139.2, 35.1)
ISLET = shapely.box(139.02, 34.9, 139.03, 34.91)
N03 = {
    "N03_001": ["架空県"] * 3,
    "N03_003": ["架空市", "架空市", None],
    "N03_004": ["西区", "西区", "表町"],
    "N03_007": ["99101", "99101", "99301"],
}


def save(path, areas, columns, crs="EPSG:4326", **how):
    to_crs = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = shapely.transform(areas, lambda xy: np.transpose(to_crs(*xy.T)))
    cells = [np.array(x, float if isinstance(x[0], float) else object) for x in columns.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), cells, list(columns), geometry_type="Polygon", crs=crs, **how
    )
    return path


def geojson(path, *features):
    listed = [
        {"type": "Feature", "properties": facts, "geometry": shapely.geometry.mapping(area)}
        for area, facts in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
    return path


@pytest.mark.parametrize("crs", ["EPSG:6668", "EPSG:6677", "EPSG:32654"])
@pytest.mark.parametrize("kind", ["shp", "zip", "gpkg"])
def test_n03_in_any_container_and_crs(tmp_path, kind, crs):
    (folder := tmp_path / "境界").mkdir()
    how = {} if kind == "gpkg" else {"encoding": "cp932"}
    path = save(folder / f"N03.{kind.replace('zip', 'shp')}", [WEST, ISLET, EAST], N03, crs, **how)
    if kind == "zip":
        (folder / "N03.cpg").unlink()
        save(folder / "N03_prefecture.shp", [WEST], {"N03_001": ["x"]})
        path = shutil.make_archive(tmp_path / "N03", "zip", tmp_path, "境界")
    west, town = sm.read_zones(path).zones
    assert [(z.name, z.code) for z in (west, town)] == [("架空市西区", "99101"), ("表町", "99301")]
    assert shapely.hausdorff_distance(west.area, WEST | ISLET) < 1e-6
    places = sm.read_points(pd.DataFrame({"lon": [139.15, 139.3], "lat": 35.05}))
    assert sm.read_mask(path).covers(places).tolist() == [True, False]


def test_n03_wards_are_judged_by_name(samples, cli):
    folder = samples / "n03-zone-names"
    cli(
        "map --cell 1km --bbox 139,35,139.2,35.1 --threshold pga=400 -o o.csv --zones",
        folder / "N03.geojson", folder / "stations.csv",
    )  # fmt: skip
    assert pd.read_csv("o.csv")[["zone", "code", "verdict"]].values.tolist() == [
        ["架空市西区", 99101, "exceeded"],
        ["架空市東区", 99102, "below"],
    ]


def test_a_shapefile_with_parts_missing(samples):
    assert sm.read_zones(samples / "shapefile-zones/wards.zip").zones[0].name == "west"
    with pytest.warns(sm.ShakemeshWarning, match="no property names the zones"):
        assert sm.read_zones(samples / "shapefile-zones/wards.shp").zones[0].area.equals(WEST)


def test_a_setting_names_zones_and_thresholds_keep_parts_apart(tmp_path):
    columns = {"KU": ["a", "a", "a"], "threshold": [60.0, 60.0, np.nan]}
    path = save(tmp_path / "z.shp", [WEST, ISLET, EAST], columns)
    with pytest.warns(sm.ShakemeshWarning, match="--zone-name from ku"):
        assert len(sm.read_zones(path).zones) == 3
    assert [zone.name for zone in sm.read_zones(path, name="KU").zones] == ["a (1)", "a (3)"]
    with pytest.raises(sm.InputError, match="no property shi; it has ku"):
        sm.read_zones(path, name="SHI")


def test_one_of_several_tables_must_be_named(tmp_path):
    for table, area in (("wards", WEST), ("blocks", EAST)):
        path = save(tmp_path / "z.gpkg", [area], {"name": [table]}, layer=table)
    with pytest.raises(sm.InputError, match=r"name one, as in z\.gpkg:"):
        sm.read_zones(path)
    assert sm.read_zones(f"{path}:blocks").zones[0].area.equals(EAST)


def test_damage_and_a_lost_projection_are_named(tmp_path):
    path = save(tmp_path / "z.shp", [WEST], {"name": ["a"]}, "EPSG:6677")
    path.with_suffix(".prj").unlink()
    with pytest.raises(sm.InputError, match="not in degrees, and states no CRS"):
        sm.read_zones(path)
    path.write_bytes(path.read_bytes()[:120])
    with pytest.raises(sm.InputError, match=r"z\.shp"):
        sm.read_zones(path)


def test_a_zone_written_across_180_degrees(tmp_path):
    ring = shapely.Polygon([(179.9, -17), (-179.9, -17), (-179.9, -16.9), (179.9, -16.9)])
    zones = sm.read_zones(geojson(tmp_path / "z.json", (ring, {"name": "strait"})))
    table = pd.DataFrame(
        {"station": ["in", "out"], "lon": [-179.95, 179.6], "lat": -16.95, "si": [9, 90]}
    )
    mesh = sm.Mesh.from_bbox((179.5, -17.1, 180.3, -16.8), "0.01deg")
    row = sm.summarise_zones(sm.interpolate(sm.read_observations(table), mesh), zones).iloc[0]
    area_km2 = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(ring)[0]) / 1e6
    assert (row.station, row.mapped_km2) == ("in", pytest.approx(area_km2, rel=0.01))

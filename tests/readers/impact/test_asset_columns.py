"""What multiplies a result is never guessed, and other programs' files keep their meaning."""

import json
import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from scipy import stats

import shakemesh as sm
from impact_files import assets, curves, painted, wkt

HERE = {"lon": 139.7, "lat": 35.65}
HALF = {"state": "damaged", "measure": "pga", "unit": "gal", "form": "lognormal"}
HALF |= {"median": 400, "beta": 0.5}
HAZUS = sm.read_damage_curves("hazus-buildings-beta-0.64")


def damaged(own, *rows):
    impact = sm.assess_impact(painted(pga=400), assets=own, curves=curves(*(rows or [HALF])))
    return impact.summary["damage"]["damaged"]


def saved(folder, name, text):
    (folder / name).write_text(text, "utf-8")
    return folder / name


@pytest.mark.parametrize(
    "columns",
    [
        {"number": [10, 30]},
        {"count": [10, 30], "type": "hut", "ward": "A"},
        {"number": [10, 30], "taxonomy": "hut", "street": "A", "postcode": "1"},
        {"Number": [1210, 1480], "buildings": [10, 30], "street": "A"},
        {"id": list("abcde"), "number": [6, 7, 8, 9, 10]},
    ],
)
def test_a_count_in_a_known_layout_is_read_without_a_word(columns):
    with warnings.catch_warnings(action="error"):
        assert damaged(assets(**HERE, **columns)) == pytest.approx(20)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"Number": [1210, 1480], "Street Name": "A"}, "house's number"),
        ({"number": ["12A", "14"], "type": "hut", "road": "A"}, "house's number"),
        ({"number": [101, 102, 103, 104, 105]}, "serial number"),
        ({"count": [900, 12], "vehicle": "bus"}, "nothing says what it counts"),
    ],
)
def test_a_doubtful_count_stops_until_it_is_settled(columns, said):
    table = pd.DataFrame(HERE | columns)
    with pytest.raises(sm.InputError, match=said):
        sm.read_assets(table)
    assert damaged(sm.read_assets(table, columns={"number": ""})) == pytest.approx(len(table) / 2)


def test_house_numbers_are_no_counts_unless_the_user_says_so():
    table = pd.DataFrame(HERE | {"NUMBER": [1210, 1480], "STREET": "A", "POSTCODE": "1"})
    with pytest.warns(sm.ShakemeshWarning, match="list of addresses"):
        assert damaged(sm.read_assets(table)) == pytest.approx(1)
    assert damaged(sm.read_assets(table, columns={"number": "NUMBER"})) == pytest.approx(1345)


def test_a_number_among_unknown_columns_is_told():
    with pytest.warns(sm.ShakemeshWarning, match="taken to count buildings, 40 in 2 rows"):
        assets(**HERE, number=[10, 30], ward="A")


def test_a_roughness_is_no_factor():
    table = pd.DataFrame({"wkt": [wkt((139.7, 35.6), (139.7, 35.7))], "k": 0.1})
    with pytest.warns(sm.ShakemeshWarning, match="column k is not read"):
        assert np.isnan(sm.read_assets(table).factor).all()
    assert sm.read_assets(table, columns={"factor": "k"}).factor == [0.1]
    factors = pd.DataFrame({"material": ["PE"], "k1": 0.1})
    assert sm.read_damage_curves("ala-2001", factors).factors is not None


def test_the_taxonomy_chooses_the_curve_unless_only_the_type_has_one():
    own = assets(**HERE, type=["edge"], taxonomy="viaduct")
    weak = HALF | {"median": 1}
    assert damaged(own, HALF | {"type": "viaduct"}, weak | {"type": "edge"}) == pytest.approx(0.5)
    with pytest.warns(sm.ShakemeshWarning, match="so column type chooses"):
        assert damaged(own, weak | {"type": "edge"}) == pytest.approx(1)


def test_the_summary_says_which_columns_were_used(cli, tmp_path):
    sm.write(painted(pga=400), tmp_path / "map.zarr")
    path = saved(tmp_path, "a.csv", "X,Y,Taxonomy,type,棟数,length\n139.7,35.65,W1-HC,node,3,9\n")
    arguments = "impact", tmp_path / "map.zarr", "--assets", path, "--curves", HAZUS.name
    assert "Columns of a.csv: type from Taxonomy, number from 棟数, X, Y" in cli(*arguments).stdout
    facts = json.loads(cli(*arguments, "--json").stdout)
    used = {"a.csv": {"x": "X", "y": "Y", "type": "Taxonomy", "number": "棟数"}}
    assert facts["columns_read"] == facts["asset_columns"] == used


@pytest.mark.parametrize(
    "text",
    [
        ",-,-,,-\n{}",
        "[-],[deg],[deg],[-],[no.]\n{}",
        "text,decimal degrees,decimal degrees,text,buildings\n{}",
        "{}\nTotal,279.4,71.3,,40",
    ],
)
def test_a_row_of_units_or_totals_is_no_asset(tmp_path, text):
    rows = text.format("a,139.7,35.65,hut,10\nb,139.7,35.65,hut,30")
    path = saved(tmp_path, "a.csv", f"id,lon,lat,taxonomy,number\n{rows}\n")
    assert sm.read_assets(path).number.tolist() == [10, 30]


def test_generic_headers_of_other_tables():
    readings = {"station": ["A"], **HERE, "pga": 100}
    assert len(sm.read_observations(pd.DataFrame(readings | {"depth": 2000}))) == 1  # a sensor's
    table = pd.DataFrame(readings | {"depth": 2000, "event_depth": 12, "magnitude": 6})
    assert sm.read_observations(table).hypocentres[""].depth_km == 12
    log = pd.DataFrame({"station": "A", "thickness": 6, "soil": "sand", "n": [1, 2, 3, 4, 5]})
    with pytest.raises(sm.InputError, match="does column n hold N-values"):
        sm.read_boreholes(log)
    assert sm.read_boreholes(log.assign(spt_n=8)).profiles[0].vs == pytest.approx(160)


def test_exposure_xml_inline_or_in_tables_with_their_own_headers(samples, tmp_path):
    inline = sm.read_assets(samples / "by-reader/read_assets/exposure.xml")
    assert (inline.type.tolist(), inline.number.tolist()) == (["hut", "tower"], [10, 1])
    header = saved(
        tmp_path,
        "e.xml",
        """<nrml><exposureModel><exposureFields><field oq="number" input="N_BLDG"/>
        <field oq="night" input="PEOPLE"/></exposureFields>
        <assets>a.csv b.csv</assets></exposureModel></nrml>""",
    )
    saved(tmp_path, "a.csv", "id,lon,lat,taxonomy,N_BLDG\na,139.7,35.65,hut,10")
    with pytest.raises(sm.InputError, match=r"b\.csv, which is not beside it"):
        sm.read_assets(header)
    saved(tmp_path, "b.csv", "id,N_BLDG,lat,lon,taxonomy\nb,30,35.65,139.7,hut")
    assert damaged(sm.read_assets(header)) == pytest.approx(20)


def test_a_state_of_zeros_is_unused(samples):
    own = sm.read_damage_curves(samples / "by-reader/read_damage_curves/unused-states.xml")
    main = assets(**HERE, taxonomy=["main"])
    impact = sm.assess_impact(painted(pga=0.5 * 980.665), assets=main, curves=own)
    shares = {"none": 0.5, "wet": 0, "cracked": 0, "broken": 0.5, "lost": 0}
    assert impact.summary["damage"] == pytest.approx(shares, abs=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        {"METRIC:PGA:ALPHA:GREEN": 21, "METRIC:PGA:BETA:GREEN": 0.64, "METRIC:PGA:ALPHA:RED": -1},
        {"METRIC": "pga", "METRIC:ALPHA:GREEN": 21, "METRIC:BETA:GREEN": 0.64},
    ],
)
@pytest.mark.parametrize("sigma", [0, 0.5])
def test_shakecasts_alpha_and_beta(columns, sigma):
    own = assets(**HERE, **columns, id=["a", "a"], COMPONENT=["SYSTEM", "DECK"])
    result = painted(pga=400, **({"pga_sigma": sigma} if sigma else {}))
    reached = sm.assess_impact(result, assets=own).summary["damage_or_worse"]
    expected = stats.lognorm.cdf(400, np.hypot(0.64, sigma), scale=21 * 9.80665)
    assert (reached["green"], reached["red"]) == pytest.approx((expected, 0), rel=1e-5)


def test_shakecasts_xml_and_its_hazus_codes(samples):
    own = sm.read_assets(samples / "by-reader/read_assets/facilities.xml")
    assert own.lon == pytest.approx([139.7, 139.75])
    table = sm.assess_impact(painted(pga=400, mmi=7.5), assets=own, curves=HAZUS).assets
    table = table.set_index("id")
    assert table["p_red"]["1"] == pytest.approx(stats.norm.cdf(7.5, 8, 0.6), rel=1e-4)
    slight = stats.lognorm.cdf(400, 0.64, scale=21 * 9.80665)  # ShakeCast's table, for C1LH
    assert table["p_slight_or_worse"]["2"] == pytest.approx(slight)


def raster(path, crs="EPSG:4326", step=1 / 120, unit=None):
    """10 x 10 pixels of 1,000, and their area in km² by another library."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(139.65, 35.7)
    layout = {"crs": crs, "transform": rasterio.Affine(step, 0, x, 0, -step, y)}
    with rasterio.open(path, "w", "GTiff", 10, 10, 1, dtype="float32", **layout) as file:
        file.write(np.full((10, 10), 1000, np.float32), 1)
        file.units = [unit or ""]
    ring = x + np.array([0, 0, 10, 10]) * step, y - np.array([0, 10, 10, 0]) * step
    lonlat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*ring)
    return pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*lonlat)[0] / 1e6


def people(source, **how):
    population = sm.read_population(source, **how)
    return sm.assess_impact(painted(intensity=5), population=population).summary["population"]


@pytest.mark.parametrize(
    ("name", "layout", "per_km2"),
    [
        ("jpn_pd_2020_1km.tif", {}, 1),
        ("p.tif", {"unit": "persons km-2"}, 1),
        ("p.tif", {"unit": "people/ha", "crs": "EPSG:3857", "step": 9000}, 100),
    ],
)
def test_a_density_is_multiplied_by_the_area(tmp_path, name, layout, per_km2):
    area_km2 = raster(tmp_path / name, **layout)
    assert people(tmp_path / name) == pytest.approx(1000 * per_km2 * area_km2, rel=1e-4)


def test_a_doubt_about_a_density_stops_and_asks(cli, tmp_path):
    area_km2 = raster(path := tmp_path / "density.tif")
    with pytest.raises(sm.InputError, match="--population-unit"):
        people(path)
    assert people(path, units={"population": "per pixel"}) == pytest.approx(100_000)
    sm.write(painted(intensity=5), tmp_path / "map.zarr")
    arguments = "--population", path, "--population-unit", "per-km2", "--json"
    found = json.loads(cli("impact", tmp_path / "map.zarr", *arguments).stdout)["population"]
    assert found == pytest.approx(1000 * area_km2, rel=1e-4)
    raster(path := tmp_path / "p.tif", step=1 / 2000)
    with pytest.warns(sm.ShakemeshWarning, match="If it is a density"):
        people(path)


def test_a_table_of_densities_needs_cells():
    cell = {"mesh_code": ["53393599"]}
    lon, lat = 139.7375 + np.array([0, 1, 1, 0]) / 80, 35.6583 + np.array([0, 0, 1, 1]) / 120
    area_ha = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0] / 1e4
    found = people(pd.DataFrame(cell | {"人口密度(人/ha)": 50}))
    assert found == pytest.approx(50 * area_ha, rel=1e-4)
    assert people(pd.DataFrame(cell | {"population": 7, "density": 50})) == pytest.approx(7)
    with pytest.raises(sm.InputError, match="states no area"):
        people(pd.DataFrame(cell | {"density": 50}))
    with pytest.raises(sm.InputError, match="a point has no area"):
        people(pd.DataFrame(HERE | {"density (per km2)": [50]}))

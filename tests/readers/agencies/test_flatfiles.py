import io
import shutil

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm

G = 980.665


def read(source, **options):
    return sm.read_observations(source, **options).to_dataframe().set_index("station")


def frame(text, **options):
    return pd.read_csv(io.StringIO(text), dtype=str, **options)


@pytest.mark.parametrize(
    ("name", "station", "expected"),
    [
        ("openquake-table/stations.csv", "AA1", {"pga": 0.8 * G, "sa_1.0": 0.6 * G}),
        ("gmprocess-percent-g/metrics.csv", "XX.S0.HN", {"pga": 0.5 * G, "sa_1.0": 0.4 * G}),
        (
            "nga-flatfile/flat.csv", "Alpha School",
            {"vs30": 300, "pga": 0.3 * G, "pgv": 25, "sa_0.3": 0.7 * G, "event_depth": 10},
        ),
        ("esm-flatfile/flat.csv", "AAA", {"lon": 13.1, "pga": 195, "pgv": 14.2, "sa_1.0": 120}),
        ("amps-two-row-header/amps.xlsx", "S1", {"pga": 0.1 * G, "pgv": 8, "sa_1.0": 0.09 * G}),
        ("mmi-as-jma/amps.xlsx", "5", {"mmi": 10}),
    ],
)  # fmt: skip
def test_each_layout_is_read_with_no_settings(samples, name, station, expected):
    with pytest.warns(sm.ShakemeshWarning, match="is read as"):
        table = read(samples / name)
    assert table.loc[station, list(expected)].to_dict() == pytest.approx(expected)
    assert "intensity" not in table


def test_settings_choose_columns_and_units_over_the_layout(samples):
    path = samples / "openquake-table/stations.csv"
    assert read(path, columns={"pga": "PGA_VALUE"}).pga["AA1"] == pytest.approx(0.8 * G)
    assert read(path, units={"pga": "m/s2"}).pga["AA1"] == pytest.approx(80)
    assert "Alpha" in read(path, columns={"station": "STATION_NAME"}).index


def test_felt_reports_are_counted_and_never_stop_a_map(samples):
    table = pd.read_csv(samples / "openquake-table/stations.csv")
    felt = pd.concat([table[5:].assign(STATION_ID=f"F{n}", PGA_VALUE=1.5) for n in range(20)])
    result = sm.interpolate(
        sm.read_observations(pd.concat([table, felt])),
        sm.read_points(samples / "openquake-table/p.csv"),
    )
    assert (result.attrs["stations_used"], result.attrs["stations_not_used"]) == (5, 21)


def test_openquake_components_a_repeated_header_and_unknown_vs30(tmp_path):
    (tmp_path / "s.csv").write_text(
        "STATION_ID,LONGITUDE,LATITUDE,PGA_VALUE_1,PGA_VALUE_2,PGA_VALUE_V,MMI_VALUE,VS30,"
        "STATION_ID\n"
        "A,10,45,0.1,-0.2,0.9,6.5,0,A\nB,10.1,45,0.3,,0.9,,400,B\n"
    )
    table = read(tmp_path / "s.csv")
    np.testing.assert_allclose(
        table[["pga", "mmi", "vs30"]], [[0.2 * G, 6.5, np.nan], [0.3 * G, np.nan, 400]]
    )


def test_gmprocess_2_names_its_rule_in_the_file_and_may_give_metres(tmp_path):
    text = (
        "EarthquakeId,EarthquakeTime,EarthquakeDepth,StationCode,StationLatitude,"
        'StationLongitude,"SA(T=1.0000, D=0.050)","PSA(T=1.0000, D=0.050)",'
        '"SV(T=1.0000, D=0.200)"\n'
        "e,2030-01-02T03:04:05Z,9500,A,34,-118,11,10,7\n"
    )
    (path := tmp_path / "p_default_metrics_rotd(percentile=50.0).csv").write_text(text)
    row = read(path).iloc[0]
    assert row[["event_depth", "sa_1.0", "sv_1.0"]].tolist() == pytest.approx([9.5, 0.1 * G, 7])
    assert (row.horizontal, str(row.event_time)) == ("rotd50", "2030-01-02 03:04:05+00:00")
    with pytest.raises(sm.InputError, match="vertical"):
        read(shutil.copy(path, tmp_path / "p_default_metrics_channels(component=z).csv"))


def test_geonet_has_frequencies_metres_a_second_and_the_damping_in_its_name(tmp_path):
    text = (
        "CuspID,Mw,HypLat,HypLon,StationLat,StationLon,SiteCode,f3.3333SA_LHC,f0.1333SA_LHC,PGV_LHC\n"
        "7,6,-41,174,-41.1,174.1,AAAS,0.5,0.01,0.25\n7,6,-41,174,-41.2,174.1,BBBS,0.4,-99999,0.2\n"
    )
    (path := tmp_path / "flatfile_PSA_20pc.csv").write_text(text)
    row = read(path).loc["AAAS"]
    assert row[["sa_0.3_h20", "sa_7.5_h20", "pgv"]].tolist() == pytest.approx(
        [0.5 * G, 0.01 * G, 25]
    )
    assert row.horizontal == "larger"
    with pytest.warns(sm.ShakemeshWarning, match="5 % is assumed"):
        assert "sa_0.3" in read(frame(text))


def test_a_flatfile_of_many_events_needs_one_named(samples):
    path = samples / "flatfile-many-events/flat.csv"
    with pytest.raises(sm.InputError, match=r"2 events \(101, 202\)"):
        sm.interpolate(sm.read_observations(path), sm.Mesh.from_bbox((174, -42, 175, -41), "10km"))
    np.testing.assert_allclose(read(path, event="101").pga, np.array([0.5, 0.4, 0.3]) * G)


def test_esm_without_rotd_with_boreholes_and_with_one_code_twice():
    observations = sm.read_observations(frame(
        "event_id;network_code;station_code;sensor_depth_m;st_latitude;st_longitude;U_pga;V_pga;rotD50_pga\n"
        "e;IT;A;0;42;13;-40;90;\ne;IV;A;0;42.5;13;10;10;11\ne;IT;B;80;42;13.2;5;5;5\n", sep=";",
    ))  # fmt: skip
    assert dict(zip(observations.station, observations.values[:, 0], strict=True)) == pytest.approx(
        {"A (IT)": 60, "A (IV)": 11}
    )
    assert "geometric mean" in next(iter(observations.remarks.values()))
    assert "borehole" in observations.set_aside[0].reason


def test_the_workbook_takes_the_larger_horizontal_and_heeds_flags(tmp_path):
    (tmp_path / "amps.csv").write_text(
        "Reference,made up\nSTATION,LAT,LON,NETID,FLAG,H1,,H2,,Z,\n,,,,,PGA,PGV,PGA,PGV,PGA,PGV\n"
        "A,34,-118,XX,0,10,8,20,4,90,90\nB,34,-118.1,XX,G,10,8,20,4,1,1\n"
    )
    table = read(tmp_path / "amps.csv")
    assert table[["pga", "pgv"]].to_dict("index") == {
        "A": pytest.approx({"pga": 0.2 * G, "pgv": 8})
    }


def test_a_catalogue_may_span_the_world(samples):
    here = pd.read_csv(samples / "nga-flatfile/flat.csv")
    there = here.assign(EQID=2, **{"Hypocenter Longitude (deg)": 30, "Station Longitude": 30.1})
    many = [here.assign(EQID=n) for n in range(3, 9)]
    assert not sm.read_observations(pd.concat([*many, there])).set_aside


def test_a_header_may_come_twice_if_its_columns_agree(tmp_path):
    (path := tmp_path / "s.csv").write_text("id,pga,lat,lon,id\nA1,300,35,135,A1\n")
    assert read(path).pga.to_dict() == {"A1": 300}
    path.write_text("id,pga,lat,lon,pga\nA1,300,35,135,200\n")
    with pytest.raises(sm.InputError, match="two columns are called 'pga', and they differ"):
        read(path)


def test_a_network_code_alone_does_not_make_a_table_shakemaps():
    start = "station,lat,lon,netid"
    assert read(frame(f"{start},pga\nA,35,139,K,85")).pga.item() == 85
    assert read(frame(f"{start},intensity,si\nA,35,139,K,4.5,18")).intensity.item() == 4.5


def test_a_vertical_sheet_is_refused(tmp_path):
    table = frame("EarthquakeId,StationCode,StationLatitude,StationLongitude,PGA\ne,A,34,-118,9")
    table.to_excel(tmp_path / "metrics.xlsx", sheet_name="Z", index=False)
    with pytest.raises(sm.InputError, match="vertical"):
        read(tmp_path / "metrics.xlsx", sheet="Z")


@pytest.mark.parametrize(
    ("header", "cell", "measure", "value"),
    [("Intensity (MMI)", "VII-VIII", "mmi", 7.5), ("震度", "D", "intensity", 6.25)],
)
def test_classes_as_catalogues_write_them(header, cell, measure, value):
    assert read(frame(f"station,lat,lon,{header}\nA,35,139,{cell}"))[measure].item() == value

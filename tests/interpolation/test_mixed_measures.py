"""Every station informs each measure that follows from what it sent, and only around itself."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shakemesh as sm
from shakemesh.core.measures.completion import complete, rough_strength
from shakemesh.core.measures.table import Column
from shakemesh.interpolation.options import Options
from shakemesh.interpolation.state import MapState
from twin import (
    KANTO,
    QUAKE,
    SV,
    TOKYO,
    calibrated,
    catalogue,
    idw,
    mapped,
    network,
    points,
    shaken,
    site_truth,
    weights,
)

MESH = sm.Mesh.from_bbox(TOKYO, "jis-1km")
FOUR = ["si", "pgv", "intensity", "mmi"]
LACKING, MEASURED, ESTIMATED = 0, 1, 2
STRONG_PGV = pd.DataFrame(
    {
        "station": list("abcde"),
        "lon": [139.70, 139.82, 139.64, 139.75, 139.9],
        "lat": [35.69, 35.66, 35.60, 35.62, 35.75],
        "pgv": [90, 95, 88, 91, np.nan],
        "si": [np.nan] * 4 + [20],
    }
)


def by_the_relations(pgv):
    """All four measures of motions above MMI 2, as published."""
    mmi = np.maximum(3.78 + 1.47 * np.log10(pgv), 2.89 + 3.16 * np.log10(pgv))
    intensity = 2.39 + 1.92 * np.log10(1.18 * pgv)
    return {"si": 1.18 * pgv, "pgv": pgv, "intensity": intensity, "mmi": mmi}


def each_in_one(table, measures):
    """The stations take turns at the measures."""
    whole = by_the_relations(table.pgv)
    turn = np.arange(len(table)) % len(measures)
    sent = {name: whole[name].where(turn == index) for index, name in enumerate(measures)}
    return table.drop(columns="pgv").assign(**sent)


def completed(row, name):
    values = np.array([list(row.values())], float)
    value, is_estimate = complete([Column.parse(key) for key in row], values, Column.parse(name))
    return value.item(), is_estimate.item()


@pytest.mark.parametrize("sent", FOUR)
@pytest.mark.parametrize("pgv", [0.5, 4.0, 90.0])
def test_each_of_the_four_gives_the_others(sent, pgv):
    truth = by_the_relations(pgv)
    station = STRONG_PGV[["station", "lon", "lat"]][:1].assign(**{sent: truth[sent]})
    result = mapped(station, MESH, measures=FOUR)
    for name in FOUR:
        assert completed({sent: truth[sent]}, name) == (pytest.approx(truth[name]), name != sent)
        np.testing.assert_allclose(result[name], truth[name], rtol=1e-5)
        assert result[name].attrs.get("estimated_from", name) == sent


def test_pga_gives_only_mmi_and_an_intensity_adds_nothing_unasked():
    assert completed({"pga": 100}, "mmi") == (pytest.approx(5.8), True)
    assert np.isnan([completed({"pga": 100}, name)[0] for name in FOUR[:3]]).all()
    assert not {"si", "pgv", "mmi"} & set(mapped(network(5, ["intensity"]), MESH))


def test_strong_pgv_stations_are_in_the_si_map():
    result = mapped(STRONG_PGV, points(STRONG_PGV.lon, STRONG_PGV.lat))
    expected = [106.2, 112.1, 103.84, 107.38, 20]
    np.testing.assert_allclose(result.station_si, expected, rtol=1e-6)
    np.testing.assert_allclose(result.si, expected, rtol=1e-5)
    assert result.station_si_basis.values.tolist() == [ESTIMATED] * 4 + [MEASURED]
    assert result.station_si_basis.flag_meanings == "lacking measured estimated"
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("neighbours", [3, 8, None])
def test_a_mixed_network_is_mapped_like_a_uniform_one(neighbours):
    table = network(60, ["pgv"]).assign(pgv=lambda table: table.pgv + 4)
    result = mapped(each_in_one(table, FOUR), MESH, neighbours=neighbours)
    for name, expected in by_the_relations(idw(table, "pgv", *MESH.lonlat(), neighbours)).items():
        np.testing.assert_allclose(result[name], expected, rtol=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_distance_km": 1.0},
        {"space": "linear"},
        {"method": "kriging", "include": [f"S{index:04d}" for index in range(40)]},
    ],
)
def test_on_a_station_every_measure_is_that_stations_own(options):
    table = each_in_one(network(40, ["pgv"], vs30=True), FOUR)
    table.loc[::5, FOUR] = np.nan
    table.loc[::5, "pga"] = 300
    result = mapped(table, points(table.lon, table.lat, vs30=table.vs30), **options)
    for name in FOUR:
        has_it = result[f"station_{name}_basis"].values != LACKING
        assert has_it.sum() == (40 if name == "mmi" else 32)
        np.testing.assert_allclose(
            result[name].values[has_it], result[f"station_{name}"].values[has_it], rtol=1e-5
        )


def test_a_stations_values_do_not_depend_on_the_others():
    rng = np.random.default_rng(0)
    names = [*FOUR, "pga", "sv_0.05", *SV, "sv_4"]
    columns = [Column.parse(name) for name in names]
    is_sent = rng.random((150, len(names))) < rng.choice([0.1, 0.5, 0.95], (150, 1))
    values = np.where(is_sent, rng.uniform(1, 7, is_sent.shape), np.nan)
    rows = [pd.Series(row, names).dropna().to_dict() for row in values]
    for name in (*FOUR, "sv_0.1", "sv_1.0"):
        together = complete(columns, values, Column.parse(name))
        alone = [completed(row, name) for row in rows]
        np.testing.assert_allclose(together, np.transpose(alone), rtol=1e-12)


@pytest.mark.parametrize("first", range(1, 13))
def test_exactly_half_of_a_spectrum_gives_si_and_less_does_not(first):
    half = dict.fromkeys(SV[first : first + 12], 5.0)
    assert completed(half, "si") == (pytest.approx(5, rel=0.05), True)
    assert np.isnan(completed(dict.fromkeys(SV[first : first + 11], 5.0), "si")[0])


@pytest.mark.parametrize("other", ["si", "intensity", "mmi"])
@pytest.mark.parametrize("case", ["vs30", "linear", "nonlinear", "site model", "trend", "kriging"])
def test_one_far_station_in_another_measure_leaves_the_map_as_it_was(case, other):
    table = shaken(120, vs30=True)
    far = table.lon.idxmax()
    options = {
        "vs30": lambda: {},
        "linear": lambda: {"space": "linear"},
        "nonlinear": lambda: {"nonlinear": True},
        "site model": lambda: {"site": calibrated(catalogue(table, site_truth(table)))},
        "trend": lambda: {"earthquake": QUAKE},
        "kriging": lambda: {"method": "kriging"},
    }[case]()
    changed = table.copy()
    changed.loc[far, other] = by_the_relations(table.pgv[far])[other]
    changed.loc[far, "pgv"] = np.nan
    west = sm.Mesh.from_bbox((*KANTO[:2], 139.9, KANTO[3]), "5km")
    before, after = (
        mapped(each, west, measures=FOUR, uncertainty=True, **options) for each in (table, changed)
    )
    # A trend and a covariance are fitted to all of the event's columns together.
    tolerance = 0.02 if case in ("trend", "kriging") else 1e-5
    for name in FOUR:
        np.testing.assert_allclose(after[name], before[name], rtol=tolerance)
        np.testing.assert_allclose(after[f"{name}_sigma"], before[f"{name}_sigma"], tolerance * 2)


def test_a_station_without_a_spectrum_gives_its_level_to_the_shape_around():
    table = network(40)
    shape = np.linspace(0.5, 1.5, 25)
    has_spectrum = np.arange(40) % 3 == 0
    table[SV] = np.where(has_spectrum[:, None], np.outer(table.si, shape), np.nan)
    result = mapped(table, MESH)
    expected = shape[:, None, None] * idw(table, "si", *MESH.lonlat())
    np.testing.assert_allclose(result.sv, expected, rtol=2e-5)
    assert (result.station_sv_basis == np.where(has_spectrum, MEASURED, ESTIMATED)).all()
    own_si = np.trapezoid(result.station_sv, dx=0.1, axis=0) / 2.4
    np.testing.assert_allclose(own_si, table.si, rtol=2e-3)


def test_a_coarse_spectrum_counts_beside_fine_ones():
    table = network(20, ()).assign(**dict.fromkeys(SV, 5.0))
    table.loc[0, SV] = np.nan
    table.loc[0, SV[::6]] = 80.0
    result = mapped(table, points(table.lon, table.lat))
    np.testing.assert_allclose(result.si, [80] + [5] * 19, rtol=1e-5)
    assert (result.station_si_basis == MEASURED).all()


@pytest.mark.parametrize("on_mesh", [True, False])
def test_sigma_has_the_conversion_where_estimates_carry_the_weight(on_mesh):
    table = network(50, ["pgv"])
    target = MESH if on_mesh else points(*(x.ravel() for x in MESH.lonlat()))
    is_meter = np.arange(50) % 3 == 0
    truth = by_the_relations(table.pgv)
    uniform = table.drop(columns="pgv").assign(si=truth["si"])
    mixed = uniform.assign(si=uniform.si.mask(is_meter), intensity=truth["intensity"][is_meter])
    sigmas = [
        mapped(x, target, uncertainty=True, measures=["si"]).si_sigma for x in (uniform, mixed)
    ]
    share = weights(*MESH.lonlat(), table, 8) @ is_meter
    added = (sigmas[1] ** 2 - sigmas[0] ** 2).values.ravel()
    np.testing.assert_allclose(added, share * (0.21 * np.log(10) / 1.92) ** 2, atol=1e-4)


def test_strong_stations_that_cannot_inform_a_measure_are_named():
    table = STRONG_PGV.drop(columns="pgv").assign(pga=[900, 950, 880, 3, np.nan])
    with pytest.warns(
        sm.ShakemeshWarning, match="strong stations lack.* si, intensity at b, a, c$"
    ):
        result = mapped(table, MESH)
    assert result.station_si_basis.values.tolist() == [LACKING] * 4 + [MEASURED]
    assert "strong" not in mapped(table.assign(pga=table.pga / 100), MESH, measures=["si"]).warnings


def test_an_odd_station_is_judged_against_neighbours_in_other_measures():
    table = network(30, ()).assign(pgv=np.linspace(18, 22, 30))
    table.loc[:1, "pgv"] = np.nan
    table.loc[:1, "si"] = [0.01, 400]
    result = mapped(table, MESH)
    status = dict(zip(result.station.values, result.station_status.values, strict=True))
    assert (status.pop("S0000"), status.pop("S0001")) == ("dropped", "suspect")
    assert set(status.values()) == {"used"}


def test_rough_strength_ranks_real_records_whatever_was_sent(data):
    table = pd.read_csv(data / "tables/iwate-2024.csv").query("si > 2")
    for name in ("pga", "psi", "intensity", "sv_0.3", "sv_1"):
        strength = rough_strength([Column.parse(name)], table[[name]].to_numpy())
        assert 0.5 < np.median(strength / table.si) < 2.5
    assert np.isnan(rough_strength([Column("duration_p")], np.ones((1, 1)))).all()


def test_an_engine_maps_more_on_request_under_the_same_settings():
    mmi = Column("mmi")
    readings = sm.read_observations(STRONG_PGV)
    engine = MapState(MESH, Options())
    engine.update(readings)
    before = engine.snapshot()
    engine.also_map([mmi, Column("psi")])
    after = engine.snapshot()
    xr.testing.assert_identical(after[list(before)], before)
    assert json.loads(after.settings)["measures"] is None
    view = engine.view()
    assert view.is_estimate(mmi)
    assert not view.is_estimate(Column("si"))
    assert view.is_estimated(Column("si")).tolist() == (view.stations.station != "e").tolist()
    assert view.mapped(mmi)[1].max() == pytest.approx(2.89 + 3.16 * np.log10(95))
    assert view.mapped(Column("psi")) is None


def test_a_threshold_in_si_asks_for_its_estimate(cli):
    network(5, ()).assign(intensity=6.0).to_csv("s.csv", index=False)
    pd.DataFrame({"lon": [139.7], "lat": 35.7}).to_csv("p.csv", index=False)
    cli("map s.csv --at p.csv --threshold si=60 -o out.csv")
    found = pd.read_csv("out.csv").iloc[0]
    assert (found.verdict, round(found.si)) == ("exceeded", 76)


def test_the_summary_the_table_and_the_report_count_the_estimates(cli, tmp_path):
    STRONG_PGV.to_csv("s.csv", index=False)
    said = cli("map s.csv --cell 2km -o cells.csv -o report.html -o m.nc").output
    assert "cm/s; 4 of 5 readings are estimates" in said
    assert pd.read_csv("cells.csv").estimated[0].startswith("si at 4 of 5 stations; pgv at 1 of 5")
    page = (tmp_path / "report.html").read_text()
    assert "Estimates from other measures: 4 of 5 readings." in page
    assert page.count(">≈1") == 5  # four of SI, and one of PGV
    with xr.open_dataset("m.nc") as stored:
        assert stored.station_pgv_basis.values.tolist() == [MEASURED] * 4 + [ESTIMATED]


def test_validation_scores_only_what_was_measured():
    table = each_in_one(network(40, ["pgv"]), FOUR)
    scores = sm.validate(sm.read_observations(table)).scores
    assert set(scores.records) == {10}

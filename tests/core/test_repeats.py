"""A station that comes more than once for one event."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from record_files import knet_files, shaking
from twin import network, points

AROUND = network(12, ()).assign(pga=np.linspace(80, 120, 12), pgv=np.linspace(8, 12, 12))


def twin_row(**values):
    return pd.DataFrame([{"station": "T", "lon": 139.7, "lat": 35.67} | values])


def row_of_t(*lists):
    table = sm.read_observations(list(lists)).to_dataframe()
    (row,) = table[table.station == "T"].to_dict("records")
    return row


def test_a_quick_and_a_reviewed_list_keep_their_strongest_station(samples):
    observations = sm.read_observations(samples / "two-lists-one-station")
    result = sm.interpolate(observations, points([20], [40]))
    assert result.pga.item() == pytest.approx(0.07 * 980.665)
    assert result.stations_used == 10


def test_rows_that_roughly_agree_are_joined_in_any_order():
    lists = [
        twin_row(pga=100, pgv=11, vs30=300),
        twin_row(pga=130, pgv=9, lon=139.703, vs30=310),
        twin_row(si=12, lat=35.66),
    ]
    rows = [row_of_t(AROUND, *order) for order in permutations(lists)]
    assert all(row == rows[0] for row in rows)
    assert [rows[0][name] for name in ("pga", "pgv", "si", "vs30")] == [130, 11, 12, 300]


@pytest.mark.parametrize("wrong", [1.0, 40.0, 300.0, 9000.0])
@pytest.mark.parametrize("step", [1, -1])
def test_of_two_that_differ_the_neighbours_choose_and_it_is_named(wrong, step):
    lists = [AROUND, twin_row(pga=105), twin_row(pga=wrong)][::step]
    with pytest.warns(sm.ShakemeshWarning) as caught:
        result = sm.interpolate(sm.read_observations(lists), points([139.7], [35.67]))
    said = f"nearer to its neighbours: pga is 105 here, and {wrong:g} in"
    assert any("station T" in str(x.message) and said in str(x.message) for x in caught)
    assert result.pga.item() == pytest.approx(105)
    rows = result.sel(station="T")
    assert rows.station_status.values.tolist() == ["used", "set aside"]
    assert said in rows.station_reason.values[0]


def test_of_three_lists_the_two_that_agree_are_joined_if_the_neighbours_bear_them_out():
    lists = [twin_row(pga=100), twin_row(pga=110, pgv=10), twin_row(pga=900, pgv=90)]
    for order in permutations(lists):
        row = row_of_t(AROUND, *order)
        assert (row["pga"], row["pgv"]) == (110, 10)


def test_lists_in_different_measures_are_compared_by_their_estimates():
    row = row_of_t(AROUND, twin_row(intensity=1.0), twin_row(si=13))
    assert row["si"] == 13
    assert "intensity" not in row
    assert row_of_t(AROUND, twin_row(intensity=4.5), twin_row(si=13))["intensity"] == 4.5


def test_with_no_neighbour_the_stronger_stands():
    assert row_of_t(twin_row(pga=5), twin_row(pga=500))["pga"] == 500


def test_of_two_places_the_one_whose_neighbours_agree_stands():
    weak = AROUND.assign(station="W" + AROUND.station, lon=AROUND.lon + 1, pga=2.0, pgv=0.2)
    assert row_of_t(AROUND, weak, twin_row(pga=99, lon=140.7), twin_row(pga=99))["lon"] == 139.7


def test_only_its_own_event_bears_witness():
    events = [AROUND.assign(event="a"), AROUND.assign(event="b", pga=2.0)]
    rows = [twin_row(event="b", pga=pga) for pga in (30, 2.5)]
    assert row_of_t(*events, *rows)["pga"] == 2.5


def test_two_earthquakes_in_one_table_are_not_mixed():
    other = AROUND[:9].assign(pga=AROUND.pga / 10, pgv=AROUND.pgv / 10)
    with pytest.raises(sm.InputError, match=r"most rows are set aside.*several earthquakes"):
        sm.interpolate(sm.read_observations([AROUND, other]), points([139.7], [35.67]))


def test_lists_that_differ_only_at_a_long_period_lose_no_station():
    reviewed = network(12, ["pga", "pgv", "sa_0.3", "sa_3.0"])
    quick = reviewed.assign(**{"sa_3.0": reviewed["sa_3.0"] * 3})  # not yet filtered
    observations = sm.read_observations(pd.concat([quick, reviewed]))
    assert sorted(observations.station) == list(reviewed.station)
    assert len(observations.remarks) == 12


def test_a_station_list_may_give_a_position_twice_to_different_digits():
    listed = pd.concat([twin_row(), twin_row(lon=139.7004, vs30=250)])
    readings = pd.DataFrame({"station": ["T"], "si": 3.0})
    found = sm.read_observations(readings, stations=listed)
    assert (found.lon.item(), found.vs30.item()) == (139.7, 250)


def test_two_processings_of_an_accelerogram_are_joined(tmp_path):
    for name, peak_gal in (("quick", 80), ("reviewed", 84)):
        (tmp_path / name).mkdir()
        for file, content in knet_files("TKY001", shaking(peak_gal=peak_gal)).items():
            (tmp_path / name / file).write_bytes(content)
    both, reviewed = (sm.read_observations(path) for path in (tmp_path, tmp_path / "reviewed"))
    np.testing.assert_allclose(both.values, reviewed.values, rtol=0.01)
    assert "joined" in both.set_aside[0].reason

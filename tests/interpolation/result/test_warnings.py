"""A map that would look right, and is not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from twin import TOKYO, mapped, network

MESH = sm.Mesh.from_bbox(TOKYO, "jis-1km")
TABLE = network(12, ()).assign(pga=np.linspace(50, 270, 12))


def test_losing_the_strong_rows_stops_the_map():
    cells = [*TABLE.pga[:9], ">500", "612 (clipped)", "500+"]
    observations = sm.read_observations(TABLE.assign(pga=cells))
    with pytest.raises(sm.InputError, match=r"3 strongest rows are set aside.*'>500'"):
        sm.interpolate(observations, MESH)
    assert sm.interpolate(observations, MESH, exclude=list(TABLE.station[9:])).pga.max() < 220
    allowed = sm.read_observations(TABLE.assign(pga=cells), allow_set_aside=True)
    assert sm.interpolate(allowed, MESH).attrs["stations_not_used"] == 3


def test_losing_the_strongest_one_warns_and_a_weak_one_does_not():
    with pytest.warns(sm.ShakemeshWarning, match="too low at S0011"):
        mapped(TABLE.assign(pga=[*TABLE.pga[:11], 900], lat=[*TABLE.lat[:11], None]), MESH)
    observations = sm.read_observations(TABLE.assign(lat=[None, None, None, *TABLE.lat[3:]]))
    with warnings.catch_warnings(action="error"):
        sm.interpolate(observations, MESH)


def test_merged_earthquakes_stop_the_map_and_their_column_is_named(cli):
    parts = [TABLE[n:].assign(quake_no=n, pga=TABLE.pga / (1 + n)) for n in range(3)]
    pd.concat(parts).to_csv("flat.csv", index=False)
    said = cli("map flat.csv -o m.csv", code=2).output
    assert "most rows are set aside" in said
    assert "--column event=quake_no" in said
    cli("map flat.csv --column event=quake_no --event 0 --cell 1km -o m.csv")


def test_a_stations_own_updates_are_no_loss():
    times = pd.date_range("2030-01-02", periods=4, freq="s")
    assert (
        mapped(pd.concat([TABLE.assign(time=t) for t in times]), MESH).attrs["stations_used"] == 12
    )


def test_shore_pixels_blended_with_the_sea_have_no_value(samples):
    folder, mesh = (
        samples / "vs30-coast-fringe",
        sm.Mesh.from_bbox((170, -45.03, 170.05, -45), "0.01deg"),
    )
    with pytest.warns(sm.ShakemeshWarning, match="blended with the sea.*lon 170.035"):
        result = mapped(
            pd.read_csv(folder / "stations.csv"), mesh, vs30=sm.read_vs30(folder / "vs30.asc")
        )
    assert result.pgv[:, 3:].isnull().all()
    assert 79.9 < result.pgv[:, :3].min() < result.pgv.max() < 150


@pytest.mark.parametrize("scheduler", ["", "blocks"])
def test_a_map_far_above_its_readings_warns_with_place_and_cause(cli, monkeypatch, scheduler):
    if scheduler:
        monkeypatch.setattr("shakemesh.interpolation.tiling.blocks._IN_MEMORY_BYTES", 0)
    ground = np.full((4, 5), 800)
    ground[1, 3] = 110
    header = "ncols 5\nnrows 4\nxllcorner 170\nyllcorner -45.04\ncellsize 0.01"
    np.savetxt("vs30.asc", ground, "%d", header=header, comments="")
    pd.DataFrame(
        {"station": ["A", "B"], "lon": 170.005, "lat": [-45.005, -45.035], "pgv": 90}
    ).to_csv("s.csv")
    said = cli(
        "map s.csv --vs30 vs30.asc --bbox 170,-45.04,170.05,-45 --cell 0.01deg -o m.zarr"
    ).output
    factor = (110 / 800) ** -0.852
    assert re.search(
        rf"lon 170.0350, lat -45.0150, pgv of {90 * factor:.0f} is {factor:.2f} times higher.*"
        "Vs30 there is 110 m/s against their 800",
        said,
    )


def test_a_gap_counts_the_stations_that_lack_it(samples):
    table = pd.read_csv(samples / "gap-warning/stations.csv")
    with pytest.warns(sm.ShakemeshWarning, match=r"pgv \(lacking at 1 of 10 stations"):
        mapped(table, sm.read_points(table))

import warnings

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from twin import network

EVENTS = {"kumamoto-2016": 7.0, "northridge-1994": 6.7, "napa-2014": 6.0, "kaikoura-2016": 7.8}


def warnings_of(table, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sm.read_observations(table, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_percent_g_beside_a_strong_pgv_is_doubted(samples):
    table = pd.read_csv(samples / "gmprocess-percent-g/metrics.csv").drop(columns="EarthquakeId")
    assert "pga / pgv is typically 1.43" in warnings_of(table)
    assert "unit" not in warnings_of(table, units={"pga": "%g", "sa": "%g"})


@pytest.mark.parametrize("event", EVENTS)
def test_a_lone_column_is_tested_against_magnitude_and_distance(data, event):
    table = pd.read_csv(data / "earthquakes" / event / "stations.csv")
    table = table[["station", "lon", "lat", "pga", "rrup_km"]].assign(magnitude=EVENTS[event])
    assert "unit" not in warnings_of(table)
    assert "--unit pga=g" in warnings_of(table.assign(pga=table.pga / 980.665))
    assert "--unit pga=m/s2" in warnings_of(table.assign(pga=table.pga / 100))


@pytest.mark.parametrize("name", ["iwate-2024", "kanto-spectra", "los-angeles-2019", "napa"])
def test_sound_tables_raise_no_doubt(data, name):
    assert warnings_of(data / f"tables/{name}.csv") == ""


def test_a_threshold_that_another_unit_would_reach_is_doubted():
    table = network(5, ()).assign(pga=[0.8, 0.5, 0.4, 0.2, 0.1])
    points = sm.read_points(table[["lon", "lat"]])
    with pytest.warns(sm.ShakemeshWarning, match="verdicts are wrong: .* --unit pga=g"):
        sm.with_verdicts(sm.interpolate(sm.read_observations(table), points), points, ["pga=400"])
    stated = sm.read_observations(table.rename(columns={"pga": "PGA (gal)"}))
    with warnings.catch_warnings(action="error"):
        sm.with_verdicts(sm.interpolate(stated, points), points, ["pga=400"])


def test_jma_classes_are_read_and_labelled(samples, cli):
    folder = samples / "jma-classes"
    points = sm.read_points(folder / "p.csv")
    cli("measure -o table.csv", folder / "shindo.csv")
    for source in (folder / "shindo.csv", "table.csv"):
        result = sm.interpolate(sm.read_observations(source), points)
        assert (result.intensity.item(), result.attrs["stations_used"]) == pytest.approx((6.25, 7))
        assert "classes" in result.intensity.attrs["long_name"]
    for threshold, verdict in (("6+", "exceeded"), ("7", "below")):
        assert sm.with_verdicts(result, points, [f"intensity={threshold}"]).verdict == verdict


def test_every_spelling_of_a_class():
    cells = ["5弱", "５強", "震度6強", "6-", "5 lower", "震度 4", "7", "6＋"]
    observations = sm.read_observations(network(8, ()).assign(intensity=cells))
    np.testing.assert_array_equal(
        sm.waveforms.intensity_class(observations.values[:, 0]),
        ["5-", "5+", "6+", "6-", "5-", "4", "7", "6+"],
    )


def test_instrumental_intensity_comes_before_the_class_beside_it():
    observations = sm.read_observations(
        network(2, ()).assign(震度=["5弱", "4"], 計測震度=[4.6, 4.1])
    )
    assert (observations.values[:, 0].tolist(), observations.has_classes) == ([4.6, 4.1], False)

import numpy as np
import pandas as pd
import pytest

from shakemesh.core.measures.table import Column
from shakemesh.earthquake import attenuation
from shakemesh.earthquake.earthquake import Earthquake
from shakemesh.earthquake.rupture import median_size_km
from shakemesh.earthquake.trend import predictors, published_trend


def checks(data, name):
    table = pd.read_csv(data / f"relations/check_{name}.csv", dtype={"measure": str})
    table = table.replace({"interface": "interplate", "jma": "intensity"})
    assert len(table) > 5
    return table


def measure_of(row):
    return float(row.measure) if row.measure[0].isdigit() else row.measure


def test_the_published_examples():
    quake = Earthquake(7, "crustal", depth_km=10)
    assert np.exp(attenuation.si_midorikawa("pga", quake, 50)) == pytest.approx(149.413, 1e-5)
    assert np.exp(attenuation.morikawa_fujiwara(1.0, quake, 5, 350)) == pytest.approx(1169.78, 1e-5)
    quake = Earthquake(7.5, "crustal", rake=0)
    assert np.exp(attenuation.boore("pga", quake, 20, 180)) == pytest.approx(248.704, 1e-5)


def test_si_and_midorikawa_against_openquake(data):
    for row in checks(data, "sm1999").itertuples():
        quake = Earthquake(row.mag, row.kind, depth_km=row.depth_km)
        found = np.exp(attenuation.si_midorikawa(row.measure, quake, row.rrup_km))
        assert found == pytest.approx(row.openquake, 1e-4)


def test_morikawa_and_fujiwara_against_openquake(data):
    deep = pd.read_csv(data / "relations/mf2013.csv", dtype={"measure": str})
    deep = {measure_of(row): row for row in deep.replace("jma", "intensity").itertuples()}
    for row in checks(data, "mf2013").itertuples():
        c, quake = deep[measure_of(row)], Earthquake(row.mag, row.kind)
        y = attenuation.morikawa_fujiwara(measure_of(row), quake, row.rrup_km, row.vs30) / np.log(
            10
        )
        y += c.pd * np.log10(max(row.d1400_m, c.Dlmin) / 300)
        assert (2 * y if row.measure == "intensity" else 10**y) == pytest.approx(
            row.openquake, 1e-4
        )


def test_boore_against_pygmm(data):
    for row in checks(data, "bssa14").query("region == 'global'").itertuples():
        quake = Earthquake(row.mag, "crustal", rake=row.rake)
        found = np.exp(attenuation.boore(measure_of(row), quake, row.rjb_km, row.vs30))
        assert found == pytest.approx(row.pygmm, 1e-4)


def test_sizes(data):
    for row in checks(data, "size").itertuples():
        assert median_size_km(row.kind, row.mag) == pytest.approx(
            (row.length_km, row.width_km), 1e-4
        )


@pytest.mark.parametrize("name", ["pga", "pgv", "intensity", "sa_0.3", "sv_2.5", "power"])
@pytest.mark.parametrize(
    ("magnitude", "kind", "top_km"),
    [(4.5, "crustal", 5), (7.2, "crustal", 1), (9, "interplate", 10), (7, "intraslab", 60)],
)
def test_the_shared_predictors_follow_the_relations(name, magnitude, kind, top_km):
    quake, column = Earthquake(magnitude, kind, depth_km=top_km + 8), Column.parse(name)
    # Beside the top edge, and over parts of the rupture that lie up to 15 km deeper.
    rjb_km = np.tile(np.append(0, np.geomspace(1, 500, 76)), 3)
    rrup_km = np.hypot(rjb_km, top_km + np.repeat([0, 7, 15], 77))
    design = predictors(rrup_km**2, 0 * rrup_km, rjb_km**2)
    trend = design @ published_trend(column, quake, top_km, 400)
    expected = attenuation.ln_median(column, quake, rrup_km, rjb_km, 400)
    assert np.abs(trend - expected)[rrup_km > 2].max() < (0.08 if name == "power" else 0.04)

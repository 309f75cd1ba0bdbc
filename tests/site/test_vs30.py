import numpy as np
import pandas as pd
import pytest

from twin import mapped, points


def amplification(column, station_vs30, point_vs30, **options):
    table = pd.DataFrame(
        {"station": ["A"], "lon": 139.0, "lat": 35.0, "vs30": station_vs30, column: 2.0}
    )
    result = mapped(table, points([139.1], [35.0], vs30=point_vs30), **options)
    return result[column.split("_0")[0].split("_1")[0]].item(), result


@pytest.mark.parametrize(
    ("column", "exponent"),
    [
        ("si", -0.852),
        ("pgv", -0.852),
        ("psi", -0.771),
        ("pga", -0.5514),
        ("sa_1.0", -0.9264),
        ("sv_0.5", -0.9094),
        (f"sa_{np.sqrt(0.2 * 0.22)}", (-0.6831 - 0.7184) / 2),
        ("duration_p", 0),
    ],
)
@pytest.mark.parametrize("options", [{}, {"space": "linear"}, {"vref_m_s": 600}])
def test_published_power_laws(column, exponent, options):
    assert amplification(column, 500, 200, **options)[0] == pytest.approx(2 * 0.4**exponent, 1e-5)


@pytest.mark.parametrize("space", ["log", "linear"])
def test_intensity_is_added_and_stops_at_1200(space):
    expected = 2 - 1.513 * np.log10(1200 / 300)
    assert amplification("intensity", 300, 1400, space=space)[0] == pytest.approx(expected, 1e-5)


def test_vs30_is_clamped_and_counted():
    value, result = amplification("pgv", 2000, 60)
    assert value == pytest.approx(2 * (100 / 1500) ** -0.852, 1e-5)
    assert (result.attrs["clamped_cells"], result.attrs["clamped_stations"]) == (1, 1)


def test_a_period_beyond_the_fit_is_said():
    with pytest.warns(match=r"fitted from 0.05 to 5 s.*sa_10"):
        assert amplification("sa_10", 400, 200)[0] == pytest.approx(2 * 0.5**-0.5861, 1e-5)

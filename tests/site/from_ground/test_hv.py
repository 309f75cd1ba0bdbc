import re
import warnings

import numpy as np
import pytest

import shakemesh as sm
from shakemesh import site

KNOWN = site.Curve([0.1, 0.5, 1, 2, 3, 5, 20], [1, 3, 12, 4, 7, 2, 1])


def noise(peak_hz=2.0, seconds=900):
    """50 Hz, with horizontals that resonate to five times the vertical."""
    white = np.random.default_rng(1).normal(size=(3, 50 * seconds))
    f = np.fft.rfftfreq(white.shape[1], 0.02)
    gain = 1 + 4 * np.exp(-(np.log(np.maximum(f, 1e-9) / peak_hz) ** 2) / 0.18)
    return np.vstack([np.fft.irfft(np.fft.rfft(white[:2]) * gain), white[2]])


def test_hv_agrees_with_geopsy(data):
    record = sm.read_microtremor(data / "microtremor/UT.STN11.A2_C50.miniseed")
    usual = site.hv_ratio(record.components, record.step_s)
    assert usual.peak_hz == pytest.approx(0.7076, rel=0.03)
    assert usual.peak == pytest.approx(4.337, rel=0.05)
    alike = site.hv_ratio(record.components, record.step_s, band_hz=(0.3, 40), transient_ratio=None)
    f, mean, _, high = np.loadtxt(data / "microtremor/UT_STN11_c050.hv").T
    assert len(alike.windows) == 30
    assert (alike.peak_hz, alike.peak) == pytest.approx((0.7076, 4.337), rel=0.01)
    assert alike.ratio == pytest.approx(np.interp(alike.frequency_hz, f, mean), rel=0.03)
    assert alike.peak_ln_scatter == pytest.approx(np.log(high / mean)[mean.argmax()], rel=0.05)


def test_hv_finds_a_known_resonance_despite_transients_and_gaps():
    record = noise()
    record[:2, 4000:4100] += 300 * np.sin(2 * np.pi * 7 * np.arange(100) / 50)
    record[2, 10_000] = np.nan
    record[1, 15_000:18_000] = 3
    found = site.hv_ratio(record, 0.02)
    assert (len(found.windows), found.rejected) == (12, 3)
    assert (found.peak_hz, found.peak) == pytest.approx((2, 5), rel=0.12)
    assert 0 < found.peak_hz_ln_scatter < 0.2
    kept = site.hv_ratio(record, 0.02, transient_ratio=None)
    assert kept.rejected == 2
    assert kept.windows.max() > 2 * found.windows.max()


def test_a_peak_that_fails_sesames_criteria_is_told_and_a_clear_one_named():
    with warnings.catch_warnings(action="error"):
        site.hv_ratio(noise(3), 0.02)
    record = noise(3)
    f = np.fft.rfftfreq(record.shape[1], 0.02)
    hump = 1 + 9 * np.exp(-(np.log(np.maximum(f, 1e-9) / 0.3) ** 2) / 0.8)
    record[:2] = np.fft.irfft(np.fft.rfft(record[:2]) * hump)
    with pytest.warns(
        sm.ShakemeshWarning, match=r"SESAME.*low side.* at (2\.9|3\.0)\d* Hz is clear"
    ):
        assert site.hv_ratio(record, 0.02).peak_hz < 0.5


def test_a_channel_that_ends_in_z_is_the_vertical(data, tmp_path):
    whole = data / "microtremor/UT.STN11.A2_C50.miniseed"
    (tmp_path / "n.mseed").write_bytes(re.sub(rb"BH([ENZ]UT)", rb"?H\1", whole.read_bytes()))
    assert (tmp_path / "n.mseed").read_bytes() != whole.read_bytes()
    found = sm.read_microtremor(tmp_path / "n.mseed").components
    assert np.array_equal(found, sm.read_microtremor(whole).components)


def test_hv_says_when_it_cannot_tell():
    with pytest.warns(sm.ShakemeshWarning) as caught:
        site.hv_ratio(noise(1e4), 0.02)
    assert any("no clear peak" in str(warning.message) for warning in caught)
    with pytest.raises(sm.InputError, match="under two windows"):
        site.hv_ratio(noise(seconds=100), 0.02)
    with pytest.raises(sm.InputError, match="dead channels"):
        site.hv_ratio(noise() * [[1], [1], [0]], 0.02)


@pytest.mark.parametrize(
    ("hv_peak", "caps"),
    [(12.81, (52.3, 45.2, 48.0)), (16.70, (56.5, 47.8, 50.8)), (33.05, (65.0, 55.2, 58.5))],
)
def test_fukunagas_table_2(hv_peak, caps):
    found = [site.capped_peak(hv_peak, model) for model in ("hyperbolic", "gamma", "lognormal")]
    assert found == pytest.approx(caps, rel=0.005)


def test_take_slides_and_shin_take_rescales():
    assert site.take(KNOWN, 0.5)([0.25, 0.5, 1.5]) == pytest.approx([3, 12, 7])
    assert site.take(KNOWN, 1.5, reference_hz=2.8)([0.5, 1.5]) == pytest.approx([12, 7])
    assert site.shin_take(KNOWN, 0.5, 6, 4)([0.5, 1, 1.5]) == pytest.approx([18, 4, 7])


def test_the_corrected_curve_follows_equation_5():
    ratio = site.capped_peak(12.81, "gamma") / 12
    f = np.array([0.008, 0.4, 0.8, 1.6, 5])
    factor = site.capped_curve(KNOWN, 0.8, 12.81, "gamma")(f) / site.take(KNOWN, 0.8)(f)
    assert factor == pytest.approx([1, (0.5 + 0.5 / ratio**2) ** -0.5, ratio, 1, 1], rel=2e-4)


def test_the_cap_acts_only_on_a_higher_shin_take_peak():
    assert site.capped_curve(KNOWN, 1, 12.81, reference_hv_peak=10)(1) == pytest.approx(15.372)
    assert site.capped_curve(KNOWN, 1, 12.81, reference_hv_peak=2)(1) == pytest.approx(52.3, 1e-3)
    with pytest.raises(sm.InputError, match="from seismic bedrock"):
        site.capped_curve(site.Curve([0.5, 1, 2], [1, 3, 1], site.Reference.bedrock(400)), 1, 5)


def test_matsu_takes_the_geometric_mean():
    found = site.matsu(KNOWN, [0.5, 1, 2], [[1, 2, np.nan], [4, 8, 3]])
    assert found.gain == pytest.approx([6, 48, 12])

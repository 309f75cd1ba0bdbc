import numpy as np
import pytest
from scipy import signal

import shakemesh as sm
from shakemesh import waveforms
from shakemesh.waveforms.streaming.channel import Piece
from shakemesh.waveforms.streaming.meter import COLUMNS, Meter, joined
from streams import TIME_S, quake, si_of

TRIGGERS = np.r_[0.5, 5, 0.5, np.full(25, np.inf)]
T = TIME_S - 25.3
BOX, SPIKE = 490.0 * ((T >= 0) & (T < 5)), 2000.0 * (np.arange(len(T)) == 2599)
SINE = np.sin(2.6 * np.pi * T) * ((T > 0) & (T < 30))
DIGITISER = signal.firwin(65, 0.8)


def streamed(gal, step_s=0.01, size=100, rule="vector"):
    """The peaks, whether they are a lower bound, and the faults noted."""
    faults, peaks, is_lower_bound = set(), np.zeros(len(COLUMNS)), False
    meter, counts = Meter(step_s, rule, TRIGGERS, faults.add), np.round(gal * 1e3).astype(np.int32)
    for first in range(0, gal.shape[1], size):
        for axis in (0, 1):
            piece = Piece(10**18 + round(first * step_s * 1e9), counts[axis, first:][:size], 1e-3)
            for second in meter.take(axis, piece, first * step_s):
                peaks = joined(peaks, second.peaks)
                is_lower_bound |= second.is_lower_bound
    return peaks, is_lower_bound, faults


@pytest.mark.parametrize("files", ["pleasant-hill", "peer", "agencies/2*.V1A", "agencies/2*.V2A"])
def test_real_records_give_what_they_give_whole(data, files):
    records = list(sm.read_accelerograms(sorted((data / "waveforms").glob(files))))
    assert records
    for record in records:
        gal, step_s = record.horizontals, record.step_s
        gal = gal[:, : -round(5 / step_s)]  # GeoNet pads its records, which so stop dead
        peaks, is_lower_bound, faults = streamed(gal + 25, step_s, round(1 / step_s))
        sv = waveforms.response_spectra(gal, step_s, np.arange(1, 26) / 10, 20)[0]
        assert peaks[0] == pytest.approx(waveforms.si_value(gal, step_s), rel=0.005)
        assert peaks[1] == pytest.approx(waveforms.peak_acceleration(gal), rel=0.01)
        assert peaks[2] == pytest.approx(waveforms.peak_velocity(gal, step_s), rel=0.2)
        np.testing.assert_allclose(peaks[3:], sv, rtol=0.02)
        assert not (is_lower_bound or faults)


@pytest.mark.parametrize("rule", ["vector", "larger"])
def test_neither_record_length_nor_offset_matters(rule):
    gal = quake(300)
    whole = streamed(gal, size=6000, rule=rule)[0]
    assert whole[0] == pytest.approx(waveforms.si_value(gal, 0.01, rule), rel=0.01)
    for size in (1, 37, 412):
        np.testing.assert_allclose(streamed(gal - 28, size=size, rule=rule)[0], whole, rtol=1e-5)


@pytest.mark.parametrize(
    ("false_gal", "fault"),
    [
        (SPIKE, "spike"),
        (np.convolve(SPIKE, [1, -0.5, 0.8], "same"), "spike"),
        (np.convolve(SPIKE, DIGITISER, "same"), "spike"),
        (BOX, "step"),
        (np.convolve(BOX, DIGITISER, "same"), "step"),
        (np.convolve(BOX, np.ones(30) / 30, "same"), "step"),
        (17.0 * (T > 0), "step"),
        (100 * np.sign(np.sin(2 * np.pi * T)) * ((T > 0) & (T < 10)), "step"),
        (100 * np.sin(2 * np.pi * T) * ((T > 0) & (T < 10)), "calibration"),
        (100 * np.sin(0.4 * np.pi * T) * ((T > 0) & (T < 20)), "calibration"),
        (
            (250 * np.sin(2 * np.pi * T) + 2.5 * np.sin(6 * np.pi * T)) * (abs(T - 5) < 5),
            "calibration",
        ),
        (250 * np.sin(2 * np.pi * T) * (T < 0), "calibration"),
        (signal.lfilter(*signal.butter(1, 0.01, "highpass", fs=100), BOX), "calibration"),
        (BOX * np.exp(-abs(T) / 0.3), "calibration"),
        (np.clip(SINE * np.where(T > 10, 400, 100), -300, 300), "calibration"),
        (100 * np.sin(2 * np.pi * T * (1 + T // 5)) * ((T > 0) & (T < 20)), "calibration"),
        (2000.0 * (np.arange(len(T)) % 20 == 0) * (T > 0), "spike"),
    ],
)
def test_what_the_instrument_does_reaches_no_trigger(false_gal, fault):
    gal = quake(0) + false_gal + 20
    assert si_of(gal) > 2
    peaks, _, faults = streamed(gal)
    assert (peaks < TRIGGERS).all()
    assert faults == {fault}


@pytest.mark.parametrize("false_gal", [SPIKE, BOX])
def test_an_earthquake_is_measured_beneath_a_spike_or_a_pulse(false_gal):
    gal = quake(60)
    assert si_of(gal + false_gal) > 2 * si_of(gal)
    assert streamed(gal + false_gal)[0][0] == pytest.approx(si_of(gal), rel=0.05)


@pytest.mark.parametrize(
    "false_gal",
    [
        200 * np.exp(-abs(TIME_S - 3)) * (TIME_S >= 3),
        20 * np.sin(2 * np.pi * TIME_S) * (TIME_S > 2),
    ],
)
def test_shaking_that_begins_during_a_calibration_is_measured_as_a_lower_bound(false_gal):
    gal = quake(300, onset_s=7)
    peaks, is_lower_bound, faults = streamed(gal + false_gal)
    assert "calibration" in faults and is_lower_bound
    assert 0.5 * si_of(gal) < peaks[0] < 1.2 * si_of(gal)


@pytest.mark.parametrize("noise_gal", [0, 0.01, 0.3])
@pytest.mark.parametrize(
    "pulse_gal",
    [
        500 * np.sin(np.pi * T) * ((T > 0) & (T < 2)),  # a fling
        300 * np.cos(np.pi / 2 * T) * ((T > 0) & (T < 4)),  # it even starts with a jump
        np.gradient(60 * (1 + np.cos(np.pi / 2 * T)) * np.cos(np.pi * T) * (abs(T) < 2), 0.01),
        600 * (1 - 2 * (np.pi * T) ** 2) * np.exp(-((np.pi * T) ** 2)),
    ],
)
def test_a_near_fault_pulse_passes_even_out_of_silence(pulse_gal, noise_gal):
    gal = pulse_gal * np.array([[1], [0.3]]) + np.random.default_rng(0).normal(
        0, noise_gal, (2, 6000)
    )
    assert streamed(gal)[0][0] == pytest.approx(waveforms.si_value(gal, 0.01), rel=0.01)


def test_clipping_is_a_lower_bound_and_a_smooth_crest_is_not_clipping():
    gal = quake(400)
    peaks, is_lower_bound, faults = streamed(np.clip(gal, -200, 200))
    assert is_lower_bound and faults == {"clipping"} and peaks[0] < si_of(gal)
    assert streamed(np.clip(gal, -200, 200) + 2 * quake(0, 1))[1:] == (True, {"clipping"})
    assert streamed(quake(7000))[1:] == (True, {"clipping"})  # over 80 % of 24 bits
    crest = 15 * np.exp(-((T / 3) ** 2)) * np.cos(T)
    assert "clipping" not in streamed(np.array([crest, crest]))[2]


def test_a_dead_horizontal_is_a_lower_bound():
    assert streamed(quake(100) * [[1], [0]] + quake(0, 1))[1:] == (True, {"flat channel"})


@pytest.mark.parametrize("until_s", [25, 60])
@pytest.mark.parametrize("filling", ["zeros", "the last value", "noise"])
def test_a_sensor_that_stops_in_the_shaking_but_still_sends(filling, until_s):
    gal, lost = quake(300) + 20, slice(2200, 100 * until_s)
    fills = {"zeros": 0, "the last value": gal[:, 2199:2200], "noise": 20 + quake(0, 1)[:, lost]}
    gal[:, lost] = fills[filling]
    _, is_lower_bound, faults = streamed(gal)
    assert is_lower_bound and "sudden stillness" in faults

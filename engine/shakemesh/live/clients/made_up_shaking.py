"""What a network would send in an earthquake: each station's reading, or its waveforms.

Readings are a scenario's values with a random scatter. Waveforms are one synthetic record, scaled
to each station's SI and started when the S wave reaches it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache

import numpy as np
import pandas as pd

from shakemesh.core.arrays import Floats
from shakemesh.core.geometry.points import Points
from shakemesh.core.maps import columns_of
from shakemesh.core.measures.products import SI
from shakemesh.core.measures.table import Column, from_ln_amplitude, to_ln_amplitude
from shakemesh.earthquake.earthquake import S_WAVE_KM_S, Earthquake
from shakemesh.interpolation.engine import interpolate
from shakemesh.live.clients.seedlink_server import Playlist
from shakemesh.waveforms.measures import Measurer
from shakemesh.waveforms.record import Accelerogram, Label
from shakemesh.waveforms.sensors import ChannelEpoch, ChannelId
from shakemesh.waveforms.streaming.meter import COLUMNS

USUAL_MAGNITUDE = 7.3  # with the depth below, the earthquake that is played if none is stated
USUAL_DEPTH_KM = 10.0
SCATTER_LN = 0.4  # about that of real stations around a map
LONGEST_TRAVEL_S = 30.0  # farther stations report within the next few seconds
_FAR_SPREAD_S = 10.0  # over which those farther stations' reports are spread
_REST_S = 6  # of noise before the first wave
_SHAKING_S = 10  # the length of the synthetic record
_RISE_S = 1.5  # to the envelope's peak
_BAND_HZ = (0.4, 8.0)  # of the sines that are summed
_SINES = 100
_LEAST_RATE_HZ = 20.0  # over twice the highest of those frequencies
_NOISE_GAL = 0.02  # standard deviation
_GAL_PER_COUNT = 0.001  # a 24-bit digitiser then holds 8 g
_SURE_SHARE = 0.7  # of a whole record's peak; a causal filter may read a fifth less


@dataclass(frozen=True)
class MadeUpReadings:
    """A row for each station."""

    stations: pd.DataFrame  # station, lon, lat, vs30 and rate_hz
    columns: tuple[Column, ...]
    values: Floats
    delay_s: Floats  # of the S wave, after the first station's


def earthquake_near(lon: Floats, lat: Floats, seed: int) -> Earthquake:
    """Under one of these points."""
    index = np.random.default_rng(seed).integers(len(lon))
    place = {"lon": float(lon[index]), "lat": float(lat[index]), "depth_km": USUAL_DEPTH_KM}
    return Earthquake(USUAL_MAGNITUDE, "crustal", **place)  # type: ignore[arg-type]


def readings_of(
    quake: Earthquake, stations: pd.DataFrame, measures: Sequence[str], seed: int
) -> MadeUpReadings:
    """The scenario's values, each station's with a scatter of its own."""
    rng = np.random.default_rng(seed)
    lon, lat, vs30 = (stations[name].to_numpy(float, copy=True) for name in ("lon", "lat", "vs30"))
    points = Points(lon, lat, vs30, stations["station"].to_numpy(object))
    mapped = columns_of(interpolate(None, points, earthquake=quake, measures=list(measures)))
    columns = tuple(each.column for each in mapped)
    median = np.transpose([each.values.values for each in mapped]).astype(float)
    scatter = rng.normal(0, SCATTER_LN, (len(stations), 1))
    values = from_ln_amplitude(to_ln_amplitude(median, columns) + scatter, columns)
    lowest, highest = np.transpose([(x.measure.lowest, x.measure.highest) for x in columns])
    delay_s = quake.hypocentral_km(lon, lat) / S_WAVE_KM_S
    delay_s -= delay_s.min()
    is_far = delay_s > LONGEST_TRAVEL_S
    delay_s[is_far] = LONGEST_TRAVEL_S + rng.uniform(0, _FAR_SPREAD_S, is_far.sum())
    return MadeUpReadings(stations, columns, values.clip(lowest, highest).round(5), delay_s)


def waveforms_of(
    readings: MadeUpReadings, start_ns: int, seed: int
) -> tuple[Playlist, MadeUpReadings]:
    """Three channels for each station, with its SI. And what a service must measure at least."""
    rng = np.random.default_rng(seed)
    playlist = Playlist()
    si = readings.values[:, readings.columns.index(SI)]
    duration_s = _REST_S + int(readings.delay_s.max()) + _SHAKING_S + 2
    rows = readings.stations[["station", "lon", "lat", "rate_hz"]].itertuples(index=False)
    for (station, lon, lat, stated_hz), own_si, delay_s in zip(
        rows, si, readings.delay_s, strict=True
    ):
        rate_hz = max(stated_hz, _LEAST_RATE_HZ)
        shaking = own_si * _shaking_of_unit_si(rate_hz)
        gal = rng.normal(0, _NOISE_GAL, (3, round(duration_s * rate_hz)))
        offset_s = rng.integers(100) / 100  # real stations do not end their records in step
        first = round((_REST_S + delay_s - offset_s) * rate_hz)
        gal[:, first : first + shaking.shape[1]] += shaking
        for code, own in zip(("HNE", "HNN", "HNZ"), gal, strict=True):
            channel = ChannelId(station, "", code)
            counts = np.round(own / _GAL_PER_COUNT).astype(np.int32)
            playlist.add(channel, start_ns + round(offset_s * 1e9), 1 / rate_hz, counts)
            facts = lon, lat, _GAL_PER_COUNT, code == "HNZ", 0.0, rate_hz
            playlist.channels.append(ChannelEpoch(*channel, datetime.min, datetime.max, *facts))
    least = _SURE_SHARE * si[:, None] * _measured(_shaking_of_unit_si(100.0), 100.0)
    return playlist, MadeUpReadings(readings.stations, COLUMNS, least, readings.delay_s)


@cache
def _shaking_of_unit_si(rate_hz: float) -> Floats:
    """In gal: random sines under an envelope, the same at any rate."""
    rng = np.random.default_rng(0)
    time_s = np.arange(round(_SHAKING_S * rate_hz)) / rate_hz
    frequency_hz = np.geomspace(*_BAND_HZ, _SINES)[:, None]
    phases = rng.uniform(0, 2 * np.pi, (3, _SINES, 1))
    gal = np.sin(2 * np.pi * frequency_hz * time_s + phases).sum(axis=1)
    gal *= time_s * np.exp(-time_s / _RISE_S) * (1 - time_s / _SHAKING_S)
    return np.asarray(gal / _measured(gal, rate_hz)[COLUMNS.index(SI)])


def _measured(gal: Floats, rate_hz: float) -> Floats:
    """Of the larger horizontal, which no other rule of a live service is below."""
    measurer = Measurer("larger")
    values = measurer(Accelerogram(Label("", ""), 1 / rate_hz, gal[:2], None))
    return values[[measurer.columns.index(column) for column in COLUMNS]]

"""Which sensors of an inventory can be measured."""

from datetime import datetime

import pytest

from shakemesh.live.inputs.seedlink.track import sensors_of
from shakemesh.waveforms.sensors import ChannelEpoch


def epoch(code, year):
    span = datetime(year, 1, 1), datetime(year + 1, 1, 1)
    return ChannelEpoch("XX.A1", "", code, *span, 139.7, 35.7, 0.001, code == "HNZ")


@pytest.mark.parametrize(("codes", "count"), [("HNE HNN", 1), ("HNE HNZ", 0)])
@pytest.mark.parametrize("years", [[2024], [2023, 2024]])
def test_a_sensor_needs_two_horizontals_however_many_epochs_each_has(codes, count, years):
    channels = [epoch(code, year) for code in codes.split() for year in years]
    assert len(sensors_of(channels)) == count

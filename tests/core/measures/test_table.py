"""What a new row of the table of measures must have."""

from itertools import pairwise

import pytest

from shakemesh.core.measures.table import MEASURES


@pytest.mark.parametrize("name", MEASURES)
def test_a_measure_has_classes_or_ten_rising_dashboard_breaks(name):
    measure = MEASURES[name]
    if measure.colours in ("jma", "mmi"):
        assert not measure.dashboard_breaks
    else:
        assert len(measure.dashboard_breaks) == 10
        edges = (measure.lowest, *measure.dashboard_breaks, measure.highest)
        assert all(low < high for low, high in pairwise(edges))

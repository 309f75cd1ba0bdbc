"""A new term is one class, and the kernel takes any number of them."""

from dataclasses import dataclass

import numpy as np
import pytest

import shakemesh as sm
from shakemesh.interpolation import bedrock
from shakemesh.interpolation.amplification.term import Term
from shakemesh.interpolation.tiling.target import TiledTarget
from twin import TOKYO, mapped, network, without_stations

MESH = sm.Mesh.from_bbox(TOKYO, "jis-250m")
LON = MESH.lonlat()[0]


@dataclass(frozen=True)
class Tilt(Term):
    """Takes a constant out, and puts a slope from west to east back."""

    kind = "a tilt"

    slope: float

    def basis(self, column):
        return "tilt" if column.name == "si" else ""

    def take_out(self, ln_values, columns, at):
        ln_values[:, [bool(self.basis(column)) for column in columns]] -= 0.25

    def put_back(self, builder, column, slot):
        builder.add_plane(slot, self.planes, column)

    def planes(self, columns):
        return [TiledTarget(MESH).plane_of(self.slope * (LON - 139.7)) for _ in columns]

    def warnings(self, columns, names, at):
        yield "tilted"


@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_five_more_terms_need_no_other_change(monkeypatch, method):
    table, usual = network(40, ("si", "pga")), bedrock.terms_for
    plain = mapped(table, MESH, method=method)
    tilts = [Tilt(slope) for slope in (1, 2, 3, -1, 0.5)]
    monkeypatch.setattr(bedrock, "terms_for", lambda *given: [*usual(*given), *tilts])
    result = mapped(table, MESH, method=method, layers=True)
    expected = plain.si * np.exp(5.5 * (LON - 139.7) - 1.25)
    if method == "kriging":  # a station's cell has its reading, whatever amplifies
        expected = expected.where(without_stations(table, MESH), plain.si)
    np.testing.assert_allclose(result.si, expected, rtol=2e-5)
    np.testing.assert_allclose(result.si_bedrock, plain.si * np.exp(-1.25), rtol=2e-5)
    np.testing.assert_allclose(result.pga, plain.pga, rtol=2e-5)
    assert "a tilt" in result.attrs["amplification"]
    assert "tilted" in result.attrs["warnings"]

"""The reference job against SciPy: time, memory, and agreement with float64."""

from itertools import cycle

import numpy as np
import pyproj
from scipy.spatial import cKDTree

import shakemesh as sm
from common import Scoreboard, alone, seconds
from shakemesh.analysis.reference_job import SV, reference_mesh, reference_table, scipy_baseline


def map_spectra():
    sm.interpolate(sm.read_observations(reference_table(SV)), reference_mesh())


def worst_error(table, mesh):
    """The largest relative difference from float64, over every cell and period."""
    to_xyz = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform

    def xyz(lon, lat):
        return np.column_stack(to_xyz(np.ravel(lon), np.ravel(lat), np.zeros(np.size(lon))))

    distance, index = cKDTree(xyz(table.lon, table.lat)).query(xyz(*mesh.lonlat()), 8, workers=-1)
    weights = distance**-2 / (distance**-2).sum(axis=1, keepdims=True)
    twin = np.array([np.exp((weights * np.log(table[c].to_numpy())[index]).sum(1)) for c in SV])
    result = sm.interpolate(sm.read_observations(table), mesh)
    si = np.trapezoid(twin, dx=0.1, axis=0) / 2.4
    pairs = (result.sv.values.reshape(25, -1), twin), (result.si.values.ravel(), si)
    return max(np.abs(ours / theirs - 1).max() for ours, theirs in pairs)


def main():
    mesh, table = reference_mesh(), reference_table(["si", *SV])
    board = Scoreboard("Job", "shakemesh", "SciPy", "Ratio", "Goal")

    def compare(job, work, baseline_s, goal):
        ours_s = seconds(work, 21)
        cells = f"{ours_s * 1e3:.3g} ms", f"{baseline_s * 1e3:.0f} ms", f"{baseline_s / ours_s:.0f}"
        board.row(job, *cells, str(goal), met=baseline_s / ours_s >= goal)

    si_s, spectra_s = (seconds(scipy_baseline(table, c, mesh), 5) for c in (["si"], SV))
    si, spectra = sm.read_observations(table.drop(columns=SV)), table.drop(columns="si")
    compare("SI", lambda: sm.interpolate(si, reference_mesh()), si_s, 15)
    observations = sm.read_observations(spectra)
    compare(
        "25 periods and SI", lambda: sm.interpolate(observations, reference_mesh()), spectra_s, 6
    )

    engine = sm.Engine(mesh)
    engine.update(observations)
    stronger = spectra.assign(**{name: spectra[name] * 1.5 for name in SV})
    reports = cycle([sm.read_observations(stronger[row : row + 1]) for row in range(50)])
    compare("One station updated, 25 periods", lambda: engine.update(next(reports)), spectra_s, 100)

    peak_mib, error = alone(map_spectra)[2], worst_error(spectra, mesh)
    board.row("Peak memory, 25 periods", f"{peak_mib:.0f} MiB", "", "", "1024", met=peak_mib < 1024)
    board.row("Largest error against float64", f"{error:.1e}", "", "", "1e-4", met=error < 1e-4)
    board.finish()


if __name__ == "__main__":
    main()

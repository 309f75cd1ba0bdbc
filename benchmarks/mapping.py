"""The table of docs/performance.md. The argument, if any, is the folder of real test data."""

import compileall
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
import verde
from scipy.spatial import cKDTree

import shakemesh as sm
from common import Scoreboard, alone, in_turn, seconds
from shakemesh.core.runtime.threads import run_all
from shakemesh.validation import reference_job as job
from shakemesh.validation.reference_job import SV

KANTO = (138.25, 34.4, 141.6, 37.1)  # 1.4 million jis-250m cells, most of them outside the network
LIBRARIES = "import numpy, pandas, numba, xarray, zarr, pyproj, typer, pydantic"
to_xyz = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform


class Board(Scoreboard):
    def __init__(self):
        super().__init__("Job", "shakemesh", "Against", "Ratio", "Over a plain pass", "Goal")

    def faster(self, name, ours_s, rival, rival_s, goal=None, floor_s=None):
        ratio, floor = rival_s / ours_s, f"{ours_s / floor_s:.1f}" if floor_s else ""
        times = f"{ours_s * 1e3:.3g} ms", f"{rival}, {rival_s * 1e3:,.0f} ms"
        self.row(
            name,
            *times,
            f"{ratio:,.0f}" if ratio > 10 else f"{ratio:.1f}",
            floor,
            str(goal or ""),
            met=ratio >= (goal or 0),
        )

    def slower(self, name, ours_s, rival, rival_s, goal=1.5):
        times = f"{ours_s * 1e3:,.0f} ms", f"{rival}, {rival_s * 1e3:,.0f} ms"
        self.row(
            name,
            *times,
            f"{ours_s / rival_s:.2f} as long",
            "",
            str(goal),
            met=ours_s <= goal * rival_s,
        )


def plain_pass_s(values):
    """Filling that many fresh float32 values on all cores: the least that a result can cost."""

    def fill():
        run_all(
            lambda part: part.fill(1),
            np.array_split(np.empty(values, np.float32), 1 + 7 * (values > 10**6)),
        )

    return seconds(fill, 21)


def mapping(table, mesh, **options):
    observations = sm.read_observations(table)
    return lambda: sm.interpolate(observations, sm.Mesh.from_bbox(mesh.bbox, mesh.cell), **options)


def against_scipy(board, label, places, mesh):
    rng = np.random.default_rng(2)
    si, spectra = job.with_readings(places, ["si"]), job.with_readings(places, SV)
    ours_s, si_s = in_turn((mapping(si, mesh), 7), (job.scipy_baseline(si, ["si"], mesh), 1))
    # A result also holds the intensity estimate and nearest_km.
    board.faster(f"{label}: SI", ours_s, "SciPy", si_s, 40, plain_pass_s(3 * mesh.size))

    site = sm.SiteModel.from_table(spectra.assign(**{name: spectra[name] / 20 for name in SV}))
    gappy = spectra.copy()
    gappy[SV[15:]] = gappy[SV[15:]].mask(rng.random((len(gappy), 10)) < 0.1)
    # As in a flatfile, where each record is usable up to a period of its own.
    periods_kept = np.where(rng.random(len(spectra)) < 0.1, rng.integers(15, 25, len(spectra)), 25)
    short = spectra.copy()
    short[SV] = short[SV].mask(np.arange(25) >= periods_kept[:, None])
    plain_s, site_s, gappy_s, short_s, spectra_s = in_turn(
        (mapping(spectra, mesh), 5),
        (mapping(spectra, mesh, site=site), 5),
        (mapping(gappy, mesh), 5),
        (mapping(short, mesh), 5),
        (job.scipy_baseline(spectra, SV, mesh), 1),
    )
    floor_s = plain_pass_s(28 * mesh.size)
    board.faster(f"{label}: 25 periods and SI", plain_s, "SciPy", spectra_s, 12, floor_s)
    board.slower(f"{label}: with a site model", site_s, "without", plain_s)
    board.slower(f"{label}: a tenth missing over 1.5 s", gappy_s, "without", plain_s)
    board.slower(f"{label}: a tenth of the spectra end early", short_s, "without", plain_s)

    engine = sm.Engine(mesh)
    engine.update(sm.read_observations(spectra))
    stronger = spectra.assign(**{name: spectra[name] * 1.5 for name in SV})
    near = spectra.assign(lon=spectra.lon + 0.002)
    changes = {
        "updated": stronger[:102],
        "moved": near[102:204],
        "added": near[204:306].assign(station=[f"new {n}" for n in range(102)]),
    }
    for change, rows in changes.items():
        update_s, cells = one_by_one(engine, rows)
        floor_s = plain_pass_s(28 * cells)
        board.faster(f"{label}: one station {change}", update_s, "SciPy", spectra_s, 400, floor_s)


def one_by_one(engine, table):
    """The median seconds, and cells recomputed, for one row."""
    reports, cells = [sm.read_observations(table[row : row + 1]) for row in range(len(table))], []
    update_s = seconds(lambda: cells.append(engine.update(reports.pop())), len(table) - 1)
    return update_s, int(np.median(cells))


def against_peers(board, folder):
    """GDAL and Verde work in a plane, so this uses square cells of the same number."""
    table, mesh = job.reference_table(["si"]), sm.Mesh.from_bbox(job.BOX, "52m")
    x, y = mesh.to_xy(table.lon, table.lat)
    (left, right), (bottom, top) = mesh.x_axis.edges, mesh.y_axis.edges
    observations = sm.read_observations(table)

    def ours(**options):
        return sm.interpolate(observations, mesh, **options).si.values

    default_s, centres = seconds(ours), tuple(np.meshgrid(mesh.x, mesh.y))
    verde_s = seconds(lambda: verde.KNeighbors(8).fit((x, y), np.log(table.si)).predict(centres), 3)
    board.faster("Projected: SI", default_s, "Verde `KNeighbors`", verde_s)
    if not shutil.which("gdal_grid"):
        return
    points = pd.DataFrame(
        {
            "WKT": [
                f"POINT Z ({a - left} {b - bottom} {c})"
                for a, b, c in zip(x, y, table.si, strict=True)
            ]
        }
    )
    points.assign(id=0).to_csv(folder / "points.csv", index=False)

    def gdal(algorithm):
        area = (
            f"-txe 0 {right - left} -tye 0 {top - bottom} -outsize {mesh.shape[1]} {mesh.shape[0]}"
        )
        command = (
            "gdal_grid -q --config GDAL_NUM_THREADS ALL_CPUS -ot Float32 "
            f"-a {algorithm} {area} points.csv out.tif"
        )
        subprocess.run(command.split(), cwd=folder, check=True)

    # The smallest radius that holds 8 stations everywhere gives GDAL its best time.
    radius_m = cKDTree(np.column_stack([x, y])).query(np.dstack(centres), 8)[0].max()
    nearest_s = seconds(lambda: gdal(f"invdistnn:power=2:max_points=8:radius={radius_m}"), 1)
    board.faster("Projected: SI", default_s, "`gdal_grid -a invdistnn`", nearest_s, 20)
    all_s = seconds(lambda: gdal("invdist:power=2"), 3)
    board.faster(
        "Projected: all stations, linear",
        seconds(lambda: ours(neighbours=None, space="linear"), 5),
        "`gdal_grid -a invdist`",
        all_s,
        3,
    )
    with rasterio.open(folder / "out.tif") as raster:
        theirs = raster.read(1)[:: 1 if raster.transform.e > 0 else -1]
    difference = np.abs(ours(neighbours=None, space="linear") / theirs - 1).max()
    board.row(
        "Largest difference from that",
        f"{difference:.1e}",
        "",
        "",
        "",
        "1e-3",
        met=difference < 1e-3,
    )


def start_up(board, folder, table):
    def run(*arguments):
        command = [sys.executable, *arguments]
        return lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True), 1

    compileall.compile_dir(Path(sm.__file__).parent, quiet=1)  # as pip does on installing
    for ending, more in (
        ("zarr", ""),
        ("png", ", matplotlib.figure, matplotlib.backends.backend_agg"),
    ):
        ours = run("-m", "shakemesh", "map", table, "-o", f"map.{ending}")
        ours_s, imports_s = in_turn(ours, run("-c", LIBRARIES + more), rounds=3)
        board.slower(f"`map iwate-2024.csv -o map.{ending}`", ours_s, "its imports", imports_s)


def map_spectra():
    mapping(job.reference_table(SV), job.reference_mesh())()


def worst_error():
    """The largest relative difference from float64, over every cell and period."""
    table, mesh = job.reference_table(SV), job.reference_mesh()

    def xyz(lon, lat):
        return np.column_stack(to_xyz(np.ravel(lon), np.ravel(lat), np.zeros(np.size(lon))))

    distance, index = cKDTree(xyz(table.lon, table.lat)).query(xyz(*mesh.lonlat()), 8, workers=-1)
    weights = distance**-2 / (distance**-2).sum(axis=1, keepdims=True)
    twin = np.array([np.exp((weights * np.log(table[c].to_numpy())[index]).sum(1)) for c in SV])
    result, si = mapping(table, mesh)(), np.trapezoid(twin, dx=0.1, axis=0) / 2.4
    pairs = (result.sv.values.reshape(25, -1), twin), (result.si.values.ravel(), si)
    return max(np.abs(ours / theirs - 1).max() for ours, theirs in pairs)


def main(data):
    warnings.simplefilter("ignore", sm.ShakemeshWarning)
    board = Board()
    against_scipy(board, "Reference", job.reference_table([]), job.reference_mesh())
    with tempfile.TemporaryDirectory() as name:
        if data:
            kanto = pd.read_csv(data / "tables/kanto-intensity.csv").drop_duplicates("station")
            against_scipy(
                board,
                "Kanto",
                kanto[["station", "lon", "lat"]],
                sm.Mesh.from_bbox(KANTO, "jis-250m"),
            )
            start_up(board, Path(name), data / "tables/iwate-2024.csv")
        against_peers(board, Path(name))
    peak_mib, error = alone(map_spectra)[2], worst_error()
    board.row(
        "Peak memory, 25 periods", f"{peak_mib:.0f} MiB", "", "", "", "1024", met=peak_mib < 1024
    )
    board.row("Largest error against float64", f"{error:.1e}", "", "", "", "1e-4", met=error < 1e-4)
    board.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else None)

"""Response spectra and K-NET reading, against SciPy and ObsPy."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import obspy
from scipy import signal

import shakemesh as sm
from common import Scoreboard, alone, in_turn, seconds

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from record_files import in_gal, knet_files, saved, shaking

PERIODS_S = np.arange(1, 26) / 10


def filters(step_s):
    """Each oscillator's velocity as a digital filter, exact for linear input like ours."""
    systems = (([-1, 0], [1, 0.4 * omega, omega**2]) for omega in 2 * np.pi / PERIODS_S)
    return [(b.ravel(), a) for b, a, _ in (signal.cont2discrete(s, step_s, "foh") for s in systems)]


def lfilter_sv(pair, bank):
    return [np.sqrt((signal.lfilter(b, a, pair) ** 2).sum(axis=0).max()) for b, a in bank]


def with_obspy(folder, bank):
    for path in sorted(folder.glob("*.NS")):
        traces = [obspy.read(path.with_suffix(end), "KNET")[0] for end in (".NS", ".EW", ".UD")]
        lfilter_sv(
            np.array([(t.data - t.data.mean()) * t.stats.calib * 100 for t in traces[:2]]), bank
        )


def write_network(folder, stations):
    files = knet_files("@@@@@@", shaking(seconds=120))
    for number in range(stations):
        code = f"TKY{number:03x}"
        saved(
            folder,
            {
                n.replace("@@@@@@", code): d.replace(b"@@@@@@", code.encode())
                for n, d in files.items()
            },
        )


def measure(folder):
    return len(sm.read_observations(folder))


def main():
    board, bank = Scoreboard("Job", "shakemesh", "Baseline", "Ratio", "Goal"), filters(0.01)

    def compare(job, ours_s, theirs_s):
        ratio = theirs_s / ours_s
        board.row(
            job,
            f"{ours_s * 1e3:.4g} ms",
            f"{theirs_s * 1e3:.0f} ms",
            f"{ratio:.1f}",
            "5",
            met=ratio >= 5,
        )

    pair = in_gal(shaking(seconds=300))[:2]

    def spectra():
        return sm.waveforms.response_spectra(pair, 0.01, PERIODS_S, 20)[0]

    np.testing.assert_allclose(spectra(), lfilter_sv(pair, bank), rtol=1e-3)
    compare(
        "25 periods of a 300 s record, one core",
        *in_turn((spectra, 51), (lambda: lfilter_sv(pair, bank), 11), rounds=15),
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_network(folder, 400)
        compare(
            "400 K-NET stations to a table",
            seconds(lambda: measure(folder), 3),
            seconds(lambda: with_obspy(folder, bank), 1),
        )
        for stations in (400, 1600):
            write_network(folder, stations)
            board.row(
                f"Peak memory, {stations:,} stations",
                f"{alone(measure, folder)[2]:.0f} MiB",
                "",
                "",
                "",
            )
    board.finish()


if __name__ == "__main__":
    main()

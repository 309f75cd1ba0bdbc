import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import shakemesh as sm

PROGRAM = """
import numpy as np
from shakemesh.waveforms import kernels, peak_acceleration
print(round(peak_acceleration(np.ones((2, 9)), "rotd50"), 6))
print(len(kernels.raise_rotated_peaks.stats.cache_hits))
"""


def run(folder, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", before + PROGRAM]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    value, hits = done.stdout.split()
    assert float(value) == 1
    return "cached" if int(hits) else "compiled"


def test_an_empty_or_cut_cache_file_is_made_again(tmp_path):
    assert run(tmp_path) == "compiled"
    for ending, share in [("nbi", 0), ("nbi", 0.5), ("nbc", 0), ("nbc", 0.5)]:
        (path,) = tmp_path.rglob(f"*.{ending}")
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        assert [run(tmp_path), run(tmp_path)] == ["compiled", "cached"]


@pytest.mark.parametrize(
    "renaming",
    [
        "import numba.core.runtime as r, numba.core.cpu; del r.rtsys",
        "import numba.core.runtime as r, numba.core.cpu; r.rtsys = None",
    ],
)
def test_the_public_cache_serves_if_numbas_private_names_change(tmp_path, renaming):
    assert [run(tmp_path, renaming), run(tmp_path, renaming)] == ["compiled", "cached"]


def test_the_cache_key_sees_the_version_and_constants_from_other_folders(tmp_path):
    package = tmp_path / "shakemesh"
    shutil.copytree(Path(sm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from shakemesh.interpolation.kernels.mapping import map_tiles as k; print(k.__qualname__)"
    )

    def key(path=None, old="", new=""):
        if path:
            (package / path).write_text((package / path).read_text().replace(old, new))
        return subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path)

    first = key()
    assert key("cli/app.py", "Ground", "ground") == first
    radius = key("core/geometry/geodesy.py", "6371.0088", "6371.0")
    assert len({first, radius, key("core/version.py", '= "', '= "9')}) == 3

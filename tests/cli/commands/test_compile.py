"""After `shakemesh compile`, no job may meet the compiler."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from shakemesh.core.runtime import short_compiler
from shakemesh.core.runtime.compiling import helper
from shakemesh.writers.tables import kernel

# In a process of its own, since other tests load kernels too.
PROGRAM = r"""
import importlib, re, warnings
from pathlib import Path
import numpy as np
import shakemesh as sm
from shakemesh.cli.rehearsals import REHEARSALS, rehearse
from twin import SV, TOKYO, mapped, network, points

warnings.simplefilter("ignore")
root = Path(sm.__file__).parent
kernels = {}
for path in root.rglob("*.py"):
    for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE):
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        kernels[f"{module}.{name}"] = getattr(importlib.import_module(module), name)
assert len(kernels) > 25

for name in REHEARSALS:
    rehearse(name)
forms = {name: len(kernel.signatures) for name, kernel in kernels.items()}
assert all(forms.values()), forms

table = network(90, [*SV, "pga"], vs30=True)
gappy = table.mask((np.random.default_rng(0).random(table.shape) < 0.03) & table.columns.isin(SV))
best = {"method": "kriging", "uncertainty": True, "earthquake": "auto"}
options = {}, best, {"neighbours": None}, {"nonlinear": True, "layers": True, "max_distance_km": 5}
for target in (points([139.7], [35.7]), sm.Mesh.from_bbox(TOKYO, "1km")):
    for readings in (table[:1], table[:9], gappy):
        for chosen in options:
            result = mapped(readings, target, **chosen)
sm.validate(sm.read_observations(table[["station", "lon", "lat", "pga"]]))
sm.write(mapped(table, sm.Mesh.from_bbox(TOKYO, "100m")), "cells.csv")
later = [name for name, kernel in kernels.items() if len(kernel.signatures) > forms[name]]
assert not later, later
"""


def test_the_rehearsals_leave_no_form_of_any_kernel_to_be_compiled(tmp_path):
    paths = [str(Path(__file__).parents[2]), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_it_says_so_if_nothing_could_be_kept(cli, monkeypatch):
    monkeypatch.setattr(kernel, "lay_out", numba.njit(lambda: None))
    assert "set NUMBA_CACHE_DIR" in cli("compile", code=1).output


@pytest.mark.parametrize("is_known", [True, False])
def test_an_unknown_numba_compiles_in_its_own_way(monkeypatch, is_known):
    release = numba.version_info.short if is_known else (0, 0)
    monkeypatch.setattr(short_compiler, "_KNOWN_RELEASES", (release, release))
    pipeline = short_compiler._pipeline(short_compiler._KernelCode)
    assert (pipeline is not short_compiler.Compiler) == is_known
    double = helper(lambda x: 2 * x)
    assert numba.njit(pipeline_class=pipeline)(lambda x: double(x[1]))(np.arange(3.0)) == 2

"""A service that is ready has every kernel that its events will call."""

import os
import subprocess
import sys
from pathlib import Path

# In a process of its own, since other tests load the kernels too.
PROGRAM = """
import sys
from pathlib import Path
from pipelines import Live, timed
from twin import network

def kernel_forms():
    modules = [module for name, module in sys.modules.items() if name.startswith("shakemesh.")]
    kernels = [x for m in modules for x in vars(m).values() if type(x).__name__ == "CPUDispatcher"]
    return {(kernel.__name__, str(form)) for kernel in kernels for form in kernel.signatures}

live = Live(Path(sys.argv[1]), options={"method": "kriging"})
live.pipeline.warm()
ready = kernel_forms()
table = timed(network(1601), [0]).assign(event="e")
live.send(table[:-1])
live.send(table[-1:])
assert live.pipeline.state_of("e").revision == 2
print(sorted(name for name, _ in kernel_forms() - ready))
"""


def test_no_kernel_is_left_for_a_large_network_or_for_one_more_report(tmp_path):
    paths = [str(Path(__file__).parents[1]), *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-c", PROGRAM, str(tmp_path)]
    assert subprocess.check_output(command, env=environment, text=True).strip() == "[]"

"""The shakemesh command as a process of its own, without the wait for its imports.

Those are most of a service's start, and the tests start dozens. So one process imports
`forked_imports`, and each command is forked from it.
"""

import multiprocessing.forkserver
import os
import sys
from pathlib import Path
from unittest import mock

from shakemesh.cli.app import main

_CONTEXT = multiprocessing.get_context("forkserver")


class ForkedCommand:
    """It has what the tests use of `subprocess.Popen`."""

    def __init__(self, arguments, log, environment):
        _start_fork_server()
        reader, writer = _CONTEXT.Pipe(duplex=False)
        with reader, writer:
            self._process = _CONTEXT.Process(
                target=_run, args=(arguments, writer, log, environment), daemon=True
            )
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()), "rb")
        self.pid = self._process.pid

    def send_signal(self, number):
        os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self._process.exitcode is not None, "the command did not end"
        return self._process.exitcode

    def communicate(self, timeout=None):
        self.wait(timeout)
        with self.stdout:
            return self.stdout.read(), None


def _start_fork_server():
    _CONTEXT.set_forkserver_preload(["forked", "forked_imports"])
    # Older Pythons do not give it their sys.path.
    paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(filter(None, paths))):
        multiprocessing.forkserver.ensure_running()


def _run(arguments, stdout, log, environment):
    with stdout, log.open("a") as stderr:
        os.dup2(stdout.fileno(), 1)
        os.dup2(stderr.fileno(), 2)
    sys.stdout = os.fdopen(1, "w")
    sys.stderr = os.fdopen(2, "w", buffering=1)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["shakemesh", *arguments]
    main()

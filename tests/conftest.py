import os
import shlex
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from shakemesh.cli.app import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which cannot be distributed with the project."""
    folder = os.environ.get("SHAKEMESH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SHAKEMESH_TEST_DATA does not name the folder of real test data")
    return Path(folder).resolve()


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0):
        result = CliRunner().invoke(
            app, [*shlex.split(line), *map(str, more)], catch_exceptions=False
        )
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report

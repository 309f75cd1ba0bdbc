import gc
import os
import shlex
from functools import cache
from pathlib import Path

import pytest
import typer.testing
from hypothesis import settings
from typer.testing import CliRunner

from browsers import chromium
from shakemesh.cli.app import app

gc.set_threshold(100_000)  # as the command line does: compiling makes millions of objects
# The runner would build every command's flags again for each line.
typer.testing._get_command = cache(typer.main.get_command)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which cannot be distributed with the project."""
    folder = os.environ.get("SHAKEMESH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SHAKEMESH_TEST_DATA does not name the folder of real test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def samples():
    return Path(__file__).parent / "samples"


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


def pytest_collection_finish():
    gc.freeze()  # or every full collection would go through all the libraries again


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report


@pytest.fixture
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A page with storage of its own. It may ask only this machine, and no script may fail."""
    faults = []

    def only_local(route):
        local = route.request.url.startswith(("http://127.0.0.1:", "https://127.0.0.1:", "file:"))
        faults.extend([] if local else [route.request.url])
        route.continue_() if local else route.abort()

    with browser.new_page(viewport={"width": 1400, "height": 850}) as opened:
        opened.route("**/*", only_local)
        opened.on("pageerror", faults.append)
        yield opened
    assert faults == []

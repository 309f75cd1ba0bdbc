"""Headless Chromium."""

import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def chromium():
    """While it is open, Playwright's event loop runs in this thread, and no other can."""
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)

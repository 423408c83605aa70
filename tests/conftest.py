"""Tests that need a tool skip where it is missing, and say so. In CI a skip is a failure."""

import os
import shutil
import subprocess
from functools import cache

import pytest

from tests.processes import spawn  # noqa: F401

_PROGRAMS = {
    "containers": ("docker", "debootstrap"),
    "namespaces": ("ip", "ping", "vde_switch", "wirefilter"),
    "browser": ("chromium",),
    "systemd": ("systemd-analyze",),
    "prometheus": ("promtool",),
}


@cache
def _lacking(marker):
    if missing := [name for name in _PROGRAMS[marker] if not shutil.which(name)]:
        return ", ".join(missing)
    if marker in ("containers", "namespaces") and os.geteuid():
        return "root"
    if (
        marker == "containers"
        and subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        return "a running Docker engine"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for marker in _PROGRAMS:
        if item.get_closest_marker(marker) and (lacking := _lacking(marker)):
            pytest.skip(f"needs {lacking}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


def pytest_collection_modifyitems(items):
    """The longest first, so that they don't keep one worker busy after the other is done."""
    items.sort(key=lambda item: not item.get_closest_marker("containers"))

"""Tests that need a tool skip where it is missing, and say so. In CI a skip is a failure."""

import os
import resource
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
    "kubernetes": ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl"),
    "mosquitto": ("mosquitto",),
    "prlimit": (),
    "slurm": ("slurmctld", "slurmd", "munged", "unshare", "nsenter", "ip"),
    "unshare": ("unshare", "ip"),
}
_LONGEST = (
    "test_containers",
    "test_importing",
    "test_faults",
    "test_slurm",
    "test_manual",
    "test_install",
)


@cache
def _lacking(marker):
    if missing := [name for name in _PROGRAMS[marker] if not shutil.which(name)]:
        return ", ".join(missing)
    if marker == "prlimit" and not hasattr(resource, "prlimit"):
        return "a system on which one process can set another's limits"
    if marker in ("containers", "namespaces", "unshare", "slurm") and os.geteuid():
        return "root"
    if (
        marker == "containers"
        and subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        return "a running Docker engine"
    return None


def pytest_configure(config):
    for marker in _PROGRAMS:
        config.addinivalue_line("markers", f"{marker}: skips where its tools are missing")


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
    """The longest first, so that they don't keep one worker busy after the others are done."""
    places = {name: place for place, name in enumerate(_LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))

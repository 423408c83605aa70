"""Agents of the first release, from git's history, in a run of today's orchestrator."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.cluster.by_hand import Cluster
from tests.cluster.checks import assert_simulators_bits
from tests.manual import ROOT
from tests.scenarios import scenario_file

RELEASE = "cd1a234"
PACKAGES = ("dli", "dli_cli", "agent_service", "orchestrator")
MAIN = "import dli.group; from dli_cli.main import main; main()"  # a module of that release alone


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE, *PACKAGES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"program": ("-P", "-c", MAIN), "env": os.environ | {"PYTHONPATH": str(folder)}}


@pytest.mark.parametrize("method", ["dli", "flood"])
def test_agents_of_the_release_join_beside_new_ones(release, spawn, tmp_path, method):
    cluster = Cluster(spawn, scenario_file(tmp_path, assembly__method=method))
    orchestrator = cluster.orchestrator()
    old = [
        spawn("agent", cluster.path, f"--id={name}", f"--orchestrator={cluster.address}", **release)
        for name in "ac"
    ]
    for agent in (cluster.agent("b"), *old):
        agent.wait()
    assert orchestrator.summary()["status"] == "completed"
    assert_simulators_bits(cluster.folder)

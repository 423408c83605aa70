"""Runs with many agents."""

import json
import os

import pytest

import dli
from dli.certificate import tuning
from dli_cli.launch import cluster
from dli_cli.launch.orchestrator_process import OrchestratorProcess
from tests.cluster.checks import assert_simulators_bits
from tests.processes import free_address
from tests.scenarios import scenario, scenario_file


def many(count):
    return {"sizes": (1,) * count, "agents": {"count": count}}


@pytest.mark.prlimit
def test_agents_that_far_outnumber_the_cores_are_packed(spawn, tmp_path):
    path, core = scenario_file(tmp_path, **many(40)), min(os.sched_getaffinity(0))
    run = spawn("run", path, "--out=r", preexec_fn=lambda: os.sched_setaffinity(0, {core})).wait()
    assert "packing 40 agents into 2 processes" in run.stderr
    assert json.loads((tmp_path / "r/run.json").read_text())["workers"] == 2
    assert_simulators_bits(tmp_path / "r")


def test_few_agents_and_emulated_links_keep_their_processes(monkeypatch):
    monkeypatch.setattr(cluster, "_AGENTS_PER_CORE", 0)
    assert cluster._workers_for(scenario(**many(33)))
    assert cluster._workers_for(scenario(**many(32))) is None
    assert cluster._workers_for(scenario(**many(33), network={"delay": "1ms"})) is None


def test_a_run_that_began_with_the_exact_spectrum_is_taken_up_with_it(spawn, tmp_path, monkeypatch):
    path = scenario_file(tmp_path, **many(6), assembly={"method": "chebyshev", "tolerance": 1e-3})
    spawn("run", path, "--out=r", "--workers=1").wait()
    # As the first release wrote it.
    plan = json.loads((tmp_path / "r/plan.json").read_text())
    del plan["spectrum_exact"]
    (tmp_path / "r/plan.json").write_text(json.dumps(plan))
    monkeypatch.setattr(tuning, "DENSE_AGENTS", 2)
    now_large = dli.load(path)
    assert dli.plan(now_large).rounds > plan["rounds"]
    again = OrchestratorProcess(now_large, free_address(), tmp_path / "r", resume=True)
    assert again.run()["status"] == "completed"

"""`dli run`, with real faults."""

import json
import os
import re
import resource
import signal
import subprocess

import psutil
import pytest

import dli
from tests.cluster.checks import assert_simulators_bits
from tests.processes import all_gone, committed_steps, progresses, wait_for
from tests.scenarios import scenario_file

PROBLEM = """
import asyncio, os, time
import dli

def build():
    def g(i, u, step):
        if (i, step) == (1, 2):
            FAULT
        return u[i] - 1

    return dli.problem(g, ids=["a", "b"])
"""


def test_kills_and_ctrl_c_and_resuming_end_with_the_undisturbed_bits(spawn, tmp_path):
    path = scenario_file(
        tmp_path, assembly__method="chebyshev", control={"steps": 9, "eta": 0.005, "period": "50ms"}
    )
    folder = tmp_path / "r"
    run = spawn(
        "run",
        path,
        "--out",
        folder,
        "--workers=2",
        "--set=control.steps=150",
        start_new_session=True,
    )
    progresses(folder)
    run.agent("a").kill()
    run.says("was killed by SIGKILL; starting it again")
    progresses(folder)

    # As a terminal sends it.
    agents = run.children()
    os.killpg(run.child.pid, signal.SIGINT)
    assert f"dli run --resume {folder}" in run.wait(130).stdout
    assert all_gone(agents)
    stopped = dli.load_run(folder)
    assert (stopped.status, stopped.summary["steps"]) == ("interrupted", committed_steps(folder))

    path.unlink()
    run = spawn("run", "--resume", folder)
    progresses(folder)
    run.kill()
    killed = dli.load_run(folder)
    assert (killed.status, killed.u) == ("unfinished", None)

    summary = spawn("run", "--resume", folder, "--json").summary()
    assert (summary["steps"], summary["exact"]) == (150, True)
    # A restart may take more than one attempt, but each of the three faults has been counted.
    assert stopped.summary["recoveries"] >= 1
    assert summary["recoveries"] >= stopped.summary["recoveries"] + 2
    assert_simulators_bits(folder)

    # A finished run that has been moved leaves its old place alone.
    folder.rename(tmp_path / "moved")
    (folder / "agents").mkdir(parents=True)
    assert spawn("run", "--resume=moved", "--json").summary()["folder"] == "moved"
    assert (folder / "agents").exists()


def test_agents_do_not_outlive_a_launcher_that_is_killed(spawn, tmp_path):
    path = scenario_file(tmp_path, control__steps="forever", runtime__timeout="1h")
    run = spawn("run", path, "--out=r", "--workers=1")
    progresses(tmp_path / "r")
    agent = run.agent("a")
    run.child.kill()
    wait_for(lambda: all_gone([agent]), "the agent to exit")
    assert re.fullmatch(r"live page: \S+\n", run.stderr)


def test_a_frozen_agent_fails_the_run_by_name_and_every_process_exits(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), control__steps="forever", runtime__timeout=4)
    run = spawn("run", path, "--out=r", "--json")
    progresses(tmp_path / "r")
    agents = run.children()
    run.agent("b").suspend()
    summary = run.summary(1)
    assert summary["reason"] == "gave up waiting: agent 'b' has been lost for 4 s"
    assert all_gone(agents)
    assert summary["steps"] == committed_steps(tmp_path / "r")


def python_problem(tmp_path, fault, timeout=60):
    (tmp_path / "mine.py").write_text(PROBLEM.replace("FAULT", fault))
    problem = {"kind": "python", "entry": "mine.py:build"}
    return scenario_file(tmp_path, agents=None, problem=problem, runtime__timeout=timeout)


def test_a_step_longer_than_the_timeout_is_not_a_death(spawn, tmp_path):
    run = spawn("run", python_problem(tmp_path, "time.sleep(10)", timeout=9), "--json")
    assert run.summary()["recoveries"] == 0
    assert "waiting: agent 'b' is computing its update" in run.stderr


def test_an_exception_in_a_users_function_names_agent_step_and_cause(spawn, tmp_path):
    run = spawn("run", python_problem(tmp_path, "1 / 0"), "--out=r", "--workers=1").wait(1)
    assert run.stderr.splitlines()[1:] == [
        "error: agent 'b' failed at step 2: ZeroDivisionError: division by zero (mine.py, line 8)"
    ]
    assert dli.load_run(tmp_path / "r").steps["step"].tolist() == [0, 1]


def test_a_cancellation_in_a_users_function_ends_the_run_too(spawn, tmp_path):
    path = python_problem(tmp_path, "raise asyncio.CancelledError")
    reason = spawn("run", path, "--workers=1", "--json").summary(1)["reason"]
    assert reason.startswith("agent 'b' failed at step 2: ")
    assert "CancelledError" in reason


def test_an_agent_that_keeps_dying_is_restarted_a_bounded_number_of_times(spawn, tmp_path):
    path = python_problem(tmp_path, "os._exit(3)")
    run = spawn("run", path, "--workers=1", "--json")
    assert run.summary(1)["reason"] == "agent 'a', 'b' exited with 3, 4 times at step 2"
    assert run.stderr.count("starting it again") == 3


@pytest.mark.skipif(not hasattr(signal, "SIGRTMIN"), reason="needs real-time signals")
def test_a_death_by_a_signal_without_a_name_is_told_by_number(spawn, tmp_path):
    run = spawn("run", scenario_file(tmp_path, control__steps="forever"), "--out=r", "--workers=1")
    progresses(tmp_path / "r")
    run.agent("a").send_signal(signal.SIGRTMIN + 2)
    run.says(f"was killed by signal {signal.SIGRTMIN + 2}; starting it again")
    progresses(tmp_path / "r")


def test_a_disk_that_fills_under_the_orchestrator_leaves_a_run_that_resumes(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), control={"steps": 200, "eta": 0.01})

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    summary = spawn(
        "run", path, "--out=r", "--json", "--workers=1", preexec_fn=small_files
    ).summary(1)
    steps = committed_steps(tmp_path / "r")
    assert summary["reason"] == f"cannot write to r at step {steps}: File too large"
    assert json.loads((tmp_path / "r/summary.json").read_text())["steps"] == steps > 20
    spawn("run", "--resume=r").wait()
    assert_simulators_bits(tmp_path / "r")


@pytest.mark.prlimit
def test_a_disk_that_fills_under_an_agent_names_it(spawn, tmp_path):
    path = scenario_file(tmp_path, (40, 40), control__steps="forever")
    run = spawn("run", path, "--out=r", "--json")
    progresses(tmp_path / "r")
    run.agent("b").rlimit(psutil.RLIMIT_FSIZE, (500, 500))
    summary = run.summary(1)
    assert re.fullmatch(
        rf"agent 'b' failed at step {summary['steps']}: cannot save to .*: File too large",
        summary["reason"],
    )


def test_a_lone_group_keeps_its_heartbeat_through_an_endless_step(spawn, tmp_path):
    path = scenario_file(
        tmp_path, assembly__rounds=10**9, runtime={"barrier": "step", "timeout": 9}
    )
    run = spawn("run", path, "--workers=1", "--json")
    agent = run.agent("a")
    wait_for(lambda: agent.cpu_times().user > 1, "the agent to compute")
    with pytest.raises(subprocess.TimeoutExpired):
        run.child.wait(10)
    run.child.terminate()
    summary = run.summary(130)
    assert (summary["steps"], summary["recoveries"]) == (0, 0)

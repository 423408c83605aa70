"""Signals at any moment, as when a whole deployment is stopped at once."""

import asyncio
import os
import signal
import subprocess
import time

import psutil
import pytest

import dli
from agent_service.actions import Exit
from agent_service.service import AgentOptions, AgentService
from tests.processes import (
    EXAMPLES,
    PATIENCE_SECONDS,
    all_gone,
    committed_steps,
    free_address,
    progresses,
    wait_for,
)
from tests.scenarios import scenario_file

PAPER_B = EXAMPLES / "paper-b.yaml"
ENDLESS = "--set=control.steps=forever"


def pester(process, number):
    """A signal every millisecond, so that one falls in each stage of the process's end."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.child.poll() is None and time.monotonic() < deadline:
        process.child.send_signal(number)
        time.sleep(0.001)
    return process


def pair(spawn, *flags):
    """An orchestrator, and one process with all the agents."""
    address = free_address()
    ids = [f"--id={name}" for name in dli.load(PAPER_B).ids]
    return (
        spawn("orchestrator", PAPER_B, f"--listen={address}", "--out=run", "--json", *flags),
        spawn("agent", PAPER_B, f"--orchestrator={address}", "--state=state", *ids),
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_while_the_services_stop_cost_nothing(spawn, tmp_path, number):
    orchestrator, agent = pair(spawn, ENDLESS)
    wait_for(lambda: committed_steps(tmp_path / "run"))
    summary = pester(orchestrator, number).summary(130)
    assert (summary["status"], summary["steps"]) == (
        "interrupted",
        committed_steps(tmp_path / "run"),
    )
    pester(agent, number).wait(130)


LINGERING = """
import atexit, os, sys, time
import dli

def linger():
    os.write(2, b"the command is over\\n")
    time.sleep(600)

def build():
    atexit.register(linger)
    return dli.problem(lambda i, u: u[i], lipschitz=1)
"""


def test_a_signal_after_the_end_leaves_the_status_alone(spawn, tmp_path):
    (tmp_path / "mine.py").write_text(LINGERING)
    path = scenario_file(tmp_path, (1, 1), problem={"kind": "python", "entry": "mine.py:build"})
    address = free_address()
    orchestrator = spawn("orchestrator", path, f"--listen={address}", "--json")
    agent = spawn("agent", path, f"--orchestrator={address}", "--id=a", "--id=b")
    for process in (agent, orchestrator):
        process.says("the command is over")
        assert process.child.poll() is None
        pester(process, signal.SIGTERM).wait(0)
    assert orchestrator.summary()["status"] == "completed"


def test_ctrl_z_pauses_the_agents_and_a_kill_then_ends_them(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), control__steps="forever")
    run = spawn("run", path, "--out=run", process_group=0)
    progresses(tmp_path / "run")
    agents = run.children()

    def pause():
        os.killpg(run.child.pid, signal.SIGTSTP)
        everyone = [psutil.Process(run.child.pid), *agents]
        wait_for(lambda: all(each.status() == psutil.STATUS_STOPPED for each in everyone))

    pause()
    os.killpg(run.child.pid, signal.SIGCONT)
    progresses(tmp_path / "run")
    assert run.children() == agents
    pause()
    run.child.kill()
    wait_for(lambda: all_gone(agents), "the agents to exit")


def test_a_signal_before_the_run_begins_is_an_interruption_too(spawn, tmp_path):
    os.mkfifo(tmp_path / "gate")
    (tmp_path / "slow.py").write_text("open('gate').read()\n")
    (tmp_path / "slow.yaml").write_text(
        "version: 1\nagents: {count: 2}\ngraph: {kind: path}\n"
        "problem: {kind: python, entry: 'slow.py:build'}\n"
    )
    agent = spawn("agent", "slow.yaml", "--id=0")
    with (tmp_path / "gate").open("w"):
        agent.child.terminate()
        assert agent.wait(130).stderr == ""


def test_an_agent_that_stays_heeds_a_signal_that_comes_as_its_run_ends():
    async def serve():
        options = AgentOptions(["bus3"], free_address(), stay=True)
        async with AgentService.opened(dli.load(PAPER_B), options, print) as service:
            service._session.stop(Exit("completed", "all steps are done"))
            service.stop()
            return await asyncio.wait_for(service.serve(), PATIENCE_SECONDS)

    assert asyncio.run(serve()).status == "stopped"


WORKERS = """
import multiprocessing, time
import dli

def build():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(int)
        pool.apply_async(time.sleep, [600])
        time.sleep(0.1)
    multiprocessing.get_context("fork").Process(target=time.sleep, args=[600]).start()
    return dli.problem(lambda i, u: u[i], lipschitz=1)
"""


def test_a_users_own_processes_end_quietly_and_cannot_keep_the_command_alive(spawn, tmp_path):
    (tmp_path / "mine.py").write_text(WORKERS)
    path = scenario_file(tmp_path, (1, 1), problem={"kind": "python", "entry": "mine.py:build"})
    simulation = spawn("simulate", path, program=("-u", "-P", "-m", "dli_cli"))
    wait_for(lambda: "completed" in simulation.stdout)
    [sleeper] = simulation.children()
    try:
        with pytest.raises(subprocess.TimeoutExpired):
            simulation.child.wait(1)
        simulation.child.terminate()
        simulation.wait(0)
    finally:
        sleeper.kill()

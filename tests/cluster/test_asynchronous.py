"""Asynchronous runs on real processes. `make bench ARGS=asynchronous` measures their timing."""

import json
import signal

import numpy as np
import pytest

import dli
from agent_service.asynchronous.window import Window
from dli.schedules.replay import replay
from tests.cluster.by_hand import Cluster
from tests.cluster.test_plant import plant_of, tanks  # noqa: F401
from tests.processes import fetch, free_address, progresses, scrape, wait_for
from tests.scenarios import document, scenario_file

ASYNCHRONOUS = {"runtime__barrier": "none", "control__period": "50ms"}


def steps_at(page, name):
    return scrape(page).get(("dli_round_duration_seconds_count", name), 0)


def takes_steps(page, name, steps):
    goal = steps_at(page, name) + steps
    wait_for(lambda: steps_at(page, name) >= goal, f"steps of {name}")


def test_five_agents_go_on_through_a_freeze_a_kill_and_a_dead_orchestrator(spawn, tmp_path):
    sizes, control = (1,) * 5, {"steps": 100_000, "eta": 0.04, "tolerance": 1e-6}
    path = scenario_file(tmp_path, sizes, "ring", control=control, assembly={})
    cluster = Cluster(spawn, path)
    # The agents learn the schedule from the orchestrator, and keep it in their saved state.
    clock = ("--set=runtime.barrier=none", "--set=control.period=50ms", "--set=runtime.timeout=2")
    listen, pages = ({name: free_address() for name in "abcde"} for _ in range(2))

    def agent(name):
        return cluster.agent(name, f"--listen={listen[name]}", f"--http={pages[name]}")

    def oldest(name):
        return scrape(pages[name]).get(("dli_block_age_seconds", name), np.inf)

    orchestrator, agents = cluster.orchestrator(*clock), {name: agent(name) for name in "abcde"}
    cluster.progresses(5)
    agents["b"].child.send_signal(signal.SIGSTOP)
    wait_for(lambda: ", stale" in fetch(cluster.page, "/view"), "the live page to show it")
    assert json.loads(fetch(cluster.page, "/view"))["headline"] == "degraded"
    assert scrape(cluster.page)["dli_block_age_seconds", "a"] > 1.5
    orchestrator.kill()
    agents["d"].kill()
    # With b frozen and d dead, c is alone.
    takes_steps(pages["c"], "c", 10)
    agents["b"].child.send_signal(signal.SIGCONT)
    agents["d"] = agent("d")
    agents["d"].says("going on from step")
    wait_for(lambda: max(map(oldest, "abcde")) < 0.3, "the ring to heal with no orchestrator")
    assert scrape(pages["b"])["dli_missed_deadlines_total", "b"] >= 25

    summary = cluster.orchestrator(*clock).summary()
    for each in agents.values():
        each.wait()
    problem, run = document(sizes)["problem"], dli.load_run(cluster.folder)
    assert summary["status"] == "converged"
    assert run.u == pytest.approx(-np.linalg.solve(problem["matrix"], problem["offset"]), abs=1e-6)
    assert run.steps["step"].tolist() == list(range(summary["steps"]))
    assert (summary["record_gaps"], run.steps["absent_agents"].max()) == ([], 0)
    assert (run.steps["error"] <= run.steps["error_bound"]).all()
    assert summary["missed_deadlines"]["d"] >= 10
    assert spawn("replay", cluster.folder, "--json").summary()["identical"] is True
    assert [p.suffix for p in tmp_path.glob("state-*/*")] == [".npz"] * 5


def test_a_lossy_directed_ring_with_an_outage_is_resumed_and_replayed(spawn, tmp_path):
    outage = {"between": ["a", "b"], "from": 0.25, "until": 1.25}
    network = {"delay": "5ms", "jitter": "5ms", "loss": 0.3, "outages": [outage]}
    keys = {"graph__directed": True, "control__steps": 70, "runtime__telemetry": "scalars"}
    path = scenario_file(tmp_path, graph="ring", network=network, **ASYNCHRONOUS, **keys)
    first = spawn("run", path, "--out=run")
    progresses(tmp_path / "run", 35)
    first.child.send_signal(signal.SIGINT)
    first.wait(130)
    summary = spawn("run", "--resume=run", "--json").summary()
    run = dli.load_run(tmp_path / "run")
    assert (summary["status"], summary["steps"], summary["u"]) == ("completed", 70, None)
    assert run.steps["block_age_seconds"][:30].max() > 0.7
    assert (run.edges["bytes_sent"] > 0).sum() == 3
    replayed = replay(run.folder)
    results = sorted((run.folder / "agents").glob("*.npz"))
    assert replayed.identical
    assert replayed.u == np.concatenate([np.load(each)["blocks"] for each in results]).tolist()


def test_the_plant_keeps_its_own_clock_through_its_restart(spawn, tmp_path, tanks):  # noqa: F811
    pace = ("runtime.barrier=none", "control.period=50ms", "control.steps=forever")
    folder = tmp_path / "run"
    run = spawn("run", tanks, "--workers=1", "--out=run", "--json", *(f"--set={p}" for p in pace))
    progresses(folder, 10)
    plant_of(run).kill()
    run.says("starting it again")
    progresses(folder, 20)
    goal = dli.simulate(tanks).u
    wait_for(lambda: abs(dli.load_run(folder).trajectory[-1] - goal).max() < 1e-2, "the levels")
    run.child.send_signal(signal.SIGINT)
    # Nobody steps on an old measurement.
    assert min(run.summary(130)["missed_deadlines"].values()) > 0
    assert replay(folder).identical


CONTROLLERS = """
import json, sys, time
from agent_service import connect_blocking

path, orchestrator = sys.argv[1:]
with connect_blocking(path, "a", orchestrator) as a, connect_blocking(path, "b", orchestrator) as b:
    seen = [a.assemble([1.0])]
    b.assemble([2.0])
    for wanted in (False, True):
        while (replica := a.assemble([3.0])).stale[1] != wanted:
            time.sleep(0.01)
        seen.append(replica)
print(json.dumps([[r.values.tolist(), r.ages.tolist(), r.stale.tolist()] for r in seen]))
"""


def test_a_controller_is_answered_at_once_and_told_when_another_has_gone_quiet(spawn, tmp_path):
    keys = {"problem": {"kind": "external"}, "control": {}}
    keys["runtime"] = {"timeout": 2, "join_timeout": 60}
    # Only the orchestrator is told that the run is asynchronous.
    cluster = Cluster(spawn, scenario_file(tmp_path, (1, 1), assembly={}, **keys))
    orchestrator = cluster.orchestrator("--set=runtime.barrier=none", "--set=control.period=50ms")
    orchestrator.says("listening")
    program = spawn(cluster.path, cluster.address, program=("-c", CONTROLLERS))
    unheard, fresh, stale = json.loads(program.wait().stdout)
    assert (unheard[0], unheard[2]) == ([1, 0], [False, True])
    assert fresh[0] == stale[0] == [3, 2]
    assert fresh[1][1] <= 2 < stale[1][1]
    assert orchestrator.summary()["status"] == "completed"
    assert replay(cluster.folder).identical


def test_under_a_barrier_an_outage_cuts_the_link_and_changes_no_bit(spawn, tmp_path):
    network = {"loss": 0.2, "outages": [{"between": ["a", "b"], "from": 0.2, "until": 1.2}]}
    keys = {"graph__directed": True, "control__steps": 20, "control__period": "25ms"}
    path = scenario_file(tmp_path, graph="ring", network=network, **keys)
    summary = spawn("run", path, "--json").summary()
    assert summary["u"] == dli.simulate(path).u.tolist()
    assert summary["recoveries"] >= 1
    assert summary["seconds"] > 1.2


@pytest.mark.parametrize(("bytes_per_second", "round_trip"), [(2e3, 0.01), (1e6, 0.3)])
def test_the_window_fills_a_link_and_builds_no_queue_in_it(bytes_per_second, round_trip):
    """A vector of 1,000 bytes is offered every 50 ms to a link with an endless buffer."""
    window, free_at, waits = Window(1000), 0.0, []
    echoes = [(round_trip, window.sent(0, 0.0))]
    for now in np.arange(0, 30, 0.05):
        while echoes and echoes[0][0] <= now:
            at, token = echoes.pop(0)
            window.echoed(token, at)
        if window.is_open:
            waits.append(max(free_at - now, 0))
            free_at = max(free_at, now) + 1000 / bytes_per_second
            echoes.append((free_at + round_trip, window.sent(1000, now)))
    assert len(waits) > 0.9 * 30 * min(20, bytes_per_second / 1000)
    assert max(waits) <= 1000 / bytes_per_second

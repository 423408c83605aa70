"""Shared limits on real processes, and through faults in the world without sockets."""

import random
import shutil

import numpy as np
import pytest

import dli
from tests.cluster.by_hand import Cluster
from tests.cluster.checks import assert_simulators_bits
from tests.dli.solvers.splitting.cases import programme
from tests.processes import EXAMPLES, progresses, scrape, wait_for
from tests.protocol.world import World


def test_a_cvxpy_model_gives_the_same_bits_after_a_kill(spawn, tmp_path):
    folder = tmp_path / "run"
    run = spawn(
        "run", EXAMPLES / "split.yaml", "--workers=2", "--out", folder, "--set=control.period=80ms"
    )
    progresses(folder)
    run.agent("coal").kill()
    assert "prices" in run.wait().stdout
    real, simulated = assert_simulators_bits(folder)
    assert (real.status, real.summary["exact"]) == ("converged", True)
    assert real.summary["recoveries"]
    assert real.prices.tobytes() == simulated.prices.tobytes()
    assert {"residual", "violation", "prices"} <= real.charts().keys()


PRIVATE = """
import numpy as np
import dli

def build():
    def cost(i, x):
        return float(np.loadtxt(f"{__file__[:-3]}-{i}.txt")) * x**2

    return dli.coupled(cost, equal_to=6)
"""


def test_a_host_needs_only_its_own_cost(spawn, tmp_path):
    (tmp_path / "cost.py").write_text(PRIVATE)
    (path := tmp_path / "market.yaml").write_text(
        "agents: [a, b]\ngraph: {kind: path}\ncontrol: {period: 100ms}\nproblem: {kind: python, "
        "entry: cost.py:build, private: true, files: [cost-0.txt, cost-1.txt]}\n"
    )
    cluster = Cluster(spawn, path)
    orchestrator = cluster.orchestrator()
    for agent, name in enumerate("ab"):
        (tmp_path / name).mkdir()
        shutil.copy(tmp_path / "cost.py", tmp_path / name)
        (tmp_path / name / f"cost-{agent}.txt").write_text(str(agent + 1))
        own = shutil.copy(path, tmp_path / name)
        spawn("agent", own, f"--id={name}", f"--orchestrator={cluster.address}")
    wait_for(lambda: {("dli_price", "0"), ("dli_residual",)} <= scrape(cluster.page).keys())
    summary = orchestrator.summary()
    assert [*summary["u"], *summary["prices"]] == pytest.approx([4, 2, -8], rel=1e-6)
    assert summary["objective"] == pytest.approx(24, rel=1e-6)


def world_of(stated, groups=None, seed=0, **sections):
    agents = {"count": len(stated.q)}
    scenario = dli.build({"kind": "ring"}, stated.definition(), agents=agents, **sections)
    return World(scenario, dli.plan(scenario), groups, seed)


def decisions(world, present):
    states = {agent.members: agent.load(world.steps) for agent in present}
    scenario = world.scenario
    u = np.empty(scenario.partition.dimension)
    for state in states.values():
        u[scenario.partition.coordinates(state.kept)] = state.next_blocks
    return scenario.packing.decisions(u)


@pytest.mark.parametrize("seed", range(6))
def test_any_placement_and_any_deaths_give_the_simulators_bits(seed):
    stated, draw = programme(seed, "plain"), random.Random(seed)
    count = len(stated.q)
    groups = [tuple(range(0, count, 2)), tuple(range(1, count, 2))] if seed % 2 else None
    sections = {"assembly": {"rounds": 1}, "control": {"steps": 30}} if seed >= 4 else {}
    world = world_of(stated, groups, seed, **sections)
    world.deaths = {draw.randrange(40 * count) for _ in range(4)}
    world.run()
    simulated = dli.simulate(world.scenario)
    assert world.orchestrator.machine.ledger.totals.recoveries
    assert [row.residual for row in world.orchestrator.rows] == simulated.steps["residual"].tolist()
    assert decisions(world, world.agents).tobytes() == simulated.u.tobytes()


@pytest.mark.parametrize("step", [1, 4])
def test_an_agent_that_loses_its_state_still_reaches_the_answer(step):
    stated = programme(1, "plain")
    world = world_of(stated)
    world.run(until=lambda: world.steps == step)
    world.agents[1].die()
    world.agents[1].slots.clear()
    assert world.run().orchestrator.ending.status == "converged"
    assert world.orchestrator.machine.ledger.totals.healed == ["1"]
    assert decisions(world, world.agents) == pytest.approx(stated.central()[1], abs=1e-6)


def test_the_others_solve_around_the_held_block_of_a_lost_agent():
    stated = programme(1, "plain")
    world = world_of(stated, runtime={"on_loss": "continue", "timeout": 2})
    world.run(until=lambda: world.steps == 4)
    lost, *present = world.agents
    world.kept_down.add(lost)
    lost.die()
    assert world.run().orchestrator.ending.status == "converged"
    u, size = decisions(world, present), stated.q.shape[1]
    assert u != pytest.approx(stated.central()[1], abs=1e-4)
    assert u == pytest.approx(stated.central(fixed=enumerate(u[:size]))[1], abs=1e-6)

"""A method, an update rule and a problem kind each take one class and one registration."""

import networkx as nx
import numpy as np
import pytest

import dli
from dli.methods import METHODS
from dli.methods.diffusion import Dli
from dli.methods.flood import Flood
from dli.problems import KINDS, Constants, Problem, ProblemSpec
from dli.sets import Box
from dli.updates import AgentRule


class Gossip(Flood):
    """Flooding under another name."""


class Relay(Dli):
    """The paper's round under another name."""


class HeavyBall(AgentRule):
    def first_state(self, agent):
        return {"velocity": np.zeros(1)}

    def update(self, agent, block, view, state, step, eta):
        velocity = 0.3 * state["velocity"] - 0.3 * self.problem.block_map(agent, view, step)
        return self.problem.sets[agent].project(block + velocity), {"velocity": velocity}

    def guarantees(self, exact):
        return {"convergence": (exact, "Polyak's momentum converges on exact replicas.")}


class Spread(Problem):
    """Agent i wants to be near i, and all want the mean near zero."""

    def block_map(self, agent, view, step):
        return view[[agent]] - agent + view.mean()

    def constants(self):
        return Constants(lipschitz=2.0, monotonicity=1.0, move_bound=40.0)


class SpreadSpec(ProblemSpec):
    momentum: bool = False

    def build(self, context):
        problem = Spread(context.partition, [Box(-9, 9)] * len(context.ids))
        if self.momentum:
            problem.rule = HeavyBall(problem)
        return problem


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize(("method", "rounds"), [(Gossip, 1), (Gossip, 2), (Relay, 100)])
def test_new_parts_get_a_plan_a_bound_and_the_answer(monkeypatch, method, rounds, momentum):
    monkeypatch.setitem(METHODS, "new", method)
    monkeypatch.setitem(KINDS, "spread", f"{__name__}:SpreadSpec")
    scenario = dli.build(
        nx.cycle_graph(4),
        {"kind": "spread", "momentum": momentum},
        assembly={"method": "new", "rounds": rounds},
        control={"steps": 600},
    )
    plan, run = dli.plan(scenario), dli.simulate(scenario)
    said = {statement.topic: statement for statement in plan.statements}
    assert said["tracking"].certified
    assert ("Polyak" in said["convergence"].text) == momentum
    assert plan.rounds_needed["new"] == plan.rounds_needed["flood" if method is Gossip else "dli"]
    assert (run.steps["error"] <= run.steps["error_bound"]).all()
    assert run.steps["error"].max() <= plan.tracking.horizon
    assert run.u == pytest.approx(np.arange(4) - 0.75, abs=1e-6)

"""Whenever a fault changes the results of a rule with hidden state, the summary says so."""

import networkx as nx
import numpy as np
import pytest

import dli
from tests.protocol.world import World


def integrator(hidden):
    total = np.zeros(2)

    def rule(i, block, u, state):
        total[i] = (total[i] if hidden else state["total"]) + u.mean() - 1
        return -0.01 * total[i], {"total": total[i]}

    problem = dli.problem(update=rule, state=lambda i: {"total": 0.0})
    return dli.build(nx.path_graph(2), problem, assembly={"method": "flood"}, control={"steps": 4})


@pytest.mark.parametrize("hidden", [True, False])
def test_a_death_before_any_action_leaves_exact_true_only_if_it_is(hidden):
    undisturbed, inexact = dli.simulate(integrator(hidden)).u.tolist(), 0
    for death in range(10, 110):
        scenario = integrator(hidden)
        world = World(scenario, dli.plan(scenario))
        world.deaths = {death}
        ledger = world.run().orchestrator.machine.ledger
        summary = ledger.summary(*ledger.ending())
        assert not summary["exact"] or summary["u"] == undisturbed, death
        inexact += not summary["exact"]
    assert (inexact > 10) if hidden else (inexact == 0)

import math

import networkx as nx
import numpy as np
import pytest

import dli
from tests.dli.methods.cases import GRAPHS, given, scenario_of, take_step, whole_group


@pytest.mark.parametrize("rounds", [1, 2, 3, 6])
@pytest.mark.parametrize("name", GRAPHS)
def test_each_block_is_as_late_as_its_distance_makes_it(name, rounds):
    graph = GRAPHS[name]
    sizes = np.arange(len(graph)) % 2 + 1
    # Every value at step k is k + 1, so a replica shows the step that each block came from.
    values = np.arange(1.0, 10)[:, np.newaxis] * np.ones(sizes.sum())
    assembly = {"method": "flood", "rounds": rounds}
    scenario = scenario_of(graph, given(values), sizes, assembly=assembly)
    hops = nx.floyd_warshall_numpy(graph, range(len(graph)))
    lateness = np.repeat((np.ceil(hops / rounds) - 1).clip(0), sizes, axis=1)
    group, settings = whole_group(scenario)
    for step in range(9):
        state, _ = take_step(group, settings, step)
        np.testing.assert_array_equal(state.replicas, (step + 1 - lateness).clip(0))
    plan = dli.plan(scenario)
    assert plan.lag_steps == lateness.max()
    assert (plan.contraction == 0) == (rounds >= nx.diameter(graph))


def test_only_news_is_sent():
    graph, size = nx.cycle_graph(12), 100
    sent = {}
    for rounds in (7, 70):
        assembly = {"method": "flood", "rounds": rounds}
        scenario = scenario_of(graph, given(1), [size] * 12, assembly=assembly)
        sent[rounds] = dli.simulate(scenario).edges["bytes_sent"].max()
    assert math.isclose(sent[7], 8 * 12 * size, rel_tol=0.05)
    assert sent[70] - sent[7] == 63 * 24

import math
import tracemalloc

import networkx as nx
import numpy as np
import pytest

import dli
from dli.methods import flood
from dli.simulator import Simulation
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


def neighbourly(i, u, blocks):
    """Uses the agent's own block, and all others that have reached it."""
    known = np.asarray(u)
    return blocks[i] - np.sin(i + known[~np.isnan(known)].sum())


@pytest.mark.parametrize(("reach", "spare_rounds"), [(None, 0), (None, 2), (1, 0), (2, 1), (99, 0)])
@pytest.mark.parametrize(
    "graph",
    [nx.path_graph(5), nx.star_graph(4), nx.connected_watts_strogatz_graph(70, 3, 0.3, seed=1)],
)
def test_the_simulators_shortcut_gives_the_bits_bytes_and_times_of_real_flooding(
    monkeypatch, graph, reach, spare_rounds
):
    sizes = (np.arange(len(graph)) % 3 + 1).tolist()
    problem = dli.problem(neighbourly, sizes=sizes, sets=dli.sets.Box(-0.2, 0.9), start=0.5)
    rounds = min(nx.diameter(graph), reach or math.inf) + spare_rounds
    scenario = dli.build(
        graph,
        problem,
        assembly={"method": "flood", "rounds": rounds, "reach": reach},
        control={"steps": 3, "eta": 0.3},
        network={"delay": "1ms", "bandwidth": "1Mbit/s"},
    )
    quick = dli.simulate(scenario)
    monkeypatch.setattr(flood, "ExactFlood", flood.Flood.limited_to(reach))
    real = dli.simulate(scenario)
    assert quick.status == "completed"
    assert quick.summary == real.summary
    for name in ("steps", "edges", "agents"):
        np.testing.assert_equal(getattr(quick, name), getattr(real, name))
    assert quick.replicas.tobytes() == real.replicas.tobytes()


@pytest.mark.parametrize("reach", [None, 1])
def test_exact_flooding_holds_no_replica_per_agent(tmp_path, reach):
    count = 2100
    problem = dli.problem(lambda i, u: u[i] - i, sets=dli.sets.Box(0, 1e4))
    settings = {"assembly": {"method": "flood", "reach": reach}, "control": {"steps": 2, "eta": 1}}
    simulation = Simulation(dli.build(nx.star_graph(count - 1), problem, **settings))
    tracemalloc.start()
    try:
        simulation.run(tmp_path)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # numpy saves an array through two buffers of 16 MiB.
    assert peak_bytes < (8 * count**2) / 4 + (0 if reach else 2**25)
    expected = np.tile(np.arange(count, dtype=float), (count, 1))
    if reach:
        expected[1:, 1:][~np.eye(count - 1, dtype=bool)] = np.nan
    np.testing.assert_array_equal(dli.load_run(tmp_path).replicas, expected)

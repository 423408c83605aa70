import asyncio
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

import dli

FLOOD = {"assembly": {"method": "flood"}, "control": {"steps": 60, "eta": 0.5}}


def test_a_graph_and_arrays_make_a_scenario_that_can_be_saved(tmp_path):
    graph = nx.grid_2d_graph(3, 3)
    offset = np.arange(9.0)
    matrix = np.eye(9) + 0.1 * nx.laplacian_matrix(graph).toarray()
    solution = np.linalg.solve(matrix, -offset)
    scenario = dli.build(graph, {"kind": "affine", "matrix": matrix, "offset": offset}, **FLOOD)
    matrix[:] = offset[:] = 0
    result = dli.simulate(scenario, out=tmp_path / "run")
    assert result.ids[:2] == ["(0, 0)", "(0, 1)"]
    np.testing.assert_allclose(result.u, solution, atol=1e-9)
    assert dli.load(tmp_path / "run" / "scenario.yaml").fingerprint == scenario.fingerprint


def test_lambdas_run_inside_a_loop_and_the_folder_says_that_it_lacks_them(tmp_path):
    blocks = [slice(0, 2), slice(2, 3)]
    stated = dli.problem(lambda i, u: u[blocks[i]] - i - 1)

    async def cell():
        scenario = dli.build(nx.path_graph("ab"), stated, sizes=np.array([2, 1]), **FLOOD)
        return dli.simulate(scenario, out=tmp_path / "run")

    np.testing.assert_allclose(asyncio.run(cell()).u, [1, 1, 2])
    assert dli.load_run(tmp_path / "run").status == "completed"
    with pytest.raises(dli.InputError, match="built in memory, so its code was not saved"):
        dli.load(tmp_path / "run" / "scenario.yaml")


def test_a_problems_own_ids_set_the_order():
    scenario = dli.build(nx.path_graph("abc"), dli.problem(max, ids="bca"))
    assert (scenario.ids, scenario.graph.edges) == (("b", "c", "a"), ((0, 1), (0, 2)))


@pytest.mark.parametrize(
    ("graph", "keywords", "message"),
    [
        (nx.path_graph(3, nx.DiGraph), {}, "not strongly connected"),
        (nx.empty_graph(2), {}, "disconnected"),
        (nx.empty_graph(0), {}, "agents"),
        (np.eye(2), {}, "should be a networkx graph"),
        (nx.path_graph(3), {"sizes": [1, 2]}, "2 entries for 3 nodes"),
        (nx.path_graph(3), {"asembly": {}}, "did you mean 'assembly'"),
        (nx.Graph({0: [1], 2: []}), {"agents": [0, 1]}, "nodes 2 are not agents"),
    ],
)
def test_bad_input_is_named(graph, keywords, message):
    with pytest.raises(dli.InputError, match=message):
        dli.build(graph, dli.problem(max), **keywords)


def test_every_public_name_is_there_and_loads_on_first_use():
    code = "import dli, sys; assert 'numpy' not in sys.modules; dli.sets.Box; from dli import *"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("attribute", ["weight", "delay", "loss"])
def test_what_edges_state_and_no_run_uses_is_flagged(attribute):
    graph = nx.path_graph(3)
    graph[1][2][attribute] = 0.01
    with pytest.warns(UserWarning, match=f"{attribute}.* ignored"):
        dli.build(graph, {"kind": "assemble", "values": np.arange(3.0)})


@pytest.mark.filterwarnings("error")
def test_integer_nodes_out_of_order_are_flagged_and_the_advice_puts_them_in_order():
    graph = nx.Graph([(0, 2, {"weight": 1.0}), (2, 1)])
    problem = dli.problem(lambda i, u: u[i] - [10, 20, 30][i])
    with pytest.warns(UserWarning, match=r"out of order \(0, 2, 1\).*agents=sorted\(graph\)"):
        assert dli.build(graph, problem, **FLOOD).ids == ("0", "2", "1")
    run = dli.simulate(dli.build(graph, problem, agents=sorted(graph), **FLOOD))
    assert run.blocks["2"] == pytest.approx([30])


@pytest.mark.parametrize(
    ("sections", "ignored"),
    [
        ({}, []),
        ({"control": {"eta": 1e9}}, ["control.eta"]),
        ({"assembly": {"method": "flood", "alpha": 0.1}}, ["assembly.alpha"]),
        ({"assembly": {"rounds": 3, "tolerance": 0.1}}, ["assembly.tolerance"]),
    ],
)
def test_a_setting_that_has_no_effect_is_named_in_the_advice(sections, ignored):
    problem = dli.coupled(lambda i, x: (i + 1) * x**2, sizes=1, equal_to=3)
    run = dli.simulate(dli.build(nx.path_graph(2), problem, **sections))
    assert run.status == "converged"
    assert [advice.partition(" is ignored")[0] for advice in run.summary["advice"]] == ignored


def test_a_gossip_rule_on_the_default_method_is_told_of_a_reach():
    gossip = dli.problem(update=lambda i, block, u: (block + u[i - 1]) / 2, start=np.arange(8.0))
    whole, near = (
        dli.simulate(dli.build(nx.cycle_graph(8), gossip, assembly=each, control={"steps": 5}))
        for each in ({}, {"method": "flood", "reach": 1})
    )
    assert "{method: flood, reach: 1}" in whole.summary["advice"][0]
    assert near.summary["advice"] == []
    assert near.summary["bytes_sent"] < whole.summary["bytes_sent"] / 100

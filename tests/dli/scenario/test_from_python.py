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

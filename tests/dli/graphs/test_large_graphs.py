"""What replaces dense matrices on large graphs, against those matrices and networkx."""

import logging

import networkx as nx
import numpy as np
import pytest

import dli
from dli import progress
from dli.certificate import tuning
from dli.errors import InputError
from dli.graphs import distances
from dli.graphs.graph import Graph
from dli.graphs.sparse_bounds import SparseBounds
from dli.graphs.spectrum import Modes
from tests.dli.methods.cases import given, scenario_of

SHAPES = {
    "ring": nx.cycle_graph(401),
    "path": nx.path_graph(300),
    "star": nx.star_graph(150),
    "complete": nx.complete_graph(70),
    "grid": nx.grid_2d_graph(9, 30),
    "regular": nx.random_regular_graph(4, 300, seed=1),
    "tree": nx.balanced_tree(3, 4),
    "lollipop": nx.lollipop_graph(30, 200),
    "hubs": nx.barabasi_albert_graph(250, 2, seed=2),
}


def graph_of(shape):
    numbered = nx.convert_node_labels_to_integers(shape)
    return Graph.of([str(node) for node in numbered], numbered.edges)


@pytest.mark.parametrize("name", SHAPES)
def test_the_bounds_hold_the_spectrum_and_stay_near_it(name):
    graph = graph_of(SHAPES[name])
    modes, sampled, quick = Modes(graph), SparseBounds(graph), SparseBounds(graph, sampled=False)
    assert sampled.lambda_max == pytest.approx(modes.lambda_max, rel=1e-8)
    assert 1 / modes.lambda_max < sampled.alpha_limit() * 1.001 <= modes.alpha_limit() * 1.001
    for share in (0.01, 0.996, 40):
        true, near, far = (s.spectrum(share / modes.lambda_max) for s in (modes, sampled, quick))
        assert 0 < far.low <= near.low <= true.low <= 2.5 * near.low
        assert true.high <= near.high <= 1.25 * true.high


@pytest.mark.parametrize("chosen", [2, 200])
def test_the_diameter_is_that_of_networkx(monkeypatch, chosen):
    monkeypatch.setattr(distances, "_CHOSEN_SEARCHES", chosen)
    worlds = [nx.connected_watts_strogatz_graph(70, 2 + s % 3, 0.2, seed=s) for s in range(40)]
    for shape in (*SHAPES.values(), *worlds):
        assert graph_of(shape).diameter == nx.diameter(shape, usebounds=True)


@pytest.fixture
def large(monkeypatch):
    """A scenario that counts as large."""
    monkeypatch.setattr(tuning, "DENSE_AGENTS", 50)
    shape = nx.random_regular_graph(4, 80, seed=0)
    values = np.random.default_rng(0).normal(size=80)
    return lambda **assembly: scenario_of(shape, given(values), [1] * 80, assembly=assembly)


def test_a_run_on_bounds_reaches_its_tolerance(large):
    run = dli.simulate(large(method="chebyshev", tolerance=1e-6))
    assert run.plan["spectrum_exact"] is False
    assert run.summary["error_final"] <= run.summary["error_bound"]
    assert run.summary["error_final"] <= 1e-6 * run.plan["tracking"]["first_error"]


def test_an_alpha_that_the_bounds_cannot_judge_gets_the_exact_spectrum(large):
    graph = large().graph
    safe, true = SparseBounds(graph).alpha_limit(), Modes(graph).alpha_limit()
    assert not dli.plan(large(alpha=0.99 * safe)).spectrum_exact
    assert dli.plan(large(alpha=(safe + true) / 2)).spectrum_exact
    for alpha in (1.001 * true, 1.0):
        with pytest.raises(InputError, match="diverges"):
            dli.plan(large(alpha=alpha))


def test_a_long_loop_says_how_far_it_is(monkeypatch, caplog):
    seconds = iter(range(100))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(seconds)}))
    with caplog.at_level(logging.INFO, progress.log.name):
        assert list(progress.counting(20, "counting")) == list(range(20))
    assert caplog.messages == ["counting: 10%", "counting: 65%"]

import networkx as nx
import numpy as np
import pytest

from dli.graphs.graph import Graph
from dli.graphs.spectrum import Modes
from tests.dli.methods.cases import GRAPHS, dense, laplacian, random_graph

CASES = {
    **GRAPHS,
    "lollipop": nx.lollipop_graph(20, 25),
    "wide star": nx.star_graph(40),
    "petersen": nx.petersen_graph(),
    "bipartite": nx.complete_bipartite_graph(3, 5),
    **{f"random {seed}": random_graph(np.random.default_rng(seed)) for seed in range(15)},
}


def modes_of(graph):
    return Modes(Graph.of([str(node) for node in range(len(graph))], graph.edges))


def grounded(graph, alpha):
    """Each owner's eigenvalues, by brute force."""
    scaled = alpha * laplacian(graph)
    return np.array([np.linalg.eigvalsh(scaled + np.diag(unit)) for unit in np.eye(len(graph))])


@pytest.mark.parametrize("name", CASES)
def test_the_interval_and_its_owners_agree_with_brute_force(name):
    graph = CASES[name]
    modes = modes_of(graph)
    assert modes.lambda_max == pytest.approx(np.linalg.eigvalsh(laplacian(graph))[-1], rel=1e-12)
    for share in (1e-6, 0.3, 0.996, 1.5, 40):
        spectrum = modes.spectrum(share / modes.lambda_max)
        values = grounded(graph, spectrum.alpha)
        assert 0 < spectrum.low <= values.min() <= spectrum.low + 1e-11
        assert spectrum.high - 1e-11 <= values.max() <= spectrum.high
        owner = int(spectrum.sigma_owner)
        assert spectrum.sigma == pytest.approx(np.abs(1 - values).max(), rel=0, abs=1e-11)
        assert spectrum.sigma == pytest.approx(np.abs(1 - values[owner]).max(), rel=0, abs=1e-9)


@pytest.mark.parametrize("name", GRAPHS)
def test_sigma_is_the_norm_of_the_whole_operator_whatever_the_blocks(name):
    graph = GRAPHS[name]
    spectrum = modes_of(graph).spectrum()
    operator = np.subtract(*dense(graph, np.arange(len(graph)) % 3 + 1, spectrum.alpha))
    assert spectrum.sigma == pytest.approx(np.linalg.norm(operator, 2), rel=0, abs=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_the_limit_of_alpha_is_where_the_operator_stops_contracting(name):
    graph = CASES[name]
    modes = modes_of(graph)
    assert modes.alpha_limit() >= 1 / modes.lambda_max
    assert grounded(graph, modes.alpha_limit()).max() == pytest.approx(2, rel=0, abs=1e-9)


def test_a_large_graph_gets_the_same_spectrum_from_its_thread(monkeypatch):
    monkeypatch.setattr("dli.graphs.spectrum.DENSE_AGENTS", 5)
    values = grounded(CASES["petersen"], 0.1)
    spectrum = modes_of(CASES["petersen"]).spectrum(0.1)
    assert (spectrum.low, spectrum.high) == pytest.approx((values.min(), values.max()))

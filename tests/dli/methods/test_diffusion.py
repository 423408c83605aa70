import networkx as nx
import numpy as np
import pytest

import dli
from dli.methods import neighbour_sums
from tests.dli.methods.cases import (
    GRAPHS,
    affine,
    dense,
    given,
    random_graph,
    scenario_of,
    take_step,
    whole_group,
)


@pytest.mark.parametrize("method", ["dli", "mixing"])
@pytest.mark.parametrize("seed", range(15))
def test_rounds_follow_the_dense_kronecker_formula(method, seed):
    random = np.random.default_rng(seed)
    graph = random_graph(random)
    sizes = random.integers(1, 4, len(graph))
    targets = random.normal(size=(4, sizes.sum()))
    first = random.normal(size=(len(graph), sizes.sum()))
    alpha = random.uniform(0.1, 1) / len(graph)
    assembly = {"method": method, "rounds": 3, "alpha": alpha, "replicas": first}
    group, settings = whole_group(scenario_of(graph, given(targets), sizes, assembly=assembly))
    mixing, anchors = dense(graph, sizes, alpha)
    anchors *= method == "dli"
    s = first.ravel()
    for step, u in enumerate(targets):
        for _ in range(3):
            s = (mixing - anchors) @ s + anchors @ np.tile(u, len(graph))
        state, _ = take_step(group, settings, step)
        np.testing.assert_allclose(state.replicas.ravel(), s, rtol=0, atol=1e-13)


@pytest.mark.parametrize("substitute", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_update_is_a_projected_step_on_the_projected_replica(substitute, seed):
    random = np.random.default_rng(seed)
    graph = random_graph(random)
    sizes = random.integers(1, 4, len(graph))
    problem = affine(random, sizes.sum(), skew=1.0, bound=0.5)
    first = 3 * random.normal(size=(len(graph), sizes.sum()))
    control = {"eta": 0.3, "steps": 6, "substitute_own": substitute}
    assembly = {"rounds": 2, "alpha": 0.1, "replicas": first}
    run = dli.simulate(scenario_of(graph, problem, sizes, assembly=assembly, control=control))
    mixing, anchors = dense(graph, sizes, 0.1)
    owned = anchors.diagonal().reshape(first.shape) > 0
    s, u = first.ravel(), problem["start"].clip(-0.5, 0.5)
    for _ in range(6):
        for _ in range(2):
            s = (mixing - anchors) @ s + anchors @ np.tile(u, len(graph))
        views = np.where(owned & substitute, u, s.reshape(first.shape).clip(-0.5, 0.5))
        u = (u - 0.3 * (views @ problem["matrix"].T + problem["offset"])[owned]).clip(-0.5, 0.5)
    np.testing.assert_allclose(run.u, u, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_dominant_mode_attains_sigma_to_the_power_of_the_rounds(name):
    graph = GRAPHS[name]
    alpha = dli.plan(scenario_of(graph, given(0))).alpha
    values, modes = np.linalg.eigh(np.subtract(*dense(graph, [1] * len(graph), alpha)))
    u = np.arange(len(graph))
    first = u + modes[:, np.abs(values).argmax()].reshape(len(graph), -1)
    scenario = scenario_of(graph, given(u), assembly={"rounds": 12, "replicas": first})
    error = dli.simulate(scenario).summary["error_final"]
    assert error == pytest.approx(dli.plan(scenario).sigma ** 12, rel=1e-9)


def test_additive_sources_under_pure_averaging_have_no_fixed_point():
    graph, u = GRAPHS["barbell"], np.arange(1.0, 11)
    group, _ = whole_group(scenario_of(graph, given(u), assembly={"method": "mixing"}))
    group.begin(0)
    for count in range(1, 200):
        group.advance()
        group.method.replicas[:] += np.diag(u)
        # Averaging keeps the sum, so each round's sources add to it for ever.
        np.testing.assert_allclose(group.method.replicas.sum(axis=0), count * u, rtol=1e-12)


def error_operator(graph, assembly):
    """What a step does to all replicas stacked, when the target is zero."""
    group, settings = whole_group(scenario_of(graph, given(0), assembly=assembly))
    columns = []
    for unit in np.eye(len(graph) ** 2):
        group.method.restore(unit.reshape(len(graph), -1), np.empty(0))
        columns.append(take_step(group, settings, 0)[0].replicas.flatten())
    return np.array(columns).T


@pytest.mark.parametrize(("rounds", "alpha"), [(1, "auto"), (2, "auto"), (9, "auto"), (14, 3.0)])
@pytest.mark.parametrize("name", ["pair", "star", "path", "complete"])
def test_a_chebyshev_step_is_a_symmetric_polynomial_with_the_stated_norm(name, rounds, alpha):
    graph, assembly = GRAPHS[name], {"method": "chebyshev", "rounds": rounds, "alpha": alpha}
    plan = dli.plan(scenario_of(graph, given(0), assembly=assembly))
    values, modes = np.linalg.eigh(np.subtract(*dense(graph, [1] * len(graph), plan.alpha)))
    polynomial = np.polynomial.Chebyshev.basis(rounds, domain=[values[0], values[-1]])
    operator = error_operator(graph, assembly)
    expected = modes * (polynomial(values) / polynomial(1)) @ modes.T
    np.testing.assert_allclose(operator, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(operator, operator.T, rtol=0, atol=1e-13)
    assert np.linalg.norm(operator, 2) == pytest.approx(plan.contraction, rel=1e-8)


@pytest.mark.parametrize(("method", "rounds"), [("chebyshev", 383), ("flood", 32)])
def test_six_digits_on_the_ring_of_64(method, rounds):
    u = np.random.default_rng(0).normal(size=64)
    assembly = {"method": method, "tolerance": 1e-6}
    summary = dli.simulate(scenario_of(nx.cycle_graph(64), given(u), assembly=assembly)).summary
    assert summary["rounds"] == rounds
    assert summary["error_final"] <= 1e-6 * 8 * np.linalg.norm(u)


@pytest.mark.parametrize("routine", [None, lambda *arguments: None], ids=["gone", "changed"])
def test_a_scipy_without_its_private_product_gives_the_same_bits(monkeypatch, routine):
    values = np.random.default_rng(0).normal(size=(3, 9))
    scenario = scenario_of(nx.wheel_graph(9), given(values), assembly={"rounds": 5})
    expected = dli.simulate(scenario).replicas
    monkeypatch.setattr("scipy.sparse._sparsetools.csr_matvecs", routine)
    chosen = neighbour_sums._product_routine.__wrapped__()
    monkeypatch.undo()
    assert chosen is neighbour_sums._add_neighbours
    monkeypatch.setattr(neighbour_sums, "_product_routine", lambda: chosen)
    assert dli.simulate(scenario).replicas.tobytes() == expected.tobytes()

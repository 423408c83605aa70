import networkx as nx
import numpy as np
import pytest

import dli
from dli.methods import METHODS
from tests.dli.methods.cases import (
    GRAPHS,
    advance_together,
    affine,
    given,
    paper,
    random_graph,
    scenario_of,
    split,
    take_step,
    whole_group,
)


def random_case(seed, method):
    random = np.random.default_rng(seed)
    graph = random_graph(random)
    sizes = random.integers(1, 4, len(graph))
    assembly = {
        "method": method,
        "rounds": int(random.integers(1, 5)),
        "replicas": random.normal(size=(len(graph), sizes.sum())),
    }
    problem = affine(random, sizes.sum(), skew=0.5)
    return random, scenario_of(graph, problem, sizes, assembly=assembly, control={"eta": 0.2})


@pytest.mark.parametrize("method", [name for name in METHODS if not METHODS[name].adds])
@pytest.mark.parametrize("seed", range(7))
def test_groups_split_any_way_give_the_bits_of_the_whole(method, seed):
    random, scenario = random_case(seed, method)
    count = len(scenario.ids)
    labels = np.arange(count) if seed % 3 == 0 else random.integers(3, size=count)
    parts = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    whole, settings = whole_group(scenario)
    groups, peers = split(scenario, settings, parts)
    for step in range(5):
        expected, expected_norms = take_step(whole, settings, step)
        for group in groups:
            group.begin(step)
        for _ in range(settings.rounds):
            advance_together(groups, peers, step)
        for part, group in zip(parts, groups, strict=True):
            state, norms = group.finish()
            owned = scenario.partition.coordinates(part)
            assert state.replicas.tobytes() == expected.replicas[part].tobytes()
            assert state.next_blocks.tobytes() == expected.next_blocks[owned].tobytes()
            assert norms.tobytes() == expected_norms[part].tobytes()


@pytest.mark.parametrize("method", [name for name in METHODS if not METHODS[name].adds])
@pytest.mark.parametrize("seed", range(2))
def test_a_restored_group_goes_on_with_the_same_bits(method, seed):
    _, scenario = random_case(seed, method)
    (original, settings), (restored, _) = whole_group(scenario), whole_group(scenario)
    for step in range(2):
        state, _ = take_step(original, settings, step)
    restored.restore(state)
    for step in range(2, 6):
        (a, a_norms), (b, b_norms) = (take_step(g, settings, step) for g in (original, restored))
        assert a.replicas.tobytes() == b.replicas.tobytes()
        assert a_norms.tobytes() == b_norms.tobytes()


def test_a_run_that_overflows_fails_naming_the_agent_and_the_step():
    # Only agent 2 grows, by 1e40 per step, so the square of its block overflows at step 3.
    problem = {"kind": "affine", "matrix": np.diag([1, 1, -1e40]), "start": 1}
    sections = {"assembly": {"rounds": 2}, "control": {"eta": 1}}
    run = dli.simulate(scenario_of(nx.path_graph(3), problem, **sections))
    assert run.status == "failed"
    assert "agent '2' failed at step 3: its values went non-finite" in run.summary["reason"]
    assert run.summary["steps"] == 3
    assert np.isfinite(run.u).all()


def test_a_tolerance_ends_the_run_at_the_first_step_that_meets_it():
    run = dli.simulate(paper("b", {"control.tolerance": 1e-2, "control.steps": 5000}))
    earlier = dli.simulate(paper("b", {"control.steps": run.summary["steps"] - 1}))
    assert run.status == "converged"
    assert run.summary["solution_error_bound"] <= 1e-2 < earlier.summary["solution_error_bound"]


@pytest.mark.parametrize("method", ["dli", "chebyshev", "flood"])
def test_a_vector_at_rest_has_not_converged_until_the_replicas_have_it(method):
    sections = {
        "assembly": {"method": method, "rounds": 2},
        "control": {"tolerance": 1e-3, "steps": "forever"},
    }
    run = dli.simulate(scenario_of(GRAPHS["path"], given(1), **sections))
    assert run.status == "converged"
    assert run.summary["steps"] > 2
    assert np.linalg.norm(run.replicas - 1) <= 1e-3

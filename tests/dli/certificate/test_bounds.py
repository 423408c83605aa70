"""No measured error exceeds a bound that dli gives, before the run or during it."""

import networkx as nx
import numpy as np
import pytest

import dli
from dli.certificate.running import BoundMemory, RunningBound
from dli.certificate.tuning import for_survivors
from dli.schedules.barrier.kernel import Group
from tests.dli.methods.cases import (
    GRAPHS,
    advance_together,
    affine,
    given,
    paper,
    scenario_of,
    split,
    take_step,
)

ASSEMBLING = ["dli", "chebyshev", "flood"]


def case(name, method):
    random = np.random.default_rng([*name.encode(), *method.encode()])
    return random, GRAPHS[name], random.integers(1, 3, len(GRAPHS[name]))


def assert_bounded(run):
    errors = run.steps["error"]
    assert run.status == "completed"
    assert (errors <= run.steps["error_bound"]).all()
    assert errors.max() <= run.plan["tracking"]["horizon"]


@pytest.mark.parametrize("method", ASSEMBLING)
@pytest.mark.parametrize("name", GRAPHS)
def test_a_moving_target_stays_within_every_bound(name, method):
    random, graph, sizes = case(name, method)
    for rounds, drift in ((1, 0), (2, 1), (9, 1)):
        # A steady drift is the worst case for tracking; noise alone is the worst for Δs.
        moves = drift + random.normal(size=(25, sizes.sum())) * (0.01 if drift else 1)
        first = random.normal(size=(len(graph), sizes.sum())) * 10
        assembly = {"method": method, "rounds": rounds, "replicas": first}
        values = moves.cumsum(axis=0)
        assert_bounded(dli.simulate(scenario_of(graph, given(values), sizes, assembly=assembly)))


@pytest.mark.parametrize("method", ASSEMBLING)
@pytest.mark.parametrize("name", GRAPHS)
def test_the_limit_and_the_l2_gain_hold_from_an_exact_start(name, method):
    _, graph, sizes = case(name, method)
    values = np.arange(40)[:, np.newaxis] * np.ones(sizes.sum())
    assembly = {"method": method, "rounds": 3}
    run = dli.simulate(scenario_of(graph, given(values), sizes, assembly=assembly))
    errors, moves = run.steps["error"], run.steps["delta_u"]
    assert errors.max() <= run.plan["tracking"]["limit"]
    assert errors @ errors <= run.plan["l2_gain"] * (moves @ moves)


@pytest.mark.parametrize("method", ASSEMBLING)
@pytest.mark.parametrize("name", GRAPHS)
def test_a_controller_stays_within_every_bound(name, method):
    random, graph, sizes = case(name, method)
    problem = affine(random, sizes.sum(), skew=2, least=-1) | {"start": 0}
    sections = {"assembly": {"method": method}, "control": {"eta": 0.5, "steps": 12}}
    run = dli.simulate(scenario_of(graph, problem, sizes, **sections))
    assert_bounded(run)
    assert run.steps["error"].max() <= run.plan["tracking"]["gain_limit"]
    assert run.steps["delta_u"].max() <= run.plan["tracking"]["move_bound"]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize(
    ("name", "method", "alpha", "rounds"),
    [
        ("star", "dli", "auto", 600),
        ("pair", "dli", 0.66, 900),
        ("barbell", "chebyshev", "auto", 500),
        ("complete", "chebyshev", "auto", 12),
        ("path", "chebyshev", 50, 500),
    ],
)
def test_the_bound_allows_for_rounding_once_the_error_stalls(name, method, alpha, rounds, scale):
    random, graph, sizes = case(name, method)
    values = scale * random.normal(size=sizes.sum())
    assembly = {"method": method, "rounds": rounds, "alpha": alpha}
    scenario = scenario_of(graph, given(values), sizes, assembly=assembly, control={"steps": 9})
    run = dli.simulate(scenario)
    assert_bounded(run)
    assert run.summary["error_final"] <= run.plan["tracking"]["limit"]
    assert run.summary["error_final"] < 1e-12 * scale
    assert run.summary["error_bound"] < 1e-6 * scale


def test_the_running_bound_is_no_looser_than_the_papers():
    run = dli.simulate(paper("b"))
    a = run.plan["contraction"]
    assert (run.steps["error_bound"] <= 1.000001 * a / (1 - a) * run.steps["delta_s"] + 1e-12).all()


def test_mixing_gets_no_bound():
    run = dli.simulate(paper("b", {"assembly.method": "mixing", "control.steps": 3}))
    assert np.isnan(run.steps["error_bound"]).all()
    assert run.plan["tracking"]["horizon"] is None


@pytest.mark.parametrize("rounds", [1, 2, 4])
@pytest.mark.parametrize("method", ASSEMBLING)
def test_the_bound_holds_after_an_agent_rejoins_cold(method, rounds):
    # The vector leaves its start at once and then stands, so only the fault makes an error.
    problem = {"kind": "affine", "matrix": 0, "offset": -1, "upper": 1}
    sections = {"assembly": {"method": method, "rounds": rounds}, "control": {"eta": 1}}
    scenario = scenario_of(nx.path_graph(5), problem, **sections)
    plan, parts = dli.plan(scenario), [[0], [1, 2, 3, 4]]
    groups, peers = split(scenario, plan.settings, parts)
    bound, memory = RunningBound(plan.settings, plan.spectrum), BoundMemory()
    for step in range(16):
        if step == 8:
            groups[0] = split(scenario, plan.settings, parts)[0][0]
            groups[0].restore_cold()
            memory.forget()
        for group in groups:
            group.begin(step)
        for _ in range(rounds):
            advance_together(groups, peers, step)
        states, norms = zip(*(group.finish() for group in groups), strict=True)
        u = np.concatenate([state.blocks for state in states])
        error = np.linalg.norm(np.vstack([state.replicas for state in states]) - u)
        certified = bound.after(np.sqrt(np.vstack(norms).sum(axis=0)), memory)
        assert certified is None or error <= certified
    assert certified is not None


@pytest.mark.parametrize("absent", [{2}, {0, 1, 2, 3, 4, 5, 6}])
@pytest.mark.parametrize("method", ASSEMBLING)
def test_the_bound_holds_while_agents_are_absent(method, absent):
    values = np.random.default_rng(1).normal(size=(14, 8))
    scenario = scenario_of(GRAPHS["ring"], given(values), assembly={"method": method, "rounds": 2})
    topology = scenario.topology.without(absent, ())
    settings, spectrum = for_survivors(dli.plan(scenario).settings, topology, auto_alpha=True)
    group = Group(scenario, settings, topology, topology.present)
    bound, memory = RunningBound(settings, spectrum), BoundMemory(last=None)
    for step in range(14):
        state, norms = take_step(group, settings, step)
        certified = bound.after(np.sqrt(norms.sum(axis=0)), memory)
        assert certified is None or np.linalg.norm(state.replicas - state.blocks) <= certified
    assert certified is not None

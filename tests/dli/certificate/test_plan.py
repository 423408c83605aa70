import re

import networkx as nx
import numpy as np
import pytest

import dli
from dli.methods import METHODS
from tests.dli.methods.cases import EXAMPLES, GRAPHS, given, paper, scenario_of


def said(plan):
    return {statement.topic: statement for statement in plan.statements}


@pytest.mark.parametrize(
    ("graph", "sigma", "rounds"),
    [
        (nx.cycle_graph(16), 0.991508, (1621, 100, 8)),
        (nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8)), 0.998470, (9025, 234, 14)),
        (nx.cycle_graph(64), 0.999418, (23747, 383, 32)),
        (nx.cycle_graph(256), 0.999963, (371294, 1512, 128)),
    ],
)
def test_the_rounds_for_six_digits_match_independent_figures(graph, sigma, rounds):
    plan = dli.plan(scenario_of(graph, given(1)))
    assert round(plan.sigma, 6) == sigma
    assert plan.rounds_needed == dict(
        zip((m for m in METHODS if m != "sum"), (*rounds, None), strict=True)
    )


def test_a_path_and_a_tolerance_are_taken():
    plan = dli.plan(EXAMPLES / "paper-b.yaml", tolerance=0.01)
    assert plan.rounds == 10
    assert plan.rounds_needed["dli"] == np.ceil(np.log(0.01) / np.log(0.901227))


def test_the_rounds_for_the_gain_are_the_fewest():
    least = dli.plan(paper("b")).rounds_for_gain
    short, enough = (dli.plan(paper("b", {"assembly.rounds": t})) for t in (least - 1, least))
    assert enough.gain < 1 <= short.gain


@pytest.mark.parametrize(
    ("letter", "overrides", "topic", "reason"),
    [
        ("a", {}, "gain", "discrete"),
        ("a", {}, "convergence", "discrete"),
        ("c", {}, "convergence", "no potential"),
        ("b", {"assembly.method": "mixing"}, "tracking", "does not assemble"),
        ("b", {"assembly.method": "mixing"}, "convergence", "does not assemble"),
        ("b", {"assembly": {"method": "flood", "rounds": 1}}, "assembly", "1 step late"),
        ("b", {"problem.baseline": [[1.1] * 12, [1] * 12]}, "convergence", "baseline changes"),
        ("b", {"control.eta": 0.02}, "convergence", "KL margins"),
    ],
)
def test_what_is_not_certified_comes_with_its_reason(letter, overrides, topic, reason):
    statement = said(dli.plan(paper(letter, overrides)))[topic]
    assert not statement.certified
    assert reason in statement.text


def test_descent_without_a_floor_is_not_convergence():
    plan = dli.plan(scenario_of(GRAPHS["pair"], {"kind": "affine", "matrix": -np.eye(2)}))
    assert plan.descent.holds
    assert not said(plan)["convergence"].certified


@pytest.mark.parametrize("topic", ["gain", "convergence"])
def test_following_the_advice_earns_the_certificate(topic):
    few = {"assembly.rounds": 2}
    statement = said(dli.plan(paper("b", few)))[topic]
    assert not statement.certified
    advice = re.findall(r"(assembly.rounds|control.eta) (?:to|below) ([\d.e-]*\d)", statement.text)
    assert len(advice) == 2
    for key, value in advice:
        assert said(dli.plan(paper("b", few | {key: value})))[topic].certified


def test_a_printed_bound_is_rounded_upward():
    plan = dli.plan(paper("c"))
    assert round(plan.contraction, 4) == 0.2101
    assert "at most 0.2102." in said(plan)["assembly"].text


@pytest.mark.parametrize(("barrier", "period"), [("round", 0), ("step", 0), ("step", 2)])
@pytest.mark.parametrize(("method", "rounds"), [("dli", 70), ("chebyshev", 5), ("flood", 4)])
def test_the_forecast_agrees_with_a_simulated_run(method, rounds, barrier, period):
    sections = {
        "assembly": {"method": method, "rounds": rounds},
        "control": {"steps": 5, "period": period},
        "runtime": {"barrier": barrier},
        "network": {"delay": "20ms", "edges": [{"between": [0, 1], "delay": "55ms"}]},
    }
    scenario = scenario_of(GRAPHS["ring"], given(1), [50] * 8, **sections)
    cost, run = dli.plan(scenario).run_cost, dli.simulate(scenario)
    assert cost.rounds == run.summary["rounds"]
    assert cost.seconds == pytest.approx(run.summary["seconds"], rel=0.03)
    assert 0.95 * cost.bytes_per_edge <= run.edges["bytes_sent"].max() <= cost.bytes_per_edge


@pytest.mark.parametrize(("barrier", "delays"), [("round", 2 * 133 + 1), ("step", 133 + 2)])
def test_a_round_costs_one_delay_or_two(barrier, delays):
    plan = dli.plan(paper("b", {"network.delay": "10ms", "runtime.barrier": barrier}))
    assert plan.costs["dli"].seconds == pytest.approx(0.01 * delays, abs=0.0101)

import networkx as nx
import numpy as np
import pytest

import dli
from dli.record.ledger import Ledger
from tests.dli.methods.cases import GRAPHS, affine, given, laplacian, paper, scenario_of


def residual(problem, u):
    """Zero exactly at a solution."""
    return np.linalg.norm(u - (u - problem["matrix"] @ u - problem["offset"]).clip(-1, 1))


@pytest.mark.parametrize("skew", [0, 0.5])
@pytest.mark.parametrize(
    "assembly",
    [{}, {"method": "chebyshev"}, {"method": "flood"}, {"method": "flood", "rounds": 1}],
    ids=str,
)
def test_a_run_left_on_auto_converges_to_the_solution(assembly, skew):
    problem = affine(np.random.default_rng(3), 3, skew, least=1)
    control = {"steps": 3000, "tolerance": 1e-8}
    run = dli.simulate(scenario_of(nx.path_graph(3), problem, assembly=assembly, control=control))
    assert run.plan["statements"][-1]["certified"]
    assert run.status == "converged"
    assert residual(problem, run.u) < 1e-5


@pytest.mark.parametrize("letter", "bc")
def test_the_papers_problems_converge_on_auto(letter):
    control = {"tolerance": 2e-3, "steps": 5000}
    run = dli.simulate(paper(letter, {"assembly.rounds": "auto", "control": control}))
    assert run.status == "converged"
    assert run.plan["gain"] <= 0.5


@pytest.mark.parametrize("rounds", [1, 7, 200, "auto"])
@pytest.mark.parametrize("method", ["dli", "chebyshev"])
@pytest.mark.parametrize("name", ["star", "barbell"])
def test_the_automatic_step_leaves_positive_margins_and_a_small_gain(name, method, rounds):
    problem = affine(np.random.default_rng(0), len(GRAPHS[name]), least=-2)
    assembly = {"method": method, "rounds": rounds}
    plan = dli.plan(scenario_of(GRAPHS[name], problem, assembly=assembly))
    assert plan.descent.holds
    assert plan.gain < 1
    assert ("try `rounds: auto`" in plan.statements[-1].text) == (plan.eta < 0.05)


def test_the_monotone_limit_is_sharp_for_a_rotation_with_exact_replicas():
    problem = {"kind": "affine", "matrix": [[0.5, 2], [-2, 0.5]], "start": 1}

    def planned(eta):
        sections = {"assembly": {"method": "flood"}, "control": {"eta": eta, "steps": 40}}
        return dli.simulate(scenario_of(GRAPHS["pair"], problem, **sections))

    for share in (0.99, 1.01):
        run = planned(share * 2 * 0.5 / 4.25)
        assert run.plan["statements"][-1]["certified"] == (share < 1)
        assert (np.linalg.norm(run.u) < np.sqrt(2)) == (share < 1)


def test_automatic_rounds_are_the_fewest_that_halve_the_gain():
    plan = dli.plan(paper("c", {"assembly.rounds": "auto"}))
    assert plan.gain <= 0.5 < dli.plan(paper("c", {"assembly.rounds": plan.rounds - 1})).gain


def test_automatic_rounds_also_make_the_margins_positive_where_they_can_be():
    plan = dli.plan(paper("b", {"assembly.rounds": "auto", "control.eta": 0.017}))
    fewer = dli.plan(paper("b", {"assembly.rounds": plan.rounds - 1, "control.eta": 0.017}))
    assert plan.descent.holds
    assert not fewer.descent.holds


@pytest.mark.parametrize(
    ("letter", "assembly", "rounds"),
    [
        ("a", {}, 133),
        ("b", {"tolerance": 1e-6}, 133),
        ("b", {"tolerance": 1e-6, "method": "chebyshev"}, 31),
        ("b", {"tolerance": 1e-6, "method": "mixing"}, 133),
        ("b", {"method": "flood"}, 2),
    ],
)
def test_automatic_rounds_meet_a_tolerance(letter, assembly, rounds):
    assert dli.plan(paper(letter, {"assembly": assembly})).rounds == rounds


def test_an_automatic_step_needs_a_lipschitz_constant(monkeypatch):
    scenario = paper("b", {"control.eta": "auto"})
    monkeypatch.setattr(scenario.problem, "constants", dli.problems.Constants)
    with pytest.raises(dli.InputError, match=r"paper-b.yaml: control.eta: .*give a number"):
        dli.plan(scenario)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_a_map_of_any_scale_gets_a_step(scale):
    plan = dli.plan(scenario_of(GRAPHS["pair"], {"kind": "affine", "matrix": scale * np.eye(2)}))
    assert 0.1 < plan.eta * (scale or 1) <= 1
    assert plan.to_dict()["gain"] <= 0.5


@pytest.mark.parametrize(
    ("method", "alpha", "message"),
    [
        ("dli", 0.29, r"diverges.*0 < α < 0\.25"),
        ("dli", 1e300, "diverges"),
        ("mixing", 0.5, "diverges"),
        ("chebyshev", 1e300, "rounding"),
        ("dli", 1e-20, "too small"),
        ("chebyshev", 5e-324, "too small"),
    ],
)
def test_an_alpha_that_the_method_cannot_use_is_refused(method, alpha, message):
    with pytest.raises(dli.InputError, match=rf"assembly.alpha: .*{message}"):
        dli.plan(paper("b", {"assembly.method": method, "assembly.alpha": alpha}))


@pytest.mark.parametrize(
    ("method", "alpha", "note"),
    [("dli", 0.28, "outside"), ("chebyshev", 5, "outside"), ("flood", 5, "ignored")],
)
def test_an_alpha_beyond_the_papers_range_works_where_the_method_allows(method, alpha, note):
    assembly = {"method": method, "alpha": alpha}
    run = dli.simulate(scenario_of(paper_graph(), given(1), assembly=assembly))
    assert note in run.plan["statements"][0]["text"]
    assert run.summary["error_final"] <= 4e-6


def paper_graph():
    return nx.Graph(paper("b").graph.edges)


def test_too_many_automatic_rounds_are_refused():
    with pytest.raises(dli.InputError, match=r"assembly.rounds: .*chebyshev"):
        dli.plan(paper("a", {"assembly": {"alpha": 1e-11}}))


@pytest.mark.parametrize("alpha", ["auto", 0.01, 0.165, "the automatic value"])
def test_survivors_get_a_new_alpha_only_if_it_was_automatic(alpha):
    wheel = nx.wheel_graph(6)
    if alpha == "the automatic value":
        alpha = dli.plan(scenario_of(wheel, given(1))).alpha
    scenario = scenario_of(wheel, given(1), assembly={"alpha": alpha})
    ledger = Ledger(scenario, dli.plan(scenario))
    ledger.adopt(scenario.topology.without({0}, ()))
    settings, spectrum = ledger.settings, ledger.spectrum
    largest = np.linalg.eigvalsh(laplacian(nx.cycle_graph(5)))[-1]
    assert settings.alpha == pytest.approx(0.996 / largest if alpha == "auto" else alpha)
    assert (settings.spectrum_low, settings.spectrum_high) == (spectrum.low, spectrum.high)
    assert spectrum.sigma < 1


def test_a_tiny_automatic_step_is_not_taken_for_convergence():
    def run(agents, steps):
        problem = {"kind": "affine", "matrix": np.eye(agents), "offset": -1}
        sections = {"assembly": {"rounds": 10}, "control": {"tolerance": 1e-3, "steps": steps}}
        return dli.simulate(dli.build(nx.cycle_graph(agents), problem, **sections))

    assert run(64, 5).status == "completed"
    small = run(4, 5000)
    assert small.plan["eta"] < 0.2
    assert small.status == "converged"
    assert np.linalg.norm(small.u - 1) <= 1e-3


def on_a_line(problem, **control):
    feeder = {"lines": [[1, 2]]}
    return dli.build({"kind": "path"}, problem, agents=["1", "2"], feeder=feeder, control=control)


DAY = {"baseline": [[1.0, 1.0], [1.09, 1.09]], "v_max": 1.05}
PROFILE = {
    "kind": "inverters",
    "generators": [[1, 0, -1, 1, 0]] * 2,
    "available": [[0.1, 0.1], [0.9, 0.9]],
    "sensitivity": 0.01,
    "v_min": 0.95,
    "penalty": 1,
}


@pytest.mark.parametrize(
    "problem",
    [
        DAY | {"kind": "voltage", "sensitivity": 0.05, "penalty": 1},
        DAY | {"kind": "voltage_saddle", "sensitivity": 0.05, "multiplier_max": 1},
        DAY | PROFILE,
        dli.problem(lambda i, u, step: u[i] - (step >= 10)),
        dli.problem(update=lambda i, block, u, step: step // 10),
        dli.penalised(lambda i, u: u[i] ** 2, lambda u, step: step - u, 1),
    ],
)
def test_a_problem_that_keeps_changing_takes_no_tolerance(problem):
    assert dli.plan(on_a_line(problem, eta=0.1))
    with pytest.raises(dli.InputError, match=r"control\.tolerance: .*keeps changing"):
        dli.plan(on_a_line(problem, eta=0.1, tolerance=1e-6))


def test_given_values_converge_only_from_their_last_row():
    problem = {"kind": "assemble", "values": [[0, 0]] * 4 + [[1, 2]]}
    run = dli.simulate(on_a_line(problem, tolerance=1e-3, steps=50))
    assert (run.status, run.summary["steps"], run.u.tolist()) == ("converged", 5, [1, 2])

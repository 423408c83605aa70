"""CasADi models, against IPOPT on the whole problem."""

import casadi as ca
import networkx as nx
import numpy as np
import pytest

import dli
from benchmarks import closed_loops, hard
from examples import areas
from tests.processes import EXAMPLES


def solve(model, agents=3, control=(), **limits):
    problem = dli.coupled(model=model, **limits)
    return dli.simulate(dli.build(nx.path_graph(agents), problem, control=dict(control)))


def scalar(cost, first=0.0, least=-np.inf, most=np.inf):
    def model(i):
        opti = ca.Opti()
        x = opti.variable()
        opti.minimize(cost(i, x))
        opti.subject_to(opti.bounded(least, x, most))
        opti.set_initial(x, first)
        return x, opti

    return model


def test_ac_power_flow_by_areas_ends_at_ipopts_optimum_and_says_that_it_is_local():
    run = dli.simulate(dli.load(EXAMPLES / "areas.yaml", {"problem.params.ac": True}))
    assert run.summary["reason"].endswith("at a local optimum")
    best = hard.central(areas.statement("areas.m", ac=True))
    assert run.summary["objective"] == pytest.approx(best, rel=1e-6)
    assert run.summary["steps"] <= 60


def test_a_start_at_a_maximum_is_not_called_an_optimum():
    run = solve(scalar(lambda i, x: (x**2 - 1) ** 2), 2, equal_to=0)
    assert run.status == "converged"
    assert np.sort(run.u) == pytest.approx([-1, 1], abs=1e-6)


def test_a_cost_that_is_concave_for_one_agent_needs_no_shift_where_the_whole_is_convex():
    run = solve(scalar(lambda i, x: [-1, 4][i] * x**2), 2, equal_to=3)
    assert (run.status, run.summary["steps"] <= 8) == ("converged", True)
    assert [*run.u, *run.prices] == pytest.approx([4, -1, 8], abs=1e-6)


def test_the_line_search_brings_back_newton_steps_that_overshoot():
    run = solve(scalar(lambda i, x: ca.sqrt(1 + (x - i) ** 2), first=30), equal_to=3)
    assert run.u == pytest.approx([0, 1, 2], abs=1e-6)


def test_a_cost_is_never_asked_outside_its_bounds_where_it_has_no_value():
    run = solve(scalar(lambda i, x: -(i + 1) * ca.log(x), least=0), at_most=12)
    assert run.u == pytest.approx([2, 4, 6], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_seeded_problems_end_where_ipopt_finds_nothing_better_nearby(seed):
    draw = np.random.default_rng(seed)
    pulls, usage = draw.normal(size=(3, 2)), list(draw.normal(size=(3, 2, 2)))

    def model(i, first=np.ones((3, 2))):  # noqa: B008
        opti = ca.Opti()
        x, weight = opti.variable(2), opti.parameter()
        opti.set_value(weight, 10)
        opti.minimize(weight * (x[1] - x[0] ** 2) ** 2 + ca.sin(3 * ca.dot(pulls[i], x)))
        opti.subject_to(opti.bounded(0.2, ca.sumsqr(x), 4))
        opti.set_initial(x, first[i])
        return x, opti

    limits = {"usage": usage, "at_least": [0.1, -1], "at_most": [0.1, 1]}
    run = solve(model, control={"steps": 100 + seed * 100}, **limits)
    assert run.status == "converged", run.summary["reason"]
    nearby = hard.central({"model": lambda i: model(i, run.u.reshape(3, 2)), **limits}, warm=True)
    assert run.summary["objective"] == pytest.approx(nearby, abs=1e-5)


def test_limits_that_cannot_be_met_stall_with_no_claim():
    run = solve(scalar(lambda i, x: ca.cos(x), least=0, most=1), at_least=5)
    assert "the solver stalled" in run.summary["reason"]


def test_nonlinear_control_of_tanks_is_that_of_a_central_controller():
    ours, central = closed_loops.tanks(samples=6)
    assert ours == pytest.approx(central, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "control", "message"),
    [
        (scalar(lambda i, x: 1 / x), {}, "not finite at the first guess"),
        (scalar(lambda i, x: x**2), {"solver": "splitting"}, "needs `control.solver: interior`"),
    ],
)
def test_a_model_that_cannot_be_used_says_why(model, control, message):
    assert message in solve(model, control=control, at_most=1).summary["reason"]

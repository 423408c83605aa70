"""Problems that have no answer, and statements that cannot be used."""

import re

import cvxpy as cp
import numpy as np
import pytest

import dli
from dli.sets import Binary, Box
from tests.dli.solvers.splitting.cases import programme
from tests.dli.solvers.splitting.test_answers import solve


def square(i, x):
    return x @ x


def reason_of(run):
    assert run.status == "failed"
    return run.summary["reason"]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize("assembly", [{}, {"method": "chebyshev"}], ids=str)
def test_a_limit_out_of_reach_is_named_with_its_shortfall(unit, assembly):
    problem = dli.coupled(square, sets=Box(0, 2 * unit), at_least=np.array([5, 7.5]) * unit)
    reason = reason_of(solve(problem, assembly=assembly))
    assert f"limit 1 (at least {7.5 * unit:g}) is missed by {1.5 * unit:g}" in reason


@pytest.mark.parametrize("seed", range(8))
def test_seeded_programmes_fail_exactly_when_cvxpy_finds_no_answer(seed):
    stated = programme(seed, ("plain", "linear")[seed % 2])
    reach = np.abs(stated.usage[0]) @ stated.most.ravel()
    stated.lower[0] = stated.upper[0] = reach * (1.01, 0.9, 0.5, 2)[seed // 2]
    run = dli.simulate(stated.scenario())
    if stated.central() is None:
        assert reason_of(run).startswith("the limits cannot be met")
    else:
        assert run.status == "converged"


def test_limits_that_contradict_each_other_are_named():
    usage = [np.array([1, 1, -1])] * 3
    run = solve(dli.coupled(square, sizes=1, usage=usage, at_most=[9, 1, -3]))
    assert "limit 1 and limit 2 contradict each other" in reason_of(run)
    assert "missed by 1 or more" in reason_of(run)


def test_sets_without_a_common_point_fail_a_consensus():
    problem = dli.consensus(square, sets=[Box(0, 1), Box(0, 5), Box(3, 5)])
    assert "the agents' sets have no common point" in reason_of(solve(problem))
    flooded = solve(problem, assembly={"method": "flood"})
    assert "no common point, and their copies of value 0 stay 2 apart" in reason_of(flooded)


def test_an_unbounded_problem_fails():
    assert "unbounded" in reason_of(solve(dli.coupled(lambda i, x: i * x, equal_to=1)))


def test_inexact_replicas_prove_no_ray_and_so_an_unbounded_run_stalls():
    run = solve(dli.coupled(lambda i, x: i * x, equal_to=1), assembly={"method": "chebyshev"})
    assert "the solver stalled" in run.summary["reason"]
    assert run.summary["steps"] < 1000


@pytest.mark.parametrize(
    ("constraints", "cost", "message"),
    [
        (lambda x: [x >= 1, x <= 0], cp.square, "the solver reports infeasible"),
        (lambda x: [], lambda x: cp.Variable(), "the solver reports unbounded"),
        (lambda x: [], cp.sqrt, "not convex"),
        (lambda x: [x == cp.Variable(integer=True)], cp.square, "integer variables"),
    ],
)
def test_a_local_model_that_cannot_be_solved_names_its_agent(constraints, cost, message):
    def model(i):
        x = cp.Variable()
        return (x, cost(x), constraints(x)) if i == 1 else (x, x**2, [])

    reason = reason_of(solve(dli.coupled(model=model, at_most=1)))
    assert re.match(f"agent '1' failed at step 0: .*{message}", reason)


@pytest.mark.parametrize("cost", [lambda x: -(x**2), np.sqrt, lambda x: np.sin(2 * x)])
def test_a_cost_that_is_seen_to_be_concave_is_never_called_solved(cost):
    run = solve(dli.coupled(lambda i, x: cost(x) * (i + 1), sets=Box(0.1, 2), equal_to=3))
    assert re.match(r"agent '\d' failed at step \d+: its cost is not convex", reason_of(run))


def test_a_cost_that_raises_names_its_agent_and_line():
    run = solve(dli.coupled(lambda i, x: x**2 / {0: 1, 1: 1}[i], at_most=1))
    assert re.match(r"agent '2' failed at step 0: KeyError: 2 \(test_failures", reason_of(run))


def test_a_cost_with_a_kink_is_not_called_converged_far_from_its_answer():
    problem = dli.coupled(
        lambda i, x: abs(x - i) * (i + 1),
        gradient=lambda i, x: np.sign(x - i) * (i + 1),
        equal_to=9,
    )
    run = solve(problem, control={"steps": 30})
    assert np.abs(run.u - [6, 1, 2]).max() > 1
    assert (run.status, run.summary["tolerance_met"]) == ("completed", False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": square}, "no shared limit"),
        ({"at_most": 1}, "as `cost`, `prox` or `model`"),
        ({"cost": square, "equal_to": 1, "at_most": 2}, "cannot go with"),
        ({"cost": square, "at_least": 3, "at_most": 2}, "no number is at least 3 and at most 2"),
        ({"cost": square, "at_most": [1, 2], "at_least": [0, 0, 0]}, "differ in length"),
        ({"cost": square, "at_most": [1, 2], "sizes": 3}, "block of 3 values, but there are 2"),
        (
            {"cost": square, "at_most": 1, "sizes": 2, "usage": np.ones((3, 2))},
            "could be one matrix",
        ),
        ({"cost": square, "at_most": 1, "sizes": 2, "usage": np.ones((2, 5))}, "has 5 columns"),
        ({"cost": square, "at_most": np.nan}, "must be a number"),
        ({"cost": square, "at_most": 1, "sets": Binary()}, "must be convex"),
        ({"prox": lambda i, v, t: v, "at_most": 1, "sets": Box()}, "give no `sets`"),
        ({"cost": lambda x: x, "at_most": 1}, r"cannot call cost\(i, x\)"),
    ],
)
def test_a_statement_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(dli.InputError, match=message):
        solve(dli.coupled(**options))


@pytest.mark.parametrize("assembly", [{"reach": 2}, {"method": "mixing"}], ids=str)
def test_an_assembly_that_lacks_blocks_is_refused(assembly):
    with pytest.raises(dli.InputError, match=r"assembly\.(reach|method): .*the (whole )?vector"):
        solve(dli.coupled(square, at_most=1), assembly=assembly)

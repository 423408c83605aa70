"""The answer is the planted one or the central one, in any units."""

import cvxpy as cp
import numpy as np
import pytest

import dli
from benchmarks import hard
from tests.dli.solvers.interior.cases import KINDS, planted, solve


@pytest.mark.parametrize("consensus", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_solutions_are_found_in_any_units(kind, consensus):
    for seed, decades in enumerate([0, 3, 6]):
        case = planted(seed, kind, decades, consensus)
        run = solve(case.problem())
        assert run.status == "converged", (seed, run.summary["reason"])
        assert run.summary["steps"] <= 100
        assert run.summary["duality_gap"] <= 1e-7
        assert not run.summary["warnings"]
        # Where complementarity is not strict, a residual of ε leaves an error of √ε.
        assert case.error(run.u) < (1e-2 if kind in ("degenerate", "cones") else 1e-4), seed
        if kind == "quadratic" and not consensus:
            prices = run.prices * case.row_units / case.money
            assert prices == pytest.approx(case.prices, abs=1e-4)


def test_a_matrix_is_flattened_row_by_row():
    wish = np.arange(6.0).reshape(2, 3)

    def model(i):
        x = cp.Variable((2, 3))
        return x, cp.sum_squares(x - wish), []

    for solver in ("interior", "splitting"):
        run = solve(dli.coupled(model=model, at_most=[100, 0, 100, 100, 100, 100]), solver=solver)
        assert run.blocks["0"] == pytest.approx([0, 0, 2, 3, 4, 5], abs=1e-5)


def test_a_variable_that_only_the_shared_limits_hold_down():
    def model(i):
        x = cp.Variable(2 - i)
        return x, x[-1] ** 2 / 2 - (x[0] if i == 0 else 0), []

    usage = [np.array([[1.0, -9], [1, -3]]), np.array([[-3.0], [-6]])]
    run = solve(dli.coupled(model=model, usage=usage, at_most=0), 2)
    assert run.u == pytest.approx([45, 3, 6], rel=1e-6)


def test_a_limit_of_zero_beside_a_large_decision():
    def model(i):
        x = cp.Variable()
        return x, (x - [1e7, 1, 3][i]) ** 2, []

    run = solve(dli.coupled(model=model, usage=[[[0]], [[1]], [[-1]]], equal_to=0))
    assert run.u == pytest.approx([1e7, 2, 2], rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "right"),
    [({"at_least": -1e20, "at_most": 5}, [0, 2, 3]), ({"at_least": 0.1 + 0.2 - 0.3}, [4, 4, 4])],
)
def test_a_huge_limit_and_a_residue_of_rounding(limits, right):
    def model(i):
        x = cp.Variable()
        return x, 2**i * (x - 4) ** 2, [x >= 0, x <= 5]

    run = solve(dli.coupled(model=model, **limits))
    assert run.status == "converged"
    assert run.u == pytest.approx(right, abs=2e-3)


def test_a_cost_of_lost_load_does_not_hide_the_other_costs():
    def model(i):
        x = cp.Variable()
        return x, [1, 2, 1e10][i] * x, [x >= 0, x <= 5]

    for demand, right in ((11, [5, 5, 1]), (7, [5, 2, 0])):
        assert solve(dli.coupled(model=model, equal_to=demand)).u == pytest.approx(right, abs=1e-5)


def test_cones_on_the_total_whose_phasors_hold_a_rounded_zero():
    stated = hard.three_phase_chargers(count=30, periods=20)
    run = hard.simulated(stated, steps=100, control={"solver": "interior"})
    assert hard.error(run, hard.central(stated)) < 1e-6

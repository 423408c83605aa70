"""Each verdict of either solver is true, in any units and at the edge of feasibility."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import dli
from dli.sets import Box
from tests.dli.solvers.splitting.cases import programme

FORMS = [("interior", "model"), ("splitting", "model"), ("splitting", "cost")]


def solve(problem, agents=3, **control):
    return dli.simulate(
        dli.build(nx.path_graph(agents), problem, control={"steps": 600, **control})
    )


def in_mixed_units(seed):
    stated, draw = programme(seed, ("plain", "linear")[seed % 2]), np.random.default_rng(seed)
    stated.units = 10 ** draw.uniform(-4, 6, stated.q.shape)
    stated.row_units, stated.money = (
        10 ** draw.uniform(-6, 6, len(stated.lower)),
        10.0 ** (seed - 3),
    )
    return stated


@pytest.mark.parametrize(("solver", "form"), FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_each_value_and_each_row_may_have_its_own_unit(solver, form, seed):
    stated = in_mixed_units(seed)
    run = dli.simulate(stated.scenario(form, control={"solver": solver}))
    assert (run.status, run.summary["warnings"]) == ("converged", [])
    assert max(stated.errors(run)) < 1e-6


@pytest.mark.parametrize(("solver", "form"), FORMS[::2])
@pytest.mark.parametrize("share", [0.999, 1.001])
@pytest.mark.parametrize("seed", range(4))
def test_a_demand_just_within_reach_is_met_and_one_just_beyond_is_refused(
    solver, form, share, seed
):
    stated = in_mixed_units(seed)
    stated.usage, stated.row_units = stated.usage[:1], stated.row_units[:1]
    stated.lower = stated.upper = share * np.abs(stated.usage) @ stated.most.ravel()
    run = dli.simulate(stated.scenario(form, control={"solver": solver}))
    if share < 1:
        assert run.status == "converged"
        assert max(stated.errors(run)) < 1e-5
    else:
        assert run.summary["reason"].startswith("the limits cannot be met")


@pytest.mark.parametrize("solver", ["interior", "splitting"])
@pytest.mark.parametrize(("slope", "bounded"), [(-1e-3, False), (1e-3, True)])
@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_cost_that_barely_falls_for_ever_is_unbounded(solver, slope, bounded, unit):
    def model(i):
        x = cp.Variable(nonneg=True)
        return x, [1 + slope, -1][i] * x / unit, []

    problem = dli.coupled(model=model, usage=[[[1]], [[-1]]], equal_to=unit)
    run = solve(problem, 2, solver=solver)
    if bounded:
        assert run.status == "converged"
        assert run.u == pytest.approx([unit, 0], abs=1e-3 * unit)
    else:
        assert run.summary["reason"].startswith("the problem is unbounded")


def parabolas(**limits):
    return dli.coupled(lambda i, x: 2**i * (x[0] - 4) ** 2, sets=Box(0, 5), **limits)


def energy_beside_a_fraction(size):
    return dli.coupled(
        lambda i, x: (x[0] / size - 1) ** 2 + (x[1] - 1) ** 2,
        sets=Box([0, 0], [2 * size, 1]),
        usage=[[[0, 1]]] * 3,
        at_most=1.5,
    )


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (energy_beside_a_fraction(1e8), [1e8, 0.5] * 3),
        (parabolas(at_least=-1e20, at_most=5), [0, 2, 3]),
        (parabolas(at_least=0.1 + 0.2 - 0.3), [4, 4, 4]),
        (parabolas(at_most=5, start=5 / 3), [0, 2, 3]),
        (
            dli.coupled(
                lambda i, x: (x - [1e7, 1, 3][i]) ** 2,
                gradient=lambda i, x: 2 * (x - [1e7, 1, 3][i]),
                usage=[[[0]], [[1]], [[-1]]],
                equal_to=0,
            ),
            [1e7, 2, 2],
        ),
        (dli.coupled(lambda i, x: [1, 2, 1e10][i] * x, sets=Box(0, 5), equal_to=11), [5, 5, 1]),
        (
            dli.coupled(lambda i, x: np.exp((i + 1) * x), sets=Box(0, 100), equal_to=100),
            [54.93424, 27.12055, 17.94521],
        ),
    ],
)
def test_numbers_of_very_different_sizes_give_the_right_answer(problem, right):
    run = solve(problem)
    assert (run.status, run.summary["warnings"]) == ("converged", [])
    assert run.u == pytest.approx(right, rel=1e-5, abs=1e-5)


def test_a_start_on_the_limit_is_not_taken_for_the_answer():
    def model(i):
        x = cp.Variable()
        return x, -[10, 8, 6][i] * cp.log(x), []

    run = solve(dli.coupled(model=model, at_most=12, start=4 - 1e-11))
    assert (run.status, run.summary["settings"]["solver"]) == ("converged", "splitting")
    assert run.u == pytest.approx([5, 4, 3], abs=1e-5)


def test_a_year_of_sparse_limits_is_solved():
    hours = 8760
    wish = np.random.default_rng(0).uniform(0, 1.6, (3, hours))
    pairs = sparse.eye_array(hours - 1, hours) + sparse.eye_array(hours - 1, hours, k=1)
    problem = dli.coupled(prox=lambda i, v, t: (v + t * wish[i]) / (1 + t), usage=pairs, at_most=7)
    run = solve(problem)
    total = cp.Variable(hours)
    cp.Problem(cp.Minimize(cp.sum_squares(total - wish.sum(0))), [pairs @ total <= 7]).solve(
        cp.CLARABEL
    )
    assert run.u.reshape(3, -1).sum(axis=0) == pytest.approx(total.value, abs=2e-3)


@pytest.mark.parametrize("solver", ["interior", "splitting"])
@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (lambda: (x := cp.Variable(complex=True), cp.abs(x - 1j), []), "complex variables"),
        (lambda: (x := cp.Variable(), x**2, [cp.FiniteSet(x, [0, 1])]), "cp.FiniteSet"),
    ],
)
def test_a_model_that_a_solver_would_have_to_change_is_refused(solver, stated, message):
    run = solve(dli.coupled(model=lambda i: stated(), sizes=1, at_most=9), solver=solver)
    assert message in run.summary["reason"]


def test_an_objective_at_the_edge_of_its_domain_is_recorded():
    def model(i):
        x = cp.Variable(2)
        return x, -cp.sum(cp.entr(x)) + x[1], [x[0] <= 0]

    assert solve(dli.coupled(model=model, at_most=9)).summary["objective"] == pytest.approx(
        -3 / np.e**2, abs=1e-5
    )

"""`dli.split` and `total`, against the same problem solved in one piece."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import dli
from dli.sets import Box
from tests.processes import EXAMPLES


def solve(problem, agents, **control):
    return dli.simulate(dli.build(nx.path_graph(agents), problem, control=control))


def random_problem(seed, exponential=False):
    """Terms and constraints of many kinds, each on one, two or three random variables."""
    draw = np.random.default_rng(seed)
    kinds = [{}, {"nonneg": True}, {"bounds": [-2, 2]}]
    variables = [cp.Variable(draw.integers(1, 4), **kinds[draw.integers(3)]) for _ in range(5)]
    variables += [cp.Variable((2, 2), symmetric=bool(seed % 2)), cp.Variable()]

    def affine(rows=2):
        chosen = [variables[at] for at in draw.choice(7, draw.integers(1, 4), replace=False)]
        values = cp.hstack([cp.vec(each, order="F") for each in chosen])
        return draw.normal(size=(rows, values.size)) @ values

    def curved():
        values = cp.hstack([variables[0], variables[1]])
        root = draw.normal(size=(values.size, values.size))
        return cp.quad_form(values, root @ root.T)

    costs = [cp.sum_squares, cp.norm1, cp.norm2, cp.max, lambda e: cp.sum(cp.huber(e)), cp.sum]
    costs += [cp.log_sum_exp] * 3 * exponential
    cost = sum(cp.sum_squares(each - draw.normal()) for each in variables) + curved()
    cost += sum(costs[draw.integers(len(costs))](affine() + 1) for _ in range(4))
    limits = [
        lambda: affine() <= 0.3,
        lambda: affine(1) == 0,
        lambda: cp.norm(affine()) <= 0.5,
        lambda: cp.abs(affine()) <= 0.4,
        lambda: cp.sum_squares(affine()) + cp.norm1(affine()) <= 1,
    ]
    constraints = [limits[draw.integers(len(limits))]() for _ in range(4)]
    objective = cp.Maximize(-cost) if seed % 3 == 0 else cp.Minimize(cost)
    owner = draw.permutation([0, 1, 2, *draw.integers(3, size=4)])
    owners = [[v for v, at in zip(variables, owner, strict=True) if at == i] for i in range(3)]
    return cp.Problem(objective, constraints), owners


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_and_owners_give_the_central_optimum(seed):
    problem, owners = random_problem(seed, exponential=seed >= 26)
    run = solve(dli.split(problem, owners), 3, steps=400)
    assert all(variable.value is None for variable in problem.variables())
    best = problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert run.status == "converged", run.summary["reason"]
    assert run.summary["objective"] == pytest.approx(best, rel=1e-5)
    assert run.summary["violation"] < 1e-5
    for block, own in zip(run.blocks.values(), owners, strict=True):
        assert block == pytest.approx(np.concatenate([np.ravel(v.value) for v in own]), abs=2e-3)


def test_a_problem_that_shares_nothing_is_solved_too():
    x, y = cp.Variable(), cp.Variable()
    run = solve(dli.split(cp.Problem(cp.Minimize((x - 1) ** 2 + (y + 2) ** 2)), [x, y]), 2)
    assert run.u == pytest.approx([1, -2], abs=1e-6)


def test_the_plan_shows_the_split_of_a_day_of_dispatch():
    said = {each.topic: each.text for each in dli.plan(EXAMPLES / "split.yaml").statements}
    assert "and 96 are shared limits." in said["split"]
    run = dli.simulate(EXAMPLES / "split.yaml")
    assert (run.status, list(run.blocks)) == ("converged", ["coal", "gas", "hydro", "peaker"])
    assert run.summary["steps"] <= 60


X, Y = cp.Variable(name="x"), cp.Variable(name="y")


@pytest.mark.parametrize(
    ("objective", "owners", "message"),
    [
        (X**2 + Y**2, [[X], [cp.Variable()]], "the variable y has no owner"),
        (X**2 + Y**2, {"a": [X, Y], "b": [Y]}, "y is owned twice, by agents 'a' and 'b'"),
        (X**2 + Y**2, [[X, Y], []], "agent '1' owns no variable"),
        (X**2 + Y**2, [[X], [2 * Y]], "which is no cp.Variable"),
        (X**2 - Y**2, [[X], [Y]], "the problem is not convex"),
    ],
)
def test_what_cannot_be_split_is_refused_by_name(objective, owners, message):
    with pytest.raises(dli.InputError, match=message):
        dli.split(cp.Problem(cp.Minimize(objective)), owners)


WISHES = np.array([[3.0, 1], [1, 4], [2, 2]])
TOTALS = {
    "peak": lambda w: (2 * cp.max(w), []),
    "rising price": lambda w: (cp.sum_squares(w) / 4, []),
    "cone": lambda w: (0, [cp.norm(w) <= 5]),
    "exponential": lambda w: (cp.sum(cp.exp(w / 3)), []),
}


@pytest.mark.parametrize("limits", [{}, {"at_most": [2.5, 9]}], ids=["alone", "with limits"])
@pytest.mark.parametrize("form", ["model", "cost"])
@pytest.mark.parametrize("total", TOTALS)
def test_a_cost_on_the_total_gives_the_central_answer(total, form, limits):
    def model(i):
        x = cp.Variable(2, nonneg=True)
        return x, cp.sum_squares(x - WISHES[i]), []

    parts = {"model": model}
    if form == "cost":
        parts = {"cost": lambda i, x: np.sum((x - WISHES[i]) ** 2), "sets": Box(0), "sizes": 2}
    run = solve(dli.coupled(**parts, total=TOTALS[total], **limits), 3, steps=400)
    x = cp.Variable((3, 2), nonneg=True)
    cost, held = TOTALS[total](cp.sum(x, axis=0))
    held += [cp.sum(x, axis=0) <= limits["at_most"]] if limits else []
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - WISHES) + cost), held).solve(cp.CLARABEL)
    assert run.status == "converged", run.summary["reason"]
    assert run.summary["objective"] == pytest.approx(best, rel=1e-5)
    assert run.u == pytest.approx(x.value.ravel(), abs=1e-3)
    # The price of each value of the total is what every agent's cost falls by.
    assert run.prices == pytest.approx(2 * (WISHES - x.value).max(axis=0), abs=1e-2)


def test_a_total_may_change_with_the_step():
    def total(w, step):
        return 0, [cp.abs(w) <= 3 * (1 + step)]

    run = solve(dli.coupled(lambda i, x: (x - 9) ** 2, total=total), 3, steps=2, iterations="auto")
    assert run.trajectory[1:] == pytest.approx(np.array([[1] * 3, [2] * 3]), abs=1e-5)


def test_a_total_that_is_not_convex_or_cannot_be_met_is_named():
    def model(i):
        x = cp.Variable(bounds=[0, 1])
        return x, x, []

    with pytest.raises(dli.InputError, match=r"total\(w\).*not convex"):
        solve(dli.coupled(model=model, total=lambda w: (-(w**2), [])), 3)
    run = solve(dli.coupled(model=model, total=lambda w: (0, [w >= 5])), 3)
    assert "cannot be met: at best, value 0 of the total is 2 from" in run.summary["reason"]

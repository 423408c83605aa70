from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from dli.grid.problems.period import LimitedPeriod
from dli.grid.problems.soft_limits import SoftLimits


def limits(seed):
    """Nine nodes, two of them alike, and two terminals. All hold at 0."""
    random = np.random.default_rng(seed)
    slopes = random.uniform(0, 0.05, (8, 6))
    model = LimitedPeriod(
        generators=np.tile([1.0, 0, -1, 1, 0], (3, 1)),
        available=np.ones(3),
        reactive_cost=0.25,
        sensitivity=np.vstack([slopes, slopes[0]]),
        baseline=random.uniform(0.96, 1.04, 9),
        v_min=0.95,
        v_max=1.05,
        current_sensitivity=random.normal(0, 0.3, (2, 12)).view(complex),
        currents=np.array([0.5, -0.7j]),
        max_current=1.0,
        allowance=np.zeros(11),
    )
    caps = np.concatenate([random.uniform(1, 30, 9), random.uniform(0.1, 3, 2)])
    return SoftLimits(model, np.zeros(6), caps, np.arange(11) % 3), random.normal(0, 3, 6)


@pytest.mark.parametrize("seed", range(10))
def test_a_projection_is_the_proximal_map_of_the_exact_penalty(seed):
    (soft, point), y = limits(seed), cp.Variable(6)
    owners = soft.model.limit_of_row
    matrix, lower, upper = soft.model.rows(np.arange(len(owners)))
    penalty = soft.caps[owners] @ cp.pos(matrix @ y - upper)
    penalty += soft.caps[:9] @ cp.pos(lower[:9] - matrix[:9] @ y)
    cp.Problem(cp.Minimize(cp.sum_squares(y - point) / (2 * 0.5) + penalty)).solve(cp.CLARABEL)
    found, _ = soft.project(point, np.full(6, 0.5))
    assert np.abs(found - point).max() > 0.01
    np.testing.assert_allclose(found, y.value, atol=1e-4)


def test_what_an_absent_agent_last_measured_does_not_count():
    soft, _ = limits(0)
    soft = replace(soft, model=replace(soft.model, baseline=np.array([1.2, *[1.0] * 8])))
    assert soft.project(np.zeros(6), np.ones(6))[0].max() < 0
    assert not soft.project(np.zeros(6), np.repeat([0.0, 1, 1], 2))[0].any()


def test_a_violation_is_the_largest_excess_and_names_its_limit():
    soft, point = limits(0)
    model, u = soft.model, 3 * point
    currents = np.abs(model.currents + model.current_sensitivity @ u)
    assert soft.violation(np.zeros(6)) == 0
    # A polygon stands for the circle of a rating.
    assert soft.violation(u) == pytest.approx(currents.max() - 1, rel=0.01)
    assert f"terminal {currents.argmax() + 1}'s current" in soft.describe_violation(u)

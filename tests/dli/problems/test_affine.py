import numpy as np
import pytest

import dli
from tests.dli.methods.cases import GRAPHS, affine, scenario_of
from tests.dli.problems.sampling import assert_constants_hold


@pytest.mark.parametrize("least", [-3, 0.5])
@pytest.mark.parametrize("skew", [0, 1])
def test_the_constants_hold(skew, least):
    problem = affine(np.random.default_rng(0), 5, skew, least)
    built = scenario_of(GRAPHS["pair"], problem, [2, 3]).problem
    assert built.constants().has_potential == (skew == 0)
    assert built.constants().monotonicity == pytest.approx(least)
    assert_constants_hold(built)


def test_without_bounds_the_run_solves_the_linear_system():
    problem = affine(np.random.default_rng(1), 5, least=1, bound=np.inf)
    run = dli.simulate(scenario_of(GRAPHS["pair"], problem, [2, 3], control={"tolerance": 1e-10}))
    np.testing.assert_allclose(run.u, np.linalg.solve(problem["matrix"], -problem["offset"]), 1e-7)
    assert run.plan["constants"]["map_bound"] is None
    assert run.plan["tracking"]["horizon"] is None


def test_rounding_does_not_cost_a_matrix_its_potential():
    def has_potential(matrix):
        problem = {"kind": "affine", "matrix": matrix}
        return scenario_of(GRAPHS["pair"], problem, [2, 1]).problem.constants().has_potential

    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    computed = basis @ np.diag([1, 100, 1e4]) @ basis.T
    assert has_potential(computed)
    assert has_potential(np.array([[1, 0.1 + 0.2, 0], [0.3, 1, 0], [0, 0, 0]]))
    assert not has_potential(computed + 1e-7 * np.eye(3, k=1))
    assert not has_potential(np.array([[1e18, 0, 0], [0, 1, 1], [0, -1, 1]]))

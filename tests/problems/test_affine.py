import numpy as np
import pytest

import dli
from tests.methods.cases import GRAPHS, affine, scenario_of
from tests.problems.sampling import assert_constants_hold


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

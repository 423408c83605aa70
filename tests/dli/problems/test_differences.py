import math

import networkx as nx
import numpy as np
import pytest

import dli
from dli.problems.definition import Owner
from dli.problems.differences import differences

SINGLE = [np.float32, lambda value: float(np.float32(value))]


def slope(function, x, *bounds):
    owner = Owner(0, slice(0, 1), dli.sets.Box(*bounds))
    return differences(lambda u: np.atleast_1d(function(u[0])), owner, np.array([x])).item()


def solved(cost):
    control = {"steps": 60, "eta": 0.2}
    problem = dli.penalised(cost, lambda u: u.sum() - 100, 1)
    return dli.simulate(
        dli.build(nx.path_graph(3), problem, assembly={"method": "flood"}, control=control)
    )


@pytest.mark.parametrize("single", SINGLE)
@pytest.mark.parametrize("constant", [0, 1000])
def test_a_float32_cost_reaches_its_minimum(single, constant):
    run = solved(lambda i, u: single(constant + (u[i] - i - 1) ** 2))
    np.testing.assert_allclose(run.u, [1, 2, 3], rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "constant"), [(np.float16, 1), *((single, 1e7) for single in SINGLE)]
)
def test_values_that_are_too_coarse_are_refused(kind, constant):
    run = solved(lambda i, u: kind(constant + (u[i] - i - 1) ** 2))
    assert run.status == "failed"
    assert "pass `gradient`" in run.summary["reason"]


@pytest.mark.parametrize("single", SINGLE)
@pytest.mark.parametrize(("x", "bounds"), [(0.3, ()), (2e-4, (1e-4, 1e-3)), (500.0, (1, math.inf))])
def test_float32_slopes_match_the_derivative(single, x, bounds):
    found = slope(lambda x: single(np.log(np.float32(x))), x, *bounds)
    assert found == pytest.approx(1 / x, rel=1e-2)


@pytest.mark.parametrize("bounds", [(), (0, 2)])
def test_a_flat_stretch_of_a_float64_function_is_not_taken_for_float32(bounds):
    assert slope(lambda x: 1e6 + max(x - 1, 0.0), 0.999, *bounds) == 0
    assert slope(lambda x: 1e6 + max(x - 1.5, 0.0), 0.0, *bounds) == 0
    assert slope(lambda x: 1e6, 1.0, *bounds) == 0

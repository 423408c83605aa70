import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

import dli
from dli.grid.central import optimum
from tests.dli.problems.sampling import START

SENSITIVITY = np.array([[2, 3, 1, 1], [1, 1, 4, 5], [-1, -2, 1, 0]]) / 100
BASELINE = np.array([1.08, 1.09, 0.94])
AVAILABLE = np.array([1.0, 0.5])


def scenario(steps=400, **keys):
    problem = {
        "kind": "inverters",
        "generators": [[1.0, 0.0, -1, 1, 0.0], [0.8, 0.3, -0.2, 0.2, 0.1]],
        "available": AVAILABLE,
        "baseline": BASELINE,
        "sensitivity": SENSITIVITY,
        "v_min": 0.95,
        "v_max": 1.05,
        "penalty": 2000,
        "reactive_cost": 0.5,
    }
    return dli.build(
        {"kind": "hops"},
        problem | keys,
        agents=[1, 2],
        feeder={"lines": [[1, 2], [2, 3]]},
        assembly={"method": "flood", "rounds": 1},
        control={"steps": steps, "eta": 0.05},
    )


def cost(u):
    voltages = BASELINE + SENSITIVITY @ u
    outside = np.maximum(voltages - 1.05, 0) + np.maximum(0.95 - voltages, 0)
    return (u[0::2] @ u[0::2] + 0.5 * u[1::2] @ u[1::2]) / 2 + 2000 * outside @ outside


def test_the_agents_and_the_central_solver_reach_what_a_general_solver_finds():
    rating = {"type": "ineq", "fun": lambda u: 1 - (1 + u[0]) ** 2 - u[1] ** 2}
    bounds = [(-1, 0), (-1, 1), (-0.2, 0), (-0.3, 0.1)]
    best = minimize(cost, np.zeros(4), bounds=bounds, constraints=rating, tol=1e-14)
    result = dli.simulate(scenario())
    np.testing.assert_allclose(result.u, best.x, atol=1e-5)
    assert result.summary["objective"] == pytest.approx(best.fun)
    np.testing.assert_allclose(optimum(scenario().problem.periods[0]), best.x, atol=1e-5)


def test_the_map_is_the_gradient_and_keeps_to_its_constants():
    problem = scenario().problem
    constants = problem.constants()
    points = problem.feasible.project_rows(np.random.default_rng(0).normal(size=(100, 4)))
    maps = np.array([[problem.block_map(i, u, START) for i in (0, 1)] for u in points]).reshape(
        -1, 4
    )
    np.testing.assert_allclose(maps, [approx_fprime(u, cost) for u in points], atol=1e-5)
    moves, changes = np.diff(points, axis=0), np.diff(maps, axis=0)
    lengths = np.linalg.norm(moves, axis=1)
    assert (np.linalg.norm(changes, axis=1) <= constants.lipschitz * lengths).all()
    assert ((moves * changes).sum(axis=1) >= constants.monotonicity * lengths**2 - 1e-12).all()
    assert np.linalg.norm(maps, axis=1).max() <= constants.map_bound
    np.testing.assert_array_equal(
        problem.project(np.full(4, -3.0)),
        np.concatenate([each.project(np.full(2, -3.0)) for each in problem.sets]),
    )


def test_no_generator_curtails_more_than_the_period_gives_it():
    rows = {"baseline": [BASELINE] * 2, "available": [AVAILABLE, [0.05, 0.0]], "hold": 50}
    day = scenario(steps=100, **rows)
    curtailed = -dli.simulate(day).trajectory[:, 0::2]
    assert curtailed[50, 0] > 0.1
    np.testing.assert_allclose(curtailed[51:], [[0.05, 0]] * 50, atol=1e-15)
    assert not day.problem.constants().has_potential


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"v_min": 1.1}, "below v_max"),
        ({"available": [AVAILABLE] * 3}, "3 rows and the baseline 1"),
        ({"generators": [[1, 0, -1, 1, 0], [0.1, 0.3, -1, 1, 0]]}, "for '2'.*rating"),
    ],
)
def test_data_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(dli.InputError, match=message):
        scenario(**keys)


def test_an_agent_needs_nothing_from_the_grid_extra(tmp_path):
    path = scenario().save(tmp_path)
    code = f"import dli, sys; dli.load({str(path)!r}); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)

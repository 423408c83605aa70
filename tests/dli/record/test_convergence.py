"""`converged` means near the solution, and the bound on that distance holds at any step."""

import os

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import dli

SEEDS = int(os.environ.get("DLI_SEEDS", "42"))
# The optimum is [0.8, 0.4, 0.2, 1.6]. The first steps settle the sum, and hide the slow drift.
STIFF = 1e5 + np.diag([8.0, 16, 32, 4])
OPTIMUM = np.linalg.solve(STIFF, np.full(4, 3e5))


def simulate(problem, agents=4, assembly=None, **control):
    assembly = assembly or {"method": "flood"}
    return dli.simulate(
        dli.build(nx.path_graph(agents), problem, assembly=assembly, control=control)
    )


def random_problem(random, agents, condition):
    """A problem with this condition number, and its solution from a central solver."""
    basis = np.linalg.qr(random.normal(size=(agents, agents)))[0]
    spectrum = np.geomspace(1, condition, agents) * 10 ** random.uniform(-3, 3)
    matrix = basis * spectrum @ basis.T
    matrix = (matrix + matrix.T) / 2
    free = random.normal(size=agents)
    problem = {"kind": "affine", "matrix": matrix, "offset": -matrix @ free}
    if random.random() < 0.3:
        skew = random.normal(size=matrix.shape) * spectrum[0] / 4
        matrix = matrix + skew - skew.T
        return problem | {"matrix": matrix, "offset": -matrix @ free}, free
    if random.random() < 0.5:
        return problem, free
    root = np.sqrt(spectrum / spectrum[0])[:, np.newaxis] * basis.T
    solution = lsq_linear(root, root @ free, (-0.5, 0.5), method="bvls", tol=1e-15).x
    return problem | {"lower": -0.5, "upper": 0.5}, solution


def test_no_run_is_further_from_the_solution_than_it_says():
    converged = set()
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        agents, power = int(random.integers(2, 5)), seed % 7
        problem, solution = random_problem(random, agents, 10.0**power)
        tolerance = 10 ** random.uniform(-7, -2)
        # From near the solution, even an ill-conditioned run can get within its tolerance.
        if seed % 2:
            problem["start"] = solution + random.normal(size=agents) * tolerance / 3
        assembly = {"method": str(random.choice(["flood", "chebyshev", "dli"]))}
        if random.random() < 0.3:
            assembly["rounds"] = int(random.integers(1, 4))
        run = simulate(problem, agents, assembly, steps=250, tolerance=tolerance)
        summary, distance = run.summary, np.linalg.norm(run.u - solution)
        # The solution is itself rounded.
        assert distance <= summary["solution_error_bound"] + 1e-15 * 10**power, seed
        assert summary["tolerance_met"] == (run.status == "converged"), seed
        assert not any("withdrawn" in warning for warning in summary["warnings"]), seed
        if run.status == "converged":
            assert distance <= tolerance, seed
            converged.add(power)
    assert len(converged) >= 5


@pytest.mark.parametrize("stated", [{}, {"monotonicity": 4}, {"lipschitz": 4.1e5}])
def test_a_slow_drift_behind_a_fast_one_is_not_convergence(stated):
    problem = dli.problem(lambda i, u: STIFF[i] @ u - 3e5, **stated)
    run = simulate(problem, steps=300, eta=1.25e-6, tolerance=1e-4)
    assert (run.status, run.summary["solution_error_bound"]) == ("completed", None)
    assert 0.2 < run.summary["solution_error_estimate"] / np.linalg.norm(run.u - OPTIMUM) < 10
    assert "an estimated" in run.summary["reason"]


def test_where_m_is_known_the_distance_is_bounded():
    run = simulate({"kind": "affine", "matrix": STIFF, "offset": -3e5}, steps=50, tolerance=1e-4)
    assert (run.status, run.summary["tolerance_met"]) == ("completed", False)
    assert 1 < run.summary["solution_error_bound"] / np.linalg.norm(run.u - OPTIMUM) < 4


@pytest.mark.parametrize("eta", [0.01, 0.3, 1.0, 1.9])
def test_the_estimate_stops_a_run_near_the_solution(eta):
    problem = dli.penalised(lambda i, u: 50 + (u[i] - i) ** 2 / 2)
    run = simulate(problem, steps=3000, eta=eta, tolerance=1e-6)
    assert run.status == "converged"
    assert np.linalg.norm(run.u - np.arange(4)) <= 1e-6
    assert "an estimated" in run.summary["reason"]


def test_a_rule_with_state_has_not_converged_just_because_it_stands_still():
    def momentum(i, block, u, state):
        return block + state["v"], {"v": 0.5 * state["v"] - 0.1 * (block - 1)}

    problem = dli.problem(update=momentum, state=lambda i: {"v": 0.0})
    run = simulate(problem, steps=500, tolerance=1e-6)
    assert run.status == "converged"
    assert np.linalg.norm(run.u - 1) <= 1e-6

"""Checks a problem's stated constants against its own map, at random points."""

import numpy as np
import pytest

from dli.problems.conditions import Conditions

START = Conditions.neutral(0, 0)


def whole_map(problem, u):
    return np.concatenate(
        [problem.block_map(agent, u, START) for agent in range(len(problem.sets))]
    )


def assert_constants_hold(problem):
    constants, random = problem.constants(), np.random.default_rng(0)
    for _ in range(100):
        drawn = random.normal(size=(2, problem.partition.dimension)) * random.choice([0.1, 100])
        x, y = map(problem.project, drawn)
        apart, change = np.linalg.norm(x - y), whole_map(problem, x) - whole_map(problem, y)
        by_block = [np.linalg.norm(change[block]) for block in problem.partition.blocks]
        assert max(by_block) <= constants.block_lipschitz * apart + 1e-9
        assert np.linalg.norm(change) <= constants.lipschitz * apart + 1e-9
        assert change @ (x - y) >= constants.monotonicity * apart**2 - 1e-9
        assert np.linalg.norm(whole_map(problem, x)) <= constants.map_bound
        if constants.has_potential:
            nudge = 1e-6 * (y - x)
            slope = (problem.potential(x + nudge) - problem.potential(x - nudge)) / 2e-6
            assert slope == pytest.approx(whole_map(problem, x) @ (y - x), rel=1e-4, abs=1e-6)


def assert_figures(run, expected):
    measured = run.summary | {"delta_u_max": run.steps["delta_u"].max()}
    for name, value in expected.items():
        assert measured[name] == pytest.approx(value, rel=0, abs=1e-9), name

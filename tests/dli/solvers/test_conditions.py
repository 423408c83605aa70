"""Users' functions get the measurements, ages and staleness of their own agent and step."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import dli
from dli.sets import Box


def partitioned(problem):
    """The decisions late in an outage that cuts the last of three agents off, and after it."""
    scenario = dli.build(
        nx.path_graph(3),
        problem,
        control={"steps": 120, "period": "50ms", "tolerance": None},
        runtime={"barrier": "none", "timeout": "200ms"},
        network={"outages": [{"between": ["1", "2"], "from": "50ms", "until": "3s"}]},
    )
    run = dli.simulate(scenario)
    assert run.status != "failed", run.summary["reason"]
    return run.trajectory[55], run.u


def model(i, stale):
    x = cp.Variable()
    return x, (x - (1 if stale.any() else 3)) ** 2, []


@pytest.mark.parametrize(
    "part",
    [
        {"model": model},
        {"cost": lambda i, x, stale: (x - (1 if stale.any() else 3)) ** 2, "sets": Box(0, 5)},
        {"prox": lambda i, v, t, stale: (v + 2 * t * (1 if stale.any() else 3)) / (1 + 2 * t)},
    ],
    ids=lambda part: next(iter(part)),
)
def test_an_agents_part_sees_which_blocks_are_stale(part):
    during, after = partitioned(dli.coupled(**part, sizes=1, at_most=100))
    assert during == pytest.approx([1, 1, 1], abs=0.05)
    assert after == pytest.approx([3, 3, 3], abs=0.05)


def test_a_limit_sees_which_blocks_are_stale():
    problem = dli.coupled(lambda i, x: x**2, equal_to=lambda stale: 3 if stale[2] else 9)
    during, after = partitioned(problem)
    # The first two agents hold the third's decision at what they last heard, which is about 0.
    assert during[:2] == pytest.approx([1.5, 1.5], abs=0.05)
    assert after == pytest.approx([3, 3, 3], abs=0.05)


def test_the_recorded_violation_of_a_penalty_may_take_blocks():
    problem = dli.penalised(lambda i, u: (u[i] - 2) ** 2, lambda u, blocks: sum(blocks) - 2, 1)
    run = dli.simulate(dli.build(nx.path_graph(2), problem, control={"eta": 0.1, "steps": 200}))
    assert run.u == pytest.approx(np.full(2, 4 / 3))
    assert run.summary["violation"] == pytest.approx(2 / 3)

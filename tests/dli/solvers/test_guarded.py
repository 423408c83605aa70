"""A `fallback` without `control.iterations`, judged by what the plant is given."""

import networkx as nx
import numpy as np
import pytest

import dli
from benchmarks import shares
from dli.sets import Box
from tests.processes import EXAMPLES

ASYNCHRONOUS = {"runtime": {"barrier": "none", "timeout": 0.5}}


def loop(measure, steps, fallback=0, **sections):
    given = []

    def respond(step, blocks, state):
        given.append(np.concatenate(blocks))
        return measure(step), state

    problem = dli.coupled(
        lambda i, x, measured: (x - measured) ** 2, sets=Box(0, 10), at_most=6, fallback=fallback
    )
    control = {"steps": steps, "period": 0.05 if "runtime" in sections else 0}
    scenario = dli.build(
        nx.path_graph(3), problem, plant=dli.plant(respond), control=control, **sections
    )
    return dli.simulate(scenario), np.array(given)


@pytest.mark.parametrize("seed", range(12))
def test_seeded_schedules_of_faults_break_no_limit_and_settle_at_the_optimum(seed):
    excess, settling = shares.run(seed)
    assert excess <= 0
    assert settling is not None


def test_the_same_schedules_break_limits_without_a_fallback():
    assert shares.run(2, guarded=False).excess > 1


@pytest.mark.parametrize("sections", [{}, ASYNCHRONOUS], ids=["barrier", "asynchronous"])
def test_demands_that_jump_never_break_the_limit(sections):
    run, given = loop(lambda step: [1, 1, 1] if step < 20 else [10, 8, 0], 120, **sections)
    assert given.sum(axis=1).max() <= 6
    assert given[-1] == pytest.approx([4, 2, 0], abs=0.02)
    assert (run.summary["violation_max"], run.summary["warnings"]) == (0, [])
    assert run.summary["fallback_steps"] > 0


@pytest.mark.parametrize("sections", [{}, ASYNCHRONOUS], ids=["barrier", "asynchronous"])
def test_the_others_solve_around_a_bad_reading(sections):
    run, given = loop(lambda step: [9, np.nan if step >= 20 else 9, 9], 100, 1, **sections)
    assert given.sum(axis=1).max() <= 6
    assert given[-1] == pytest.approx([2.5, 1, 2.5], abs=0.02)
    assert run.summary["troubled_steps"] == {"1": 80}


def test_every_agent_keeps_room_for_its_fallback():
    _, given = loop(lambda step: [10, 0, 0], 80, fallback=1)
    assert given[-1] == pytest.approx([4, 0, 0], abs=0.02)


def test_an_agent_that_is_cut_off_keeps_its_share_and_no_more():
    network = {"outages": [{"between": ["1", "2"], "from": 2, "until": 6}]}
    _, given = loop(
        lambda step: [9, 9, 1 if step < 60 else 9], 260, network=network, **ASYNCHRONOUS
    )
    assert given.sum(axis=1).max() <= 6
    assert given[-1] == pytest.approx([2, 2, 2], abs=0.02)


def test_the_robots_swap_places_and_keep_their_distance():
    places = dli.simulate(EXAMPLES / "robots.yaml").measured["0"][:, 2:].reshape(-1, 6, 2)
    apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) + np.eye(6)
    assert 0.5 <= apart.min() < 0.51
    assert places[-1] == pytest.approx(-places[0], abs=1e-3)

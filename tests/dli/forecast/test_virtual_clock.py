"""The simulator's forecast, against times worked out by hand. The graph is the path a - b - c."""

import numpy as np
import pytest

import dli
from tests.scenarios import scenario

FREE = {"delay": 0}


def forecast(barrier, network, rounds=3, steps=2, sizes=(1, 1, 1), **more):
    settings = {"assembly__rounds": rounds, "control__steps": steps, "runtime__barrier": barrier}
    return dli.simulate(scenario(sizes, network=network, **settings, **more))


def step_seconds(*arguments, **more):
    return pytest.approx(forecast(*arguments, **more).steps["seconds"].tolist())


def test_with_a_barrier_each_round_a_round_takes_two_delays():
    # The start arrives at 1 and the first frames at 2. Each later round waits for a release
    # (4, 6), and the report arrives at 7. From then on, frames travel while the commit does.
    assert step_seconds("round", {"delay": 1}, steps=3) == [7, 6, 6]


def test_with_a_barrier_each_step_a_round_takes_one_delay_and_a_step_one_more():
    # Start 1; rounds 2, 3, 4; report 5. Commit 6, by when the frames are in: 6, 7, 8; report 9.
    assert step_seconds("step", {"delay": 1}, steps=3) == [5, 4, 4]


def test_a_distant_orchestrator_costs_each_round_or_only_each_step():
    network = {"orchestrator": {"delay": 10}}
    assert step_seconds("round", network) == [60, 60]
    assert step_seconds("step", network) == [20, 20]


def test_one_slow_edge_sets_the_pace_and_is_named():
    network = {"delay": 1, "orchestrator": FREE, "edges": [{"between": ["b", "c"], "delay": 5}]}
    run = forecast("step", network, steps=1)
    # b and c end their rounds at 5, 10 and 15. a hears from b at 1, 6 and 11.
    assert run.summary["seconds"] == 15
    assert run.agents["neighbour_seconds"].tolist() == [11, 15, 15]
    assert run.edges["round_trip_seconds"].tolist() == [2, 2, 10, 10]
    assert run.summary["slowest_edge"] == ["b", "c"]


def test_waiting_is_split_between_neighbours_and_the_barrier():
    network = {"delay": 1, "orchestrator": FREE, "edges": [{"between": ["b", "c"], "delay": 5}]}
    run = forecast("round", network, rounds=2, steps=1)
    # a ends the first round at 1 and is released at 5, but b's second frame comes only at 6.
    assert run.agents["neighbour_seconds"].tolist() == [6, 10, 10]
    assert run.agents["barrier_seconds"].tolist() == [0, 0, 0]
    run = forecast("round", {"delay": 1, "orchestrator": {"delay": 2}}, rounds=2, steps=1)
    # All end the first round at 3, have the next frames at 4, and are released at 7.
    assert run.agents["neighbour_seconds"].tolist() == [2, 2, 2]
    assert run.agents["barrier_seconds"].tolist() == [3, 3, 3]


def test_a_frame_takes_its_bytes_over_the_bandwidth():
    # 122 values and a header of 24 bytes are 1,000 bytes: 2 s at 500 bytes per second.
    edges = [{"between": ["a", "b"], "bandwidth": "4kbit/s", "delay": 1}]
    assert step_seconds("step", {"edges": edges}, sizes=(120, 1, 1)) == [9, 9]


def test_a_period_paces_the_steps_unless_they_take_longer():
    # Steps begin at 0, 10 and 20, and a later one takes 4 s, as above.
    assert step_seconds("step", {"delay": 1}, steps=3, control__period=10) == [5, 9, 10]
    assert step_seconds("step", {"delay": 1}, steps=3, control__period=2) == [5, 4, 4]


def test_jitter_follows_the_seed_and_changes_no_number():
    runs = [
        forecast("step", {"delay": 1, "jitter": 0.5, "seed": seed}, steps=20) for seed in (1, 1, 2)
    ]
    first, again, other = (run.summary["seconds"] for run in runs)
    assert first == again != other
    # Waiting for the latest of several frames costs more than their mean delay.
    assert 81 < first < 1.5 * 81
    calm = forecast("step", {}, steps=20)
    assert all(np.array_equal(run.replicas, calm.replicas) for run in runs)
    assert runs[0].summary["emulated"]
    assert not calm.summary["emulated"]

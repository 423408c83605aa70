import numpy as np
import pytest

import dli
from agent_service.barrier import attempt
from dli.methods import Payload
from dli.wire import frames
from tests.protocol.world import World
from tests.scenarios import scenario


def world(*arguments, **overrides):
    loaded = scenario(*arguments, **overrides)
    return World(loaded, dli.plan(loaded))


def rounds_done(agent):
    return sum(agent.counters.round_duration.counts) if agent.machine else 0


@pytest.mark.parametrize(
    ("barrier", "ahead"), [("round", [0, 1, 1, 1, 1]), ("step", [0, 1, 2, 3, 4])]
)
def test_how_far_the_others_get_while_one_agent_is_held_back(barrier, ahead):
    run = world((1,) * 5, assembly__rounds=20, runtime__barrier=barrier)
    held = run.agents[0]
    run.run(until=lambda: rounds_done(held) == 3)
    held.frozen = True
    run.wait(0.5)
    assert [rounds_done(agent) - 3 for agent in run.agents] == ahead


@pytest.mark.parametrize("late", range(3))
def test_the_barrier_waits_for_each_agents_arrival(late):
    """Its frames still flow, so only the barrier can hold the others."""
    run = world(assembly__rounds=20)
    run.run(until=lambda: rounds_done(run.agents[late]) == 3)
    run.agents[late].control.carries = False
    run.wait(0.5)
    assert max(map(rounds_done, run.agents)) <= 4


def test_a_recovery_keeps_to_the_period():
    run = world(control__period=60)
    run.run(until=lambda: run.steps == 1)
    for _ in range(3):
        run.cut(run.agents[0].control)
        run.wait(5)
    assert run.steps == 1
    assert [row.seconds for row in run.run().orchestrator.rows] == [0, 60, 60, 60]


def test_the_barrier_does_not_wait_for_a_large_report(monkeypatch):
    monkeypatch.setattr(attempt, "EARLY_ARRIVAL_BYTES", 0)
    run = world((1, 1), assembly__rounds=2, runtime__barrier="step")
    late, hub = run.agents[0], run.orchestrator
    deliver = run._deliveries
    is_report = lambda data: data[0] == 0x22  # noqa: E731

    def all_but_the_report():
        return [
            m
            for m in deliver()
            if not (m[1] is late.control and m[2] is hub and is_report(m[1].queues[hub][0]))
        ]

    run._deliveries = all_but_the_report
    run.wait(0.5)
    assert run.steps == 0
    assert [rounds_done(agent) for agent in run.agents] == [4, 4]


def test_a_period_spaces_the_steps_and_is_not_counted_as_waiting():
    run = world(control__period=2).run()
    assert run.now == 6
    assert [row.seconds for row in run.orchestrator.rows] == [0, 2, 2, 2]
    assert run.agents[0].counters.round_duration.sum_seconds == 0


def test_under_scalar_telemetry_the_orchestrator_sees_no_vector_and_has_the_same_bound():
    full, scalars = (world(runtime__telemetry=kind).run() for kind in ("full", "scalars"))
    reports = [m.report for m in scalars.seen_by_orchestrator if m.HasField("report")]
    assert len(reports) == 12
    assert not any(r.blocks or r.next_blocks or r.replicas for r in reports)
    for seen, blind in zip(full.orchestrator.rows, scalars.orchestrator.rows, strict=True):
        assert blind.error is None
        assert blind.error_bound == seen.error_bound >= seen.error


def spoil(change):
    def spoiled(data):
        frame = frames.FrameReader().read(data)
        return frames.encode(*change(frame))[0]

    return spoiled


BAD_FRAMES = {
    "malformed": lambda data: b"\xff" * 30,
    "values, where": spoil(lambda f: f._replace(payload=Payload(np.zeros(7), f.payload.labels))),
    "not finite": spoil(
        lambda f: f._replace(payload=f.payload._replace(values=f.payload.values + np.nan))
    ),
    "future": spoil(lambda f: f._replace(step=f.step + 10**9)),
}


@pytest.mark.parametrize("method", ["dli", "flood"])
@pytest.mark.parametrize("fault", BAD_FRAMES)
def test_one_bad_frame_is_refused_and_changes_no_bit(fault, method):
    run = world(assembly__method=method)
    once = [BAD_FRAMES[fault]]
    run.on_wire = lambda _, data: once.pop()(data) if once and run.steps == 2 else data
    run.run()
    assert fault in run.protocol_faults[0]
    assert run.result()[1].tobytes() == dli.simulate(run.scenario).replicas.tobytes()


def test_a_peer_that_sends_only_bad_frames_ends_the_run_with_the_cause():
    run = world((1, 1))
    spoiled = BAD_FRAMES["not finite"]
    run.on_wire = lambda receiver, data: spoiled(data) if receiver is run.agents[0] else data
    ending = run.run().orchestrator.ending
    assert ending.status == "failed"
    assert "'a' has had no link to 'b'" in ending.reason
    assert "not finite" in ending.reason


def test_frames_of_attempts_to_come_take_one_place_a_peer():
    run = world()
    run.run(until=lambda: run.steps == 1)
    machine, peer = run.agents[0].machine, run.agents[1].machine.incarnation
    for number in range(2, 1000):
        machine.on_frame(peer, frames.RoundFrame(number, 0, 0, Payload(np.ones(4))))
    assert [known.early.attempt for known in machine._peers.values()] == [999]
    assert run.run().result()[1].tobytes() == dli.simulate(run.scenario).replicas.tobytes()

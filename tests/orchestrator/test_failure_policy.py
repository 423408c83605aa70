import random

import numpy as np
import pytest

import dli
from tests.protocol.world import World
from tests.scenarios import scenario


def started(*arguments, steps=60, groups=None, **overrides):
    """A run that has committed three steps."""
    settings = {"control__steps": steps, "runtime__timeout": 6, "assembly__rounds": 4} | overrides
    loaded = scenario(*arguments, **settings)
    run = World(loaded, dli.plan(loaded), groups)
    return run.run(until=lambda: run.steps == 3)


def kill(run, process):
    process.die()
    run.kept_down.add(process)


def summary(run):
    return run.orchestrator.machine.ledger.summary(*run.orchestrator.ending)


def assert_bounds_hold(run):
    rows = [row for row in run.orchestrator.rows if row.error_bound is not None]
    assert len(rows) > run.steps / 2
    assert all(row.error <= row.error_bound for row in rows)


def test_a_dead_agent_fails_the_run_by_name_and_the_others_exit():
    run = started()
    kill(run, run.agents[2])
    ending = run.run().orchestrator.ending
    assert ending == ("failed", "gave up waiting: agent 'c' has been lost for 6 s")
    assert 6 <= run.now <= 7
    assert "waiting: agent 'c' has been lost" in run.orchestrator.notes


def test_an_agent_that_never_joins_is_named_while_waiting_and_at_the_end():
    loaded = scenario(runtime__join_timeout=20)
    run = World(loaded, dli.plan(loaded))
    run.kept_down.add(run.agents[1])
    run.wait(5)
    assert run.orchestrator.machine.run_status.awaited == {1}
    assert run.orchestrator.notes == ["waiting: agent 'b' has not joined"]
    assert run.run().orchestrator.ending.reason.endswith("agent 'b' has not joined for 20 s")


def test_a_frozen_agent_is_named_and_its_neighbours_are_not_blamed():
    run = started()
    run.agents[1].frozen = True
    assert (
        run.run().orchestrator.ending.reason == "gave up waiting: agent 'b' has been lost for 6 s"
    )


def test_a_step_of_ten_timeouts_is_not_a_death():
    run = started(steps=5)
    run.slow.add(run.agents[1])
    run.wait(60)
    assert run.orchestrator.notes == ["waiting: agent 'b' is computing its update"]
    run.slow.clear()
    assert summary(run.run())["status"] == "completed"
    assert summary(run)["recoveries"] == 0


def test_a_frozen_orchestrator_does_not_blame_the_agents_for_its_own_sleep():
    run = started(steps=5)
    for process in run.processes:
        process.frozen = True
    run.now += 3600
    for process in run.processes:
        process.frozen = False
    run.tick()
    assert summary(run.run())["recoveries"] == 0


def test_agents_give_up_on_an_orchestrator_that_stays_away():
    run = started()
    kill(run, run.orchestrator)
    run.wait(7.5)
    assert all("lost the orchestrator for 6 s" in agent.exit.reason for agent in run.agents)


def test_a_link_that_stays_down_fails_the_run_naming_the_pair():
    run = started((1, 1, 1), "ring")
    run.block(run.agents[0], run.agents[2])
    assert "'a' has had no link to 'c' at 127.0.0.1:1" in run.run().orchestrator.ending.reason


@pytest.mark.parametrize("method", ["dli", "chebyshev", "flood"])
def test_an_agent_without_its_state_is_healed_and_the_summary_says_so(method):
    run = started(
        (2, 1, 1, 1), steps=200, assembly__method=method, assembly__rounds=2, control__eta=0.05
    )
    run.run(until=lambda: run.steps == 100)
    run.agents[0].die()
    run.agents[0].slots.clear()
    run.run()
    assert (summary(run)["healed"], summary(run)["exact"]) == (["a"], False)
    assert max(row.error for row in run.orchestrator.rows[100:]) > 0.05
    assert np.allclose(run.result()[0], dli.simulate(run.scenario).u, atol=2e-3)
    assert_bounds_hold(run)


def test_a_cold_agent_takes_its_block_from_a_neighbour_rather_than_starting_over():
    run = started(steps=200, assembly__rounds=30)
    run.run(until=lambda: run.steps == 150)
    before = run.orchestrator.machine.ledger.u[:2]
    run.agents[0].die()
    run.agents[0].slots.clear()
    run.run(until=lambda: run.orchestrator.machine.ledger.totals.healed)
    assert np.abs(before - 0.25).min() > 4 * 0.01
    assert np.allclose(run.orchestrator.machine.ledger.u[:2], before, atol=0.01)


@pytest.mark.parametrize("method", ["dli", "chebyshev", "flood"])
def test_survivors_hold_a_lost_block_and_settle_around_it(method):
    run = started(
        (1, 2, 1, 1),
        "ring",
        steps=150,
        runtime__on_loss="continue",
        assembly__method=method,
        assembly__rounds=12,
    )
    kill(run, run.agents[1])
    run.run(until=lambda: run.orchestrator.rows[-1].absent_agents)
    ledger = run.orchestrator.machine.ledger
    held = ledger.u[1:3].copy()
    # The last committed step assembled u², and that is what the survivors know.
    assert np.allclose(held, dli.simulate(run.scenario).trajectory[2, 1:3], atol=0.06)
    run.run()

    assert (ledger.u[1:3] == held).all()
    problem, free = run.scenario.problem, [0, 3, 4]
    best = np.linalg.solve(
        problem.matrix[np.ix_(free, free)], -problem.offset[free] - problem.matrix[free, 1:3] @ held
    )
    assert np.allclose(ledger.u[free], best, atol=1e-6)
    [stretch] = summary(run)["degraded"]
    # What is left of the ring is a path of three, with λ_max = 3.
    assert (stretch["absent"], stretch["last_step"], stretch["alpha"]) == (["b"], 149, 0.996 / 3)
    assert_bounds_hold(run)


@pytest.mark.parametrize("method", ["dli", "flood"])
@pytest.mark.parametrize("loss", ["agent", "link", "orchestrator too"])
def test_what_was_lost_comes_back_and_the_run_reaches_the_whole_answer(loss, method):
    run = started(
        (1, 2, 1, 1),
        "ring",
        steps=160,
        runtime__on_loss="continue",
        assembly__method=method,
        control__period=0.5,
        assembly__rounds=8 if method == "dli" else 1,
    )
    if loss == "link":
        run.block(run.agents[0], run.agents[1])
    else:
        kill(run, run.agents[1])
    run.run(until=lambda: run.steps == 10)
    if loss == "orchestrator too":
        run.orchestrator.die()
    run.run(until=lambda: run.steps == 20)
    run.kept_down.clear()
    run.blocked.clear()
    run.run()

    [stretch] = summary(run)["degraded"]
    assert (stretch["absent"], stretch["cut"]) == (
        ([], [["a", "b"]]) if loss == "link" else (["b"], [])
    )
    assert 19 <= stretch["last_step"] <= 22
    assert summary(run)["healed"] == []
    problem = run.scenario.problem
    assert np.allclose(run.result()[0], np.linalg.solve(problem.matrix, -problem.offset), atol=1e-6)
    assert_bounds_hold(run)


def test_survivors_that_fall_apart_fail_and_name_their_parts():
    run = started((1, 1, 1, 1), runtime__on_loss="continue")
    kill(run, run.agents[1])
    reason = run.run().orchestrator.ending.reason
    assert reason.endswith(
        "agent 'b' has been lost for 6 s, and the rest is disconnected: {a}, {c, d}"
    )


def test_a_run_that_goes_non_finite_fails_with_the_agent_and_the_step():
    unbounded = {"problem__lower": "-inf", "problem__upper": "inf"}
    run = started(control__eta=1e30, **unbounded).run()
    assert run.orchestrator.ending.status == "failed"
    assert (
        f"failed at step {run.steps}: its values went non-finite" in run.orchestrator.ending.reason
    )


def test_agents_that_are_all_cold_go_back_to_the_start_and_not_to_zero():
    run = started(steps=4, control__eta=1e-9)
    for agent in run.agents:
        agent.die()
        agent.slots.clear()
    assert summary(run.run())["healed"] == ["a", "b", "c"]
    assert np.allclose(run.result()[0], 0.25)


def test_a_degraded_run_that_is_resumed_under_wait_waits():
    run = started((1, 1, 1), "ring", runtime__on_loss="continue")
    kill(run, run.agents[2])
    run.run(until=lambda: run.orchestrator.rows[-1].absent_agents)
    run.scenario = scenario((1, 1, 1), "ring", runtime__timeout=6)
    run.orchestrator.die()
    assert "agent 'c' has not joined" in run.run().orchestrator.ending.reason


def counting(seed=0):
    """Four agents, all neighbours, whose blocks are the step's number. Three steps are done."""
    loaded = scenario(
        (1, 1, 1, 1),
        "complete",
        problem={"kind": "assemble", "values": [[step] * 4 for step in range(100)]},
        control={"period": 0.5},
        assembly={"method": "flood", "rounds": 2},
        runtime={"timeout": 6, "on_loss": "continue"},
    )
    run = World(loaded, dli.plan(loaded), seed=seed)
    return run.run(until=lambda: run.steps == 3)


def absent(run):
    return run.orchestrator.rows[-1].absent_agents


@pytest.mark.parametrize("back_after_the_loss", [False, True])
def test_an_agent_that_comes_back_does_not_roll_a_held_block_back(back_after_the_loss):
    run = counting()
    a, d = run.agents[0], run.agents[3]
    kill(run, a)
    run.run(until=lambda: run.steps == 20)
    kill(run, d)
    if back_after_the_loss:
        run.run(until=lambda: absent(run) == 2)
    run.kept_down.remove(a)
    u = run.run().orchestrator.machine.ledger.u
    assert (u[:3].tolist(), absent(run)) == ([99] * 3, 1)
    assert u[3] in (19, 20)


@pytest.mark.parametrize("away", [6, 7, 8])
def test_an_agent_that_comes_back_keeps_its_last_committed_state_until_the_next(away):
    run = counting()
    a = run.agents[0]
    kill(run, a)
    run.run(until=lambda: run.steps == away)
    run.kept_down.clear()
    run.slow.add(run.agents[1])
    run.run(until=lambda: any(state.steps > away for state in a.slots.values()))
    a.die()
    run.slow.clear()
    assert summary(run.run())["healed"] == []


def test_a_link_that_stays_down_fails_the_run_though_an_end_keeps_rejoining():
    run = started((1, 1))
    run.block(*run.agents)
    for _ in range(10):
        run.wait(2)
        run.cut(run.agents[1].control)
    assert "'a' has had no link to 'b'" in run.orchestrator.ending.reason


@pytest.mark.parametrize("seed", range(8))
def test_through_any_comings_and_goings_no_block_goes_back_and_no_state_is_lost(seed):
    run, draw = counting(seed), random.Random(seed)
    seen = []

    def mischief():
        hub = run.orchestrator.machine
        if hub and run.steps > len(seen):
            seen.append(hub.ledger.u.copy())
        if draw.random() < 0.004:
            process = draw.choice(run.processes)
            process.die()
            if process in run.kept_down:
                run.kept_down.remove(process)
            elif process is not run.orchestrator and len(run.kept_down) < 2:
                run.kept_down.add(process)

    ending = run.run(mischief=mischief).orchestrator.ending
    assert ending.status == "completed" or "fewer than two agents" in ending.reason
    assert summary(run)["degraded"]
    assert summary(run)["healed"] == []
    # A block is held at the value that was last assembled, which is one before the last committed.
    assert (np.maximum.accumulate(seen) - seen).max() <= 1


def test_a_run_that_ends_without_an_agent_says_so_and_claims_no_distance():
    run = started(runtime__on_loss="continue", steps=400, control__tolerance=1e-3)
    kill(run, run.agents[2])
    ended = summary(run.run())
    assert (ended["status"], ended["warnings"]) == ("converged", ["it ended without agent c"])
    assert ended["solution_error_bound"] is None


def test_a_step_that_a_fault_delays_past_the_period_is_late():
    run = started(steps=8, control__period=2)
    kill(run, run.agents[2])
    run.wait(5).kept_down.clear()
    assert summary(run.run())["late_steps"] == 1


def test_the_three_ways_to_spend_time_cover_the_run():
    run = started(steps=8)
    run.slow.add(run.agents[0])
    run.wait(3).slow.clear()
    seconds = summary(run.run())["seconds"]
    assert seconds >= 3
    assert run.orchestrator.machine.ledger.usage.seconds.sum(axis=1).tolist() == [seconds] * 3

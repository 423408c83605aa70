"""The schedule, claim by claim, on the virtual clock."""

import numpy as np
import pytest

import dli
from benchmarks import schedules
from benchmarks.faulty_world import FaultyWorld
from benchmarks.schedules import PERIOD
from dli.errors import PeerError
from dli.schedules.asynchronous.entries import decode, encode, framed, unframed
from dli.schedules.asynchronous.machine import AsynchronousGroup
from dli.schedules.asynchronous.schedule import Block, Schedule
from tests.scenarios import scenario

ASYNCHRONOUS = {"runtime__barrier": "none", "control__period": PERIOD}


def world(sizes=(1, 1, 1, 1), steps=60, rates=None, backlog=10_000, **keys):
    return FaultyWorld(
        scenario(sizes, **ASYNCHRONOUS, control__steps=steps, **keys), rates, backlog
    )


def entries(done, agent):
    return {entry.step: entry for entry in done.entries() if entry.agent == agent}


def test_without_delays_it_gives_the_bits_of_exact_flooding():
    keys = {"assembly": {"method": "flood"}, "control__steps": 12}
    exact, free = dli.simulate(scenario(**keys)), dli.simulate(scenario(**keys, **ASYNCHRONOUS))
    assert free.trajectory.tobytes() == exact.trajectory.tobytes()
    assert not free.steps["error_bound"].any()


def test_a_block_is_as_old_as_its_quickest_path():
    # Round the ring it takes 3 × 20 ms, and over the direct edge 400 ms.
    network = {"delay": "20ms", "edges": [{"between": ["a", "d"], "delay": "400ms"}]}
    done = world(graph="ring", network=network).run()
    used = entries(done, 3)[30]
    assert (30 + 1 - used.versions).tolist() == [2, 1, 1, 1]
    assert done.table[30].block_age_seconds == pytest.approx(2 * PERIOD)
    assert dli.plan(done.scenario).lag_steps >= 1


def test_a_slow_link_gets_the_newest_blocks_and_no_queue():
    # A frame takes over three periods, so a queue would grow by two frames every three steps.
    done = world((50, 50), 200, network={"bandwidth": 2500}).run()
    ages, frame = [row.block_age_seconds for row in done.table.values()], 434 / 2500
    # One frame on its way, and one until the next arrives. A rare repeat doubles a frame.
    assert np.percentile(ages, 90) <= 2 * frame + PERIOD
    assert max(ages) <= 3 * frame + PERIOD
    assert done.replay().identical


def test_a_lost_block_is_repaired_after_its_owner_has_stopped():
    outage = {"between": ["b", "c"], "from": 0.5, "until": 1.5}
    faulty = world(network={"outages": [outage]}, runtime__timeout=0.5)
    faulty.at(1.01, faulty.crash, 0, 100.0)
    used = entries(faulty.run(), 3)
    assert used[29].versions[0] <= 11
    assert used[33].versions[0] == 21


def test_an_update_that_overruns_skips_its_ticks_with_no_burst():
    faulty = world()
    faulty.slow[1, 10] = 2.5 * PERIOD
    faulty.run()
    assert sorted(faulty.agents[1].times)[9:13] == [9, 10, 13, 14]
    assert np.diff(list(faulty.agents[1].times.values())).min() == pytest.approx(PERIOD)
    assert faulty.timing.missed == [0, 2, 0, 0]
    assert [step for step, row in faulty.table.items() if row.missed_deadlines] == [11, 12]


def test_no_fault_of_another_makes_an_agent_late():
    faulty = world(graph="ring", steps=200, network={"delay": "5ms"})
    faulty.at(1.0, faulty.freeze, 1, 2.0)
    faulty.at(2.0, faulty.crash, 2, 1.5)
    faulty.at(3.0, faulty.kill_orchestrator, 4.0)
    timing = faulty.run().timing
    assert timing.missed[0] == timing.missed[3] == 0
    assert max(timing.late_seconds[0], timing.late_seconds[3]) < 1e-9
    assert timing.missed[1] == pytest.approx(40, abs=2)
    assert timing.missed[2] == pytest.approx(30, abs=2)
    assert faulty.replay().identical
    assert not any(row.absent_agents for row in faulty.table.values())


def test_clocks_that_drift_keep_one_count_of_steps_and_miss_nothing():
    done = world(steps=400, rates=[1.02, 1.0, 0.98, 1.0]).run()
    assert done.timing.missed == [0] * 4
    assert max(done.timing.age_seconds) <= 4 * PERIOD


@pytest.mark.parametrize("steps", [4, 40])
def test_an_agent_whose_clock_stood_still_has_missed_the_steps_that_it_skipped(steps):
    faulty = world(steps=100)
    faulty.at(1.01, faulty.suspend, 1, steps * PERIOD)
    skipped = 100 - len(entries(faulty.run(), 1))
    assert skipped == pytest.approx(steps, abs=1)
    assert faulty.timing.missed == [0, skipped, 0, 0]


def test_a_clock_that_fell_behind_in_a_partition_or_began_late_has_missed_nothing():
    outage = {"between": ["b", "c"], "from": 2, "until": 12}
    faulty = world(steps=300, rates=[1.03, 1.03, 0.97, 0.97], network={"outages": [outage]})
    faulty.slow[3, 0] = 0.7
    assert len(entries(faulty.run(), 3)) < 300 - 20
    assert faulty.timing.missed == [0] * 4


def test_damage_anywhere_in_a_file_of_entries_costs_only_the_entries_that_it_touches():
    content = bytes(world(steps=2).run().journal)
    whole = list(unframed(content))
    owners = [number for number, data in enumerate(whole) for _ in framed(data)]
    for at, hit in enumerate(owners):
        damaged = content[:at] + bytes([content[at] ^ 0x41]) + content[at + 1 :]
        assert list(unframed(damaged)) == [*whole[:hit], None, *whole[hit + 1 :]]
    start, end = owners.index(1) + 5, owners.index(3) + 5
    zeroed = content[:start] + bytes(end - start) + content[end:]
    assert list(unframed(zeroed)) == [whole[0], None, *whole[4:]]


def test_an_agent_that_lost_its_state_takes_its_block_back_from_a_neighbour():
    faulty = world()
    faulty.at(1.01, faulty.crash, 1, 0.5, True)
    back = min(step for step in entries(faulty.run(), 1) if step > 20)
    assert entries(faulty, 1)[back].versions[1] == 21
    assert faulty.ledger.totals.healed == ["b"]
    assert faulty.replay().identical


def test_a_backlog_that_overflows_leaves_a_gap_that_the_record_names():
    faulty = world(steps=100, backlog=10)
    # The last checkpoint is from 0.5 s. At 3.03 s the agents dial again, with steps 51 to 60.
    faulty.at(0.91, faulty.kill_orchestrator, 2.1)
    faulty.run()
    gaps = sorted(faulty.timing.gaps, key=lambda gap: gap["agent"])
    assert gaps == [{"agent": name, "first_step": 11, "last_step": 50} for name in "abcd"]
    assert [k for k, row in faulty.table.items() if row.absent_agents] == list(range(11, 51))
    assert "the record lacks steps 11 to 50 of " in faulty.ending.reason
    replayed = faulty.replay()
    assert (replayed.identical, replayed.replayed) == (None, 4 * 11)


def test_the_record_of_a_long_partition_takes_bounded_memory():
    faulty = world((1, 1), 1000, network={"outages": [{"between": ["a", "b"], "from": 1}]})
    assert faulty.run().most_versions < 2 * 530
    assert 0 < faulty.true_error(999) <= faulty.table[999].error_bound


def test_the_others_meet_a_shared_limit_around_an_agent_that_is_gone_for_good():
    weights = np.array([1.0, 2.0, 3.0, 4.0])
    stated = dli.build(
        {"kind": "ring"},
        dli.coupled(prox=lambda i, v, t: v / (1 + t * weights[i]), equal_to=10),
        agents={"count": 4},
        control={"period": PERIOD, "steps": 300},
        runtime={"barrier": "none", "timeout": 0.5},
    )
    faulty = FaultyWorld(stated)
    faulty.at(0.21, faulty.crash, 0, 1000.0)
    u, (status, reason) = faulty.run().ledger.u, faulty.ending
    # The rest of the demand is shared at equal marginal cost.
    assert u[1:] == pytest.approx((10 - u[0]) / weights[1:] / (1 / weights[1:]).sum(), rel=1e-5)
    assert abs(u[0] - 4.8) > 0.1
    assert (status, "it ended without agent 0" in reason) == ("completed", True)


def test_a_function_is_told_the_ages_and_which_blocks_are_stale():
    def update(i, block, u, ages, stale):
        return [ages[1 - i], stale[1 - i], ages[i] + stale[i]]

    def run(barrier, outages):
        return dli.simulate(
            dli.build(
                {"kind": "path"},
                dli.problem(update=update, sizes=3),
                agents={"count": 2},
                control={"period": 0.1, "steps": 30},
                runtime={"barrier": barrier, "timeout": 0.5},
                network={"outages": outages},
            )
        ).trajectory[1:]

    told = run("none", [{"between": [0, 1], "from": 0.95, "until": 1.95}])
    assert told[[5, 14, 15, 20, 21], 0] == pytest.approx([0.1, 0.5, 0.6, 1.1, 0.1])
    assert np.flatnonzero(told[:, 1]).tolist() == list(range(15, 21))
    assert not told[:, 2].any()
    assert not run("round", []).any()


def test_a_block_travels_no_further_than_the_reach():
    near = dli.problem(lambda i, u, blocks: blocks[i] - 1 + 0.1 * blocks[max(i - 1, 0)])
    keys = {"agents": {"count": 5}, "assembly": {"method": "flood", "reach": 1}}
    control = {"steps": 10, "eta": 0.5, "period": PERIOD}
    free = dli.build({"kind": "path"}, near, control=control, runtime={"barrier": "none"}, **keys)
    done = FaultyWorld(free).run()
    assert entries(done, 0)[9].versions.tolist() == [9, 9, 0, 0, 0]
    exact = dli.simulate(dli.build({"kind": "path"}, near, control=control, **keys))
    assert dli.simulate(free).u.tolist() == exact.u.tolist()


def test_a_block_from_after_the_last_step_is_refused():
    stated = scenario(**ASYNCHRONOUS)
    machine = AsynchronousGroup(stated, Schedule(dli.plan(stated).settings, PERIOD), [0], 0.0)
    with pytest.raises(PeerError, match="after the run's last"):
        machine.on_frame(1, [Block(1, 5, np.zeros(1))], 0.0)
    assert machine.next_step == 0


def test_an_entry_that_is_cut_or_of_another_run_is_refused():
    done = world(steps=3).run()
    entry = entries(done, 1)[2]._replace(block=np.ones(1))
    data, partition = encode(entry), done.scenario.partition
    assert encode(decode(data, partition)) == data
    wrong = [entry._replace(agent=4), entry._replace(previous=2), entry._replace(block=np.ones(2))]
    for bad in (*(data[:size] for size in range(len(data))), *map(encode, wrong)):
        with pytest.raises(PeerError):
            decode(bad, partition)


@pytest.mark.parametrize("first", [0, 20])
def test_seeded_schedules_keep_the_bound_and_replay(first):
    """`make bench ARGS=schedules` takes 1,000."""
    assert all(schedules.check(seed) for seed in range(first, first + 20))

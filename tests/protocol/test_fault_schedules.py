"""Whatever goes wrong, a run ends with the bits of an undisturbed one.

DLI_SCHEDULES=100000 tries more schedules, and DLI_SEED=123 only that one.
"""

import os
import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import dli
from agent_service.actions import Save
from agent_service.barrier import attempt
from dli.schedules.barrier.kernel import Group
from tests.protocol.world import World
from tests.scenarios import scenario

SCHEDULES = int(os.environ.get("DLI_SCHEDULES", 1000))
SEEDS = [int(os.environ["DLI_SEED"])] if "DLI_SEED" in os.environ else range(SCHEDULES)
# Block sizes, graph and groups.
SHAPES = [
    ((2, 1), "path", None),
    ((2, 1, 1), "path", None),
    ((1, 1, 2), "ring", None),
    ((1, 2, 1, 1), "ring", ((0, 2), (1, 3))),
    ((1, 1, 1, 2), "star", ((0, 3), (1,), (2,))),
]
COLUMNS = ("step", "error", "error_bound", "delta_u", "objective", "lyapunov", "path_length")


def with_momentum(i, block, u, state):
    velocity = state["velocity"] / 2 - 0.1 * (block - 1 + np.nansum(np.array(u)))
    return block + velocity / state["count"], {"velocity": velocity, "count": state["count"] + 1}


def with_feedback(i, block, u, measured):
    return block - 0.1 * (measured.sum() - 1 + np.nansum(np.array(u)))


def leaking(step, blocks, level):
    level = level / 2 + np.concatenate(blocks).sum()
    return [np.full(i + 1, level + i + step) for i in range(len(blocks))], level


@cache
def undisturbed(shape, method, barrier, rounds, period, private_state=False, plant=False):
    sizes, graph, groups = SHAPES[shape]
    sections = {}
    if private_state:
        rule = dli.problem(update=with_momentum, state=lambda i: {"velocity": i, "count": 1})
        sections["problem"] = {"kind": "python", "entry": rule}
    elif plant:
        sections["problem"] = {"kind": "python", "entry": dli.problem(update=with_feedback)}
        sections["plant"] = dli.plant(leaking, 1.0)
    reach = 1 if private_state and method == "flood" and rounds == 1 else None
    loaded = scenario(
        sizes,
        graph,
        assembly={"method": method, "rounds": rounds, "reach": reach},
        control={"steps": 4, "eta": 0.1, "period": period},
        runtime={"barrier": barrier, "timeout": 9},
        **sections,
    )
    return loaded, dli.plan(loaded), groups, dli.simulate(loaded)


def check(world, reference):
    assert world.orchestrator.ending.status == "completed", world.orchestrator.ending
    assert not world.protocol_faults
    for column in COLUMNS:
        recorded = np.array([getattr(row, column) for row in world.orchestrator.rows], float)
        assert np.array_equal(recorded, reference.steps[column], equal_nan=True), column
    assert not world.plant or world.plant.acted_at == [0, 1, 2, 3]
    u, replicas = world.result()
    assert u.tobytes() == reference.u.tobytes()
    in_reach = ~np.isnan(reference.replicas)
    assert replicas[in_reach].tobytes() == reference.replicas[in_reach].tobytes()


def play(seed, monkeypatch):
    """Runs one schedule, and returns its number of recoveries."""
    draw = random.Random(seed)
    loaded, plan, groups, reference = undisturbed(
        draw.randrange(len(SHAPES)),
        draw.choice(["dli", "chebyshev", "flood"]),
        draw.choice(["round", "step"]),
        draw.choice([1, 2]),
        draw.choice([0, 0, 0, 0.25]),
        private_state=draw.choice([False, True]),
        plant=draw.choice([False, True]),
    )
    monkeypatch.setattr(attempt, "EARLY_ARRIVAL_BYTES", draw.choice([0, 2**16]))
    world = World(loaded, plan, groups, seed)
    length = 50 * len(world.agents)
    world.deaths = {draw.randrange(length) for _ in range(draw.randrange(4))}
    faults = sorted(draw.randrange(length) for _ in range(draw.randrange(5)))

    def mischief():
        if not (faults and world.actions >= faults[0] and world.streams):
            return
        faults.pop(0)
        stream = draw.choice(world.streams)
        match draw.choice(
            ["cut", "cut", "silence", "repeat", "repeat", "time", "kill", "blackout"]
        ):
            case "cut":
                world.cut(stream)
            case "silence":
                world.cut(stream, silently=True)
            case "repeat":
                for stream in world.streams:
                    world.repeat(stream)
            case "time":
                world.tick()
            case "kill":
                draw.choice(world.processes).die()
            case "blackout":
                for process in world.processes:
                    process.die()

    check(world.run(mischief=mischief), reference)
    return world.orchestrator.machine.ledger.totals.recoveries


@pytest.mark.timeout(180 + SCHEDULES // 5)
def test_every_schedule_of_faults_ends_with_the_undisturbed_bits(monkeypatch):
    disturbed = 0
    for seed in SEEDS:
        try:
            disturbed += play(seed, monkeypatch) > 0
        except Exception as error:
            error.add_note(f"repeat this schedule with DLI_SEED={seed}")
            raise
    assert len(SEEDS) == 1 or disturbed > len(SEEDS) / 2


@pytest.mark.parametrize("barrier", ["round", "step"])
def test_a_death_before_any_single_action_changes_nothing(barrier):
    loaded, plan, groups, reference = undisturbed(0, "dli", barrier, 2, 0)
    for point in range(1, World(loaded, plan, groups).run().actions + 1):
        world = World(loaded, plan, groups)
        world.deaths = {point}
        check(world.run(), reference)


def test_the_schedules_catch_an_agent_that_reports_before_it_saves(monkeypatch):
    updated = attempt.Attempt.updated

    def report_first(self, result):
        return sorted(updated(self, result), key=lambda action: isinstance(action, Save))

    monkeypatch.setattr(attempt.Attempt, "updated", report_first)
    with pytest.raises(AssertionError, match=r"error|lost a committed step"):
        [play(seed, monkeypatch) for seed in range(1000)]


def test_the_schedules_catch_a_restart_that_loses_private_state(monkeypatch):
    restore = Group.restore
    monkeypatch.setattr(Group, "restore", lambda g, state: restore(g, replace(state, private=())))
    with pytest.raises(AssertionError, match=r"error|delta_u"):
        [play(seed, monkeypatch) for seed in range(1000)]

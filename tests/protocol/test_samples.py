"""With `control.iterations`, faults change no bit, and with fallbacks they break no limit."""

import random

import networkx as nx
import numpy as np
import pytest

import dli
from tests.protocol.test_fault_schedules import SEEDS
from tests.protocol.world import World

STEPS, LIMIT = 5, 2.0


def trading(given, **runtime):
    """Agents import what others export, so a mix of two steps' decisions breaks the limit."""

    def respond(step, blocks, state):
        given.append((step, np.concatenate(blocks)))
        return np.roll([9.0, -3.0, 1.0], step), state

    problem = dli.coupled(
        prox=lambda i, v, t, measured: np.clip((v + 2 * t * measured) / (1 + 2 * t), -4, 9),
        at_most=LIMIT,
        fallback=lambda i: 0.5,
    )
    control = {"steps": STEPS, "iterations": 4}
    plant = dli.plant(respond)
    return dli.build(nx.cycle_graph(3), problem, plant=plant, control=control, runtime=runtime)


@pytest.mark.parametrize("barrier", ["round", "step"])
def test_crashes_and_cuts_change_no_bit_and_the_plant_acts_once_per_sample(barrier):
    scenario = trading([], barrier=barrier, timeout=9)
    plan, reference, recoveries = dli.plan(scenario), dli.simulate(scenario), 0
    for seed in SEEDS[:40]:
        draw = random.Random(seed)
        world = World(scenario, plan, draw.choice([None, ((0, 2), (1,))]), seed)
        world.deaths = {draw.randrange(400) for _ in range(3)}

        def mischief(world=world, draw=draw):
            if world.streams and draw.random() < 0.003:
                draw.choice([world.cut, world.repeat])(draw.choice(world.streams))

        world.run(mischief=mischief)
        assert (world.orchestrator.ending.status, world.protocol_faults) == ("completed", []), seed
        assert world.plant.acted_at == list(range(STEPS)), seed
        assert world.result()[0].tobytes() == reference.u.tobytes(), seed
        recoveries += world.orchestrator.machine.ledger.totals.recoveries
    assert recoveries > len(SEEDS[:40])


def test_lost_agents_and_lost_state_break_no_limit_at_the_plant():
    given = []
    scenario = trading(given, on_loss="continue", timeout=3)
    plan, degraded, healed = dli.plan(scenario), 0, 0
    for seed in SEEDS[:150]:
        draw, world = random.Random(seed), World(scenario, plan, None, seed)
        victim, fails_at = draw.choice(world.agents), draw.randrange(60, 400)
        world.run(until=lambda world=world, fails_at=fails_at: world.actions >= fails_at)
        victim.die()
        if draw.random() < 0.4:
            victim.slots.clear()
        if draw.random() < 0.7:
            world.kept_down = {victim}
            back_at = world.actions + draw.randrange(400)
            world.run(until=lambda world=world, back_at=back_at: world.actions >= back_at)
            world.kept_down = set()
        world.run()
        assert world.orchestrator.ending.status == "completed", (seed, world.orchestrator.ending)
        assert max(u.sum() for _, u in given) <= LIMIT, seed
        totals = world.orchestrator.machine.ledger.totals
        degraded, healed = degraded + bool(totals.degraded), healed + bool(totals.healed)
    assert max(u.max() for _, u in given) > 2 * LIMIT
    assert len(SEEDS) == 1 or min(degraded, healed) > len(SEEDS[:150]) / 20

"""Seeded schedules of loss, delay, crashes and partitions, for the asynchronous mode."""

import random
from itertools import pairwise

import networkx as nx
import numpy as np

import dli
from benchmarks.faulty_world import FaultyWorld

PERIOD = 0.05


def _problem(chance, count):
    """A problem and its plant: the projected step, a rule with state, splitting, or a loop."""
    numbers = np.random.default_rng(chance.randrange(2**32))
    targets, weights = numbers.uniform(-1, 1, (count, 2)), numbers.uniform(1, 3, count)

    def pull(i, u, blocks):
        return weights[i] * (blocks[i] - targets[i]) + np.mean(blocks, axis=0)

    def with_momentum(i, block, u, blocks, state, stale, ages):
        speed = 0.5 * state["speed"] - 0.1 * pull(i, u, blocks) / (1 + stale.sum() + ages.max())
        return block + speed, {"speed": speed}

    def prox(i, v, t):
        return (v + t * weights[i] * targets[i]) / (1 + t * weights[i])

    def respond(step, blocks, levels):
        levels = 0.8 * levels + 0.2 * np.array(blocks)
        return levels, levels

    loop = dli.problem(lambda i, u, measured: measured - targets[i], sizes=2)
    return chance.choice(
        [
            (dli.problem(pull, sizes=2), None),
            (
                dli.problem(update=with_momentum, state=lambda i: {"speed": np.zeros(2)}, sizes=2),
                None,
            ),
            (dli.coupled(prox=prox, sizes=2, equal_to=[1.0, -1.0]), None),
            (loop, dli.plant(respond, np.zeros((count, 2)))),
        ]
    )


def drawn(seed, steps=40, problem_for=_problem, quiet_steps=0, thin=2000):
    """A world with its faults, ready to `run`. No fault begins in the last `quiet_steps`.

    `thin` is the bandwidth that some of the worlds have.
    """
    chance = random.Random(seed)
    count, seconds = chance.randint(2, 6), steps * PERIOD
    graph = nx.DiGraph() if chance.random() < 0.3 else nx.Graph()
    graph.add_edges_from(pairwise([*range(count), 0]))
    graph.add_edges_from(chance.sample(range(count), 2) for _ in range(chance.randint(0, 2)))
    side = set(chance.sample(range(count), chance.randint(1, count - 1)))
    begins = chance.uniform(0, seconds)
    outage = {"from": begins, "until": begins + chance.uniform(0.01, seconds / 2)}
    delay = chance.choice([0.0, 0.01, 0.12])
    network = {
        "delay": delay,
        "jitter": delay * chance.random(),
        "loss": chance.choice([0.0, 0.1, 0.5]),
        "bandwidth": chance.choice([None, thin]),
        "outages": [
            {"between": [a, b], **outage} for a, b in graph.edges if (a in side) != (b in side)
        ],
        "orchestrator": {"delay": chance.choice([0.0, 0.02])},
        "seed": seed,
    }
    problem, plant = problem_for(chance, count)
    scenario = dli.build(
        graph,
        problem,
        plant=plant,
        network=network,
        control={"period": PERIOD, "steps": steps + quiet_steps, "eta": 0.1},
        runtime={
            "barrier": "none",
            # A run can only become quiet if blocks are not stale in ordinary running.
            "timeout": chance.choice([3 if quiet_steps and delay > 0.1 else 0.4, 30]),
            # A replay needs the measurements.
            "telemetry": "full" if plant else chance.choice(["full", "full", "scalars"]),
        },
    )
    world = FaultyWorld(scenario, [1 + chance.uniform(-0.03, 0.03) for _ in range(count)])
    for _ in range(chance.randint(1, 5)):
        agent, lasting = chance.randrange(count), chance.uniform(0.01, 0.35)
        when = chance.uniform(0.25, seconds)
        match chance.choice(["crash", "crash", "freeze", "suspend", "slow", "orchestrator"]):
            case "crash":
                world.at(when, world.crash, agent, lasting)
            case "freeze":
                world.at(when, world.freeze, agent, lasting)
            case "suspend":
                world.at(when, world.suspend, agent, lasting)
            case "slow":
                world.slow[agent, int(when / PERIOD)] = lasting
            case "orchestrator":
                world.at(when, world.kill_orchestrator, 3 * lasting)
    return world


def check(seed):
    """Run one schedule, and assert what must hold under any. Returns how many rows had a bound."""
    world = drawn(seed).run()
    ledger, count = world.ledger, len(world.scenario.ids)
    assert ledger.finished, (seed, world.ending)
    assert sorted(world.table) == list(range(ledger.totals.steps)), seed
    assert not world.timing.gaps, seed
    whole = [row for row in world.table.values() if not row.absent_agents]
    bounded = [row for row in whole if row.error_bound is not None]
    for row in bounded:
        error = world.true_error(row.step)
        assert error <= row.error_bound, (seed, row, error)
        assert row.error is None or abs(row.error - error) <= 1e-12 * (1 + error), (seed, row)
    if len(whole) == len(world.table):
        assert len(bounded) == len(whole), seed
    result = world.replay()
    assert result.identical, (seed, result)
    assert ledger.u is None or result.u == ledger.u.tolist(), seed
    _check_plant(world, seed)
    # A timer per agent, and what the links and the frozen agents hold: never a growing queue.
    assert world.most_events < 60 * count * count, (seed, world.most_events)
    return len(bounded)


def _check_plant(world, seed):
    """It skips no step, and acts only on decisions that were made, never on an earlier one."""
    assert [each.step for each in world.applied] == list(range(len(world.applied))), seed
    assert bool(world.applied) == bool(world.plant), seed
    for agent in world.agents:
        packing = world.scenario.packing
        made = [packing.decision(agent.number, each).tolist() for each in agent.blocks.values()]
        for applied in world.applied:
            decision = applied.decisions[agent.number].tolist()
            assert decision in made, (seed, applied)
            del made[: made.index(decision)]

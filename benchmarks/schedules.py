"""Seeded schedules of loss, delay, crashes and partitions, for control in the asynchronous mode.

The machines, the backlog and the ledger are the product's. What the agents really held is noted
beside them, so the record's bound is held against errors that the record had no part in.
"""

import copy
import random
from collections import defaultdict
from itertools import pairwise

import networkx as nx
import numpy as np

import dli
from dli.record.asynchronous_ledger import AsynchronousLedger
from dli.schedules.asynchronous.backlog import Backlog
from dli.schedules.asynchronous.entries import decode, encode, unframed
from dli.schedules.asynchronous.schedule import first_blocks
from dli.schedules.asynchronous.simulator import World
from dli.schedules.replay import replay_entries

PERIOD = 0.05


class FaultyWorld(World):
    """Adds crashes, freezes, slow updates, drifting clocks, and an orchestrator that restarts."""

    def __init__(self, scenario, rates=None, backlog_entries=10_000):
        super().__init__(AsynchronousLedger(scenario, dli.plan(scenario)))
        self.scenario = scenario
        agents = range(len(scenario.ids))
        self.rates = rates or [1.0] * len(agents)
        # The seconds that an update takes, by agent and step.
        self.slow = {}
        self.frozen_until = defaultdict(float)
        # What is on each agent's disk.
        self.saved = {}
        self.backlogs = [Backlog(backlog_entries) for _ in agents]
        self.watching = True
        self.journal = b""
        self.table = {}
        self._checkpoint()
        # The truth: each agent's blocks by version, and its replica and its time at each step.
        self.blocks = [{0: block.values} for block in first_blocks(scenario)]
        self.replicas = [{} for _ in agents]
        self.times = [{} for _ in agents]
        self.most_versions = self.most_events = 0

    def run(self):
        # The orchestrator's own timer, which gives up on agents.
        self.at(0.0, self._tick)
        for row in self.rows():
            self.table[row.step] = row
            self.most_versions = max(self.most_versions, len(self.ledger.versions))
            self.most_events = max(self.most_events, len(self._events))
            if row.step % 4 == 0:
                self._checkpoint()
        self.journal += self.ledger.unwritten()
        return self

    def replay(self):
        entries = (decode(data, self.scenario.partition) for data in unframed(self.journal))
        return replay_entries(self.scenario, self.ledger.schedule, entries)

    def true_error(self, step):
        """Of all replicas together, each as its agent last used it."""

        def at(history, latest):
            return history[max(key for key in history if key <= latest)]

        u = np.concatenate([at(blocks, step) for blocks in self.blocks])
        square = 0.0
        for agent, span in enumerate(self.scenario.partition.blocks):
            apart = at({-1: self.scenario.packing.first} | self.replicas[agent], step) - u
            apart[span] = 0.0
            square += apart @ apart
        return np.sqrt(square)

    def crash(self, agent, seconds, wiped=False):
        if self.machines.pop(agent, None):
            if wiped:
                self.saved.pop(agent, None)
                self.backlogs[agent] = Backlog()
            self.at(self.now + seconds, self._restart, agent)

    def freeze(self, agent, seconds):
        self.frozen_until[agent] = max(self.frozen_until[agent], self.now + seconds)

    def kill_orchestrator(self, seconds):
        if self.watching:
            self.watching = False
            self.at(self.now + seconds, self._restart_orchestrator)

    def clock(self, agent):
        return 1000.0 * agent + self.rates[agent] * self.now

    def time_of(self, agent, reading):
        return max((reading - 1000.0 * agent) / self.rates[agent], self.now)

    def wake(self, agent):
        self._as(agent, super().wake, agent)

    def deliver(self, arc, blocks):
        self._as(arc[1], super().deliver, arc, blocks)

    def ready(self, arc):
        self._as(arc[0], super().ready, arc)

    def measure(self, agent, values):
        self._as(agent, super().measure, agent, values)

    def compute(self, agent, action):
        machine, finish = self.machines[agent], super().compute
        self.times[agent][machine.next_step - 1] = self.now
        if seconds := self.slow.get((agent, machine.next_step - 1)):
            self.at(
                self.now + seconds,
                lambda: self.machines.get(agent) is machine and finish(agent, action),
            )
        else:
            finish(agent, action)

    def stepped(self, agent, action):
        [entry], saved = action.entries, action.saved
        self.saved[agent] = saved
        self.blocks[agent][entry.step + 1] = saved.own[0].values
        self.replicas[agent][entry.step] = np.concatenate([block.values for block in saved.used])
        data = encode(entry)
        self.backlogs[agent].add(agent, entry.step, data)
        self._report([data])

    def _as(self, agent, event, *arguments):
        if self.now < self.frozen_until[agent]:
            self.at(self.frozen_until[agent], self._as, agent, event, *arguments)
        elif agent in self.machines:
            event(*arguments)

    def _restart(self, agent):
        if agent in self.saved:
            self.start(agent, saved=self.saved[agent])
        elif self.watching:
            self.start(agent, first_step=self.ledger.newest_step + 1)
        else:
            self.at(self.now + PERIOD, self._restart, agent)
            return
        self._report(self.backlogs[agent].entries())
        for other in self.scenario.graph.neighbours[agent]:
            if other in self.machines and self.scenario.graph.carries(other, agent):
                self.carry_out(other, self.machines[other].on_link(agent, True))

    def _report(self, entries):
        for data in entries if self.watching else ():
            self.ledger.receive(decode(data, self.scenario.partition), self.now)
            self._news = True

    def _tick(self):
        self._news = self.watching
        assert self.now < 3600, "the run never ends"
        self.at(self.now + 0.1, self._tick)

    def _checkpoint(self):
        ledger = self.ledger
        self.journal += ledger.unwritten()
        self._stored = copy.deepcopy((ledger.totals, ledger.u, ledger.saved()))
        for agent, backlog in enumerate(self.backlogs):
            backlog.confirm({agent: ledger.timing.last[agent] + 1})

    def _restart_orchestrator(self):
        totals, u, saved = copy.deepcopy(self._stored)
        self.ledger = AsynchronousLedger(self.scenario, self.ledger.plan)
        self.ledger.resume(totals, u)
        self.ledger.restore(*saved)
        self.watching = True
        for agent in self.machines:
            self._report(self.backlogs[agent].entries())


def _problem(chance, count):
    """One of three rules: the projected step, one with private state, and splitting."""
    numbers = np.random.default_rng(chance.randrange(2**32))
    targets, weights = numbers.uniform(-1, 1, (count, 2)), numbers.uniform(1, 3, count)

    def pull(i, u, blocks):
        return weights[i] * (blocks[i] - targets[i]) + np.mean(blocks, axis=0)

    def with_momentum(i, block, u, blocks, state, stale, ages):
        speed = 0.5 * state["speed"] - 0.1 * pull(i, u, blocks) / (1 + stale.sum() + ages.max())
        return block + speed, {"speed": speed}

    def prox(i, v, t):
        return (v + t * weights[i] * targets[i]) / (1 + t * weights[i])

    return chance.choice(
        [
            dli.problem(pull, sizes=2),
            dli.problem(update=with_momentum, state=lambda i: {"speed": np.zeros(2)}, sizes=2),
            dli.coupled(prox=prox, sizes=2, equal_to=[1.0, -1.0]),
        ]
    )


def drawn(seed, steps=40):
    """A world with its faults, ready to `run`."""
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
        "bandwidth": chance.choice([None, 2000]),
        "outages": [
            {"between": [a, b], **outage} for a, b in graph.edges if (a in side) != (b in side)
        ],
        "seed": seed,
    }
    scenario = dli.build(
        graph,
        _problem(chance, count),
        network=network,
        control={"period": PERIOD, "steps": steps, "eta": 0.1},
        runtime={
            "barrier": "none",
            "timeout": chance.choice([0.4, 30]),
            "telemetry": chance.choice(["full", "full", "scalars"]),
        },
    )
    world = FaultyWorld(scenario, [1 + chance.uniform(-0.03, 0.03) for _ in range(count)])
    for _ in range(chance.randint(1, 5)):
        agent, lasting = chance.randrange(count), chance.uniform(0.01, 0.35)
        when = chance.uniform(0.25, seconds)
        match chance.choice(["crash", "crash", "freeze", "slow", "orchestrator"]):
            case "crash":
                world.at(when, world.crash, agent, lasting)
            case "freeze":
                world.at(when, world.freeze, agent, lasting)
            case "slow":
                world.slow[agent, int(when / PERIOD)] = lasting
            case "orchestrator":
                world.at(when, world.kill_orchestrator, 3 * lasting)
    return world


def check(seed):
    """Run one schedule, and assert what must hold under any. Returns how many rows had a bound."""
    world = drawn(seed).run()
    ledger, count = world.ledger, len(world.scenario.ids)
    assert ledger.finished, seed
    assert sorted(world.table) == list(range(ledger.totals.steps)), seed
    assert not ledger.timing.gaps, seed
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
    # A timer per agent, and what the links and the frozen agents hold: never a growing queue.
    assert world.most_events < 60 * count * count, (seed, world.most_events)
    return len(bounded)

"""An asynchronous run's production classes on a virtual clock, where faults can be injected.

The members, the orchestrator, the ledger and the plant are the product's. Only what stands around
them is emulated: streams, timers and disks. What the agents really held and what the plant was
really given is noted beside them, so a check need not trust the record.
"""

import json
from itertools import count
from typing import NamedTuple

import numpy as np

import dli
from agent_service import actions as agent_does
from agent_service import member
from agent_service.asynchronous.member import AsynchronousMember
from agent_service.counters import Counters
from dli.errors import RunError
from dli.graphs.links import Transit
from dli.record.ledger import Ledger
from dli.runtime.snapshots import Snapshot
from dli.runtime.timeouts import TICK_SECONDS
from dli.schedules.asynchronous.backlog import MOST_ENTRIES, Backlog
from dli.schedules.asynchronous.entries import decode, unframed
from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Compute
from dli.schedules.asynchronous.plant import AsynchronousPlant
from dli.schedules.asynchronous.schedule import first_blocks, frame_bytes
from dli.schedules.asynchronous.simulator import Timeline
from dli.schedules.replay import replay_entries
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Greeting
from orchestrator import actions as orchestrator_does
from orchestrator import machine
from orchestrator.asynchronous import AsynchronousOrchestrator
from orchestrator.checkpoint import Checkpoint

# A real tick comes a little late, and so never at the very moment of a step.
_TICK_SECONDS = 1.01 * TICK_SECONDS


class Applied(NamedTuple):
    """One step of the plant, with each agent's decision."""

    seconds: float
    step: int
    decisions: list[np.ndarray]


class Process:
    """`machine` is None while it is down. What was meant for an earlier machine is lost."""

    def __init__(self, world):
        self.world = world
        self.machine = None
        self.frozen_until = 0.0

    def later(self, seconds, event, *arguments):
        self.world.at(self.world.now + seconds, self._happen, self.machine, event, arguments)

    def feed(self, event, *arguments):
        for action in event(*arguments):
            if self.machine:
                self.carry_out(action)

    def _happen(self, meant_for, event, arguments):
        if self.world.now < self.frozen_until:
            self.world.at(self.frozen_until, self._happen, meant_for, event, arguments)
        elif self.machine and self.machine is meant_for:
            event(*arguments)


class Orchestrator(Process):
    def __init__(self, world):
        super().__init__(world)
        self.stored = None
        # The agent at the other end of each connection.
        self.streams = {}

    def start(self):
        world = self.world
        checkpoint = Checkpoint(Ledger(world.scenario, world.plan))
        if self.stored:
            number, facts, arrays = self.stored
            checkpoint.restore(Snapshot(number, json.loads(facts), arrays))
        world.ledger = checkpoint.ledger
        del world.journal[world.timing.journal_bytes :]
        timing = (lambda: world.now), world.scenario.join_timeout_seconds
        self.machine = AsynchronousOrchestrator(machine.Process(checkpoint, "run", *timing))
        self.tick()

    def die(self):
        for connection in list(self.streams):
            self.hang_up(connection)
        self.machine = None

    def tick(self):
        self.feed(self.machine.tick)
        self.later(_TICK_SECONDS, self.tick)

    def receive(self, connection, data):
        request = pb.JoinRequest.FromString(data)
        if connection in self.streams and request.HasField("hello"):
            self.feed(self.machine.on_hello, connection, request.hello, None)
        elif connection in self.streams:
            self.feed(self.machine.on_message, connection, request)

    def closed(self, connection):
        self.streams.pop(connection, None)
        self.feed(self.machine.on_closed, connection)

    def hang_up(self, connection):
        if agent := self.streams.pop(connection, None):
            agent.later(agent.control_delay, agent.hang_up, connection, "the stream was closed")

    def carry_out(self, action):
        world = self.world
        match action:
            case orchestrator_does.Send(connections, message):
                for connection in connections:
                    if agent := self.streams.get(connection):
                        agent.later(agent.control_delay, agent.receive, connection, message)
            case orchestrator_does.Append(row):
                world.table[row.step] = row
                world.most_versions = max(world.most_versions, len(world.ledger.collator.versions))
                world.most_events = max(world.most_events, len(world.events))
            case orchestrator_does.Persist():
                world.journal += world.ledger.collator.unwritten
                world.ledger.collator.unwritten.clear()
                number, facts, arrays = self.machine.checkpoint.snapshot()
                self.stored = number, json.dumps(facts), {k: v.copy() for k, v in arrays.items()}
            case orchestrator_does.Wake(seconds):
                self.later(seconds, self.feed, self.machine.wake)
            case orchestrator_does.Close(connection) | orchestrator_does.Drop(connection):
                self.hang_up(connection)
            case orchestrator_does.Finish():
                world.ending = action


class Agent(Process):
    def __init__(self, world, number, rate):
        super().__init__(world)
        self.number, self.rate, self.offset = number, rate, 1000.0 * number
        self.control_delay = world.scenario.network.control[number].delay_seconds
        self.disk = None
        # The truth: its blocks by version, and its replica and its time at each step.
        self.blocks = {0: first_blocks(world.scenario)[number].values}
        self.replicas, self.times = {}, {}

    def clock(self):
        return self.offset + self.rate * self.world.now

    def start(self):
        world, scenario = self.world, self.world.scenario
        identity = (self.number,), next(world.numbers)
        process = member.Process(scenario, *identity, Counters(), self.clock, np.inf)
        self.machine = AsynchronousMember(process, lambda run: self.disk)
        self.machine.backlog = Backlog(world.backlog_entries)
        self.connection = self.alarm_for = None
        # By peer, the member that our stream leads to, or None while we are dialling.
        self.links = {}
        self.feed(self.machine.resume, "run", "127.0.0.1:1")
        self.later(0.0, self.tick)

    def die(self):
        self.hang_up(self.connection, "")
        self.machine = None
        for other in self.world.scenario.graph.neighbours[self.number]:
            self.world.agents[other].later(0.0, self.world.agents[other].dial_peers)

    def feed(self, event, *arguments):
        super().feed(event, *arguments)
        if self.machine and (due_at := self.machine.due_at) != self.alarm_for:
            self.alarm_for = due_at
            if due_at is not None:
                self.later((due_at - self.clock()) / self.rate, self.wake, due_at)

    def wake(self, due_at):
        if due_at == self.alarm_for:
            self.alarm_for = None
            self.feed(self.machine.on_time)

    def tick(self):
        orchestrator = self.world.orchestrator
        if self.connection is None and orchestrator.machine:
            self.connection = next(self.world.numbers)
            orchestrator.streams[self.connection] = self
            self.feed(self.machine.dialled, "127.0.0.1:1", "")
        self.dial_peers()
        self.feed(self.machine.tick)
        self.later(_TICK_SECONDS, self.tick)

    def dial_peers(self):
        ours = self.machine
        for peer, linked_to in list(self.links.items()):
            other = self.world.agents[peer]
            if linked_to and linked_to is not other.machine:
                self.links[peer] = None
                self.feed(ours.on_link, peer, False, "the stream was closed")
            if self.links[peer] is None and other.machine and other.machine.run:
                self.links[peer] = other.machine
                greeting = Greeting(agents=ours.members, incarnation=ours.incarnation)
                other.later(0.0, other.feed, other.machine.on_greeting, greeting)
                self.feed(ours.on_link, peer, True)

    def receive(self, connection, message):
        if connection == self.connection:
            self.feed(self.machine.on_message, message)

    def hang_up(self, connection, reason):
        if connection is not None and connection == self.connection:
            self.connection, orchestrator = None, self.world.orchestrator
            orchestrator.later(self.control_delay, orchestrator.closed, connection)
            self.feed(self.machine.disconnected, reason)

    def carry_out(self, action):
        world, orchestrator = self.world, self.world.orchestrator
        match action:
            case Send(peer, blocks):
                self._send(peer, blocks)
            case Compute(job):
                step = self.machine.next_step - 1
                self.times[step] = world.now
                if seconds := world.slow.get((self.number, step)):
                    self.later(seconds, self._compute, job)
                else:
                    self._compute(job)
            case agent_does.Store(stored):
                self._store(stored)
                if world.plant:
                    decision = self.machine.group.decisions()[0]
                    self.later(world.plant_delay(), self._decide, *decision)
            case agent_does.SendToOrchestrator(data) if self.connection is not None:
                orchestrator.later(self.control_delay, orchestrator.receive, self.connection, data)
            case agent_does.Began() if world.plant:
                world.follow_plant(self)
            case agent_does.Connect(peer):
                self.links[peer.agents[0]] = None
                self.later(0.0, self.dial_peers)
            case agent_does.Redial(reason):
                self.hang_up(self.connection, reason)
            case agent_does.Exit():
                self.die()

    def _decide(self, version, values):
        self.world.plant.decide(self.number, version, values, self.world.now)

    def _compute(self, job):
        try:
            outcomes = job()
        except RunError as error:
            self.feed(self.machine.leave, str(error))
        else:
            self.feed(self.machine.updated, outcomes)

    def _store(self, stored):
        saved = stored.saved
        self.disk = stored._replace(entries=list(self.machine.backlog.entries()))
        self.blocks[saved.step + 1] = saved.own[0].values
        self.replicas[saved.step] = np.concatenate([block.values for block in saved.used])

    def _send(self, peer, blocks):
        world, other, now = self.world, self.world.agents[peer], self.world.now
        link, transit = world.links[self.number, peer]
        arrival = transit.attempt(now, frame_bytes(blocks))
        linked = other.machine and self.links[peer] is other.machine
        if linked and arrival is not None and not link.is_out(now, arrival):
            other.later(arrival - now, other.feed, other.machine.on_frame, self.number, blocks)
        self.later(transit.free_at - now, self.feed, self.machine.on_ready, peer)


class FaultyWorld(Timeline):
    """Schedule faults with `at`, then `run`. Outages are timed from when the processes start.

    `rates` are those of the agents' clocks.
    """

    def __init__(self, scenario, rates=None, backlog_entries=MOST_ENTRIES):
        super().__init__()
        self.scenario, self.plan, self.backlog_entries = (
            scenario,
            dli.plan(scenario),
            backlog_entries,
        )
        self.numbers = count(1)
        self.links = {
            (a, b): (link, Transit(link, f"{scenario.network.seed} {a} to {b}"))
            for edge, link in scenario.network.edges.items()
            for a, b in (edge, edge[::-1])
        }
        # The seconds that an update takes, by agent and step.
        self.slow = {}
        # The record, as on the orchestrator's disk.
        self.table, self.journal, self.ending = {}, bytearray(), None
        self.most_versions = self.most_events = 0
        timing = scenario.spec.control.period, self.plan.settings.steps
        self.plant = scenario.plant and AsynchronousPlant(scenario, *timing)
        # How long a decision takes to reach the plant.
        self.plant_delay = lambda: 0.0
        # All that the plant has acted on, in order.
        self.applied = []
        self.orchestrator = Orchestrator(self)
        rates = rates or [1.0] * len(scenario.ids)
        self.agents = [Agent(self, number, rate) for number, rate in enumerate(rates)]
        for process in (self.orchestrator, *self.agents):
            process.start()

    @property
    def timing(self):
        return self.ledger.collator.timing

    def run(self):
        while not self.ending:
            assert self.advance(), "nothing is left to happen"
            assert self.now < 3600, "the run never ends"
        return self

    def entries(self):
        return (decode(data, self.scenario.partition) for data in unframed(bytes(self.journal)))

    def replay(self):
        return replay_entries(self.scenario, self.ledger.collator.schedule, self.entries())

    def true_error(self, step):
        """Of all replicas together, each as its agent last used it."""

        def at(history, latest):
            return history[max(key for key in history if key <= latest)]

        u = np.concatenate([at(agent.blocks, step) for agent in self.agents])
        square = 0.0
        for agent, span in zip(self.agents, self.scenario.partition.blocks, strict=True):
            apart = at({-1: self.scenario.packing.first} | agent.replicas, step) - u
            apart[span] = 0.0
            square += apart @ apart
        return np.sqrt(square)

    def crash(self, agent, seconds, wiped=False):
        process = self.agents[agent]
        if process.machine:
            process.die()
            process.disk = None if wiped else process.disk
            self.at(self.now + seconds, process.start)

    def suspend(self, agent, seconds):
        """A freeze during which the agent's clock stands still."""
        self.freeze(agent, seconds)
        self.agents[agent].offset -= self.agents[agent].rate * seconds

    def freeze(self, agent, seconds):
        process = self.agents[agent]
        process.frozen_until = max(process.frozen_until, self.now + seconds)

    def kill_orchestrator(self, seconds):
        if self.orchestrator.machine:
            self.orchestrator.die()
            self.at(self.now + seconds, self.orchestrator.start)

    def follow_plant(self, agent):
        if self.applied:
            self._measure(agent)
        else:
            self._step_plant()

    def _measure(self, agent):
        sample = self.plant.sample
        told = [sample.measurements[agent.number]], sample.applied([agent.number])
        agent.later(0.0, agent.feed, agent.machine.measured, *told)

    def _step_plant(self):
        self.at(self.plant.poll(self.now), self._step_plant)
        if (sample := self.plant.sample).steps > len(self.applied):
            self.applied.append(Applied(self.now, sample.steps - 1, sample.decisions))
        for agent in self.agents:
            if agent.machine:
                self._measure(agent)

"""The production state machines in a world without sockets, where a seed decides everything.

A stream is a queue in each direction. Which queue moves next is drawn at random, so any message
can be late. A process can die before any one of its actions, and a write can be torn.
"""

import copy
import json
import random
from collections import deque
from itertools import count

import numpy as np

from agent_service import actions as agent_does
from agent_service import member
from agent_service.barrier.member import BarrierMember
from agent_service.counters import Counters
from dli.errors import PeerError, RunError
from dli.record.ledger import Ledger
from dli.runtime.snapshots import Snapshot
from dli.wire import frames
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator import actions as orchestrator_does
from orchestrator import machine
from orchestrator.barrier.machine import BarrierOrchestrator
from orchestrator.checkpoint import Checkpoint
from plant_service.machine import History, PlantMachine

OPENED, CLOSED = "opened", "closed"
TICK_SECONDS = 0.5


class Died(Exception):
    pass


class Stream:
    """`queues[end]` holds what is on its way to that end."""

    def __init__(self, number, a, b):
        self.number = number
        self.ends = (a, b)
        self.queues = {a: deque(), b: deque()}
        self.delivered = {a: [], b: []}
        self.closed = set()
        self.carries = True

    def other(self, end):
        return self.ends[end is self.ends[0]]

    def send(self, sender, data):
        if self.carries and sender not in self.closed:
            self.queues[self.other(sender)].append(data)

    def close(self, end):
        self.send(end, CLOSED)
        self.closed.add(end)
        self.queues[end].clear()


class Process:
    def __init__(self, world):
        self.world = world
        self.machine = None
        self.streams = {}
        self.frozen = False

    @property
    def awake(self):
        return self.machine is not None and not self.frozen

    def feed(self, event, *arguments):
        try:
            for action in event(*arguments):
                self.world.actions += 1
                if self.world.actions in self.world.deaths:
                    self.tear(action)
                    raise Died
                if self.machine:
                    self.carry_out(action)
        except Died:
            self.die()

    def die(self):
        self.machine, self.frozen = None, False
        for stream in self.streams.values():
            # What it had sent may or may not have left the host.
            self.world.lose_tail(stream.queues[stream.other(self)])
            stream.close(self)
        self.streams = {}


class Orchestrator(Process):
    def __init__(self, world):
        super().__init__(world)
        self.saved = None
        self.rows = []
        self.wake_at = None
        self.notes = []
        self.ending = None

    def start(self):
        checkpoint = Checkpoint(Ledger(self.world.scenario, self.world.plan))
        if self.saved:
            number, facts, arrays = self.saved
            checkpoint.restore(Snapshot(number, json.loads(facts), arrays))
        del self.rows[checkpoint.ledger.totals.steps :]
        self.wake_at = None
        timing = self.world.clock, self.world.scenario.join_timeout_seconds
        self.machine = BarrierOrchestrator(machine.Process(checkpoint, "run", *timing))

    def receive(self, stream, data):
        if data is CLOSED:
            stream.close(self)
            self.streams.pop(stream.number, None)
            return self.feed(self.machine.on_closed, stream.number)
        request = pb.JoinRequest.FromString(data)
        self.world.seen_by_orchestrator.append(request)
        if not stream.delivered[self]:
            return self.feed(self.machine.on_hello, stream.number, request.hello, None)
        return self.feed(self.machine.on_message, stream.number, request)

    def tear(self, action):
        if isinstance(action, orchestrator_does.Persist) and action.row:
            self.rows += [action.row] * self.world.random.randrange(2)

    def carry_out(self, action):
        match action:
            case orchestrator_does.Send(connections, message):
                for stream in filter(None, map(self.streams.get, connections)):
                    stream.send(self, message.SerializeToString())
            case orchestrator_does.Close(number) | orchestrator_does.Drop(number):
                if number in self.streams:
                    self.streams.pop(number).close(self)
            case orchestrator_does.Persist(row):
                self.rows += [row] if row else []
                number, facts, arrays = self.machine.checkpoint.snapshot()
                self.saved = number, json.dumps(facts), {k: v.copy() for k, v in arrays.items()}
            case orchestrator_does.Wake(seconds):
                self.wake_at = self.world.now + seconds
            case orchestrator_does.Note(text):
                self.notes.append(text)
            case orchestrator_does.Finish():
                self.ending = action


class Plant(Process):
    """A call is an agent's `measuring`. It is made again whenever the plant has restarted."""

    def __init__(self, world):
        super().__init__(world)
        self.saved = None
        self.acted_at = []

    def start(self):
        self.machine = PlantMachine(self.world.scenario, self.saved and History.of(self.saved))
        self.callers = []

    def call(self, agent):
        asked, layout = agent.measuring, agent.measuring.group.layout
        if answer := self.machine.answer(asked.step):
            agent.measuring = None
            asked.group.measure(asked.step, [answer[member] for member in agent.members])
            return agent.feed(agent.machine.measured, asked.group)
        self.callers.append(asked)
        decisions = [
            values if len(values) else None for values in asked.group.decisions(asked.step)
        ]
        self.machine.offer(dict(zip(agent.members, decisions, strict=True)), layout.topology.absent)
        if self.machine.ready:
            self.machine.acted(self.machine.act(self.machine.decisions()))
            self.saved, self.callers = self.machine.history.snapshot(), []
            self.acted_at.append(asked.step)
        return None

    def would_hear(self, agent):
        asked = agent.measuring
        return self.awake and asked and all(asked is not other for other in self.callers)


class Agent(Process):
    def __init__(self, world, members):
        super().__init__(world)
        self.members = members
        self.slots = {}
        self.exit = None
        self.delivered = []
        self.updating = None
        self.controller = None

    def start(self):
        self.peers, self.links, self.control, self.updating = set(), {}, None, None
        self.measuring = None
        self.counters = Counters()
        scenario, incarnation = self.world.scenario, next(self.world.numbers)
        timing = self.world.clock, scenario.join_timeout_seconds
        process = member.Process(scenario, tuple(self.members), incarnation, self.counters, *timing)
        self.machine = BarrierMember(process, self.load)
        self.offered_for = None

    def load(self, steps):
        states = filter(None, map(self.slots.get, (steps % 3, "aside")))
        return next((state for state in states if state.steps == steps), None)

    def dial(self):
        self.control = self.world.connect(self, self.world.orchestrator)
        self.feed(self.machine.dialled, "127.0.0.1:1", "")

    def update(self):
        group, self.updating = self.updating, None
        try:
            self.feed(self.machine.updated, group, group.finish())
        except RunError as error:
            self.feed(self.machine.leave, str(error))

    def offer(self):
        step = self.offered_for = self.machine.next_step
        for agent in self.members:
            if self.machine:
                self.feed(self.machine.offer, agent, self.controller(agent, step))

    def receive(self, stream, data):
        if data is CLOSED:
            self.hang_up(stream, "closed")
        elif stream is self.control:
            self.feed(self.machine.on_message, pb.JoinResponse.FromString(data))
        elif data is OPENED:
            peer = stream.incarnations[stream.other(self)]
            if peer in self.links:
                self.hang_up(self.links[peer], "dialled again")
            if self.machine and peer in self.peers:
                self.links[peer] = stream
                self.feed(self.machine.on_link, peer, True)
            else:
                self.hang_up(stream, "")
        else:
            peer = stream.incarnations[stream.other(self)]
            try:
                self.feed(
                    self.machine.on_frame,
                    peer,
                    frames.FrameReader().read(self.world.on_wire(self, data)),
                )
            except PeerError as error:
                self.world.protocol_faults.append(str(error))
                self.hang_up(stream, f"it sent {error}")

    def hang_up(self, stream, reason):
        stream.close(self)
        self.streams.pop(stream.number, None)
        if self.machine and stream is self.control:
            self.control = None
            self.feed(self.machine.disconnected, reason)
        for peer in [peer for peer, link in self.links.items() if link is stream and self.machine]:
            del self.links[peer]
            self.feed(self.machine.on_link, peer, False, reason)

    def tear(self, action):
        if (
            isinstance(action, agent_does.Save)
            and not action.aside
            and self.world.random.randrange(2)
        ):
            self.slots.pop(action.state.steps % 3, None)

    def carry_out(self, action):
        match action:
            case agent_does.SendToOrchestrator(data) if self.control:
                self.control.send(self, data)
            case agent_does.SendFrames(outgoing):
                for peer, [frame] in outgoing:
                    if peer in self.links:
                        self.links[peer].send(self, frame)
            case agent_does.Update(group):
                self.updating = group
            case agent_does.Measure():
                self.measuring = action
            case agent_does.Save(state, aside):
                saved = copy.copy(state)
                vars(saved).update(replicas=state.replicas.copy())
                self.slots["aside" if aside else state.steps % 3] = saved
            case agent_does.Connect(peer):
                self.peers.add(peer.incarnation)
            case agent_does.RemovePeer(peer) | agent_does.Disconnect(peer):
                if isinstance(action, agent_does.RemovePeer):
                    self.peers.discard(peer)
                if peer in self.links:
                    self.hang_up(self.links[peer], "severed")
            case agent_does.Redial(reason) if self.control:
                self.hang_up(self.control, reason)
            case agent_does.Deliver(state, bound):
                self.delivered.append((state.steps - 1, state.replicas, bound))
            case agent_does.Exit():
                self.exit = action
                self.die()


class World:
    def __init__(self, scenario, plan, groups=None, seed=0):
        self.scenario, self.plan = scenario, plan
        self.random = random.Random(seed)
        self.numbers = count(1)
        self.now = 0.0
        self.orchestrator = Orchestrator(self)
        groups = groups or [(agent,) for agent in range(len(scenario.ids))]
        self.agents = [Agent(self, members) for members in groups]
        self.plant = scenario.plant and Plant(self)
        self.processes = [self.orchestrator, *self.agents, *filter(None, [self.plant])]
        self.streams = []
        # Actions carried out so far, and the counts at which the acting process dies instead.
        self.actions = 0
        self.deaths = set()
        # Processes that are not started again, pairs that can't connect, updates that don't end.
        self.kept_down, self.blocked, self.slow = set(), set(), set()
        self.on_wire = lambda receiver, frame: frame
        self.protocol_faults = []
        self.seen_by_orchestrator = []

    def clock(self):
        return self.now

    @property
    def steps(self):
        return len(self.orchestrator.rows)

    def run(self, until=lambda: False, mischief=lambda: None):
        """Go on until the run ends or `until()` holds."""
        for _ in range(200_000):
            if until() or self.orchestrator.ending:
                return self
            mischief()
            moves = self._deliveries()
            # Looking for other moves is slow, and leaving them until later is a fair schedule.
            if not moves or self.random.random() < 0.2:
                moves += self._other_moves()
            if moves:
                move, *arguments = self.random.choice(moves)
                move(*arguments)
            else:
                self.tick()
        raise AssertionError("the run never ends")

    def wait(self, seconds):
        deadline = self.now + seconds
        return self.run(until=lambda: self.now >= deadline)

    def tick(self):
        self.now += TICK_SECONDS
        for process in self.processes:
            if process.awake and process is not self.plant:
                process.feed(process.machine.tick)
        # gRPC's keepalive, which ends a stream that has gone silent.
        for stream in self.streams:
            silent = not stream.carries or any(end.frozen for end in stream.ends)
            if silent and self.orchestrator not in stream.ends and self.random.random() < 0.4:
                self.cut(stream)

    def connect(self, a, b):
        stream = Stream(next(self.numbers), a, b)
        a.streams[stream.number] = b.streams[stream.number] = stream
        self.streams = [*(s for s in self.streams if len(s.closed) < 2), stream]
        return stream

    def lose_tail(self, queue):
        for _ in range(self.random.randint(0, len(queue))):
            queue.pop()

    def cut(self, stream, silently=False):
        stream.carries = False
        for end, queue in stream.queues.items():
            self.lose_tail(queue)
            if not silently and end not in stream.closed:
                queue.append(CLOSED)

    def repeat(self, stream):
        """A message that has been delivered arrives once more.

        Not a greeting or an introduction: those carry no number, and rest on the stream's order.
        """
        end = self.random.choice(stream.ends)
        earlier = stream.delivered[end][1:]
        if stream is getattr(end, "control", None):
            earlier = [m for m in earlier if not pb.JoinResponse.FromString(m).HasField("peer")]
        if end not in stream.closed and earlier:
            again = self.random.choice(earlier)
            stream.queues[end].insert(self.random.randint(0, len(stream.queues[end])), again)

    def block(self, a, b):
        self.blocked.add(frozenset((a, b)))
        for stream in self.streams:
            if {a, b} == set(stream.ends):
                self.cut(stream, silently=True)

    def result(self):
        """u and the replicas as the agents hold them."""
        states = [agent.load(self.steps) for agent in self.agents]
        u = np.empty(self.scenario.dimension)
        replicas = np.empty((len(self.scenario.ids), len(u)))
        for agent, state in zip(self.agents, states, strict=True):
            assert state, f"agents {agent.members} have lost a committed step"
            u[self.scenario.partition.coordinates(state.kept)] = state.next_blocks
            replicas[agent.members,] = state.replicas
        return u, replicas

    def _deliveries(self):
        return [
            (self._deliver, stream, end)
            for stream in self.streams
            for end, queue in stream.queues.items()
            if queue and end not in stream.closed and not end.frozen
        ]

    def _deliver(self, stream, end):
        data = stream.queues[end].popleft()
        end.receive(stream, data)
        stream.delivered[end].append(data)

    def _other_moves(self):
        hub = self.orchestrator
        down = [p for p in self.processes if not p.machine and p not in self.kept_down]
        moves = [(process.start,) for process in down if not getattr(process, "exit", None)]
        if hub.awake and hub.wake_at is not None and hub.wake_at <= self.now:
            moves.append((self._wake,))
        awake = [agent for agent in self.agents if agent.awake]
        for agent in awake:
            if not agent.control and hub.awake and frozenset((agent, hub)) not in self.blocked:
                moves.append((agent.dial,))
            if agent.updating and agent not in self.slow:
                moves.append((agent.update,))
            if self.plant and self.plant.would_hear(agent):
                moves.append((self.plant.call, agent))
            if agent.controller and agent.offered_for != agent.machine.next_step:
                moves.append((agent.offer,))
            if len(agent.links) < len(agent.peers):
                moves += [(self._link, agent, other) for other in awake if self._due(agent, other)]
        return moves

    def _wake(self):
        self.orchestrator.wake_at = None
        self.orchestrator.feed(self.orchestrator.machine.wake)

    def _due(self, a, b):
        """Whether `a` would dial `b` now, and be let in."""
        known = b.machine.incarnation in a.peers and a.machine.incarnation in b.peers
        dialling = any(b in stream.ends for stream in a.streams.values())
        allowed = frozenset((a, b)) not in self.blocked
        return a.members < b.members and known and allowed and not dialling

    def _link(self, a, b):
        stream = self.connect(a, b)
        stream.incarnations = {end: end.machine.incarnation for end in (a, b)}
        for queue in stream.queues.values():
            queue.append(OPENED)

"""A group's membership of an asynchronous run: events in, actions out. No I/O.

`AsynchronousGroup` steps and floods. This class gives it the schedule and its peers, and gets its
entries to the orchestrator whenever there is one.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent_service import actions as do
from agent_service.asynchronous.store import Stored
from agent_service.counters import Counters
from dli.numerics.arrays import Vector
from dli.runtime.timeouts import Timeouts
from dli.scenario import Scenario
from dli.schedules.asynchronous.backlog import Backlog
from dli.schedules.asynchronous.entries import decode, encode
from dli.schedules.asynchronous.machine import AsynchronousGroup, Saved, Stepped
from dli.schedules.asynchronous.schedule import Block, Schedule
from dli.schedules.asynchronous.update import Outcome
from dli.wire import OTHER_SCHEDULE, PROTOCOL
from dli.wire.messages import to_settings
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Greeting

# Why a group leaves the run that it took up from its disk, and joins again.
OTHER_RUN = "its saved state is of another run"
# After its last step, a group waits this many timeouts for an orchestrator to take its backlog.
_TIMEOUTS_TO_REPORT = 20
_BATCH_BYTES = 2**18


class Store(NamedTuple):
    """Save this. If that fails, drop the actions after this one and answer with `leave`."""

    stored: Stored
    unconfirmed: int


class Began(NamedTuple):
    """The group has begun to step."""


class AsynchronousMember:
    """Has the events of `Machine`, and those of the peers and the plant."""

    def __init__(
        self,
        scenario: Scenario,
        members: Sequence[int],
        incarnation: int,
        *,
        load: Callable[[str], Stored | None],
        counters: Counters,
        clock: Callable[[], float],
        join_timeout_seconds: float,
    ) -> None:
        self.scenario, self.members, self.incarnation = scenario, tuple(members), incarnation
        self.run = self.address = ""
        self.machine: AsynchronousGroup | None = None
        # The state after the last step.
        self.saved: Saved | None = None
        self._load, self._counters, self._clock = load, counters, clock
        self._timeouts = Timeouts(scenario.spec.runtime.timeout, clock())
        self._join_seconds = join_timeout_seconds
        self._heard_at = self._dialled_at = self._stepped_at = 0.0
        # Whether the present stream has been welcomed, and whether any of this process has.
        self._welcomed = self._confirmed = False
        self._why_alone, self._note = "no answer", ""
        self._peers: dict[int, pb.Peer] = {}
        # By peer: empty while our stream to it is open, and otherwise why it is not.
        self._faults: dict[int, str] = {}
        self._backlog = Backlog()
        self._last_step_at: float | None = None
        self._leaving: pb.Leave | None = None

    @property
    def next_step(self) -> int | None:
        return self.machine.next_step if self.machine else None

    @property
    def due_at(self) -> float | None:
        return self.machine.due_at if self.machine and not self._leaving else None

    def run_seconds(self) -> float:
        return self.machine.run_seconds(self._clock()) if self.machine else 0.0

    def view(self, agent: int) -> tuple[Vector, Vector, NDArray[np.bool_]]:
        assert self.machine
        return self.machine.view(agent, self._clock())

    def resume(self, run: str, address: str) -> list[object]:
        """Take up the run that an earlier process was in, with no word from the orchestrator."""
        self.address = address
        if not (stored := run and self._load(run)):
            return []
        self.run = run
        self._counters.begin_run(run)
        actions = [action for peer in stored.peers for action in self._on_peer(peer)]
        note = do.Log(f"going on from step {stored.saved.step + 1:,}")
        return [note, *actions, *self._begin(stored.schedule, stored, 0)]

    def dialled(self, address: str, metrics_address: str) -> list[object]:
        self._dialled_at, self.address = self._timeouts.now, address
        hello = pb.Hello(
            protocol=PROTOCOL,
            ids=self.scenario.graph.names(self.members),
            fingerprint=self.scenario.fingerprint,
            incarnation=self.incarnation,
            address=address,
            metrics_address=metrics_address,
            run=self.run * self._confirmed,
            on_clock=True,
        )
        return [do.SendToOrchestrator.of(hello=hello)]

    def disconnected(self, reason: str) -> list[object]:
        self._welcomed, self._why_alone = False, reason
        return []

    def on_message(self, response: pb.JoinResponse) -> list[object]:
        self._heard_at = self._timeouts.now
        match response.WhichOneof("message"):
            case "receipt":
                self._backlog.confirm(dict(zip(self.members, response.receipt.steps, strict=False)))
            case "heartbeat":
                return self._say(response.heartbeat.note)
            case "welcome":
                return self._on_welcome(response.welcome)
            case "peer":
                return self._on_peer(response.peer)
            case "start" if self._welcomed and not self.machine:
                start = response.start
                if not start.period_seconds:  # from a release that knows only barriers
                    return [do.Exit("refused", OTHER_SCHEDULE)]
                schedule = Schedule(to_settings(start.settings), start.period_seconds)
                return self._begin(schedule, self._load(self.run), start.step)
            case "refusal":
                return [do.Exit("refused", response.refusal.reason)]
            case "end":
                end, steps = response.end, response.end.progress.steps
                steps = self.saved.step + 1 if self.saved else steps
                return [do.Exit(end.status, end.reason, steps, told=True, only_copy=end.only_copy)]
        return []

    def on_greeting(self, greeting: Greeting) -> list[object]:
        """A peer has dialled us. If it has restarted, we dial it now, wherever it is."""
        known = self._peers.get(greeting.agents[0])
        if not known or known.agents != greeting.agents:
            return []
        peer = pb.Peer(agents=known.agents, incarnation=greeting.incarnation, link=known.link)
        peer.address = greeting.address or known.address
        return self._on_peer(peer)

    def on_link(self, peer: int, is_open: bool, fault: str) -> list[object]:
        """Our stream to a peer has opened, has closed, or could not be opened."""
        fault = "" if is_open else fault or "no answer"
        changed, self._faults[peer] = self._faults.get(peer) != fault, fault
        return [*self._link(peer), *self._status()] if changed else []

    def on_ready(self, peer: int) -> list[object]:
        return self._of(lambda machine: machine.on_ready(peer))

    def on_frame(self, peer: int, blocks: Sequence[Block]) -> list[object]:
        return self._of(lambda machine: machine.on_frame(peer, blocks, self._clock()))

    def on_time(self) -> list[object]:
        return self._of(lambda machine: machine.on_time(self._clock()))

    def updated(self, outcomes: Sequence[Outcome]) -> list[object]:
        return self._of(lambda machine: machine.updated(outcomes, self._clock()))

    def measured(self, measurements: Sequence[Vector]) -> list[object]:
        if self.machine:
            self.machine.measure(measurements, self._clock())
        return []

    def offer(self, agent: int, block: Vector) -> list[object]:
        if self.machine:
            self.machine.offer(agent, block)
        return []

    def leave(self, reason: str, failed: bool = True) -> list[object]:
        """Stop stepping, and end the run for everyone."""
        self._leaving = self._leaving or pb.Leave(reason=reason, failed=failed)
        return [do.SendToOrchestrator.of(leave=self._leaving)] if self._welcomed else []

    def tick(self) -> list[object]:
        timeouts = self._timeouts
        actions = self._status() if timeouts.tick(self._clock()) else []
        alone = timeouts.now - self._heard_at
        if reason := self._why_give_up(alone):
            return [do.Exit("failed", reason)]
        if min(alone, timeouts.now - self._dialled_at) > timeouts.silence_seconds:
            self._dialled_at = timeouts.now
            actions.append(do.Redial("it went silent"))
        if alone > 2 and not self._welcomed:
            doing = "going on without" if self.machine and not self.machine.done else "waiting for"
            actions += self._say(f"{doing} the orchestrator ({self._why_alone})")
        return actions

    def _why_give_up(self, alone_seconds: float) -> str:
        timeout, idle = self._timeouts.timeout_seconds, self._timeouts.now - self._stepped_at
        if self._leaving:
            return self._leaving.reason * (alone_seconds > timeout)
        if not self.machine and alone_seconds > self._join_seconds:
            return f"found no orchestrator for {self._join_seconds:g} s ({self._why_alone})"
        most = _TIMEOUTS_TO_REPORT * timeout
        if self.machine and self.machine.done and min(alone_seconds, idle) > most:
            return f"took its last step, and found no orchestrator for {most:g} s"
        return ""

    def _of(self, event: Callable[[AsynchronousGroup], Sequence[object]]) -> list[object]:
        if not self.machine or self._leaving:
            return []
        actions: list[object] = []
        for action in event(self.machine):
            actions += self._stepped(action) if isinstance(action, Stepped) else [action]
        return actions

    def _stepped(self, stepped: Stepped) -> list[object]:
        assert self.machine
        self.saved, self._stepped_at, counters = stepped.saved, self._timeouts.now, self._counters
        encoded = list(map(encode, stepped.entries))
        for entry, data in zip(stepped.entries, encoded, strict=True):
            self._backlog.add(entry.agent, entry.step, data)
            counters.block_age_seconds[entry.agent] = self.machine.oldest_age(entry)
            counters.compute_seconds += entry.compute_seconds
        if self._last_step_at is not None:
            counters.round_duration.observe(self._clock() - self._last_step_at)
        self._last_step_at = self._clock()
        counters.missed_deadlines += stepped.entries[0].missed
        peers = list(self._peers.values())
        stored = Stored(self.run, self.machine.schedule, peers, stepped.saved, encoded)
        return [Store(stored, len(self._backlog)), *self._report(encoded)]

    def _report(self, entries: Iterable[bytes]) -> list[object]:
        if not self._welcomed:
            return []
        batches, size = [pb.Entries()], 0
        for data in entries:
            if size > _BATCH_BYTES:
                batches, size = [*batches, pb.Entries()], 0
            batches[-1].entries.append(data)
            size += len(data)
        self._counters.fill_traffic(batches[-1])
        return [do.SendToOrchestrator.of(entries=batch) for batch in batches]

    def _begin(self, schedule: Schedule, stored: Stored | None, first_step: int) -> list[object]:
        self.saved = saved = stored.saved if stored else None
        self._timeouts.timeout_seconds = schedule.wait_seconds
        self._counters.stale_after_seconds = schedule.settings.timeout_seconds
        self.machine = AsynchronousGroup(
            self.scenario, schedule, self.members, self._clock(), saved, 0 if saved else first_step
        )
        for data in stored.entries if stored else ():
            entry = decode(data, self.scenario.partition)
            self._backlog.add(entry.agent, entry.step, data)
        links = [action for peer in self._peers for action in self._link(peer)]
        return [Began(), *links, *self._report(self._backlog.entries())]

    def _link(self, peer: int) -> list[object]:
        graph = self.scenario.graph
        arcs = graph.arcs_between(self.members, self._peers[peer].agents)
        in_use = self._faults.get(peer) == "" and any(graph.carries(*arc) for arc in arcs)
        return self._of(lambda machine: machine.on_link(peer, in_use))

    def _on_welcome(self, welcome: pb.Welcome) -> list[object]:
        if self.run not in ("", welcome.run):
            return [do.Exit("refused", OTHER_RUN)]
        self._counters.begin_run(welcome.run)
        self.run, self._why_alone = welcome.run, "it went silent"
        self._welcomed = self._confirmed = True
        self._timeouts.timeout_seconds = welcome.timeout_seconds
        backlog = self._report(self._backlog.entries())
        leave = self.leave(self._leaving.reason) if self._leaving else []
        return [do.Welcomed(welcome), *self._status(), *backlog, *leave]

    def _on_peer(self, peer: pb.Peer) -> list[object]:
        if self._peers.get(peer.agents[0]) == peer:
            return []
        actions: list[object] = []
        for first, known in list(self._peers.items()):
            if not set(known.agents).isdisjoint(peer.agents):
                self._faults.pop(first, None)
                actions += (*self._link(first), do.RemovePeer(first))
                del self._peers[first]
        self._peers[peer.agents[0]] = peer
        arcs = self.scenario.graph.arcs_between(self.members, peer.agents)
        self._counters.add_peer(tuple(peer.agents), arcs)
        return [*actions, do.Connect(peer)]

    def _status(self) -> list[object]:
        if not self._welcomed:
            return []
        faults = {self._peers[peer].incarnation: fault for peer, fault in self._faults.items()}
        status = pb.Status(
            links=[peer for peer, fault in faults.items() if not fault],
            faults={peer: fault for peer, fault in faults.items() if fault},
        )
        return [do.SendToOrchestrator.of(status=status)]

    def _say(self, note: str) -> list[object]:
        changed, self._note = note != self._note, note
        return [do.Log(note)] if changed and note else []

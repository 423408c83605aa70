"""A group's link to the orchestrator, under any schedule: events and time in, actions out. No I/O.

In any state the process exits on `End` or `Refusal`, or when it gives up on the orchestrator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from agent_service import actions as do
from agent_service.actions import Action
from agent_service.counters import Counters
from dli.numerics.arrays import Vector
from dli.runtime.state_table import StateTable
from dli.runtime.timeouts import Timeouts
from dli.scenario import Scenario
from dli.settings import Settings
from dli.wire import PROTOCOL
from dli.wire.frames import RoundFrame
from dli.wire.messages import to_settings
from dli.wire.v1 import orchestrator_pb2 as pb

# A shorter absence of the orchestrator is an ordinary start or redial.
_WORTH_TELLING_SECONDS = 2.0


class Phase(Enum):
    # Dialling the orchestrator, which has never welcomed this process.
    JOINING = auto()
    JOINED = auto()
    # Dialling it again.
    REJOINING = auto()


class Event(Enum):
    WELCOMED = "Welcome"
    DISCONNECTED = "the stream to the orchestrator ends"


TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.WELCOMED: ((Phase.JOINING, Phase.REJOINING), Phase.JOINED),
    Event.DISCONNECTED: ((Phase.JOINED,), Phase.REJOINING),
}


class Process(NamedTuple):
    """What a member knows of the process that it runs in."""

    scenario: Scenario
    members: tuple[int, ...]
    incarnation: int
    counters: Counters
    clock: Callable[[], float]
    join_timeout_seconds: float


@dataclass
class Peer:
    introduction: pb.Peer
    linked: bool = False
    fault: str = ""
    # Under a barrier: its first frame of an attempt whose Start has not reached us yet.
    early: RoundFrame | None = None


class Member(ABC):
    """Joins a run, keeps the list of peers, sends heartbeats, and leaves. A subclass steps.

    Each public method that returns actions is an event. Carry its actions out in order.
    """

    asynchronous: bool

    def __init__(self, process: Process) -> None:
        self.scenario, self.members = process.scenario, process.members
        self.incarnation = process.incarnation
        # The run's id, and the address at which peers reach this process.
        self.run = self.address = ""
        self._counters, self._clock = process.counters, process.clock
        self._timeouts = Timeouts(self.scenario.spec.runtime.timeout, self._clock())
        self._give_up_seconds = process.join_timeout_seconds
        self._heard_at = self._dialled_at = 0.0
        self._link = StateTable(Phase.JOINING, TRANSITIONS)
        self._why_alone, self._note = "no answer", ""
        self._peers: dict[int, Peer] = {}
        self._latest_attempt = 0
        self._leaving: pb.Leave | None = None

    @property
    @abstractmethod
    def next_step(self) -> int | None:
        """None until the group knows where the run stands."""

    @property
    def needs_orchestrator(self) -> bool:
        """Whether the group stands still without it."""
        return True

    @abstractmethod
    def key_of(self, peer: pb.Peer) -> int:
        """The number by which events and actions name this peer."""

    @abstractmethod
    def offer(self, agent: int, block: Vector) -> list[Action]:
        """An external controller's block."""

    def dialled(self, address: str, metrics_address: str) -> list[Action]:
        """A new stream to the orchestrator is being opened."""
        self._dialled_at, self.address = self._timeouts.now, address
        hello = pb.Hello(
            protocol=PROTOCOL,
            ids=self.scenario.graph.names(self.members),
            fingerprint=self.scenario.fingerprint,
            incarnation=self.incarnation,
            address=address,
            metrics_address=metrics_address,
            # A run that is known only from the disk may have ended, and another begun.
            run="" if self._link.state is Phase.JOINING else self.run,
            attempt=self._latest_attempt,
            on_clock=self.asynchronous,
        )
        return [do.SendToOrchestrator.of(hello=hello)]

    def disconnected(self, reason: str) -> list[Action]:
        """The stream to the orchestrator has ended, or could not be opened."""
        if self._joined:
            self._link.on(Event.DISCONNECTED)
        self._why_alone = reason
        return []

    def on_message(self, response: pb.JoinResponse) -> list[Action]:
        """A message from the orchestrator."""
        self._heard_at = self._timeouts.now
        match kind := response.WhichOneof("message"):
            case "heartbeat":
                return self._say(response.heartbeat.note)
            case "welcome":
                return self._on_welcome(response.welcome)
            case "peer":
                return self._on_peer(response.peer)
            case "start" if self._joined:
                return self._on_start(response.start, to_settings(response.start.settings))
            case "refusal":
                return [do.Exit("refused", response.refusal.reason)]
            case "end":
                end = response.end
                steps = end.progress.steps
                exit_ = do.Exit(end.status, end.reason, steps, told=True, only_copy=end.only_copy)
                return self._on_end(end.progress, exit_)
        return self._on_step_message(kind, response)

    def on_link(self, peer: int, linked: bool, fault: str = "") -> list[Action]:
        """The stream with a peer has opened, has closed, or could not be opened."""
        known = self._peers.get(peer)
        if known is None or (known.linked, known.fault) == (linked, fault):
            return []
        known.linked, known.fault = linked, fault
        return [*self._on_link_changed(peer), *self._send_status()]

    def leave(self, reason: str, failed: bool = True) -> list[Action]:
        """Stop stepping, and end the run for everyone."""
        self._stop()
        self._leaving = self._leaving or pb.Leave(reason=reason, failed=failed)
        return [do.SendToOrchestrator.of(leave=self._leaving)] if self._joined else []

    def tick(self) -> list[Action]:
        """Time has passed: send a heartbeat, dial again or give up, as is due."""
        timeouts = self._timeouts
        actions = self._send_status() if timeouts.tick(self._clock()) else []
        alone = timeouts.now - self._heard_at
        if reason := self._why_give_up(alone):
            return [do.Exit("failed", self._leaving.reason if self._leaving else reason)]
        if min(alone, timeouts.now - self._dialled_at) > timeouts.silence_seconds:
            self._dialled_at = timeouts.now
            actions.append(do.Redial("it went silent"))
        if alone > _WORTH_TELLING_SECONDS and not self._joined:
            doing = "waiting for" if self.needs_orchestrator else "going on without"
            actions += self._say(f"{doing} the orchestrator ({self._why_alone})")
        return actions

    @abstractmethod
    def _on_start(self, start: pb.Start, settings: Settings) -> list[Action]: ...

    @abstractmethod
    def _on_step_message(self, kind: str | None, response: pb.JoinResponse) -> list[Action]:
        """A message that only this schedule has."""

    @abstractmethod
    def _on_end(self, progress: pb.Progress, exit_: do.Exit) -> list[Action]: ...

    @abstractmethod
    def _on_link_changed(self, peer: int) -> list[Action]: ...

    @abstractmethod
    def _stop(self) -> None:
        """Stop stepping."""

    @property
    def _joined(self) -> bool:
        return self._link.state is Phase.JOINED

    def _why_give_up(self, alone_seconds: float) -> str:
        if alone_seconds <= self._give_up_seconds:
            return ""
        lost = "lost the orchestrator" if self.run else "found no orchestrator"
        return f"{lost} for {self._give_up_seconds:g} s ({self._why_alone})"

    def _on_welcome(self, welcome: pb.Welcome) -> list[Action]:
        self._counters.begin_run(welcome.run)
        self.run, self._why_alone = welcome.run, "it went silent"
        if not self._joined:
            self._link.on(Event.WELCOMED)
        self._timeouts.timeout_seconds = welcome.timeout_seconds
        leave = [do.SendToOrchestrator.of(leave=self._leaving)] if self._leaving else []
        return [do.Welcomed(welcome), *self._send_status(), *self._unconfirmed(), *leave]

    def _unconfirmed(self) -> list[Action]:
        """What a new stream to the orchestrator must carry again."""
        return []

    def _on_peer(self, introduction: pb.Peer) -> list[Action]:
        known = self._peers.get(self.key_of(introduction))
        if known and known.introduction == introduction:
            return []
        actions: list[Action] = []
        agents = tuple(introduction.agents)
        for key, peer in list(self._peers.items()):
            if not set(agents).isdisjoint(peer.introduction.agents):
                actions += (do.RemovePeer(key), *self.on_link(key, False))
                del self._peers[key]
        self._counters.add_peer(agents, self.scenario.graph.arcs_between(self.members, agents))
        self._peers[self.key_of(introduction)] = Peer(introduction)
        return [*actions, do.Connect(introduction)]

    def _status(self) -> pb.Status:
        peers = {peer.introduction.incarnation: peer for peer in self._peers.values()}
        return pb.Status(
            links=[incarnation for incarnation, peer in peers.items() if peer.linked],
            faults={incarnation: peer.fault for incarnation, peer in peers.items() if peer.fault},
        )

    def _send_status(self) -> list[Action]:
        return [do.SendToOrchestrator.of(status=self._status())] if self._joined else []

    def _say(self, note: str) -> list[Action]:
        changed, self._note = note != self._note, note
        return [do.Log(note)] if changed and note else []

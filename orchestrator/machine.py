"""The orchestrator's lifecycle, under any schedule: events and time in, actions out. No I/O."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dli.errors import PeerError, RunError
from dli.runtime.timeouts import Timeouts
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Finish, Note, Send
from orchestrator.checkpoint import Checkpoint
from orchestrator.failure_policy import FailurePolicy, Loss
from orchestrator.membership import Member, Membership
from orchestrator.run_status import RunStatus
from orchestrator.shutdown import Shutdown


class Process(NamedTuple):
    """What the machine knows of the process that it runs in."""

    checkpoint: Checkpoint
    run: str
    clock: Callable[[], float]
    join_timeout_seconds: float
    # For this long, a wait for agents that are only starting is not worth telling.
    start_up_seconds: float = 0.0


class OrchestratorMachine(ABC):
    """Admits groups, sends heartbeats, and ends the run. A subclass starts it and records it.

    Each public method but `close` is an event. Carry out each action before taking the next one,
    since an action such as `Persist` reads the state of its own moment.
    """

    def __init__(self, process: Process, timeout_seconds: float) -> None:
        self.checkpoint = process.checkpoint
        self.ledger = ledger = process.checkpoint.ledger
        self.shutdown: Shutdown | None = None
        self.run_status = RunStatus()
        self._clock, self._join_seconds = process.clock, process.join_timeout_seconds
        self._start_up_seconds = process.start_up_seconds
        self._timeouts = Timeouts(timeout_seconds, self._clock())
        self.membership = Membership(ledger.scenario, process.run, self._timeouts)
        self._failure_policy = FailurePolicy(
            ledger.scenario, self.membership, self._timeouts, self._join_seconds
        )
        self._awaited: tuple[Loss, ...] = ()
        # The waits that the user has been told of.
        self._told: tuple[str, ...] = ()

    def on_hello(
        self, connection: int, hello: pb.Hello, names: frozenset[str] | None
    ) -> Iterator[Action]:
        """`names` are those in the caller's certificate, or None without TLS."""
        before = self.membership.latest.copy()
        yield from self.membership.hello(connection, hello, names)
        if member := self.membership.members.get(connection):
            self._on_admitted(member, before.get(member.agents[0]))
        yield from self._review()

    def on_message(self, connection: int, request: pb.JoinRequest) -> Iterator[Action]:
        """A message after a stream's `Hello`. One that breaks the protocol fails the run."""
        member, kind = self.membership.members.get(connection), request.WhichOneof("message")
        if self.shutdown and kind == "goodbye":
            if member:
                self.shutdown.hear(member, request.goodbye.fault)
            yield from self.on_closed(connection)
        elif member and not (self.shutdown or self.ledger.finished):
            member.heard_at = self._timeouts.now
            try:
                yield from self._dispatch(member, kind, request)
            except PeerError as error:
                yield from self.end("failed", f"agent {member.name} sent {error}")
            except RunError as error:
                yield from self.end("failed", str(error))

    def on_closed(self, connection: int) -> Iterator[Action]:
        """A group's stream has ended."""
        yield from self.membership.drop(connection)
        yield from self._review()

    def tick(self) -> Iterator[Action]:
        """Time has passed: send heartbeats, drop silent groups, and give up on lost ones."""
        beat = self._timeouts.tick(self._clock())
        dropped = self.membership.tick()
        yield from dropped
        yield from self._on_tick(bool(dropped))
        if self.shutdown:
            return
        self.run_status = self._status()
        if not self._gathering or self._timeouts.now > self._start_up_seconds:
            told, self._told = self._told, self.run_status.causes
            yield from (Note(self._wording(cause)) for cause in self._told if cause not in told)
        if beat:
            heartbeat = pb.Heartbeat(note=self._wording(self._told[0]) if self._told else "")
            yield Send(self.membership.connections, pb.JoinResponse(heartbeat=heartbeat))

    @abstractmethod
    def wake(self) -> Iterable[Action]:
        """The time that a `Wake` asked for has come."""

    def end(self, status: str, reason: str) -> Iterator[Action]:
        """End the run, unless it has ended already."""
        if not self.shutdown:
            self._on_ended()
            ending, self.run_status = Finish(status, reason), self.run_status.ended(status, reason)
            self.shutdown = Shutdown(ending, self.ledger, self.membership, self._join_seconds)
            yield from self._review()
            yield ending

    def close(self) -> Finish:
        """Stop waiting for goodbyes, and give the run's outcome."""
        assert self.shutdown
        self.run_status = self.run_status.ended(*self.shutdown.outcome)
        return self.shutdown.outcome

    @property
    @abstractmethod
    def _gathering(self) -> bool:
        """Whether this process has yet to start any group."""

    @abstractmethod
    def _on_admitted(self, member: Member, predecessor: Member | None) -> None: ...

    @abstractmethod
    def _on_step_message(
        self, member: Member, kind: str | None, request: pb.JoinRequest
    ) -> Iterable[Action]:
        """A message that only this schedule has. Raises PeerError or RunError."""

    @abstractmethod
    def _on_tick(self, membership_changed: bool) -> Iterable[Action]: ...

    @abstractmethod
    def _on_ended(self) -> None: ...

    @abstractmethod
    def _keep_going(self) -> Iterable[Action]:
        """Start, keep or stop the groups of a run that is not over."""

    @abstractmethod
    def _status(self) -> RunStatus: ...

    def _wording(self, cause: str) -> str:
        return f"waiting: {cause}"

    def _dispatch(
        self, member: Member, kind: str | None, request: pb.JoinRequest
    ) -> Iterable[Action]:
        match kind:
            case "status":
                member.status, links = request.status, frozenset(request.status.links)
                changed, member.links = links != member.links, links
                return self._review() if changed else ()
            case "leave" if request.leave.failed:
                return self.end("failed", request.leave.reason)
            case "leave":
                endless = self.ledger.settings.steps is None
                return self.end("completed" if endless else "interrupted", request.leave.reason)
        return self._on_step_message(member, kind, request)

    def _review(self) -> Iterable[Action]:
        """Tell those who are connected now what they have yet to hear."""
        if self.shutdown:
            return [self._tell_end(other, self.shutdown) for other in self.shutdown.tell()]
        return self.end(*self.ledger.ending()) if self.ledger.finished else self._keep_going()

    def _progress(self, agents: tuple[int, ...] = ()) -> pb.Progress:
        """The committed steps, as far as these agents took part in them."""
        totals = self.ledger.totals
        steps, bound = totals.steps, totals.last and totals.last.error_bound
        if agents:
            steps, bound = self.checkpoint.left_behind.get(agents[0], (steps, bound))
        return pb.Progress(steps=steps, error_bound=bound)

    def _tell_end(self, connection: int, shutdown: Shutdown) -> Send:
        member = self.membership.members.get(connection)
        progress = self._progress(member.agents if member else ())
        end = pb.End(**shutdown.ending._asdict(), progress=progress, only_copy=shutdown.only_copy)
        return Send([connection], pb.JoinResponse(end=end))

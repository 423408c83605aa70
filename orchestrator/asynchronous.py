"""The orchestrator of an asynchronous run: events and time in, actions out. No I/O.

It gathers the agents and starts their clocks. From then on it only keeps the record, introduces
groups that restart, and says when the run is over. No agent ever waits for it.
"""

from collections.abc import Callable, Iterator

from dli.errors import PeerError, RunError, listing
from dli.record.asynchronous_ledger import AsynchronousLedger
from dli.runtime.timeouts import Timeouts
from dli.schedules.asynchronous.entries import decode
from dli.wire.messages import from_settings
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Append, Finish, Note, Persist, Send, Wake
from orchestrator.checkpoint import Checkpoint
from orchestrator.failure_policy import FailurePolicy, Loss
from orchestrator.membership import Member, Membership
from orchestrator.run_status import RunStatus, run_status_of
from orchestrator.shutdown import Shutdown

# Agents keep their entries until a checkpoint holds them, so one need not follow every row.
_CHECKPOINT_SECONDS = 0.5
# Rows that have piled up are entered for this long at a time, so that heartbeats go on.
_BUSY_SECONDS = 0.05
# Agents may be running while cut off from us, so we give up only after this many timeouts.
_TIMEOUTS_ALONE = 20


class AsynchronousOrchestrator:
    """Has the events of `BarrierOrchestrator`. Carry out each action before taking the next."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        run: str,
        *,
        clock: Callable[[], float],
        join_timeout_seconds: float,
        start_up_seconds: float = 0.0,
    ) -> None:
        assert isinstance(checkpoint.ledger, AsynchronousLedger)
        self.checkpoint = checkpoint
        self.ledger = ledger = checkpoint.ledger
        self.shutdown: Shutdown | None = None
        self.run_status = RunStatus()
        self._clock = clock
        self._timeouts = Timeouts(ledger.schedule.wait_seconds, clock())
        self.membership = Membership(ledger.scenario, run, self._timeouts)
        self._gathering = FailurePolicy(
            ledger.scenario, self.membership, self._timeouts, join_timeout_seconds
        )
        self._join_seconds, self._start_up_seconds = join_timeout_seconds, start_up_seconds
        self._awaited: tuple[Loss, ...] = ()
        # The connections that have been sent Start, and the waits that the user has been told of.
        self._started: set[int] = set()
        self._told: tuple[str, ...] = ()
        self._persisted_at = self._accompanied_at = 0.0
        self._unsaved = False
        ledger.totals.recoveries += checkpoint.attempt > 0 and not ledger.finished

    def on_hello(
        self, connection: int, hello: pb.Hello, names: frozenset[str] | None
    ) -> Iterator[Action]:
        known = {member.hello.incarnation for member in self.membership.latest.values()}
        before = self.membership.latest.copy()
        yield from self.membership.hello(connection, hello, names)
        member = self.membership.members.get(connection)
        if member and member.agents[0] in before and hello.incarnation not in known:
            self.ledger.totals.recoveries += self.checkpoint.attempt > 0
        yield from self._review()

    def on_message(self, connection: int, request: pb.JoinRequest) -> Iterator[Action]:
        member = self.membership.members.get(connection)
        if member is None:
            return
        member.heard_at = self._timeouts.now
        match request.WhichOneof("message"):
            case "goodbye" if self.shutdown:
                self.shutdown.hear(member, request.goodbye.fault)
                yield from self.on_closed(connection)
            case "entries" if not self.shutdown:
                try:
                    self._take(member, request.entries)
                except PeerError as error:
                    yield from self.end("failed", f"agent {member.name} sent {error}")
                yield from self._rows()
            case "status":
                member.status, member.links = request.status, frozenset(request.status.links)
                yield from self._review()
            case "leave" if not self.ledger.finished:
                done = "completed" if self.ledger.settings.steps is None else "interrupted"
                yield from self.end(
                    "failed" if request.leave.failed else done, request.leave.reason
                )

    def on_closed(self, connection: int) -> Iterator[Action]:
        yield from self.membership.drop(connection)
        yield from self._review()

    def tick(self) -> Iterator[Action]:
        timeouts = self._timeouts
        beat = timeouts.tick(self._clock())
        yield from self.membership.tick()
        yield from self._review()
        yield from self._rows()
        if self.shutdown:
            return
        if self._unsaved and timeouts.now - self._persisted_at >= _CHECKPOINT_SECONDS:
            yield from self._persist()
        self.run_status = self._status()
        if timeouts.now > self._start_up_seconds or self._started:
            causes, told = self.run_status.causes, self._told
            yield from (Note(self._wording(cause)) for cause in causes if cause not in told)
            self._told = causes
        if beat:
            note = self._wording(self._told[0]) if self._told else ""
            message = pb.JoinResponse(heartbeat=pb.Heartbeat(note=note))
            yield Send(self.membership.connections, message)

    def wake(self) -> Iterator[Action]:
        yield from self._review()
        yield from self._rows()

    def end(self, status: str, reason: str) -> Iterator[Action]:
        if not self.shutdown:
            ending = Finish(status, reason)
            self.run_status = self.run_status.ended(status, reason)
            self.shutdown = Shutdown(ending, self.ledger, self.membership, self._join_seconds)
            yield from self._review()
            yield ending

    def close(self) -> Finish:
        assert self.shutdown
        self.run_status = self.run_status.ended(*self.shutdown.outcome)
        return self.shutdown.outcome

    def _take(self, member: Member, message: pb.Entries) -> None:
        ledger, graph = self.ledger, self.ledger.scenario.graph
        shown, steps = ledger.settings.telemetry == "full", ledger.settings.steps
        for data in message.entries:
            entry = decode(data, ledger.scenario.partition)
            if entry.agent not in member.agents or (steps is not None and entry.step >= steps):
                raise PeerError("an entry of another agent, or from after the last step")
            if shown and entry.block is None:
                raise PeerError("an entry without its block")
            ledger.receive(entry, self._timeouts.now)
            self._unsaved = True
        for traffic in message.traffic:
            peer = self.membership.latest.get(traffic.peer)
            arcs = graph.arcs_between(member.agents, peer.agents if peer else [traffic.peer])
            if len(numbers := ledger.usage.numbers(arcs)):
                ledger.usage.sent_bytes[numbers] += traffic.sent_bytes / len(numbers)
                if traffic.HasField("round_trip_seconds"):
                    ledger.usage.round_trip_seconds[numbers] = traffic.round_trip_seconds

    def _rows(self) -> Iterator[Action]:
        began = self._clock()
        while not self.shutdown:
            try:
                row = self.ledger.next_row(self._timeouts.now)
            except RunError as error:
                yield from self.end("failed", str(error))
                return
            if row is None:
                return
            self._unsaved = True
            yield Append(row)
            if self.ledger.finished:
                yield Persist()
            if self.ledger.finished or self._clock() - began > _BUSY_SECONDS:
                yield Wake(0.0)
                return

    def _persist(self) -> Iterator[Action]:
        self._persisted_at, self._unsaved = self._timeouts.now, False
        yield Persist()
        last = self.ledger.timing.last
        for member in list(self.membership.members.values()):
            receipt = pb.Receipt(steps=[last[agent] + 1 for agent in member.agents])
            yield Send([member.connection], pb.JoinResponse(receipt=receipt))

    def _review(self) -> Iterator[Action]:
        """Tell those who are connected now what they have yet to hear."""
        ledger, timeouts = self.ledger, self._timeouts
        if shutdown := self.shutdown:
            progress = pb.Progress(steps=ledger.totals.steps)
            end = pb.End(
                **shutdown.ending._asdict(), progress=progress, only_copy=shutdown.only_copy
            )
            yield Send(shutdown.tell(), pb.JoinResponse(end=end))
            return
        if ledger.finished:
            yield from self.end(*ledger.ending())
            return
        if not self.checkpoint.attempt:
            decision = self._gathering.judge(ledger.topology, ())
            self._awaited = decision.awaited
            if decision.failure:
                yield from self.end("failed", decision.failure)
            if decision.topology is None:
                return
            self.checkpoint.attempt = 1
            yield Persist()
        if members := self.membership.members:
            self._accompanied_at = timeouts.now
        elif (alone := timeouts.now - self._accompanied_at) > max(
            _TIMEOUTS_ALONE * timeouts.timeout_seconds, self._join_seconds
        ):
            yield from self.end("failed", f"gave up waiting: no agent for {alone:.0f} s")
        if unstarted := members.keys() - self._started:
            start = pb.Start(
                attempt=1,
                step=ledger.newest_step + 1,
                settings=from_settings(ledger.settings),
                period_seconds=ledger.schedule.period_seconds,
            )
            yield Send(unstarted, pb.JoinResponse(start=start))
        self._started = set(members)

    def _status(self) -> RunStatus:
        if not self.checkpoint.attempt:
            return run_status_of(
                self.checkpoint, self.membership, None, self._awaited, self._timeouts, 0.0
            )
        graph, missing = self.ledger.scenario.graph, self.membership.missing()
        silent = [a for a in self.ledger.behind(self._timeouts.now) if a not in missing]
        notes = tuple(
            f"agent {listing(map(repr, graph.names(agents)))} {what}"
            for agents, what in ((missing, "is not connected"), (silent, "reports no steps"))
            if agents
        )
        connected = frozenset(range(len(graph))).difference(missing)
        settled = self._timeouts.now > 2
        return RunStatus("running", 1, connected, frozenset(silent), notes, notes * settled)

    def _wording(self, cause: str) -> str:
        return f"{cause}; the others go on" if self.checkpoint.attempt else f"waiting: {cause}"

"""The orchestrator of an asynchronous run: events and time in, actions out. No I/O."""

from collections.abc import Iterator
from enum import Enum, auto

from dli.errors import PeerError, RunError, listing
from dli.record.wording import disk_fault_in_words
from dli.runtime.state_table import StateTable
from dli.schedules.asynchronous.entries import decode
from dli.wire.messages import from_settings
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Append, Note, Persist, Send, Wake
from orchestrator.machine import OrchestratorMachine, Process
from orchestrator.membership import Member, book_traffic
from orchestrator.run_status import WORTH_TELLING_SECONDS, RunStatus, run_status_of

# Agents keep their entries until a checkpoint holds them, so one need not follow every row.
_CHECKPOINT_SECONDS = 0.5
# Rows that have piled up are entered for this long at a time, so that heartbeats go on.
_BUSY_SECONDS = 0.05
# Agents may be running while cut off from us, so we give up only after this many timeouts.
_TIMEOUTS_ALONE = 20
_FAULT_CHARACTERS = 300


class Phase(Enum):
    # The run has not begun, and waits for all groups and their links.
    GATHERING = auto()
    # Entries come in, and rows go out. A resumed run begins here.
    RECORDING = auto()
    # The run is over. Groups are told, and their goodbyes awaited.
    SHUTTING_DOWN = auto()


class Event(Enum):
    STARTED = "all are linked"
    ENDED = "the last row, a failure, or a signal"


TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.STARTED: ((Phase.GATHERING,), Phase.RECORDING),
    Event.ENDED: ((Phase.GATHERING, Phase.RECORDING), Phase.SHUTTING_DOWN),
}


class AsynchronousOrchestrator(OrchestratorMachine):
    """Gathers the groups and starts them. From then on, no agent ever waits for it.

    It keeps the record, introduces groups that restart, and says when the run is over. It confirms
    an entry only once a stored checkpoint holds it.
    """

    def __init__(self, process: Process) -> None:
        ledger, resumed = process.checkpoint.ledger, process.checkpoint.attempt > 0
        assert ledger.collator
        super().__init__(process, ledger.collator.schedule.wait_seconds)
        self._collator = ledger.collator
        self._phases = StateTable(Phase.RECORDING if resumed else Phase.GATHERING, TRANSITIONS)
        # The connections that have been sent Start.
        self._started: set[int] = set()
        self._persisted_at = self._accompanied_at = 0.0
        self._unsaved = False
        self._disk_faults_told = 0
        if resumed and not ledger.finished:
            ledger.totals.recoveries += 1

    def wake(self) -> Iterator[Action]:
        yield from self._review()
        yield from self._rows()

    @property
    def _gathering(self) -> bool:
        return not self._started

    def _on_admitted(self, member: Member, predecessor: Member | None) -> None:
        restarted = predecessor and predecessor.hello.incarnation != member.hello.incarnation
        if restarted and self.checkpoint.attempt:
            self.ledger.totals.recoveries += 1

    def _on_step_message(
        self, member: Member, kind: str | None, request: pb.JoinRequest
    ) -> Iterator[Action]:
        if kind == "entries":
            self._take(member, request.entries)
            yield from self._rows()

    def _on_tick(self, membership_changed: bool) -> Iterator[Action]:
        yield from self.wake()
        due = self._timeouts.now - self._persisted_at >= _CHECKPOINT_SECONDS
        if due and self._unsaved and not self.shutdown:
            yield from self._persist()
        faults = self._collator.timing.disk_faults
        told, self._disk_faults_told = self._disk_faults_told, len(faults)
        yield from (Note(f"warning: {disk_fault_in_words(fault)}") for fault in faults[told:])

    def _on_ended(self) -> None:
        self._phases.on(Event.ENDED)

    def _keep_going(self) -> Iterator[Action]:
        ledger, timeouts = self.ledger, self._timeouts
        # Only the first Start names step 0, so a group that has lost its state knows of that.
        least_step = 1
        if self._phases.state is Phase.GATHERING:
            decision = self._failure_policy.judge(ledger.topology, ())
            self._awaited = decision.awaited
            if decision.failure:
                yield from self.end("failed", decision.failure)
            if decision.topology is None:
                return
            self._phases.on(Event.STARTED)
            self.checkpoint.attempt, least_step = 1, 0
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
                step=max(self._collator.newest_step + 1, least_step),
                settings=from_settings(ledger.settings),
                period_seconds=self._collator.schedule.period_seconds,
            )
            yield Send(unstarted, pb.JoinResponse(start=start))
        self._started = set(members)

    def _take(self, member: Member, message: pb.Entries) -> None:
        ledger = self.ledger
        shown, steps = ledger.settings.telemetry == "full", ledger.settings.steps
        for data in message.entries:
            entry = decode(data, ledger.scenario.partition)
            if entry.agent not in member.agents or (steps is not None and entry.step >= steps):
                raise PeerError("an entry of another agent, or from after the last step")
            if shown and entry.block is None:
                raise PeerError("an entry without its block")
            ledger.receive(entry, self._timeouts.now)
            self._unsaved = True
        for fault in message.disk_faults:
            for name in member.hello.ids:
                self._collator.timing.note_disk_fault(name, fault[:_FAULT_CHARACTERS])
        for traffic in message.traffic:
            peer = self.membership.latest.get(traffic.peer)
            others = peer.agents if peer else [traffic.peer]
            book_traffic(traffic, ledger.usage.between(member.agents, others), ledger.usage)

    def _rows(self) -> Iterator[Action]:
        began = self._clock()
        while self._phases.state is Phase.RECORDING:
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
        self._persisted_at, number = self._timeouts.now, self.checkpoint.number
        yield Persist()
        if self.checkpoint.number == number:
            return
        self._unsaved = False
        last = self._collator.timing.last
        for member in list(self.membership.members.values()):
            receipt = pb.Receipt(steps=[last[agent] + 1 for agent in member.agents])
            yield Send([member.connection], pb.JoinResponse(receipt=receipt))

    def _status(self) -> RunStatus:
        if self._phases.state is Phase.GATHERING:
            return run_status_of(
                self.checkpoint, self.membership, None, self._awaited, self._timeouts, 0.0
            )
        graph, missing = self.ledger.scenario.graph, self.membership.missing()
        silent = [a for a in self._collator.behind(self._timeouts.now) if a not in missing]
        notes = tuple(
            f"agent {listing(map(repr, graph.names(agents)))} {what}"
            for agents, what in ((missing, "is not connected"), (silent, "reports no steps"))
            if agents
        )
        connected = frozenset(range(len(graph))).difference(missing)
        causes = notes if self._timeouts.now > WORTH_TELLING_SECONDS else ()
        return RunStatus("running", 1, connected, frozenset(silent), notes, causes)

    def _wording(self, cause: str) -> str:
        if self._phases.state is Phase.GATHERING:
            return super()._wording(cause)
        return f"{cause}; the others go on"

"""The orchestrator under a barrier: events and time in, actions out. No I/O.

A step is a transaction. It commits when every group has saved and reported it, and the record
holds it. Any fault ends the attempt, and the next attempt starts from the last commit.
"""

from collections.abc import Iterable

from dli.errors import PeerError, listing
from dli.graphs.topology import Topology
from dli.runtime.state_table import StateTable
from dli.wire.messages import from_settings
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Note, Persist, Send, Wake
from orchestrator.barrier.attempt import Barrier
from orchestrator.barrier.states import TRANSITIONS, Event, Phase
from orchestrator.machine import OrchestratorMachine, Process
from orchestrator.membership import Member
from orchestrator.run_status import RunStatus, run_status_of

# A fault that comes back every time, such as a peer that sends bad frames, must end the run.
ATTEMPTS_PER_STEP = 30


class BarrierOrchestrator(OrchestratorMachine):
    """Decides when attempts start, when rounds are released, and when steps commit.

    `states.py` lists the states. At most one attempt is live, attempt numbers only rise, and no
    group hears of a commit before the checkpoint holds it.
    """

    def __init__(self, process: Process) -> None:
        super().__init__(process, process.checkpoint.ledger.settings.timeout_seconds)
        self._period_seconds = self.ledger.scenario.spec.control.period
        self._barrier: Barrier | None = None
        self._last_fault = ""
        self._attempts_at_step = 0
        self._phases = StateTable(Phase.GATHERING, TRANSITIONS)
        self._committed_at = self._step_began = self._released_at = 0.0
        self._paced_seconds = 0.0
        # When the step was to begin. Unlike `_step_began`, a new attempt leaves this alone.
        self._due_at = 0.0

    def wake(self) -> Iterable[Action]:
        """End a run that has finished, or begin a step that the period held back."""
        if self.ledger.finished or not self._barrier:
            return self._review()
        if self._phases.state is not Phase.PACING:
            return []
        self._phases.on(Event.PERIOD_OVER)
        return [self._release(self._barrier, self._paced_seconds)]

    @property
    def _gathering(self) -> bool:
        return self._phases.state is Phase.GATHERING

    def _on_admitted(self, member: Member, predecessor: Member | None) -> None:
        # Keeps attempt numbers unique even if a power cut took the latest checkpoint.
        self.checkpoint.attempt = max(self.checkpoint.attempt, member.hello.attempt)

    def _on_tick(self, membership_changed: bool) -> Iterable[Action]:
        undisturbed = self._barrier and not (membership_changed or self.ledger.topology.degraded)
        return () if undisturbed else self._review()

    def _on_ended(self) -> None:
        self._phases.on(Event.ENDED)
        self._barrier = None

    def _status(self) -> RunStatus:
        stalled = self._timeouts.now - self._released_at
        return run_status_of(
            self.checkpoint, self.membership, self._barrier, self._awaited, self._timeouts, stalled
        )

    def _on_step_message(
        self, member: Member, kind: str | None, request: pb.JoinRequest
    ) -> list[Action]:
        barrier = self._barrier
        match kind:
            case "arrival" if barrier and (arrival := request.arrival).attempt == barrier.attempt:
                barrier.arrive(member.connection, arrival.step, arrival.round)
                return self._release_early(barrier)
            case "report":
                pieces, member.pieces = member.pieces, []
                if barrier and request.report.attempt == barrier.attempt:
                    barrier.report(member.connection, request.report, pieces)
                    return self._commit(barrier) or self._release_early(barrier)
            case "replicas_piece":
                member.pieces.append(request.replicas_piece)
                most = 8 * len(member.agents) * self.ledger.scenario.partition.dimension
                if not member.pieces[-1] or sum(map(len, member.pieces)) > most:
                    raise PeerError("pieces that are not its replicas")
        return []

    def _release_early(self, barrier: Barrier) -> list[Action]:
        """Release a round within a step, or the next step while large reports are on their way.

        Groups are then at most two saved states ahead of the commit, and they keep three.
        """
        if not barrier.complete:
            return []
        step, round_ = barrier.next
        if round_ == 0 and (self._period_seconds or step == self.ledger.settings.steps):
            return []
        return [self._release(barrier)]

    def _release(self, barrier: Barrier, paced_seconds: float = 0.0) -> Send:
        response = pb.JoinResponse()
        release = response.release
        release.attempt, release.paced_seconds = barrier.attempt, paced_seconds
        release.step, release.round = barrier.next
        barrier.release()
        self._released_at = self._timeouts.now
        return Send(barrier.connections, response)

    def _commit(self, barrier: Barrier) -> list[Action]:
        ledger = self.ledger
        reports = barrier.take_reports(ledger.totals.steps)
        if reports is None:
            return []
        now = self._clock()
        late = 0 < self._period_seconds < now - self._due_at
        row = ledger.enter(reports, now - self._committed_at, late=late)
        self._committed_at, self._attempts_at_step = now, 0
        left_behind = self.checkpoint.left_behind
        for returned in left_behind.keys() - ledger.topology.absent:
            del left_behind[returned]
        if ledger.finished:
            # Not `end`, so that a failure to persist can still end the run another way.
            return [Persist(row), Wake(0.0)]
        commit = pb.Commit(attempt=barrier.attempt, progress=self._progress())
        actions: list[Action] = []
        if barrier.next == (row.step + 1, 0):
            self._due_at = self._step_began = max(now, self._step_began + self._period_seconds)
            commit.release = self._step_began == now
            if commit.release:
                barrier.release()
                self._released_at = self._timeouts.now
            else:
                self._phases.on(Event.AHEAD_OF_PERIOD)
                self._paced_seconds = self._step_began - now
                actions.append(Wake(self._paced_seconds))
        return [Persist(row), Send(barrier.connections, pb.JoinResponse(commit=commit)), *actions]

    def _keep_going(self) -> Iterable[Action]:
        decision = self._failure_policy.judge(self.ledger.topology, self.checkpoint.left_behind)
        self._awaited = decision.awaited
        if decision.failure:
            return self.end("failed", decision.failure)
        if decision.topology is None:
            if self._barrier:
                self._last_fault = decision.awaited[0].description
            self._stop_attempt()
            return []
        members = [
            member
            for member in self.membership.members.values()
            if decision.topology.absent.isdisjoint(member.agents)
        ]
        same = self._barrier and self._barrier.members == members
        if same and decision.topology == self.ledger.topology:
            return []
        self._stop_attempt()
        if (early_seconds := self._step_began - self._clock()) > 0:
            return [Wake(early_seconds)]
        # A step may wait hours for its controllers, and faults that far apart are not the same one.
        lasted = self._timeouts.now - self._released_at > self._timeouts.timeout_seconds
        if lasted and self.ledger.scenario.has_controllers:
            self._attempts_at_step = 0
        if self._attempts_at_step == ATTEMPTS_PER_STEP:
            tried = f"step {self.ledger.totals.steps} failed {ATTEMPTS_PER_STEP} times"
            return self.end("failed", f"{tried}; the last time, {self._last_fault}")
        return self._start(decision.topology, members)

    def _stop_attempt(self) -> None:
        if self._barrier:
            self._barrier = None
            self._phases.on(Event.INTERRUPTED)

    def _start(self, topology: Topology, members: list[Member]) -> list[Action]:
        ledger, checkpoint = self.ledger, self.checkpoint
        notes = self._resumption_notes(topology)
        last = self._progress()
        for agent in topology.absent:
            bound = last.error_bound if last.HasField("error_bound") else None
            checkpoint.left_behind.setdefault(agent, (last.steps, bound))
        ledger.adopt(topology)
        if checkpoint.attempt:
            ledger.totals.recoveries += 1
        checkpoint.attempt += 1
        self._attempts_at_step += 1
        self._barrier = Barrier(checkpoint.attempt, members, ledger)
        self._step_began = self._clock()
        if self._phases.state is Phase.GATHERING:
            self._committed_at = self._due_at = self._step_began
        self._phases.on(Event.STARTED)
        self._released_at = self._timeouts.now
        actions: list[Action] = [Persist(), *notes]
        elapsed = ledger.totals.last.elapsed_seconds if ledger.totals.last else 0.0
        for member in members:
            start = pb.Start(
                attempt=checkpoint.attempt,
                step=ledger.totals.steps,
                progress=self._progress(member.agents),
                elapsed_seconds=elapsed + self._step_began - self._committed_at,
                settings=from_settings(ledger.settings),
                absent=[owner for owner, _ in topology.held],
                keepers=[proxy_owner for _, proxy_owner in topology.held],
                cut=[end for edge in sorted(topology.cut) for end in edge],
            )
            actions.append(Send([member.connection], pb.JoinResponse(start=start)))
        return actions

    def _resumption_notes(self, topology: Topology) -> list[Note]:
        if not (self.checkpoint.attempt or topology.degraded):
            return []
        graph, step = topology.whole, self.ledger.totals.steps
        lacking = [repr(name) for name in graph.names(sorted(topology.absent))]
        lacking += ["the edge {!r} – {!r}".format(*graph.names(e)) for e in sorted(topology.cut)]
        return [
            Note(f"resuming from step {step}" + (f" without {listing(lacking)}" if lacking else ""))
        ]

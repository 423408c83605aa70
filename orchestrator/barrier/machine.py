"""The orchestrator's side of the protocol: events and time in, actions out. No I/O.

A step is a transaction. It commits when every group has saved and reported it, and the record
holds it. Any fault ends the attempt, and the next attempt starts from the last commit.
"""

from collections.abc import Callable

from dli.errors import PeerError, RunError, listing
from dli.graphs.topology import Topology
from dli.runtime.state_table import StateTable
from dli.runtime.timeouts import Timeouts
from dli.wire.messages import from_settings
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Finish, Note, Persist, Send, Wake
from orchestrator.barrier.attempt import Barrier
from orchestrator.barrier.states import TRANSITIONS, Event, Phase
from orchestrator.checkpoint import Checkpoint
from orchestrator.failure_policy import FailurePolicy, Loss
from orchestrator.membership import Member, Membership
from orchestrator.run_status import RunStatus, run_status_of
from orchestrator.shutdown import Shutdown

# A fault that comes back every time, such as a peer that sends bad frames, must end the run.
ATTEMPTS_PER_STEP = 30


class BarrierOrchestrator:
    """Decides when attempts start, when rounds are released, and when steps commit.

    Each public method is an event, and returns the actions to carry out, in order. `states.py`
    lists the states. At most one attempt is live, attempt numbers only rise, and no group hears of
    a commit before the checkpoint holds it.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        run: str,
        *,
        clock: Callable[[], float],
        join_timeout_seconds: float,
        start_up_seconds: float = 0.0,
    ) -> None:
        self.checkpoint = checkpoint
        self.ledger = ledger = checkpoint.ledger
        self.shutdown: Shutdown | None = None
        self.run_status = RunStatus()
        self._clock = clock
        self._timeouts = Timeouts(ledger.settings.timeout_seconds, clock())
        self.membership = Membership(ledger.scenario, run, self._timeouts)
        self._failure_policy = FailurePolicy(
            ledger.scenario, self.membership, self._timeouts, join_timeout_seconds
        )
        self._join_seconds = join_timeout_seconds
        self._period_seconds = ledger.scenario.spec.control.period
        self._barrier: Barrier | None = None
        self._awaited: tuple[Loss, ...] = ()
        self._start_up_seconds = start_up_seconds
        self._told: tuple[str, ...] = ()
        self._last_fault = ""
        self._attempts_at_step = 0
        self._phases = StateTable(Phase.GATHERING, TRANSITIONS)
        self._committed_at = self._step_began = self._released_at = 0.0
        self._paced_seconds = 0.0
        # When the step was to begin. Unlike `_step_began`, a new attempt leaves this alone.
        self._due_at = 0.0

    def on_hello(
        self, connection: int, hello: pb.Hello, names: frozenset[str] | None
    ) -> list[Action]:
        """`names` are those in the caller's certificate, or None without TLS."""
        actions = self.membership.hello(connection, hello, names)
        if connection in self.membership.members:
            # Keeps attempt numbers unique even if a power cut took the latest checkpoint.
            self.checkpoint.attempt = max(self.checkpoint.attempt, hello.attempt)
        return actions + self._review()

    def on_message(self, connection: int, request: pb.JoinRequest) -> list[Action]:
        """A message after a stream's `Hello`. One that breaks the protocol fails the run."""
        member = self.membership.members.get(connection)
        if self.shutdown and request.HasField("goodbye"):
            if member:
                self.shutdown.hear(member, request.goodbye.fault)
            return self.on_closed(connection)
        if member is None or self.shutdown or self.ledger.finished:
            return []
        member.heard_at = self._timeouts.now
        try:
            return self._dispatch(member, request)
        except PeerError as error:
            return self.end("failed", f"agent {member.name} sent {error}")
        except RunError as error:
            return self.end("failed", str(error))

    def on_closed(self, connection: int) -> list[Action]:
        """A group's stream has ended."""
        return self.membership.drop(connection) + self._review()

    def tick(self) -> list[Action]:
        """Time has passed: send heartbeats, drop silent groups, and give up on lost ones."""
        beat = self._timeouts.tick(self._clock())
        actions = self.membership.tick()
        if actions or not self._barrier or self.ledger.topology.degraded:
            actions += self._review()
        if self.shutdown:
            return actions
        stalled = self._timeouts.now - self._released_at
        self.run_status = run_status_of(
            self.checkpoint, self.membership, self._barrier, self._awaited, self._timeouts, stalled
        )
        if self._phases.state is not Phase.GATHERING or self._timeouts.now > self._start_up_seconds:
            causes = self.run_status.causes
            actions += (Note(f"waiting: {cause}") for cause in causes if cause not in self._told)
            self._told = causes
        if beat:
            note = f"waiting: {self._told[0]}" if self._told else ""
            message = pb.JoinResponse(heartbeat=pb.Heartbeat(note=note))
            actions.append(Send(self.membership.connections, message))
        return actions

    def wake(self) -> list[Action]:
        """End a run that has finished, or begin a step that the period held back."""
        if self.ledger.finished or not self._barrier:
            return self._review()
        if self._phases.state is not Phase.PACING:
            return []
        self._phases.on(Event.PERIOD_OVER)
        return [self._release(self._barrier, self._paced_seconds)]

    def end(self, status: str, reason: str) -> list[Action]:
        """End the run, unless it has ended already."""
        if self.shutdown:
            return []
        self._phases.on(Event.ENDED)
        ending, self._barrier = Finish(status, reason), None
        self.run_status = self.run_status.ended(status, reason)
        self.shutdown = Shutdown(ending, self.ledger, self.membership, self._join_seconds)
        return [*self._review(), ending]

    def close(self) -> Finish:
        """Stop waiting for goodbyes, and give the run's outcome."""
        assert self.shutdown
        outcome = self.shutdown.outcome
        self.run_status = self.run_status.ended(*outcome)
        return outcome

    def _dispatch(self, member: Member, request: pb.JoinRequest) -> list[Action]:
        barrier = self._barrier
        match request.WhichOneof("message"):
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
            case "status":
                member.status, links = request.status, frozenset(request.status.links)
                changed, member.links = links != member.links, links
                return self._review() if changed else []
            case "leave" if request.leave.failed:
                return self.end("failed", request.leave.reason)
            case "leave":
                endless = self.ledger.settings.steps is None
                return self.end("completed" if endless else "interrupted", request.leave.reason)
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
        commit = pb.Commit(attempt=barrier.attempt, progress=self._progress(()))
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

    def _review(self) -> list[Action]:
        """Start, keep or stop the attempt, to suit who is connected now."""
        if self.shutdown:
            return [self._tell_end(other, self.shutdown) for other in self.shutdown.tell()]
        if self.ledger.finished:
            return self.end(*self.ledger.ending())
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
        notes = self._news(topology)
        last = self._progress(())
        for agent in topology.absent:
            bound = last.error_bound if last.HasField("error_bound") else None
            checkpoint.left_behind.setdefault(agent, (last.steps, bound))
        ledger.adopt(topology)
        ledger.totals.recoveries += checkpoint.attempt > 0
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

    def _news(self, topology: Topology) -> list[Note]:
        if not (self.checkpoint.attempt or topology.degraded):
            return []
        graph, step = topology.whole, self.ledger.totals.steps
        lacking = [repr(name) for name in graph.names(sorted(topology.absent))]
        lacking += ["the edge {!r} – {!r}".format(*graph.names(e)) for e in sorted(topology.cut)]
        return [
            Note(f"resuming from step {step}" + (f" without {listing(lacking)}" if lacking else ""))
        ]

    def _progress(self, agents: tuple[int, ...]) -> pb.Progress:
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

"""A group's side of the protocol under a barrier: events and time in, actions out. No I/O.

The orchestrator decides when an attempt starts. A group only ever abandons one: when a stream
that the attempt needs has closed, and frames may have been lost with it.
"""

from collections.abc import Callable

from agent_service import actions as do
from agent_service.actions import Action
from agent_service.barrier.attempt import Attempt, Neighbour
from agent_service.barrier.states import BUSY_WITH, TRANSITIONS, Event, Phase, Phases
from agent_service.member import Member, Peer, Process
from dli.errors import InputError, PeerError
from dli.graphs.topology import Topology
from dli.numerics.arrays import Matrix, Vector
from dli.schedules.barrier.kernel import Group, SavedStep, State
from dli.settings import Settings
from dli.wire.frames import RoundFrame
from dli.wire.v1 import orchestrator_pb2 as pb

# A run that goes on without us may take us back, so we try for this many timeouts.
_TIMEOUTS_TO_COME_BACK = 20


class BarrierMember(Member):
    """Runs one `Attempt` after another. `states.py` lists the states. Peers go by incarnation.

    Every attempt begins from the saved state of the last committed step, so nothing that an
    abandoned attempt computed can reach the result. A message of an older attempt is ignored.
    """

    asynchronous = False

    def __init__(self, process: Process, load: Callable[[int], State | None]) -> None:
        super().__init__(process)
        self._load = load
        self._phases = Phases(Phase.IDLE, TRANSITIONS)
        self._attempt: Attempt | None = None
        # The step that controllers' blocks are wanted for, once it is known.
        self._next_step: int | None = None
        # The step after the last one whose update this process was asked for.
        self._next_update = 0
        # The members whose blocks come from controllers, and what those have offered.
        self._awaited = self.members if self.scenario.has_controllers else ()
        self._offered: dict[int, Vector] = {}
        self._offered_in: int | None = None
        self._solver_settings: dict[str, object] = {}

    @property
    def next_step(self) -> int | None:
        return self._next_step

    def key_of(self, peer: pb.Peer) -> int:
        return peer.incarnation

    def disconnected(self, reason: str) -> list[Action]:
        self._stop()
        return super().disconnected(reason)

    def on_frame(self, peer: int, frame: RoundFrame) -> list[Action]:
        """Raises PeerError if the peer can't rightly have sent this; drop its stream then."""
        if self._attempt and frame.attempt == self._attempt.number:
            return self._attempt.on_frame(peer, frame)
        known = self._peers.get(peer)
        if known and frame.attempt > (known.early.attempt if known.early else self._latest_attempt):
            known.early = frame
        return []

    def updated(self, group: Group, result: tuple[State, Matrix] | None) -> list[Action]:
        """The `Update` that was asked for is done. That of an abandoned attempt is ignored."""
        if not self._attempt or self._attempt.group is not group:
            return []
        return self._attempt.updated(result) + self._begin()

    def measured(self, group: Group) -> list[Action]:
        """The `Measure` that was asked for is done. That of an abandoned attempt is ignored."""
        return self._attempt.begin() if self._attempt and self._attempt.group is group else []

    def resume(self) -> list[Action]:
        """Go on after a `Pause`."""
        return self._attempt.advance() if self._attempt else []

    def offer(self, agent: int, block: Vector) -> list[Action]:
        """An external controller's block. It stands until a step with it has committed."""
        self._offered[agent] = block
        return self._begin()

    def _on_step_message(self, kind: str | None, response: pb.JoinResponse) -> list[Action]:
        attempt = self._attempt
        if kind == "release" and attempt and attempt.number == response.release.attempt:
            release = response.release
            actions = attempt.on_release(release.step, release.round, release.paced_seconds)
            return actions + self._begin() if attempt.group.acts_on_commit else actions
        return self._on_commit(response.commit) if kind == "commit" else []

    def _on_end(self, progress: pb.Progress, exit_: do.Exit) -> list[Action]:
        return [*self._deliver(progress), exit_]

    def _on_link_changed(self, peer: int) -> list[Action]:
        self._peers[peer].early = None
        if self._attempt and peer in self._attempt.places:
            self._stop()
        return []

    def _stop(self) -> None:
        if self._attempt:
            if self._attempt.step > self._attempt.first_step:
                self._next_update = self._attempt.step
            self._attempt = None
            self._phases.on(Event.ABANDONED)

    def _on_welcome(self, welcome: pb.Welcome) -> list[Action]:
        tries = _TIMEOUTS_TO_COME_BACK if welcome.continues_on_loss else 1
        self._give_up_seconds = tries * welcome.timeout_seconds
        return super()._on_welcome(welcome)

    def _on_start(self, start: pb.Start, settings: Settings) -> list[Action]:
        if start.attempt <= self._latest_attempt:
            return []
        self._stop()
        self._latest_attempt = start.attempt
        if self.scenario.spec.assembly.masked and not settings.masked:
            return self.leave("the run has no masks, and this agent's scenario asks for them")
        if settings.of_solver != self._solver_settings:
            try:
                self.scenario = self.scenario.with_solver(settings.of_solver)
            except InputError as error:
                return self.leave(str(error))
            self._solver_settings = settings.of_solver
        actions = self._deliver(start.progress)
        self._next_step = start.step
        if start.progress.steps < start.step:
            self._counters.forget_waits()
        cut = zip(start.cut[::2], start.cut[1::2], strict=True)
        topology = self.scenario.topology.given(zip(start.absent, start.keepers, strict=True), cut)
        peers = self._peers_in(topology)
        if peers is None or self._leaving:
            return actions
        state = self._load(start.progress.steps) if start.progress.steps else None
        if state and state.steps < start.step:
            # The states that follow an absence don't follow this one in number.
            actions.append(do.Save(state, aside=True))
        self._attempt = self._restored(start, settings, state, topology, peers)
        self._phases.on(Event.STARTED)
        actions += self._begin()
        for peer in peers:
            early = peer.early
            if early and early.attempt <= start.attempt:
                peer.early = None
                try:
                    actions += self.on_frame(peer.introduction.incarnation, early)
                except PeerError as error:
                    actions.append(do.Disconnect(peer.introduction.incarnation, f"it sent {error}"))
        return actions

    def _peers_in(self, topology: Topology) -> list[Peer] | None:
        """The peers that an attempt needs. None if a stream to one is down.

        The orchestrator has then been sent a status that says so, and will start again.
        """
        needed = {b for a in self.members for b in topology.graph.neighbours[a]} - set(self.members)
        peers = [p for p in self._peers.values() if not needed.isdisjoint(p.introduction.agents)]
        linked = {agent for p in peers if p.linked for agent in p.introduction.agents}
        return sorted(peers, key=lambda p: p.introduction.agents[0]) if needed <= linked else None

    def _restored(
        self,
        start: pb.Start,
        settings: Settings,
        state: State | None,
        topology: Topology,
        peers: list[Peer],
    ) -> Attempt:
        agents = [tuple(peer.introduction.agents) for peer in peers]
        group = Group(self.scenario, settings, topology, self.members, agents)
        cold = state is None and start.progress.steps > 0
        if state:
            group.restore(state)
        elif cold:
            group.restore_cold()
        if self.scenario.runs_user_code and start.step != self._next_update:
            # Hidden state, if a user's code has any, is now out of step with the run.
            group.check_repeatable(self._saved_step(start.step))
        neighbours = [
            Neighbour(peer.introduction.incarnation, self._counters.traffic[key])
            for peer, key in zip(peers, agents, strict=True)
        ]
        return Attempt(
            start, settings, group, neighbours, self._counters, self._clock, cold, self._phases
        )

    def _saved_step(self, steps: int) -> SavedStep | None:
        """The last committed step or the one after it, if the state before it is saved too."""
        for number in (steps, steps + 1):
            after = self._load(number) if number else None
            before = self._load(number - 1) if after and number > 1 else None
            if after and (before or number == 1):
                return SavedStep(before.private if before else (), after)
        return None

    def _begin(self) -> list[Action]:
        attempt = self._attempt
        if not attempt or self._phases.state is not Phase.AWAITING_BLOCKS:
            return []
        if not attempt.may_begin():
            return []
        if self.scenario.closed_loop:
            self._phases.on(Event.PLANT_CALLED)
            group, step, timeout = attempt.group, attempt.step, self._timeouts.timeout_seconds
            return [do.Measure(group, self.run, step, timeout)]
        if not self._awaited:
            return attempt.begin()
        if attempt.step != self.next_step or len(self._offered) < len(self._awaited):
            return []
        self._offered_in = attempt.step
        return attempt.begin(self._offered)

    def _on_commit(self, commit: pb.Commit) -> list[Action]:
        actions = self._deliver(commit.progress)
        if self._attempt and self._attempt.number == commit.attempt:
            self._attempt.committed_steps = commit.progress.steps
            if commit.release:
                actions += self._attempt.on_release(commit.progress.steps, 0)
            if self._attempt.group.acts_on_commit:
                actions += self._begin()
        return actions

    def _deliver(self, progress: pb.Progress) -> list[Action]:
        """Hand the controllers their step, whichever message first shows that it committed."""
        bound = progress.error_bound if progress.HasField("error_bound") else None
        if self.next_step is None and self._awaited:
            state = self._load(progress.steps)
            return [do.Redeliver(do.Deliver(state, bound))] if state else []
        if self._offered_in is None or progress.steps != self._offered_in + 1:
            return []
        state = self._load(progress.steps)
        if state is None:
            return self.leave(f"the saved state of step {self._offered_in} has been removed")
        self._offered, self._offered_in, self._next_step = {}, None, progress.steps
        return [do.Deliver(state, bound)]

    def _status(self) -> pb.Status:
        status = super()._status()
        status.busy = BUSY_WITH.get(self._phases.state, "")
        return status

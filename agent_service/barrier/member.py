"""A group's side of the protocol: events and time in, actions out. No I/O.

The orchestrator decides when an attempt starts. A group only ever abandons one: when a stream
that the attempt needs has closed, and frames may have been lost with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from agent_service import actions as do
from agent_service.actions import Action
from agent_service.barrier.attempt import Attempt, Neighbour
from agent_service.barrier.states import BUSY_WITH, TRANSITIONS, Event, Phase, Phases
from agent_service.counters import Counters
from dli.errors import PeerError
from dli.graphs.topology import Topology
from dli.numerics.arrays import Matrix, Vector
from dli.runtime.timeouts import Timeouts
from dli.scenario import Scenario
from dli.schedules.barrier.kernel import Group, SavedStep, State
from dli.wire import PROTOCOL
from dli.wire.frames import RoundFrame
from dli.wire.messages import to_settings
from dli.wire.v1 import orchestrator_pb2 as pb

# A run that goes on without us may take us back, so we try for this many timeouts.
_TIMEOUTS_TO_COME_BACK = 20


@dataclass
class _Peer:
    introduction: pb.Peer
    linked: bool = False
    fault: str = ""
    # Its first frame of an attempt whose Start has not reached us yet.
    early: RoundFrame | None = None


class BarrierMember:
    """One group's membership of a run: its orchestrator, its peers, and its current `Attempt`.

    Each public method is an event, and returns the actions to carry out, in order. `states.py`
    lists the states. Every attempt begins from the saved state of the last committed step, so
    nothing that an abandoned attempt computed can reach the result.
    """

    def __init__(
        self,
        scenario: Scenario,
        members: Sequence[int],
        incarnation: int,
        *,
        load: Callable[[int], State | None],
        counters: Counters,
        clock: Callable[[], float],
        join_timeout_seconds: float,
    ) -> None:
        self.scenario = scenario
        self.members = tuple(members)
        self.incarnation = incarnation
        self.run = ""
        # The step that controllers' blocks are wanted for, once it is known.
        self.next_step: int | None = None
        self._load = load
        self._counters = counters
        self._clock = clock
        self._timeouts = Timeouts(scenario.spec.runtime.timeout, clock())
        self._give_up_seconds = join_timeout_seconds
        self._heard_at = self._dialled_at = 0.0
        self._phases = Phases(Phase.CONNECTING, TRANSITIONS)
        self._why_alone = "no answer"
        self._note = ""
        self._peers: dict[int, _Peer] = {}
        self._attempt: Attempt | None = None
        self._latest_attempt = 0
        # The step after the last one whose update this process was asked for.
        self._next_update = 0
        # The members whose blocks come from controllers, and what those have offered.
        self._awaited = self.members if scenario.has_controllers else ()
        self._offered: dict[int, Vector] = {}
        self._offered_in: int | None = None
        self._leaving: pb.Leave | None = None

    @property
    def _welcomed(self) -> bool:
        return self._phases.state is not Phase.CONNECTING

    def dialled(self, address: str, metrics_address: str) -> list[Action]:
        """A new stream to the orchestrator is being opened."""
        self._dialled_at = self._timeouts.now
        hello = pb.Hello(
            protocol=PROTOCOL,
            ids=self.scenario.graph.names(self.members),
            fingerprint=self.scenario.fingerprint,
            incarnation=self.incarnation,
            address=address,
            metrics_address=metrics_address,
            run=self.run,
            attempt=self._latest_attempt,
        )
        return [do.SendToOrchestrator.of(hello=hello)]

    def disconnected(self, reason: str) -> list[Action]:
        """The stream to the orchestrator has ended, or could not be opened."""
        self._abandon()
        if self._welcomed:
            self._phases.on(Event.DISCONNECTED)
        self._why_alone = reason
        return []

    def on_message(self, response: pb.JoinResponse) -> list[Action]:
        """A message from the orchestrator. One of an older attempt is ignored."""
        self._heard_at = self._timeouts.now
        attempt = self._attempt
        match response.WhichOneof("message"):
            case "release" if attempt and attempt.number == response.release.attempt:
                release = response.release
                return attempt.on_release(release.step, release.round, release.paced_seconds)
            case "commit":
                return self._on_commit(response.commit)
            case "heartbeat":
                return self._say(response.heartbeat.note)
            case "welcome":
                return self._on_welcome(response.welcome)
            case "peer":
                return self._on_peer(response.peer)
            case "start" if self._welcomed and response.start.attempt > self._latest_attempt:
                return self._on_start(response.start)
            case "refusal":
                return [do.Exit("refused", response.refusal.reason)]
            case "end":
                end = response.end
                exit_ = do.Exit(
                    end.status, end.reason, end.progress.steps, told=True, only_copy=end.only_copy
                )
                return [*self._deliver(end.progress), exit_]
        return []

    def on_link(self, peer: int, linked: bool, fault: str = "") -> list[Action]:
        """The stream with a peer has opened, has closed, or could not be opened."""
        known = self._peers.get(peer)
        if known is None or (known.linked, known.fault) == (linked, fault):
            return []
        known.linked, known.fault, known.early = linked, fault, None
        if self._attempt and peer in self._attempt.places:
            self._abandon()
        return self._status()

    def on_frame(self, peer: int, frame: RoundFrame) -> list[Action]:
        """Raises PeerError if the peer can't rightly have sent this; drop its stream then."""
        if self._attempt and frame.attempt == self._attempt.number:
            return self._attempt.on_frame(peer, frame)
        known = self._peers.get(peer)
        if known and frame.attempt > (known.early.attempt if known.early else self._latest_attempt):
            known.early = frame
        return []

    def updated(self, group: Group, state: State, norms: Matrix) -> list[Action]:
        """The `Update` that was asked for is done. That of an abandoned attempt is ignored."""
        if not self._attempt or self._attempt.group is not group:
            return []
        return self._attempt.updated(state, norms) + self._begin()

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

    def leave(self, reason: str, failed: bool = True) -> list[Action]:
        """End the run for everyone."""
        self._abandon()
        self._leaving = self._leaving or pb.Leave(reason=reason, failed=failed)
        return [do.SendToOrchestrator.of(leave=self._leaving)] if self._welcomed else []

    def tick(self) -> list[Action]:
        """Time has passed: send a heartbeat, dial again or give up, as is due."""
        timeouts = self._timeouts
        actions = self._status() if timeouts.tick(self._clock()) else []
        alone = timeouts.now - self._heard_at
        if alone > self._give_up_seconds:
            lost = "lost the orchestrator" if self.run else "found no orchestrator"
            reason = f"{lost} for {self._give_up_seconds:g} s ({self._why_alone})"
            return [do.Exit("failed", self._leaving.reason if self._leaving else reason)]
        if min(alone, timeouts.now - self._dialled_at) > timeouts.silence_seconds:
            self._dialled_at = timeouts.now
            actions.append(do.Redial("it went silent"))
        if alone > 2 and not self._welcomed:
            actions += self._say(f"waiting for the orchestrator ({self._why_alone})")
        return actions

    def _abandon(self) -> None:
        if self._attempt:
            if self._attempt.step > self._attempt.first_step:
                self._next_update = self._attempt.step
            self._attempt = None
            self._phases.on(Event.ABANDONED)

    def _on_welcome(self, welcome: pb.Welcome) -> list[Action]:
        self._counters.begin_run(welcome.run)
        self.run, self._why_alone = welcome.run, "it went silent"
        if not self._welcomed:
            self._phases.on(Event.WELCOMED)
        self._timeouts.timeout_seconds = welcome.timeout_seconds
        tries = _TIMEOUTS_TO_COME_BACK if welcome.continues_on_loss else 1
        self._give_up_seconds = tries * welcome.timeout_seconds
        leave = self.leave(self._leaving.reason) if self._leaving else []
        return [do.Welcomed(welcome), *self._status(), *leave]

    def _on_peer(self, introduction: pb.Peer) -> list[Action]:
        known = self._peers.get(introduction.incarnation)
        if known and known.introduction == introduction:
            return []
        actions: list[Action] = []
        agents = tuple(introduction.agents)
        for incarnation, peer in list(self._peers.items()):
            if not set(agents).isdisjoint(peer.introduction.agents):
                actions += (do.RemovePeer(incarnation), *self.on_link(incarnation, False))
                del self._peers[incarnation]
        self._counters.add_peer(agents, self.scenario.graph.arcs_between(self.members, agents))
        self._peers[introduction.incarnation] = _Peer(introduction)
        return [*actions, do.Connect(introduction)]

    def _on_start(self, start: pb.Start) -> list[Action]:
        self._abandon()
        self._latest_attempt = start.attempt
        actions = self._deliver(start.progress)
        self.next_step = start.step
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
        self._attempt = self._restored(start, state, topology, peers)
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

    def _peers_in(self, topology: Topology) -> list[_Peer] | None:
        """The peers that an attempt needs. None if a stream to one is down.

        The orchestrator has then been sent a status that says so, and will start again.
        """
        needed = {b for a in self.members for b in topology.graph.neighbours[a]} - set(self.members)
        peers = [p for p in self._peers.values() if not needed.isdisjoint(p.introduction.agents)]
        linked = {agent for p in peers if p.linked for agent in p.introduction.agents}
        return sorted(peers, key=lambda p: p.introduction.agents[0]) if needed <= linked else None

    def _restored(
        self, start: pb.Start, state: State | None, topology: Topology, peers: list[_Peer]
    ) -> Attempt:
        settings = to_settings(start.settings)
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
        if self.scenario.plant:
            self._phases.on(Event.PLANT_CALLED)
            group, step, timeout = attempt.group, attempt.step, self._timeouts.timeout_seconds
            return [do.Measure(group, self.run, step, group.decisions(step), timeout)]
        if not self._awaited:
            return attempt.begin()
        if attempt.step != self.next_step or len(self._offered) < len(self._awaited):
            return []
        self._offered_in = attempt.step
        return attempt.begin(self._offered)

    def _on_commit(self, commit: pb.Commit) -> list[Action]:
        actions = self._deliver(commit.progress)
        if commit.release and self._attempt and self._attempt.number == commit.attempt:
            actions += self._attempt.on_release(commit.progress.steps, 0)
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
        self._offered, self._offered_in, self.next_step = {}, None, progress.steps
        return [do.Deliver(state, bound)]

    def _status(self) -> list[Action]:
        if not self._welcomed:
            return []
        status = pb.Status(
            links=[incarnation for incarnation, peer in self._peers.items() if peer.linked],
            faults={incarnation: p.fault for incarnation, p in self._peers.items() if p.fault},
            busy=BUSY_WITH.get(self._phases.state),
        )
        return [do.SendToOrchestrator.of(status=status)]

    def _say(self, note: str) -> list[Action]:
        changed, self._note = note != self._note, note
        return [do.Log(note)] if changed and note else []

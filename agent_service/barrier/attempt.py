"""One attempt at the run, as a group lives it: rounds, the barrier, and reports. No I/O.

Rounds are counted through the steps, so `position` is step × span + round. The group sends its
frame for a round as soon as it has computed the one before, and computes the round once it has
every peer's frame and the orchestrator's release. With an `IteratedSolver`, a step goes on for as
many more rounds as its sums take, and those wait for no release.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from agent_service.actions import Action, Pause, Save, SendFrames, SendToOrchestrator, Update
from agent_service.barrier.states import Event, Phase, Phases
from agent_service.counters import Counters, Traffic
from dli.errors import PeerError
from dli.methods import Payload
from dli.methods.routes import Route
from dli.numerics.arrays import Matrix, Vector
from dli.runtime.timeouts import TICK_SECONDS
from dli.schedules.barrier.budget import Budget
from dli.schedules.barrier.kernel import Group, State
from dli.settings import Settings
from dli.wire import frames
from dli.wire.messages import from_progress, with_vectors
from dli.wire.v1 import orchestrator_pb2 as pb

# A report larger than this would keep the barrier waiting, so an arrival goes ahead of it.
EARLY_ARRIVAL_BYTES = 2**16
# A frame numbers its round in 32 bits.
_MOST_ROUNDS = 2**32


class Neighbour(NamedTuple):
    incarnation: int
    traffic: Traffic


class Attempt:
    """A group's steps from one `Start` until the run ends or a fault abandons them.

    It computes each round once, in order, from exactly the frames of that round, and never before
    the barrier allows. A step is saved before it is reported, so a committed step is on disk.
    """

    def __init__(
        self,
        start: pb.Start,
        settings: Settings,
        group: Group,
        neighbours: Sequence[Neighbour],
        counters: Counters,
        clock: Callable[[], float],
        cold: bool,
        phases: Phases,
    ) -> None:
        self.number = start.attempt
        self.first_step = start.step
        self.group = group
        self._phases = phases
        self.places = {neighbour.incarnation: at for at, neighbour in enumerate(neighbours)}
        self._settings = settings
        # Peers that need the same rows get the same bytes.
        self._audiences: dict[tuple[int, ...], list[Neighbour]] = {}
        for rows, neighbour in zip(group.layout.sends, neighbours, strict=True):
            self._audiences.setdefault(rows, []).append(neighbour)
        self._neighbours, self._counters = neighbours, counters
        self._clock = clock
        self._cold = cold
        self._span = _MOST_ROUNDS if group.iterated else settings.rounds
        self._position = self._released = start.step * self._span
        self.committed_steps = start.step
        self._budget = Budget(settings.sample_seconds, clock())
        # A peer is never more than one round ahead, so each inbox holds two frames at most. On a
        # route it may skip rounds, up to those of the step's blocks and of one exchange.
        self._lead = 2 * settings.rounds if group.is_routed else 0
        self._inboxes: list[dict[int, Payload]] = [{} for _ in neighbours]
        self._idle_since = self._heard_at = self._released_at = self._round_began = clock()

    @property
    def step(self) -> int:
        return self._position // self._span

    def may_begin(self) -> bool:
        """A step may give another result when it is repeated. Some runs act only once it stands.

        Their measurements also wait for the step's release, so that they are fresh.
        """
        if not self.group.acts_on_commit:
            return True
        self._budget = Budget(self._settings.sample_seconds, self._clock())
        return self.committed_steps >= self.step and self._released >= self._position

    def begin(self, offered: Mapping[int, Vector] | None = None) -> list[Action]:
        """Start the step that is due."""
        self.group.begin(self.step, offered)
        self._phases.on(Event.BLOCKS_READY)
        first = self._frames()
        self._worked_until(self._clock())
        return [first, *self.advance()]

    def on_frame(self, peer: int, frame: frames.RoundFrame) -> list[Action]:
        """Raises PeerError, and changes nothing, if the peer can't rightly have sent this."""
        place = self.places.get(peer)
        if place is None:
            return []
        inbox = self._inboxes[place]
        position = frame.step * self._span + frame.round
        if position < self._position or position in inbox:
            return []
        ahead = position - self._position
        due = ahead <= self._lead if self._lead else ahead == len(inbox) < 2
        if not due or frame.round >= self._span:
            raise PeerError(f"a frame from the future (step {frame.step}, round {frame.round})")
        self.group.check(place, frame.step, frame.round, frame.payload)
        inbox[position] = frame.payload
        if ahead or self._heard() is None:
            return []
        self._heard_at = self._clock()
        return self.advance()

    def on_release(self, step: int, round_: int, paced_seconds: float = 0.0) -> list[Action]:
        position = step * self._span + round_
        if position <= self._released:
            return []
        self._released, self._released_at = position, self._clock()
        if paced_seconds:
            # Keeping the period is no one's slowness.
            self._idle_since = min(self._idle_since + paced_seconds, self._released_at)
            self._round_began = min(self._round_began + paced_seconds, self._released_at)
        self._counters.barrier_wait.observe(self._released_at - self._idle_since)
        return self.advance()

    def updated(self, result: tuple[State, Matrix] | None) -> list[Action]:
        """The step's update is done: save it, and only then say so. None asks for an exchange."""
        if result is None:
            self._phases.on(Event.ITERATED)
            self._worked_until(self._clock())
            return [self._frames(), *self.advance()]
        state, norms = result
        self._position = state.steps * self._span
        request = pb.JoinRequest()
        report = request.report
        report.attempt, report.step, report.cold = self.number, state.steps - 1, self._cold
        report.unrepeatable = self.group.unrepeatable
        report.norms = norms.tobytes()
        if state.progress:
            report.solver.CopyFrom(from_progress(state.progress))
        self._worked_until(self._clock())
        self._counters.fill(report)
        self._cold = False
        last = state.steps == self._settings.steps
        self._phases.on(Event.LAST_STEP_DONE if last else Event.STEP_DONE)
        if self._settings.telemetry != "full":
            return [Save(state), SendToOrchestrator(request.SerializeToString())]
        report.measured.extend(values.tobytes() for values in state.measured)
        messages = with_vectors(request, state.blocks, state.next_blocks, state.replicas)
        early = [self._arrival()] if len(messages[0]) > EARLY_ARRIVAL_BYTES else []
        return [Save(state), *early, *map(SendToOrchestrator, messages)]

    def advance(self) -> list[Action]:
        """Compute every round that can be computed now."""
        actions: list[Action] = []
        rounds, every_round = self._settings.rounds, self._settings.barrier == "round"
        began = self._clock()
        while self._phases.state is Phase.ROUNDS and (heard := self._heard()) is not None:
            round_ = self._position % self._span
            gated = every_round and round_ < rounds
            if self._position > self._released and (gated or not round_):
                break
            self._count_waiting()
            if not (round_ or self.group.reads_blocks):
                self._position += rounds
                self._phases.on(Event.ROUNDS_DONE)
                return [Update(self.group)]
            self.group.advance([inbox.pop(self._position) for inbox in heard])
            self._position += 1
            if not (round_ + 1) % rounds:
                self._phases.on(Event.ROUNDS_DONE)
                actions.append(Update(self.group, self._budget.is_spent(self._clock())))
            elif gated:
                actions += (self._arrival(), self._frames())
            else:
                actions.append(self._frames())
            now = self._clock()
            self._worked_until(now)
            self._counters.round_duration.observe(now - self._round_began)
            self._round_began = now
            # A group with no peers could compute a whole step, and miss its heartbeats.
            if now - began > TICK_SECONDS:
                return [*actions, Pause()]
        return actions

    def _heard(self) -> list[dict[int, Payload]] | None:
        """The inboxes that the coming round reads, if each has its frame."""
        carrier, inboxes = self.group.carrier, self._inboxes
        if isinstance(carrier, Route) and self._phases.state is Phase.ROUNDS:
            inboxes = [inboxes[peer] for peer in carrier.senders()]
        elif not self.group.reads_blocks:
            return []
        return inboxes if all(self._position in inbox for inbox in inboxes) else None

    def _count_waiting(self) -> None:
        """A wait is the neighbours' until their last frame is in, and the barrier's from there."""
        now = self._clock()
        heard_at = max(self._heard_at, self._idle_since)
        self._counters.neighbour_seconds += heard_at - self._idle_since
        self._counters.barrier_seconds += now - heard_at
        self._idle_since = now

    def _worked_until(self, now: float) -> None:
        self._counters.compute_seconds += now - self._idle_since
        self._idle_since = now

    def _arrival(self) -> SendToOrchestrator:
        request = pb.JoinRequest()
        arrival = request.arrival
        arrival.attempt = self.number
        arrival.step, arrival.round = divmod(self._position, self._span)
        return SendToOrchestrator(request.SerializeToString())

    def _frames(self) -> SendFrames:
        step, round_ = divmod(self._position, self._span)
        outgoing = []
        for payload, audience in self._payloads():
            frame = frames.encode(self.number, step, round_, payload)
            size = sum(map(len, frame))
            for peer, traffic in audience:
                traffic.sent_bytes += size
                outgoing.append((peer, frame))
        return SendFrames(outgoing)

    def _payloads(self) -> list[tuple[Payload, list[Neighbour]]]:
        carrier = self.group.carrier
        if isinstance(carrier, Route):
            return [(each, [self._neighbours[peer]]) for peer, each in carrier.payloads().items()]
        audiences = self._audiences if self.group.reads_blocks else {}
        return [(carrier.payload(rows), audience) for rows, audience in audiences.items()]

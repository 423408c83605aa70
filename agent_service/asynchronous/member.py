"""A group's membership of an asynchronous run: events in, actions out. No I/O."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto

from agent_service import actions as do
from agent_service.actions import Action, Stored
from agent_service.member import Member, Process
from dli.numerics.arrays import Vector
from dli.runtime.state_table import StateTable
from dli.schedules.asynchronous import machine
from dli.schedules.asynchronous.backlog import Backlog
from dli.schedules.asynchronous.entries import decode, encode
from dli.schedules.asynchronous.machine import AsynchronousGroup, Saved, Stepped
from dli.schedules.asynchronous.schedule import Block, Schedule
from dli.schedules.asynchronous.update import Outcome
from dli.settings import Settings
from dli.wire import OTHER_SCHEDULE
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Greeting

# Why a group leaves the run that it took up from its disk, and joins again.
OTHER_RUN = "its saved state is of another run"
# After its last step, a group waits this many timeouts for an orchestrator to take its backlog.
_TIMEOUTS_TO_REPORT = 20
_BATCH_BYTES = 2**18


class Phase(Enum):
    # The group does not know the schedule yet.
    IDLE = auto()
    # It steps, with or without an orchestrator.
    STEPPING = auto()
    # It has taken its last step. It still passes blocks on, and sends its backlog.
    REPORTING = auto()
    # It has stopped, and asks the orchestrator to end the run.
    LEAVING = auto()


class Event(Enum):
    STARTED = "Start, or a saved state of a live run"
    FINISHED = "the last step"
    LEFT = "Leave"


TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.STARTED: ((Phase.IDLE,), Phase.STEPPING),
    Event.FINISHED: ((Phase.STEPPING,), Phase.REPORTING),
    Event.LEFT: ((Phase.IDLE, Phase.STEPPING, Phase.REPORTING), Phase.LEAVING),
}


class AsynchronousMember(Member):
    """Gives an `AsynchronousGroup` its schedule and its peers, and gets its entries to the record.

    An entry stays in the backlog until the orchestrator has confirmed it. Peers go by their first
    agent, so one that restarts is the same peer, and needs no introduction.
    """

    asynchronous = True

    def __init__(self, process: Process, load: Callable[[str], Stored | None]) -> None:
        super().__init__(process)
        self.group: AsynchronousGroup | None = None
        # The state after the last step.
        self.saved: Saved | None = None
        self.backlog = Backlog()
        self._load = load
        self._phases = StateTable(Phase.IDLE, TRANSITIONS)
        self._disk_faults: list[str] = []
        self._finished_at = 0.0
        self._last_step_at: float | None = None

    @property
    def next_step(self) -> int | None:
        return self.group.next_step if self.group else None

    @property
    def needs_orchestrator(self) -> bool:
        return self._phases.state is not Phase.STEPPING

    @property
    def due_at(self) -> float | None:
        """When to call `on_time`. Any event may change it."""
        return self.group.due_at if self.group and self._phases.state is Phase.STEPPING else None

    def key_of(self, peer: pb.Peer) -> int:
        return peer.agents[0]

    def resume(self, run: str, address: str) -> list[Action]:
        """Take up the run that an earlier process was in, with no word from the orchestrator."""
        self.address = address
        if self._phases.state is not Phase.IDLE or not (stored := run and self._load(run)):
            return []
        self.run = run
        self._counters.begin_run(run)
        actions = [action for peer in stored.peers for action in self._on_peer(peer)]
        note = do.Log(f"going on from step {stored.saved.step + 1:,}")
        return [note, *actions, *self._begin(stored.schedule, stored, 0)]

    def on_greeting(self, greeting: Greeting) -> list[Action]:
        """A peer has dialled us. If it has restarted, we dial it now, wherever it is."""
        known = self._peers.get(greeting.agents[0])
        if not known or (old := known.introduction).agents != greeting.agents:
            return []
        peer = pb.Peer(agents=old.agents, incarnation=greeting.incarnation, link=old.link)
        peer.address = greeting.address or old.address
        return self._on_peer(peer)

    def on_disk_fault(self, fault: str) -> list[Action]:
        """The group goes on, and the record is told with the next entries."""
        if fault in self._disk_faults:
            return []
        self._disk_faults.append(fault)
        return [do.Log(f"warning: {fault}")]

    def on_ready(self, peer: int) -> list[Action]:
        return self._pass_on(lambda group: group.on_ready(peer))

    def on_frame(self, peer: int, blocks: Sequence[Block]) -> list[Action]:
        return self._pass_on(lambda group: group.on_frame(peer, blocks, self._clock()))

    def on_time(self) -> list[Action]:
        return self._pass_on(lambda group: group.on_time(self._clock()))

    def updated(self, outcomes: Sequence[Outcome]) -> list[Action]:
        return self._pass_on(lambda group: group.updated(outcomes, self._clock()))

    def measured(self, measurements: Sequence[Vector], applied: int) -> list[Action]:
        if self.group:
            self.group.measure(measurements, applied, self._clock())
        return []

    def offer(self, agent: int, block: Vector) -> list[Action]:
        if self.group:
            self.group.offer(agent, block)
        return []

    def _on_welcome(self, welcome: pb.Welcome) -> list[Action]:
        if self.run not in ("", welcome.run):
            return [do.Exit("refused", OTHER_RUN)]
        return super()._on_welcome(welcome)

    def _on_start(self, start: pb.Start, settings: Settings) -> list[Action]:
        if self._phases.state is not Phase.IDLE:
            return []
        if not start.period_seconds:  # from a release that knows only barriers
            return [do.Exit("refused", OTHER_SCHEDULE)]
        if settings.solver not in ("", self.scenario.choice.name):
            return self.leave(
                f"the run's solver is `{settings.solver}`; give every process that one"
            )
        schedule = Schedule(settings, start.period_seconds)
        return self._begin(schedule, self._load(self.run), start.step)

    def _on_step_message(self, kind: str | None, response: pb.JoinResponse) -> list[Action]:
        if kind == "receipt":
            self.backlog.confirm(dict(zip(self.members, response.receipt.steps, strict=False)))
        return []

    def _on_end(self, progress: pb.Progress, exit_: do.Exit) -> list[Action]:
        return [exit_._replace(steps=self.saved.step + 1) if self.saved else exit_]

    def _on_link_changed(self, peer: int) -> list[Action]:
        graph, known = self.scenario.graph, self._peers[peer]
        arcs = graph.arcs_between(self.members, known.introduction.agents)
        in_use = known.linked and any(graph.carries(*arc) for arc in arcs)
        return self._pass_on(lambda group: group.on_link(peer, in_use))

    def _stop(self) -> None:
        if self._phases.state is not Phase.LEAVING:
            self._phases.on(Event.LEFT)

    def _why_give_up(self, alone_seconds: float) -> str:
        timeout, idle = self._timeouts.timeout_seconds, self._timeouts.now - self._finished_at
        most = _TIMEOUTS_TO_REPORT * timeout
        match self._phases.state:
            case Phase.IDLE:
                return super()._why_give_up(alone_seconds)
            case Phase.REPORTING if min(alone_seconds, idle) > most:
                return f"took its last step, and found no orchestrator for {most:g} s"
            case Phase.LEAVING if self._leaving and alone_seconds > timeout:
                return self._leaving.reason
        return ""

    def _unconfirmed(self) -> list[Action]:
        return self._report(self.backlog.entries())

    def _begin(self, schedule: Schedule, stored: Stored | None, first_step: int) -> list[Action]:
        self.saved = saved = stored.saved if stored else None
        self._timeouts.timeout_seconds = schedule.wait_seconds
        self._counters.stale_after_seconds = schedule.settings.timeout_seconds
        self.group = group = AsynchronousGroup(
            self.scenario, schedule, self.members, self._clock(), saved, 0 if saved else first_step
        )
        self._phases.on(Event.STARTED)
        self._note_if_finished(group)
        for data in stored.entries if stored else ():
            entry = decode(data, self.scenario.partition)
            self.backlog.add(entry.agent, entry.step, data)
        links = [action for peer in self._peers for action in self._on_link_changed(peer)]
        damage = (
            self.on_disk_fault("found its backlog damaged") if stored and stored.damaged else []
        )
        return [do.Began(), *damage, *links, *self._unconfirmed()]

    def _pass_on(self, event: Callable[[AsynchronousGroup], list[machine.Action]]) -> list[Action]:
        """Give the group an event, if it is running."""
        group = self.group
        if group is None or self._phases.state is Phase.LEAVING:
            return []
        actions: list[Action] = []
        for action in event(group):
            actions += self._stepped(group, action) if isinstance(action, Stepped) else [action]
        return actions

    def _stepped(self, group: AsynchronousGroup, stepped: Stepped) -> list[Action]:
        self.saved, counters = stepped.saved, self._counters
        self._note_if_finished(group)
        encoded = list(map(encode, stepped.entries))
        for entry, data in zip(stepped.entries, encoded, strict=True):
            self.backlog.add(entry.agent, entry.step, data)
            counters.block_age_seconds[entry.agent] = group.oldest_age(entry)
            counters.compute_seconds += entry.compute_seconds
        if self._last_step_at is not None:
            counters.round_duration.observe(self._clock() - self._last_step_at)
        self._last_step_at = self._clock()
        counters.missed_deadlines += stepped.entries[0].missed
        peers = [peer.introduction for peer in self._peers.values()]
        stored = Stored(self.run, group.schedule, peers, stepped.saved, encoded)
        return [do.Store(stored, len(self.backlog)), *self._report(encoded)]

    def _note_if_finished(self, group: AsynchronousGroup) -> None:
        if group.done:
            self._phases.on(Event.FINISHED)
            self._finished_at = self._timeouts.now

    def _report(self, entries: Iterable[bytes]) -> list[Action]:
        if not self._joined:
            return []
        batches, size = [pb.Entries(disk_faults=self._disk_faults)], 0
        for data in entries:
            if size > _BATCH_BYTES:
                batches, size = [*batches, pb.Entries()], 0
            batches[-1].entries.append(data)
            size += len(data)
        self._counters.fill_traffic(batches[-1])
        return [do.SendToOrchestrator.of(entries=batch) for batch in batches]

"""A group's steps in the asynchronous mode: events and time in, actions out. No I/O.

Nothing here waits for another process. The orchestrator gives the `Schedule` and gets the entries,
and this machine does not know whether it is there.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.errors import PeerError
from dli.numerics.arrays import Vector
from dli.problems.state import State
from dli.runtime.state_table import StateTable
from dli.scenario import Scenario
from dli.schedules.asynchronous.entries import Entry, digest_of
from dli.schedules.asynchronous.flooding import Flooding, Send
from dli.schedules.asynchronous.schedule import Block, Schedule, first_blocks
from dli.schedules.asynchronous.update import Inputs, Outcome, Updater, assembled

# A restarted group listens for this long, or for this many periods, before it steps unheard.
_LISTEN_SECONDS, _LISTEN_PERIODS = 1.0, 3
# A step is skipped rather than taken on a measurement that is older than this many periods.
_MEASURED_PERIODS = 3
# A timer that fires this share of a period early has fired on time.
_EARLY = 1e-6
# Linux lets a clock's rate be adjusted by this share at most (adjtimex). A clock that falls
# behind faster than that has stood still, as it does while its host is suspended.
_MOST_DRIFT = 0.1


class Phase(Enum):
    # After a restart with no saved state, until neighbours have sent the group's own blocks back.
    RECOVERING = auto()
    # After a restart, until a neighbour's frame shows which step the run has come to.
    LISTENING = auto()
    # Until the next step is due.
    WAITING = auto()
    # The update rule is running.
    UPDATING = auto()
    # The last step is taken. Blocks are still passed on.
    DONE = auto()


class Event(Enum):
    HEARD = "a neighbour's frame"
    RECOVERED = "the last of its own blocks"
    UNHEARD = "no such frame for a while"
    DUE = "a step is due"
    UPDATED = "the update is done"
    FINISHED = "the last update is done"


_RESTARTING = (Phase.RECOVERING, Phase.LISTENING)
TRANSITIONS: dict[Event, tuple[tuple[Phase, ...], Phase]] = {
    Event.RECOVERED: ((Phase.RECOVERING,), Phase.LISTENING),
    Event.HEARD: ((Phase.LISTENING,), Phase.WAITING),
    Event.UNHEARD: (_RESTARTING, Phase.WAITING),
    Event.DUE: ((Phase.WAITING,), Phase.UPDATING),
    Event.UPDATED: ((Phase.UPDATING,), Phase.WAITING),
    Event.FINISHED: ((Phase.UPDATING,), Phase.DONE),
}


class Contact(Enum):
    """Whether the group can tell how old its blocks are. Unlike a phase, this outlasts steps."""

    # It has heard no neighbour since its restart.
    ADRIFT = auto()
    IN_STEP = auto()


class _Measurements(NamedTuple):
    by_agent: dict[int, Vector]
    received_at: float
    # As `Context.applied_version`. Only a problem with a fallback is told.
    applied: int | None


@dataclass
class _Skips:
    """Of the steps skipped since the last one, those that may be no missed deadlines."""

    # Those before the group's own start.
    excused: int = 0
    # Those skipped to keep up with another clock, and how many of them drift can explain.
    behind: int = 0
    drift: float = 0.0

    def missed(self, skipped: int) -> int:
        # Two counts of steps differ by one through rounding alone.
        drifted = self.behind if self.behind <= 1 + self.drift else 0
        return max(skipped - self.excused - drifted, 0)


class Saved(NamedTuple):
    """All that a group needs in order to go on after `step`."""

    step: int
    # The blocks that the step used, and the members' own after it.
    used: Sequence[Block]
    own: Sequence[Block]
    states: Sequence[State]


class Compute(NamedTuple):
    """Call `job`, which may take long and may run on another thread, and answer with `updated`."""

    job: Callable[[], list[Outcome]]


class Stepped(NamedTuple):
    """Store the state and the entries before any later action, so that no block goes unrecorded."""

    saved: Saved
    entries: list[Entry]


Action: TypeAlias = Send | Compute | Stepped


class _Running(NamedTuple):
    """The step whose update is under way."""

    used: list[Block]
    inputs: list[Inputs]
    began_at: float
    late_seconds: float
    missed: int


class AsynchronousGroup:
    """One group's steps, and its part in flooding. Peers go by their first agent.

    Each public method that returns actions is an event. Call `on_time` at `due_at`. A step uses the
    newest blocks at the moment when it begins. Step numbers only rise: those that the group was too
    late for are skipped, and a group that hears of a later step than its own takes that number.
    """

    def __init__(
        self,
        scenario: Scenario,
        schedule: Schedule,
        members: Sequence[int],
        now: float,
        saved: Saved | None = None,
        first_step: int = 0,
    ) -> None:
        """A group that joins a running run gives its `saved` state, or else a `first_step`."""
        self.schedule = schedule
        self.members = tuple(members)
        self._scenario = scenario
        self._period = schedule.period_seconds
        steps = schedule.settings.steps
        self._last_step = 2**62 if steps is None else steps - 1
        self._updaters = [Updater(scenario, schedule, agent) for agent in members]
        self._awaits = scenario.has_controllers
        self._own_start = cache(scenario.problem.own_start)
        self._flooding = Flooding(saved.used if saved else first_blocks(scenario), self._relayed())
        self._replica = assembled(self._flooding.blocks)[0]
        for block in saved.own if saved else ():
            self._flooding.adopt(block)
        self._states: Sequence[State | None] = saved.states if saved else [None] * len(members)
        self._previous = saved.step if saved else -1
        self.next_step = min(max(self._previous + 1, first_step), self._last_step)
        first = Phase.LISTENING if saved else Phase.RECOVERING if first_step else Phase.WAITING
        self._phases = StateTable(
            Phase.DONE if self._previous == self._last_step else first, TRANSITIONS
        )
        restarted = first in _RESTARTING
        self._contact = Contact.ADRIFT if restarted else Contact.IN_STEP
        # While RECOVERING, the members whose blocks have yet to come back.
        self._lost_blocks = set(members) if first is Phase.RECOVERING else set()
        self._listen_seconds = max(_LISTEN_SECONDS, _LISTEN_PERIODS * self._period)
        listen = self._listen_seconds if restarted else 0.0
        # When step 0 was due, on this group's clock.
        self._origin = now + listen - self.next_step * self._period
        self._skips = _Skips(excused=self.next_step if first is Phase.RECOVERING else 0)
        # Until then, a clock may be behind because its step 0 took long.
        self._starting_until = -math.inf
        self._running: _Running | None = None
        self._offered: dict[int, Vector] = {}
        # None until the plant's first measurements, and when its latest are too old to use.
        self._measurements: _Measurements | None = None

    @property
    def done(self) -> bool:
        return self._phases.state is Phase.DONE

    @property
    def due_at(self) -> float | None:
        """When the next step is due. Any event may change it."""
        awaits_plant = self._scenario.closed_loop and self._measurements is None
        if awaits_plant or self._phases.state in (Phase.UPDATING, Phase.DONE):
            return None
        return self._origin + self.next_step * self._period

    def run_seconds(self, now: float) -> float:
        """The time since step 0, as this group counts it."""
        return now - self._origin

    def view(self, agent: int, now: float) -> tuple[Vector, Vector, NDArray[np.bool_]]:
        """A member's replica at this moment, with each block's age and whether it is stale."""
        replica, versions = assembled(self._flooding.blocks)
        if agent in self._offered:
            replica[self._scenario.partition.blocks[agent]] = self._offered[agent]
        updater = self._updaters[self.members.index(agent)]
        step = self.run_seconds(now) / self._period
        ages, stale = updater.freshness(step, versions, self._contact is Contact.ADRIFT)
        # What a controller has never offered is no block at all.
        return replica, ages, stale | (updater.heard & (versions == 0))

    def oldest_age(self, entry: Entry) -> float:
        """Of the blocks that a member's step used."""
        updater = self._updaters[self.members.index(entry.agent)]
        return float(updater.freshness(entry.step, entry.versions, entry.adrift)[0].max())

    def offer(self, agent: int, block: Vector) -> None:
        """An external controller's block. The next step sends the latest one."""
        self._offered[agent] = block

    def decisions(self) -> list[tuple[int, Vector | None]]:
        """For the plant: each member's version and decision. None where it has lost that."""
        return [self._decision(*each) for each in zip(self.members, self._states, strict=True)]

    def _decision(self, agent: int, state: State | None) -> tuple[int, Vector | None]:
        _, version, values = self._flooding.blocks[agent]
        # The share that covered a decision of an earlier life may have been given away since.
        uncovered = state is None and version and self._scenario.problem.fallback is not None
        if agent in self._lost_blocks or uncovered:
            return version, None
        if not version and self._scenario.problem.source == "agents":
            return version, self._own_start(agent)
        return version, self._scenario.packing.decision(agent, values)

    def measure(self, measurements: Sequence[Vector], applied: int, now: float) -> None:
        """The plant's latest measurements, an entry per member, and the version it acted on."""
        if self._measurements is None and not self.next_step and self._contact is Contact.IN_STEP:
            # The run begins when the plant does.
            self._origin = now
        by_agent = dict(zip(self.members, measurements, strict=True))
        guarded = self._scenario.problem.fallback is not None
        self._measurements = _Measurements(by_agent, now, applied if guarded else None)

    def on_link(self, peer: int, is_open: bool) -> list[Action]:
        """A link that carries blocks to this peer has opened or closed."""
        (self._flooding.open if is_open else self._flooding.close)(peer)
        return [*self._flooding.frames()]

    def on_ready(self, peer: int) -> list[Action]:
        """The link to this peer can take another frame."""
        self._flooding.ready(peer)
        return [*self._flooding.frames()]

    def on_frame(self, peer: int, blocks: Sequence[Block], now: float) -> list[Action]:
        """Raises PeerError, and changes nothing, if the peer can't rightly have sent this."""
        newest = max([block.version for block in blocks], default=0) - 1
        if newest > self._last_step:
            raise PeerError(f"a block of step {newest}, which is after the run's last")
        for block in blocks:
            if block.version > self.next_step + 1:
                self._allow_for_drift(block, now)
            if block.owner in self.members:
                # Each version is made once, even by an agent that has lost the memory of it.
                newest = max(newest, min(block.version, self._last_step))
                if block.owner not in self._lost_blocks:
                    continue
                self._lost_blocks.remove(block.owner)
                if not self._lost_blocks:
                    self._phases.on(Event.RECOVERED)
            self._flooding.adopt(block, peer)
        self._keep_up(newest, now)
        return [*self._flooding.frames()]

    def on_time(self, now: float) -> list[Action]:
        """Begin the latest step that is due, if there is one."""
        if self.due_at is None or now < self.due_at - _EARLY * self._period:
            return []
        measured, received_at, applied = self._measurements or ({}, now, None)
        if now - received_at > _MEASURED_PERIODS * self._period:
            self._measurements = None
            return []
        if self._phases.state in _RESTARTING:
            self._phases.on(Event.UNHEARD)
            self._lost_blocks.clear()
        self._phases.on(Event.DUE)
        step = min(max(self.next_step, self._step_at(now)), self._last_step)
        used = self._flooding.blocks.copy()
        replica, versions = assembled(used)
        inputs = [
            Inputs(
                step,
                replica,
                versions,
                self._contact is Contact.ADRIFT,
                state,
                measured.get(agent),
                self._offered.get(agent),
                applied,
            )
            for agent, state in zip(self.members, self._states, strict=True)
        ]
        late = max(self.run_seconds(now) - step * self._period, 0.0)
        missed = self._skips.missed(step - self._previous - 1)
        self._running, self._skips = _Running(used, inputs, now, late, missed), _Skips()
        self.next_step = step + 1
        jobs = list(zip(self._updaters, inputs, strict=True))
        return [Compute(lambda: [updater.update(each) for updater, each in jobs])]

    def updated(self, outcomes: Sequence[Outcome], now: float) -> list[Action]:
        """The `Compute` that was asked for is done."""
        running, self._running = self._running, None
        assert running
        step, seconds = running.inputs[0].step, now - running.began_at
        entries = [
            self._entry(agent, inputs, outcome, running, seconds)
            for agent, inputs, outcome in zip(self.members, running.inputs, outcomes, strict=True)
        ]
        for entry, inputs, outcome in zip(entries, running.inputs, outcomes, strict=True):
            if not entry.silent:
                self._flooding.adopt(Block(entry.agent, step + 1, outcome.block))
            if self._offered.get(entry.agent) is inputs.offered:
                self._offered.pop(entry.agent, None)
        self._flooding.repeat()
        self._replica, self._previous = running.inputs[0].replica, step
        self._states = states = [outcome.state for outcome in outcomes]
        self._phases.on(Event.FINISHED if step == self._last_step else Event.UPDATED)
        if seconds > self._period and not step:
            # The first update loads code and builds models, so the clock starts after it.
            self._origin = now - (self.next_step - 1) * self._period
            self._skips = _Skips(excused=self.next_step - 1)
            self._starting_until = now + self._listen_seconds
        elif seconds > self._period:
            # An update that overran waits for the next tick, and does not run back to back.
            self.next_step = min(max(self.next_step, self._step_at(now) + 1), self._last_step)
        own = [self._flooding.blocks[agent] for agent in self.members]
        return [Stepped(Saved(step, running.used, own, states), entries), *self._flooding.frames()]

    def _step_at(self, now: float) -> int:
        return math.floor(self.run_seconds(now) / self._period + _EARLY)

    def _allow_for_drift(self, ahead: Block, now: float) -> None:
        """The block's owner has had the time since its last version here to gain on this clock."""
        held = self._flooding.blocks[ahead.owner].version
        # A clock that is compared for the first time may have begun earlier by any amount.
        first = not held or self._previous < 0 or now < self._starting_until
        drift = math.inf if first else _MOST_DRIFT * (ahead.version - held)
        self._skips.drift = max(self._skips.drift, drift)

    def _keep_up(self, heard_step: int, now: float) -> None:
        """Some agent has taken `heard_step`, so ours must be no earlier."""
        contact, self._contact = self._contact, Contact.IN_STEP
        if self._phases.state in _RESTARTING:
            if self._phases.state is Phase.RECOVERING:
                due_at = self._origin + self.next_step * self._period
            else:
                self._phases.on(Event.HEARD)
                # Never ahead of the neighbour, or each restart would push the whole run on.
                due_at = now + self._period if self.next_step > heard_step else now
            self.next_step = max(self.next_step, heard_step)
            self._origin = due_at - self.next_step * self._period
        elif heard_step > self.next_step:
            if (behind := heard_step - max(self._step_at(now), self.next_step)) > 0:
                # The steps that passed while the group was down are missed ones.
                if contact is Contact.IN_STEP:
                    self._skips.behind += behind
                self._origin = now - heard_step * self._period
            self.next_step = heard_step

    def _relayed(self) -> Sequence[int]:
        graph, reach = self._scenario.graph, self.schedule.settings.reach
        if reach is None:
            return range(len(graph))
        return np.flatnonzero(graph.within(self.members, reach - 1).any(axis=0)).tolist()

    def _entry(
        self, agent: int, inputs: Inputs, outcome: Outcome, running: _Running, seconds: float
    ) -> Entry:
        before = running.used[agent].values
        move, change = outcome.block - before, inputs.replica - self._replica
        decided = self._scenario.packing.decision(agent, move)
        shown = self.schedule.settings.telemetry == "full"
        return Entry(
            agent,
            inputs.step,
            self._previous,
            running.missed,
            inputs.versions,
            digest_of(outcome.block),
            inputs.adrift,
            self._awaits and inputs.offered is None,
            running.late_seconds,
            seconds / len(self.members),
            tuple(float(each @ each) for each in (inputs.replica, change, before, move, decided)),
            outcome.block if shown else None,
            inputs.measured if shown else None,
            outcome.progress,
            inputs.applied,
        )

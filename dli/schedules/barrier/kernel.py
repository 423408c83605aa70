"""The kernel: some agents' replicas and blocks, and a step's arithmetic on them. No I/O.

The simulator is the group of all agents, a container is a group of one, and a worker is anything
between. Each row is computed from the same values in the same order wherever it lives, so every
placement gives bitwise identical results.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dli.errors import RunError
from dli.graphs.topology import Topology
from dli.methods import Method, Payload, method_named
from dli.methods.layout import Layout
from dli.methods.routes import Route
from dli.methods.sums import NoBlocks
from dli.methods.terms import FloodedTerms
from dli.numerics.arrays import Indices, Matrix, Vector, is_repeated
from dli.numerics.norms import squared_distances
from dli.problems.conditions import Conditions
from dli.problems.state import State as SolverState
from dli.problems.state import same_states
from dli.scenario import Scenario
from dli.schedules.barrier.summation import Summation
from dli.settings import Settings
from dli.solvers.iterated import IteratedSolver
from dli.solvers.stepping import (
    GroupProgress,
    Norm,
    StepInputs,
    Stepper,
    StepResult,
)

_LARGEST_SQUARE = 1e300


@dataclass(frozen=True)
class State:
    """All that a group needs in order to go on after `steps` steps."""

    steps: int
    # The owners of the blocks below: the members, and absent agents whose blocks they hold.
    kept: tuple[int, ...]
    # The blocks that the last step assembled, and those that its update gave.
    blocks: Vector
    next_blocks: Vector
    replicas: Matrix
    # What the method carries over, and each member's private state, if any has one.
    memory: Indices
    private: Sequence[SolverState] = ()
    # What the solver said of the last step. It is reported, and not saved.
    progress: GroupProgress | None = None
    # What each member measured for the last step, where there is a plant.
    measured: Sequence[Vector] = ()
    # The settings that name the solver, which decides what the blocks hold.
    solver: Mapping[str, object] = field(default_factory=dict)


class SavedStep(NamedTuple):
    """All that went into a step's update, and what came out."""

    # The private states before the step; none before step 0.
    private: Sequence[SolverState]
    after: State


class Group:
    """The agents of one process. A step is `begin`, `advance` once per round, then `finish`.

    With a plant, `decisions` and `measure` come before `begin`. For an `IteratedSolver`,
    `finish` asks for as many exchanges as it needs, each of a step's rounds. Unless the solver
    `reads_blocks`, the step's own rounds are left out.

    The method moves the replicas and the solver moves the blocks. The group holds what
    both work on, and `State` is all of it: a group that is restored continues bitwise identically.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        topology: Topology,
        members: Sequence[int],
        peers: Sequence[Sequence[int]] = (),
        simulated: bool = False,
    ) -> None:
        """A `simulated` group holds all agents, and is never restored from saved state."""
        self._scenario = scenario
        self._problem, self._packing = scenario.problem, scenario.packing
        self.reads_blocks = scenario.solver.reads_blocks
        reach = settings.reach if self.reads_blocks else None
        self.layout = layout = Layout(topology, members, peers, reach)
        self._solver_settings = settings.of_solver
        self._stepper = Stepper(scenario.solver, self._packing, settings, layout)
        method = method_named(settings.method, settings.reach)
        method = method if self.reads_blocks else NoBlocks
        self.method = method.simulated(layout, settings) if simulated else method(layout, settings)
        self._delay_steps = self.method.delay_steps()
        self._block_starts = np.array([place.start for place in layout.places.values()])
        self._settled = np.broadcast_to(0.0, self.method.replicas.shape)
        self._blocks: Vector = np.zeros(layout.kept_sizes.sum())
        self._earlier_blocks = self._blocks
        self._next_blocks = self._kept_of(self._packing.first)
        # Empty until the first update asks the solver for them, since that may run a user's code.
        self._private: Sequence[SolverState] = ()
        # 1 where a value of the kept blocks counts in a step's move, as only decisions do.
        self._in_move = None
        if not self._packing.only_decisions:
            marks = np.zeros(layout.dimension), np.ones(scenario.dimension)
            self._in_move = self._kept_of(self._packing.with_decisions(*marks))
        self._neutral = Conditions.neutral(0, len(scenario.ids))
        self._step = 0
        self._measured: Sequence[Vector] = ()
        self._cold = False
        self.iterated = isinstance(scenario.solver, IteratedSolver)
        self.acts_on_commit = (
            bool(settings.iterations or scenario.devices) or self._problem.fallback is not None
        )
        self._sums = Summation(layout, settings, scenario.solver) if self.iterated else None
        self.is_routed = bool(self._sums and isinstance(self._sums.carrier, Route))
        self._masked = settings.masked
        # Whether the coming step is the first after a fault.
        self._resumed = topology.degraded
        # Whether the solver gave two results for the same inputs, and the check that is due.
        self.unrepeatable = False
        self._check_due = False
        self._saved_step: SavedStep | None = None
        if scenario.first_replicas is not None:
            self._settle(scenario.first_replicas[members,], np.empty(0, np.int64))

    @property
    def carrier(self) -> Method | FloodedTerms | Route:
        """What the coming round belongs to."""
        return self._sums.carrier if self._sums and self._sums.running else self.method

    def check(self, peer: int, step: int, round_: int, payload: Payload) -> None:
        """Raise PeerError unless `peer` could have sent this in that round of the step."""
        exchange, round_ = divmod(round_, self.method.settings.rounds)
        if self._sums and exchange:
            self._sums.carrier.check(peer, round_, payload)
        else:
            self.method.check(peer, step, payload)

    def restore(self, state: State) -> None:
        """Go on from `state`. A block that we newly hold for another is read off the replica."""
        self._settle(state.replicas, state.memory)
        self._private, self._resumed = state.private, True
        saved, places = self._scenario.partition.places(state.kept), self.layout.places
        for row, (owner, place) in zip(self.layout.anchor_rows, places.items(), strict=True):
            if owner in saved:
                self._blocks[place] = state.blocks[saved[owner]]
                self._next_blocks[place] = state.next_blocks[saved[owner]]
            else:
                self._blocks[place] = self._next_blocks[place] = self._best_guess(
                    owner, state.replicas[row]
                )

    def restore_cold(self) -> None:
        """Go on with no state: replicas of zero, and the blocks as a neighbour remembers them."""
        self._settle(np.zeros(self._settled.shape), np.empty(0, np.int64))
        self._cold = self._resumed = True

    def check_repeatable(self, saved: SavedStep | None) -> None:
        """Have the next `finish` compute this step again, or else its own twice, and compare."""
        settings = self.method.settings
        alone = not (settings.iterations or self._scenario.solver.price_rows or self._cold)
        self._check_due = not self.iterated or (alone and not self.layout.topology.degraded)
        self._saved_step = saved if saved and saved.after.kept == self.layout.kept else None

    def decisions(self, step: int) -> list[Vector]:
        """What the members ask of the plant in `step`. This may run a user's code.

        There are no values if the group has lost them, or if they were made for other agents.
        """
        if self._cold or not self._stepper.stands(self._private, step):
            return [np.empty(0)] * len(self.layout.members)
        if not step:
            self._next_blocks = self._stepper.with_own_starts(self._next_blocks)
        blocks, places = self._blocks_at(step), self.layout.places
        return [
            self._packing.decision(agent, blocks[places[agent]]) for agent in self.layout.members
        ]

    def measure(self, step: int, measured: Sequence[Vector]) -> None:
        """Take the plant's answer to those decisions. This may run a user's code."""
        self._step, self._measured = step, measured
        conditions = [replace(self._neutral, step=step, measured=each) for each in measured]
        self._next_blocks = self._stepper.with_readings(self._next_blocks, conditions)

    def begin(self, step: int, offered: Mapping[int, Vector] | None = None) -> None:
        """Start a step. `offered` has the blocks that external controllers give."""
        self._step, self._earlier_blocks = step, self._blocks
        self._blocks = self._blocks_at(step)
        if offered:
            self._blocks = self._blocks.copy()
            for agent, block in offered.items():
                self._blocks[self.layout.places[agent]] = block
        self.method.begin(step, self._blocks)

    def advance(self, payloads: Sequence[Payload] = ()) -> None:
        """Compute one round, given each peer's payload."""
        if self._cold:
            self._cold = False
            # Within a sample, all agents must have the same blocks.
            if self._problem.source == "agents" and not self.iterated:
                self._blocks = self._overheard(payloads)
            self.method.begin(self._step, self._blocks)
        self.carrier.advance(payloads)

    @np.errstate(all="ignore")
    def finish(self, late: bool = False) -> tuple[State, Matrix] | None:
        """Update the blocks. Returns the state and each member's `Norm`s, or None for an exchange.

        `late` is whether the period leaves no time for more iterations.
        The state's replicas are a view, which holds until the next step finishes.
        """
        replicas = self.method.replicas
        if self._check_due:
            self.unrepeatable = not self._repeats(replicas)
        inputs = self._inputs(self._step, self._blocks, replicas, self._private, self._measured)
        if self._sums:
            inputs = inputs._replace(resumed=self._resumed)
            result = self._sums.go_on(lambda: self._stepper.apply_iterated(inputs), late)
        else:
            result = self._stepper.apply(inputs)
        if result is None:
            return None
        self._next_blocks, self._private, progress, whole, squared_move = result
        self._resumed = False
        norms = self._norms(replicas)
        self._refuse_non_finite(norms)
        self._keep(replicas)
        if self._masked:
            # The first agent tells of all agents' move, and no one of its own.
            norms[:] = 0.0
            if self.layout.members[0] == self.layout.topology.present[0]:
                norms[0, Norm.BLOCK_CHANGE] = squared_move
        state = State(
            self._step + 1,
            self.layout.kept,
            self._blocks,
            self._next_blocks,
            np.broadcast_to(whole, (len(norms), len(whole))) if len(whole) else self._settled,
            self.method.memory.copy(),
            self._private,
            progress,
            self._measured,
            self._solver_settings,
        )
        return state, norms

    def _inputs(
        self,
        step: int,
        blocks: Vector,
        replicas: Matrix,
        private: Sequence[SolverState],
        measured: Sequence[Vector],
    ) -> StepInputs:
        freshness = self._neutral.ages, self._neutral.stale, self._delay_steps
        return StepInputs(step, blocks, replicas, private, measured, *freshness)

    def _blocks_at(self, step: int) -> Vector:
        """Data that is given needs no saved state. A block held for an absent agent stays."""
        if self._problem.source != "data":
            return self._next_blocks
        u, spans = self._problem.given(step), self._problem.partition.blocks
        if len(self.layout.kept) == 1:
            return u[spans[self.layout.members[0]]]
        blocks = self._next_blocks.copy()
        for agent in self.layout.members:
            blocks[self.layout.places[agent]] = u[spans[agent]]
        return blocks

    def _repeats(self, replicas: Matrix) -> bool:
        saved, self._saved_step, self._check_due = self._saved_step, None, False
        if saved:
            after = saved.after
            # Copied, since an array in a file's bytes is not aligned, which can change BLAS's bits.
            vectors = after.blocks.copy(), after.replicas.copy()
            inputs = (after.steps - 1, *vectors, saved.private, after.measured)
            first = StepResult(after.next_blocks, after.private)
        else:
            inputs = (self._step, self._blocks, replicas, self._private, self._measured)
            first = self._stepper.apply(self._inputs(*inputs))
        try:
            again = self._stepper.apply(self._inputs(*inputs))
        except RunError:
            return False
        # An iterated solver's state also holds what its exchanges brought.
        same = self.iterated or same_states(first.states, again.states)
        return same and np.array_equal(first.blocks, again.blocks)

    def _norms(self, replicas: Matrix) -> Matrix:
        blocks = self._blocks
        moves = np.array([blocks, self._earlier_blocks, self._next_blocks])
        moves[1:] -= blocks
        if self._in_move is not None:
            # Multiplied, so that a value that is not finite still shows.
            moves[2] *= self._in_move
        by_block = np.add.reduceat(np.square(moves, out=moves), self._block_starts, axis=1)
        if self.layout.kept != self.layout.members:
            by_block = np.array([np.bincount(self.layout.anchor_rows, row) for row in by_block])
        squares = self.layout.reach.squared_distances if self.layout.reach else squared_distances
        norms = np.empty((len(replicas), 2 + len(by_block)))
        norms[:, 0], norms[:, 1] = squares(replicas), squares(replicas, self._settled)
        norms[:, 2:] = by_block.T
        return norms

    def _refuse_non_finite(self, norms: Matrix) -> None:
        # Well short of overflow, since the certificate adds up all agents' norms. NaN is largest.
        if norms.item(norms.argmax()) < _LARGEST_SQUARE:
            return
        row = np.nan_to_num(norms, nan=np.inf, posinf=np.inf).max(axis=1).argmax()
        has_nan = bool(np.isnan(norms[row]).any())
        raise self._stepper.non_finite(self.layout.members[row], self._step, has_nan)

    def _overheard(self, payloads: Sequence[Payload]) -> Vector:
        """Our blocks as the peers' first frames show them, or else as the problem starts."""
        recalled = self._packing.first
        # A neighbour that is cold itself has only zeros to tell.
        for payload in reversed([payload for payload in payloads if payload.values.any()]):
            heard = self.method.overheard(payload)
            recalled = np.where(np.isnan(heard), recalled, heard)
        return self._kept_of(self._packing.projected(recalled))

    def _best_guess(self, owner: int, replica: Vector) -> Vector:
        replica = replica if self.reads_blocks else self._packing.first
        return self._packing.projected(replica)[self._packing.partition.blocks[owner]]

    def _settle(self, replicas: Matrix, memory: Indices) -> None:
        self._keep(replicas if self.reads_blocks else self._settled)
        self.method.restore(replicas, memory)

    def _keep(self, replicas: Matrix) -> None:
        if is_repeated(replicas):  # read-only, so the method cannot change them
            self._settled = replicas
        elif self._settled.flags.writeable:
            self._settled[:] = replicas
        else:
            self._settled = replicas.copy()

    def _kept_of(self, u: Vector) -> Vector:
        blocks = self._scenario.partition.blocks
        return np.concatenate([u[blocks[owner]] for owner in self.layout.kept])

"""The kernel: some agents' replicas and blocks, and a step's arithmetic on them. No I/O.

The simulator is the group of all agents, a container is a group of one, and a worker is anything
between. Each row is computed from the same values in the same order wherever it lives, so every
placement gives bitwise identical results.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dli.errors import RunError
from dli.graphs.topology import Topology
from dli.methods import Payload, method_named
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Matrix, Vector, is_repeated
from dli.numerics.norms import squared_distances
from dli.problems.calls import Offering
from dli.scenario import Scenario
from dli.settings import Settings
from dli.updates import AgentError, GroupProgress, PrivateState, StepInputs, StepResult
from dli.updates.state import same_states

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
    private: Sequence[PrivateState] = ()
    # What the rule said of the last step. It is reported, and not saved.
    progress: GroupProgress | None = None
    # What each member measured for the last step, where there is a plant.
    measured: Sequence[Vector] = ()


class SavedStep(NamedTuple):
    """All that went into a step's update, and what came out."""

    # The private states before the step; none before step 0.
    private: Sequence[PrivateState]
    after: State


class Group:
    """The agents of one process. A step is `begin`, `advance` once per round, then `finish`.

    With a plant, `decisions` and `measure` come before `begin`.

    The method moves the replicas and the problem's rule moves the blocks. The group holds what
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
        self._problem = problem = scenario.problem
        self._rule = problem.rule
        self._settings = settings
        self.layout = layout = Layout(topology, members, peers, settings.reach)
        method = method_named(settings.method, settings.reach)
        self.method = method.simulated(layout, settings) if simulated else method(layout, settings)
        self._delay_steps = self.method.delay_steps()
        self._block_starts = np.array([place.start for place in layout.places.values()])
        self._settled = np.broadcast_to(0.0, (len(members), layout.dimension))
        self._blocks: Vector = np.zeros(layout.kept_sizes.sum())
        self._earlier_blocks = self._blocks
        self._next_blocks = self._kept_of(problem.start)
        # Empty until the first update asks the rule for them, since that may run a user's code.
        self._private: Sequence[PrivateState] = ()
        # The values of the kept blocks that are no decisions, and so no part of a step's move.
        self._riders = None
        if problem.decisions != problem.partition:
            self._riders = np.ones(layout.dimension, bool)
            self._riders[problem.decided] = False
            self._riders = self._riders[problem.partition.coordinates(layout.kept)]
        # Under a barrier no block has an age, and none is stale.
        self._no_ages = Offering(np.zeros(len(scenario.ids)), np.zeros(len(scenario.ids), bool))
        self._step = 0
        self._measured: Sequence[Vector] = ()
        self._cold = False
        # Whether the rule gave two results for the same inputs, and the check that is due.
        self.unrepeatable = False
        self._check_due = False
        self._saved_step: SavedStep | None = None
        if scenario.first_replicas is not None:
            self._settle(scenario.first_replicas[members,], np.empty(0, np.int64))

    def restore(self, state: State) -> None:
        """Go on from `state`. A block that we newly hold for another is read off the replica."""
        self._settle(state.replicas, state.memory)
        self._private = state.private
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
        self._cold = True

    def check_repeatable(self, saved: SavedStep | None) -> None:
        """Have the next `finish` compute this step again, or else its own twice, and compare."""
        self._check_due = True
        self._saved_step = saved if saved and saved.after.kept == self.layout.kept else None

    def decisions(self, step: int) -> list[Vector]:
        """What the members ask of the plant in `step`. No values if the group has lost them."""
        layout, sizes = self.layout, self._problem.decisions.sizes
        blocks = self._rule.blocks_at(step, layout, self._next_blocks)
        return [blocks[layout.places[a]][: 0 if self._cold else sizes[a]] for a in layout.members]

    def measure(self, step: int, measured: Sequence[Vector]) -> None:
        """Take the plant's answer to those decisions. This may run a user's code."""
        self._step, self._measured = step, measured
        try:
            self._next_blocks = self._rule.with_measurements(
                step, self.layout, self._next_blocks, measured
            )
        except AgentError as error:
            raise RunError(f"{self._blame(error.agent)}: {error}") from error

    def begin(self, step: int, offered: Mapping[int, Vector] | None = None) -> None:
        """Start a step. `offered` has the blocks that external controllers give."""
        self._step, self._earlier_blocks = step, self._blocks
        self._blocks = self._rule.blocks_at(step, self.layout, self._next_blocks)
        if offered:
            self._blocks = self._blocks.copy()
            for agent, block in offered.items():
                self._blocks[self.layout.places[agent]] = block
        self.method.begin(step, self._blocks)

    def advance(self, payloads: Sequence[Payload] = ()) -> None:
        """Compute one round, given each peer's payload."""
        if self._cold:
            self._cold = False
            self._blocks = self._rule.recovered_blocks(
                self._blocks, lambda: self._overheard(payloads)
            )
            self.method.begin(self._step, self._blocks)
        self.method.advance(payloads)

    @np.errstate(all="ignore")
    def finish(self) -> tuple[State, Matrix]:
        """Update the blocks. Returns the state, and each member's `Norm`s.

        The state's replicas are a view, which holds until the next step finishes.
        """
        replicas = self.method.replicas
        if self._check_due:
            self.unrepeatable = not self._repeats(replicas)
        self._next_blocks, self._private, progress = self._updated(
            self._step, self._blocks, replicas, self._private, self._measured
        )
        norms = self._norms(replicas)
        self._refuse_non_finite(norms)
        self._keep(replicas)
        state = State(
            self._step + 1,
            self.layout.kept,
            self._blocks,
            self._next_blocks,
            self._settled,
            self.method.memory.copy(),
            self._private,
            progress,
            self._measured,
        )
        return state, norms

    def _updated(
        self,
        step: int,
        blocks: Vector,
        replicas: Matrix,
        private: Sequence[PrivateState],
        measured: Sequence[Vector],
    ) -> StepResult:
        try:
            states = private or [self._first_state(agent) for agent in self.layout.members]
            known = (blocks, replicas, states, self._delay_steps, measured)
            with self._no_ages:
                return self._rule.step(StepInputs(step, self._settings, self.layout, *known))
        except AgentError as error:
            raise RunError(f"{self._blame(error.agent)}: {error}") from error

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
            first = self._updated(*inputs)
        try:
            again = self._updated(*inputs)
        except RunError:
            return False
        return np.array_equal(first.blocks, again.blocks) and same_states(
            first.states, again.states
        )

    def _first_state(self, agent: int) -> PrivateState:
        try:
            return self._rule.first_state(agent)
        except Exception as error:
            raise AgentError(agent, error) from error

    def _norms(self, replicas: Matrix) -> Matrix:
        blocks = self._blocks
        moves = np.array([blocks, self._earlier_blocks, self._next_blocks])
        moves[1:] -= blocks
        if self._riders is not None:
            # Multiplied, so that a value that is not finite still shows.
            moves[2, self._riders] *= 0.0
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
        advice = ""
        if self.layout.reach and np.isnan(norms[row]).any():
            advice = "; its update needs blocks beyond assembly.reach, so raise or remove that"
        elif self._rule.step_size(lambda: self._settings.eta):
            advice = "; lower control.eta, or bound the blocks"
        raise RunError(
            f"{self._blame(self.layout.members[row])}: its values went non-finite{advice}"
        )

    def _blame(self, agent: int) -> str:
        return f"agent {self._scenario.ids[agent]!r} failed at step {self._step}"

    def _overheard(self, payloads: Sequence[Payload]) -> Vector:
        """Our blocks as the peers' first frames show them, or else as the problem starts."""
        recalled = self._problem.start
        # A neighbour that is cold itself has only zeros to tell.
        for payload in reversed([payload for payload in payloads if payload.values.any()]):
            heard = self.method.overheard(payload)
            recalled = np.where(np.isnan(heard), recalled, heard)
        return self._kept_of(self._problem.project(recalled))

    def _best_guess(self, owner: int, replica: Vector) -> Vector:
        return self._problem.sets[owner].project(replica[self._scenario.partition.blocks[owner]])

    def _settle(self, replicas: Matrix, memory: Indices) -> None:
        self._keep(replicas)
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

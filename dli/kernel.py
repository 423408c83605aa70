"""The kernel: some agents' replicas and blocks, and a step's arithmetic on them. No I/O.

The simulator is the group of all agents, a container is a group of one, and a worker is anything
between. Each row is computed from the same values in the same order wherever it lives, so every
placement gives the same bits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat

import numpy as np

from dli.errors import RunError, describe
from dli.graphs.blocks import Partition
from dli.graphs.topology import Topology
from dli.methods import METHODS, Payload
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.numerics.norms import squared_distances
from dli.problems import Problem
from dli.scenario import Scenario
from dli.sets.product import Product
from dli.settings import Settings

_LARGEST_SQUARE = 1e300


class Norm(IntEnum):
    """The squared norms that each agent knows after a step: all that the certificate needs."""

    REPLICA = 0  # ‖s_i^{k,T}‖²
    REPLICA_CHANGE = 1  # ‖s_i^{k,T} − s_i^{k,0}‖²
    BLOCK = 2  # ‖u_i^k‖²
    BLOCK_ARRIVAL = 3  # ‖u_i^k − u_i^{k−1}‖², where u^{−1} = 0
    BLOCK_CHANGE = 4  # ‖u_i^{k+1} − u_i^k‖²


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
    memory: Indices


class Group:
    """A step is `begin`, then `advance` once a round, then `finish`."""

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        topology: Topology,
        members: Sequence[int],
        peers: Sequence[Sequence[int]] = (),
    ) -> None:
        self._scenario = scenario
        self._problem = scenario.problem
        self._settings = settings
        self.layout = layout = Layout(topology, members, peers)
        self.method = METHODS[settings.method](layout, settings)
        self._places = _places(layout.kept, scenario.partition)
        self._block_starts = np.array([place.start for place in self._places.values()])
        self._settled = np.zeros((len(members), layout.dimension))
        self._blocks: Vector = np.zeros(layout.kept_sizes.sum())
        self._earlier_blocks = self._blocks
        self._next_blocks = self._kept_of(self._problem.start)
        # The plain projected step is taken for all members at once, which gives the same bits.
        self._own_sets = None
        if type(self._problem).update is Problem.update and layout.kept == layout.members:
            sets = [self._problem.sets[agent] for agent in members]
            self._own_sets = Product(sets, layout.kept_sizes.tolist())
        self._step = 0
        self._cold = False
        if scenario.first_replicas is not None:
            self._settle(scenario.first_replicas[members,], np.empty(0, np.int64))

    def restore(self, state: State) -> None:
        """Go on from `state`. A block that is newly in our keeping is read off the replica."""
        self._settle(state.replicas, state.memory)
        saved = _places(state.kept, self._scenario.partition)
        for row, (owner, place) in zip(self.layout.anchor_rows, self._places.items(), strict=True):
            if owner in saved:
                self._blocks[place] = state.blocks[saved[owner]]
                self._next_blocks[place] = state.next_blocks[saved[owner]]
            else:
                self._blocks[place] = self._next_blocks[place] = self._best_guess(
                    owner, state.replicas[row]
                )

    def restore_cold(self) -> None:
        """Go on with no state: replicas of zero, and the blocks as a neighbour remembers them."""
        self._settle(np.zeros_like(self._settled), np.empty(0, np.int64))
        self._cold = not (self._problem.is_given or self._problem.is_external)

    def begin(self, step: int, offered: Mapping[int, Vector] | None = None) -> None:
        """Start a step. `offered` has the blocks that outside controllers give."""
        self._step = step
        self._earlier_blocks, self._blocks = self._blocks, self._next_blocks
        if self._problem.is_given:
            self._blocks = self._given(step)
        elif offered:
            self._blocks = self._with(offered)
        self.method.begin(step, self._blocks)

    def advance(self, payloads: Sequence[Payload] = ()) -> None:
        if self._cold:
            self._recall(payloads)
        self.method.advance(payloads)

    def finish(self) -> tuple[State, Matrix]:
        """Update the blocks. Returns the state, and each member's `Norm`s.

        The state's replicas are a view, which holds until the next step finishes.
        """
        replicas = self.method.replicas
        with np.errstate(all="ignore"):
            self._next_blocks = self._updated(replicas)
            norms = self._norms(replicas)
        self._refuse_non_finite(norms)
        self._settled[:] = replicas
        state = State(
            self._step + 1,
            self.layout.kept,
            self._blocks,
            self._next_blocks,
            self._settled,
            self.method.memory.copy(),
        )
        return state, norms

    def _updated(self, replicas: Matrix) -> Vector:
        problem, step, eta = self._problem, self._step, self._settings.eta
        if problem.is_external:
            return self._blocks
        if problem.is_given:
            return self._given(step + 1)
        agent = self.layout.members[0]
        try:
            views = problem.feasible.project_rows(replicas)
            if self._settings.substitute_own:
                views.flat[self.layout.anchors] = self._blocks
            if self._own_sets:
                maps = map(problem.block_map, self.layout.members, views, repeat(step))
                return self._own_sets.project(self._blocks - eta * np.concatenate(list(maps)))
            updates = {}
            for agent, view in zip(self.layout.members, views, strict=True):
                block = self._blocks[self._places[agent]]
                updates[agent] = problem.update(agent, block, view, step, eta)
        except Exception as error:
            raise RunError(f"{self._blame(agent)}: {describe(error)}") from error
        return self._with(updates)

    def _norms(self, replicas: Matrix) -> Matrix:
        blocks = self._blocks
        moves = np.array([blocks, self._earlier_blocks, self._next_blocks])
        moves[1:] -= blocks
        by_block = np.add.reduceat(np.square(moves, out=moves), self._block_starts, axis=1)
        if self.layout.kept != self.layout.members:
            by_block = np.array([np.bincount(self.layout.anchor_rows, row) for row in by_block])
        of_replicas = [squared_distances(replicas), squared_distances(replicas, self._settled)]
        return np.concatenate([of_replicas, by_block]).T

    def _refuse_non_finite(self, norms: Matrix) -> None:
        # Well short of overflow, since the certificate adds up all agents' norms.
        if np.maximum.reduce(norms, None) < _LARGEST_SQUARE:
            return
        row = np.nan_to_num(norms, nan=np.inf, posinf=np.inf).max(axis=1).argmax()
        advice = "; lower control.eta, or bound the blocks" if self._problem.uses_eta else ""
        raise RunError(
            f"{self._blame(self.layout.members[row])}: its values went non-finite{advice}"
        )

    def _blame(self, agent: int) -> str:
        return f"agent {self._scenario.ids[agent]!r} failed at step {self._step}"

    def _recall(self, payloads: Sequence[Payload]) -> None:
        self._cold = False
        recalled = self._problem.start
        # A neighbour that is cold itself has only zeros to tell.
        for payload in reversed([payload for payload in payloads if payload.values.any()]):
            heard = self.method.overheard(payload)
            recalled = np.where(np.isnan(heard), recalled, heard)
        self._blocks = self._kept_of(self._problem.project(recalled))
        self.method.begin(self._step, self._blocks)

    def _best_guess(self, owner: int, replica: Vector) -> Vector:
        return self._problem.sets[owner].project(replica[self._scenario.partition.blocks[owner]])

    def _settle(self, replicas: Matrix, memory: Indices) -> None:
        self._settled[:] = replicas
        self.method.restore(replicas, memory)

    def _with(self, blocks: Mapping[int, Vector]) -> Vector:
        """The kept blocks with some replaced."""
        kept = self._blocks.copy()
        for agent, block in blocks.items():
            kept[self._places[agent]] = block
        return kept

    def _given(self, step: int) -> Vector:
        """The kept blocks, with the members' own taken from the problem's data."""
        u, blocks = self._problem.given(step), self._scenario.partition.blocks
        if len(self._places) == 1:
            return u[blocks[self.layout.members[0]]]
        return self._with({agent: u[blocks[agent]] for agent in self.layout.members})

    def _kept_of(self, u: Vector) -> Vector:
        return np.concatenate([u[self._scenario.partition.blocks[owner]] for owner in self._places])


def _places(owners: Sequence[int], partition: Partition) -> dict[int, slice]:
    """Where each owner's block lies when these blocks stand one after another."""
    packed = Partition(tuple(partition.sizes[owner] for owner in owners))
    return dict(zip(owners, packed.blocks, strict=True))

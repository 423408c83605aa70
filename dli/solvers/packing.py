"""What travels for an agent: its decision, its solver's message, and its readings, as one block.

Methods, stores and the wire move blocks without looking inside. Only this module knows the layout.
"""

from functools import cached_property

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.solvers.contract import Solver


class Packing:
    """Packs and unpacks the blocks of one solver. Without messages or readings, they are u."""

    def __init__(self, solver: Solver) -> None:
        self._problem = problem = solver.problem
        none = (0,) * len(problem.partition.sizes)
        self.message_sizes = tuple(solver.message_sizes) or none
        fields = problem.partition.sizes, self.message_sizes, tuple(problem.reading_sizes) or none
        self._sizes = np.array(fields)
        self.partition = Partition(tuple(self._sizes.sum(axis=0).tolist()))
        self.only_decisions = self.partition == problem.partition

    @cached_property
    def first(self) -> Vector:
        """All blocks before step 0."""
        problem = self._problem
        u = problem.start if problem.fallback is None else problem.fallback
        return self.with_decisions(np.zeros(self.partition.dimension), u)

    def decisions(self, blocks: Matrix) -> Matrix:
        """u, from all agents' blocks; or from each row of replicas."""
        return blocks if self.only_decisions else blocks[..., self.decision_places]

    def messages(self, blocks: Vector) -> Vector:
        return blocks[self._message_places]

    def readings(self, blocks: Vector) -> Vector:
        return blocks[self._reading_places]

    def with_decisions(self, blocks: Vector, u: Vector) -> Vector:
        if self.only_decisions:
            return u
        changed = blocks.copy()
        changed[self.decision_places] = u
        return changed

    def projected(self, blocks: Vector) -> Vector:
        """All blocks, with the decisions moved into the problem's sets."""
        return self.with_decisions(blocks, self._problem.project(self.decisions(blocks)))

    def unpacked(self, agent: int, block: Vector) -> tuple[Vector, Vector, Vector]:
        """Views of the decision, the message and the readings in one agent's block."""
        first = self._problem.partition.sizes[agent]
        second = first + self.message_sizes[agent]
        return block[:first], block[first:second], block[second:]

    def decision(self, agent: int, block: Vector) -> Vector:
        return self.unpacked(agent, block)[0]

    @cached_property
    def decision_places(self) -> Indices:
        return self._places(0)

    @cached_property
    def _message_places(self) -> Indices:
        return self._places(1)

    @cached_property
    def _reading_places(self) -> Indices:
        return self._places(2)

    def _places(self, field: int) -> Indices:
        """Where that field of each block lies in the vector of all blocks."""
        totals, sizes = self._sizes.sum(axis=0), self._sizes[field]
        starts = np.cumsum(totals) - totals + self._sizes[:field].sum(axis=0)
        offsets: Indices = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return offsets + np.arange(sizes.sum())

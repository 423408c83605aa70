"""The primitive alone: every agent assembles a vector that is given."""

import numpy as np
from pydantic import Field

from dli.graphs.blocks import Partition
from dli.inputs.fields import Array
from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Constants, Problem
from dli.problems.spec import Context, ProblemSpec
from dli.sets import Box


class Assemble(Problem):
    """u^k is row k of `values`, and the last row holds from there on."""

    uses_eta = False
    is_given = True

    def __init__(self, partition: Partition, values: Matrix) -> None:
        super().__init__(partition, [Box()] * len(partition.sizes), values[0])
        # The same values, without a second copy.
        self.start, self._values = values[0], values
        self.default_steps = len(values)
        self.steady_from = len(values) - 1

    def given(self, step: int) -> Vector:
        row: Vector = self._values[min(step, len(self._values) - 1)]
        return row

    def norm_bound(self) -> float:
        return float(np.linalg.norm(self._values, axis=1).max())

    def constants(self) -> Constants:
        moves = np.linalg.norm(np.diff(self._values, axis=0), axis=1)
        return Constants(
            move_bound=float(moves.max(initial=0.0)),
            why_not="the vector is given, so there is no controller to certify",
        )


class AssembleSpec(ProblemSpec):
    values: Array = Field(description="The vector, or one row a step.")

    def build(self, context: Context) -> Problem:
        partition = context.partition
        values = context.sources.rows(self.values, "problem.values", partition.dimension)
        return Assemble(partition, values)

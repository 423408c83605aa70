"""Assembly alone: of a vector that is given, or of the blocks of external controllers."""

import numpy as np
from pydantic import Field

from dli.graphs.blocks import Partition
from dli.inputs.fields import Array
from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Constants, Problem
from dli.problems.spec import BuildContext, ProblemSpec


class Assemble(Problem):
    """u^k is row k of `values`, and the last row holds from there on."""

    solvers = ("given",)
    source = "data"

    def __init__(self, partition: Partition, values: Matrix) -> None:
        super().__init__(partition, start=values[0])
        self._values = values
        self.default_steps = len(values)
        self.steady_from = len(values) - 1

    def given(self, step: int) -> Vector:
        u: Vector = self._values[min(step, len(self._values) - 1)]
        return u

    def norm_bound(self) -> float:
        return float(np.linalg.norm(self._values, axis=1).max())

    def constants(self) -> Constants:
        moves = np.linalg.norm(np.diff(self._values, axis=0), axis=1)
        return Constants(
            move_bound=float(moves.max(initial=0.0)),
            why_not="the vector is given, so there is no controller to certify",
        )


class AssembleSpec(ProblemSpec):
    values: Array = Field(description="The vector, or one row per step.")

    def build(self, context: BuildContext) -> Problem:
        partition = context.partition
        values = context.sources.rows(self.values, "problem.values", partition.dimension)
        return Assemble(partition, values)


class External(Problem):
    """Each step's blocks come from controllers outside the run."""

    solvers = ("given",)
    source = "controllers"
    default_steps = None

    def constants(self) -> Constants:
        return Constants(why_not="the blocks come from controllers outside the run")


class ExternalSpec(ProblemSpec):
    def build(self, context: BuildContext) -> Problem:
        return External(context.partition)

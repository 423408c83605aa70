"""Affine maps: quadratic programs, linear games and saddle points."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from dli.graphs.blocks import Partition
from dli.inputs.fields import Array
from dli.numerics.arrays import Matrix, Vector
from dli.numerics.matrix_bounds import monotonicity_at_least, norm_at_most
from dli.problems.base import Constants, MapProblem, Problem
from dli.problems.conditions import Conditions
from dli.problems.spec import BuildContext, ProblemSpec, boxes
from dli.sets import FeasibleSet

# What a product such as Q D Qᵀ, or a file with 15 digits, leaves between mirrored entries.
_ROUNDING = 1e-13


class Affine(MapProblem):
    """g(u) = matrix u + offset. A symmetric matrix gives the potential ½uᵀ matrix u + offsetᵀu."""

    def __init__(
        self,
        partition: Partition,
        sets: Sequence[FeasibleSet],
        matrix: Matrix,
        offset: Vector,
        start: Vector | None = None,
    ) -> None:
        super().__init__(partition, sets, start)
        self.matrix = matrix
        self.offset = offset
        self._symmetric = _is_symmetric(matrix)

    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        block = self.partition.blocks[agent]
        rows = self.matrix[block]
        mapped = rows @ view
        if math.isnan(mapped[0]):
            # A block beyond the reach is NaN, and does no harm where its columns are zero.
            mapped = rows @ np.where(rows.any(axis=0), view, 0.0)
        return mapped + self.offset[block]

    def objective(self, u: Vector, step: int) -> float | None:
        return float(u @ (0.5 * (self.matrix @ u) + self.offset)) if self._symmetric else None

    def constants(self) -> Constants:
        norm = norm_at_most(self.matrix)
        reach = norm * self.norm_bound() + float(np.linalg.norm(self.offset))
        return Constants(
            block_lipschitz=max(norm_at_most(self.matrix[rows]) for rows in self.partition.blocks),
            lipschitz=norm,
            map_bound=reach if math.isfinite(reach) else None,
            has_potential=self._symmetric,
            monotonicity=monotonicity_at_least(self.matrix),
            why_not="" if self._symmetric else "the matrix is not symmetric, so g has no potential",
        )


def _is_symmetric(matrix: Matrix) -> bool:
    """Up to rounding at the scale of an entry's two rows, so that a large row excuses no other."""
    scales = np.sqrt(np.maximum(matrix.max(axis=1), -matrix.min(axis=1)))
    return all(
        (np.abs(row / 2 - column / 2) <= _ROUNDING / 2 * scale * scales).all()
        for row, column, scale in zip(matrix, matrix.T, scales, strict=True)
    )


class AffineSpec(ProblemSpec):
    matrix: Array = Field(description="The d by d matrix of g.")
    offset: Array = Field(0.0, description="d values.")
    lower: Array = Field(-math.inf, description="Lower bound of each coordinate.")
    upper: Array = Field(math.inf, description="Upper bound of each coordinate.")
    start: Array = Field(0.0, description="The first vector, moved into the box if outside.")

    def build(self, context: BuildContext) -> Problem:
        partition = context.partition
        size = partition.dimension
        return Affine(
            partition,
            boxes(partition, *context.bounds(self.lower, self.upper, size)),
            context.sources.array(self.matrix, "problem.matrix", (size, size)),
            context.vector(self.offset, "offset", size),
            context.vector(self.start, "start", size),
        )

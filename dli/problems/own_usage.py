"""Shared limits whose usage each agent states anew in every sample, as for a linearisation."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dli.errors import InputError, Unsolvable
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.calls import Call
from dli.problems.conditions import Conditions
from dli.problems.coupling import Coupling
from dli.problems.measured_limits import MeasuredLimits, has_unstated_row
from dli.problems.usage import read_usage, shared_limits
from dli.sets.shared import SharedSet


class OwnUsage(Coupling):
    """An agent's statement is its number of rows, its A_i, and its readings of the limits."""

    def __init__(
        self, usage: Call, limits: Mapping[str, Vector | Call], partition: Partition
    ) -> None:
        self._usage, self._limits, self._sizes = usage, limits, partition.sizes
        super().__init__(shared_limits(sparse.csr_array((1, partition.dimension)), {}))

    def statement(self, agent: int, conditions: Conditions) -> Vector:
        given = self._usage(agent, at=conditions)
        matrix = read_usage([given], [self._sizes[agent]], None).side_by_side()
        readings = MeasuredLimits(matrix, self._limits, 1).readings(agent, conditions)
        return np.concatenate([matrix.shape[:1], matrix.toarray().ravel(), readings])

    def of(self, statements: Sequence[Vector], conditions: Conditions) -> SharedSet:
        """From all agents' statements. One that is empty stands for a usage of zero."""
        counts = {int(each[0]) for each in statements if len(each)}
        if not counts:
            return self.nominal()
        failed = f"the limits failed at step {conditions.step}"
        if len(counts) > 1:
            raise Unsolvable(
                f"{failed}: the agents' usages have {sorted(counts)} rows; give one count"
            )
        rows, parts, readings = counts.pop(), [], []
        for each, size in zip(statements, self._sizes, strict=True):
            values = each[1 : 1 + rows * size] if len(each) else np.zeros(rows * size)
            parts.append(sparse.csr_array(values.reshape(rows, size)))
            readings.append(each[1 + rows * size :])
        try:
            limits = MeasuredLimits(sparse.hstack(parts, format="csr"), self._limits, len(parts))
        except InputError as error:
            raise Unsolvable(f"{failed}: {error}") from None
        return limits.at(conditions, np.concatenate(readings), np.empty(0))

    def recorded(self, readings: Vector, conditions: Conditions) -> None:
        """Only the agents know the usage."""

    def is_unsure(self, limits: SharedSet, held: Vector) -> bool:
        return bool(held.any()) or has_unstated_row(limits)

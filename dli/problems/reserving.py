"""Limits that must still hold when any agents go back to their fallbacks, each at its own time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.coupling import Coupling
from dli.sets.shared import SharedLimits, SharedSet

_ROUNDING = 1e-10
# Each pass adds the worst cut of each row, and few passes are usual.
_MOST_PASSES = 50


@dataclass(frozen=True, eq=False)
class Reserved(SharedSet):
    """Σ max(A_i x_i, A_i fallback_i) ≤ upper, and likewise for the lower limits.

    That is the limits themselves for every choice of agents that are at their fallbacks. Where a
    limit has moved past the fallbacks, their total takes its place. Equations stay as they are.
    """

    limits: SharedLimits
    fallback: Vector
    partition: Partition

    @property
    def caps_prices(self) -> bool:
        return bool((self.limits.lower < self.limits.upper).all())

    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        """By cutting planes. A cut is a row in which some agents are held at their fallbacks."""
        limits, sizes = self.limits, self.partition.sizes
        matrix: Any = limits.matrix
        base, equation = matrix @ self.fallback, limits.lower == limits.upper
        lower = np.where(equation, limits.lower, np.minimum(limits.lower, base))
        upper = np.where(equation, limits.upper, np.maximum(limits.upper, base))
        rooms = np.where(equation, np.inf, [upper - base, base - lower])
        rows = np.repeat(np.arange(len(base)), np.diff(matrix.indptr))
        owners = np.repeat(np.arange(len(sizes)), sizes)[matrix.indices]
        cells = rows * len(sizes) + owners
        origins, cuts = np.arange(len(base)), SharedLimits(matrix, lower, upper)
        for _ in range(_MOST_PASSES):
            y, prices = cuts.project(point, steps)
            terms = matrix.data * (y - self.fallback)[matrix.indices]
            uses = np.bincount(cells, terms, len(base) * len(sizes)).reshape(len(base), -1)
            both = np.array([uses, -uses])
            slack = _ROUNDING * (np.abs(uses).sum(axis=1) + np.abs(base))
            sides, broken = np.nonzero(np.maximum(both, 0).sum(axis=2) > rooms + slack)
            if not len(broken):
                break
            moving = np.repeat(both[sides, broken] > 0, sizes, axis=1)
            added = sparse.csr_array(matrix[broken].toarray() * moving)
            held = added @ self.fallback
            cuts = SharedLimits(
                sparse.vstack([cuts.matrix, added], format="csr"),
                np.append(cuts.lower, np.where(sides, held - rooms[1, broken], -np.inf)),
                np.append(cuts.upper, np.where(sides, np.inf, held + rooms[0, broken])),
            )
            origins = np.append(origins, broken)
        return y, np.bincount(origins[: len(prices)], prices).astype(np.float64)

    def violation(self, u: Vector) -> float:
        return self.limits.violation(u)

    def describe_violation(self, u: Vector) -> str:
        return self.limits.describe_violation(u)


class Reserving(Coupling):
    """The limits of `coupling` in each step, as `Reserved`."""

    def __init__(self, coupling: Coupling, fallback: Vector, partition: Partition) -> None:
        self._coupling, self._fallback, self._partition = coupling, fallback, partition
        self.reading_sizes = coupling.reading_sizes
        super().__init__(self._reserved(coupling.nominal()))

    def at(self, conditions: Conditions, readings: Vector, u: Vector) -> SharedSet:
        return self._reserved(self._coupling.at(conditions, readings, u))

    def _reserved(self, limits: SharedSet) -> Reserved:
        assert isinstance(limits, SharedLimits)
        return Reserved(limits, self._fallback, self._partition)

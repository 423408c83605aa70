"""The shared set as the agents see it through sums. Agent i's terms are E_i x and E_i T_i E_iᵀ.

Under limits E_i is A_i, and the projection's `centre` is the prices. In a consensus E_i is 1/t,
and the centre is the mean. Either way y = p − T Eᵀ(centre) or y = centre, which is linear in the
centre. So an agent can send its inner products for the last centre, and all correct them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Vector
from dli.sets.multipliers import Gram
from dli.sets.shared import SharedLimits, fastest
from dli.solvers.splitting.usage import Usage


class Sums(ABC):
    """`rows` is the length of E x, and `entries` that of the sum from which `gram` is made."""

    rows: int
    entries: int
    # y changes by this many times T Eᵀ per unit of the centre.
    sign: float

    @abstractmethod
    def places(self, agent: int) -> tuple[Indices, Indices]:
        """The rows and the entries to which the agent adds."""

    @abstractmethod
    def terms(self, agent: int, x: Vector, t: Vector) -> Vector: ...

    @abstractmethod
    def gram_terms(self, agent: int, t: Vector) -> Vector: ...

    @abstractmethod
    def gram(self, entries: Vector, level: float) -> Gram:
        """Σ E T Eᵀ, where the entries were sent for t / level."""

    @abstractmethod
    def centre(self, gram: Gram, totals: Vector, complete: bool) -> Vector:
        """That of the projection of a point p, from Σ E p."""

    @abstractmethod
    def projected(self, agent: int, point: Vector, t: Vector, centre: Vector) -> Vector: ...

    @abstractmethod
    def image(self, gram: Gram, totals: Vector, centre: Vector) -> Vector:
        """Σ E y, from Σ E p."""


class ConsensusSums(Sums):
    sign = 1.0

    def __init__(self, size: int) -> None:
        self.rows = self.entries = size
        self._all = np.arange(size)

    def places(self, agent: int) -> tuple[Indices, Indices]:
        return self._all, self._all

    def terms(self, agent: int, x: Vector, t: Vector) -> Vector:
        return x / t

    def gram_terms(self, agent: int, t: Vector) -> Vector:
        return 1 / t

    def gram(self, entries: Vector, level: float) -> Gram:
        return _diagonal(entries / level)

    def centre(self, gram: Gram, totals: Vector, complete: bool) -> Vector:
        return totals / gram.diagonal

    def projected(self, agent: int, point: Vector, t: Vector, centre: Vector) -> Vector:
        return centre

    def image(self, gram: Gram, totals: Vector, centre: Vector) -> Vector:
        return gram.diagonal * centre


class LimitSums(Sums):
    """The entries are one triangle of A T Aᵀ, or the step sizes themselves if they are fewer."""

    sign = -1.0

    def __init__(
        self, limits: SharedLimits, partition: Partition, usage: Callable[[int], Any]
    ) -> None:
        self.limits, self._blocks = limits, partition.blocks
        self._usage: Callable[[int], Usage] = usage
        self.rows, self.entries = limits.matrix.shape
        self._keys: Indices | None = None
        pattern: Any = limits.matrix.astype(bool)
        # The longest column alone may fill more of the triangle than there are step sizes.
        if np.bincount(pattern.indices, minlength=1).max() ** 2 < 2 * self.entries:
            keys = self._triangle(pattern, np.arange(self.rows))
            if len(keys) <= self.entries:
                self._keys, self.entries = keys, len(keys)

    def _triangle(self, pattern: Any, rows: Indices) -> Indices:
        """The sorted keys of the entries that these rows have in common."""
        lower = sparse.tril(pattern @ pattern.T, format="coo")
        return np.sort(rows[lower.row] * self.rows + rows[lower.col])

    def places(self, agent: int) -> tuple[Indices, Indices]:
        usage, block = self._usage(agent), self._blocks[agent]
        if self._keys is None:
            return usage.rows, np.arange(block.start, block.stop)
        keys = self._triangle(usage.sparse.astype(bool), usage.rows)
        return usage.rows, np.searchsorted(self._keys, keys)

    def terms(self, agent: int, x: Vector, t: Vector) -> Vector:
        return self._usage(agent).totals(x)

    def gram_terms(self, agent: int, t: Vector) -> Vector:
        if self._keys is None:
            return t
        usage = self._usage(agent)
        keys = self._keys[self.places(agent)[1]]
        if not len(keys):
            return np.empty(0)
        rows, columns = np.searchsorted(usage.rows, np.divmod(keys, self.rows))
        return np.asarray(((usage.sparse * t) @ usage.sparse.T).tocsr()[rows, columns])

    def gram(self, entries: Vector, level: float) -> Gram:
        if self._keys is None:
            return self.limits.gram(level * entries)
        lower = sparse.csr_array(
            (level * entries, np.divmod(self._keys, self.rows)), (self.rows, self.rows)
        )
        whole = fastest((lower + sparse.tril(lower, -1).T).tocsr())
        return Gram(whole, fastest(sparse.eye_array(self.rows, format="csr")), lower.diagonal())

    def centre(self, gram: Gram, totals: Vector, complete: bool) -> Vector:
        return self.limits.prices(gram, totals, complete)

    def projected(self, agent: int, point: Vector, t: Vector, centre: Vector) -> Vector:
        return point - t * self._usage(agent).forces(centre)

    def image(self, gram: Gram, totals: Vector, centre: Vector) -> Vector:
        return totals - gram.times(centre)


def _diagonal(values: Vector) -> Gram:
    identity = sparse.eye_array(len(values), format="dia")
    return Gram(sparse.diags_array(values), identity, values)

"""What ties the agents together: shared limits, or a consensus."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dli.errors import Unsolvable
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Vector
from dli.problems.conditions import Conditions
from dli.problems.conic import NO_LIMIT, ROUNDING, Programme, presolved, resized
from dli.problems.total import TotalCost
from dli.sets.shared import SharedLimits
from dli.solvers.contract import NO_VALUES
from dli.solvers.interior.share import Link, Share


class Ties(ABC):
    """size: the number of shared rows. rows: those that each agent uses."""

    size: int
    rows: list[Indices]
    total: Programme | None = None

    @abstractmethod
    def share(
        self, agent: int, programme: Programme, present: NDArray[np.bool_], held: Vector
    ) -> Share:
        """The agent's share of what remains when the absent agents use `held`."""

    @abstractmethod
    def elastic(self, share: Share, spans: Vector) -> Share:
        """The share whose only cost is how far shared rows are missed, in units of `spans`.

        Its last variables are the excess in each row that it keeps, and then the deficit in each.
        """

    @abstractmethod
    def describe(self, misses: Vector, spans: Vector, shared: Vector) -> str:
        """A clause on the least violation, from the solution of the elastic problem."""

    def held(self, replica: Vector, present: NDArray[np.bool_]) -> Vector:
        """What the absent agents use of each shared row."""
        return np.zeros(self.size)

    def stranded(self, present: NDArray[np.bool_], held: Vector) -> bool:
        """Whether a row is broken on which no agent that is present can act."""
        return False

    def prices(self, shared: Vector) -> Vector:
        return NO_VALUES


def _with_misses(programme: Programme, spans: Vector) -> Programme:
    none = np.zeros(2 * len(spans))
    return programme.without_cost().with_variables(np.tile(1 / spans, 2), none, none + np.inf)


class Limits(Ties):
    """lower ≤ Σ A_i x_i ≤ upper. The first present agent that uses a row is its keeper.

    The keeper subtracts the row's right side. In an inequality, that is one more variable of its
    own, with the limits as bounds. So all shared rows are equations, and no agent is special.

    The first present agent also keeps the `total`. Its rows count as every agent's.
    """

    def __init__(self, limits: SharedLimits, partition: Partition, total: TotalCost | None) -> None:
        self._limits, self._sizes = limits, [b.stop - b.start for b in partition.blocks]
        self._lower = np.where(limits.lower > -NO_LIMIT, limits.lower, -np.inf)
        self._upper = np.where(limits.upper < NO_LIMIT, limits.upper, np.inf)
        limited = np.isfinite(self._lower) | np.isfinite(self._upper)
        columns = sparse.csc_array(limits.matrix, copy=True)
        columns.eliminate_zeros()
        self._usage = [columns[:, block] for block in partition.blocks]
        self.size = len(limited)
        self.rows = [np.unique(each.indices[limited[each.indices]]) for each in self._usage]
        self._in_total = np.isin(np.arange(self.size), total.rows if total else ())
        if total:
            self.total = presolved(total.programme(Conditions.neutral(0, len(self.rows))))
            self.rows = [np.union1d(rows, total.rows) for rows in self.rows]
        self._keepers = b"", np.empty(0, np.intp)

    def _keeper(self, present: NDArray[np.bool_]) -> Indices:
        """For each row, or −1."""
        known = self._keepers
        if known[0] != present.tobytes():
            keeper = np.full(self.size, -1)
            for agent in np.flatnonzero(present)[::-1]:
                keeper[self.rows[agent]] = agent
            known = self._keepers = present.tobytes(), keeper
        return known[1]

    def share(
        self, agent: int, programme: Programme, present: NDArray[np.bool_], held: Vector
    ) -> Share:
        rows = self.rows[agent]
        usage, lower, upper = self._usage[agent].tocsr()[rows], self._lower[rows], self._upper[rows]
        kept = self._keeper(present)[rows] == agent
        equal = np.isfinite(lower) & (upper - lower <= ROUNDING * np.abs(lower))
        in_total = self._in_total[rows]
        ranged = np.flatnonzero(kept & (in_total | ~equal))
        offset = usage @ programme.c + kept * (held[rows] - np.where(equal & ~in_total, upper, 0.0))
        B = usage @ programme.C
        if len(ranged):
            totals = sparse.eye_array(len(rows), format="csc")[:, ranged]
            B = sparse.hstack([B, -totals], format="csr")
        extended = programme.with_variables(np.zeros(len(ranged)), lower[ranged], upper[ranged])
        if self.total and (kept & in_total).any():
            picks = sparse.eye_array(len(extended.q), format="csr")[len(programme.q) :]
            tie = sparse.hstack([picks[in_total[ranged]], -self.total.C], format="csr")
            extended = presolved(extended.beside(self.total).with_equations(tie, self.total.c))
            B = resized(B, len(rows), len(extended.q))
        return Share(extended, Link(B, offset, np.flatnonzero(kept)))

    def elastic(self, share: Share, spans: Vector) -> Share:
        link = share.link
        misses = sparse.eye_array(len(spans), format="csc")[:, link.kept]
        B = sparse.hstack([link.B, -misses, misses], format="csr")
        programme = _with_misses(share.programme, spans[link.kept])
        return Share(programme, replace(link, B=B))

    def describe(self, misses: Vector, spans: Vector, shared: Vector) -> str:
        weights = np.abs(shared) * spans
        if self._in_total[row := int((np.abs(misses) / spans).argmax())]:
            return (
                f"at best, value {row} of the total is {abs(misses[row]):.6g} from what is allowed"
            )
        self._limits.refuse_contradiction(np.where(weights > 1e-6 * weights.max(), shared, 0.0))
        return f"at best, {self._limits.describe_excess(misses, spans)}"

    def held(self, replica: Vector, present: NDArray[np.bool_]) -> Vector:
        if present.all():
            return np.zeros(self.size)
        held: Vector = self._limits.matrix @ np.where(np.repeat(present, self._sizes), 0.0, replica)
        return held

    def stranded(self, present: NDArray[np.bool_], held: Vector) -> bool:
        excess = held - np.clip(held, self._lower, self._upper)
        broken = (self._keeper(present) < 0) & (np.abs(excess) > ROUNDING + 1e-7 * np.abs(held))
        if broken.any() and present.all():
            shortfall = self._limits.shortfall(int(broken.argmax()), excess)
            raise Unsolvable(f"the limits cannot be met: {shortfall}, and no agent acts on it")
        return bool(broken.any())

    def prices(self, shared: Vector) -> Vector:
        return shared


class Consensus(Ties):
    """x_i = w for each agent that is present. The Schur complement is that of w."""

    def __init__(self, partition: Partition) -> None:
        self.size = partition.blocks[0].stop
        self.rows = [np.arange(self.size)] * len(partition.blocks)

    def share(
        self, agent: int, programme: Programme, present: NDArray[np.bool_], held: Vector
    ) -> Share:
        link = Link(programme.C, np.zeros(self.size), self.rows[agent], consensus=True)
        return Share(programme.with_equations(programme.C, -programme.c, first=True), link)

    def elastic(self, share: Share, spans: Vector) -> Share:
        programme, own = _with_misses(share.programme, spans), share.programme.A
        misses = sparse.eye_array(own.shape[0], self.size)
        A = sparse.hstack([own, -misses, misses], format="csr")
        link = replace(share.link, B=resized(share.link.B, self.size, A.shape[1]))
        return Share(replace(programme, A=A), link)

    def describe(self, misses: Vector, spans: Vector, shared: Vector) -> str:
        value = int((misses / spans).argmax())
        return (
            f"at best, the agents' sets have no common point, and their copies of value {value} "
            f"stay {misses[value]:.6g} apart in all"
        )

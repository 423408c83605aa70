"""The set C that all agents share, and the projection on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dli.errors import Unsolvable
from dli.numerics.arrays import Vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from dli.sets.multipliers import Gram

# Up to this many entries, dense products are faster than sparse ones.
_SMALL = 20_000
# What is left of a cancellation, as a share of its terms.
_ROUNDING = 1e-9


class SharedSet(ABC):
    """A closed convex set of whole vectors."""

    # Where it also has a cost: that at the last projection.
    cost = 0.0

    @property
    def caps_prices(self) -> bool:
        """Whether the prices stay bounded by themselves, and need no guard against wind-up."""
        return False

    @abstractmethod
    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        """The y in the set that minimises Σ (y − point)² / 2 steps, and the set's multipliers.

        A step of zero marks a value of an absent agent, which does not move.
        """

    @abstractmethod
    def violation(self, u: Vector) -> float:
        """The largest amount by which `u` breaks a limit."""

    @abstractmethod
    def describe_violation(self, u: Vector) -> str:
        """The same as a clause that names the limit."""


class Agreement(SharedSet):
    """The vectors whose blocks are all equal. An absent agent has no say."""

    def __init__(self, agents: int) -> None:
        self._agents = agents

    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        present = steps > 0
        weights = np.divide(1, steps, out=np.zeros_like(steps), where=present)
        total = (weights * point).reshape(self._agents, -1).sum(axis=0)
        mean = total / weights.reshape(self._agents, -1).sum(axis=0)
        return np.where(present, np.tile(mean, self._agents), point), np.empty(0)

    def violation(self, u: Vector) -> float:
        return float(np.ptp(u.reshape(self._agents, -1), axis=0).max())

    def describe_violation(self, u: Vector) -> str:
        spreads = np.ptp(u.reshape(self._agents, -1), axis=0)
        if np.isnan(spreads).any():
            # No agent knows the others' copies.
            return "the agents' sets have no common point"
        return (
            f"the agents' sets have no common point, and their copies of value "
            f"{spreads.argmax()} stay {spreads.max():.6g} apart"
        )


@dataclass(frozen=True, eq=False)
class SharedLimits(SharedSet):
    """lower ≤ matrix u ≤ upper. A multiplier is positive at an upper limit, negative at a lower."""

    matrix: "csr_array[np.float64, Any]"
    lower: Vector
    upper: Vector
    # What messages call each row; by default its number.
    names: Sequence[str] = ()

    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        prices = self.prices(self.gram(steps), self._fast @ point, bool(steps.all()))
        return point - steps * (prices @ self._fast), prices

    def gram(self, steps: Vector) -> "Gram":
        from dli.sets.multipliers import Gram

        matrix = self._fast
        left = matrix * steps if isinstance(matrix, np.ndarray) else (matrix * steps).tocsr()
        return Gram(left, matrix, self._squares @ steps)

    def prices(self, gram: "Gram", totals: Vector, complete: bool) -> Vector:
        """The multipliers of the projection of a point that has these `totals`.

        If the agents are `complete`, this raises Unsolvable for limits that no vector meets.
        If some are missing, it meets the limits as nearly as the others can.
        """
        from dli.sets.multipliers import multipliers

        free, excess = gram.diagonal > 0, self.excess(totals)
        # The residue of a sum such as 0.1 + 0.2 − 0.3 is no contradiction.
        if complete and (idle := np.abs(excess) * ~free).max() > _ROUNDING**1.5:
            shortfall = self.shortfall(int(idle.argmax()), excess)
            raise Unsolvable(f"the limits cannot be met: {shortfall}, and no agent acts on it")
        if self._rows_apart:
            return np.divide(excess, gram.diagonal, out=np.zeros(len(free)), where=free)
        below, above = self.lower - totals, self.upper - totals
        prices, ray = multipliers(gram, below, above)
        if ray is not None and complete:
            self.refuse_contradiction(ray)
        elif ray is not None:
            nearest = -gram.times(prices)
            return multipliers(gram, np.minimum(below, nearest), np.maximum(above, nearest)).prices
        return prices

    def excess(self, totals: Vector) -> Vector:
        """By how much each total is above its upper limit, or, if negative, below its lower."""
        return totals - np.clip(totals, self.lower, self.upper)

    def violation(self, u: Vector) -> float:
        return float(np.abs(self.excess(self._fast @ u)).max())

    def describe_violation(self, u: Vector) -> str:
        return self.describe_totals(self._fast @ u)

    def describe_totals(self, totals: Vector) -> str:
        norms = np.sqrt(np.maximum(self._squares.sum(axis=1), 1e-300))
        return self.describe_excess(self.excess(totals), norms)

    def describe_excess(self, excess: Vector, sizes: Vector) -> str:
        """Names the row whose excess is the largest share of its size."""
        shares = np.abs(excess) / sizes
        broken = int((shares > 1e-3 * shares.max()).sum())
        return self.shortfall(int(shares.argmax()), excess) + (
            f", and {broken - 1:,} more {'is' if broken == 2 else 'are'} broken" * (broken > 1)
        )

    @cached_property
    def _fast(self) -> Any:
        return fastest(self.matrix)

    @cached_property
    def _squares(self) -> Any:
        return self._fast * self._fast

    @cached_property
    def _rows_apart(self) -> bool:
        """Whether no decision is in two rows, so that each row can be projected on alone."""
        return bool(np.bincount(self.matrix.indices, minlength=1).max() <= 1)

    def name(self, row: int) -> str:
        if self.names:
            return self.names[row]
        return f"limit {row}" if len(self.lower) > 1 else "the limit"

    def shortfall(self, row: int, excess: Vector) -> str:
        bound = self.upper[row] if excess[row] > 0 else self.lower[row]
        kind = "at most" if excess[row] > 0 else "at least"
        kind = "equal to" if self.lower[row] == self.upper[row] else kind
        miss = "exceeded" if excess[row] > 0 else "missed"
        return f"{self.name(row)} ({kind} {bound:.6g}) is {miss} by {abs(excess[row]):.6g}"

    def refuse_contradiction(self, weights: Vector) -> None:
        """Farkas's lemma: the weights may combine some rows into 0 ≤ −gap."""
        involved = np.flatnonzero(weights)
        terms = weights[involved] * np.where(weights > 0, self.upper, self.lower)[involved]
        cancel = np.abs(weights @ self._fast) <= _ROUNDING * (np.abs(weights) @ abs(self._fast))
        if cancel.all() and terms.sum() < -_ROUNDING * np.abs(terms).sum():
            names = " and ".join(map(self.name, involved[:6])) + " and more" * (len(involved) > 6)
            raise Unsolvable(
                f"the limits cannot be met: {names} contradict each other, and one of them is "
                f"always missed by {-terms.sum() / np.abs(weights).sum():.6g} or more"
            )


def fastest(matrix: Any) -> Any:
    """A sparse matrix as it is, or as an array if it is small or mostly full."""
    return matrix.toarray() if np.prod(matrix.shape) <= max(_SMALL, 3 * matrix.nnz) else matrix

"""The set C that all agents share. Each agent holds the whole vector, so each can project on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dli.errors import Unsolvable
from dli.numerics.arrays import Matrix, Vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SharedSet(ABC):
    """A closed convex set of whole vectors."""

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

    def relative_violation(self, u: Vector) -> float:
        """The largest violation as a share of its own limit, so that no small limit is lost."""
        return 0.0

    @property
    def length(self) -> float | None:
        """The size of a decision that the limits suggest, if they do."""
        return None

    def leverage(self, block: slice) -> float:
        """How strongly one unit of these decisions acts on the limits."""
        return 1.0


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
        used: Any = self.matrix @ point
        below, above = self.lower - used, self.upper - used
        # How far each row moves for one unit of its own multiplier.
        yields: Vector = self._squares @ steps
        free = yields > 0
        if not free.all():
            self._require_met(point, ~free)
        prices = np.zeros(len(used))
        wanted = np.clip(0.0, below, above)[free]
        if not wanted.any():
            return point, prices
        if self._rows_apart:
            prices[free] = -wanted / yields[free]
            return point - steps * (self.matrix.T @ prices), prices
        norms, roots = np.sqrt(yields[free]), np.sqrt(steps)
        rows = self._dense[free] * roots / norms[:, np.newaxis]
        move, multipliers = _least_distance(rows, below[free] / norms, above[free] / norms)
        prices[free] = multipliers / norms
        if move is None:
            raise Unsolvable(self._contradiction(prices, np.abs(multipliers), np.flatnonzero(free)))
        return point + roots * move, prices

    def violation(self, u: Vector) -> float:
        return float(np.abs(self._excess(u)).max())

    def describe_violation(self, u: Vector) -> str:
        excess = self._excess(u)
        shares = np.abs(excess) / np.sqrt(np.maximum(self._squares.sum(axis=1), 1e-300))
        broken = int((shares > 1e-3 * shares.max()).sum())
        return self._shortfall(int(shares.argmax()), excess) + (
            f", and {broken - 1:,} more {'is' if broken == 2 else 'are'} broken" * (broken > 1)
        )

    def relative_violation(self, u: Vector) -> float:
        excess = self._excess(u)
        bounds = np.abs(np.where(excess > 0, self.upper, self.lower))
        # A limit of zero has no size of its own.
        judged = (excess != 0) & (bounds > 0)
        if not judged.any():
            return 0.0
        sizes = np.maximum(bounds, abs(self.matrix) @ np.abs(u))
        return float((np.abs(excess[judged]) / sizes[judged]).max())

    @cached_property
    def length(self) -> float | None:
        reach = abs(self.matrix).sum(axis=1)
        shares = np.abs([self.lower, self.upper])[:, reach > 0] / reach[reach > 0]
        shares = shares[np.isfinite(shares) & (shares > 0)]
        return float(np.median(shares)) if shares.size else None

    def leverage(self, block: slice) -> float:
        return float(np.sqrt(self._column_weights[block].mean()))

    @cached_property
    def _column_weights(self) -> Vector:
        rows = np.maximum(self._squares.sum(axis=1), 1e-300)
        weights: Vector = self._squares.T @ (1 / rows)
        return weights

    @cached_property
    def _squares(self) -> Any:
        return self.matrix.power(2)

    @cached_property
    def _dense(self) -> Matrix:
        return self.matrix.toarray()

    @cached_property
    def _rows_apart(self) -> bool:
        """Whether no decision is in two rows, so that each row can be projected on alone."""
        return bool(np.bincount(self.matrix.indices, minlength=1).max() <= 1)

    def _excess(self, u: Vector) -> Vector:
        used = np.asarray(self.matrix @ u)
        excess: Vector = used - np.clip(used, self.lower, self.upper)
        return excess

    def _name(self, row: int) -> str:
        if self.names:
            return self.names[row]
        return f"limit {row}" if len(self.lower) > 1 else "the limit"

    def _shortfall(self, row: int, excess: Vector) -> str:
        bound = self.upper[row] if excess[row] > 0 else self.lower[row]
        kind = "at most" if excess[row] > 0 else "at least"
        kind = "equal to" if self.lower[row] == self.upper[row] else kind
        miss = "exceeded" if excess[row] > 0 else "missed"
        return f"{self._name(row)} ({kind} {bound:.6g}) is {miss} by {abs(excess[row]):.6g}"

    def _require_met(self, point: Vector, fixed: Any) -> None:
        """Rows that no present agent can act on must hold as they are."""
        excess = np.where(fixed, self._excess(point), 0.0)
        if (np.abs(excess) > 1e-6 * (abs(self.matrix) @ np.abs(point))).any():
            shortfall = self._shortfall(int(np.abs(excess).argmax()), excess)
            raise Unsolvable(f"the limits cannot be met: {shortfall}, and no agent acts on it")

    def _contradiction(self, prices: Vector, weights: Vector, rows: Any) -> str:
        """`prices` combine some rows into 0 ≤ −gap, which proves that they cannot all hold."""
        involved = rows[weights > 1e-6 * weights.max()]
        bounds = np.where(prices > 0, self.upper, self.lower)[involved]
        gap = abs(prices[involved] @ bounds) / np.abs(prices[involved]).sum()
        names = " and ".join(map(self._name, involved[:6])) + " and more" * (len(involved) > 6)
        return (
            f"the limits cannot be met: {names} contradict each other, and one of them is "
            f"always missed by {gap:.6g} or more"
        )


def _least_distance(rows: Matrix, lower: Vector, upper: Vector) -> tuple[Vector | None, Vector]:
    """The shortest z with lower ≤ rows z ≤ upper, and its multipliers. The rows have length 1.

    This is Lawson and Hanson's reduction to non-negative least squares. That is an active-set
    method, so the answer is exact up to rounding, and repeated rows do no harm. Where there is no
    such z, it is None and the multipliers prove that.
    """
    from scipy.optimize import nnls

    tops, bottoms = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    normals = np.vstack([-rows[tops], rows[bottoms]])
    levels = np.concatenate([-upper[tops], lower[bottoms]])
    unit = levels.max()
    # Where there are more decisions than limits, a triangular factor has the same geometry.
    columns = np.linalg.qr(normals.T, mode="r") if len(normals) < len(normals.T) else normals.T
    target = np.append(np.zeros(len(columns)), 1.0)
    weights, miss = nnls(np.vstack([columns, levels / unit]), target, maxiter=50 * len(levels))
    multipliers = np.zeros(len(rows))
    multipliers[tops] += weights[: len(tops)]
    multipliers[bottoms] -= weights[len(tops) :]
    if miss < 1e-9:
        return None, multipliers
    # The reduction loses digits when z is long, so solve again on the rows that it found.
    active = weights > 0
    move = np.linalg.lstsq(normals[active], levels[active])[0]
    return move, multipliers * (unit / miss**2)

"""The certificates, row by row and value by value. Each agent checks its own values.

That the limits cannot be met, or that the cost has no lower bound, shows in a residual that does
not go to zero (Banjac, Goulart, Stellato and Boyd, 2019). It is claimed only when every agent has
confirmed that direction on its own cost and set.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.errors import Unsolvable
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.sets.shared import SharedLimits
from dli.solvers.splitting.iteration import Iterate
from dli.solvers.splitting.local import LocalProblem, Ray
from dli.solvers.splitting.scaling import Scale
from dli.solvers.splitting.usage import Usage

# A row whose terms all go to zero counts as this share of what its values could make it.
_IDLE_ROW = 1e-2
# What is left of a cancellation, as a share of its terms.
_ROUNDING = 1e-9
# The agents together may still be able to close this share of a shortfall.
_SLACK = 1e-2
# A ray may be off by this share of a value or a row, over the distance in which the values double.
_WIDTH = 1e-6
# Values and prices that have grown by these factors with no verdict will never come back.
_RUNAWAY = 1e24, 1e100


class Rows(NamedTuple):
    """The limits at an iterate: A x, the size |A| |x| of its terms, and the multipliers."""

    limits: SharedLimits
    totals: Vector
    sizes: Vector
    prices: Vector
    # Whether any agent that is present acts on the row.
    free: NDArray[np.bool_]

    def errors(self) -> Vector:
        """How far each row is from its limits, or, if it has a price, from the one that binds."""
        lower, upper, prices = self.limits.lower, self.limits.upper, self.prices
        lower, upper = np.where(prices > 0, upper, lower), np.where(prices < 0, lower, upper)
        return np.abs(self.totals - np.clip(self.totals, lower, upper))

    def fixed_residual(self) -> float:
        """That of the rows that only absent agents act on."""
        held = ~self.free & (self.sizes > 0)
        return float((self.errors()[held] / self.sizes[held]).max(initial=0.0))

    def shortfall(self, weights: Vector) -> float:
        """wᵀA x less the most that the limits allow it, or 0 if that may be rounding."""
        priced = np.flatnonzero(weights)
        bounds = np.where(weights > 0, self.limits.upper, self.limits.lower)[priced]
        gap = float(weights[priced] @ (self.totals[priced] - bounds))
        return gap * (gap > 10 * _ROUNDING * float(np.abs(weights) @ self.sizes))

    def recede(self, drift: Vector, doubling: float, square: float) -> bool:
        """Whether the limits hold for ever where the totals change by `drift`, and the cost falls.

        `square` is that of the residual, which is how fast the cost falls if no price acts.
        """
        lower, upper = (np.isfinite(each) for each in (self.limits.lower, self.limits.upper))
        outward = np.maximum(upper * drift, lower * -drift)
        off = doubling * outward + np.abs(self.limits.excess(self.totals))
        return bool((off <= _WIDTH * self.sizes).all() and abs(self.prices @ drift) < square / 2)


def sizes_of(x: Vector, scale: Scale) -> Vector:
    """The size of each value, or its probed size if that is larger.

    A bound far from all of an agent's decisions lends it none.
    """
    return np.maximum(np.abs(x), np.minimum(scale.length, max(np.abs(x).max(), 1.0)))


class Judge(NamedTuple):
    """One agent's part of an iterate. Without `usage`, each value is a row of its own."""

    now: Iterate
    scale: Scale
    usage: Usage | None
    rows: Rows | None

    def pulls(self) -> Vector:
        usage, rows = self.usage, self.rows
        return usage.pulls(rows.prices) if usage and rows else np.abs(self.now.forces)

    def residual(self, errors: Vector | None) -> tuple[float, float]:
        """The largest relative error of the optimality conditions, and the largest row's size."""
        now, scale, usage, rows = self
        sizes = sizes_of(now.x, scale)
        least = np.minimum(sizes, scale.length) / np.maximum(scale.step, now.t)
        terms = np.maximum(np.maximum(np.abs(now.gradient), self.pulls()), least)
        dual = float((np.abs(now.residual) * now.metric / terms).max())
        if not (usage and rows and errors is not None):
            return max(dual, float((np.abs(now.residual) / sizes).max())), 2 * float(sizes.max())
        sizes = np.maximum(rows.sizes[usage.rows], _IDLE_ROW * usage.sizes(sizes))
        primal = float((errors[usage.rows] / sizes).max(initial=0.0))
        return max(dual, primal), float(sizes.max(initial=rows.sizes.max()))

    def has_run_away(self) -> bool:
        moves = np.abs(self.now.x), np.abs(self.now.forces) * self.scale.step
        return bool((np.array(moves) > np.outer(_RUNAWAY, self.scale.length)).any())

    def is_blocked(
        self, local: LocalProblem, weights: Vector, share: float, later: Vector, at: Conditions
    ) -> bool:
        """Whether the agent can do next to nothing about its `share` of a shortfall.

        `weights` are the rows', and `later` is its next decision, which may already disprove it.
        """
        slope, x = weights, self.now.x
        if self.usage:
            slope = self.usage.forces(weights)
            slope = slope * (np.abs(slope) > _ROUNDING * self.usage.pulls(weights))
        else:
            slope = slope * (np.square(slope) * self.now.t > _ROUNDING**2 * share)
        if share <= 0 or slope @ (x - later) > _SLACK * share:
            return False
        with suppress(Exception), np.errstate(all="ignore"):
            return not slope.any() or local.descent(x, slope, share, at) <= _SLACK * share
        return False

    def escapes(
        self, local: LocalProblem, direction: Vector, doubling: float, at: Conditions
    ) -> bool:
        """Whether the agent can follow this direction for ever, at its present gradient."""
        now = self.now
        width = _WIDTH * sizes_of(now.x, self.scale) / doubling
        if (np.abs(direction - now.residual) > width).any():
            return False
        with suppress(Exception), np.errstate(all="ignore"):
            return local.recedes(Ray(now.x, direction, width), now.gradient, now.t, at)
        return False


def infeasible(violation: str) -> Unsolvable:
    return Unsolvable(f"the limits cannot be met: at best, {violation}")


def unbounded() -> Unsolvable:
    return Unsolvable(
        "the problem is unbounded: the cost falls without end in a direction that no set or limit "
        "stops; bound the decisions with `sets` or a limit"
    )

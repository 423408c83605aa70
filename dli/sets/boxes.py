"""Sets with a bound on each coordinate, and perhaps one on their sum."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.sets.base import BatchedProjection, FeasibleSet
from dli.sets.parameters import at_least_zero, number, numbers, require_interval, require_length

# numpy adds an array faster than a Python float.
_ZERO = np.zeros(())


def clip(values: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    """Clip bitwise identically in any layout: NumPy's loops differ over the sign of a zero."""
    clipped = np.maximum(values, lower)
    np.minimum(clipped, upper, out=clipped)
    clipped += _ZERO
    return clipped


def clip_to_sum(
    point: Vector, lower: Vector | float, upper: Vector | float, total: float
) -> Vector:
    """The projection on {lower ≤ x ≤ upper, Σx = total}."""
    if not np.isfinite(point).all():
        return np.full(len(point), math.nan)
    nearest = _shifted_and_clipped(point, lower, upper, total)
    if not math.isclose(nearest.sum(), total, rel_tol=1e-12, abs_tol=1e-12):
        # The point was so far away that rounding blurred the bounds. This one is near.
        return _shifted_and_clipped(nearest, lower, upper, total)
    return nearest


def _shifted_and_clipped(
    point: Vector, lower: Vector | float, upper: Vector | float, total: float
) -> Vector:
    """clip(point − τ), for the τ at which it sums to `total`.

    The sum falls with τ and is linear between the kinks where a coordinate meets a bound, so a
    search over the kinks and one division give τ exactly.
    """
    leaves_upper, meets_lower = point - upper, point - lower
    kinks = np.concatenate([leaves_upper, meets_lower])
    kinks = np.sort(kinks[np.isfinite(kinks)])
    after = bisect_left(kinks, True, key=lambda tau: clip(point - tau, lower, upper).sum() <= total)
    left = kinks[after - 1] if after else -math.inf
    right = kinks[after] if after < len(kinks) else math.inf
    free = (leaves_upper <= left) & (meets_lower >= right)
    nearest = np.where(leaves_upper > left, upper, lower).astype(np.float64)
    if free.any():
        # Centred first, so that a far point's size does not swallow the total.
        centred = point[free] - point[free][0]
        nearest[free] = centred + (total - nearest[~free].sum() - centred.sum()) / free.sum()
    return clip(nearest, lower, upper)


class Box(FeasibleSet):
    """{x: lower ≤ x ≤ upper}. A scalar bound holds for every coordinate."""

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf):
        self.lower = numbers(lower, "the box's lower bound", finite=False)
        self.upper = numbers(upper, "the box's upper bound", finite=False)
        if self.lower.ndim and self.upper.ndim and self.lower.size != self.upper.size:
            raise InputError(
                f"the box has {self.lower.size} lower bounds but {self.upper.size} upper bounds"
            )
        require_interval(self.lower, self.upper, "the box")

    def project(self, point: Vector) -> Vector:
        return clip(point, self.lower, self.upper)

    def check_size(self, size: int) -> None:
        require_length(self.lower, size, "the box's lower bound")
        require_length(self.upper, size, "the box's upper bound")

    def norm_bound(self, size: int) -> float:
        return math.hypot(*np.broadcast_to(np.maximum(-self.lower, self.upper), size))


class Binary(FeasibleSet):
    """{0, 1} in each coordinate. A half goes to 1."""

    convex = False

    def project(self, point: Vector) -> Vector:
        # Unlike a comparison, this keeps a NaN, so that divergence is not hidden.
        return np.heaviside(np.subtract(point, 0.5), 1.0)

    @classmethod
    def batched_projection(cls, sets: Sequence[Self]) -> BatchedProjection:
        return sets[0].project

    def norm_bound(self, size: int) -> float:
        return math.sqrt(size)


class BudgetBox(FeasibleSet):
    """{x: lower ≤ x ≤ upper, Σx ≤ budget}, or Σx = budget with `equality`."""

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, budget: float, *, equality: bool = False
    ):
        self._box = Box(lower, upper)
        self.lower, self.upper = self._box.lower, self._box.upper
        self.budget = number(budget, "the budget")
        self.equality = equality
        if self.lower.ndim or self.upper.ndim:
            self.check_size(max(self.lower.size, self.upper.size))

    def project(self, point: Vector) -> Vector:
        clipped = self._box.project(point)
        if not self.equality and clipped.sum() <= self.budget:
            return clipped
        return clip_to_sum(np.asarray(point, np.float64), self.lower, self.upper, self.budget)

    def check_size(self, size: int) -> None:
        self._box.check_size(size)
        least, most = (np.broadcast_to(bound, size).sum() for bound in (self.lower, self.upper))
        # Three lower bounds of 0.1 do fit a budget of 0.3.
        rounding = 1e-12 * abs(self.budget)
        if least > self.budget + rounding:
            raise InputError(f"the lower bounds add up to {least}, over the budget {self.budget}")
        if self.equality and most < self.budget - rounding:
            raise InputError(f"the upper bounds add up to {most}, under the budget {self.budget}")

    def norm_bound(self, size: int) -> float:
        lower, upper = np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)
        # A coordinate can take only what the others leave of the budget.
        if np.isfinite(lower).all():
            upper = np.minimum(upper, lower + (self.budget - lower.sum()))
        elif self.equality and np.isfinite(upper).all():
            lower = np.maximum(lower, upper - (upper.sum() - self.budget))
        return math.hypot(*np.maximum(np.abs(lower), np.abs(upper)))


class Simplex(FeasibleSet):
    """{x: x ≥ 0, Σx = total}."""

    def __init__(self, total: float = 1.0):
        self.total = at_least_zero(total, "the simplex's total")

    def project(self, point: Vector) -> Vector:
        return clip_to_sum(np.asarray(point, np.float64), 0.0, math.inf, self.total)

    def norm_bound(self, size: int) -> float:
        return self.total

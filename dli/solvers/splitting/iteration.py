"""Douglas-Rachford splitting, and its acceleration. With x = prox_{tf}(v), a plain step is

    y = proj_C(2x − v),    v ← v + λ (y − x).

Lengths are measured in the metric 1/t, in which that step is an averaged map for convex costs.
The acceleration needs only inner products of whole vectors, so each agent can keep its own part.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Matrix, Vector

# Over-relaxation, as in OSQP.
_RELAXATION = 1.6
# Anderson's memory is as long as this many saved values per history allow, within these bounds.
_SAVED_VALUES, _LEAST_MEMORY, _MOST_MEMORY = 200_000, 3, 20
_REGULARISATION = 1e-6
# A residual that changes by less than this share is a straight path, along which strides double.
_STRAIGHT, _LONGEST_STRIDE = 0.15, 2.0**20
# A step may at first double the residual. That allowance fades after so many steps, and has a
# finite sum, which keeps the convergence of the plain steps.
_GROWTH, _FADE = 2.0, 64


@dataclass(frozen=True, eq=False)
class Iterate:
    """Of one agent, or of all. An absent agent's values have t = 0, and count for nothing."""

    x: Vector
    v: Vector
    t: Vector
    y: Vector

    @cached_property
    def metric(self) -> Vector:
        return np.divide(1, self.t, out=np.zeros_like(self.t), where=self.t > 0)

    @cached_property
    def residual(self) -> Vector:
        """Where a plain step moves v. It is also −t (∂f(x) + Aᵀλ)."""
        return self.y - self.x

    @cached_property
    def forces(self) -> Vector:
        """Aᵀλ: the price that the limits put on each decision."""
        return (2 * self.x - self.v - self.y) * self.metric

    @cached_property
    def gradient(self) -> Vector:
        """The subgradient of f at x that the proximal map has shown."""
        return (self.x - self.y) * self.metric - self.forces

    def under(self, t: Vector) -> Vector:
        """The v that stands for the same decisions and prices under other step sizes."""
        return self.y - t * self.forces

    def square(self, vector: Vector) -> float:
        return float(vector @ (vector * self.metric))

    def part(self, block: slice) -> "Iterate":
        return type(self)(self.x[block], self.v[block], self.t[block], self.y[block])


class GameIterate(Iterate):
    """The other order, as in Davis and Yin's splitting, so that each player can answer y:

    y = proj_C(v),    x = prox_{tf(·, y)}(2y − v),    v ← v + λ (x − y).
    """

    @cached_property
    def residual(self) -> Vector:
        return self.x - self.y

    @cached_property
    def forces(self) -> Vector:
        return (self.v - self.y) * self.metric

    @cached_property
    def gradient(self) -> Vector:
        return (self.y - self.x) * self.metric - self.forces

    def under(self, t: Vector) -> Vector:
        return self.y + t * self.forces


def _empty() -> Matrix:
    return np.empty((0, 0))


class History(NamedTuple):
    """The latest plain steps and their residuals, one per row: of one agent, or of all."""

    targets: Matrix = _empty()
    residuals: Matrix = _empty()


@dataclass(frozen=True, eq=False)
class Anderson:
    """What all agents know of the history, and the step that follows from it.

    The step is Anderson's of type II, regularised as in A2DR (Fu, Zhang and Boyd, 2020, eq. 3.4).
    As in COSMO (Garstka, Cannon and Goulart, 2022), one that lets the residual grow is taken back.
    Where the residual stays the same, the steps lengthen (Giselsson, Fält and Boyd, 2016).
    """

    # The inner products of the residuals, and the squared distance from each v to the one before.
    products: Matrix = field(default_factory=_empty)
    moves: Vector = field(default_factory=lambda: np.empty(0))
    stride: float = 1.0

    def after(self, products: Vector, move: float, age: int, size: int) -> "Anderson":
        """`products` has those of the new residual with the history's, and then with itself.

        The result has no history if the last step must be taken back.
        """
        count, square = len(self.moves), max(float(products[-1]), 0.0)
        if not count:
            return Anderson(np.array([[square]]), np.array([move]))
        last = self.products[-1, -1]
        if (count > 1 or self.stride > 1) and square > last * _allowed_growth(age) ** 2:
            return Anderson()
        kept = min(count, memory(size) - 1)
        if count > 1 and self.stride == 1 and square > 2 * self._predicted:
            # An averaged affine map cannot do worse than predicted. So the map has changed, as
            # when another bound binds, and the older residuals mislead.
            kept = max(kept // 2, 1)
        matrix = np.empty((kept + 1, kept + 1))
        matrix[:-1, :-1] = self.products[-kept:, -kept:]
        matrix[-1] = matrix[:, -1] = *products[-kept - 1 : -1], square
        later = Anderson(matrix, np.append(self.moves[-kept:], move))
        # A slow spiral also looks straight, but there the mix removes most of the residual.
        straight = square - 2 * products[-2] + last < _STRAIGHT**2 * square
        if straight and later._predicted > square / 2:
            return replace(later, stride=min(2 * self.stride, _LONGEST_STRIDE))
        return later

    def step(self, now: Iterate, history: History) -> tuple[Vector, History]:
        """The next v, and the history that goes with it."""
        if not len(self.moves):
            return history.targets[-1], History()
        target = now.v + _RELAXATION * now.residual
        history = History(*map(self.extended, history, (target, now.residual)))
        if len(self.moves) == 1 or self.stride > 1:
            return now.v + self.stride * _RELAXATION * now.residual, history
        return target - self._shares @ np.diff(history.targets, axis=0), history

    def extended(self, rows: Matrix, row: Vector) -> Matrix:
        kept = len(self.moves) - 1
        return np.vstack([rows[-kept:], row]) if kept > 0 else np.array([row])[: kept + 1]

    @property
    def _predicted(self) -> float:
        """The square of the residual at the mixed point, if the map were affine."""
        weights = np.diff([0.0, *self._shares, 1.0])
        return float(weights @ self.products @ weights)

    @cached_property
    def _shares(self) -> Vector:
        mixed = np.diff(self.products, axis=0)
        gram = np.diff(mixed, axis=1)
        sizes = np.abs(np.diag(gram)) + self.moves[1:] + 1e-300
        scale = 1 / np.sqrt(sizes)
        unit = gram * scale * scale[:, np.newaxis] + _REGULARISATION * np.eye(len(scale))
        shares: Vector = np.linalg.lstsq(unit, mixed[:, -1] * scale)[0] * scale
        return shares


def memory(size: int) -> int:
    """The most rows of a history whose longest vector has this size."""
    return min(max(_SAVED_VALUES // size, _LEAST_MEMORY), _MOST_MEMORY) + 1


def _allowed_growth(age: int) -> float:
    return 1 + (_GROWTH - 1) / (1 + (age / _FADE) ** 2)

"""The proximal map of a smooth convex cost on a set, by the spectral projected gradient method."""

import math
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.parts import SmoothPart
from dli.sets import Box
from dli.solvers.contract import SolverFailure
from dli.solvers.splitting.local import Answer, LocalProblem, NotConvex, Request

# A call gives its best answer so far after this many iterations, or this many without progress.
_MOST_ITERATIONS = 300
_IDLE_ITERATIONS = 40
# An iterate must improve on the worst of this many earlier ones (Grippo, Lampariello and Lucidi).
_WINDOW = 10
_ROUNDING = 1e-15
# A cost may be off by this share of its terms, as one in float32 is.
_NOISE = 1e-5
# What a cost may raise outside its domain, as a logarithm does at zero.
_OUTSIDE = (ArithmeticError, ValueError)


class _Point(NamedTuple):
    x: Vector
    cost: float
    gradient: Vector


class Smooth(LocalProblem):
    def __init__(self, part: SmoothPart) -> None:
        self._cost, self._gradient, self._set = part.cost, part.gradient, part.feasible
        # Only a box has the same projection in every diagonal metric.
        self.steps_per_value = isinstance(part.feasible, Box)
        # A constant cost is tried once for being linear. A step then needs no gradient.
        self._untried = part.constant
        self._plane: _Point | None = None

    def prox(self, request: Request) -> Answer:
        v, t, conditions = request.v, request.t, request.conditions
        if self._untried:
            self._untried, self._plane = False, self._find_plane(len(v), conditions)
        if self._plane:
            x = self._set.project(v - t * self._plane.gradient)
            if (cost := self._cost_on(self._plane, x, conditions)) is not None:
                return Answer(x, v, cost)
        return self._descend(self._first_point(request), request)

    def nearest(self, point: Vector, conditions: Conditions) -> Vector:
        return self._set.project(point)

    def _descend(self, point: _Point, request: Request) -> Answer:
        """Each iterate minimises the quadratic term plus a model of f with curvature c / t."""
        v, t = request.v, request.t

        def value(x: Vector, cost: float) -> float:
            return cost + float((x - v) @ ((x - v) / t)) / 2

        curvature, values = 1.0, [value(point.x, point.cost)]
        best, least, idle, refusal = None, math.inf, 0, None
        for _ in range(_MOST_ITERATIONS):
            x = self._set.project((curvature * point.x + v - t * point.gradient) / (curvature + 1))
            ceiling = max(values[-_WINDOW:])
            try:
                cost = self._finite_cost(x, request.conditions)
                descends = value(x, cost) <= ceiling + 1e-12 * (abs(cost) + abs(ceiling))
                gradient = self._gradient(x, request.conditions) if descends else None
            except _OUTSIDE as error:
                gradient, refusal = None, error
            if gradient is None:
                curvature = 4 * curvature + 1
                continue
            move, change = x - point.x, gradient - point.gradient
            if move @ change < 0:
                self._require_convex(point, _Point(x, cost, gradient), request.conditions)
            # x is the exact answer for a v that is this far off.
            shift = t * change - curvature * move
            error_ = float(np.linalg.norm(shift / np.sqrt(t)))
            idle += 1
            if error_ < least:
                best, least, idle = Answer(x, v + shift, cost), error_, 0
            if least <= request.accuracy or idle > _IDLE_ITERATIONS or not move.any():
                break
            point, curvature = (
                _Point(x, cost, gradient),
                max(float(move @ change / (move @ (move / t))), 0.0),
            )
            values.append(value(x, cost))
        if best is None:
            raise refusal or SolverFailure(
                "no step lowers the cost; check its gradient, or state a cost with kinks as "
                "`prox` or `model`"
            )
        return best

    def _require_convex(self, one: _Point, other: _Point, conditions: Conditions) -> None:
        """The slope falls between the two points. The cost half-way tells whether that is noise.

        A run would otherwise converge on a stationary point, which need not be a minimum.
        """
        excess = self._cost((one.x + other.x) / 2, conditions) - (one.cost + other.cost) / 2
        bend = float((one.x - other.x) @ (other.gradient - one.gradient))
        terms = sum(abs(p.cost) + np.abs(p.gradient) @ np.abs(p.x) for p in (one, other))
        if max(bend / 32, _NOISE * terms) < excess < bend:
            ends = (np.array2string(p.x, precision=4, threshold=8) for p in (one, other))
            raise NotConvex(f"its cost is not convex between {' and '.join(ends)}")

    def _first_point(self, request: Request) -> _Point:
        size = float(np.abs(request.v).max()) or 1.0
        for guess in (request.near, request.near + size):
            try:
                return self._point(self._set.project(guess), request.conditions)
            except _OUTSIDE:
                continue
        return self._point(self._set.project(request.near - size), request.conditions)

    def _point(self, x: Vector, conditions: Conditions) -> _Point:
        return _Point(x, self._finite_cost(x, conditions), self._gradient(x, conditions))

    def _finite_cost(self, x: Vector, conditions: Conditions) -> float:
        if not math.isfinite(cost := self._cost(x, conditions)):
            raise ValueError(f"the cost is {cost} at {np.array2string(x, threshold=8)}")
        return cost

    def _find_plane(self, size: int, conditions: Conditions) -> _Point | None:
        """A tangent plane that the cost still touches far away. It depends on no request."""
        try:
            plane = self._point(self._set.project(np.ones(size)), conditions)
        except _OUTSIDE:
            return None
        pattern = np.cos(np.arange(size))
        far = (self._set.project(plane.x + scale * pattern) for scale in (1, -1, 1e3, -1e3))
        flat = all(self._cost_on(plane, x, conditions) is not None for x in far)
        return plane if flat else None

    def _cost_on(self, plane: _Point, x: Vector, conditions: Conditions) -> float | None:
        """f(x), if the plane touches f there. By convexity its slope is then a gradient at x."""
        try:
            cost = self._finite_cost(x, conditions)
        except _OUTSIDE:
            return None
        terms = plane.gradient * (x - plane.x)
        slack = 1e-9 * np.abs(terms).sum() + _ROUNDING * abs(plane.cost)
        return cost if abs(cost - plane.cost - terms.sum()) <= slack else None

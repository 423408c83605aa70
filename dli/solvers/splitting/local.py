"""An agent's own cost f_i and set U_i, as the splitting uses them: through the proximal map."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.parts import ProximalPart
from dli.solvers.contract import SolverFailure

# A bound or a distance beyond this counts as infinite, and a step below its inverse as zero.
_FAR = 1e30


class Request(NamedTuple):
    """Asks for the minimiser of f_i(x) + Σ (x − v)² / 2t over U_i."""

    v: Vector
    t: Vector
    conditions: Conditions
    # For an iterative solver: where to start, and how far its answer's `v` may be from ours in
    # the metric 1/t.
    near: Vector
    accuracy: float = 0.0
    # In a game: all players' decisions. None in the first step.
    others: Vector | None = None
    # Whether only the answer for this very t is of use.
    probing: bool = False


class Answer(NamedTuple):
    """The minimiser x for this `v`, which is where an iterative solver's error shows."""

    x: Vector
    v: Vector
    # f_i(x), or NaN where the agent does not state it.
    cost: float = math.nan


class Ray(NamedTuple):
    """The points x + s·direction for s ≥ 0, give or take s·width in each value."""

    x: Vector
    direction: Vector
    width: Vector


class NotConvex(SolverFailure):
    """Unlike other failures, this one is no fault of the step size that was tried."""


class LocalProblem(ABC):
    """Only its own agent calls it. An answer depends on the request alone."""

    # Whether a request's t may differ from value to value.
    steps_per_value = False
    # A t that the problem states.
    step_size: float | None = None
    # A move below this may be the error of the local solver.
    noise = 0.0

    @abstractmethod
    def prox(self, request: Request) -> Answer: ...

    def nearest(self, point: Vector, conditions: Conditions) -> Vector:
        """The projection on U_i, which is the proximal map for t → 0."""
        return self.prox(Request(point, np.full(len(point), 1 / _FAR), conditions, point)).x

    def longest_step(self, length: float, conditions: Conditions) -> float:
        return math.inf

    def descent(self, x: Vector, slope: Vector, enough: float, conditions: Conditions) -> float:
        """How far slope·x can fall within U_i: the support function, measured from x.

        The push is so long that any one value could bring a million times `enough`.
        """
        push = 1e6 * enough / np.square(slope[slope != 0]).min()
        return float(slope @ (x - self.nearest(x - push * slope, conditions)))

    def recedes(self, ray: Ray, gradient: Vector, t: Vector, conditions: Conditions) -> bool:
        """Whether the ray stays in U_i for ever, and the cost keeps this slope along it."""
        far = _FAR / np.maximum(np.abs(ray.direction), ray.width).max()
        x = ray.x + far * ray.direction
        v, accuracy = x + far * t * gradient, float((far * ray.width / np.sqrt(far * t)).min())
        answer = self.prox(Request(v, far * t, conditions, x, accuracy))
        return bool((np.abs(answer.x - x) + np.abs(answer.v - v) <= far * ray.width).all())


class Proximal(LocalProblem):
    """A proximal map that is given."""

    def __init__(self, part: ProximalPart) -> None:
        self._part, self.step_size = part, part.step_size

    def prox(self, request: Request) -> Answer:
        part, conditions = self._part, request.conditions
        x = part.prox(request.v, float(request.t[0]), conditions)
        return Answer(x, request.v, part.cost(x, conditions) if part.cost else math.nan)

"""An agent's own cost f_i and set U_i, as the splitting uses them: through the proximal map."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.parts import ProximalPart
from dli.solvers.contract import SolverFailure

# The search for a first step size goes this many half-decades either way.
_FARTHEST = 40


class Request(NamedTuple):
    """Asks for the minimiser of f_i(x) + ‖x − v‖² / 2t over U_i."""

    v: Vector
    t: float
    conditions: Conditions
    # For an iterative solver: where to start, and how far its answer's `v` may be from ours.
    near: Vector
    accuracy: float = 0.0
    # In a game: all players' decisions. None in the first step.
    others: Vector | None = None


class Answer(NamedTuple):
    """The minimiser x for this `v`, which is where an iterative solver's error shows."""

    x: Vector
    v: Vector
    # f_i(x), or NaN where the agent does not state it.
    cost: float = math.nan


class NotConvex(SolverFailure):
    """Unlike other failures, this one is no fault of the step size that was tried."""


class LocalProblem(ABC):
    """Only its own agent calls it. An answer depends on the request alone."""

    @abstractmethod
    def prox(self, request: Request) -> Answer: ...

    def first_step_size(self, size: int, length: float | None, conditions: Conditions) -> float:
        """A t in the problem's own units. `length` is the size of a decision, if it is known.

        Of two proximal steps in a row, the second is longest when t is the inverse of the cost's
        curvature, or for a linear cost the time to cross the set. Walk uphill to that t.
        """
        unit = length or 1.0
        start = np.full(size, unit)

        @cache
        def second_move(half_decades: int) -> float:
            t = unit * unit * 10 ** (half_decades / 2)
            try:
                first = self.prox(Request(start, t, conditions, start, 1e-3 * unit)).x
                second = self.prox(Request(first, t, conditions, first, 1e-3 * unit)).x
            except NotConvex:
                raise
            except SolverFailure:
                return 0.0
            move = float(np.linalg.norm(second - first))
            if move < 1e-7 * max(unit, float(np.linalg.norm(first))):
                return 0.0
            # Where nothing stops the cost from falling, the limits say how far is far enough.
            far = math.sqrt(size) * length if length else math.inf
            return move if move <= far else far * far / move

        return unit * unit * 10 ** (_peak(second_move) / 2)


class Proximal(LocalProblem):
    """A proximal map that is given."""

    def __init__(self, part: ProximalPart) -> None:
        self._part = part

    def prox(self, request: Request) -> Answer:
        part, conditions = self._part, request.conditions
        x = part.prox(request.v, request.t, conditions)
        return Answer(x, request.v, part.cost(x, conditions) if part.cost else math.nan)

    def first_step_size(self, size: int, length: float | None, conditions: Conditions) -> float:
        return self._part.step_size or super().first_step_size(size, length, conditions)


def _peak(height: Callable[[int], float]) -> int:
    """The top of a single hill that may have flat ground on both sides; 0 if there is none."""
    outward = (sign * far for far in range(0, _FARTHEST, 4) for sign in (-1, 1))
    at = next(filter(height, outward), 0)
    for stride in (2, 1):
        while (best := max(at, at - stride, at + stride, key=height)) != at:
            if abs(at := best) > _FARTHEST:
                return 0
    return at

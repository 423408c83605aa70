"""A player's proximal map in a game with shared limits, with the others' decisions held."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.parts import PlayerPart, SmoothPart
from dli.sets.product import Product
from dli.solvers.splitting.local import Answer, LocalProblem, Request
from dli.solvers.splitting.smooth import Smooth


def players(parts: Sequence[PlayerPart], partition: Partition, start: Vector) -> list["Player"]:
    feasible = Product([part.feasible for part in parts], partition.sizes)

    # The players of one process mostly see the same decisions, so they are projected once.
    @lru_cache(maxsize=1)
    def projected(others: bytes) -> Vector:
        return feasible.project(np.frombuffer(others))

    def view(others: Vector | None) -> Vector:
        return start if others is None else projected(others.tobytes())

    return [Player(*each, view) for each in zip(parts, partition.blocks, strict=True)]


class Player(LocalProblem):
    """`view(others)` is those decisions in their sets, or the start if there are none yet."""

    def __init__(
        self, part: PlayerPart, own: slice, view: Callable[[Vector | None], Vector]
    ) -> None:
        self._part, self._own, self._view = part, own, view

    def prox(self, request: Request) -> Answer:
        """For the request's v, as `GameIterate` has it. A game has no objective, so no cost."""
        alone = Smooth(self._against(request.others))
        if request.others is None:
            return Answer(*alone.prox(request)[:2])
        twice = 2 * request.others[self._own]
        answer = alone.prox(request._replace(v=twice - request.v))
        return Answer(answer.x, twice - answer.v)

    def nearest(self, point: Vector, conditions: Conditions) -> Vector:
        return self._part.feasible.project(point)

    def longest_step(self, length: float, conditions: Conditions) -> float:
        """The inverse of how strongly all the others together move its gradient."""
        nudge, own = 1e-2 * length, self._own
        middle = self._view(self._view(None) + length)
        x, total = middle[own], np.zeros(own.stop - own.start)
        slope = self._against(middle).gradient(x, conditions)
        for at in (*range(own.start), *range(own.stop, len(middle))):
            for move in (nudge, -nudge):
                others = middle.copy()
                others[at] += move
                if moved := self._view(others)[at] - middle[at]:
                    change = self._against(others).gradient(x, conditions) - slope
                    total += np.abs(change / moved)
                    break
        return 1 / total.max() if total.any() else math.inf

    def _against(self, others: Vector | None) -> SmoothPart:
        """Its cost as a function of its own block."""
        part, held = self._part, self._view(others)

        def whole(x: Vector) -> Vector:
            u = held.copy()
            u[self._own] = x
            return u

        return SmoothPart(
            lambda x, at: part.cost(whole(x), at),
            lambda x, at: part.gradient(whole(x), at),
            part.feasible,
            constant=False,
        )

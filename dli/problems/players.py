"""A game whose players share limits. Its answer is the variational equilibrium."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.costs import AgentCost
from dli.problems.coupled import Coupled
from dli.problems.definition import Owner
from dli.problems.views import View
from dli.sets import FeasibleSet
from dli.sets.product import Product
from dli.solvers.splitting.limits import SharedSet
from dli.solvers.splitting.local import Answer, Request, Situation
from dli.solvers.splitting.smooth import Smooth


def limited_game(
    partition: Partition,
    sets: Sequence[FeasibleSet],
    start: Vector,
    cost_of: Callable[[int], AgentCost],
    limits: SharedSet,
    steady: bool,
) -> Coupled:
    """`cost_of(i)` is called only in player i's process."""
    feasible = Product(sets, partition.sizes)
    start = feasible.project(start)

    # The players of one process mostly see the same decisions, so they are projected once.
    @lru_cache(maxsize=1)
    def projected(others: bytes) -> Vector:
        return feasible.project(np.frombuffer(others))

    def view(others: Vector | None) -> View:
        return View.of((start if others is None else projected(others.tobytes())).copy(), partition)

    owners = map(Owner, range(len(sets)), partition.blocks, sets)
    players = [_Player(owner, cost_of, view) for owner in owners]
    return Coupled(partition, players, limits, steady=steady, game=True, start=start)


class _Player(Smooth):
    """A player's cost as a function of its own block, with the others' blocks held."""

    def __init__(
        self,
        owner: Owner,
        cost_of: Callable[[int], AgentCost],
        view: Callable[[Vector | None], View],
    ) -> None:
        super().__init__(self._own_cost, self._own_gradient, owner.set, steady=False)
        self._owner, self._cost_of, self._view = owner, cost_of, view

    def prox(self, request: Request) -> Answer:
        """For the request's v, as `GameIterate` has it. A game has no objective, so no cost."""
        others = request.situation.others
        if others is None:
            return Answer(*super().prox(request)[:2])
        twice = 2 * others[self._owner.block]
        answer = super().prox(request._replace(v=twice - request.v))
        return Answer(answer.x, twice - answer.v)

    def first_step_size(self, size: int, length: float | None, situation: Situation) -> float:
        """At most the inverse of how strongly all the others together move its gradient."""
        t = super().first_step_size(size, length, situation)
        nudge, own = 1e-2 * (length or 1.0), self._owner.block
        middle = self._view(self._view(None) + (length or 1.0))
        x, total = np.array(middle[own]), np.zeros(size)
        slope = self._own_gradient(x, situation._replace(others=middle))
        for at in (*range(own.start), *range(own.stop, len(middle))):
            for move in (nudge, -nudge):
                others = np.array(middle)
                others[at] += move
                if moved := self._view(others)[at] - middle[at]:
                    change = self._own_gradient(x, situation._replace(others=others)) - slope
                    total += np.abs(change / moved)
                    break
        return min(t, 1 / total.max()) if total.any() else t

    def _own_cost(self, x: Vector, now: Situation) -> float:
        cost = self._cost_of(self._owner.agent).value
        return cost.number(self._owner.agent, self._with(x, now), step=now.step)

    def _own_gradient(self, x: Vector, now: Situation) -> Vector:
        return self._cost_of(self._owner.agent).slope(self._owner, self._with(x, now), now.step)

    def _with(self, x: Vector, now: Situation) -> View:
        view = self._view(now.others)
        view[self._owner.block] = x
        return view

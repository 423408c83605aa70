"""Where the shared limits of a step come from."""

from collections.abc import Callable

import numpy as np

from dli.numerics.arrays import Vector
from dli.solvers.splitting.limits import SharedSet
from dli.solvers.splitting.local import Situation


class Coupling:
    """Limits that every agent knows: one set, or a function of the step.

    A subclass may instead build them from `news`, values that travel in each agent's block.
    """

    def __init__(self, limits: SharedSet | Callable[[int], SharedSet]) -> None:
        self._limits = limits

    def known(self, step: int) -> SharedSet | None:
        """The step's limits, where they need no news."""
        return self._stated(step)

    def nominal(self) -> SharedSet:
        """Limits of the right shape and size, for an agent's first step."""
        return self._stated(0)

    def at(self, step: int, news: Vector, x: Vector) -> SharedSet:
        """The step's limits, given all agents' news one after another.

        `x` has the decisions that the plant acted on when the news was measured.
        """
        return self._stated(step)

    def measured_violation(self, step: int, news: Vector, x: Vector) -> float | None:
        """For the record: by how much the next decisions `x` violate limits built from news."""
        return None

    def length(self, situation: Situation) -> float | None:
        """The size of a decision, as far as the limits show it to one agent in its first step."""
        return self.nominal().length

    def news_size(self, agent: int) -> int:
        return 0

    def news(self, agent: int, step: int, measured: Vector) -> Vector:
        """What the agent's block tells the others of its measurements in this step."""
        return np.empty(0)

    def _stated(self, step: int) -> SharedSet:
        return self._limits if isinstance(self._limits, SharedSet) else self._limits(step)

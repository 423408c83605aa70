"""Where the shared limits of a step come from."""

from collections.abc import Callable

import numpy as np

from dli.numerics.arrays import Vector
from dli.splitting.limits import SharedSet
from dli.splitting.local import Situation


class Coupling:
    """Limits that every agent knows: one set, or a function of the step.

    A subclass may instead build them from `news`, values that travel in each agent's block.
    """

    def __init__(self, limits: SharedSet | Callable[[int], SharedSet]) -> None:
        self._limits = limits

    def known(self, step: int) -> SharedSet | None:
        """The step's limits, where they need no news."""
        return self._limits if isinstance(self._limits, SharedSet) else self._limits(step)

    def nominal(self) -> SharedSet:
        """Limits of the right shape and size, for an agent's first step."""
        return self.at(0, np.empty(0))

    def at(self, step: int, news: Vector) -> SharedSet:
        """The step's limits, given all agents' news one after another."""
        return self._limits if isinstance(self._limits, SharedSet) else self._limits(step)

    def news_size(self, agent: int) -> int:
        return 0

    def news(self, agent: int, situation: Situation, x: Vector | None) -> Vector:
        """What the agent adds to its next block. `x` is all decisions, once they have arrived."""
        return np.empty(0)

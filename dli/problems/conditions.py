"""What a user's function may ask for by naming it as a parameter."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dli.numerics.arrays import Vector


@dataclass(slots=True)
class Conditions:
    """The conditions under which one agent takes one step. Nothing changes them."""

    step: int
    # The agent's own measurements. None where there is no plant.
    measured: Vector | None
    # For each agent: the age of its block in seconds, and whether that is over the timeout.
    # Under a barrier no block has an age.
    ages: Vector
    stale: NDArray[np.bool_]

    @classmethod
    def neutral(cls, step: int, agents: int) -> "Conditions":
        """Outside any agent, as for the record: no measurements, and every block is fresh."""
        return Conditions(step, None, *_fresh(agents))


@cache
def _fresh(agents: int) -> tuple[Vector, NDArray[np.bool_]]:
    return np.broadcast_to(0.0, agents), np.broadcast_to(False, agents)

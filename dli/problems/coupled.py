"""Private costs under hard shared limits: min Σ f_i(x_i), with x_i in U_i and x in a shared set."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.base import Constants, Problem
from dli.problems.conditions import Conditions
from dli.problems.coupling import Coupling
from dli.problems.own_constraints import nearest_feasible
from dli.problems.parts import Part
from dli.sets.shared import SharedLimits

if TYPE_CHECKING:
    from dli.problems.total import TotalCost

# A run that has not converged by then ends as `completed`, and says how far it got.
_MOST_STEPS = 10_000


class Coupled(Problem):
    """`parts` has each agent's own cost and set, and `limits` what they share.

    The problem is `steady` if neither changes with the step or the measurements. It `uses_ages`
    if a part depends on the ages of the others' blocks. `start` should lie in the sets U_i.
    """

    solvers: tuple[str, ...] = ("interior", "splitting")
    # With a fallback: 1 if there are upper limits, and −1 if there are lower ones.
    sides: tuple[int, ...] = ()

    def __init__(
        self,
        partition: Partition,
        parts: Sequence[Part],
        limits: Coupling,
        *,
        steady: bool = True,
        uses_ages: bool = False,
        start: Vector | None = None,
        fallback: Vector | None = None,
        total: "TotalCost | None" = None,
    ) -> None:
        super().__init__(partition, start=start)
        self.parts, self.limits, self.uses_ages = parts, limits, uses_ages
        self.fallback, self.total = fallback, total
        self.reading_sizes = limits.reading_sizes
        if steady:
            self.default_steps = _MOST_STEPS
        else:
            self.steady_from = None

    def own_start(self, agent: int) -> Vector:
        own = self.partition.blocks[agent]
        if self.fallback is not None:
            return self.fallback[own]
        # Nothing has been measured yet, and a part that needs measurements may fail without them.
        with suppress(Exception):
            nothing_yet = Conditions.neutral(0, len(self.parts))
            return nearest_feasible(self.parts[agent], self.start[own], nothing_yet)
        return self.start[own]

    def violation(self, u: Vector, step: int) -> float | None:
        if self.reading_sizes:
            return None
        at = Conditions.neutral(step, len(self.parts))
        limits = self.limits.known(at)
        if self.total and isinstance(limits, SharedLimits):
            return max(limits.violation(u), self.total.violation(np.asarray(limits.matrix @ u), at))
        return limits.violation(u)

    def readings(self, agent: int, conditions: Conditions) -> Vector:
        return self.limits.readings(agent, conditions)

    def measured_violation(self, u: Vector, readings: Vector, step: int) -> float | None:
        return self.limits.measured_violation(u, readings, step)

    def linear_limits(self, readings: Vector, step: int) -> SharedLimits | None:
        limits = self.limits.recorded(readings, Conditions.neutral(step, len(self.parts)))
        return limits if isinstance(limits, SharedLimits) else None

    def constants(self) -> Constants:
        return Constants(why_not="its solver needs no constants")

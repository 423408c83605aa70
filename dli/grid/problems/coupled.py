"""The inverters' problem with hard limits, solved by the splitting of `dli.coupled`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.sparse import csr_array

from dli.graphs.blocks import Partition
from dli.grid.problems.fleet import Fleet
from dli.grid.problems.period import LimitedPeriod
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.parts import ProximalPart
from dli.sets.shared import SharedLimits

# Enough to take a bisection to the last bit.
_HALVINGS = 54


@dataclass(frozen=True)
class InverterCost:
    """One inverter's ½ (ΔP² + w ΔQ²), over what it can deliver in the step."""

    # The inverter as a fleet of one.
    fleet_in: Callable[[Conditions], Fleet]

    def part(self, step_size: float) -> ProximalPart:
        return ProximalPart(self._prox, self._cost, step_size)

    def _prox(self, v: Vector, t: float, conditions: Conditions) -> Vector:
        """Within the box alone, P and Q are independent, and each has a closed form.

        The circle's multiplier pulls both towards 0, and bisection finds the least that is enough.
        """
        fleet = self.fleet_in(conditions)
        rating, p_min, p_max, q_min, q_max = fleet.limits[:, 0].tolist()
        origin, weights = fleet.uncontrolled, fleet.weights
        stiffness = 1 + t * weights
        free_p, free_q = (origin + v / stiffness).tolist()
        ratio = float(stiffness[0] / stiffness[1])

        def powers(kept: float) -> tuple[float, float]:
            """With the multiplier that leaves this share of the free P."""
            q = free_q * kept / (kept + (1 - kept) * ratio)
            return min(max(free_p * kept, p_min), p_max), min(max(q, q_min), q_max)

        inside, outside = 0.0, 1.0
        if math.hypot(*powers(1.0)) <= rating:
            inside = 1.0
        for _ in range(_HALVINGS if inside < outside else 0):
            middle = (inside + outside) / 2
            fits = math.hypot(*powers(middle)) <= rating
            inside, outside = (middle, outside) if fits else (inside, middle)
        x: Vector = np.array(powers(inside)) - origin
        return x

    def _cost(self, x: Vector, conditions: Conditions) -> float:
        return 0.5 * float(self.fleet_in(conditions).weights @ (x * x))


class LimitedInverters(Coupled):
    """The least cost that holds the limits of the current period, which lasts `hold` steps."""

    def __init__(self, periods: Sequence[LimitedPeriod], hold: int) -> None:
        self.periods, self.hold = periods, hold
        # Every node has its row, so that the first prices are those of the nodes in their order.
        rows = np.arange(len(periods[0].baseline))
        for period in periods:
            rows = np.union1d(rows, period.breakable())
        names = list(map(periods[0].name_of_row, rows.tolist()))
        shared = csr_array(periods[0].rows(rows).matrix)

        @lru_cache(maxsize=2)
        def limits_of(number: int) -> SharedLimits:
            _, lower, upper = periods[number].rows(rows)
            return SharedLimits(shared, lower, upper, names)

        def fleet_of(agent: int, conditions: Conditions) -> Fleet:
            period, own = periods[conditions.step // hold % len(periods)], slice(agent, agent + 1)
            return Fleet(period.generators[own], period.available[own], period.reactive_cost)

        # The inverse of the cost's mean curvature.
        step_size = 1 / math.sqrt(periods[0].reactive_cost)
        agents, steady = len(periods[0].available), len(periods) == 1
        super().__init__(
            Partition((2,) * agents),
            [InverterCost(partial(fleet_of, agent)).part(step_size) for agent in range(agents)],
            Coupling(limits_of(0), lambda at: limits_of(at.step // hold % len(periods))),
            steady=steady,
        )
        if not steady:
            self.default_steps = len(periods) * hold

    def objective(self, u: Vector, step: int) -> float:
        return self.periods[step // self.hold % len(self.periods)].cost(u)

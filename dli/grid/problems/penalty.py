"""The inverters' problem with a penalty on the excess voltage, solved by the paper's step."""

import math
from dataclasses import dataclass

import numpy as np

from dli.graphs.blocks import Partition
from dli.grid.problems.fleet import Fleet
from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Constants, MapProblem
from dli.problems.conditions import Conditions
from dli.sets import Box, FeasibleSet, Inverter
from dli.sets.product import Product


@dataclass(frozen=True)
class PenalisedPeriod(Fleet):
    """The problem while loads and weather stand still: J(u) = ½ Σ (ΔP² + w ΔQ²) + ρ ‖excess‖²."""

    # V(u) = baseline + sensitivity u, in p.u.
    sensitivity: Matrix
    baseline: Vector
    v_min: float
    v_max: float
    penalty: float

    def excess(self, u: Vector) -> Vector:
        """How far each bus is above v_max, or (negative) below v_min."""
        voltages = self.baseline + self.sensitivity @ u
        return voltages - np.minimum(np.maximum(voltages, self.v_min), self.v_max)

    def violation(self, u: Vector) -> float:
        return float(np.abs(self.excess(u)).max())

    def objective(self, u: Vector) -> float:
        excess = self.excess(u)
        return self.cost(u) + self.penalty * float(excess @ excess)

    def gradient(self, u: Vector, block: slice = slice(None)) -> Vector:
        pull = self.excess(u) @ self.sensitivity[:, block]
        return self.weights[block] * u[block] + 2 * self.penalty * pull

    def lipschitz(self) -> float:
        norm = float(np.linalg.norm(self.sensitivity, 2))
        return float(self.weights.max()) + 2 * self.penalty * norm**2


class _Changes(FeasibleSet):
    """The (ΔP, ΔQ) that lead from `origin` into an inverter's region."""

    def __init__(self, inverter: Inverter, origin: Vector) -> None:
        self._inverter, self._origin = inverter, origin

    def project(self, point: Vector) -> Vector:
        return self._inverter.project(point + self._origin) - self._origin

    def norm_bound(self, size: int) -> float:
        return self._inverter.rating + math.hypot(*self._origin)


class _AllChanges(Product):
    """The same projections, for all agents at once."""

    def __init__(self, period: PenalisedPeriod) -> None:
        origins = period.uncontrolled.reshape(-1, 2)
        sets = [_Changes(Inverter(*a), b) for a, b in zip(period.limits.T, origins, strict=True)]
        super().__init__(sets, [2] * len(sets))
        self._period = period

    def project_rows(self, rows: Matrix) -> Matrix:
        return self._period.project(rows)


def _around(periods: tuple[PenalisedPeriod, ...]) -> Product:
    """Boxes that hold what each agent can deliver in any of the periods."""
    rating, _, q_min, q_max, q = periods[0].generators.T
    curtailable = np.max([period.available - period.limits[1] for period in periods], axis=0)
    lower = np.column_stack([-curtailable, np.maximum(q_min, -rating) - q])
    upper = np.column_stack([np.zeros_like(q), np.minimum(q_max, rating) - q])
    return Product(list(map(Box, lower, upper)), [2] * len(q))


class PenalisedInverters(MapProblem):
    """g = ∇J of the current period. Each period lasts `hold` steps, and the periods repeat."""

    fixed_sets = False

    def __init__(self, periods: tuple[PenalisedPeriod, ...], hold: int) -> None:
        feasible = _AllChanges(periods[0]) if len(periods) == 1 else _around(periods)
        start = periods[0].project(np.zeros((1, sum(feasible.sizes))))[0]
        super().__init__(Partition(feasible.sizes), feasible.sets, start)
        self.feasible = feasible
        self.periods, self.hold = periods, hold
        if len(periods) > 1:
            self.default_steps = len(periods) * hold
            self.steady_from = None

    def period(self, step: int) -> PenalisedPeriod:
        return self.periods[step // self.hold % len(self.periods)]

    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        return self.period(conditions.step).gradient(view, self.partition.blocks[agent])

    def project_block(self, agent: int, point: Vector, step: int) -> Vector:
        """On what the inverter can deliver in the current period."""
        return self.period(step).project(point[np.newaxis], slice(agent, agent + 1)).ravel()

    def objective(self, u: Vector, step: int) -> float:
        return self.period(step).objective(u)

    def violation(self, u: Vector, step: int) -> float:
        return self.period(step).violation(u)

    def constants(self) -> Constants:
        first = self.periods[0]
        lipschitz = first.lipschitz()
        if len(self.periods) > 1:
            # The results on the loop assume a projection on one fixed set.
            return Constants(
                move_bound=2 * self.norm_bound(),
                why_not="the baseline and the available power change with the step",
            )
        at_zero = float(np.linalg.norm(first.gradient(np.zeros_like(self.start))))
        return Constants(
            block_lipschitz=lipschitz,
            lipschitz=lipschitz,
            map_bound=at_zero + lipschitz * self.norm_bound(),
            has_potential=True,
            monotonicity=float(first.weights.min()),
        )

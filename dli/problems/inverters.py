"""Inverters that keep a linearised feeder's voltages in a band, as `dli grid import` writes it.

An agent's block is (ΔP, ΔQ), in MW and Mvar: its change from what the generator would do if left
alone. Replicas start at zero, which is then the truth.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.inputs.fields import Array, Count, NonNegative, Positive
from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Problem
from dli.problems.spec import Context, ProblemSpec
from dli.sets import Box, FeasibleSet, Inverter
from dli.sets.inverter import project_powers
from dli.sets.product import Product
from dli.updates import Constants, PrivateState, ProjectedStep

# The columns of the `generators` table.
COLUMNS = ("rating_mva", "p_min_mw", "q_min_mvar", "q_max_mvar", "q_mvar")


@dataclass(frozen=True)
class Period:
    """The problem while loads and weather stand still: J(u) = ½ Σ (ΔP² + w ΔQ²) + ρ ‖excess‖²."""

    # V(u) = baseline + sensitivity u, in p.u.
    sensitivity: Matrix
    baseline: Vector
    v_min: float
    v_max: float
    generators: Matrix
    available: Vector
    reactive_cost: float
    penalty: float

    @cached_property
    def weights(self) -> Vector:
        return np.tile([1.0, self.reactive_cost], len(self.available))

    @cached_property
    def uncontrolled(self) -> Vector:
        """Each generator's (P, Q) at u = 0."""
        return np.column_stack([self.available, self.generators[:, 4]]).ravel()

    @cached_property
    def limits(self) -> Matrix:
        """A column a generator, as in `Inverter.limits`."""
        rating, p_min, q_min, q_max, _ = self.generators.T
        return np.array([rating, np.minimum(p_min, self.available), self.available, q_min, q_max])

    def excess(self, u: Vector) -> Vector:
        """How far each bus is above v_max, or (negative) below v_min."""
        voltages = self.baseline + self.sensitivity @ u
        return voltages - np.minimum(np.maximum(voltages, self.v_min), self.v_max)

    def violation(self, u: Vector) -> float:
        return float(np.abs(self.excess(u)).max())

    def objective(self, u: Vector) -> float:
        excess = self.excess(u)
        return 0.5 * float(self.weights @ (u * u)) + self.penalty * float(excess @ excess)

    def gradient(self, u: Vector, block: slice = slice(None)) -> Vector:
        pull = self.excess(u) @ self.sensitivity[:, block]
        return self.weights[block] * u[block] + 2 * self.penalty * pull

    def lipschitz(self) -> float:
        norm = float(np.linalg.norm(self.sensitivity, 2))
        return float(self.weights.max()) + 2 * self.penalty * norm**2

    def project(self, rows: Matrix, agents: slice = slice(None)) -> Matrix:
        """Each row of these agents' blocks, moved into what they can deliver."""
        origin = self.uncontrolled.reshape(-1, 2)[agents].ravel()
        powers = rows + origin
        powers[:, 0::2], powers[:, 1::2] = project_powers(
            powers[:, 0::2], powers[:, 1::2], self.limits[:, agents]
        )
        return powers - origin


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

    def __init__(self, period: Period) -> None:
        origins = period.uncontrolled.reshape(-1, 2)
        sets = [_Changes(Inverter(*a), b) for a, b in zip(period.limits.T, origins, strict=True)]
        super().__init__(sets, [2] * len(sets))
        self._period = period

    def project_rows(self, rows: Matrix) -> Matrix:
        return self._period.project(rows)


def _around(periods: tuple[Period, ...]) -> Product:
    """Boxes that hold what each agent can deliver in any of the periods."""
    rating, _, q_min, q_max, q = periods[0].generators.T
    curtailable = np.max([period.available - period.limits[1] for period in periods], axis=0)
    lower = np.column_stack([-curtailable, np.maximum(q_min, -rating) - q])
    upper = np.column_stack([np.zeros_like(q), np.minimum(q_max, rating) - q])
    return Product(list(map(Box, lower, upper)), [2] * len(q))


class Inverters(Problem):
    """g = ∇J of the current period. Each period lasts `hold` steps, over and over."""

    def __init__(self, periods: tuple[Period, ...], hold: int) -> None:
        feasible = _AllChanges(periods[0]) if len(periods) == 1 else _around(periods)
        start = periods[0].project(np.zeros((1, sum(feasible.sizes))))[0]
        super().__init__(Partition(feasible.sizes), feasible.sets, start)
        self.feasible = feasible
        self.periods, self.hold = periods, hold
        self.rule = _PeriodStep(self)
        if len(periods) > 1:
            self.default_steps = len(periods) * hold
            self.steady_from = None

    def period(self, step: int) -> Period:
        return self.periods[step // self.hold % len(self.periods)]

    def block_map(self, agent: int, view: Vector, step: int) -> Vector:
        return self.period(step).gradient(view, self.partition.blocks[agent])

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


class _PeriodStep(ProjectedStep):
    """The projected step, on what the inverter can deliver in the current period."""

    problem: Inverters

    def update(
        self, agent: int, block: Vector, view: Vector, state: PrivateState, step: int, eta: float
    ) -> tuple[Vector, PrivateState]:
        wanted = block - eta * self.problem.block_map(agent, view, step)
        period = self.problem.period(step)
        return period.project(wanted[np.newaxis], slice(agent, agent + 1)).ravel(), state


class InvertersSpec(ProblemSpec):
    generators: Array = Field(description=f"A row an agent: {', '.join(COLUMNS)}.")
    available: Array = Field(description="Each agent's uncurtailed MW, or one row a period.")
    baseline: Array = Field(description="Each bus's p.u. at u = 0, or one row a period.")
    sensitivity: Array = Field(description="p.u. per MW and per Mvar: buses by twice the agents.")
    v_min: Positive = Field(description="The lower voltage limit, in p.u.")
    v_max: Positive = Field(description="The upper voltage limit, in p.u.")
    penalty: NonNegative = Field(description="ρ, the weight of the squared excess voltage.")
    reactive_cost: Positive = Field(1.0, description="The weight of ΔQ², where ΔP² has 1.")
    hold: Count = Field(1, description="The steps that each period lasts.")
    grid: str | None = Field(None, description="The pandapower file, for `dli grid check`.")
    profile: str | None = Field(None, description="Its elements' powers in each period, likewise.")

    def build(self, context: Context) -> Problem:
        sources = context.sources
        buses, agents = len(context.feeder.network), len(context.ids)
        for key, name in (("problem.grid", self.grid), ("problem.profile", self.profile)):
            # Saved with a run, but never read by an agent, so they need not agree on it.
            sources.digests[key] = ""
            if name is not None:
                sources.file(name, key)
        if self.v_min >= self.v_max:
            raise InputError(f"must be below v_max, not {self.v_min:g}", key="problem.v_min")
        table = sources.array(self.generators, "problem.generators", (agents, len(COLUMNS)))
        sensitivity = sources.array(self.sensitivity, "problem.sensitivity", (buses, 2 * agents))
        baseline = sources.rows(self.baseline, "problem.baseline", buses)
        available = sources.rows(self.available, "problem.available", agents)
        if len(available) != len(baseline):
            raise InputError(
                f"has {len(available)} rows and the baseline {len(baseline)}; give both a row "
                "for each period",
                key="problem.available",
            )
        band, costs = (self.v_min, self.v_max), (self.reactive_cost, self.penalty)
        periods = tuple(
            Period(sensitivity, voltages, *band, table, powers, *costs)
            for voltages, powers in zip(baseline, available, strict=True)
        )
        _refuse_empty_regions(periods, context.ids)
        return Inverters(periods, self.hold)


def _refuse_empty_regions(periods: tuple[Period, ...], ids: tuple[str, ...]) -> None:
    # A region is empty soonest where the most power must be made, or the most be drawn.
    limits = np.array([period.limits for period in periods])
    for agent, name in enumerate(ids):
        own = limits[:, :, agent]
        try:
            Inverter(*own[own[:, 1].argmax()])
            Inverter(*own[own[:, 2].argmin()])
        except InputError as error:
            raise InputError(f"for {name!r}, {error}", key="problem.generators") from None

"""Penalised voltage regulation on a linearised feeder (the paper's Experiment B)."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.inputs.fields import Array, Finite, NonNegative, Positive
from dli.numerics.arrays import Matrix, Vector
from dli.numerics.matrix_bounds import norm_at_most
from dli.problems.base import Constants, MapProblem, Problem
from dli.problems.conditions import Conditions
from dli.problems.spec import BuildContext, ProblemSpec, boxes


@dataclass(frozen=True)
class VoltageModel:
    """V(u) = baseline + sensitivity u must stay under a limit, at the cost ½ Σ γ_i u_i²."""

    sensitivity: Matrix
    # baseline − v_max, one row per step, cycled.
    excess: Matrix
    costs: Vector
    lower: Vector
    upper: Vector
    start: Vector

    @property
    def steady_from(self) -> int | None:
        return 0 if len(self.excess) == 1 else None

    def constraint(self, u: Vector, step: int) -> Vector:
        """c(u) = V(u) − v_max."""
        over: Vector = self.sensitivity.dot(u) + self.excess[step % len(self.excess)]
        return over

    def cost(self, u: Vector) -> float:
        return 0.5 * float(self.costs.dot(u * u))

    def violation(self, u: Vector, step: int) -> float:
        return float(np.maximum.reduce(self.constraint(u, step), initial=0.0))


class VoltageModelSpec(ProblemSpec):
    """The keys that the penalised and the saddle-point form share."""

    baseline: Array = Field(description="Each bus's voltage at u = 0, or one row per step, cycled.")
    v_max: Finite = Field(description="The upper voltage limit.")
    costs: Array = Field(1.0, description="γ, the weight of each agent's effort.")
    sensitivity: Array | None = Field(None, description="X, buses by agents.")
    gain: Finite | None = Field(None, description="Without X: X = gain · exp(−hops / decay).")
    decay: Positive | None = Field(None, description="In hops along the feeder.")
    lower: Array = Field(-math.inf, description="Lower bound of each agent's setting.")
    upper: Array = Field(math.inf, description="Upper bound of each agent's setting.")
    start: Array = Field(0.0, description="Each agent's first setting.")

    def model(self, context: BuildContext) -> VoltageModel:
        buses, agents = context.feeder.hops.shape
        baseline = context.sources.rows(self.baseline, "problem.baseline", buses)
        return VoltageModel(
            self._sensitivity(context),
            baseline - self.v_max,
            context.vector(self.costs, "costs", agents),
            *context.bounds(self.lower, self.upper, agents),
            context.vector(self.start, "start", agents),
        )

    def _sensitivity(self, context: BuildContext) -> Matrix:
        hops = context.feeder.hops
        if self.sensitivity is not None and self.gain is None and self.decay is None:
            return context.sources.array(self.sensitivity, "problem.sensitivity", hops.shape)
        if self.sensitivity is None and self.gain is not None and self.decay is not None:
            return self.gain * np.exp(-hops / self.decay)
        raise InputError("give either `sensitivity`, or `gain` and `decay`", key="problem")


class Voltage(MapProblem):
    """g = ∇J, where J(u) = ½ Σ γ_i u_i² + λ ‖[c(u)]₊‖²."""

    has_soft_limit = True

    def __init__(self, model: VoltageModel, penalty: float) -> None:
        partition = Partition((1,) * len(model.costs))
        super().__init__(partition, boxes(partition, model.lower, model.upper), model.start)
        self.model = model
        self.steady_from = model.steady_from
        self._penalty = penalty
        self._pull = np.ascontiguousarray(2 * penalty * model.sensitivity.T)

    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        own = self.partition.blocks[agent]
        over = np.maximum(self.model.constraint(view, conditions.step), 0.0)
        return self.model.costs[own] * view[own] + self._pull[own] @ over

    def objective(self, u: Vector, step: int) -> float:
        over = np.maximum(self.model.constraint(u, step), 0.0)
        return self.model.cost(u) + self._penalty * float(over @ over)

    def violation(self, u: Vector, step: int) -> float:
        return self.model.violation(u, step)

    def constants(self) -> Constants:
        model = self.model
        norm = norm_at_most(model.sensitivity)
        lipschitz = float(np.abs(model.costs).max()) + 2 * self._penalty * norm * norm
        at_zero = np.linalg.norm(np.maximum(model.excess, 0.0) @ self._pull.T, axis=1).max()
        reach = float(at_zero) + lipschitz * self.norm_bound()
        steady = self.steady_from == 0
        return Constants(
            block_lipschitz=lipschitz,
            lipschitz=lipschitz,
            map_bound=reach if math.isfinite(reach) else None,
            has_potential=steady,
            monotonicity=float(model.costs.min()),
            why_not="" if steady else "the baseline changes, so no one potential holds",
        )


class VoltageSpec(VoltageModelSpec):
    penalty: NonNegative = Field(description="λ, the weight of the squared overvoltage.")

    def build(self, context: BuildContext) -> Problem:
        return Voltage(self.model(context), self.penalty)

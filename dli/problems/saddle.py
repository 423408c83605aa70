"""Voltage regulation as a saddle point, a map with no potential (the paper's Experiment C)."""

import math

import numpy as np
from pydantic import Field

from dli.graphs.blocks import Partition
from dli.inputs.fields import Positive
from dli.numerics.arrays import Indices, Vector
from dli.numerics.matrix_bounds import norm_at_most
from dli.problems.base import Constants, MapProblem, Problem
from dli.problems.conditions import Conditions
from dli.problems.spec import BuildContext, boxes
from dli.problems.voltage import VoltageModel, VoltageModelSpec


class Saddle(MapProblem):
    """g(u, μ) = (D_γ u + Xᵀμ, −c(u)).

    An agent's block is its own setting, then the multipliers of the buses nearest to it, in bus
    order. `order` lists the coordinates of (u, μ) as they stand in the vector.
    """

    def __init__(self, model: VoltageModel, nearest: Indices, multiplier_max: float) -> None:
        buses, agents = model.sensitivity.shape
        owners = np.concatenate([np.arange(agents), nearest])
        self.model = model
        self.order = order = np.argsort(owners, kind="stable")
        self._settings = np.argsort(order)[:agents]
        partition = Partition(tuple(np.bincount(owners).tolist()))

        def arranged(settings: Vector, multiplier: float) -> Vector:
            return np.concatenate([settings, np.full(buses, multiplier)])[order]

        sets = boxes(partition, arranged(model.lower, 0.0), arranged(model.upper, multiplier_max))
        super().__init__(partition, sets, arranged(model.start, 0.0))
        self.steady_from = model.steady_from
        jacobian = np.block(
            [
                [np.diag(model.costs), model.sensitivity.T],
                [-model.sensitivity, np.zeros((buses, buses))],
            ]
        )
        self._jacobian = jacobian[np.ix_(order, order)]
        self._offsets = np.hstack([np.zeros((len(model.excess), agents)), -model.excess])[:, order]
        self._maps = [(self._jacobian[own], self._offsets[:, own]) for own in partition.blocks]

    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        rows, offsets = self._maps[agent]
        mapped: Vector = rows.dot(view) + offsets[conditions.step % len(offsets)]
        return mapped

    def objective(self, u: Vector, step: int) -> float:
        return self.model.cost(u[self._settings])

    def violation(self, u: Vector, step: int) -> float:
        return self.model.violation(u[self._settings], step)

    def constants(self) -> Constants:
        norm = norm_at_most(self._jacobian)
        reach = norm * self.norm_bound() + float(np.linalg.norm(self._offsets, axis=1).max())
        return Constants(
            block_lipschitz=norm,
            lipschitz=norm,
            map_bound=reach if math.isfinite(reach) else None,
            monotonicity=min(float(self.model.costs.min()), 0.0),
            why_not="a saddle-point map has no potential",
        )


class SaddleSpec(VoltageModelSpec):
    multiplier_max: Positive = Field(description="A cap on each multiplier, to keep U compact.")

    def build(self, context: BuildContext) -> Problem:
        # argmin takes the first of equals, so a tie goes to the earlier agent.
        nearest = context.feeder.hops.argmin(axis=1)
        return Saddle(self.model(context), nearest, self.multiplier_max)

"""Binary demand (the paper's Experiment A)."""

import math

from pydantic import Field

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.inputs.fields import Array, NonNegative
from dli.numerics.arrays import Vector
from dli.problems.base import Constants, Problem
from dli.problems.spec import BuildContext, ProblemSpec
from dli.sets import Binary


class Demand(Problem):
    """On-off units must together have the capacity for a demand, at the least cost."""

    solvers = ("repair",)

    def __init__(
        self, costs: Vector, capacity: Vector, demand: float, penalty: float, start: Vector
    ) -> None:
        super().__init__(Partition((1,) * len(costs)), [Binary()] * len(costs), start)
        self.costs = costs
        self._capacity = capacity
        self._demand = demand
        self._penalty = penalty

    def objective(self, u: Vector, step: int) -> float:
        return float(self.costs @ u) + self._penalty * self.violation(u, step) ** 2

    def violation(self, u: Vector, step: int) -> float:
        shortfall = self._demand - float(self._capacity @ u)
        # Capacities such as 0.1 + 0.7 must meet a demand of 0.8.
        return shortfall if shortfall > 1e-12 * self._demand else 0.0

    def constants(self) -> Constants:
        return Constants(
            move_bound=math.sqrt(len(self.costs)), why_not="the repair rule is discrete"
        )


class DemandSpec(ProblemSpec):
    costs: Array = Field(description="The cost of running each agent's unit.")
    demand: NonNegative = Field(description="The capacity that must be on.")
    capacity: Array = Field(1.0, description="The capacity of each unit.")
    penalty: NonNegative = Field(0.0, description="Weight of the squared shortfall in J.")
    start: Array = Field(0.0, description="Which units are on at first.")

    def build(self, context: BuildContext) -> Problem:
        count = len(context.partition.sizes)
        capacity = context.vector(self.capacity, "capacity", count)
        if capacity.min() <= 0:
            raise InputError(f"must be positive, not {capacity.min():g}", key="problem.capacity")
        costs = context.vector(self.costs, "costs", count)
        start = context.vector(self.start, "start", count)
        return Demand(costs, capacity, self.demand, self.penalty, start)

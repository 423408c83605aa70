"""Binary demand with the paper's repair rule (its Experiment A)."""

import math

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.inputs.fields import Array, NonNegative
from dli.numerics.arrays import Indices, Vector
from dli.problems.base import Problem
from dli.problems.spec import BuildContext, ProblemSpec
from dli.sets import Binary
from dli.updates import AgentRule, Constants, PrivateState


class Demand(Problem):
    """On-off units must together have the capacity for a demand, at the least cost."""

    def __init__(
        self, costs: Vector, capacity: Vector, demand: float, penalty: float, start: Vector
    ) -> None:
        super().__init__(Partition((1,) * len(costs)), [Binary()] * len(costs), start)
        self._costs = costs
        self._capacity = capacity
        self._demand = demand
        self._penalty = penalty
        self.rule = Repair(self, np.argsort(costs, kind="stable"))

    def objective(self, u: Vector, step: int) -> float:
        return float(self._costs @ u) + self._penalty * self.violation(u, step) ** 2

    def violation(self, u: Vector, step: int) -> float:
        shortfall = self._demand - float(self._capacity @ u)
        # Capacities such as 0.1 + 0.7 must meet a demand of 0.8.
        return shortfall if shortfall > 1e-12 * self._demand else 0.0

    def constants(self) -> Constants:
        return Constants(
            move_bound=math.sqrt(len(self._costs)), why_not="the repair rule is discrete"
        )


class Repair(AgentRule):
    """Units switch on, cheapest first, until their capacity meets the demand.

    Each agent ranks the units that it believes to be off, takes as many as cover the shortfall
    that it sees, and switches on if it is among them. None ever switches off.
    """

    def __init__(self, problem: Demand, merit_order: Indices) -> None:
        super().__init__(problem)
        self._shortfall = problem.violation
        self._merit_order = merit_order

    def update(
        self, agent: int, block: Vector, view: Vector, state: PrivateState, step: int, eta: float
    ) -> tuple[Vector, PrivateState]:
        if block[0]:
            return block, state
        believed = view.copy()
        believed[agent] = 0.0
        cheaper = self._merit_order[: np.flatnonzero(self._merit_order == agent)[0]]
        believed[cheaper] = 1.0
        return np.array([float(self._shortfall(believed, step) > 0)]), state

    def check_reach(self) -> None:
        raise InputError("the repair rule counts every unit's capacity; remove it")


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

"""The paper's projected step."""

from collections.abc import Iterable

import numpy as np

from dli.numerics.arrays import Vector
from dli.problems.base import MapProblem, Problem
from dli.problems.conditions import Conditions
from dli.sets.product import Product
from dli.solvers.contract import Context, Exchange, Outcome, State, Traits, require_kind
from dli.solvers.stepping import AgentFailure, BatchedSolver


class ProjectedStep(BatchedSolver):
    """u_i ← proj_{U_i}(u_i − η g_i(replica)).

    The paper's gain and descent results, and `eta: auto`, are about this step on convex sets.
    """

    exchange = Exchange.NEIGHBOURS
    traits = Traits(method="dli", uses_eta=True, has_memory=False, projected_step=True)
    problem: MapProblem

    def __init__(self, problem: Problem) -> None:
        super().__init__(require_kind(problem, MapProblem, "a map g_i for each agent"))
        assert problem.feasible
        self.batches = self.problem.fixed_sets and problem.feasible.vectorised
        self._own_sets: dict[tuple[int, ...], Product] = {}

    def step(self, context: Context, state: State) -> Outcome:
        slope = self.problem.block_map(context.agent, context.replica, context)
        wanted = context.decision - context.settings.eta * slope
        return Outcome(self.problem.project_block(context.agent, wanted, context.step))

    def step_together(
        self,
        agents: tuple[int, ...],
        decisions: Vector,
        replicas: Iterable[Vector],
        conditions: Conditions,
        eta: float,
    ) -> Vector:
        problem = self.problem
        if agents not in self._own_sets:
            sizes = [problem.partition.sizes[agent] for agent in agents]
            self._own_sets[agents] = Product([problem.sets[agent] for agent in agents], sizes)
        slopes: list[Vector] = []
        try:
            for agent, replica in zip(agents, replicas, strict=True):
                slopes.append(problem.block_map(agent, replica, conditions))
        except Exception as error:
            raise AgentFailure(agents[len(slopes)], error) from error
        return self._own_sets[agents].project(decisions - eta * np.concatenate(slopes))

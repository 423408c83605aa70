"""The paper's repair rule for binary demand."""

import numpy as np

from dli.problems.base import Problem
from dli.problems.demand import Demand
from dli.solvers.contract import Context, Outcome, Solver, State, Traits, require_kind


class Repair(Solver):
    """Units switch on, cheapest first, until their capacity meets the demand.

    Each agent ranks the units that it believes to be off, takes as many as cover the shortfall
    that it sees, and switches on if it is among them. None ever switches off.
    """

    traits = Traits(method="dli", has_memory=False)
    problem: Demand

    def __init__(self, problem: Problem) -> None:
        super().__init__(require_kind(problem, Demand, "`kind: demand`"))
        self._merit_order = np.argsort(self.problem.costs, kind="stable")

    def step(self, context: Context, state: State) -> Outcome:
        if context.decision[0]:
            return Outcome(context.decision)
        believed = context.replica.copy()
        believed[context.agent] = 0.0
        cheaper = self._merit_order[: np.flatnonzero(self._merit_order == context.agent)[0]]
        believed[cheaper] = 1.0
        return Outcome(np.array([float(self.problem.violation(believed, context.step) > 0)]))

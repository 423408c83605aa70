"""Blocks that no agent computes: recorded data, or the output of external controllers."""

from dli.errors import InputError
from dli.problems.base import Problem
from dli.solvers.contract import Context, Exchange, Guarantees, Outcome, Solver, State, Traits


class Given(Solver):
    """Passes on the next row of the data. A controller's block stays until it offers another."""

    traits = Traits(method="dli", has_memory=False)

    def __init__(self, problem: Problem) -> None:
        if problem.source == "agents":
            raise InputError("it needs `kind: assemble` or `kind: external`")
        super().__init__(problem)
        self._recorded = problem.source == "data"
        # A controller is promised the whole vector.
        self.exchange = Exchange.NEIGHBOURS if self._recorded else Exchange.ALL

    def step(self, context: Context, state: State) -> Outcome:
        if not self._recorded:
            return Outcome(context.decision)
        own = self.problem.partition.blocks[context.agent]
        return Outcome(self.problem.given(context.step + 1)[own])

    def guarantees(self, exact: bool) -> Guarantees | None:
        return {} if self._recorded else None

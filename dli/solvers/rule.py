"""A user's own update rule."""

from dli.problems.base import Problem
from dli.problems.conditions import Conditions
from dli.problems.definition import RuleProblem
from dli.problems.state import checked_state
from dli.problems.views import View
from dli.solvers.contract import Context, Exchange, Outcome, Solver, State, Traits, require_kind


class UsersRule(Solver):
    """u_i ← proj_{U_i}(update(i, u_i, replica))."""

    exchange = Exchange.NEIGHBOURS
    problem: RuleProblem

    def __init__(self, problem: Problem) -> None:
        super().__init__(require_kind(problem, RuleProblem, "dli.problem(update=...)"))
        takes = self.problem.update.takes
        self.traits = Traits(method="dli", uses_eta="eta" in takes, has_memory="state" in takes)

    def init(self, agent: int) -> State:
        if self.problem.first_state is None:
            return {}
        before_start = Conditions.neutral(0, len(self.problem.sets))
        return checked_state(self.problem.first_state(agent, at=before_start))

    def step(self, context: Context, state: State) -> Outcome:
        problem, agent, eta = self.problem, context.agent, context.settings.eta
        size = len(context.decision)
        arguments = (agent, context.decision, View.of(context.replica, problem.partition))
        if self.traits.has_memory:
            wanted, state = problem.update.vector_and_state(
                size, *arguments, at=context, eta=eta, state=checked_state(state)
            )
        else:
            wanted = problem.update.vector(size, *arguments, at=context, eta=eta)
        return Outcome(problem.sets[agent].project(wanted), state=state)

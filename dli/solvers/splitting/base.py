"""What both forms of the splitting know of a problem, and what they promise."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from dli.problems.coupled import Coupled
from dli.problems.parts import ModelPart, PlayerPart, ProximalPart, SmoothPart
from dli.sets.shared import SharedLimits
from dli.solvers.contract import Context, Guarantees, Solver, State, Traits
from dli.solvers.splitting.local import LocalProblem, Proximal
from dli.solvers.splitting.players import players
from dli.solvers.splitting.scaling import Scale, probe
from dli.solvers.splitting.smooth import Smooth
from dli.solvers.splitting.usage import Usage

# The local solvers aim for this share of the current residual.
ACCURACY = 1e-2


class Splitting(Solver):
    """Solves min Σ f_i(x_i) with x_i in U_i and x in a shared set. See `iteration`."""

    traits = Traits(tolerance=1e-7, contraction=0.1)
    problem: Coupled

    def __init__(self, problem: Coupled) -> None:
        super().__init__(problem)
        self.steady = problem.steady_from is not None
        self.game = isinstance(problem.parts[0], PlayerPart)
        self.locals = _local_problems(problem)
        self.usage = cache(self._usage)

    @property
    def has_steps_per_value(self) -> bool:
        """Whether some agent could use a step size for each value, which only a sum can carry."""
        sizes = zip(self.locals, self.problem.partition.sizes, strict=True)
        return any(size > 1 and local.steps_per_value for local, size in sizes)

    def _usage(self, agent: int) -> Usage | None:
        columns = self._columns
        return None if columns is None else Usage(columns[:, self.problem.partition.blocks[agent]])

    @cached_property
    def _columns(self) -> Any:
        limits = self.problem.limits.nominal()
        return limits.matrix.tocsc() if isinstance(limits, SharedLimits) else None

    def probed(self, context: Context) -> Scale:
        agent, start = context.agent, self.problem.start
        own, limits = self.problem.partition.blocks[agent], self.problem.limits.seen_alone(context)
        room = np.full((3, len(context.decision)), np.inf)
        if (usage := self.usage(agent)) and isinstance(limits, SharedLimits):
            room = usage.room(limits, start, own)
        return probe(self.locals[agent], start[own], room, context)

    def scale(self, context: Context, state: State) -> Scale:
        if all(name in state for name in Scale._fields):
            return Scale(*(state[name] for name in Scale._fields))
        return self.probed(context)

    def guarantees(self, exact: bool) -> Guarantees:
        form = (
            "Douglas-Rachford splitting with Anderson acceleration, which exact replicas allow."
            if exact and self.steady
            else "Plain Douglas-Rachford splitting, which keeps no copy of a multiplier."
        )
        form += " In a step, each agent projects on the shared limits and solves its own problem."
        if not exact:
            form += (
                " Its steps are shortened by the replicas' delay; exact replicas take far fewer."
            )
        return {"update": (True, form), "convergence": self._convergence(exact)}

    def _convergence(self, exact: bool) -> tuple[bool, str]:
        if not self.steady:
            return False, (
                "The problem changes, so the decisions follow its solution by one iteration per "
                "step. Until they catch up, they may violate the shared limits."
            )
        answer = "the variational equilibrium" if self.game else "a solution"
        if exact and not self.game:
            return True, (
                "If the costs are convex and there is a solution, the residual goes to zero once "
                "the step sizes have settled. No constant is needed."
            )
        why = "a game" if self.game else "inexact replicas"
        return False, (
            f"If the costs are convex, every fixed point is {answer}, and the run ends as "
            f"`converged` only there. Convergence is not proven for {why}."
        )


def _local_problems(problem: Coupled) -> list[LocalProblem]:
    if in_game := [part for part in problem.parts if isinstance(part, PlayerPart)]:
        return [*players(in_game, problem.partition, problem.start)]
    local_problems: list[LocalProblem] = []
    for part, size in zip(problem.parts, problem.partition.sizes, strict=True):
        match part:
            case SmoothPart():
                local_problems.append(Smooth(part))
            case ProximalPart():
                local_problems.append(Proximal(part))
            case ModelPart():
                from dli.solvers.splitting.modelled import Modelled

                local_problems.append(Modelled(part, size))
    return local_problems

"""Douglas-Rachford splitting, for private costs under hard shared limits: which form runs."""

from dli.problems.base import Problem
from dli.problems.coupled import Coupled
from dli.sets.shared import Agreement, SharedLimits
from dli.solvers.contract import Solver, require_kind
from dli.solvers.splitting.replicated import Replicated
from dli.solvers.splitting.summed import Summed


def splitting(problem: Problem) -> Solver:
    """On one sum per step, unless the problem needs whole vectors."""
    coupled = require_kind(problem, Coupled, "shared limits, or a consensus")
    whole, limits = Replicated(coupled), coupled.limits.nominal()
    linear = isinstance(limits, SharedLimits | Agreement) and not coupled.reading_sizes
    linear = linear and not coupled.total
    return Summed(coupled) if linear and whole.steady and not whole.game else whole

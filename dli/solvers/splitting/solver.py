"""Douglas-Rachford splitting, for private costs under hard shared limits: which form runs."""

from dli.problems.base import Problem
from dli.problems.coupled import Coupled
from dli.sets.shared import Agreement, SharedLimits
from dli.solvers.contract import Solver, require_kind
from dli.solvers.splitting.replicated import Replicated
from dli.solvers.splitting.summed import Summed


def splitting(problem: Problem) -> Solver:
    """On one sum per step, unless the problem needs whole vectors or they are shorter."""
    coupled = require_kind(problem, Coupled, "shared limits, or a consensus")
    whole, limits = Replicated(coupled), coupled.limits.nominal()
    if whole.game or not whole.steady or not isinstance(limits, SharedLimits | Agreement):
        return whole
    if coupled.reading_sizes:
        return whole
    # Only a sum can carry a step size for each value.
    sizes = zip(whole.locals, coupled.partition.sizes, strict=True)
    one_step_each = all(size == 1 or not local.steps_per_value for local, size in sizes)
    tall = isinstance(limits, SharedLimits) and len(limits.lower) > coupled.partition.dimension
    return whole if tall and one_step_each else Summed(coupled)

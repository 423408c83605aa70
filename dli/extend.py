"""The names that a package needs to add a solver or a problem kind. See docs/extending.md."""

from dli.problems.base import Problem
from dli.problems.spec import BuildContext, ProblemSpec
from dli.solvers.contract import Context, Exchange, Outcome, Progress, Solver, Traits

__all__ = [
    "BuildContext",
    "Context",
    "Exchange",
    "Outcome",
    "Problem",
    "ProblemSpec",
    "Progress",
    "Solver",
    "Traits",
]

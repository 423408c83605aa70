"""How an agent moves. A new solver is a subclass of `Solver` and an entry in `SOLVERS`."""

from collections.abc import Callable

from dli.plugins import Registry
from dli.problems.base import Problem
from dli.solvers.contract import Solver

SOLVERS: Registry[Callable[[Problem], Solver]] = Registry(
    "dli.solvers",
    {
        "projected": "dli.solvers.projected:ProjectedStep",
        "interior": "dli.solvers.interior.solver:Interior",
        "splitting": "dli.solvers.splitting.solver:splitting",
        "rule": "dli.solvers.rule:UsersRule",
        "repair": "dli.solvers.repair:Repair",
        "given": "dli.solvers.given:Given",
    },
)

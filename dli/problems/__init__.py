"""What the agents want. A new kind is a `ProblemSpec` and an entry in `KINDS`."""

from dli.plugins import Registry
from dli.problems.base import Constants, Problem
from dli.problems.spec import BuildContext, ProblemSpec

KINDS: Registry[type[ProblemSpec]] = Registry(
    "dli.problems",
    {
        "assemble": "dli.problems.supplied:AssembleSpec",
        "affine": "dli.problems.affine:AffineSpec",
        "demand": "dli.problems.demand:DemandSpec",
        "voltage": "dli.problems.voltage:VoltageSpec",
        "voltage_saddle": "dli.problems.saddle:SaddleSpec",
        "external": "dli.problems.supplied:ExternalSpec",
        "game": "dli.problems.game:GameSpec",
        "python": "dli.problems.python:PythonSpec",
    },
)

__all__ = ["KINDS", "BuildContext", "Constants", "Problem", "ProblemSpec"]

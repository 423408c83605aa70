"""What the agents want. A new kind is a `ProblemSpec` and a line in `KINDS`."""

from importlib import import_module

from dli.problems.base import Problem
from dli.problems.spec import BuildContext, ProblemSpec
from dli.updates import Constants

# Named rather than imported, so that an agent loads only the kind that it runs.
KINDS = {
    "assemble": "dli.problems.supplied:AssembleSpec",
    "affine": "dli.problems.affine:AffineSpec",
    "demand": "dli.problems.demand:DemandSpec",
    "voltage": "dli.problems.voltage:VoltageSpec",
    "voltage_saddle": "dli.problems.saddle:SaddleSpec",
    "external": "dli.problems.supplied:ExternalSpec",
    "game": "dli.problems.game:GameSpec",
    "python": "dli.problems.python:PythonSpec",
    "inverters": "dli.grid.problems.spec:InvertersSpec",
}


def spec_of(kind: str) -> type[ProblemSpec]:
    module, name = KINDS[kind].split(":")
    spec: type[ProblemSpec] = getattr(import_module(module), name)
    return spec


__all__ = ["KINDS", "BuildContext", "Constants", "Problem", "ProblemSpec", "spec_of"]

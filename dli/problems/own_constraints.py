"""The nearest decision that meets an agent's own constraints."""

import warnings

import numpy as np

from dli.errors import SolverFailure
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.models import is_nonlinear, read_model
from dli.problems.parts import ModelPart, Part, ProximalPart

# As t goes to zero, a proximal map tends to the projection on the cost's domain.
_SHORT_STEP = 1e-12


def nearest_feasible(
    part: Part, point: Vector, conditions: Conditions, fallback: Vector | None = None
) -> Vector:
    """Raises SolverFailure if the agent's model has no feasible decision.

    Of a nonlinear model, no point but the `fallback` is known to be feasible.
    """
    if isinstance(part, ProximalPart):
        return part.prox(point, _SHORT_STEP, conditions)
    if not isinstance(part, ModelPart):
        return part.feasible.project(point)
    if is_nonlinear(stated := part.model(conditions)):
        return point if fallback is None else fallback
    import cvxpy as cp

    model = read_model(stated, len(point))
    distance = cp.Minimize(cp.norm(model.decision - point))
    problem = cp.Problem(distance, [*model.constraints, *model.cost.domain])
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, max_threads=1)
    except cp.SolverError:
        raise SolverFailure("the solver fails on the agent's own constraints") from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverFailure(f"the solver reports {problem.status} for the agent's own model")
    return np.array(model.decision.value, np.float64)

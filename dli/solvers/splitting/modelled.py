"""The proximal map of a cost and constraints that are stated in cvxpy."""

import warnings
from typing import Any

import numpy as np

from dli.problems.conditions import Conditions
from dli.problems.parts import ModelPart
from dli.solvers.contract import SolverFailure
from dli.solvers.splitting.local import Answer, LocalProblem, Request

# The splitting can be no more accurate than its local answers, so first ask for all digits.
_TOLERANCES = (1e-13, 1e-10, 1e-8)


class Modelled(LocalProblem):
    """No solve is warm-started, so an answer never depends on the solves before it."""

    def __init__(self, part: ModelPart, size: int) -> None:
        self._part, self._size = part, size
        self._built: _ProximalProblem | None = None
        self._built_for: Conditions | None = None

    def prox(self, request: Request) -> Answer:
        conditions = request.conditions
        if self._built is None or not (self._part.constant or self._built_for is conditions):
            self._built = _ProximalProblem(self._part.model(conditions), self._size)
            self._built_for = conditions
        return self._built.solve(request)


class _ProximalProblem:
    def __init__(self, model: Any, size: int) -> None:
        import cvxpy as cp

        if not (isinstance(model, tuple | list) and len(model) == 3):
            raise TypeError(
                f"model(i) returned {model!r:.60}; return (variable, cost, constraints)"
            )
        variable, cost, constraints = model
        if not isinstance(variable, cp.Expression):
            raise TypeError(f"model(i) returned {variable!r:.60} in place of a cvxpy variable")
        if variable.size != size:
            raise ValueError(
                f"the variable of model(i) has {variable.size} values, and the agent's block "
                f"{size}; give the problem `sizes` (`size` in dli.consensus)"
            )
        if isinstance(cost, cp.Minimize | cp.Maximize):
            cost = cost.expr if isinstance(cost, cp.Minimize) else -cost.expr
        self._x, self._cost = cp.vec(variable, order="C"), cp.sum(cost)
        # Written as ‖w x − w v‖² with w² = 1/2t, which stays small near the answer.
        self._weight, self._target = cp.Parameter(nonneg=True), cp.Parameter(size)
        distance = cp.sum_squares(self._weight * self._x - self._target)
        self._problem = cp.Problem(cp.Minimize(self._cost + distance), list(constraints or ()))
        if not self._problem.is_dcp() or self._problem.is_mixed_integer():
            raise ValueError("model(i) is not convex by cvxpy's rules, or has integer variables")

    def solve(self, request: Request) -> Answer:
        import cvxpy as cp

        weight = (2 * request.t) ** -0.5
        self._weight.value, self._target.value = weight, weight * request.v
        for tolerance in _TOLERANCES:
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            # Clarabel calls a result "inaccurate" if it meets only these.
            options |= {f"reduced_{name}": 100 * tolerance for name in options}
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._problem.solve(cp.CLARABEL, warm_start=False, max_threads=1, **options)
                status = self._problem.status
            except cp.SolverError:
                status = "a numerical failure"
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return Answer(
                    np.array(self._x.value, np.float64), request.v, float(self._cost.value)
                )
        raise SolverFailure(f"the solver reports {status} for the agent's own model")

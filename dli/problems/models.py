"""Reads and checks what a user's `model(i)` returns, for every solver."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Model:
    """A convex cvxpy model in real variables."""

    # An affine expression with one dimension. A matrix is flattened row by row.
    decision: Any
    # A scalar expression, to be minimised.
    cost: Any
    constraints: list[Any]


def is_nonlinear(stated: Any) -> bool:
    """Whether `model(i)` has returned a CasADi `(decision, opti)`."""
    pair = isinstance(stated, tuple | list) and len(stated) == 2
    return pair and type(stated[1]).__module__.startswith("casadi")


def read_model(stated: Any, size: int | None = None) -> Model:
    """Checks `(decision, cost, constraints)`, and that the decision has `size` values if given.

    Raises TypeError or ValueError for a model that a solver would have to change to solve it.
    """
    if is_nonlinear(stated):
        raise ValueError(
            "a CasADi model needs `control.solver: interior`, and so a barrier and either a "
            "problem that does not change or control.iterations"
        )
    import cvxpy as cp

    if not (isinstance(stated, tuple | list) and len(stated) == 3):
        raise TypeError(f"model(i) returned {stated!r:.60}; return (variable, cost, constraints)")
    decision, cost, constraints = stated
    if not isinstance(decision, cp.Expression):
        raise TypeError(f"model(i) returned {decision!r:.60} in place of a cvxpy variable")
    if size is not None and decision.size != size:
        raise ValueError(
            f"the variable of model(i) has {decision.size} values, and the agent's block "
            f"{size}; give the problem `sizes` (`size` in dli.consensus)"
        )
    if not decision.is_affine():
        raise ValueError(f"the decision of model(i), {decision!s:.60}, is not affine")
    if isinstance(cost, cp.Minimize | cp.Maximize):
        cost = cost.expr if isinstance(cost, cp.Minimize) else -cost.expr
    if not (isinstance(cost, cp.Expression) and cost.shape == ()):
        cost = cp.sum(cost if isinstance(cost, cp.Expression | list) else cp.Constant(cost))
    model = Model(
        decision if decision.ndim == 1 else cp.vec(decision, order="C"),
        cost,
        list(constraints or ()),
    )
    _require_real_and_convex(model)
    return model


def _require_real_and_convex(model: Model) -> None:
    import cvxpy as cp

    parts = [model.decision, model.cost, *model.constraints]
    for part in model.constraints:
        if not isinstance(part, cp.Constraint | bool):
            raise TypeError(f"model(i) returned {part!r:.60} in place of a cvxpy constraint")
        if isinstance(part, cp.FiniteSet):
            raise ValueError("model(i) uses cp.FiniteSet, which needs integer variables")
    parts = [part for part in parts if not isinstance(part, bool)]
    variables = [variable for part in parts for variable in part.variables()]
    data = [leaf for part in parts for leaf in (*part.constants(), *part.parameters())]
    if any(leaf.is_complex() for leaf in (*variables, *data)):
        raise ValueError(
            "model(i) has complex variables or expressions; state the real and imaginary parts "
            "as real variables"
        )
    for variable in variables:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(f"model(i) has integer variables, such as {variable.name()}")
    if not (model.cost.is_convex() and all(part.is_dcp() for part in parts)):
        raise ValueError("model(i) is not convex by cvxpy's rules")

"""A convex cost and convex constraints on the total w = Σ A_i x_i, which all agents know."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dli.errors import InputError, Unsolvable, describe
from dli.numerics.arrays import Vector
from dli.problems.calls import Call
from dli.problems.conditions import Conditions
from dli.problems.conic import Programme, compile_model
from dli.problems.models import Model, read_model


class TotalCost:
    """`programme(conditions)` has the rows `rows` of w as its decision."""

    def __init__(self, programme: Callable[[Conditions], Programme], rows: Any) -> None:
        self.programme, self.rows = programme, np.asarray(rows)

    def violation(self, w: Vector, conditions: Conditions) -> float:
        return 0.0

    def fixed_at(self, conditions: Conditions) -> "TotalCost":
        return TotalCost(lambda _: self.programme(conditions), self.rows)


class StatedTotal(TotalCost):
    """From the user's `total(w)`. Raises InputError for one that is not convex."""

    def __init__(self, function: Call, size: int, agents: int) -> None:
        super().__init__(lambda at: self._built(at)[1], range(size))
        self._function = function
        self._last: tuple[int, Model, Programme] | None = None
        try:
            self.has_constraints = bool(self._built(Conditions.neutral(0, agents))[0].constraints)
        except Unsolvable as error:
            raise InputError(str(error)) from error

    def violation(self, w: Vector, conditions: Conditions) -> float:
        """Of the constraints that have no variable but w."""
        model = self._built(conditions)[0]
        model.decision.value = w
        own = (each for each in model.constraints if len(each.variables()) == 1)
        own = (each for each in own if each.variables()[0] is model.decision)
        return max((float(np.max(each.violation())) for each in own), default=0.0)

    def _built(self, at: Conditions) -> tuple[Model, Programme]:
        import cvxpy as cp

        step = at.step if self._function.takes else 0
        if self._last is None or self._last[0] != step:
            w = cp.Variable(len(self.rows), name="w")
            try:
                stated = self._function(w, at=at)
                if not (isinstance(stated, tuple | list) and len(stated) == 2):
                    raise TypeError(f"it returned {stated!r:.60}; return (cost, constraints)")
                model = read_model((w, *stated))
                self._last = step, model, compile_model(model)
            except Exception as error:
                cause = describe(error).replace("model(i)", "it")
                raise Unsolvable(f"{self._function.name} failed at step {step}: {cause}") from error
        return self._last[1:]

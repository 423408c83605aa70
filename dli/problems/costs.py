"""Block maps from costs and constraints, with derivatives by differences where none are given."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.problems.calls import AGENT_OFFERS, Call, Function
from dli.problems.conditions import Conditions
from dli.problems.definition import Definition, Owner, ProblemOptions, define
from dli.problems.differences import differences
from dli.sets.parameters import at_least_zero


@dataclass(frozen=True)
class AgentCost:
    """f_i(u), and perhaps its gradient in agent i's own block."""

    value: Call
    gradient: Call | None

    @property
    def varies(self) -> bool:
        return "step" in (self.gradient or self.value).takes

    def total(self, u: Vector, at: Conditions) -> float:
        return sum(self.value.number(agent, u, at=at) for agent in range(len(at.ages)))

    def slope(self, owner: Owner, view: Vector, at: Conditions) -> Vector:
        """∇_{u_i} f_i(view)."""
        if self.gradient:
            return self.gradient.vector(owner.size, owner.agent, view, at=at)
        return differences(
            lambda u: self.value.as_computed(1, owner.agent, u, at=at), owner, view
        ).ravel()


@dataclass(frozen=True)
class Penalty:
    """ρ ‖[c(u)]₊‖²."""

    constraints: Call
    jacobian: Call | None
    weight: float

    @property
    def varies(self) -> bool:
        return any(call and "step" in call.takes for call in (self.constraints, self.jacobian))

    def excess(self, u: Vector, at: Conditions) -> Vector:
        return np.maximum(self.constraints.vector(None, u, at=at), 0.0)

    def value(self, u: Vector, at: Conditions) -> float:
        return self.weight * float(np.square(self.excess(u, at)).sum())

    def slope(self, owner: Owner, view: Vector, at: Conditions) -> Vector:
        excess = self.excess(view, at)
        if not excess.any():
            return np.zeros(owner.size)
        if self.jacobian:
            own = self.jacobian.matrix((len(excess), len(view)), view, at=at)[:, owner.block]
        else:
            # Of c and not of the penalty, whose kink would spoil a difference.
            own = differences(lambda u: self.constraints.as_computed(None, u, at=at), owner, view)
        pull: Vector = (own * excess[:, np.newaxis]).sum(axis=0)
        return 2 * self.weight * pull


def penalised(
    cost: Function,
    constraints: Function | None = None,
    penalty: float | None = None,
    *,
    gradient: Function | None = None,
    jacobian: Function | None = None,
    **options: Unpack[ProblemOptions],
) -> Definition:
    """The problem with g_i = ∇_{u_i} f_i + ρ ∇_{u_i} ‖[c(u)]₊‖², where ρ is `penalty`.

    `cost(i, u)` is f_i(u), and `constraints(u)` is c(u), which should be at most 0.
    `gradient(i, u)` is ∇_{u_i} f_i, and `jacobian(u)` is c's, one row per constraint; central
    differences replace a missing one. By default the run records Σ f_i + ρ ‖[c]₊‖² as the
    objective, and max [c]₊ as the violation.
    The other keywords are those of `dli.problem`.
    """
    if (constraints is None) != (penalty is None) or (jacobian is not None and constraints is None):
        raise InputError("dli.penalised takes `constraints` and their `penalty` together")
    costs = AgentCost(Call(cost, "cost(i, u)", AGENT_OFFERS), _optional(gradient, "gradient(i, u)"))
    calls = [costs.value, costs.gradient]
    # The record is worked out where no agent's measurements are at hand.
    recorded = not costs.value.needs_plant
    if constraints is None or penalty is None:
        total = costs.total if recorded else None
        return define(costs.slope, options, calls, varies=costs.varies, default_objective=total)
    term = Penalty(
        Call(constraints, "constraints(u)", AGENT_OFFERS),
        _optional(jacobian, "jacobian(u)"),
        at_least_zero(penalty, "`penalty`"),
    )

    def violation(u: Vector, at: Conditions) -> float:
        return float(term.excess(u, at).max(initial=0.0))

    def objective(u: Vector, at: Conditions) -> float:
        return costs.total(u, at) + term.value(u, at)

    return define(
        lambda owner, view, at: costs.slope(owner, view, at) + term.slope(owner, view, at),
        options,
        [*calls, term.constraints, term.jacobian],
        varies=costs.varies or term.varies,
        default_objective=objective if recorded and not term.constraints.needs_plant else None,
        default_violation=None if term.constraints.needs_plant else violation,
    )


def _optional(function: Function | None, role: str) -> Call | None:
    return None if function is None else Call(function, role, AGENT_OFFERS)

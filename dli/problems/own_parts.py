"""An agent's own part of a coupled problem, from the functions that a user gives."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.problems.calls import AGENT_OFFERS, Call, Function
from dli.problems.conditions import Conditions
from dli.problems.definition import Owner
from dli.problems.differences import differences
from dli.problems.parts import ModelPart, Part, ProximalPart, SmoothPart
from dli.sets import FeasibleSet


@dataclass(frozen=True)
class OwnParts:
    """The functions that state every agent's part, in one of three ways."""

    cost: Call | None
    gradient: Call | None
    prox: Call | None
    model: Call | None

    @classmethod
    def of(
        cls,
        cost: Function | None,
        gradient: Function | None,
        prox: Function | None,
        model: Function | None,
        has_sets: bool,
    ) -> "OwnParts":
        if cost is None and prox is None and model is None:
            raise InputError("give each agent's part as `cost`, `prox` or `model`")
        if model is not None and (cost or prox or gradient or has_sets):
            raise InputError("`model` states the cost and the constraints; give nothing beside it")
        if prox is not None and (gradient or has_sets):
            raise InputError("`prox` must keep to the agent's set; give no `sets` or `gradient`")
        if model is not None and not (find_spec("cvxpy") or find_spec("casadi")):
            raise InputError("`model` needs cvxpy; install dli with its extra, as in '.[cvxpy]'")
        roles = ("cost(i, x)", "gradient(i, x)", "prox(i, v, t)", "model(i)")
        functions = zip((cost, gradient, prox, model), roles, strict=True)
        return cls(*(None if f is None else Call(f, role, AGENT_OFFERS) for f, role in functions))

    @property
    def calls(self) -> list[Call]:
        return list(filter(None, vars(self).values()))

    @property
    def takes(self) -> set[str]:
        """Which of `step` and `measured` the parts depend on."""
        return {name for call in self.calls for name in call.takes}

    @property
    def uses_ages(self) -> bool:
        return any(call.about_ages for call in self.calls)

    def size_of_model(self, agents: int) -> int | None:
        """The size of the first agent's decision, if it has a model that can be built here."""
        if self.model is None or self.model.needs_plant:
            return None
        # What is wrong with a model is reported by its own agent, in its first step.
        with suppress(Exception):
            decision = self.model(0, at=Conditions.neutral(0, agents))[0]
            return math.prod(decision.shape) or None
        return None

    def for_agent(self, agent: int, size: int, feasible: FeasibleSet) -> Part:
        constant, owner = not (self.takes or self.uses_ages), Owner(agent, slice(0, size), feasible)
        if model := self.model:
            return ModelPart(lambda at: model(agent, at=at), constant)

        def cost(x: Vector, at: Conditions) -> float:
            assert self.cost
            return self.cost.number(agent, x, at=at)

        def gradient(x: Vector, at: Conditions) -> Vector:
            if self.gradient:
                return self.gradient.vector(size, agent, x, at=at)
            assert self.cost
            return differences(partial(self.cost.as_computed, 1, agent, at=at), owner, x).ravel()

        if prox := self.prox:
            recorded = cost if self.cost else None
            return ProximalPart(lambda v, t, at: prox.vector(size, agent, v, t, at=at), recorded)
        return SmoothPart(cost, gradient, feasible, constant)

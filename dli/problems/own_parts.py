"""An agent's own part of a coupled problem, from the functions that a user gives."""

import math
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.problems.calls import AGENT_OFFERS, Call, Function
from dli.problems.definition import Owner
from dli.problems.differences import differences
from dli.sets import FeasibleSet
from dli.solvers.splitting.local import Answer, LocalProblem, Request, Situation
from dli.solvers.splitting.modelled import Modelled
from dli.solvers.splitting.smooth import Smooth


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
        if model is not None and not find_spec("cvxpy"):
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

    def for_agent(self, agent: int, size: int, feasible: FeasibleSet) -> LocalProblem:
        if model := self.model:
            return Modelled(lambda now: model(agent, step=now.step), size, not self.takes)
        if self.prox:
            return _Proximal(agent, self.prox, self.cost)
        assert self.cost
        cost, owner = self.cost, Owner(agent, slice(0, size), feasible)

        def gradient(x: Vector, now: Situation) -> Vector:
            if self.gradient:
                return self.gradient.vector(size, agent, x, step=now.step)
            value = partial(cost.as_computed, 1, agent, step=now.step)
            return differences(value, owner, x).ravel()

        return Smooth(
            lambda x, now: cost.number(agent, x, step=now.step), gradient, feasible, not self.takes
        )


class _Proximal(LocalProblem):
    """The user's own proximal map. A `cost` beside it is only for the record."""

    def __init__(self, agent: int, prox: Call, cost: Call | None) -> None:
        self._agent, self._prox, self._cost = agent, prox, cost

    def prox(self, request: Request) -> Answer:
        step = request.situation.step
        x = self._prox.vector(len(request.v), self._agent, request.v, request.t, step=step)
        cost = self._cost.number(self._agent, x, step=step) if self._cost else math.nan
        return Answer(x, request.v, cost)

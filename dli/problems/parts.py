"""The ways to state one agent's cost f_i and set U_i. Only that agent calls their functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.sets import FeasibleSet


@dataclass(frozen=True)
class SmoothPart:
    """A smooth convex cost of the agent's own decision, on a convex set."""

    cost: Callable[[Vector, Conditions], float]
    gradient: Callable[[Vector, Conditions], Vector]
    feasible: FeasibleSet
    # Whether the cost is the same under all conditions.
    constant: bool


@dataclass(frozen=True)
class ProximalPart:
    """`prox(v, t, conditions)` minimises f_i(x) + ‖x − v‖² / 2t over U_i."""

    prox: Callable[[Vector, float, Conditions], Vector]
    # Only for the record.
    cost: Callable[[Vector, Conditions], float] | None
    # A t that suits the cost, where one is known.
    step_size: float | None = None


@dataclass(frozen=True)
class ModelPart:
    """`model(conditions)` gives a cvxpy (decision, cost, constraints)."""

    model: Callable[[Conditions], Any]
    # Whether the model is the same under all conditions.
    constant: bool


@dataclass(frozen=True)
class PlayerPart:
    """A smooth cost of the whole vector, and its gradient in the player's own block."""

    cost: Callable[[Vector, Conditions], float]
    gradient: Callable[[Vector, Conditions], Vector]
    feasible: FeasibleSet


Part: TypeAlias = SmoothPart | ProximalPart | ModelPart | PlayerPart


def bound_to(part: Part, conditions: Callable[[], Conditions]) -> Part:
    """The part as a constant one, whose functions always get these conditions."""

    def bound(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: function(*arguments[:-1], conditions())

    changes: dict[str, Any] = {
        name: bound(each) for name, each in vars(part).items() if callable(each)
    }
    if isinstance(part, SmoothPart | ModelPart):
        changes["constant"] = True
    return replace(part, **changes)

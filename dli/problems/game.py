"""Nash equilibrium seeking: each player descends its own cost, and knows no other's."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.inputs.fields import Array, Count, Finite, Name, NonNegative, Positive, Section
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.problems.calls import AGENT_OFFERS, Call, Function
from dli.problems.conditions import Conditions
from dli.problems.costs import AgentCost
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.definition import Definition, Owner, ProblemOptions, define
from dli.problems.entries import Code, Params, blaming_code, split_entry
from dli.problems.parts import PlayerPart
from dli.problems.spec import BuildContext, ProblemSpec
from dli.problems.usage import (
    LIMITS,
    count_rows,
    limit_values,
    read_usage,
    require_limits,
    shared_limits,
)
from dli.problems.views import View
from dli.sets import Box, BudgetBox, FeasibleSet
from dli.sets.shared import SharedLimits


def game(
    cost: Function,
    *,
    gradient: Function | None = None,
    usage: ArrayLike | Sequence[ArrayLike] | None = None,
    at_most: ArrayLike | None = None,
    at_least: ArrayLike | None = None,
    equal_to: ArrayLike | None = None,
    **options: Unpack[ProblemOptions],
) -> Definition:
    """The game in which player i minimises `cost(i, u)` over its own block of the vector u.

    >>> dli.game(lambda i, u: u[i] * (u.sum() - 10 + i), sets=[dli.sets.Box(0, 5)] * 3)

    `gradient(i, u)` is the cost's gradient in that block. The shared limits are optional, and as
    in `dli.coupled`. The other keywords are those of `dli.problem`.
    """
    slope = None if gradient is None else Call(gradient, "gradient(i, u)", AGENT_OFFERS)
    stated = zip(LIMITS, (at_least, at_most, equal_to), strict=True)
    limits = {name: value for name, value in stated if value is not None}
    return _Game(AgentCost(Call(cost, "cost(i, u)", AGENT_OFFERS), slope), options, usage, limits)


class _Game(Definition):
    """`costs` has one for all players, or one for each: None for a private cost kept elsewhere."""

    def __init__(
        self,
        costs: AgentCost | tuple[AgentCost | None, ...],
        options: ProblemOptions,
        usage: Any,
        limits: Mapping[str, Any],
        private: bool = False,
    ) -> None:
        if usage is not None or limits:
            require_limits(list(limits))
        self._costs, self._usage = costs, deepcopy(usage)
        self._limits = {name: limit_values(value, name) for name, value in limits.items()}
        known = list(filter(None, costs)) if isinstance(costs, tuple) else [costs]
        calls = [call for cost in known for call in (cost.value, cost.gradient)]
        self._maps = define(self._slope, options, calls, varies=any(c.varies for c in known))
        # A host that lacks a private cost cannot tell what that takes.
        self._uses_ages = private or any(call and call.about_ages for call in calls)

    @property
    def agent_ids(self) -> tuple[str, ...] | None:
        return self._maps.agent_ids

    def bound_to(self, context: BuildContext) -> Problem:
        # Nor can it tell whether that cost takes measurements.
        maps = replace(self._maps, varies=self._maps.varies or context.has_plant)
        problem = maps.bound_to(context)
        partition = problem.partition
        owners = map(Owner, range(len(problem.sets)), partition.blocks, problem.sets)
        coupled = Coupled(
            partition,
            [self._part(owner, partition) for owner in owners],
            Coupling(self._shared(partition)),
            steady=not maps.varies,
            uses_ages=self._uses_ages,
            start=problem.start,
        )
        if self._limits:
            return coupled
        if problem.convex:
            problem.without_eta = coupled
        return problem

    def _shared(self, partition: Partition) -> SharedLimits:
        from scipy.sparse import csr_array

        if not self._limits:
            return shared_limits(csr_array((1, partition.dimension)), {})
        usage = read_usage(self._usage, partition.sizes, count_rows(self._limits))
        return shared_limits(usage.side_by_side(), self._limits)

    def _part(self, owner: Owner, partition: Partition) -> PlayerPart:
        def cost(u: Vector, at: Conditions) -> float:
            return self._cost(owner.agent).value.number(owner.agent, View.of(u, partition), at=at)

        return PlayerPart(
            cost, lambda u, at: self._slope(owner, View.of(u, partition), at), owner.set
        )

    def _slope(self, owner: Owner, view: Vector, at: Conditions) -> Vector:
        return self._cost(owner.agent).slope(owner, view, at)

    def _cost(self, player: int) -> AgentCost:
        cost = self._costs[player] if isinstance(self._costs, tuple) else self._costs
        if cost is None:
            raise LookupError(f"this host lacks the cost named in problem.players.{player}.cost")
        return cost


class PlayerSpec(Section):
    id: Name
    size: Count = Field(1, description="Values in its block.")
    lower: Array = Field(-math.inf, description="Lower bound of each value.")
    upper: Array = Field(math.inf, description="Upper bound of each value.")
    budget: Finite | None = Field(None, description="The most that its values may add up to.")
    start: Array = Field(0.0, description="Its first block.")
    cost: str | None = Field(None, description="FILE.py:FUNCTION, called as (i, u, **params).")
    gradient: str | None = Field(
        None, description="The same for the cost's gradient in the player's own block."
    )
    params: Params = Field({}, description="Keyword arguments of `cost` and `gradient`.")


class GameSpec(ProblemSpec):
    runs_user_code = True

    players: list[PlayerSpec] = Field(min_length=2, description="The players, who are the agents.")
    private: bool = Field(False, description="Each host holds only its own players' costs.")
    lipschitz: Positive | None = Field(
        None, description="A Lipschitz constant of the stacked gradients."
    )
    monotonicity: NonNegative | None = Field(None, description="Their strong monotonicity, m.")
    files: list[str] = Field([], description="Other files that the costs need during a run.")
    usage: Array | None = Field(None, description="A_i, for each player or one for all.")
    at_least: Array | None = Field(None, description="Shared lower limits on Σ A_i x_i.")
    at_most: Array | None = Field(None, description="Shared upper limits on it.")
    equal_to: Array | None = Field(None, description="The values that it must have.")

    def build(self, context: BuildContext) -> Problem:
        code = Code(context.sources)
        code.declare(self.files, "problem.files")
        costs = [self._cost(at, code, context) for at in range(len(self.players))]
        sets, starts = zip(*(self._block(at, context) for at in range(len(costs))), strict=True)
        budgets = [player.budget for player in self.players]
        params = [player.params for player in self.players]
        shared = Code(context.sources).digest(budgets)
        digest = shared if self.private else code.digest(budgets, params)
        context.sources.digests |= dict.fromkeys(("problem.players", "problem.files"), digest)

        options = ProblemOptions(
            ids=[player.id for player in self.players],
            sizes=[player.size for player in self.players],
            sets=sets,
            start=np.concatenate(starts),
            lipschitz=self.lipschitz,
            monotonicity=self.monotonicity,
        )
        usage, limits = self._limits(context)
        with blaming_code("problem"):
            return _Game(tuple(costs), options, usage, limits, self.private).bound_to(context)

    def _limits(self, context: BuildContext) -> tuple[Any, dict[str, Any]]:
        stated = [name for name in LIMITS if getattr(self, name) is not None]
        read, given = context.sources.any_shape, self.usage
        values = {n: read(getattr(self, n), f"problem.{n}", finite=False).squeeze() for n in stated}
        if isinstance(given, list):
            # The entries may differ in shape, and each has a digest of its own.
            context.sources.digests["problem.usage"] = ""
            given = [read(entry, f"problem.usage.{at}") for at, entry in enumerate(given)]
        elif given is not None:
            given = read(given, "problem.usage")
        return given, values

    def agent_ids(self, problem: Problem) -> tuple[str, ...]:
        return tuple(player.id for player in self.players)

    def _cost(self, at: int, code: Code, context: BuildContext) -> AgentCost | None:
        """None for a private cost that is kept elsewhere."""
        player, key = self.players[at], f"problem.players.{at}"
        if player.cost is None:
            if self.private:
                return None
            raise InputError("is missing; add it, as in firm.py:cost", key=f"{key}.cost")
        file, _ = split_entry(player.cost, f"{key}.cost")
        if self.private and not (context.sources.folder / file).exists():
            return None

        def call(entry: str, role: str) -> Call:
            function = code.function(entry, f"{key}.{role}")
            with code.running(f"{key}.{role}"):
                return Call(function, f"{role}(i, u)", AGENT_OFFERS, deepcopy(player.params))

        value = call(player.cost, "cost")
        return AgentCost(value, call(player.gradient, "gradient") if player.gradient else None)

    def _block(self, at: int, context: BuildContext) -> tuple[FeasibleSet, Vector]:
        player, name = self.players[at], f"players.{at}"
        lower = context.vector(player.lower, f"{name}.lower", player.size, finite=False)
        upper = context.vector(player.upper, f"{name}.upper", player.size, finite=False)
        start = context.vector(player.start, f"{name}.start", player.size)
        with blaming_code(f"problem.{name}"):
            if player.budget is None:
                return Box(lower, upper), start
            return BudgetBox(lower, upper, player.budget), start

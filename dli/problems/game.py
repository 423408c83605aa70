"""Nash equilibrium seeking: each player descends its own cost, and knows no other's."""

import math
from copy import deepcopy

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.inputs.fields import Array, Count, Finite, Name, NonNegative, Positive, Section
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.problems.calls import AGENT_OFFERS, Call, require_plant
from dli.problems.conditions import Conditions
from dli.problems.costs import AgentCost
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.definition import Owner, ProblemOptions, define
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

        def cost_of(player: int) -> AgentCost:
            if (cost := costs[player]) is None:
                raise LookupError(
                    f"this host lacks the cost named in problem.players.{player}.cost"
                )
            return cost

        def block_map(owner: Owner, view: Vector, at: Conditions) -> Vector:
            return cost_of(owner.agent).slope(owner, view, at)

        options = ProblemOptions(
            ids=[player.id for player in self.players],
            sizes=[player.size for player in self.players],
            sets=sets,
            start=np.concatenate(starts),
            lipschitz=self.lipschitz,
            monotonicity=self.monotonicity,
        )
        varies = any(cost and cost.varies for cost in costs)
        calls = [call for cost in costs if cost for call in (cost.value, cost.gradient)]
        # A host that lacks a private cost cannot tell whether that takes measurements.
        varies = varies or context.has_plant
        with blaming_code("problem"):
            require_plant(calls, context.has_plant)
            definition = define(block_map, options, calls, varies=varies)
        problem = definition.bound_to(context)
        if (limits := self._limits(problem.partition.sizes, context)) is None:
            return problem
        partition = problem.partition

        def part(owner: Owner) -> PlayerPart:
            def cost(u: Vector, at: Conditions) -> float:
                return cost_of(owner.agent).value.number(owner.agent, View.of(u, partition), at=at)

            return PlayerPart(
                cost, lambda u, at: block_map(owner, View.of(u, partition), at), owner.set
            )

        return Coupled(
            partition,
            [
                part(Owner(*each))
                for each in zip(range(len(sets)), partition.blocks, sets, strict=True)
            ],
            Coupling(limits),
            steady=not varies,
            # A host that lacks a private cost cannot tell what that takes.
            uses_ages=self.private or any(call and call.about_ages for call in calls),
            start=problem.start,
        )

    def _limits(self, sizes: tuple[int, ...], context: BuildContext) -> SharedLimits | None:
        stated = [name for name in LIMITS if getattr(self, name) is not None]
        if not stated and self.usage is None:
            return None
        read, given = context.sources.any_shape, self.usage
        values = {n: read(getattr(self, n), f"problem.{n}", finite=False).squeeze() for n in stated}
        if isinstance(given, list):
            # The entries may differ in shape, and each has a digest of its own.
            context.sources.digests["problem.usage"] = ""
            given = [read(entry, f"problem.usage.{at}") for at, entry in enumerate(given)]
        elif given is not None:
            given = read(given, "problem.usage")
        with blaming_code("problem"):
            require_limits(stated)
            values = {name: limit_values(value, name) for name, value in values.items()}
            usage = read_usage(given, sizes, count_rows(values))
            return shared_limits(usage.side_by_side(), values)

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

"""Nash equilibrium seeking: each player descends its own cost, and knows no other's."""

import math
from copy import deepcopy

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.inputs.fields import Array, Count, Finite, Name, NonNegative, Positive, Section
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.problems.calls import Call
from dli.problems.costs import AgentCost
from dli.problems.definition import Owner, ProblemOptions, define
from dli.problems.entries import Code, Params, blaming_code, split_entry
from dli.problems.spec import Context, ProblemSpec
from dli.sets import Box, BudgetBox, FeasibleSet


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
    params: Params = Field({}, description="Keyword arguments of the two.")


class GameSpec(ProblemSpec):
    runs_user_code = True

    players: list[PlayerSpec] = Field(min_length=2, description="They are the agents.")
    private: bool = Field(False, description="Each host holds only its own players' costs.")
    lipschitz: Positive | None = Field(None, description="Of the stacked gradients.")
    monotonicity: NonNegative | None = Field(None, description="Their strong monotonicity, m.")
    files: list[str] = Field([], description="Other files that the costs need during a run.")

    def build(self, context: Context) -> Problem:
        code = Code(context.sources)
        code.declare(self.files, "problem.files")
        costs = [self._cost(at, code, context) for at in range(len(self.players))]
        sets, starts = zip(*(self._block(at, context) for at in range(len(costs))), strict=True)
        budgets = [player.budget for player in self.players]
        params = [player.params for player in self.players]
        shared = Code(context.sources).digest(budgets)
        digest = shared if self.private else code.digest(budgets, params)
        context.sources.digests |= dict.fromkeys(("problem.players", "problem.files"), digest)

        def block_map(owner: Owner, view: Vector, step: int) -> Vector:
            cost = costs[owner.agent]
            if cost is None:
                raise LookupError(
                    f"this host lacks the cost named in problem.players.{owner.agent}.cost"
                )
            return cost.slope(owner, view, step)

        options = ProblemOptions(
            ids=[player.id for player in self.players],
            sizes=[player.size for player in self.players],
            sets=sets,
            start=np.concatenate(starts),
            lipschitz=self.lipschitz,
            monotonicity=self.monotonicity,
        )
        varies = any(cost and cost.varies for cost in costs)
        with blaming_code("problem"):
            definition = define(block_map, options, varies=varies)
        return definition.bound_to(context)

    def agent_ids(self, problem: Problem) -> tuple[str, ...]:
        return tuple(player.id for player in self.players)

    def _cost(self, at: int, code: Code, context: Context) -> AgentCost | None:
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
                return Call(function, f"{role}(i, u)", fixed=deepcopy(player.params))

        value = call(player.cost, "cost")
        return AgentCost(value, call(player.gradient, "gradient") if player.gradient else None)

    def _block(self, at: int, context: Context) -> tuple[FeasibleSet, Vector]:
        player, name = self.players[at], f"players.{at}"
        lower = context.vector(player.lower, f"{name}.lower", player.size, finite=False)
        upper = context.vector(player.upper, f"{name}.upper", player.size, finite=False)
        start = context.vector(player.start, f"{name}.start", player.size)
        with blaming_code(f"problem.{name}"):
            if player.budget is None:
                return Box(lower, upper), start
            return BudgetBox(lower, upper, player.budget), start

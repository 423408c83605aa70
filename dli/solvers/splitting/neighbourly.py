"""Splitting between neighbours alone, for limits that each involve only neighbours.

This is ADMM with a copy z of each value for each row that it is in. With one row's projection in
closed form, and λ the prices, a step is

    x = prox_{tf}(z̄ − t Aᵀλ),    λ⁺ = excess(Σ (A z̃ + g λ)) / Σ g,    z̄ ← z̃ − t Aᵀ(λ⁺ − λ).

z̃ is the relaxed mix of x and the copies, z̄ their mean, and g how far a unit of price moves the
agent's part of a row. Each agent tunes its own t, since no sum over all agents is at hand.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np

from dli.errors import InputError, SolverFailure
from dli.graphs.graph import Graph
from dli.methods.terms import Terms
from dli.numerics.arrays import Indices
from dli.problems.base import Problem
from dli.problems.coupled import Coupled
from dli.problems.readings import unreadable
from dli.sets.shared import SharedLimits
from dli.solvers.contract import (
    Context,
    Exchange,
    Guarantees,
    Outcome,
    Progress,
    State,
    require_kind,
)
from dli.solvers.iterated import Addend, Exchanges, IteratedSolver
from dli.solvers.splitting.base import ACCURACY, Splitting
from dli.solvers.splitting.iteration import Iterate
from dli.solvers.splitting.judging import Judge, Rows
from dli.solvers.splitting.local import Request
from dli.solvers.splitting.scaling import rescaling, tuning_is_due
from dli.solvers.splitting.usage import Usage

# For each row an agent sends A z̃ + g λ, g, and A x.
_PER_ROW = 3
# The top of the range that Eckstein found to work, since no other acceleration is at hand.
_RELAXATION = 1.8
# A changing problem's step sizes are looked at after this many steps.
_TUNING_STEPS = 32


class Neighbourly(Splitting, IteratedSolver):
    exchange = Exchange.NEIGHBOURS
    reads_blocks = False

    def __init__(self, problem: Problem, graph: Graph) -> None:
        super().__init__(require_kind(problem, Coupled, "shared limits"))
        limits = self.problem.limits.nominal()
        if self.game or self.problem.total or not isinstance(limits, SharedLimits):
            raise InputError("a game, a consensus or a total needs all agents' values; remove it")
        if self.problem.reading_sizes:
            raise InputError("a limit that takes `measured` must reach every agent; remove it")
        self._rows = [self._usage_of(agent).rows for agent in range(len(graph))]
        self.sum_places = [
            np.add.outer(_PER_ROW * rows, np.arange(_PER_ROW)).ravel() for rows in self._rows
        ]
        self.price_count, self.price_rows = len(limits.lower), _kept_rows(limits, self._rows, graph)
        self._own = cache(lambda agent: Usage(self._usage_of(agent).sparse.tocsc()))

    def _usage_of(self, agent: int) -> Usage:
        usage = self.usage(agent)
        assert usage
        return usage

    def exchanges(self, context: Context, state: State) -> Exchanges:
        agent, local, rows = context.agent, self.locals[context.agent], self._rows[context.agent]
        usage, scale = self._own(agent), self.scale(context, state)
        if "copies" not in state:
            x, t = context.decision, scale.first_steps(local.steps_per_value)
            state = {"copies": x, "parts": usage.totals(x), "prices": np.zeros(len(rows)), "t": t}
            state = {**state, "level": 1.0, "tuned_x": x, "tuned_forces": 0 * x, "error": math.inf}
        if trouble := unreadable(context.measured):
            raise SolverFailure(f"{trouble}, and between neighbours no one can solve around it")
        copies, prices, t = state["copies"], state["prices"], state["t"]
        v = copies - t * usage.forces(prices)
        accuracy = min(ACCURACY * state["error"], 1e-4 * float((scale.length / np.sqrt(t)).min()))
        x, v, cost = local.prox(Request(v, t, context, context.decision, accuracy))

        copies, used = copies + _RELAXATION * (x - copies), usage.totals(x)
        parts = state["parts"] + _RELAXATION * (used - state["parts"])
        yields = usage.sparse.power(2) @ (t * np.bincount(usage.sparse.indices, minlength=len(x)))
        sent = np.column_stack([parts + yields * prices, yields, used]).ravel()
        total = yield Addend(Terms.of(sent, self.sum_places[agent]), self.sum_places[agent])
        reflected, all_yields, totals = total.values.reshape(-1, _PER_ROW).T
        whole = self.problem.limits.known(context)
        assert isinstance(whole, SharedLimits)
        limits = SharedLimits(usage.sparse, whole.lower[rows], whole.upper[rows])
        later = limits.excess(reflected) / all_yields
        copies, parts = copies - t * usage.forces(later - prices), parts - yields * (later - prices)

        forces = usage.forces(later)
        now = Iterate(x, v, t, 2 * x - v - t * forces)
        sizes = usage.sizes(x) + np.abs(totals - used)
        judged = Rows(limits, totals, sizes, later, all_yields > 0)
        judge = Judge(now, scale, usage, judged)
        residual, size = judge.residual(judged.errors())
        error = math.sqrt(now.square(now.residual) + np.square(judged.errors()) @ (1 / all_yields))
        state = {**state, "copies": copies, "parts": parts, "prices": later, "error": error}
        due = tuning_is_due(context.step) if self.steady else not context.step % _TUNING_STEPS
        if due:
            changes = (
                now.square(x - state["tuned_x"]),
                now.square(t * (forces - state["tuned_forces"])),
            )
            factor = rescaling(state["level"], *changes) if all(changes) else 1.0
            state = {**state, "level": state["level"] * factor, "t": t * factor}
            state = {**state, "tuned_x": x, "tuned_forces": forces}
        kept = later[np.searchsorted(rows, self.price_rows[agent])]
        progress = Progress(residual, cost, kept, size or 1.0)
        return Outcome(x, state={**state, **scale._asdict()}, progress=progress)

    def guarantees(self, exact: bool) -> Guarantees:
        update = (
            "ADMM between neighbours. An edge carries three values for each limit that both of "
            "its ends use. It cannot prove that the limits cannot be met, and then does not end."
        )
        return super().guarantees(exact) | {"update": (True, update)}


def _kept_rows(limits: SharedLimits, rows: list[Indices], graph: Graph) -> list[Indices]:
    """For each agent, the rows that it is the first to use. Raises InputError."""
    users: list[list[int]] = [[] for _ in limits.lower]
    for agent, used in enumerate(rows):
        for row in used:
            users[row].append(agent)
    excess = limits.excess(np.zeros(len(users)))
    for row, agents in enumerate(users):
        if not agents and excess[row]:
            raise InputError(f"{limits.shortfall(row, excess)}, and no agent acts on it")
        for a, b in combinations(agents, 2):
            if b not in graph.neighbours[a]:
                raise InputError(
                    f"{limits.name(row)} involves agents {graph.ids[a]!r} and {graph.ids[b]!r}, "
                    "which are not neighbours; link them, or remove it"
                )
    first = np.array([agents[0] if agents else -1 for agents in users])
    return [used[first[used] == agent] for agent, used in enumerate(rows)]

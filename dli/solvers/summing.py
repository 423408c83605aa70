"""Runs a solver that needs only sums, so that no agent gets another's message or decision."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from dli.methods.terms import Terms
from dli.numerics.arrays import Vector
from dli.problems.coupled import Coupled
from dli.sets.shared import SharedLimits
from dli.solvers.contract import (
    NO_VALUES,
    Context,
    Exchange,
    Guarantees,
    Outcome,
    Progress,
    Solver,
    State,
)
from dli.solvers.iterated import Addend, Exchanges, IteratedSolver, Total
from dli.solvers.stepping import checked_outcome

_PREFIX = "sum_"


class _Told(IntEnum):
    """What precedes the messages in a sum."""

    # Counts of the agents that have not converged, and of those that have not stalled.
    UNSOLVED = 0
    MOVING = 1
    # Under masks, the record gets only these totals.
    RESIDUAL = 2
    COST = 3
    UNKNOWN_COSTS = 4
    SQUARED_MOVE = 5


class Summing(IteratedSolver):
    """The `inner` solver steps on the last sum, and then its new messages are added.

    Where agents may be lost, the sum also has the usage of all decisions. What a lost agent uses
    is then that total less the others' usage.
    """

    exchange = Exchange.SUM
    reads_blocks = False

    def __init__(self, inner: Solver) -> None:
        super().__init__(inner.problem)
        self._inner, self.traits = inner, inner.traits
        self.sum_size = len(_Told) + inner.sum_size

    @property
    def sent_sizes(self) -> Sequence[int]:
        return self._inner.message_sizes

    def guarantees(self, exact: bool) -> Guarantees | None:
        return self._inner.guarantees(exact)

    def step(self, context: Context, state: State) -> Outcome:
        """The part of a step that the agent takes alone."""
        inner, agent = self._inner, context.agent
        received = state.get(_PREFIX + "total", np.zeros(inner.sum_size))
        own = {name: each for name, each in state.items() if not name.startswith(_PREFIX)}
        if not context.present.all():
            context = replace(context, replica=self._stand_in(context, state[_PREFIX + "held"]))
        started = _PREFIX + "message" in state
        outcome = inner.step(
            replace(context, received=received), own if started else inner.init(agent)
        )
        return checked_outcome(inner, outcome, len(context.decision), inner.message_sizes[agent])

    def exchanges(self, context: Context, state: State) -> Exchanges:
        settings, agent, rows = context.settings, context.agent, self._rows(context)
        if context.resumed:
            state = yield from self._summed_again(context, state)
        outcome = self.step(context, state)
        progress, tolerance = outcome.progress or Progress(1.0), settings.tolerance or -1.0
        told = np.zeros(len(_Told))
        told[: _Told.RESIDUAL] = progress.residual > tolerance, not progress.stalled
        if settings.masked:
            moved, cost = outcome.decision - context.decision, progress.cost
            known = math.isfinite(cost)
            residual = min(progress.residual, 1.0)
            told[_Told.RESIDUAL :] = residual, cost if known else 0.0, not known, moved @ moved
        usage = self._usage(agent, outcome.decision) if rows else NO_VALUES
        total = yield self._addend(agent, told, outcome.message, usage)
        told, messages, usage = np.split(total.values, [len(_Told), self.sum_size])
        held = state.get(_PREFIX + "held", np.zeros(rows))
        kept = {"message": outcome.message, "total": messages, "usage": usage + held, "held": held}
        kept["step"] = np.array(context.step)
        state = {**outcome.state, **{_PREFIX + name: each for name, each in kept.items()}}
        solved, whole = not told[_Told.UNSOLVED], NO_VALUES
        over = solved or (tolerance > 0 and not told[_Told.MOVING])
        if settings.gathers and (over or context.step + 1 == settings.steps):
            own = self.problem.partition.blocks[agent]
            terms = Terms.of(outcome.decision, np.arange(own.start, own.stop))
            whole = (yield Addend(terms, self.problem.partition.dimension)).values
        if settings.masked:
            progress = _of_all(context, progress, told, tolerance)
        return Outcome(outcome.decision, whole, state, outcome.progress and progress)

    def _summed_again(self, context: Context, state: State) -> Generator[Addend, Total, State]:
        """After a fault: the last messages of those that are present now."""
        agent, rows = context.agent, self._rows(context)
        current = state.get(_PREFIX + "step") == context.step - 1
        message = state.get(_PREFIX + "message", np.zeros(self._inner.message_sizes[agent]))
        usage = NO_VALUES
        if rows:
            before = state[_PREFIX + "usage"] if current else np.zeros(rows)
            usage = np.append(self._usage(agent, context.decision), before)
        told = np.eye(len(_Told))[0] * current
        total = (yield self._addend(agent, told, message, usage)).values
        _, messages, now, before = np.split(
            total, np.cumsum([len(_Told), self._inner.sum_size, rows])
        )
        if rows and not context.present.all() and not total[0]:
            # No one remembers, as before the first step.
            absent = np.repeat(~context.present, self.problem.partition.sizes)
            before = now + self._columns @ (self.problem.start * absent)
        held = (before / max(total[0], 1) - now) * (not context.present.all())
        return {**state, _PREFIX + "total": messages, _PREFIX + "held": held}

    def _addend(self, agent: int, told: Vector, message: Vector, usage: Vector) -> Addend:
        places = [np.arange(len(told)), len(told) + self._inner.places_in_sum[agent]]
        places.append(self.sum_size + np.arange(len(usage)))
        terms = Terms.of(np.concatenate([told, message, usage]), np.concatenate(places))
        return Addend(terms, self.sum_size + len(usage))

    @cached_property
    def _columns(self) -> Any:
        limits = self.problem.limits.nominal() if isinstance(self.problem, Coupled) else None
        return limits.matrix.tocsc() if isinstance(limits, SharedLimits) else None

    def _rows(self, context: Context) -> int:
        needed = context.settings.on_loss == "continue" and self._columns is not None
        return self._columns.shape[0] if needed else 0

    def _usage(self, agent: int, decision: Vector) -> Vector:
        return np.asarray(self._columns[:, self.problem.partition.blocks[agent]] @ decision)

    def _stand_in(self, context: Context, held: Vector) -> Vector:
        """A vector in which the absent agents together use `held`."""
        absent = np.repeat(~context.present, self.problem.partition.sizes)
        replica = np.where(absent, 0.0, np.nan)
        if len(held):
            replica[absent] = np.linalg.lstsq(self._columns[:, absent].toarray(), held)[0]
        return replica


def _of_all(context: Context, own: Progress, told: Vector, tolerance: float) -> Progress:
    """The same for every agent, but that the first one reports the whole cost."""
    residual = told[_Told.RESIDUAL]
    residual = min(residual, 1.0 if told[_Told.UNSOLVED] else tolerance)
    cost = told[_Told.COST] if context.agent == context.present.argmax() else 0.0
    return Progress(
        residual,
        math.nan if told[_Told.UNKNOWN_COSTS] else cost,
        own.prices,
        gap=own.gap,
        stalled=not told[_Told.MOVING],
        local=own.local,
        squared_move=told[_Told.SQUARED_MOVE],
    )

"""One iteration per step, of which each agent applies as much as its shares of the limits cover."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from dli import limits
from dli.errors import InputError, SolverFailure, Unsolvable
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Problem
from dli.problems.coupled import Coupled
from dli.problems.readings import unreadable
from dli.problems.reserving import Reserving
from dli.solvers.contract import (
    Context,
    Exchange,
    Guarantees,
    Outcome,
    Progress,
    Solver,
    State,
    require_kind,
)
from dli.solvers.shares import NEARLY_ALL, Account, Room, are_heard

# At most this part of a limit is held back for needs that are still changing.
_MOST_RESERVE = 1e-3


class _Status(IntEnum):
    """The values that follow the proposal and the inner solver's message."""

    TROUBLED = 0
    RESIDUAL = 1


class Guarded(Solver):
    """The `inner` solver iterates on proposals, under limits that are `Reserved`. See `shares`.

    An agent's decision lies between its fallback and its proposal, so it meets the agent's own
    convex constraints. An agent in trouble proposes its fallback, and the others solve around it.
    """

    problem: Coupled

    def __init__(self, problem: Problem, make_inner: Callable[[Problem], Solver]) -> None:
        super().__init__(require_kind(problem, Coupled, "shared limits"))
        assert problem.fallback is not None
        reserving = copy(self.problem)
        reserving.limits = Reserving(reserving.limits, problem.fallback, problem.partition)
        inner = make_inner(reserving).without_sums()
        if inner.exchange is Exchange.SUM:
            raise InputError("with a `fallback` it needs control.iterations")
        self._inner, self.traits = inner, replace(inner.traits, method="flood")
        sizes = self.problem.partition.sizes
        self._no_room = Room(self.problem)
        rows = len(self._no_room.amounts)
        tail = len(_Status) + Account.statement_size(len(sizes), rows)
        if len(sizes) * tail > limits.ARRAY_NUMBERS:
            raise InputError(
                f"the shares of {rows:,} limits among {len(sizes):,} agents are too many to send, "
                "and control.iterations needs none"
            )
        self._inner_messages = inner.message_sizes or [0] * len(sizes)
        self.message_sizes = [
            a + b + tail for a, b in zip(sizes, self._inner_messages, strict=True)
        ]
        self._messages = Partition(tuple(self.message_sizes))
        self._tail = tail

    def step(self, context: Context, state: State) -> Outcome:
        problem, agent = self.problem, context.agent
        assert problem.fallback is not None
        own = problem.partition.blocks[agent]
        proposals, messages, status, heard = self._read(context.received)
        active = context.present & (status[:, _Status.TROUBLED] == 0) & are_heard(heard)
        inner, trouble = self._proposed(context, state, proposals, messages, active)
        proposals[own], active[agent] = inner.decision, not trouble
        progress = inner.progress or Progress(1.0)

        account = Account.opened(agent, context.step, state, heard, problem.founders)
        account.confirm(context)
        account.take(heard)
        room = self._room(context, account)
        uses = room.uses(proposals)
        residual = status[active, _Status.RESIDUAL].max(initial=0.0)
        targets = account.targets(heard, room.fractions(uses), active, min(residual, _MOST_RESERVE))
        fraction = account.fit(context.step, uses[agent], targets, room)
        account.give(heard, targets, room)

        decision, fallback = inner.decision, problem.fallback[own]
        if fraction < 1:
            decision = fallback + fraction * (decision - fallback)
        message = [inner.decision - problem.start[own], inner.message]
        message += [np.array([bool(trouble), progress.residual]), account.statement()]
        report = progress._replace(
            residual=max(progress.residual, 1 - fraction),
            cost=progress.cost if math.isclose(fraction, 1, rel_tol=1e-6) else math.nan,
            stalled=False,
            fell_back=bool(trouble) or fraction < NEARLY_ALL,
            trouble=trouble,
        )
        return Outcome(
            decision, np.concatenate(message), {**inner.state, **account.state()}, report
        )

    def guarantees(self, exact: bool) -> Guarantees:
        of_inner = self._inner.guarantees(exact) or {}
        certified, update = of_inner.get("update", (True, ""))
        update += " It applies as much of its answer as its shares of the limits cover."
        return of_inner | {"update": (certified, update.strip())}

    def _read(self, received: Vector) -> tuple[Vector, list[Vector], Matrix, Matrix]:
        """All proposals, and each agent's inner message, status and statement."""
        spans = zip(self._messages.blocks, self.problem.partition.sizes, strict=True)
        parts = [np.split(received[span], [size, -self._tail]) for span, size in spans]
        moves, messages, tails = zip(*parts, strict=True)
        status, heard = np.split(np.array(tails), [len(_Status)], axis=1)
        return self.problem.start + np.concatenate(moves), list(messages), status, heard

    def _proposed(
        self,
        context: Context,
        state: State,
        proposals: Vector,
        messages: list[Vector],
        active: NDArray[np.bool_],
    ) -> tuple[Outcome, str]:
        """The inner solver's step, or else the fallback and what kept the agent from solving."""
        problem, agent = self.problem, context.agent
        assert problem.fallback is not None
        own, present = problem.partition.blocks[agent], active.copy()
        present[agent] = True
        inner = replace(
            context,
            decision=proposals[own].copy(),
            # What a missing agent applies is within its shares, so the others can always fit.
            replica=np.where(
                np.repeat(present, problem.partition.sizes), proposals, context.replica
            ),
            received=np.concatenate(messages),
            present=present,
            shared_result=context.shared_result if active[agent] else [],
        )
        kept = Account.without(state) if state else self._inner.init(agent)
        if not (trouble := unreadable(context.measured)):
            try:
                return self._inner.step(inner, kept), ""
            except SolverFailure as error:
                trouble = str(error)
            except Unsolvable as error:
                if problem.steady_from is not None:
                    raise
                trouble = str(error)
        return Outcome(problem.fallback[own], messages[agent], kept), trouble

    def _room(self, context: Context, account: Account) -> Room:
        problem = self.problem
        shared = problem.limits.at(context, context.readings, context.replica)
        # The agent that we have not heard yet may be the one that measures the tightest limit.
        unheard = problem.reading_sizes and not account.lives[list(problem.founders)].all()
        if unheard or problem.limits.is_unsure(shared, np.empty(0)):
            return self._no_room
        return self._no_room.under(shared)

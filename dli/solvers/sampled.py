"""Solve, then act: each step is a sample, whose problem is solved before anything is applied."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError, Unsolvable
from dli.methods.terms import Terms
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.problems.base import Problem
from dli.problems.conditions import Conditions
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.fallback import safe_fraction
from dli.problems.own_constraints import nearest_feasible
from dli.problems.own_usage import OwnUsage
from dli.problems.parts import PlayerPart, bound_to
from dli.problems.readings import unreadable
from dli.sets.shared import SharedSet
from dli.solvers.contract import (
    NO_VALUES,
    Context,
    Exchange,
    Guarantees,
    Outcome,
    Progress,
    Solver,
    SolverFailure,
    State,
    Traits,
    Unsuited,
    require_kind,
)
from dli.solvers.iterated import Addend, Exchanges, IteratedSolver, Total
from dli.solvers.shares import NEARLY_ALL, Account, Room


class _Vote(IntEnum):
    """The first values of each sum count the agents that say this."""

    CONVERGED = 0
    STALLED = 1
    # The period leaves no time for more iterations.
    LATE = 2
    # The agent's model needs the next solver.
    UNSUITED = 3
    # The sample's problem has no solution.
    UNSOLVABLE = 4


class Sampled(IteratedSolver):
    """Solves each sample's problem from the start, with the first of `solvers` that suits it.

    All that the agents decide together, such as when to stop, they read from the same sums. An
    agent in trouble is held at its fallback, like an absent one, and the others solve around it.
    """

    exchange = Exchange.SUM
    traits = Traits(tolerance=1e-7)
    problem: Coupled

    def __init__(self, problem: Problem, solvers: Sequence[Callable[[Problem], Solver]]) -> None:
        super().__init__(require_kind(problem, Coupled, "shared limits, or a consensus"))
        self._solvers, self._room = solvers, None
        if problem.acts_apart and problem.fallback is not None:
            if isinstance(self.problem.limits, OwnUsage):
                raise InputError("with devices and a `fallback`, the usage cannot change")
            self._room = Room(self.problem)

    def exchanges(self, context: Context, state: State) -> Exchanges:
        sample = context.once(lambda: _Sample(self.problem, self._solvers))
        if not context.step and self.problem.fallback is not None:
            # The fallbacks are what was applied, and the start is the first guess.
            start = self.problem.start
            own = start[self.problem.partition.blocks[context.agent]]
            context = replace(context, decision=own, replica=start)
        sample.conditions[context.agent] = context
        agent = _Agent(sample, context)
        limits = yield from agent.agree_on_limits()
        progress = yield from agent.solve(limits)
        outcome = yield from agent.settle(limits, progress, self._room, state)
        # The plant was given the fallbacks in a step that these decisions did not fit.
        withheld = bool(context.step) and not self.stands(state, context.step, context.present)
        assert outcome.progress
        fell_back = outcome.progress.fell_back or (withheld and self.problem.fallback is not None)
        state = {**outcome.state, "step": context.step, "company": context.present}
        return outcome._replace(
            state=state, progress=outcome.progress._replace(fell_back=fell_back)
        )

    def stands(self, state: State, step: int, present: NDArray[np.bool_]) -> bool:
        if self.problem.fallback is None:
            return True
        return state.get("step") == step - 1 and np.array_equal(state["company"], present)

    def guarantees(self, exact: bool) -> Guarantees:
        update = (
            "In each step the agents measure once, solve that sample's problem to the tolerance, "
            "and only then act."
        )
        unsolved = (
            "A sample that is not solved in time gets decisions within each agent's own "
            "constraints. They may break the shared limits, unless the problem has a `fallback`."
        )
        if self.problem.fallback is not None:
            unsolved = "A sample that is not solved in time is drawn toward the fallbacks."
        return {
            "update": (True, update),
            "convergence": (False, f"Each sample is judged. {unsolved}"),
        }


def steady_form(problem: Problem) -> Coupled:
    """A problem like that of one sample, to see which solvers take it. Raises InputError."""
    coupled = require_kind(problem, Coupled, "a problem with shared limits, or a consensus")
    limits = Coupling(coupled.limits.nominal())
    return Coupled(coupled.partition, coupled.parts, limits, total=coupled.total)


@dataclass
class _Sample:
    """What the agents of one process share while they solve one sample."""

    problem: Coupled
    makers: Sequence[Callable[[Problem], Solver]]
    # Each of those agents puts its own here, before any of its functions is called.
    conditions: dict[int, Conditions] = field(default_factory=dict)
    limits: SharedSet | None = None
    solvers: dict[int, Solver] = field(default_factory=dict)

    def solver(self, rank: int, limits: SharedSet, start: Vector) -> tuple[int, Solver]:
        """The first solver from this `rank` on that takes the sample's problem, and its rank."""
        if rank not in self.solvers:
            parts = [
                bound_to(part, partial(self.conditions.__getitem__, agent))
                for agent, part in enumerate(self.problem.parts)
            ]
            total, at = self.problem.total, next(iter(self.conditions.values()))
            total = total and total.fixed_at(at)
            partition, coupling = self.problem.partition, Coupling(limits)
            steady = Coupled(partition, parts, coupling, start=start, total=total)
            try:
                self.solvers[rank] = self.makers[rank](steady)
            except InputError:
                if rank + 1 == len(self.makers):
                    raise
                return self.solver(rank + 1, limits, start)
        return rank, self.solvers[rank]


class _Agent:
    """One agent's part in a sample. Each generator yields its terms of a sum, and gets the sum."""

    def __init__(self, sample: _Sample, context: Context) -> None:
        self._sample, self._problem, self._context = sample, sample.problem, context
        self._own = sample.problem.partition.blocks[context.agent]
        self._decision = context.decision
        # The agents that solve. The others keep their entries of `_held`.
        self._active = context.present
        fallback = self._problem.fallback
        self._held = context.replica if fallback is None else fallback
        self._trouble = unreadable(context.measured)
        self._iterations = 0
        self._unsolvable = False

    def agree_on_limits(self) -> Generator[Addend, Total, SharedSet]:
        coupling, context = self._problem.limits, self._context
        if not isinstance(coupling, OwnUsage):
            if self._sample.limits is None:
                self._sample.limits = coupling.at(context, context.readings, context.replica)
            return self._sample.limits
        # Each agent's usage is its own, so all first tell its size, and then its values.
        own = NO_VALUES if self._trouble else coupling.statement(context.agent, context)
        total = yield _addend(len(self._active), (np.array([context.agent]), np.array([len(own)])))
        ends = np.cumsum(total.values).astype(np.int64)
        total = yield _addend(ends[-1], (np.arange(len(own)) + ends[context.agent] - len(own), own))
        if self._sample.limits is None:
            self._sample.limits = coupling.of(np.split(total.values, ends[:-1]), context)
        return self._sample.limits

    def solve(self, limits: SharedSet) -> Generator[Addend, Total, Progress]:
        """Iterate until the votes end it. Gives the solver's last judgement."""
        rank = 0
        while True:
            rank, solver = self._sample.solver(rank, limits, self._context.replica)
            progress = yield from self._iterate(
                solver, is_last=rank + 1 == len(self._sample.makers)
            )
            if progress:
                return progress
            rank += 1

    def _iterate(self, solver: Solver, is_last: bool) -> Generator[Addend, Total, Progress | None]:
        """None if some agent's model does not suit this solver."""
        outer, layout = self._context, _SumLayout(solver, self._context.agent)
        tolerance = outer.settings.tolerance or 0.0
        total = Total(np.zeros(layout.size), False, [])
        state, progress, replica, self._decision = (
            None,
            Progress(1.0),
            outer.replica,
            outer.decision,
        )
        for step in range(outer.settings.iterations or 0):
            votes, message = np.zeros(len(_Vote)), NO_VALUES
            if not self._trouble:
                known = {"replica": replica, "received": total.values[layout.messages]}
                context = self._inner_context(step, total.shared_result, **known)
                try:
                    outcome = solver.step(
                        context, solver.init(outer.agent) if state is None else state
                    )
                except (SolverFailure, Unsolvable) as error:
                    self._note(error, votes, is_last)
                else:
                    self._decision, message, state = outcome[:3]
                    progress = outcome.progress or progress
                    votes[_Vote.CONVERGED] = progress.residual <= tolerance
                    votes[_Vote.STALLED] = progress.stalled
            votes[_Vote.LATE] = total.late
            total = yield layout.addend(votes, bool(self._trouble), self._decision, message)
            self._iterations += 1
            votes = total.values[: len(_Vote)]
            if votes[_Vote.UNSUITED]:
                return None
            before, self._active = self._active, outer.present & (total.values[layout.flags] == 0)
            decisions = total.values[layout.decisions] if layout.with_decisions else outer.replica
            replica = self._with_held(decisions)
            # What was judged with an agent that has since dropped out no longer counts.
            agreed = np.array_equal(before, self._active)
            if agreed and votes[_Vote.CONVERGED] == self._active.sum() > 0:
                return progress._replace(residual=min(progress.residual, tolerance), stalled=False)
            self._unsolvable = bool(votes[_Vote.UNSOLVABLE])
            stalled = agreed and votes[_Vote.STALLED] == self._active.sum()
            if stalled or self._unsolvable or votes[_Vote.LATE]:
                break
        # Some agents may have judged their own rows as met, but the sample is not solved.
        residual = max(min(progress.residual, 1.0), math.nextafter(tolerance, math.inf))
        return progress._replace(residual=residual, stalled=False)

    def _note(self, error: SolverFailure | Unsolvable, votes: Vector, is_last: bool) -> None:
        """Turn a solver's error into a vote or into trouble, or else let it fail the run."""
        if isinstance(error, Unsuited) and not is_last:
            votes[_Vote.UNSUITED] = 1
        elif self._problem.fallback is None or isinstance(error, Unsuited):
            raise error
        elif isinstance(error, Unsolvable):
            votes[_Vote.UNSOLVABLE] = 1
        else:
            self._trouble = str(error)

    def settle(
        self, limits: SharedSet, progress: Progress, room: Room | None, state: State
    ) -> Generator[Addend, Total, Outcome]:
        """Share the proposals, and draw them toward the fallbacks until the limits hold.

        With a `room`, they must also hold while only some agents have applied their decisions.
        """
        problem, context = self._problem, self._context
        tolerance = context.settings.tolerance or 0.0
        solved = progress.residual <= tolerance
        if not (solved or self._trouble):
            try:
                part = problem.parts[context.agent]
                safe = None if problem.fallback is None else problem.fallback[self._own]
                self._decision = nearest_feasible(part, self._decision, context, safe)
            except SolverFailure as error:
                self._note(error, np.zeros(len(_Vote)), is_last=True)
        proposal = self._held[self._own] if self._trouble else self._decision
        places = np.arange(self._own.start, self._own.stop)
        total = yield _addend(problem.partition.dimension, (places, proposal))
        u, fraction = self._with_held(total.values, context.present), 1.0
        if problem.fallback is not None:
            held = problem.fallback[np.repeat(~self._active, problem.partition.sizes)]
            unknown = bool(len(held)) and problem.limits.is_unsure(limits, held)
            blocked = self._unsolvable or unknown
            fraction = 0.0 if blocked else safe_fraction(limits, problem.fallback, u, tolerance)
            if fraction < 1:
                u = problem.fallback + fraction * (u - problem.fallback)
            solved = solved and not unknown
        covered = 1.0
        kept: State = {}
        if room:
            u, covered, kept = yield from self._within_shares(u, room.under(limits), state)
        report = progress._replace(
            residual=progress.residual if solved else max(progress.residual, 2 * tolerance),
            cost=progress.cost if solved and not self._trouble else math.nan,
            prices=progress.prices if len(progress.prices) else NO_VALUES,
            iterations=self._iterations,
            violation=limits.violation(u),
            fell_back=bool(self._trouble) or (not solved and fraction < 1) or covered < NEARLY_ALL,
            trouble=self._trouble,
        )
        return Outcome(u[self._own], state=kept, progress=report)

    def _within_shares(
        self, u: Vector, room: Room, state: State
    ) -> Generator[Addend, Total, tuple[Vector, float, dict[str, Any]]]:
        """The decisions that the shares cover, our own fraction of the way, and our account."""
        problem, context, count = self._problem, self._context, len(self._active)
        assert problem.fallback is not None
        size = Account.statement_size(count, len(room.amounts))
        account = Account.opened(
            context.agent, context.step, state, np.zeros((count, size)), problem.founders
        )
        account.confirm(context)
        heard = yield from self._from_all(account.statement())
        account.take(heard)
        uses = room.uses(u)
        targets = account.targets(heard, room.fractions(uses), self._active, 0.0)
        account.give(heard, targets, room)
        account.take((yield from self._from_all(account.statement())))
        covered = account.fit(context.step, uses[context.agent], targets, room)
        fractions = np.repeat(
            (yield from self._from_all(np.array([covered]))), problem.partition.sizes
        )
        u = np.where(fractions < 1, problem.fallback + fractions * (u - problem.fallback), u)
        return u, covered, account.state()

    def _from_all(self, own: Vector) -> Generator[Addend, Total, Matrix]:
        """Each agent's values as a row, which is zero for an absent one."""
        count, places = len(self._active), len(own) * self._context.agent + np.arange(len(own))
        return (yield _addend(count * len(own), (places, own))).values.reshape(count, -1)

    def _with_held(self, u: Vector, active: NDArray[np.bool_] | None = None) -> Vector:
        active = self._active if active is None else active
        if active.all():
            return u
        return np.where(np.repeat(active, self._problem.partition.sizes), u, self._held)

    def _inner_context(self, step: int, shared_result: list[Any], **known: Vector) -> Context:
        """The sample's own conditions reach the user's functions through `bound_to`."""
        return replace(
            self._context,
            step=step,
            decision=self._decision,
            replica=self._with_held(known["replica"]),
            received=known["received"],
            readings=NO_VALUES,
            present=self._active,
            shared_result=shared_result,
        )


class _SumLayout:
    """An iteration's sum: the votes, a flag for each agent in trouble, decisions, and messages."""

    def __init__(self, solver: Solver, agent: int) -> None:
        problem, sums = solver.problem, solver.exchange is Exchange.SUM
        assert isinstance(problem, Coupled)
        self.with_decisions = not sums or isinstance(problem.parts[0], PlayerPart)
        self.flags = slice(len(_Vote), len(_Vote) + len(problem.parts))
        first = self.flags.stop
        self.decisions = slice(first, first + problem.partition.dimension * self.with_decisions)
        sizes = solver.message_sizes
        places, count = np.arange(sizes[agent]) + sum(sizes[:agent]), sum(sizes)
        if sums:
            places, count = solver.places_in_sum[agent], solver.sum_size
        self.size = self.decisions.stop + count
        self.messages = slice(self.decisions.stop, self.size)
        own = problem.partition.blocks[agent]
        self._flag = np.array([self.flags.start + agent])
        self._decision_places = first + np.arange(own.start, own.stop)
        self._message_places = self.messages.start + places

    def addend(self, votes: Vector, trouble: bool, decision: Vector, message: Vector) -> Addend:
        parts = [(np.arange(len(votes)), votes), (self._flag, np.array([float(trouble)]))]
        if len(message):
            parts += [(self._message_places, message)]
            parts += [(self._decision_places, decision)] * self.with_decisions
        return _addend(self.size, *parts)


def _addend(size: int, *parts: tuple[Indices, Vector]) -> Addend:
    places, values = map(np.concatenate, zip(*parts, strict=True))
    return Addend(Terms.of(values.astype(np.float64), places), int(size))

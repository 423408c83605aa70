"""Applies a solver's step to the agents of one process. Both schedules and replay call this."""

import math
from abc import abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.errors import RunError, Unsolvable, describe, no_exit
from dli.methods.layout import Layout
from dli.numerics.arrays import Matrix, Vector, is_repeated
from dli.problems.conditions import Conditions
from dli.problems.readings import unreadable
from dli.problems.state import checked_state
from dli.settings import Settings
from dli.solvers.contract import (
    NO_VALUES,
    Context,
    Exchange,
    Outcome,
    Progress,
    Solver,
    SolverFailure,
    State,
)
from dli.solvers.iterated import Addend, IteratedSolver, Total
from dli.solvers.packing import Packing


class Norm(IntEnum):
    """The squared norms that each agent knows after a step: all that the certificate needs."""

    REPLICA = 0  # ‖s_i^{k,T}‖²
    REPLICA_CHANGE = 1  # ‖s_i^{k,T} − s_i^{k,0}‖²
    BLOCK = 2  # ‖u_i^k‖²
    BLOCK_ARRIVAL = 3  # ‖u_i^k − u_i^{k−1}‖², where u^{−1} = 0
    BLOCK_CHANGE = 4  # ‖u_i^{k+1} − u_i^k‖², over the agent's decision alone


class StepInputs(NamedTuple):
    """All that the step of some agents depends on."""

    step: int
    # The blocks that the process anchors, one after another, at `layout.places`.
    blocks: Vector
    # These three have an entry per member. There are no states before the first step, and no
    # measurements without a plant.
    replicas: Matrix
    states: Sequence[State]
    measured: Sequence[Vector]
    # As in `Context`.
    ages: Vector
    stale: NDArray[np.bool_]
    delay_steps: float
    # For each member, or empty where a decision is in force before the next step.
    applied_versions: Sequence[int] = ()
    resumed: bool = False


class GroupProgress(NamedTuple):
    """The `Progress` of a process's agents, as the record gets it."""

    # The largest residual and the least scale.
    residual: float
    scale: float
    costs: Vector
    # As the first member has them.
    prices: Vector
    gap: float | None = None
    stalled: bool = False
    iterations: int = 0
    violation: float | None = None
    fell_back: bool = False
    # For each member, or empty if none is in trouble.
    troubles: Sequence[str] = ()
    local: bool = False

    @classmethod
    def of(cls, each: Sequence[Progress]) -> "GroupProgress":
        troubles = [progress.trouble for progress in each]
        return cls(
            float(np.max([progress.residual for progress in each])),
            float(min(progress.scale for progress in each)),
            np.array([progress.cost for progress in each], np.float64),
            np.asarray(each[0].prices, np.float64),
            None if math.isnan(each[0].gap) else float(each[0].gap),
            all(progress.stalled for progress in each),
            each[0].iterations,
            None if math.isnan(each[0].violation) else float(each[0].violation),
            any(progress.fell_back for progress in each),
            troubles if any(troubles) else (),
            any(progress.local for progress in each),
        )


class StepResult(NamedTuple):
    """The anchored blocks and the members' states for the next step."""

    blocks: Vector
    states: Sequence[State]
    progress: GroupProgress | None = None
    # From an `IteratedSolver`: u, if it has gathered that, and `Progress.squared_move`.
    whole: Vector = NO_VALUES
    squared_move: float = 0.0


class AgentFailure(Exception):
    """Says whose step raised `cause`."""

    def __init__(self, agent: int, cause: BaseException) -> None:
        super().__init__(str(cause) if isinstance(cause, SolverFailure) else describe(cause))
        self.agent = agent


class BatchedSolver(Solver):
    """A solver with no message or state that can also step many agents at once, for speed."""

    batches: bool

    @abstractmethod
    def step_together(
        self,
        agents: tuple[int, ...],
        decisions: Vector,
        replicas: Iterable[Vector],
        conditions: Conditions,
        eta: float,
    ) -> Vector:
        """The next decisions, bitwise as `step` gives them. Raises `AgentFailure`."""


# The same for all members of a group, each by its agent.
Sums: TypeAlias = Generator[dict[int, Addend], Mapping[int, Total], StepResult]


class _Received(NamedTuple):
    messages: Vector
    readings: Vector
    shared_result: list[Any]


class Stepper:
    """Builds each member's `Context` from blocks and replicas, and packs what its step gives.

    It keeps nothing between steps. Its methods raise RunError, with the agent's name and the step.
    """

    def __init__(
        self, solver: Solver, packing: Packing, settings: Settings, layout: Layout
    ) -> None:
        self._solver, self._problem, self._packing = solver, solver.problem, packing
        self._settings, self._layout = settings, layout
        self._taking_part = np.ones(len(packing.partition.sizes), bool)
        self._taking_part[list(layout.topology.absent)] = False

    def apply(self, inputs: StepInputs) -> StepResult:
        """One step of every member."""
        try:
            return self._applied(inputs)
        except AgentFailure as error:
            raise self._failure(error.agent, inputs.step, str(error)) from error

    def apply_iterated(self, inputs: StepInputs) -> Sums:
        """As `apply`, for an `IteratedSolver`. Yields the members' terms of each sum."""
        solver, layout = self._solver, self._layout
        assert isinstance(solver, IteratedSolver)
        states = inputs.states or [{}] * len(layout.members)
        running = list(map(solver.exchanges, self._contexts(inputs), states))
        totals: Any = dict.fromkeys(layout.members)
        outcomes: list[Outcome] = []
        while not outcomes:
            addends = {}
            for agent, exchanges in zip(layout.members, running, strict=True):
                try:
                    with no_exit():
                        addends[agent] = exchanges.send(totals[agent])
                except StopIteration as finished:
                    outcomes.append(finished.value)
                except Unsolvable as error:
                    if not self._settings.iterations:
                        raise
                    raise Unsolvable(f"{error} (in the sample of step {inputs.step})") from error
                except Exception as error:
                    raise self._failure(
                        agent, inputs.step, str(AgentFailure(agent, error))
                    ) from error
            if addends:
                totals = yield addends
        blocks = self._with_absent_fallen_back(inputs.blocks)
        for agent, outcome in zip(layout.members, outcomes, strict=True):
            self._packing.decision(agent, blocks[layout.places[agent]])[:] = outcome.decision
        told = [each.progress for each in outcomes if each.progress]
        progress = GroupProgress.of(told) if len(told) == len(outcomes) else None
        if progress and solver.price_rows:
            progress = progress._replace(prices=np.concatenate([each.prices for each in told]))
        states, move = [each.state for each in outcomes], told[0].squared_move if told else 0.0
        return StepResult(blocks, states, progress, outcomes[0].message, move)

    def stands(self, states: Sequence[State], step: int) -> bool:
        """Whether the decisions that came with these states may be applied in this step."""
        solver = self._solver
        if not (step and isinstance(solver, IteratedSolver)):
            return True
        return all(solver.stands(state, step, self._taking_part) for state in states or [{}])

    def with_own_starts(self, blocks: Vector) -> Vector:
        """The first blocks, with decisions that meet each member's own constraints."""
        blocks = blocks.copy()
        for agent in self._layout.members:
            decision = self._packing.decision(agent, blocks[self._layout.places[agent]])
            decision[:] = self._problem.own_start(agent)
        return blocks

    def with_readings(self, blocks: Vector, conditions: Sequence[Conditions]) -> Vector:
        """The blocks with what each member tells the others of its measurements."""
        if not self._problem.reading_sizes:
            return blocks
        blocks = blocks.copy()
        for agent, own in zip(self._layout.members, conditions, strict=True):
            if unreadable(own.measured):
                # Its last readings stand.
                continue
            readings = self._packing.unpacked(agent, blocks[self._layout.places[agent]])[2]
            try:
                with no_exit():
                    readings[:] = self._problem.readings(agent, own)
            except Exception as error:
                raise self._failure(agent, own.step, describe(error)) from error
        return blocks

    def non_finite(self, agent: int, step: int, has_nan: bool) -> RunError:
        """The error for an agent whose values have overflowed, or hold NaN."""
        advice = ""
        if self._layout.reach and has_nan:
            advice = "; its update needs blocks beyond assembly.reach, so raise or remove that"
        elif self._solver.traits.uses_eta:
            advice = "; lower control.eta, or bound the blocks"
        return self._failure(agent, step, f"its values went non-finite{advice}")

    def _applied(self, inputs: StepInputs) -> StepResult:
        solver, layout = self._solver, self._layout
        alone = inputs.measured or layout.kept != layout.members
        if isinstance(solver, BatchedSolver) and solver.batches and not alone:
            conditions = Conditions(inputs.step, None, inputs.ages, inputs.stale)
            known = inputs.blocks, self._replicas(inputs), conditions, self._settings.eta
            decisions = solver.step_together(layout.members, *known)
            return StepResult(decisions, [{}] * len(layout.members))
        blocks, states, progress = self._with_absent_fallen_back(inputs.blocks), [], []
        for context, state in zip(
            self._contexts(inputs), inputs.states or repeat(None), strict=False
        ):
            outcome = self._step(context, state, blocks[layout.places[context.agent]])
            states.append(outcome.state)
            if outcome.progress:
                progress.append(outcome.progress)
        judged = len(progress) == len(states)
        return StepResult(blocks, states, GroupProgress.of(progress) if judged else None)

    def _with_absent_fallen_back(self, blocks: Vector) -> Vector:
        """A copy of the blocks. The plant applies an absent agent's fallback, if it has one."""
        blocks, problem, layout = blocks.copy(), self._problem, self._layout
        if problem.fallback is not None:
            for owner in set(layout.kept).difference(layout.members):
                decision = self._packing.decision(owner, blocks[layout.places[owner]])
                decision[:] = problem.fallback[problem.partition.blocks[owner]]
        return blocks

    def _step(self, context: Context, state: State | None, block: Vector) -> Outcome:
        """Writes the agent's decision and message into `block`."""
        agent = context.agent
        decision, message, _ = self._packing.unpacked(agent, block)
        try:
            with no_exit():
                state = self._solver.init(agent) if state is None else state
                if self._problem.fallback is None and unreadable(context.measured):
                    # Its device has failed, and it keeps its decision.
                    return Outcome(decision, message, state)
                outcome = self._solver.step(context, state)
                if self._solver.reads_blocks:
                    outcome = checked_outcome(self._solver, outcome, len(decision), len(message))
                    message[:] = outcome.message
                decision[:] = outcome.decision
        except Unsolvable:
            raise
        except Exception as error:
            raise AgentFailure(agent, error) from error
        return outcome

    def _contexts(self, inputs: StepInputs) -> Iterator[Context]:
        layout, present = self._layout, self._taking_part & ~inputs.stale
        exact = not (inputs.delay_steps or layout.reach)
        for row, replica in enumerate(self._replicas(inputs)):
            agent = layout.members[row]
            if not (exact and row):
                received = self._received(inputs, row, present)
            yield Context(
                inputs.step,
                inputs.measured[row] if inputs.measured else None,
                inputs.ages,
                inputs.stale,
                agent,
                self._settings,
                self._packing.decision(agent, inputs.blocks[layout.places[agent]]),
                replica,
                received.messages,
                received.readings,
                present,
                inputs.delay_steps,
                received.shared_result,
                inputs.applied_versions[row] if inputs.applied_versions else None,
                inputs.resumed,
            )

    def _received(self, inputs: StepInputs, row: int, present: NDArray[np.bool_]) -> _Received:
        packing, layout = self._packing, self._layout
        if packing.only_decisions:
            return _Received(NO_VALUES, NO_VALUES, [])
        agent, blocks = layout.members[row], inputs.replicas[row].copy()
        blocks[packing.partition.blocks[agent]] = inputs.blocks[layout.places[agent]]
        if layout.reach:
            blocks = layout.reach.masked(row, blocks)
        messages = packing.messages(blocks)
        if self._solver.exchange is Exchange.SUM and len(messages):
            messages = self._sum(messages * np.repeat(present, packing.message_sizes))
        return _Received(messages, packing.readings(blocks), [])

    def _sum(self, messages: Vector) -> Vector:
        """Added in agent order, so that every agent gets the same bits."""
        places = np.concatenate(self._solver.places_in_sum)
        return np.asarray(np.bincount(places, messages), np.float64)

    def _replicas(self, inputs: StepInputs) -> Iterable[Vector]:
        """Each member's u: projected on U, with its own decision, and NaN beyond the reach."""
        layout, packing, feasible = self._layout, self._packing, self._problem.feasible
        if not self._solver.reads_blocks:
            return repeat(np.broadcast_to(np.nan, layout.dimension), len(layout.members))
        equal = is_repeated(inputs.replicas)
        rows = packing.decisions(inputs.replicas[:1] if equal else inputs.replicas)
        if equal and not (feasible or layout.reach):
            return repeat(rows[0], len(layout.members))
        try:
            with no_exit():
                rows = feasible.project_rows(rows) if feasible else rows.copy()
        except Exception as error:
            raise AgentFailure(self._first_to_fail(rows), error) from error
        if equal or layout.reach or not packing.only_decisions:
            return self._one_by_one(inputs, rows)
        if self._settings.substitute_own:
            rows.flat[layout.anchors] = inputs.blocks
        return rows

    def _one_by_one(self, inputs: StepInputs, projected: Matrix) -> Iterator[Vector]:
        """With no array that holds all replicas, where one row stands for them all."""
        layout, packing, spans = self._layout, self._packing, self._problem.partition.blocks
        for row, agent in enumerate(layout.members):
            replica = projected[row % len(projected)]
            if layout.reach:
                blocks = packing.with_decisions(packing.first, replica)
                replica = packing.decisions(layout.reach.masked(row, blocks))
            elif len(projected) < len(layout.members):
                replica = replica.copy()
            if self._settings.substitute_own:
                replica[spans[agent]] = packing.decision(agent, inputs.blocks[layout.places[agent]])
            yield replica

    def _first_to_fail(self, rows: Matrix) -> int:
        """The member on whose replica a user's projection raises."""
        for agent, row in zip(self._layout.members, rows, strict=False):
            try:
                with no_exit():
                    self._problem.project(row)
            except Exception:
                return agent
        return self._layout.members[0]

    def _failure(self, agent: int, step: int, cause: str) -> RunError:
        name = self._layout.topology.whole.ids[agent]
        return RunError(f"agent {name!r} failed at step {step}: {cause}")


def checked_outcome(solver: Solver, outcome: Outcome, decision: int, message: int) -> Outcome:
    """Raises SolverFailure unless its decision and its message have these sizes."""
    for name, due in (("decision", decision), ("message", message)):
        if (size := np.size(getattr(outcome, name))) != due:
            raise SolverFailure(
                f"the solver's step gave a {name} of {size} values, and {due} are due"
            )
    if type(solver).__module__.startswith("dli."):
        return outcome
    vectors = (np.array(each, np.float64).ravel() for each in outcome[:2])
    return Outcome(next(vectors), next(vectors), checked_state(outcome.state), outcome.progress)

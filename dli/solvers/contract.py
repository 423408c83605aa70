"""What a solver is: `init`, and a `step` from what an agent knows to what it decides and sends.

A solver knows nothing of sockets, clocks or files, nor which schedule calls it. A verdict on the
whole problem, such as that it has no solution, is raised as `dli.errors.Unsolvable`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError
from dli.errors import SolverFailure as SolverFailure
from dli.numerics.arrays import Indices, Vector
from dli.problems.base import Problem
from dli.problems.conditions import Conditions
from dli.problems.state import State as State
from dli.settings import Settings

T = TypeVar("T")
ProblemT = TypeVar("ProblemT", bound=Problem)
# For each topic of a plan: whether it is certified, and what is or is not promised.
Guarantees: TypeAlias = dict[str, tuple[bool, str]]
NO_VALUES: Vector = np.empty(0)


class Exchange(Enum):
    """What a solver needs of the other agents' messages: `ALL`, `NEIGHBOURS` or `SUM`."""

    # Those of all agents. They may arrive late or inexact.
    ALL = auto()
    # Those within `assembly.reach`, which is all agents unless the scenario sets it.
    NEIGHBOURS = auto()
    # The exact sum of the messages of the last step. That needs a barrier.
    SUM = auto()


@dataclass(frozen=True)
class Traits:
    """What the scenario's defaults and the plan take from a solver.

    method, tolerance: `assembly.method` and `control.tolerance`, where the scenario gives none.
    uses_eta: whether it takes steps of length `control.eta`.
    """

    method: str = "flood"
    tolerance: float | None = None
    # The contraction that `rounds: auto` aims for, where the paper's gain does not decide.
    contraction: float = 1e-6
    uses_eta: bool = False
    # Whether a state or a message may move the decisions again after they have stood still.
    has_memory: bool = True
    # Most problems take no more steps than this. `auto` looks further if a run has fewer.
    usual_steps: int = 0
    # Whether it is the paper's projected step, which the paper's gain and descent results cover.
    projected_step: bool = False


@dataclass(slots=True)
class Context(Conditions):
    """All that one agent knows when it takes a step. A solver changes none of it.

    agent: its index, from 0.
    step: the step's number, from 0.
    settings: the run's settings, of which `eta` and `tolerance` are for a solver.
    decision: its own last decision, at first the problem's start.
    replica: all agents' decisions as it knows them, projected on the problem's sets.
    received: the agents' last messages one after another, its own among them. Under
        `Exchange.SUM`, the sum of those of the agents that are present. Zero in step 0.
    measured: its own measurements, or None where there is no plant.
    ages: the age in seconds of each agent's decision and message. Zero under a barrier.
    present: for each agent, whether it takes part. One that does not keeps its last decision.
    delay_steps: about how many steps `replica` and `received` are behind. Zero if they are exact.
    """

    agent: int
    settings: Settings
    decision: Vector
    replica: Vector
    received: Vector
    # What the problem has each agent tell the others of its measurements, one after another.
    readings: Vector
    present: NDArray[np.bool_]
    delay_steps: float
    # One list for all agents of a process that received the same.
    shared_result: list[Any]
    # Step k makes version k + 1 of the agent's decision. No version before this one is still in
    # force at the plant. None if the last one is known to be.
    applied_version: int | None = None
    # Whether this is the first step after a fault, which is the same for all agents.
    resumed: bool = False

    def once(self, compute: Callable[[], T]) -> T:
        """`compute()`, called only once for all agents of a process that received the same.

        It must give the same result for each of them. Use this at most once per step.
        """
        if not self.shared_result:
            self.shared_result.append(compute())
        result: T = self.shared_result[0]
        return result


class Progress(NamedTuple):
    """How near an agent judges the run to be to a solution.

    residual: of the optimality conditions. The run ends as converged in the step in which every
        agent's is at most `control.tolerance`.
    cost: the agent's own cost at its decision, or NaN. The record shows their sum.
    prices: the multipliers of the shared limits.
    """

    residual: float
    cost: float = math.nan
    prices: Vector = NO_VALUES
    # The length that the residual is relative to. The replicas' error is held against it.
    scale: float = 1.0
    # The relative duality gap, or NaN.
    gap: float = math.nan
    # Whether further steps cannot lower the residual. The run ends when all agents say so.
    stalled: bool = False
    # With `control.iterations`: how many this sample took, and by how much the decisions of all
    # agents together break a limit.
    iterations: int = 0
    violation: float = math.nan
    # Whether the decision is the fallback or was drawn toward it, and what trouble caused that.
    fell_back: bool = False
    trouble: str = ""
    # Whether the problem may have a better solution elsewhere.
    local: bool = False
    # Under masks: of all agents' decisions together.
    squared_move: float = 0.0


class Outcome(NamedTuple):
    """What an agent's step gives.

    decision: its part of the answer, which the record and the plant get.
    message: what the other agents receive in their next step.
    state: what it keeps to itself until its next step.
    progress: its judgement, if the solver can judge its own answer.
    """

    decision: Vector
    message: Vector = NO_VALUES
    state: State = MappingProxyType({})
    progress: Progress | None = None


class Unsuited(SolverFailure):
    """The agent's model needs another solver."""


class Solver(ABC):
    """Moves the agents of one problem towards its solution, one step at a time.

    Every process makes the solver, so the constructor calls no agent's functions. It raises
    `InputError` for a problem that it cannot solve. The result of `step` depends on its arguments
    alone, and all that an agent must remember goes into its state. A step that is repeated after
    a fault then gives bitwise identical results, in any placement.

    exchange: what it needs of the other agents, by default `Exchange.ALL`.
    message_sizes: the number of values in each agent's message, by default none.
    traits: its defaults, as `Traits`.
    """

    exchange = Exchange.ALL
    traits = Traits()
    message_sizes: Sequence[int] = ()
    # Under `Exchange.SUM`: for each agent, where each value of its message is added in the sum.
    # By default all messages have the size of the sum.
    sum_places: Sequence[Indices] = ()
    # Whether its step needs `replica` or `received`, so that the agents' blocks must travel.
    reads_blocks = True
    # Where no agent knows all prices: how many there are, and those that each one reports.
    price_count = 0
    price_rows: Sequence[Indices] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def sent_sizes(self) -> Sequence[int]:
        """The values that each agent sends per step, whether in its block or in a sum."""
        return self.message_sizes

    @cached_property
    def places_in_sum(self) -> Sequence[Indices]:
        return self.sum_places or list(map(np.arange, self.message_sizes))

    @cached_property
    def sum_size(self) -> int:
        return 1 + max((int(places.max(initial=-1)) for places in self.places_in_sum), default=-1)

    def init(self, agent: int) -> State:
        """The agent's state before its first step, and after it has lost its saved state."""
        return {}

    @abstractmethod
    def step(self, context: Context, state: State) -> Outcome:
        """One agent's step. An exception fails the run under that agent's name."""

    def why_not(self) -> str:
        """For `auto`: what in the agents' own functions rules this solver out, as a clause."""
        return ""

    def is_needed(self) -> bool:
        """For `auto`: whether the agents' own functions rule the later solvers out."""
        return False

    def without_sums(self) -> "Solver":
        """Its form for a scenario that gives no exact sums; itself if it has no other."""
        return self

    def when_flooded(self) -> "Solver":
        """The same solver in its form with the shortest messages, for when each goes to all."""
        return self

    def guarantees(self, exact: bool) -> Guarantees | None:
        """What the plan says of it. `exact` is whether every replica is exact in every step."""
        return None


def require_kind(problem: Problem, kind: type[ProblemT], needed: str) -> ProblemT:
    """The problem, if it is of the `kind` that a solver takes. `needed` says that in words."""
    if not isinstance(problem, kind):
        raise InputError(f"it needs {needed}")
    return problem

"""A problem as a user states it in Python, and as it runs once the scenario gives it agents."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, TypedDict, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError, listing, suggestion
from dli.graphs.blocks import Partition
from dli.inputs.containers import Labels, labels_of, require_listed
from dli.numerics.arrays import Vector
from dli.problems.base import Constants, MapProblem, Problem
from dli.problems.calls import AGENT_OFFERS, Call, Function, asks_for, parameters_of, require_plant
from dli.problems.conditions import Conditions
from dli.problems.spec import BuildContext
from dli.problems.views import View
from dli.sets import Box, FeasibleSet
from dli.sets.parameters import at_least_zero, numbers

T = TypeVar("T")

_HOW_TO_STATE = {
    "lipschitz": "If g has a known constant, state it as the problem's `lipschitz`.",
    "monotonicity": "If g is strongly monotone, state its constant as the problem's "
    "`monotonicity`: `eta: auto` then picks a step that converges.",
}


class Owner(NamedTuple):
    """An agent, where its block lies in the vector, and its set."""

    agent: int
    block: slice
    set: FeasibleSet

    @property
    def size(self) -> int:
        return int(self.block.stop - self.block.start)


BlockMap: TypeAlias = Callable[[Owner, Vector, Conditions], Vector]
# A number that the record shows for the vector.
Measure: TypeAlias = Callable[[Vector, Conditions], float]


class ProblemOptions(TypedDict, total=False):
    """The keywords that `problem` and `penalised` share."""

    sets: FeasibleSet | Sequence[FeasibleSet]
    sizes: int | Sequence[int]
    ids: Sequence[object]
    start: ArrayLike
    objective: Function | None
    violation: Function | None
    potential: Function | Literal[True] | None
    lipschitz: float | None
    monotonicity: float | None


class Definition(ABC):
    """A problem as `dli.problem`, `dli.coupled` and similar functions return it."""

    @property
    def agent_ids(self) -> tuple[str, ...] | None:
        """The agents' ids, if the problem names them."""
        return None

    @abstractmethod
    def bound_to(self, context: BuildContext) -> Problem:
        """The problem for the scenario's agents."""


@dataclass(frozen=True, eq=False)
class MapDefinition(Definition):
    """The maps g_i or a user's update rule, with the sets and what is known about them."""

    block_map: BlockMap | None
    update: Call | None
    first_state: Call | None
    # One value stands for every agent.
    sets: FeasibleSet | tuple[FeasibleSet, ...]
    sizes: int | tuple[int, ...] | None
    ids: tuple[str, ...] | None
    start: Vector
    objective: Measure | None
    violation: Measure | None
    potential: Measure | None
    lipschitz: float | None
    monotonicity: float | None
    varies: bool
    # The functions that run in an agent's update.
    calls: tuple[Call | None, ...]
    # Those of the options that were given as labelled arrays.
    labels: dict[str, Labels]

    @property
    def agent_ids(self) -> tuple[str, ...] | None:
        return self.ids

    def bound_to(self, context: BuildContext) -> Problem:
        if self.ids and context.ids and self.ids != context.ids:
            raise InputError(
                f"are {listing(context.ids)}, but the problem's are {listing(self.ids)}; "
                "list the same ids in the same order, or leave `agents` out",
                key="agents",
            )
        lists = [given for given in (self.ids, self.sets, self.sizes) if isinstance(given, tuple)]
        count = len(lists[0]) if lists else len(context.partition.sizes)
        sizes = for_each(self.sizes or 1, count, "sizes")
        if self.sizes is None and len(context.ids) == count:
            sizes = context.partition.sizes
        partition = Partition(sizes)
        if self.start.ndim and self.start.size != partition.dimension:
            raise InputError(
                f"`start` has {self.start.size} values, but the blocks add up to "
                f"{partition.dimension}; give one value, or all, and check `sizes`"
            )
        context.sources.labels |= {name: each for name, each in self.labels.items() if each}
        require_plant(self.calls, context.has_plant)
        measures = context.has_plant and any(c and "measured" in c.takes for c in self.calls)
        stated = replace(self, varies=self.varies or measures)
        return (RuleProblem if self.update else _MapsProblem)(
            stated, partition, for_each(self.sets, count, "sets")
        )


def problem(
    block_map: Function | None = None,
    *,
    update: Function | None = None,
    state: Function | None = None,
    **options: Unpack[ProblemOptions],
) -> Definition:
    """The problem u_i ← proj_{U_i}(u_i − η g_i(u)), where `block_map(i, u)` is g_i(u).

    Or give `update(i, block, u)`, which returns agent i's next block. `i` counts from 0, and `u`
    is the agent's view of the whole vector. A function gets more by naming it as a parameter:
    `blocks` (the view as a list of blocks), `step`, `measured` (its own, from the plant),
    `ages` and `stale` (of each agent's block, under `barrier: none`),
    and for an update `eta` and `state`.

    >>> dli.problem(lambda i, u, blocks: blocks[i] - np.mean(blocks, axis=0), sizes=2)

    state: `state(i)` is agent i's initial private state, a dict of arrays and numbers. The update
        then returns `(block, state)`. The state is saved with each step, and never sent.
    sets: each agent's U_i, or one for all; by default no bounds.
    sizes: the values in each block, or one size for all; by default the scenario's, or 1.
    ids: the agents' ids, where the scenario lists none.
    start: the initial vector, or one value for all of it; by default 0. It is projected.
    objective, violation: functions of u, recorded at each step.
    potential: a semi-algebraic F(u) with ∇F = g, or True if the objective is one.
    lipschitz: a Lipschitz constant of g on the sets.
    monotonicity: an m with ⟨g(x) − g(y), x − y⟩ ≥ m‖x − y‖² on the sets.
    """
    if (block_map is None) == (update is None):
        raise InputError("dli.problem takes exactly one of `block_map` and `update`")
    if state is not None and (update is None or "state" not in parameters_of(update)):
        raise InputError("`state` needs an `update` with a parameter named `state`; add one")
    if update is not None:
        # In the first three places, a parameter has its meaning from its place and not its name.
        has_state = asks_for(update, "state") and "state" not in list(parameters_of(update))[:3]
        optional = has_state and parameters_of(update)["state"].default is None
        stateful = state is not None or (has_state and not optional)
        offers = (*AGENT_OFFERS, "eta", *["state"] * stateful)
        rule = Call(update, "update(i, block, u)", offers)
        first_state = None if state is None else Call(state, "state(i)", ())
        varies = "step" in rule.takes
        return define(None, options, [rule], update=rule, first_state=first_state, varies=varies)
    assert block_map is not None
    call = Call(block_map, "block_map(i, u)", AGENT_OFFERS)
    return define(
        lambda owner, view, at: call.vector(owner.size, owner.agent, view, at=at),
        options,
        [call],
        varies="step" in call.takes,
    )


def define(
    block_map: BlockMap | None,
    options: ProblemOptions,
    calls: Iterable[Call | None],
    *,
    varies: bool,
    update: Call | None = None,
    first_state: Call | None = None,
    default_objective: Measure | None = None,
    default_violation: Measure | None = None,
) -> MapDefinition:
    for name in options:
        if name not in ProblemOptions.__annotations__:
            known = suggestion(name, ProblemOptions.__annotations__)
            raise InputError(f"a problem has no option {name!r}; {known}")
    objective = _measure(options.get("objective"), "objective(u)") or default_objective
    potential = options.get("potential")
    if isinstance(potential, bool | np.bool_):
        potential = True if potential else None
    if potential is True and objective is None:
        raise InputError("`potential=True` says that the objective is one; give `objective`")
    sets = options.get("sets", Box())
    require_listed(sets, "`sets`")
    return MapDefinition(
        block_map,
        update,
        first_state,
        listed(sets, "sets") if isinstance(sets, Iterable) else sets,
        read_sizes(options.get("sizes")),
        _ids(options.get("ids")),
        numbers(options.get("start", 0.0), "`start`", most_axes=2),
        objective,
        _measure(options.get("violation"), "violation(u)") or default_violation,
        objective if potential is True else _measure(potential, "potential(u)"),
        *_constants(options.get("lipschitz"), options.get("monotonicity")),
        varies,
        tuple(calls),
        {name: labels_of(options.get(name)) for name in ("sets", "sizes", "start")},
    )


def _constants(
    lipschitz: float | None, monotonicity: float | None
) -> tuple[float | None, float | None]:
    most = None if lipschitz is None else at_least_zero(lipschitz, "`lipschitz`")
    least = None if monotonicity is None else at_least_zero(monotonicity, "`monotonicity`")
    if most is not None and least is not None and least > most and not math.isclose(least, most):
        raise InputError(
            f"no map has a `monotonicity` of {least} above its `lipschitz` of {most}; correct one"
        )
    return most, least


def _ids(given: Iterable[object] | None) -> tuple[str, ...] | None:
    if not isinstance(given, Mapping):
        require_listed(given, "`ids`")
    return None if given is None else tuple(map(str, listed(given, "ids")))


def listed(given: Iterable[T], name: str) -> tuple[T, ...]:
    entries = tuple(given) if np.iterable(given) else ()
    if not entries:
        raise InputError(f"`{name}` should list one for each agent, not {given!r:.60}")
    return entries


def _measure(function: Function | None, role: str) -> Measure | None:
    if function is None:
        return None
    call = Call(function, role)
    return lambda u, at: call.number(u, at=at)


def read_sizes(given: int | Sequence[int] | None) -> int | tuple[int, ...] | None:
    if given is None:
        return None
    sizes = numbers(given, "`sizes`")
    if (sizes < 1).any() or (sizes % 1).any():
        raise InputError(f"`sizes` must be whole numbers from 1, not {given!r:.60}")
    return tuple(map(int, sizes)) if sizes.ndim else int(sizes)


def for_each(given: T | tuple[T, ...], count: int, name: str) -> tuple[T, ...]:
    if not isinstance(given, tuple):
        return (given,) * count
    if len(given) != count:
        raise InputError(f"`{name}` has {len(given)} entries for {count} agents; give one each")
    return given


class _UsersProblem(Problem):
    """A user's problem, once the scenario has given it agents."""

    def __init__(
        self, definition: MapDefinition, partition: Partition, sets: Sequence[FeasibleSet]
    ) -> None:
        super().__init__(partition, sets, np.full(partition.dimension, definition.start.ravel()))
        self._definition = definition
        self.steady_from = None if definition.varies else 0

    def objective(self, u: Vector, step: int) -> float | None:
        return self._measured(self._definition.objective, u, step)

    def violation(self, u: Vector, step: int) -> float | None:
        return self._measured(self._definition.violation, u, step)

    def potential(self, u: Vector) -> float | None:
        return self._measured(self._definition.potential, u, 0)

    def _measured(self, measure: Measure | None, u: Vector, step: int) -> float | None:
        if measure is None:
            return None
        return measure(View.of(u, self.partition), Conditions.neutral(step, len(self.sets)))

    def constants(self) -> Constants:
        diameter = 2 * self.norm_bound()
        return Constants(move_bound=diameter if math.isfinite(diameter) else None)


class RuleProblem(_UsersProblem):
    """One whose agents follow the user's own `update`, from the user's `first_state`."""

    solvers = ("rule",)

    def __init__(
        self, definition: MapDefinition, partition: Partition, sets: Sequence[FeasibleSet]
    ) -> None:
        super().__init__(definition, partition, sets)
        assert definition.update
        self.update, self.first_state = definition.update, definition.first_state


class _MapsProblem(_UsersProblem, MapProblem):
    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        assert self._definition.block_map
        owner = Owner(agent, self.partition.blocks[agent], self.sets[agent])
        return self._definition.block_map(owner, View.of(view, self.partition), conditions)

    def how_to_state(self, constant: str) -> str:
        return _HOW_TO_STATE[constant] if getattr(self._definition, constant) is None else ""

    def constants(self) -> Constants:
        stated = self._definition
        lacks = {
            "the problem states no Lipschitz constant": stated.lipschitz is None,
            "the map changes with the step, so no one potential holds": stated.varies,
            "the problem states no potential": stated.potential is None,
        }
        return replace(
            super().constants(),
            block_lipschitz=stated.lipschitz,
            lipschitz=stated.lipschitz,
            has_potential=stated.potential is not None and not stated.varies,
            monotonicity=stated.monotonicity,
            why_not=next((reason for reason, holds in lacks.items() if holds), ""),
        )

"""`dli.coupled` and `dli.consensus`: problems in which agents share limits, or one decision."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError, Unsolvable, describe
from dli.graphs.blocks import Partition
from dli.inputs.containers import Labels, labels_of, require_listed
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.problems.calls import AGENT_OFFERS, Call, Function, require_plant
from dli.problems.conditions import Conditions
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling, by_step
from dli.problems.definition import Definition, for_each, listed, read_sizes
from dli.problems.fallback import require_safe
from dli.problems.measured_limits import MeasuredLimits
from dli.problems.own_parts import OwnParts
from dli.problems.own_usage import OwnUsage
from dli.problems.spec import BuildContext
from dli.problems.usage import (
    LIMITS,
    count_rows,
    limit_values,
    read_usage,
    require_limits,
    shared_limits,
)
from dli.sets import Box, FeasibleSet
from dli.sets.parameters import numbers
from dli.sets.product import Product
from dli.sets.shared import Agreement, SharedLimits, SharedSet

if TYPE_CHECKING:
    from dli.problems.total import TotalCost


def coupled(
    cost: Function | None = None,
    *,
    gradient: Function | None = None,
    prox: Function | None = None,
    model: Function | None = None,
    sets: FeasibleSet | Sequence[FeasibleSet] | None = None,
    sizes: int | Sequence[int] | None = None,
    usage: ArrayLike | Sequence[ArrayLike] | Function | None = None,
    at_most: ArrayLike | Function | None = None,
    at_least: ArrayLike | Function | None = None,
    equal_to: ArrayLike | Function | None = None,
    total: Function | None = None,
    start: ArrayLike | Function | None = None,
    fallback: ArrayLike | Function | None = None,
) -> Definition:
    """The problem min Σ f_i(x_i), with x_i in U_i and at_least ≤ Σ A_i x_i ≤ at_most.

    The costs and sets must be convex, unless CasADi states them. There is nothing to tune, and
    `run.prices` has the multipliers of the limits.

    >>> dli.coupled(lambda i, x: (i + 1) * x**2, sets=[dli.sets.Box(0, 2)] * 3, equal_to=3)

    State agent i's part in one of three ways. Only that agent's process calls it.

    cost: `cost(i, x)` of its own decision, smooth, with `sets` and optionally `gradient(i, x)`.
    prox: `prox(i, v, t)`, the minimiser of f_i(x) + ‖x − v‖² / 2t over U_i.
    model: `model(i)`, which returns a cvxpy `(decision, cost, constraints)` or a CasADi
        `(decision, opti)`. A decision that is a matrix is flattened row by row. Unless the problem
        is `private`, other processes may call this too, to learn its size and which solver suits.

    The other arguments give the blocks and the limits.

    sizes: the values in each block, where no set, usage, limit or model shows it.
    usage: A_i, as a list with one for each agent, or one for all. By default the blocks add up.
        Or `usage(i)`, which with `control.iterations` may also take `step` and `measured`.
    at_most, at_least, equal_to: one value per row of the usage, or one for all.
    total: `total(w)` returns a cvxpy `(cost, constraints)` on w = Σ A_i x_i, and may take `step`.
        With it, the limits are optional.
    start: the first guess, as the whole vector, one value for all of it, or `start(i)`.
    fallback: `fallback(i)` is agent i's safe decision, and together these meet the limits. What
        is applied then never breaks an inequality. Every process calls it for every agent.

    A function may also take `step` and `measured`, and a limit may be a function of those two.
    Each agent then computes the limit from its own measurements, and the tightest applies.
    """
    parts = OwnParts.of(cost, gradient, prox, model, sets is not None)
    stated = zip(LIMITS, (at_least, at_most, equal_to), strict=True)
    limits = {
        name: Call(value, f"{name}()", AGENT_OFFERS)
        if callable(value)
        else limit_values(value, name)
        for name, value in stated
        if value is not None
    }
    if limits or total is None:
        require_limits(list(limits))
    on_total = None if total is None else Call(total, "total(w)")
    labels = {"sets": labels_of(sets), "sizes": labels_of(sizes)}
    usage = Call(usage, "usage(i)", AGENT_OFFERS) if callable(usage) else usage
    own = parts, _sets(sets), read_sizes(sizes)
    return _Sharing(*own, usage, limits, labels, start, fallback, on_total)


def consensus(
    cost: Function | None = None,
    *,
    gradient: Function | None = None,
    prox: Function | None = None,
    model: Function | None = None,
    size: int | None = None,
    sets: FeasibleSet | Sequence[FeasibleSet] | None = None,
) -> Definition:
    """The problem min Σ f_i(w) over one w of `size` values. Each agent's block is its copy of w.

    >>> dli.consensus(lambda i, w: np.sum((samples[i] @ w - labels[i]) ** 2), size=3)

    An agent's part is stated as in `dli.coupled`, and w must lie in every agent's set.
    """
    if np.ndim(size or 1):
        raise InputError(f"`size` is the one size of all copies, not {size!r:.60}")
    parts = OwnParts.of(cost, gradient, prox, model, sets is not None)
    return _Sharing(parts, _sets(sets), read_sizes(size), None, None, {"sets": labels_of(sets)})


def _sets(given: Any) -> FeasibleSet | tuple[FeasibleSet, ...]:
    require_listed(given, "`sets`")
    if isinstance(given, Iterable):
        return listed(given, "sets")
    return Box() if given is None else given


@dataclass(frozen=True, eq=False)
class _Sharing(Definition):
    parts: OwnParts
    sets: FeasibleSet | tuple[FeasibleSet, ...]
    sizes: int | tuple[int, ...] | None
    usage: Any
    # None for a consensus.
    limits: dict[str, Vector | Call] | None
    labels: dict[str, Labels]
    start: Any = None
    fallback: Any = None
    total: Call | None = None

    def bound_to(self, context: BuildContext) -> Problem:
        context.sources.labels |= {name: each for name, each in self.labels.items() if each}
        count = self._count(context)
        changes = isinstance(self.usage, Call) and (self.usage.takes or context.private)
        if isinstance(self.usage, Call) and not (changes and context.iterated):
            return replace(self, usage=_usage_of_all(self.usage, count, context)).bound_to(context)
        usage_calls = [self.usage] if isinstance(self.usage, Call) else []
        require_plant([*self.parts.calls, *self._limit_calls, *usage_calls], context.has_plant)
        sets = for_each(self.sets, count, "sets")
        sizes: Sequence[int | None] = list(map(_size_of, sets))
        if self.sizes is not None:
            sizes = for_each(self.sizes, count, "sizes")
        elif len(context.sizes) == count:
            sizes = [given or shown for given, shown in zip(context.sizes, sizes, strict=True)]
        if not (any(sizes) or context.private) and self._size_is_unknown(count):
            sizes = [self.parts.size_of_model(count)] * count
        partition, limits = self._shared(sizes, context.has_plant)
        feasible = Product(sets, partition.sizes)
        if not feasible.convex:
            raise InputError("the sets must be convex; for on-off decisions, use dli.problem")
        parts = list(map(self.parts.for_agent, range(count), partition.sizes, sets))
        steady = not (self._limit_calls or self.parts.takes or any(c.takes for c in usage_calls))
        fallback, start = None, _vector(self.start, "start", partition)
        if self.fallback is not None:
            fallback = _vector(self.fallback, "fallback", partition)
            require_safe(fallback, feasible, limits.nominal())
            start = fallback if self.start is None else start
        total = self._total(limits, count, context)
        steady = steady and not (self.total and self.total.takes)
        problem = Coupled(
            partition,
            parts,
            limits,
            steady=steady,
            uses_ages=self.parts.uses_ages,
            start=feasible.project(start),
            fallback=fallback,
            total=total,
        )
        problem.takes_fallback = self.limits is not None
        sides = {"at_most": 1, "at_least": -1}
        problem.sides = tuple(sides[name] for name in self.limits or () if name in sides) or (1,)
        return problem

    def _total(self, limits: Coupling, count: int, context: BuildContext) -> "TotalCost | None":
        if self.total is None:
            return None
        from dli.problems.total import StatedTotal

        nominal = limits.nominal()
        if isinstance(limits, OwnUsage) or not isinstance(nominal, SharedLimits):
            raise InputError("`total` needs a usage that does not change; give `usage` as matrices")
        total = StatedTotal(self.total, len(nominal.lower), count)
        if self.fallback is not None and (total.has_constraints or not context.iterated):
            raise InputError(
                "with a `fallback`, `total` needs control.iterations and can have no constraints; "
                "state those as limits"
            )
        return total

    @property
    def _limit_calls(self) -> list[Call]:
        return [limit for limit in (self.limits or {}).values() if isinstance(limit, Call)]

    def _size_is_unknown(self, count: int) -> bool:
        """Whether the usage and the limits are single numbers, which fit blocks of any one size."""
        if isinstance(self.usage, Call):
            return True
        usage = self.usage if isinstance(self.usage, list | tuple) else [self.usage]
        if any(np.ndim(each) for each in usage) or len(usage) not in (1, count):
            return False
        fixed = [limit for limit in (self.limits or {}).values() if not isinstance(limit, Call)]
        return not any(limit.ndim for limit in fixed)

    def _count(self, context: BuildContext) -> int:
        lists = [given for given in (self.sets, self.sizes) if isinstance(given, tuple)]
        if not (lists or context.ids) and isinstance(self.usage, list | tuple):
            return len(self.usage)
        return len(lists[0]) if lists else len(context.partition.sizes)

    def _shared(self, sizes: Sequence[int | None], has_plant: bool) -> tuple[Partition, Coupling]:
        count = len(sizes)
        if self.limits is None:
            known = set(filter(None, sizes)) or {1}
            if len(known) > 1:
                raise InputError(f"all copies must have one size, not {sorted(known)}")
            return Partition((known.pop(),) * count), Coupling(Agreement(count))
        if isinstance(self.usage, Call):
            partition = Partition(tuple(size or 1 for size in sizes))
            return partition, OwnUsage(self.usage, self.limits, partition)
        if has_plant and any("measured" in call.takes for call in self._limit_calls):
            fixed = {n: limit for n, limit in self.limits.items() if not isinstance(limit, Call)}
            usage = read_usage(self.usage, sizes, count_rows(fixed))
            return Partition(usage.sizes), MeasuredLimits(usage.side_by_side(), self.limits, count)
        values = self._values(Conditions.neutral(0, count))
        usage = read_usage(self.usage, sizes, count_rows(values))
        matrix = usage.side_by_side()

        def limits_at(at: Conditions) -> SharedSet:
            try:
                return shared_limits(matrix, self._values(at))
            except Exception as error:
                message = f"the limits failed at step {at.step}: {describe(error)}"
                raise Unsolvable(message) from error

        stated: Callable[[Conditions], SharedSet] | None = None
        if any(call.about_ages for call in self._limit_calls):
            stated = limits_at
        elif self._limit_calls:
            stated = by_step(lambda step: limits_at(Conditions.neutral(step, count)))
        return Partition(usage.sizes), Coupling(shared_limits(matrix, values), stated)

    def _values(self, at: Conditions) -> dict[str, Vector]:
        return {
            name: limit_values(limit(at=at), name) if isinstance(limit, Call) else limit
            for name, limit in (self.limits or {}).items()
        }


def _usage_of_all(usage: Call, count: int, context: BuildContext) -> list[Any]:
    """Without `control.iterations`, all agents must know every A_i from the start."""
    if usage.takes or context.private:
        why = f"takes `{usage.takes[0]}`" if usage.takes else "is private"
        raise InputError(f"{usage.name} {why}, which needs control.iterations; set it to `auto`")
    return [usage(agent) for agent in range(count)]


def _vector(given: Any, name: str, partition: Partition) -> Vector:
    """From a function of the agent, a list of blocks, the whole vector, or one value."""
    if callable(given):
        call = Call(given, f"{name}(i)", ())
        given = [call(agent) for agent in range(len(partition.sizes))]
    if not (isinstance(given, list | tuple) and len(given) == len(partition.sizes)):
        whole = numbers(0.0 if given is None else given, f"`{name}`", most_axes=2).ravel()
        if whole.size not in (1, partition.dimension):
            raise InputError(
                f"`{name}` has {whole.size} values, but the blocks add up to {partition.dimension}"
            )
        return np.full(partition.dimension, whole)
    blocks = [numbers(each, f"`{name}`", most_axes=2).ravel() for each in given]
    for agent, (block, size) in enumerate(zip(blocks, partition.sizes, strict=True)):
        if block.size not in (1, size):
            raise InputError(
                f"`{name}` has {block.size} values for agent {agent}, and its block {size}"
            )
    return np.concatenate(list(map(np.full, partition.sizes, blocks)))


def _size_of(feasible: object) -> int | None:
    """The size of block that a set's own arrays show."""
    arrays = (
        getattr(feasible, name, 0) for name in ("lower", "upper", "center", "normal", "matrix")
    )
    return next((np.shape(array)[-1] for array in arrays if np.ndim(array)), None)

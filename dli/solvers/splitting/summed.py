"""Accelerated splitting on one sum per step. An agent keeps only its own part of every vector."""

import math
import zlib
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dli.numerics.arrays import Indices, Matrix, Vector
from dli.problems.coupled import Coupled
from dli.sets.multipliers import Gram
from dli.sets.shared import SharedLimits
from dli.solvers.contract import NO_VALUES, Context, Exchange, Outcome, Progress, Solver, State
from dli.solvers.splitting.base import ACCURACY, Splitting
from dli.solvers.splitting.iteration import Anderson, History, Iterate, memory
from dli.solvers.splitting.judging import Judge, Rows, infeasible, sizes_of, unbounded
from dli.solvers.splitting.local import Request
from dli.solvers.splitting.replicated import Replicated
from dli.solvers.splitting.scaling import Scale, rescaling, tuning_is_due
from dli.solvers.splitting.sums import ConsensusSums, LimitSums, Sums


class Term(IntEnum):
    """The numbers at the start of a message. Most are zero in most steps."""

    # Counts of the agents that begin anew, and of those that go on from the last sum.
    BEGINS = 0
    GOES_ON = 1
    # The squares of the residual for the last centre, and of the last move of v.
    SQUARE = 2
    MOVE = 3
    # Before a tuning: the squares of the changes since the last one, and of the values' sizes.
    DECISIONS = 4
    GRADIENTS = 5
    SIZES = 6
    # Counts of the agents that have a new shape, that confirm a verdict, and that have run away.
    RESHAPES = 7
    BLOCKED = 8
    ESCAPES = 9
    RUNAWAY = 10
    # In a consensus: the square of the distance from the last centre.
    SPREAD = 11


class _Sum(NamedTuple):
    """The fields of a message, or of the sum."""

    terms: Vector
    # Of the residual for the last centre with each residual of the history.
    products: Vector
    # E x, E (x − v), and |A| |x| − A x, which is zero where nothing is negative.
    totals: Vector
    reflections: Vector
    negatives: Vector
    # Those of `Sums.gram`, in a step in which they have changed.
    entries: Vector


@dataclass(frozen=True, eq=False)
class _Common:
    """The part of the state that is the same for all agents."""

    # The steps since all began anew.
    age: int
    level: float
    entries: Vector
    centre: Vector
    # Σ E r for each residual of the history.
    images: Matrix
    # Whether the last sum announced new entries, and what the agents were asked to confirm.
    reshaped: bool = False
    shortfall_totals: Vector = field(default_factory=NO_VALUES.copy)


class _Coordination(NamedTuple):
    """What all agents work out from a sum."""

    common: _Common
    anderson: Anderson
    rescaled: bool
    rows: Rows | None
    errors: Vector | None
    fixed_residual: float
    square: float
    stalled: bool
    # To confirm: the centre of the projection of x, in a consensus the square of x's distance
    # from it, and a direction with its doubling time.
    nearest: Vector | None
    spread: float
    ray: tuple[Vector, float] | None


@dataclass(frozen=True, eq=False)
class _Own:
    """The agent's last answer, and what it needs for the next tuning."""

    x: Vector
    v: Vector
    cost: float
    shape: Vector
    next_shape: Vector
    tuned_x: Vector
    tuned_gradient: Vector


class Summed(Splitting):
    """For a steady problem under a barrier.

    A sum is used only if all agents began anew in it, or all went on from the sum before. So
    after a loss, a return or a lost state, each sends its last answer again, and all begin anew.
    """

    exchange = Exchange.SUM

    def __init__(self, problem: Coupled) -> None:
        super().__init__(problem)
        limits, partition = problem.limits.nominal(), problem.partition
        self._limits = limits if isinstance(limits, SharedLimits) else None
        self._sums: Sums = ConsensusSums(partition.sizes[0])
        if self._limits:
            self._sums = LimitSums(self._limits, partition, self.usage)
        rows = self._sums.rows
        self._longest = max(rows, *partition.sizes)
        sizes = len(Term), memory(self._longest), rows, rows, rows * bool(self._limits)
        self._starts = np.cumsum(sizes)
        self.sum_places = list(map(self._places, range(len(partition.sizes))))
        self.message_sizes = list(map(len, self.sum_places))

    def _places(self, agent: int) -> Indices:
        (rows, entries), starts = self._sums.places(agent), self._starts
        per_row = [start + rows for start in starts[1 : 4 if self._limits else 3]]
        return np.concatenate([np.arange(starts[1]), *per_row, starts[-1] + entries])

    def without_sums(self) -> Solver:
        return Replicated(self.problem)

    def when_flooded(self) -> Solver:
        return self if self.has_steps_per_value else self.without_sums()

    def step(self, context: Context, state: State) -> Outcome:
        scale, count = self.scale(context, state), int(context.present.sum())
        kept = {"sent": context.step, "among": zlib.crc32(context.present.tobytes())}
        in_step = state.get("sent") == context.step - 1 and state.get("among") == kept["among"]
        kept |= scale._asdict()
        terms = context.received[: len(Term)]
        if not (in_step and count in (terms[Term.BEGINS], terms[Term.GOES_ON])):
            own, message = self._begin(context, state, scale)
            return Outcome(own.x, message, kept | vars(own), Progress(1.0, own.cost))
        shared = context.once(lambda: self._coordinate(context, state))
        own, common = _read(_Own, state), shared.common
        t = state.get("level", 1.0) * own.shape
        y = self._sums.projected(context.agent, 2 * own.x - own.v, t, common.centre)
        judge = Judge(Iterate(own.x, own.v, t, y), scale, self.usage(context.agent), shared.rows)
        residual, size = judge.residual(shared.errors)
        residual = max(residual, shared.fixed_residual)
        history = History(*(state[name] for name in History._fields if name in state))
        later, history, message = self._respond(context, shared, judge, own, history)
        kept |= vars(later) | history._asdict() | vars(common) | _fields(shared.anderson)
        # If all agents pass, the decisions that were judged are the run's result.
        shown = own if residual <= (context.settings.tolerance or 0.0) else later
        prices = common.centre if self._limits else NO_VALUES
        progress = Progress(residual, shown.cost, prices, size, stalled=shared.stalled)
        return Outcome(shown.x, message, kept, progress)

    def _begin(self, context: Context, state: State, scale: Scale) -> tuple[_Own, Vector]:
        local, near = self.locals[context.agent], context.decision
        if "shape" in state:
            own = _read(_Own, state)
            x, v, cost, t = own.x, own.v, own.cost, own.shape
            v = x + (v - x) / state.get("level", 1.0)
        else:
            t = scale.first_steps(local.steps_per_value)
            accuracy = 1e-4 * float((scale.length / np.sqrt(t)).min())
            x, v, cost = local.prox(Request(near, t, context, near, accuracy))
        own, terms = _Own(x, v, cost, t, t, x, (v - x) / t), np.zeros(len(Term))
        terms[Term.BEGINS] = 1
        centre = np.zeros(self._sums.rows)
        return own, self._message(context.agent, own, t, centre, History(), terms, True)

    def _coordinate(self, context: Context, state: State) -> _Coordination:
        sums, complete = self._sums, bool(context.present.all())
        sent = _Sum(*np.split(context.received, self._starts))
        terms, count = sent.terms, int(context.present.sum())
        if terms[Term.BEGINS]:
            last = _Common(0, 1.0, sent.entries, np.zeros(sums.rows), np.empty((0, sums.rows)))
            anderson = Anderson()
        else:
            last, anderson = _read(_Common, state), _read(Anderson, state)
        if complete and terms[Term.BLOCKED] == count:
            if not self._limits:
                raise infeasible(self.problem.limits.nominal().describe_violation(context.replica))
            raise infeasible(self._limits.describe_totals(last.shortfall_totals))
        if complete and terms[Term.ESCAPES] == count:
            raise unbounded()
        entries = sent.entries.copy() if last.reshaped else last.entries
        gram, totals, sizes = sums.gram(entries, last.level), sent.totals, sent.totals
        if self._limits:
            sizes = sizes + sent.negatives
            if not complete:
                present = np.repeat(context.present, self.problem.partition.sizes)
                held = np.where(present, 0.0, context.replica)
                totals = totals + self._limits.matrix @ held
                sizes = sizes + abs(self._limits.matrix) @ np.abs(held)
        reflected = totals + sent.reflections
        centre = sums.centre(gram, reflected, complete)
        image = sums.image(gram, reflected, centre) - totals
        free = gram.diagonal > 0
        rows = Rows(self._limits, totals, sizes, centre, free) if self._limits else None

        change = sums.sign * (centre - last.centre)
        square = max(terms[Term.SQUARE] + change @ (2 * image - gram.times(change)), 0.0)
        products = np.append(sent.products[: len(last.images)] + last.images @ change, square)
        anderson = anderson.after(products, terms[Term.MOVE], last.age, self._longest)
        common = _Common(
            last.age + 1, last.level, entries, centre, anderson.extended(last.images, image)
        )
        rescaled, nearest, spread, ray = False, None, 0.0, None
        if tuning_is_due(last.age):
            factor = rescaling(last.level, terms[Term.DECISIONS], terms[Term.GRADIENTS])
            if rescaled := factor != 1 or bool(terms[Term.RESHAPES]):
                anderson = Anderson()
                common = replace(common, level=last.level * factor, images=common.images[:0])
            common = replace(common, reshaped=bool(terms[Term.RESHAPES]), shortfall_totals=totals)
            nearest = sums.centre(gram, totals, complete)
            if not rows:
                spread = terms[Term.SPREAD] - (nearest - last.centre) ** 2 @ gram.diagonal
                spread *= spread > 1e-12 * max(terms[Term.SPREAD], terms[Term.SIZES])
            ray = self._ray(gram, rows, image, square, terms[Term.SIZES])
        return _Coordination(
            common,
            anderson,
            rescaled,
            rows,
            rows.errors() if rows else None,
            rows.fixed_residual() if rows else 0.0,
            square,
            complete and bool(terms[Term.RUNAWAY]),
            nearest,
            spread,
            ray,
        )

    def _ray(
        self, gram: Gram, rows: Rows | None, image: Vector, square: float, sizes: float
    ) -> tuple[Vector, float] | None:
        if not square:
            return None
        doubling = math.sqrt(sizes / square)
        if rows:
            return (NO_VALUES, doubling) if rows.recede(image, doubling, square) else None
        return image / gram.diagonal, doubling

    def _respond(
        self, context: Context, shared: _Coordination, judge: Judge, own: _Own, history: History
    ) -> tuple[_Own, History, Vector]:
        agent, common, now = context.agent, shared.common, judge.now
        local, count = self.locals[agent], int(context.present.sum())
        shape = own.next_shape if common.reshaped else own.shape
        t, terms = common.level * shape, np.zeros(len(Term))
        v, history = (
            (now.under(t), History()) if shared.rescaled else shared.anderson.step(now, history)
        )
        accuracy = ACCURACY * math.sqrt(shared.square / count)
        x, v, cost = local.prox(Request(v, t, context, own.x, accuracy))
        own = replace(own, x=x, v=v, cost=cost, shape=shape)
        terms[[Term.GOES_ON, Term.MOVE]] = 1, now.square(v - now.v)
        if tuning_is_due(common.age):
            shape = judge.scale.shape(shape, now.y, now.forces, local.steps_per_value)
            gradient, steps = (v - x) / t, common.level * shape
            terms[Term.DECISIONS] = np.square(x - own.tuned_x) @ (1 / steps)
            terms[Term.GRADIENTS] = np.square(gradient - own.tuned_gradient) @ steps
            terms[Term.SIZES] = np.square(sizes_of(x, judge.scale)) @ (1 / t)
            terms[Term.RESHAPES] = shape is not own.shape
            own = replace(own, next_shape=shape, tuned_x=x, tuned_gradient=gradient)
        if shared.nearest is not None:
            if shared.rows:
                weights, share = shared.nearest, shared.rows.shortfall(shared.nearest) / count
            else:
                weights, share = (now.x - shared.nearest) / now.t, shared.spread / count
            terms[Term.BLOCKED] = judge.is_blocked(local, weights, share, x, context)
            terms[Term.RUNAWAY] = judge.has_run_away()
        if shared.ray:
            direction = now.residual if shared.rows else shared.ray[0]
            terms[Term.ESCAPES] = judge.escapes(local, direction, shared.ray[1], context)
        message = self._message(agent, own, t, common.centre, history, terms, common.reshaped)
        return own, history, message

    def _message(
        self,
        agent: int,
        own: _Own,
        t: Vector,
        centre: Vector,
        history: History,
        terms: Vector,
        reshaped: bool,
    ) -> Vector:
        sums, usage, x = self._sums, self.usage(agent), own.x
        residual = sums.projected(agent, 2 * x - own.v, t, centre) - x
        terms[Term.SQUARE], products = residual @ (residual / t), np.zeros(memory(self._longest))
        if not usage:
            terms[Term.SPREAD] = np.square(x - centre) @ (1 / t)
        if len(history.residuals):
            products[: len(history.residuals)] = history.residuals @ (residual / t)
        totals, reflections = sums.terms(agent, x, t), sums.terms(agent, x - own.v, t)
        negatives = usage.sizes(x) - totals if usage else NO_VALUES
        entries = sums.gram_terms(agent, own.shape) if reshaped else NO_VALUES
        message = np.concatenate(_Sum(terms, products, totals, reflections, negatives, entries))
        return np.append(message, np.zeros(self.message_sizes[agent] - len(message)))


def _fields(value: Any) -> dict[str, Any]:
    return {name: getattr(value, name) for name in value.__dataclass_fields__}


def _read(kind: Any, state: State) -> Any:
    return kind(**{name: state[name] for name in kind.__dataclass_fields__})

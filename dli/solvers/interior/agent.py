"""One agent's course: it seeks the optimum, and if that stalls, a proof that there is none."""

import math

import numpy as np

from dli.errors import Unsolvable
from dli.numerics.arrays import Vector
from dli.problems.conic import Programme
from dli.solvers.contract import NO_VALUES, Context
from dli.solvers.interior import certificates, search, units
from dli.solvers.interior.certificates import ACCURACY
from dli.solvers.interior.memory import ANSWER, SIZES, Goal, Memory, Stage
from dli.solvers.interior.messages import Layout, Message, Sums
from dli.solvers.interior.search import Search
from dli.solvers.interior.share import Point, Share
from dli.solvers.interior.ties import Ties

# A search has stalled after so many iterations that halved neither its residual nor what is left
# of its first infeasibility. Once that is spent, only the residual counts.
_PATIENCE = 15
_SPENT = 1e-60
# After so many such iterations, each agent checks whether its own model is to blame.
_SUSPICION = 3
# The tolerance of a search for a proof, and of a run that has none of its own.
_FINEST = 1e-11

# In a first message, this number is 1 from an agent whose model is nonlinear.
NONLINEAR = 4

Turn = tuple[Memory, Message]


class Agent:
    """The problem of one agent among those present. What it caches follows from its arguments."""

    def __init__(
        self, index: int, programme: Programme, share: Share, ties: Ties, layout: Layout
    ) -> None:
        self._programme, self._share, self._ties, self._layout = programme, share, ties, layout
        self._rows = ties.rows[index]
        self._own_units = units.suggested(share, np.zeros(len(self._rows)))
        self._own_spans = abs(share.link.B) @ self._own_units.typical + np.abs(share.link.offset)
        self._last: tuple[object, Search] | None = None
        self._checked = False

    def begin(self, decision: Vector) -> Turn:
        """Tells the others the size of its use of each shared row, and of its cost."""
        large, small = (units.cost_terms(self._share, each) for each in self._own_units.completed())
        logarithms = np.log(small[small > 0])
        numbers = [np.count_nonzero(large), large.sum(), len(logarithms), logarithms.sum()]
        prices = self._ties.prices(np.zeros(self._ties.size))
        return Memory(decision=decision.copy(), prices=prices), Message(numbers, [self._own_spans])

    def turn(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        """Goes on from the sum of the messages of `memory.stage`."""
        if memory.stage >= Stage.CONVERGED:
            return memory, Message()
        if sums.broken and memory.stage in (Stage.SIZES, Stage.EVIDENCE):
            return rest(memory, Stage.STALLED)
        searching = self._probe, self._lift, self._judge, self._measure, self._advance
        proceed = (self._open, *searching, self._decide)[memory.stage]
        return self._end(context, memory) if sums.broken else proceed(context, memory, sums)

    def _search(self, memory: Memory) -> Search:
        key = memory.goal, memory.spans.tobytes(), memory.cost_unit, memory.cost_floor
        if self._last is None or self._last[0] != key:
            share, costs = self._share, (memory.cost_unit, memory.cost_floor)
            others = units.less(memory.spans[self._rows], self._own_spans)
            sizes = units.suggested(share, others).completed()
            if memory.goal == Goal.SHORTFALL:
                spans = _spans(memory)[self._rows]
                share, misses = self._ties.elastic(share, spans), np.tile(spans[share.link.kept], 2)
                sizes = units.Units(*(np.append(each, misses) for each in sizes)).completed()
                costs = 1.0, 1.0
            elif memory.goal == Goal.RAY:
                share = certificates.recession(share, sizes.typical)
                sizes = units.Units(sizes.typical, sizes.typical)
            self._last = key, Search(share, self._rows, sizes, *costs)
        return self._last[1]

    def _solve(self, context: Context, schur: Vector, right: Vector) -> Vector:
        return context.once(lambda: self._layout.schur.solve(schur, right))

    def _open(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        require_one_kind(sums, context)
        large, total, small, logarithms = map(float, sums.numbers[:4])
        unit, floor = total / large if large else 1.0, math.exp(logarithms / max(small, 1))
        memory = memory.but(spans=sums.vectors[0].copy(), cost_unit=unit, cost_floor=floor)
        return self._seek(memory, Goal.OPTIMUM)

    def _seek(self, memory: Memory, goal: Goal) -> Turn:
        memory = memory.only(*ANSWER, *SIZES).but(goal=goal)
        point, message = self._search(memory).open(self._ties.size)
        return memory.at(point, Stage.OPEN), message

    def _probe(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        changes = self._solve(context, sums.schur, sums.vectors[:2])
        point, message = self._search(memory).probe(memory.point, changes)
        return memory.at(point, Stage.PROBE), message

    def _lift(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        return self._predict(context, memory, *self._search(memory).lift(memory.point, sums))

    def _predict(self, context: Context, memory: Memory, point: Point, mu: float) -> Turn:
        message = self._search(memory).predict(point, mu, _tolerance(context, memory))
        return memory.at(point, Stage.PREDICT).but(last_mu=mu), message

    def _judge(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        tolerance = _tolerance(context, memory)
        quality = search.quality(sums, tolerance)
        if quality.met or quality.residual < memory.best_residual:
            residual = min(quality.residual, tolerance) if quality.met else quality.residual
            memory = self._improved(memory.but(best_residual=residual), quality.gap)
        if quality.met and memory.goal == Goal.OPTIMUM:
            return rest(memory, Stage.CONVERGED)
        if quality.residual < memory.residual_mark / 2:
            memory = memory.but(residual_mark=quality.residual, idle=0)
        if _SPENT < memory.left < memory.left_mark / 2:
            memory = memory.but(left_mark=memory.left, idle=0)
        if memory.idle == _SUSPICION and memory.goal == Goal.OPTIMUM:
            self._check_own_model(memory)
        if quality.met or memory.idle >= _PATIENCE:
            return self._end(context, memory)
        change = self._solve(context, sums.schur, sums.vectors[0])
        message = self._search(memory).correct(memory.point, memory.last_mu, change)
        kept = {"dshared": change, "schur": sums.schur, "mu": quality.mu, "idle": memory.idle + 1}
        return memory.but(stage=Stage.CORRECT, **kept), message

    def _improved(self, memory: Memory, gap: float) -> Memory:
        if memory.goal != Goal.OPTIMUM:
            return memory.but(best_v=memory.v, best_shared=memory.shared)
        prices = self._ties.prices(memory.shared)
        return self._deciding(memory, memory.v).but(
            prices=prices, residual=memory.best_residual, gap=gap
        )

    def _deciding(self, memory: Memory, v: Vector) -> Memory:
        z = v[self._share.z]
        return memory.but(decision=self._share.programme.decision(z), cost=self._share.cost(z)[0])

    def _measure(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        how, (refining, centring, curving) = search.corrector(sums), sums.vectors
        target = how.sigma * memory.mu
        right = refining + target * centring + how.weight * curving
        changes = memory.dshared, self._solve(context, memory.schur, right)
        step, message = self._search(memory).measure(
            memory.point, memory.last_mu, changes, target, how
        )
        kept = {"dv": step.v, "ds": step.s, "dshared": step.shared, "schur": NO_VALUES}
        return memory.but(stage=Stage.MEASURE, **kept), message

    def _advance(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        primal, dual = search.lengths(sums)
        direction = Point(memory.dv, memory.ds, memory.dshared)
        point = self._search(memory).advance(memory.point, direction, primal, dual)
        memory = memory.but(left=memory.left * (1 - min(primal, dual, 0.99)))
        # A problem with only equations has no μ.
        return self._predict(context, memory, point, memory.mu or memory.last_mu / 100)

    def _end(self, context: Context, memory: Memory) -> Turn:
        """Ends a search that has not found the optimum."""
        found = self._search(memory)
        if memory.goal == Goal.OPTIMUM and memory.residual > ACCURACY:
            self._check_own_model(memory)
            return self._seek(memory, Goal.SHORTFALL)
        if not len(memory.best_v):
            return rest(memory, Stage.STALLED)
        best = memory.best_v, memory.best_shared[self._rows], _spans(memory)[self._rows]
        if memory.goal == Goal.SHORTFALL:
            message = certificates.shortfall_evidence(self._share, found.share, found.units, *best)
        else:
            message = certificates.ray_evidence(found.share, found.units, *best)
        return memory.but(stage=Stage.EVIDENCE), message

    def _check_own_model(self, memory: Memory) -> None:
        if not self._checked:
            sizes = self._search(memory).units.typical[: len(self._programme.q)]
            certificates.check_own_model(self._programme, sizes)
            self._checked = True

    def _decide(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        proven, everyone = certificates.proven(sums), context.present.all()
        if proven and memory.goal == Goal.RAY:
            raise Unsolvable(
                "the problem is unbounded: the cost falls without end in a direction that keeps "
                "every constraint and limit; bound the decisions"
            )
        if proven and everyone:
            clause = self._ties.describe(sums.vectors[2], _spans(memory), memory.best_shared)
            raise Unsolvable(f"the limits cannot be met: {clause}")
        if proven:
            # Until the others return, the least violation is the best that can be done.
            return rest(self._deciding(memory, memory.best_v), Stage.STALLED)
        feasible = memory.best_residual <= ACCURACY and certificates.none_missed(sums)
        if memory.goal == Goal.SHORTFALL and feasible and everyone:
            return self._seek(memory, Goal.RAY)
        return rest(memory, Stage.STALLED)


def _tolerance(context: Context, memory: Memory) -> float:
    stated = context.settings.tolerance
    return stated if memory.goal == Goal.OPTIMUM and stated is not None else _FINEST


def _spans(memory: Memory) -> Vector:
    return np.where(memory.spans > 0, memory.spans, 1.0)


def rest(memory: Memory, stage: Stage) -> Turn:
    return memory.only(*ANSWER).but(stage=stage), Message()


def require_one_kind(sums: Sums, context: Context) -> None:
    if round(sums.numbers[NONLINEAR]) not in (0, context.present.sum()):
        raise ValueError("some agents' models are in CasADi and others in cvxpy; use one for all")

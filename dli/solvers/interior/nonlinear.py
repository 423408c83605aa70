"""An interior-point method for smooth models that need not be convex. An iteration takes two sums.

    newton    the Schur complement, the inertia of the agent's own system, and how good z is
    measure   how far the step can go, and the barrier cost and the violation at each length

It follows IPOPT (Wächter and Biegler, 2006): the Hessian is shifted until the whole system has the
inertia of a minimum, and a filter judges the lengths. By Haynsworth's formula that inertia is right
when the Schur complement has as many negative eigenvalues as the agents' systems have too many.
There is no restoration phase, so a search that is caught at an infeasible point stalls.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dli.numerics.arrays import Indices, Matrix, Vector
from dli.solvers.contract import NO_VALUES, Context, SolverFailure
from dli.solvers.interior.agent import NONLINEAR, Turn, require_one_kind, rest
from dli.solvers.interior.memory import Memory, Stage
from dli.solvers.interior.messages import LENGTHS, Layout, Message, Sums, blocked, longest
from dli.solvers.interior.schur import triangle
from dli.solvers.interior.smooth import Derivatives, Smooth

# On the diagonal of every system: for the variables, and for the rows.
_PRIMAL_RIDGE, _DUAL_RIDGE = 1e-8, 1e-10
# The first shift of the Hessian, and the factor by which it grows or falls.
_FIRST_SHIFT, _SHIFT_FACTOR = 1e-4, 10.0
# The share of the products s y that a step aims to leave, and of a slack that it may use.
_CENTRING, _TO_BOUNDARY = 0.1, 0.995
# What the filter asks a step to gain, as a share of the violation.
_MARGIN = 1e-5
# IPOPT's θ_min, and the share of the promised gain that Armijo's rule asks for.
_NEARLY_FEASIBLE, _ARMIJO = 1e-4, 1e-4
# A condition's terms count as at least this, where the largest gradient at the start is 1.
_FLOOR = 1e-3
# After so many iterations that have not halved the residual, μ waits for the barrier problem to be
# solved. After the second number, the search has stalled.
_FREE, _PATIENCE = 20, 100
_MOST_SADDLES = 3


class _System(NamedTuple):
    at: Derivatives
    dual: Vector
    primal: Vector
    # ds = `lacking` − `softness` dy, in the inequalities.
    softness: Vector
    lacking: Vector
    matrix: "sparse.csc_array[np.float64]"
    solve: Callable[[Matrix], Matrix]


class NonlinearAgent:
    def __init__(self, smooth: Smooth, rows: Indices, layout: Layout) -> None:
        self._smooth, self._rows, self._layout = smooth, rows, layout
        self._size = len(smooth.first)
        self._last: tuple[bytes, _System] | None = None

    def begin(self, decision: Vector) -> Turn:
        at = self._smooth.at(self._smooth.first, 0.0, 1.0)
        if not np.isfinite(at.cost + at.gradient.sum() + at.rows.sum() + at.jacobian.sum()):
            raise SolverFailure("its model is not finite at the first guess; use opti.set_initial")
        numbers = np.zeros(NONLINEAR + 1)
        numbers[[0, NONLINEAR]] = at.gradient @ at.gradient, 1
        prices = np.zeros(self._layout.size)
        return Memory(decision=decision.copy(), prices=prices), Message(numbers)

    def turn(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        if memory.stage >= Stage.CONVERGED:
            return memory, Message()
        if sums.broken:
            return rest(memory, Stage.STALLED)
        if memory.stage == Stage.SIZES:
            require_one_kind(sums, context)
            unit = math.sqrt(sums.numbers[0]) or 1.0
            return self._start(context, memory.but(cost_unit=unit), self._smooth.first)
        return (self._judge if memory.stage == Stage.PREDICT else self._advance)(
            context, memory, sums
        )

    def _start(self, context: Context, memory: Memory, z: Vector) -> Turn:
        smooth, first = self._smooth, self._smooth.equations
        room = -smooth.values(z[np.newaxis])[1][0, first:]
        s = np.where(smooth.strict[first:] & (room > 0), room, np.maximum(room, 1.0))
        v = np.concatenate([z, np.zeros(first), 1 / s])
        point = {"v": v, "s": s, "shared": np.zeros(self._layout.size), "filter": NO_VALUES}
        return self._newton(context, memory.but(mu=1.0, **point))

    def _system(self, memory: Memory) -> _System:
        smooth, (z, y), s = self._smooth, np.split(memory.v, [self._size]), memory.s
        prices, first = memory.shared[self._rows], smooth.equations
        key = np.concatenate([memory.v, s, prices, [memory.mu, memory.shift, memory.cost_unit]])
        if self._last is None or self._last[0] != key.tobytes():
            at, none = smooth.at(z, y, 1 / memory.cost_unit), np.zeros(first)
            dual = at.gradient + at.jacobian.T @ y + smooth.B.T @ prices
            softness, lacking = s / y[first:], memory.mu / y[first:] - s
            curvature = at.hessian + (memory.shift + _PRIMAL_RIDGE) * sparse.eye_array(len(z))
            slack = -sparse.diags_array(np.append(none, softness) + _DUAL_RIDGE)
            matrix = sparse.block_array(
                [[curvature, at.jacobian.T], [at.jacobian, slack]], format="csc"
            )
            primal = at.rows + np.append(none, s)
            system = _System(at, dual, primal, softness, lacking, matrix, splu(matrix).solve)
            self._last = key.tobytes(), system
        return self._last[1]

    def _step(self, system: _System, change: Vector) -> Vector:
        aim = np.append(np.zeros(self._smooth.equations), system.lacking)
        return system.solve(
            -np.append(system.dual + self._smooth.B.T @ change, system.primal + aim)
        )

    def _newton(self, context: Context, memory: Memory) -> Turn:
        memory, smooth, size = memory.but(stage=Stage.PREDICT), self._smooth, self._size
        try:
            system = self._system(memory)
        except RuntimeError:
            return memory, Message(broken=True)
        (z, y), at, B = np.split(memory.v, [size]), system.at, smooth.B
        border = np.vstack([B.T.toarray(), np.zeros((len(y), B.shape[0]))])
        schur = B @ system.solve(border)[:size] if B.shape[0] else np.empty((0, 0))
        missed = B @ z + smooth.offset
        right = missed + B @ self._step(system, np.zeros(len(missed)))[:size]
        terms = np.abs(at.gradient) + abs(at.jacobian).T @ np.abs(y) + _FLOOR
        terms += abs(B).T @ np.abs(memory.shared[self._rows])
        # In a closed loop, the last sample's error can leave a state just beyond a bound of zero.
        # At the default tolerance, this allows IPOPT's 1e-8 for that.
        least = np.clip(0.1 * np.abs(z).max(), _FLOOR, 0.1)
        sizes = abs(at.jacobian) @ np.abs(z) + np.abs(at.rows) + least
        worst = np.append(np.abs(system.dual) / terms, np.abs(system.primal) / sizes).max()
        products, tolerance = memory.s @ y[smooth.equations :], context.settings.tolerance or 0.0
        numbers = [
            worst,
            worst > tolerance,
            products,
            np.abs(at.gradient) @ np.abs(z),
            len(memory.s),
        ]
        numbers += [_negative_eigenvalues(system.matrix, size)]
        numbers += [np.abs(system.primal).sum(), np.abs(system.dual).sum(), len(z)]
        spans = abs(B) @ (np.abs(z) + _FLOOR) + np.abs(smooth.offset)
        lower = (schur + schur.T).ravel()[triangle(len(schur))] / 2
        return memory, Message(numbers, [right, missed, spans], lower)

    def _judge(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        worst, failing, products, terms, count, negatives, primal, dual, size = sums.numbers[:9]
        right, missed, spans = sums.vectors
        change, allowed = context.once(
            lambda: self._layout.schur.solve_indefinite(sums.schur, right)
        )
        tolerance, gap = context.settings.tolerance or 0.0, products / (terms + _FLOOR)
        shared = float((np.abs(missed) / (spans + 1e-300)).max(initial=0.0))
        met, minimum = failing < 0.5 and max(shared, gap) <= tolerance, round(negatives) == allowed
        if met and minimum and memory.shift:
            return self._newton(context, memory.but(shift=0.0))
        if met and minimum:
            return rest(
                self._improved(memory, min(max(worst, shared, gap), tolerance), gap),
                Stage.CONVERGED,
            )
        if met and memory.saddles < _MOST_SADDLES:
            z = memory.v[: self._size]
            moved = z + 1e-2 * (np.abs(z) + 1e-1) * np.cos(
                np.arange(len(z)) + memory.saddles + context.agent
            )
            fresh = {"saddles": memory.saddles + 1, "residual_mark": 1e300, "idle": 0}
            return self._start(context, memory.but(**fresh), moved)
        if met or memory.idle >= _PATIENCE or memory.shift > 1e20:
            return rest(memory, Stage.STALLED)
        if not minimum:
            return self._newton(context, _shifted(memory))
        residual = max(worst, shared, gap, 2 * tolerance)
        if residual < memory.residual:
            memory = self._improved(memory, residual, gap)
        idle = 0 if residual < memory.residual_mark / 2 else memory.idle + 1
        mark = memory.residual_mark if idle else residual
        violation, apart = primal + np.abs(missed).sum(), np.abs(missed).sum()
        # Whether the barrier problem is solved well enough for a smaller μ.
        solved = max(violation, dual) / size < 10 * memory.mu
        memory = memory.but(
            idle=idle, residual_mark=mark, violation=violation, shared_violation=apart
        )
        holds_mu = int(idle >= _FREE and not solved)
        return self._measure(
            memory.but(
                holds_mu=holds_mu,
                slacks=count,
                least_products=max(tolerance, 1e-11) * (terms + _FLOOR) / 10,
            ),
            change,
        )

    def _improved(self, memory: Memory, residual: float, gap: float) -> Memory:
        z, cost = memory.v[: self._size], self._system(memory).at.cost
        answer = {"decision": self._smooth.decision(z), "prices": memory.shared * memory.cost_unit}
        return memory.but(cost=cost, residual=float(residual), gap=float(gap), **answer)

    def _measure(self, memory: Memory, change: Vector) -> Turn:
        smooth, system, s = self._smooth, self._system(memory), memory.s
        dv, first = self._step(system, change[self._rows]), self._size + self._smooth.equations
        y, dy = memory.v[first:], dv[first:]
        ds = system.lacking - system.softness * dy
        fraction = max(_TO_BOUNDARY, 1 - memory.mu)
        reaches = [
            fraction / max(np.max(-d / u, initial=0.0), 1e-300) for d, u in ((ds, s), (dy, y))
        ]
        lengths = LENGTHS[(reaches[0] > LENGTHS) | (LENGTHS == 0), np.newaxis]
        costs, rows = smooth.values(memory.v[: self._size] + lengths * dv[: self._size])
        rows[:, smooth.equations :] += s + lengths * ds
        costs = (costs - costs[0]) / memory.cost_unit - memory.mu * np.log1p(lengths * ds / s).sum(
            axis=1
        )
        trials = np.array([costs, np.abs(rows).sum(axis=1)])
        trials = np.where(np.abs(trials) < 1e100, trials, 1e100)
        trials = np.pad(trials, ((0, 0), (0, len(LENGTHS) - len(lengths))))
        numbers = [*map(blocked, reaches), *trials, [s @ y, ds @ y, s @ dy, ds @ dy]]
        step = {"dv": dv, "ds": ds, "dshared": change}
        return memory.but(stage=Stage.MEASURE, **step), Message(np.concatenate(numbers))

    def _advance(self, context: Context, memory: Memory, sums: Sums) -> Turn:
        marks, dual_marks, changes, violations = sums.numbers[:-4].reshape(4, -1)
        violations, costs = (
            violations + (1 - LENGTHS) * memory.shared_violation,
            memory.barrier_cost + changes,
        )
        pairs = np.append(memory.filter, [memory.violation, memory.barrier_cost]).reshape(-1, 2)
        better = violations[:, np.newaxis] <= (1 - _MARGIN) * pairs[:, 0]
        # Rounding hides a gain that is smaller than this.
        noise = 1e-13 * (1 + abs(memory.barrier_cost))
        better |= costs[:, np.newaxis] <= pairs[:, 1] - _MARGIN * pairs[:, 0] + noise
        bounded = (violations <= 1e4 * max(memory.violation, 1.0)) & (changes < 1e99)
        good = better.all(axis=1) & bounded & (LENGTHS > 0) & (longest(marks) >= LENGTHS)
        # Near a feasible point, a step that promises a lower cost must give one (their eq. 19).
        slope = min(changes[1] / LENGTHS[1], 0.0)
        if memory.violation <= _NEARLY_FEASIBLE:
            promises = LENGTHS * (-slope) ** 2.3 > memory.violation**1.1
            good &= ~promises | (changes <= _ARMIJO * LENGTHS * slope + noise)
        if not good.any():
            return self._newton(context, _shifted(memory).but(filter=NO_VALUES))
        chosen = int(np.flatnonzero(good)[-1])
        primal, dual = LENGTHS[chosen], longest(dual_marks)
        lengths = np.where(np.arange(len(memory.v)) < self._size, primal, dual)
        products = sums.numbers[-4:] @ [1, primal, dual, primal * dual]
        if memory.holds_mu:
            changed = {"filter": pairs.ravel(), "barrier_cost": costs[chosen]}
        else:
            mu = max(_CENTRING * products, memory.least_products) / max(memory.slacks, 1.0)
            changed = {"filter": NO_VALUES, "barrier_cost": 0.0, "mu": mu}
        shift = (
            memory.shift / _SHIFT_FACTOR if memory.shift > _PRIMAL_RIDGE * _SHIFT_FACTOR else 0.0
        )
        point = {"v": memory.v + lengths * memory.dv, "s": memory.s + primal * memory.ds}
        shared = memory.shared + dual * memory.dshared
        return self._newton(context, memory.but(shared=shared, shift=shift, **point, **changed))


def _shifted(memory: Memory) -> Memory:
    return memory.but(shift=max(_SHIFT_FACTOR * memory.shift, _FIRST_SHIFT))


def _negative_eigenvalues(matrix: "sparse.csc_array[np.float64]", size: int) -> int:
    """Those beyond one for each row. The factorisation is dense, so idle rows are eliminated."""
    idle = (matrix.diagonal() < -1) & (np.arange(matrix.shape[0]) >= size)
    border = matrix[idle][:, ~idle]
    pulls = border.T @ sparse.diags_array(1 / matrix.diagonal()[idle]) @ border
    reduced = (matrix[~idle][:, ~idle] - pulls).toarray()
    scale = np.abs(reduced).max(axis=1) ** -0.5
    pivots = linalg.ldl(reduced * scale * scale[:, np.newaxis], check_finite=False)[1]
    # A pivot of two by two has one eigenvalue of each sign.
    pairs = np.diagonal(pivots, 1) != 0
    single = ~(np.append(pairs, False) | np.append(False, pairs))
    return int(pairs.sum() + (np.diagonal(pivots)[single] < 0).sum()) - (len(reduced) - size)

"""Mehrotra's predictor-corrector method, as one agent runs it. An iteration takes three sums.

Each method gives a message, and the next one goes on from the sum of all agents' messages.

    open      the Newton system at z = 0, with slacks as large as their rows
    probe     the full step from there, which shows how large the solution is
    lift      that point, moved inside the cones: the first iterate
    predict   the Schur complement, the step towards μ = 0, and how good the iterate is
    correct   how far that step can go, and the corrector's right sides
    measure   how far the corrected step can go
    advance   the next iterate, from which `predict` goes on
"""

import math
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Indices, Matrix, Vector
from dli.solvers.interior.messages import LENGTHS, Message, Sums, blocked, longest
from dli.solvers.interior.newton import Newton, Pattern
from dli.solvers.interior.schur import triangle
from dli.solvers.interior.share import Point, Share
from dli.solvers.interior.units import Units, cost_terms


class Quality(NamedTuple):
    """How good an iterate is. It is the same for all agents.

    residual: at least the largest relative residual of any condition of any agent.
    met: whether each of them is within the tolerance.
    """

    residual: float
    met: bool
    gap: float
    mu: float


class Corrector(NamedTuple):
    """sigma: the share of μ that the step aims to leave. weight: of the second-order term."""

    sigma: float
    weight: float


class Search:
    """`rows` are the agent's shared rows. `cost_unit` is a typical term of the whole cost, and a
    term far below `cost_floor` counts as zero."""

    def __init__(
        self, share: Share, rows: Indices, units: Units, cost_unit: float, cost_floor: float
    ) -> None:
        self.share, self.units, self._rows, self._cost_unit = share, units, rows, cost_unit
        terms = cost_terms(share, units.floor)
        if terms.any():
            cost_floor = min(cost_floor, math.exp(np.log(terms[terms > 0]).mean()))
        self._cost_floor = cost_floor
        self._cost_floors = np.where(terms > 0, np.minimum(terms, cost_floor), cost_floor)
        self._pattern = Pattern(share)
        # The slack of a far limit starts as large as that limit, so that it pulls on nothing.
        slacks = slice(share.programme.equations, None)
        self._row_units = share.cones.largest((share.abs_A @ units.typical)[slacks]) + 1e-100
        self._first_slacks = self._row_units + share.cones.largest(np.abs(share.b[slacks]))
        self._last: Newton | None = None

    def _newton(self, point: Point, mu: float) -> Newton:
        """The factors are kept from step to step, but only for the very same arguments."""
        last, own = self._last, Point(point.v, point.s, point.shared[self._rows])
        if last is None or last.mu != mu or not all(map(np.array_equal, last.point, own)):
            last = self._last = Newton(
                self.share, self._pattern, own, self.units.floor, mu, self._cost_floor
            )
        return last

    def _system(self, newton: Newton) -> tuple[Vector, Vector, Vector]:
        """The Schur complement, the predictor's right side for it, and the rows' residual."""
        share, schur = self.share, newton.schur()
        residual = share.E @ newton.point.v + share.link.offset
        right = residual + share.E @ newton.predictor(0 * residual).v
        return (schur + schur.T).ravel()[triangle(len(schur))] / 2, right, residual

    def _blocked(self, point: Point, direction: Point, fraction: float) -> Vector:
        cones, conic = self.share.cones, self.share.conic
        reaches = cones.reach(point.s, direction.s), cones.reach(point.v[conic], direction.v[conic])
        return np.concatenate([blocked(fraction * reach) for reach in reaches])

    def _balancing(self, newton: Newton, prices: Vector) -> Vector:
        """The step that balances the linear cost alone. It gives the least multipliers."""
        right = np.append(-self.share.programme.q, np.zeros(len(self.share.b)))
        return newton.solve(right - self.share.Et @ prices[self._rows])

    def open(self, shared_size: int) -> tuple[Point, Message]:
        share, identity = self.share, self.share.cones.identity
        v = np.zeros(len(share.h))
        v[share.conic] = identity * self._cost_unit / self._first_slacks
        point = Point(v, identity * self._first_slacks, np.zeros(shared_size))
        newton = self._newton(point, self._cost_unit)
        schur, right, _ = self._system(newton)
        return point, Message((), [right, share.E @ self._balancing(newton, point.shared)], schur)

    def probe(self, point: Point, changes: Matrix) -> tuple[Point, Message]:
        share, cones, newton = self.share, self.share.cones, self._newton(point, self._cost_unit)
        step, v = newton.predictor(changes[0][self._rows]), self._balancing(newton, changes[1])
        v[share.z], s = step.v[share.z], point.s + step.s
        # How far the slacks and the multipliers lie outside their cones, in their own units.
        primal = np.minimum(cones.margin(s), 0) / self._row_units
        dual = np.minimum(cones.margin(v[share.conic]), 0) * self._first_slacks
        dual = (
            np.append(dual, share.programme.P @ v[share.z] * self.units.typical) / self._cost_unit
        )
        shared = changes[0 if share.link.consensus else 1].copy()
        return Point(v, s, shared), Message([primal @ primal, dual @ dual])

    def lift(self, point: Point, sums: Sums) -> tuple[Point, float]:
        """Mehrotra's shift, with a norm in place of the largest violation. Also returns μ."""
        cones, v = self.share.cones, point.v.copy()
        primal, dual = 1 + 1.5 * np.sqrt(sums.numbers[:2])
        s = point.s + cones.identity * primal * self._row_units
        slacks = np.maximum(cones.largest(s) / primal, self._row_units)
        inside = -np.minimum(cones.margin(v[self.share.conic]), 0)
        v[self.share.conic] += cones.identity * np.maximum(
            dual * self._cost_unit / slacks, 1.5 * inside
        )
        return Point(v, s, point.shared), float(primal * dual * self._cost_unit)

    def predict(self, point: Point, mu: float, tolerance: float) -> Message:
        share, newton = self.share, self._newton(point, mu)
        schur, right, missed = self._system(newton)
        worst, spans = self._residuals(newton)
        # The primal cost less the dual cost is sᵀy and the residuals' worth.
        z, residual = point.v[share.z], newton.residual
        worth = z @ residual[share.z] - point.v[share.y] @ residual[share.y]
        worth += (1 if share.link.consensus else -1) * missed @ newton.point.shared
        products, terms = point.s @ point.v[share.conic], share.cost(z)[1] + self._cost_floor
        numbers = [worst, worst > tolerance, products, share.cones.degree, worth, terms]
        return Message(numbers, [right, missed, spans], schur)

    def _residuals(self, newton: Newton) -> tuple[float, Vector]:
        """The largest residual of the agent's conditions, each as a share of its own terms, and
        the size of its terms in each shared row."""
        share, cones, (v, s, shared) = self.share, self.share.cones, newton.point
        magnitudes = np.abs(v)
        magnitudes[share.z] += self.units.floor
        sizes = share.sizes(magnitudes, shared) + 1e-300
        sizes[share.z] += self._cost_floors / magnitudes[share.z]
        sizes[share.conic] = cones.largest(sizes[share.conic] + np.abs(s))
        # A multiplier counts as zero if it does so in the condition of each variable of its row.
        leverage = share.leverage(1 / sizes[share.z])
        y = v[share.conic] * cones.largest(leverage[share.programme.equations :])
        shares = np.append(
            np.abs(newton.residual) / sizes, cones.mismatch(s / sizes[share.conic], y)
        )
        spans = share.abs_E @ magnitudes + np.abs(share.link.offset)
        if share.link.consensus:
            tied = leverage[: len(spans)]
            spans += np.divide(1, tied, np.zeros(len(tied)), where=tied > 0)
        return float(shares.max(initial=0.0)), spans

    def correct(self, point: Point, mu: float, change: Vector) -> Message:
        share, newton = self.share, self._newton(point, mu)
        step, scaling = newton.predictor(change[self._rows]), newton.scaling
        s, y, dy = point.s, point.v[share.conic], step.v[share.conic]
        # The corrector also makes up for the predictor's errors: one step of iterative refinement.
        refined = point.v + step.v + newton.solve(newton.withheld(step))
        aims = scaling.centring(), -scaling.curving(step.s, dy)
        rights = [share.E @ newton.solve(newton.right_side(aim)) for aim in aims]
        numbers = np.append(self._blocked(point, step, 1), [s @ y, step.s @ y, s @ dy, step.s @ dy])
        return Message(numbers, [share.E @ refined + share.link.offset, *rights])

    def measure(
        self, point: Point, mu: float, changes: tuple[Vector, Vector], target: float, how: Corrector
    ) -> tuple[Point, Message]:
        """`changes` are those of the shared unknowns in the predictor and the corrector."""
        newton = self._newton(point, mu)
        step, scaling = newton.predictor(changes[0][self._rows]), newton.scaling
        aim = target * scaling.centring()
        aim -= how.weight * scaling.curving(step.s, step.v[self.share.conic])
        more = newton.direction(newton.withheld(step), aim, changes[1][self._rows])
        direction = Point(step.v + more.v, step.s + more.s, changes[0] + changes[1])
        # The better the predictor, the nearer the step may go to the boundary.
        fraction = 1 - np.clip(math.sqrt(how.sigma), 1e-3, 1e-2)
        broken = not np.isfinite(direction.v.sum() + direction.s.sum() + direction.shared.sum())
        return direction, Message(self._blocked(point, direction, fraction), broken=broken)

    def advance(self, point: Point, direction: Point, primal: float, dual: float) -> Point:
        lengths = np.full(len(point.v), dual)
        lengths[self.share.z] = primal
        shared = point.shared + (primal if self.share.link.consensus else dual) * direction.shared
        return Point(point.v + lengths * direction.v, point.s + primal * direction.s, shared)


def quality(sums: Sums, tolerance: float) -> Quality:
    """From the sums of `predict`."""
    worst, failing, products, degree, worth, terms = map(float, sums.numbers[:6])
    shared = float((np.abs(sums.vectors[1]) / (sums.vectors[2] + 1e-300)).max(initial=0.0))
    gap = (products + abs(worth)) / terms
    met = failing < 0.5 and max(shared, gap) <= tolerance
    return Quality(max(worst, shared, gap), met, gap, products / max(degree, 1))


def lengths(sums: Sums) -> tuple[float, float]:
    """The primal and the dual step length, from the sums of `correct` or `measure`."""
    count = len(LENGTHS)
    return longest(sums.numbers[:count]), longest(sums.numbers[count : 2 * count])


def corrector(sums: Sums) -> Corrector:
    """From the sums of `correct`. Mehrotra's σ is the cube of the share of sᵀy that the predictor
    leaves. A short predictor's second-order term would mislead, and is scaled by its length."""
    primal, dual = lengths(sums)
    now, by_primal, by_dual, by_both = map(float, sums.numbers[2 * len(LENGTHS) :][:4])
    left = now + primal * by_primal + dual * by_dual + primal * dual * by_both
    sigma = min(max(left / now, 0.0), 1.0) ** 3 if now > 0 else 0.0
    return Corrector(sigma, 1.0 if min(primal, dual) > 0.1 else min(primal, dual))

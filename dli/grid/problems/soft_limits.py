"""A feeder's limits with a cap on each price, for a controller that must never give up.

In closed loop, a limit may be out of reach for hours, or for ever. A hard limit's price would then
grow without bound, as an integrator winds up. A cap is the same as an exact penalty on the excess:
it changes nothing for a limit that can be held at a lower price.
"""

from dataclasses import dataclass

import numpy as np

from dli.grid.problems.period import LimitedPeriod
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.sets.shared import SharedSet

# At its cap, a price asks this many times the rating of the inverter that matters most to it.
_PULL = 4.0
# A limit's control authority is how far all inverters together can move it, in p.u. With less than
# the first, the limit is left alone. With less than the second, its cap is lower, so that it
# yields to other limits.
LEAST_AUTHORITY_PU, _FULL_AUTHORITY_PU = 1e-3, 0.02
# A limit that is broken by less than this is on its way to being held.
_BROKEN_PU = 1e-3
_ROWS_PER_PASS = 12
# This bounds the time of a step. Any further row waits until it is among the worst.
_MOST_ROWS = 96
_TOLERANCE = 1e-9
_UPPER, _LOWER = 0, 1
# Added to the Gram matrix of rows of length 1, of which many are parallel.
_REGULARISATION = 1e-7


def price_caps(model: LimitedPeriod) -> Vector:
    """For each node and then each terminal."""
    slopes = np.vstack([np.abs(model.sensitivity), np.abs(model.current_sensitivity)])
    effects = slopes * model.limits[0].repeat(2)
    authority = model.units * effects.sum(axis=1)
    caps = _PULL * effects.max(axis=1) / np.maximum(slopes.max(axis=1) ** 2, 1e-300)
    share = np.minimum(authority / _FULL_AUTHORITY_PU, 1)
    return np.where(authority < LEAST_AUTHORITY_PU, 0.0, caps * share)


@dataclass(frozen=True, eq=False)
class SoftLimits(SharedSet):
    """The limits of `model`, which gives what was measured at the decisions `x`."""

    model: LimitedPeriod
    x: Vector
    caps: Vector
    # The agent that measures each limit. An absent agent's measurements are old, and do not count.
    owners: Indices

    @property
    def caps_prices(self) -> bool:
        return True

    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        """The proximal map of the penalty, and a price for each node and then each terminal."""
        model, roots = self.model, np.sqrt(steps)
        limit = model.limit_of_row
        caps = (self.caps * (steps[2 * self.owners] > 0))[limit]
        broken = model.excess(self.x) * model.units[limit] > _BROKEN_PU
        measured_sides = self._sides(self.x)
        y, prices = point, np.zeros(len(self.caps))
        # The constraints so far: each is a row at one of its two bounds.
        rows, sides = np.zeros((2, 0), np.int64)
        chosen = np.zeros((2, len(limit)), bool)
        # Few rows ever bind, so each pass adds only the worst of those that are broken.
        while len(rows) < _MOST_ROWS:
            excess, side = model.excess(y) * (caps > 0), self._sides(y)
            worst = np.flatnonzero(excess > _TOLERANCE)
            worst = worst[np.argsort(-(excess * caps)[worst], kind="stable")]
            added = worst[~chosen[side[worst], worst]][: max(_ROWS_PER_PASS, len(rows))]
            if not len(added):
                break
            rows, sides = np.append(rows, added), np.append(sides, side[added])
            chosen[sides, rows] = True
            matrix, bounds = self._one_sided(rows, sides)
            lengths = np.maximum(np.linalg.norm(matrix * roots, axis=1), 1e-30)
            normals = matrix * roots / lengths[:, np.newaxis]
            # Broken limits that pull the same way share one cap, or they would take as many
            # times as long to unwind.
            unwinding = broken[rows] & (sides == measured_sides[rows])
            sharing = normals @ normals[unwinding].sum(axis=0)
            most = caps[rows] * lengths / np.maximum(sharing, 1)
            pulls = _capped_multipliers(normals, (matrix @ point - bounds) / lengths, most)
            y = point - roots * (pulls @ normals)
            signed = np.where(sides == _LOWER, -pulls, pulls) / lengths
            prices = np.bincount(limit[rows], signed, len(prices)).astype(np.float64)
        return y, prices

    def violation(self, u: Vector) -> float:
        return float(self.model.excess(u).max(initial=0))

    def describe_violation(self, u: Vector) -> str:
        excess = self.model.excess(u)
        return f"{self.model.name_of_row(int(excess.argmax()))} is off by {excess.max():.6g}"

    def _sides(self, u: Vector) -> Indices:
        """For each row, the bound that `u` may break. Only a voltage has a lower one."""
        model = self.model
        sides = np.full(len(model.limit_of_row), _UPPER)
        sides[np.flatnonzero(model.baseline + model.sensitivity @ u < model.v_min)] = _LOWER
        return sides

    def _one_sided(self, rows: Indices, sides: Indices) -> tuple[Matrix, Vector]:
        """A and b of A u ≤ b."""
        distinct, back = np.unique(rows, return_inverse=True)
        matrix, lower, upper = (each[back] for each in self.model.rows(distinct))
        low = sides == _LOWER
        return np.where(low[:, np.newaxis], -matrix, matrix), np.where(low, -lower, upper)


def _capped_multipliers(normals: Matrix, excess: Vector, caps: Vector) -> Vector:
    """The projection's dual: the λ in [0, caps] that minimises ‖normalsᵀ λ‖² / 2 − excess·λ."""
    from scipy.optimize import lsq_linear

    unit = np.minimum(np.abs(excess), caps).max() or 1.0
    # More than this would not change a multiplier that is at its bound, and would cost digits.
    excess = np.clip(excess, -2 * caps.sum(), 2 * caps.sum())
    factor = np.linalg.cholesky(normals @ normals.T + _REGULARISATION * np.eye(len(normals)))
    target = np.linalg.solve(factor, excess / unit)
    found = lsq_linear(factor.T, target, (0, caps / unit), "bvls", 1e-15, max_iter=10 * len(caps))
    return np.asarray(unit * found.x)

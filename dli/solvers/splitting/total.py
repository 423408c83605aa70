"""The shared limits together with a cost on their total, as the splitting uses them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dli.errors import Unsolvable
from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.conic import plain_values, resized
from dli.problems.total import TotalCost
from dli.sets.shared import SharedLimits, SharedSet
from dli.solvers.interior.alone import Alone


@dataclass(eq=False)
class WithTotal(SharedSet):
    limits: SharedLimits
    total: TotalCost
    conditions: Conditions

    @property
    def caps_prices(self) -> bool:
        """They need not, but a proximal map gives no certificate that the limits cannot be met."""
        return True

    def project(self, point: Vector, steps: Vector) -> tuple[Vector, Vector]:
        """The proximal map of the total's cost. Its variables are the move in the metric 1/t."""
        limits, own, size = self.limits, self.total.programme(self.conditions), len(point)
        moves = replace(plain_values(size), P=sparse.eye_array(size, format="csr"))
        both = moves.beside(own)
        usage = resized(
            sparse.csr_array(limits.matrix * np.sqrt(steps)), len(limits.lower), len(both.q)
        )
        used, rows = np.asarray(limits.matrix @ point), self.total.rows
        copies = sparse.hstack([sparse.csr_array((len(rows), size)), own.C])
        equal = limits.lower == limits.upper
        tops, bottoms = (np.isfinite(each) & ~equal for each in (limits.upper, limits.lower))
        ties = sparse.vstack([usage[rows] - copies, usage[equal]])
        levels = np.append(own.c - used[rows], (limits.upper - used)[equal])
        sides = sparse.vstack([usage[tops], -usage[bottoms]])
        room = np.append((limits.upper - used)[tops], (used - limits.lower)[bottoms])
        both = both.with_equations(ties, levels, first=True).with_inequalities(sides, room)
        found = (alone := Alone(both)).minimise(both.q, both.P)
        if not found.solved:
            raise Unsolvable(f"Clarabel ends with {found.status} on the total and the limits")
        move, y, prices = found.z[:size], found.v[alone.share.y], np.zeros(len(used))
        self.cost = alone.share.cost(found.z)[0] - float(move @ move) / 2
        places = [rows, *map(np.flatnonzero, (equal, tops, bottoms))]
        pulls = np.append(y[: len(levels)], y[len(y) - len(room) :])
        pulls[len(pulls) - len(places[3]) :] *= -1
        np.add.at(prices, np.concatenate(places), pulls)
        return point + np.sqrt(steps) * move, prices

    def violation(self, u: Vector) -> float:
        return self.limits.violation(u)

    def describe_violation(self, u: Vector) -> str:
        return self.limits.describe_violation(u)

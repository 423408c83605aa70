"""One agent's share of the optimality conditions of the whole problem."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dli.numerics.arrays import Indices, Vector
from dli.problems.conic import Programme, Sparse, resized
from dli.solvers.interior.cones import Cones


class Point(NamedTuple):
    """An iterate, or a direction.

    v: the variables z, then a multiplier y for each row and each bound.
    s: the slacks of the cones, the inequalities and the bounds.
    shared: the prices of the agent's shared limits, or the common value of a consensus.
    """

    v: Vector
    s: Vector
    shared: Vector


@dataclass(frozen=True, eq=False)
class Link:
    """How a programme is tied to the other agents' programmes.

    Under limits, the agents' Bz + offset add up to zero, and the shared unknowns are prices. Under
    a consensus, B is the programme's first equations. The shared unknowns are then added to their
    right side, and the agents' multipliers of those equations add up to zero.
    """

    B: Sparse
    offset: Vector
    # Which of its shared rows the agent keeps: it accounts for how far they are missed.
    kept: Indices
    consensus: bool = False


class Share:
    """With the bounds as rows of A, M = [P Aᵀ; A 0] and h = (−q, b), the conditions are

        Mv + Eᵀ shared + (0, s) = h,    s∘y = 0,    Σ over the agents of (Ev + offset) = 0.

    The Newton system and the verdicts see the programme only through this class.
    """

    def __init__(self, programme: Programme, link: Link) -> None:
        self.programme, self.link = programme, link
        n, lower, upper = len(programme.q), programme.lower, programme.upper
        bottoms = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        tops = np.flatnonzero(np.isfinite(upper) & (lower < upper))
        # For each bound: its variable, and its coefficient as a row.
        self.bounded = np.concatenate([bottoms, tops])
        self.sides = np.repeat([-1.0, 1.0], [len(bottoms), len(tops)])
        count, A = len(self.bounded), programme.A
        starts = np.concatenate([A.indptr, A.nnz + 1 + np.arange(count)])
        entries = np.concatenate([A.data, self.sides]), np.concatenate([A.indices, self.bounded])
        self.A = sparse.csr_array((*entries, starts), shape=(len(starts) - 1, n))
        self.b = np.concatenate([programme.b, -lower[bottoms], upper[tops]])
        self.h = np.concatenate([-programme.q, self.b])
        size, P, A = len(self.h), programme.P.tocoo(), self.A.tocoo()
        rows = np.concatenate([P.row, A.col, A.row + n])
        columns = np.concatenate([P.col, A.row + n, A.col])
        values = np.concatenate([P.data, A.data, A.data])
        self.M = sparse.csr_array((values, (rows, columns)), shape=(size, size))
        # Parts of v: the variables, the multipliers, and the multipliers that have a slack.
        self.z, self.y, self.conic = slice(n), slice(n, None), slice(n + programme.equations, None)
        slacks = len(self.b) - programme.equations
        self.cones = Cones(programme.cones, slacks - sum(programme.cones))
        shared = len(link.offset)
        self.E: Sparse
        if link.consensus:
            self.E = -sparse.eye_array(shared, size, k=n, format="csr")
        else:
            self.E = resized(link.B, shared, size)
        self.Et = self.E.T
        self.abs_M, self.abs_A, self.abs_E = abs(self.M), abs(self.A), abs(self.E)
        self.abs_Et, self.abs_h = self.abs_E.T, np.abs(self.h)
        self._filled_rows = np.flatnonzero(np.diff(self.A.indptr))

    def residual(self, point: Point) -> Vector:
        residual: Vector = self.M @ point.v + self.Et @ point.shared - self.h
        residual[self.conic] += point.s
        return residual

    def sizes(self, v: Vector, shared: Vector) -> Vector:
        """For each of the agent's conditions, the sum of its terms' magnitudes."""
        sizes: Vector = self.abs_M @ np.abs(v) + self.abs_Et @ np.abs(shared) + self.abs_h
        return sizes

    def cost(self, z: Vector) -> tuple[float, float]:
        """The cost, and the sum of the magnitudes of its varying terms."""
        P, q = self.programme.P, self.programme.q
        quadratic = float(z @ (P @ z)) / 2 if P.nnz else 0.0
        terms = abs(quadratic) + float(np.abs(q) @ np.abs(z))
        return quadratic + float(q @ z) + self.programme.constant, terms

    def leverage(self, weights: Vector) -> Vector:
        """For each row, the largest |A_ij| weights_j."""
        A, result = self.abs_A, np.zeros(len(self.b))
        filled = self._filled_rows
        result[filled] = np.maximum.reduceat(A.data * weights[A.indices], A.indptr[filled])
        return result

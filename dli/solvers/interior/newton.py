"""One agent's Newton system, and its part of the Schur complement of the shared unknowns.

    K dv + Eᵀ dshared = right side,    K = [P + ρ, Aᵀ; A, −W² − δ].

Each row and column is scaled by √(size of the unknown / size of its condition), both at the
iterate. No entry of M is then much above 1, whatever the units, and ρ and δ are one small constant.
They act as proximal terms, as in PIQP: they shorten a step, and do not move the solution.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dli.numerics.arrays import Matrix, Vector
from dli.problems.conic import Sparse
from dli.solvers.interior.share import Point, Share

# ρ and δ. The Schur complement of a free variable loses about as many digits as this has.
_REGULARISATION = 1e-10
# A diagonal entry is the pivot unless another in its column is this many times larger.
_PIVOTING = 100
# K⁻¹Eᵀ is dense, so it is computed in strips of at most so many values.
_SOLVED_VALUES = 2**22


class Pattern:
    """Where K has entries, in an order that keeps its factors sparse.

    The bounds are eliminated. Each second-order cone adds an unknown, which keeps W² sparse.
    """

    def __init__(self, share: Share) -> None:
        cones = share.programme.cones
        self.kept = kept = len(share.h) - len(share.bounded)
        self.size = size = kept + len(cones)
        M = share.M.tocoo()
        inside = (M.row < kept) & (M.col < kept)
        self.values = M.data[inside]
        conic = share.conic.start + np.arange(sum(cones))
        added, diagonal = kept + np.repeat(np.arange(len(cones)), cones), np.arange(size)
        self.rows = np.concatenate([M.row[inside], diagonal, conic, added])
        self.columns = np.concatenate([M.col[inside], diagonal, added, conic])
        dominant = np.where(self.rows == self.columns, float(size), 1.0)
        sample = sparse.csc_array((dominant, (self.rows, self.columns)), shape=(size, size))
        # The place of each unknown in the ordered matrix.
        self.place = splu(sample, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
        keys = self.place[self.columns].astype(np.int64) * size + self.place[self.rows]
        keys, self._slots = np.unique(keys, return_inverse=True)
        self._indices = (keys % size).astype(np.intc)
        self._starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(np.intc)
        E = share.E
        self.border: Sparse = sparse.csr_array(
            (E.data, self.place[E.indices], E.indptr), shape=(E.shape[0], size)
        )

    def matrix(self, values: Vector) -> "sparse.csc_array[np.float64]":
        entries: Any = np.bincount(self._slots, values), self._indices, self._starts
        return sparse.csc_array(entries, shape=(self.size, self.size))


class Newton:
    """K, factored at one iterate. `units` are sizes of z, and `mu` the size of a product s y."""

    def __init__(
        self, share: Share, pattern: Pattern, point: Point, units: Vector, mu: float, floor: float
    ) -> None:
        self._share, self._pattern, self.point, self.mu = share, pattern, point, mu
        self.residual = share.residual(point)
        self.scaling = share.cones.scaling(point.s, point.v[share.conic])
        kept, z = pattern.kept, share.z
        # The weight of an unknown is the size of its condition over its own size.
        own = np.abs(point.v)
        own[z] += units
        rows = share.sizes(own, point.shared)[share.y] + 1e-100
        own[share.y] += (mu + floor) / rows
        weights = np.concatenate([share.sizes(own, point.shared)[z] + mu / own[z], rows]) / own
        self._proximal = _REGULARISATION * weights
        self._proximal[share.y] *= -1
        self._proximal[kept:] = 0
        diagonal = self._proximal.copy()
        diagonal[share.conic] -= self.scaling.diagonal()
        self._stiffness = -1 / diagonal[kept:]
        diagonal[z] += np.bincount(share.bounded, self._stiffness, len(units))
        added, spike = np.ones(pattern.size - kept), self.scaling.spike()
        scale = np.concatenate([np.maximum(weights, np.abs(diagonal))[:kept] ** -0.5, added])
        values = np.concatenate([pattern.values, diagonal[:kept], added, spike, spike])
        matrix = pattern.matrix(values * scale[pattern.rows] * scale[pattern.columns])
        self._scale = np.empty(pattern.size)
        self._scale[pattern.place] = scale
        self._solve: Callable[[Vector], Vector]
        try:
            self._solve = splu(matrix, "NATURAL", 1 / _PIVOTING, relax=1, panel_size=1).solve
        except RuntimeError:
            # The iterate has overflowed, or lies on the boundary. The agent's message will show it.
            self._solve = lambda right: np.full(right.shape, np.nan)
        self._predicted: Point | None = None

    def schur(self) -> Matrix:
        """E K⁻¹ Eᵀ."""
        border = self._pattern.border.copy()
        border.data *= self._scale[border.indices]
        rows, width = border.shape[0], max(_SOLVED_VALUES // border.shape[1], 1)
        if rows <= width:
            return np.asarray(border @ self._solve(border.toarray().T))
        strips = (border[first : first + width].toarray().T for first in range(0, rows, width))
        return np.hstack([border @ self._solve(strip) for strip in strips])

    def solve(self, right: Vector) -> Vector:
        """K⁻¹ right."""
        share, pattern = self._share, self._pattern
        kept = pattern.kept
        reduced = right[:kept].copy()
        pull = share.sides * self._stiffness * right[kept:]
        reduced[share.z] += np.bincount(share.bounded, pull, share.z.stop)
        scaled = np.zeros(pattern.size)
        scaled[pattern.place[:kept]] = reduced
        dv = (self._solve(scaled * self._scale) * self._scale)[pattern.place[:kept]]
        bounds = self._stiffness * (share.sides * dv[share.bounded] - right[kept:])
        return np.concatenate([dv, bounds])

    def right_side(self, aim: Vector, start: Vector | float = 0.0) -> Vector:
        """`start`, and what ds + W² dy = `aim` adds to it."""
        right = start + np.zeros(len(self.residual))
        right[self._share.conic] -= aim
        return right

    def direction(self, start: Vector, aim: Vector, dshared: Vector) -> Point:
        dv = self.solve(self.right_side(aim, start) - self._share.Et @ dshared)
        return Point(dv, aim - self.scaling.squared(dv[self._share.conic]), dshared)

    def predictor(self, dshared: Vector) -> Point:
        """The direction towards no residual and μ = 0."""
        if self._predicted is None or not np.array_equal(self._predicted.shared, dshared):
            self._predicted = self.direction(-self.residual, -self.point.s, dshared)
        return self._predicted

    def withheld(self, direction: Point) -> Vector:
        """The part of the right side that the proximal terms kept a direction from meeting."""
        withheld: Vector = self._proximal * direction.v
        return withheld

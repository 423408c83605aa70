"""The dual of a projection on linear limits: min ½ λᵀGλ + Σ (above·λ⁺ − below·λ⁻).

G = A T Aᵀ is all that it needs of the usage, and that is a sum over the agents.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dli.numerics.arrays import Indices, Vector

# Added to the unit diagonal of G, which is singular where rows repeat or outnumber the decisions.
_REGULARISATION = 1e-11
# Up to this many rows, a dense active-set method is faster than a sparse interior-point one.
_DENSE_ROWS = 128
_ROUNDING = 1e-13


class Gram:
    """G = left rightᵀ, of which only the rows that bind are ever multiplied out."""

    def __init__(self, left: Any, right: Any, diagonal: Vector) -> None:
        self._left, self._right, self.diagonal = left, right, diagonal

    @cached_property
    def _transposed(self) -> Any:
        return self._right.T

    def times(self, prices: Vector) -> Vector:
        return np.asarray(self._left @ (self._transposed @ prices))

    def block(self, rows: Indices) -> Any:
        return self._left[rows] @ self._right[rows].T


class Multipliers(NamedTuple):
    prices: Vector
    # Where the rows cannot all hold, the direction in which the prices would grow without end.
    ray: Vector | None = None


def multipliers(gram: Gram, below: Vector, above: Vector) -> Multipliers:
    """The λ for which below ≤ −Gλ ≤ above. A row with a zero diagonal is left out."""
    count, free = len(below), gram.diagonal > 0
    norms = np.tile(np.sqrt(np.where(free, gram.diagonal, 1.0)), 2)
    # Each side of each row is a constraint of its own, scaled to unit length.
    signs, rows = np.repeat([1.0, -1.0], count) / norms, np.tile(np.arange(count), 2)
    excess = np.where(np.tile(free, 2), np.concatenate([-above, below]) / norms, -np.inf)
    found, chosen, left = Multipliers(np.zeros(count)), np.zeros(0, np.int64), excess.copy()
    # Few rows bind, so each pass adds only the worst of those that are broken.
    while (broken := int((left > _ROUNDING * np.maximum(excess, 0.0).max()).sum())) > 0:
        added = np.argsort(-left, kind="stable")[: min(broken, max(len(chosen), _DENSE_ROWS // 4))]
        chosen = np.append(chosen, added)
        if len(chosen) > _DENSE_ROWS:
            chosen = np.union1d(chosen, np.flatnonzero(left > -left.max()))
        unit = excess[chosen].max()
        block = gram.block(rows[chosen]) * signs[chosen] * signs[chosen, np.newaxis]
        pulls, growth = _nonnegative(block, excess[chosen] / unit)
        prices, ray = (
            np.bincount(rows[chosen], unit * each * signs[chosen], count).astype(np.float64)
            for each in (pulls, growth * (growth > 1e-6 * growth.max()))
        )
        if growth.max() > pulls.max() / 4:
            return Multipliers(prices, ray)
        found, left = Multipliers(prices), excess - signs * np.tile(gram.times(prices), 2)
        left[chosen] = -np.inf
    return found


def _nonnegative(gram: Any, excess: Vector) -> tuple[Vector, Vector]:
    """The μ ≥ 0 that minimises ½ μᵀ gram μ − excess·μ, and what its last refinement added."""
    if len(excess) <= _DENSE_ROWS:
        from scipy import optimize

        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        shifted = gram + _REGULARISATION * np.eye(len(excess))
        factor = np.linalg.cholesky(shifted)
        target = linalg.solve_triangular(factor, excess, lower=True, check_finite=False)
        pulls = optimize.nnls(factor.T, target, maxiter=50 * len(excess))[0]
    else:
        gram = sparse.csc_array(gram)
        shifted = gram + _REGULARISATION * sparse.eye_array(len(excess), format="csc")
        pulls = _by_interior_point(shifted, excess)
    # A step of the proximal point method on the rows that bind takes the regularisation out.
    active, growth = np.flatnonzero(pulls), np.zeros(len(excess))
    system, miss = shifted[active][:, active], (excess - gram @ pulls)[active]
    dense = isinstance(system, np.ndarray)
    growth[active] = np.linalg.solve(system, miss) if dense else splu(system).solve(miss)
    return (pulls if (pulls + growth).min() < 0 else pulls + growth), growth


def _by_interior_point(gram: Any, excess: Vector) -> Vector:
    import clarabel

    settings, count = clarabel.DefaultSettings(), len(excess)
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ROUNDING
    bounds = -sparse.eye_array(count, format="csc"), np.zeros(count)
    cones, upper = [clarabel.NonnegativeConeT(count)], sparse.triu(gram, format="csc")
    solved = clarabel.DefaultSolver(upper, -excess, *bounds, cones, settings).solve()
    pulls = np.array(solved.x)
    return np.where(pulls > solved.z, pulls, 0.0)

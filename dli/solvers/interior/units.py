"""The size of each variable, as the problem's own numbers suggest it.

The sizes change with the user's units exactly as the variables do, so the first iterate and the
test for convergence mean the same in all units.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dli.numerics.arrays import Indices, Vector
from dli.problems.conic import RESIDUE, ROUNDING
from dli.solvers.interior.share import Share

# Right sides set the level of the sizes, and coefficients their proportions.
_RIGHT_SIDE_WEIGHT = 0.1
# A limit that is so many times the size of its row is all but left out of the next fit.
_FAR = 100
_FITS = 4


class Units(NamedTuple):
    """typical: for the first iterate. floor: a value far below it counts as zero."""

    typical: Vector
    floor: Vector

    def completed(self) -> "Units":
        """Takes the user's own unit where there is no other. No floor is above that unit."""
        typical, floor = (np.where(each > 0, each, 1.0) for each in self)
        return Units(typical, np.minimum(floor, 1.0))


def suggested(share: Share, others: Vector) -> Units:
    """Zero where nothing is suggested. `others` is the other agents' size in each shared row.

    The rows are the constraints, the shared rows, and P_jj z_j = −q_j. A floor is the least size at
    which a variable balances the rest of one of its rows.
    """
    A, B, curvature = share.A, share.link.B, share.programme.P.diagonal()
    curved = np.flatnonzero(curvature > 0)
    entries = np.concatenate([np.diff(A.indptr), np.diff(B.indptr), np.ones(len(curved), int)])
    rows = np.repeat(np.arange(len(entries)), entries)
    columns = np.concatenate([A.indices, B.indices, curved], dtype=np.int64)
    factors = np.abs(np.concatenate([A.data, B.data, curvature[curved]]))
    largest, in_column = np.zeros(len(entries)), np.zeros(len(curvature))
    np.maximum.at(largest, rows, factors)
    np.maximum.at(in_column, columns, factors)
    # A stored zero says nothing of sizes, and nor does what rounding leaves of one, as in cos 90°.
    telling = factors > ROUNDING * np.minimum(largest[rows], in_column[columns])
    rows, columns, factors = (each[telling] for each in (rows, columns, factors))
    levels = np.concatenate([np.abs(share.b), np.abs(share.link.offset) + others])
    levels[levels < RESIDUE * np.minimum(largest[: len(levels)], 1)] = 0
    levels = np.append(levels, np.abs(share.programme.q[curved]))
    # A limit that holds at z = 0 may never bind, and the others' sizes may come from such limits.
    slack = (share.b > 0) & (np.arange(len(share.b)) >= share.programme.equations)
    loose = np.concatenate([slack, others > 0, np.zeros(len(curved), bool)])
    weights = np.where(levels > 0, _RIGHT_SIDE_WEIGHT, 0.0)
    logarithms = np.log(levels + (levels == 0))
    for _ in range(_FITS):
        typical, fitted = _balanced(rows, columns, factors, logarithms, weights, len(curvature))
        far = loose & (weights > 0) & (logarithms > fitted + np.log(_FAR))
        if not far.any():
            break
        weights, loose = np.where(far, 1e-3 * weights, weights), loose & ~far
    terms = factors * typical[columns]
    rest = levels[rows] + less(np.bincount(rows, terms).astype(float)[rows], terms)
    floor = typical.copy()
    np.minimum.at(floor, columns[rest > 0], (rest / factors)[rest > 0])
    return Units(typical, floor)


def less(total: Vector, part: Vector) -> Vector:
    """The rest of a sum of magnitudes, which is zero where it is lost in rounding."""
    return np.where(total - part > ROUNDING * total, total - part, 0.0)


def _balanced(
    rows: Indices, columns: Indices, factors: Vector, levels: Vector, weights: Vector, n: int
) -> tuple[Vector, Vector]:
    """Curtis and Reid's scaling: the least-squares fit of log |a_ij| + log d_j = log r_i.

    A right side adds log r_i = `levels`_i, with its weight. Returns d and log r. d is zero for the
    variables that no chain of rows connects to a right side.
    """
    size, weights = n + len(levels), np.append(np.zeros(n), weights)
    ends, other_ends = np.append(columns, n + rows), np.append(n + rows, columns)
    degrees = (np.bincount(ends, minlength=size) + weights) * (1 + 1e-12) + 1e-15
    places = np.append(ends, np.arange(size)), np.append(other_ends, np.arange(size))
    normal = sparse.csc_array((np.append(-np.ones(len(ends)), degrees), places))
    right = weights * np.append(np.zeros(n), levels)
    right += np.bincount(ends, np.append(-np.log(factors), np.log(factors)), size)
    factored = splu(normal, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    fit, connected = factored.solve(right), factored.solve(weights)[:n] > 0.5
    return np.where(connected, np.exp(np.clip(fit[:n], -70, 70)), 0.0), fit[n:]


def cost_terms(share: Share, sizes: Vector) -> Vector:
    """What each variable would cost at that size."""
    terms: Vector = (np.abs(share.programme.q) + share.programme.P.diagonal() * sizes) * sizes
    return terms

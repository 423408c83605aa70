"""The Schur complement of the shared unknowns: where it has entries, and its factors."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import splu

from dli.numerics.arrays import Indices, Vector

# With a larger share of entries that are not zero, dense factors are faster.
_DENSE = 0.2
# Added to the unit diagonal, each in turn, until rounding leaves the matrix positive definite.
_RIDGES = 10.0 ** np.arange(-15, 1)


@cache
def triangle(size: int) -> Indices:
    """The places of the lower triangle in a flattened square matrix."""
    return np.flatnonzero(np.tri(size, dtype=bool))


class Schur:
    """The sum of one dense block for each agent, on the shared rows that the agent uses.

    entries: how many entries its lower triangle has.
    places: for each agent, where the lower triangle of its block lies among them.
    """

    def __init__(self, size: int, rows: Sequence[Indices]) -> None:
        self._size = size
        distinct = {used.tobytes(): used.astype(np.int64) for used in rows}
        keys = {
            name: np.add.outer(size * used, used).ravel()[triangle(len(used))]
            for name, used in distinct.items()
        }
        diagonal = (size + 1) * np.arange(size)
        self._keys = np.unique(np.concatenate([diagonal, *keys.values()]))
        places = {name: np.searchsorted(self._keys, each) for name, each in keys.items()}
        self.places = [places[used.tobytes()] for used in rows]
        self.entries = len(self._keys)
        self._rows, self._columns = np.divmod(self._keys, size)
        self._diagonal = np.searchsorted(self._keys, diagonal)
        self._last: tuple[Vector, Callable[[Vector], Vector]] | None = None

    def solve(self, values: Vector, right: Vector) -> Vector:
        """S⁻¹ times `right`, or each of its rows. S is definite, and of either sign.

        The result is zero in the shared rows that no present agent uses.
        """
        last = self._last
        if last is None or not np.array_equal(last[0], values):
            last = self._last = values.copy(), self._factored(values)
        return last[1](right) if right.ndim == 1 else np.array(list(map(last[1], right)))

    def solve_indefinite(self, values: Vector, right: Vector) -> tuple[Vector, int]:
        """S⁻¹ right for any symmetric S, and the number of its negative eigenvalues."""
        matrix = np.zeros((self._size, self._size))
        matrix.ravel()[self._keys] = values
        matrix += np.tril(matrix, -1).T
        sizes = np.sqrt(np.abs(matrix).max(axis=1))
        scale = np.divide(1, sizes, np.zeros(self._size), where=sizes > 0)
        roots, vectors = np.linalg.eigh(matrix * scale * scale[:, np.newaxis])
        roots += _RIDGES[1]
        return scale * (vectors @ (scale * right @ vectors / roots)), int((roots < 0).sum())

    def _factored(self, values: Vector) -> Callable[[Vector], Vector]:
        diagonal = values[self._diagonal]
        sign = 1.0 if np.sign(diagonal).sum() >= 0 else -1.0
        scale = np.divide(1, np.sqrt(np.abs(diagonal)), np.zeros(self._size), where=diagonal != 0)
        scaled = sign * values * scale[self._rows] * scale[self._columns]
        factor = self._dense if 2 * self.entries >= _DENSE * self._size**2 else self._sparse
        for ridge in _RIDGES:
            scaled[self._diagonal] = 1 + ridge
            try:
                solve = factor(scaled)
            except (LinAlgError, RuntimeError):
                continue
            return lambda right: sign * scale * solve(scale * right)
        return np.zeros_like

    def _dense(self, values: Vector) -> Callable[[Vector], Vector]:
        matrix = np.zeros((self._size, self._size))
        matrix.ravel()[self._keys] = values
        factors = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return lambda right: cho_solve(factors, right, check_finite=False)

    def _sparse(self, values: Vector) -> Callable[[Vector], Vector]:
        lower = sparse.csc_array((values, (self._rows, self._columns)))
        matrix = sparse.csc_array(lower + sparse.tril(lower, -1).T)
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        if not (factors.U.diagonal() > 0).all():
            raise LinAlgError
        return factors.solve

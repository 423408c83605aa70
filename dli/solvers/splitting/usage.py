"""One agent's columns A_i of the limits, in the rows that it acts on."""

from typing import Any

import numpy as np

from dli.numerics.arrays import Matrix, Vector
from dli.sets.shared import SharedLimits, fastest

# What is this small is the residue of a sum such as 0.1 + 0.2 − 0.3.
_RESIDUE = 1e-14


class Usage:
    def __init__(self, columns: Any) -> None:
        self.rows = np.unique(columns.indices).astype(np.int64)
        self.sparse = columns.tocsr()[self.rows]
        self._matrix, self._transposed = fastest(self.sparse), fastest(self.sparse.T.tocsr())
        if self.sparse.nnz < 8 * len(self.rows) > 256:
            self._matrix, self._transposed = self.sparse, self.sparse.T.tocsr()
        self._sizes, self._sizes_transposed = abs(self._matrix), abs(self._transposed)

    def totals(self, x: Vector) -> Vector:
        return np.asarray(self._matrix @ x)

    def sizes(self, x: Vector) -> Vector:
        """|A_i| |x|: the size of the terms of those totals."""
        return np.asarray(self._sizes @ np.abs(x))

    def forces(self, prices: Vector) -> Vector:
        return np.asarray(self._transposed @ prices[self.rows])

    def pulls(self, prices: Vector) -> Vector:
        """|A_i|ᵀ |λ|: the size of the terms of those forces."""
        return np.asarray(self._sizes_transposed @ np.abs(prices[self.rows]))

    def room(self, limits: SharedLimits, start: Vector, block: slice) -> Matrix:
        """For each value: its share of what the limits demand at the `start`, and how far it can
        move down and up from there before it alone breaks one. Each is infinite if there is none.
        """
        entries, totals = self.sparse.tocoo(), np.asarray(limits.matrix @ start)
        rows, weights = self.rows[entries.row], entries.data
        sides = np.array([limits.lower - totals, limits.upper - totals])[:, rows] / weights
        down, up = np.where(weights > 0, sides, sides[::-1])
        terms = np.diff(limits.matrix.indptr)[rows]
        demand = np.abs(limits.excess(totals)[rows] / weights) / terms
        own = np.abs(start[block])[entries.col]
        demand = np.where(demand * terms > _RESIDUE, demand, -np.inf)
        found = np.full((3, entries.shape[1]), np.inf)
        for least, distances in zip(found, (demand, -down, up), strict=True):
            # A start that lies on a limit has no room, which says nothing of the value's size.
            distances = np.where(distances > -_RESIDUE, np.maximum(distances, own), 0.0)
            counts = distances * terms > _RESIDUE
            np.minimum.at(least, entries.col[counts], distances[counts])
        return found

"""Squared lengths of rows, bitwise identical whichever other rows are in the array."""

import numpy as np

from dli.numerics.arrays import Matrix, Vector, is_repeated

# So many values fit the processor's cache, and scratch space of this size costs no memory.
TILE_VALUES = 2**15


def squared_distances(rows: Matrix, origin: Matrix | None = None) -> Vector:
    """‖row − origin‖² for each row. `origin` has a row for each, or one for all; default zero."""
    if rows.size <= TILE_VALUES:
        apart = rows if origin is None else rows - origin
        squares: Vector = np.add.reduce(apart * apart, axis=1)
        return squares
    if origin is not None:
        origin = np.broadcast_to(origin, rows.shape)
    if is_repeated(rows) and (origin is None or is_repeated(origin)):
        return squared_distances(rows[:1], None if origin is None else origin[:1]).repeat(len(rows))
    total = np.zeros(len(rows))
    height = max(TILE_VALUES // rows.shape[1], 1)
    for top in range(0, len(rows), height):
        for left in range(0, rows.shape[1], TILE_VALUES):
            tile = np.s_[top : top + height, left : left + TILE_VALUES]
            total[tile[0]] += squared_distances(
                rows[tile], None if origin is None else origin[tile]
            )
    return total

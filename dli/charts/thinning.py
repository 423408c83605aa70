"""Fewer points that draw the same picture."""

import numpy as np

from dli.numerics.arrays import Indices, Vector


def thin(values: Vector, points: int) -> Indices:
    """At most `points` places in `values`: both ends, and each stretch's lowest and highest."""
    if len(values) <= points:
        return np.arange(len(values))
    width = -(-len(values) // (points // 2 - 1))
    stretches = np.full((-(-len(values) // width), width), np.nan)
    stretches.reshape(-1)[: len(values)] = values
    unknown = np.isnan(stretches)
    starts = np.arange(0, len(values), width)
    kept = np.zeros(len(values), bool)
    kept[[0, -1]] = True
    kept[starts + np.where(unknown, np.inf, stretches).argmin(axis=1)] = True
    kept[starts + np.where(unknown, -np.inf, stretches).argmax(axis=1)] = True
    return np.flatnonzero(kept)

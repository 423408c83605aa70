"""From the limits that a grid states for its generators, to those that their agents keep."""

from itertools import compress

import numpy as np

from dli.grid.model import Grid
from dli.grid.problems.fleet import Fleet
from dli.numerics.arrays import Matrix, Vector

# A generator is named in a note if it is outside its limits by more than this share of its rating.
_NOTICEABLE = 1e-3


def limits_table(grid: Grid) -> tuple[Matrix, list[str]]:
    """A row of `fleet.COLUMNS` for each, and the ids of those whose limits had to be widened.

    What a generator does if left alone, in any period, is always within its limits. Otherwise its
    agent would have to act on a grid that has nothing wrong with it.
    """
    generators = grid.generators
    stated = np.array([each[2:] for each in generators]).T
    q, rating, p_min, p_max, q_min, q_max = np.where(np.isfinite(stated), stated, np.nan)
    rows = range(0, grid.periods, grid.periods_per_row)
    peak = np.abs([grid.available(at) for at in rows]).max(axis=0)
    largest = np.hypot(np.fmax(peak, p_max), np.fmax.reduce(np.abs([q, q_min, q_max])))
    rating = np.where(rating > 0, rating, largest)
    beyond = np.fmax.reduce([np.hypot(peak, q) - rating, q_min - q, q - q_max])
    rating = np.maximum(rating, np.hypot(peak, q))
    q_min, q_max = np.minimum(np.fmax(q_min, -rating), q), np.maximum(np.fmin(q_max, rating), q)
    widened = [each.id for each in compress(generators, beyond > _NOTICEABLE * rating)]
    return np.column_stack([rating, np.fmax(p_min, 0), q_min, q_max, q]), widened


def delivered(table: Matrix, available: Vector, u: Vector) -> Vector:
    """What the inverters make of the decisions `u`, which may date from a sunnier moment."""
    return np.asarray(Fleet(table, available, 1.0).project(u[np.newaxis])[0])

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
    q, rating, p_min, p_max, q_min, q_max, _ = np.where(np.isfinite(stated), stated, np.nan)
    peak = _peak_mw(grid)
    largest = np.hypot(np.fmax(peak, p_max), np.fmax.reduce(np.abs([q, q_min, q_max])))
    rating = np.where(rating > 0, rating, largest)
    beyond = np.fmax.reduce([np.hypot(peak, q) - rating, q_min - q, q - q_max])
    rating = np.maximum(rating, np.hypot(peak, q))
    q_min, q_max = np.minimum(np.fmax(q_min, -rating), q), np.maximum(np.fmin(q_max, rating), q)
    widened = [each.id for each in compress(generators, beyond > _NOTICEABLE * rating)]
    return np.column_stack([rating, np.fmax(p_min, 0), q_min, q_max, q]), widened


def rated_mw(grid: Grid, table: Matrix) -> Vector:
    """Each one's active power rating: no less than it ever makes, and no more than its MVA."""
    stated = [each.p_rated_mw for each in grid.generators]
    return np.asarray(np.minimum(np.fmax(stated, _peak_mw(grid)), table[:, 0]))


def _peak_mw(grid: Grid) -> Vector:
    rows = range(0, grid.periods, grid.periods_per_row)
    return np.asarray(np.abs([grid.available(at) for at in rows]).max(axis=0))


def delivered(table: Matrix, available: Vector, u: Vector) -> Vector:
    """What the inverters make of the decisions `u`, which may date from a sunnier moment."""
    return np.asarray(Fleet(table, available, 1.0).project(u[np.newaxis])[0])

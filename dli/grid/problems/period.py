"""A feeder's limits on voltage and loading, as linear limits on the inverters' decisions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dli.grid.problems.fleet import Fleet
from dli.numerics.arrays import Indices, Matrix, Phasors, Vector

# A limit on a current is a circle around 0. A regular polygon with its corners on the circle stands
# in for it, and with this many sides is at most 0.5% inside it.
SIDES = 32
_NORMALS = np.exp(2j * np.pi * np.arange(SIDES) / SIDES) / math.cos(math.pi / SIDES)
# Where limits are weighed against each other, a loading of 1% counts as 0.001 p.u.
PU_PER_CURRENT = 0.1
# A controller that holds a limit hovers about it. Beyond these margins, it counts as outside.
BAND_MARGIN_PU, LOADING_MARGIN_PERCENT = 5e-4, 1.0


def _along_normals(currents: Phasors) -> Matrix:
    return np.outer(currents, _NORMALS.conj()).real


class Rows(NamedTuple):
    """lower ≤ matrix u ≤ upper."""

    matrix: Matrix
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class LimitedPeriod(Fleet):
    """The problem while loads and weather stand still: the least cost that holds every limit.

    There is a limit for each node and then one for each terminal. A node's limit is one row, and a
    terminal's is one row for each side of its polygon.
    """

    # The nodes' voltages are baseline + sensitivity u, in p.u.
    sensitivity: Matrix
    baseline: Vector
    v_min: float
    v_max: float
    # The terminals' currents likewise, as shares of their ratings. Empty if loading is free.
    current_sensitivity: Phasors
    currents: Phasors
    max_current: float
    # How far each limit is widened, because the inverters cannot hold it.
    allowance: Vector

    @cached_property
    def limit_of_row(self) -> Indices:
        nodes, terminals = len(self.baseline), len(self.currents)
        return np.concatenate([np.arange(nodes), nodes + np.arange(terminals).repeat(SIDES)])

    @cached_property
    def units(self) -> Vector:
        """The p.u. that one unit of each limit counts as."""
        return np.repeat([1, PU_PER_CURRENT], [len(self.baseline), len(self.currents)])

    def through(self, u: Vector, voltages: Vector, currents: Phasors) -> Self:
        """The same slopes, moved so that they give these voltages and currents at `u`."""
        return replace(
            self,
            baseline=voltages - self.sensitivity @ u,
            currents=self._fitted(currents[: len(self.currents)]) - self.current_sensitivity @ u,
        )

    def _fitted(self, currents: Phasors) -> Phasors:
        """Shrunk a little, so that the polygon is reached just when the circle is."""
        radii = np.maximum(_along_normals(currents).max(axis=1), 1e-300)
        return np.asarray(currents * np.abs(currents) / radii)

    def name_of_row(self, row: int) -> str:
        limit, nodes = self.limit_of_row[row], len(self.baseline)
        if limit < nodes:
            return f"the change of node {limit + 1}'s voltage"
        return f"the change of terminal {limit - nodes + 1}'s current"

    def objective(self, u: Vector) -> float:
        return self.cost(u)

    def excess(self, u: Vector) -> Vector:
        """How far each row is broken at `u`. Negative where it has room."""
        voltages = self.baseline + self.sensitivity @ u
        currents = self._by_row(self.currents + self.current_sensitivity @ u)
        outside = np.maximum(voltages - self.v_max, self.v_min - voltages)
        excess = np.concatenate([outside, currents - self.max_current])
        return np.asarray(excess - self.allowance[self.limit_of_row])

    def _by_row(self, currents: Phasors) -> Vector:
        return _along_normals(currents).ravel()

    def rows(self, chosen: Indices) -> Rows:
        """These rows, which are in rising order."""
        count = len(self.baseline)
        nodes = chosen[chosen < count]
        terminals, sides = np.divmod(chosen[chosen >= count] - count, SIDES)
        turn = _NORMALS[sides].conj()
        facets = (turn[:, np.newaxis] * self.current_sensitivity[terminals]).real
        room = self.max_current - (turn * self.currents[terminals]).real
        lower = np.concatenate([self.v_min - self.baseline[nodes], np.full(len(room), -np.inf)])
        upper = np.concatenate([self.v_max - self.baseline[nodes], room])
        allowance = self.allowance[self.limit_of_row[chosen]]
        matrix = np.vstack([self.sensitivity[nodes], facets])
        return Rows(matrix, lower - allowance, upper + allowance)

    def breakable(self) -> Indices:
        """The rows that some decision in the inverters' `box` breaks. The rest can be left out."""
        lower, upper = self.box
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        by_side = [np.abs((n.conj() * self.current_sensitivity).real) @ half for n in _NORMALS]
        swing = np.concatenate([np.abs(self.sensitivity) @ half, np.transpose(by_side).ravel()])
        return np.flatnonzero(self.excess(middle) + swing > 0)

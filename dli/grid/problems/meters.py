"""Which agent measures what on a feeder, and how that is laid out in its measurements."""

from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Indices, Phasors, Vector


class Metered(NamedTuple):
    """Each node's p.u., and each terminal's current as a share of its rating."""

    voltages: Vector
    currents: Phasors


class Meters:
    """An agent measures its available MW, and then what it tells the others: the voltages of its
    nodes, the active parts of its terminals' currents, and their reactive parts.

    `owners` has the number of the agent that measures each node, and then each terminal.
    """

    def __init__(self, owners: Indices, nodes: int, agents: int) -> None:
        self.owners, self._nodes = owners, nodes
        of_values = np.concatenate([owners, owners[nodes:]])
        self._order = np.argsort(of_values, kind="stable")
        # How many values each agent tells the others.
        self.sizes: list[int] = np.bincount(of_values, minlength=agents).tolist()

    def measurements(self, available: Vector, metered: Metered) -> list[Vector]:
        """Each agent's."""
        values = np.concatenate([metered.voltages, metered.currents.real, metered.currents.imag])
        shares = np.split(values[self._order], np.cumsum(self.sizes)[:-1])
        return [np.append(mw, share) for mw, share in zip(available, shares, strict=True)]

    def read(self, told: Vector) -> Metered:
        """From what all agents tell, one after another."""
        values = np.empty_like(told)
        values[self._order] = told
        active, reactive = values[self._nodes :].reshape(2, -1)
        return Metered(values[: self._nodes], active + 1j * reactive)

"""The physical network that the agents stand on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dli.graphs.graph import Edge, Graph
from dli.numerics.arrays import Indices


@dataclass(frozen=True)
class Feeder:
    """A connected graph of buses and lines, and the bus of each agent."""

    network: Graph
    agent_buses: tuple[int, ...]

    @cached_property
    def hops(self) -> Indices:
        """The number of lines between each bus (rows) and each agent (columns)."""
        hops = np.empty((len(self.network), len(self.agent_buses)), np.int64)
        for agent, bus in enumerate(self.agent_buses):
            distances = self.network.hops_from(bus)
            hops[list(distances), agent] = list(distances.values())
        return hops

    def edges_within(self, hops: int) -> list[Edge]:
        """The paper's rule: agents talk if they stand at most `hops` lines apart."""
        near = np.triu(self.hops[self.agent_buses,] <= hops, k=1)
        return [(a, b) for a, b in np.argwhere(near).tolist()]

    def least_hops(self) -> int:
        """The least `hops` that connects the agents: the longest edge of a spanning tree."""
        apart = self.hops[self.agent_buses,].astype(float)
        to_tree, outside, longest = apart[0], np.arange(len(apart)) > 0, 0.0
        while outside.any():
            nearest = np.where(outside, to_tree, np.inf).argmin()
            longest = max(longest, to_tree[nearest])
            to_tree, outside[nearest] = np.minimum(to_tree, apart[nearest]), False
        return int(longest)

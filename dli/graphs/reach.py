"""The coordinates that get to each agent when blocks travel a limited number of hops."""

from collections.abc import Sequence

import numpy as np

from dli.graphs.topology import Topology
from dli.numerics.arrays import Indices, Matrix, Vector


class Reach:
    """A sparse pattern with one row per agent. With one hop, its size follows the edges."""

    def __init__(self, topology: Topology, agents: Sequence[int], hops: int) -> None:
        graph, partition = topology.whole, topology.partition
        near = [partition.coordinates(sorted(graph.hops_from(agent, hops))) for agent in agents]
        lengths = np.array([len(columns) for columns in near])
        self._near = near
        self._starts = np.cumsum(lengths) - lengths
        self.shape = len(agents), partition.dimension
        self.rows: Indices = np.repeat(np.arange(len(agents)), lengths)
        self.columns: Indices = np.concatenate(near)

    def values(self, replicas: Matrix) -> Vector:
        """What is in reach, row after row. One vector stands for equal replicas."""
        return np.broadcast_to(replicas, self.shape)[self.rows, self.columns]

    def squared_distances(self, replicas: Matrix, origin: Matrix | None = None) -> Vector:
        """As `norms.squared_distances`, over what is in reach."""
        apart = self.values(replicas) - (0.0 if origin is None else self.values(origin))
        return np.add.reduceat(apart * apart, self._starts)

    def masked(self, row: int, replica: Vector) -> Vector:
        """A copy of that agent's replica, with NaN beyond its reach."""
        view = np.full(len(replica), np.nan)
        view[self._near[row]] = replica[self._near[row]]
        return view

    def all_masked(self, replicas: Matrix) -> Matrix:
        return np.array([self.masked(row, replica) for row, replica in enumerate(replicas)])

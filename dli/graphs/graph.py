"""Graphs over named nodes: who talks to whom, and the lines of a physical network."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.numerics.arrays import Matrix

if TYPE_CHECKING:
    import networkx as nx

    from dli.graphs.distances import Distances

Edge: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    """Nodes are numbered in the order of `ids`. Each edge stands once, as (lower, higher)."""

    ids: tuple[str, ...]
    edges: tuple[Edge, ...]
    # Of a directed graph: the ways in which blocks travel, each as (source, target). Its edges
    # are the pairs that have an arc either way, and only what names a direction looks at this.
    arcs: frozenset[Edge] | None = None

    @classmethod
    def of(cls, ids: Sequence[str], edges: Iterable[Edge]) -> "Graph":
        return cls(tuple(ids), tuple(sorted({(min(edge), max(edge)) for edge in edges})))

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.ids)}

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        """Each node's neighbours, in node order."""
        near: list[list[int]] = [[] for _ in self.ids]
        for a, b in self.edges:
            near[a].append(b)
            near[b].append(a)
        return tuple(tuple(sorted(nodes)) for nodes in near)

    def carries(self, source: int, target: int) -> bool:
        """Whether blocks travel this way between two neighbours."""
        return self.arcs is None or (source, target) in self.arcs

    def downstream(self, source: int, against: bool = False) -> dict[int, int]:
        """As `hops_from`, but only along the arcs, or only `against` them."""
        hops, frontier = {source: 0}, [source]
        for node in frontier:
            for other in self.neighbours[node]:
                way = (other, node) if against else (node, other)
                if other not in hops and self.carries(*way):
                    hops[other] = hops[node] + 1
                    frontier.append(other)
        return hops

    def names(self, nodes: Iterable[int]) -> list[str]:
        return [self.ids[node] for node in nodes]

    def arcs_between(self, sources: Iterable[int], targets: Iterable[int]) -> list[Edge]:
        """The edges from one set of nodes to another, each as (source, target)."""
        ends = set(targets)
        return [(a, b) for a in sources for b in self.neighbours[a] if b in ends]

    def to_networkx(self) -> "nx.Graph[str]":
        """With the ids as nodes. Nodes, and each node's neighbours, stand in agent order."""
        import networkx as nx

        graph: nx.Graph[str] = nx.Graph() if self.arcs is None else nx.DiGraph()
        graph.add_nodes_from(self.ids)
        pairs = sorted(self.arcs or self.edges)
        graph.add_edges_from((self.ids[a], self.ids[b]) for a, b in pairs)
        return graph

    def within(self, sources: Sequence[int], hops: int) -> NDArray[np.bool_]:
        """For each source (rows), which nodes (columns) are at most `hops` away."""
        near = np.zeros((len(sources), len(self)), bool)
        for row, source in enumerate(sources):
            near[row, list(self.hops_from(source, hops))] = True
        return near

    def hops_from(self, source: int, most: int | None = None) -> dict[int, int]:
        """The hop distance to every node that `source` reaches in `most` hops, nearest first."""
        # Every agent runs this as it starts, where importing networkx would double the wait.
        hops = {source: 0}
        frontier = deque([source])
        while frontier:
            node = frontier.popleft()
            if hops[node] == most:
                break
            for other in self.neighbours[node]:
                if other not in hops:
                    hops[other] = hops[node] + 1
                    frontier.append(other)
        return hops

    def parts(self) -> list[list[int]]:
        """The connected components."""
        seen: set[int] = set()
        parts = []
        for node in range(len(self)):
            if node not in seen:
                parts.append(sorted(self.hops_from(node)))
                seen.update(parts[-1])
        return parts

    def among(self, nodes: Sequence[int]) -> "Graph":
        """The graph that `nodes` induce, numbered afresh."""
        place = {node: new for new, node in enumerate(nodes)}
        edges = ((place[a], place[b]) for a, b in self.edges if a in place and b in place)
        return Graph.of(self.names(nodes), edges)

    def laplacian(self) -> Matrix:
        matrix = np.diag([float(len(near)) for near in self.neighbours])
        a, b = np.array(self.edges).T
        matrix[a, b] = matrix[b, a] = -1.0
        return matrix

    @cached_property
    def diameter(self) -> int:
        if self.arcs is not None:
            return max(max(self.downstream(node).values()) for node in range(len(self)))
        if len(self) <= 64:  # quicker than importing scipy
            return max(max(self.hops_from(node).values()) for node in range(len(self)))
        return self.distances.diameter()

    @cached_property
    def distances(self) -> "Distances":
        from dli.graphs.distances import Distances

        return Distances(len(self), self.edges)

"""Who takes part in a step, who neighbours whom, and who anchors each block."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dli.graph import Edge, Graph
from dli.partition import Partition


@dataclass(frozen=True)
class Topology:
    """The scenario's graph, less the agents and edges that a run is going on without."""

    whole: Graph
    partition: Partition
    absent: frozenset[int] = frozenset()
    cut: frozenset[Edge] = frozenset()

    @property
    def degraded(self) -> bool:
        return bool(self.absent or self.cut)

    @cached_property
    def present(self) -> tuple[int, ...]:
        return tuple(agent for agent in range(len(self.whole)) if agent not in self.absent)

    @cached_property
    def graph(self) -> Graph:
        """The edges in use. Absent agents keep their numbers and have no neighbours."""
        if not self.degraded:
            return self.whole
        edges = (e for e in self.whole.edges if e not in self.cut and self.absent.isdisjoint(e))
        return Graph(self.whole.ids, tuple(edges))

    @cached_property
    def survivors(self) -> Graph:
        """The graph of the present agents alone."""
        return self.graph.among(self.present) if self.absent else self.graph

    @cached_property
    def keepers(self) -> tuple[int, ...]:
        """The agent that anchors each block: its owner, or else the nearest one present."""
        return tuple(
            next(other for other in self.whole.hops_from(agent) if other not in self.absent)
            if agent in self.absent
            else agent
            for agent in range(len(self.whole))
        )

    def without(self, absent: Iterable[int], cut: Iterable[Edge]) -> "Topology":
        """The whole graph less just these agents and edges."""
        return Topology(self.whole, self.partition, frozenset(absent), frozenset(cut))

    def kept_by(self, members: Collection[int]) -> tuple[int, ...]:
        """The owners of the blocks that these agents anchor, in agent order."""
        inside = set(members)
        return tuple(owner for owner, keeper in enumerate(self.keepers) if keeper in inside)

    def border(self, members: Sequence[int], others: Collection[int]) -> tuple[int, ...]:
        """Those of `members` that have a neighbour among `others`."""
        outside = set(others)
        return tuple(a for a in members if not outside.isdisjoint(self.graph.neighbours[a]))

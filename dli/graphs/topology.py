"""Who takes part in a step, who neighbours whom, and who anchors each block."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dli.graphs.blocks import Partition
from dli.graphs.graph import Edge, Graph


@dataclass(frozen=True)
class Topology:
    """The scenario's graph, less the agents and edges excluded in degraded mode."""

    whole: Graph
    partition: Partition
    cut: frozenset[Edge] = frozenset()
    # Each absent agent, in agent order, and the present one that holds its block.
    held: tuple[tuple[int, int], ...] = ()

    @cached_property
    def absent(self) -> frozenset[int]:
        return frozenset(owner for owner, _ in self.held)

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
    def proxy_owners(self) -> tuple[int, ...]:
        """The agent that anchors each block: its owner, unless that is absent."""
        held = dict(self.held)
        return tuple(held.get(agent, agent) for agent in range(len(self.whole)))

    def without(
        self, absent: Collection[int], cut: Iterable[Edge], behind: Collection[int] = ()
    ) -> "Topology":
        """The whole graph less just these agents and edges.

        A block stays with its proxy owner for as long as it can. Otherwise it goes to the nearest
        agent, passing over those that are `behind`: back from an absence, with old replicas.
        """

        def proxy_owner(owner: int) -> int:
            if self.proxy_owners[owner] not in absent:
                return self.proxy_owners[owner]
            present = (agent for agent in self.whole.hops_from(owner) if agent not in absent)
            return min(present, key=lambda agent: agent in behind, default=owner)

        held = tuple((owner, proxy_owner(owner)) for owner in sorted(absent))
        return Topology(self.whole, self.partition, frozenset(cut), held)

    def given(self, held: Iterable[Sequence[int]], cut: Iterable[Sequence[int]]) -> "Topology":
        """From another's `held` and `cut`, as they were sent or stored."""
        edges = frozenset((a, b) for a, b in cut)
        return Topology(self.whole, self.partition, edges, tuple((a, b) for a, b in held))

    def kept_by(self, members: Collection[int]) -> tuple[int, ...]:
        """The owners of the blocks that these agents anchor, in agent order."""
        inside = set(members)
        return tuple(
            owner for owner, proxy_owner in enumerate(self.proxy_owners) if proxy_owner in inside
        )

    def border(self, members: Sequence[int], others: Collection[int]) -> tuple[int, ...]:
        """Those of `members` that send to a neighbour among `others`."""
        outside, near, carries = set(others), self.graph.neighbours, self.whole.carries
        return tuple(
            a for a in members if any(carries(a, b) for b in outside.intersection(near[a]))
        )

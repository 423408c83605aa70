"""Where a group finds each replica that its agents read."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dli.graphs.reach import Reach
from dli.graphs.topology import Topology
from dli.numerics.arrays import Indices


class Layout:
    """A group's own rows come first, then the rows that each peer sends, peer after peer.

    `peers` are the groups that share an edge with this one, each as its agents in agent order.
    """

    def __init__(
        self,
        topology: Topology,
        members: Sequence[int],
        peers: Sequence[Sequence[int]] = (),
        reach: int | None = None,
    ) -> None:
        self.topology = topology
        self.members, self.peers = tuple(members), peers
        self.dimension = topology.partition.dimension
        row = {agent: place for place, agent in enumerate(members)}
        self.sends = [tuple(row[a] for a in topology.border(members, peer)) for peer in peers]
        self.receives: list[slice] = []
        # For each outside row, the peer that sends it and its place in that peer's frame.
        self.senders: dict[int, tuple[int, int]] = {}
        for number, peer in enumerate(peers):
            first = len(row)
            for place, agent in enumerate(topology.border(peer, members)):
                row[agent] = first + place
                self.senders[first + place] = (number, place)
            self.receives.append(slice(first, len(row)))
        self.height = len(row)
        # In agent order, whichever group a neighbour lives in: this fixes the order of every sum.
        self.neighbours = [
            [row[b] for b in topology.graph.neighbours[a] if topology.whole.carries(b, a)]
            for a in members
        ]

        self.reach = None if reach is None else Reach(topology, members, reach)
        self.kept = topology.kept_by(members)
        self.places = topology.partition.places(self.kept)
        self.anchor_rows = np.array([row[topology.proxy_owners[owner]] for owner in self.kept])
        self.kept_sizes = np.array([topology.partition.sizes[owner] for owner in self.kept])
        # Where the kept blocks lie in the flattened rows. A lone block is a slice, which spares
        # an index as long as the block.
        self.anchors: slice | np.ndarray = (
            topology.partition.blocks[self.kept[0]]
            if len(self.kept) == 1
            else np.repeat(self.anchor_rows, self.kept_sizes) * self.dimension
            + topology.partition.coordinates(self.kept)
        )

    @cached_property
    def hops(self) -> Indices:
        """How many rounds each agent's values (columns) take to get to each agent (rows)."""
        graph = self.topology.whole
        hops = np.empty((len(graph), len(graph)), np.int64)
        for source in range(len(graph)):
            reached = graph.downstream(source)
            hops[list(reached), source] = list(reached.values())
        return hops

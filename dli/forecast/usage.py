"""Where a run's time and bytes went."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from dli.graphs.graph import Graph
from dli.numerics.arrays import Indices


class Spent(IntEnum):
    COMPUTE = 0
    NEIGHBOURS = 1
    BARRIER = 2


class Usage:
    """Totals by agent, and by edge in each direction."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.arcs = [arc for a, b in graph.edges for arc in ((a, b), (b, a))]
        self.numbers = {arc: number for number, arc in enumerate(self.arcs)}
        self.seconds = np.zeros((len(graph), len(Spent)))
        self.sent_bytes = np.zeros(len(self.arcs))
        self.round_trip_seconds = np.full(len(self.arcs), np.nan)

    def between(self, senders: Sequence[int], receivers: Sequence[int]) -> Indices:
        """The numbers of the arcs from one group to another."""
        arcs = self.graph.arcs_between(senders, receivers)
        return np.array([self.numbers[arc] for arc in arcs], np.int64)

    @property
    def total_bytes(self) -> int:
        return round(float(np.add.reduce(self.sent_bytes)))

    @property
    def arrays(self) -> dict[str, Any]:
        return {
            "seconds": self.seconds,
            "sent_bytes": self.sent_bytes,
            "round_trip_seconds": self.round_trip_seconds,
        }

    def slowest_agent(self) -> str | None:
        compute = self.seconds[:, Spent.COMPUTE]
        return self.graph.ids[compute.argmax()] if compute.any() else None

    def slowest_edge(self) -> list[str] | None:
        if np.isnan(self.round_trip_seconds).all():
            return None
        return self.graph.names(sorted(self.arcs[np.nanargmax(self.round_trip_seconds)]))

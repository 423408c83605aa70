"""Hop distances on a large graph, one source at a time, in memory that grows with the edges."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph, csr_array

from dli.numerics.arrays import Indices
from dli.progress import counting

# Where this many searches have not settled the diameter, the bounds are not worth keeping up.
_CHOSEN_SEARCHES = 200


class Distances:
    """Breadth-first searches of a connected graph."""

    def __init__(self, nodes: int, edges: Sequence[tuple[int, int]]) -> None:
        a, b = np.array(edges, np.int32).T
        arcs = np.concatenate([a, b]), np.concatenate([b, a])
        self._nodes = nodes
        self.adjacency = csr_array((np.ones(2 * len(a)), arcs), (nodes, nodes))

    def levels(self, source: int) -> tuple[Indices, Indices]:
        """The nodes, nearest first, and how many of them lie within 0, 1, 2, … hops."""
        order, parents = csgraph.breadth_first_order(self.adjacency, source)
        parents[source] = self._nodes
        # The first k nodes and their children are the first `grown[k]` nodes.
        grown = np.ones(self._nodes + 1, np.int64)
        grown[1:] += np.cumsum(np.bincount(parents).take(order))
        ends = np.ones(1, np.int64)
        while ends[-1] < self._nodes:
            # Each pass doubles the hops that `ends` covers, and those that `grown` takes.
            ends, grown = np.concatenate([ends, grown.take(ends)]), grown.take(grown)
        return np.asarray(order, np.int64), ends[: np.searchsorted(ends, self._nodes) + 1]

    def diameter(self) -> int:
        """No node is further from all others than from a source, plus that source's furthest.

        So most nodes of most graphs need no search of their own (Takes and Kosters).
        """
        most = np.full(self._nodes, self._nodes)
        least = np.zeros(self._nodes, np.int64)
        longest, source = 0, 0
        for search in counting(self._nodes, "measuring the graph's diameter"):
            order, ends = self.levels(source)
            furthest = len(ends) - 1
            longest = max(longest, furthest)
            if search < _CHOSEN_SEARCHES:
                hops = np.empty_like(least)
                hops[order] = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
                np.minimum(most, furthest + hops, out=most)
                np.maximum(least, np.maximum(hops, furthest - hops), out=least)
                # By turns a node at the rim, which may lie far from others, and a central one.
                promise = self._nodes - least if search % 2 else most
            if search == _CHOSEN_SEARCHES:
                # No two nodes this near to one source are further apart than `longest`.
                most[order[: ends[min(longest // 2, furthest)]]] = 0
            most[source] = 0
            open_ = most > longest
            if not open_.any():
                break
            source = int((promise * open_ if search < _CHOSEN_SEARCHES else open_).argmax())
        return longest

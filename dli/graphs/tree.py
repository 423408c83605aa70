"""A shallow spanning tree, along which sums are added."""

from functools import lru_cache
from typing import NamedTuple

from dli.graphs.graph import Edge, Graph

# Up to this many nodes, every one is tried as the root.
_EXACT_NODES = 200


class Tree(NamedTuple):
    root: int
    # For each depth from 1 on, the pairs of a node there and its parent, in node order.
    levels: list[list[Edge]]


@lru_cache(maxsize=4)
def spanning_tree(graph: Graph, member: int = 0) -> Tree:
    """Of the part of the graph that holds `member`: shortest paths to a central node."""
    hops = graph.hops_from(member)
    candidates = list(hops)
    if len(hops) > _EXACT_NODES:
        # The middle of a long path is a centre of a tree, and near one in most other graphs.
        first = graph.hops_from(candidates[-1])
        second = graph.hops_from(list(first)[-1])
        candidates = [min(hops, key=lambda node: (max(first[node], second[node]), node))]
    root = min(candidates, key=lambda node: (max(graph.hops_from(node).values()), node))
    depths = graph.hops_from(root)
    levels: list[list[Edge]] = [[] for _ in range(max(depths.values()))]
    for node in sorted(depths.keys() - {root}):
        parent = next(near for near in graph.neighbours[node] if depths[near] < depths[node])
        levels[depths[node] - 1].append((node, parent))
    return Tree(root, levels)

"""Where to draw a graph's nodes, so that distance on the page follows distance in hops.

This is stress majorisation from a classical scaling. networkx has layouts too, but they need scipy,
and importing the two would stall an orchestrator's barrier for a second. numpy frees the GIL.
"""

import numpy as np

from dli.graphs.graph import Graph
from dli.numerics.arrays import Matrix

# Passes over all pairs of nodes are cut short on large graphs, to keep well within a second.
_PASSES, _PAIRS_IN_ALL = 200, 1e7
# A graph of more nodes gets the scaling alone, from its distances to a few landmarks.
_DENSE_NODES, _LANDMARKS = 500, 16


def positions(graph: Graph) -> Matrix:
    """An (x, y) for each node of a connected graph, wider than high, and the same every time."""
    dense = len(graph) <= _DENSE_NODES
    hops = _all_hops(graph) if dense else _landmark_hops(graph)
    places = _scaled(hops)
    # Nodes with the same neighbours start on the same spot, where nothing would part them.
    turns = np.arange(len(graph)) * 2.4
    places += 0.05 * np.column_stack([np.cos(turns), np.sin(turns)])
    return _relaxed(places, hops) if dense else places


def _relaxed(places: Matrix, hops: Matrix) -> Matrix:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    reach = weights * hops
    for _ in range(min(_PASSES, int(_PAIRS_IN_ALL / hops.size))):
        x, y = places.T
        pull = reach / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-12)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places


def _all_hops(graph: Graph) -> Matrix:
    hops = np.full((len(graph),) * 2, len(graph), np.int16)
    a, b = np.array(graph.edges).T
    hops[a, b] = hops[b, a] = 1
    np.fill_diagonal(hops, 0)
    for via in range(len(graph)):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    return hops.astype(float)


def _landmark_hops(graph: Graph) -> Matrix:
    """Each landmark is the node farthest from those before it."""
    hops = np.full((len(graph), _LANDMARKS), np.inf)
    for column in range(_LANDMARKS):
        reached = graph.hops_from(int(hops.min(axis=1).argmax()))
        hops[list(reached), column] = list(reached.values())
    return hops


def _scaled(hops: Matrix) -> Matrix:
    squares = hops**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(squares / 2, full_matrices=False)
    return np.array(vectors[:, :2] * np.sqrt(values[:2]))

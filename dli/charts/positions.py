"""Where to draw a graph's nodes, so that distance on the page follows distance in hops.

This is stress majorisation from a classical scaling. networkx has layouts too, but they need scipy,
and importing the two would stall an orchestrator's barrier for a second. numpy frees the GIL.
"""

import numpy as np

from dli.arrays import Matrix
from dli.graph import Graph

# Passes over all pairs of nodes are cut short on large graphs, to keep to about a second.
_PASSES, _PAIRS_IN_ALL = 200, 1e7


def positions(graph: Graph) -> Matrix:
    """An (x, y) for each node of a connected graph, wider than high, and the same every time."""
    hops = _hops(graph)
    places = _scaled(hops)
    # Nodes with the same neighbours start on the same spot, where nothing would part them.
    turns = np.arange(len(graph)) * 2.4
    places += 0.05 * np.column_stack([np.cos(turns), np.sin(turns)])
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(graph))
    reach = weights * hops
    for _ in range(min(_PASSES, int(_PAIRS_IN_ALL / hops.size))):
        x, y = places.T
        pull = reach / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-12)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places


def _hops(graph: Graph) -> Matrix:
    hops = np.full((len(graph),) * 2, len(graph), np.int16)
    a, b = np.array(graph.edges).T
    hops[a, b] = hops[b, a] = 1
    np.fill_diagonal(hops, 0)
    for via in range(len(graph)):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    return hops.astype(float)


def _scaled(hops: Matrix) -> Matrix:
    squares = hops**2
    means = squares.mean(axis=0)
    values, vectors = np.linalg.eigh((means + means[:, None] - means.mean() - squares) / 2)
    return np.array(vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]])))

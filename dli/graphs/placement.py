"""Which agents share a process."""

from dli.graphs.graph import Graph


def pack(graph: Graph, workers: int | None) -> list[tuple[int, ...]]:
    """Groups of near equal size with few edges between them; one per agent if `workers` is None.

    The same graph always gives the same groups, so a run that is resumed finds its saved state.
    """
    if workers is None or workers >= len(graph):
        return [(agent,) for agent in range(len(graph))]
    return sorted(_split(graph, list(range(len(graph))), workers))


def _split(graph: Graph, agents: list[int], workers: int) -> list[tuple[int, ...]]:
    if workers == 1:
        return [tuple(sorted(agents))]
    half = workers // 2
    left, right = _bisect(graph.among(agents), len(agents) * half // workers)
    return [
        *_split(graph, [agents[node] for node in sorted(left)], half),
        *_split(graph, [agents[node] for node in sorted(right)], workers - half),
    ]


def _bisect(graph: Graph, size: int) -> tuple[set[int], set[int]]:
    """Grow one side from the rim of the graph, then let Kernighan and Lin's swaps improve it."""
    import networkx as nx

    order = [node for part in graph.parts() for node in _from_the_rim(graph, part[0])]
    network: nx.Graph[int] = nx.empty_graph(len(graph))
    network.add_edges_from(graph.edges)
    sides = set(order[:size]), set(order[size:])
    left, right = nx.community.kernighan_lin_bisection(network, sides, seed=0)
    return (left, right) if len(left) == size else (right, left)


def _from_the_rim(graph: Graph, inside: int) -> list[int]:
    *_, farthest = graph.hops_from(inside)
    return list(graph.hops_from(farthest))

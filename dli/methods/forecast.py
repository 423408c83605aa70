"""A quick forecast of one exact sum, by which the plan picks between `sum` and `flood`."""

from typing import NamedTuple

from dli.graphs.graph import Graph
from dli.graphs.links import Network
from dli.graphs.tree import spanning_tree
from dli.methods.base import HEADER_BYTES
from dli.numerics.arrays import Indices

# What labels add to a frame, near enough.
_LABEL_BYTES = 17


class Forecast(NamedTuple):
    """The faster is the better one. Where no network is stated, both take no time."""

    seconds: float
    total_bytes: float


def sum_frame_bytes(values: int) -> int:
    """At most, since zeros are not sent."""
    return HEADER_BYTES + _LABEL_BYTES + 8 * values


def summed_step(graph: Graph, network: Network, values: int) -> Forecast:
    """Each level of the tree waits for its slowest edge, on the way up and on the way down."""
    size, seconds = sum_frame_bytes(values), 0.0
    for level in spanning_tree(graph).levels:
        links = (network.edges[min(edge), max(edge)] for edge in level)
        seconds += 2 * max(link.delay_seconds + size / link.bytes_per_second for link in links)
    return Forecast(round(seconds + _barrier_seconds(network), 9), 2 * (len(graph) - 1) * size)


def flooded_step(graph: Graph, network: Network, sizes: Indices, gated: bool) -> Forecast:
    """Every block crosses every edge. If it is `gated`, each round waits for the barrier."""
    size = float((8 * sizes + _LABEL_BYTES).sum()) + graph.diameter * HEADER_BYTES
    links, barrier = network.edges.values(), _barrier_seconds(network)
    delay = max(link.delay_seconds for link in links)
    rounds = graph.diameter * max(delay, barrier) if gated else graph.diameter * delay + barrier
    seconds = rounds + size / min(link.bytes_per_second for link in links)
    return Forecast(round(seconds, 9), 2 * len(graph.edges) * size)


def neighbour_seconds(network: Network, values: int) -> float:
    size, links = sum_frame_bytes(values), network.edges.values()
    slowest = max(link.delay_seconds + size / link.bytes_per_second for link in links)
    return slowest + _barrier_seconds(network)


def _barrier_seconds(network: Network) -> float:
    return 2 * max(link.delay_seconds for link in network.control)

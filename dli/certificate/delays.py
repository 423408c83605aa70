"""How old a block can be in the asynchronous mode, given the network that the scenario states."""

import heapq
import math
from functools import lru_cache

from dli.graphs.links import Link
from dli.methods import Method, method_named
from dli.methods.flood import asynchronous_flood
from dli.scenario import Scenario
from dli.schedules.asynchronous.schedule import first_blocks, frame_bytes

# Loss sets no limit to a delay, so the plan allows for the repeats that suffice this often.
CONFIDENCE = 0.999


def theory_of(scenario: Scenario) -> type[Method]:
    """The method's class, which knows what a step does under this scenario's schedule."""
    assembly = scenario.spec.assembly
    if scenario.asynchronous:
        return asynchronous_flood(assembly.reach, stated_lag(scenario))
    return method_named(assembly.method, assembly.reach)


@lru_cache(maxsize=1)
def stated_lag(scenario: Scenario) -> int:
    """The most steps by which a block is behind its owner's, outages and faults aside.

    That is the slowest of the quickest paths, the spread of the clocks' starts, a period for each
    repeat after a loss, and one more for the update and the real network.
    """
    period, network = scenario.spec.control.period, scenario.network
    if not network.emulated:
        return 1
    size = frame_bytes(first_blocks(scenario))
    # A block may find a full frame ahead of it.
    seconds = {
        edge: _longest(link) + 2 * size / link.bytes_per_second
        for edge, link in network.edges.items()
    }
    earliest = min(max(link.delay_seconds - link.jitter_seconds, 0) for link in network.control)
    spread = max(map(_longest, network.control)) - earliest
    paths = {
        path for owner in range(len(scenario.ids)) for path in _paths(scenario, owner, seconds)
    }
    loss = max(link.loss for link in network.edges.values())
    return 1 + max(
        math.floor((delay + spread) / period) + _repeat_periods(hops, loss) for delay, hops in paths
    )


def _longest(link: Link) -> float:
    return link.delay_seconds + link.jitter_seconds


def _paths(
    scenario: Scenario, owner: int, seconds: dict[tuple[int, int], float]
) -> list[tuple[float, int]]:
    """The delay and the hops of the quickest path to each agent that the block gets to."""
    graph, reach = scenario.graph, scenario.spec.assembly.reach
    near = graph.hops_from(owner, reach) if reach else None
    found: dict[int, tuple[float, int]] = {}
    frontier = [(0.0, 0, owner)]
    while frontier:
        delay, hops, node = heapq.heappop(frontier)
        if node in found:
            continue
        found[node] = delay, hops
        if near is None or near[node] != reach:
            for other in graph.neighbours[node]:
                if other not in found and graph.carries(node, other):
                    way = delay + seconds[min(node, other), max(node, other)]
                    heapq.heappush(frontier, (way, hops + 1, other))
    return list(found.values())


@lru_cache(maxsize=1024)
def _repeat_periods(hops: int, loss: float) -> int:
    """The periods that losses add along a path. A link repeats a block within two periods."""
    if not (loss and hops):
        return 0
    from scipy.stats import nbinom

    return 2 * int(nbinom.ppf(CONFIDENCE, hops, 1 - loss))

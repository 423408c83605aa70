"""D+LI as one would write it in a notebook: what the floor and the peers compute each round."""

from collections.abc import Iterable

import numpy as np

ALPHA = 0.249


def neighbours(graph: str) -> list[list[int]]:
    """`graph` is "paper", or the number of agents in a ring."""
    if graph == "paper":
        return [[1, 2, 3], [0, 2, 3], [0, 1], [0, 1]]
    count = int(graph)
    return [sorted({(agent - 1) % count, (agent + 1) % count}) for agent in range(count)]


def next_replica(
    agent: int, replica: np.ndarray, heard: Iterable[np.ndarray], degree: int
) -> np.ndarray:
    """The agent owns one coordinate, whose value is 1."""
    result = (1 - ALPHA * degree) * replica
    for other in heard:
        result += ALPHA * other
    result[agent] += 1 - replica[agent]
    return result

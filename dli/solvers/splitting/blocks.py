"""What an agent's block holds under splitting: its decision x, its point v, and a short header.

Everything that the iteration needs travels in the blocks. So it goes on from any blocks, whether
an agent has lost its state, has been away, or holds copies that are out of date.
"""

from enum import IntEnum

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.solvers.splitting.local import Answer


class Header(IntEnum):
    # 1 once the agent has made a block. In a replica, how much of that block has arrived.
    MADE = 0
    # The logarithms of its step size t, and of the first one, which it found from its own cost.
    LOG_STEP = 1
    LOG_FIRST_STEP = 2
    # The logarithm of the factor by which tuning has changed all step sizes since then.
    LOG_GROWTH = 3
    # The length of its first decision: a size to judge by where the answer is zero.
    FIRST_LENGTH = 4
    # The step at which its memory began. Acceleration needs all agents to agree on it.
    MEMORY_SINCE = 5


class BlockFormat:
    """A block is x, v, the `Header`, and then the agent's `news` about the shared limits."""

    def __init__(self, decisions: Partition, news_sizes: tuple[int, ...]) -> None:
        self.decisions = decisions
        sizes = np.array(decisions.sizes)
        self.partition = Partition(tuple((2 * sizes + len(Header) + news_sizes).tolist()))
        starts = np.array([block.start for block in self.partition.blocks])
        self._x = _spans(starts, sizes)
        self._v = _spans(starts + sizes, sizes)
        self._headers = (starts + 2 * sizes)[:, np.newaxis] + np.arange(len(Header))
        self._news = _spans(starts + 2 * sizes + len(Header), np.array(news_sizes))

    def split(self, vector: Vector) -> tuple[Vector, Vector, Matrix, Vector]:
        """All agents' x, v, headers (one per row) and news."""
        return vector[self._x], vector[self._v], vector[self._headers], vector[self._news]

    def arrived(self, vector: Vector) -> Vector:
        return np.asarray(vector[self._headers[:, Header.MADE]], np.float64)

    def header(self, agent: int, block: Vector) -> Vector:
        start = 2 * self.decisions.sizes[agent]
        return block[start : start + len(Header)]

    def news(self, agent: int, block: Vector) -> Vector:
        return block[2 * self.decisions.sizes[agent] + len(Header) :]

    def first_vector(self, start: Vector) -> Vector:
        vector = np.zeros(self.partition.dimension)
        vector[self._x] = start
        return vector

    @staticmethod
    def block(answer: Answer, header: Vector, news: Vector) -> Vector:
        return np.concatenate([answer.x, answer.v, header, news])


def _spans(starts: Indices, sizes: Indices) -> Indices:
    offsets: Indices = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    return offsets + np.arange(sizes.sum())

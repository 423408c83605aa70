"""An agent's message where all hold the whole vector: its point v, and a short header.

The decisions and messages are all that the iteration needs. So it goes on from any of them,
whether an agent has lost its state, has been away, or holds copies that are out of date.
"""

from enum import IntEnum

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Matrix, Vector


class Header(IntEnum):
    # 1 once the agent has sent a message. In a replica, how much of that message has arrived.
    MADE = 0
    # The logarithms of its step size t, and of the first one, which it found from its own cost.
    LOG_STEP = 1
    LOG_FIRST_STEP = 2
    # The logarithm of the factor by which tuning has changed all step sizes since then.
    LOG_GROWTH = 3
    # The length that its probe found: a size to judge by where the answer is zero.
    FIRST_LENGTH = 4
    # What it has confirmed on its own problem, as a `Finding`. Any other value means nothing.
    FINDING = 5


class Finding(IntEnum):
    NONE = 0
    # It can do no more for the limits that are broken.
    BLOCKED = -1
    # It can follow the residual for ever.
    ESCAPES = -2


class MessageFormat:
    def __init__(self, decisions: Partition) -> None:
        self.partition = Partition(tuple(size + len(Header) for size in decisions.sizes))
        ends = np.cumsum(self.partition.sizes)
        self._headers = ends[:, np.newaxis] + np.arange(-len(Header), 0)
        self._points = np.delete(np.arange(ends[-1]), self._headers.ravel())

    def split(self, messages: Vector) -> tuple[Vector, Matrix]:
        """All agents' v, and their headers, one per row."""
        return messages[self._points], messages[self._headers]

"""Steps, versions and ages.

Step k is due k periods after the start, on each agent's own clock. It makes version k + 1 of the
agent's block, and version 0 is the problem's start, so version k belongs to u^k. A block's age is
the number of steps since the one that made it, times the period. No clock is ever read by another.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.methods.base import HEADER_BYTES
from dli.numerics.arrays import Indices, Vector
from dli.scenario import Scenario
from dli.settings import Settings

# In a frame, a block's owner and version.
LABEL_BYTES = 10
# A short `runtime.timeout` is for a quick fallback. A process needs longer than that to restart.
LEAST_WAIT_SECONDS = 10.0


class Block(NamedTuple):
    """One version of an agent's block. Its values are never changed."""

    owner: int
    version: int
    values: Vector


def frame_bytes(blocks: list[Block]) -> int:
    """The size of a frame with these blocks, near enough."""
    return HEADER_BYTES + sum([LABEL_BYTES + block.values.nbytes for block in blocks])


def first_blocks(scenario: Scenario) -> list[Block]:
    start = scenario.packing.first
    return [Block(owner, 0, start[span]) for owner, span in enumerate(scenario.partition.blocks)]


def in_reach(scenario: Scenario, agent: int, hops: int | None) -> NDArray[np.bool_]:
    """Which of the other agents' blocks get to this one."""
    near = scenario.graph.within([agent], hops)[0] if hops else np.ones(len(scenario.ids), bool)
    near[agent] = False
    return near


@dataclass(frozen=True)
class Schedule:
    """What all agents of a run are told at its start."""

    settings: Settings
    period_seconds: float

    @property
    def wait_seconds(self) -> float:
        """How long a silent process is waited for, where anything waits at all."""
        return max(self.settings.timeout_seconds, LEAST_WAIT_SECONDS)

    def ages(self, step: float, versions: Indices) -> Vector:
        """The blocks' ages in seconds at this step, or at a moment between two steps."""
        steps: Vector = np.maximum(step + 1.0 - versions, 0.0)
        return steps * self.period_seconds

    def stale(self, ages: Vector, adrift: bool) -> NDArray[np.bool_]:
        """An agent is `adrift` from a restart until it hears a neighbour, and so knows no age."""
        return (ages > self.settings.timeout_seconds * (1 + 1e-12)) | adrift

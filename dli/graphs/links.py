"""An emulated network: what delay, jitter and bandwidth each link has."""

import math
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dli.graphs.graph import Edge


@dataclass(frozen=True)
class Link:
    """The same in both directions. The default adds nothing."""

    delay_seconds: float = 0.0
    jitter_seconds: float = 0.0
    bytes_per_second: float = math.inf

    @property
    def emulated(self) -> bool:
        return self != Link()

    @classmethod
    def slowest(cls, links: Iterable["Link"]) -> "Link":
        """The one link that stands for several edges, when two groups share a stream."""
        links = list(links)
        return cls(
            max(link.delay_seconds for link in links),
            max(link.jitter_seconds for link in links),
            min(link.bytes_per_second for link in links),
        )


@dataclass(frozen=True)
class Network:
    edges: Mapping[Edge, Link]
    # Each agent's link to the orchestrator.
    control: tuple[Link, ...]
    seed: int

    @property
    def emulated(self) -> bool:
        return any(link.emulated for link in {*self.edges.values(), *self.control})


class Transit:
    """One direction of a link. Messages queue for the bandwidth, and none overtakes another."""

    def __init__(self, link: Link, seed: str) -> None:
        self._link = link
        self._random = random.Random(seed)
        self._free_at = self._last_arrival = -math.inf

    def arrival(self, now: float, size_bytes: int) -> float:
        link = self._link
        self._free_at = max(now, self._free_at) + size_bytes / link.bytes_per_second
        delay = link.delay_seconds + link.jitter_seconds * self._random.uniform(-1, 1)
        self._last_arrival = max(self._last_arrival, self._free_at + max(delay, 0.0))
        return self._last_arrival

"""An emulated network: what delay, jitter, bandwidth, loss and outages each link has."""

import math
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from dli.graphs.graph import Edge

# When an outage begins and ends, in seconds since the run's first step.
Outage: TypeAlias = tuple[float, float]
# However short the round trip, a sender waits this long before it takes a frame for lost.
_LEAST_RESEND_SECONDS = 0.01


def merged(outages: Iterable[Outage]) -> tuple[Outage, ...]:
    """The same times, in order and with no two that overlap."""
    result: list[Outage] = []
    for start, end in sorted(outages):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(end, result[-1][1])
        else:
            result.append((start, end))
    return tuple(result)


@dataclass(frozen=True)
class Link:
    """The same in both directions. The default adds nothing."""

    delay_seconds: float = 0.0
    jitter_seconds: float = 0.0
    bytes_per_second: float = math.inf
    loss: float = 0.0
    outages: tuple[Outage, ...] = ()

    @property
    def resend_seconds(self) -> float:
        """What a lost frame costs under a barrier, which needs every frame: a round trip."""
        return max(2 * (self.delay_seconds + self.jitter_seconds), _LEAST_RESEND_SECONDS)

    def is_out(self, since: float, until: float | None = None) -> bool:
        """Whether an outage covers this moment, or any part of this time."""
        until = since if until is None else until
        return any(start <= until and since < end for start, end in self.outages)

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
            max(link.loss for link in links),
            merged(outage for link in links for outage in link.outages),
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
        # When the last message will have left the sender.
        self.free_at = self._last_arrival = -math.inf

    def arrival(self, now: float, size_bytes: int) -> float:
        """When a message arrives that is sent again each time it is lost."""
        while (arrival := self.attempt(now, size_bytes)) is None:
            now = self.free_at + self._link.resend_seconds
        return arrival

    def attempt(self, now: float, size_bytes: int) -> float | None:
        """When a message arrives that is sent once, or None if it is lost."""
        link = self._link
        self.free_at = max(now, self.free_at) + size_bytes / link.bytes_per_second
        if link.loss and self._random.random() < link.loss:
            return None
        delay = link.delay_seconds + link.jitter_seconds * self._random.uniform(-1, 1)
        self._last_arrival = max(self._last_arrival, self.free_at + max(delay, 0.0))
        return self._last_arrival

"""Exact sums of sparse vectors, whose size may change from one exchange to the next."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.errors import PeerError, RunError
from dli.methods.base import HEADER_BYTES, Payload
from dli.methods.flood import LABELS_HEADER_BYTES
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Vector

# A frame's labels are the number of agents in it, each one's index and number of terms, and then
# the places of all terms.
_WORD = np.dtype("<u4")


class Terms(NamedTuple):
    """Values, and the places in a sum at which they are added."""

    places: Indices
    values: Vector

    @classmethod
    def of(cls, values: Vector, places: Indices | None = None) -> "Terms":
        """Without the zeros, which need not travel."""
        kept = np.flatnonzero(values)
        return cls(kept if places is None else places[kept], values[kept])

    @staticmethod
    def added(parts: Sequence["Terms"]) -> "Terms":
        """In the order of the parts. The places of the result rise."""
        places, values = map(np.concatenate, zip(*parts, strict=True))
        if len(places) and places.max() < 4 * len(places):
            return Terms.of(np.bincount(places, values).astype(np.float64, copy=False))
        places, slots = np.unique(places, return_inverse=True)
        return Terms.of(np.bincount(slots, values).astype(np.float64, copy=False), places)

    def dense(self, size: int) -> Vector:
        """Raises RunError if some terms lie outside a sum of this size."""
        if self.places.max(initial=-1) >= size:
            raise RunError("a neighbour sent terms of another sum; install the same dli everywhere")
        return np.bincount(self.places, self.values, size).astype(np.float64, copy=False)


class Sum(NamedTuple):
    """Asks for one exchange: the members' terms, and how terms are added."""

    own: Mapping[int, Terms]
    add: Callable[[Sequence[Terms]], Terms]


class FloodedTerms:
    """One exchange: every agent's terms are flooded, and each process adds them in agent order.

    It takes as many rounds as the graph's diameter, and keeps nothing for the next exchange.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def start(self, own: Mapping[int, Terms], add: Callable[[Sequence[Terms]], Terms]) -> None:
        self._add = add
        self._known = dict(own)
        self._news = list(own)
        self._round = 0

    def payload(self, rows: tuple[int, ...]) -> Payload:
        if not (rows and self._news):
            return Payload(np.empty(0))
        places, values = zip(*(self._known[agent] for agent in self._news), strict=True)
        labels = np.concatenate([[len(places)], self._news, list(map(len, places)), *places])
        return Payload(np.concatenate(values), labels.astype(_WORD).tobytes())

    def advance(self, payloads: Sequence[Payload]) -> None:
        heard = {agent: terms for each in payloads for agent, terms in self.read(each).items()}
        self._news = [agent for agent in heard if agent not in self._known]
        self._known = heard | self._known
        self._round += 1

    def check(self, peer: int, round_: int, payload: Payload) -> None:
        self.read(payload)

    def total(self, agent: int) -> Terms:
        return self._add([self._known[sender] for sender in sorted(self._known)])

    def frame_bytes(self) -> NDArray[np.int64]:
        """For a group of all agents: the frame that each would send now, alone in a process."""
        sizes = np.array(
            [8 + 12 * len(self._known[agent].values) for agent in self._layout.members]
        )
        body = (self._layout.hops == self._round) @ sizes
        return np.where(body > 0, HEADER_BYTES + LABELS_HEADER_BYTES + 4 + body, HEADER_BYTES)

    @staticmethod
    def read(payload: Payload) -> dict[int, Terms]:
        """Raises PeerError for a payload that is not sound."""
        values, labels = payload
        if not (labels or len(values)):
            return {}
        words = np.frombuffer(labels, _WORD, len(labels) // _WORD.itemsize).astype(np.int64)
        count = int(words[0]) if len(words) else 0
        agents, sizes, places = np.split(words[1:], [count, 2 * count])
        if not count or len(sizes) != count or not sizes.sum() == len(places) == len(values):
            raise PeerError("a frame whose labels do not fit its terms")
        cuts = np.cumsum(sizes)[:-1]
        each = map(Terms, np.split(places, cuts), np.split(values, cuts))
        return dict(zip(agents.tolist(), each, strict=True))
